"""Pool the members' partitions: one consensus at each count, and one rule for the count.

Real groups hold groups, so a likelihood alone would go on dividing them. A count weighs by how well
the members agree there, and the consensus that is most like their weighted partitions wins.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxclust._posterior.partitions import FlatDraws, Labels
from jaxclust.samplers._merging import Path

_MOST_MEMBERS = 0.9
_N_RUNGS, _N_CANDIDATES, _N_VOTERS = 16, 16, 200
# A count's weight is its agreement to the first power. At the second it is the chance that the
# members reproduce it so well that no coarser count is worth a look.
_WEIGHING, _SETTLING = 3, 30
# How coarse a level people want is a matter of taste: a power of the count, with this mean and
# spread among the voters.
_TASTE, _SPREAD_OF_TASTES = -0.75, 0.75


@dataclass(frozen=True, eq=False)
class Pool:
    """The paths of all the members, stacked, and whether their clusters have one covariance."""

    labels: Int[np.ndarray, "members counts rows"]
    evidence: Float[np.ndarray, "members counts"]
    is_tied: Bool[np.ndarray, " members"]

    @classmethod
    def of(cls, tied: Path, free: Path) -> Self:
        """Each member keeps the shape with the better evidence, which is against one cluster."""
        scores = np.nan_to_num([at.log_likelihoods - at.prices for at in (tied, free)], nan=-np.inf)
        scores -= scores[:, :, :1]
        is_tied = scores[0, :, 1:].max(axis=1) >= scores[1, :, 1:].max(axis=1)
        labels = np.where(is_tied[:, None, None], tied.labels, free.labels)
        return cls(labels, np.where(is_tied[:, None], *scores), is_tied)

    def joined(self, other: "Pool") -> "Pool":
        return Pool(*map(np.concatenate, zip(self.parts, other.parts, strict=True)))

    @property
    def parts(self) -> tuple[np.ndarray, ...]:
        return self.labels, self.evidence, self.is_tied

    @property
    def n_members(self) -> int:
        return len(self.labels)

    @property
    def top(self) -> int:
        return self.labels.shape[1]

    @cached_property
    def own_counts(self) -> Int[np.ndarray, " members"]:
        """The most clusters that each member can tell apart; at least two."""
        return 2 + np.nanargmax(self.evidence[:, 1:], axis=1)

    def at(self, count: int) -> FlatDraws:
        return self.labels[:, count - 1]

    def seeing(self, count: int) -> Int[np.ndarray, " some"]:
        """The members that can tell so many clusters apart, or else the best quarter."""
        return np.flatnonzero(self.own_counts >= min(count, np.quantile(self.own_counts, 0.75)))

    def consensus(self, count: int) -> Labels:
        if count not in self._found:
            self._found[count] = consensus(self.at(count), count)
        return self._found[count]

    def votes(self, fewest: int, most: int) -> Float[np.ndarray, " most+1"]:
        """Each count's share of voters, who differ in taste and in how they weigh the members."""
        counts, likeness = (at[fewest - 2 : most - 1] for at in (self.candidates, self._likeness))
        members = np.random.default_rng(0).dirichlet(np.ones(self.n_members), _N_VOTERS)
        tastes = (
            special.ndtri((np.arange(_N_VOTERS) + 0.5) / _N_VOTERS) * _SPREAD_OF_TASTES + _TASTE
        )
        agreement = (members @ self._agreement.T).clip(1e-3, 1)
        unsettled = np.cumprod(1 - agreement[:, ::-1] ** _SETTLING, axis=1)[:, ::-1]
        weights = agreement**_WEIGHING * self._rungs ** tastes[:, None]
        weights[:, :-1] *= unsettled[:, 1:]
        scores = np.einsum("krv,vr->vk", likeness @ members.T, weights)
        return np.bincount(counts[scores.argmax(axis=1)]) / _N_VOTERS

    @property
    def candidates(self) -> Int[np.ndarray, " k"]:
        """The counts from 2 that enough members can tell apart."""
        return np.arange(2, int(np.quantile(self.own_counts, _MOST_MEMBERS)) + 1)

    def may_hide_groups(self) -> bool:
        """Whether some members reach the top, and they agree the better the further they go."""
        agreement = self._agreement.mean(axis=1)
        is_rising = agreement[-1] >= agreement[np.searchsorted(self._rungs, self.top / 2)]
        return bool(is_rising and self.candidates[-1] >= self.top - 2)

    def half(self, which: int) -> "Pool":
        places = np.array_split(np.arange(self.n_members), 2)[which]
        return Pool(*(part[places] for part in self.parts))

    @cached_property
    def _likeness(self) -> Float[np.ndarray, "candidates rungs members"]:
        """How like each candidate's consensus is to each partition."""
        rungs = self._rung_labels
        return np.array(
            [[rand_index(self.consensus(k), at) for at in rungs] for k in self.candidates]
        )

    @cached_property
    def _found(self) -> dict[int, Labels]:
        return {}

    @cached_property
    def _rungs(self) -> Int[np.ndarray, " rungs"]:
        return np.unique(np.geomspace(2, self.top, _N_RUNGS).round().astype(int))

    @cached_property
    def _rung_labels(self) -> Int[np.ndarray, "rungs members rows"]:
        """No member divides the rows further than it can tell apart."""
        counts = np.minimum(self._rungs[:, None], self.own_counts)
        return self.labels[np.arange(self.n_members), counts - 1]

    @cached_property
    def _agreement(self) -> Float[np.ndarray, "rungs members"]:
        """Of each member with a few others."""
        shifts = [self.n_members * part // 7 for part in (1, 2, 3)]
        return np.array(
            [
                np.mean(
                    [rand_index(rung, np.roll(rung, shift, axis=0)) for shift in shifts], axis=0
                )
                for rung in self._rung_labels
            ]
        )


def consensus(draws: FlatDraws, count: int) -> Labels:
    """From the most typical draw, each row goes to the cluster whose rows it is most often with."""
    some = draws[: 2 * _N_CANDIDATES]
    labels = max(some[:_N_CANDIDATES], key=lambda draw: rand_index(draw, some).sum())
    for _ in range(3):
        shares = _tables(draws, labels, count) / np.bincount(labels, minlength=count).clip(1)
        similarities: Any = sum(own[draw] for own, draw in zip(shares, draws, strict=True))
        labels = with_every_cluster(similarities.argmax(axis=1), similarities)
    return labels


def with_every_cluster(labels: Labels, liking: Float[np.ndarray, "rows clusters"]) -> Labels:
    """An empty cluster takes the row that likes it best, of those that have company."""
    labels = labels.copy()
    for empty in np.setdiff1d(np.arange(liking.shape[1]), labels):
        labels[np.where(np.bincount(labels)[labels] > 1, liking[:, empty], -np.inf).argmax()] = (
            empty
        )
    return labels


def rand_index(first: Labels | FlatDraws, second: FlatDraws) -> Float[np.ndarray, " draws"]:
    """Adjusted. scikit-learn's takes one pair at a time, and most of that in checking its input."""
    tables = _tables(second, first, int(max(first.max(), second.max())) + 1)
    n_rows = second.shape[1]
    parts = tables.reshape(len(tables), -1), tables.sum(axis=1), tables.sum(axis=2)
    both, one, other = (np.einsum("ij,ij->i", part, part, dtype=float) - n_rows for part in parts)
    chance = one * other / (n_rows * (n_rows - 1))
    most = (one + other) / 2 - chance
    return np.divide(both - chance, most, out=np.ones_like(most), where=most > 0)


def _tables(
    draws: FlatDraws, other: Labels | FlatDraws, count: int
) -> Int[np.ndarray, "draws k k"]:
    """How many rows each cluster of each draw shares with each of `other`."""
    cells = (count * np.arange(len(draws))[:, None] + draws) * count + other
    return np.bincount(cells.ravel(), minlength=len(draws) * count**2).reshape(-1, count, count)
