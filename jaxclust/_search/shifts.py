"""A NumPy search for the partitions that the sparse-shift mixture favours.

Its chains hold every shift, variance and baseline, all fitted to the present partition, so among
thousands of columns they stay near where they start, and their densities cannot be compared. Here
all of those are summed out, approximately, and partitions are climbed and ranked on the result.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxclust._search.modes import Labels, best_first, by_appearance, differing
from jaxclust._search.rivals import row_weights, splits_and_merges
from jaxclust._search.sparse import Mode, SparseSearch, cluster_sums
from jaxclust.models.diagonal_selection import Columns
from jaxclust.models.sparse_shift import CONCENTRATION_PRIOR, RHO_SHAPE, SLAB_MEAN

Cells = Float[np.ndarray, "items columns"]

_SLAB_VARIANCES = 2.0 ** np.arange(-1, 7)
_VARIANCE_SHAPES = np.geomspace(0.5, 50, 30)
_N_SEEDS, _MOST_ROW_MOVES, _MOST_CLUSTERS = 6, 100, 24
# Columns x (rows + clusters^2), over all the partitions that are scored.
_MOST_WORK = 6e8


class ShiftMode(NamedTuple):
    labels: Labels
    score: float


@dataclass(eq=False)
class ShiftScore:
    """About the log posterior of a partition, up to a constant. `columns` are centred.

    It differs from the model's marginal in three ways. Shifts and variances come from one fitted
    law each, without atoms. The clusters on a column's baseline are neighbours in the order of
    their means. Censored cells are drawn once.
    """

    columns: Columns
    squares: Float[np.ndarray, " columns"]
    inclusion_prior: float
    shape: float = 1.0
    scale: float = 1.0
    slab: float = 1.0
    work: float = field(default=0.0, init=False)
    _scores: dict[int, float] = field(default_factory=dict, init=False)
    _priors: dict[int, tuple[np.ndarray, float]] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, values: Cells, inclusion_prior: float, typical: Labels) -> Self:
        observed = ~np.isnan(values)
        centred = np.nan_to_num(values - np.nanmean(values, axis=0))
        columns = Columns(centred, observed.astype(float), observed.sum(axis=0))
        score = cls(columns, np.sum(centred**2, axis=0), inclusion_prior)
        score.shape, score.scale = score._variance_prior(typical)
        score.slab = max(_SLAB_VARIANCES, key=lambda slab: score._log_marginal(typical, slab))
        return score

    def __call__(self, labels: Labels) -> float:
        labels = by_appearance(labels)
        if (key := hash(labels.tobytes())) not in self._scores:
            sizes = np.bincount(labels)
            prior = self._prior(len(sizes))[1] + special.gammaln(sizes).sum()
            self._scores[key] = self._log_marginal(labels, self.slab) + prior
            self.work += len(self.squares) * (len(labels) + len(sizes) ** 2)
        return self._scores[key]

    def _log_marginal(self, labels: Labels, slab: float) -> float:
        counts, sums = cluster_sums(self.columns, labels)
        order = np.argsort(sums / np.maximum(counts, 1), axis=0)
        counts, sums = (np.take_along_axis(cells, order, axis=0) for cells in (counts, sums))
        n_clusters, seen = len(counts), np.maximum(counts, 1)
        means = sums / seen
        parts = np.array([counts, sums, sums * means, means, means**2, np.log(seen)])
        running = np.concatenate([0 * parts[:, :1], parts.cumsum(axis=1)], axis=1)
        within = np.maximum(self.squares - running[2, -1], 0)
        total = np.full(len(within), -np.inf)
        for n_marked, log_prior in enumerate(self._prior(n_clusters)[0]):
            # Each run of clusters that may lie on the baseline, and the marked ones outside it.
            inside = running[:, n_clusters - n_marked :] - running[:, : n_marked + 1]
            size, outside = np.maximum(inside[0], 1), running[3:, -1:] - inside[3:]
            baseline = inside[1] / size
            residual = within + np.maximum(inside[2] - inside[1] * baseline, 0)
            shifts = outside[1] - baseline * (2 * outside[0] - n_marked * baseline)
            half = np.maximum(self.columns.counts - 1 - n_marked, 0) / 2
            terms = -(self.shape + half) * np.log(self.scale + residual / 2)
            terms -= (np.log(size) + outside[2] + shifts / slab) / 2
            peak = terms.max(axis=0)
            constant = special.gammaln(self.shape + half) + log_prior - n_marked * np.log(slab) / 2
            total = np.logaddexp(total, constant + peak + np.log(np.exp(terms - peak).sum(axis=0)))
        return float(total.sum())

    def _prior(self, n_clusters: int) -> tuple[Float[np.ndarray, " marked"], float]:
        """Of a column's marking 0, 1, ... named clusters; and of the count, whatever the sizes."""
        if n_clusters not in self._priors:
            n_items, marked = len(self.columns.values), np.arange(n_clusters)[:, None]
            on, off = RHO_SHAPE, RHO_SHAPE * (1 / self.inclusion_prior - 1)
            # Some of the clusters that might be marked are not after all.
            spare = np.arange(n_clusters + 1) - marked
            terms = special.betaln(on + marked + spare, off + n_clusters - marked - spare)
            terms += marked * np.log(SLAB_MEAN) + spare * np.log1p(-SLAB_MEAN)
            ways = special.comb(n_clusters - marked, spare)
            patterns = special.logsumexp(terms, 1, ways) - special.betaln(on, off)
            grid = np.geomspace(1e-9, 10, 200)
            seatings = (n_clusters + CONCENTRATION_PRIOR[0]) * np.log(grid) - n_items * grid
            seatings += special.gammaln(grid) - special.gammaln(grid + n_items)
            self._priors[n_clusters] = patterns, float(special.logsumexp(seatings))
        return self._priors[n_clusters]

    def _variance_prior(self, labels: Labels) -> tuple[float, float]:
        """The inverse gamma law that matches the spread of the log variances (Smyth 2004)."""
        counts, sums = cluster_sums(self.columns, labels)
        half = np.maximum(self.columns.counts - np.sum(counts > 0, axis=0), 1) / 2
        within = self.squares - np.sum(sums**2 / np.maximum(counts, 1), axis=0)
        logs = np.log(np.maximum(within, 0.01 * self.squares) / 2) - special.digamma(half)
        excess = logs.var() - special.polygamma(1, half).mean()
        shape = _VARIANCE_SHAPES[np.abs(special.polygamma(1, _VARIANCE_SHAPES) - excess).argmin()]
        shape = min(shape, len(logs) / 2)  # A few columns cannot show that variances are equal.
        return float(shape), float(np.exp(logs.mean() + special.digamma(shape)))


