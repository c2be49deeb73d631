"""Bayes factors for a shift (theta) drawn from a slab, against no shift.

Gaussian data bear on a shift only through ``exp(shift * pull - shift**2 * weight / 2)``, where
`weight` is their total precision and `pull` their precision-weighted sum. Each function here is
the logarithm of that term's mean under a slab, and is 0 where there are no data.
"""

import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from jaxclust.models.contracts import Scalar

Cells = Float[Array, "*cells"]

# Beyond this many standard deviations the series for Mills' ratio is exact to 1e-12.
_TAIL = 25.0
_MILLS_SERIES = (1.0, -1.0, 3.0, -15.0, 105.0, -945.0)


def gaussian(weight: Cells, pull: Cells, variance: Scalar) -> Cells:
    spread = 1 + variance * weight
    return (variance * pull**2 / spread - jnp.log(spread)) / 2


def laplace(weight: Cells, pull: Cells, left_variance: Scalar, right_variance: Scalar) -> Cells:
    """The shift is negative or positive with equal chance, and exponential on either side."""
    left = _exponential(weight, -pull, jnp.sqrt(left_variance))
    right = _exponential(weight, pull, jnp.sqrt(right_variance))
    return log_add(left, right) - jnp.log(2.0)


def log_add(first: Cells, second: Cells) -> Cells:
    """`jnp.logaddexp` at half the cost on a CPU, for terms that are not both infinite."""
    ordered = first > second
    larger, smaller = jnp.where(ordered, first, second), jnp.where(ordered, second, first)
    return larger + jnp.log(1 + jnp.exp(smaller - larger))


def _exponential(weight: Cells, pull: Cells, scale: Scalar) -> Cells:
    """The factor is Mills' ratio at ``slack / width``, over `width`."""
    slack = 1 - pull * scale
    width = scale * jnp.sqrt(jnp.maximum(weight, 1e-100))
    # In the tail the square and the log of erfc cancel. Each branch gets harmless arguments
    # where it is not taken, or its gradient would be NaN.
    in_tail = slack > _TAIL * width
    divisor = jnp.where(in_tail, slack, width)
    ratio = jnp.where(in_tail, width, slack) / divisor
    distance, inverse = jnp.where(in_tail, 0.0, ratio), jnp.where(in_tail, ratio, 0.0)
    series = sum(term * inverse ** (2 * power) for power, term in enumerate(_MILLS_SERIES))
    body = jnp.sqrt(jnp.pi / 2) * erfc(distance / jnp.sqrt(2.0))
    return distance**2 / 2 + jnp.log(jnp.where(in_tail, series, body) / divisor)
