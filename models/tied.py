"""Gaussian clusters that share one covariance, with it and the means integrated out.

row | cluster k  ~  N(mean_k, covariance),    mean_k  ~  N(level, mean_scale * covariance)
covariance       ~  InverseWishart(freedom, freedom * variance * I), or if `spherical`
                    I times InverseGamma(freedom / 2, freedom * variance / 2)

The level is flat, so that one cluster pays nothing for its mean, and the density is of contrasts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import multigammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jaxclust.models import _random
from jaxclust.models.contracts import Index, Position, Scalar, pytree, static
from jaxclust.models.family import log_priors
from jaxclust.models.gaussian import bartlett, invert, sum_rows

__all__ = ["TiedClusters"]


class TiedStatistics(NamedTuple):
    """For spheres the scatter is its trace, as a 1 x 1 matrix."""

    moments: tuple[Array, Array, Array]  # The slots' sizes and sums, and all rows' scatter.
    position: Position
    errors: Float[Array, "slots slots"]  # The means' covariance, in units of the rows'.
    means: Float[Array, "columns slots"]
    precision: Float[Array, "#columns #columns"]
    log_determinants: tuple[Scalar, Scalar]  # Of the scatter, and of what the means cost.


@pytree
class TiedClusters:
    """A collapsed likelihood that reads "mean_scale" and "variance"."""

    values: Float[Array | np.ndarray, "items columns"]
    freedom: float
    spherical: bool = static()

    @property
    def priors(self) -> dict[str, Any]:
        from numpyro import distributions

        whole = jnp.mean(jnp.square(self.values))
        return {
            # It vanishes towards 0, where any number of clusters would fit one population.
            "mean_scale": distributions.InverseGamma(2.0, 32 / self.values.shape[1]),
            "variance": distributions.LogUniform(1e-6 * whole, 2 * whole),
        }

    def moments(self, position: Position, n_slots: int) -> tuple[Array, Array, Array]:
        values, members = jnp.asarray(self.values), jax.nn.one_hot(position["labels"], n_slots)
        return members.sum(axis=0), values.T @ members, self._scatter(values.T, values.T)

    def statistics(self, position: Position, n_slots: int) -> TiedStatistics:
        return self.statistics_of(self.moments(position, n_slots), position)

    def statistics_of(self, moments: tuple[Array, Array, Array], position: Position) -> Any:
        sizes, sums, scatter = moments
        own = {name: position[name] for name in ("mean_scale", "variance")}
        shares = 1 / (1 + own["mean_scale"] * sizes)  # The level's, in each posterior mean.
        weight, variances = sizes @ shares, own["mean_scale"] * shares
        means = sums * variances + jnp.outer(sums @ shares / weight, shares)
        scatter += self.freedom * own["variance"] * jnp.eye(len(scatter))
        precision, log_pivots = invert((scatter - self._scatter(sums, means))[None])
        errors = jnp.diag(variances) + jnp.outer(shares, shares) / weight
        logs = log_pivots.sum(), jnp.log(weight / sizes.sum()) - jnp.log(shares).sum()
        return TiedStatistics(moments, own, errors, means, precision[0], logs)

    def score(self, statistics: TiedStatistics, item: Index, source: Index, slots: Any) -> Array:
        """A move changes both determinants by rank two."""
        errors, precision = statistics.errors, statistics.precision
        offsets = jnp.asarray(self.values)[item][:, None] - statistics.means
        pulled = (
            precision * offsets
            if self.spherical
            else sum_rows(precision[..., None] * offsets[:, None])
        )
        forms, crossed = sum_rows(pulled * offsets), sum_rows(pulled[:, source, None] * offsets)
        leaving, joining, shared = errors[source, source] - 1, jnp.diag(errors) + 1, errors[source]
        costs = shared**2 - leaving * joining
        change = 2 * shared * crossed - leaving * forms - joining * forms[source]
        change += 0 if self.spherical else crossed**2 - forms[source] * forms
        scores = -len(offsets) * jnp.log(costs) - self._exponent * jnp.log(1 + change / costs)
        return jnp.where(jnp.arange(len(errors)) == source, 0.0, scores / 2)[slots]

    def move(self, statistics: TiedStatistics, item: Index, source: Index, target: Index) -> Any:
        (sizes, sums, scatter), slots = statistics.moments, jnp.arange(len(statistics.errors))
        signs = (slots == target).astype(float) - (slots == source)
        sums += signs * jnp.asarray(self.values)[item][:, None]
        return self.statistics_of((sizes + signs, sums, scatter), statistics.position)

    def log_marginal(self, statistics: TiedStatistics) -> Scalar:
        size, (n_items, n_columns) = len(statistics.precision), self.values.shape
        gammas = multigammaln(jnp.array([self._exponent, self.freedom]) / 2, size)
        twice = self.freedom * size * jnp.log(self.freedom * statistics.position["variance"])
        twice -= self._exponent * statistics.log_determinants[0]
        twice -= n_columns * (statistics.log_determinants[1] + (n_items - 1) * np.log(np.pi))
        return gammas[0] - gammas[1] + twice / 2

    def log_prior(self, position: Position) -> Scalar:
        return log_priors(self.priors, position)

    def draw(self, rng_key: PRNGKeyArray, statistics: TiedStatistics) -> tuple[Array, Array]:
        """A root of the precision, and the slots' means in the coordinates that it whitens."""
        keys, size = _random.split(rng_key, 3), len(statistics.precision)
        gammas = jnp.exp(_random.log_gamma(keys[0], (self._exponent - jnp.arange(size)) / 2))
        lower = bartlett(gammas, _random.normal(keys[1], (size, size)))
        root = jnp.linalg.cholesky(statistics.precision) @ lower
        root = root * jnp.eye(self.values.shape[1]) if self.spherical else root
        noise = _random.normal(keys[2], statistics.means.shape)
        return root, root.T @ statistics.means + noise @ jnp.linalg.cholesky(statistics.errors).T

    def draw_scores(self, rng_key: PRNGKeyArray, statistics: TiedStatistics) -> Array:
        """Each item's log-density in each slot under fresh parameters, less its own constant."""
        root, means = self.draw(rng_key, statistics)
        return jnp.asarray(self.values) @ (root @ means) - jnp.sum(means**2, axis=0) / 2

    def _scatter(self, first: Array, second: Array) -> Float[Array, "#columns #columns"]:
        return jnp.sum(first * second, keepdims=True) if self.spherical else first @ second.T

    @property
    def _exponent(self) -> float:
        """The covariance's posterior degrees of freedom."""
        return self.freedom + (len(self.values) - 1) * (
            self.values.shape[1] if self.spherical else 1
        )
