"""Gibbs moves for a `ComponentModel`: all parameters at once, then all rows at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, UInt64

from jaxclust.models import variates
from jaxclust.models._blocks import Block, Maps, PerRow, Rows, for_each, product, squared_lengths
from jaxclust.models._components import ComponentModel, log_heights, log_kernel
from jaxclust.models.contracts import Index, Position, Scalar
from jaxclust.models.gaussian import bartlett

# Below this many blocks, scoring every component costs too little to avoid.
_FEWEST_SCREENED_BLOCKS = 4
_SCOUT_SPACING = 32
# A component is offered to a block if it comes this near a scout's best score, or by chance.
_REACH, _CHANCE_OFFER = 9.0, 1 / 16


def draw_parameters(seed: variates.Seed, model: ComponentModel, position: Position) -> Position:
    """The shares and the maps, given the rows' components."""
    gamma_seed, normal_seed = variates.split(seed)
    prior, (sizes, products) = model.family.prior_at(position), model.tempered_sums(position)
    n_columns, occupied = prior.selected.size, position["sizes"] > 0
    joining = jnp.where(occupied, jnp.exp(model.prior.log_join(position["sizes"])), 1.0)
    logs = variates.log_gamma(gamma_seed, jnp.column_stack([joining, prior.half_freedoms(sizes)]))
    normals = variates.normal(normal_seed, (len(sizes), n_columns, n_columns + 1))
    whitening, errors = prior.whitening(products)
    maps = bartlett(jnp.exp(logs[:, 1:]), normals[:, :, 1:]) @ whitening
    maps = maps.at[:, :, 0].add(normals[:, :, 0] * errors[:, None]) * prior.selected[:, None]
    log_shares = jax.nn.log_softmax(jnp.where(occupied, logs[:, 0], -jnp.inf))
    return position | {"maps": maps, "log_shares": log_shares}


