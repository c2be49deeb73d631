"""A classifier of a fit's clusters that works on any subset of the variables.

It is a discriminant analysis. Among many variables the centroids are shrunk (Tibshirani et al.
2002) and the clusters share a few factors; among few, each cluster has its own covariance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, special
from sklearn.utils.extmath import randomized_svd

from jaxclust._cohorts.reference import Cells, Labels
from jaxclust._prepare.reduction import share_units
from jaxclust._results.markers import marker_evidence
from jaxclust._results.moments import ByGroup, moments_of

Scores = Float[np.ndarray, "rows clusters"]
PerRow = Float[np.ndarray, " rows"]
PerFeature = Float[np.ndarray, " features"]

WIDE = 50
#: Keeps a division of standard scores finite.
TINY = 1e-12
_N_FACTORS, _N_FOLDS = 10, 10
# The least variance within clusters, as a share of the whole; and the freedom of the tails.
_FLOOR, _TAILS = 0.02, 5
# In a wide table no one cell counts for more than so many standard deviations.
_WILD = 6


class Shape(NamedTuple):
    """A covariance: `variances` along some `axes`, and `rest` in every other direction."""

    axes: Float[np.ndarray, "axes features"]
    variances: Float[np.ndarray, " axes"]
    rest: float

    def whitened(self, residuals: Cells) -> Cells:
        shrunk = residuals @ self.axes.T * (1 - np.sqrt(self.rest / self.variances))
        return (residuals - shrunk @ self.axes) / np.sqrt(self.rest)


class Placing(NamedTuple):
    """`scores` are log-likelihoods up to a constant a row. The rest is by cluster too: the log of
    the mean squared distance, and how well the row shows the cluster's pattern."""

    scores: Scores
    distances: Scores
    patterns: Scores


@dataclass(frozen=True, eq=False)
class Centroids:
    """`means`, `variances` and `shrunk` are of the standard scores that `centre` and `scale` give.

    `shapes` has each cluster's covariance, and last the common one.
    """

    centre: PerFeature
    scale: PerFeature
    sizes: Int[np.ndarray, " clusters"]
    means: ByGroup
    variances: ByGroup
    shrunk: ByGroup
    shapes: list[Shape]

    @classmethod
    def of(cls, values: Cells, labels: Labels, n_clusters: int) -> Self:
        sizes, n_features = np.bincount(labels, minlength=n_clusters), values.shape[1]
        moments = moments_of(values, labels)
        counts, means, scatter = (
            np.pad(np.nan_to_num(part), [(0, n_clusters - len(part)), (0, 0)])
            for part in moments[:3]
        )
        seen = counts > 0
        centre = means.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        means = np.where(seen, means - centre, 0)
        within = scatter.sum(axis=0) / np.maximum((counts - seen).sum(axis=0), 1)
        variance = within + _FLOOR * np.mean(means**2, axis=0)
        if n_features >= WIDE and variance.any() and share_units(np.sqrt(variance)):
            variance += np.median(variance[variance > 0])  # Faint genes are mostly noise.
        scale = np.sqrt(np.where(variance > 0, variance, np.inf))
        means, variances = means / scale, (scatter + within) / np.maximum(counts, 1) / scale**2
        residuals = np.nan_to_num((values - centre) / scale - means[labels])
        if n_features < WIDE:
            return cls(
                centre, scale, sizes, means, variances, means, _own(residuals, labels, sizes)
            )
        chances = marker_evidence(moments)[1].max(axis=0) if labels.any() else 1
        shape = _shared(residuals.clip(-_WILD, _WILD))
        return cls(centre, scale, sizes, means, variances, means * chances, [shape])

    @property
    def is_wide(self) -> bool:
        return len(self.centre) >= WIDE

    def standard(self, values: Cells) -> Cells:
        with np.errstate(over="ignore"):
            scores = (values - self.centre) / self.scale
        reach = _WILD if self.is_wide else 1e6  # Whose square is still a number.
        return scores.clip(self.means.min(axis=0) - reach, self.means.max(axis=0) + reach)

    def coordinates(self, scores: Cells) -> tuple[Cells, ByGroup]:
        """Rows and centroids on the axes that tell the clusters apart, with unit noise."""
        shape = self.shapes[-1]
        centroids = shape.whitened(self.shrunk)
        axes = np.linalg.svd(centroids, full_matrices=False)[2][: max(len(centroids) - 1, 1)]
        rows = shape.whitened(np.nan_to_num(scores))
        return rows @ axes.T, shape.whitened(self.means) @ axes.T

    def place(self, scores: Cells) -> Placing:
        """Of standard scores. A missing cell adds nothing."""
        seen = ~np.isnan(scores)
        n_seen = np.maximum(seen.sum(axis=1, keepdims=True), 1)
        # A centroid is itself an estimate, which puts a small cluster further from every row.
        inflation = 1 + 1 / np.maximum(self.sizes, 1)
        if self.is_wide:
            shape, share = self.shapes[0], n_seen / seen.shape[1]
            rows, means = shape.whitened(np.nan_to_num(scores)), shape.whitened(self.means)
            shrunk, lengths = shape.whitened(self.shrunk), np.sum(rows**2, axis=1, keepdims=True)
            squares = lengths - 2 * rows @ means.T + share * np.sum(means**2, axis=1)
            products, sizes = rows @ shrunk.T, np.sum(shrunk**2, axis=1)
            noise = np.sum(self.shrunk / np.where(self.means, self.means, 1) * self._noise, axis=1)
            heights = np.sum(shrunk * means, axis=1) - noise / shape.rest
            fits = products - share * heights.clip(0) / 2
            patterns = products / np.sqrt(lengths * share * sizes).clip(TINY)
        else:
            residuals = (np.nan_to_num(scores - mean) for mean in self.means)
            whitened = (at.whitened(own) for at, own in zip(self.shapes, residuals, strict=False))
            squares = np.column_stack([np.sum(rows**2, axis=1) for rows in whitened])
            volumes = n_seen * np.array([np.log(at.variances).mean() for at in self.shapes[:-1]])
            fits = -(volumes + (_TAILS + n_seen) * np.log1p(squares / inflation / _TAILS)) / 2
            patterns = np.zeros_like(fits)
        # The cube root of a chi-squared is nearly normal (Wilson and Hilferty 1931).
        distances = np.cbrt(squares.clip(0) / inflation / n_seen)
        return Placing(np.where(self.sizes > 0, fits, -1e30), distances, patterns)

    @property
    def _noise(self) -> ByGroup:
        return self.variances / np.maximum(self.sizes, 1)[:, None]


