import jax
import numpy as np
import pytest
from scipy import special, stats

from jaxclust.models.partition_priors import (
    DirichletProcess,
    FiniteDirichlet,
    MixtureOfFiniteMixtures,
)
from tests.enumeration import partitions

N = 6
SIZES = np.array([np.bincount(labels, minlength=N) for labels in partitions(N)])
COUNTS = (SIZES > 0).sum(axis=1)
PRIORS = [FiniteDirichlet(3, 0.7), DirichletProcess(1.3), MixtureOfFiniteMixtures.for_items(N)]


def densities(prior, sizes=SIZES):
    return np.exp(jax.jit(jax.vmap(prior.log_density, (0, None)))(sizes, {}))


@pytest.mark.parametrize("prior", PRIORS)
def test_the_probabilities_of_all_partitions_sum_to_one(prior):
    assert densities(prior).sum() == pytest.approx(1)


@pytest.mark.parametrize("prior", PRIORS)
def test_the_weights_of_joining_and_opening_are_ratios_of_the_density(prior):
    others = np.array([3, 2, 0, 0, 0, 0])
    direct = densities(prior, others + np.eye(N, dtype=int)[:3])
    weights = np.exp([*prior.log_join(others)[:2], prior.log_open(np.array(2), {})])
    np.testing.assert_allclose(weights / weights.sum(), direct / direct.sum())


def test_a_mixture_of_finite_mixtures_averages_the_finite_priors():
    chances = np.array([0.2, 0.0, 0.5, 0.3])
    expected = sum(
        chance * densities(FiniteDirichlet(count, 0.6)) for count, chance in enumerate(chances, 1)
    )
    mixture = MixtureOfFiniteMixtures.for_items(N, chances, 0.6)
    np.testing.assert_allclose(densities(mixture), expected)
    assert mixture.log_open(np.array(4), {}) == -np.inf


def test_the_process_gives_the_count_by_stirling_numbers():
    stirling = np.array([0, 120, 274, 225, 85, 15, 1])
    expected = stirling * 1.3 ** np.arange(N + 1) / special.poch(1.3, N)
    np.testing.assert_allclose(np.bincount(COUNTS, densities(DirichletProcess(1.3))), expected)


def test_a_sampled_concentration_carries_its_gamma_prior():
    sampled = DirichletProcess(None, 2.0, 3.0).log_density(SIZES[7], {"concentration": 1.3})
    fixed = DirichletProcess(1.3).log_density(SIZES[7], {})
    assert sampled - fixed == pytest.approx(stats.gamma.logpdf(1.3, 2.0, scale=1 / 3))
