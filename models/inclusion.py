"""Priors under which each column is selected independently of the others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxclust.models.contracts import Position, Scalar, pytree

#: Log odds that stand for certainty; an infinity would turn to NaN in a difference.
CERTAIN = 1e7
#: By default the rate is Beta(`RATE_SHAPE`, columns): five chances in six that no column is
#: selected, and each further column about halves the probability.
RATE_SHAPE = 0.25


@pytree
class FixedInclusion:
    """Known log odds of selection: one value for all columns, or one each."""

    values: Float[Array | np.ndarray, "*#columns"]

    def log_odds(self, position: Position) -> Float[Array, "*#columns"]:
        return jnp.asarray(self.values)

    def log_density(self, position: Position) -> Scalar:
        return jnp.zeros(())


@pytree
class SampledInclusion:
    """One inclusion rate (omega) with a numpyro `distribution` on part of the unit interval.

    ``position["rate_logit"]`` is the rate's place between `low` and `high`, the ends of the
    support, on the logit scale.
    """

    distribution: Any
    low: float = 0.0
    high: float = 1.0

    def rate(self, position: Position) -> Scalar:
        share = jnp.clip(jax.nn.sigmoid(position["rate_logit"]), 1e-300, 1 - 1e-15)
        return self.low + (self.high - self.low) * share

    def log_odds(self, position: Position) -> Scalar:
        return jax.scipy.special.logit(self.rate(position))

    def log_density(self, position: Position) -> Scalar:
        logit = position["rate_logit"]
        jacobian = jax.nn.log_sigmoid(logit) + jax.nn.log_sigmoid(-logit)
        jacobian += jnp.log(self.high - self.low)
        return self.distribution.log_prob(self.rate(position)) + jacobian


InclusionPrior = FixedInclusion | SampledInclusion


def log_probability(
    selected: Bool[Array, " columns"], log_odds: Float[Array, "*#columns"]
) -> Scalar:
    """The prior of a set of columns (eq. 11 of Kim et al. 2006)."""
    return jnp.where(selected, jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds)).sum()
