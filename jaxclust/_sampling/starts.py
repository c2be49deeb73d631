"""Starting partitions that differ enough for the chains' agreement to mean something."""

import numpy as np
from jaxtyping import Float, Int

from jaxclust._search.k_means import k_means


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
