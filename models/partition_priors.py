"""Priors on partitions: finite Dirichlet, Dirichlet process and mixture of finite mixtures."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int
from scipy import special

from jaxclust.models._hyperpriors import log_prob
from jaxclust.models.contracts import Index, PartitionPrior, Position, Scalar, pytree, static

__all__ = ["BoundedCount", "DirichletProcess", "FiniteDirichlet", "MixtureOfFiniteMixtures"]


def _log_rising_factorials(sizes: Int[Array, " slots"], weight: float) -> Scalar:
    return jnp.sum(gammaln(sizes.astype(float) + weight) - gammaln(weight))


@pytree
class FiniteDirichlet:
    """`n_components` components, some perhaps empty, with Dirichlet(`weight`) proportions."""

    n_components: int
    weight: float = 1.0

    def log_join(self, sizes: Int[Array, " slots"]) -> Float[Array, " slots"]:
        return jnp.log(sizes.astype(float) + self.weight)

    def log_open(self, n_clusters: Index, position: Position) -> Scalar:
        unused = jnp.maximum(self.n_components - n_clusters, 0).astype(float)
        return jnp.log(self.weight * unused)

    def log_density(self, sizes: Int[Array, " slots"], position: Position) -> Scalar:
        earlier = jnp.arange(sizes.size)
        unused = jnp.maximum(self.n_components - earlier, 0).astype(float)
        namings = jnp.sum(jnp.where(earlier < jnp.sum(sizes > 0), jnp.log(unused), 0.0))
        mass = self.n_components * self.weight
        normaliser = gammaln(mass) - gammaln(mass + sizes.sum().astype(float))
        return namings + normaliser + _log_rising_factorials(sizes, self.weight)


@pytree
class DirichletProcess:
    """The Chinese restaurant process.

    With `concentration` (alpha) None it is read from ``position["concentration"]`` and has a
    Gamma(`shape`, `rate`) prior, or the NumPyro distribution `hyperprior` if that is given.
    """

    concentration: float | None = 1.0
    shape: float = 1.0
    rate: float = 1.0
    hyperprior: Any = None

    def log_join(self, sizes: Int[Array, " slots"]) -> Float[Array, " slots"]:
        return jnp.log(sizes.astype(float))

    def log_open(self, n_clusters: Index, position: Position) -> Scalar:
        return jnp.log(self._concentration(position))

    def log_density(self, sizes: Int[Array, " slots"], position: Position) -> Scalar:
        concentration = self._concentration(position)
        density = (
            jnp.sum(sizes > 0) * jnp.log(concentration)
            + jnp.sum(gammaln(jnp.maximum(sizes, 1).astype(float)))
            + gammaln(concentration)
            - gammaln(concentration + sizes.sum().astype(float))
        )
        if self.concentration is not None:
            return density
        if self.hyperprior is not None:
            return density + log_prob(self.hyperprior, position["concentration"])
        normaliser = self.shape * jnp.log(self.rate) - gammaln(self.shape)
        hyperprior = (self.shape - 1) * jnp.log(concentration) - self.rate * concentration
        return density + normaliser + hyperprior

    def _concentration(self, position: Position) -> Scalar | float:
        return position["concentration"] if self.concentration is None else self.concentration


@pytree
class MixtureOfFiniteMixtures:
    """A finite Dirichlet mixture with a prior on its size (Miller and Harrison 2018).

    Entry t of `log_coefficients` is their log V_n(t); build the table with `for_items`.
    """

    log_coefficients: Float[Array | np.ndarray, " counts"]
    weight: float = 1.0

    @classmethod
    def for_items(
        cls,
        n_items: int,
        component_probabilities: Float[np.ndarray, " components"] | None = None,
        weight: float = 1.0,
    ) -> Self:
        """The prior for `n_items` items.

        `component_probabilities` are those of 1, 2, ... components; by default each further
        component halves the probability.
        """
        if component_probabilities is None:
            component_probabilities = 0.5 ** np.arange(1, 513)
        components = np.arange(1, len(component_probabilities) + 1)
        # The last entry is always -inf, so that a count beyond the table is impossible.
        clusters = np.arange(min(n_items, components[-1]) + 2)[:, None]
        with np.errstate(divide="ignore"):
            terms = (
                np.log(component_probabilities)
                + special.gammaln(components + 1)
                - special.gammaln(np.maximum(components - clusters, -1) + 1)
                + special.gammaln(weight * components)
                - special.gammaln(weight * components + n_items)
            )
        table = special.logsumexp(terms, axis=1)
        table[-1] = -np.inf
        return cls(table, weight)

    def log_join(self, sizes: Int[Array, " slots"]) -> Float[Array, " slots"]:
        return jnp.log(sizes.astype(float) + self.weight)

    def log_open(self, n_clusters: Index, position: Position) -> Scalar:
        more = self._coefficient(n_clusters + 1)
        ratio = jnp.where(jnp.isfinite(more), more - self._coefficient(n_clusters), -jnp.inf)
        return jnp.log(self.weight) + ratio

    def log_density(self, sizes: Int[Array, " slots"], position: Position) -> Scalar:
        return self._coefficient(jnp.sum(sizes > 0)) + _log_rising_factorials(sizes, self.weight)

    def _coefficient(self, n_clusters: Index) -> Scalar:
        return jnp.take(self.log_coefficients, n_clusters, mode="clip")


@pytree
class BoundedCount:
    """`prior` given that `fewest` to `most` clusters are occupied, up to a constant."""

    prior: PartitionPrior
    fewest: int = static()
    most: int = static()

    def log_join(self, sizes: Int[Array, " slots"]) -> Float[Array, " slots"]:
        return self.prior.log_join(sizes)

    def log_open(self, n_clusters: Index, position: Position) -> Scalar:
        allowed = jnp.where(
            n_clusters < self.most, self.prior.log_open(n_clusters, position), -jnp.inf
        )
        # An item whose leaving would make too few clusters must stay alone.
        return jnp.where(n_clusters < self.fewest, jnp.inf, allowed)

    def log_density(self, sizes: Int[Array, " slots"], position: Position) -> Scalar:
        n_clusters = jnp.sum(sizes > 0)
        inside = (self.fewest <= n_clusters) & (n_clusters <= self.most)
        return jnp.where(inside, self.prior.log_density(sizes, position), -jnp.inf)
