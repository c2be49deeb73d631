"""The moves of the classes, and what is kept of each draw."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool

from jaxclust._sampling.sampler import ModelSampler, Observation
from jaxclust.models.contracts import Position, Scalar, pytree, slot_sizes, static
from jaxclust.models.latent_classes import LatentClasses
from jaxclust.samplers._latent_classes import reallocate, split_or_merge
from jaxclust.samplers.compose import compose, repeat

# The count changes seldom, so a draw is worth keeping only after several rounds.
_ROUNDS = 4


@pytree
class LatentClassSampler(ModelSampler):
    """Classes that differ in no column, or in one categorical column alone, cannot be told from
    one class. With `may_be_one`, such a draw is recorded as one cluster."""

    may_be_one: Bool[Array | np.ndarray, ""]
    is_tempered: bool = static()

    @property
    def classes(self) -> LatentClasses:
        return cast(LatentClasses, self.model.likelihood)

    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        model = self.model.tempered(inverse_temperature)
        rows = reallocate(model, self.is_tempered)
        return repeat(compose(split_merge=split_or_merge(model), reallocate=rows), _ROUNDS)

    def observe(self, position: Position) -> Observation:
        classes = self.classes
        evidence = classes.evidence(classes.statistics(position, self.n_slots))
        worth = np.where(np.arange(classes.n_columns) < classes.n_categorical, 0.5, 1.0)
        is_one = self.may_be_one & (evidence.inclusion @ worth < 0.75)
        labels = position["labels"]
        clusters = jnp.where(is_one, 0, labels)
        sizes = slot_sizes(clusters, self.n_slots)
        log_marginal = jnp.where(is_one, evidence.log_pooled, evidence.log_marginal)
        inclusion = jnp.where(jnp.sum(sizes > 0) > 1, evidence.inclusion, 0.0)
        traces = {
            "labels": clusters,
            "log_density": self.model.prior.log_density(sizes, position) + log_marginal,
            "n_selected": inclusion.sum(),
            "_n_classes": jnp.sum(slot_sizes(labels, self.n_slots) > 0),
        }
        return Observation(traces, {"inclusion": inclusion})
