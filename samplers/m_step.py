"""The M-step of the contaminated mixture, for every covariance structure and mean design.

The structure is data, not code: one compiled program serves all of them. Every update below
raises the expected complete log-likelihood, so stopping after any number of cycles keeps EM
monotone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve
from jaxtyping import Array, Float, Int

from jaxclust.models.contaminated import Mixture, Moments, factorise, invert, outer
from jaxclust.models.contracts import Index, Scalar

#: The letters of a structure, in the order of their codes in `Constraints.letters`.
LETTERS = "UEF"
UNCONSTRAINED, EQUAL, FIXED = range(3)

#: A variance taken about the origin is lost to rounding not far below this share of its square.
ROUNDING = 1e-12
# Below this share of the rows a component counts as empty.
_EMPTY = 1e-14

Vectors = Float[Array, "components columns"]
#: Matrices, or only their diagonals when the columns are independent.
Matrices = Float[Array, "components columns *columns"]


class MeanDesign(NamedTuple):
    """``means = offset + basis @ coefficients``; components may share coefficients."""

    #: Orthonormal over its first two axes together.
    basis: Float[Array, "components columns coefficients"]
    offset: Vectors


class Constraints(NamedTuple):
    #: The codes of size, profile and correlation.
    letters: Int[Array, " 3"]
    #: The standard deviations when size and profile are both fixed.
    fixed_scales: Float[Array, " columns"]
    fixed_correlation: Float[Array, "columns columns"] | None
    #: Added to each variance, so that a collapsing component keeps a finite density.
    variance_floor: Float[Array, " columns"]
    design: MeanDesign | None


def _pool(letter: Index, shares: Float[Array, " components"], own: Array) -> Array:
    """The components' weighted mean where they must be equal, else each one's own value."""
    weighted = own * shares.reshape(-1, *[1] * (own.ndim - 1))
    return jnp.where(letter == EQUAL, weighted.sum(0, keepdims=True), own)


def _legal_scales(
    scales: Vectors, shares: Float[Array, " components"], constraints: Constraints
) -> Vectors:
    """Nearby scales that obey the structure, so that any mixture can be a start."""
    size_letter, profile_letter, _ = constraints.letters
    logs = jnp.log(scales / constraints.fixed_scales[None])
    sizes = logs.mean(1, keepdims=True)
    profiles = jnp.where(profile_letter == FIXED, 0, _pool(profile_letter, shares, logs - sizes))
    sizes = jnp.where(size_letter == FIXED, 0, _pool(size_letter, shares, sizes))
    return constraints.fixed_scales[None] * jnp.exp(sizes + profiles)


def _modelled_means(
    mixture: Mixture, centres: Vectors, shares: Float[Array, " components"], design: MeanDesign
) -> Vectors:
    """Step ia: generalised least squares, over all components at once."""
    precisions = factorise(mixture).precisions
    if precisions.ndim == 2:
        weighted = precisions[:, :, None] * design.basis
    else:
        weighted = precisions @ design.basis
    weighted *= shares[:, None, None]
    normal = jnp.einsum("kcp,kcq->pq", weighted, design.basis)
    target = jnp.einsum("kcp,kc->p", weighted, centres - design.offset)
    return design.offset + design.basis @ solve(normal, target, assume_a="pos")


def _update_covariances(
    mixture: Mixture, scatter: Matrices, shares: Float[Array, " components"], rules: Constraints
) -> Mixture:
    size_letter, profile_letter, correlation_letter = rules.letters
    scales, correlations = mixture.scales, None
    if rules.fixed_correlation is None:
        terms = scatter / scales**2
        positive, negative = terms, jnp.zeros_like(terms)
    else:
        # Step iia: maximise over any matrix, and absorb its diagonal into the scales.
        pooled = _pool(correlation_letter, shares, scatter / outer(scales))
        roots = jnp.sqrt(jnp.diagonal(pooled, axis1=1, axis2=2))
        is_fixed = correlation_letter == FIXED
        correlations = jnp.where(is_fixed, rules.fixed_correlation[None], pooled / outer(roots))
        scales = jnp.where(is_fixed, scales, scales * roots)
        terms = invert(correlations)[0] * scatter / outer(scales)
        positive, negative = jnp.maximum(terms, 0).sum(2), jnp.maximum(-terms, 0).sum(2)

    # Step iiia: dividing the scales by u costs u'Au/2 - sum(log u), A being `terms`. Bounding
    # each product u_i u_j separates the columns; the bound is tight when A is diagonal.
    squares = (1 + _pool(profile_letter, shares, negative)) / _pool(
        profile_letter, shares, positive
    )
    divisors = jnp.where(profile_letter == FIXED, 1, jnp.sqrt(squares))

    # Step iv.
    if correlations is None:
        growth = (terms * divisors**2).mean(1, keepdims=True)
    else:
        growth = (terms * outer(divisors)).sum(2).mean(1, keepdims=True)
    growth = jnp.where(size_letter == FIXED, 1, _pool(size_letter, shares, growth))
    return mixture._replace(scales=scales / divisors * jnp.sqrt(growth), correlations=correlations)


def maximise(
    moments: Moments, mixture: Mixture, constraints: Constraints, max_cycles: int = 4
) -> Mixture:
    """Cycle through means, correlations, profiles and sizes, starting from `mixture`.

    One cycle is exact where a closed form exists; otherwise the cycles converge to the maximum.
    """
    independent = mixture.correlations is None
    total = moments.sizes.sum()
    empty = moments.sizes[1:, None] < _EMPTY * total
    sizes = jnp.maximum(moments.sizes[1:], _EMPTY * total)
    shares = sizes / sizes.sum()
    centres = jnp.where(empty, 0, moments.first / sizes[:, None])
    floor = constraints.variance_floor[None]
    if independent:
        second = jnp.where(empty, 0, moments.second / sizes[:, None])
        spread = second - centres**2 + jnp.maximum(floor, ROUNDING * second)
    else:
        second = jnp.where(empty[:, :, None], 0, moments.second / sizes[:, None, None])
        floor = jnp.maximum(floor, ROUNDING * jnp.diagonal(second, axis1=1, axis2=2))
        spread = second - outer(centres) + floor[:, :, None] * jnp.eye(centres.shape[1])[None]

    def cycle(state: tuple[Mixture, Scalar, Index]) -> tuple[Mixture, Scalar, Index]:
        before, _, count = state
        after, scatter = before, spread
        if constraints.design is not None:
            means = _modelled_means(before, centres, shares, constraints.design)
            after = before._replace(means=means)
            scatter += (centres - means) ** 2 if independent else outer(centres - means)
        after = _update_covariances(after, scatter, shares, constraints)
        moves = abs(after.scales - before.scales) + abs(after.means - before.means)
        return after, jnp.where(empty, 0, moves / after.scales).max(), count + 1

    def unsettled(state: tuple[Mixture, Scalar, Index]) -> Array:
        return (state[1] > 1e-11) & (state[2] < max_cycles)

    scales = _legal_scales(mixture.scales, shares, constraints)
    weights = (moments.sizes / total).at[1:].multiply(~empty[:, 0])
    start = Mixture(weights, centres, scales, mixture.correlations)
    return jax.lax.while_loop(unsettled, cycle, (start, jnp.array(jnp.inf), jnp.array(0)))[0]
