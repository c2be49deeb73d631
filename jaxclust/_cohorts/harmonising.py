"""Put a cohort on the fit's scale, whatever its shares of the clusters.

Centring each variable would assume the fit's shares. Here a variable is moved to where the
cohort's own members would put it, and the memberships and the moves are estimated in turns.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special, stats

from jaxclust._cohorts.centroids import TINY, PerFeature, PerRow, Scores
from jaxclust._cohorts.novelty import FEWEST_ROWS, Judge, misfit
from jaxclust._cohorts.reference import Cells, Labels
from jaxclust._read.table import standardise

Mask = Bool[np.ndarray, " features"]

_N_ROUNDS = 3


class Placed(NamedTuple):
    """A cohort's standard scores. `membership` leaves out the chance of being in no cluster."""

    scores: Cells
    membership: Scores
    strangeness: PerRow

    @property
    def labels(self) -> Labels:
        return np.where(self.membership.sum(axis=1) < 0.5, -1, self.membership.argmax(axis=1))

    @property
    def misfit(self) -> float:
        return misfit(self.strangeness)


def by_ranks(values: Cells, profile: Float[np.ndarray, " quantiles"]) -> Cells:
    """Quantile normalisation of each row. Ties share the mean of their quantiles."""
    n_seen = np.sum(~np.isnan(values), axis=1, keepdims=True).clip(1)
    low, high = (stats.rankdata(values, at, axis=1, nan_policy="omit") for at in ("min", "max"))
    grid, areas = np.linspace(0, 1, len(profile) + 1), np.append(0, profile.cumsum()) / len(profile)
    start, end = (low - 1) / n_seen, high / n_seen
    return (np.interp(end, grid, areas) - np.interp(start, grid, areas)) / (end - start)


def is_centred(values: Cells) -> bool:
    """Whether every variable has the same mean, as standard scores and ranks have."""
    if len(values) < 2:
        return False
    frame = pd.DataFrame(values / (np.abs(np.nan_to_num(values)).max(initial=0) or 1))
    return bool(frame.mean().std() < frame.std().median() / np.sqrt(len(frame)) / 10)


def as_they_are(scores: Cells, judge: Judge) -> Placed:
    membership, strangeness = judge.judged(scores)
    outside = judge.outside(scores, membership.argmax(axis=1), strangeness)
    return Placed(scores, membership * (1 - outside[:, None]), strangeness)


def adjusted(start: Placed, judge: Judge, is_number: Mask) -> Placed:
    """Of a cohort on the fit's scale: the clusters are chosen without its batch effect.

    Whether a row is in any stays as it was, or a new kind of row would be moved into a cluster.
    """
    inside = start.membership.sum(axis=1, keepdims=True)
    if inside.sum() < FEWEST_ROWS:
        return start
    scores = _moved(start.scores, start.membership, judge, is_number, is_shrunk=True)
    return Placed(scores, judge.judged(scores)[0] * inside, start.strangeness)


def shifted(start: Placed, judge: Judge, is_number: Mask) -> Placed:
    """Take all that the rows have in common for the platform's, whichever clusters they are in."""
    scores = start.scores
    for _ in range(_N_ROUNDS):
        scores = _moved(start.scores, judge.judged(scores)[0], judge, is_number, is_shrunk=True)
    return as_they_are(scores, judge)


def rescaled(values: Cells, scores: Cells, judge: Judge, is_number: Mask) -> Placed | None:
    """Of a cohort in which no variable's origin or unit is known. `scores` has the categories.

    The numbers are tried as they are, and straightened in case their scale is not linear.
    """
    if len(values) < FEWEST_ROWS or not is_number.any():
        return None
    ranks = pd.DataFrame(values).rank()
    straight = special.ndtri((ranks - 0.5) / ranks.count()).to_numpy()
    if judge.centroids.is_wide:  # Less each row's brightness.
        straight = straight - np.nan_to_num(straight[:, is_number]).mean(axis=1, keepdims=True)
    # Ranks are spread so evenly that one population of them would seem to have gaps.
    own, even = (standardise(np.array(at)[:, is_number]).values for at in (values, ranks))
    is_ranked = np.allclose(own, even, atol=1e-3, equal_nan=True)
    tried = [straight] if is_ranked else [straight, values]
    found = [_rescaled(np.where(is_number, cells, scores), judge, is_number) for cells in tried]
    return min(found, key=lambda placed: placed.strangeness.clip(-2, 4).mean())


