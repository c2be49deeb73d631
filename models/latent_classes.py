"""Classes within which categorical, continuous and count columns are independent.

A selected column has its own parameters in each class, and any other has one set for all rows
(Marbac and Sedki 2017). The parameters, the indicators, the inclusion rate and the counts'
dispersions are all summed out, so a position holds only labels. Every family is exponential: a
class's statistics are sums of rows of `features`, and a row's log-density is linear in its own.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from jaxclust.models.contracts import Index, Position, Scalar, pytree, static

__all__ = ["Cells", "LatentClasses"]

Statistics = Float[Array | np.ndarray, "features slots"]
PerColumn = Float[Array | np.ndarray, " columns"]

#: Jeffreys' prior on the shares of a column's levels.
LEVEL_WEIGHT = 0.5
#: The prior on a class's mean is worth this many rows at the column's mean.
PRIOR_ROWS = 0.25
#: The inverse-gamma prior on a class's variance, for a column of variance 1.
VARIANCE_SHAPE, VARIANCE_SCALE = 1.5, 0.5
#: The negative binomial's sizes, equally likely. A column has one for all classes.
DISPERSIONS = 2.0 ** np.arange(-4, 10)
_N_RATES = 10


class Cells(NamedTuple):
    """Rows by family, with NaN in missing cells. Continuous columns are standardised."""

    codes: Float[np.ndarray, "rows categorical"]
    continuous: Float[np.ndarray, "rows continuous"]
    counts: Float[np.ndarray, "rows counts"]

    def features(self, n_levels: Int[np.ndarray, " categorical"], blur: Any = 0.0) -> np.ndarray:
        """A missing cell has only zeros, which integrates it out.

        `blur` is a variance added to each continuous cell, so that ties cannot make a spike.
        """
        owners = np.repeat(np.arange(len(n_levels)), n_levels)
        codes = np.arange(owners.size) - (np.cumsum(n_levels) - n_levels)[owners]
        parts = [self.codes[:, owners] == codes, ~np.isnan(self.continuous), self.continuous]
        parts += [self.continuous**2 + blur, ~np.isnan(self.counts), self.counts]
        return np.nan_to_num(np.hstack(parts), copy=False)


class Evidence(NamedTuple):
    """What a partition says of the columns. `by_dispersion` is for unselected, then selected."""

    log_marginal: Any
    log_pooled: Any
    log_bayes_factors: PerColumn
    by_rate: Float[Array | np.ndarray, " rates"]
    inclusion_by_rate: Float[Array | np.ndarray, "rates columns"]
    inclusion: PerColumn
    by_dispersion: Float[Array | np.ndarray, "2 dispersions counts"]


def inclusion_rates(n_columns: int) -> Float[np.ndarray, " rates"]:
    """Equally likely rates, from one that seldom selects any column to one that selects most."""
    return np.geomspace(0.1 / n_columns, 0.9, _N_RATES)


def log_count_constants(counts: np.ndarray, dispersions: np.ndarray) -> np.ndarray:
    """The part of a negative binomial's log-probability that is free of its mean; 0 if missing."""
    counts = np.nan_to_num(counts)
    ways = special.gammaln(counts + dispersions) - special.gammaln(dispersions)
    return ways - special.gammaln(counts + 1)


