"""A mixture of Gaussian or Student t components whose parameters are kept, for many rows.

Tempering raises the density of the rows *given* the parameters to a power. That scales each row's
count, so the prior stays conjugate and the parameters can still be integrated out.

A position holds each row's slot in "labels" and, for t components, its latent precision in
"weights", both laid out in blocks; the slots' "sizes" and "products", which follow from those;
and the parameters. These are "log_shares", and "maps": for each slot the affine map, with a lower
triangle for its matrix, that takes its rows to standard normal ones.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from jaxclust.models._blocks import Maps, Products, Rows
from jaxclust.models.contracts import PartitionPrior, Position, Scalar, pytree, static
from jaxclust.models.gaussian import restrict

Sizes = Int[Array, " slots"] | Float[Array, " slots"]


class ComponentPrior(NamedTuple):
    """Normal-inverse-Wishart on the q `selected` columns, with q + `extra_freedom` degrees."""

    mean_precision: Scalar | float
    scale: Float[Array, "columns columns"]
    extra_freedom: Scalar | float
    selected: Bool[Array, " columns"]

    @property
    def freedom(self) -> Scalar:
        return self.extra_freedom + self.selected.sum(dtype=float)

    @property
    def products(self) -> Float[Array, "columns+1 columns+1"]:
        """The prior as if it were the products of some rows."""
        return jnp.pad(self.scale, ((1, 0), (1, 0))).at[0, 0].set(self.mean_precision)

    def roots(self, products: Products) -> Products:
        """Cholesky factors. The first column gives the mean, and the rest the scatter."""
        kept = jnp.append(True, self.selected)
        return jnp.linalg.cholesky(restrict(self.products + products, kept))

    def half_freedoms(self, sizes: Sizes) -> Float[Array, "slots columns"]:
        """The gamma shapes in Bartlett's decomposition."""
        halves = (self.extra_freedom + sizes[:, None] + jnp.cumsum(self.selected)) / 2
        return jnp.where(self.selected, halves, 1.0)

    def log_marginals(self, sizes: Sizes, products: Products) -> Float[Array, " slots"]:
        """Of each slot's rows, without their weights' Jacobian; 0 for an empty slot."""
        sizes = jnp.append(sizes.astype(float), 0.0)
        logs = log_diagonals(self.roots(jnp.pad(products, ((0, 1), (0, 0), (0, 0)))))
        return log_marginals(logs, sizes, self.extra_freedom, self.selected)

    def whitening(self, products: Products) -> tuple[Maps, Float[Array, " slots"]]:
        """Maps that centre each slot and undo its scatter, and the error of its mean."""
        roots = self.roots(products)
        identity = jnp.broadcast_to(jnp.eye(roots.shape[-1]), roots.shape)
        inverses = solve_triangular(roots, identity, lower=True)
        return inverses[:, 1:] * self.selected[:, None], inverses[:, 0, 0]

    def estimates(self, sizes: Sizes, products: Products) -> Maps:
        """The maps at each slot's posterior mean and mean precision."""
        return self.whitening(products)[0] * jnp.sqrt(self.freedom + sizes)[:, None, None]


def log_marginals(logs: Any, sizes: Any, extra_freedom: Any, selected: Any) -> Any:
    """From the logged diagonals of the roots, where a last, empty slot stands for the prior.

    NumPy arrays stay on the host.
    """
    gamma = special.gammaln if isinstance(logs, np.ndarray) else gammaln
    halves = (extra_freedom + sizes[:, None] + selected.cumsum()) / 2
    normalisers = (
        gamma(selected * halves + ~selected).sum(axis=1)
        - (extra_freedom + selected.sum() + sizes) * logs[:, 1:].sum(axis=1)
        - selected.sum() * (logs[:, 0] + sizes * np.log(np.pi) / 2)
    )
    return normalisers[:-1] - normalisers[-1]


