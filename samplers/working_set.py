"""Exact label moves for the diagonal selection model that look at few of its columns.

The working set holds every selected column, and each other column with probability q. Given the
set, the columns outside are unselected and drop out, and those inside have their prior odds
divided by q. Their indicators are summed out as before, so a move costs the width of the set and
not that of the table.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxclust.models.contracts import CollapsedLikelihood, Model, Position
from jaxclust.models.diagonal_selection import DiagonalSelection
from jaxclust.models.inclusion import CERTAIN, FixedInclusion
from jaxclust.models.product import Product
from jaxclust.samplers.base import State, from_update, only_if
from jaxclust.samplers.gibbs import gibbs


class WorkingSetInfo(NamedTuple):
    """`moves` is all zero when the set `overflowed` and a Gibbs sweep stood in for them."""

    moves: Any
    overflowed: Bool[Array, ""]
    out_of_slots: Bool[Array, ""]


def on_working_set(
    model: Model,
    moves: Callable[[Model], SamplingAlgorithm],
    width: int,
    beside: CollapsedLikelihood | None = None,
) -> SamplingAlgorithm:
    """Draw a working set of about `width` / 2 columns besides the selected, then apply `moves`.

    `moves` must keep no state between steps. A tempered model has no indicators to draw, as the
    power is taken of their sum, so it gets a Gibbs sweep over all its columns. `beside`
    is the likelihood of any further columns, which are always in the set.
    """
    likelihood = model.likelihood
    assert isinstance(likelihood, DiagonalSelection)
    n_columns = likelihood.columns.values.shape[1]

    def model_of(columns: DiagonalSelection) -> Model:
        joint = columns if beside is None else Product(columns, beside)
        return dataclasses.replace(model, likelihood=joint)

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, WorkingSetInfo]:
        set_key, move_key = jax.random.split(rng_key)
        statistics = likelihood.statistics(position, model.n_slots)
        share = jnp.where(model.inverse_temperature == 1, width / (2 * n_columns), 1.0)
        unselected = jax.nn.sigmoid(-likelihood.posterior_log_odds(statistics))
        inside = jax.random.uniform(set_key, (n_columns,)) >= unselected * (1 - share)
        log_odds = jnp.where(inside, statistics.log_odds - jnp.log(share), -CERTAIN)

        def narrow(_: Any = None) -> tuple[Position, WorkingSetInfo]:
            (kept,) = jnp.nonzero(inside, size=width)
            odds = jnp.where(jnp.arange(width) < inside.sum(), log_odds[kept], -CERTAIN)
            kernel = moves(model_of(likelihood.restricted(kept, odds)))
            state: Any
            state, info = kernel.step(move_key, kernel.init(position, move_key))
            return state.position, WorkingSetInfo(info, jnp.array(False), jnp.array(False))

        def wide(before: tuple[Position, WorkingSetInfo]) -> tuple[Position, WorkingSetInfo]:
            masked = dataclasses.replace(likelihood, inclusion=FixedInclusion(log_odds))
            kernel: Any = gibbs(model_of(masked))
            state, info = kernel.step(move_key, State(position))
            return state.position, WorkingSetInfo(before[1].moves, ~fits, info.out_of_slots)

        fits = inside.sum() <= width
        idle = position, jax.tree.map(jnp.zeros_like, jax.eval_shape(narrow)[1])
        return only_if(~fits, wide, only_if(fits, narrow, idle))

    return from_update(update)
