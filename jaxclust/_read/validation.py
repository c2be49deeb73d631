"""What a table must be for a fit, and which of its columns can tell rows apart."""

from itertools import pairwise

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped
from scipy import sparse

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.sparse import Matrix, column_ranges, row_blocks, stored, with_cells
from jaxclust._read.table import Table

# A column whose range is this small a part of its size differs by rounding alone.
_ROUNDING = 4 * np.finfo(float).eps
_GREATEST_REACH = 1e150


def check_rows(table: Table, n_clusters: object) -> None:
    n_rows = len(table.row_names)
    if n_rows < 2:
        raise ValueError(
            "X has 1 sample, but a fit needs at least two rows. Rows are the things clustered."
        )
    if isinstance(n_clusters, int | np.integer) and n_clusters > n_rows:
        raise ValueError(f"n_clusters={n_clusters} is more than the {n_rows} rows of X.")


def without_idle_columns(table: Table) -> Table:
    """Leave out the all-missing, constant and duplicated columns, and say so."""
    (low, high), names = column_ranges(table.values), table.column_names[table.kept]
    reach = high / 2 - low / 2
    varies = reach > _ROUNDING * np.maximum(np.abs(low), np.abs(high))
    if not varies.any():
        raise ValueError("Every column of X is constant or missing, so its rows do not differ.")
    # Among many columns, a few are tiny because they underflowed, and those do no harm.
    is_tiny = varies & (reach < 1 / _GREATEST_REACH)
    beyond = varies & (reach > _GREATEST_REACH) | is_tiny & (is_tiny.sum() > varies.sum() / 10)
    if beyond.any():
        raise ValueError(
            f"The values of {listed(names[beyond])} span about {reach[beyond][0]:.0e}, whose "
            "square no float can hold. Change their unit, or take their logarithm."
        )
    empty, copies = np.isnan(low), _copies(table.values, varies)
    reasons = {"all missing": empty, "constant": ~varies & ~empty, "duplicated": copies}
    kept = varies & ~copies
    if kept.all():
        return table
    details = "; ".join(
        f"{which.sum()} {reason} ({listed(names[which])})"
        for reason, which in reasons.items()
        if which.any()
    )
    warn(f"Left out {counted((~kept).sum(), 'column')} of {len(table.kept)}: {details}.")
    return table.with_columns(kept)


def empty_rows(table: Table, columns: Bool[np.ndarray, " columns"]) -> Bool[np.ndarray, " rows"]:
    """Those with no value in any of these columns."""
    values = table.values
    if table.is_sparse:
        return with_cells(values, 1.0 * np.isnan(stored(values))) @ columns == columns.sum()
    return np.isnan(values).all(axis=1, where=columns)


def check_same_columns(
    table: Table, fitted_names: Shaped[np.ndarray, " columns"], estimator_name: str
) -> None:
    """New rows need the fitted columns; names are compared if both tables have them."""
    names = table.column_names
    if len(names) != len(fitted_names):
        raise ValueError(
            f"X has {len(names)} features, but {estimator_name} is expecting {len(fitted_names)} "
            "features as input: give every column of the fitted table, those left out too."
        )
    positions = np.arange(len(names))
    if any(np.array_equal(either, positions) for either in (names, fitted_names)):
        return
    differs = names.astype(str) != fitted_names.astype(str)
    if differs.any():
        column = differs.argmax()
        raise ValueError(
            "The feature names should match those that were passed during fit, in order: "
            f"column {column} is {quoted(names[column])} but was {quoted(fitted_names[column])}. "
            "For a DataFrame, X[fit.column_names_] puts them in order."
        )


def _copies(
    values: Matrix, candidates: Bool[np.ndarray, " columns"]
) -> Bool[np.ndarray, " columns"]:
    """Which candidates equal an earlier one, cell for cell."""
    weights = np.random.default_rng(0).uniform(1, 2, values.shape[0]) / (2 * values.shape[0])
    sums = np.zeros(values.shape[1])
    for rows, block in row_blocks(values):
        sums += weights[rows] @ with_cells(block, np.nan_to_num(block.data, nan=np.pi))
    suspects = np.flatnonzero(candidates)
    suspects = suspects[pd.Index(sums[suspects]).duplicated(keep=False)]
    columns = sparse.csc_array(values[:, suspects])
    copies, seen = np.zeros_like(candidates), set()
    for column, (start, stop) in zip(suspects, pairwise(columns.indptr), strict=True):
        cells = np.nan_to_num(columns.data[start:stop], nan=np.inf)  # NaN has many bit patterns.
        key = columns.indices[start:stop].tobytes(), cells.tobytes()
        copies[column] = key in seen
        seen.add(key)
    return copies
