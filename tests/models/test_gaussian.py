import jax
import numpy as np
import pytest
from scipy import stats

from jaxclust.models.factor import FactorClusters
from jaxclust.models.gaussian import GaussianClusters, NormalInverseWishart
from jaxclust.models.transformations import transform

PRECISION, EXTRA, SCALE = 0.3, 1.5, 0.7
LABELS = np.array([0, 0, 3, 1, 0, 3, 3, 0, 3], np.int32)
SELECTED = np.array([True, False, True, False])


def table(n_columns):
    return np.random.default_rng(0).normal(0.3, 1.0, size=(LABELS.size, n_columns))


def cluster_prior(n_columns):
    return NormalInverseWishart.for_shape(LABELS.size, n_columns, PRECISION, EXTRA)


def one_cluster(rows, scale=1.0):
    """The product of each row's Student t predictive given the rows before it."""
    n_columns = rows.shape[1]
    mean, weight, scatter, total = np.zeros(n_columns), PRECISION, scale * np.eye(n_columns), 0
    for seen, row in enumerate(rows):
        freedom = EXTRA + seen + 1
        shape = scatter * (weight + 1) / (weight * freedom)
        total += stats.multivariate_t.logpdf(row, mean, shape, freedom)
        scatter = scatter + weight / (weight + 1) * np.outer(row - mean, row - mean)
        mean, weight = (weight * mean + row) / (weight + 1), weight + 1
    return total


def mixture(values, labels=LABELS, scale=1.0):
    return sum(one_cluster(values[labels == slot], scale) for slot in np.unique(labels))


@jax.jit
def log_marginal(likelihood, position):
    return likelihood.log_marginal(likelihood.statistics(position, 5))


@pytest.mark.parametrize("n_columns", [3, 14])
def test_marginal_scores_and_moves_equal_products_of_t_densities(n_columns):
    values = table(n_columns)
    likelihood = GaussianClusters(values, cluster_prior(n_columns))

    @jax.jit
    def evaluate(item, source):
        statistics = likelihood.statistics({"labels": LABELS}, 5)
        moved = likelihood.move(statistics, item, source, 4)
        back = likelihood.move(moved, item, 4, 0)
        totals = [likelihood.log_marginal(state) for state in (statistics, moved, back)]
        return likelihood.score(statistics, item, source, slice(None)), totals

    for item in (2, 3):  # One with company and one alone.
        source = LABELS[item]
        placed = [np.where(np.arange(LABELS.size) == item, slot, LABELS) for slot in range(5)]
        expected = np.array([mixture(values, labels) for labels in placed])
        scores, totals = evaluate(item, source)
        np.testing.assert_allclose(totals, expected[[source, 4, 0]])
        np.testing.assert_allclose(np.diff(scores), np.diff(expected), atol=1e-9)


@pytest.mark.parametrize("unselected", ["regressed", "correlated", "independent"])
def test_the_unselected_factors_add_their_own_marginal(unselected):
    values = table(4)
    chosen, rest = values[:, SELECTED], values[:, ~SELECTED]
    expected = (
        mixture(chosen, scale=SCALE)
        + {
            "regressed": one_cluster(values, SCALE) - one_cluster(chosen, SCALE),
            "correlated": one_cluster(rest, SCALE),
            "independent": sum(one_cluster(column[:, None], SCALE) for column in rest.T),
        }[unselected]
    )
    likelihood = FactorClusters(values, cluster_prior(4), SCALE, unselected)
    position = {"labels": LABELS, "selected": SELECTED}
    assert log_marginal(likelihood, position) == pytest.approx(expected)
    from_elsewhere = jax.jit(lambda at: likelihood.over_selections(at, 5)(SELECTED))
    assert from_elsewhere(position | {"selected": ~SELECTED}) == pytest.approx(expected)


TRANSFORMATION = {
    "transformed": np.array([True, True, False, True]),
    "log_gap": np.array([-1.0, 0.5, 0.0, -2.0]),
    "power": np.array([0.0, 0.5, 0.3, -0.7]),
}


def test_a_transformation_is_scipys_box_cox_with_the_whole_jacobian():
    values = table(4)
    expected, log_jacobian = values.copy(), 0.0
    for column in np.flatnonzero(TRANSFORMATION["transformed"]):
        power, gap = TRANSFORMATION["power"][column], np.exp(TRANSFORMATION["log_gap"][column])
        shifted = values[:, column] - values[:, column].min() + gap
        bent = stats.boxcox(shifted, power)
        expected[:, column] = stats.zscore(bent)
        log_jacobian += np.sum((power - 1) * np.log(shifted) - np.log(bent.std()))
    position = {"labels": LABELS, "selected": np.ones(4, bool), **TRANSFORMATION}
    found = log_marginal(FactorClusters(values, cluster_prior(4)), position)
    assert found == pytest.approx(mixture(expected) + log_jacobian)


def test_a_transformation_goes_on_rising_below_the_fitted_range():
    points = np.tile(np.linspace(-30, 3, 200)[:, None], 4)
    bent, _ = transform(points, table(4), TRANSFORMATION)
    assert (np.diff(bent, axis=0) > 0).all()
