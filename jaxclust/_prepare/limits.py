"""Cells that record no measurement: a slip, a zero for "not measured", an instrument's limit."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from jaxclust._common.messages import counted, listed, quoted
from jaxclust._prepare.steps import Step
from jaxclust._read.table import Table, Values, standardise

Vector = Float[np.ndarray, " columns"]

# In standard deviations of a column's other cells.
_FAR = 6.0
_LARGEST_LOGARITHM = 64
_LEAST_PILE, _FEWEST_PILED = 0.05, 5
_FEWEST_VALUES = 15
_FEWEST_COLUMNS = 20
_ROUNDS = 20
# In ranges of the other cells.
_WILD = 10


@dataclass(eq=False)
class WildAsMissing(Step, saved_as="wild cells"):
    """A lone cell far beyond the range of its column, and of nearly every other column."""

    low: Vector = field(default_factory=lambda: np.zeros(0))
    high: Vector = field(default_factory=lambda: np.zeros(0))
    note: str = ""

    @classmethod
    def of(cls, table: Table) -> Self:
        """Its `note` is empty if there is none."""
        values, columns = np.sort(table.values, axis=0), np.arange(table.values.shape[1])
        n_seen = np.sum(~np.isnan(values), axis=0)
        low, high = values[1], values[n_seen - 2, columns]
        ranges = np.where(high > low, high - low, np.nan)
        if len(ranges) >= _FEWEST_COLUMNS:
            ranges = np.fmax(ranges, np.quantile(np.nan_to_num(ranges), 1 - _LEAST_PILE))
        reach = np.where((n_seen > _FEWEST_PILED) & (ranges > 0), _WILD * ranges, np.inf)
        step = cls(low - reach, high + reach)
        if len(wild := np.argwhere(step._is_wild(table.values))):
            (row, column), names = wild[0], table.column_names[table.kept]
            step.note = (
                f"Read {counted(len(wild), 'wild cell')} as missing, far beyond all the other "
                f"values: {'first ' * (len(wild) > 1)}row {quoted(table.row_names[row])}, column "
                f"{quoted(names[column])}, which holds {table.values[row, column]:g}."
            )
        return step

    def transform(self, table: Table) -> Table:
        values = table.dense().values
        return replace(table, values=np.where(self._is_wild(values), np.nan, values))

    def sentence(self) -> str:
        return self.note

    def _is_wild(self, values: Values) -> Bool[np.ndarray, "rows columns"]:
        return (values < self.low) | (values > self.high)


@dataclass(eq=False)
class ZerosAsMissing(Step, saved_as="zeros as missing"):
    n_zeros: int = 0

    def fit(self, table: Table) -> Table:
        self.n_zeros = int(np.sum(table.values == 0))
        return self.transform(table)

    def transform(self, table: Table) -> Table:
        values = table.dense().values
        return replace(table, values=np.where(values == 0, np.nan, values))

    def sentence(self) -> str:
        return (
            f"Read {counted(self.n_zeros, 'zero')} as missing, because they lie far below all the "
            "other values; to keep them, give another small value in their place."
        )


def zeros_mean_missing(values: Values) -> bool:
    """Whether zeros are scattered far below the other cells, on a raw or a logarithmic scale."""
    zeros = values == 0
    if not zeros.any() or np.any(values < 0):
        return False
    others = np.where(zeros, np.nan, values)[
        :, zeros.any(axis=0) & (np.sum(values > 0, axis=0) > 2)
    ]
    if len(np.unique(others[:500, :500])) < _FEWEST_VALUES:
        return False
    if np.mean(np.nanmax(others, axis=0) == np.nanmin(others, axis=0)) > 0.5:  # Scaled yes or no.
        return False
    logs = np.log1p(others) if np.nanmax(others) > _LARGEST_LOGARITHM else others
    # The gap is judged at the foot of the data, where the small values of counts would be.
    if np.nanquantile(logs, 0.01) < _FAR * np.median(np.nanstd(logs, axis=0)):
        return False
    # Zeros that come in blocks are columns switched off in a group of rows.
    pattern = zeros - zeros.mean(axis=0)
    pattern -= pattern.mean(axis=1, keepdims=True) * (values.shape[1] >= _FEWEST_COLUMNS)
    short = pattern if len(pattern) <= pattern.shape[1] else pattern.T
    variances = np.linalg.eigvalsh(short @ short.T)
    n_used = min(len(values) - 1, int(zeros.any(axis=0).sum()))
    return bool(n_used > 2 and variances[-1] < max(0.2, 2 / n_used) * variances.sum())


def piled_limits(values: Values) -> tuple[Vector, Vector]:
    """Each column's floor and ceiling, or NaN: an extreme that many cells share and others near."""
    limits = np.full((2, values.shape[1]), np.nan)
    for column, cells in enumerate(values.T):
        levels, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
        if len(levels) < _FEWEST_VALUES:
            continue
        for side, end, inward in ((0, 0, slice(1, 6)), (1, -1, slice(-6, -1))):
            least = max(_FEWEST_PILED, _LEAST_PILE * counts.sum(), 5 * counts[inward].mean())
            # A pile that stands well apart from the rest is a group, not a limit.
            is_near = np.abs(levels[inward] - levels[end]).min() < 0.1 * np.ptp(levels)
            if counts[end] >= least and is_near:
                limits[side, column] = levels[end]
    return limits[0], limits[1]


