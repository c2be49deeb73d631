"""Cells at a detection limit, whose values are known only to lie below it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxclust.models import variates
from jaxclust.models.contracts import Position
from jaxclust.models.sparse_shift import SparseShiftModel
from jaxclust.samplers.base import from_update

# Further out the normal's tail underflows, and is exponential to within 0.1%.
_FAR = -35.0


def with_censoring(
    model: SparseShiftModel, kernel: Callable[[SparseShiftModel], SamplingAlgorithm]
) -> SamplingAlgorithm:
    """Redraw the censored cells, then take a step of `kernel` on the completed table."""
    if model.censored is None:
        return kernel(model)

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, Any]:
        cells_key, kernel_key = jax.random.split(rng_key)
        position = position | {"completed": _complete(cells_key, model, position)}
        moves = kernel(model.completed(position))
        state: Any
        state, info = moves.step(kernel_key, moves.init(position, None))
        return state.position, info

    return from_update(update)


def _complete(
    rng_key: PRNGKeyArray, model: SparseShiftModel, position: Position
) -> Float[Array, "items columns"]:
    censored: Any = model.censored
    variances = position["variance"] * model.factors(position, position["labels"])
    deviations = jnp.sqrt(variances / jnp.where(censored, model.weights, 1.0))
    limits = model.residuals(position) / deviations
    uniforms = variates.uniform(variates.seed_from(rng_key), limits.shape)
    near = ndtri(uniforms * ndtr(jnp.maximum(limits, _FAR))) - limits
    depths = jnp.where(limits > _FAR, near, -jnp.log(uniforms) / limits)
    return model.values + jnp.where(censored, deviations * depths, 0.0)
