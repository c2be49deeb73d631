"""Short runs from further starts find the rival modes, and the chains then jump between them.

Overlapping clusters can be grouped in several ways with nothing likely in between. A jump draws
every row from its memberships in one of those modes, so it crosses in a single step.
"""

import dataclasses
from collections import Counter
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy import special
from scipy.optimize import linear_sum_assignment

from jaxclust._sampling.driver import Driver
from jaxclust._sampling.modes import Origins
from jaxclust._sampling.sampler import ModelSampler, Observation
from jaxclust._sampling.schedule import Schedule
from jaxclust.models import _random
from jaxclust.models._wide import wide_operations
from jaxclust.models.contracts import Model, Position, Scalar, pytree
from jaxclust.samplers._joint_labels import conditionals
from jaxclust.samplers._mode_jumps import Guides, mode_jumps
from jaxclust.samplers.base import State, only_if
from jaxclust.samplers.metropolis import MetropolisInfo

_MOST_MODES, _MOST_CLUSTERS = 6, 12
_SETTLING, _N_SIGHTINGS, _SPACING = 40, 15, 2
_FEWEST_SIGHTINGS = 3
# Two partitions of one count are in one mode if they place this share of the rows alike.
_ALIKE = 0.85
_FEWEST_ROWS = 3
# Rows a jump expects to set apart from the mode's clusters.
_STRAYS = 0.1
_JUMPS_A_DRAW = 2


class _Sighting(NamedTuple):
    """A scout's state, with each row's chances among its sizeable clusters."""

    position: Position
    log_density: float
    chances: Float[np.ndarray, "items clusters"]
    scout: int


@pytree
class WithJumps:
    """`sampler`, whose kernel is a `compose`, with jumps after its moves if there are rivals."""

    sampler: ModelSampler
    guides: Guides

    @property
    def n_slots(self) -> int:
        return self.sampler.n_slots

    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        usual: Any = self.sampler.kernel(inverse_temperature)
        model = self.sampler.model.tempered(inverse_temperature)
        jumps: Any = mode_jumps(model, self.guides, _JUMPS_A_DRAW)
        is_due: Bool[Array, ""] = jnp.asarray(self.guides.anchors)[1, 0] >= 0
        if model.iteration is not None and self.sampler.dear_period > 1:
            is_due &= model.iteration % self.sampler.dear_period == 1

        def step(rng_key: PRNGKeyArray, state: Any) -> tuple[Any, Any]:
            usual_key, jump_key = _random.split(rng_key)
            state, infos = usual.step(usual_key, state)
            still = State(state.position), MetropolisInfo(jnp.zeros(()))
            moved, info = only_if(is_due, lambda at: jumps.step(jump_key, at[0]), still)
            return state._replace(position=moved.position), infos | {"jumps": info}

        return SamplingAlgorithm(usual.init, step)  # type: ignore[arg-type]

    def log_likelihood(self, position: Position) -> Scalar:
        return self.sampler.log_likelihood(position)

    def log_prior(self, position: Position) -> Scalar:
        return self.sampler.log_prior(position)

    def observe(self, position: Position) -> Observation:
        return self.sampler.observe(position)

    def with_slots(self, n_slots: int) -> Self:
        return dataclasses.replace(self, sampler=self.sampler.with_slots(n_slots))

    def widen(self, position: Position, n_slots: int) -> Position:
        return self.sampler.widen(position, n_slots)


def scout(
    sampler: ModelSampler, starts: list[Position], origins: Origins, seed: int
) -> tuple[WithJumps, list[Position], Origins]:
    """The sampler with jumps between the modes that the scouts reach, and the chains' starts.

    The scouts run as many at a time as there are chains, to share the chains' compiled program.
    """
    scouts, n_items = origins.scouts, starts[0]["labels"].size
    sightings: list[_Sighting] = []
    blind = WithJumps(sampler, _guides([], n_items))
    schedule = Schedule(_SETTLING + _N_SIGHTINGS * _SPACING, 1, 1, 1, drop_early=False)
    for first in range(0, len(scouts), len(starts)):
        party = [(first + number) % len(scouts) for number in range(len(starts))]
        driver = Driver(blind, [scouts[at] for at in party], schedule, seed + 1 + first, np.ones(1))
        next(driver.further_positions(1, _SETTLING))
        for step in driver.further_positions(_N_SIGHTINGS, _SPACING):
            model = sampler.with_slots(driver.n_slots).model
            sightings += map(partial(_sight, model), step, party)
    modes = sorted(_grouped(sightings), key=_log_weight, reverse=True)[:_MOST_MODES]
    fitting = [
        [seen for seen in mode if seen.position["labels"].max() < sampler.n_slots] for mode in modes
    ]
    fitting = [mode for mode in fitting if mode]
    peaks = [mode[0].position for mode in fitting]
    origins = dataclasses.replace(origins, modes=[*origins.modes, *peaks])
    if origins.follows_scouts and fitting:
        followed = _followed(fitting, len(starts))
        starts = [seen.position for seen in followed]
        origins = dataclasses.replace(origins, lineage=[seen.scout for seen in followed])
    return WithJumps(sampler, _guides(modes, n_items)), starts, origins


