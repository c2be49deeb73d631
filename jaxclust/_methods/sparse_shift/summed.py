"""The sparse-shift mixture under conjugate priors, whose chains hold only the partition."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, Int

from jaxclust._sampling.sampler import ModelSampler, Observation, concentration_moves
from jaxclust.models import variates
from jaxclust.models.atoms import OFF
from jaxclust.models.contracts import Position, Scalar, pytree
from jaxclust.samplers._mode_jumps import Guides, mode_jumps
from jaxclust.samplers._single_rows import single_rows
from jaxclust.samplers.base import from_update
from jaxclust.samplers.compose import compose

_N_JUMPS, _N_ROW_MOVES = 3, 4


@pytree
class SummedShiftSampler(ModelSampler):
    """``position["lots"]`` seeds a draw of all that is summed out; no density reads it.

    `centres` are the means that were taken off the likelihood's columns.
    """

    guides: Guides
    centres: Float[Array | np.ndarray, " columns"]

    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        model = self.model.tempered(inverse_temperature)
        return compose(
            jumps=mode_jumps(model, self.guides, _N_JUMPS),
            rows=single_rows(model, _N_ROW_MOVES),
            **concentration_moves(model),
            lots=from_update(lambda key, at: (at | {"lots": variates.seed_from(key)}, ())),
        )

    def observe(self, position: Position) -> Observation:
        likelihood: Any = self.model.likelihood
        clusters = likelihood.statistics(position, self.n_slots)
        chances = likelihood.priors.inclusion(clusters) * (jnp.sum(clusters.sizes > 0) > 1)
        n_selected = jnp.sum(variates.uniform(position["lots"], chances.shape) < chances)
        traces = ModelSampler.observe(self, position).traces | {"n_selected": n_selected}
        return Observation(traces, {"inclusion": chances})

    def labels(self, position: Position) -> Int[Array, " items"]:
        return position["labels"]

    def start(self, labels: Int[np.ndarray, " items"]) -> Position:
        position: Any = {"labels": labels.astype(np.int32), "lots": np.uint64(0)}
        return position

    def with_columns(self, position: Position) -> Position:
        """With a draw of the baselines, variances and shifts, as the paper's model holds them."""
        n_slots = max(self.n_slots, int(position["labels"].max()) + 1)  # They may have grown.
        return position | jax.device_get(_draw_columns(self.with_slots(n_slots), position))


@jax.jit
def _draw_columns(sampler: SummedShiftSampler, position: Position) -> Position:
    likelihood: Any = sampler.model.likelihood
    clusters = likelihood.statistics(position, sampler.n_slots)
    drawn = likelihood.priors.draw(position["lots"], clusters)
    drawn["baseline"] += sampler.centres
    drawn["shift_table"] = jnp.where(drawn.pop("marked"), 0, OFF)
    return drawn
