import jax
import numpy as np
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

import jaxclust as jc
from benchmarks.common import workloads
from benchmarks.common.running import read_data, read_labels
from benchmarks.papers.factor_mixture import n_correct
from jaxclust._methods.factor import estimator
from jaxclust._methods.factor import sampler as factor_sampler
from jaxclust._methods.factor.predictive import conjugate
from jaxclust._methods.factor.ties import coarse_columns, supported_factors
from jaxclust._posterior.mixtures import membership
from jaxclust._sampling import scouting
from jaxclust._sampling.chunk import advance_chain, start_chain
from jaxclust.models.contracts import Model
from jaxclust.models.factor import FactorClusters
from jaxclust.models.gaussian import NormalInverseWishart
from jaxclust.models.partition_priors import MixtureOfFiniteMixtures
from jaxclust.models.transformations import _untransform, transform
from tests.enumeration import (
    LEVEL,
    all_positions,
    chi_squared_p_value,
    partitions,
    probabilities,
    state_numbers,
    subsets,
)

short = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SIZES = [70, 55, 45, 30]
CENTRES = np.zeros((4, 6))
CENTRES[:, :2] = [[0, 0], [12, 0], [0, 9], [12, 9]]


def four_clusters(seed):
    labels = np.repeat(np.arange(4), SIZES)
    return CENTRES[labels] + np.random.default_rng(seed).normal(size=(200, 6)), labels


@pytest.fixture(scope="module")
def separated():
    return jc.FactorMixture(random_state=0).fit(four_clusters(0)[0])


def test_separated_clusters_are_found_with_their_number_and_factors(separated):
    assert separated.converged_
    np.testing.assert_array_equal(separated.labels_, four_clusters(0)[1])
    assert separated.n_clusters_posterior_[4] > 0.9
    np.testing.assert_allclose(separated.inclusion_probabilities_, [1, 1, 0, 0, 0, 0], atol=0.05)
    for method in ("map", "least-squares"):
        np.testing.assert_array_equal(separated.point_estimate(method), separated.labels_)


def test_clusters_are_described_in_columns_and_in_factors(separated):
    np.testing.assert_allclose(separated.means_, CENTRES, atol=0.6)
    members = separated.factors_[separated.labels_ == 1]
    np.testing.assert_allclose(separated.factor_means_[1], members.mean(axis=0), atol=0.02)
    prior_part = np.diag(separated.factors_.var(axis=0)) / (len(members) - 1)
    np.testing.assert_allclose(
        separated.factor_covariances_[1], np.cov(members.T) + prior_part, atol=0.03
    )


def test_new_rows_are_predicted_through_the_projection(separated):
    values, labels = four_clusters(1)
    assert np.mean(separated.predict(values) == labels) > 0.99
    between = separated.predict_proba(np.linspace(CENTRES[0], CENTRES[1], 41))
    np.testing.assert_allclose(between.sum(axis=1), 1)
    assert np.abs(between[:, 0] - 0.5).min() < 0.25


@pytest.mark.parametrize("correlated", [False, True])
def test_one_gaussian_is_one_cluster(correlated):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 6)) @ (rng.normal(size=(6, 6)) if correlated else np.eye(6))
    fit = jc.FactorMixture(random_state=0).fit(values)
    assert fit.n_clusters_ == 1
    assert fit.inclusion_probabilities_.max() < 0.5


@short
def test_a_whole_fit_matches_the_enumerated_posterior(x64):
    values = stats.zscore(np.random.default_rng(4).normal(size=(6, 2)))
    settings = {"mean_scale": 4.0, "covariance_scale": 0.3, "unselected": "independent"}
    fit = jc.FactorMixture(
        projection=None,
        selection="free",
        n_draws=3000,
        n_temperatures=2,
        random_state=0,
        **settings,
    ).fit(values)
    prior = NormalInverseWishart.for_shape(6, 2, 0.25)
    likelihood = FactorClusters(values, prior, 0.3, "independent")
    positions = all_positions(labels=partitions(6), selected=subsets(2))
    model = Model(MixtureOfFiniteMixtures.for_items(6), likelihood, 6)
    exact, counts = probabilities(model.log_density, positions), positions["labels"].max(axis=1) + 1
    np.testing.assert_allclose(fit.n_clusters_posterior_, np.bincount(counts, exact), atol=0.02)
    separating = positions["selected"] & (counts > 1)[:, None]
    np.testing.assert_allclose(fit.inclusion_probabilities_, exact @ separating, atol=0.02)


