import jax
import numpy as np
import pytest
from scipy import stats

from jaxclust.models.contracts import Model
from jaxclust.models.factor import FactorClusters
from jaxclust.models.gaussian import NormalInverseWishart
from jaxclust.models.partition_priors import DirichletProcess
from jaxclust.samplers import transformations
from tests.enumeration import LEVEL, all_positions, chi_squared_p_value, probabilities

VALUES = stats.zscore(np.random.default_rng(2).lognormal(sigma=0.7, size=(7, 1)))
FIXED = {"labels": np.array([[0, 0, 0, 1, 1, 0, 1]], np.int32), "selected": [[True]]}


def p_value(vary_power):
    """Compare chains from one start with a fine grid, over cells of gap, power and indicator."""
    likelihood = FactorClusters(VALUES, NormalInverseWishart.for_shape(7, 1, 0.5))
    model = Model(DirichletProcess(), likelihood, 2)
    powers = np.arange(-0.975, 2, 0.05) if vary_power else np.zeros(1)
    grid = all_positions(
        **FIXED,
        transformed=[[False], [True]],
        log_gap=np.arange(-11.95, 10, 0.1)[:, None],
        power=powers[:, None],
    )

    def cells(positions):
        gap = np.digitize(positions["log_gap"], [-3, -2, -1, 0, 1])
        power = np.digitize(positions["power"], [-0.5, 0.5, 1])
        return (positions["transformed"] * 24 + gap * 4 + power).ravel()

    exact = np.bincount(cells(grid), probabilities(model.log_density, grid), 48)
    kernel = transformations.move_transformations(model, vary_power, 60)
    start = {name: entry[len(entry) // 4] for name, entry in grid.items()}
    keys = jax.random.split(jax.random.key(0), 3000)
    ends = jax.jit(jax.vmap(lambda key: kernel.step(key, kernel.init(start))[0].position))(keys)
    return chi_squared_p_value(cells(jax.device_get(ends)), exact)


@pytest.mark.parametrize("vary_power", [pytest.param(False, marks=pytest.mark.slow), True])
def test_the_moves_match_quadrature(vary_power):
    assert p_value(vary_power) > LEVEL


@pytest.mark.slow
def test_dropping_the_hastings_term_is_caught(monkeypatch):
    monkeypatch.setattr(transformations, "log_prior", lambda *_: 0.0)
    assert p_value(False) < LEVEL
