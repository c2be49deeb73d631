"""Semi-supervised clustering: items of one known class stay together, and apart from others."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxclust.models.contracts import CollapsedLikelihood, Index, Position, Scalar, pytree

UNKNOWN = -1

# Finite, because a split's proposal passes through states that break the constraints.
_PENALTY = 1e30


def affinity(first: Int[Array, "*#pairs"], second: Int[Array, "*#pairs"]) -> Int[Array, "*pairs"]:
    """1 for classes that belong together, -1 for those that do not, 0 if either is unknown."""
    both_known = (first != UNKNOWN) & (second != UNKNOWN)
    return jnp.where(both_known, jnp.where(first == second, 1, -1), 0)


@pytree
class KnownClasses:
    """`likelihood`, confined to the partitions that respect `classes`."""

    likelihood: CollapsedLikelihood
    classes: Int[Array | np.ndarray, " items"]

    def statistics(self, position: Position, n_slots: int) -> tuple[Any, ...]:
        slots = jnp.arange(n_slots)
        return self.likelihood.statistics(position, n_slots), position["labels"], slots

    def score(
        self, statistics: Any, item: Index, source: Index, slots: Int[Array, " c"] | slice
    ) -> Float[Array, " c"]:
        inner, labels, every_slot = statistics
        classes = jnp.asarray(self.classes)
        ties = affinity(classes, classes[item]).at[item].set(0)
        kept = jnp.where(labels == every_slot[slots][:, None], ties, 0).sum(axis=1)
        return self.likelihood.score(inner, item, source, slots) - _PENALTY * (kept < kept.max())

    def move(self, statistics: Any, item: Index, source: Index, target: Index) -> tuple[Any, ...]:
        inner, labels, every_slot = statistics
        moved = self.likelihood.move(inner, item, source, target)
        return moved, labels.at[item].set(target), every_slot

    def log_marginal(self, statistics: Any) -> Scalar:
        return self.likelihood.log_marginal(statistics[0])

    def log_prior(self, position: Position) -> Scalar:
        labels, classes = position["labels"], jnp.asarray(self.classes)
        together = jnp.where(labels[:, None] == labels, 1, -1)
        broken = jnp.any(together * affinity(classes[:, None], classes) < 0)
        return jnp.where(broken, -jnp.inf, self.likelihood.log_prior(position))
