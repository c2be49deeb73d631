"""The spike-and-slab likelihood for replicated data (Partovi Nia and Davison 2014).

A cell is ``mean + shift of its cluster + effect of its type + noise``. The items are the types.
Shifts, type effects and both levels of indicators are integrated out.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxclust.models import slabs
from jaxclust.models.contracts import Index, Position, Scalar, pytree, static

#: What a set of types contributes to each column; a union's are the sums of its parts'.
Sums = Float[Array, "*sets parts columns"]
Columns = Float[Array, "*sets columns"]


class Types(NamedTuple):
    """Each type's observed replicates, counted and averaged, and all their squared residuals."""

    counts: Float[Array | np.ndarray, "types columns"]
    means: Float[Array | np.ndarray, "types columns"]
    residual_squares: Scalar | float


@pytree
class Effects:
    """The densities that follow from the hyperparameters, whose names decide the model.

    `values` has ``mean``, ``noise_variance``, ``type_variance`` and ``shift_probability``; then
    ``slab_variance`` or, for the asymmetric slab, ``left_variance`` and ``right_variance``; and
    ``inclusion_probability`` if variables are selected. With `pool_types` the types of a shifted
    cluster share one type effect.
    """

    values: dict[str, Any]
    slab: str = static(default="gaussian")
    pool_types: bool = static(default=False)

    @property
    def selects(self) -> bool:
        return "inclusion_probability" in self.values

    def log_unshifted(self, types: Types) -> Scalar:
        """Log-density of all the data when no cluster is shifted: the product of every f_0."""
        noise = self.values["noise_variance"]
        spread = 1 + types.counts * self.values["type_variance"] / noise
        squares = types.counts * (types.means - self.values["mean"]) ** 2 / spread
        cells = types.counts * jnp.log(2 * jnp.pi * noise) + jnp.log(spread) + squares / noise
        return -(cells.sum() + types.residual_squares / noise) / 2

    def sums(self, types: Types) -> Float[Array, "types parts columns"]:
        weight = types.counts / self.values["noise_variance"]
        pull = weight * (types.means - self.values["mean"])
        if self.pool_types:
            own_effect = slabs.gaussian(weight, pull, self.values["type_variance"])
            return jnp.stack([weight, pull, own_effect], axis=-2)
        return jnp.stack(self._blurred(weight, pull), axis=-2)

    def log_shift_factors(self, sums: Sums) -> Columns:
        """log B_vc: the evidence that a cluster is shifted in each column."""
        weight, pull = sums[..., 0, :], sums[..., 1, :]
        if not self.pool_types:
            return self._slab(weight, pull)
        shared_effect = slabs.gaussian(weight, pull, self.values["type_variance"])
        return self._slab(*self._blurred(weight, pull)) + shared_effect - sums[..., 2, :]

    def log_cluster_factors(self, sums: Sums) -> Columns:
        """A cluster's term in log B_v, the evidence for selecting each column (eq. 2)."""
        return _log_mixture(self.values["shift_probability"], self.log_shift_factors(sums))

    def log_gain(self, log_bayes_factors: Columns) -> Float[Array, "*sets"]:
        """What shifts add to `log_unshifted`, given log B_v (eq. 12)."""
        if not self.selects:
            return log_bayes_factors.sum(axis=-1)
        return _log_mixture(self.values["inclusion_probability"], log_bayes_factors).sum(axis=-1)

    def inclusion(self, log_bayes_factors: Columns) -> Columns:
        """The posterior probability that each column is selected."""
        prior = self.values.get("inclusion_probability", 1.0)
        return jax.nn.sigmoid(jax.scipy.special.logit(prior) + log_bayes_factors)

    def _blurred(self, weight: Columns, pull: Columns) -> tuple[Columns, Columns]:
        """The weight and pull that are left once a type effect is integrated out."""
        spread = 1 + self.values["type_variance"] * weight
        return weight / spread, pull / spread

    def _slab(self, weight: Columns, pull: Columns) -> Columns:
        if self.slab == "asymmetric-laplace":
            sides = self.values["left_variance"], self.values["right_variance"]
            return slabs.laplace(weight, pull, *sides)
        variance = self.values["slab_variance"]
        if self.slab == "laplace":
            return slabs.laplace(weight, pull, variance / 2, variance / 2)
        return slabs.gaussian(weight, pull, variance)


def _log_mixture(probability: Scalar, log_factors: Columns) -> Columns:
    return slabs.log_add(jnp.log1p(-probability), jnp.log(probability) + log_factors)


class Statistics(NamedTuple):
    effects: Effects
    type_sums: Float[Array, "types parts columns"]
    sums: Float[Array, "slots parts columns"]
    log_factors: Float[Array, "slots columns"]

    @property
    def log_bayes_factors(self) -> Float[Array, " columns"]:
        return self.log_factors.sum(axis=0)

    def score_newcomer(self, sums: Float[Array, "parts columns"]) -> Float[Array, " slots"]:
        """Log marginal, up to a constant, with a further type in each slot."""
        change = self.effects.log_cluster_factors(self.sums + sums) - self.log_factors
        return self.effects.log_gain(self.log_bayes_factors + change)


@pytree
class SpikeSlab:
    """A `CollapsedLikelihood`.

    A hyperparameter named in `priors`, which holds NumPyro distributions, is read from the
    position instead of from `effects`.
    """

    types: Types
    effects: Effects
    priors: dict[str, Any] = dataclasses.field(default_factory=dict)

    def statistics(self, position: Position, n_slots: int) -> Statistics:
        values = self.effects.values | {name: position[name] for name in self.priors}
        effects = dataclasses.replace(self.effects, values=values)
        type_sums = effects.sums(self.types)
        sums = jax.ops.segment_sum(type_sums, position["labels"], n_slots)
        return Statistics(effects, type_sums, sums, effects.log_cluster_factors(sums))

    def score(
        self, statistics: Statistics, item: Index, source: Index, slots: Int[Array, " c"] | slice
    ) -> Float[Array, " c"]:
        effects, own = statistics.effects, statistics.type_sums[item]
        left_behind = effects.log_cluster_factors(statistics.sums[source] - own)
        leaving = left_behind - statistics.log_factors[source]
        joined = effects.log_cluster_factors(statistics.sums[slots] + own)
        change = leaving + joined - statistics.log_factors[slots]
        stays = jnp.arange(len(statistics.sums))[slots] == source
        return effects.log_gain(statistics.log_bayes_factors + jnp.where(stays[:, None], 0, change))

    def move(self, statistics: Statistics, item: Index, source: Index, target: Index) -> Statistics:
        both, own = jnp.stack([source, target]), statistics.type_sums[item]
        sums = statistics.sums[both] + jnp.stack([-own, own])
        log_factors = statistics.effects.log_cluster_factors(sums)
        return statistics._replace(
            sums=statistics.sums.at[both].set(sums),
            log_factors=statistics.log_factors.at[both].set(log_factors),
        )

    def log_marginal(self, statistics: Statistics) -> Scalar:
        effects = statistics.effects
        return effects.log_unshifted(self.types) + effects.log_gain(statistics.log_bayes_factors)

    def log_prior(self, position: Position) -> Scalar:
        densities = (prior.log_prob(position[name]) for name, prior in self.priors.items())
        return sum(densities, jnp.zeros(()))
