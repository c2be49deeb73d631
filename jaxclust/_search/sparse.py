"""A NumPy search for the partitions that the diagonal selection model favours.

A chain started at random seldom finds a few informative columns among thousands: under a wrong
partition no column is selected, and with no column selected every partition is as good as any
other. Informative columns are correlated with one another whatever the partition, though, so the
search grows from the columns with the strongest correlations. It then alternates between
weighing the columns given the partition and clustering the weighted columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse, special
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from jaxclust._search.k_means import polish
from jaxclust._search.modes import Labels, best_first, by_appearance, cut_of
from jaxclust.models.diagonal_selection import (
    Columns,
    cluster_terms,
    log_bayes_factors,
    log_effect_prior,
    softplus,
)
from jaxclust.models.inclusion import RATE_SHAPE

Weights = Float[np.ndarray, " columns"]

_N_HUBS = 12
_N_NEIGHBOURS = 10
_MOST_PRODUCTS = 5e11  # multiplications spent on the columns' correlations
_BLOCK_CELLS = 2**22
_MOST_TREE_ROWS = 400
_MOST_ROUNDS = 10
_PATIENCE = 2  # further clusters tried after the score has stopped rising
_MOST_CLUSTERS = 40
_LEAST_WEIGHT = 0.02


class Mode(NamedTuple):
    """A partition, with the hyperparameters that suit it best.

    `score` is its log posterior density up to a constant, and `log_bayes_factors` are for
    selecting each column given the partition.
    """

    labels: Labels
    score: float
    effect_scale: float
    rate: float
    log_bayes_factors: Weights
    inclusion: Weights


def cluster_sums(columns: Columns, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """The count and the sum of each cluster's observed cells, by column."""
    members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    return members @ columns.observed, members @ columns.values