def draw_components(
    seed: variates.Seed, model: ComponentModel, position: Position, screen: bool = True
) -> tuple[Position, PerRow, Bool[Array, ""]]:
    """Each row's component given the parameters, its squared distance, and whether they moved.

    The rows' weights are integrated out, and the sums are left stale. A draw that empties a
    component is refused, which is exact under every Dirichlet-type prior. With `screen` the rows of
    a block move among the components on offer to it, which does not depend on where they are.
    """
    rows, power, own = model.rows(position), model.inverse_temperature, position["labels"]
    single, slots = rows.blocks.dtype, jnp.arange(model.n_slots, dtype=own.dtype)
    heights = position["log_shares"] + power * log_heights(position["maps"])
    n_columns = model.family.prior_at(position).selected.sum()
    law = (model.family.tails_at(position), n_columns, power)
    common = position["maps"].astype(single), (heights - heights.max()).astype(single), law
    offer_seed, rows_seed = variates.split(seed)
    offers = jnp.broadcast_to(position["sizes"] > 0, (len(own), model.n_slots))
    if screen and not rows.vectorize and len(own) >= _FEWEST_SCREENED_BLOCKS:
        offers &= _offers(offer_seed, rows, *common)

    def of_block(common: Any, block: Block, own: Array, offered: Array, seed: Array) -> Any:
        maps, heights, law = common

        def bid(slot: Index) -> tuple[Array, Array]:
            distances = squared_lengths(maps[slot], block)
            noise = -jnp.log(-jnp.log(_uniforms(variates.fold_in(seed, slot), own.shape)[0]))
            scores = heights[slot] + log_kernel(distances, *law) + noise
            return jnp.where(offered[slot], scores, -jnp.inf), distances

        def visit(slot: Index, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            best, drawn, after, before = carry
            scores, distances = bid(slot)
            return (
                jnp.maximum(scores, best),
                jnp.where(scores > best, slot, drawn),
                jnp.where(scores > best, distances, after),
                jnp.where(own == slot, distances, before),
            )

        if rows.vectorize:
            scores, distances = jax.vmap(bid)(slots)
            drawn = scores.argmax(axis=0).astype(own.dtype)
            after, before = jnp.take_along_axis(distances, jnp.stack([drawn, own]), axis=0)
        else:
            zeros, present = jnp.zeros(own.shape, single), jnp.any(own == slots[:, None], axis=1)
            start = (zeros - jnp.inf, own, zeros, zeros)
            _, drawn, after, before = for_each(offered | present, visit, start)
        moving, before = (own >= 0) & offered[own], jnp.where(own >= 0, before, 0)
        drawn = jnp.where(moving, drawn, own)
        return drawn, jnp.where(moving, after, before), before, jnp.any(drawn == slots[:, None], 1)

    seeds = variates.fold_in(rows_seed, jnp.arange(len(own)))
    drawn, after, before, filled = rows.map(of_block, common, own, offers, seeds)
    accept = _keeps_the_count(filled.any(axis=0), position["sizes"])
    moved = position | {"labels": jnp.where(accept, drawn, own)}
    return moved, jnp.where(accept, after, before), accept


def _keeps_the_count(filled: Bool[Array, " slots"], sizes: Array) -> Bool[Array, ""]:
    return jnp.all(filled == (sizes > 0))


def _offers(
    seed: variates.Seed, rows: Rows, maps: Maps, heights: Float[Array, " slots"], law: Any
) -> Bool[Array, "blocks slots"]:
    scouts = rows.blocks[:, :, ::_SCOUT_SPACING].transpose(1, 0, 2)
    whitened = product(maps.reshape(-1, len(scouts)), scouts.reshape(len(scouts), -1))
    distances = jnp.sum(whitened.reshape(len(maps), -1, *scouts.shape[1:]) ** 2, axis=1)
    scores = heights[:, None, None] + log_kernel(distances, *law)
    near = jnp.any(scores > scores.max(axis=0) - _REACH, axis=2)
    return (near | (variates.uniform(seed, near.shape) < _CHANCE_OFFER)).T


def draw_weights(
    seed: variates.Seed, model: ComponentModel, position: Position, distances: PerRow
) -> Position:
    """The latent precisions of t components' rows, given their squared distances."""
    power, n_columns = model.inverse_temperature, position["maps"].shape[1]
    tails: Any = model.family.tails_at(position)
    gammas = _gammas(seed, (tails + power * n_columns) / 2, distances.shape)
    weights = 2 * gammas / (tails + power * distances).astype(distances.dtype)
    return position | {"weights": jnp.where(position["labels"] >= 0, weights, 1)}


def _uniforms(seed: variates.Seed, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Two arrays in single precision, strictly between 0 and 1."""
    counters = jnp.arange(np.prod(shape), dtype=jnp.uint64).reshape(shape)
    bits: UInt64[Array, "..."] = variates.fold_in(seed, counters)
    high, low = ((part & (2**23 - 1)).astype(jnp.int32) for part in (bits >> 32, bits))
    return (high.astype(jnp.float32) + 0.5) * 2.0**-23, (low.astype(jnp.float32) + 0.5) * 2.0**-23


def _gammas(seed: variates.Seed, shape: Scalar, size: tuple[int, ...]) -> Array:
    """Marsaglia and Tsang (2000) for one shape above 1, in single precision for speed."""
    offset = (shape - 1 / 3).astype(jnp.float32)

    def attempt(carry: tuple[variates.Seed, Array]) -> tuple[variates.Seed, Array]:
        seed, draw_seed = variates.split(carry[0])
        for_normal, for_test = _uniforms(draw_seed, size)
        noise = ndtri(for_normal)
        cube = (1 + noise * jax.lax.rsqrt(9 * offset)) ** 3
        bound = noise**2 / 2 + offset * (1 - cube + jnp.log(jnp.abs(cube)))
        return seed, jnp.where((carry[1] > 0) | (jnp.log(for_test) >= bound), carry[1], cube)

    start = (seed, jnp.zeros(size, jnp.float32))
    return offset * jax.lax.while_loop(lambda carry: jnp.any(carry[1] <= 0), attempt, start)[1]
