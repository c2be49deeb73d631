"""The moves of `FactorMixture`, and what it keeps of each draw."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool

from jaxclust._sampling.sampler import (
    FEW_ROWS,
    ModelSampler,
    Observation,
    constant_moves,
    partition_moves,
)
from jaxclust.models._hyperpriors import given_constants
from jaxclust.models.contracts import Model, Position, Scalar, pytree, static
from jaxclust.samplers.blocked_gibbs import blocked_gibbs
from jaxclust.samplers.compose import compose, repeat
from jaxclust.samplers.gibbs import gibbs
from jaxclust.samplers.indicators import add_delete_swap, move_anchor
from jaxclust.samplers.metropolis import Conditional
from jaxclust.samplers.transformations import move_transformations

TRANSFORMATION_ENTRIES = ("transformed", "log_gap", "power")
SCALES = ("mean_scale", "covariance_scale")
# On a CPU a move of whole clusters, or a jump, takes as long as ten sweeps.
_DEAR_PERIOD = 4


@pytree
class FactorSampler(ModelSampler):
    selection: str | None = static()
    transformation: str | None = static()
    collapsed: bool = static()
    n_sweeps: int = static()

    @property
    def dear_period(self) -> int:
        likelihood = given_constants(self.model.likelihood)
        is_scouted = self.collapsed and len(likelihood.values) > FEW_ROWS
        return _DEAR_PERIOD if is_scouted and not self.model.vectorize else 1

    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        model = self.model.tempered(inverse_temperature)
        n_rows, n_factors = given_constants(model.likelihood).values.shape
        sweep = gibbs(model) if self.collapsed else blocked_gibbs(model)
        sweeps = sweep if model.vectorize else repeat(sweep, self.n_sweeps)
        moves = partition_moves(model, sweeps, n_rows > FEW_ROWS, self.dear_period)
        own = factor_moves(self, model, _given_labels(model), n_factors, model.vectorize)
        return compose(**moves, **own, **constant_moves(model))

    def observe(self, position: Position) -> Observation:
        return factor_observation(
            position, {}, jnp.any(position["labels"] != position["labels"][0])
        )


def factor_moves(
    sampler: Any, model: Any, given_labels: Conditional, n_factors: int, thrifty: bool
) -> dict[str, SamplingAlgorithm]:
    """Of the selection and the transformations. `thrifty` takes few steps, where each is dear."""
    moves = {}
    if sampler.selection == "anchor":
        moves["selection"] = move_anchor(given_labels, 2 if thrifty else 4)
    elif sampler.selection == "free":
        moves["selection"] = add_delete_swap(given_labels, n_factors if thrifty else 2 * n_factors)
    if sampler.transformation is not None:
        vary_power, n_steps = sampler.transformation == "box-cox", (1 if thrifty else 3) * n_factors
        moves["transformation"] = move_transformations(model, vary_power, n_steps)
    return moves


def factor_observation(
    position: Position, traces: dict[str, Array], is_divided: Bool[Array, ""]
) -> Observation:
    # With one cluster no factor tells clusters apart, whatever its indicator says.
    separating = position["selected"] & is_divided
    names = [at for at in ("concentration", *SCALES, *TRANSFORMATION_ENTRIES) if at in position]
    traces = traces | {name: position[name] for name in ("selected", *names)}
    traces["n_selected"] = separating.sum()
    if "transformed" in position:
        traces["n_transformed"] = position["transformed"].sum()
    return Observation(traces, {"inclusion": separating})


def _given_labels(model: Model) -> Conditional:
    def conditional(position: Position) -> Callable[[Position], Scalar]:
        likelihood = given_constants(model.likelihood, position)
        log_marginal = likelihood.over_selections(position, model.n_slots)
        return lambda moved: (
            likelihood.log_prior(moved)
            + model.inverse_temperature * log_marginal(moved["selected"])
        )

    return conditional
