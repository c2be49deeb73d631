"""A member's best mixture at every count: EM from many clusters, merging two at a time."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxclust.models._members import Estimate, Member, Shares

# A merge among few clusters moves many rows, so EM needs longer to settle.
_FEW_CLUSTERS, _STEPS_AMONG_FEW, _STEPS_AMONG_MANY = 8, 6, 2


class Path(NamedTuple):
    """Entry k - 1 is for k clusters. The labels are of all the rows, chosen or not."""

    labels: Int[Array, "slots rows"]
    log_likelihoods: Float[Array, " slots"]
    prices: Float[Array, " slots"]


def settled(member: Member, shares: Shares, precisions: Shares, n_steps: Array | int) -> Estimate:
    """After that many steps of EM."""

    def step(_: int, carry: tuple[Shares, Estimate]) -> tuple[Shares, Estimate]:
        estimate = member.estimate(carry[0], carry[1].precisions)
        return jax.nn.softmax(estimate.log_joint, axis=0), estimate

    shapes = jax.eval_shape(member.estimate, shares, precisions)
    blank = jax.tree.map(jnp.zeros_like, shapes)._replace(precisions=precisions)
    return jax.lax.fori_loop(0, n_steps, step, (shares, blank))[1]


def merging_path(member: Member, start: Int[Array, " rows"], top: Array, n_slots: int) -> Path:
    """From the `top` clusters of `start` down to one. Entries beyond `top` are 0.

    Known classes hold their rows and stay apart, until there are fewer clusters than classes.
    """
    slots, dtype = jnp.arange(n_slots), member.points.dtype
    n_classes = 0 if member.known is None else member.known.max() + 1

    def descend(turn: Array, carry: tuple[Shares, Shares, Path]) -> tuple[Shares, Shares, Path]:
        last = top - 1 - turn
        n_steps = jnp.where(last < _FEW_CLUSTERS, _STEPS_AMONG_FEW, _STEPS_AMONG_MANY)
        known = None if member.known is None else jnp.where(last + 1 < n_classes, -1, member.known)
        estimate = settled(replace(member, known=known), *carry[:2], n_steps)
        densities = jax.nn.logsumexp(estimate.log_joint, axis=0)
        entry = Path(
            estimate.log_joint.argmax(axis=0).astype(jnp.int16),
            densities @ member.chosen,
            member.price(last + 1, estimate.sizes).astype(dtype),
        )
        path = jax.tree.map(lambda whole, one: whole.at[last].set(one), carry[2], entry)
        allowed = (slots[:, None] < slots) & (slots <= last)
        allowed &= (slots >= n_classes) | (last < n_classes)
        kept, gone = jnp.divmod(
            jnp.where(allowed, _costs(member, estimate), jnp.inf).argmin(), n_slots
        )
        # The last cluster takes the slot that is freed, so that the first ones are always in use.
        targets = jnp.where(slots == gone, kept, jnp.where(slots == last, gone, slots))
        moves = jax.nn.one_hot(targets, n_slots, axis=0, dtype=dtype)
        shares = jnp.exp(estimate.log_joint - densities)
        precisions = jnp.broadcast_to(jnp.sum(shares * estimate.precisions, axis=0), shares.shape)
        return moves @ shares, precisions, path

    shares = jax.nn.one_hot(start, n_slots, axis=0, dtype=dtype)
    blank = Path(jnp.zeros(shares.shape, jnp.int16), *jnp.zeros((2, n_slots), dtype))
    return jax.lax.fori_loop(0, top, descend, (shares, jnp.ones_like(shares), blank))[2]


def _costs(member: Member, estimate: Estimate) -> Float[Array, "slots slots"]:
    """Ward's, in the shared covariance for numbers and by chi-squared distance for levels."""
    sizes, means, shared, level_shares = estimate[:4]
    usual = sizes @ level_shares / sizes.sum()
    centres = jnp.hstack([means, level_shares])
    pulled = jnp.hstack([jnp.linalg.solve(shared, means.T).T, level_shares / usual])
    products = pulled @ centres.T
    distances = jnp.diagonal(products)[:, None] + jnp.diagonal(products) - 2 * products
    return distances / (1 / sizes[:, None] + 1 / sizes)
