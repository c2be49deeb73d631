"""Flips of ``position["selected"]`` that are proposed where they would be accepted."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxclust.models.contracts import Position
from jaxclust.samplers.base import from_update, pick
from jaxclust.samplers.metropolis import MetropolisInfo

__all__ = ["informed_flips"]

#: Takes the position and gives, as a function of the selected set, the change in log-density
#: from flipping each indicator.
FlipScores = Callable[[Position], Callable[[Bool[Array, " columns"]], Float[Array, " columns"]]]


def informed_flips(flip_scores: FlipScores, n_steps: int = 1) -> SamplingAlgorithm:
    """Locally balanced proposals (Zanella 2020).

    A flip is proposed in proportion to its Metropolis acceptance probability, so the ratio of
    densities cancels and that of the two proposals' normalisers is left.
    """

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, MetropolisInfo]:
        scores, columns = flip_scores(position), jnp.arange(position["selected"].size)

        def step(current: tuple[Any, ...], turn: tuple[Array, Array]) -> tuple[Any, Array]:
            selected, log_weights, log_total = current
            number, uniforms = turn
            # Turn 0 only scores the start, so that the scores are compiled once, not twice.
            proposed = selected ^ ((columns == pick(uniforms[0], log_weights)) & (number > 0))
            new_weights = jnp.minimum(scores(proposed), 0.0)
            new_total = jax.nn.logsumexp(new_weights)
            accept = (number == 0) | (jnp.log(uniforms[1]) < log_total - new_total)
            candidate = proposed, new_weights, new_total
            return jax.tree.map(lambda a, b: jnp.where(accept, a, b), candidate, current), accept

        start = position["selected"], jnp.zeros(columns.size), jnp.zeros(())
        turns = jnp.arange(n_steps + 1), jax.random.uniform(rng_key, (n_steps + 1, 2))
        (selected, _, _), accepted = jax.lax.scan(step, start, turns)
        return position | {"selected": selected}, MetropolisInfo(accepted[1:].mean(dtype=float))

    return from_update(update)
