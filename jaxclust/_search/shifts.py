"""A search for the partitions that the sparse-shift mixture favours.

A chain that holds every shift, variance and baseline has them all fitted to its partition, so its
density cannot rank partitions. Here they are summed out, under conjugate priors that are fitted to
the table, and partitions are climbed and ranked on the result.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import optimize, special

from jaxclust._search.modes import Labels, best_first, by_appearance, count_of, differing
from jaxclust._search.rivals import row_weights, splits_and_merges
from jaxclust._search.sparse import Mode, SparseSearch, cluster_sums
from jaxclust.models._summed_shifts import ClusterSums, ColumnPriors, SummedShifts, n_patterns

# The shape and the typical value of the variances, in the model's units, and the slab's variance.
_FIRST_PRIORS, _PRIOR_BOUNDS = (2.0, 1.0, 8.0), ((0.5, 50.0), (1e-3, 1e3), (0.5, 64.0))
_N_SEEDS, _MOST_ROW_MOVES, _MOST_CLUSTERS = 6, 100, 24
_MOST_EXPANSIONS = 12
#: Columns x (rows + patterns), over all the partitions that a stage of the search scores.
_MOST_WORK = 1.5e9

_log_marginal = jax.jit(ColumnPriors.log_marginal)
_inclusion = jax.jit(ColumnPriors.inclusion)


class ShiftMode(NamedTuple):
    labels: Labels
    score: float


@dataclass(eq=False)
class ShiftScore:
    """The log posterior of a partition under `likelihood`, up to a constant.

    The concentration is summed over `concentrations`, which have the prior `log_weights`.
    """

    likelihood: SummedShifts
    concentrations: Float[np.ndarray, " grid"]
    log_weights: Float[np.ndarray, " grid"]
    work: float = field(default=0.0, init=False)
    _known: dict[int, float] = field(default_factory=dict, init=False)

    def __call__(self, labels: Labels) -> float:
        labels = by_appearance(labels)
        if (key := hash(labels.tobytes())) not in self._known:
            sizes, grid = np.bincount(labels), self.concentrations
            seatings = special.gammaln(grid) - special.gammaln(grid + len(labels))
            prior = np.logaddexp.reduce(self.log_weights + len(sizes) * np.log(grid) + seatings)
            marginal = float(_log_marginal(self.likelihood.priors, self._sums(labels)))
            self._known[key] = marginal + prior + special.gammaln(sizes).sum()
            self.work += self.likelihood.values.shape[1] * (len(labels) + n_patterns(len(sizes)))
        return self._known[key]

    def n_markers(self, labels: Labels) -> float:
        """How many columns are expected to mark some cluster."""
        return float(np.sum(_inclusion(self.likelihood.priors, self._sums(labels))))

    def fitted_to(self, labels: Labels) -> "ShiftScore":
        """With the priors of the variances and shifts that make this partition likeliest."""
        sums, n_columns = self._sums(labels), self.likelihood.values.shape[1]

        def priors_at(logs: Float[np.ndarray, " 3"]) -> ColumnPriors:
            shape, typical, slab = np.exp(logs).tolist()
            shape = min(shape, n_columns / 2)  # A few columns cannot show that variances are equal.
            return replace(self.likelihood.priors, shape=shape, scale=shape * typical, slab=slab)

        found = optimize.minimize(
            lambda logs: -float(_log_marginal(priors_at(logs), sums)) / n_columns,
            np.log(_FIRST_PRIORS),
            bounds=np.log(_PRIOR_BOUNDS),
        )
        return replace(self, likelihood=replace(self.likelihood, priors=priors_at(found.x)))

    def _sums(self, labels: Labels) -> ClusterSums:
        """With empty slots added, so that few shapes are compiled."""
        parts = np.bincount(labels), *cluster_sums(self.likelihood, labels)  # type: ignore[arg-type]
        spare = -len(parts[0]) % (_MOST_CLUSTERS // 2)
        return ClusterSums(
            *(np.concatenate([at, np.zeros((spare, *at.shape[1:]))]) for at in parts)
        )


class ShiftSearch:
    """`diagonal` suggests the changes, and `score` judges them."""

    def __init__(self, score: ShiftScore, diagonal: SparseSearch) -> None:
        self.score, self._diagonal = score, diagonal

    def run(self, found: list[Mode]) -> list[ShiftMode]:
        """Climb from the most different of the modes `found`, then from kicks of the best."""
        self._limit = self.score.work + _MOST_WORK
        seeds = best_first(self._mode(mode.labels) for mode in found)
        modes = best_first(self._climb(mode) for mode in differing(seeds, _N_SEEDS))
        while True:
            best = modes[0]
            modes = best_first([*modes, *map(self._climb, self._dissolved(best.labels))])
            if modes[0] is best:
                return modes

    def widened(self, modes: list[ShiftMode]) -> list[ShiftMode]:
        """With the modes that lie a whole cluster's change away from the best ones."""
        self._limit = self.score.work + 2 * _MOST_WORK
        modes, expanded = best_first(self._mode(mode.labels) for mode in modes), set[bytes]()
        while self.score.work < self._limit and len(expanded) < _MOST_EXPANSIONS:
            waiting = [mode.labels for mode in modes if mode.labels.tobytes() not in expanded]
            if not waiting:
                break
            expanded.add((labels := waiting[0]).tobytes())
            others = splits_and_merges(self._diagonal, self._diagonal.evaluate(labels))
            kicks = [*self._dissolved(labels), *map(self._mode, filter(self._allows, others))]
            # Free to change the count, a climb would first of all undo the kick.
            held = [self._climb(kick, keeps_count=True) for kick in best_first(kicks)]
            modes = best_first([*modes, *held, *map(self._climb, held)])
        return modes

    def row_weights(self, mode: ShiftMode) -> Float[np.ndarray, "items clusters+1"]:
        """Each row's log weight in each cluster, and last in a new one, given the other rows."""
        rows, targets = np.arange(len(mode.labels)), range(count_of(mode.labels) + 1)
        if len(rows) * len(targets) * self.score.likelihood.values.size > _MOST_WORK:
            return row_weights(self._diagonal, self._diagonal.evaluate(mode.labels))
        trials = (np.where(rows == row, target, mode.labels) for row in rows for target in targets)
        scores = [self.score(trial) if self._allows(trial) else -np.inf for trial in trials]
        return np.reshape(scores, (len(rows), -1))

    def _allows(self, labels: Labels) -> bool:
        return self._diagonal.fewest <= count_of(labels) <= self._diagonal.most

    def _dissolved(self, labels: Labels) -> Iterator[ShiftMode]:
        """Each cluster's rows in turn are dealt out to the other clusters."""
        if labels.max() < self._diagonal.fewest:
            return
        weights = row_weights(self._diagonal, self._diagonal.evaluate(labels))[:, :-1]
        weights[np.arange(len(labels)), labels] = -np.inf
        for cluster in range(labels.max() + 1):
            if self.score.work < self._limit:
                yield self._mode(np.where(labels == cluster, weights.argmax(axis=1), labels))

    def _mode(self, labels: Labels) -> ShiftMode:
        return ShiftMode(by_appearance(labels), self.score(labels))

    def _climb(self, mode: ShiftMode, keeps_count: bool = False) -> ShiftMode:
        count = count_of(mode.labels)
        fewest, most = self._diagonal.fewest, min(self._diagonal.most, max(_MOST_CLUSTERS, count))
        if keeps_count:
            fewest = most = count
        while self.score.work < self._limit:
            before, labels = mode, mode.labels
            for rows, targets in self._changes(labels):
                trial = labels.copy()
                trial[rows] = targets
                if fewest <= count_of(trial) <= most and self.score(trial) > mode.score:
                    labels, mode = trial, self._mode(trial)
                if self.score.work > self._limit:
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
