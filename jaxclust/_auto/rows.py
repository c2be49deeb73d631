"""Which rows of a tall table the members see. A rare group gets more than its share of them."""

import warnings

import numpy as np
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from jaxclust._auto.gaps import FLAT, separations
from jaxclust._auto.material import Points
from jaxclust._posterior.partitions import Labels

MOST_ROWS = 1000
_N_CELLS = 25
# The share of the rows that an island gets at the least, if it has so many.
_LEAST_SHARE = 0.04


def pooled_rows(
    points: Points, most: int, known: Int[np.ndarray, " rows"] | None = None
) -> Int[np.ndarray, " pooled"]:
    """Evenly from each island, so that no cluster's shape changes. The same for every seed.

    A `known` class gets as many of its labelled rows in as an island would.
    """
    if len(points) <= most:
        return np.arange(len(points))
    order = np.random.default_rng(0).permutation(len(points))
    islands = _islands(points[order] / (points.std(axis=0) + np.finfo(float).tiny))
    sizes = np.bincount(islands)
    wanted = np.maximum(most * sizes / sizes.sum(), np.minimum(sizes, _LEAST_SHARE * most))
    ranks = np.zeros(len(islands))
    for island, size in enumerate(sizes):
        ranks[islands == island] = np.arange(size) / wanted[island]
    for label in () if known is None else range(known.max() + 1):
        own = np.flatnonzero(known[order] == label)[: int(_LEAST_SHARE * most)]  # type: ignore[index]
        ranks[own] = -1 / (1 + np.arange(len(own)))
    return np.sort(order[np.argsort(ranks, kind="stable")[:most]])


def _islands(points: Points) -> Labels:
    """Cover the rows with cells, add cells for those that fit worst, and join cells that touch."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # Of tied rows.
        usual = KMeans(_N_CELLS, random_state=0).fit(points[: 5 * MOST_ROWS])
        misfits = np.sum((points - usual.cluster_centers_[usual.predict(points)]) ** 2, axis=1)
        worst = np.argsort(-misfits)[: max(len(points) // 50, 2 * _N_CELLS)]
        unusual = KMeans(_N_CELLS, random_state=0).fit(points[worst])
        centres = np.vstack([usual.cluster_centers_, unusual.cluster_centers_])
        cells = KMeans(len(centres), init=centres, max_iter=3).fit_predict(points)
    # Each cell's first rows, which are a random sample of it, show its width well enough.
    some = np.concatenate([np.flatnonzero(cells == at)[:MOST_ROWS] for at in np.unique(cells)])
    touching = separations(points[some], cells[some], 1.0) < FLAT + 1
    return np.unique(connected_components(touching)[1][cells], return_inverse=True)[1]
