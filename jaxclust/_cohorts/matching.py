"""Line up another cohort's variables with a fit's, by name."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxclust._cohorts.reference import Cells, Reference
from jaxclust._common.messages import counted, held_back, listed, warn
from jaxclust._posterior.partitions import blocks
from jaxclust._read.conversion import as_table, is_anndata
from jaxclust._read.covariates import places_of
from jaxclust._read.joining import joined, tables_in
from jaxclust._read.mixed import recoded
from jaxclust._read.sparse import dense
from jaxclust._read.sparse_frame import SparseFrame
from jaxclust._read.table import Table
from jaxclust._results.attributes import result
from jaxclust._results.cells import features_of

Places = Int[np.ndarray, " columns"]


def matched(fit: Any, new: Any) -> tuple[Table, Places]:
    """The cohort, and the place in it of each of the fit's input columns, or -1."""
    new = as_one(fit, new)
    if hasattr(new, "to_pandas") and not is_anndata(new):
        new = new.to_pandas()
    levels = result(fit, "levels_")
    if isinstance(new, pd.DataFrame) and not isinstance(new, SparseFrame):
        # Columns that the fit did not use may hold anything, such as a diagnosis.
        headings = pd.DataFrame(np.zeros((1, new.shape[1])), columns=new.columns)
        places = _places(fit, as_table(headings).column_names, new.index)
        places[~fit._kept] = -1
        if levels is not None:
            shared = new.iloc[:, places[places >= 0]].set_axis(np.flatnonzero(places >= 0), axis=1)
            new = shared.reindex(columns=range(len(places))).set_axis(fit.column_names_, axis=1)
            table = recoded(new, fit.column_names_, fit._kept, levels, type(fit).__name__)
            return table, np.where(places >= 0, np.arange(len(places)), -1)
        table = as_table(new.iloc[:, places[places >= 0]], keep_sparse=True)
        return table, np.where(places >= 0, np.cumsum(places >= 0) - 1, -1)
    if levels is not None:
        table = fit._as_table(new, fitting=False)
    else:
        layer = getattr(fit, "layer", None)
        is_there = layer == "raw" or layer in getattr(new, "layers", ())
        table = as_table(new, keep_sparse=True, layer=layer if is_there else None)
    return table, _places(fit, table.column_names, table.row_names)


def as_one(fit: Any, new: Any) -> Any:
    """Several tables side by side, if the fit was of several."""
    if not hasattr(fit, "views_") or (tables := tables_in(new)) is None:
        return new
    with held_back(UserWarning):
        return joined(tables, fit.layer, fit.categorical, is_strict=False).frame


def as_given(table: Table, places: Places, reference: Reference) -> Cells:
    """The cohort's own numbers for each of the reference's features."""
    return dense(table.values[:, places[reference.columns]])


def as_fitted(fit: Any, table: Table, places: Places, reference: Reference) -> Cells | None:
    """The same after the fit's normalisation, or None if that refuses these numbers."""
    own, parts = places[fit._kept], []
    for rows in blocks(len(table.row_names), len(own)):
        values = table.values[rows]
        values = dense(values)[:, own]
        values[:, own < 0] = np.nan
        block = Table(values, table.row_names[rows], fit.column_names_, fit._kept)
        try:
            with np.errstate(all="ignore"):
                cells, columns, levels = features_of(fit, block, logged=True)
        except ValueError:
            return None
        wanted = pd.Index(_keys(columns, levels)).get_indexer(
            _keys(reference.columns, reference.levels)
        )
        parts.append(dense(cells[:, wanted]))
    values = np.vstack(parts)
    return reference.without_nuisances(np.where(np.isfinite(values), values, np.nan))


def _keys(columns: np.ndarray, levels: np.ndarray | None) -> Any:
    return columns if levels is None else [*map(str, zip(columns.tolist(), levels, strict=True))]


def _places(fit: Any, names: np.ndarray, row_names: Any) -> Places:
    fitted = fit.column_names_
    if np.array_equal(names.astype(str), fitted.astype(str)):
        return np.arange(len(fitted))
    wanted, given = (pd.Index([str(at).strip() for at in own], object) for own in (fitted, names))
    is_unnamed = [np.array_equal(own, np.arange(len(own))) for own in (fitted, names)]
    if any(is_unnamed) and len(names) == len(fitted) and not wanted.isin(given).all():
        return np.arange(len(fitted))
    if is_unnamed[1]:
        raise ValueError(
            f"The new cohort has {counted(len(names), 'column')} without names, and the fit had "
            f"{len(fitted)}. Give both tables as DataFrames, whose variables are matched by name."
        )
    places = places_of(wanted, given)
    if (places < 0).mean() > 0.5:  # Mouse genes are Actb where human ones are ACTB.
        folded = places_of(wanted.str.upper(), given.str.upper())
        places = np.where(places < 0, folded, places)
    if (places[fit._kept] < 0).all():
        turned = wanted.isin(pd.Index(row_names).map(str)).any()
        raise ValueError(
            f"The new cohort shares no variable's name with the fit: it has {listed(names, 3)}, "
            f"and the fit has {listed(fitted, 3)}. "
            + ("Its rows do: pass new.T." if turned else "Rename its columns to the same ids.")
        )
    is_repeated = wanted.duplicated(keep=False) | given.duplicated(keep=False)[places]
    if (is_repeated := is_repeated & (places >= 0)).any():
        warn(
            f"Left out {counted(is_repeated.sum(), 'variable')} whose name is not unique "
            f"({listed(fitted[is_repeated], 3)}). Average such columns first to use them."
        )
    return np.where(is_repeated, -1, places)
