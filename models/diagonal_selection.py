"""Independent columns, some of which shift between the clusters, with the indicators summed out.

A column has its own level and variance, under the same vague priors whether or not it is
selected. A selected one adds a N(0, effect_scale^2 variance) shift for each cluster. Its Bayes
factor is then that of a one-way random-effects analysis of variance: free of the column's units,
and 1 when there is one cluster. Densities are relative to that of no column selected.

The functions that take `xp` serve NumPy on the host as well as JAX.
"""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxclust.models._hyperpriors import log_prob
from jaxclust.models.contracts import Index, Position, Scalar, pytree, static
from jaxclust.models.inclusion import FixedInclusion, InclusionPrior

#: Twice the scale of the variance's prior, in units of the column's own variance. It keeps the
#: Bayes factor finite when a partition explains a tied column exactly.
VARIANCE_FLOOR = 0.01
#: The log effect scale is normal, with this mean and standard deviation.
EFFECT_PRIOR = (0.5, 0.6)

Cells = Float[Array | np.ndarray, "... #columns"]


class Terms(NamedTuple):
    """What a cluster adds to each column's marginal. All are zero for an empty cluster."""

    explained: Cells
    pull: Cells
    weight: Cells
    log_spread: Cells

    def total(self) -> "Terms":
        return Terms(*(term.sum(axis=0) for term in self))

    def exchange(self, old: "Terms", new: "Terms") -> "Terms":
        return Terms(*(kept + (b - a) for kept, a, b in zip(self, old, new, strict=True)))


def cluster_terms(counts: Cells, sums: Cells, ratio: Scalar | float, xp: ModuleType = jnp) -> Terms:
    """The terms of clusters with these observed cells; `ratio` is the effect scale squared."""
    spread = 1 + ratio * counts
    pull = sums * (1 / spread)
    return Terms(ratio * sums * pull, pull, counts / spread, xp.log(spread))


def log_bayes_factors(
    totals: Terms, counts: Cells, squares: Cells, xp: ModuleType = jnp, growth: Cells | float = 1.0
) -> Cells:
    """For selecting each centred column, given its observed `counts` and its sum of `squares`.

    `growth` is a factor of the spread that is not in `totals`; it costs no logarithm of its own.
    """
    explained = totals.explained + totals.pull**2 * (1 / totals.weight)
    unexplained = 1 - explained * (1 / (squares + VARIANCE_FLOOR))
    occam = totals.log_spread + _log(growth * totals.weight / counts, xp)
    return -(occam + (counts - 1) * _log(unexplained, xp)) / 2


def softplus(values: Cells, xp: ModuleType = jnp) -> Cells:
    """log(1 + exp(values)), in half the time of the libraries' and with the same absolute error."""
    return xp.maximum(values, 0) + _log(1 + xp.exp(-xp.abs(values)), xp)


def _log(values: Cells, xp: ModuleType) -> Cells:
    if xp is not jnp:
        return np.log(values)
    # On a CPU a loop that holds a logarithm is not vectorised, so nothing may be fused with it.
    return jax.lax.optimization_barrier(jnp.log(jax.lax.optimization_barrier(values)))


def log_effect_prior(log_scale: Scalar | float) -> Scalar | float:
    mean, deviation = EFFECT_PRIOR
    return -(((log_scale - mean) / deviation) ** 2) / 2 - np.log(deviation * np.sqrt(2 * np.pi))


@pytree
class Columns:
    """Standardised columns. Missing cells are 0 in `values` and in `observed`.

    Without missing cells `observed` and `counts` have a single column, which broadcasts.
    """

    values: Cells
    observed: Cells
    counts: Cells

    @classmethod
    def standardise(cls, raw: Float[np.ndarray, "items columns"]) -> Self:
        """From a table that may hold NaN, but no constant column."""
        present = ~np.isnan(raw)
        values = raw - np.nanmean(raw, axis=0)
        values /= np.nanstd(values, axis=0)
        values[~present] = 0.0
        observed = np.ones((len(raw), 1)) if present.all() else present.astype(float)
        return cls(values, observed, observed.sum(axis=0))

    def take(self, kept: Int[Array, " kept"]) -> Self:
        return jax.tree.map(
            lambda cells: jnp.asarray(cells)[..., kept] if cells.shape[-1] > 1 else cells, self
        )


class DiagonalStatistics(NamedTuple):
    ratio: Scalar
    log_odds: Float[Array, "*#columns"]
    counts: Float[Array, "slots #columns"]
    sums: Float[Array, "slots columns"]
    totals: Terms


