"""Lian's mixture with conjugate priors over the columns, so that all but the partition sums out.

    value[i, j] ~ Normal(baseline[j] + shift[c, j], variance[j]),  c = labels[i]

A baseline is flat beforehand, a variance inverse gamma, and a shift either 0 or normal with `slab`
times the variance. Which clusters a column marks, its *pattern*, has the paper's two-level prior.
Given a pattern the rest integrates in closed form, and the patterns are added up one by one.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from jaxclust.models import _quick_logs, variates
from jaxclust.models.atoms import Evidence, Normal
from jaxclust.models.contracts import Index, Position, Scalar, pytree, slot_sizes
from jaxclust.models.diagonal_selection import Terms, cluster_terms
from jaxclust.models.sparse_shift import pattern_log_prior
from jaxclust.models.variates import Seed

#: Up to this many clusters a column may mark any of them. Among more, the prior is restricted to
#: patterns of a few marks or of all, so that the cost stays about level.
_FREE_CLUSTERS = 8

PerColumn = Float[Array, " columns"]


class ClusterSums(NamedTuple):
    """Of each slot's observed cells. Without gaps, `counts` has one column."""

    sizes: Int[Array | np.ndarray, " slots"]
    counts: Float[Array | np.ndarray, "slots #columns"]
    sums: Float[Array | np.ndarray, "slots columns"]


def _pattern_sizes(count: int) -> range:
    """How many of `count` clusters a column may mark, short of all."""
    totals = itertools.accumulate(math.comb(count, size) for size in range(count))
    return range(max(sum(total < 2**_FREE_CLUSTERS for total in totals), min(count, 2)))


def n_patterns(count: int) -> int:
    return 1 + sum(math.comb(count, size) for size in _pattern_sizes(count))


@cache
def _patterns(n_slots: int) -> tuple[Int[np.ndarray, "counts patterns marks"], np.ndarray]:
    """For each count of clusters: the patterns short of "all", padded with -1, and their number."""
    listed = [
        [
            own
            for size in _pattern_sizes(count)
            for own in itertools.combinations(range(count), size)
        ]
        for count in range(n_slots + 1)
    ]
    lengths = np.array([len(patterns) for patterns in listed])
    table = np.full((n_slots + 1, lengths.max(), _FREE_CLUSTERS - 1), -1, np.int16)
    for count, patterns in enumerate(listed):
        for number, pattern in enumerate(patterns):
            table[count, number, : len(pattern)] = pattern
    return table, lengths


class _Column(NamedTuple):
    """Each column under one pattern. The variance's posterior has the scale `scale`."""

    log_prior: Scalar
    totals: Terms
    scale: PerColumn


