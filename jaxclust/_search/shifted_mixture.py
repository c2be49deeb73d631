"""A Student t mixture whose rows are shifted by known covariates, and a search for its best fit.

    row = cluster's mean + covariates' effects + cluster's own shift in that batch + noise

Each batch has its own cluster weights, so it may lack a cluster. Means, effects, shifts, the one
covariance and the weights are conjugate and integrated out, which leaves a variational bound that
compares any two sets of memberships, whatever their number of clusters. Heavy tails
keep a noisy batch or a stray row from being cut into clusters.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, special
from scipy.spatial import distance
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

Points = Float[np.ndarray, "rows factors"]
Membership = Float[np.ndarray, "rows clusters"]

_DIRICHLET_WEIGHT = 0.5
_LOG_ODDS_OF_ONE_MORE = -2.0
_TAIL_FREEDOM = 4
# The prior mean of the noise's variance, for points of about unit spread.
_PRIOR_NOISE = 0.2
# A cluster's own shift in a batch is at most about a third of the distance between clusters.
_MOST_OWN_VARIANCE = 1 / 9
_LEAST_VARIANCE = 1e-4
_MOST_CLUSTERS = 20
_PATIENCE = 3
_MOST_ROUNDS, _TOLERANCE = 40, 0.5
_MOST_REALIGNED = 30


class Nuisances(NamedTuple):
    """`source` numbers the covariate behind each column of `design`.

    `batches` are the columns that mark a level, largest first; in the first `n_own`, each cluster
    has a shift of its own. Rows of one stratum share their cluster weights.
    """

    design: Float[np.ndarray, "rows effects"]
    source: Int[np.ndarray, " effects"]
    batches: Int[np.ndarray, " batches"]
    n_own: int
    strata: Int[np.ndarray, " rows"]

    def with_rows(self, rows: Int[np.ndarray, " chosen"]) -> "Nuisances":
        return self._replace(design=self.design[rows], strata=self.strata[rows])

    def within_cluster(self) -> Float[np.ndarray, "rows terms"]:
        """What each cluster has a coefficient for: its mean, then its own shifts."""
        own = self.design[:, self.batches[: self.n_own]]
        return np.column_stack([np.ones(len(own)), own])

    def kinds(self, n_clusters: int) -> Int[np.ndarray, " coefficients"]:
        """Which prior variance each coefficient has: means', own shifts', or a covariate's."""
        return np.concatenate([np.tile([0] + [1] * self.n_own, n_clusters), 2 + self.source])

    def regressors(self, weights: Membership) -> Float[np.ndarray, "rows coefficients"]:
        """Each row's regressors under each cluster, summed with these weights."""
        terms = self.within_cluster()
        own = (weights[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)
        return np.column_stack([own, weights.sum(axis=1, keepdims=True) * self.design])

    def products(self, regressors: np.ndarray) -> Float[np.ndarray, "coefficients coefficients"]:
        """The sum of their outer products, with the weights that ``regressors`` was given."""
        own = regressors[:, : -len(self.source)].T @ self.within_cluster()
        products, (n_own, n_terms) = np.zeros((regressors.shape[1],) * 2), own.shape
        at = np.arange(n_own)[:, None]
        products[at, at - at % n_terms + np.arange(n_terms)] = own  # A block for each cluster.
        products[:, n_own:] = regressors.T @ self.design
        products[n_own:] = products[:, n_own:].T
        return products


@dataclass(frozen=True)
class Fit:
    """`variances` are the priors', in units of the noise, which `whitening` makes standard.

    `weights` are the memberships times the precision that the t gives each row in each cluster.
    """

    membership: Membership
    weights: Membership
    bound: float
    variances: Float[np.ndarray, " kinds"]
    whitening: Float[np.ndarray, "factors factors"]
    clusters: Float[np.ndarray, "clusters terms factors"]
    effects: Float[np.ndarray, "effects factors"]


def best_fit(points: Points, nuisances: Nuisances) -> Fit:
    """Add clusters while that pays, then merge while that does. The result needs no seed."""
    best = latest = refine(points, nuisances, np.ones((len(points), 1)))
    centred = points - nuisances.design @ best.effects
    for count in range(2, min(_MOST_CLUSTERS, len(points)) + 1):
        adjusted = points - nuisances.design @ latest.effects
        views = [points, centred] + [adjusted @ latest.whitening] * (count > 2)
        starts = [np.eye(count)[_k_means(view, count).labels_] for view in views]
        fits = [refine(points, nuisances, start) for start in starts]
        latest = _realigned(points, nuisances, _best(fits))
        best = _best([best, latest])
        if count >= best.membership.shape[1] + _PATIENCE:
            break
    while best.membership.shape[1] > 1:
        merged = refine(points, nuisances, _merged(best))
        if merged.bound <= best.bound:
            break
        best = _realigned(points, nuisances, merged)
    # A cluster's own shift can hold on to a few wrong rows in a batch that lacks the cluster.
    plain = refine(points, nuisances._replace(n_own=0), best.membership)
    return _best([best, refine(points, nuisances, plain.membership)])


def refine(points: Points, nuisances: Nuisances, membership: Membership) -> Fit:
    """Climb from these memberships. A cluster that empties is dropped."""
    ones = np.ones_like(membership)
    variances = _given(
        points, nuisances, membership, ones, np.ones(3 + nuisances.source.max())
    ).variances
    fit = _given(points, nuisances, membership, ones, variances)
    for _ in range(_MOST_ROUNDS):
        sizes = _sizes(nuisances.strata, fit.membership)
        adjusted = points - nuisances.design @ fit.effects
        logits = log_densities(adjusted, nuisances.within_cluster(), fit.clusters, fit.whitening)
        precisions = np.exp(2 * logits / (_TAIL_FREEDOM + points.shape[1]))
        logits += special.digamma(sizes + _DIRICHLET_WEIGHT)[nuisances.strata]
        membership = special.softmax(logits, axis=1)
        following = _given(points, nuisances, membership, precisions, fit.variances)
        if following.bound < fit.bound + _TOLERANCE:
            return _best([fit, following])
        fit = following
    return fit


def log_densities(
    adjusted: Points, terms: np.ndarray, clusters: np.ndarray, whitening: np.ndarray
) -> Membership:
    """Up to a constant, for rows from which the covariates' effects have been taken."""
    white, total = adjusted @ whitening, _TAIL_FREEDOM + whitening.shape[1]
    gaps = (white - terms @ cluster for cluster in clusters @ whitening)
    squares = np.array([np.einsum("ij,ij->i", gap, gap) for gap in gaps]).T
    return total / 2 * np.log(total / (_TAIL_FREEDOM + squares))


def align(white: Points, means: Float[np.ndarray, "clusters factors"], spread: float) -> Membership:
    """The memberships of one batch, whose shift is unknown, among clusters that are known.

    Any of the batch's own groups may be any cluster, so each such match is tried. Where several
    fit alike, the prior on the shift, of variance ``spread``, prefers the smallest.
    """
    n_groups = max(1, min(len(means), len(white) // 3))
    groups = np.vstack([_k_means(white, n_groups).cluster_centers_, white.mean(axis=0)])
    shifts = (groups[:, None] - means).reshape(-1, means.shape[1])
    some = white[:: 1 + len(white) // 100]
    rough = [_climb(some, means, spread, shift, 1)[0] for shift in shifts]
    starts = [np.zeros(means.shape[1]), *shifts[np.argsort(rough)[-4:]]]
    climbs = [_climb(white, means, spread, shift, 8) for shift in starts]
    return max(climbs, key=lambda climb: climb[0])[1]


def _climb(
    white: Points, means: np.ndarray, spread: float, shift: np.ndarray, n_rounds: int
) -> tuple[float, Membership]:
    """EM for one batch's shift and weights. Returns the log posterior and the memberships."""
    weights, halves = np.full(len(means), 1 / len(means)), np.sum(means**2, axis=1) / 2
    for _ in range(n_rounds):
        moved = white - shift
        logits = moved @ means.T - halves + np.log(weights)
        peaks = logits.max(axis=1, keepdims=True)
        odds = np.exp(logits - peaks)
        totals = odds.sum(axis=1, keepdims=True)
        score = np.sum(peaks + np.log(totals)) - (np.sum(moved**2) + shift @ shift / spread) / 2
        membership = odds / totals
        sizes = membership.sum(axis=0)
        weights = (sizes + _DIRICHLET_WEIGHT) / (len(white) + _DIRICHLET_WEIGHT * len(means))
        shift = (white.sum(axis=0) - sizes @ means) / (len(white) + 1 / spread)
    return float(score), membership


def _given(
    points: Points,
    nuisances: Nuisances,
    membership: Membership,
    precisions: Membership,
    variances: np.ndarray,
) -> Fit:
    """The posterior and the bound under these memberships, with better variances for next time."""
    used = membership.sum(axis=0) > 0.5
    membership, precisions = membership[:, used] + 1e-300, precisions[:, used]
    membership /= membership.sum(axis=1, keepdims=True)
    (n_rows, n_factors), n_clusters = points.shape, membership.shape[1]
    kinds = nuisances.kinds(n_clusters)
    weights = membership * precisions
    regressors = nuisances.regressors(weights)
    products = nuisances.products(regressors)
    root = np.linalg.cholesky(products + np.diag(1 / variances[kinds]))
    inverse_root = linalg.lapack.dtrtri(root, lower=True)[0]
    explained = inverse_root @ (regressors.T @ points)
    coefficients = inverse_root.T @ explained
    freedom = n_rows + n_factors + 2
    total_scatter = _PRIOR_NOISE * np.eye(n_factors) + (points.T * weights.sum(axis=1)) @ points
    scatter = np.linalg.cholesky(total_scatter - explained.T @ explained).T
    whitening = np.sqrt(freedom) * np.linalg.inv(scatter)

    sizes, weight = _sizes(nuisances.strata, membership), _DIRICHLET_WEIGHT
    bound = -n_factors * (np.log(root.diagonal()).sum() + np.log(variances[kinds]).sum() / 2)
    bound -= freedom * np.log(scatter.diagonal()).sum()
    bound += np.sum(special.gammaln(sizes + weight) - special.gammaln(weight))
    total = n_clusters * weight
    bound -= np.sum(special.gammaln(sizes.sum(axis=1) + total) - special.gammaln(total))
    bound += _LOG_ODDS_OF_ONE_MORE * n_clusters
    bound += special.entr(membership).sum() - _TAIL_FREEDOM / 2 * weights.sum()
    bound += (_TAIL_FREEDOM + n_factors) / 2 * np.sum(membership * np.log(precisions))

    # MacKay's (1992) fixed point: a kind's sum of squares over how many of it the data determine.
    squares = np.mean((coefficients @ whitening) ** 2, axis=1)
    determined = 1 - np.sum(inverse_root**2, axis=0) / variances[kinds]
    sums, counts = (np.bincount(kinds, part, len(variances)) for part in (squares, determined))
    variances = np.maximum(sums / np.maximum(counts, 1e-9), _LEAST_VARIANCE)
    variances[1] = min(variances[1], _MOST_OWN_VARIANCE * variances[0])
    # Or a mismatch that needs no shift would be cheaper than the match that needs one.
    n_effects = np.maximum(np.bincount(nuisances.source), 2)
    variances[2:] = np.maximum(variances[2:], variances[0] * 2 / n_effects**2)
    clusters, effects = np.split(coefficients, [len(kinds) - len(nuisances.source)])
    clusters = clusters.reshape(n_clusters, -1, n_factors)
    return Fit(membership, weights, float(bound), variances, whitening, clusters, effects)


def _realigned(points: Points, nuisances: Nuisances, fit: Fit) -> Fit:
    """Match each batch's groups to the clusters afresh, which no small step can do."""
    for batch in nuisances.batches[:_MOST_REALIGNED]:
        if fit.membership.shape[1] == 1:
            break
        rows = np.flatnonzero(nuisances.design[:, batch])
        adjusted = points[rows] - nuisances.design[rows] @ fit.effects + fit.effects[batch]
        spread = max(fit.variances[2 + nuisances.source[batch]], fit.variances[0])
        aligned = align(adjusted @ fit.whitening, fit.clusters[:, 0] @ fit.whitening, spread)
        if np.mean(aligned.argmax(axis=1) != fit.membership[rows].argmax(axis=1)) > 0.2:
            membership = fit.membership.copy()
            membership[rows] = aligned
            fit = _best([fit, refine(points, nuisances, membership)])
    return fit


def _merged(fit: Fit) -> Membership:
    """With the two closest clusters joined."""
    means = fit.clusters[:, 0] @ fit.whitening
    pairs = np.column_stack(np.triu_indices(len(means), 1))
    kept, joined = pairs[distance.pdist(means).argmin()]
    membership = fit.membership.copy()
    membership[:, kept] += membership[:, joined]
    return np.delete(membership, joined, axis=1)


def _sizes(strata: Int[np.ndarray, " rows"], membership: Membership) -> np.ndarray:
    return np.array([np.bincount(strata, weights) for weights in membership.T]).T


def _best(fits: list[Fit]) -> Fit:
    return max(fits, key=lambda fit: fit.bound)


def _k_means(points: Points, count: int) -> KMeans:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # Fewer distinct rows than centres.
        return KMeans(count, n_init=2, max_iter=20, random_state=0).fit(points)
