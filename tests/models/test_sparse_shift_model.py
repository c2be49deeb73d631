"""The sparse-shift model's closed forms and its random variates, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxclust.models import variates
from jaxclust.models.atoms import Evidence, InverseGamma, Normal, Process
from jaxclust.models.sparse_shift import pattern_log_prior


@pytest.mark.parametrize(("mean", "shapes"), [(0.001, (0.2, 199.8)), (0.1, (0.2, 1.8))])
def test_the_prior_of_a_columns_marks_equals_quadrature_over_rho(mean, shapes):
    found = jax.jit(pattern_log_prior, static_argnums=2)(mean, 4, 6)
    rho = stats.beta(*shapes)
    for k in range(5):
        exact = rho.expect(lambda r, k=k: (0.9 * r) ** k * (1 - 0.9 * r) ** (4 - k), epsabs=0)
        assert found[k] == pytest.approx(np.log(exact), abs=1e-6)


@pytest.mark.parametrize(
    ("base", "prior"),
    [(Normal(2.0), stats.norm(0, 2**0.5)), (InverseGamma(0.5, 0.7), stats.invgamma(0.5, 0, 0.7))],
)
def test_a_base_measures_marginal_equals_quadrature(base, prior):
    evidence = Evidence(2.5, 1.5)
    exact, _ = integrate.quad(
        lambda value: prior.pdf(value) * np.exp(base.log_likelihood(value, evidence)),
        *prior.support(),
    )
    assert base.log_marginal(evidence) == pytest.approx(np.log(exact), abs=1e-6)


def test_a_process_runs_from_its_base_measure_to_the_dirichlet_process():
    def chance_of_a_tie(n_atoms):
        masses = np.asarray(Process(Normal(1.0), jnp.array(3.0), n_atoms).pseudo_counts())
        assert masses.sum() == pytest.approx(3)
        return np.sum(masses[:-1] * (masses[:-1] + 1)) / (3 * 4)

    assert chance_of_a_tie(0) == 0
    assert chance_of_a_tie(10_000) == pytest.approx(1 / (1 + 3), rel=1e-3)


def test_variates_have_their_distributions_and_are_independent():
    shapes, count = np.array([0.01, 0.5, 1.0, 40.0]), 50_000

    @jax.jit
    def draw(key):
        seeds = variates.split(variates.seed_from(key), 4)
        return (
            variates.uniform(seeds[0], (count,)),
            variates.normal(seeds[1], (count,)),
            variates.log_gamma(seeds[2], jnp.tile(shapes[:, None], count)),
            variates.categorical(variates.uniform(seeds[3], (count,)), jnp.array([1.0, 0, 3, 0])),
        )

    uniform, normal, log_gammas, choices = jax.device_get(draw(jax.random.key(0)))
    quantiles = [uniform, stats.norm.cdf(normal), *stats.loggamma.cdf(log_gammas, shapes[:, None])]
    assert min(stats.kstest(sample, "uniform").pvalue for sample in quantiles) > 1e-3
    correlations = np.corrcoef([*quantiles, np.roll(uniform, 1)])
    assert np.abs(np.triu(correlations, 1)).max() < 4 / np.sqrt(count)
    assert set(choices) == {0, 2}
    assert np.mean(choices == 0) == pytest.approx(0.25, abs=0.01)
