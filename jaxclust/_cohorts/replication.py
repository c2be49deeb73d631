"""Whether each cluster is there again, against cohorts of one population.

Kapp and Tibshirani (2007) test the in-group proportion. Among a few dozen rows it is often 1 for
one population too, so it is reported, and the test is of the gap between two clusters instead.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import optimize, stats

from jaxclust._cohorts.centroids import TINY, Centroids
from jaxclust._cohorts.neighbours import neighbours_of, points_of
from jaxclust._cohorts.reference import Cells, Labels

Closeness = Float[np.ndarray, "cohorts rows clusters"]

LEVEL, FEWEST_ROWS = 0.025, 3
_N_BLOCKS, _BLOCK = 20, 50
# A few strays do not stand against a cluster of this many times their number.
_OUTNUMBERED = 5


def replication(
    scores: Cells, labels: Labels, centroids: Centroids, needs_valley: bool = True
) -> pd.DataFrame:
    """Of a cohort's standard scores, whose `labels` are -1 for the rows in no cluster."""
    n_clusters, is_placed = len(centroids.sizes), labels >= 0
    placed = labels[is_placed]
    sizes, agree = np.bincount(placed, minlength=n_clusters), np.zeros(len(placed))
    if len(placed) > 1:
        agree = placed[neighbours_of(points_of(scores[is_placed]), 1)[:, 0]] == placed
    p_values, rivals = np.full(n_clusters, np.nan), np.full(n_clusters, -1)
    if np.sum(sizes >= FEWEST_ROWS) > 1:
        rows, centres = centroids.coordinates(
            scores[is_placed | _are_between(scores, is_placed, centroids)]
        )
        closeness = _closeness(rows[None], centres)
        gaps = _gaps(closeness)[0]
        for pair in np.argwhere(gaps < np.inf):
            if needs_valley and not _has_valley(closeness[0], *pair):
                gaps[*pair] = -np.inf
        rivals = np.where(gaps.min(axis=1) < np.inf, gaps.argmin(axis=1), -1)
        widest = _under_one_population(rows, centres)
        p_values = (1 + np.sum(widest[:, None] >= gaps.min(axis=1), axis=0)) / (1 + len(widest))
    is_tested = (sizes >= FEWEST_ROWS) & (rivals >= 0)
    return pd.DataFrame(
        {
            "in_group_proportion": np.bincount(placed, agree, n_clusters)
            / np.where(sizes, sizes, np.nan),
            "nearest": np.where(is_tested, rivals, -1),
            "p_value": np.where(is_tested, p_values, np.nan),
            "replicates": is_tested & (p_values <= LEVEL),
        }
    )


def _are_between(
    scores: Cells, is_placed: Bool[np.ndarray, " rows"], centroids: Centroids
) -> Bool[np.ndarray, " rows"]:
    """Which rows are as near to some blend of the clusters as placed rows are.

    Leaving those out of the test would open the very gaps that it looks for.
    """
    if is_placed.all():
        return is_placed
    rows, means = map(centroids.shapes[-1].whitened, (np.nan_to_num(scores), centroids.means))
    axes, corners = np.linalg.qr(means.T)
    along = rows @ axes
    # A heavy last equation makes the blend's weights sum to 1.
    heavy = 100 * np.abs(corners).max()
    corners = np.vstack([corners, np.full(len(means), heavy)])
    left = np.array([optimize.nnls(corners, np.append(row, heavy))[1] for row in along])
    squares = left**2 + np.sum(rows**2, axis=1) - np.sum(along**2, axis=1)
    return squares <= np.quantile(squares[is_placed], 0.95)


def _under_one_population(
    rows: Cells, centres: Float[np.ndarray, "clusters axes"]
) -> Float[np.ndarray, " cohorts"]:
    """The widest gap of any cluster, in normal cohorts with just these means and covariances.

    These are random rotations of the rows (Langsrud 2005).
    """
    rng, mean, widest = np.random.default_rng(0), rows.mean(axis=0), []
    root = np.linalg.qr(rows - mean, mode="r")
    for _ in range(_N_BLOCKS):
        noise = rng.standard_normal((_BLOCK, len(rows), len(root)))
        cohorts = mean + np.linalg.qr(noise - noise.mean(axis=1, keepdims=True))[0] @ root
        narrowest = _gaps(_closeness(cohorts, centres)).min(axis=2)
        widest.append(np.where(narrowest < np.inf, narrowest, -np.inf).max(axis=1))
    return np.concatenate(widest)


def _has_valley(closeness: Float[np.ndarray, "rows clusters"], first: int, second: int) -> bool:
    """Whether fewer rows lie midway than at either cluster, unlike in a long tail."""
    labels, places = closeness.argmax(axis=1), closeness[:, second] - closeness[:, first]
    start, end = (places[labels == label].mean() for label in (first, second))
    places = places[np.isin(labels, [first, second])]
    counts = np.histogram(places, start + (end - start) * np.array([-1, 1, 3, 5]) / 4)[0]
    return bool(counts[1] < counts[::2].min())


def _closeness(
    cohorts: Float[np.ndarray, "cohorts rows axes"], centres: Float[np.ndarray, "clusters axes"]
) -> Closeness:
    return cohorts @ centres.T - np.sum(centres**2, axis=1) / 2


def _gaps(closeness: Closeness) -> Float[np.ndarray, "cohorts clusters clusters"]:
    """Each cluster's gap from each other; infinite where either has too few rows to count.

    Along the line between two centres, a gap is how much less of their rows' variance is left
    within the two than if one normal population were cut in the same shares.
    """
    identity = np.eye(closeness.shape[2])
    members = identity[closeness.argmax(axis=2)]
    margins = closeness.max(axis=2, keepdims=True) - closeness
    own = members.sum(axis=1)[:, :, None]
    with np.errstate(all="ignore"):
        means = members.mT @ margins / own
        scatter = members.mT @ margins**2 - own * means**2
        both, within = own + own.mT, scatter + scatter.mT
        share = own / both
        between = both * share * (1 - share) * (means + means.mT) ** 2
        usual = stats.norm.pdf(stats.norm.ppf(share)) ** 2 / (share * (1 - share))
        gaps = np.sqrt(both - 2) * np.log((1 - usual) * (1 + between / within.clip(TINY)))
    others = np.where(identity, 0, own.mT)
    least = np.minimum(own / _OUTNUMBERED, others.max(axis=2, keepdims=True)).clip(FEWEST_ROWS)
    return np.where((others >= least) & (own >= FEWEST_ROWS), np.nan_to_num(gaps), np.inf)
