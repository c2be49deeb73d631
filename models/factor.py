"""The likelihood of Liu et al. (2003): a Gaussian mixture on a selected subset of factors."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxclust.models import transformations
from jaxclust.models.contracts import Position, Scalar, pytree, static
from jaxclust.models.gaussian import (
    GaussianClusters,
    GaussianStatistics,
    Moments,
    invert,
    restrict,
)


@pytree
class FactorClusters(GaussianClusters):
    """`values` are standardised factors, and ``position["selected"]`` marks those that cluster.

    The prior's scale matrix (S_0) is `covariance_scale` times the identity. The other factors are
    `unselected`: one Gaussian ``"regressed"`` on the selected factors, one ``"correlated"``
    Gaussian apart from them, or ``"independent"`` Gaussians. Every non-empty selection that the
    kernel can reach is equally likely beforehand.
    """

    covariance_scale: float = 1.0
    unselected: str = static(default="regressed")

    def statistics(self, position: Position, n_slots: int) -> GaussianStatistics:
        values, log_jacobian = self._working_values(position)
        moments = self.cluster_prior.moments(values, position["labels"], n_slots)
        statistics = self.cluster_prior.statistics(values, moments, position["selected"])
        background = self._log_background(self._pooled(moments), position["selected"])
        return statistics._replace(log_background=background + log_jacobian)

    def log_prior(self, position: Position) -> Scalar:
        density = jnp.where(position["selected"].any(), 0.0, -jnp.inf)
        if "transformed" in position:
            density += transformations.log_prior(position["log_gap"], position["power"])
        return density

    def over_selections(
        self, position: Position, n_slots: int
    ) -> Callable[[Bool[Array, " factors"]], Scalar]:
        """The log marginal as a function of the selection alone, at no further cost in rows."""
        values, log_jacobian = self._working_values(position)
        moments = self.cluster_prior.moments(values, position["labels"], n_slots)
        pooled = self._pooled(moments)

        def log_marginal(selected: Bool[Array, " factors"]) -> Scalar:
            log_determinants = invert(restrict(moments.scatters, selected))[1].sum(axis=1)
            clusters = self.cluster_prior.log_marginals(
                moments.sizes, log_determinants, selected.sum()
            )
            return clusters.sum() + self._log_background(pooled, selected) + log_jacobian

        return log_marginal

    def _working_values(self, position: Position) -> tuple[Float[Array, "items factors"], Scalar]:
        values, log_slopes = jnp.asarray(self.values), jnp.zeros(())
        if "transformed" in position:
            values, log_slopes = transformations.transform(values, values, position)
        log_scale = jnp.log(self.covariance_scale) / 2
        return values / jnp.exp(log_scale), log_slopes.sum() - values.size * log_scale

    def _pooled(self, moments: Moments) -> Float[Array, "factors factors"]:
        """The posterior scale matrix of all rows as one cluster."""
        precision, identity = self.cluster_prior.mean_precision, jnp.eye(moments.means.shape[1])
        sums = (moments.sizes.astype(float) + precision)[:, None] * moments.means
        products = moments.scatters - identity + sums[:, :, None] * moments.means[:, None, :]
        total = sums.sum(axis=0)
        centring = jnp.outer(total, total) / (len(self.values) + precision)
        return identity + products.sum(axis=0) - centring

    def _log_background(
        self, pooled: Float[Array, "factors factors"], selected: Bool[Array, " factors"]
    ) -> Scalar:
        """Log-density of the unselected factors given the selected ones."""
        n_items = jnp.asarray(len(self.values))
        if self.unselected == "independent":
            alone = self.cluster_prior.log_marginals(n_items, jnp.log(jnp.diag(pooled)), 1)
            return jnp.sum(jnp.where(selected, 0.0, alone))
        masks = jnp.stack([jnp.ones_like(selected), selected, ~selected])
        log_determinants = invert(restrict(pooled, masks))[1].sum(axis=1)
        everything, chosen, rest = self.cluster_prior.log_marginals(
            n_items, log_determinants, masks.sum(axis=1)
        )
        return everything - chosen if self.unselected == "regressed" else rest