@pytree
class DiagonalSelection:
    """A collapsed likelihood: the product over columns of ``1 - rate + rate * Bayes factor``.

    It reads ``position["log_effect_scale"]``, which has a prior only if `samples_effect`: the
    NumPyro distribution `effect_prior` of the scale itself, or else `EFFECT_PRIOR`.
    """

    columns: Columns
    inclusion: InclusionPrior
    samples_effect: bool = static(default=True)
    effect_prior: Any = None

    def statistics(self, position: Position, n_slots: int) -> DiagonalStatistics:
        counts = jax.ops.segment_sum(self.columns.observed, position["labels"], n_slots)
        sums = jax.ops.segment_sum(self.columns.values, position["labels"], n_slots)
        return self.reweigh(counts, sums, position)

    def reweigh(self, counts: Array, sums: Array, position: Position) -> DiagonalStatistics:
        """The statistics of the same clusters under the hyperparameters in `position`."""
        ratio = jnp.exp(2 * position["log_effect_scale"])
        totals = cluster_terms(counts, sums, ratio).total()
        return DiagonalStatistics(ratio, self.inclusion.log_odds(position), counts, sums, totals)

    def score(
        self,
        statistics: DiagonalStatistics,
        item: Index,
        source: Index,
        slots: Int[Array, " c"] | slice,
    ) -> Float[Array, " c"]:
        left = self._shifted(statistics, statistics.totals, item, source, -1.0)
        own = (jnp.arange(len(statistics.sums))[slots] == source)[:, None]
        observed, row = self._row(item)
        counts = statistics.counts[slots] - own * observed
        sums = statistics.sums[slots] - own * row
        totals = left.exchange(
            cluster_terms(counts, sums, statistics.ratio),
            cluster_terms(counts + observed, sums + row, statistics.ratio),
        )
        growth = 1 + statistics.ratio * observed / (1 + statistics.ratio * counts)
        totals = totals._replace(log_spread=left.log_spread)
        seen = self.columns.counts
        factors = log_bayes_factors(totals, seen, seen, growth=growth)
        return jnp.sum(softplus(statistics.log_odds + factors), axis=1)

    def move(
        self, statistics: DiagonalStatistics, item: Index, source: Index, target: Index
    ) -> DiagonalStatistics:
        left = self._shifted(statistics, statistics.totals, item, source, -1.0)
        observed, row = self._row(item)
        slots = jnp.arange(len(statistics.sums))[:, None]
        signs = (slots == target).astype(float) - (slots == source)
        return statistics._replace(
            counts=statistics.counts + signs * observed,
            sums=statistics.sums + signs * row,
            totals=self._shifted(statistics, left, item, target, 1.0),
        )

    def log_marginal(self, statistics: DiagonalStatistics) -> Scalar:
        posterior = self.posterior_log_odds(statistics)
        return jnp.sum(softplus(posterior) - softplus(statistics.log_odds))

    def log_prior(self, position: Position) -> Scalar:
        log_scale = position["log_effect_scale"]
        effect = log_effect_prior(log_scale) if self.samples_effect else 0.0
        if self.effect_prior is not None:
            effect = log_prob(self.effect_prior, jnp.exp(log_scale)) + log_scale
        return self.inclusion.log_density(position) + effect

    def log_bayes_factors(self, totals: Terms) -> Float[Array, "... columns"]:
        return jnp.asarray(log_bayes_factors(totals, self.columns.counts, self.columns.counts))

    def posterior_log_odds(self, statistics: DiagonalStatistics) -> Float[Array, " columns"]:
        """Of each column's being selected, given the partition and the hyperparameters."""
        return statistics.log_odds + self.log_bayes_factors(statistics.totals)

    def restricted(self, kept: Int[Array, " kept"], log_odds: Float[Array, " kept"]) -> Self:
        """The likelihood of some columns alone, with the given prior odds."""
        return dataclasses.replace(
            self, columns=self.columns.take(kept), inclusion=FixedInclusion(log_odds)
        )

    def _row(self, item: Index) -> tuple[Array, Array]:
        return jnp.asarray(self.columns.observed)[item], jnp.asarray(self.columns.values)[item]

    def _shifted(
        self, statistics: DiagonalStatistics, totals: Terms, item: Index, slot: Index, sign: float
    ) -> Terms:
        """`totals` after `item` joins (+1) or leaves (-1) `slot`."""
        observed, row = self._row(item)
        counts, sums = statistics.counts[slot], statistics.sums[slot]
        return totals.exchange(
            cluster_terms(counts, sums, statistics.ratio),
            cluster_terms(counts + sign * observed, sums + sign * row, statistics.ratio),
        )
