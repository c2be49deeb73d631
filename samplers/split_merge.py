"""Moves of whole clusters, after Jain and Neal (2004).

The launch state is built by sequential allocation (Dahl 2003) rather than at random, which finds
a good split of a large cluster in far fewer restricted scans. With ``model.vectorize`` all members
are allocated at once, in a fixed few passes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxclust.models import _random
from jaxclust.models._wide import map_over
from jaxclust.models.contracts import Model, Position, Scalar, slot_sizes
from jaxclust.samplers._allocation import Labels, Split, allocate
from jaxclust.samplers.base import from_update, pick_by_count

__all__ = ["SplitMergeInfo", "merge_and_split", "split_merge"]

#: ``(rng_key, position, merged, anchors, limit)`` to the items that go with the second anchor, and
#: the log of the split's density over the merged one's and over its chance of being proposed.
#: Anchors that are apart ask for the present split; that number then matters only below `limit`.
Allocation = Callable[..., tuple[Bool[Array, " items"], Scalar]]


class SplitMergeInfo(NamedTuple):
    acceptance_rate: Scalar
    out_of_slots: Bool[Array, ""]


def split_merge(model: Model, n_scans: int = 1) -> SamplingAlgorithm:
    """Pick two items; propose to split their cluster if they share one, else to merge theirs.

    The first item comes from a cluster picked uniformly, so that small clusters get their turn.
    `n_scans` restricted Gibbs scans refine the launch state.
    """

    def allocation(
        rng_key: PRNGKeyArray, position: Position, merged: Labels, anchors: Array, limit: Scalar
    ) -> tuple[Bool[Array, " items"], Scalar]:
        labels = position["labels"]
        before, after_merge = map_over(
            lambda labels: model.log_density(position | {"labels": labels}),
            jnp.stack([labels, merged]),
            model.vectorize,
        )
        splitting = labels[anchors[0]] == labels[anchors[1]]
        # The reverse split has probability 1 at most, so most merges fail without being replayed.
        hopeful = splitting | (before - after_merge < limit)
        split = allocate(rng_key, model, position, merged, anchors, ~splitting, n_scans, hopeful)
        log_odds = split.log_density - split.log_probability - after_merge
        return split.with_second, jnp.where(hopeful, log_odds, jnp.inf)

    return by_allocation(model, allocation)


def by_allocation(model: Model, allocation: Allocation) -> SamplingAlgorithm:
    """`split_merge`, with any way of dealing a cluster's items to two anchors."""

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, SplitMergeInfo]:
        labels = position["labels"]
        choice_key, split_key = _random.split(rng_key)
        uniforms = _random.uniform(choice_key, (4,))
        sizes = slot_sizes(labels, model.n_slots + 1)
        first = pick_by_count(uniforms[0], labels == pick_by_count(uniforms[1], sizes > 0))
        second = (first + 1 + (uniforms[2] * (labels.size - 1)).astype(jnp.int32)) % labels.size
        splitting = labels[first] == labels[second]
        merged = jnp.where(labels == labels[second], labels[first], labels)

        def log_choice(labels: Labels) -> Scalar:
            sizes = slot_sizes(labels, model.n_slots + 1).astype(float)
            return -jnp.log(jnp.sum(sizes > 0) * sizes[labels[first]])

        needed = log_choice(labels) + jnp.log(uniforms[3])
        limit = log_choice(merged) - needed
        leaving, log_odds = allocation(
            split_key, position, merged, jnp.stack([first, second]), limit
        )
        # A full chain's fresh slot is the one past the last.
        fresh = jnp.argmin(sizes).astype(labels.dtype)
        proposed = jnp.where(splitting & leaving, fresh, merged)
        accept = jnp.where(splitting, log_odds + log_choice(proposed) > needed, log_odds < limit)
        out_of_slots = accept & splitting & (fresh == model.n_slots)
        labels = jnp.where(accept & ~out_of_slots, proposed, labels)
        return position | {"labels": labels}, SplitMergeInfo(accept.astype(float), out_of_slots)

    return from_update(update)


def merge_and_split(model: Model, n_scans: int = 1) -> SamplingAlgorithm:
    """Merge two clusters, then split one, so that their number stays the same.

    The cluster that splits may be the merged one, which redraws the border between the two.
    """

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, SplitMergeInfo]:
        labels = position["labels"]
        anchor_key, split_key = _random.split(rng_key)
        uniforms = _random.uniform(anchor_key, (7,))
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

        def split(task: tuple[Array, Array, Array]) -> Split:
            key, anchors, replay = task
            return allocate(key, model, position, merged, anchors, replay, n_scans, possible)

        anchors = jnp.stack([joined, jnp.stack([first, second])])
        tasks = _random.split(split_key), anchors, jnp.array([True, False])
        splits = map_over(split, tasks, model.vectorize)
        proposed = jnp.where(splits.with_second[1], freed, merged)
        new_sizes = slot_sizes(proposed, model.n_slots).astype(float)
        anchor_odds = sizes[kept] / new_sizes[merged[first]] * sizes[freed] / new_sizes[freed]
        # The replayed split is the present partition, so both densities are already at hand.
        before, after = splits.log_density - splits.log_probability
        log_ratio = jnp.where(possible, after - before + jnp.log(anchor_odds), -jnp.inf)
        accept = jnp.log(uniforms[6]) < log_ratio
        labels = jnp.where(accept, proposed, labels)
        info = SplitMergeInfo(accept.astype(float), jnp.array(False))
        return position | {"labels": labels}, info

    return from_update(update)
