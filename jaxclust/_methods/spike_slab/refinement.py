"""Estimate the hyperparameters together with the partition.

With every type on its own, as in the paper, a shift can be told from a type's own variation only
by its heavy tails. Where most columns are shifted there are none, and the estimate can miss
plain clusters. Here the joint posterior is climbed instead, one side at a time.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from scipy.cluster import hierarchy

from jaxclust._methods.spike_slab import evidence, tree
from jaxclust._methods.spike_slab.empirical_bayes import ROUGH, Estimate, Surface
from jaxclust._methods.spike_slab.problem import Labels
from jaxclust.models.uniform_count import UniformCount

# Half the 0.1% point of a chi-squared with three degrees of freedom.
_CLEAR_GAIN = 8.1
# Three hyperparameters tuned to a chance partition gain up to this: half the 5% point.
_TUNING_GAIN = 3.9
_TRIAL_COUNTS = (2, 3, 4, 6, 8, 12, 18, 27, 40)
_MOST_TREES = 4

_log_density = jax.jit(UniformCount.log_density)


class TreeMode(NamedTuple):
    """`estimate` maximises `surface`, and `dendrogram` was grown with it."""

    surface: Surface
    estimate: Estimate
    dendrogram: tree.Dendrogram


class Guess(NamedTuple):
    surface: Surface
    estimate: Estimate
    height: float


def slab_is_evident(separate: Surface, estimate: Estimate) -> bool:
    """Whether the types, each on its own, reject the model with no shifts."""
    unshifted = separate.holding({"shift_probability": 0.0}).climb(estimate.values, ROUGH)
    return estimate.log_likelihood - unshifted.log_likelihood > _CLEAR_GAIN


def refine(separate: Surface, estimate: Estimate, classes: Labels, allowed: range) -> TreeMode:
    """Alternate between growing the tree and fitting the hyperparameters to its cut."""
    guesses = _guesses(separate, estimate, allowed)
    first = max(guesses, key=lambda each: each.height)
    solution = _solve(first.surface, first.estimate, classes)
    for _ in range(_MOST_TREES - 1):
        labels = tree.cut(solution.dendrogram.linkage, solution.dendrogram.best_count(allowed))
        if np.array_equal(labels, solution.surface.labels):
            break
        following = _solve(replace(solution.surface, labels=labels), solution.estimate, classes)
        if _peak(following, allowed) <= _peak(solution, allowed) + ROUGH:
            break
        solution = following
    undivided = guesses[0]
    doubtful = 1 in allowed and _peak(solution, allowed) < undivided.height + _TUNING_GAIN
    if doubtful and solution.surface.labels.any():
        return _solve(undivided.surface, undivided.estimate, classes)
    return solution


def guess(surface: Surface) -> Guess:
    """The log posterior of a partition, with hyperparameters roughly fitted to it."""
    trial = surface.climb(surface.starts()[1], ROUGH)
    height = trial.log_likelihood + surface.problem.log_jacobian + _log_prior(surface)
    return Guess(surface, trial, height)


def _solve(surface: Surface, start: Estimate, classes: Labels) -> TreeMode:
    estimate = surface.finish(start.values)
    return TreeMode(surface, estimate, tree.grow(surface.problem, estimate.values, classes))


def _peak(solution: TreeMode, allowed: range) -> float:
    return float(solution.dendrogram.log_posteriors[allowed].max())


def _guesses(separate: Surface, estimate: Estimate, allowed: range) -> list[Guess]:
    """Cuts of Ward's tree, coarsest first, on the columns that `estimate` selects and on all."""
    problem = separate.problem
    observed = problem.counts > 0
    levels = problem.means.sum(axis=0) / np.maximum(observed.sum(axis=0), 1)
    profiles = np.where(observed, problem.means - levels, 0.0)
    inclusion = evidence.weigh(problem, estimate.values, separate.labels).inclusion
    counts = [allowed[0], *(count for count in _TRIAL_COUNTS if count in allowed[1:])]
    found: dict[bytes, Guess] = {}
    for weights in (inclusion, 1.0):
        linkage, heights = hierarchy.ward(profiles * np.sqrt(weights)), []
        for count in counts:
            labels = tree.cut(linkage, count)
            if labels.tobytes() not in found:
                found[labels.tobytes()] = guess(replace(separate, labels=labels))
            heights.append(found[labels.tobytes()].height)
            if np.argmax(heights) < len(heights) - 2:
                break
    return list(found.values())


def _log_prior(surface: Surface) -> float:
    problem = surface.problem
    sizes = np.bincount(surface.labels, minlength=len(problem.padded.counts))
    return float(_log_density(UniformCount(problem.n_types), sizes, {}))
