"""Starting partitions that differ enough for the chains' agreement to mean something."""

import warnings

import numpy as np
from jaxtyping import Float, Int
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

_LLOYD_STEPS = 10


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
        else _k_means(values, count, rng)
        for chain, count in enumerate(counts)
    ]


def _k_means(
    values: Float[np.ndarray, "items columns"], count: int, rng: np.random.Generator
) -> Int[np.ndarray, " items"]:
    """A few steps only, and exactly `count` clusters even where rows are tied."""
    seeds = rng.choice(len(values), count, replace=False)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        labels = KMeans(count, init=values[seeds], max_iter=_LLOYD_STEPS).fit_predict(values)
    if np.unique(labels).size < count:
        labels[seeds] = np.arange(count)
    return labels.astype(np.int32)
