"""Which rows fit none of the clusters: those further out than fitted rows are when left out."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special, stats

from jaxclust._cohorts.centroids import (
    Centroids,
    PerRow,
    Placing,
    Scores,
    calibration,
    cross_validated,
    folds,
    recall,
)
from jaxclust._cohorts.neighbours import aloofness, neighbours_of, points_of
from jaxclust._cohorts.reference import Cells, Labels, Reference

# Strangeness is in standard deviations. That of strangers is spread evenly from about `_STRANGE`,
# and a second study's own rows may be stranger than the first's by up to `_DRIFT`.
_STRANGE, _REACH, _DRIFT, _TAILS = 1.75, 4, 1, 8
# What is left of that deviation once a row is averaged with its neighbours, which resemble it.
_N_NEIGHBOURS, _SMOOTHED = 6, 0.8
# However tight a cluster, this share of the squared distance to the next is not strange.
_SLACK = 0.05
#: A cohort is on the fit's scale if its `misfit` is no more than this.
ANCHORED = 0.5
#: A smaller cohort says too little of itself, so its rows are taken one by one.
FEWEST_ROWS = 8
# The deviation of strangeness plus aloofness, which are correlated.
_SUMMED = 1.7
_N_ROUNDS, _STRANGEST = 30, 100


@dataclass(frozen=True, eq=False)
class Judge:
    """Centroids, and what cross-validation says of them.

    `usual` and `spread` are of the left-out rows' two measures of misfit, and `joint` of their sum.
    `fitted` has the fitted rows' standard scores, and `usual_aloofness` is between their halves.
    """

    centroids: Centroids
    sharpness: float
    recall: Float[np.ndarray, " clusters"]
    usual: Float[np.ndarray, "measures clusters"]
    spread: Float[np.ndarray, "measures clusters"]
    joint: float
    fitted: Cells
    labels: Labels
    usual_aloofness: float

    @classmethod
    def of(cls, reference: Reference) -> Self:
        values, labels = reference.values, reference.labels
        sizes, placing = np.bincount(labels), cross_validated(values, labels, reference.units)
        misfits = _misfits(placing, labels)
        medians = pd.DataFrame(misfits.T).groupby(labels).median().reindex(range(len(sizes)))
        # A cluster's first row says nothing of its spread, and its next two say little.
        weights = (sizes - 1) / (sizes + 1).clip(2)
        usual = weights * medians.fillna(0).to_numpy().T
        usual += (1 - weights) * np.median(misfits, axis=1, keepdims=True)
        excess = misfits - usual[:, labels]
        spread = np.array([_spreads(measure, labels) for measure in excess])
        joint = _spread(np.sum(excess / spread[:, labels], axis=0))
        centroids = Centroids.of(values, labels, len(sizes))
        if len(sizes) > 1:
            apart = centroids.place(centroids.means).distances
            np.fill_diagonal(apart, np.inf)
            slack = np.cbrt(usual[0] ** 3 + _SLACK * apart.min(axis=0) ** 3) - usual[0]
            spread[0] = np.hypot(spread[0], slack)
        return cls(
            centroids,
            calibration(placing.scores, labels)[0],
            recall(placing.scores, labels),
            usual,
            spread,
            joint,
            fitted := np.nan_to_num(centroids.standard(values)),
            labels,
            _between_halves(points_of(fitted, fitted.mean(axis=0)), reference),
        )

    def judged(self, scores: Cells) -> tuple[Scores, PerRow]:
        """Of a cohort's standard scores: membership given a cluster at all, and strangeness."""
        placing = self.centroids.place(scores)
        fits, n_clusters = self.sharpness * placing.scores, len(self.recall)
        # The cohort's own shares, and not the fit's (Saerens et al. 2002).
        shares = np.ones(n_clusters)
        for _ in range(_N_ROUNDS):
            membership = special.softmax(fits + np.log(shares), axis=1)
            shares = membership.sum(axis=0) + 1 + len(fits) / n_clusters / 4
        labels = membership.argmax(axis=1)
        excess = _misfits(placing, labels) - self.usual[:, labels]
        strangeness = np.sum(excess / self.spread[:, labels], axis=0) / self.joint
        return membership, strangeness + _STRANGEST * self._is_flat(scores)

    def outside(self, scores: Cells, labels: Labels, strangeness: PerRow) -> PerRow:
        """Each row's chance of being in no cluster. `labels` are the likeliest clusters."""
        centre, evidence = self.fitted.mean(axis=0), strangeness
        points = points_of(scores, centre)
        is_anchored = misfit(strangeness) <= ANCHORED
        if is_anchored and len(points) >= FEWEST_ROWS and self.usual_aloofness < np.inf:
            aloof = aloofness(points, labels, points_of(self.fitted, centre), self.labels)
            aloof /= self.usual_aloofness
            # A batch makes every row aloof, so they count from the cohort's least aloof fifth.
            aloof -= max(np.quantile(aloof, 0.2) - special.ndtri(0.2), 0)
            evidence = np.maximum((strangeness + aloof) / _SUMMED, strangeness - _STRANGE)
        return _two_groups(evidence, neighbours_of(points, _N_NEIGHBOURS), _DRIFT * is_anchored)

    def _is_flat(self, scores: Cells) -> bool:
        """Whether the rows barely differ, as when their unit is far too large. They are then near
        every cluster, and like none."""
        if not self.centroids.is_wide or len(np.unique(np.nansum(scores, axis=1))) < 3:
            return False
        variances = pd.DataFrame(scores).var()
        return bool(variances.mean() < 0.1 * self.centroids.variances.mean(axis=1).min())


