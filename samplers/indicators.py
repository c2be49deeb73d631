"""Moves of a vector of selection indicators, the bool entry ``position["selected"]``."""

import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float

from jaxclust.models.contracts import Position, Scalar
from jaxclust.samplers.base import pick_by_count
from jaxclust.samplers.metropolis import Conditional, metropolis

__all__ = ["add_delete_swap", "move_anchor"]


def add_delete_swap(conditional: Conditional, n_steps: int = 1) -> SamplingAlgorithm:
    """Flip one indicator, or swap a selected column with an unselected one (Kim et al. 2006).

    A swap with nothing to swap stays put, which keeps the proposal symmetric.
    ``lambda position: model.log_density`` is always a valid `conditional`.
    """

    def propose(uniforms: Float[Array, " 3"], position: Position) -> tuple[Position, Scalar]:
        selected = position["selected"]
        columns = jnp.arange(selected.size)
        flip = columns == (uniforms[1] * selected.size).astype(int)
        leaving = columns == pick_by_count(uniforms[1], selected)
        entering = columns == pick_by_count(uniforms[2], ~selected)
        swap = (leaving | entering) & selected.any() & ~selected.all()
        changes = jnp.where(uniforms[0] < 0.5, flip, swap)
        return position | {"selected": selected ^ changes}, jnp.zeros(())

    return metropolis(conditional, propose, 3, n_steps)


def move_anchor(conditional: Conditional, n_steps: int = 1) -> SamplingAlgorithm:
    """Change how many leading columns are selected, at least one (Liu et al. 2003).

    Half the proposals step to a neighbouring count and half jump to any count.
    """

    def propose(uniforms: Float[Array, " 2"], position: Position) -> tuple[Position, Scalar]:
        n_columns, count = position["selected"].size, position["selected"].sum()
        stepped = jnp.clip(count + jnp.where(uniforms[1] < 0.5, -1, 1), 1, n_columns)
        jumped = 1 + (uniforms[1] * n_columns).astype(int)
        selected = jnp.arange(n_columns) < jnp.where(uniforms[0] < 0.5, stepped, jumped)
        return position | {"selected": selected}, jnp.zeros(())

    return metropolis(conditional, propose, 2, n_steps)