def _rescaled(values: Cells, judge: Judge, is_number: Mask) -> Placed:
    n_rows, n_clusters = len(values), len(judge.recall)
    membership = np.tile(judge.centroids.sizes / judge.centroids.sizes.sum(), (n_rows, 1))
    scores = _moved(values, membership, judge, is_number, is_shrunk=False)
    inside = np.ones((n_rows, 1))
    for _ in range(_N_ROUNDS * (n_clusters > 1)):
        membership = _by_their_gaps(*judge.centroids.coordinates(scores), inside[:, 0]) * inside
        scores = _moved(values, membership, judge, is_number, is_shrunk=False)
        placed = as_they_are(scores, judge)
        inside = placed.membership.sum(axis=1, keepdims=True).clip(1e-3)
    return as_they_are(scores, judge)


def _by_their_gaps(
    rows: Cells, centres: Float[np.ndarray, "clusters axes"], weights: PerRow
) -> Scores:
    """Memberships in a mixture with the centres' arrangement, at any origin and any size.

    EM starts from even shares, and from each cluster as the commonest.
    """
    (n_clusters, n_axes), weights = centres.shape, weights / weights.sum()
    rows = rows - weights @ rows
    total = weights @ np.sum(rows**2, axis=1)
    shares = np.vstack([np.ones(n_clusters), 1 + 2 * n_clusters * np.eye(n_clusters)])
    shares /= shares.sum(axis=1, keepdims=True)
    origins = -shares @ centres
    sizes, noises = np.ones(len(shares)), np.full(len(shares), total / n_axes / 2 + TINY)
    for _ in range(50):
        means = origins[:, None] + sizes[:, None, None] * centres
        squares = np.sum(means**2, axis=2)[:, None] - 2 * rows @ means.mT
        squares += np.sum(rows**2, axis=1)[:, None]
        joint = np.log(shares[:, None]) - squares / noises[:, None, None] / 2
        fits = special.logsumexp(joint, axis=2) @ weights - n_axes * np.log(noises) / 2
        membership = special.softmax(joint, axis=2)
        shares = weights @ membership
        middles = shares @ centres
        offsets = centres - middles[:, None]
        products = np.sum(membership.mT @ (rows * weights[:, None]) * offsets, axis=(1, 2))
        between = np.sum(shares * np.sum(offsets**2, axis=2), axis=1) + TINY
        sizes = (products / between).clip(1 / 3, 3)
        origins = -sizes[:, None] * middles
        noises = (total - 2 * sizes * products + sizes**2 * between).clip(TINY) / n_axes
        shares = (shares + 1 / len(rows)) / (1 + n_clusters / len(rows))
    return membership[fits.argmax()]


def _moved(
    values: Cells, membership: Scores, judge: Judge, is_number: Mask, is_shrunk: bool
) -> Cells:
    """With the mean and the spread that fitted rows of these memberships would have.

    If `is_shrunk`, differences no larger than the chance of sampling are mostly left alone.
    """
    centroids, seen = judge.centroids, ~np.isnan(values)
    counts = membership.T @ seen
    totals = counts.sum(axis=0).clip(TINY)
    shares, weights = counts / totals, membership.sum(axis=1)
    wanted = np.sum(shares * centroids.means, axis=0)
    noise = np.sum(shares * centroids.variances, axis=0)
    variance = noise + np.sum(shares * (centroids.means - wanted) ** 2, axis=0)
    mean = weights @ np.nan_to_num(values) / totals
    own = weights @ np.nan_to_num(values - mean) ** 2 / (totals - 1).clip(1)
    varies = is_number & (own > 1e-24 * mean**2) & (variance > 0)
    stretch = np.log(np.where(varies, variance, 1) / np.where(varies, own, 1)) / 2
    shift = np.where(is_number, wanted - mean, 0)
    if is_shrunk and varies.any():
        chance = 1 / totals + np.sum(shares**2 / centroids.sizes.clip(1)[:, None], axis=0)
        shift = _shrunk(shift, noise * chance, is_number)
        common = np.log(variance[varies].sum() / own[varies].sum()) / 2 * centroids.is_wide
        stretch = varies * (common + _shrunk(stretch - common, chance, varies))
    return mean + shift + (values - mean) * np.exp(stretch)


def _shrunk(estimates: PerFeature, variances: PerFeature, among: Mask) -> PerFeature:
    """Towards zero, by empirical Bayes (Johnson et al. 2007)."""
    real = max(np.mean(estimates[among] ** 2) - np.median(variances[among]), 0)
    return estimates * real / (real + variances).clip(TINY)
