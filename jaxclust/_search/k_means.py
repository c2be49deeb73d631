"""k-means and its moves of whole clusters, which propose partitions to the other searches.

The runs are batched in NumPy: for many restarts on a few dozen rows, scikit-learn's k-means spends
most of its time checking its input.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxclust._search.modes import Labels, by_appearance

Points = Float[np.ndarray, "rows factors"]
Partitions = Int[np.ndarray, "runs rows"]

_LLOYD_STEPS, _POLISHING_STEPS = 15, 10
_CANDIDATES = 200


def k_means(points: Points, count: int, n_runs: int, rng: np.random.Generator) -> Partitions:
    """From k-means++ seeds. Every run has exactly `count` clusters, even where rows are tied."""
    seeds = rng.integers(len(points), size=(n_runs, 1))
    nearest = np.full((n_runs, len(points)), np.inf)
    for _ in range(count - 1):
        nearest = np.minimum(nearest, squared_distances(points[seeds[:, -1]], points) + 1e-12)
        np.put_along_axis(nearest, seeds, 0, axis=1)
        totals = nearest.cumsum(axis=1)
        drawn = np.sum(totals <= rng.random((n_runs, 1)) * totals[:, -1:], axis=1)
        seeds = np.column_stack([seeds, drawn])
    centres, labels = points[seeds], np.zeros((n_runs, len(points)), int)
    for _ in range(_LLOYD_STEPS):
        before, labels = labels, squared_distances(centres, points).argmin(axis=1)
        for run in np.flatnonzero(~_members(labels, count).any(axis=2).all(axis=1)):
            labels[run, seeds[run]] = np.arange(count)
        if np.array_equal(before, labels):
            break
        members = _members(labels, count)
        centres = members @ points / members.sum(axis=2, keepdims=True)
    return labels


def polish(points: Points, rows: Labels, labels: Labels) -> Labels:
    """Extend the `labels` of `rows` to all points by k-means, never emptying a cluster.

    A point's own centre is computed without it: among many noisy axes it would otherwise always
    be nearest to the centre that it helped to make, as it is in scikit-learn's k-means.
    """
    clusters, current = np.arange(labels.max() + 1), np.full(len(points), -1)
    current[rows] = labels
    for _ in range(_POLISHING_STEPS):
        members = current[:, None] == clusters
        sizes = members.sum(axis=0)
        distances = squared_distances(cluster_means(points, current), points).T
        distances *= sizes / np.maximum(sizes + 1 - 2 * members, 1)
        nearest = distances.argmin(axis=1)
        if len(np.unique(nearest)) < len(clusters):
            return np.where(current < 0, nearest, current)
        if np.array_equal(nearest, current):
            break
        current = nearest
    return current


def with_one_more(points: Points, labels: Labels, rng: np.random.Generator) -> Labels:
    """Open a cluster around the row that gains most, which is how a rare group is found."""
    _, firsts = np.unique(labels, return_index=True)
    losses = np.sum(residuals(points, labels) ** 2, axis=1) + 1e-12
    losses[firsts] = 0  # Each cluster keeps a row.
    candidates = rng.choice(len(points), _CANDIDATES, p=losses / losses.sum())
    gains = np.maximum(losses - squared_distances(points[candidates], points), 0)
    best = gains.sum(axis=1).argmax()
    joins = (gains[best] > 0) | (np.arange(len(points)) == candidates[best])
    return np.where(joins, labels.max() + 1, labels)


def ward_merges(points: Points, labels: Labels, most: int) -> list[Labels]:
    """The partitions with one cluster less that Ward's rule likes best."""
    sizes, means = np.bincount(labels), cluster_means(points, labels)
    costs = squared_distances(means, means) / (1 / sizes[:, None] + 1 / sizes)
    pairs = np.transpose(np.triu_indices(len(sizes), 1))
    nearest = pairs[np.argsort(costs[*pairs.T], kind="stable")[:most]]
    return [by_appearance(np.where(labels == first, second, labels)) for first, second in nearest]


def least_separation(points: Points, labels: Labels) -> float:
    """The Mahalanobis distance between the two nearest clusters."""
    left, means = residuals(points, labels), cluster_means(points, labels)
    covariance = left.T @ left / max(len(points) - len(means), 1)
    covariance += 1e-6 * points.var(axis=0).mean() * np.eye(len(covariance))
    white = np.linalg.solve(np.linalg.cholesky(covariance), means.T).T
    return float(np.sqrt(squared_distances(white, white)[np.triu_indices(len(means), 1)].min()))


def cluster_means(points: Points, labels: Labels) -> Float[np.ndarray, "clusters factors"]:
    members = _members(labels[None], int(labels.max()) + 1)[0]
    return members @ points / np.maximum(members.sum(axis=1, keepdims=True), 1)


def residuals(points: Points, labels: Labels) -> Points:
    return points - cluster_means(points, labels)[labels]


def squared_distances(
    centres: Float[np.ndarray, "*runs centres factors"], points: Points
) -> Float[np.ndarray, "*runs centres rows"]:
    lengths = np.sum(centres**2, axis=-1)[..., None] + np.sum(points**2, axis=1)
    return np.maximum(lengths - 2 * centres @ points.T, 0)


def _members(labels: Partitions, count: int) -> Float[np.ndarray, "runs clusters rows"]:
    return (labels[:, None] == np.arange(count)[:, None]).astype(float)
