"""Scales and concentrations that are given a distribution, against sums over a grid of them."""

import arviz as az
import jax
import numpy as np
import pytest
from numpyro import distributions
from scipy import special, stats

import jaxclust as jc
from jaxclust._estimator.priors import typical, with_sampled
from jaxclust.models.contracts import Model
from jaxclust.models.diagonal_selection import Columns, DiagonalSelection
from jaxclust.models.factor import FactorClusters
from jaxclust.models.full_selection import GramSelection, Hyperparameters, ScatterSelection
from jaxclust.models.gaussian import NormalInverseWishart
from jaxclust.models.inclusion import FixedInclusion
from jaxclust.models.partition_priors import DirichletProcess
from tests.enumeration import all_positions, partitions, subsets

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

VALUES = stats.zscore(np.random.default_rng(4).normal(size=(5, 2)) + np.c_[[0, 0, 0, 4, 4]])
EVEN_ODDS = FixedInclusion(np.zeros(()))
# Log-uniform priors weigh these grids evenly.
SCALES, CONCENTRATIONS = np.geomspace(0.1, 100, 41)[1::2], np.geomspace(0.2, 5, 21)[1::2]
RUN = {"n_draws": 3000, "n_temperatures": 1, "random_state": 0}


def factor_likelihood(mean_scale=3.0, covariance_scale=0.3):
    prior = NormalInverseWishart.for_shape(5, 2, 1 / mean_scale)
    return FactorClusters(VALUES, prior, covariance_scale)


def full_likelihood(form=GramSelection, **constants):
    return form.build(VALUES + 0.3, Hyperparameters(**constants), EVEN_ODDS)


@pytest.mark.parametrize("form", [None, GramSelection, ScatterSelection])
def test_a_sampled_scale_gives_the_density_of_the_model_built_with_it(form, x64):
    scales = {"mean_scale": 7.0, "covariance_scale": 0.4}
    fixed, build = {}, factor_likelihood
    if form is not None:
        scales |= {"noise_mean_scale": 2.0, "noise_scale": 0.6}
        fixed, build = Hyperparameters()._asdict(), lambda **given: full_likelihood(form, **given)
    prior = distributions.LogNormal(1.0, 2.0)
    built = build(**dict.fromkeys(scales, typical(prior)))
    sampled = with_sampled(built, fixed | dict.fromkeys(scales, prior))
    position = {"labels": np.array([0, 0, 1, 2, 2]), "selected": np.array([True, False])} | scales
    found, expected = (
        jax.jit(Model.log_density)(Model(DirichletProcess(), likelihood, 4), position)
        for likelihood in (sampled, build(**scales))
    )
    hyperprior = stats.lognorm(2, scale=np.e).logpdf(list(scales.values())).sum()
    assert found == pytest.approx(expected + hyperprior)


def assert_matches(fit, name, models, positions):
    """`models` holds one for each scale and concentration of the grids."""
    densities = jax.jit(jax.vmap(Model.log_density, (None, 0)))
    exact = special.softmax([[densities(model, positions) for model in row] for row in models])
    drawn = fit.idata_["posterior"]
    assert np.log(drawn[name]).mean() == pytest.approx(exact.sum((1, 2)) @ np.log(SCALES), abs=0.1)
    concentration = exact.sum((0, 2)) @ np.log(CONCENTRATIONS)
    assert np.log(drawn["concentration"]).mean() == pytest.approx(concentration, abs=0.05)
    counts = np.bincount(positions["labels"].max(axis=1) + 1, exact.sum((0, 1)))
    np.testing.assert_allclose(fit.n_clusters_posterior_, counts, atol=0.025)
    for own, (low, high) in {name: (0.1, 100), "concentration": (0.2, 5)}.items():
        law = stats.loguniform(low, high)
        np.testing.assert_allclose(fit.idata_["log_prior"][own], law.logpdf(drawn[own]), atol=1e-6)
    assert np.isfinite(fit.score(VALUES))


def over_the_grids(likelihood_at):
    return [
        [Model(DirichletProcess(float(at)), likelihood, 5) for at in CONCENTRATIONS]
        for likelihood in map(likelihood_at, SCALES.tolist())
    ]


@pytest.mark.slow
def test_factor_mixture_samples_a_scale_and_the_concentration(x64, tmp_path):
    fit = jc.FactorMixture(
        projection=None,
        selection="free",
        mean_scale=distributions.LogUniform(0.1, 100.0),
        covariance_scale=0.3,
        partition_prior="dirichlet-process",
        concentration=distributions.LogUniform(0.2, 5.0),
        **RUN,
    ).fit(VALUES)
    positions = all_positions(labels=partitions(5), selected=subsets(2)[1:])
    assert_matches(fit, "mean_scale", over_the_grids(factor_likelihood), positions)
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.predict_proba(VALUES), fit.predict_proba(VALUES))
    if hasattr(az, "psense"):  # So vague a prior and so few rows leave the scale to the prior.
        assert az.psense(loaded.idata_, var_names=["mean_scale"])["mean_scale"] > 0.05


@pytest.mark.slow
def test_the_full_selection_model_samples_a_scale_and_the_concentration(x64):
    fit = jc.SelectionMixture(
        covariance="full",
        inclusion_prior=1.0,
        hyperparameters={"covariance_scale": distributions.LogUniform(0.1, 100.0)},
        concentration=distributions.LogUniform(0.2, 5.0),
        **RUN,
    ).fit(VALUES)
    models = over_the_grids(
        lambda at: GramSelection.build(VALUES, Hyperparameters(covariance_scale=at), EVEN_ODDS)
    )
    positions = all_positions(labels=partitions(5), selected=subsets(2)[-1:])
    assert_matches(fit, "covariance_scale", models, positions)


def test_the_diagonal_models_effect_scale_takes_the_users_prior(x64):
    likelihood = DiagonalSelection(
        Columns.standardise(VALUES), EVEN_ODDS, effect_prior=distributions.Uniform(1.0, 3.0)
    )
    found = [likelihood.log_prior({"log_effect_scale": np.log(at)}) for at in (0.5, 1.5, 4.0)]
    np.testing.assert_allclose(found, [-np.inf, np.log(1.5 / 2), -np.inf])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mean_scale": distributions.Normal(100.0, 1.0)}, "mean_scale must be numpyro's"),
        ({"covariance_scale": stats.gamma(2)}, "covariance_scale must be numpyro's"),
        ({"mean_scale": distributions.Poisson(3.0)}, "one continuous positive number"),
        ({"concentration": distributions.Gamma(1.0)}, "dirichlet-process"),
    ],
)
def test_an_unsuitable_distribution_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.FactorMixture(**arguments).fit(VALUES)
