"""From what a user passes to `cluster`, one table or several, to the one that is fitted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxclust._auto import mixed
from jaxclust._auto.knowledge import taken_out
from jaxclust._common.messages import listed, quoted
from jaxclust._read.conversion import is_anndata
from jaxclust._read.covariates import from_observations
from jaxclust._read.joining import joined, joined_like, tables_in
from jaxclust._read.table import Table


def gathered(
    estimator: Any, X: Any, covariates: Any, groups: Any, known_classes: Any
) -> tuple[Any, Any, dict[str, Any]]:
    """The table, its covariates, and what else `_fit` is told."""
    normalize, categorical, layer = estimator.normalize, estimator.categorical, estimator.layer
    covariates = from_observations(covariates, X)
    X, groups, known_classes = taken_out(X, groups, known_classes)
    told, tables = {"groups": groups, "known_classes": known_classes}, tables_in(X)
    _check_normalize(normalize, list(tables or ()), covariates)
    if tables is not None:
        X, names, owners = joined(tables, layer, categorical)
        return X, covariates, told | {"has_names": True, "views": (names, owners)}
    if layer is not None and not is_anndata(X):
        raise ValueError(f"layer={quoted(layer)} needs an AnnData, not a {type(X).__name__}.")
    if groups is not None or known_classes is not None:
        told["has_names"] = isinstance(X, pd.DataFrame) or is_anndata(X)
    X, aside = mixed.sorted_out(X, categorical, covariates, normalize, groups is not None)
    return X, covariates, told | {"aside": aside}


def like_fitted(fit: Any, X: Any) -> Any:
    """New rows in any of a fit's several tables, as one."""
    if (views := fit._views) is None or isinstance(X, Table):
        return X
    columns = {name: fit.column_names_[views.owners == at] for at, name in enumerate(views.names)}
    if (tables := tables_in(X)) is not None:
        return joined_like(tables, columns, fit.layer)
    if np.shape(X)[1:] != (fit.n_features_in_,):
        example = f"{{{quoted(views.names[0])}: X}}"
        raise ValueError(f"This fit is of several tables. Say which X is, as in {example}.")
    return X


def _check_normalize(normalize: Any, tables: list[str], covariates: Any) -> None:
    by_table = normalize if isinstance(normalize, Mapping) else dict.fromkeys(tables, normalize)
    if absent := [name for name in by_table if name not in tables]:
        raise ValueError(f"normalize names tables that X does not hold: {listed(absent)}.")
    if "profile" in by_table.values():
        raise ValueError('normalize="profile" is for one table. Join the courses side by side.')
    if normalize == "profile" and covariates is not None:
        raise ValueError('normalize="profile" takes no covariates. Adjust the columns first.')
