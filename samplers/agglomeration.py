"""Greedy merging of spike-and-slab clusters (Partovi Nia and Davison 2014, section 3.3).

A table keeps what merging each pair of clusters would do to every column's log Bayes factor, so
a merge recomputes only the pairs of the new cluster. Variable selection couples the clusters, and
every pair is scored afresh from the table at each level; without it a pair needs one number.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxclust.models.contracts import Index, PartitionPrior, Scalar
from jaxclust.models.known_classes import affinity
from jaxclust.models.spike_slab import Effects, Types

# Blocks stay in the cache, and let the work shrink with the number of clusters.
_CELLS_SCORED_AT_ONCE = 2**16
_MOST_PAIRS_AT_ONCE = 512


class Tree(NamedTuple):
    """`merges` numbers the clusters as SciPy does; level 0 has every type on its own."""

    merges: Int[Array, "types-1 2"]
    log_likelihoods: Float[Array, " types"]
    log_priors: Float[Array, " types"]


class _Forest(NamedTuple):
    """The clusters of one level. The first entries of `live` are the slots still in use."""

    live: Int[Array, " slots"]
    nodes: Int[Array, " slots"]
    sizes: Int[Array, " slots"]
    classes: Int[Array, " slots"]
    sums: Float[Array, "slots parts columns"]
    log_factors: Float[Array, "slots columns"]


def table_bytes(n_types: int, n_columns: int, selects: bool) -> int:
    """The size of the table of pairs, which is nearly all the memory that a tree needs."""
    return 8 * _pairs_below(n_types) * (n_columns if selects else 1)


def agglomerate(
    types: Types,
    effects: Effects,
    prior: PartitionPrior,
    classes: Int[Array, " types"],
    n_types: Index | int,
) -> Tree:
    """Merge the pair that leaves the highest posterior, until one cluster is left.

    Types of one known class are merged first, and different known classes last. Rows past
    `n_types` are padding with no observations; the tree's entries for them mean nothing.
    """
    slots = jnp.arange(len(types.counts))
    sums = effects.sums(types)
    sizes = (slots < n_types).astype(int)
    forest = _Forest(slots, slots, sizes, classes, sums, effects.log_cluster_factors(sums))
    # Entry m is the prior's weight for growing a cluster from one item to m.
    log_size_weights = jnp.pad(jnp.cumsum(prior.log_join(slots[1:])), (2, 0))

    width = sums.shape[-1] if effects.selects else 1
    table = jax.lax.fori_loop(
        1,
        n_types,
        lambda slot, table: _tabulate(table, forest, effects, slot, slot + 1),
        jnp.zeros((max(_pairs_below(slots.size), 1), width)),
    )

    def record(tree: Tree, forest: _Forest, level: Index | int) -> Tree:
        log_gain = effects.log_gain(forest.log_factors.sum(axis=0))
        return tree._replace(
            log_likelihoods=tree.log_likelihoods.at[level].add(log_gain),
            log_priors=tree.log_priors.at[level].set(prior.log_density(forest.sizes, {})),
        )

    def climb(level: Index, carry: tuple[Tree, _Forest, Array]) -> tuple[Tree, _Forest, Array]:
        tree, forest, table = carry
        tree, count = record(tree, forest, level), n_types - level
        ranks = _best_pair(table, forest, effects, log_size_weights, count)
        merges = tree.merges.at[level].set(jnp.sort(forest.nodes[forest.live[ranks]]), mode="drop")
        forest = _merge(forest, effects, ranks, count, n_types + level)
        table = _tabulate(table, forest, effects, ranks[0], count - 1)
        return tree._replace(merges=merges), forest, table

    unshifted = jnp.full(slots.size, effects.log_unshifted(types))
    tree = Tree(jnp.zeros((slots.size - 1, 2), int), unshifted, jnp.zeros(slots.size))
    # The last turn only records its level; its merge falls on the padding or is dropped.
    return jax.lax.fori_loop(0, n_types, climb, (tree, forest, table))[0]


def _pairs_below(count: Any) -> Any:
    return count * (count - 1) // 2


def _row_of(first: Int[Array, "*#pairs"], second: Int[Array, "*#pairs"]) -> Int[Array, "*pairs"]:
    return _pairs_below(jnp.maximum(first, second)) + jnp.minimum(first, second)


def _pair_at(row: Int[Array, "*pairs"]) -> Int[Array, "2 *pairs"]:
    """The inverse of `_row_of`, smaller number first."""
    larger = ((1 + jnp.sqrt(2.0 + 8 * row)) / 2).astype(row.dtype)
    return jnp.stack([row - _pairs_below(larger), larger])


def _tabulate(
    table: Float[Array, "pairs width"],
    forest: _Forest,
    effects: Effects,
    own_rank: Index,
    count: Index,
) -> Float[Array, "pairs width"]:
    """Fill in the pairs that one of the first `count` live clusters makes with the others."""

    def fill(rank: Index, table: Array) -> Array:
        partner = forest.live[rank + (rank >= own_rank)]
        joined = effects.log_cluster_factors(forest.sums[partner] + sums)
        change = joined - forest.log_factors[partner] - log_factors
        change = change if effects.selects else change.sum(keepdims=True)
        return jax.lax.dynamic_update_index_in_dim(table, change, _row_of(partner, slot), 0)

    slot = forest.live[own_rank]
    sums, log_factors = forest.sums[slot], forest.log_factors[slot]
    return jax.lax.fori_loop(0, count - 1, fill, table)


def _best_pair(
    table: Float[Array, "pairs width"],
    forest: _Forest,
    effects: Effects,
    log_size_weights: Float[Array, " sizes"],
    count: Index,
) -> Int[Array, " 2"]:
    """The places in `live` of the two clusters to merge."""
    block_size = min(max(_CELLS_SCORED_AT_ONCE // table.shape[1], 1), _MOST_PAIRS_AT_ONCE)
    log_bayes_factors = forest.log_factors.sum(axis=0)

    def search(block: Index, best: tuple[Array, Scalar, Index]) -> tuple[Array, Scalar, Index]:
        pairs = block * block_size + jnp.arange(block_size)
        first, second = forest.live[_pair_at(pairs)]
        changes = table[_row_of(first, second)]
        scores = effects.log_gain(log_bayes_factors + changes if effects.selects else changes)
        sizes = forest.sizes[first], forest.sizes[second]
        scores += log_size_weights[sizes[0] + sizes[1]]
        scores -= log_size_weights[sizes[0]] + log_size_weights[sizes[1]]
        urgency = affinity(forest.classes[first], forest.classes[second])
        urgency = jnp.where(pairs < _pairs_below(count), urgency, -2)
        urgency, scores, pairs = map(jnp.append, best, (urgency, scores, pairs))
        winner = jnp.argmax(jnp.where(urgency == urgency.max(), scores, -jnp.inf))
        return urgency[winner], scores[winner], pairs[winner]

    start = jnp.array(-2), jnp.array(-jnp.inf), jnp.array(0)
    return _pair_at(jax.lax.fori_loop(0, -(-_pairs_below(count) // block_size), search, start)[2])


def _merge(
    forest: _Forest, effects: Effects, ranks: Int[Array, " 2"], count: Index, node: Index
) -> _Forest:
    kept, freed = both = forest.live[ranks]
    sums = forest.sums[both].sum(axis=0)
    log_factors = forest.log_factors.at[kept].set(effects.log_cluster_factors(sums))
    return _Forest(
        live=forest.live.at[ranks[1]].set(forest.live[count - 1]),
        nodes=forest.nodes.at[kept].set(node),
        sizes=forest.sizes.at[kept].add(forest.sizes[freed]).at[freed].set(0),
        classes=forest.classes.at[kept].max(forest.classes[freed]),
        sums=forest.sums.at[kept].set(sums),
        log_factors=log_factors.at[freed].set(0.0),
    )
