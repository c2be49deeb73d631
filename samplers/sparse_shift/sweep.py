"""One full sweep of the sparse-shift mixture."""

from functools import partial

from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Int

from jaxclust.models.partition_priors import BoundedCount
from jaxclust.models.sparse_shift import SparseShiftModel
from jaxclust.samplers.compose import compose
from jaxclust.samplers.sparse_shift._reseating import reseating
from jaxclust.samplers.sparse_shift.algorithm7 import reassign, singleton_moves
from jaxclust.samplers.sparse_shift.censoring import with_censoring
from jaxclust.samplers.sparse_shift.columns import column_moves
from jaxclust.samplers.sparse_shift.hyperparameters import hyperparameter_moves
from jaxclust.samplers.sparse_shift.split_merge import cluster_moves

_COLUMNS_A_ROUND, _FEWEST_ROUNDS, _MOST_ROUNDS = 100, 4, 20
# On a GPU a round costs its launches, however little it computes.
_MOST_VECTORISED_ROUNDS = 10


def sweep(
    model: SparseShiftModel, groupings: Int[Array, "groupings items"] | None = None
) -> SamplingAlgorithm:
    """Move every part of the position. `groupings` of the items guide the moves of clusters."""
    return with_censoring(model, partial(_given_every_cell, groupings=groupings))


def _given_every_cell(model: SparseShiftModel, groupings: Array | None) -> SamplingAlgorithm:
    most_rounds = _MOST_VECTORISED_ROUNDS if model.vectorize else _MOST_ROUNDS
    n_rounds = min(model.values.shape[1] // _COLUMNS_A_ROUND, most_rounds)
    moves = {
        "columns": column_moves(model),
        "hyperparameters": hyperparameter_moves(model),
        "reseating": reseating(model, n_rounds),
        "split_merge": cluster_moves(model, 2, groupings),
        "singletons": singleton_moves(model),
        "reassign": reassign(model),
    }
    if isinstance(model.prior, BoundedCount) and model.prior.fewest == model.prior.most:
        del moves["singletons"]
    if n_rounds < _FEWEST_ROUNDS:  # Few columns mix without them, and compile less.
        del moves["reseating"]
    return compose(**moves)
