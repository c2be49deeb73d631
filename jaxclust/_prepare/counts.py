"""Raw counts: recognise them, divide out each row's depth and take a shifted logarithm.

The shifted logarithm is the transformation that Ahlmann-Eltze and Huber (2023) found hard to beat.
Its fault is that the mean of log(1 + x / size) still depends on the size where counts are low, so
that depth becomes a leading factor. Each cell is therefore replaced by the expectation of its
logarithm had the row been thinned to a common depth, whose mean is the same at every depth.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import stats

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._prepare.steps import Step
from jaxclust._read.advice import spaced_cells
from jaxclust._read.sparse import Matrix, dense, row_blocks, stored, with_cells
from jaxclust._read.table import Table

Depths = Float[np.ndarray, " rows"]
Cells = Float[np.ndarray, " stored"]

_FEWEST_COLUMNS, _MANY_COLUMNS = 20, 50
_SAMPLED_ROWS = 500
# A count from which a ratio is precise enough for the median of ratios.
_WELL_COUNTED = 10
_NEARLY_EMPTY = 100
# The thinning formula holds for rates above 1 as well, but diverges beyond 2.
_RATES = np.geomspace(2e-5, 2, 256)
_STEPS_A_LOG, _COUNT_STEPS = 32, 512


def looks_like_counts(values: Matrix) -> bool:
    """Whether the cells are reads or molecules, not scores, codes, pixels or intensities."""
    if values.shape[1] < _FEWEST_COLUMNS or (stored(values) < 0).any():
        return False
    sample = np.nan_to_num(spaced_cells(values))
    # Intensities have a floor or a background. Estimated counts are mostly whole when small.
    small = _small(sample)
    small = small if small.size else _small(stored(values))
    if not small.size or np.mean(small % 1 == 0) < 0.4:
        return False
    has_ceiling = np.sum(sample == sample.max()) > max(5, 1e-3 * np.count_nonzero(sample))
    if has_ceiling or stats.skew(sample, axis=None) < 0.5:
        return False
    means = sample.mean(axis=0)
    common = sample[:, means >= min(0.2, np.median(means[means > 0]))]
    dispersions = common.var(axis=0, ddof=1) / common.mean(axis=0)
    if values.shape[1] >= _MANY_COLUMNS:
        return bool(np.median(dispersions) > 0.85)
    # So few columns are more often measurements, unless they are as uneven as taxa.
    is_uneven = (dispersions > 2) & (common.std(axis=0) > 0.7 * common.mean(axis=0))
    return bool(is_uneven.mean() > 0.75)


@dataclass(eq=False)
class NormaliseCounts(Step, saved_as="counts"):
    """Sparse stays sparse, dense stays dense, and both get the same numbers.

    `shares` are the columns' usual parts of a row's total. A row's depth is the median of its
    ratios to them over the `anchors`, or its total if there are none. `shallow` has the positions
    of the fitted rows that are too shallow to shape a cluster.
    """

    shares: Float[np.ndarray, " columns"] = field(default_factory=lambda: np.zeros(0))
    anchors: Int[np.ndarray, " anchors"] = field(default_factory=lambda: np.zeros(0, int))
    common_depth: float = 1.0
    usual_depth: float = 1.0
    least_depth: float = 0.0
    shallow: Int[np.ndarray, " shallow"] = field(default_factory=lambda: np.zeros(0, int))
    shallow_note: str = ""

    def fit(self, table: Table) -> Table:
        _refuse_negative(table)
        totals = np.concatenate([_totals(block) for _, block in row_blocks(table.values)])
        self.least_depth = _least_depth(totals)
        deep = np.flatnonzero(totals >= self.least_depth)
        chosen = deep[:: 1 + len(deep) // _SAMPLED_ROWS]
        sample = np.nan_to_num(dense(table.values[chosen]), copy=False)
        self.anchors = _anchors(sample)
        sample = sample / totals[chosen, None]
        self.shares = sample.mean(axis=0)
        self.shares[self.anchors] = np.median(sample[:, self.anchors], axis=0)
        depths = self._depths(table.values)
        self.common_depth, self.usual_depth = np.quantile(depths[deep], [0.25, 0.5]).tolist()
        self.shallow = np.flatnonzero(totals < self.least_depth)
        self.shallow_note = self._warn_of_shallow(table, totals)
        return _rescaled(table, depths, self.common_depth, _thinned_logarithm)

    def transform(self, table: Table) -> Table:
        _refuse_negative(table)
        return _rescaled(table, self._depths(table.values), self.common_depth, _thinned_logarithm)

    def at_usual_depth(self, table: Table) -> Table:
        """The counts that each row would have at the median depth, with no logarithm."""
        return _rescaled(table, self._depths(table.values), self.usual_depth, np.multiply)

    def warn_of_shallow(self, table: Table) -> None:
        """Name the new rows that the fit would have called too shallow."""
        totals = np.concatenate([_totals(block) for _, block in row_blocks(table.values)])
        self._warn_of_shallow(table, totals)

    def sentence(self) -> str:
        size = "its total"
        if self.anchors.size:
            size = "its median ratio to the typical row (Anders and Huber 2010)"
        return (
            f"Treated the values as raw counts: took each row's depth (size factor) from {size}, "
            "and used the shifted logarithm log(1 + count) (Ahlmann-Eltze and Huber 2023), in "
            f"expectation at a common depth of {self.common_depth:,.0f}. {self.shallow_note}"
        ).strip()

    def _depths(self, values: Matrix) -> Depths:
        depths = np.zeros(values.shape[0])
        for rows, block in row_blocks(values):
            unseen = with_cells(block, np.isnan(block.data).astype(float)) @ self.shares
            depths[rows] = _totals(block) / np.maximum(1 - unseen / self.shares.sum(), 1e-3)
            if self.anchors.size:
                counts = block[:, self.anchors].toarray()
                usable = np.flatnonzero(np.mean(counts >= _WELL_COUNTED / 2, axis=1) > 0.5)
                ratios = counts[usable] / self.shares[self.anchors]
                depths[rows.start + usable] = np.nanmedian(ratios, axis=1)
        return depths

    def _warn_of_shallow(self, table: Table, totals: Depths) -> str:
        is_empty = totals == 0
        kinds: dict[str, Bool[np.ndarray, " rows"]] = {
            "no counts at all": is_empty,
            f"fewer than {np.ceil(self.least_depth):,.0f} counts, where {self.usual_depth:,.0f} "
            "is usual": ~is_empty & (totals < self.least_depth),
        }
        found = [
            f"{counted(int(rows.sum()), 'row')} with {kind} ({listed(table.row_names[rows])})"
            for kind, rows in kinds.items()
            if rows.any()
        ]
        if not found:
            return ""
        note = f"Too shallow to be placed reliably: {'; '.join(found)}."
        warn(f"{note} Consider leaving such rows out.")
        return note


def _small(cells: np.ndarray) -> Cells:
    return cells[(cells > 1) & (cells < _WELL_COUNTED)]


def _refuse_negative(table: Table) -> None:
    if (stored(table.values) < 0).any():
        rows, columns = (table.values < 0).nonzero()
        raise ValueError(
            f"Counts cannot be negative, but row {quoted(table.row_names[rows[0]])}, column "
            f"{quoted(table.column_names[table.kept][columns[0]])} holds "
            f"{table.values[rows[0], columns[0]]:g}. Give raw counts, or fit with normalize=None."
        )


def _totals(block: Matrix) -> Depths:
    return with_cells(block, np.nan_to_num(block.data)) @ np.ones(block.shape[1])


def _least_depth(totals: Depths) -> float:
    """Far below the bulk of the rows. Empty droplets may be the majority, so they go first."""
    ordered = np.sort(totals)
    holds_median_count = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
    nearly_empty = min(_NEARLY_EMPTY, holds_median_count / 20)
    logs = np.log(totals[totals >= nearly_empty])
    reach = max(np.log(10), 3 * stats.median_abs_deviation(logs, scale="normal"))
    return float(max(nearly_empty, np.exp(np.median(logs) - reach)))


def _anchors(sample: Float[np.ndarray, "rows columns"]) -> Int[np.ndarray, " anchors"]:
    """Columns well counted in nearly every row, if there are many, as in bulk sequencing."""
    found = np.flatnonzero(np.mean(sample >= _WELL_COUNTED, axis=0) >= 0.9)
    return found if len(found) >= max(_MANY_COLUMNS, 0.1 * sample.shape[1]) else found[:0]


def _rescaled(
    table: Table, depths: Depths, target: float, function: Callable[[Cells, Cells], Cells]
) -> Table:
    """Apply ``function(count, target / depth)`` to the cells that are not zero."""
    rates = target / np.where(depths > 0, depths, target)
    result = np.empty(stored(table.values).shape)
    for rows, block in row_blocks(table.values):
        cells = function(block.data, np.repeat(rates[rows], np.diff(block.indptr)))
        if table.is_sparse:
            result[table.values.indptr[rows.start] :][: len(cells)] = cells  # type: ignore[attr-defined]
        else:
            result[rows] = with_cells(block, cells).toarray()
    return replace(table, values=with_cells(table.values, result) if table.is_sparse else result)


def _thinned_logarithm(counts: Cells, rates: Cells) -> Cells:
    """The mean of log(1 + y), for y binomial with that many trials and that rate."""
    rate_steps = np.log(rates / _RATES[0]) / np.log(_RATES[1] / _RATES[0])
    count_steps = _STEPS_A_LOG * np.log(np.fmax(counts, 1))
    at = np.rint(rate_steps).clip(0, len(_RATES) - 1).astype(np.intp) * _COUNT_STEPS
    at += np.rint(count_steps).clip(0, _COUNT_STEPS - 1).astype(np.intp)
    return np.log1p(counts * rates) + np.minimum(counts, 1) * _thinning_gaps().take(at)


@cache
def _thinning_gaps() -> Float[np.ndarray, "rates counts"]:
    """How far that mean is from log(1 + count x rate).

    log(1 + y) is the integral of (1 - exp(-t y)) exp(-t) / t, which is linear in the binomial's
    generating function. The trapezoid rule in log t converges geometrically.
    """
    counts = np.rint(np.exp(np.arange(_COUNT_STEPS) / _STEPS_A_LOG))
    gaps, step = np.zeros((len(_RATES), _COUNT_STEPS)), 0.5
    for t in np.exp(np.arange(-12, 3.5, step)):
        generating = (1 + _RATES[:, None] * np.expm1(-t)) ** counts
        gaps += step * np.exp(-t) * (np.exp(-t * _RATES[:, None] * counts) - generating)
    return gaps
