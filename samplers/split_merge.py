"""Moves of whole clusters, after Jain and Neal (2004).

The launch state is built by sequential allocation (Dahl 2003) rather than at random, which finds
a good split of a large cluster in far fewer restricted scans.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.proposal import static_binomial_sampling
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxclust.models.contracts import Index, Model, Position, Scalar, slot_sizes
from jaxclust.samplers.base import from_update, move_if_needed, pick_by_count

__all__ = ["SplitMergeInfo", "merge_and_split", "split_merge"]

Labels = Int[Array, " items"]


class SplitMergeInfo(NamedTuple):
    acceptance_rate: Scalar
    out_of_slots: Bool[Array, ""]


class _Split(NamedTuple):
    """A split, whose halves are in two slots past the last, and the last scan's probability."""

    labels: Labels
    with_second: Bool[Array, " items"]
    log_density: Scalar
    log_probability: Scalar


def split_merge(model: Model, n_scans: int = 1) -> SamplingAlgorithm:
    """Pick two items; propose to split their cluster if they share one, else to merge theirs.

    The first item comes from a cluster picked uniformly, so that small clusters get their turn.
    `n_scans` restricted Gibbs scans refine the launch state.
    """

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, SplitMergeInfo]:
        labels = position["labels"]
        choice_key, split_key = jax.random.split(rng_key)
        uniforms = jax.random.uniform(choice_key, (4,))
        sizes = slot_sizes(labels, model.n_slots + 1)
        first = pick_by_count(uniforms[0], labels == pick_by_count(uniforms[1], sizes > 0))
        second = (first + 1 + (uniforms[2] * (labels.size - 1)).astype(jnp.int32)) % labels.size
        splitting = labels[first] == labels[second]
        merged = jnp.where(labels == labels[second], labels[first], labels)

        def log_choice(labels: Labels) -> Scalar:
            sizes = slot_sizes(labels, model.n_slots + 2).astype(float)
            return -jnp.log(jnp.sum(sizes > 0) * sizes[labels[first]])

        before, after_merge = jax.lax.map(
            lambda labels: model.log_density(position | {"labels": labels}),
            jnp.stack([labels, merged]),
        )
        needed = before + log_choice(labels) + jnp.log(uniforms[3])
        after_merge += log_choice(merged)
        # The reverse split has probability 1 at most, so most merges fail without being replayed.
        hopeful = splitting | (after_merge > needed)
        split = _allocate(
            split_key,
            model,
            position,
            merged,
            jnp.stack([first, second]),
            ~splitting,
            n_scans,
            hopeful,
        )
        after_split = split.log_density + log_choice(split.labels)
        after = jnp.where(
            splitting, after_split - split.log_probability, after_merge + split.log_probability
        )
        accept = hopeful & (after > needed)
        # A full chain's fresh slot is the one past the last.
        fresh = jnp.argmin(sizes).astype(labels.dtype)
        out_of_slots = accept & splitting & (fresh == model.n_slots)
        proposed = jnp.where(splitting & split.with_second, fresh, merged)
        labels = jnp.where(accept & ~out_of_slots, proposed, labels)
        return position | {"labels": labels}, SplitMergeInfo(accept.astype(float), out_of_slots)

    return from_update(update)


def merge_and_split(model: Model, n_scans: int = 1) -> SamplingAlgorithm:
    """Merge two clusters, then split one, so that their number stays the same.

    The cluster that splits may be the merged one, which redraws the border between the two.
    """

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, SplitMergeInfo]:
        labels = position["labels"]
        anchor_key, accept_key, *split_keys = jax.random.split(rng_key, 4)
        uniforms = jax.random.uniform(anchor_key, (6,))
        items, slots = jnp.arange(labels.size), jnp.arange(model.n_slots)
        sizes = slot_sizes(labels, model.n_slots)
        possible = jnp.sum(sizes > 0) > 1

        kept = pick_by_count(uniforms[0], sizes > 0)
        freed = pick_by_count(uniforms[1], (sizes > 0) & (slots != kept))
        joined = jnp.stack(
            [
                pick_by_count(uniforms[2], labels == kept),
                pick_by_count(uniforms[3], labels == freed),
            ]
        )
        merged = jnp.where(labels == freed, kept, labels)

        # Any ordered pair that shares a cluster; the reverse move has the same choice.
        first = pick_by_count(uniforms[4], slot_sizes(merged, model.n_slots)[merged] - 1)
        second = pick_by_count(uniforms[5], (merged == merged[first]) & (items != first))

        def allocate(task: tuple[Array, Array, Array]) -> _Split:
            key, anchors, replay = task
            return _allocate(key, model, position, merged, anchors, replay, n_scans, possible)

        anchors = jnp.stack([joined, jnp.stack([first, second])])
        splits = jax.lax.map(allocate, (jnp.stack(split_keys), anchors, jnp.array([True, False])))
        proposed = jnp.where(splits.with_second[1], freed, merged)
        new_sizes = slot_sizes(proposed, model.n_slots).astype(float)
        anchor_odds = sizes[kept] / new_sizes[merged[first]] * sizes[freed] / new_sizes[freed]
        # The replayed split is the present partition, so both densities are already at hand.
        before, after = splits.log_density - splits.log_probability
        log_ratio = jnp.where(possible, after - before + jnp.log(anchor_odds), -jnp.inf)
        labels, (accept, _, _) = static_binomial_sampling(accept_key, log_ratio, labels, proposed)
        info = SplitMergeInfo(accept.astype(float), jnp.array(False))
        return position | {"labels": labels}, info

    return from_update(update)