def folds(labels: Labels, units: Labels, repeat: int = 0) -> Iterator[np.ndarray]:
    """Masks of the rows left out. Each takes from every cluster, and keeps replicates together."""
    _, firsts, own = np.unique(units, return_index=True, return_inverse=True)
    order = np.lexsort((np.random.default_rng(repeat).random(len(firsts)), labels[firsts]))
    turns = np.argsort(order)[own] % _N_FOLDS
    return (turns == turn for turn in np.unique(turns) if not np.all(turns == turn))


def cross_validated(values: Cells, labels: Labels, units: Labels) -> Placing:
    """Each row placed by centroids that were made without it."""
    n_clusters = labels.max() + 1
    placings = np.zeros((len(Placing._fields), len(labels), n_clusters))
    for out in folds(labels, units):
        centroids = Centroids.of(values[~out], labels[~out], n_clusters)
        placings[:, out] = centroids.place(centroids.standard(values[out]))
    return Placing(*placings)


def calibration(scores: Scores, labels: Labels) -> tuple[float, PerRow]:
    """The factor that makes probabilities of left-out scores (Platt 1999), and each row's loss."""
    n_rows, n_clusters = scores.shape
    # Rows that are all told apart would otherwise ask for certainty.
    doubt = 1 / (n_rows + 2)
    targets = np.eye(n_clusters)[labels] * (1 - doubt) + doubt / n_clusters
    gaps = scores - scores.max(axis=1, keepdims=True)

    def losses(log_factor: float) -> PerRow:
        chances = special.softmax(np.exp(log_factor) * gaps, axis=1)
        return -np.sum(targets * np.log(chances + doubt**2), axis=1)

    grid = np.linspace(-10, 0, 21)
    start = grid[np.argmin([losses(at).sum() for at in grid])]
    bounds = start - 0.5, min(start + 0.5, 0)
    best = optimize.minimize_scalar(lambda at: losses(at).sum(), bounds=bounds).x
    return float(np.exp(best)), losses(best)


def recall(scores: Scores, labels: Labels) -> Float[np.ndarray, " clusters"]:
    """The share of each cluster's rows that score highest there."""
    return np.bincount(labels, scores.argmax(axis=1) == labels) / np.bincount(labels).clip(1)


def _shared(residuals: Cells) -> Shape:
    n_rows, n_features = residuals.shape
    n_axes = max(min(_N_FACTORS, n_rows // 3), 1)
    _, singular, axes = randomized_svd(residuals, n_axes, n_iter=2, random_state=0)
    left = (np.sum(residuals**2) - np.sum(singular**2)) / max(n_rows - n_axes, 1) / n_features
    rest = max(float(left), _FLOOR)
    return Shape(axes, singular**2 / n_rows + rest, rest)


def _own(residuals: Cells, labels: Labels, sizes: Int[np.ndarray, " clusters"]) -> list[Shape]:
    """Each is drawn towards the common one, and that towards independence, by a row a variable."""
    n_rows, n_features = residuals.shape
    weight, identity = n_features + 2, np.eye(n_features)
    common = (residuals.T @ residuals + weight * identity) / (max(n_rows - len(sizes), 0) + weight)
    clusters = (residuals[labels == label] for label in range(len(sizes)))
    own = [(at.T @ at + weight * common) / (max(len(at) - 1, 0) + weight) for at in clusters]
    return [Shape(axes.T, values, 1.0) for values, axes in map(np.linalg.eigh, [*own, common])]
