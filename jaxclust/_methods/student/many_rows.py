"""The moves and the starts of `StudentMixture` on many rows."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy import special

from jaxclust._methods.student.sampler import hyperparameter_traces
from jaxclust._sampling.components import ComponentSampler
from jaxclust._sampling.layout import Layout
from jaxclust._sampling.sampler import Observation
from jaxclust._search.components import ComponentMode, ComponentSearch, Law, Sums
from jaxclust.models._blocks import PerRow
from jaxclust.models._components import ComponentModel
from jaxclust.models.contracts import Position, pytree
from jaxclust.models.student import POOLING, TAILS
from jaxclust.models.variates import Seed, split
from jaxclust.samplers._kept_parameters import draw_weights
from jaxclust.samplers._student_components import draw_pooling, draw_shared, move_tails

_MOST_STARTING_COMPONENTS = 100
_ROWS_FOR_THE_TAILS = 4000


@pytree
class StudentComponentSampler(ComponentSampler):
    of_components: ClassVar = (
        *ComponentSampler.of_components,
        "covariance_pooling",
        "tail_freedom",
    )

    def move_collapsed(self, seed: Seed, model: ComponentModel, position: Position) -> Position:
        return draw_pooling(seed, model, position)

    def move_given_parameters(
        self, seed: Seed, model: ComponentModel, position: Position
    ) -> Position:
        return draw_shared(seed, model, position)

    def move_given_distances(
        self, seed: Seed, model: ComponentModel, position: Position, distances: PerRow
    ) -> Position:
        tails_seed, weights_seed = split(seed)
        return draw_weights(
            weights_seed, model, *move_tails(tails_seed, model, position, distances)
        )

    def observe(self, position: Position) -> Observation:
        return Observation(super().observe(position).traces | hyperparameter_traces(position), {})


def student_search(
    n_factors: int, mean_precision: float, dirichlet_weight: float, fewest: int
) -> Callable[[np.random.Generator], ComponentSearch]:
    # A narrow first guess, so that the shared covariance does not hide the first components.
    law = Law(
        mean_precision, (n_factors + POOLING[0]) * np.eye(n_factors) / 4, POOLING[0], TAILS[7]
    )
    most = max(fewest, _MOST_STARTING_COMPONENTS)
    return lambda rng: ComponentSearch(law, dirichlet_weight, fewest, most, rng, _learnt)


def entries_of(found: ComponentMode, layout: Layout) -> dict[str, np.ndarray]:
    """What the Student t model adds to a start."""
    law = found.law
    return {
        "weights": layout.placed(found.weights.astype(np.float32), 1),
        "shared": law.scale / (len(law.scale) + law.extra_freedom),
        "pooling": np.array(np.searchsorted(POOLING, law.extra_freedom), np.int32),
        "tails": np.array(np.searchsorted(TAILS, law.tails), np.int32),
    }


def _learnt(law: Law, sums: Sums, distances: np.ndarray) -> Law:
    """The shared covariance by EM steps, and the pooling and the tails that fit best."""
    n_factors = len(law.scale)
    for _ in range(2):
        for _ in range(4):
            roots = sums.maps(law)[:, :, 1:]
            shared = np.linalg.inv(np.mean(roots.mT @ roots, axis=0))
            law = law._replace(scale=(n_factors + law.extra_freedom) * shared)
        laws = [law._replace(scale=(n_factors + at) * shared, extra_freedom=at) for at in POOLING]
        law = max(laws[::3], key=lambda law: law.log_marginals(*sums).sum())

    # Each candidate rescales the distances so that their mean logarithm is the t's.
    some = distances[:: 1 + len(distances) // _ROWS_FOR_THE_TAILS] + 1e-12
    log_scales = np.log(TAILS) - special.digamma(TAILS / 2) + special.digamma(n_factors / 2)
    log_scales -= np.log(some).mean()
    powers = (TAILS + n_factors) / 2
    fits = special.gammaln(powers) - special.gammaln(TAILS / 2)
    fits += n_factors / 2 * (log_scales - np.log(TAILS))
    fits -= powers * np.log1p(np.outer(np.exp(log_scales) / TAILS, some)).mean(axis=1)
    return law._replace(tails=TAILS[fits.argmax()])
