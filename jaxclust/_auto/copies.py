"""Rows that repeat others, exactly or nearly. Each set of them would pass for a cluster."""

import numpy as np
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components

from jaxclust._common.messages import counted, quoted
from jaxclust._read.table import Table, Values
from jaxclust._search.k_means import squared_distances

Rows = Int[np.ndarray, " rows"]

# With fewer rows left, the sets of copies are the groups that there are to find.
_FEWEST_DISTINCT_ROWS = 20
_FEWEST_COLUMNS, _MOST_ROWS = 10, 3000
_LARGEST_SET, _NEAR = 5, 0.3


def first_copies(values: Values) -> Rows:
    """For each row, the first row that equals it."""
    firsts: dict[bytes, int] = {}
    return np.array([firsts.setdefault(row.tobytes(), at) for at, row in enumerate(values)])


def distinct_rows(values: Values, originals: Rows, fewest: int) -> Rows:
    """One of each set of copies, or all the rows if that would leave too few."""
    rows, distinct = np.arange(len(values)), np.unique(originals)
    if max(_FEWEST_DISTINCT_ROWS, fewest) <= len(distinct) < len(rows) and values.shape[1] > 2:
        return rows if _is_coarse(values[distinct]) else distinct
    return rows


def near_copies(values: Values, fewest: int) -> Rows:
    """For each row, the first of the few that are far nearer to it than neighbours usually are."""
    n_rows, n_columns = values.shape
    rows = np.arange(n_rows)
    if (
        n_columns < _FEWEST_COLUMNS
        or not _FEWEST_DISTINCT_ROWS < n_rows <= _MOST_ROWS
        or _is_coarse(values)
    ):
        return rows
    scores = np.nan_to_num(
        (values - np.nanmean(values, axis=0)) / (np.nanstd(values, axis=0) + 1e-300)
    )
    squares = squared_distances(scores, scores)
    # Each row's own scale, since a tight cluster's rows are all near one another.
    reach = np.partition(squares, _LARGEST_SET, axis=1)[:, _LARGEST_SET]
    sets = connected_components(squares < _NEAR**2 * np.minimum(reach, np.median(reach)))[1]
    if sets.max() + 1 < max(_FEWEST_DISTINCT_ROWS, fewest):
        return rows
    return np.unique(sets, return_index=True)[1][sets]


def _is_coarse(values: Values) -> bool:
    """On a coarse grid ties are the data."""
    return max(len(np.unique(column)) for column in values[:, :50].T) <= len(values) / 2


def named_copies(table: Table, originals: Rows) -> str:
    """A sentence that names the first few; empty if there are none."""
    copies, names = np.flatnonzero(originals != np.arange(len(originals))), table.row_names
    pairs = ", ".join(
        f"{quoted(names[at])} repeats {quoted(names[originals[at]])}" for at in copies[:3]
    )
    return (
        ""
        if not copies.size
        else (
            f"{counted(len(copies), 'row')} nearly repeat others ({pairs}"
            f"{', and so on' if len(copies) > 3 else ''}), as technical replicates do. "
            "Each set counted once."
        )
    )
