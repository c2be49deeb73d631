"""From a table with outliers and ties to the few factors that `StudentMixture` clusters.

A fitted reduction is plain data. Its noise comes from a fixed seed, so that the factors, and with
them the posterior, are the same whatever the `random_state`.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxclust._common.messages import counted
from jaxclust._prepare.projections import Factors, fit_projection, project
from jaxclust._prepare.steps import Step
from jaxclust._read.table import Table, Values, standardise

Reduction = dict[str, Any]
Vector = Float[np.ndarray, " columns"]

_FENCE_WIDTHS = 3
_MOST_WHOLE_COLUMNS = 16
_ROWS_A_FACTOR = 3
# The share of columns that carry the variance, below which they cannot be in the same units.
_LEAST_EVEN = 0.25
_LEAST_VARIANCE = 1e-6
_JITTER = 1e-3
_GAP = 2.0
# Beyond this many columns, the sums that make a factor break the ties.
_MOST_TIED_COLUMNS = 50


@dataclass(eq=False)
class Reduce(Step, saved_as="reduction"):
    """None lets the data choose the number of factors, and whether to standardise."""

    n_factors: int | None = None
    standardize: bool | None = None
    learnt: Reduction = field(default_factory=dict)

    def fit(self, table: Table) -> Table:
        self.learnt, factors = fit_reduction(table.values, self.n_factors, self.standardize)
        return table.with_factors(factors)

    def transform(self, table: Table) -> Table:
        return table.with_factors(reduce(self.learnt, table.values))

    def sentence(self) -> str:
        n_columns, n_factors = self.learnt["projection"]["directions"].shape
        leading = counted(n_factors, "principal component")
        reduced = f"Reduced {counted(n_columns, 'column')} to the leading {leading}."
        return reduced if n_factors < n_columns else ""


def n_usual_factors(n_rows: int) -> int:
    """How many factors this many rows can support."""
    return max(1, min(math.ceil(math.log2(n_rows)), n_rows // _ROWS_A_FACTOR))


def has_few_columns(values: Values) -> bool:
    """Whether there are rows enough to cluster on all the columns."""
    n_rows, n_columns = values.shape
    most = min(2 * n_usual_factors(n_rows), _MOST_WHOLE_COLUMNS, n_rows // _ROWS_A_FACTOR)
    return n_columns <= max(most, 1)


def n_strong_factors(values: Values) -> int:
    """How many singular values pass the threshold of Gavish and Donoho (2014) for white noise."""
    if len(values) < 2:
        return 0
    short = values if len(values) <= values.shape[1] else values.T
    variances = np.linalg.eigvalsh(short @ short.T)[::-1][: len(values) - 1]
    aspect = len(short) / short.shape[1]
    ratio = np.polyval([0.56, -0.95, 1.82, 1.43], aspect)
    return int(np.sum(variances > ratio**2 * np.median(variances)))


def n_detectable_factors(values: Values) -> int:
    """How many variances of the standardised columns pass the edge of Marchenko and Pastur's law.

    That is lower than the threshold for denoising, which faint groups do not reach.
    """
    scores = standardise(values).values
    short = scores if len(scores) <= scores.shape[1] else scores.T
    variances, aspect = np.linalg.eigvalsh(short @ short.T)[1:], len(short) / short.shape[1]
    noise = np.median(variances) / (1 - aspect / 3)
    return int(np.sum(variances > noise * (1 + np.sqrt(aspect)) ** 2))


def fences(values: Values) -> tuple[Vector, Vector]:
    """Limits far outside each column's bulk, so that one wild cell cannot flatten its column."""
    ordered, counts = np.sort(values, axis=0), np.sum(~np.isnan(values), axis=0)
    trimmed = np.minimum(np.ceil(0.05 * counts).astype(int), np.maximum(counts - 4, 0) // 2)
    columns = np.arange(values.shape[1])
    low, high = ordered[trimmed, columns], ordered[counts - 1 - trimmed, columns]
    reach = np.where(high > low, _FENCE_WIDTHS * (high - low), np.inf)
    return low - reach, high + reach


def with_ties_broken(values: Values) -> Values:
    """Spread each cell over its column's usual step. Tied values would be perfect clusters."""
    steps = np.diff(np.sort(values, axis=0), axis=0).T
    usual = [np.median(step[step > 0]) if (step > 0).any() else 0.0 for step in steps]
    return values + usual * np.random.default_rng(0).uniform(-0.5, 0.5, values.shape)


def normal_scores(values: Values, rng: np.random.Generator) -> Values:
    """Of each column's ranks. Ties are broken, and gaps filled, at random."""
    noise, missing = rng.standard_normal(values.shape), np.isnan(values)
    ranks = np.lexsort((noise, values), axis=0).argsort(axis=0)
    return np.where(
        missing, noise, special.ndtri((ranks + 0.5) / np.maximum(np.sum(~missing, 0), 1))
    )


def fit_reduction(
    values: Values, n_factors: int | None, standardize: bool | None
) -> tuple[Reduction, Factors]:
    """The reduction, and the factors of the fitted rows. None lets the data choose."""
    few = has_few_columns(values)
    low, high = fences(values)
    scores, centre, scale = standardise(np.clip(values, low, high))
    if standardize is None:
        standardize = few or not share_units(scale)
    if not standardize:
        scores, scale = scores * (scale / scale.max()), np.full_like(scale, scale.max())
    if values.shape[1] <= _MOST_TIED_COLUMNS:
        scores = with_ties_broken(scores)

    projection = fit_projection(scores, "pca", n_factors or _MOST_WHOLE_COLUMNS + 1)
    variances = project(projection, scores).var(axis=0)
    count = n_factors or (len(variances) if few else _n_worthwhile(scores, variances))
    kept = (np.arange(len(variances)) < count) & (variances > _LEAST_VARIANCE * variances[0])
    unit = np.exp(np.log(variances[kept]).mean() / 2)
    projection["directions"] = projection["directions"][:, kept] / unit
    reduction = {"low": low, "high": high, "centre": centre, "scale": scale}
    factors = project(projection, scores)
    # Copies of a row would otherwise let a covariance shrink without limit.
    factors += _JITTER * np.random.default_rng(1).standard_normal(factors.shape)
    return reduction | {"projection": projection}, factors


def reduce(reduction: Reduction, values: Values) -> Factors:
    """The factors of any rows that have the fitted table's columns."""
    clipped = np.clip(values, reduction["low"], reduction["high"])
    return project(reduction["projection"], (clipped - reduction["centre"]) / reduction["scale"])


def _n_worthwhile(scores: Values, variances: Float[np.ndarray, " factors"]) -> int:
    """The usual number, or more to reach a plain gap in the variances, as many clusters leave."""
    n_rows, n_columns = scores.shape
    count = n_usual_factors(n_rows)
    gaps = 1 + np.flatnonzero(variances[:-1] > _GAP * variances[1:])
    gaps = gaps[gaps <= min(2 * count, n_rows // _ROWS_A_FACTOR, n_columns // 2)]
    count = int(gaps.max(initial=count))
    # In a wide table the noise goes to factors of its own, far broader than any cluster.
    return min(count, max(n_strong_factors(scores), 1)) if n_columns >= n_rows else count


def share_units(scales: Vector) -> bool:
    """Whether the variance is spread over too many columns for their units to differ."""
    variances = (scales / scales.max()) ** 2
    return bool(variances.mean() ** 2 >= _LEAST_EVEN * np.mean(variances**2))
