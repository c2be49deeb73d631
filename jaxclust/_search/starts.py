"""Deals the chains starts that differ enough for their agreement to mean something."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxclust._search.k_means import k_means
from jaxclust._search.modes import AnyMode, differing


def dispersed_labels(
    values: Float[np.ndarray, "items columns"],
    n_chains: int,
    fewest: int,
    most: int,
    rng: np.random.Generator,
) -> list[Int[np.ndarray, " items"]]:
    """One partition a chain, with counts spread from `most` down to `fewest` clusters.

    The last of several is drawn blind; the others are k-means runs from their own random centres.
    """
    counts = np.linspace(most, fewest, n_chains).round().astype(int)
    return [
        rng.permutation(np.arange(len(values), dtype=np.int32) % count)
        if 0 < chain == n_chains - 1
        else k_means(values, count, 1, rng)[0].astype(np.int32)
        for chain, count in enumerate(counts)
    ]


def chain_starts(
    modes: Sequence[AnyMode], n_chains: int, rng: np.random.Generator, reach: float = np.inf
) -> list[AnyMode]:
    """Deal out the modes, which come best first. Any chains left start from shuffled labels.

    With a `reach`, only the modes that near the best are dealt, in turn: a lower one has little
    posterior mass, and a chain that stayed there would spoil the others' draws.
    """
    starts = differing([mode for mode in modes if mode.score >= modes[0].score - reach], n_chains)
    if reach < np.inf:
        return (starts * n_chains)[:n_chains]
    return starts + [
        modes[0]._replace(labels=rng.permutation(modes[0].labels))
        for _ in range(n_chains - len(starts))
    ]
