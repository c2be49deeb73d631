"""An estimator's state under stable names, which saved files and pickles both hold."""

import inspect
import os
from typing import Any

from sklearn.utils.validation import check_is_fitted

from jaxclust._common.messages import warn
from jaxclust._exports import SAVABLE, find_export
from jaxclust._legacy import format1
from jaxclust._legacy.steps import upgraded_step
from jaxclust._prepare.steps import step_from, step_state
from jaxclust._storage import files
from jaxclust._storage.manifest import can_hold
from jaxclust._storage.records import Record

# With a blank in it, so that no attribute of format 1 can have this name.
_FORMAT = "jaxclust format"
# scikit-learn keeps its own settings in private attributes that start so.
_SETTINGS = ("_skl", "_metadata_request", "_parent_callback")


def learnt_names(estimator: Any) -> set[str]:
    """The attributes that fitting has set."""
    return {
        name
        for name in vars(estimator).keys() - estimator.get_params(deep=False).keys()
        if name.endswith("_") or (name.startswith("_") and not name.startswith(_SETTINGS))
    }


def learnt_state(estimator: Any) -> dict[str, Any]:
    """`state_of` a fit that is under way, without its arguments and its checkpoint."""
    state, names = state_of(estimator), learnt_names(estimator) - {"_checkpoint"}
    attributes = {name: value for name, value in state["attributes"].items() if name in names}
    return state | {"attributes": attributes}


def state_of(estimator: Any) -> dict[str, Any]:
    """Arguments and results keep their public names; the class names the rest."""
    attributes = dict(vars(estimator))
    steps = attributes.pop("_steps", None)
    declared = _declared(type(estimator)).items()
    return {
        _FORMAT: files.FORMAT_VERSION,
        "steps": None if steps is None else [step_state(step) for step in steps],
        "state": {name: attributes.pop(held) for name, held in declared if held in attributes},
        "attributes": attributes,
    }


def restore(estimator: Any, saved: dict[str, Any]) -> None:
    """The inverse of `state_of`. An argument that came with a later release gets its default."""
    kind = type(estimator)
    if _FORMAT not in saved:
        saved = format1.upgraded([parent.__name__ for parent in kind.__mro__], saved)
    elif saved[_FORMAT] > files.FORMAT_VERSION:
        raise ValueError(f"This {kind.__name__} comes from a newer jaxclust. Upgrade jaxclust.")
    attributes, declared = vars(estimator), _declared(kind)
    for parent in filter(_is_exported_class, kind.__mro__):
        for name, argument in inspect.signature(parent).parameters.items():
            if argument.default is not argument.empty:
                attributes.setdefault(name, argument.default)
    attributes.update(saved["attributes"])
    attributes.update({declared[name]: value for name, value in saved["state"].items()})
    if saved["steps"] is not None:
        attributes["_steps"] = [step_from(upgraded_step(step)) for step in saved["steps"]]


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator to ``path``, replacing any file there in one step."""
    name = type(fit).__name__
    if not _is_exported(fit):
        raise TypeError(f"Only jaxclust's own estimators can be saved, not a {name}; pickle it.")
    check_is_fitted(fit)
    files.write(path, fit, getattr(fit, "idata_", None), _RECORDS)


def load(path: str | os.PathLike[str], family: Any = None) -> Any:
    """Read a fit that ``save`` wrote.

    Parameters
    ----------
    path : str or path
        The netCDF file. It holds only data: loading runs no code from it, and reads no other file.
    family : optional
        What a `Mixture` was fitted with, since a file holds no code. Without it the fit opens with
        all its results, but cannot place or score new rows.

    Returns
    -------
    estimator
        Fitted, and ready to predict and report, with ``idata_`` in the installed ArviZ's form.

    Raises
    ------
    ValueError
        If the file is not a saved fit, is damaged or cut short, points to data outside itself,
        or has a newer format.
    """
    fit = files.read(path, _RECORDS, _is_exported)
    if family is not None:
        if "family" not in fit._code_arguments:
            raise ValueError(f"{path} holds a {type(fit).__name__}, which takes no family.")
        fit._attach(family)
    return fit


def _declared(kind: type) -> dict[str, str]:
    """Each stable name with the private attribute that holds it, over the class and its bases."""
    tables = (vars(parent).get("_saved", {}) for parent in reversed(kind.__mro__))
    return {name: attribute for table in tables for name, attribute in table.items()}


def _is_exported_class(kind: type) -> bool:
    return kind.__name__ in SAVABLE and kind is find_export(kind.__name__)


def _is_exported(value: Any) -> bool:
    """Whether this is one of our estimators itself, not a subclass that loading could not build."""
    return _is_exported_class(type(value))


def _parts(estimator: Any) -> list[Any]:
    arguments, saved = estimator.get_params(deep=False), state_of(estimator)
    attributes = saved.pop("attributes")
    # Metadata requests configure scikit-learn's routing in one process; they are not the fit.
    for name in (*arguments, "_metadata_request"):
        attributes.pop(name, None)
    arguments = {name: _storable(estimator, name, value) for name, value in arguments.items()}
    return [type(estimator).__name__, arguments, attributes, saved]


def _storable(estimator: Any, name: str, argument: Any) -> Any:
    """An argument, or its description: a fit is worth keeping even without it."""
    if can_hold(argument, _RECORDS):
        return argument
    if name in estimator._code_arguments:
        return None
    warn(
        f"A file cannot hold the {type(argument).__name__} given as {name}, so only its "
        f"description is saved. The results are complete; set {name} again before refitting."
    )
    return f"not saved: {argument!r}"


def _build(
    name: str,
    arguments: dict[str, Any],
    attributes: dict[str, Any],
    rest: dict[str, Any] | None = None,
) -> Any:
    """In format 1 everything is among the attributes."""
    if name not in SAVABLE:
        raise KeyError(name)
    estimator = find_export(name)(**arguments)
    restore(estimator, attributes if rest is None else rest | {"attributes": attributes})
    return estimator


_RECORDS = {"estimator": Record(_is_exported, _parts, _build)}
