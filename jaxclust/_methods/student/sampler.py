"""The moves and the starts of `StudentMixture`, and its predictions."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Int

from jaxclust._posterior.mixtures import Conjugate, Elliptical
from jaxclust._posterior.relabel import relabel
from jaxclust._prepare.projections import Factors
from jaxclust._sampling.sampler import FEW_ROWS, ModelSampler, Observation, partition_moves
from jaxclust._search.k_means import residuals
from jaxclust.models.contracts import Position, Scalar, pytree
from jaxclust.models.student import POOLING, TAILS
from jaxclust.samplers.compose import compose, repeat
from jaxclust.samplers.student import move_shapes

_ROUNDS_A_DRAW = 2

#: The Student t components of a few draws, and the draw and the cluster that each belongs to.
Components = dict[str, np.ndarray]


@pytree
class StudentSampler(ModelSampler):
    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        model = self.model.tempered(inverse_temperature)
        likelihood: Any = model.likelihood
        moves = partition_moves(model, regroup=len(likelihood.values) > FEW_ROWS)
        one_round = compose(**moves, shapes=move_shapes(model))
        return one_round if model.vectorize else repeat(one_round, _ROUNDS_A_DRAW)

    def observe(self, position: Position) -> Observation:
        return Observation(hyperparameter_traces(position), {})


def hyperparameter_traces(position: Position) -> dict[str, Scalar]:
    return {
        "covariance_pooling": jnp.asarray(POOLING)[position["pooling"]],
        "tail_freedom": jnp.asarray(TAILS)[position["tails"]],
    }


def start_from(factors: Factors, labels: Int[np.ndarray, " rows"]) -> dict[str, np.ndarray]:
    """A position whose shared covariance suits `labels`, so that the first moves keep them."""
    within, (n_rows, n_factors) = residuals(factors, labels), factors.shape
    return {
        "labels": labels,
        "weights": np.ones(n_rows),
        "shared": (within.T @ within + np.eye(n_factors)) / (n_rows + 1),
        "pooling": np.array(POOLING.size // 2, np.int32),
        "tails": np.array(TAILS.size // 2, np.int32),
    }


def components_of(
    laws: list[Conjugate], estimate: Int[np.ndarray, " rows"], **matching: int
) -> Components:
    """Each draw's clusters at their estimates, given to those of `estimate` that they match."""
    found = []
    clusters = relabel(np.stack([law.labels for law in laws]), estimate, **matching)[1]
    for number, law in enumerate(laws):
        own, owners = law.estimated(), clusters[number, np.unique(law.labels)]
        parts = zip(owners, own.weights, own.means, own.spreads, strict=True)
        found += [(number, *part, law.tails) for part in parts]
    names = ("draw", "cluster", "size", "mean", "shape", "tails")
    return dict(zip(names, map(np.array, zip(*found, strict=True)), strict=True))


def laws_of(components: Components) -> Iterator[tuple[Elliptical, Int[np.ndarray, " clusters"]]]:
    for draw in np.unique(components["draw"]):
        own = {name: entry[components["draw"] == draw] for name, entry in components.items()}
        yield Elliptical(own["size"], own["mean"], own["shape"], own["tails"][0]), own["cluster"]
