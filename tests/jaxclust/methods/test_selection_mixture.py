"""SelectionMixture as a user meets it. Most tables are 15 x 300, to share compiled code."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

from benchmarks.accuracy.competing_groupings import best_from_truth, competing
from benchmarks.common.simulations import kim_simulation, sparse_simulation
from benchmarks.papers.selection_mixture import published_setting
from jaxclust import SelectionMixture, datasets, load
from jaxclust._methods.selection.factors import factors_for
from jaxclust._methods.selection.prediction import diagonal_log_densities, full_log_densities
from jaxclust._methods.selection.predictive import Correlated, SelectionPredictive, Shifted
from jaxclust._search.full import FullSearch
from jaxclust._search.rivals import rival_modes
from jaxclust._search.sparse import SparseSearch, cluster_sums
from jaxclust._search.starts import chain_starts
from jaxclust.models.contracts import Model
from jaxclust.models.diagonal_selection import Columns, cluster_terms, log_bayes_factors
from jaxclust.models.full_selection import GramSelection, Hyperparameters
from jaxclust.models.inclusion import FixedInclusion
from jaxclust.models.partition_priors import DirichletProcess

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

VALUES, LABELS, INFORMATIVE = kim_simulation(0, n_columns=300)
SHORT = {"n_chains": 2, "n_warmup": 100, "n_draws": 100, "random_state": 0}


@pytest.fixture(scope="module", params=["diagonal", "full"])
def fit(request):
    return SelectionMixture(covariance=request.param, random_state=0).fit(VALUES)


def test_it_finds_the_clusters_and_their_columns(fit):
    assert fit.converged_
    assert adjusted_rand_score(LABELS, fit.labels_) == 1
    np.testing.assert_array_equal(fit.map_labels_, fit.labels_)
    for selected in (fit.inclusion_probabilities_ > 0.5, fit.map_selected_):
        assert selected[INFORMATIVE].sum() >= 15
        assert selected[~INFORMATIVE].sum() <= 2


def test_inclusion_probabilities_add_up_to_the_mean_count(fit):
    counts = fit.idata_["posterior"]["n_selected"].values
    assert fit.inclusion_probabilities_.sum() == pytest.approx(counts.mean(), abs=0.3)


def test_new_rows_join_their_cluster(fit):
    rows = np.random.default_rng(1).standard_normal(VALUES.shape)
    rows[:, INFORMATIVE] = VALUES[:, INFORMATIVE] + 0.3 * rows[:, INFORMATIVE]
    if fit.covariance == "diagonal":
        rows[:, ::7] = np.nan
    np.testing.assert_array_equal(fit.predict(rows), fit.labels_)


def test_each_column_may_have_its_own_units(fit):
    units = 10.0 ** np.random.default_rng(1).uniform(-4, 4, 300)
    other = SelectionMixture(covariance=fit.covariance, **SHORT).fit((VALUES + 50) * units)
    np.testing.assert_array_equal(other.labels_, fit.labels_)
    np.testing.assert_allclose(
        other.inclusion_probabilities_, fit.inclusion_probabilities_, atol=0.15
    )


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_noise_is_one_cluster_without_columns(covariance):
    noise = np.random.default_rng(0).standard_normal(VALUES.shape)
    fit = SelectionMixture(covariance=covariance, **SHORT).fit(noise)
    assert fit.n_clusters_ == fit.n_clusters_posterior_.argmax() == 1
    assert fit.inclusion_probabilities_.max() < 0.5
    assert not fit.map_labels_.any()
    np.testing.assert_array_equal(fit.predict_proba(noise), np.ones((15, 1)))


def test_a_collapse_to_singletons_is_explained():
    published = {"mean_scale": 1000, "covariance_scale": 7e-4, "covariance_shape": 3}
    published |= {"noise_mean_scale": 100, "noise_scale": 0.2}
    estimator = SelectionMixture(
        covariance="full", hyperparameters=published, standardize=False, **SHORT
    )
    with pytest.warns(UserWarning, match="collapsed to singletons.*covariance_scale"):
        estimator.fit(VALUES)


def test_a_collapse_to_one_cluster_is_explained():
    rng = np.random.default_rng(0)
    correlated = rng.standard_normal((15, 3)) @ rng.standard_normal((3, 300))
    correlated += 0.3 * rng.standard_normal(VALUES.shape)
    with pytest.warns(UserWarning, match="collapsed to one cluster.*correlation"):
        SelectionMixture(covariance="full", **SHORT).fit(correlated)


@pytest.mark.slow
def test_a_prior_for_each_column_is_matched_by_name_with_missing_cells_and_a_given_count():
    table = pd.DataFrame(VALUES[:, :40]).add_prefix("gene").assign(gene39=1.0)
    table = table.mask(np.random.default_rng(0).random(table.shape) < 0.15)
    prior = pd.Series(0.1, table.columns)
    prior[["gene0", "gene30"]] = 0, 1
    with pytest.warns(UserWarning, match="gene39"):
        fit = SelectionMixture(4, inclusion_prior=prior[::-1], **SHORT).fit(table)
    assert adjusted_rand_score(LABELS, fit.labels_) == 1
    np.testing.assert_array_equal(fit.inclusion_probabilities_[[0, 30, 39]], [0, 1, 0])


@pytest.mark.slow
def test_a_distribution_bounds_the_rate_in_the_ordinary_form():
    values, labels, _ = sparse_simulation(0, n_items=60, n_columns=5, n_informative=0)
    values[:, :2] += 8 * labels[:, None]
    fit = SelectionMixture(
        covariance="full", inclusion_prior=dist.Uniform(0.2, 0.3), concentration=None, **SHORT
    ).fit(values)
    rates = fit.idata_["posterior"]["inclusion_rate"].values
    assert 0.2 < rates.min() < 0.22 < 0.28 < rates.max() < 0.3
    assert fit.idata_["posterior"]["concentration"].values.std() > 0
    assert adjusted_rand_score(labels, fit.labels_) == 1
    np.testing.assert_array_equal(fit.map_selected_, [1, 1, 0, 0, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariance": "tied"}, "covariance"),
        ({"n_factors": -1}, "n_factors"),
        ({"n_factors": 14}, "at most 12"),
        ({"n_factors": 1, "covariance": "full"}, "n_factors is for"),
        ({"concentration": 0}, "concentration"),
        ({"inclusion_prior": 1.5}, "inclusion_prior"),
        ({"inclusion_prior": [0.1, 0.2]}, "300 columns"),
        ({"inclusion_prior": np.r_[2.0, np.zeros(299)]}, "between 0 and 1.*see 0"),
        ({"inclusion_prior": dist.Normal()}, "Normal"),
        ({"inclusion_prior": stats.beta(1, 9)}, "numpyro"),
        ({"hyperparameters": {"mean_scale": 1}}, "takes only 'effect_scale'"),
        ({"hyperparameters": {"effect_scale": -1}}, "effect_scale"),
        ({"covariance": "full", "hyperparameters": {"prior_mean": [0, 1]}}, "prior_mean"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        SelectionMixture(**arguments).fit(VALUES)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_a_weak_sparse_signal(seed):
    values, labels, _ = sparse_simulation(seed)
    best = SparseSearch(Columns.standardise(values)).run(np.random.default_rng(0))[0]
    assert adjusted_rand_score(labels, best.labels) >= 0.9


@pytest.mark.parametrize("count", [1, 2, 9, 15])
def test_starts_have_the_given_count_even_among_tied_rows(count):
    search = SparseSearch(Columns.standardise(np.repeat(VALUES[::3], 3, axis=0)), count, count)
    rng = np.random.default_rng(0)
    starts = chain_starts(rival_modes(search, rng), 6, rng)
    assert [len(set(start.labels)) for start in starts] == [count] * 6


def test_diagonal_prediction_is_the_marginal_with_the_row_added():
    columns, row = Columns.standardise(VALUES[:, 15:25]), np.linspace(-1, 2, 10)
    counts, sums = cluster_sums(columns, LABELS)
    fitted = {"counts": counts, "sums": sums, "effect_scale": 2.0, "log_odds": -1.0}
    joined = np.vstack([columns.values, row])
    joined = Columns(joined - joined.mean(axis=0), np.ones((16, 1)), np.array([16.0]))
    expected = []
    for cluster in range(4):
        totals = cluster_terms(*cluster_sums(joined, np.append(LABELS, cluster)), 4.0, np).total()
        factors = log_bayes_factors(totals, joined.counts, np.sum(joined.values**2, axis=0), np)
        expected.append(-special.log_expit(1 - factors).sum())
    np.testing.assert_allclose(diagonal_log_densities(fitted, row[None])[0], expected)


def test_full_prediction_is_a_multivariate_t():
    members, rows = [VALUES[:3, :5], VALUES[3:, :5]], VALUES[:4, 5:10]
    fitted = {"mean_scale": 4.0, "covariance_shape": 3.0, "covariance_scale": 0.5}
    found = full_log_densities(fitted | {"members": members, "selected": np.ones(5, bool)}, rows)
    expected = []
    for cluster in members:
        weight, freedom = len(cluster) + 1 / 4, len(cluster) + 3
        mean = cluster.sum(axis=0) / weight
        scatter = 0.5 * np.eye(5) + cluster.T @ cluster - weight * np.outer(mean, mean)
        expected.append(
            stats.multivariate_t(mean, scatter * (1 + 1 / weight) / freedom, freedom).logpdf(rows)
        )
    np.testing.assert_allclose(found[:, 1] - found[:, 0], expected[1] - expected[0])


def searched(values):
    search = SparseSearch(Columns.standardise(values))
    return search, rival_modes(search, np.random.default_rng(0))


def test_the_search_crosses_a_strong_grouping_with_a_weak_one():
    rng = np.random.default_rng(0)
    thirds, halves = np.arange(100) * 3 // 100, rng.permutation(100) % 2
    values = rng.normal(size=(100, 2000))
    values[:, :30] += rng.normal(size=(3, 30))[thirds]
    values[:, 30:44] += 3 * halves[:, None]
    search, modes = searched(values)
    assert adjusted_rand_score(2 * thirds + halves, modes[0].labels) > 0.95
    assert factors_for(search, modes, None) is None
    starts = chain_starts(modes, 4, rng)
    assert min(adjusted_rand_score(modes[0].labels, start.labels) for start in starts) < 0.6


@pytest.mark.parametrize("seed", range(200, 204))
def test_the_search_does_as_well_as_a_climb_from_the_true_groupings(seed):
    values, groupings = competing(seed, 60, 300)
    search, modes = searched(values)
    assert modes[0].score > best_from_truth(search, groupings).score - 5


def test_a_jump_takes_chains_from_a_rival_grouping_to_the_product():
    rng, rows = np.random.default_rng(0), np.arange(15)
    values = rng.normal(size=VALUES.shape)
    values[:, :20] += 7 * (rows[:, None] % 2)
    values[:, 20:35] += 7 * (rows[:, None] < 7)
    fit = SelectionMixture(random_state=0).fit(values)
    assert fit.diagnostics_["n_starts"] == 4 and fit.diagnostics_["n_restarted"] == 0
    assert adjusted_rand_score(rows % 2 + 2 * (rows < 7), fit.labels_) == 1
    assert (fit.idata_["sample_stats"]["jumps_acceptance_rate"].mean("draw") > 0.1).all()


def test_the_full_search_scores_as_the_model_does(x64):
    odds, constants = np.linspace(-3, -1, 30), Hyperparameters(4.0, 0.5, 3.0, 2.0, 3.0, 1.0)
    likelihood = GramSelection.build(VALUES[:, :30], constants, FixedInclusion(odds))
    search, model = (
        FullSearch(likelihood, odds, 1, 15, 2.0),
        Model(DirichletProcess(2.0), likelihood, 16),
    )
    modes = search.run([], np.random.default_rng(0))[:5]
    density = jax.jit(model.log_density)
    gaps = [density({"labels": at.labels, "selected": at.selected}) - at.score for at in modes]
    assert len(gaps) > 1 and np.ptp(gaps) < 1e-8


@pytest.mark.parametrize("reach", [20, 500])
def test_one_correlated_population_calls_for_factors(reach):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 500)) + rng.normal(size=(60, 1)) * (np.arange(500) < reach)
    search, modes = searched(values)
    assert modes[0].labels.max() > 0
    assert factors_for(search, modes, None).n_factors == 1


@pytest.mark.slow
def test_shared_factors_are_not_sliced_and_do_not_hide_sparse_clusters(tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(40) % 2
    values = rng.normal(size=(40, 100)) + rng.normal(size=(40, 2)) @ rng.normal(size=(2, 100))
    values[rng.random(values.shape) < 0.03] = np.nan
    values[:, :5] += 5 * labels[:, None]
    fit = SelectionMixture(**SHORT).fit(values)
    assert fit.n_factors_ >= 2 and adjusted_rand_score(labels, fit.labels_) == 1
    assert fit.inclusion_probabilities_[:5].min() > 0.9 > fit.inclusion_probabilities_[5:].max()
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_array_equal(load(tmp_path / "fit.nc").predict(values), fit.labels_)
    assert np.isfinite(fit.score(values))


def misplaced(classes, labels):
    return len(labels) - pd.crosstab(np.asarray(classes), labels).max().sum()


@pytest.mark.slow
def test_the_defaults_converge_on_golub():
    golub = datasets.golub()
    fit = SelectionMixture(random_state=0).fit(golub.data)
    assert fit.converged_ and fit.n_factors_ > 0
    assert fit.n_clusters_ <= 8 and misplaced(golub.target, fit.labels_) <= 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Left out")
def test_the_published_setting_parts_all_from_aml(data_folder):
    estimator, values, classes = published_setting(data_folder)
    fit = estimator.set_params(n_warmup=20, n_draws=40).fit(values)
    assert misplaced(classes == "AML", fit.labels_) <= 3
    assert 3 <= fit.n_clusters_ <= 6 and 80 <= np.sum(fit.inclusion_probabilities_ > 0.7) <= 130
    assert fit.diagnostics_["n_starts"] == 4
    assert np.ptp(fit.idata_["posterior"]["log_density"].values.mean(axis=1)) < 5


def test_a_row_left_out_scores_as_a_new_row_and_the_density_is_whole():
    values, columns = VALUES[:, :4] / 3, np.eye(4, dtype=bool)
    parts = [
        Shifted(columns[0], 2.0),
        Shifted(columns[1], 0.0, 0.5, 6.0, 4.0),
        Correlated(columns[2] | columns[3], Hyperparameters(4.0, 0.5, 3.0)),
    ]
    held_out = [
        SelectionPredictive(
            np.delete(values, at, 0), np.delete(LABELS, at), parts, 1.0, np.inf
        ).log_density(values[[at]])[0]
        for at in range(15)
    ]
    law = SelectionPredictive(values, LABELS, parts, 1.0, np.inf)
    np.testing.assert_allclose(law.left_out(values), held_out)
    grid = np.linspace(-60, 60, 6001)
    for part in (*parts[:2], parts[2]._replace(columns=columns[2])):
        one = SelectionPredictive(values, LABELS, [part], 1.0, np.inf)
        masses = np.exp(one.log_density(np.tile(grid[:, None], 4))) * 0.02
        drawn = one.simulate(2000, np.random.default_rng(0))[:, part.columns.argmax()]
        assert masses.sum() == pytest.approx(1, abs=1e-3)
        assert stats.kstest(np.interp(drawn, grid + 0.01, masses.cumsum()), "uniform").pvalue > 1e-3


def test_the_fitted_rows_score_above_noise(fit):
    noise = np.random.default_rng(1).permuted(VALUES, axis=0)
    assert fit.score(VALUES) > fit.score(noise) + 10


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_traits", [0, 1, 3])
def test_clusters_in_a_row_take_no_factor_but_a_continuum_does(n_traits, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(20, 50))
    if n_traits:
        values[:, :30] += rng.normal(size=(20, n_traits)) @ rng.normal(0, 3, (n_traits, 30))
    else:
        values[:, :10] += 2.5 * np.repeat(range(4), [3, 3, 7, 7])[:, None]
    search = SparseSearch(Columns.standardise(values))
    assert (factors_for(search, rival_modes(search, rng), None) is None) == (n_traits == 0)
