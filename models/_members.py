"""The mixture that one member of `cluster` fits: elliptical numbers times independent categories.

A cluster's covariance is shrunk towards the one that all share, and that towards a sphere. EM
estimates it all under Student's t, tails included. The chains then keep the shared covariance and
the rows' latent precisions as EM left them, which makes the rest conjugate.

Arrays are padded, so that members of any size share a program: with columns of zeros, levels that
no row has, and rows that are not `chosen`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxclust.models import variates
from jaxclust.models.contracts import Index, Position, Scalar, pytree, static

Shares = Float[Array, "slots rows"]
Matrices = Float[Array, "slots factors factors"]

# Of the factors' mean variance, which is 1. Copies of a row cannot make a spike narrower than this.
_LEAST_VARIANCE = 1e-4
_TINY = 1e-6
_TAILS = np.geomspace(3, 48, 5)


class Estimate(NamedTuple):
    """One step of EM: the parameters, and what they say of every row."""

    sizes: Float[Array, " slots"]
    means: Float[Array, "slots factors"]
    shared: Float[Array, "factors factors"]
    level_shares: Float[Array, "slots levels"]
    log_joint: Shares
    precisions: Shares


@pytree
class Member:
    """`points` are centred. `owners` gives each level's column, and `level_prior` its prior rows.

    `roundness` is the sphere's share in the shared covariance, and `pooling` the rows that this is
    worth in each cluster. If `tied`, EM gives every cluster the shared one. A row whose class is
    `known` can be only in the slot of that number; the others have -1.
    """

    used: Bool[Array, " factors"]
    chosen: Bool[Array, " rows"]
    owners: Int[Any, " levels"]
    points: Float[Array, "rows factors"]
    indicators: Float[Array, "rows levels"]
    level_prior: Float[Array, " levels"]
    roundness: Scalar
    pooling: Scalar | Any
    pays_for_factors: Bool[Array, ""]
    tied: bool = static()
    known: Int[Any, " rows"] | None = None

    def estimate(self, shares: Shares, precisions: Shares | float) -> Estimate:
        """From each row's share in each slot, and its latent precision there."""
        shares = shares * self.chosen
        sizes, weighted = shares.sum(axis=1), shares * precisions
        totals = weighted.sum(axis=1) + _TINY
        means = weighted @ self.points / totals[:, None]
        between = totals[:, None, None] * means[:, :, None] * means[:, None]
        if self.tied:
            scatters = ((self.points.T * weighted.sum(axis=0)) @ self.points - between.sum(0))[None]
        else:
            scatters = (weighted @ self._outer).reshape(between.shape) - between
        within, n_used = scatters.sum(axis=0) / sizes.sum(), self.used.sum(dtype=sizes.dtype)
        sphere = self.roundness * jnp.trace(within) / jnp.maximum(n_used, 1) + _LEAST_VARIANCE
        shared = (1 - self.roundness) * within + jnp.diag(jnp.where(self.used, sphere, 1))
        if self.tied:
            covariances = shared[None]
        else:
            scatters += sizes[:, None, None] * jnp.diag(~self.used)
            covariances = (scatters + self.pooling * shared) / (sizes + self.pooling)[:, None, None]
        whitening = _whitening(covariances)
        distances = self.distances(whitening, means)
        # A row is judged without its own pull on a mean, which in many factors would hold it there.
        others = jnp.maximum(totals[:, None] - weighted, _TINY)
        widening = 1 + 1 / others
        distances *= (totals[:, None] / others) ** 2 / widening
        grid = _TAILS.astype(sizes.dtype)
        own = jnp.sum(shares * distances, axis=0)
        tails = jnp.asarray(grid)[(_log_t(own, n_used, grid[:, None]) @ self.chosen).argmax()]
        counts = shares @ self.indicators + self.level_prior
        level_shares = counts / self.by_column(counts)
        heights = jnp.where(sizes > _TINY, jnp.log(sizes / sizes.sum()), -jnp.inf)
        log_joint = (
            (heights + _log_diagonals(whitening))[:, None]
            + _log_t(distances, n_used, tails)
            - n_used / 2 * jnp.log(widening)
            + jnp.log(level_shares) @ self.indicators.T
        )
        precisions = (tails + n_used) / (tails + distances)
        return Estimate(sizes, means, shared, level_shares, self.allowed(log_joint), precisions)

    def allowed(self, scores: Shares) -> Shares:
        if self.known is None:
            return scores
        is_open = (self.known < 0) | (self.known == np.arange(len(scores))[:, None])
        return jnp.where(is_open, scores, -jnp.inf)

    def price(self, count: Index, sizes: Float[Array, " slots"]) -> Scalar:
        """What `count` clusters cost in log-likelihood, beyond what leaving each row out does.

        A weight, a place and each level's share pay Schwarz's price. A covariance pays half of it,
        as far as it is the cluster's own, and so does a mean if the member `pays_for_factors`:
        among a wide table's, most are noise to any one cluster. Small clusters pay more, as in
        Hurvich and Tsai (1989).
        """
        n_used, is_level = self.used.sum(dtype=sizes.dtype), self.indicators.any(axis=0)
        n_free = jnp.sum(is_level * (1 - 1 / jnp.maximum(self.by_column(1.0 * is_level[None]), 1)))
        n_rows, own = sizes.sum(), 0 if self.tied else jnp.sum(sizes / (sizes + self.pooling))
        n_shrunk = n_used * (count * self.pays_for_factors + own * (n_used + 1) / 2)
        n_parameters = count * (2 + n_free) + n_shrunk / 2
        return n_parameters * jnp.log(n_rows) / 2 * n_rows / jnp.maximum(n_rows - count, 1)

    def distances(self, whitening: Matrices, means: Float[Array, "slots factors"]) -> Shares:
        """Squared, under each slot's matrix or under one for all."""
        inverses = whitening.mT @ whitening
        pulled = jnp.sum(inverses * means[:, None], axis=2)
        if len(inverses) == 1:
            own = jnp.sum(self.points @ inverses[0] * self.points, axis=1)
        else:
            own = inverses.reshape(len(inverses), -1) @ self._outer.T
        return jnp.maximum(
            own - 2 * pulled @ self.points.T + jnp.sum(pulled * means, 1)[:, None], 0
        )

    def by_column(self, of_levels: Float[Array, "slots levels"]) -> Float[Array, "slots levels"]:
        """For each level, the sum over its column's levels."""
        return jax.ops.segment_sum(of_levels.T, self.owners, self.owners.size)[self.owners].T

    @property
    def _outer(self) -> Float[Array, "rows factors*factors"]:
        return (self.points[:, :, None] * self.points[:, None]).reshape(len(self.points), -1)


