"""The parts of conditional laws that more than one of the sparse-shift kernels reads."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxclust.models import variates
from jaxclust.models.atoms import Process
from jaxclust.models.contracts import Position, Scalar
from jaxclust.models.sparse_shift import Moments, SparseShiftModel
from jaxclust.models.variates import Seed

_N_POINTS = 16
_FINEST, _COARSEST = 0.04, 1.0


def slot_moments(model: SparseShiftModel, position: Position) -> Moments:
    add_up = partial(
        jax.ops.segment_sum, segment_ids=position["labels"], num_segments=model.n_slots
    )
    return jax.tree.map(add_up, model.item_moments(position))


def grid_offsets(
    seed: Seed, log_densities: Callable[[Float[Array, "points lines"]], Array], n_lines: int
) -> Float[Array, " lines"]:
    """A step along each of several independent lines."""
    place, spacing, choice = variates.uniform(seed, (3, n_lines))
    first, spacing = -jnp.floor(place * _N_POINTS), _FINEST * (_COARSEST / _FINEST) ** spacing
    densities = log_densities((first + jnp.arange(_N_POINTS)[:, None]) * spacing)
    return (first + variates.categorical(choice, jnp.exp(densities - densities.max(0)))) * spacing


def log_seating(process: Process, counts: Float[Array, "*groups tables"]) -> Scalar:
    """Log probability of the columns' tables, with the weights integrated out."""
    pseudo_counts = jnp.append(process.pseudo_counts(), process.concentration)
    counts = jnp.concatenate([counts, counts.sum(-1, keepdims=True)], axis=-1)
    ends = gammaln(jnp.stack([pseudo_counts + counts, pseudo_counts + 0 * counts]))
    return jnp.sum((ends[0] - ends[1]) * jnp.ones(pseudo_counts.size).at[-1].set(-1))
