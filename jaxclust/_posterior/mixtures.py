"""What one posterior draw says of a row whose label is unknown. NumPy, so nothing compiles."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxclust._posterior.partitions import blocks
from jaxclust._read.table import Values
from jaxclust.models.gaussian import bartlett

PerRow = Float[np.ndarray, " rows"]
PerComponent = Float[np.ndarray, " components"]
ByComponent = Float[np.ndarray, "components rows"]

# For the integral over a row's latent weight, whose logarithm is nearly Gaussian.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_USUAL_COMPONENTS = 16


class Predictive:
    """The law of a prepared row under one draw. Densities include every constant."""

    def log_joint(self, rows: Values) -> ByComponent:
        """Of each new row and its being in each component, over the observed cells alone.

        A law that overrides `log_density` may leave out here what no component changes.
        """
        raise NotImplementedError

    def log_density(self, rows: Values) -> PerRow:
        """Of new rows, with the label summed out."""
        parts = (log_sum(self.log_joint(rows[at])) for at in row_blocks(rows))
        return np.concatenate(list(parts))

    def left_out(self, fitted: Values) -> PerRow:
        """Of each fitted row, given the draw and the other rows but not its own label.

        This default holds if the draw has every parameter. Override it if some are integrated out.
        """
        return self.log_density(fitted)

    def simulate(self, n_rows: int, rng: np.random.Generator) -> Values:
        raise NotImplementedError


def membership(
    draws: Iterable[tuple[Predictive, Int[np.ndarray, " components"]]],
    rows: Values,
    n_clusters: int,
) -> Float[np.ndarray, "rows clusters"]:
    """The chance of each cluster, over draws of a law and of the cluster of each component.

    Components of the cluster -1, and any past the last that has one, are ruled out.
    """
    total = np.zeros((len(rows), n_clusters))
    for law, clusters in draws:
        used = np.flatnonzero(clusters >= 0)
        for block in row_blocks(rows):
            chances = special.softmax(law.log_joint(rows[block])[used], axis=0)
            total[block] += chances.T @ np.eye(n_clusters)[clusters[used]]
    return total / total.sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Elliptical(Predictive):
    """Gaussian or Student t components with known parameters. `weights` need not sum to 1.

    `spreads` holds a shape matrix for each component or one for all, or each one's diagonal. With
    diagonals and infinite `freedom`, a cell at or below its column's `floors` means "this or less".
    """

    weights: PerComponent
    means: Float[np.ndarray, "components columns"]
    spreads: Float[np.ndarray, "components columns *columns"]
    freedom: float = np.inf
    floors: Float[np.ndarray, " columns"] | None = None

    def log_joint(self, rows: Values) -> ByComponent:
        terms = self._independent if self.spreads.ndim == 2 else self._correlated
        used = np.flatnonzero(self.weights > 0)
        joint = np.full((len(self.weights), len(rows)), -np.inf)
        joint[used] = terms(rows, used) + np.log(self.weights[used] / self.weights.sum())[:, None]
        return joint

    def simulate(self, n_rows: int, rng: np.random.Generator) -> Values:
        labels = rng.choice(len(self.weights), n_rows, p=self.weights / self.weights.sum())
        noise = rng.standard_normal((n_rows, self.means.shape[1]))
        noise /= np.sqrt(_row_weights(self.freedom, n_rows, rng))[:, None]
        for label in np.unique(labels):
            own, spread = labels == label, self.spreads[label % len(self.spreads)]
            if spread.ndim == 1:
                noise[own] *= np.sqrt(spread)
            else:
                noise[own] = noise[own] @ np.linalg.cholesky(spread).T
        rows = self.means[labels] + noise
        return rows if self.floors is None else np.fmax(rows, self.floors)

    def _independent(self, rows: Values, used: np.ndarray) -> Float[np.ndarray, "used rows"]:
        below = rows <= (np.nan if self.floors is None else self.floors)
        seen, (cut_rows, cut_columns) = ~(np.isnan(rows) | below), np.nonzero(below)
        terms = []
        for mean, variances in zip(self.means[used], self.spreads[used], strict=True):
            distances = np.where(seen, rows - mean, 0) ** 2 @ (1 / variances)
            term = log_kernel(distances, seen.sum(axis=1), self.freedom)
            term -= seen @ np.log(variances) / 2
            if self.floors is not None:
                tails = special.log_ndtr((self.floors - mean) / np.sqrt(variances))
                term += np.bincount(cut_rows, tails[cut_columns], len(rows))
            terms.append(term)
        return np.array(terms)

    def _correlated(self, rows: Values, used: np.ndarray) -> Float[np.ndarray, "used rows"]:
        terms = np.zeros((len(used), len(rows)))
        for seen, alike in _patterns(rows):
            spreads = self.spreads[used] if len(self.spreads) > 1 else self.spreads
            offsets = rows[alike][:, seen].T - self.means[used][:, seen, None]
            distances, log_roots = _distances(offsets, spreads[:, seen][:, :, seen])
            terms[:, alike] = log_kernel(distances, seen.sum(), self.freedom) - log_roots
        return terms


@dataclass(frozen=True, eq=False)
class Conjugate(Predictive):
    """Clusters of complete rows whose means, covariances and weights are integrated out.

    A covariance is inverse Wishart with `scale` and `freedom`, and a mean is Gaussian about 0 with
    that covariance over `mean_precision`. A row joins a cluster in proportion to its size plus
    `size_offset`, and opens one in proportion to `opening`. With finite `tails` the rows are
    Student t, and `row_weights` are their latent precisions.
    """

    values: Values
    labels: Int[np.ndarray, " rows"]
    mean_precision: float
    scale: Float[np.ndarray, "columns columns"]
    freedom: float
    size_offset: float = 0.0
    opening: float = 0.0
    tails: float = np.inf
    row_weights: PerRow | None = None

    def log_joint(self, rows: Values) -> ByComponent:
        """The clusters come in order of label, and then a new one."""
        return self._joint(rows, leaving_out=False)

    def left_out(self, fitted: Values) -> PerRow:
        return log_sum(self._joint(fitted, leaving_out=True))

    def simulate(self, n_rows: int, rng: np.random.Generator) -> Values:
        return self.drawn(rng).simulate(n_rows, rng)

    def drawn(self, rng: np.random.Generator) -> Elliptical:
        """Parameters from their posterior: the clusters in order of label, then a new one."""
        clusters, n_columns = self._clusters(), self.values.shape[1]
        weights = np.array([self._joining(own.sum()) for own, *_ in clusters])
        means, spreads = [], []
        for own, total, mean, scatter in clusters:
            normals = rng.standard_normal(scatter.shape)
            gammas = rng.gamma((self.freedom + own.sum() - np.arange(n_columns)) / 2)
            root = bartlett(gammas, normals, np)
            root = np.linalg.cholesky(scatter) @ np.linalg.inv(root).T
            means.append(mean + root @ rng.standard_normal(n_columns) / np.sqrt(total))
            spreads.append(root @ root.T)
        return Elliptical(rng.gamma(weights), np.array(means), np.array(spreads), self.tails)

    def estimated(self) -> Elliptical:
        """The occupied clusters, widened for their estimates' errors as a Gaussian's would be.

        For t rows that is near this law, and far cheaper.
        """
        members, totals, means, scatters = map(np.array, zip(*self._clusters()[:-1], strict=True))
        sizes = members.sum(axis=1)
        widths = (1 + 1 / totals) / (self.freedom + sizes - means.shape[1] + 1)
        return Elliptical(sizes, means, scatters * widths[:, None, None], self.tails)

    @property
    def _weights(self) -> PerRow:
        return np.ones(len(self.values)) if self.row_weights is None else self.row_weights

    def _joining(self, size: int) -> float:
        return size + self.size_offset if size else self.opening

    def _clusters(self) -> list[tuple[np.ndarray, float, np.ndarray, np.ndarray]]:
        """Each cluster's rows, and its mean's precision, mean and scatter. The last is empty."""
        clusters = []
        for own in [*(self.labels == np.unique(self.labels)[:, None]), self.labels != self.labels]:
            prior = self.mean_precision, self.scale
            clusters.append((own, *posterior_moments(self.values[own], self._weights[own], *prior)))
        return clusters

    def _joint(self, rows: Values, leaving_out: bool) -> ByComponent:
        terms, shares = [], []
        for own, total, mean, scatter in self._clusters():
            distances, log_root = _distances((rows - mean).T, scatter)
            inside = own if leaving_out else np.zeros(len(rows), bool)
            weights = self._weights * own if leaving_out else 0.0
            # Sherman and Morrison's formula takes a row out of its own cluster.
            stretch = total / (total - weights)
            kept = np.maximum(1 - weights * stretch * distances, 1e-300)
            size = own.sum() - inside
            term = self._log_joining(stretch**2 * distances / kept, total - weights, size)
            terms.append(term - log_root - np.log(kept) / 2)
            # A row that was alone can be so again, even where the count is fixed.
            alone = own.any() * self.size_offset * (self.opening == 0) + ~own.any() * self.opening
            shares.append(np.where(size > 0, size + self.size_offset, alone))
        with np.errstate(divide="ignore"):
            return np.array(terms) + np.log(shares / np.sum(shares, axis=0))

    def _log_joining(self, distances: PerRow, total: PerRow | float, size: np.ndarray) -> PerRow:
        """The density, but for the scatter's determinant, of rows at these distances in it."""
        n_columns = self.values.shape[1]
        freedom = self.freedom + size - n_columns + 1

        def given(weight: np.ndarray | float) -> np.ndarray:
            spread = (1 / weight + 1 / total) / freedom
            density = log_kernel(distances / spread, n_columns, freedom)
            return density - n_columns / 2 * np.log(spread)

        if np.isinf(self.tails):
            return given(1.0)
        half, likeliest = self.tails / 2, np.ones(len(distances))
        for _ in range(8):
            pull = (freedom + n_columns) * distances / (1 + likeliest * (distances + 1 / total))
            likeliest = (self.tails + n_columns) / (self.tails + pull)
        width = np.sqrt(2 / (self.tails + n_columns) + 2 / (self.tails + freedom))
        weights = likeliest * np.exp(width * _NODES[:, None])
        log_prior = half * (np.log(half * weights) - weights) - special.gammaln(half)
        rule = np.log(_NODE_WEIGHTS) + _NODES**2 / 2
        return log_sum(given(weights) + log_prior + rule[:, None]) + np.log(width)


