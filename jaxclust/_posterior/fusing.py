"""Clusters made of components.

Among many rows no real cluster is exactly Gaussian or t, and a mixture covers one that is skewed
or curved with several components (Cai, Campbell and Broderick 2021). `fuse` groups the components
of one draw, whatever their family; `contacts` says which of some elliptical ones belong together.
Both are traced by JAX, so that the clusters of every draw can be diagnosed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

#: A group of fewer rows than this joins the nearest.
FEWEST_ROWS = 5
# A component lower than this share of both groups' peaks is a bridge or a background.
_LEAST_LEVEL = 0.25
# The density where two components meet, against that at their centres, from which there is no
# valley: an even ridge has 1, and two Gaussians reach it at 2.8 standard deviations.
_LEAST_SEAM = 0.85
_BANDWIDTH = 0.4
_SLOPE_POWER, _MOST_SLOPE = 0.25, 3.0
# The seam of two Gaussians is worth this many rows beside those observed.
_SEAM_PRIOR_ROWS = 5
_SEAM_ERROR = 1.8
# Bhattacharyya's coefficient, below which the shapes alone tell two components' rows apart: for
# two that cross, and for others.
_LEAST_OVERLAPS = (0.3, 0.02)
# Each is this much wider than the other, on average over directions, if two components cross.
_CROSSING, _SEAM_EXCESS = 1.5, 0.1
# Nearer than this, two that cross are the tails of one cluster.
_CONCENTRIC = 1.5


class Contacts(NamedTuple):
    """Symmetric matrices, and a height for each slot that is comparable between slots."""

    touching: Bool[Array, "slots slots"]
    separations: Float[Array, "slots slots"]
    heights: Float[Array, " slots"]


def fuse(
    sizes: Int[Array, " slots"], contacts: Contacts, fewest: Any = 1, most: Any = np.inf
) -> Int[Array, " slots"]:
    """Each slot's cluster, named after one of its slots.

    Touching components are joined, the nearest first, unless their link is far lower than the
    peaks on both sides. Joining stops at `fewest` clusters, and is forced on to `most` in the
    manner of Ward.
    """
    slots, occupied = jnp.arange(sizes.size, dtype=jnp.int32), sizes > 0
    touching, separations, heights = contacts
    levels = jnp.minimum(heights[:, None], heights)

    def join(_: int, clusters: Array) -> Array:
        together = clusters[:, None] == clusters
        rows = together @ sizes.astype(float)
        peaks = jnp.max(together * heights, axis=1)
        count = jnp.sum(occupied & (clusters == slots))
        apart = ~together & occupied[:, None] & occupied & (count > fewest)
        linked = touching & (levels >= _LEAST_LEVEL * jnp.minimum(peaks[:, None], peaks))
        natural = apart & (linked | (jnp.minimum(rows[:, None], rows) < FEWEST_ROWS))
        ward = jnp.log1p(separations**2 / 4) / (1 / rows[:, None] + 1 / rows)
        allowed = jnp.where(natural.any(), natural, apart & (count > most))
        costs = jnp.where(allowed, jnp.where(natural.any(), separations, ward), jnp.inf)
        first, second = jnp.divmod(costs.argmin(), sizes.size)
        return jnp.where(allowed.any() & together[second], clusters[first], clusters)

    return jax.lax.fori_loop(0, sizes.size - 1, join, slots)


def contacts(
    sizes: Int[Array, " slots"],
    means: Float[Array, "slots columns"],
    shapes: Float[Array, "slots columns columns"],
    selected: Bool[Array, " columns"],
    rows: Float[Array, "rows columns"],
    components: Int[Array, " rows"],
    counts: Float[Array, " rows"],
) -> Contacts:
    """Two components touch if their rows leave no valley along the line that best parts them.

    Their sizes count for little, so a rare cluster is not lost on a large one's slope. `rows`
    are a sample, each standing for `counts` rows. Columns not `selected` have a unit shape.
    """
    n_slots, n_columns = means.shape
    pairs = np.triu_indices(n_slots, 1)
    first, second = pairs

    def square(of_pairs: Array, of_swapped: Array | None = None) -> Array:
        upper = jnp.zeros((n_slots, n_slots, *of_pairs.shape[1:]), of_pairs.dtype)
        swapped = of_pairs if of_swapped is None else of_swapped
        return upper.at[pairs].set(of_pairs).at[second, first].set(swapped)

    roots = jnp.linalg.cholesky(jnp.concatenate([shapes, (shapes[first] + shapes[second]) / 2]))
    volumes = jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    gaps = means[second] - means[first]
    lines = cho_solve((roots[n_slots:], True), gaps[:, :, None])[:, :, 0]
    lengths = jnp.sum(lines * gaps, axis=1)
    log_overlaps = (volumes[first] + volumes[second]) / 2 - volumes[n_slots:] - lengths / 8

    lines = square(lines, -lines)
    widths = jnp.sqrt(jnp.sum((lines @ shapes) * lines, axis=2)) + 1e-30
    separations = 2 * square(lengths) / (widths + widths.T)
    towards = (lines / widths[:, :, None]).astype(rows.dtype)[components]
    places = jnp.sum(towards * (rows - means.astype(rows.dtype)[components])[:, None], axis=2)
    own = (components == jnp.arange(n_slots)[:, None]).astype(rows.dtype)

    def density(offsets: Array) -> Array:
        return ((own * counts) @ jnp.exp(-((offsets / _BANDWIDTH) ** 2) / 2)).astype(float)

    edges = density(places - separations.astype(rows.dtype)[components] / 2)
    edges = jnp.minimum(edges / (density(places) + 1e-30), 1.0)
    expected = jnp.exp(-(separations**2) / (8 * (1 + _BANDWIDTH**2)))
    n_seen = own.sum(axis=1, keepdims=True) + _SEAM_PRIOR_ROWS
    edges += (expected - edges) * _SEAM_PRIOR_ROWS / n_seen
    is_full = edges + edges.T > 2 * expected + _SEAM_EXCESS
    # Borders settle in chance dips, so a valley must be deeper by one standard error.
    edges *= 1 + _SEAM_ERROR / jnp.sqrt(n_seen)
    # A small component on a large one's slope needs a somewhat deeper valley to stand apart.
    edges *= jnp.clip((sizes[:, None] / (sizes + 1e-9)) ** _SLOPE_POWER, 1, _MOST_SLOPE)
    seams = edges + edges.T

    identity = jnp.broadcast_to(jnp.eye(n_columns), shapes.shape)
    precisions = cho_solve((roots[:n_slots], True), identity)
    widening = 1 + (jnp.einsum("aij,bij->ab", precisions, shapes) - n_columns) / selected.sum()
    # Pieces of a bent cluster lie end to end, so their seam is fuller than two Gaussians'.
    overlaps = square(jnp.exp(log_overlaps))
    crossing = (jnp.minimum(widening, widening.T) > _CROSSING) & ~is_full
    crossing &= separations > _CONCENTRIC
    touching = (seams >= _LEAST_SEAM) & (overlaps > jnp.where(crossing, *_LEAST_OVERLAPS))
    heights = sizes / (jnp.diagonal(shapes, axis1=1, axis2=2) @ selected.astype(float))
    return Contacts(touching, separations, heights)
