"""Partitions from which the chains start, found in ways that owe nothing to each other."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxclust._methods.spike_slab.empirical_bayes import Surface
from jaxclust._methods.spike_slab.problem import Labels
from jaxclust._methods.spike_slab.refinement import guess
from jaxclust._posterior.partitions import canonical
from jaxclust._search.modes import filled
from jaxclust._search.rivals import rival_modes
from jaxclust._search.sparse import SparseSearch
from jaxclust._search.starts import dispersed_labels
from jaxclust.models.diagonal_selection import Columns
from jaxclust.models.known_classes import UNKNOWN

_MOST_SEARCHED = 4


def rival_partitions(
    tree: Surface, classes: Labels, allowed: range, n_chains: int, rng: np.random.Generator
) -> list[Labels]:
    """One for each chain, and then any other modes that were found.

    Half the chains take the best of the tree's cut and of a search for sparse structure, which
    can see a grouping that greedy merges passed by. The others start from k-means, or blind.
    """
    problem = tree.problem
    profiles = np.where(problem.counts > 0, problem.means, np.nan)
    varying = np.fmax.reduce(profiles) > np.fmin.reduce(profiles)
    found, scores = [tree.labels], np.zeros((problem.n_types, 1))
    if varying.any():
        columns = Columns.standardise(profiles[:, varying])
        searched = rival_modes(SparseSearch(columns, allowed[0], allowed[-1]), rng)[:_MOST_SEARCHED]
        found, scores = found + [mode.labels for mode in searched], np.asarray(columns.values)
    distinct = {at.tobytes(): at for at in (_permitted(at, classes, allowed, rng) for at in found)}
    modes = sorted(distinct.values(), key=lambda at: -guess(replace(tree, labels=at)).height)
    n_led = min(len(modes), -(-n_chains // 2))
    count = int(modes[0].max()) + 1
    fewest, most = np.clip([count // 2, count + 4], allowed[0], allowed[-1]).tolist()
    others = dispersed_labels(scores, n_chains, fewest, most, rng)[n_led:]
    return [
        *modes[:n_led],
        *(_permitted(at, classes, allowed, rng) for at in others),
        *modes[n_led:],
    ]


def _permitted(labels: Labels, classes: Labels, allowed: range, rng: np.random.Generator) -> Labels:
    """A partition near `labels` with each known class whole, and apart from the others."""
    known, labels = classes != UNKNOWN, canonical(labels)
    codes = np.unique(classes[known], return_inverse=True)[1]
    count = max(labels.max() + 1, allowed[0])
    overlaps = np.zeros((codes.max(initial=-1) + 1, count))
    np.add.at(overlaps, (codes, labels[known]), 1)
    labels[known] = linear_sum_assignment(overlaps, maximize=True)[1][codes]
    return canonical(filled(labels, count, rng, ~known)).astype(np.int32)
