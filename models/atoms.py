"""Dirichlet processes over columns, cut to a fixed number of atoms so that columns move at once.

A process with concentration c and L atoms has Dirichlet weights on L draws from its base measure
and, last, on the base measure itself, with parameters c / (c + L) each and c^2 / (c + L). It tends
to the Dirichlet process as L grows, and is the plain base measure at L = 0. A column's *table* is
its atom, L when its value is its own draw from the base, or `OFF` when it takes no part.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from jaxclust.models import variates
from jaxclust.models.contracts import Scalar, pytree, static
from jaxclust.models.variates import Seed

OFF = -1


class Evidence(NamedTuple):
    """What data say about a value, in a form that adds up.

    For a mean: the precision, and the precision times the average. For a variance: half the count,
    and half the sum of squares.
    """

    weight: Float[Array, "*batch"]
    total: Float[Array, "*batch"]


@pytree
class Normal:
    """A centred normal base measure for means."""

    variance: Scalar | float
    neutral = 0.0

    def log_likelihood(self, values: Array | float, evidence: Evidence) -> Array:
        return values * (evidence.total - values * evidence.weight / 2)

    def log_marginal(self, evidence: Evidence) -> Array:
        spread = 1 + self.variance * evidence.weight
        return (self.variance * evidence.total**2 / spread - jnp.log(spread)) / 2

    def draw(self, seed: Seed, evidence: Evidence) -> Array:
        precision = evidence.weight + 1 / self.variance
        noise = variates.normal(seed, precision.shape)
        return (evidence.total + noise * jnp.sqrt(precision)) / precision


@pytree
class InverseGamma:
    """An inverse-gamma base measure for variances and for the factors that multiply them."""

    shape: float = static()
    scale: float = static()
    neutral = 1.0

    def log_likelihood(self, values: Array | float, evidence: Evidence) -> Array:
        return -evidence.weight * jnp.log(values) - evidence.total / values

    def log_marginal(self, evidence: Evidence) -> Array:
        shape = self.shape + evidence.weight
        normaliser = self.shape * jnp.log(self.scale) - gammaln(self.shape)
        return normaliser + gammaln(shape) - shape * jnp.log(self.scale + evidence.total)

    def draw(self, seed: Seed, evidence: Evidence) -> Array:
        log_precision = variates.log_gamma(seed, self.shape + evidence.weight)
        return (self.scale + evidence.total) * jnp.exp(-log_precision)


class Measure(NamedTuple):
    """One realisation of a process. The last atom is a placeholder for the base measure."""

    atoms: Float[Array, " tables"]
    log_weights: Float[Array, " tables"]


def at_tables(
    tables: Int[Array, "*batch columns"], n_atoms: int
) -> Float[Array, "*batch tables columns"]:
    """One-hot form of `tables`."""
    return (tables[..., None, :] == jnp.arange(n_atoms + 1)[:, None]).astype(float)


@pytree
class Process:
    """The prior of one value for each column."""

    base: Normal | InverseGamma
    concentration: Float[Array, "*batch"]
    n_atoms: int = static()

    def pseudo_counts(self) -> Float[Array, "*batch tables"]:
        concentration = self.concentration[..., None]
        is_atom = jnp.arange(self.n_atoms + 1) < self.n_atoms
        shares = jnp.where(is_atom, 1, concentration) / (concentration + self.n_atoms)
        return concentration * shares

    def draw_measure(
        self, seed: Seed, tables: Int[Array, " columns"], evidence: Evidence
    ) -> Measure:
        """The atoms and weights, given the columns at each table."""
        atom_seed, weight_seed = variates.split(seed)
        summands = jnp.stack([jnp.ones(tables.shape), *evidence])
        counts, *pooled = (summands[:, None] * at_tables(tables, self.n_atoms)).sum(-1)
        masses = variates.log_gamma(weight_seed, self.pseudo_counts() + counts)
        masses -= masses.max()
        log_weights = masses - jnp.log(jnp.exp(masses).sum())
        return Measure(self.base.draw(atom_seed, Evidence(*pooled)), log_weights)

    def log_terms(self, measure: Measure, evidence: Evidence) -> Float[Array, "tables columns"]:
        """Log of each table's weight times its likelihood of each column's data."""
        shared = self.base.log_likelihood(measure.atoms[:, None], evidence)
        is_atom = jnp.arange(self.n_atoms + 1)[:, None] < self.n_atoms
        own = self.base.log_marginal(evidence)
        return measure.log_weights[:, None] + jnp.where(is_atom, shared, own)

    def draw_members(
        self, seed: Seed, measure: Measure, evidence: Evidence
    ) -> tuple[Int[Array, " columns"], Float[Array, " columns"], Float[Array, " columns"]]:
        """Each column's table and value, and the log marginal likelihood of its data."""
        table_seed, value_seed = variates.split(seed)
        terms = self.log_terms(measure, evidence)
        peak = terms.max(0)
        weights = jnp.exp(terms - peak)
        tables = variates.categorical(variates.uniform(table_seed, peak.shape), weights)
        values = self.values(tables, measure.atoms, self.base.draw(value_seed, evidence))
        return tables, values, peak + jnp.log(weights.sum(0))

    def values(
        self,
        tables: Int[Array, "*batch columns"],
        atoms: Float[Array, "*batch tables"],
        own: Float[Array, "*batch columns"],
    ) -> Float[Array, "*batch columns"]:
        """Look up each column's atom, its `own` draw or the neutral value."""
        shared = jnp.take_along_axis(atoms, jnp.maximum(tables, 0), axis=-1, mode="clip")
        values = jnp.where(tables == self.n_atoms, own, shared)
        return jnp.where(tables == OFF, self.base.neutral, values)
