"""Lay several tables on the same rows side by side. A row that lacks a table has gaps there."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy import sparse

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.conversion import as_table, is_anndata
from jaxclust._read.covariates import places_of
from jaxclust._read.kinds import column_kinds
from jaxclust._read.sparse import Matrix
from jaxclust._read.sparse_frame import SparseFrame
from jaxclust._read.table import Table


class Joined(NamedTuple):
    """A column is named "table:column", and `owners` gives its table's place in `names`."""

    frame: pd.DataFrame
    names: list[str]
    owners: Int[np.ndarray, " columns"]


def tables_in(X: Any) -> dict[str, Any] | None:
    """Of a dict of tables or a MuData; None for a single table."""
    tables = getattr(X, "mod", X) if is_anndata(X) else X
    if not isinstance(tables, Mapping) or hasattr(tables, "to_pandas"):  # xarray's is one table.
        return None
    if not tables or len({*map(str, tables)}) < len(tables):
        raise ValueError("X must hold at least one table, each under a name of its own.")
    return {str(name): table for name, table in tables.items()}


def joined(
    tables: dict[str, Any],
    layer: str | None = None,
    categorical: Any = None,
    is_strict: bool = True,
) -> Joined:
    """The rows come in order of first appearance. A category becomes a 0/1 column a level.

    Unless `is_strict`, the tables need not have the layer, the categorical columns or common rows.
    """
    parts = _numeric_parts(tables, layer, categorical, is_strict)
    rows, places = _matched(parts, {name for name, at in tables.items() if _has_names(at)})
    if is_strict:
        _check_overlap(parts, places)
    blocks = [with_gaps(parts[name].values, places[name]) for name in parts]
    columns = [f"{name}:{column}" for name, part in parts.items() for column in part.column_names]
    owners = np.repeat(np.arange(len(parts)), [block.shape[1] for block in blocks])
    return Joined(_frame(blocks, rows, columns), list(parts), owners)


def rows_of(tables: dict[str, pd.DataFrame]) -> pd.Index:
    """As `joined` has them."""
    bare = {name: as_table(pd.DataFrame(0, at.index, [0])) for name, at in tables.items()}
    return _matched(bare, set(tables))[0]


def joined_like(
    tables: dict[str, Any], fitted: dict[str, np.ndarray], layer: str | None
) -> pd.DataFrame:
    """New rows in any of the fitted tables, whose columns' names `fitted` has."""
    if unknown := [name for name in tables if name not in fitted]:
        raise ValueError(f"The fit has no table {listed(unknown)}, only {listed(list(fitted))}.")
    parts = {}
    for name, X in tables.items():
        levels: dict[str, list[str]] = {}
        for column in fitted[name]:
            heading, _, level = column.removeprefix(f"{name}:").partition(" = ")
            levels.setdefault(heading, []).extend(filter(None, [level]))
        parts[name] = _numeric(name, X, layer, None, {k: at for k, at in levels.items() if at})
    rows, places = _matched(parts, {name for name, at in tables.items() if _has_names(at)})
    blocks = []
    for name, wanted in fitted.items():
        if name not in parts:
            blocks.append(np.full((len(rows), len(wanted)), np.nan))
            continue
        given = pd.Index([f"{name}:{column}" for column in parts[name].column_names])
        order = np.arange(len(given))
        is_bare = np.array_equal(parts[name].column_names, order) and len(given) == len(wanted)
        if not (is_bare or given.equals(pd.Index(wanted))):
            order = places_of(pd.Index(wanted), given)
        if (order < 0).any():
            raise ValueError(f"The table {quoted(name)} lacks {listed(wanted[order < 0])}.")
        blocks.append(with_gaps(parts[name].values[:, order], places[name]))
    return _frame(blocks, rows, np.concatenate([*fitted.values()]))


def _numeric_parts(
    tables: dict[str, Any], layer: str | None, categorical: Any, is_strict: bool
) -> dict[str, Table]:
    coded = [] if categorical is None else np.atleast_1d(categorical).tolist()
    headings = {name: list(getattr(X, "columns", ())) for name, X in tables.items()}
    absent = [at for at in coded if not any(at in own for own in headings.values())]
    if is_strict and absent:
        raise ValueError(f"categorical names no column of any table: {listed(absent)}.")
    if is_strict and layer and not any(_layer_of(X, layer) for X in tables.values()):
        raise ValueError(f"None of the tables is an AnnData with the layer {quoted(layer)}.")
    return {
        name: _numeric(name, X, layer, [at for at in coded if at in headings[name]])
        for name, X in tables.items()
    }


def _layer_of(X: Any, layer: str | None) -> str | None:
    has_raw = layer == "raw" and getattr(X, "raw", None) is not None
    return layer if is_anndata(X) and (has_raw or layer in X.layers) else None