@short
@pytest.mark.slow
def test_the_program_for_over_100_rows_keeps_the_enumerated_posterior(x64, monkeypatch):
    """Six rows get its scouts, its jumps and its schedule of splits, merges and regroupings."""
    for module in estimator, factor_sampler:
        monkeypatch.setattr(module, "FEW_ROWS", 5)
    monkeypatch.setattr(scouting, "_FEWEST_ROWS", 2)
    values = stats.zscore(np.random.default_rng(4).normal(size=(6, 2)))
    problems, sample = [], jc.FactorMixture._sample
    monkeypatch.setattr(
        jc.FactorMixture, "_sample", lambda *at: problems.append(at[1]) or sample(*at)
    )
    run = {"n_temperatures": 1, "n_draws": 8, "random_state": 0}
    jc.FactorMixture(projection=None, mean_scale=4.0, covariance_scale=0.1, **run).fit(values)
    sampler, number = problems[0].sampler, jax.numpy.arange(6000)
    assert sampler.sampler.dear_period == 4
    positions = all_positions(labels=partitions(6), selected=np.tri(2, dtype=bool))
    exact = probabilities(sampler.sampler.model.log_density, positions)
    begun = np.random.default_rng(0).choice(exact.size, number.size, p=exact)

    @jax.jit
    def draw(iteration):
        """One draw of the driver's own, since later Gibbs sweeps would hide a biased move."""

        def advance(task):
            chain = start_chain(sampler, task[1], np.ones(1))[0]
            records = advance_chain(sampler, chain, task[0], 0, iteration, 1).records
            return jax.tree.map(lambda rows: rows[0], records)

        starts = {name: entry[begun] for name, entry in positions.items()}
        return jax.lax.map(advance, (number, starts))

    # A regrouping, the jumps, neither, and a split or merge.
    for iteration, moves in {0: "split_merge", 1: "jumps", 2: None, 4: "split_merge"}.items():
        drawn = jax.device_get(draw(iteration))
        assert chi_squared_p_value(state_numbers(drawn, positions), exact) > LEVEL
        for name in "split_merge", "jumps":
            assert (drawn[f"statistic:{name}_acceptance_rate"].mean() > 0.05) == (name == moves)


def test_prediction_is_the_ratio_of_marginals_with_and_without_the_row(x64):
    values = np.random.default_rng(0).normal(size=(8, 3))
    labels, selected = np.array([0, 2, 0, 0, 2, 2, 0], np.int32), np.array([True, False, True])
    likelihood = FactorClusters(values, NormalInverseWishart.for_shape(8, 3, 0.2, 1.0), 0.5)
    model = Model(MixtureOfFiniteMixtures.for_items(8), likelihood, 3)
    positions = all_positions(labels=[[*labels, 2], [*labels, 0]], selected=[selected])
    prior = {"mean_precision": 0.2, "covariance_scale": 0.5, "extra_freedom": 1, "size_offset": 1}
    law = conjugate(values[:7, selected], labels, prior)
    found = membership([(law, np.array([1, 0]))], values[7:, selected], 2)
    np.testing.assert_allclose(found[0], probabilities(model.log_density, positions))


@pytest.mark.slow
def test_golub_converges_near_the_three_classes():
    golub = jc.datasets.golub()
    fit = jc.FactorMixture(random_state=0).fit(golub.data)
    assert fit.converged_
    assert adjusted_rand_score(golub.target, fit.labels_) >= 0.8


