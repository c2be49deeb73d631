"""Write a fit's results into an AnnData, in the places and layouts that scanpy reads."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._results.attributes import (
    CONTAMINATION,
    cluster_name,
    colour,
    labels_of,
    named,
    own_probabilities,
    result,
    selects_factors,
    short_name,
)
from jaxclust._results.markers import Contrasts, contrasts_of, has_contrasts, markers_table
from jaxclust._results.tables import SCORES
from jaxclust._version import __version__

_SCANPY_MARKERS = "rank_genes_groups"
# scanpy's own guard against dividing by a mean of zero.
_TINY = 1e-9


def annotate(fit: Any, adata: Any, key: str, under: str | None = None) -> None:
    """Everything is worked out before anything is written, so an error leaves `adata` as it was."""
    if not all(hasattr(adata, part) for part in ("obs", "var", "obsm", "uns")):
        raise TypeError(f"annotate needs an AnnData, not a {type(adata).__name__}.")
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"key must be a name without a slash, not {quoted(key)}.")
    if under is not None and under not in adata.obs.columns:
        raise ValueError(
            f"under must name a column of obs, not {quoted(under)}. It has "
            f"{listed(list(adata.obs.columns)) or 'none'}."
        )
    key = f"{key}_nested" if key == under else key
    labels, rows = labels_of(fit), _fitted_rows(fit, adata, is_part=under is not None)
    columns = _places(fit.column_names_, adata.var_names)

    present = sorted(np.unique(labels[rows[rows >= 0]]), key=lambda label: label == CONTAMINATION)
    names = {at: cluster_name(fit, at) if at < 0 else str(short_name(fit, at)) for at in present}
    codes = np.where(rows >= 0, pd.Index(present).get_indexer(labels[rows]), -1)
    obs = {key: pd.Categorical.from_codes(codes, pd.Index([*names.values()], dtype=object))}
    colours = [colour(at) for at in present]
    if under is not None:
        obs[key], parent = _nested(adata.obs[under], obs[key])
        names = {label: f"{parent},{name}" for label, name in names.items()}
        colours = [colour(at) for at in range(len(obs[key].categories))]
    obsm, var = {}, {}
    if (membership := result(fit, "membership_")) is not None:
        obs[f"{key}_probability"] = _take(own_probabilities(fit), rows)
        obsm[f"{key}_membership"] = _take(membership, rows)
    if (factors := getattr(fit, "factors_", None)) is not None:
        obsm[f"X_{key}"] = _take(factors, rows)
    if not selects_factors(fit) and (columns >= 0).any():
        for heading, attribute in SCORES.items():
            if np.shape(scores := result(fit, attribute)) == fit.column_names_.shape:
                var[f"{key}_{heading}"] = _take(scores, columns)

    uns: dict[str, Any] = {key: _settings(fit), f"{key}_colors": colours}
    if not has_contrasts(fit):
        warn("This fit was saved by a release that kept no markers, so none were written. Refit.")
    elif labels.max() > 0 and (columns >= 0).any():
        contrasts = contrasts_of(fit)
        table = named(fit, markers_table(fit, contrasts))
        words = table.columns.intersection(["variable", "level"])
        uns[key]["markers"] = table.assign(**{at: table[at].fillna("").map(str) for at in words})
        uns[f"{key}_markers"] = _ranking(fit, contrasts, adata, columns, key, names)

    is_ours = _holds_nothing_of_the_users(adata, key)
    if is_ours and f"{key}_markers" in uns:
        uns[_SCANPY_MARKERS] = dict(uns[f"{key}_markers"])
    # What an earlier fit wrote under this key would not match the new clusters.
    stale = {
        "obs": [f"{key}_probability"],
        "obsm": [f"{key}_membership", f"X_{key}"],
        "var": [f"{key}_{heading}" for heading in SCORES],
        "uns": [f"{key}_markers", f"dendrogram_{key}", *[_SCANPY_MARKERS] * is_ours],
    }
    for part, entries in {"obs": obs, "obsm": obsm, "var": var, "uns": uns}.items():
        for name, value in entries.items():
            getattr(adata, part)[name] = value
        for name in stale[part]:
            if name not in entries and name in getattr(adata, part):
                del getattr(adata, part)[name]


def _holds_nothing_of_the_users(adata: Any, key: str) -> bool:
    """Whether scanpy's slot for markers is free, or has a copy of what was written under `key`."""
    if _SCANPY_MARKERS not in adata.uns:
        return True
    found, written = adata.uns[_SCANPY_MARKERS], adata.uns.get(f"{key}_markers", {})
    if found.keys() != written.keys() or found["params"].keys() != written["params"].keys():
        return False
    return all(found[part].tolist() == written[part].tolist() for part in ("names", "scores"))


