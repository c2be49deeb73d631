"""Before sampling: search for classes, and decide how they are to make clusters."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxclust._methods.latent_class.columns import Families
from jaxclust._methods.latent_class.dependence import contest
from jaxclust._methods.latent_class.search import Search, Solution, best_count
from jaxclust._methods.latent_class.separation import Labels, fused
from jaxclust._posterior.partitions import canonical
from jaxclust._read.table import Values
from jaxclust.models._latent_classes import LatentClasses
from jaxclust.models.partition_priors import MixtureOfFiniteMixtures

_MOST_ROWS, _MOST_CLASSES = 3000, 30
_MOST_CONTESTED, _MOST_SEPARATING = 40, 200
# Well above 1, so that a few stray rows need strong evidence to be a class.
DIRICHLET_WEIGHT = 4.0
# A solution this close to the best may hold posterior mass, so a chain starts there.
_RIVAL = 10.0
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Count:
    """How classes make clusters.

    "free": each class is one, and the posterior counts them. "capped": so too, but there are `most`
    at the most. "fused": `groups` gives the cluster of each class of the best solution.
    """

    rule: Literal["free", "capped", "fused"]
    most: int | None = None
    groups: Int[np.ndarray, " classes"] | None = None
    is_close: bool = False


def count_prior(n_rows: int, fewest: int = 1, most: int | None = None) -> MixtureOfFiniteMixtures:
    """The bounds are in its table, so that every bound shares one compilation."""
    prior = MixtureOfFiniteMixtures.for_items(n_rows, weight=DIRICHLET_WEIGHT)
    counts = np.arange(len(prior.log_coefficients))
    allowed = (counts >= fewest) & (counts <= (most or n_rows))
    return replace(prior, log_coefficients=np.where(allowed, prior.log_coefficients, -np.inf))


class Survey:
    """It reads the same few thousand rows at the most, whatever the seed."""

    def __init__(
        self, values: Values, families: Families, classes: LatentClasses, fewest: int, most: int
    ) -> None:
        rows = np.sort(np.random.default_rng(0).permutation(len(values))[: max(_MOST_ROWS, fewest)])
        self._cells, self._classes = families.cells(values[rows]), classes
        self._fewest, self._sees_all = fewest, len(rows) == len(values)
        sample = classes if self._sees_all else families.likelihood(values[rows])
        self._search = Search(sample, count_prior(len(rows)))
        self._whole = Search(classes, count_prior(len(values)))
        reach = min(most, max(_MOST_CLASSES, fewest), len(rows))
        self._ladder = self._search.ladder(fewest, reach)
        self.n_classes = fewest - 1 + best_count(self._ladder[fewest - 1 :])

    def count(self, is_wary: bool = True) -> Count:
        """Classes stand as clusters where they are the best account of the columns' associations.

        Otherwise some stand for dependence or for a column's shape, and only a gap keeps two apart.
        Only a run that release 0.2 began does without `is_wary`, since it must keep its count.
        """
        best = self._ladder[self.n_classes - 1][0]
        if self.n_classes == 1 or not (chosen := _strongest(best, _MOST_CONTESTED)).any():
            # Left free, the chains would wander among classes that differ in no column.
            return Count("capped", 1)
        ladder = [solutions[0].members for solutions in self._ladder[: self.n_classes]]
        n_classes, has_pairs, is_close, is_lenient = contest(self._cells, chosen, ladder, is_wary)
        holds = n_classes > 1 and not (has_pairs or is_close)
        if holds and n_classes == self.n_classes:
            return (
                Count("free") if self._sees_all and not is_lenient else Count("capped", n_classes)
            )
        clusters = fused(self._cells, _strongest(best, _MOST_SEPARATING), best.labels, is_wary)
        n_apart = clusters.max() + 1
        # Gaps that only chip a few rows off leave the table as a whole undivided.
        is_whole = np.bincount(clusters).max() > _NEARLY_ALL * len(clusters)
        is_finer = n_classes > n_apart and (n_apart == 1 or not has_pairs)
        is_finer |= is_wary and is_whole and n_classes > 1
        if is_finer or (holds and n_classes == n_apart):
            return Count("capped", n_classes, is_close=is_close)
        groups = np.zeros(self.n_classes, np.int32)
        groups[best.labels] = clusters
        return Count("fused", groups=groups)

    def best_labels(self, count: int) -> Labels:
        """Of every row, in the best solution with this many classes."""
        return self._labels(self._ladder[count - 1][0])

    def starts(
        self, n_chains: int, most: int, can_recover: bool, rng: np.random.Generator
    ) -> tuple[list[Labels], list[int]]:
        """The best solution, one with a class too many, and then the best one's rivals in turn.

        Also which of those solutions each start was drawn from. Unless the run `can_recover` a
        chain that sticks, only rivals get one: a far lower mode would only spoil the draws.
        """
        allowed = [found for level in self._ladder[self._fewest - 1 : most] for found in level]
        if not self._sees_all:  # The other rows may tell near rivals far apart.
            top = max(found.score for found in allowed)
            near = [found for found in allowed if found.score > top - _RIVAL]
            allowed = [at._replace(score=self._density(self._labels(at))) for at in near]
        best, *others = sorted(allowed, key=lambda found: -found.score)
        finer = [level[0] for level in self._ladder[len(best.members) : most][:1]]
        rivals = [found for found in others if found.score > best.score - _RIVAL]
        chosen = [best, *finer * can_recover, *rivals]
        lineage = [chain % len(chosen) for chain in range(n_chains)]
        return [self._labels(chosen[number], rng) for number in lineage], lineage

    def partitions(
        self, labels: Labels
    ) -> tuple[Int[np.ndarray, "counts rows"], Float[np.ndarray, " counts"]]:
        """One for each count, `labels` among them, and each one's log density against the first."""
        n_clusters = labels.max() + 1
        found = [canonical(self.best_labels(count + 1)) for count in range(len(self._ladder))]
        while len(found) < n_clusters - 1:  # The chains went beyond the search.
            found.append(np.minimum(labels, len(found)))
        found[n_clusters - 1 : n_clusters] = [labels]
        densities = np.array([*map(self._density, found)])
        return np.array(found, np.int16), densities - densities[0]

    def _density(self, labels: Labels) -> float:
        """Of a partition of every row."""
        return self._whole.solution(np.eye(labels.max() + 1)[:, labels]).score

    def _labels(self, solution: Solution, rng: np.random.Generator | None = None) -> Labels:
        """The likeliest class of each row, or a drawn one. No class is left empty."""
        members = self._search.memberships(solution, np.asarray(self._classes.features))
        noise = 1.0 if rng is None else rng.exponential(size=members.shape)
        labels = np.argmax(members / noise, axis=0)
        for label in np.setdiff1d(range(len(members)), labels):
            labels[np.where(np.bincount(labels)[labels] > 1, members[label], -1).argmax()] = label
        return labels.astype(np.int32)


def _strongest(solution: Solution, most: int) -> Bool[np.ndarray, " columns"]:
    """The selected columns, or the `most` with the greatest evidence."""
    ranks = np.argsort(np.argsort(-solution.evidence.log_bayes_factors, kind="stable"))
    return np.asarray((solution.evidence.inclusion > 0.5) & (ranks < most))
