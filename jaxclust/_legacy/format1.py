"""All that knows the private names of release 0.1, whose saved fits and pickles are made of them.

Nothing heavy is imported here: a pickle imports the package, and then an old module at once.
"""

import sys
from collections.abc import Collection
from functools import partial
from types import ModuleType
from typing import Any

from jaxclust._exports import find_export

_OLD_HOMES = {
    "_estimators": (),
    "_estimators.auto": ("AutoClustering", "cluster"),
    "_estimators.contaminated": ("ContaminatedMixture",),
    "_estimators.factor": ("FactorMixture",),
    "_estimators.selection": ("SelectionMixture",),
    "_estimators.sparse_shift": ("SparseShiftMixture",),
    "_estimators.spike_slab": ("SpikeSlabClustering",),
    "_estimators.spike_slab_classifier": ("SpikeSlabClassifier",),
    "_estimators.student": ("StudentMixture",),
    "_inputs": (),
    "_inputs.dudoit": ("DudoitFilter",),
    "_inputs.reader": ("read_table",),
}

_SPIKE_SLAB = ("_problem", "_estimation", "_values", "_type_labels")
# The private attributes that format 2 saves under the same name, less the underscore.
_OLD_STATE = {
    "AutoClustering": ("_order",),
    "ContaminatedMixture": (
        "_frame",
        "_means",
        "_scales",
        "_correlations",
        "_sources",
        "_constants",
    ),
    "FactorMixture": ("_predictive", "_prior"),
    "SelectionMixture": ("_predictor",),
    "SparseShiftMixture": ("_by_count",),
    "SpikeSlabClassifier": _SPIKE_SLAB,
    "SpikeSlabClustering": _SPIKE_SLAB,
    "StudentMixture": ("_components",),
}


def install_old_modules() -> None:
    """Let pickle find the public names in the modules that held them."""
    for home, names in _OLD_HOMES.items():
        module = ModuleType(f"jaxclust.{home}")
        vars(module).update(__path__=[], __getattr__=partial(_moved, names))
        sys.modules.setdefault(module.__name__, module)


def _moved(names: Collection[str], name: str) -> Any:
    if name not in names:
        raise AttributeError(name)
    return find_export(name)


def upgraded(class_names: Collection[str], old: dict[str, Any]) -> dict[str, Any]:
    """The format 2 state of an estimator of these classes, from its format 1 attributes."""
    attributes = dict(old)
    if "_kept" not in attributes:  # Not fitted.
        return {"attributes": attributes, "steps": None, "state": {}}
    private = [name for kind in class_names for name in _OLD_STATE.get(kind, ())]
    state = {name[1:]: attributes.pop(name) for name in private}
    if "_row_types" in attributes:
        attributes["row_leaves_"] = attributes.pop("_row_types")
    return {"steps": _taken_steps(attributes), "attributes": attributes, "state": state}


def _taken_steps(attributes: dict[str, Any]) -> list[dict[str, Any]]:
    """Remove the preparation from `attributes`, and list it in the order that it was applied."""
    take = attributes.pop
    steps = [{"step": "kept columns", "kept": take("_kept")}]
    if "_imputation" in attributes:
        steps.append({"step": "imputation", "learnt": take("_imputation")})
    if "_logarithms" in attributes:
        steps.append({"step": "logarithms", "learnt": take("_logarithms")})
        chosen = attributes["model_"].__getstate__()["steps"][0]["kept"]
        steps.append({"step": "kept columns", "kept": chosen})
    if "_reduction" in attributes:
        steps.append({"step": "reduction", "learnt": take("_reduction")})
    if "_projection" in attributes:
        learnt = take("_projection")
        steps.append({"step": "projection", "kind": learnt["kind"], "learnt": learnt})
    if "_centre" in attributes:
        steps.append({"step": "scaling", "centre": take("_centre"), "scale": take("_scale")})
    return steps