@pytree
class LatentClasses:
    """A `CollapsedLikelihood`. Columns come in the order of `Cells`.

    With `on_host` the methods run in NumPy, and take statistics of fractional memberships too.
    """

    features: Float[Array | np.ndarray, "rows features"]
    level_columns: Int[Array | np.ndarray, " levels"]
    count_means: Float[Array | np.ndarray, " counts"]
    count_constants: Float[Array | np.ndarray, "dispersions counts"]
    n_categorical: int = static()
    n_continuous: int = static()
    on_host: bool = static(default=False)

    @classmethod
    def for_cells(
        cls, cells: Cells, n_levels: Int[np.ndarray, " categorical"], blur: Any = 0.0
    ) -> Self:
        seen = np.maximum(np.sum(~np.isnan(cells.counts), axis=0), 1)
        return cls(
            cells.features(n_levels, blur),
            np.repeat(np.arange(len(n_levels)), n_levels),
            np.nansum(cells.counts, axis=0) / seen,
            np.array([log_count_constants(cells.counts, size).sum(axis=0) for size in DISPERSIONS]),
            len(n_levels),
            cells.continuous.shape[1],
        )

    @property
    def xp(self) -> Any:
        return np if self.on_host else jnp

    @property
    def n_columns(self) -> int:
        return self.n_categorical + self.n_continuous + self.count_means.size

    def statistics(self, position: Mapping[str, Any], n_slots: int) -> Statistics:
        members = position["labels"] == self.xp.arange(n_slots)[:, None]
        return (members.astype(float) @ self.features).T

    def score(
        self, statistics: Statistics, item: Index, source: Index, slots: Int[Array, " c"] | slice
    ) -> Float[Array, " c"]:
        targets = jnp.arange(statistics.shape[1])[slots]
        return jax.vmap(lambda to: self.log_marginal(self.move(statistics, item, source, to)))(
            targets
        )

    def move(self, statistics: Statistics, item: Index, source: Index, target: Index) -> Statistics:
        slots = jnp.arange(statistics.shape[1])
        change = (slots == target).astype(float) - (slots == source)
        return statistics + jnp.outer(jnp.asarray(self.features)[item], change)

    def log_marginal(self, statistics: Statistics) -> Scalar:
        return self.evidence(statistics).log_marginal

    def log_prior(self, position: Position) -> Scalar:
        return jnp.zeros(())

    def evidence(self, statistics: Statistics) -> Evidence:
        xp = self.xp
        levels, *continuous, count_rows, count_sums = self.parts(self.with_pool(statistics))
        counts = self._count_marginals(count_rows, count_sums)
        by_dispersion = xp.stack([counts[..., -1], counts[..., :-1].sum(axis=-1)])
        by_dispersion += self.count_constants - np.log(DISPERSIONS.size)
        others = xp.vstack([self._level_marginals(levels), self._normal_marginals(*continuous)])
        others = xp.stack([others[:, -1], others[:, :-1].sum(axis=1)])
        together, apart = xp.hstack([others, self._log_sum(by_dispersion, axis=1)])

        rates = inclusion_rates(self.n_columns)[:, None]
        chosen = np.log(rates) + (apart - together)
        either = xp.logaddexp(np.log1p(-rates), chosen)
        total = self._log_sum(either.sum(axis=1), axis=0)
        by_rate, inclusion = xp.exp(either.sum(axis=1) - total), xp.exp(chosen - either)
        return Evidence(
            log_marginal=together.sum() + total - np.log(_N_RATES),
            log_pooled=together.sum(),
            log_bayes_factors=apart - together,
            by_rate=by_rate,
            inclusion_by_rate=inclusion,
            inclusion=by_rate @ inclusion,
            by_dispersion=by_dispersion,
        )

    def with_pool(self, statistics: Statistics) -> Statistics:
        """With one more slot, which holds every row."""
        return self.xp.hstack([statistics, statistics.sum(axis=1, keepdims=True)])

    def likeliest_dispersions(self, evidence: Evidence) -> Float[Array | np.ndarray, " counts"]:
        return self.xp.asarray(DISPERSIONS)[evidence.by_dispersion[1].argmax(axis=0)]

    def gamma_shapes(self, statistics: Statistics, dispersions: Any) -> Any:
        """Every parameter but the normal means is a function of gamma numbers of these shapes."""
        levels, rows, _, _, count_rows, count_sums = self.parts(statistics)
        beta = self._beta(count_rows, count_sums, dispersions[:, None])
        return self.xp.vstack([levels + LEVEL_WEIGHT, VARIANCE_SHAPE + rows / 2, *beta])

    def coefficients(
        self, statistics: Statistics, dispersions: Any, log_gammas: Any = None, noise: Any = 0.0
    ) -> Statistics:
        """``features @ coefficients`` is each row's log-density by slot, less counts' constants.

        The parameters are a posterior draw, given the logarithms of numbers with `gamma_shapes`
        and standard normal `noise` for the means. Without those they are the posterior's centre.
        """
        xp = self.xp
        if log_gammas is None:
            log_gammas = xp.log(self.gamma_shapes(statistics, dispersions))
        ends = np.cumsum([self.level_columns.size, self.n_continuous, self.count_means.size])
        levels, precisions, stops, events = xp.split(log_gammas, ends.tolist())
        log_shares = levels - xp.log(self.by_column(xp.exp(levels)))[self.level_columns]

        _, rows, sums, squares, _, _ = self.parts(statistics)
        log_precisions = precisions - xp.log(_variance_scale(rows, sums, squares))
        precisions, weight = xp.exp(log_precisions), rows + PRIOR_ROWS
        means = sums / weight + noise / xp.sqrt(weight * precisions)
        constants = (log_precisions - np.log(2 * np.pi) - precisions * means**2) / 2

        both = xp.logaddexp(stops, events)
        normal = [constants, precisions * means, -precisions / 2]
        return xp.vstack(
            [log_shares, *normal, dispersions[:, None] * (stops - both), events - both]
        )

    def by_feature(self, per_column: PerColumn) -> Float[Array | np.ndarray, "features 1"]:
        ends = [self.n_categorical, self.n_categorical + self.n_continuous]
        categorical, continuous, counts = self.xp.split(per_column, ends)
        parts = [categorical[self.level_columns], *[continuous] * 3, *[counts] * 2]
        return self.xp.concatenate(parts)[:, None]

    def parts(self, statistics: Statistics) -> list[Any]:
        lengths = [self.level_columns.size, *[self.n_continuous] * 3, self.count_means.size]
        return self.xp.split(statistics, np.cumsum(lengths).tolist())

    def by_column(self, per_level: Any) -> Any:
        if not self.on_host:
            return jax.ops.segment_sum(per_level, self.level_columns, self.n_categorical, True)
        firsts = np.searchsorted(self.level_columns, np.arange(self.n_categorical))
        return np.add.reduceat(per_level, firsts)

    def _level_marginals(self, levels: Any) -> Any:
        weights = LEVEL_WEIGHT * self.by_column(self.xp.ones((len(levels), 1)))
        ways = self.by_column(self._gammaln(levels + LEVEL_WEIGHT) - special.gammaln(LEVEL_WEIGHT))
        return ways + self._gammaln(weights) - self._gammaln(weights + self.by_column(levels))

    def _normal_marginals(self, rows: Any, sums: Any, squares: Any) -> Any:
        shape, log = VARIANCE_SHAPE + rows / 2, self.xp.log
        prior = VARIANCE_SHAPE * np.log(VARIANCE_SCALE) - special.gammaln(VARIANCE_SHAPE)
        posterior = self._gammaln(shape) - shape * log(_variance_scale(rows, sums, squares))
        return prior + posterior - (log(1 + rows / PRIOR_ROWS) + rows * np.log(2 * np.pi)) / 2

    def _beta(self, rows: Any, sums: Any, dispersions: Any) -> tuple[Any, Any]:
        """The beta posterior of a negative binomial's probability."""
        events = 0.5 + PRIOR_ROWS * self.count_means[:, None] + sums
        return 1 + dispersions * (PRIOR_ROWS + rows), events

    def _count_marginals(self, rows: Any, sums: Any) -> Any:
        # A last slot with no rows gives the prior's normaliser.
        padded = (self.xp.pad(part, [(0, 0), (0, 1)]) for part in (rows, sums))
        stops, events = self._beta(*padded, DISPERSIONS[:, None, None])  # type: ignore[call-arg]
        log_beta = self._gammaln(stops) + self._gammaln(events) - self._gammaln(stops + events)
        return log_beta[..., :-1] - log_beta[..., -1:]

    def _gammaln(self, values: Any) -> Any:
        return (special if self.on_host else jax.scipy.special).gammaln(values)

    def _log_sum(self, terms: Any, axis: int) -> Any:
        top = terms.max(axis=axis, keepdims=True)
        return self.xp.log(self.xp.exp(terms - top).sum(axis=axis)) + top.squeeze(axis)


def _variance_scale(rows: Any, sums: Any, squares: Any) -> Any:
    return VARIANCE_SCALE + (squares - sums**2 / (rows + PRIOR_ROWS)) / 2
