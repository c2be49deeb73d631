"""One full sweep of the sparse-shift mixture."""

from blackjax.base import SamplingAlgorithm

from jaxclust.models.partition_priors import BoundedCount
from jaxclust.models.sparse_shift import SparseShiftModel
from jaxclust.samplers.compose import compose
from jaxclust.samplers.sparse_shift.algorithm7 import reassign, singleton_moves
from jaxclust.samplers.sparse_shift.censoring import with_censoring
from jaxclust.samplers.sparse_shift.columns import column_moves
from jaxclust.samplers.sparse_shift.hyperparameters import hyperparameter_moves
from jaxclust.samplers.sparse_shift.split_merge import cluster_moves


def sweep(model: SparseShiftModel) -> SamplingAlgorithm:
    """Move every part of the position."""
    return with_censoring(model, _given_every_cell)


def _given_every_cell(model: SparseShiftModel) -> SamplingAlgorithm:
    moves = {
        "columns": column_moves(model),
        "hyperparameters": hyperparameter_moves(model),
        "split_merge": cluster_moves(model, n_moves=2),
        "singletons": singleton_moves(model),
        "reassign": reassign(model),
    }
    if isinstance(model.prior, BoundedCount) and model.prior.fewest == model.prior.most:
        del moves["singletons"]
    return compose(**moves)
