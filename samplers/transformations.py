"""Moves that choose each factor's transformation inside the chain."""

import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxclust.models.contracts import Model, Position, Scalar
from jaxclust.models.transformations import (
    HIGHEST_POWER,
    LOG_GAP_MEAN,
    LOG_GAP_SCALE,
    LOWEST_POWER,
    log_prior,
)
from jaxclust.samplers.metropolis import metropolis

_SMALLEST_STEP, _LARGEST_STEP = 0.02, 2.0


def move_transformations(model: Model, vary_power: bool, n_steps: int) -> SamplingAlgorithm:
    """Each step takes one factor, and either redraws its transformation from the prior or nudges
    its gap and power by a step of random size, which needs no tuning."""

    def propose(uniforms: Float[Array, " 6"], position: Position) -> tuple[Position, Scalar]:
        factor, kind, coin, reach, for_gap, for_power = uniforms
        log_gaps, powers = position["log_gap"], position["power"]
        here = jnp.arange(powers.size) == (factor * powers.size).astype(int)
        redraw = kind < 0.5
        step = _SMALLEST_STEP * (_LARGEST_STEP / _SMALLEST_STEP) ** reach
        normal = ndtri(for_gap)
        log_gap = jnp.where(redraw, LOG_GAP_MEAN + LOG_GAP_SCALE * normal, log_gaps + step * normal)
        power = jnp.where(
            redraw,
            LOWEST_POWER + (HIGHEST_POWER - LOWEST_POWER) * for_power,
            powers + step * (for_power - 0.5),
        )
        proposed = position | {
            "transformed": jnp.where(here & redraw, coin < 0.5, position["transformed"]),
            "log_gap": jnp.where(here, log_gap, log_gaps),
            "power": jnp.where(here & vary_power, power, powers),
        }
        prior_ratio = log_prior(log_gaps, powers) - log_prior(proposed["log_gap"], powers)
        return proposed, jnp.where(redraw, prior_ratio, 0.0)

    return metropolis(lambda position: model.log_density, propose, 6, n_steps)
