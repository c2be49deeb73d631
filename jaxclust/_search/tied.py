"""Many EM runs at once, for Gaussian clusters that share one covariance.

The runs are batched in NumPy: for hundreds of restarts on a few dozen rows, scikit-learn's k-means
and mixtures spend most of their time checking their input.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxclust._search.k_means import _members, k_means, ward_merges
from jaxclust._search.k_means import cluster_means as cluster_means
from jaxclust._search.k_means import least_separation as least_separation
from jaxclust._search.k_means import residuals as residuals
from jaxclust._search.k_means import squared_distances as squared_distances
from jaxclust._search.k_means import with_one_more as with_one_more
from jaxclust._search.sparse import canonical

Points = Float[np.ndarray, "rows factors"]
Labels = Int[np.ndarray, " rows"]
Partitions = Int[np.ndarray, "runs rows"]

#: The usual `roundness`: how many rows, for each factor, a sphere is worth in the covariance.
#: Infinite roundness gives spheres.
ROUNDNESS = 3
#: Well above 1, so that a few stray rows need strong evidence to be a cluster.
DIRICHLET_WEIGHT = 4.0
_EM_STEPS = 10
_LEAST_VARIANCE = 1e-9


class Summits(NamedTuple):
    """Where EM runs ended, best first. A run that lost a cluster keeps its start."""

    labels: Partitions
    log_likelihoods: Float[np.ndarray, " runs"]

    def joined(self, *others: "Summits") -> "Summits":
        """The distinct summits of all, best first."""
        labels, fits = map(np.concatenate, zip(self, *others, strict=True))
        firsts: dict[bytes, int] = {}
        for run in np.argsort(-fits, kind="stable"):
            firsts.setdefault(labels[run].tobytes(), run)
        return Summits(labels[list(firsts.values())], fits[list(firsts.values())])


def search(
    points: Points,
    count: int,
    roundness: float,
    n_runs: int,
    rng: np.random.Generator,
    *known: Labels,
) -> Summits:
    """Climb from `n_runs` random starts, and from `known` partitions into `count` clusters."""
    starts = [k_means(points, count, n_runs, rng), *(labels[None] for labels in known)]
    if roundness < np.inf:
        # Clusters that lie side by side along their long axes show only once those are shortened.
        starts.append(k_means(points / np.maximum(points.std(axis=0), 1e-9), count, n_runs, rng))
    return climb(points, np.concatenate(starts), roundness).joined()


def climb(
    points: Points,
    starts: Partitions,
    roundness: float,
    weights: Float[np.ndarray, " rows"] | None = None,
    n_steps: int = _EM_STEPS,
) -> Summits:
    count = int(starts.max()) + 1
    weights = np.ones(len(points)) if weights is None else weights
    shares = _members(starts, count)
    for _ in range(n_steps):
        terms = _log_joint(points, shares * weights, roundness)
        peaks = terms.max(axis=1, keepdims=True)
        shares = np.exp(terms - peaks)
        shares /= (totals := shares.sum(axis=1, keepdims=True))
    labels, fits = terms.argmax(axis=1), (np.log(totals) + peaks)[:, 0] @ weights
    whole = _members(labels, count).any(axis=2).all(axis=1)
    if not whole.all():
        terms = _log_joint(points, _members(starts, count) * weights, roundness)
        at_start = np.take_along_axis(terms, starts[:, None], axis=1)[:, 0] @ weights
        labels, fits = np.where(whole[:, None], labels, starts), np.where(whole, fits, at_start)
    order = np.argsort(-fits, kind="stable")
    return Summits(np.array([canonical(run) for run in labels[order]]), fits[order])


def with_one_less(points: Points, labels: Labels) -> Labels:
    return ward_merges(points, labels, 1)[0]


def _log_joint(
    points: Points, shares: Float[np.ndarray, "runs clusters rows"], roundness: float
) -> Float[np.ndarray, "runs clusters rows"]:
    """An M step, then the log of each cluster's weight times its density, less a constant."""
    n_factors, sizes = points.shape[1], shares.sum(axis=2, keepdims=True) + 1e-9
    weights, means = shares[0].sum(axis=0), shares @ points / sizes
    total, scatter = weights.sum(), (points.T * weights) @ points
    within = scatter - np.swapaxes(means * sizes, 1, 2) @ means
    spread = np.maximum(np.trace(within, axis1=1, axis2=2), _LEAST_VARIANCE * np.trace(scatter))
    variances = spread[:, None, None] / (total * n_factors)
    if roundness == np.inf:
        costs = squared_distances(means, points) / variances + n_factors * np.log(variances)
    else:
        prior_rows = roundness * n_factors
        covariances = (within + prior_rows * variances * np.eye(n_factors)) / (total + prior_rows)
        precisions = np.linalg.inv(covariances)
        pulled = means @ precisions
        costs = np.sum(pulled * means, axis=2, keepdims=True) - 2 * pulled @ points.T
        costs += np.sum(points @ precisions * points, axis=2)[:, None]
        costs += np.linalg.slogdet(covariances)[1][:, None, None]
    padded = sizes + DIRICHLET_WEIGHT
    return np.log(padded / padded.sum(axis=1, keepdims=True)) - costs / 2
