"""The moves of `FactorMixture` on many rows."""

from types import SimpleNamespace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxclust._methods.factor.sampler import SCALES, factor_moves, factor_observation
from jaxclust._sampling.components import ComponentSampler
from jaxclust._sampling.sampler import Observation
from jaxclust.models._components import ComponentModel, means_of
from jaxclust.models.contracts import Position, Scalar, pytree, static
from jaxclust.models.variates import Seed
from jaxclust.samplers._constants import positive_slices
from jaxclust.samplers._summed_out import key_from
from jaxclust.samplers.compose import compose
from jaxclust.samplers.concentration import draw_concentration


@pytree
class FactorComponentSampler(ComponentSampler):
    selection: str | None = static(default=None)
    transformation: str | None = static(default=None)

    of_components: ClassVar = (*ComponentSampler.of_components, "concentration", *SCALES)

    def move_collapsed(self, seed: Seed, model: ComponentModel, position: Position) -> Position:
        moves_key, prior_key = jax.random.split(key_from(seed))
        centres = means_of(position["products"])

        def recounted_density(moved: Position) -> Scalar:
            return model.log_density(model.counted(moved, centres))

        recounting = SimpleNamespace(log_density=recounted_density, vectorize=model.vectorize)
        moves = factor_moves(
            self, recounting, lambda _: model.log_density, position["selected"].size, thrifty=True
        )
        prior: Any = getattr(model.prior, "prior", model.prior)
        has_own_prior = getattr(prior, "hyperprior", None) is not None
        names = [name for name in SCALES if name in position] + ["concentration"] * has_own_prior
        if names:  # First, while the sums are those of the position's transformations.
            moves = {"constants": positive_slices(model.log_density, names)} | moves
        if moves:
            kernel: Any = compose(**moves)
            position = kernel.step(moves_key, kernel.init(position, None))[0].position
        if self.transformation is not None:
            position = model.counted(position, centres)
        if "concentration" not in position or has_own_prior:
            return position
        counts = jnp.sum(position["sizes"] > 0), position["sizes"].sum()
        drawn = draw_concentration(
            prior_key, position["concentration"], *counts, prior.shape, prior.rate
        )
        return position | {"concentration": drawn}

    def observe(self, position: Position) -> Observation:
        traces = super().observe(position).traces
        return factor_observation(position, traces, traces["n_clusters"] > 1)