def _numeric(
    name: str, X: Any, layer: str | None, coded: Any, levels: dict[str, list[str]] | None = None
) -> Table:
    """`levels` are those of a fit, by column."""
    try:
        if levels and isinstance(X, pd.DataFrame):
            coded = [column for column in X.columns if str(column) in levels]
        if (kinds := column_kinds(X, coded or None)) is not None:
            frame, is_other = kinds.frame, kinds.text | kinds.dates
            if is_other.any() and levels is None:
                others = listed(frame.columns[is_other].to_numpy())
                warn(f"Left out the ids, text or dates in {quoted(name)}: {others}.")
            indicators = [
                _indicators(cells, (levels or {}).get(str(heading)))
                for heading, cells in frame.loc[:, kinds.categorical].items()
            ]
            X = pd.concat([frame.loc[:, kinds.numeric], *indicators], axis=1)
        return as_table(X, keep_sparse=True, layer=_layer_of(X, layer))
    except ValueError as error:
        raise ValueError(f"In the table {quoted(name)}: {error}") from error


def _indicators(cells: pd.Series, levels: list[str] | None) -> pd.DataFrame:
    """Of two levels, one says it all."""
    texts = cells.astype(object).map(lambda at: str(at).removesuffix(".0"), na_action="ignore")
    found = sorted(texts.dropna().unique())
    levels = levels or (found[1:] if len(found) == 2 else found)
    columns = {f"{cells.name} = {at}": (1.0 * (texts == at)).where(texts.notna()) for at in levels}
    return pd.DataFrame(columns, index=cells.index)


def _has_names(X: Any) -> bool:
    return isinstance(X, pd.DataFrame) or is_anndata(X)


def _matched(parts: dict[str, Table], named: set[str]) -> tuple[pd.Index, dict[str, np.ndarray]]:
    """All the rows' names, and where each is in each table, or -1."""
    indexes = {name: pd.Index(part.row_names) for name, part in parts.items()}
    sizes = {name: len(index) for name, index in indexes.items()}
    bare = [name for name, at in indexes.items() if at.equals(pd.RangeIndex(len(at)))]
    has_no_names = bool(bare) and (len(bare) == len(parts) or not named.issuperset(bare))
    if has_no_names and len({*sizes.values()}) > 1:
        raise ValueError(
            f"The tables differ in their numbers of rows ({sizes}), and {listed(bare)} has no "
            "names to match them by. Make the rows' names the index of every table."
        )
    others = [name for name in parts if name not in bare or not has_no_names] or bare
    rows = indexes[others[0]]
    if all(indexes[name].equals(rows) for name in others):
        return rows, dict.fromkeys(parts, np.arange(len(rows)))
    for name, index in indexes.items():
        if name not in others:
            raise ValueError(f"The table {quoted(name)} has no row names, and the others' differ.")
        if index.has_duplicates:
            raise ValueError(
                f"Rows are matched by name, and the table {quoted(name)} has more than one named "
                f"{listed(index[index.duplicated()].unique().to_numpy(), 3)}."
            )
        rows = rows.append(index[places_of(index.map(str), rows.map(str)) < 0])
    return rows, {name: places_of(rows.map(str), at.map(str)) for name, at in indexes.items()}


def _check_overlap(parts: dict[str, Table], places: dict[str, np.ndarray]) -> None:
    has = np.array([at >= 0 for at in places.values()])
    is_linked = np.linalg.matrix_power(has @ has.T, len(has))[has.sum(axis=1).argmax()]
    if not is_linked.all():
        lone, other = (list(parts)[at] for at in (is_linked.argmin(), is_linked.argmax()))
        raise ValueError(
            f"The table {quoted(lone)} has no row in common with {quoted(other)}: its rows are "
            f"{listed(parts[lone].row_names, 3)}, and theirs {listed(parts[other].row_names, 3)}. "
            "Rows are matched by name. Is one of them transposed, or named in another way?"
        )
    lacks = zip(parts, np.sum(~has, axis=1), strict=True)
    if told := [f"{quoted(name)} lacks {count}" for name, count in lacks if count]:
        warn(f"The tables have {counted(has.shape[1], 'row')} in all; {', '.join(told)}.")


def with_gaps(values: Matrix, places: Int[np.ndarray, " rows"]) -> Matrix:
    """The rows at these places, and missing cells for -1."""
    if np.array_equal(places, np.arange(values.shape[0])):
        return values
    gap = np.full((1, values.shape[1]), np.nan)
    if sparse.issparse(values):
        return sparse.vstack([values, sparse.csr_array(gap)], format="csr")[places]
    return np.vstack([values, gap])[places]


def side_by_side(blocks: list[Matrix]) -> Matrix:
    """Sparse if any is."""
    if any(map(sparse.issparse, blocks)):
        return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.hstack(blocks)


def _frame(blocks: list[Matrix], rows: pd.Index, columns: Any) -> pd.DataFrame:
    cells = side_by_side(blocks)
    return (SparseFrame if sparse.issparse(cells) else pd.DataFrame)(cells, rows, columns)