@pytree
class ColumnPriors:
    """`counts` and `squares` are of the centred columns; `shape` and `scale` of the variances."""

    counts: Float[Array | np.ndarray, " #columns"]
    squares: Float[Array | np.ndarray, " columns"]
    inclusion_prior: float
    shape: float = 1.0
    scale: float = 1.0
    slab: float = 1.0

    def log_marginal(self, clusters: ClusterSums) -> Scalar:
        whole, total = self._summed(clusters)
        normaliser = self.shape * jnp.log(self.scale) - gammaln(self.shape) + gammaln(self._shapes)
        logs = _quick_logs.log(total) - self._shapes * _quick_logs.log(whole.scale)
        return jnp.sum(normaliser + logs)

    def inclusion(self, clusters: ClusterSums) -> PerColumn:
        """The probability that each column marks some cluster."""
        under, whole, _, _ = self._by_pattern(clusters)
        return 1 - self._weight(under(0), whole) / self._summed(clusters)[1]

    def draw(self, seed: Seed, clusters: ClusterSums) -> Position:
        """Each column's baseline and variance, and each slot's shifts and whether it is marked."""
        seeds = variates.split(seed, 4)
        under, whole, n_listed, members = self._by_pattern(clusters)

        def offer(number: Index, held: tuple[Array, Array]) -> tuple[Array, Array]:
            weight = self._weight(under(number), whole)
            total, uniforms = held[1] + weight, variates.fold_in(seeds[0], number)
            is_taken = variates.uniform(uniforms, total.shape) * total < weight
            return jnp.where(is_taken, number, held[0]), total

        start = jnp.full(self.squares.shape, n_listed), self._weight(whole, whole)
        chosen = jax.lax.fori_loop(0, n_listed, offer, start)[0]
        marked = (clusters.sizes > 0)[:, None] & ((chosen == n_listed) | members(chosen))
        column = self._column(0.0, Terms(*(marked * at for at in self._changes(clusters))).total())
        shapes = jnp.broadcast_to(self._shapes, self.squares.shape)
        variance = column.scale * jnp.exp(-variates.log_gamma(seeds[1], shapes))
        _, pull, weight, _ = column.totals
        noise = variates.normal(seeds[2], pull.shape)
        baseline = (pull + noise * jnp.sqrt(variance * weight)) / weight
        departures = clusters.sums - clusters.counts * baseline
        evidence = Evidence(clusters.counts / variance, departures / variance)
        shift = marked * Normal(self.slab * variance).draw(seeds[3], evidence)
        return {"baseline": baseline, "variance": variance, "shift": shift, "marked": marked}

    @property
    def _shapes(self) -> Float[Array, " #columns"]:
        return self.shape + (jnp.asarray(self.counts) - 1) / 2

    def _summed(self, clusters: ClusterSums) -> tuple[_Column, PerColumn]:
        under, whole, n_listed, _ = self._by_pattern(clusters)

        def add(number: Index, total: PerColumn) -> PerColumn:
            return total + self._weight(under(number), whole)

        return whole, jax.lax.fori_loop(0, n_listed, add, self._weight(whole, whole))

    def _weight(self, column: _Column, whole: _Column) -> PerColumn:
        """No pattern leaves less unexplained than "all", so against that none overflows."""
        misfit = self._shapes * _quick_logs.log(column.scale / whole.scale)
        occam = column.log_prior - column.totals.log_spread / 2
        return jnp.exp(occam - misfit) * jax.lax.rsqrt(column.totals.weight)

    def _changes(self, clusters: ClusterSums) -> Terms:
        """What marking each slot adds to a column's terms."""
        marked = cluster_terms(clusters.counts, clusters.sums, self.slab)
        return marked._replace(
            pull=marked.pull - clusters.sums, weight=marked.weight - clusters.counts
        )

    def _column(self, log_prior: Scalar | float, changes: Terms) -> _Column:
        totals = changes._replace(weight=self.counts + changes.weight)
        unexplained = self.squares - totals.explained - totals.pull**2 * (1 / totals.weight)
        return _Column(jnp.asarray(log_prior), totals, self.scale + jnp.maximum(unexplained, 0) / 2)

    def _by_pattern(
        self, clusters: ClusterSums
    ) -> tuple[Callable[[Index | int], _Column], _Column, Index, Callable[[Array], Array]]:
        """The columns under a numbered pattern and under "all"; the number of patterns; and the
        slots that are marked when each column has a pattern of its own."""
        n_slots, is_used = len(clusters.sizes), jnp.asarray(clusters.sizes) > 0
        count, (table, lengths) = is_used.sum(), map(jnp.asarray, _patterns(n_slots))
        # The padding, -1, names a further slot that changes nothing.
        slots = jnp.append(jnp.argsort(~is_used), n_slots)[table[count]]
        n_marks = jnp.sum(slots < n_slots, axis=1)
        changes = Terms(*(jnp.pad(at, ((0, 1), (0, 0))) for at in self._changes(clusters)))
        log_priors = pattern_log_prior(self.inclusion_prior, count, n_slots)
        marks = jnp.arange(n_slots + 1.0)
        ways = gammaln(count + 1.0) - gammaln(marks + 1) - gammaln(count - marks + 1)
        allowed = (marks <= n_marks.max()) | (marks == count)
        log_priors -= jax.nn.logsumexp(ways + log_priors, where=allowed)
        whole = self._column(log_priors[count], changes.total())

        def under(number: Index | int) -> _Column:
            added = jax.tree.map(lambda term: sum(term[slot] for slot in slots[number]), changes)
            return self._column(log_priors[n_marks[number]], added)

        def members(numbers: Int[Array, " columns"]) -> Bool[Array, "slots columns"]:
            return jnp.any(slots[numbers] == jnp.arange(n_slots)[:, None, None], axis=2)

        return under, whole, lengths[count], members


@pytree
class SummedShifts:
    """A likelihood of whole partitions. `values` are centred, and 0 where not `observed`."""

    values: Float[Array | np.ndarray, "items columns"]
    observed: Float[Array | np.ndarray, "items #columns"]
    priors: ColumnPriors

    def statistics(self, position: Position, n_slots: int) -> ClusterSums:
        labels = position["labels"]
        counts, sums = (
            jax.ops.segment_sum(cells, labels, n_slots) for cells in (self.observed, self.values)
        )
        return ClusterSums(slot_sizes(labels, n_slots), counts, sums)

    def log_marginal(self, statistics: ClusterSums) -> Scalar:
        return self.priors.log_marginal(statistics)

    def log_prior(self, position: Position) -> Scalar:
        return jnp.zeros(())
