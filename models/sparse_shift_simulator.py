"""Draws from the sparse-shift mixture, made top down with nothing integrated out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxclust.models import variates
from jaxclust.models.atoms import OFF, Evidence, Process
from jaxclust.models.contracts import Position, Scalar
from jaxclust.models.partition_priors import DirichletProcess
from jaxclust.models.sparse_shift import (
    CONCENTRATION_PRIOR,
    RHO_SHAPE,
    VARIANCE_PRIOR,
    SparseShiftModel,
)
from jaxclust.models.variates import Seed

_SLAB_SHAPE = 9.0


def draw_position(rng_key: PRNGKeyArray, model: SparseShiftModel) -> Position:
    """A draw from the prior, for a model with a slot for each item and no bound on the count."""
    seeds = iter(variates.split(variates.seed_from(rng_key), 10))
    n_items, n_columns = model.values.shape
    processes = ("baseline", "variance", *model.layers)
    names = ["concentration", *(f"{name}_concentration" for name in processes)]
    assert isinstance(model.prior, DirichletProcess)
    priors = [(model.prior.shape, model.prior.rate), *[CONCENTRATION_PRIOR] * len(processes)]
    shapes, rates = jnp.array(priors).T
    concentrations = jnp.exp(variates.log_gamma(next(seeds), shapes)) / rates
    position = dict(zip(names, concentrations, strict=True))
    position["slab_variance"] = VARIANCE_PRIOR.draw(next(seeds), Evidence(*jnp.zeros(2)))
    position["labels"] = _seat_items(next(seeds), position["concentration"], n_items)
    occupied = model.sizes(position)[:, None] > 0

    for name in ("baseline", "variance"):
        everywhere = jnp.ones((1, n_columns), bool)
        tables, values = _draw_rows(next(seeds), model.process(position, name), everywhere)
        position |= {f"{name}_table": tables[0], name: values[0]}
    rho_shapes = RHO_SHAPE * jnp.array([1, 1 / model.inclusion_prior - 1])
    for layer in model.layers:
        rho_seed, pi_seed = variates.split(next(seeds))
        masses = variates.log_gamma(rho_seed, jnp.tile(rho_shapes, (n_columns, 1)))
        rho = jax.nn.sigmoid(masses[:, 0] - masses[:, 1])
        gate, quantile, mark = variates.uniform(pi_seed, (3, model.n_slots, n_columns))
        pi = (gate < rho) * quantile ** (1 / _SLAB_SHAPE)
        marked = occupied & (mark < pi)
        tables, values = _draw_rows(next(seeds), model.process(position, layer), marked)
        position |= {f"{layer}_table": tables, layer: values}
    return position


def draw_values(rng_key: PRNGKeyArray, position: Position) -> Float[Array, "items columns"]:
    """A table drawn from the likelihood."""
    labels = position["labels"]
    means = position["baseline"] + position["shift"][labels]
    variances = position["variance"] * (position["factor"][labels] if "factor" in position else 1)
    return means + jnp.sqrt(variances) * variates.normal(variates.seed_from(rng_key), means.shape)


def _seat_items(seed: Seed, concentration: Scalar, n_items: int) -> Int[Array, " items"]:
    """The Chinese restaurant: an item joins an earlier one, or opens the slot of its own number."""
    items = jnp.arange(n_items, dtype=jnp.int32)
    earlier = jnp.floor(variates.uniform(seed, (n_items,)) * (items + concentration))
    leaders = jnp.minimum(earlier, items).astype(jnp.int32)
    return jax.lax.fori_loop(0, n_items.bit_length(), lambda _, links: links[links], leaders)


def _draw_rows(seed: Seed, process: Process, marked: Array) -> tuple[Array, Array]:
    """One realisation of the process for each row of `marked`, and its columns' values."""
    weight_seed, table_seed, value_seed = variates.split(seed, 3)
    (n_rows, n_columns), n_tables = marked.shape, process.n_atoms + 1
    masses = variates.log_gamma(weight_seed, jnp.tile(process.pseudo_counts()[:, None], n_rows))
    weights = jax.nn.softmax(masses, axis=0)[:, :, None]
    tables = variates.categorical(variates.uniform(table_seed, marked.shape), weights)
    tables = jnp.where(marked, tables, OFF)
    draws = process.base.draw(value_seed, Evidence(*jnp.zeros((2, n_rows, n_tables + n_columns))))
    return tables, process.values(tables, draws[:, :n_tables], draws[:, n_tables:])
