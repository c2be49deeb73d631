"""The prior on partitions of Partovi Nia and Davison (2014, eq. 8)."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from jaxclust.models.contracts import Index, Position, Scalar, pytree


@pytree
class UniformCount:
    """A uniform number of clusters, then uniform Dirichlet proportions, for `n_items` items.

    As printed it is the probability of one labelling, so it is a density up to a constant only.
    """

    n_items: int

    def log_join(self, sizes: Int[Array, " slots"]) -> Float[Array, " slots"]:
        return jnp.log(sizes.astype(float) + 1)

    def log_open(self, n_clusters: Index, position: Position) -> Scalar:
        count = jnp.maximum(n_clusters, 1).astype(float)
        return jnp.log(count / (self.n_items + count))

    def log_density(self, sizes: Int[Array, " slots"], position: Position) -> Scalar:
        count = jnp.sum(sizes > 0).astype(float)
        shares = gammaln(count) + gammaln(sizes.astype(float) + 1).sum()
        return shares - gammaln(self.n_items + count) - jnp.log(self.n_items)
