"""Collapsed Gibbs sampling of the labels, one item at a time (Neal 2000, algorithm 3)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxclust.models.contracts import Index, Model, Position, Scalar, slot_sizes
from jaxclust.samplers.base import from_update, move_if_needed, pick

__all__ = ["GibbsInfo", "gibbs"]

# Stands in for an infinite weight, which would turn to NaN when the weights are normalised.
_CERTAIN = 1e30


class GibbsInfo(NamedTuple):
    """The share of items that changed cluster, and whether one lacked a slot to open."""

    move_rate: Scalar
    out_of_slots: Bool[Array, ""]


def gibbs(model: Model) -> SamplingAlgorithm:
    """Redraw each item's label in turn, given all the others."""
    likelihood = model.likelihood

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, GibbsInfo]:
        labels = position["labels"]
        slots = jnp.arange(model.n_slots, dtype=labels.dtype)
        log_join = model.prior.log_join(jnp.arange(labels.size + 1))
        log_open = jax.vmap(model.prior.log_open, (0, None))(jnp.arange(slots.size + 1), position)
        log_open = jnp.minimum(log_open, _CERTAIN)

        def visit(carry: tuple[Any, ...], turn: tuple[Array, ...]) -> tuple[tuple[Any, ...], Index]:
            sizes, statistics, most = carry
            item, source, uniform = turn
            others = sizes - (slots == source)
            n_clusters = jnp.sum(others > 0)
            first_empty = jnp.min(jnp.where(others == 0, slots, slots.size))
            fresh = jnp.where(sizes[source] == 1, source, first_empty)
            log_weights = jnp.where(others > 0, log_join[others], log_open[n_clusters])
            log_weights += model.inverse_temperature * likelihood.score(
                statistics, item, source, slice(None)
            )
            allowed = (others > 0) | (slots == fresh)
            target = pick(uniform, jnp.where(allowed, log_weights, -jnp.inf))
            statistics = move_if_needed(likelihood, statistics, item, source, target)
            return (others + (slots == target), statistics, jnp.maximum(most, n_clusters)), target

        start = slot_sizes(labels, model.n_slots), likelihood.statistics(position, model.n_slots), 0
        turns = jnp.arange(labels.size), labels, jax.random.uniform(rng_key, labels.shape)
        (_, _, most), drawn = jax.lax.scan(visit, start, turns)
        out_of_slots = (most == model.n_slots) & (log_open[-1] > -jnp.inf)
        return position | {"labels": drawn}, GibbsInfo(jnp.mean(drawn != labels), out_of_slots)

    return from_update(update)
