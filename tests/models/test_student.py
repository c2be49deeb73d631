"""The Student t likelihood against dense densities."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxclust.models.student import (
    POOLING,
    ROUNDNESS,
    SCALE_PRIOR,
    TAILS,
    StudentClusters,
)

RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=(7, 2))
LIKELIHOOD = StudentClusters.for_values(VALUES, mean_precision=0.3)
POSITION = {
    "labels": np.array([0, 2, 2, 0, 0, 3, 2], np.int32),
    "weights": RNG.gamma(3, 1 / 3, 7),
    "shared": np.array([[0.7, 0.2], [0.2, 1.3]]),
    "pooling": np.int32(2),
    "tails": np.int32(4),
}


def dense_log_marginal(labels):
    """A cluster's rows, stacked, follow a matrix t law."""
    freedom, total = 2 + POOLING[2], 0.0
    for slot in np.unique(labels):
        rows, weights = VALUES[labels == slot], POSITION["weights"][labels == slot]
        between_rows = np.diag(1 / weights) + 1 / 0.3
        scale = freedom * POSITION["shared"]
        scatter = scale + rows.T @ np.linalg.solve(between_rows, rows)
        # Bayes' rule, at any one covariance.
        total += (
            stats.matrix_normal.logpdf(rows, rowcov=between_rows, colcov=np.eye(2))
            + stats.invwishart.logpdf(np.eye(2), freedom, scale)
            - stats.invwishart.logpdf(np.eye(2), freedom + len(rows), scatter)
        )
    return total


@pytest.mark.parametrize("item", [0, 5])
def test_marginal_scores_and_moves_equal_the_dense_density(item):
    source = POSITION["labels"][item]

    @jax.jit
    def evaluate():
        statistics = LIKELIHOOD.statistics(POSITION, 5)
        return (
            LIKELIHOOD.log_marginal(statistics),
            LIKELIHOOD.score(statistics, item, source, slice(None)),
            LIKELIHOOD.log_marginal(LIKELIHOOD.move(statistics, item, source, 2)),
        )

    marginal, scores, moved = map(np.asarray, evaluate())
    dense = np.array(
        [
            dense_log_marginal(np.where(np.arange(7) == item, k, POSITION["labels"]))
            for k in range(5)
        ]
    )
    np.testing.assert_allclose([marginal, moved], dense[[source, 2]], rtol=1e-10)
    np.testing.assert_allclose(scores - scores[0], dense - dense[0], atol=1e-9)


def test_the_prior_equals_quadrature_over_the_scale():
    scales = np.geomspace(0.02, 50, 150)
    densities = [
        [stats.wishart.pdf(POSITION["shared"], free, c * np.eye(2) / free) for c in scales]
        for free in 2 + ROUNDNESS
    ]
    weighted = densities * stats.invgamma.pdf(scales, SCALE_PRIOR[0], scale=SCALE_PRIOR[1]) * scales
    expected = (
        special.logsumexp(
            np.log(integrate.trapezoid(weighted, np.log(scales))), b=1 / ROUNDNESS.size
        )
        + stats.gamma.logpdf(POSITION["weights"], TAILS[4] / 2, scale=2 / TAILS[4]).sum()
        - np.log(POOLING.size * TAILS.size)
    )
    np.testing.assert_allclose(jax.jit(LIKELIHOOD.log_prior)(POSITION), expected, atol=1e-6)