def _followed(modes: list[list[_Sighting]], n_chains: int) -> list[_Sighting]:
    """The modes in turn, each from a scout that is least followed so far.

    No jump leaves a mode that the guides lack, and a chain from a new start may fall into one.
    """
    followed: list[_Sighting] = []
    for chain in range(n_chains):
        counts = Counter(seen.scout for seen in followed)
        followed.append(min(modes[chain % len(modes)], key=lambda seen: counts[seen.scout]))
    return followed


@jax.jit
def _measure(model: Model, position: Position) -> tuple[Scalar, Float[Array, "items slots"]]:
    with wide_operations():
        statistics = model.likelihood.statistics(position, model.n_slots)
        log_density = model.log_prior(position) + model.likelihood.log_marginal(statistics)
        return log_density, conditionals(model, statistics, position["labels"])


def _sight(model: Model, position: Position, number: int) -> _Sighting:
    log_density, log_chances = jax.device_get(_measure(model, position))
    sizeable = np.bincount(position["labels"], minlength=model.n_slots) >= _FEWEST_ROWS
    return _Sighting(position, float(log_density), np.exp(log_chances[:, sizeable]), number)


def _grouped(sightings: list[_Sighting]) -> list[list[_Sighting]]:
    """The sightings of each mode, densest first, with their clusters in one order."""
    modes: list[list[_Sighting]] = []
    for sighting in sorted(sightings, key=lambda sighting: -sighting.log_density):
        n_items, n_clusters = sighting.chances.shape
        for mode in (mode for mode in modes if mode[0].chances.shape[1] == n_clusters):
            shared = np.minimum(mode[0].chances[:, :, None], sighting.chances[:, None]).sum(axis=0)
            own, order = linear_sum_assignment(shared, maximize=True)
            if shared[own, order].sum() >= _ALIKE * n_items:
                mode.append(sighting._replace(chances=sighting.chances[:, order]))
                break
        else:
            modes += [[sighting]] * (1 <= n_clusters <= _MOST_CLUSTERS)
    return [mode for mode in modes if len(mode) >= _FEWEST_SIGHTINGS]


def _memberships(mode: list[_Sighting]) -> Float[np.ndarray, "items clusters"]:
    return np.mean([sighting.chances for sighting in mode], axis=0)


def _log_weight(mode: list[_Sighting]) -> float:
    densities = [sighting.log_density for sighting in mode]
    return float(np.mean(densities) + special.entr(_memberships(mode)).sum())


def _guides(modes: list[list[_Sighting]], n_items: int) -> Guides:
    """Of one shape however many modes there are. The places left over reach every partition."""
    anchors = np.full((_MOST_MODES + 1, _MOST_CLUSTERS), -1, np.int32)
    chances = np.zeros((len(anchors), n_items, _MOST_CLUSTERS + 1))
    chances[..., -1] = _STRAYS / n_items
    for number, memberships in enumerate(map(_memberships, modes)):
        surest = linear_sum_assignment(memberships.T, maximize=True)[1]
        anchors[number, : len(surest)] = surest
        chances[number, :, : len(surest)] = memberships + 1e-3 / n_items
        chances[number, :, -1] += np.maximum(1 - memberships.sum(axis=1), 0)
        chances[number, surest] = np.eye(len(surest), _MOST_CLUSTERS + 1)
    # The weights are rough, so a mode that seems light is proposed more often than it deserves.
    log_weights = np.full(len(anchors), -30.0)
    if modes:
        likely = special.softmax([_log_weight(mode) / 2 for mode in modes])
        log_weights[: len(modes)] = np.log(likely + 1 / len(anchors))
    with np.errstate(divide="ignore"):
        fields: Any = log_weights, anchors, np.log(chances / chances.sum(-1, keepdims=True)), {}
    return Guides(*fields)
