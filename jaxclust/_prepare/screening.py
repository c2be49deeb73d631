"""Which columns hold any structure, and whether the diagonal selection model describes it.

All of this is NumPy on the marginal likelihood of `SelectionMixture`, so it compiles nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse, stats

from jaxclust._common.messages import counted
from jaxclust._prepare.columns import KeptColumns
from jaxclust._prepare.reduction import (
    Vector,
    fences,
    has_few_columns,
    n_strong_factors,
    n_usual_factors,
)
from jaxclust._read.sparse import Matrix, row_blocks, with_cells
from jaxclust._read.table import Table, Values, standardise
from jaxclust._search.sparse import Labels, SparseSearch, cluster_sums
from jaxclust.models.diagonal_selection import Cells, Columns

Mask = Bool[np.ndarray, " columns"]

_MOST_SEARCHES = 4
# The search only has to notice structure, not to finish describing it.
_MOST_CLUSTERS = 12
_LEVEL = 0.01
_REACH = 3.5
_DENSE_SHARE, _SOME_COLUMNS = 0.25, 50
# Slices of a continuum lie at most sqrt(12) of their own standard deviations apart.
_LEAST_SEPARATION = 4.0
_MOST_KURTOSIS = 4.0
_MOST_COMPARED_COLUMNS = 300
_SOME_MISSING = 0.05


class Screen(NamedTuple):
    """`structured` columns hold clusters or are correlated with others; the rest are noise.

    `is_diagonal` says that they are independent and Gaussian within well separated clusters, or
    that there are none.
    """

    structured: Mask
    is_diagonal: bool


@dataclass(eq=False)
class ScreenColumns(KeptColumns, saved_as="screen"):
    """Set noise columns aside, unless the selection model suits the table and will do that.

    Call `examined` first. `is_dense` says that the structure reaches too many columns to screen.
    """

    selects_among_noise: bool = True
    most_rows: int = 2000
    for_selection: bool = False
    is_dense: bool = False
    n_noise: int = 0

    def examined(self, table: Table) -> Self:
        n_rows = len(table.values)
        some = table.with_rows(
            np.sort(np.random.default_rng(0).permutation(n_rows)[: self.most_rows])
        )
        varying = some.with_columns(_varies(some.values))
        found = screen(varying.values)
        self.is_dense = bool(found.structured.all() and not found.is_diagonal)
        # Among mere noise, that model would make clusters of the rows with an extreme cell.
        is_worthwhile = found.structured.any() or self.selects_among_noise or _has_gaps(some.values)
        self.for_selection = (
            bool(is_worthwhile)
            and n_rows <= self.most_rows
            and suits_selection(varying.values, found)
        )
        is_screened = found.structured.any() and not self.for_selection
        self.kept = varying.expand(found.structured, False) if is_screened else varying.kept
        self.n_noise = int(table.kept.sum() - self.kept.sum())
        return self

    def sentence(self) -> str:
        kept = counted(int(self.kept.sum()), "column")
        noise = f"Kept {kept}, because the other {self.n_noise:,} look like noise."
        return noise if self.n_noise else ""


def screen(values: Values) -> Screen:
    """Peel off the columns of one partition after another, until only noise is left."""
    columns = _columns(values)
    scores = np.asarray(columns.values)
    # Pulled in, or the search would make a cluster of any row with a few extreme cells.
    calm = _columns(np.clip(np.where(columns.observed, scores, np.nan), -_REACH, _REACH))
    some = np.asarray(calm.values)[:: -(-len(values) // values.shape[1])]
    modes = None if _is_dense(some - some.mean(axis=0)) else _peel(calm)
    if modes is None:
        return Screen(np.ones(values.shape[1], bool), False)
    clustered = np.zeros(values.shape[1], bool)
    for _, chosen in modes:
        clustered[chosen] = True
    structured = clustered | _correlated_with(calm, clustered)
    # Shifts too small to show in any one column can add up over many.
    if _has_common_factor(np.asarray(calm.values)[:, ~structured]):
        return Screen(np.ones_like(structured), False)

    noise = _take(columns, np.flatnonzero(~structured))
    is_simple = len(modes) <= 1 and structured.sum() <= 1.25 * clustered.sum()
    is_simple &= structured.all() or _has_light_tails(np.asarray(noise.values), noise.counts)
    return Screen(
        structured,
        bool(is_simple) and all(_is_diagonal(_take(columns, at), labels) for labels, at in modes),
    )


def suits_selection(values: Values, found: Screen) -> bool:
    """Whether `SelectionMixture` fits and has something to offer: selection, or missing cells."""
    is_sparse = found.structured.mean() < 0.5 and not has_few_columns(values)
    return found.is_diagonal and bool(is_sparse or _has_gaps(values))


def score_columns(table: Table, labels: Labels) -> tuple[Vector, Vector]:
    """Each input column's inclusion probability and log Bayes factor, given the partition."""
    if labels.max() == 0:
        return np.zeros(len(table.kept)), table.expand(np.zeros(table.kept.sum()), np.nan)
    if table.is_sparse:
        mode = SparseSearch(_summed_columns(table.values, labels)).evaluate(np.unique(labels))
    else:
        mode = SparseSearch(_columns(table.values)).evaluate(labels)
    return table.expand(mode.inclusion, 0.0), table.expand(mode.log_bayes_factors, np.nan)


def _has_gaps(values: Values) -> bool:
    return bool(np.isnan(values).mean() > _SOME_MISSING)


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


