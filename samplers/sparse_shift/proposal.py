"""The paper's sequential proposal of a whole cluster's shifts, for several clusters at once.

Column by column, it chooses between no shift, an atom that earlier columns took and a new one,
with the atoms integrated out; then it draws the atoms. A move needs the density of what it would
remove as well as of what it adds, so each call scores some current clusters and draws as many.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxclust.models import variates
from jaxclust.models.atoms import OFF, Evidence, Process
from jaxclust.models.contracts import Position
from jaxclust.models.sparse_shift import Moments, SparseShiftModel
from jaxclust.models.variates import Seed

#: ``(layer, rough log Bayes factors) -> log odds`` with which each column's mark is proposed.
MarkOdds = Callable[[str, Float[Array, "clusters columns"]], Float[Array, "*#clusters columns"]]


class Proposal(NamedTuple):
    """The scored clusters, then the drawn ones.

    `log_ratios` are the paper's log(Q0 / Q), prior over proposal, without the prior on which
    columns are marked: that is shared between clusters.
    """

    rows: Position
    log_ratios: Float[Array, " clusters"]


def propose_clusters(
    seed: Seed,
    model: SparseShiftModel,
    position: Position,
    slots: Int[Array, " scored"],
    moments: Moments,
    variance: Float[Array, "*#clusters columns"],
    mark_odds: MarkOdds,
) -> Proposal:
    """Score the clusters in `slots` and draw as many, each guided by its row of `moments`."""
    rows: Position = {}
    log_ratios = jnp.zeros(2 * slots.size)
    for layer, layer_seed in zip(model.layers, variates.split(seed), strict=False):
        if layer == "shift":
            evidence = moments.shift_evidence(variance)
        else:
            evidence = moments.factor_evidence(rows["shift"], variance)
        process = model.process(position, layer)
        off = process.base.log_likelihood(process.base.neutral, evidence)
        log_odds = mark_odds(layer, process.base.log_marginal(evidence) - off)
        tables, values, log_normalisers = _walk_columns(
            layer_seed, process, evidence, log_odds - off, position[f"{layer}_table"][slots]
        )
        values = values.at[: slots.size].set(position[layer][slots])
        gains = process.base.log_likelihood(values, evidence) - off + log_odds
        log_ratios += log_normalisers - jnp.where(tables != OFF, gains, 0.0).sum(1)
        rows |= {layer: values, f"{layer}_table": tables}
    return Proposal(rows, log_ratios)


def _walk_columns(
    seed: Seed,
    process: Process,
    evidence: Evidence,
    log_offsets: Float[Array, "clusters columns"],
    scored: Int[Array, "scored columns"],
) -> tuple[Int[Array, "clusters columns"], Float[Array, "clusters columns"], Array]:
    """Tables, values, and the log of the product of the normalisers of the columns' choices."""
    table_seed, value_seed = variates.split(seed)
    base, n_clusters = process.base, len(log_offsets)
    numbers = jnp.arange(process.n_atoms + 1)[:, None]
    is_scored = jnp.arange(n_clusters) < len(scored)

    def choose(urn: Array, column: Array) -> tuple[Array, tuple[Array, Array]]:
        masses, weights, totals, log_marginals = urn
        weight, total, log_offset, uniform, given = column
        joined = Evidence(weights + weight, totals + total)
        log_joined = base.log_marginal(joined)
        terms = log_joined - log_marginals + log_offset
        peak = jnp.maximum(terms.max(0), 0.0)
        chances = [jnp.exp(-peak) * masses.sum(0), *(masses * jnp.exp(terms - peak))]
        drawn = variates.categorical(uniform, chances) + OFF
        table = jnp.where(is_scored, given.astype(jnp.int32), drawn)
        seated = numbers == table
        # The last table is the base measure itself, which learns nothing from its columns.
        learnt = jnp.where(
            seated & (numbers < process.n_atoms), jnp.stack([*joined, log_joined]), urn[1:]
        )
        log_normaliser = peak + jnp.log(sum(chances) / masses.sum(0))
        return jnp.concatenate([(masses + seated)[None], learnt]), (table, log_normaliser)

    uniforms = variates.uniform(table_seed, log_offsets.shape)
    columns = jnp.stack([*evidence, log_offsets, uniforms, jnp.tile(scored, (2, 1))])
    urn = jnp.zeros((4, len(numbers), n_clusters)).at[0].add(process.pseudo_counts()[:, None])
    urn, choices = jax.lax.scan(choose, urn, columns.transpose(2, 0, 1))
    tables, log_normalisers = choices
    # One draw serves the atoms and the columns that stand alone.
    pooled = Evidence(urn[1].T, urn[2].T)
    draws = base.draw(value_seed, jax.tree.map(lambda *both: jnp.hstack(both), pooled, evidence))
    values = process.values(tables.T, draws[:, : len(numbers)], draws[:, len(numbers) :])
    return tables.T, values, log_normalisers.sum(0)


def write_rows(
    position: Position, slots: Int[Array, "*c"], rows: Position, accept: Bool[Array, ""]
) -> Position:
    """The position with `rows` in `slots`, if `accept`."""
    return position | {
        name: position[name].at[slots].set(jnp.where(accept, row, position[name][slots]))
        for name, row in rows.items()
    }
