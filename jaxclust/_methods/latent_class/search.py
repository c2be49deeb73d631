"""Good classes at each count, by EM with splits, merges and restarts.

The shared search climbs on hard labels, and so would merge classes that overlap.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special
from sklearn.utils.extmath import randomized_svd

from jaxclust._posterior.partitions import canonical
from jaxclust.models.latent_classes import Evidence, LatentClasses, Statistics
from jaxclust.models.partition_priors import MixtureOfFiniteMixtures

Labels = Int[np.ndarray, " rows"]
Members = Float[np.ndarray, "classes rows"]

_MOST_STEPS, _TOLERANCE = 40, 0.1


class ClassMode(NamedTuple):
    """`score` is the variational approximation to the log posterior mass around `members`."""

    score: float
    members: Members
    statistics: Statistics
    evidence: Evidence

    @property
    def labels(self) -> Labels:
        return self.drawn(np.ones(1))

    def drawn(self, exponentials: np.ndarray) -> Labels:
        """Each row's class, drawn with this standard exponential noise. None is left empty."""
        labels = np.argmax(self.members / exponentials, axis=0)
        for label in np.setdiff1d(range(len(self.members)), labels):
            can_leave = np.bincount(labels)[labels] > 1
            labels[np.where(can_leave, self.members[label], -1).argmax()] = label
        return canonical(labels).astype(np.int32)


@dataclass
class Search:
    """`classes` computes on the host."""

    classes: LatentClasses
    prior: MixtureOfFiniteMixtures
    rng: np.random.Generator

    def by_count(self, fewest: int, most: int) -> list[list[ClassMode]]:
        """Entry k - 1 has solutions with k classes, best first, to two counts past the best."""
        found = [[self.solution(np.ones((1, len(self.classes.features))))]]
        best = 1
        while len(found) < min(most, max(fewest, best + 2)):
            splits = _best_first(self._splits(found[-1][0]))[:2]
            starts = [split.members for split in splits] + [self._scattered(len(found) + 1)]
            found.append(_best_first(map(self._climbed, starts)))
            best = len(found) if found[-1][0].score > found[best - 1][0].score else best
        for count in range(len(found) - 1, 1, -1):
            merged = _best_first(self._merges(found[count][0]))[0]
            found[count - 1] = _best_first([*found[count - 1], self._climbed(merged.members)])
        return found

    def solution(self, members: Members, statistics: Statistics | None = None) -> ClassMode:
        statistics = (members @ self.classes.features).T if statistics is None else statistics
        evidence, weight = self.classes.evidence(statistics), self.prior.weight
        prior = np.sum(special.gammaln(members.sum(axis=1) + weight) - special.gammaln(weight))
        prior += self.prior.log_coefficients[len(members)]
        score = evidence.log_marginal + prior + special.entr(members).sum()
        return ClassMode(float(score), members, statistics, evidence)

    def _stepped(self, solution: ClassMode, uses_all: bool = False) -> ClassMode:
        """A column counts by its chance of being selected, unless the step `uses_all`."""
        classes, evidence = self.classes, solution.evidence
        dispersions = classes.likeliest_dispersions(evidence)
        coefficients = classes.coefficients(solution.statistics, dispersions)
        coefficients *= classes.by_feature(np.maximum(evidence.inclusion, uses_all))
        log_sizes = np.log(solution.members.sum(axis=1, keepdims=True) + self.prior.weight)
        return self.solution(special.softmax(coefficients.T @ classes.features.T + log_sizes, 0))

    def _climbed(self, members: Members) -> ClassMode:
        """The first step uses every column, since a poor start selects none."""
        solution = self._stepped(self.solution(members), uses_all=True)
        for _ in range(_MOST_STEPS):
            before, solution = solution.score, self._stepped(solution)
            if abs(solution.score - before) < _TOLERANCE:
                break
        return solution

    def _scattered(self, count: int) -> Members:
        """Each row goes to the nearest of `count` random ones."""
        centres = self.rng.choice(self._points, count, replace=False)
        nearness = centres @ self._points.T - np.sum(centres**2, axis=1)[:, None] / 2
        return np.eye(count)[:, nearness.argmax(axis=0)]

    def _splits(self, whole: ClassMode) -> Iterator[ClassMode]:
        """Each class cut across each of its two longest axes, after one step of EM."""
        for label, weights in enumerate(whole.members):
            rows = np.flatnonzero(weights >= weights.max() / 2)
            centre = self._points[rows].mean(axis=0)
            axes = randomized_svd(self._points[rows] - centre, 2, n_iter=2, random_state=0)[2]
            for axis in axes:
                members = np.vstack(
                    [whole.members, weights * (self._points @ axis > centre @ axis)]
                )
                members[label] -= members[-1]
                yield self._stepped(self.solution(members), uses_all=True)

    def _merges(self, solution: ClassMode) -> Iterator[ClassMode]:
        count = len(solution.members)
        for kept, freed in combinations(range(count), 2):
            joining = np.eye(count)
            joining[kept, freed] = 1
            joining = np.delete(joining, freed, axis=0)
            yield self.solution(joining @ solution.members, solution.statistics @ joining.T)

    @cached_property
    def _points(self) -> Float[np.ndarray, "rows directions"]:
        """Coordinates in which each column has variance 1, and a missing cell is central."""
        classes = self.classes
        levels, _, scores, _, seen, counts = (part.T for part in classes.parts(classes.features.T))
        answered = classes.by_column(levels.T)[classes.level_columns].T
        levels, roots = (
            cells - observed * cells.sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
            for cells, observed in ((levels, answered), (np.sqrt(counts), seen))
        )
        variances = classes.by_column(levels.var(axis=0))[classes.level_columns], roots.var(axis=0)
        spreads = np.sqrt(np.concatenate(variances))
        return np.hstack([np.hstack([levels, roots]) / np.where(spreads, spreads, 1), scores])


def _best_first(solutions: Iterable[ClassMode]) -> list[ClassMode]:
    return sorted(solutions, key=lambda solution: -solution.score)