def log_diagonals(matrices: Float[Array | np.ndarray, "slots n n"]) -> Any:
    """With 0 for a column that is not selected. Here and below, NumPy in gives NumPy out."""
    xp, diagonals = matrices.__array_namespace__(), matrices.diagonal(axis1=1, axis2=2)
    return xp.log(xp.where(diagonals == 0, 1.0, diagonals))


def log_heights(maps: Maps | np.ndarray) -> Any:
    """Half the log determinant of each slot's precision."""
    return log_diagonals(maps[:, :, 1:]).sum(axis=1)


def means_of(products: Products | np.ndarray) -> Any:
    """The weighted means of the rows; 0 for an empty slot."""
    return products[:, 1:, 0] / products[:, :1, 0].clip(1e-300)


class Family(Protocol):
    """What `StudentMixture` and `FactorMixture` each say of their components."""

    def blocks_at(self, position: Position) -> Float[Array, "blocks columns+1 rows"]: ...

    def prior_at(self, position: Position) -> ComponentPrior: ...

    def tails_at(self, position: Position) -> Scalar | None:
        """The t's degrees of freedom, or None for Gaussian components."""

    def log_rest(self, position: Position) -> Scalar:
        """The part of the log-likelihood that the components do not change."""

    def log_prior(self, position: Position) -> Scalar:
        """Of the entries that the family adds to the position."""


@pytree
class ComponentModel:
    prior: PartitionPrior
    family: Family
    n_slots: int = static()
    inverse_temperature: Scalar | float = 1.0
    vectorize: bool = static(default=False)
    mesh: Mesh | None = static(default=None)

    def tempered(self, inverse_temperature: Scalar | float) -> Self:
        return dataclasses.replace(self, inverse_temperature=inverse_temperature)

    def rows(self, position: Position) -> Rows:
        return Rows(jnp.asarray(self.family.blocks_at(position)), self.vectorize, self.mesh)

    def counted(self, position: Position, centres: Float[Array, "slots columns"]) -> Position:
        """The position with its sizes and products up to date."""
        rows, weights = self.rows(position), position.get("weights")
        sizes, products = rows.products(position["labels"], weights, centres)
        return position | {"sizes": sizes, "products": products}

    def tempered_sums(self, position: Position) -> tuple[Float[Array, " slots"], Products]:
        power = self.inverse_temperature
        return power * position["sizes"].astype(float), power * position["products"]

    def log_marginal(self, position: Position) -> Scalar:
        """Of the tempered components, with their parameters integrated out."""
        return self.family.prior_at(position).log_marginals(*self.tempered_sums(position)).sum()

    def log_likelihood(self, position: Position) -> Scalar:
        """Of the rows given everything in the position, untempered."""
        maps, n_columns = position["maps"], self.family.prior_at(position).selected.sum()
        heights = log_heights(maps) - n_columns * np.log(2 * np.pi) / 2
        squares = jnp.sum((maps @ position["products"]) * maps)
        return position["sizes"] @ heights - squares / 2 + self.family.log_rest(position)

    def log_prior(self, position: Position) -> Scalar:
        """Of everything but the components' parameters."""
        partition = self.prior.log_density(position["sizes"], position)
        return partition + self.family.log_prior(position)

    def log_density(self, position: Position) -> Scalar:
        """With the parameters integrated out. Untempered, it is that of the collapsed model."""
        rest = self.inverse_temperature * self.family.log_rest(position)
        return self.log_prior(position) + self.log_marginal(position) + rest


def log_kernel(
    distances: Float[Array, "*rows"],
    tails: Scalar | None,
    n_columns: Scalar | int,
    power: Scalar | float = 1.0,
) -> Float[Array, "*rows"]:
    """A tempered row's log-density at these squared distances, its weight integrated out."""
    if tails is None:
        return distances * jnp.asarray(-power / 2, distances.dtype)
    exponent = jnp.asarray((tails + power * n_columns) / 2, distances.dtype)
    return -exponent * jnp.log(1 + distances * jnp.asarray(power / tails, distances.dtype))
