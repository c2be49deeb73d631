"""A greedy search for the components of a table of many rows, from one random start.

EM alternates with merges, splits, and births among the rows that fit worst, each judged by an
estimate of the marginal likelihood. Shapes are learnt on a sample. All the rows are then searched
for clusters too rare to show in it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxclust._search.k_means import cluster_means
from jaxclust._search.modes import Labels
from jaxclust.models._components import log_diagonals, log_heights, log_marginals, means_of

Values = Float[np.ndarray, "rows columns"]
BySlot = Float[np.ndarray, "components rows"]
Products = Float[np.ndarray, "components columns+1 columns+1"]

_SAMPLE_ROWS = 6000
# A local fit sees this many of the rows that fit worst, and as many that stand for the rest.
_LOCAL_ROWS = 1000
_CHUNK_ROWS = 8192
_MOST_ROUNDS, _ROUNDS_ON_ALL_ROWS = 12, 4
_GLOBAL_STEPS, _TRIAL_STEPS, _LOCAL_STEPS, _POLISHING_STEPS = 3, 4, 8, 3
_NEIGHBOURS, _CANDIDATES = 4, 300
# In standard deviations. Closer halves only refine a cluster's shape, which is left to the chain.
_DISTINCT = 2.8


class Law(NamedTuple):
    """The components' normal-inverse-Wishart prior, and their tails."""

    mean_precision: float
    scale: Float[np.ndarray, "columns columns"]
    extra_freedom: float
    tails: float = np.inf

    def roots(self, products: Products) -> Products:
        prior = np.zeros(products.shape[1:])
        prior[0, 0], prior[1:, 1:] = self.mean_precision, self.scale
        return np.linalg.cholesky(prior + products)

    def log_marginals(self, sizes: np.ndarray, products: Products) -> np.ndarray:
        roots = self.roots(np.concatenate([products, 0 * products[:1]]))
        logs, every = log_diagonals(roots), np.ones(len(self.scale), bool)
        return log_marginals(logs, np.append(sizes, 0), self.extra_freedom, every)

    def weights(self, distances: np.ndarray) -> np.ndarray:
        """The rows' expected latent precisions."""
        return (1 + len(self.scale) / self.tails) / (1 + distances / self.tails)

    def log_kernel(self, distances: np.ndarray) -> np.ndarray:
        if np.isinf(self.tails):
            return -distances / 2
        return -(self.tails + len(self.scale)) / 2 * np.log1p(distances / self.tails)


class Sums(NamedTuple):
    """Each component's size, and its weighted products of rows that start with a 1."""

    sizes: Float[np.ndarray, " components"]
    products: Products

    @classmethod
    def of(cls, rows: Values, shares: BySlot, weights: BySlot | float = 1.0) -> "Sums":
        return cls(shares.sum(axis=1), np.stack([(rows.T * w) @ rows for w in shares * weights]))

    @classmethod
    def by_label(cls, rows: Values, labels: Labels, weights: np.ndarray) -> "Sums":
        masks = (labels == label for label in range(labels.max() + 1))
        products = [(rows[own].T * weights[own]) @ rows[own] for own in masks]
        return cls(np.bincount(labels).astype(float), np.stack(products))

    @property
    def means(self) -> Float[np.ndarray, "components columns"]:
        return means_of(self.products)

    def maps(self, law: Law) -> Float[np.ndarray, "components columns columns+1"]:
        freedoms = law.extra_freedom + len(law.scale) + self.sizes
        return np.linalg.inv(law.roots(self.products))[:, 1:] * np.sqrt(freedoms)[:, None, None]

    def separations(self, law: Law) -> Float[np.ndarray, "components components"]:
        """Between the means, in the two components' own standard deviations."""
        return separations_by(self.maps(law), self.means)


def separations_by(
    maps: np.ndarray, means: np.ndarray
) -> Float[np.ndarray, "components components"]:
    lengths = np.linalg.norm(maps @ np.column_stack([np.ones(len(means)), means]).T, axis=1) + 1e-9
    return 2 / (1 / lengths + 1 / lengths.T)


