"""Who is near whom, within a cohort and between two."""

import numpy as np
from jaxtyping import Float, Int
from sklearn.metrics.pairwise import euclidean_distances

from jaxclust._cohorts.centroids import TINY, WIDE, PerRow
from jaxclust._cohorts.reference import Cells, Labels

_NEAREST = 3


def points_of(scores: Cells, centre: Float[np.ndarray, " features"] | float = 0) -> Cells:
    """Among many variables, distances between these follow the rows' correlations."""
    rows = np.nan_to_num(scores - centre)
    if rows.shape[1] < WIDE:
        return rows
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(TINY)


def neighbours_of(points: Cells, most: int) -> Int[np.ndarray, "rows most"]:
    """Each row's nearest others, nearest first."""
    distances = euclidean_distances(points)
    np.fill_diagonal(distances, np.inf)
    return np.argsort(distances, axis=1)[:, : min(most, len(points) - 1)]


def aloofness(points: Cells, labels: Labels, fitted: Cells, fitted_labels: Labels) -> PerRow:
    """How much nearer each row is to its own cohort than to the fitted rows, as a log ratio.

    A noisy row is far from both, so this finds a new kind of row where distance alone cannot. The
    cohort with more of the row's cluster gives more neighbours, in proportion.
    """
    n_clusters = max(labels.max(), fitted_labels.max()) + 1
    sizes = np.array([np.bincount(at, minlength=n_clusters) for at in (fitted_labels, labels)])
    counts = np.round(_NEAREST * sizes.clip(1) / sizes.min(axis=0).clip(_NEAREST)).astype(int)
    distances = (
        np.sort(euclidean_distances(points, fitted)),
        np.sort(euclidean_distances(points))[:, 1:],
    )
    theirs, own = (
        at.cumsum(axis=1)[np.arange(len(points)), count - 1] / count
        for at, wanted in zip(distances, counts, strict=True)
        for count in [wanted[labels].clip(1, at.shape[1])]
    )
    # Rows of categories are often equal.
    least = distances[0].mean() / 20 + TINY
    return np.log((theirs + least) / (own + least))
