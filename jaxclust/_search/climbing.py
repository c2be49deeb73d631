"""Classification EM with splits and merges, on the posterior density of any model's partitions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxclust._search.k_means import polish
from jaxclust._search.modes import ROUNDING, Labels, by_appearance, count_of

#: This many of a mode's neighbours are followed up.
N_CLIMBED = 4
_MOST_STEPS = 30


@dataclass
class Neighbourhood:
    """The density around one `mode`, which has `labels` and a `score`. A model fills this in.

    `search` has the limits `fewest` and `most` on the count, and `evaluate(labels)` gives a mode.
    """

    search: Any
    mode: Any

    @property
    def points(self) -> Float[np.ndarray, "items axes"]:
        """The rows, in coordinates where distances suggest how a cluster might be cut."""
        raise NotImplementedError

    def row_weights(self) -> Float[np.ndarray, "items clusters+1"]:
        """Each row's log weight in each cluster, and last in a new one, given the other rows."""
        raise NotImplementedError

    def merges(self) -> list[tuple[float, Labels]]:
        """The few best, best first, each with its gain."""
        raise NotImplementedError

    def evaluate(self, labels: Labels) -> Any:
        return self.search.evaluate(labels)

    def splits(self) -> list[Labels]:
        """Each cluster cut across its longest axis."""
        labels, found, every = self.mode.labels, [], self.points
        sizes = np.bincount(labels)
        for cluster in np.flatnonzero(sizes > 1):
            points = every[labels == cluster]
            points -= points.mean(axis=0)
            sides = np.linalg.svd(points, full_matrices=False)[0][:, 0] > 0
            found.append(labels.copy())
            halves = polish(points, np.arange(len(points)), by_appearance(sides))
            found[-1][labels == cluster] += halves * len(sizes)
        return found

    def settled(self) -> Any:
        """Move rows and merge clusters while that gains, or while there are too many clusters."""
        near, most = self, self.search.most
        for _ in range(_MOST_STEPS + count_of(self.mode.labels)):
            trials = map(near.evaluate, near._steps())
            better = next((at for at in trials if at.score > near.mode.score + ROUNDING), None)
            if better is None and count_of(near.mode.labels) <= most:
                return near.mode
            near = replace(near, mode=better or near.evaluate(near.merges()[0][1]))
        while count_of(near.mode.labels) > most:
            near = replace(near, mode=near.evaluate(near.merges()[0][1]))
        return near.mode

    def _steps(self) -> Iterator[Labels]:
        """Partitions likely to be better: all gainful moves at once, the best alone, a merge."""
        labels, rows = self.mode.labels, np.arange(len(self.mode.labels))
        weights = self.row_weights()
        weights = weights if count_of(labels) < self.search.most else weights[:, :-1]
        targets, gains = weights.argmax(axis=1), weights.max(axis=1) - weights[rows, labels]
        for moving in (gains > ROUNDING, (gains > ROUNDING) & (rows == gains.argmax())):
            moved = np.where(moving, targets, labels)
            if moving.any() and count_of(moved) >= self.search.fewest:
                yield moved
        yield from (merged for gain, merged in self.merges()[:1] if gain > -2)
