"""The Bayesian contaminated mixture, as a collapsed likelihood.

Every row has a cluster, and besides is contamination or not. A contaminated row keeps its label
but adds nothing to its cluster, so the partition priors and the label kernels apply unchanged.
A position holds ``"contaminated"`` and, if cells are missing, ``"values"``: the table with its gaps
filled. The gaps of contaminated rows are integrated out, and their filling is never read.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln
from jaxtyping import Array, Bool, Float, Int

from jaxclust.models.contaminated import Block
from jaxclust.models.contracts import Index, Position, Scalar, pytree
from jaxclust.models.gaussian import GaussianClusters, GaussianStatistics, Moments


class ContaminatedStatistics(NamedTuple):
    gaussian: GaussianStatistics
    contaminated: Bool[Array, " items"]


@pytree
class ContaminatedClusters:
    """Normal-inverse-Wishart clusters, and a contamination weight with a beta prior."""

    #: Its values hold zeros in the gaps.
    clusters: GaussianClusters
    log_uniform: Float[Array | np.ndarray, " items"]
    #: The beta prior's two shapes; None if there is no contamination.
    contamination_prior: tuple[float, float] | None
    #: The same rows in blocks, and each item's place when those are laid end to end.
    stacks: tuple[Block, ...]
    places: Int[Array | np.ndarray, " items"]

    def values(self, position: Position) -> Float[Array, "items columns"]:
        return jnp.asarray(position.get("values", self.clusters.values))

    def moments(self, position: Position, n_slots: int) -> Moments:
        # Sums leave out a label beyond the last slot.
        labels = jnp.where(position["contaminated"], n_slots, position["labels"])
        return self.clusters.cluster_prior.moments(self.values(position), labels, n_slots)

    def statistics(self, position: Position, n_slots: int) -> ContaminatedStatistics:
        values, moments = self.values(position), self.moments(position, n_slots)
        everything = jnp.ones(values.shape[1], bool)
        gaussian = self.clusters.cluster_prior.statistics(values, moments, everything)
        return ContaminatedStatistics(gaussian, position["contaminated"])

    def score(
        self,
        statistics: ContaminatedStatistics,
        item: Index,
        source: Index,
        slots: Int[Array, " c"] | slice,
    ) -> Float[Array, " c"]:
        scores = self.clusters.score(statistics.gaussian, item, source, slots)
        return jnp.where(statistics.contaminated[item], 0.0, scores)

    def move(
        self, statistics: ContaminatedStatistics, item: Index, source: Index, target: Index
    ) -> ContaminatedStatistics:
        # A move to the slot that the item is in changes nothing.
        target = jnp.where(statistics.contaminated[item], source, target)
        moved = self.clusters.move(statistics.gaussian, item, source, target)
        return statistics._replace(gaussian=moved)

    def log_marginal(self, statistics: ContaminatedStatistics) -> Scalar:
        uniform = jnp.where(statistics.contaminated, self.log_uniform, 0.0).sum()
        return self.clusters.log_marginal(statistics.gaussian) + uniform

    def contamination_shapes(self, position: Position) -> Float[Array, " 2"]:
        """The beta posterior of the contamination weight."""
        flags = position["contaminated"]
        counts = jnp.stack([flags.sum(), (~flags).sum()])
        return counts + jnp.asarray(self.contamination_prior, float)

    def log_prior(self, position: Position) -> Scalar:
        if self.contamination_prior is None:
            return jnp.zeros(())
        return betaln(*self.contamination_shapes(position)) - betaln(*self.contamination_prior)