@short
@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"n_clusters": 4, "method": "uncollapsed", "selection": None},
        {"partition_prior": "dirichlet-process", "max_clusters": 6, "selection": "free"},
    ],
)
def test_other_samplers_and_priors_find_the_clusters(settings):
    values, labels = four_clusters(0)
    fit = jc.FactorMixture(n_warmup=300, n_draws=200, random_state=0, **settings).fit(values)
    assert adjusted_rand_score(labels, fit.labels_) > 0.98
    assert ("concentration" in fit.idata_["posterior"]) == ("partition_prior" in settings)


@short
@pytest.mark.slow
def test_the_chain_finds_the_logarithm_and_its_shift():
    normal = np.random.default_rng(0).normal(size=(400, 2))
    values = np.column_stack([np.exp(normal[:, 0] + 4) - 60, special.expit(normal[:, 1])])
    fit = jc.FactorMixture(
        projection=None, transformation="log", n_warmup=200, n_draws=200, random_state=0
    ).fit(values)
    assert fit.n_clusters_ == 1
    assert fit.transformations_["probability"][0] > 0.99
    assert fit.transformations_["probability"][1] < 0.5
    assert fit.transformations_["shift"][0] == pytest.approx(60, abs=4)
    assert np.isfinite(fit.predict_proba([[-500.0, 0.5]])).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"projection": "ica"}, "projection must be one of"),
        ({"n_factors": 0}, "n_factors must be"),
        ({"n_clusters": 4, "max_clusters": 3}, "exceeds max_clusters"),
        ({"temperatures": [2, 3]}, "temperatures must start at 1"),
        ({"temperatures": [1, 3], "n_temperatures": 4}, "n_temperatures is 4"),
        ({"method": "uncollapsed", "n_temperatures": 3}, "Tempering needs"),
        ({"partition_prior": "finite-dirichlet"}, "needs max_clusters"),
        ({"projection": None}, "300 columns"),
        ({"checkpoint": 3}, "checkpoint must be a path"),
    ],
)
def test_a_bad_argument_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        jc.FactorMixture(**settings).fit(np.random.default_rng(0).normal(size=(20, 300)))


@pytest.mark.slow
def test_chains_agree_on_how_to_group_overlapping_clusters():
    # This prior supports three of the four clusters, and any two could be the merged pair.
    prior = {"partition_prior": "finite-dirichlet", "max_clusters": 4}
    model = jc.FactorMixture(projection=None, selection=None, random_state=0, **prior)
    assert model.fit(workloads.four_clusters(0, 5.0)[0]).converged_


@pytest.mark.slow
def test_the_papers_model_places_36_of_golubs_38_samples(data_folder):
    values, classes = (read(data_folder, "golub_train_raw") for read in (read_data, read_labels))
    fit = jc.FactorMixture(2, unselected="correlated", random_state=0).fit(values)
    assert fit.converged_
    assert n_correct(classes.str[:3], fit.labels_) >= 36


def test_rounding_is_undone_in_coarse_columns_alone_and_copies_limit_the_factors():
    values = np.random.default_rng(0).normal(size=(40, 4))
    values[:, 1] = values[:, 1].round()
    assert coarse_columns(values, True).tolist() == [False, True, False, False]
    copies = values[np.arange(40) % 10, 2:].repeat(2, axis=1)
    assert not coarse_columns(copies, True).any()
    assert (supported_factors(values, 8), supported_factors(copies, 8)) == (8, 3)


def test_simulated_rows_are_taken_back_through_the_transformation():
    reference = np.random.default_rng(0).gamma(2, size=(50, 4))
    draw = {"transformed": np.array([1, 1, 1, 0], bool), "log_gap": np.full(4, -1.0)}
    draw["power"] = np.array([0, -0.5, 1.5, 0])
    rows = np.vstack([reference, reference.min(axis=0) - 2])
    np.testing.assert_allclose(
        _untransform(transform(rows, reference, draw)[0], reference, draw), rows
    )
