"""What lies between two clusters: a gap that no single population leaves, or an even ridge."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components

from jaxclust._auto.material import Points
from jaxclust._posterior.partitions import Labels

#: Slices of a flat continuum lie this many of their own standard deviations apart.
FLAT = np.sqrt(12)
_N_BINS = 5
# The density between two clusters, against that at their centres, from which they are one: as it
# is seen, which two Gaussians reach at 2.9 standard deviations, and less two standard errors.
_EVEN, _SURELY_EVEN = 0.72, 0.6


def separations(points: Points, labels: Labels, roundness: float) -> Float[np.ndarray, "k k"]:
    """Along the line that best parts each pair, in standard deviations of the wider of the two."""
    members, squares, places = _lines(points, labels, labels.max() + 1, roundness)
    # The pair's shared variance along the line counts as two rows.
    variances = (members @ places**2 + 2 * squares) / (members.sum(axis=1, keepdims=True) + 1)
    return squares / np.sqrt(np.maximum(variances, variances.T) + np.finfo(float).tiny)


def least_separation(points: Points, labels: Labels) -> float:
    """Of the two nearest clusters, less what fitting them to these very rows adds."""
    (n_rows, n_factors), sizes = points.shape, np.bincount(labels)
    squares = separations(points, labels, n_factors / (n_factors + n_rows)) ** 2
    squares *= 1 - (n_factors + len(sizes)) / n_rows
    squares -= n_factors * (1 / sizes + 1 / sizes[:, None])
    return float(np.sqrt(squares[np.triu_indices(len(sizes), 1)].min().clip(0)))


def joined_along_ridges(points: Points, labels: Labels, count: int) -> Int[np.ndarray, " k"]:
    """The skewed or curved cluster that each is a piece of, where there are rows enough to tell."""
    members, squares, places = _lines(points, labels, count, 0.0)
    bins = np.round((_N_BINS - 1) * places / (squares[labels] + np.finfo(float).tiny))
    counts = np.array([members @ (bins == place) for place in range(_N_BINS)])
    counts += counts[::-1].transpose(0, 2, 1)
    peaks = np.minimum(counts[0], counts[-1])
    is_even = counts.min(axis=0) > np.maximum(_EVEN * peaks, _SURELY_EVEN * peaks + 2 * peaks**0.5)
    return connected_components(is_even)[1]


def _lines(
    points: Points, labels: Labels, count: int, roundness: float
) -> tuple[Float[np.ndarray, "k rows"], Float[np.ndarray, "k k"], Float[np.ndarray, "rows k"]]:
    """The clusters' rows, their squared distances, and how far each row has gone towards each."""
    members = np.eye(count)[:, labels]
    means = members @ points / np.maximum(members.sum(axis=1, keepdims=True), 1)
    residuals = points - means[labels]
    within = residuals.T @ residuals / len(points)
    sphere = roundness * np.trace(within) / len(within) + 1e-6 * points.var()
    pulled = np.linalg.solve((1 - roundness) * within + sphere * np.eye(len(within)), means.T)
    products, along = means @ pulled, residuals @ pulled
    squares = np.diag(products)[:, None] + np.diag(products) - 2 * products
    return members, squares.clip(0), along - np.take_along_axis(along, labels[:, None], axis=1)