def posterior_moments(
    rows: Values, weights: PerRow, mean_precision: float, scale: np.ndarray
) -> tuple[float, Float[np.ndarray, " columns"], Float[np.ndarray, "columns columns"]]:
    """The mean's precision, the mean and the scale matrix of one of `Conjugate`'s clusters."""
    total = weights.sum() + mean_precision
    mean = weights @ rows / total
    scatter = scale + ((rows - mean).T * weights) @ (rows - mean)
    return total, mean, scatter + mean_precision * np.outer(mean, mean)


def row_blocks(rows: Values) -> Iterable[slice]:
    """Short enough that a copy for each component takes little memory."""
    return blocks(len(rows), _USUAL_COMPONENTS * (rows.shape[1] + 1))


def log_sum(terms: Float[np.ndarray, "terms rows"]) -> PerRow:
    """SciPy's logsumexp down the first axis, without its overhead of 0.1 ms a call."""
    return np.logaddexp.reduce(terms, axis=0)


def _row_weights(freedom: float, n_rows: int, rng: np.random.Generator) -> PerRow:
    return np.ones(n_rows) if np.isinf(freedom) else rng.chisquare(freedom, n_rows) / freedom


def _distances(
    offsets: Float[np.ndarray, "*batch columns rows"], spreads: np.ndarray
) -> tuple[Float[np.ndarray, "*batch rows"], Float[np.ndarray, "*batch 1"]]:
    """Squared Mahalanobis distances, and half the log determinant."""
    roots = np.linalg.cholesky(spreads)
    whitened = np.linalg.inv(roots) @ offsets
    log_roots = np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1, keepdims=True)
    return np.einsum("...cr,...cr->...r", whitened, whitened), log_roots


def log_kernel(distances: np.ndarray, n_columns: np.ndarray | int, freedom: object) -> np.ndarray:
    """The standard Student t density at these squared distances."""
    nu = np.asarray(freedom)
    if np.isinf(nu).all():
        return -(distances + n_columns * np.log(2 * np.pi)) / 2
    constant = special.gammaln((nu + n_columns) / 2) - special.gammaln(nu / 2)
    constant = constant - n_columns / 2 * np.log(nu * np.pi)
    return constant - (nu + n_columns) / 2 * np.log1p(distances / nu)


def _patterns(rows: Values) -> list[tuple[np.ndarray, np.ndarray | slice]]:
    """Each set of observed columns but the empty one, with the rows that have it."""
    seen = ~np.isnan(rows)
    if seen.all():
        return [(seen[0], slice(None))]
    patterns, which = np.unique(seen, axis=0, return_inverse=True)
    which = which.ravel()  # NumPy 2.0.0 gives it a second axis.
    groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    return [pair for pair in zip(patterns, groups, strict=True) if pair[0].any()]
