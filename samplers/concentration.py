"""The Gibbs update of a Dirichlet process's concentration (Escobar and West 1995)."""

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxclust.models.contracts import Position, slot_sizes
from jaxclust.models.partition_priors import DirichletProcess
from jaxclust.samplers.base import from_update

__all__ = ["draw_concentration", "escobar_west"]


def draw_concentration(
    rng_key: PRNGKeyArray,
    concentration: Float[Array, "*batch"],
    n_clusters: Int[Array, "*batch"],
    n_items: Int[Array, "*batch"] | int,
    shape: float,
    rate: float,
) -> Float[Array, "*batch"]:
    """The next concentration, under a Gamma(`shape`, `rate`) prior."""
    auxiliary_key, mixture_key, gamma_key = jax.random.split(rng_key, 3)
    auxiliary = jax.random.beta(auxiliary_key, concentration + 1, jnp.asarray(n_items, float))
    posterior_rate = rate - jnp.log(auxiliary)
    lower_shape = shape + jnp.asarray(n_clusters, float) - 1
    upper = jax.random.bernoulli(
        mixture_key, lower_shape / (lower_shape + n_items * posterior_rate)
    )
    return jax.random.gamma(gamma_key, lower_shape + upper) / posterior_rate


def escobar_west(prior: DirichletProcess, n_slots: int) -> SamplingAlgorithm:
    """Redraw ``position["concentration"]`` given the partition."""

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, tuple[()]]:
        labels = position["labels"]
        n_clusters = jnp.sum(slot_sizes(labels, n_slots) > 0)
        concentration = draw_concentration(
            rng_key, position["concentration"], n_clusters, labels.size, prior.shape, prior.rate
        )
        return position | {"concentration": concentration}, ()

    return from_update(update)
