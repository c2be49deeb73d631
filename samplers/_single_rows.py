"""Metropolis moves of single rows, for a density that is too dear to score every cluster."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxclust.models import variates
from jaxclust.models.contracts import Index, Model, Position, Scalar, slot_sizes
from jaxclust.samplers.base import from_update, pick_by_count

_Walk = tuple[Int[Array, " items"], Scalar]


class RowsInfo(NamedTuple):
    acceptance_rate: Scalar
    out_of_slots: Bool[Array, ""]


def single_rows(model: Model, n_steps: int) -> SamplingAlgorithm:
    """A random row is offered one of the other rows' clusters or a new one, all equally likely.

    The offers are the same from wherever the row stands, so they need no correction.
    """

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, RowsInfo]:
        seed, slots = variates.seed_from(rng_key), jnp.arange(model.n_slots)

        def step(held: _Walk, turn: Index) -> tuple[_Walk, tuple[Array, Array]]:
            (labels, density), uniforms = held, variates.uniform(variates.fold_in(seed, turn), (3,))
            item = (uniforms[0] * labels.size).astype(jnp.int32)
            others = slot_sizes(labels, model.n_slots) - (slots == labels[item])
            choice = pick_by_count(uniforms[1], jnp.append(others > 0, True))
            opens = choice == model.n_slots
            no_room = opens & (others.min() > 0)
            target = jnp.where(opens, others.argmin(), choice).astype(labels.dtype)
            # Turn 0 only scores the start, so that the density is compiled once, not twice.
            moved = jnp.where((turn == 0) | no_room, labels, labels.at[item].set(target))
            found = model.log_density(position | {"labels": moved})
            accept = jnp.log(uniforms[2]) < found - density
            kept = jnp.where(accept, moved, labels), jnp.where(accept, found, density)
            return kept, (accept & jnp.any(moved != labels), no_room)

        start = jnp.asarray(position["labels"]), jnp.array(-jnp.inf)
        (labels, _), (accepted, no_room) = jax.lax.scan(step, start, jnp.arange(n_steps + 1))
        may_open = model.prior.log_open(jnp.asarray(model.n_slots), position) > -jnp.inf
        info = RowsInfo(accepted.sum() / n_steps, no_room.any() & may_open)
        return position | {"labels": labels}, info

    return from_update(update)
