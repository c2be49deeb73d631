"""The `Sampler` for any collapsed model whose likelihood names its sampled entries in `priors`."""

from typing import Any

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import PRNGKeyArray

from jaxclust._sampling.sampler import ModelSampler, Observation, partition_moves
from jaxclust.models import variates
from jaxclust.models.contracts import Position, Scalar, pytree, static
from jaxclust.models.family import value_of
from jaxclust.models.inclusion import SampledInclusion
from jaxclust.samplers._parameters import parameter_moves
from jaxclust.samplers.base import from_update
from jaxclust.samplers.blocked_gibbs import blocked_gibbs
from jaxclust.samplers.compose import compose


@pytree
class CollapsedSampler(ModelSampler):
    """NUTS adapts for `n_adapt` draws. `blocked` draws all labels at once, at a fixed count.

    Under selection ``position["lots"]`` seeds a draw of the indicators; no density reads it. With
    none selected the rows are one population, and the partition a mere draw from its prior.
    `pools_unselected` records such a draw as one cluster.
    """

    n_adapt: int = 0
    blocked: bool = static(default=False)
    pools_unselected: bool = static(default=False)

    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        model = self.model.tempered(inverse_temperature)
        labels = {"gibbs": blocked_gibbs(model)} if self.blocked else partition_moves(model)
        moves = parameter_moves(model, self.n_adapt) | labels
        if getattr(model.likelihood, "inclusion", None) is not None:
            moves["indicators"] = from_update(_with_new_lots)
        return compose(**moves)

    def observe(self, position: Position) -> Observation:
        likelihood: Any = self.model.likelihood
        traces = ModelSampler.observe(self, position).traces
        for name, prior in likelihood.priors.items():
            traces[name] = value = value_of(prior, position[name])
            if prior.shape():  # The verdict reads scalars.
                traces[f"{name}_norm"] = jnp.linalg.norm(jnp.ravel(value))
        if "lots" not in position:
            return Observation(traces, {})
        statistics = likelihood.statistics(position, self.n_slots)
        chances = jax.nn.sigmoid(likelihood.posterior_log_odds(statistics))
        n_selected = jnp.sum(variates.uniform(position["lots"], chances.shape) < chances)
        if isinstance(likelihood.inclusion, SampledInclusion):
            traces["inclusion_rate"] = likelihood.inclusion.rate(position)
        if self.pools_unselected:
            traces["labels"] = jnp.where(n_selected > 0, position["labels"], 0)
            traces["_labels"] = position["labels"].astype(jnp.int16)
        return Observation(traces | {"n_selected": n_selected}, {"inclusion": chances})


def _with_new_lots(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, tuple[()]]:
    return position | {"lots": variates.seed_from(rng_key)}, ()