def _scattered_order(uniform: Scalar, n_items: int) -> Labels:
    """All items, by a golden-ratio stride from a random start: tables often come sorted."""
    stride = max(1, round(0.618 * n_items))
    while math.gcd(stride, n_items) != 1:
        stride += 1
    start = (uniform * n_items).astype(int)
    return ((start + stride * jnp.arange(n_items)) % n_items).astype(jnp.int32)


def _allocate(
    rng_key: PRNGKeyArray,
    model: Model,
    position: Position,
    merged: Labels,
    anchors: Int[Array, " 2"],
    replay: Bool[Array, ""],
    n_scans: int,
    wanted: Bool[Array, ""],
) -> _Split:
    """Split the cluster of `merged` that holds both anchors, or skip the scans unless `wanted`.

    With `replay` the last scan is steered to the split in `position`, as the reverse of a merge.
    """
    likelihood, n_items = model.likelihood, merged.size
    uniforms = jax.random.uniform(rng_key, (n_scans + 2, n_items + 1))
    thresholds = jnp.log(uniforms / (1 - uniforms))
    replayed = position["labels"] == position["labels"][anchors[1]]

    # The halves grow in two extra slots, while the members wait where they are.
    halves = model.n_slots + jnp.arange(2, dtype=merged.dtype)
    labels = merged.at[anchors].set(halves)
    order = _scattered_order(uniforms[0, -1], n_items)
    waiting = labels[order] == merged[anchors[0]]
    members = order[jnp.nonzero(waiting, size=n_items)[0]]
    n_members = jnp.where(wanted, waiting.sum(), 0)
    log_join = model.prior.log_join(jnp.arange(n_items + 1))

    def scan(number: Index, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        sources, sizes, statistics, _ = carry
        steered = replay & (number == n_scans + 1)

        def visit(rank: Index, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            targets, sizes, statistics, log_probability = carry
            item = members[rank]
            source = sources[item]
            others = sizes - (halves == source)
            log_weights: Float[Array, " 2"] = log_join[others] + (
                model.inverse_temperature * likelihood.score(statistics, item, source, halves)
            )
            log_odds = log_weights[1] - log_weights[0]
            second = jnp.where(steered, replayed[item], thresholds[number, rank] < log_odds)
            target = halves[0] + second
            return (
                jax.lax.dynamic_update_index_in_dim(targets, target, item, 0),
                others + (halves == target),
                move_if_needed(likelihood, statistics, item, source, target),
                log_probability + jax.nn.log_sigmoid(jnp.where(second, log_odds, -log_odds)),
            )

        return jax.lax.fori_loop(0, n_members, visit, (labels, sizes, statistics, jnp.zeros(())))

    statistics = likelihood.statistics(position | {"labels": labels}, model.n_slots + 2)
    start = (labels, jnp.ones(2, labels.dtype), statistics, jnp.zeros(()))
    split, _, statistics, log_probability = jax.lax.fori_loop(0, n_scans + 2, scan, start)
    log_prior = dataclasses.replace(model, n_slots=model.n_slots + 2).log_prior(
        position | {"labels": split}
    )
    log_density = log_prior + model.inverse_temperature * likelihood.log_marginal(statistics)
    return _Split(split, split == halves[1], log_density, log_probability)