def _varies(values: Values) -> Mask:
    varies = np.fmax.reduce(values, axis=0) > np.fmin.reduce(values, axis=0)
    if not varies.any():
        raise ValueError(
            f"Nearly every row of X is the same: a sample of {len(values):,} did not differ at "
            "all. Remove the repeated rows."
        )
    return varies


def _columns(values: Values) -> Columns:
    scores = standardise(np.clip(values, *fences(values))).values
    observed = ~np.isnan(scores)
    weights = np.ones((len(scores), 1)) if observed.all() else observed.astype(float)
    # A column that is constant on these rows has no variance to be standardised by.
    return Columns(np.nan_to_num(scores), weights, np.maximum(weights.sum(axis=0), 1))


def _take(columns: Columns, kept: Int[np.ndarray, " kept"]) -> Columns:
    """`Columns.take` on the host, where a new shape costs no compilation."""
    parts = columns.values, columns.observed, columns.counts
    return Columns(*(part[..., kept] if part.shape[-1] > 1 else part for part in parts))


def _is_dense(values: Values) -> bool:
    """Whether strong factors reach so many columns that a search would only confirm it."""
    n_rows, n_columns = values.shape
    if n_columns < n_rows:
        return False
    n_factors = min(n_strong_factors(values), n_usual_factors(n_rows))
    if not n_factors or n_rows < n_factors + 2:
        return False
    factors = np.linalg.eigh(values @ values.T)[1][:, -n_factors:]
    explained = np.sum(_correlations(factors, values) ** 2, axis=0)
    limit = stats.beta.isf(_LEVEL, n_factors / 2, (n_rows - n_factors - 1) / 2)
    return bool(np.sum(explained > limit) > max(_DENSE_SHARE * n_columns, _SOME_COLUMNS))


def _peel(columns: Columns) -> list[tuple[Labels, Int[np.ndarray, " chosen"]]] | None:
    """The partitions found and the columns of each, or None if there seems no end to them."""
    rng, n_columns = np.random.default_rng(0), columns.values.shape[1]
    rest, modes = np.arange(n_columns), []
    while rest.size:
        best = SparseSearch(_take(columns, rest), most=_MOST_CLUSTERS).run(rng)[0]
        chosen = best.inclusion > 0.5
        if best.labels.max() == 0 or not chosen.any():
            break
        modes.append((best.labels, rest[chosen]))
        rest = rest[~chosen]
        if len(modes) == _MOST_SEARCHES or n_columns - rest.size > max(rest.size, _SOME_COLUMNS):
            return None
    return modes


def _has_light_tails(scores: Values, counts: Cells) -> bool:
    """Whether standardised cells could be Gaussian, both on the whole and at the extreme."""
    kurtosis = np.mean(np.sum(scores**4, axis=0) / counts)
    extreme = stats.norm.isf(_LEVEL**2 / scores.size)
    return bool(kurtosis <= _MOST_KURTOSIS and np.abs(scores).max() <= extreme)


def _correlations(first: Values, second: Values) -> Float[np.ndarray, "first second"]:
    """Of centred columns. With zeros in the missing cells their null variance is still 1 / rows."""
    lengths = [np.maximum(np.linalg.norm(side, axis=0), 1e-12) for side in (first, second)]
    return first.T @ second / np.outer(*lengths)


def _critical_correlation(freedom: int, n_tests: int) -> float:
    """What the largest of this many chance correlations seldom exceeds."""
    return float(np.sqrt(stats.beta.isf(_LEVEL / max(n_tests, 1), 0.5, max(freedom - 1, 1) / 2)))


def _correlated_with(columns: Columns, chosen: Mask) -> Mask:
    """Such a column may shift with no cluster, and yet be needed to see the others' shifts."""
    values = np.asarray(columns.values)
    correlations = _correlations(values[:, chosen][:, :_MOST_COMPARED_COLUMNS], values)
    limit = _critical_correlation(len(values) - 1, correlations.size)
    return np.any(np.abs(correlations) > limit, axis=0)


def _has_common_factor(values: Values) -> bool:
    """Whether the leading variance passes the Tracy-Widom limit for noise (Johnstone 2001)."""
    if values.shape[1] < 2:
        return False
    short = values if len(values) <= values.shape[1] else values.T
    roots = np.sqrt([len(values) - 1, values.shape[1]])
    largest = np.linalg.eigvalsh(short @ short.T)[-1] / max(np.mean(values**2), 1e-12)
    spread = roots.sum() * np.sum(1 / roots) ** (1 / 3)
    return bool(largest * (len(values) - 1) / len(values) > roots.sum() ** 2 + 3.3 * spread)


def _is_diagonal(columns: Columns, labels: Labels) -> bool:
    counts, sums = cluster_sums(columns, labels)
    means, observed = sums / np.maximum(counts, 1), np.asarray(columns.observed)
    residuals = (np.asarray(columns.values) - means[labels]) * observed
    freedom = len(labels) - len(means)
    if freedom < 2 or np.bincount(labels).min() < 2:
        return False
    spreads = np.sqrt(np.maximum(np.sum(residuals**2, axis=0) / columns.counts, 1e-12))
    residuals, means = residuals / spreads, means / spreads
    if not _has_light_tails(residuals, columns.counts) or _has_common_factor(residuals):
        return False
    first, second = np.triu_indices(len(means), 1)
    gaps = means[first] - means[second]
    along = np.mean((residuals @ gaps.T) ** 2, axis=0) / observed.mean()
    return bool(np.all(np.sum(gaps**2, axis=1) > _LEAST_SEPARATION * np.sqrt(along)))
