"""Which columns hold any structure, and which differ between given clusters.

All of this is NumPy on the marginal likelihood of `SelectionMixture`, so it compiles nothing.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse, stats

from jaxclust._common.messages import counted
from jaxclust._prepare.columns import KeptColumns
from jaxclust._prepare.reduction import Vector, fences, has_few_columns, normal_scores
from jaxclust._read.sparse import Matrix, row_blocks, with_cells
from jaxclust._read.table import Table, Values, standardise
from jaxclust._search.sparse import Labels, SparseSearch
from jaxclust.models.diagonal_selection import Columns

Mask = Bool[np.ndarray, " columns"]

_MOST_SEARCHES = 4
# The search only has to notice structure, not to finish describing it.
_MOST_CLUSTERS, _MOST_ROWS = 12, 1000
# With this many rows for each column, noise hides nothing from the principal components.
_ROWS_A_COLUMN = 10
_LEVEL, _TRACY_WIDOM = 0.01, 3.3
# Cells are pulled in to this, or any row with a few extreme ones would be a cluster.
_REACH = 3.5


@dataclass(eq=False)
class ScreenColumns(KeptColumns, saved_as="screen"):
    """Set noise columns aside."""

    n_noise: int = 0

    def fit(self, table: Table) -> Table:
        self.kept = table.expand(structured_columns(table.values), False)
        self.n_noise = int(table.kept.sum() - self.kept.sum())
        return self.transform(table)

    def sentence(self) -> str:
        kept = counted(int(self.kept.sum()), "column")
        noise = f"Kept {kept}, because the other {self.n_noise:,} look like noise."
        return noise if self.n_noise else ""


def structured_columns(values: Values) -> Mask:
    """The few that hold clusters or are correlated with them, if the rest are independent noise.

    Otherwise, all. The columns of one partition after another are peeled off.
    """
    everything = np.ones(values.shape[1], bool)
    if len(values) >= _ROWS_A_COLUMN * len(everything) or has_few_columns(values):
        return everything
    if is_dense(values):
        return everything
    scores, rng, clustered = _calm(values), np.random.default_rng(0), ~everything
    for _ in range(_MOST_SEARCHES):
        best = SparseSearch(_columns(scores[:, ~clustered]), most=_MOST_CLUSTERS).run(rng)[0]
        chosen = (best.inclusion > 0.5) & (best.labels.max() > 0)
        clustered[~clustered] = chosen
        if not chosen.any() or clustered.all():
            break
    # A column may shift with no cluster, and yet be needed to see the others' shifts.
    correlations = np.nan_to_num(scores[:, clustered]).T @ np.nan_to_num(scores) / len(scores)
    limit = stats.beta.isf(_LEVEL / max(correlations.size, 1), 0.5, len(scores) / 2 - 1)
    structured = clustered | np.any(correlations**2 > limit, axis=0)
    # Shifts too small to show in any one column can add up over many.
    is_sparse = structured.any() and not _has_common_factor(scores[:, ~structured])
    return structured if is_sparse else everything


def is_dense(values: Values) -> bool:
    """Whether factors reach most columns, and so show in the half that the first explains least."""
    scores = np.nan_to_num(_calm(values))
    first = np.linalg.eigh(scores @ scores.T)[1][:, -1]
    order = np.argsort(np.abs(first @ scores))
    weaker = scores[:, order[: len(order) // 2]]
    return bool(np.median((first @ scores) ** 2) > -2 * np.log(_LEVEL)) or _has_common_factor(
        weaker
    )


def score_columns(table: Table, labels: Labels) -> tuple[Vector, Vector]:
    """Each input column's inclusion probability and log Bayes factor, given the partition."""
    if labels.max() == 0:
        return np.zeros(len(table.kept)), table.expand(np.zeros(table.kept.sum()), np.nan)
    if table.is_sparse:
        mode = SparseSearch(_summed_columns(table.values, labels)).evaluate(np.unique(labels))
    else:
        mode = SparseSearch(_columns(table.values)).evaluate(labels)
    return table.expand(mode.inclusion, 0.0), table.expand(mode.log_bayes_factors, np.nan)


def _summed_columns(values: Matrix, labels: Labels) -> Columns:
    """A sparse table's standardised columns, with each cluster's cells added up as one row."""
    members = sparse.csc_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))
    sums, squares, gaps = np.zeros((3, labels.max() + 1, values.shape[1]))
    for rows, block in row_blocks(values):
        cells = np.nan_to_num(block.data)
        for total, terms in (
            (sums, cells),
            (squares, cells**2),
            (gaps, 1.0 * np.isnan(block.data)),
        ):
            total += (members[:, rows] @ with_cells(block, terms)).toarray()
    counts = np.bincount(labels)[:, None] - gaps
    totals = np.maximum(counts.sum(axis=0), 1)
    means = sums.sum(axis=0) / totals
    spreads = np.sqrt(np.maximum(squares.sum(axis=0) / totals - means**2, 1e-300))
    return Columns((sums - counts * means) / spreads, counts, totals)


def _columns(values: Values) -> Columns:
    scores = standardise(np.clip(values, *fences(values))).values
    observed = ~np.isnan(scores)
    weights = np.ones((len(scores), 1)) if observed.all() else observed.astype(float)
    # A column that is constant on these rows has no variance to be standardised by.
    return Columns(np.nan_to_num(scores), weights, np.maximum(weights.sum(axis=0), 1))


def _calm(values: Values) -> Values:
    """A pile of zeros would be a perfect cluster, so a column that has one counts by its ranks."""
    some = values[:: -(-len(values) // _MOST_ROWS)].copy()
    is_piled = np.sum(some == np.fmin.reduce(some), axis=0) > 2
    some[:, is_piled] = normal_scores(some[:, is_piled], np.random.default_rng(0))
    scores = standardise(np.clip(some, *fences(some))).values
    return standardise(scores.clip(-_REACH, _REACH)).values


def _has_common_factor(scores: Float[np.ndarray, "rows columns"]) -> bool:
    """Whether the leading variance passes the Tracy-Widom limit for noise (Johnstone 2001)."""
    if scores.shape[1] < 2:
        return False
    values = np.nan_to_num(scores)
    short = values if len(values) <= values.shape[1] else values.T
    roots = np.sqrt([len(values) - 1, values.shape[1]])
    largest = np.linalg.eigvalsh(short @ short.T)[-1] * (len(values) - 1) / len(values)
    limit = roots.sum() ** 2 + _TRACY_WIDOM * roots.sum() * np.cbrt(np.sum(1 / roots))
    return bool(largest > limit * np.mean(values**2))
