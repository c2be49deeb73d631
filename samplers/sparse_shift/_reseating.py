"""Many rounds of Gibbs steps within each process over columns, with all else held.

Atoms that overlap trade columns by a random walk, so among thousands of columns an atom comes or
goes once in hundreds of rounds. A round reads only each value's `Evidence`, and not the table.
"""

import dataclasses

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxclust.models import variates
from jaxclust.models.atoms import OFF, Evidence, Process
from jaxclust.models.contracts import Index, Position, Scalar
from jaxclust.models.sparse_shift import CONCENTRATION_PRIOR, SparseShiftModel
from jaxclust.models.variates import Seed
from jaxclust.samplers.base import from_update
from jaxclust.samplers.sparse_shift._conditionals import grid_offsets, log_seating, slot_moments

Tables = Int[Array, " cells"]


def reseating(model: SparseShiftModel, n_rounds: int) -> SamplingAlgorithm:
    """Of the baselines, the variances and the shifts in turn. The marks stay as they are."""

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, tuple[()]]:
        *seeds, shift_seed = variates.split(variates.seed_from(rng_key), 3)
        evidences = {"baseline": model.baseline_evidence, "variance": model.variance_evidence}
        for seed, (name, evidence_at) in zip(seeds, evidences.items(), strict=True):
            tables, process = position[f"{name}_table"], model.process(position, name)
            moved = _rounds(seed, process, n_rounds, evidence_at(position), tables, 0 * tables, 1)
            position = position | dict(zip(_entries(name), moved, strict=True))
        return _reseat_shifts(shift_seed, model, position, n_rounds), ()

    return from_update(update)


def _entries(name: str) -> tuple[str, str, str]:
    return name, f"{name}_table", f"{name}_concentration"


def _reseat_shifts(
    seed: Seed, model: SparseShiftModel, position: Position, n_rounds: int
) -> Position:
    """The marked cells are packed in one row of columns. If they are more, nothing moves."""
    tables = position["shift_table"]
    n_slots, n_columns = tables.shape
    cells = jnp.nonzero(tables != OFF, size=n_columns, fill_value=(n_slots, 0))
    variances = position["variance"] * position.get("factor", 1.0)
    evidence = Evidence(
        *(at[cells] for at in slot_moments(model, position).shift_evidence(variances))
    )
    packed = jnp.where(cells[0] < n_slots, tables[cells], OFF)
    process = model.process(position, "shift")
    values, packed, concentration = _rounds(
        seed, process, n_rounds, evidence, packed, cells[0], n_slots
    )
    moved = position["shift"].at[cells].set(values), tables.at[cells].set(packed), concentration
    fits = jnp.sum(tables != OFF) <= n_columns
    pairs = zip(_entries("shift"), moved, strict=True)
    return position | {name: jnp.where(fits, new, position[name]) for name, new in pairs}


def _rounds(
    seed: Seed,
    process: Process,
    n_rounds: int,
    evidence: Evidence,
    tables: Tables,
    groups: Int[Array, " cells"],
    n_groups: int,
) -> tuple[Float[Array, " cells"], Tables, Scalar]:
    """The values, the tables and the concentration. Each group has a measure of its own."""
    base, n_tables = process.base, process.n_atoms + 1
    summands = jnp.stack([tables != OFF, *evidence], axis=1)
    is_atom = jnp.arange(n_tables)[:, None] < process.n_atoms
    alone, (shape, rate) = base.log_marginal(evidence), CONCENTRATION_PRIOR

    def at(concentration: Scalar) -> Process:
        return dataclasses.replace(process, concentration=concentration)

    def one(number: Index, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, tables, concentration = carry
        seeds = variates.split(variates.fold_in(seed, number + 1), 4)
        places = jnp.where(tables == OFF, -1, groups * n_tables + tables)
        sums = jax.ops.segment_sum(summands, places, n_groups * n_tables)
        counts, *pooled = sums.T.reshape(3, n_groups, n_tables)

        def log_density(offset: Float[Array, " 1"]) -> Float[Array, " 1"]:
            moved = concentration * jnp.exp(offset[0])
            return log_seating(at(moved), counts) + shape * offset - rate * moved

        concentration *= jnp.exp(grid_offsets(seeds[0], jax.vmap(log_density), 1)[0])
        log_masses = variates.log_gamma(seeds[1], at(concentration).pseudo_counts() + counts)
        atoms = base.draw(seeds[2], Evidence(*pooled))
        terms = jnp.where(is_atom, base.log_likelihood(atoms.T[:, groups], evidence), alone)
        terms += log_masses.T[:, groups]
        uniforms = variates.uniform(seeds[3], tables.shape)
        drawn = variates.categorical(uniforms, jnp.exp(terms - terms.max(axis=0)))
        return atoms, jnp.where(tables == OFF, OFF, drawn), concentration

    start = jnp.zeros((n_groups, n_tables)), tables, jnp.asarray(process.concentration)
    atoms, tables, concentration = jax.lax.fori_loop(0, n_rounds, one, start)
    own = base.draw(variates.fold_in(seed, 0), evidence)
    return jnp.where(tables == process.n_atoms, own, atoms[groups, tables]), tables, concentration