class Conjugates(NamedTuple):
    """Each slot's posterior. `whitening` is that of its scatter."""

    sizes: Float[Array, " slots"]
    totals: Float[Array, " slots"]
    means: Float[Array, "slots factors"]
    whitening: Matrices
    counts: Float[Array, "slots levels"]


@pytree
class MemberClusters:
    """A likelihood for `blocked_gibbs`. A row that is not chosen has `n_slots` added to its label.

    row | cluster  ~  N(mean, covariance / its precision), and a level of each column
    covariance     ~  InverseWishart(pooling + factors + 1, pooling * shared)
    mean           ~  N(0, covariance / mean_precision), about as wide as the table
    """

    member: Member
    shared: Float[Array, "factors factors"]
    precisions: Float[Array, " rows"]

    def statistics(self, position: Position, n_slots: int) -> Conjugates:
        member, shares = self.member, jax.nn.one_hot(position["labels"], n_slots, axis=0)
        weighted = shares * self.precisions
        totals = weighted.sum(axis=1) + self._mean_precision
        means = weighted @ member.points / totals[:, None]
        scatters = (
            member.pooling * self.shared + (weighted[:, None] * member.points.T) @ member.points
        )
        scatters -= totals[:, None, None] * means[:, :, None] * means[:, None]
        counts = shares @ member.indicators + member.level_prior
        return Conjugates(shares.sum(axis=1), totals, means, _whitening(scatters), counts)

    def log_marginal(self, statistics: Conjugates) -> Scalar:
        member, (sizes, totals, _, whitening, counts) = self.member, statistics

        def normaliser(sizes: Array, totals: Array, whitening: Array, counts: Array) -> Array:
            halves = self._half_freedoms(sizes)
            pivots = jnp.log(jnp.diagonal(whitening, axis1=1, axis2=2))
            numbers = gammaln(halves) + 2 * halves[:, :1] * pivots - jnp.log(totals)[:, None] / 2
            n_levels = member.by_column(jnp.ones_like(counts))
            levels = gammaln(counts) - gammaln(member.by_column(counts)) / n_levels
            return numbers @ member.used + levels.sum(axis=1)

        empty = jnp.zeros(1), self._mean_precision[None]
        before = normaliser(
            *empty, _whitening(member.pooling * self.shared[None]), member.level_prior[None]
        )
        constant = member.used.sum() * jnp.log(self.precisions / np.pi) @ member.chosen / 2
        return jnp.sum(normaliser(sizes, totals, whitening, counts) - before) + constant

    def log_prior(self, position: Position) -> Scalar:
        return jnp.zeros(())

    def draw_scores(self, rng_key: PRNGKeyArray, statistics: Conjugates) -> Shares:
        """Rows x slots: the log-densities under fresh parameters, less each row's own constant."""
        member, (sizes, totals, means, whitening, counts) = self.member, statistics
        gamma_seed, normal_seed = variates.split(variates.seed_from(rng_key))
        n_slots, n_factors = means.shape
        logs = variates.log_gamma(gamma_seed, jnp.hstack([self._half_freedoms(sizes), counts]))
        normals = variates.normal(normal_seed, (n_slots, n_factors, n_factors + 1))
        # Bartlett's decomposition of the precision's Wishart.
        diagonal = jnp.sqrt(2 * jnp.exp(logs[:, :n_factors]))
        lower = jnp.tril(normals[:, :, 1:], -1) + diagonal[:, None] * jnp.eye(n_factors)
        roots = (lower * member.used[:, None]).mT @ whitening
        centres = jnp.sum(roots * means[:, None], axis=2)
        centres += member.used * normals[:, :, 0] / jnp.sqrt(totals)[:, None]
        white = (member.points @ roots.reshape(-1, n_factors).T).reshape(-1, n_slots, n_factors)
        heights = jnp.log(diagonal * jnp.diagonal(whitening, axis1=1, axis2=2)) @ member.used
        log_shares = logs[:, n_factors:]
        log_shares -= jnp.log(member.by_column(jnp.exp(log_shares)) + jnp.finfo(float).tiny)
        distances = self.precisions[:, None] * jnp.sum((white - centres) ** 2, axis=2)
        return member.allowed((heights - distances / 2 + member.indicators @ log_shares.T).T).T

    def _half_freedoms(self, sizes: Float[Array, " slots"]) -> Float[Array, "slots factors"]:
        used = self.member.used
        return (
            self.member.pooling + sizes[:, None] + used.sum() + 1 - used * np.arange(used.size)
        ) / 2

    @property
    def _mean_precision(self) -> Scalar:
        used = self.member.used
        return (jnp.diagonal(self.shared) @ used + _TINY) / jnp.maximum(used.sum(), 1)


def _whitening(covariances: Matrices) -> Matrices:
    """The inverses of their Cholesky factors."""
    identity = jnp.broadcast_to(
        jnp.eye(covariances.shape[-1], dtype=covariances.dtype), covariances.shape
    )
    return solve_triangular(jnp.linalg.cholesky(covariances), identity, lower=True)


def _log_t(distances: Array, n_factors: Scalar, tails: Array | np.ndarray) -> Array:
    """Student's density at these squared distances, less a constant."""
    constant = (
        gammaln((tails + n_factors) / 2) - gammaln(tails / 2) - n_factors / 2 * jnp.log(tails)
    )
    return constant - (tails + n_factors) / 2 * jnp.log(1 + distances / tails)


def _log_diagonals(matrices: Matrices) -> Float[Array, " slots"]:
    return jnp.log(jnp.diagonal(matrices, axis1=1, axis2=2)).sum(axis=1)
