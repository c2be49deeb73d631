"""Positive constants of a model that the user gave a NumPyro distribution, and so are sampled."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxclust.models.contracts import Index, Position, Scalar, pytree


def log_prob(distribution: Any, values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Minus infinity outside the support, which NumPyro's own need not be."""
    inside = distribution.support(values) & (values > 0)
    densities = distribution.log_prob(
        jnp.where(inside, values, distribution.support.feasible_like(values))
    )
    return jnp.where(inside & jnp.isfinite(densities), densities, -jnp.inf)


def log_hyperprior(priors: dict[str, Any], position: Position) -> Scalar:
    return sum((log_prob(prior, position[name]) for name, prior in priors.items()), jnp.zeros(()))


@pytree
class SampledConstants:
    """`likelihood` with the constants that `priors` name read from the position.

    It has a method ``_with_constants``, which takes all of `constants` by name.
    """

    likelihood: Any
    constants: dict[str, float]
    priors: dict[str, Any]

    def at(self, position: Position) -> Any:
        sampled = {name: position[name] for name in self.priors}
        return self.likelihood._with_constants(**self.constants | sampled)

    def statistics(self, position: Position, n_slots: int) -> tuple[Any, Any]:
        likelihood = self.at(position)
        return likelihood, likelihood.statistics(position, n_slots)

    def score(
        self, statistics: Any, item: Index, source: Index, slots: Int[Array, " c"] | slice
    ) -> Float[Array, " c"]:
        return statistics[0].score(statistics[1], item, source, slots)

    def move(self, statistics: Any, item: Index, source: Index, target: Index) -> tuple[Any, Any]:
        return statistics[0], statistics[0].move(statistics[1], item, source, target)

    def log_marginal(self, statistics: Any) -> Scalar:
        return statistics[0].log_marginal(statistics[1])

    def draw_scores(self, rng_key: Array, statistics: Any) -> Float[Array, "items slots"]:
        return statistics[0].draw_scores(rng_key, statistics[1])

    def log_prior(self, position: Position) -> Scalar:
        return self.likelihood.log_prior(position) + log_hyperprior(self.priors, position)


def given_constants(likelihood: Any, position: Position | None = None) -> Any:
    """The plain likelihood: at the position's constants, or else at those it was built with."""
    if not isinstance(likelihood, SampledConstants):
        return likelihood
    return likelihood.likelihood if position is None else likelihood.at(position)


def priors_of(likelihood: Any) -> dict[str, Any]:
    return likelihood.priors if isinstance(likelihood, SampledConstants) else {}
