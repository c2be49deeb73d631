"""A Gaussian mixture plus a uniform contamination term (Bartolucci and Chiaromonte).

Rows come in blocks, columns first, so that an operation runs along the rows of a block and its
temporaries stay in cache. Values are centred by the caller: densities and moments are taken about
the origin, which turns each into one matrix product.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from jaxclust.models.contracts import Scalar

LOG_TWO_PI = float(np.log(2 * np.pi))


class Mixture(NamedTuple):
    """The parameters. A component of weight zero is switched off, and EM leaves it so."""

    #: The contamination term first, then the components.
    weights: Float[Array, " components+1"]
    means: Float[Array, "components columns"]
    #: Standard deviations: the paper's sigma times nu.
    scales: Float[Array, "components columns"]
    #: None stands for identity matrices, which are then never built.
    correlations: Float[Array, "components columns columns"] | None


class Gaussians(NamedTuple):
    """The components, in the forms in which blocks of rows use them."""

    means: Float[Array, "components columns"]
    #: Matrices, or only their diagonals when the columns are independent.
    precisions: Float[Array, "components columns *columns"]
    log_peaks: Float[Array, " components"]


#: For each component, weighted sums of 1, of the columns and of their products, side by side.
Sums = Float[Array, "components terms"]
Summing = Callable[[Float[Array, "components rows"]], Sums]
Cells = Float[Array, "components columns rows"]


class Block(Protocol):
    """Some rows. A stack of blocks has the same type, with one more leading axis."""

    @property
    def values(self) -> Float[Array, "columns rows"]:
        """NaN marks a missing cell."""

    @property
    def weights(self) -> Float[Array, " rows"]:
        """How often each row counts; zero for padding."""

    @property
    def log_uniform(self) -> Float[Array, " rows"]:
        """The contamination term's log-density of each row's observed cells."""

    def condition(self, gaussians: Gaussians) -> tuple[Float[Array, "components rows"], Summing]:
        """Log-densities of the observed cells, and the map from row weights to expected sums."""

    def complete(self, gaussians: Gaussians) -> tuple[Cells, Cells]:
        """Each cell's mean and variance under each component, given the row's observed cells."""


def invert(
    matrices: Float[Array, "*batch columns columns"],
) -> tuple[Float[Array, "*batch columns columns"], Float[Array, "*batch"]]:
    """Inverses and log-determinants; NaN where a matrix is not positive definite."""
    factors = jnp.linalg.cholesky(matrices)
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1]), matrices.shape)
    diagonals = jnp.diagonal(factors, axis1=-2, axis2=-1)
    return cho_solve((factors, True), identity), 2 * jnp.log(diagonals).sum(-1)


def outer(vectors: Float[Array, "*batch columns"]) -> Float[Array, "*batch columns columns"]:
    return vectors[..., :, None] * vectors[..., None, :]


def factorise(mixture: Mixture) -> Gaussians:
    log_peaks = -(jnp.log(mixture.scales) + LOG_TWO_PI / 2).sum(1)
    if mixture.correlations is None:
        return Gaussians(mixture.means, mixture.scales**-2, log_peaks)
    inverses, log_determinants = invert(mixture.correlations)
    precisions = inverses / outer(mixture.scales)
    return Gaussians(mixture.means, precisions, log_peaks - log_determinants / 2)


def memberships(
    weights: Float[Array, " components+1"],
    block: Block,
    log_densities: Float[Array, "components rows"],
) -> tuple[Float[Array, "components+1 rows"], Float[Array, " rows"]]:
    """Each row's membership probabilities (eq. 6), and its log-density under the mixture."""
    joint = jnp.concatenate([block.log_uniform[None], log_densities]) + jnp.log(weights)[:, None]
    largest = joint.max(0)
    odds = jnp.exp(joint - largest[None])
    total = odds.sum(0)
    return odds / total[None], largest + jnp.log(total)


def pack(
    sizes: Float[Array, " components"],
    first: Float[Array, "components columns"],
    second: Float[Array, "components columns columns"],
) -> Sums:
    left, right = np.triu_indices(first.shape[1])
    return jnp.concatenate([sizes[:, None], first, second[:, left, right]], axis=1)


class Moments(NamedTuple):
    """What an E-step hands to the M-step."""

    log_likelihood: Scalar
    #: Expected numbers of rows, the contamination term's first.
    sizes: Float[Array, " components+1"]
    first: Float[Array, "components columns"]
    #: Matrices, or only their diagonals when the columns are independent.
    second: Float[Array, "components columns *columns"]


def expect(stacks: tuple[Block, ...], mixture: Mixture) -> Moments:
    """The E-step, one block at a time."""
    gaussians = factorise(mixture)
    n_components, n_columns = mixture.means.shape
    left, right = np.triu_indices(0 if mixture.correlations is None else n_columns)

    def add(totals: tuple, block: Block) -> tuple[tuple, None]:
        log_densities, summing = block.condition(gaussians)
        probabilities, log_mixture = memberships(mixture.weights, block, log_densities)
        counted = probabilities * block.weights[None]
        terms = (log_mixture * block.weights).sum(), counted[0].sum(), summing(counted[1:])
        return jax.tree.map(jnp.add, totals, terms), None

    n_terms = 1 + n_columns + (len(left) or n_columns)
    totals = jnp.zeros(()), jnp.zeros(()), jnp.zeros((n_components, n_terms))
    for stack in stacks:
        totals, _ = jax.lax.scan(add, totals, stack)
    log_likelihood, contaminated, sums = totals
    first, second = sums[:, 1 : 1 + n_columns], sums[:, 1 + n_columns :]
    if mixture.correlations is not None:
        places = np.empty((n_columns, n_columns), np.int32)
        places[left, right] = places[right, left] = np.arange(len(left))
        second = second[:, places]
    return Moments(log_likelihood, jnp.append(contaminated, sums[:, 0]), first, second)


@jax.jit
def classify(stack: Block, mixture: Mixture) -> Float[Array, "blocks components+1 rows"]:
    """Membership probabilities, the contamination term's first."""
    gaussians = factorise(mixture)
    return jax.lax.map(
        lambda block: memberships(mixture.weights, block, block.condition(gaussians)[0])[0], stack
    )


@jax.jit
def impute(
    stack: Block, mixture: Mixture, uniform_moments: Float[Array, "2 columns"]
) -> Float[Array, "blocks 2 columns rows"]:
    """Means and variances of the missing cells, given those of the contamination term."""
    gaussians = factorise(mixture)

    def mix(block: Block) -> Float[Array, "2 columns rows"]:
        probabilities = memberships(mixture.weights, block, block.condition(gaussians)[0])[0]
        means, variances = (
            jnp.concatenate([jnp.broadcast_to(uniform[None, :, None], own[:1].shape), own])
            for uniform, own in zip(uniform_moments, block.complete(gaussians), strict=True)
        )
        mean = (probabilities[:, None] * means).sum(0)
        variance = (probabilities[:, None] * (variances + (means - mean[None]) ** 2)).sum(0)
        return jnp.stack([mean, variance])

    return jax.lax.map(mix, stack)