@dataclass
class SparseSearch:
    """The search on one table, for `fewest` to `most` clusters.

    `log_odds` of inclusion and `effect_scale` are estimated for each partition when None.
    """

    columns: Columns
    fewest: int = 1
    most: int = _MOST_CLUSTERS
    concentration: float = 1.0
    log_odds: Weights | None = None
    effect_scale: float | None = None
    #: The cells scored in moves of rows, by which a longer search limits itself.
    work: int = field(default=0, init=False)

    def run(self, rng: np.random.Generator) -> list[Mode]:
        """The distinct local modes that were reached, best first."""
        n_items = len(self.columns.values)
        self._seen: set[bytes] = set()
        modes = [self._climb(weights, rng) for weights in self._first_weights(rng)]
        modes.append(self.evaluate(np.arange(n_items) % self.fewest))
        return best_first(mode for mode in modes if mode is not None)

    def block_modes(self, rng: np.random.Generator) -> list[Mode]:
        """After `run`: the grouping that each of several separate blocks of columns supports.

        One strong block would supply all of `run`'s hubs, so here a block takes with it every
        column that it explains. A grouping may have fewer clusters than `fewest`.
        """
        free = replace(self, fewest=1)
        values, strengths = np.asarray(self.columns.values), self._strengths.copy()
        modes: list[Mode] = []
        while len(modes) < _N_HUBS and np.isfinite(strengths).any():
            hub = int(np.argmax(strengths))
            weights = _neighbourhood(values, hub, among=np.isfinite(strengths))
            modes.append(free._best_cut(weights, None, rng))
            strengths[(weights > _LEAST_WEIGHT) | (modes[-1].inclusion > 0.5)] = -np.inf
            strengths[hub] = -np.inf
        return best_first(modes)

    def evaluate(self, labels: Labels) -> Mode:
        """Score a partition, and every column against it."""
        labels = by_appearance(labels)
        counts, sums = cluster_sums(self.columns, labels)
        n_columns, totals = sums.shape[1], self.columns.counts
        # Mean squares between and within the clusters, for a moment estimate of the effect.
        between = (sums**2 / np.maximum(counts, 1)).sum(axis=0)
        within = np.maximum(totals - between, 1e-3 * totals) / np.maximum(totals - len(sums), 1)
        effects = np.log(np.maximum(between / totals / within, 0.05)) / 2
        scale = self.effect_scale or float(np.exp(np.sort(effects)[-_N_NEIGHBOURS:].mean()))
        rate, inclusion = min(_N_NEIGHBOURS / n_columns, 0.5), None
        for _ in range(2):
            if inclusion is not None and self.effect_scale is None:
                scale = float(np.exp(np.average(effects, weights=inclusion + 1e-12)))
            terms = cluster_terms(counts, sums, scale**2, np).total()
            factors = np.asarray(log_bayes_factors(terms, totals, totals, np))
            for _ in range(2):
                log_odds = special.logit(rate) if self.log_odds is None else self.log_odds
                inclusion = 1 / (1 + np.exp(np.minimum(-log_odds - factors, 700)))
                rate = (inclusion.sum() + RATE_SHAPE) / (2 * n_columns + 1)
        score = np.sum(softplus(log_odds + factors, np) - softplus(log_odds, np))
        if self.log_odds is None:  # The default prior of the rate, on the logit scale.
            score += RATE_SHAPE * np.log(n_columns * rate) + n_columns * np.log1p(-rate)
        score += log_effect_prior(np.log(scale))
        score += np.sum(np.log(self.concentration) + special.gammaln(np.bincount(labels)))
        assert inclusion is not None
        return Mode(labels, float(score), scale, float(rate), factors, inclusion)

    def _first_weights(self, rng: np.random.Generator) -> Iterator[Weights]:
        """All columns alike, then the neighbourhood of each of the best connected columns."""
        values = np.asarray(self.columns.values)
        n_columns = values.shape[1]
        yield np.ones(n_columns)
        if self.log_odds is not None and np.ptp(self.log_odds) > 0:
            yield special.expit(self.log_odds)
        self._strengths = _hub_strengths(values, rng)
        for hub in np.argsort(-self._strengths, kind="stable")[:_N_HUBS]:
            yield _neighbourhood(values, hub)

    def _climb(self, weights: Weights, rng: np.random.Generator) -> Mode | None:
        """None when the climb joins the path of an earlier one."""
        best = None
        for _ in range(_MOST_ROUNDS):
            found = self._best_cut(weights, None if best is None else best.labels, rng)
            if best is not None and found.score <= best.score:
                break
            if found.labels.tobytes() in self._seen:
                return None
            best = found
            self._seen.add(best.labels.tobytes())
            # Columns short of selection still get a say, or a weak start could never grow.
            nearly = special.expit(best.log_bayes_factors + special.logit(best.rate) + 2)
            weights = np.maximum(best.inclusion, nearly if self.log_odds is None else 0)
        return best

    def _best_cut(self, weights: Weights, current: Labels | None, rng: np.random.Generator) -> Mode:
        """The best of Ward's partitions of the weighted columns, each polished by k-means."""
        kept = np.flatnonzero(weights >= _LEAST_WEIGHT * weights.max())
        points = np.asarray(self.columns.values)[:, kept] * np.sqrt(weights[kept])
        rows = np.sort(rng.permutation(len(points))[: max(_MOST_TREE_ROWS, self.fewest)])
        products = points[rows] @ points[rows].T
        squares = np.maximum(np.diag(products) + np.diag(products)[:, None] - 2 * products, 0)
        tree = hierarchy.ward(np.sqrt(squareform(squares, checks=False)))
        if len(rows) == len(points) < len(kept):  # The same distances in fewer coordinates.
            variances, axes = np.linalg.eigh(products)
            points = axes * np.sqrt(np.maximum(variances, 0))

        most = min(self.most, len(rows), max(_MOST_CLUSTERS, self.fewest))
        best, misses = None, 0
        for count in range(min(max(self.fewest, 2), most), most + 1):
            mode = self.evaluate(polish(points, rows, cut_of(tree, count)))
            best, misses = (
                (mode, 0) if best is None or mode.score > best.score else (best, misses + 1)
            )
            if misses == _PATIENCE:
                break
        assert best is not None
        if current is None:
            return best
        moved = self.evaluate(polish(points, np.arange(len(points)), current))
        return max(best, moved, key=lambda mode: mode.score)


def _neighbourhood(
    values: Float[np.ndarray, "items columns"], hub: int, among: np.ndarray | bool = True
) -> Weights:
    """The squared correlations with `hub` of its nearest columns, and 0 for the others."""
    closeness = among * (values[:, hub] @ values / len(values)) ** 2
    closeness[np.argsort(-closeness)[_N_NEIGHBOURS:]] = 0
    return closeness


def _hub_strengths(values: Float[np.ndarray, "items columns"], rng: np.random.Generator) -> Weights:
    """Each column's sum of high powers of its correlations with the others."""
    n_items, n_columns = values.shape
    unit = np.ascontiguousarray(values.T / np.sqrt(n_items), np.float32)
    strengths = np.zeros(n_columns)
    candidates = rng.permutation(n_columns)[: max(int(_MOST_PRODUCTS / values.size), 1)]
    for block in np.array_split(candidates, -(-len(candidates) * n_columns // _BLOCK_CELLS)):
        powers = unit[block] @ unit.T
        powers[np.arange(len(block)), block] = 0
        powers *= powers
        powers *= powers
        strengths[block] = np.einsum("ij,ij->i", powers, powers)
    return strengths