class ComponentMode(NamedTuple):
    labels: Labels
    weights: Float[np.ndarray, " rows"]
    law: Law


class _Fit(NamedTuple):
    evidence: float
    sums: Sums


def _scored(
    rows: Values, maps: np.ndarray, log_shares: np.ndarray, law: Law
) -> tuple[BySlot, BySlot]:
    """Each component's log weight times density at each row, up to a constant, and the distance."""
    whitened = (maps.reshape(-1, maps.shape[2]) @ rows.T).reshape(*maps.shape[:2], -1)
    distances = np.einsum("kcr,kcr->kr", whitened, whitened)
    return (log_shares + log_heights(maps))[:, None] + law.log_kernel(distances), distances


@dataclass
class ComponentSearch:
    """`learn` fits the law to the components' sums and the rows' squared distances."""

    law: Law
    dirichlet_weight: float
    fewest: int
    most: int
    rng: np.random.Generator
    learn: Callable[[Law, Sums, np.ndarray], Law] | None = None

    def run(self, values: Values, n_centres: int) -> ComponentMode:
        rows = np.column_stack([np.ones(len(values)), values])
        sample = rows[self.rng.permutation(len(rows))[: max(_SAMPLE_ROWS, 20 * self.fewest)]]
        count = int(np.clip(n_centres, self.fewest, self.most))
        sums = Sums.by_label(sample, self._seeded(sample, count), np.ones(len(sample)))
        sums = self._improved(sample, sums, _MOST_ROUNDS, _GLOBAL_STEPS, 0.0)
        if len(sample) < len(rows):
            sums = self._improved(rows, sums, _ROUNDS_ON_ALL_ROWS, 1, _DISTINCT)
        labels, distances = self._drawn(rows, sums)
        return ComponentMode(labels, self.law.weights(distances), self.law)

    def _seeded(self, rows: Values, count: int) -> Labels:
        """Each row's nearest of some centres, spread as in k-means++ and moved as in k-means.

        Distances are by the pooled covariance, or components would straddle narrow gaps.
        """
        gaps, labels = np.full(len(rows), 1e30), np.zeros(len(rows), int)
        for label in range(count):
            centre = self.rng.choice(len(rows), p=gaps / gaps.sum())
            to_centre = np.sum((rows - rows[centre]) ** 2, axis=1) + 1e-12
            labels[to_centre < gaps] = labels[centre] = label
            gaps = np.minimum(gaps, to_centre)
            gaps[centre] = 1e-300
        for _ in range(_LOCAL_STEPS if count > 1 else 0):
            means = cluster_means(rows[:, 1:], labels)
            residuals = rows[:, 1:] - means[labels]
            pulls = np.linalg.solve(residuals.T @ residuals + self.law.scale, means.T)
            moved = np.argmax(rows[:, 1:] @ pulls - np.sum(means.T * pulls, axis=0) / 2, axis=1)
            if len(np.unique(moved)) < count:
                break
            labels = moved
        return labels

    def _drawn(self, rows: Values, sums: Sums) -> tuple[Labels, np.ndarray]:
        """Labels that are drawn, since the likeliest would cut overlapping components short."""
        maps, log_shares = sums.maps(self.law), np.log(sums.sizes + 1e-300)
        labels, distances = np.empty(len(rows), int), np.empty(len(rows))
        for start in range(0, len(rows), _CHUNK_ROWS):
            chunk = slice(start, start + _CHUNK_ROWS)
            scores, squares = _scored(rows[chunk], maps, log_shares, self.law)
            totals = np.exp(scores - scores.max(axis=0)).cumsum(axis=0)
            labels[chunk] = np.sum(totals < self.rng.random(totals.shape[1]) * totals[-1], axis=0)
            distances[chunk] = np.take_along_axis(squares, labels[None, chunk], axis=0)[0]
        while np.count_nonzero(sizes := np.bincount(labels)) < self.fewest:
            labels[np.argmax(np.where(sizes[labels] > 1, distances, -1))] = len(sizes)
        return (np.cumsum(sizes > 0) - 1)[labels], distances

    def _improved(
        self, rows: Values, sums: Sums, n_rounds: int, n_steps: int, least_separation: float
    ) -> Sums:
        settled: set[int] = set()
        for _ in range(n_rounds):
            count = len(sums.sizes)
            for _ in range(n_steps):
                labels, distances = self._drawn(rows, sums)
                sums = Sums.by_label(rows, labels, self.law.weights(distances))
            if self.learn is not None:
                self.law = self.learn(self.law, sums, distances)
            groups = [np.flatnonzero(labels == label) for label in range(len(sums.sizes))]
            settled = settled if len(groups) == count else set()
            changes = self._changes(rows, groups, distances, sums, least_separation, settled)
            if not changes:
                break
            gone = [label for labels, _ in changes for label in labels]
            kept = Sums(*(np.delete(entry, gone, axis=0) for entry in sums))
            parts = zip(kept, *(new for _, new in changes), strict=True)
            sums = Sums(*map(np.concatenate, parts))
            settled = set(range(len(kept.sizes))) if least_separation else set()
        return sums

    def _changes(
        self,
        rows: Values,
        groups: list[np.ndarray],
        distances: np.ndarray,
        sums: Sums,
        least_separation: float,
        settled: set[int],
    ) -> list[tuple[tuple[int, ...], Sums]]:
        """The components to replace and what to put in their place, none of them twice."""
        count, weight = len(groups), self.dirichlet_weight
        opening = np.diff(special.gammaln(weight * np.array([count, count + 1])))[0]
        opening -= weight * np.log(len(rows) + weight * count)
        separations = sums.separations(self.law) + np.diag(np.full(count, np.inf))
        pairs = {(min(pair), max(pair)) for pair in enumerate(separations.argmin(axis=1))}
        merges, splits = [], []
        for first, second in sorted(pairs) if count > 1 else []:
            smaller = min(len(groups[first]), len(groups[second]))
            if least_separation and smaller > _LOCAL_ROWS:
                continue  # The sample has already kept these apart.
            both = rows[np.concatenate([groups[first], groups[second]])]
            halves = np.arange(len(both)) < len(groups[first])
            one = self._fitted(both, np.ones((1, len(both))), _POLISHING_STEPS)
            two = self._fitted(both, np.stack([halves, ~halves]), _POLISHING_STEPS)
            merges.append((one.evidence - two.evidence - opening, (first, int(second)), one.sums))
        for label, members in enumerate(groups):
            if len(members) > 1 and label not in settled:
                gain, sums = self._best_split(rows, members, distances[members], least_separation)
                splits.append((gain + opening, (label,), sums))

        def by_gain(changes: list) -> list:
            return sorted(changes, key=lambda change: -change[0])

        taken: dict[tuple[int, ...], Sums] = {}

        def is_free(*labels: int) -> bool:
            return len(set(labels).union(*taken)) == len(labels) + sum(map(len, taken))

        for gain, labels, new in by_gain(merges + splits):
            after = count + len(new.sizes) - len(labels)
            if gain > 0 and self.fewest <= after <= self.most and is_free(*labels):
                taken[labels], count = new, after
        # At a bound on the count, a merge may pay for a split elsewhere.
        for split_gain, split, halves in by_gain(splits)[:1] if not taken else []:
            for merge_gain, merge, whole in by_gain(merges):
                if split_gain + merge_gain > 0 and is_free(*split, *merge):
                    taken = {split: halves, merge: whole}
        return list(taken.items())

    def _best_split(
        self, rows: Values, members: np.ndarray, distances: np.ndarray, least_separation: float
    ) -> tuple[float, Sums]:
        chosen, counts = self._standing_for(members, distances)
        local = rows[chosen]
        whole = self._fitted(local, np.ones((1, len(chosen))), _POLISHING_STEPS, counts)
        whitened = local @ whole.sums.maps(self.law)[0].T
        centred = local[:, 1:] - whole.sums.means[0]
        lengths = np.sum(whitened**2, axis=1)
        widest = np.linalg.eigh((centred.T * counts) @ centred)[1][:, -1]
        flattest = np.linalg.eigh((whitened.T * (counts * lengths)) @ whitened)[1][:, 0]
        lopsided = (counts * lengths) @ whitened
        starts = [centred @ widest > 0, whitened @ flattest > 0, whitened @ lopsided > 0]
        starts.append(self._clump(whitened, lengths))
        fits = [
            self._fitted(local, np.stack([~start, start]), _TRIAL_STEPS, counts) for start in starts
        ]
        fits = [
            fit
            for fit in fits
            if fit.sums.sizes.min() > 0.5
            and fit.sums.separations(self.law)[0, 1] >= least_separation
        ]
        if not fits:
            return -np.inf, whole.sums
        best = max(fits, key=lambda fit: fit.evidence)
        best = self._fitted(local, best.sums, _LOCAL_STEPS, counts)
        if best.sums.separations(self.law)[0, 1] < least_separation:
            return -np.inf, whole.sums
        if len(chosen) < len(members) and best.evidence > whole.evidence:
            # A row that stands for many makes chance look like structure.
            best, whole = (self._fitted(rows[members], fit.sums, 2) for fit in (best, whole))
        return best.evidence - whole.evidence, best.sums

    def _clump(self, whitened: Values, lengths: np.ndarray) -> np.ndarray:
        """A few rows that lie far nearer to each other than to the centre."""
        candidates = np.argsort(-lengths)[: max(len(lengths) // 2, 1)]
        if len(candidates) > _CANDIDATES:
            others = self.rng.permutation(candidates[_CANDIDATES // 2 :])
            candidates = np.append(candidates[: _CANDIDATES // 2], others[: _CANDIDATES // 2])
        gaps = lengths[candidates, None] + lengths - 2 * whitened[candidates] @ whitened.T
        rank = min(_NEIGHBOURS, len(lengths) // 4)
        reaches = np.partition(gaps, rank, axis=1)[:, rank]
        best = np.argmin(reaches / (lengths[candidates] + 1e-300))
        return gaps[best] <= reaches[best]

    def _standing_for(
        self, members: np.ndarray, distances: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some members, and how many each stands for. Those that fit worst are all kept."""
        if len(members) <= 2 * _LOCAL_ROWS:
            return members, np.ones(len(members))
        order = members[np.argpartition(-distances, _LOCAL_ROWS)]
        others = self.rng.choice(order[_LOCAL_ROWS:], _LOCAL_ROWS, replace=False)
        counts = np.repeat([1.0, len(members) / _LOCAL_ROWS - 1], _LOCAL_ROWS)
        return np.append(order[:_LOCAL_ROWS], others), counts

    def _fitted(
        self, rows: Values, start: BySlot | Sums, n_steps: int, counts: np.ndarray | None = None
    ) -> _Fit:
        """EM. The evidence is the likelihood less each component's Occam factor."""
        law, counts = self.law, np.ones(len(rows)) if counts is None else counts
        sums = start if isinstance(start, Sums) else Sums.of(rows, start * counts)
        for step in range(n_steps):
            maps, log_shares = sums.maps(law), np.log(sums.sizes / counts.sum() + 1e-300)
            scores, distances = _scored(rows, maps, log_shares, law)
            best = scores.max(axis=0)
            totals = (shares := np.exp(scores - best)).sum(axis=0)
            if step < n_steps - 1:
                sums = Sums.of(rows, shares * (counts / totals), law.weights(distances))
        complete = sums.sizes @ (log_shares + log_heights(maps))
        complete -= np.sum((maps @ sums.products) * maps) / 2
        integrated = law.log_marginals(*sums) + special.gammaln(sums.sizes + self.dirichlet_weight)
        integrated -= special.gammaln(self.dirichlet_weight)
        return _Fit(counts @ (best + np.log(totals)) + integrated.sum() - complete, sums)
