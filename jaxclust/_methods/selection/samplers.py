"""One iteration of each of SelectionMixture's models, and what is kept of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, PRNGKeyArray

from jaxclust._sampling.sampler import ModelSampler, Observation, constant_moves, partition_moves
from jaxclust.models._hyperpriors import given_constants
from jaxclust.models.contracts import Model, Position, Scalar, pytree, static
from jaxclust.models.inclusion import SampledInclusion
from jaxclust.models.product import Product
from jaxclust.samplers._mode_jumps import Guides, mode_jumps
from jaxclust.samplers.base import State, from_update
from jaxclust.samplers.compose import compose, repeat, slice_block
from jaxclust.samplers.indicators import add_delete_swap
from jaxclust.samplers.informed_flips import informed_flips
from jaxclust.samplers.working_set import on_working_set

_JUMPS_WITH_COLUMNS = 3
_ROUNDS_OF_FACTORS = 3


@pytree
class _SelectionSampler(ModelSampler):
    """With no column selected the data are one population, and the partition a mere draw from
    its prior. If `pools_unselected`, such a draw is recorded as one cluster."""

    pools_unselected: bool = static(default=True)
    guides: Guides | None = dataclasses.field(default=None, kw_only=True)

    @property
    def likelihood(self) -> Any:
        """That of the columns among which the model selects."""
        whole = given_constants(self.model.likelihood)
        return whole.first if isinstance(whole, Product) else whole

    def jumps(self, model: Model, n_steps: int = 1) -> dict[str, SamplingAlgorithm]:
        return {} if self.guides is None else {"jumps": mode_jumps(model, self.guides, n_steps)}

    def label_moves(self, model: Model) -> dict[str, SamplingAlgorithm]:
        return partition_moves(model)

    def _traces(self, position: Position, n_selected: Array) -> dict[str, Array]:
        traces = ModelSampler.observe(self, position).traces | {"n_selected": n_selected}
        if self.pools_unselected:
            traces["labels"] = jnp.where(n_selected > 0, position["labels"], 0)
        if isinstance(self.likelihood.inclusion, SampledInclusion):
            traces["inclusion_rate"] = self.likelihood.inclusion.rate(position)
        return traces


@pytree
class DiagonalSampler(_SelectionSampler):
    """Labels move on a working set of `width` columns, or on all of them if it is None.

    ``position["n_selected"]`` counts a draw of the indicators; no density reads it.
    """

    width: int | None = static(default=None)

    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        model = self.model.tempered(inverse_temperature)
        if self.width is None:
            moves = self.label_moves(model)
        else:
            sweep = on_working_set(
                dataclasses.replace(model, likelihood=self.likelihood),
                lambda few: compose(**self.label_moves(few)),
                self.width,
                model.likelihood.second if isinstance(model.likelihood, Product) else None,
            )
            moves = partition_moves(model, sweep)
            moves = {"working_set": moves.pop("gibbs")} | moves
            del moves["split_merge"]
        hyperparameters = self.hyperparameter_moves(inverse_temperature)
        return compose(**self.jumps(model), **moves, hyperparameters=hyperparameters)

    def observe(self, position: Position) -> Observation:
        traces = self._traces(position, position["n_selected"])
        if self.likelihood.samples_effect:
            traces["effect_scale"] = jnp.exp(position["log_effect_scale"])
        statistics = self.likelihood.statistics(position, self.n_slots)
        inclusion = jax.nn.sigmoid(self.likelihood.posterior_log_odds(statistics))
        return Observation(traces, {"inclusion": inclusion})

    def hyperparameter_moves(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        likelihood = self.likelihood
        names = ["rate_logit"] * isinstance(likelihood.inclusion, SampledInclusion)
        names += ["log_effect_scale"] * likelihood.samples_effect

        def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, tuple[()]]:
            slice_key, indicator_key = jax.random.split(rng_key)
            _, _, counts, sums, _ = likelihood.statistics(position, self.n_slots)

            def log_density(moved: Position) -> Scalar:
                marginal = likelihood.log_marginal(likelihood.reweigh(counts, sums, moved))
                return likelihood.log_prior(moved) + inverse_temperature * marginal

            if names:
                kernel: Any = _slices(log_density, names)
                position = kernel.step(slice_key, State(position))[0].position
            log_odds = likelihood.posterior_log_odds(likelihood.reweigh(counts, sums, position))
            selected = jax.random.bernoulli(indicator_key, jax.nn.sigmoid(log_odds))
            return position | {"n_selected": selected.sum(dtype=jnp.int32)}, ()

        return from_update(update)


@pytree
class FullSampler(_SelectionSampler):
    """`n_plain` of the paper's steps and `n_informed` informed ones, then the label moves."""

    n_plain: int = static(default=5)
    n_informed: int = static(default=10)

    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        model = self.model.tempered(inverse_temperature)
        jumps = self.jumps(model, _JUMPS_WITH_COLUMNS)
        indicators = self.indicator_moves(inverse_temperature)
        return compose(**jumps, **indicators, **self.label_moves(model), **constant_moves(model))

    def _given_labels(self, position: Position, reach: int) -> Any:
        likelihood = given_constants(self.model.likelihood, position)
        return likelihood.given_labels(position, self.n_slots, reach)

    def indicator_moves(self, inverse_temperature: Scalar | float) -> dict[str, SamplingAlgorithm]:
        likelihood, inclusion = self.likelihood, self.likelihood.inclusion

        def conditional(position: Position) -> Callable[[Position], Scalar]:
            evaluate = self._given_labels(position, 2 * self.n_plain)
            log_odds = inclusion.log_odds(position)
            return lambda moved: (
                inverse_temperature * evaluate(moved["selected"])[0]
                + jnp.sum(moved["selected"] * log_odds)
            )

        def flip_scores(position: Position) -> Callable[[Array], Array]:
            evaluate = self._given_labels(position, self.n_informed)
            log_odds = inclusion.log_odds(position)
            return lambda selected: (
                inverse_temperature * evaluate(selected)[1]
                + jnp.where(selected, -log_odds, log_odds)
            )

        moves = {}
        # Informed flips reach every set by themselves, in fewer steps that are wider.
        if self.n_plain and not (self.model.vectorize and self.n_informed):
            moves["add_delete_swap"] = add_delete_swap(conditional, self.n_plain)
        if self.n_informed:
            moves["informed_flips"] = informed_flips(flip_scores, self.n_informed)
        if isinstance(inclusion, SampledInclusion):
            moves["rate"] = _slices(likelihood.log_prior, ["rate_logit"])
        return moves

    def observe(self, position: Position) -> Observation:
        selected = position["selected"]
        traces = self._traces(position, selected.sum()) | {"_selected": jnp.packbits(selected)}
        # Each indicator's probability given all the others has the same mean, with less noise.
        gains = self._given_labels(position, 1)(selected)[1]
        log_odds = jnp.where(selected, -gains, gains) + self.likelihood.inclusion.log_odds(position)
        return Observation(traces, {"inclusion": jax.nn.sigmoid(log_odds)})


@pytree
class FactorsSampler(_SelectionSampler):
    """For Gaussian clusters of the shared factors, with no column beside them."""

    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        model = self.model.tempered(inverse_temperature)
        moves = compose(**self.jumps(model), **self.label_moves(model))
        return moves if model.vectorize else repeat(moves, _ROUNDS_OF_FACTORS)


def _slices(log_density: Callable[[Position], Scalar], names: list[str]) -> SamplingAlgorithm:
    kernel: Any = slice_block(log_density, names, width=2.0)
    return from_update(lambda key, position: (kernel.step(key, State(position))[0].position, ()))
