"""The rival modes of the diagonal selection model, where a table holds several groupings.

Each block of columns supports its own grouping of the rows, and the model has one partition for
them all. The best is then often a product of groupings, or part of one, which no move of a row
or split of a cluster approaches. So the best modes are crossed with every other grouping found,
and each product is climbed on the model's density.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxclust._search.climbing import N_CLIMBED, Neighbourhood
from jaxclust._search.modes import Labels, best_first, count_of
from jaxclust._search.sparse import Mode, SparseSearch, cluster_sums
from jaxclust.models.diagonal_selection import Terms, cluster_terms, log_bayes_factors, softplus

_BEAM = 3  # this many of the best modes get their neighbours tried
_MOST_EXPANSIONS = 10
_MOST_CELLS = 48
_SPARE_COLUMNS, _MOST_COLUMNS = 32, 256
# Cells that may be scored: some seconds' worth, and for a long table what 100 sweeps would score.
_LEAST_WORK, _WORK_A_ROW = 2e8, 1e5


def rival_modes(search: SparseSearch, rng: np.random.Generator) -> list[Mode]:
    """Distinct local modes, best first."""
    found = search.run(rng)
    limit = search.work + _LEAST_WORK + _WORK_A_ROW * len(found[0].labels)

    def settled(seeds: list[Mode]) -> list[Mode]:
        return [settle(search, mode) for mode in seeds if search.work < limit]

    groupings = best_first(found[:_BEAM] + search.block_modes(rng))
    plain = search.evaluate(np.arange(len(found[0].labels)) % search.fewest)
    seeds = [
        mode for mode in best_first(found + groupings) if count_of(mode.labels) >= search.fewest
    ]
    modes = best_first([plain, *settled(seeds[: 2 * N_CLIMBED])])
    expanded: set[bytes] = set()
    for _ in range(_MOST_EXPANSIONS):
        waiting = [mode for mode in modes[:_BEAM] if mode.labels.tobytes() not in expanded]
        if not waiting or search.work > limit:
            break
        labels = waiting[0].labels
        expanded.add(labels.tobytes())
        products = [labels * count_of(other.labels) + other.labels for other in groupings]
        for partitions in (products, splits_and_merges(search, waiting[0])):
            near = best_first(
                search.evaluate(partition)
                for partition in partitions
                if search.fewest <= count_of(partition) <= max(_MOST_CELLS, count_of(labels) + 1)
            )
            fresh = [mode for mode in near if not np.array_equal(mode.labels, labels)]
            modes = best_first(modes + settled(fresh[:N_CLIMBED]))
    return modes


def settle(search: SparseSearch, mode: Mode) -> Mode:
    """Move rows and merge clusters while that gains."""
    return _Near(search, mode).settled()


def row_weights(search: SparseSearch, mode: Mode) -> Float[np.ndarray, "items clusters+1"]:
    """Each row's log weight in each cluster, and last in a new one, given the other rows."""
    return _Near(search, mode).row_weights()


def splits_and_merges(search: SparseSearch, mode: Mode) -> list[Labels]:
    """Each cluster cut across its longest axis, and the best merges."""
    near = _Near(search, mode)
    return [merged for _, merged in near.merges()] + near.splits()


@dataclass
class _Near(Neighbourhood):
    """The density around one mode, on the columns that count most there."""

    def __post_init__(self) -> None:
        search, mode = self.search, self.mode
        odds: Any = special.logit(mode.rate) if search.log_odds is None else search.log_odds
        width = min(int(2 * mode.inclusion.sum()) + _SPARE_COLUMNS, _MOST_COLUMNS)
        kept = np.argsort(-(mode.log_bayes_factors + odds))[:width]
        self._odds = np.broadcast_to(odds, mode.inclusion.shape)[kept]
        self._inclusion = mode.inclusion[kept]
        self._columns = jax.tree.map(
            lambda cells: cells[..., kept] if cells.shape[-1] > 1 else cells, search.columns
        )
        self._counts, self._sums = cluster_sums(self._columns, mode.labels)
        self._sizes = np.bincount(mode.labels)
        self._totals = self._terms(self._counts, self._sums).total()

    @property
    def points(self) -> Float[np.ndarray, "items axes"]:
        return self._columns.values * np.sqrt(self._inclusion)

    def row_weights(self) -> Float[np.ndarray, "items clusters+1"]:
        labels, observed, values = self.mode.labels, self._columns.observed, self._columns.values
        counts, sums = self._counts[labels], self._sums[labels]
        left = self._totals.exchange(
            self._terms(counts, sums), self._terms(counts - observed, sums - values)
        )
        fits = [
            self._fit(
                left.exchange(
                    self._terms(count, total), self._terms(count + observed, total + values)
                )
            )
            for count, total in [*zip(self._counts, self._sums, strict=True), (0.0, 0.0)]
        ]
        self.search.work += len(fits) * values.size
        own = labels[:, None] == np.arange(len(fits))
        others = np.append(self._sizes, 0) - own
        priors = np.log(np.where(others > 0, others, self.search.concentration))
        return np.where(own, self._fit(self._totals), np.transpose(fits)) + priors

    def merges(self) -> list[tuple[float, Labels]]:
        """The few best, each with its gain."""
        if len(self._sizes) <= self.search.fewest:
            return []
        first, second = pairs = np.array(np.triu_indices(len(self._sizes), 1))
        counts, sums, sizes = self._counts[pairs], self._sums[pairs], self._sizes[pairs]
        totals = self._totals.exchange(
            self._terms(counts, sums).total(), self._terms(counts.sum(axis=0), sums.sum(axis=0))
        )
        gains = self._fit(totals) - self._fit(self._totals) - np.log(self.search.concentration)
        gains += special.gammaln(sizes.sum(axis=0)) - special.gammaln(sizes).sum(axis=0)
        labels = self.mode.labels
        return [
            (gains[pair], np.where(labels == second[pair], first[pair], labels))
            for pair in np.argsort(-gains)[:N_CLIMBED]
        ]

    def _terms(self, counts: Any, sums: Any) -> Terms:
        return cluster_terms(counts, sums, self.mode.effect_scale**2, np)

    def _fit(self, totals: Terms) -> Any:
        seen = self._columns.counts
        # A row's own cluster is scored as if it held the row twice, and that score is not used.
        with np.errstate(invalid="ignore", divide="ignore"):
            factors = log_bayes_factors(totals, seen, seen, np)
        return softplus(self._odds + factors, np).sum(axis=-1)
