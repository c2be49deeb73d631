"""Updates of the concentrations and of the slab's variance.

Each is drawn from its conditional restricted to a grid through the current value. The grid's place
and spacing are random and do not depend on that value, so the step is an exact Gibbs step that
needs no tuning and no loop.
"""

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, PRNGKeyArray

from jaxclust.models import variates
from jaxclust.models.atoms import OFF, Evidence, at_tables
from jaxclust.models.contracts import Position
from jaxclust.models.sparse_shift import (
    CONCENTRATION_PRIOR,
    VARIANCE_PRIOR,
    SparseShiftModel,
)
from jaxclust.models.variates import Seed
from jaxclust.samplers.base import from_update
from jaxclust.samplers.sparse_shift._conditionals import grid_offsets, log_seating


def hyperparameter_moves(model: SparseShiftModel) -> SamplingAlgorithm:
    """Redraw everything that is one number for the whole table."""

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, tuple[()]]:
        seed = variates.seed_from(rng_key)
        counts = {
            name: at_tables(position[f"{name}_table"], model.process(position, name).n_atoms).sum(
                -1
            )
            for name in ("baseline", "variance", *model.layers)
        }
        return position | _redraw_scales(seed, model, position, counts), ()

    return from_update(update)


def _redraw_scales(
    seed: Seed, model: SparseShiftModel, position: Position, counts: dict[str, Array]
) -> Position:
    names = [*(f"{name}_concentration" for name in counts), "concentration", "slab_variance"]
    # A fixed concentration is not in the position, and its line is drawn in vain.
    current = jnp.stack([position.get(name, jnp.ones(())) for name in names])
    sizes, slab = model.sizes(position), _slab_evidence(model, position, counts["shift"])
    shape, rate = CONCENTRATION_PRIOR

    def log_densities(offsets: Float[Array, " lines"]) -> Float[Array, " lines"]:
        values = current * jnp.exp(offsets)
        moved = position | dict(zip(names, values, strict=True))
        seatings = [log_seating(model.process(moved, name), counts[name]) for name in counts]
        priors = shape * offsets - rate * values
        return jnp.stack(
            [
                *(seating + prior for seating, prior in zip(seatings, priors, strict=False)),
                model.prior.log_density(sizes, moved) + offsets[-2],
                VARIANCE_PRIOR.log_likelihood(values[-1], slab),
            ]
        )

    offsets = grid_offsets(seed, jax.vmap(log_densities), len(names))
    drawn = zip(names, current * jnp.exp(offsets), strict=True)
    return {name: value for name, value in drawn if name in position}


def _slab_evidence(
    model: SparseShiftModel, position: Position, counts: Float[Array, "slots tables"]
) -> Evidence:
    """The prior of the slab's variance, with each distinct shift counted once."""
    tables = position["shift_table"]
    shares = (1 / jnp.maximum(counts, 1)).at[:, -1].set(1)
    shares = jnp.where(tables == OFF, 0, jnp.take_along_axis(shares, tables, 1, mode="clip"))
    return Evidence(
        VARIANCE_PRIOR.shape + shares.sum() / 2,
        VARIANCE_PRIOR.scale + jnp.sum(shares * position["shift"] ** 2) / 2,
    )
