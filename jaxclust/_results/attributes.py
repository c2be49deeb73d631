"""Read any fit through its public attributes, so that nothing here knows the estimators."""

import platform
import unicodedata
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from sklearn.utils.validation import check_is_fitted

from jaxclust._common.messages import listed
from jaxclust._posterior.idata import as_datatree
from jaxclust._version import __version__

CONTAMINATION = -1
MUTED = "#b8bec6"

_LIBRARIES = ("jax", "blackjax", "numpy", "scipy", "scikit-learn", "arviz")
# Okabe and Ito's colours, which the colour-blind can tell apart, come first.
_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#c9bd1f"]
_COLOURS += ["#332288", "#882255", "#8c613c", "#222222", "#44aa99", "#9467bd", "#637939", "#ee6677"]


def result(fit: Any, name: str) -> Any:
    """The attribute, from the model that the fit chose if it has none itself; else None."""
    return getattr(fit, name, getattr(getattr(fit, "model_", None), name, None))


def required(fit: Any, name: str, source: str) -> Any:
    """The attribute, or an error that says which fits have it."""
    if (value := result(fit, name)) is None:
        check_is_fitted(fit)
        raise ValueError(f"This {type(fit).__name__} has no {name}, which comes from {source}.")
    return value


def labels_of(fit: Any) -> Int[np.ndarray, " rows"]:
    return np.asarray(required(fit, "labels_", "a clustering"))


def given_names(fit: Any) -> list[str] | None:
    """What the user has called the clusters, in the order of their numbers."""
    return getattr(fit, "cluster_names_", None)


def checked_names(names: Any, current: list[str]) -> list[str]:
    """From a list with a name for each cluster, or a mapping from the numbers of some."""
    if isinstance(names, Mapping | pd.Series):
        if unknown := [label for label in dict(names) if label not in range(len(current))]:
            raise ValueError(
                f"The clusters are numbered 0 to {len(current) - 1}, not {listed(unknown)}."
            )
        names = [names.get(label, name) for label, name in enumerate(current)]
    elif isinstance(names, str) or len(names := list(names)) != len(current):
        raise ValueError(f"names must have one name for each of the {len(current)} clusters.")
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise ValueError(f"Each cluster's name must be text, but they are {listed(names)}.")
    if len({*names, "contamination"}) <= len(names):
        raise ValueError(f"Names must differ, and not be 'contamination': {listed(names)}.")
    return [str(name) for name in names]


def cluster_name(fit: Any, label: int) -> str:
    if label == CONTAMINATION:
        return getattr(fit, "_outside", "contamination")
    return names[label] if (names := given_names(fit)) else f"cluster {label}"


def short_name(fit: Any, label: Any) -> Any:
    """For a cell under the heading "cluster": the name if there is one, else the number."""
    return cluster_name(fit, label) if given_names(fit) else label


def named(fit: Any, table: pd.DataFrame) -> pd.DataFrame:
    """With the user's names in the columns that hold clusters."""
    if not given_names(fit):
        return table
    names = {label: cluster_name(fit, label) for label in range(-1, len(fit.cluster_names_))}
    headings = table.columns.intersection(["cluster", "alternative", "nearest"])
    return table.assign(**{at: table[at].astype(object).map(names) for at in headings})


def colour(label: int) -> str:
    return MUTED if label == CONTAMINATION else _COLOURS[label % len(_COLOURS)]


def own_probabilities(fit: Any) -> Float[np.ndarray, " rows"]:
    """Each row's probability of being where ``labels_`` puts it; NaN if the fit gives none."""
    labels, membership = labels_of(fit), result(fit, "membership_")
    if membership is None:
        return np.full(len(labels), np.nan)
    return with_contamination(membership)[np.arange(len(labels)), labels]


def cluster_weights(fit: Any) -> Float[np.ndarray, " clusters"]:
    """The model's own if it has them, and else the clusters' shares of the fitted rows."""
    shares = fit.membership_.mean(axis=0)
    weights = getattr(fit, "weights_", shares)
    return weights if np.shape(weights) == shares.shape else shares


def with_contamination(membership: np.ndarray) -> Float[np.ndarray, "rows clusters+1"]:
    """What the clusters leave of each row's probability goes last, where the label -1 finds it."""
    return np.column_stack([membership, np.clip(1 - membership.sum(axis=1), 0, 1)])


def is_pooled(fit: Any) -> bool:
    """Whether its draws are those of many members, each on its own resample."""
    return hasattr(fit, "structure_")


def is_count_given(fit: Any) -> bool:
    return isinstance(getattr(fit, "n_clusters", None), int | np.integer)


def counts_by_resampling(fit: Any) -> bool:
    """Whether ``n_clusters_posterior_`` follows the votes of resamples, and is no posterior."""
    return hasattr(fit, "_count_method")


def doubt_about_structure(fit: Any) -> str:
    """A sentence, if the fit was compared with one population and is not plainly more."""
    return {
        "none": "No split of these rows beats one population, so there may be no groups.",
        "doubtful": "The groups are doubtful: the rows split, but a continuum might split as well.",
    }.get(getattr(fit, "structure_", ""), "")


def selects_factors(fit: Any) -> bool:
    """Whether ``inclusion_probabilities_`` has one entry a factor, and not one a column."""
    if getattr(fit, "inclusion_probabilities_", None) is None:
        return False
    return getattr(fit, "factors_", None) is not None and bool(getattr(fit, "projection", None))


def factor_names(fit: Any) -> list[str]:
    """Without a projection the factors are the columns themselves."""
    n_factors, columns = result(fit, "factors_").shape[1], fit.column_names_
    if getattr(fit, "projection", "unknown") is None and n_factors == len(columns):
        return [str(name) for name in columns]
    return [f"factor {number}" for number in range(1, n_factors + 1)]


def fitted_profiles(fit: Any) -> tuple[str, Float[np.ndarray, "clusters columns"]] | None:
    """The clusters' shifts or else their means, and which, if they are of the input's columns."""
    for kind in ("shift", "mean"):
        profiles = getattr(fit, f"{kind}s_", None)
        if profiles is not None and profiles.shape[1] == len(fit.column_names_):
            return kind, profiles
    return None


def draws_of(fit: Any, group: str) -> dict[str, np.ndarray]:
    """The arrays of one group of ``idata_``, if there is one."""
    idata = result(fit, "idata_")
    node = None if idata is None else as_datatree(idata).children.get(group)
    return {} if node is None else {str(name): at.values for name, at in node.data_vars.items()}


@cache
def installed_versions() -> dict[str, str]:
    ours = {"jaxclust": __version__, "Python": platform.python_version()}
    return ours | {library: version(library) for library in _LIBRARIES}


def printable(name: Any, longest: int = 60) -> str:
    """One short line, free of characters that would steer a terminal or break XML."""
    text = "".join(
        " " if unicodedata.category(letter) in ("Cc", "Cs", "Cn", "Zl", "Zp") else letter
        for letter in str(name)
    )
    if len(text) <= longest:
        return text
    # Long names often differ only at the end.
    return f"{text[: longest - longest // 3 - 3]}...{text[-(longest // 3) :]}"
