"""A NumPy search on the density of the selection model with full covariances.

That model rewards what the diagonal one cannot see, such as a group of rows on which some columns
hardly vary. So every column proposes the cut of the rows that suits it best, and partitions are
climbed on the full density, through the rows x rows Gram matrix.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from jaxclust._search.climbing import N_CLIMBED
from jaxclust._search.modes import ROUNDING, Labels, best_first, by_appearance, filled
from jaxclust._search.sparse import Weights
from jaxclust.models.full_selection import FullSelection
from jaxclust.models.inclusion import RATE_SHAPE

Selected = Bool[np.ndarray, " columns"]

_MOST_STEPS = 200
_MOST_CUTS, _FEWEST_KICKS, _MOST_KICKS = 80, 40, 160
_MOST_WORK = 1.5e9  # climbs x rows^2 x (columns + rows^2 / 20), as each row may have to move


class FullMode(NamedTuple):
    """`score` is the log posterior density of `labels` and `selected`, up to a constant."""

    labels: Labels
    score: float
    selected: Selected


class _Blocks(NamedTuple):
    """The inverse of the Gram matrix's blocks, and each cluster's ``log|I + S_k|``."""

    mode: FullMode
    gram: Float[np.ndarray, "items items"]
    members: Float[np.ndarray, "clusters items"]
    inverse: Float[np.ndarray, "items items"]
    log_determinants: Float[np.ndarray, " clusters"]


@dataclass
class FullSearch:
    """With `log_odds` of inclusion None, the rate's default prior is summed out."""

    likelihood: FullSelection
    log_odds: Weights | None
    fewest: int
    most: int
    concentration: float

    @property
    def n_climbs(self) -> int:
        """How many the table's size allows; none if it has many rows."""
        n_items, n_columns = self.likelihood.values.shape
        return int(_MOST_WORK / (n_items**2 * (n_columns + n_items**2 / 20)))

    def run(self, known: list[FullMode], rng: np.random.Generator) -> list[FullMode]:
        """Climb from `known` states and from columns' cuts, and last from splits of the best.

        Where the cuts are too many to try, further ones are tried until they gain nothing.
        """
        modes = [self.settle(mode.labels, mode.selected) for mode in known[: self.n_climbs]]
        cuts, n_cuts = self._column_cuts(rng), min(self.n_climbs // 3, _MOST_CUTS)
        modes = self._explored(modes, cuts[:n_cuts], rng)
        while n_cuts == _MOST_CUTS and (cuts := cuts[n_cuts:]):
            best, rivals = modes[0], self._explored([], cuts[:n_cuts], rng)
            modes = best_first(modes + rivals)
            if modes[0].score < best.score + ROUNDING:
                break
        if len(modes[0].labels) > self.n_climbs:
            return modes
        splits = [
            self.settle(split.labels, split.selected)
            for mode in modes[:N_CLIMBED]
            for split in self._splits(mode)[:N_CLIMBED]
        ]
        return best_first(modes + splits)

    def _explored(
        self, modes: list[FullMode], cuts: list[Labels], rng: np.random.Generator
    ) -> list[FullMode]:
        """With the climbs from `cuts`, and then from kicks of the best modes."""
        cuts = [filled(by_appearance(cut), self.fewest, rng) for cut in cuts]
        modes = best_first(modes + [self.settle(cut) for cut in cuts])
        for _ in range(min(2 * self.n_climbs // 3, 2 * len(cuts) + _FEWEST_KICKS, _MOST_KICKS)):
            mode = modes[min(rng.geometric(0.4), len(modes)) - 1]
            # Columns chosen for a partition would pull the climb straight back to it.
            kept = mode.selected & (rng.random(len(mode.selected)) < rng.choice([0, 0.5]))
            labels = filled(by_appearance(self._kicked(mode, rng)), self.fewest, rng)
            modes = best_first([*modes, self.settle(labels, kept)])
        return modes

    def conditionals(self, mode: FullMode) -> tuple[Float[np.ndarray, "items clusters+1"], Weights]:
        """Each row's log weights, and each column's log odds, given all the rest of the mode."""
        state = self._blocks(mode.labels, mode.selected)
        return self._row_gains(state), np.where(mode.selected, -1, 1) * self._flip_gains(state)

    def _splits(self, mode: FullMode) -> list[FullMode]:
        """From each row a new cluster grows, by the rows that lose least, to its best size.

        A few rows that pay only together are a mode that no climb enters and no jump leaves.
        """
        found, sizes = [], np.bincount(mode.labels)
        for row in np.flatnonzero(sizes[mode.labels] > 2) if len(sizes) < self.most else ():
            labels, grown = mode.labels.copy(), list[FullMode]()
            labels[row] = len(sizes)
            state = self._blocks(labels, mode.selected)
            while len(grown) < 2 or grown[-1].score > grown[-2].score:
                staying = np.flatnonzero(labels == mode.labels[row])
                if len(staying) < 2:
                    break
                gains = self._row_gains(state)[staying, state.mode.labels[row]]
                labels[staying[gains.argmax()]] = len(sizes)
                state = self._blocks(labels, mode.selected)
                grown.append(state.mode)
            found.append(max(grown, key=lambda split: split.score))
        return best_first(found)

    def _kicked(self, mode: FullMode, rng: np.random.Generator) -> Labels:
        """Two clusters merged, or one row moved, most often where that costs least."""
        labels, n_clusters = mode.labels.copy(), mode.labels.max() + 1
        if rng.random() < 0.3:
            first, second = rng.integers(n_clusters, size=2)
            return np.where(labels == first, second, labels)
        gains = self._row_gains(self._blocks(labels, mode.selected))
        gains[np.abs(gains) < 1e-9] = -np.inf
        move = np.argsort(-gains.ravel())[min(rng.geometric(0.1), gains.size) - 1]
        labels[move // (n_clusters + 1)] = move % (n_clusters + 1)
        return labels

    def _column_cuts(self, rng: np.random.Generator) -> list[Labels]:
        """The distinct cuts that single columns favour, shuffled so that even ones tend to lead."""
        values = np.asarray(self.likelihood.values)
        ordered, sizes = np.sort(values, axis=0), np.arange(1, len(values))[:, None]
        sums, squares = np.cumsum(ordered, axis=0), np.cumsum(ordered**2, axis=0)
        gains = self._one_column(sizes, sums[:-1], squares[:-1]) + self._one_column(
            sizes[::-1], sums[-1] - sums[:-1], squares[-1] - squares[:-1]
        )
        gains[ordered[1:] == ordered[:-1]] = -np.inf
        cuts = values > np.take_along_axis(ordered, gains.argmax(axis=0)[None], axis=0)
        cuts = np.unique((cuts != cuts[0]).T, axis=0)
        smaller = np.minimum(cuts.sum(axis=1), (~cuts).sum(axis=1))
        return list(cuts[np.argsort(-smaller / rng.exponential(size=len(cuts)))].astype(np.int32))

    def settle(self, labels: Labels, selected: Selected | None = None) -> FullMode:
        """Climb by flips of columns, moves of rows and merges, until none gains."""
        if selected is None:
            selected = np.zeros(len(self._offsets), bool)
        state = self._blocks(labels, selected)
        for _ in range(_MOST_STEPS + len(state.members)):
            state = self._flipped(state)
            moved = self._merged(self._moved(state))
            if moved is state:
                break
            state = moved
        return state.mode

    def _flip_gains(self, state: _Blocks) -> Weights:
        """The change in the score from flipping each column."""
        values, selected = np.asarray(self.likelihood.values), state.mode.selected
        signs, count = np.where(selected, -1.0, 1.0), int(selected.sum())
        sizes = state.members.sum(axis=1).astype(int)
        leverages = state.members @ (values * (state.inverse @ values))
        changes = np.log(np.maximum(1 + signs * leverages, 1e-300))
        fewer, same, more = (
            self._prior.log_marginals(
                sizes, state.log_determinants, np.clip(count + step, 0, len(signs))
            ).sum()
            + self._log_count_prior(max(count + step, 0))
            for step in (-1, 0, 1)
        )
        freedom = self._prior.extra_freedom + count + sizes
        changed = freedom @ changes + signs * changes.sum(axis=0)
        return np.where(selected, fewer, more) - same - changed / 2 + signs * self._offsets

    def _row_gains(self, state: _Blocks) -> Float[np.ndarray, "items clusters+1"]:
        """The change in the score from moving each row to each cluster, or to a new one."""
        labels, rows = state.mode.labels, np.arange(len(state.gram))
        count = int(state.mode.selected.sum())
        members = np.vstack([state.members, np.zeros(len(rows))])
        explained = members @ (state.gram * (state.inverse @ state.gram))
        complements = (np.diag(state.gram) - explained).T
        complements[rows, labels] = 1 / np.diag(state.inverse)
        own = members.T.astype(int)
        others = own.sum(axis=0) - own
        growths = np.log(complements) - self._log_spread(others + 1) + self._log_spread(others)
        without = np.append(state.log_determinants, 0.0) - own * growths
        weights = self._prior.log_marginals(others + 1, without + growths, count)
        weights -= self._prior.log_marginals(others, without, count)
        weights += np.log(np.where(others > 0, others, self.concentration))
        return weights - weights[rows, labels][:, None]

    def _flipped(self, state: _Blocks) -> _Blocks:
        """Flip the best columns, several at a time while that pays."""
        batch = 1
        for _ in range(_MOST_STEPS):
            gains = self._flip_gains(state)
            best = np.argsort(-gains)[: min(batch, np.sum(gains > ROUNDING))]
            if not best.size:
                break
            while True:
                selected = state.mode.selected.copy()
                selected[best] ^= True
                trial = self._blocks(state.mode.labels, selected)
                if best.size == 1 or trial.mode.score - state.mode.score > gains[best].sum() / 2:
                    break
                best = best[: best.size // 2]
            state, batch = trial, 2 * best.size
        return state

    def _moved(self, state: _Blocks) -> _Blocks:
        for _ in range(_MOST_STEPS):
            gains, labels = self._row_gains(state), state.mode.labels.copy()
            sizes = np.bincount(labels)
            if len(sizes) >= self.most:
                gains[:, -1] = 0
            if len(sizes) <= self.fewest:
                gains[sizes[labels] == 1] = 0
            row, target = np.unravel_index(gains.argmax(), gains.shape)
            if gains[row, target] < ROUNDING:
                break
            labels[row] = target
            state = self._blocks(labels, state.mode.selected)
        return state

    def _merged(self, state: _Blocks) -> _Blocks:
        """The best merge, if it gains or there are too many clusters."""
        labels, n_clusters = state.mode.labels, len(state.members)
        if n_clusters <= self.fewest:
            return state
        pairs = np.array(np.triu_indices(n_clusters, 1))
        sizes, count = np.bincount(labels)[pairs], int(state.mode.selected.sum())
        unions = state.members[pairs].any(axis=0)
        joined = np.array([np.linalg.slogdet(state.gram[rows][:, rows])[1] for rows in unions])
        whole = sizes.sum(axis=0)
        gains = self._prior.log_marginals(whole, joined - self._log_spread(whole), count)
        apart = self._prior.log_marginals(sizes, state.log_determinants[pairs], count)
        gains += special.gammaln(whole) - np.sum(apart + special.gammaln(sizes), axis=0)
        if n_clusters <= self.most and gains.max() < np.log(self.concentration) + ROUNDING:
            return state
        first, second = pairs[:, gains.argmax()]
        return self._blocks(np.where(labels == second, first, labels), state.mode.selected)

    def _blocks(self, labels: Labels, selected: Selected) -> _Blocks:
        labels, chosen = by_appearance(labels), np.asarray(self.likelihood.values)[:, selected]
        gram = np.eye(len(labels)) + self._mean_scale + chosen @ chosen.T
        members = (labels == np.arange(labels.max() + 1)[:, None]).astype(float)
        blocks, sizes = np.where(labels == labels[:, None], gram, 0.0), np.bincount(labels)
        log_determinants = members @ (2 * np.log(np.diag(np.linalg.cholesky(blocks))))
        log_determinants -= self._log_spread(sizes)
        score = self._prior.log_marginals(sizes, log_determinants, int(selected.sum())).sum()
        score += self._offsets[selected].sum() + self._log_count_prior(int(selected.sum()))
        score += np.sum(np.log(self.concentration) + special.gammaln(sizes))
        mode = FullMode(labels, float(score), selected)
        return _Blocks(mode, gram, members, np.linalg.inv(blocks), log_determinants)

    def _one_column(self, sizes: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
        scatter = squares - sums**2 / (sizes + 1 / self._mean_scale)
        return self._prior.log_marginals(sizes, np.log1p(scatter), 1) + special.gammaln(sizes)

    def _log_count_prior(self, count: int) -> float:
        if self.log_odds is not None:
            return 0.0
        return float(special.betaln(RATE_SHAPE + count, max(2 * len(self._offsets) - count, 1)))

    def _log_spread(self, sizes: np.ndarray) -> np.ndarray:
        return np.log1p(self._mean_scale * sizes)

    @property
    def _prior(self) -> Any:
        return self.likelihood.cluster_prior

    @cached_property
    def _mean_scale(self) -> float:
        return float(1 / self._prior.mean_precision)

    @cached_property
    def _offsets(self) -> Weights:
        """What selecting each column adds, besides the clusters' marginals."""
        odds = 0.0 if self.log_odds is None else self.log_odds
        return odds + self.likelihood.log_jacobian - np.asarray(self.likelihood.noise)
