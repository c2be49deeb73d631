"""The likelihood of Liu et al. (2003): a Gaussian mixture on a selected subset of factors."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxclust.models import transformations
from jaxclust.models._blocks import blocks_of
from jaxclust.models._components import ComponentPrior
from jaxclust.models._hyperpriors import log_hyperprior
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
        return _log_prior(position)

    def _with_constants(self, mean_scale: Scalar, covariance_scale: float) -> Self:
        prior = self.cluster_prior._with_mean_scale(mean_scale)
        return dataclasses.replace(self, cluster_prior=prior, covariance_scale=covariance_scale)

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


@pytree
class _FactorFamily:
    """The same model as a `Family` of kept components.

    `values` has the rows of `blocks` in their order, and is needed only to transform them. A scale
    that `priors` names is read from the position.
    """

    blocks: Float[Array | np.ndarray, "blocks factors+1 rows"]
    values: Float[Array | np.ndarray, "items factors"] | None
    mean_precision: float
    covariance_scale: float
    extra_freedom: float
    unselected: str = static()
    priors: dict[str, Any] = dataclasses.field(default_factory=dict)

    def blocks_at(self, position: Position) -> Float[Array, "blocks factors+1 rows"]:
        if self.values is None:
            return jnp.asarray(self.blocks)
        return blocks_of(self._transformed(position)[0], self.blocks.shape[::2])

    def prior_at(self, position: Position) -> ComponentPrior:
        selected = jnp.asarray(position["selected"])
        scale = position.get("covariance_scale", self.covariance_scale) * jnp.eye(selected.size)
        precision = 1 / position["mean_scale"] if "mean_scale" in position else self.mean_precision
        return ComponentPrior(precision, scale, self.extra_freedom, selected)

    def tails_at(self, position: Position) -> None:
        return None

    def log_rest(self, position: Position) -> Scalar:
        prior = self.prior_at(position)
        pooled = [position[name].sum(axis=0, keepdims=True) for name in ("sizes", "products")]
        selected = prior.selected
        masks, signs = {
            "regressed": (jnp.stack([jnp.ones_like(selected), selected]), jnp.array([1.0, -1.0])),
            "correlated": (~selected[None], jnp.ones(1)),
            "independent": (jnp.eye(selected.size, dtype=bool), 1.0 * ~selected),
        }[self.unselected]
        alone = jax.vmap(lambda mask: prior._replace(selected=mask).log_marginals(*pooled)[0])(
            masks
        )
        return signs @ alone + (0 if self.values is None else self._transformed(position)[1].sum())

    def log_prior(self, position: Position) -> Scalar:
        return _log_prior(position) + log_hyperprior(self.priors, position)

    def _transformed(self, position: Position) -> tuple[Array, Array]:
        values = jnp.asarray(self.values)
        return transformations.transform(values, values, position)


def _log_prior(position: Position) -> Scalar:
    density = jnp.where(position["selected"].any(), 0.0, -jnp.inf)
    if "transformed" in position:
        density += transformations.log_prior(position["log_gap"], position["power"])
    return density