@dataclass(eq=False)
class SpreadLimits(Step, saved_as="limits"):
    """Move the cells piled at a limit to where one Gaussian would have put them beyond it.

    A pile has no width, so it would be a perfect cluster. Fitted cells are drawn, always from the
    same random numbers; new ones take their expectation.
    """

    floors: Vector = field(default_factory=lambda: np.zeros(0))
    ceilings: Vector = field(default_factory=lambda: np.zeros(0))
    centre: Vector = field(default_factory=lambda: np.zeros(0))
    scale: Vector = field(default_factory=lambda: np.zeros(0))
    precision: Float[np.ndarray, "columns columns"] = field(
        default_factory=lambda: np.zeros((0, 0))
    )
    note: str = ""

    def fit(self, table: Table) -> Table:
        rng, values = np.random.default_rng(0), table.values
        for _ in range(_ROUNDS):
            scores, self.centre, self.scale = standardise(values)
            scores = np.nan_to_num(scores)
            self.precision = np.linalg.inv(
                scores.T @ scores / len(scores) + 0.01 * np.eye(scores.shape[1])
            )
            values = self._swept(table.values, values, rng)
        piled = (table.values <= self.floors) | (table.values >= self.ceilings)
        columns = table.column_names[table.kept][piled.any(axis=0)]
        self.note = (
            f"{piled.mean():.0%} of the cells equal their column's minimum or maximum, as at a "
            f"detection limit, in {counted(len(columns), 'column')} ({listed(columns)}). They were "
            "taken to lie somewhere beyond it."
        )
        return replace(table, values=values)

    def transform(self, table: Table) -> Table:
        values = table.values
        for _ in range(_ROUNDS // 4):
            values = self._swept(table.values, values, None)
        return replace(table, values=values)

    def sentence(self) -> str:
        return self.note

    def _swept(self, given: Values, current: Values, rng: np.random.Generator | None) -> Values:
        """Each piled cell from its truncated conditional, given the rest of its row."""
        scores = np.nan_to_num((current - self.centre) / self.scale)
        piled = np.zeros(given.shape, bool)
        for sign, limits in ((1, self.floors), (-1, self.ceilings)):
            for column in np.flatnonzero(~np.isnan(limits)):
                rows, own = sign * given[:, column] <= sign * limits[column], self.precision[column]
                means, spread = (
                    scores[rows, column] - scores[rows] @ own / own[column],
                    own[column] ** -0.5,
                )
                edges = (
                    sign
                    * ((limits[column] - self.centre[column]) / self.scale[column] - means)
                    / spread
                )
                edges = edges.clip(-30, None)
                if rng is None:
                    steps = -np.exp(stats.norm.logpdf(edges) - stats.norm.logcdf(edges))
                else:
                    steps = stats.norm.ppf(
                        (1 - rng.random(len(edges))) * stats.norm.cdf(edges.clip(None, 8))
                    )
                scores[rows, column], piled[rows, column] = means + sign * spread * steps, True
        return np.where(piled, self.centre + self.scale * scores, given)
