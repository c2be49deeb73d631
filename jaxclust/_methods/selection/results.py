"""What each of SelectionMixture's models says once the draws are made."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxclust._posterior.partitions import distinct, thin
from jaxclust._sampling.progress import Draws
from jaxclust._search.sparse import SparseSearch, cluster_sums
from jaxclust.models.contracts import Model, Position
from jaxclust.models.diagonal_selection import DiagonalSelection
from jaxclust.models.full_selection import Hyperparameters
from jaxclust.models.inclusion import (
    CERTAIN,
    FixedInclusion,
    InclusionPrior,
)

Selected = Bool[np.ndarray, " columns"]

#: The paper's h_1 and delta, with each cluster's prior mean covariance that of all the rows.
FACTOR_CONSTANTS = Hyperparameters(mean_scale=10.0, covariance_scale=1.0, covariance_shape=3.0)

_MOST_COMPARED_DRAWS, _AVERAGED_DRAWS = 2000, 200

_log_density = jax.jit(Model.log_density)


@dataclasses.dataclass(frozen=True)
class DiagonalResults:
    likelihood: DiagonalSelection

    def given(self, model: Model, selected: Selected) -> tuple[Model, Position]:
        """A model and the entries of a position that together hold the indicators fixed."""
        certain = FixedInclusion(np.where(selected, CERTAIN, -CERTAIN))
        likelihood = dataclasses.replace(self.likelihood, inclusion=certain)
        return dataclasses.replace(model, likelihood=likelihood), {}

    def best_selected(self, model: Model, position: Position, draws: Draws) -> Selected:
        """The indicators are independent given the rest, so this is the best of all sets."""
        return np.asarray(_posterior_log_odds(model, position)) > 0

    def predictor(self, position: Position, selected: Selected) -> dict[str, Any]:
        counts, sums = cluster_sums(self.likelihood.columns, np.asarray(position["labels"]))
        return {
            "counts": counts,
            "sums": sums,
            "effect_scale": float(np.exp(position["log_effect_scale"])),
            "log_odds": np.asarray(_prior_log_odds(self.likelihood.inclusion, position)),
        }


@dataclasses.dataclass(frozen=True)
class FullResults:
    centred: Float[np.ndarray, "items columns"]
    constants: Hyperparameters

    def given(self, model: Model, selected: Any) -> tuple[Model, Position]:
        return model, {"selected": selected}

    def best_selected(self, model: Model, position: Position, draws: Draws) -> Selected:
        packed = np.unique(thin(draws.traces["_selected"], _MOST_COMPARED_DRAWS), axis=0)
        sets = np.unpackbits(packed, axis=1, count=self.centred.shape[1]).astype(bool)
        return sets[most_probable(model, (position | {"selected": one} for one in sets))]

    def predictor(self, position: Position, selected: Selected) -> dict[str, Any]:
        return gaussian_predictor(self.centred, position["labels"], selected, self.constants)


def gaussian_predictor(
    centred: np.ndarray, labels: Any, selected: Selected, constants: Hyperparameters
) -> dict[str, Any]:
    members = [centred[:, selected][labels == cluster] for cluster in range(labels.max() + 1)]
    return {"selected": selected, "members": members, **constants._asdict()}


@dataclasses.dataclass(frozen=True)
class FactorResults:
    """`original` scores the columns as they were before the factors were taken out."""

    original: SparseSearch
    factors: Float[np.ndarray, "items factors"]
    residuals: DiagonalResults | None

    def inclusion(self, draws: Draws) -> Float[np.ndarray, " columns"]:
        """The chance that each original column differs between the clusters, or its residual."""
        partitions, counts = distinct(thin(draws.labels, _AVERAGED_DRAWS))[:2]
        chances = np.average([self.given(labels) for labels in partitions], 0, counts)
        return np.maximum(chances, draws.averages.get("inclusion", np.zeros((1, 1))).mean(axis=0))

    def given(self, labels: np.ndarray) -> Float[np.ndarray, " columns"]:
        return self.original.evaluate(labels).inclusion

    def predictor(self, position: Position) -> dict[str, Any]:
        every = np.ones(self.factors.shape[1], bool)
        fitted = gaussian_predictor(self.factors, position["labels"], every, FACTOR_CONSTANTS)
        return fitted | (self.residuals.predictor(position, every) if self.residuals else {})


def most_probable(model: Model, positions: Iterable[Position]) -> int:
    """Which of the positions has the highest density."""
    model = jax.device_put(model)
    return int(np.argmax([float(_log_density(model, position)) for position in positions]))


def visited_partitions(draws: Draws) -> Int[np.ndarray, "partitions items"]:
    return distinct(thin(draws.labels, _MOST_COMPARED_DRAWS))[0].astype(np.int32)


@jax.jit
def _posterior_log_odds(model: Any, position: Position) -> jax.Array:
    return model.likelihood.posterior_log_odds(model.likelihood.statistics(position, model.n_slots))


@jax.jit
def _prior_log_odds(inclusion: InclusionPrior, position: Position) -> jax.Array:
    return inclusion.log_odds(position)