def _nested(outer: pd.Series, inner: pd.Categorical) -> tuple[pd.Categorical, str]:
    """Labels as scanpy nests them, "1,0", in their parent's place. Also that parent."""
    outer, is_fitted = outer.astype("category").cat.rename_categories(str), inner.codes >= 0
    if len(parents := outer[is_fitted].unique()) != 1 or pd.isna(parents[0]):
        raise ValueError(
            f"To nest under {quoted(outer.name)}, the fitted rows must all have one label there, "
            f"but they have {listed(list(parents))}."
        )
    inner = inner.rename_categories(lambda name: f"{parents[0]},{name}")
    order = list(outer.cat.categories)
    place = order.index(parents[0]) + 1
    order[place:place] = inner.categories
    cells = np.where(is_fitted, inner.astype(object), outer.astype(object))
    nested = pd.Categorical(cells, pd.Index(order, dtype=object).unique())
    return nested.remove_unused_categories(), parents[0]


def _fitted_rows(fit: Any, adata: Any, is_part: bool) -> np.ndarray:
    rows = _places(fit.row_names_, adata.obs_names)
    if (rows < 0).all():
        raise ValueError(
            f"This AnnData's rows ({listed(adata.obs_names, 3)}) cannot be matched with those "
            f"fitted ({listed(fit.row_names_, 3)}). They need the same names, each used once, or "
            "the same number if the fitted table had no names."
        )
    if not is_part and len(absent := adata.obs_names[rows < 0]):
        warn(f"No cluster for {counted(len(absent), 'row')} not in the fit: {listed(absent)}.")
    return rows


def _places(fitted: np.ndarray, names: pd.Index) -> np.ndarray:
    """Where each of `names` is among the fitted, or -1. Positions stand in for absent names."""
    known = pd.Index([str(name) for name in fitted], dtype=object)
    names = pd.Index([str(name) for name in names], dtype=object)
    if np.array_equal(fitted, np.arange(len(fitted))) and not names.isin(known).all():
        return np.arange(len(names)) if len(names) == len(fitted) else np.full(len(names), -1)
    if known.equals(names):
        return np.arange(len(names))
    once = np.flatnonzero(~known.duplicated(keep=False))
    return np.append(once, -1)[known[once].get_indexer(names)]


def _take(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    taken = np.array(values[places], float)
    taken[places < 0] = np.nan
    return taken


def _settings(fit: Any) -> dict[str, Any]:
    """Only text and numbers, which every release of anndata can write."""
    arguments = fit.get_params(deep=False).items()
    settings = {
        "estimator": type(fit).__name__,
        "version": getattr(fit, "_versions", {}).get("jaxclust", __version__),
        "params": {name: at if isinstance(at, str | Real) else repr(at) for name, at in arguments},
    }
    for name in ("n_clusters", "converged", "explanation", "alternatives"):
        if (value := result(fit, f"{name}_")) is not None:
            is_table = isinstance(value, pd.DataFrame)
            settings[name] = value.reset_index(drop=True) if is_table else value
    return settings


def _ranking(
    fit: Any,
    contrasts: Contrasts,
    adata: Any,
    columns: np.ndarray,
    key: str,
    groups: dict[int, str],
) -> dict[str, Any]:
    """As `scanpy.tl.rank_genes_groups` writes it: every variable, highest score first."""
    in_adata = np.full(len(fit.column_names_), -1)
    in_adata[columns[columns >= 0]] = np.flatnonzero(columns >= 0)
    features = np.flatnonzero(in_adata[contrasts.columns] >= 0)
    clusters = [label for label in groups if label != CONTAMINATION]
    cells = np.ix_(clusters, features)

    scores = np.nan_to_num(contrasts.scores[cells])
    means = np.array([contrasts.means[cells], contrasts.means_elsewhere[cells]])
    was_logged = contrasts.was_logged.any()
    with np.errstate(all="ignore"):
        if "log1p" in adata.uns and not was_logged:
            means = np.expm1(means * np.log(adata.uns["log1p"].get("base") or np.e))
        # Taking out a batch can leave a mean count just below zero.
        here, elsewhere = (means.clip(0) if was_logged else means) + _TINY
        folds = np.log2(here) - np.log2(elsewhere)
    p_values = 2 * stats.t.sf(np.abs(scores), contrasts.freedom[features].clip(1))
    names = np.asarray(adata.var_names, object)[in_adata[contrasts.columns[features]]]
    fields = {
        "names": np.broadcast_to(names, scores.shape),
        "scores": scores.astype(np.float32),
        "logfoldchanges": folds.astype(np.float32),
        "pvals": p_values,
        "pvals_adj": stats.false_discovery_control(p_values, axis=1),
    }
    order, headings = np.argsort(-scores, axis=1, kind="stable"), [groups[at] for at in clusters]
    ranking: dict[str, Any] = {
        name: np.rec.fromarrays(list(np.take_along_axis(field, order, axis=1)), names=headings)
        for name, field in fields.items()
    }
    settings = {"groupby": key, "reference": "rest", "method": "t-test", "use_raw": False}
    return ranking | {"params": settings | {"corr_method": "benjamini-hochberg"}}
