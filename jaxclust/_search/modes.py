"""What all searches do with partitions, and with modes: local optima of `labels` and a `score`."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score

Labels = Int[np.ndarray, " items"]
AnyMode = TypeVar("AnyMode", bound=Any)

#: A gain in log-density that is no more than this is none.
ROUNDING = 1e-6
_ALIKE = 0.8  # adjusted Rand index


def by_appearance(labels: Labels) -> Labels:
    """Number the clusters in order of appearance."""
    _, firsts, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[inverse].astype(np.int32)


def count_of(labels: Labels) -> int:
    return len(np.unique(labels))


def filled(labels: Labels, count: int, rng: np.random.Generator, movable: Any = True) -> Labels:
    """With a random row, of those `movable`, in each empty one of the first `count` clusters."""
    labels = labels.copy()
    for cluster in np.setdiff1d(np.arange(count), labels):
        labels[rng.choice(np.flatnonzero(movable & (np.bincount(labels)[labels] > 1)))] = cluster
    return labels


def cut_of(tree: Float[np.ndarray, "merges 4"], count: int) -> Labels:
    """The partition after all but the last ``count - 1`` merges, even where heights are tied."""
    ranked = np.column_stack([tree[:, :2], np.arange(len(tree)) + 1, tree[:, 3]])
    return hierarchy.fcluster(ranked, len(tree) + 1 - count, "distance") - 1


def best_first(modes: Iterable[AnyMode]) -> list[AnyMode]:
    """The best mode of each partition."""
    distinct: dict[bytes, AnyMode] = {}
    for mode in sorted(modes, key=lambda mode: -mode.score):
        distinct.setdefault(mode.labels.tobytes(), mode)
    return list(distinct.values())


def differing(modes: Sequence[AnyMode], count: int) -> list[AnyMode]:
    """The best mode, then the best that are unlike those before, then the best of the rest."""
    chosen, rest = [modes[0]], []
    for mode in modes[1:]:
        if len(chosen) == count:
            break
        if all(adjusted_rand_score(mode.labels, other.labels) < _ALIKE for other in chosen):
            chosen.append(mode)
        else:
            rest.append(mode)
    return (chosen + rest)[:count]