def misfit(strangeness: PerRow) -> float:
    """How strange a cohort's most typical rows are. The rest may be of a new kind."""
    return float(np.quantile(strangeness, 0.1))


def _between_halves(points: Cells, reference: Reference) -> float:
    """The standard deviation of aloofness between two cohorts that are alike."""
    half = np.sum([*folds(reference.labels, reference.units)][::2], axis=0) > 0
    if min(np.sum(half), np.sum(~half)) < FEWEST_ROWS / 2:
        return np.inf
    sides = [(points[rows], reference.labels[rows]) for rows in (half, ~half)]
    return float(
        np.std([*aloofness(*sides[0], *sides[1]), *aloofness(*sides[1], *sides[0])]) or np.inf
    )


def _two_groups(strangeness: PerRow, neighbours: np.ndarray, most: float) -> PerRow:
    """The two-groups model (Efron 2008), whose null may drift up by `most`.

    A new kind of row comes with others like it, so a row's prior follows its neighbours.
    """
    own, drift, chances = strangeness.clip(-3, _STRANGEST), 0.0, np.full(len(strangeness), 0.2)
    if neighbours.size:
        own = (own + np.minimum(own[neighbours], own[:, None] + 1).mean(axis=1)) / 2 / _SMOOTHED
    for _ in range(_N_ROUNDS):
        excess = (own - drift).clip(0)
        log_ratios = special.log_ndtr(2 * (excess - _STRANGE)) - np.log(_REACH)
        log_ratios -= stats.t.logpdf(excess, _TAILS)
        overall = (chances.sum() + 1) / (len(chances) + 20)
        prior = (chances[neighbours].sum(axis=1) + overall) / (neighbours.shape[1] + 1)
        chances = special.expit(log_ratios + special.logit(prior))
        drift = np.clip((1 - chances) @ own / (np.sum(1 - chances) + 5), -_DRIFT, most)
    return chances


def _misfits(placing: Placing, labels: Labels) -> Float[np.ndarray, "measures rows"]:
    rows = np.arange(len(labels))
    return np.array([placing.distances[rows, labels], -placing.patterns[rows, labels]])


def _spreads(excess: PerRow, labels: Labels) -> Float[np.ndarray, " clusters"]:
    """A cluster's own, drawn towards the common one by ten rows' worth."""
    common, sizes = _spread(excess), np.bincount(labels)
    own = np.array([_spread(excess[labels == label]) for label in range(len(sizes))])
    own = np.where(np.isinf(own), common, own)
    return np.sqrt((sizes * own**2 + 10 * common**2) / (sizes + 10))


def _spread(excess: PerRow) -> float:
    """A standard deviation that a few wild rows do not decide; infinite if there is none."""
    if not excess.any():
        return np.inf
    spread = np.sqrt(np.mean(np.minimum(excess**2, 9 * np.quantile(excess**2, 0.68))))
    return float(spread or np.sqrt(np.mean(excess**2)))
