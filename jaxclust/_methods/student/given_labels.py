"""The Student t mixture that suits partitions which were found elsewhere."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from jaxclust._posterior.mixtures import Predictive, log_kernel
from jaxclust._prepare.projections import Factors
from jaxclust._search.k_means import residuals
from jaxclust.models.student import POOLING, TAILS

Position = dict[str, np.ndarray]


def position_given(
    factors: Factors, labels: Int[np.ndarray, " rows"], pooling: int, n_steps: int = 3
) -> Position:
    """The shared covariance, the tails and the rows' weights, by a few steps of EM.

    Correlations are shrunk as if by a row for each factor, since the factors may be many.
    """
    offsets, (n_rows, n_factors) = residuals(factors, labels), factors.shape
    weights = np.ones(n_rows)
    for _ in range(n_steps):
        shared = ((offsets.T * weights) @ offsets + np.eye(n_factors) / n_rows) / weights.sum()
        shared = (n_rows * shared + n_factors * np.diag(np.diag(shared))) / (n_rows + n_factors)
        distances = np.sum(offsets @ np.linalg.inv(shared) * offsets, axis=1)
        tails = int(log_kernel(distances, n_factors, TAILS[:, None]).sum(axis=1).argmax())
        weights = (TAILS[tails] + n_factors) / (TAILS[tails] + distances)
    places = {"pooling": np.array(pooling), "tails": np.array(tails)}
    return {"labels": labels, "weights": weights, "shared": shared} | places


def best_pooling(
    factors: Factors, labels: Int[np.ndarray, " rows"], law_of: Callable[..., Predictive]
) -> int:
    """The least, the middle or the most, by the density of each row when it is left out."""

    def left_out(pooling: int) -> float:
        position = position_given(factors, labels, pooling)
        return float(law_of(position, factors).left_out(factors).sum())

    return max((0, POOLING.size // 2, POOLING.size - 1), key=left_out)