class ShiftSearch:
    """`values` are in the model's units, with NaN for gaps; `diagonal` supplies candidates."""

    def __init__(
        self, values: Cells, inclusion_prior: float, diagonal: SparseSearch, typical: Labels
    ) -> None:
        self.score, self._diagonal = ShiftScore.of(values, inclusion_prior, typical), diagonal

    def run(self, found: list[Mode]) -> list[ShiftMode]:
        """Climb from the most different of the modes `found`, then from kicks of the best."""
        seeds = best_first(self._mode(mode.labels) for mode in found)
        modes = best_first(self._climb(mode) for mode in differing(seeds, _N_SEEDS))
        while True:
            best = modes[0]
            modes = best_first([*modes, *map(self._climb, self._kicks(best.labels))])
            if modes[0] is best:
                return modes

    def _kicks(self, labels: Labels) -> Iterator[ShiftMode]:
        """Each cluster's rows in turn are dealt out to the other clusters."""
        if labels.max() < self._diagonal.fewest:
            return
        weights = row_weights(self._diagonal, self._diagonal.evaluate(labels))[:, :-1]
        weights[np.arange(len(labels)), labels] = -np.inf
        for cluster in range(labels.max() + 1):
            if self.score.work < _MOST_WORK:
                yield self._mode(np.where(labels == cluster, weights.argmax(axis=1), labels))

    def _mode(self, labels: Labels) -> ShiftMode:
        return ShiftMode(by_appearance(labels), self.score(labels))

    def _climb(self, mode: ShiftMode) -> ShiftMode:
        fewest = self._diagonal.fewest
        most = min(self._diagonal.most, max(_MOST_CLUSTERS, mode.labels.max() + 1))
        while self.score.work < _MOST_WORK:
            before, labels = mode, mode.labels
            for rows, targets in self._changes(labels):
                trial = labels.copy()
                trial[rows] = targets
                if fewest <= len(np.unique(trial)) <= most and self.score(trial) > mode.score:
                    labels, mode = trial, self._mode(trial)
                if self.score.work > _MOST_WORK:
                    break
            if mode is before:
                break
        return mode

    def _changes(self, labels: Labels) -> Iterator[tuple[np.ndarray, np.ndarray | int]]:
        """Rows and their new labels, as the diagonal model suggests them, and every merge."""
        near, n_clusters = self._diagonal.evaluate(labels), labels.max() + 1
        weights = row_weights(self._diagonal, near)
        gains = weights - np.take_along_axis(weights, labels[:, None], axis=1)
        gains[np.arange(len(labels)), labels] = -np.inf
        for move in np.argsort(-gains.ravel())[: min(3 * len(labels), _MOST_ROW_MOVES)]:
            row, target = divmod(move, n_clusters + 1)
            yield row, target if target < n_clusters else 2 * n_clusters + row
        for first, second in zip(*np.triu_indices(n_clusters, 1), strict=True):
            yield labels == second, int(first)
        for other in splits_and_merges(self._diagonal, near):
            yield other != labels, other[other != labels]
