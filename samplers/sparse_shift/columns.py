"""Updates that hold the partition fixed and move all columns at once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxclust.models import variates
from jaxclust.models.atoms import OFF, Evidence, Measure, Process
from jaxclust.models.contracts import Index, Position, Scalar
from jaxclust.models.sparse_shift import Moments, SparseShiftModel, pattern_log_prior
from jaxclust.models.variates import Seed
from jaxclust.samplers.base import from_update
from jaxclust.samplers.sparse_shift._conditionals import slot_moments

Carry = TypeVar("Carry")


class ColumnsInfo(NamedTuple):
    baseline_jump_rate: Scalar


def over_clusters(
    sizes: Int[Array, " slots"], visit: Callable[[Index, Carry], Carry], carry: Carry
) -> Carry:
    """Fold `visit` over the occupied slots; empty ones cost nothing."""
    slots = jnp.arange(sizes.size)

    def first_from(slot: Index | int) -> Index:
        return jnp.where((sizes > 0) & (slots >= slot), slots, sizes.size).min()

    return jax.lax.while_loop(
        lambda state: state[0] < sizes.size,
        lambda state: (first_from(state[0] + 1), visit(*state)),
        (first_from(0), carry),
    )[1]


def column_moves(model: SparseShiftModel) -> SamplingAlgorithm:
    """Redraw the variance factors, the baselines and the shifts."""

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, ColumnsInfo]:
        factor_seed, baseline_seed, shift_seed = variates.split(variates.seed_from(rng_key), 3)
        if model.variance_shifts:
            position = _redraw_factors(factor_seed, model, position)
        position, jump = _redraw_baselines(baseline_seed, model, position)
        position, jumped = _redraw_shifts(shift_seed, model, position, jump)
        return position, ColumnsInfo(jumped.mean(dtype=float))

    return from_update(update)


class _Jump(NamedTuple):
    """Another baseline for each column, with the log of prior times Hastings ratio."""

    table: Int[Array, " columns"]
    baseline: Float[Array, " columns"]
    log_ratio: Float[Array, " columns"]


def _redraw_baselines(
    seed: Seed, model: SparseShiftModel, position: Position
) -> tuple[Position, _Jump]:
    measure_seed, members_seed = variates.split(seed)
    process, evidence = model.process(position, "baseline"), model.baseline_evidence(position)
    measure = process.draw_measure(measure_seed, position["baseline_table"], evidence)
    # Jumps land anywhere in the spread of the column's data, so near any cluster's mean.
    counts = model.weights.sum(0) + 1e-9
    centres = (model.weights * model.values).sum(0) / counts
    spreads = (model.weights * (model.values - centres) ** 2).sum(0) / counts + 0.1
    broad = Evidence(1 / spreads, centres / spreads)
    tables, values, _ = jax.vmap(process.draw_members, (0, None, 0))(
        variates.fold_in(members_seed, jnp.arange(2)),
        measure,
        jax.tree.map(lambda *both: jnp.stack(both), evidence, broad),
    )
    tilts = process.base.log_likelihood(values, broad)
    position = position | {"baseline_table": tables[0], "baseline": values[0]}
    return position, _Jump(tables[1], values[1], tilts[0] - tilts[1])


def _draw_marks(
    process: Process,
    seed: Seed,
    measure: Measure,
    evidence: Evidence,
    log_odds: Float[Array, " columns"],
) -> tuple[Int[Array, " columns"], Float[Array, " columns"], Float[Array, " columns"]]:
    """One cluster's tables and values in a layer, and each column's log Bayes factor for a mark."""
    members_seed, mark_seed = variates.split(seed)
    base = process.base
    tables, values, log_marginals = process.draw_members(members_seed, measure, evidence)
    log_factors = log_marginals - base.log_likelihood(base.neutral, evidence)
    marked = variates.uniform(mark_seed, tables.shape) < jax.nn.sigmoid(log_odds + log_factors)
    return jnp.where(marked, tables, OFF), jnp.where(marked, values, base.neutral), log_factors


def _redraw_factors(seed: Seed, model: SparseShiftModel, position: Position) -> Position:
    process, sizes = model.process(position, "factor"), model.sizes(position)
    pattern = pattern_log_prior(model.inclusion_prior, jnp.sum(sizes > 0), model.n_slots)
    moments = slot_moments(model, position)

    def visit(slot: Index, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tables, factors, n_marked = carry
        measure_seed, marks_seed = variates.split(variates.fold_in(seed, slot))
        own = Moments(*(moment[slot] for moment in moments))
        evidence = own.factor_evidence(position["shift"][slot], position["variance"])
        measure = process.draw_measure(measure_seed, tables[slot], evidence)
        others = n_marked - (tables[slot] != OFF)
        log_odds = pattern[others + 1] - pattern[others]
        table, factor, _ = _draw_marks(process, marks_seed, measure, evidence, log_odds)
        return tables.at[slot].set(table), factors.at[slot].set(factor), others + (table != OFF)

    start = (position["factor_table"], position["factor"], model.n_marked(position)["factor"])
    tables, factors, _ = over_clusters(sizes, visit, start)
    return position | {"factor_table": tables, "factor": factors}


class _Shifts(NamedTuple):
    """The shifts under the current baselines (entry 0) and under the jumps (entry 1)."""

    tables: Int[Array, "slots 2 columns"]
    values: Float[Array, "slots 2 columns"]
    n_marked: Int[Array, "2 columns"]
    log_weights: Float[Array, "2 columns"]


def _redraw_shifts(
    seed: Seed, model: SparseShiftModel, position: Position, jump: _Jump
) -> tuple[Position, Bool[Array, " columns"]]:
    """Gibbs steps for each cluster's shifts, then a jump of each baseline with all its shifts.

    Which cluster lies on the baseline could not change otherwise. The jump's marks are proposed
    independently, at the odds of a column's second mark, and corrected to their joint prior.
    """
    clusters_seed, accept_seed = variates.split(seed)
    process, sizes = model.process(position, "shift"), model.sizes(position)
    n_clusters = jnp.sum(sizes > 0)
    pattern = pattern_log_prior(model.inclusion_prior, n_clusters, model.n_slots)
    second = jnp.minimum(n_clusters, 2)
    jump_odds = pattern[second] - pattern[second - 1]
    moments = slot_moments(model, position)
    is_jump = jnp.arange(2)[:, None] == 1
    steps = is_jump * (jump.baseline - position["baseline"])

    def visit(slot: Index, shifts: _Shifts) -> _Shifts:
        measure_seed, marks_seed = variates.split(variates.fold_in(clusters_seed, slot))
        own = Moments(*(moment[slot] for moment in moments))
        evidence = own.shift_evidence(position["variance"] * model.factors(position, slot))
        table = position["shift_table"][slot]
        measure = process.draw_measure(measure_seed, table, evidence)
        others = shifts.n_marked - (~is_jump & (table != OFF))
        tables, values, log_factors = jax.vmap(partial(_draw_marks, process), (0, None, 0, 0))(
            variates.fold_in(marks_seed, jnp.arange(2)),
            measure,
            Evidence(jnp.tile(evidence.weight, (2, 1)), evidence.total - steps * evidence.weight),
            jnp.where(is_jump, jump_odds, pattern[others + 1] - pattern[others]),
        )
        fit = process.base.log_likelihood(steps, evidence)
        return _Shifts(
            shifts.tables.at[slot].set(tables),
            shifts.values.at[slot].set(values),
            others + (tables != OFF),
            shifts.log_weights + fit + jax.nn.softplus(jump_odds + log_factors),
        )

    shape = (model.n_slots, *steps.shape)
    n_marked = ~is_jump * model.n_marked(position)["shift"]
    start = _Shifts(jnp.full(shape, OFF, jnp.int32), jnp.zeros(shape), n_marked, 0 * steps)
    shifts = over_clusters(sizes, visit, start)
    log_weights = shifts.log_weights + pattern[shifts.n_marked] - jump_odds * shifts.n_marked
    log_ratio = log_weights[1] - log_weights[0] + jump.log_ratio
    jumped = jnp.log(variates.uniform(accept_seed, log_ratio.shape)) < log_ratio

    # Inside a loop `jumped` is an array; outside it would be fused, and computed for every slot.
    def settle(slot: Index, moved: Position) -> Position:
        tables, values = shifts.tables[slot], shifts.values[slot]
        return {
            "baseline_table": jnp.where(jumped, jump.table, moved["baseline_table"]),
            "baseline": jnp.where(jumped, jump.baseline, moved["baseline"]),
            "shift_table": moved["shift_table"].at[slot].set(jnp.where(jumped, *tables[::-1])),
            "shift": moved["shift"].at[slot].set(jnp.where(jumped, *values[::-1])),
        }

    names = ("baseline_table", "baseline", "shift_table", "shift")
    return position | over_clusters(sizes, settle, {name: position[name] for name in names}), jumped
