"""The agglomerative tree on the host: its size, its levels and its cuts."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxclust._common.memory import require_memory
from jaxclust._common.messages import warn
from jaxclust._methods.spike_slab.problem import Hyperparameters, Labels, Problem
from jaxclust._posterior.partitions import canonical
from jaxclust._search.modes import cut_of
from jaxclust.models.known_classes import UNKNOWN
from jaxclust.models.uniform_count import UniformCount
from jaxclust.samplers.agglomeration import agglomerate, table_bytes

Linkage = Float[np.ndarray, "types-1 4"]

_agglomerate = jax.jit(agglomerate)
_STEPS_A_MINUTE = 1e10
_PATIENCE_IN_MINUTES = 10


class Dendrogram(NamedTuple):
    """Entry k of `log_posteriors` is for k clusters, and is -inf where they are impossible."""

    linkage: Linkage
    log_posteriors: Float[np.ndarray, " types+1"]

    def best_count(self, allowed: range) -> int:
        return allowed[int(self.log_posteriors[allowed].argmax())]


def check_size(n_types: int, n_columns: int, selects: bool) -> None:
    task = f"A tree of {n_types:,} types by {n_columns:,} columns"
    way_out = "Keep fewer columns or set select_variables=False; for many rows use FactorMixture."
    # Beside the table: Ward's distances, and the arrays of the likelihood's gradient.
    rest = 8 * n_types**2 + 200 * n_types * n_columns
    require_memory(table_bytes(n_types, n_columns, selects) + rest, task, way_out)
    minutes = n_types**3 / 6 * (2 + n_columns * selects) / _STEPS_A_MINUTE
    if minutes > _PATIENCE_IN_MINUTES:
        warn(f"{task} may take {minutes:,.0f} minutes or more on one core. {way_out}")


def possible_counts(classes: Labels) -> range:
    """The numbers of clusters that keep each known class whole and apart from the others."""
    n_known = np.unique(classes[classes != UNKNOWN]).size
    return range(max(n_known, 1), n_known + int(np.sum(classes == UNKNOWN)) + 1)


def grow(problem: Problem, values: Hyperparameters, classes: Labels) -> Dendrogram:
    n_types, effects = problem.n_types, problem.effects(values)
    if effects.values["inclusion_probability"] == 1 and not problem.is_small:
        del effects.values["inclusion_probability"]  # A pair then needs one number, not a row.
    model = problem.padded, effects, UniformCount(n_types)
    tree = jax.device_get(_agglomerate(*model, problem.padded_labels(classes, UNKNOWN), n_types))
    by_level = (tree.log_likelihoods + tree.log_priors)[:n_types] + problem.log_jacobian
    merges = tree.merges[: n_types - 1]
    sizes = np.ones(2 * n_types - 1)
    for node, pair in enumerate(merges, start=n_types):
        sizes[node] = sizes[pair].sum()
    heights = np.cumsum(np.abs(np.diff(by_level)))
    counts = np.array(possible_counts(classes))
    log_posteriors = np.full(n_types + 1, -np.inf)
    log_posteriors[counts] = by_level[n_types - counts]
    return Dendrogram(np.column_stack([merges, heights, sizes[n_types:]]), log_posteriors)


def cut(linkage: Linkage, n_clusters: int) -> Int[np.ndarray, " types"]:
    """The partition after all but the last ``n_clusters - 1`` merges, whatever their heights."""
    return canonical(cut_of(linkage, n_clusters))
