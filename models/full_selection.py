"""The likelihood of Kim, Tadesse and Vannucci (2006), eq. 13 with its constant corrected.

Selected columns have a mean and a full covariance for each cluster; every other column has one
mean and one variance. `GramSelection` works with items x items matrices and `ScatterSelection`
with columns x columns matrices. They give the same numbers.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from jaxclust.models.contracts import Index, Position, Scalar, pytree, slot_sizes
from jaxclust.models.gaussian import GaussianClusters, NormalInverseWishart, invert, restrict
from jaxclust.models.inclusion import InclusionPrior, log_probability

Selected = Bool[Array, " columns"]
#: Each slot's log determinant, and its change if each column were flipped.
Determinants = Callable[[Selected], tuple[Float[Array, " slots"], Float[Array, "slots columns"]]]


class Hyperparameters(NamedTuple):
    """The constants of eq. 12. The defaults suit standardised columns."""

    mean_scale: float = 10.0  # h_1
    covariance_scale: float = 1.0  # kappa_1
    covariance_shape: float = 12.0  # delta
    noise_mean_scale: float = 0.01  # h_0
    noise_shape: float = 3.0  # a
    noise_scale: float = 2.0  # b


def noise_log_marginals(
    centred: Float[np.ndarray, "items columns"], constants: Hyperparameters
) -> Float[np.ndarray, " columns"]:
    """The log marginal of each column when it is not selected."""
    n_items, shape, scale = len(centred), constants.noise_shape, constants.noise_scale
    xp, log_gamma = (np, special.gammaln) if isinstance(centred, np.ndarray) else (jnp, gammaln)
    spread = 1 + constants.noise_mean_scale * n_items
    squares = n_items * (centred.var(axis=0) + centred.mean(axis=0) ** 2 / spread)
    return (
        log_gamma(shape + n_items / 2)
        - log_gamma(shape)
        + shape * xp.log(scale)
        - (n_items * np.log(2 * np.pi) + xp.log(spread)) / 2
        - (shape + n_items / 2) * xp.log(scale + squares / 2)
    )


class FullStatistics(NamedTuple):
    clusters: Any
    selected: Selected


@pytree
class FullSelection:
    """What the two forms share. It reads ``position["selected"]``.

    `values` are centred at the prior mean and divided by the root of the covariance scale, whose
    Jacobian for one column is `log_jacobian`.
    """

    values: Float[Array | np.ndarray, "items columns"]
    cluster_prior: NormalInverseWishart
    noise: Float[Array | np.ndarray, " columns"]
    log_jacobian: float
    inclusion: InclusionPrior

    @classmethod
    def build(
        cls,
        centred: Float[np.ndarray, "items columns"],
        constants: Hyperparameters,
        inclusion: InclusionPrior,
    ) -> Self:
        """From columns with their prior mean (mu_0) taken off."""
        n_items, n_columns = centred.shape
        cluster_prior = NormalInverseWishart.for_shape(
            n_items, n_columns, 1 / constants.mean_scale, constants.covariance_shape - 1
        )
        root = np.sqrt(constants.covariance_scale)
        noise = noise_log_marginals(centred, constants)
        return cls(centred / root, cluster_prior, noise, float(-n_items * np.log(root)), inclusion)

    def _with_constants(self, **given: Any) -> Self:
        """As `build` would give for other scales, inside a compiled program."""
        constants, n_items = Hyperparameters(**given), len(self.values)
        centred: Any = self.values * jnp.exp(-self.log_jacobian / n_items)
        root: Any = jnp.sqrt(constants.covariance_scale)
        changes: dict[str, Any] = {
            "values": centred / root,
            "cluster_prior": self.cluster_prior._with_mean_scale(given["mean_scale"]),
            "noise": noise_log_marginals(centred, constants),
            "log_jacobian": -n_items * jnp.log(root),
        }
        return dataclasses.replace(self, **changes)

    def log_marginal(self, statistics: FullStatistics) -> Scalar:
        clusters = statistics.clusters
        return self._total(clusters.sizes, clusters.log_determinants, statistics.selected)

    def log_prior(self, position: Position) -> Scalar:
        indicators = log_probability(position["selected"], self.inclusion.log_odds(position))
        return indicators + self.inclusion.log_density(position)

    def given_labels(
        self, position: Position, n_slots: int, reach: int
    ) -> Callable[[Selected], tuple[Scalar, Float[Array, " columns"]]]:
        """A function of the selected set: its log marginal, and the change from each flip.

        It holds for sets that differ from the one in `position` in at most `reach` columns.
        """
        sizes = slot_sizes(position["labels"], n_slots)
        determinants = self._determinants(position, n_slots, reach)

        def evaluate(selected: Selected) -> tuple[Scalar, Float[Array, " columns"]]:
            log_determinants, changes = determinants(selected)
            signs = jnp.where(selected, -1.0, 1.0)
            counts = jnp.clip(selected.sum() + jnp.arange(-1, 2), 0, selected.size)[:, None]
            fewer, same, more = self.cluster_prior.log_marginals(
                sizes, log_determinants, counts
            ).sum(1)
            freedom = self.cluster_prior.extra_freedom + selected.sum() + sizes[:, None] + signs
            gains = jnp.where(selected, fewer, more) - same - jnp.sum(freedom * changes, axis=0) / 2
            total = self._total(sizes, log_determinants, selected)
            return total, gains + signs * (self.log_jacobian - self.noise)

        return evaluate

    def _total(self, sizes: Array, log_determinants: Array, selected: Selected) -> Scalar:
        clusters = self.cluster_prior.log_marginals(sizes, log_determinants, selected.sum())
        return clusters.sum() + jnp.where(selected, self.log_jacobian, self.noise).sum()

    def _determinants(self, position: Position, n_slots: int, reach: int) -> Determinants:
        raise NotImplementedError


@pytree
class ScatterSelection(FullSelection):
    """The ordinary form, for many items and few columns."""

    def statistics(self, position: Position, n_slots: int) -> FullStatistics:
        values, selected = jnp.asarray(self.values), position["selected"]
        moments = self.cluster_prior.moments(values, position["labels"], n_slots)
        return FullStatistics(self.cluster_prior.statistics(values, moments, selected), selected)

    def score(
        self,
        statistics: FullStatistics,
        item: Index,
        source: Index,
        slots: Int[Array, " c"] | slice,
    ) -> Float[Array, " c"]:
        return self._gaussian().score(statistics.clusters, item, source, slots)

    def move(
        self, statistics: FullStatistics, item: Index, source: Index, target: Index
    ) -> FullStatistics:
        moved = self._gaussian().move(statistics.clusters, item, source, target)
        return statistics._replace(clusters=moved)

    def _gaussian(self) -> GaussianClusters:
        return GaussianClusters(self.values, self.cluster_prior)

    def _determinants(self, position: Position, n_slots: int, reach: int) -> Determinants:
        moments = self.cluster_prior.moments(jnp.asarray(self.values), position["labels"], n_slots)

        def determinants(selected: Selected) -> tuple[Array, Array]:
            precisions, log_pivots = invert(restrict(moments.scatters, selected))
            borders = moments.scatters * selected[:, None]
            explained = jnp.sum(borders * (precisions @ borders), axis=1)
            added = jnp.diagonal(moments.scatters, axis1=1, axis2=2) - explained
            dropped = jnp.diagonal(precisions, axis1=1, axis2=2)
            return log_pivots.sum(axis=1), jnp.log(jnp.where(selected, dropped, added))

        return determinants


class GramClusters(NamedTuple):
    """`gram` is I + h_1 11' + XX'; `inverse` inverts its blocks within the clusters."""

    gram: Float[Array, "items items"]
    labels: Int[Array, " items"]
    sizes: Int[Array, " slots"]
    inverse: Float[Array, "items items"]
    log_determinants: Float[Array, " slots"]


@pytree
class GramSelection(FullSelection):
    """The form for many columns: the cost of a label move does not depend on their number.

    A cluster's ``log|I + S_k|`` is the log determinant of its block of the Gram matrix, less
    ``log(1 + h_1 n_k)``.
    """

    def statistics(self, position: Position, n_slots: int) -> FullStatistics:
        selected = position["selected"]
        clusters = self._factorise(self._gram(selected), position["labels"], n_slots)
        return FullStatistics(clusters, selected)

    def score(
        self,
        statistics: FullStatistics,
        item: Index,
        source: Index,
        slots: Int[Array, " c"] | slice,
    ) -> Float[Array, " c"]:
        clusters: GramClusters = statistics.clusters
        wanted = jnp.arange(clusters.sizes.size)[slots]
        own, row = wanted == source, clusters.gram[item]
        explained = jnp.sum(
            (clusters.labels == wanted[:, None]) * (row * (clusters.inverse @ row)), axis=1
        )
        # The Schur complement of the item: the factor by which it grows a block's determinant.
        complements = jnp.where(own, 1 / clusters.inverse[item, item], row[item] - explained)
        others = clusters.sizes[slots] - own
        growths = jnp.log(complements) - self._log_spread(others + 1) + self._log_spread(others)
        without = clusters.log_determinants[slots] - own * growths
        marginals, count = self.cluster_prior.log_marginals, statistics.selected.sum()
        return marginals(others + 1, without + growths, count) - marginals(others, without, count)

    def move(
        self, statistics: FullStatistics, item: Index, source: Index, target: Index
    ) -> FullStatistics:
        gram, labels, sizes, inverse, log_determinants = statistics.clusters
        here, slots = jnp.arange(labels.size) == item, jnp.arange(sizes.size)
        leaving = inverse[item]
        border = jnp.where(labels == target, gram[item], 0.0)
        pulled = inverse @ border
        complement = gram[item, item] - border @ pulled
        entering = pulled - here
        kept = inverse - jnp.outer(leaving, leaving / leaving[item])
        inverse = jnp.where(here | here[:, None], 0.0, kept) + jnp.outer(
            entering, entering / complement
        )
        resized = sizes + (slots == target) - (slots == source)
        log_determinants += (
            (slots == source) * jnp.log(leaving[item])
            + (slots == target) * jnp.log(complement)
            + self._log_spread(sizes)
            - self._log_spread(resized)
        )
        labels = jnp.where(here, target, labels).astype(labels.dtype)
        return statistics._replace(
            clusters=GramClusters(gram, labels, resized, inverse, log_determinants)
        )

    def _log_spread(self, sizes: Int[Array, " c"]) -> Float[Array, " c"]:
        return jnp.log(1 + sizes.astype(float) / self.cluster_prior.mean_precision)

    def _gram(self, selected: Selected) -> Float[Array, "items items"]:
        products = (selected * self.values) @ self.values.T
        return jnp.eye(len(products)) + 1 / self.cluster_prior.mean_precision + products

    def _factorise(self, gram: Array, labels: Int[Array, " items"], n_slots: int) -> GramClusters:
        root = jnp.linalg.cholesky(jnp.where(labels == labels[:, None], gram, 0.0))
        inverse = jax.scipy.linalg.cho_solve((root, True), jnp.eye(labels.size))
        sizes = slot_sizes(labels, n_slots)
        blocks = jax.ops.segment_sum(2 * jnp.log(jnp.diagonal(root)), labels, n_slots)
        return GramClusters(gram, labels, sizes, inverse, blocks - self._log_spread(sizes))

    def _determinants(self, position: Position, n_slots: int, reach: int) -> Determinants:
        values, labels, start = jnp.asarray(self.values), position["labels"], position["selected"]
        gram = self._gram(start)

        def determinants(selected: Selected) -> tuple[Array, Array]:
            signs = jnp.where(selected, -1.0, 1.0)
            (changed,) = jnp.nonzero(selected != start, size=reach, fill_value=selected.size)
            flipped = jnp.take(values, changed, axis=1, fill_value=0.0)
            change = (flipped * jnp.take(signs, changed, fill_value=0.0)) @ flipped.T
            clusters = self._factorise(gram - change, labels, n_slots)
            leverages = jax.ops.segment_sum(values * (clusters.inverse @ values), labels, n_slots)
            return clusters.log_determinants, jnp.log(jnp.maximum(1 + signs * leverages, 1e-300))

        return determinants
