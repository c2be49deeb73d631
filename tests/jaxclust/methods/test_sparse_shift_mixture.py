"""SparseShiftMixture from a user's side. The tables share one shape, and so one compilation."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import jaxclust as jc
from jaxclust._methods.sparse_shift.floors import expected, find_floors
from jaxclust._methods.sparse_shift.sampler import SparseShiftSampler
from jaxclust._methods.sparse_shift.starts import diagonal_modes, find_modes, starting_labels
from jaxclust._methods.sparse_shift.tails import SoftenTails, tail_freedom
from jaxclust._read.table import standardise
from jaxclust._sampling.driver import Driver

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

LABELS = np.repeat([0, 1, 2], [10, 8, 6])
SHIFTS = np.zeros((3, 40))
SHIFTS[1, :5], SHIFTS[2, 5:10] = 2.0, -2.5


def noise(seed=0):
    return 0.5 * np.random.default_rng(seed).standard_normal((24, 40))


def table():
    return noise() + SHIFTS[LABELS] + np.linspace(5, 9, 40)


def fitted(values, **arguments):
    short = {"n_chains": 2, "n_warmup": 100, "n_draws": 100, "random_state": 0}
    return jc.SparseShiftMixture(**short | arguments).fit(values)


@pytest.fixture(scope="module")
def frame():
    frame = pd.DataFrame(table()).add_prefix("gene ")
    frame.insert(0, "flat", 1.0)
    return frame


@pytest.fixture(scope="module")
def fit(frame):
    with pytest.warns(UserWarning, match="flat"):
        return fitted(frame, init=["one-cluster", "singletons"])


def test_each_cluster_is_credited_with_its_own_markers(fit):
    np.testing.assert_array_equal(fit.labels_, LABELS)
    markers = fit.markers_.query("probability > 0.9").groupby("cluster")["variable"].agg(set)
    assert markers.to_dict() == {
        1: {f"gene {column}" for column in range(5)},
        2: {f"gene {column}" for column in range(5, 10)},
    }
    assert np.flatnonzero(fit.inclusion_probabilities_ > 0.9).tolist() == list(range(1, 11))


def test_results_are_in_the_datas_units_and_column_order(fit):
    np.testing.assert_allclose(fit.shifts_, np.pad(SHIFTS, [(0, 0), (1, 0)]), atol=0.4)
    np.testing.assert_allclose(fit.means_[:, 1:], SHIFTS + np.linspace(5, 9, 40), atol=0.5)
    np.testing.assert_allclose(fit.standard_deviations_[:, 1:], 0.5, atol=0.1)
    concentrations = {name for name in fit.idata_["posterior"] if "concentration" in name}
    assert len(concentrations) == 4


def test_results_given_the_number_of_clusters(fit):
    given = fit.given_n_clusters(3)
    assert given.probability == fit.n_clusters_posterior_[3] > 0.5
    np.testing.assert_array_equal(given.labels, LABELS)
    np.testing.assert_allclose(given.shifts, fit.shifts_, atol=0.1)
    with pytest.raises(ValueError, match="results for: 3"):
        fit.given_n_clusters(9)


def test_a_saved_fit_predicts_rows_with_missing_cells(fit, frame, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    rows = frame.copy()
    rows.iloc[:, 1:] += noise(1) - noise(0)
    rows.iloc[:, ::3] = np.nan
    np.testing.assert_array_equal(loaded.predict(rows), LABELS)
    pd.testing.assert_frame_equal(
        loaded.given_n_clusters(3).markers, fit.given_n_clusters(3).markers
    )


def test_units_do_not_matter():
    fit = fitted(1000 * table() + 1e8)
    np.testing.assert_array_equal(fit.labels_, LABELS)
    np.testing.assert_allclose(fit.shifts_ / 1000, SHIFTS, atol=0.4)


def test_half_the_cells_missing_breeds_no_singletons():
    values = np.where(np.random.default_rng(1).random((24, 40)) < 0.5, np.nan, table())
    fit = fitted(values)
    assert fit.n_clusters_ == 3
    assert adjusted_rand_score(LABELS, fit.labels_) > 0.8


def test_noise_gives_one_cluster_and_no_markers():
    fit = fitted(noise() + 100 * noise(1)[0])
    assert fit.n_clusters_ == 1
    assert fit.markers_.empty
    assert fit.inclusion_probabilities_.max() < 0.5


def test_a_wild_value_leaves_the_traces_finite():
    values = table()
    values[3, 20] = 1e6
    posterior = fitted(values).idata_["posterior"]
    assert all(np.isfinite(posterior[name]).all() for name in posterior)


def test_columns_in_different_units_are_pointed_out():
    with pytest.warns(UserWarning, match="expects one unit"):
        fitted(noise() * np.geomspace(1, 1e4, 40), n_warmup=0, n_draws=2)


def test_rows_marked_by_their_own_extremes_are_pointed_out():
    values = noise() + 30 * np.eye(24, 40) * (np.arange(40) < 10)
    with pytest.warns(UserWarning, match="clusters of their own"):
        fitted(values, init="singletons", tail_freedom=None)


def test_the_inclusion_prior_decides_a_doubtful_marker():
    values = table()
    values[LABELS == 1, 20] += 1.0
    low, high = (fitted(values, inclusion_prior=mean) for mean in (1e-9, 0.1))
    assert low.inclusion_probabilities_[20] < 0.5 < high.inclusion_probabilities_[20]


def test_added_slots_are_empty():
    model = jc.SparseShiftMixture(variance_shifts=True)._model(standardise(table()), 7.0, 0.5, 3)
    sampler = SparseShiftSampler(model)
    narrow = sampler.start(LABELS)
    wide = sampler.widen(narrow, 5)
    for name, start in sampler.with_slots(5).start(LABELS).items():
        np.testing.assert_array_equal(wide[name], start)
    assert (wide["factor"].shape, wide["factor"].min()) == ((5, 40), 1)


@pytest.mark.parametrize(
    "argument",
    [
        {"init": "k-means"},
        {"init": []},
        {"inclusion_prior": 1},
        {"variance_shifts": 2},
        {"tail_freedom": "heavy"},
        {"tail_freedom": 0},
        {"column_priors": "normal"},
        {"variance_shifts": True, "column_priors": "conjugate"},
        {"concentration": stats.gamma(1)},
    ],
)
def test_a_bad_argument_is_named(argument):
    with pytest.raises(ValueError, match=next(iter(argument))):
        fitted(noise(), **argument)


def test_a_floor_is_a_least_value_far_commoner_than_any_other():
    columns = [[0, 0, 0, 1, 2, 3], [0, 0, 1, 2, 3, 4], [0, 0, 0, 1, 1, 1], [2, 2, 2, np.nan, 5, 7]]
    np.testing.assert_array_equal(find_floors(np.transpose(columns)), [0, np.nan, np.nan, 2])


@pytest.mark.slow
def test_values_cut_off_at_a_floor_breed_no_clusters():
    values = noise() + SHIFTS[LABELS]
    values[:, 10:] = np.maximum(values[:, 10:], 0.4)
    fit = fitted(values, init=["search", "singletons"], n_warmup=300)
    np.testing.assert_array_equal(fit.labels_, LABELS)
    np.testing.assert_array_equal(fit.floors_, np.repeat([np.nan, 0.4], [10, 30]))
    np.testing.assert_allclose(np.median(fit.standard_deviations_[:, 10:]), 0.5, atol=0.1)
    np.testing.assert_array_equal(fit.predict(values), LABELS)
    assert fitted(values, censor_floors=False, init="singletons").n_clusters_ > 3


@pytest.mark.slow
def test_variance_shifts_find_columns_that_differ_in_spread_alone():
    labels = np.repeat([0, 1], [36, 24])
    values = np.random.default_rng(0).standard_normal((60, 40))
    values[labels == 1, :10] *= 4
    fit = fitted(values, n_clusters=2, variance_shifts=True, n_warmup=200)
    np.testing.assert_array_equal(fit.labels_, labels)
    assert np.flatnonzero(fit.inclusion_probabilities_ > 0.9).tolist() == list(range(10))
    ratios = fit.standard_deviations_[1] / fit.standard_deviations_[0]
    np.testing.assert_allclose(ratios, np.repeat([4, 1], [10, 30]), rtol=0.3)


def test_fresh_rows_score_near_their_true_density(fit, frame):
    rows = frame.copy()
    rows.iloc[:, 1:] += noise(1) - noise(0)
    true = (
        stats.norm(0, 0.5).logpdf(noise(1)).sum(axis=1) + np.log(np.bincount(LABELS) / 24)[LABELS]
    )
    assert true.mean() - 3 < fit.score(rows) < true.mean() + 1


@pytest.mark.parametrize("n_rows", [24, 100])
@pytest.mark.parametrize("freedom", [2, 4, np.inf])
def test_the_tails_are_those_of_the_noise_and_not_of_the_clusters(freedom, n_rows):
    labels, rng = np.repeat([0, 1, 2], [n_rows - 10, 6, 4]), np.random.default_rng(0)
    values = stats.t(freedom).rvs((n_rows, 600), rng) + 10 * (labels[:, None] == np.arange(600) % 3)
    values[rng.random(values.shape) < 0.1] = np.nan
    assert tail_freedom(values, labels) == pytest.approx(freedom, rel=0.3)


def test_softening_is_undone_and_has_the_jacobian_that_scores_use():
    values = np.maximum(stats.t(3).rvs((30, 4), np.random.default_rng(0)), [-0.5, -99, -99, -99])
    step = SoftenTails.suited_to(values, np.arange(30) % 2, 3.0, find_floors(values))
    np.testing.assert_allclose(step.restored(step.softened(values)), values)
    slopes = (step.softened(values + 1e-6) - step.softened(values - 1e-6)) / 2e-6
    slopes[values[:, 0] == -0.5, 0] = 1
    found = step.log_jacobian(SimpleNamespace(values=values))
    np.testing.assert_allclose(found, np.log(slopes).sum(axis=1), atol=1e-6)


def test_cells_at_a_floor_get_the_mean_and_the_squares_that_they_had():
    whole = np.random.default_rng(0).normal(3, 2, (20_000, 3))
    floors = np.array([-99, 2, 4])
    completed, hidden = expected(np.maximum(whole, floors), whole <= floors)
    np.testing.assert_allclose(completed.mean(axis=0), 3, atol=0.1)
    np.testing.assert_allclose(completed.var(axis=0) + hidden / len(whole), 4, rtol=0.05)


def test_heavy_tails_buy_no_singletons():
    tailed = table() - noise() + 0.5 * stats.t(2).rvs((24, 40), np.random.default_rng(0))
    tailed += SHIFTS[LABELS]
    assert fitted(tailed, tail_freedom=None, init="singletons").n_clusters_ > 8
    fit = fitted(tailed, init=["search", "singletons"])
    # The first row's wild cells fall on two of another cluster's five markers, so it may be alone.
    np.testing.assert_array_equal(fit.labels_[1:], LABELS[1:])
    np.testing.assert_array_equal(fit.predict(tailed), fit.labels_)
    assert "Student t" in fit.explanation_
    marked = SHIFTS != 0
    assert np.median(fit.shifts_[:3][marked] / SHIFTS[marked]) == pytest.approx(2, rel=0.2)


@pytest.mark.slow
def test_among_many_markers_chains_from_the_papers_two_starts_meet(tmp_path):
    rng, shifts = np.random.default_rng(0), np.zeros((3, 400))
    shifts[1, :60], shifts[2, 60:120] = 6, -6
    values = np.maximum(rng.normal(shifts[LABELS]), -6.5) + np.arange(400) / 100
    values[rng.random(values.shape) < 0.05] = np.nan
    model = jc.SparseShiftMixture(
        init=["one-cluster", "singletons"],
        concentration=distributions.Uniform(0.1, 0.6),
        tail_freedom=10,
        n_draws=100,
        checkpoint=tmp_path / "run.nc",
        random_state=0,
    )
    fit = model.fit(values).set_params(n_draws=400).fit(values)
    assert fit.converged_
    assert "summed out" in fit.explanation_
    np.testing.assert_array_equal(fit.labels_, LABELS)
    assert np.mean((fit.marker_probabilities_ > 0.5) == (shifts != 0)) > 0.98
    assert np.abs(fit.means_ - shifts - np.arange(400) / 100).mean() < 0.35
    np.testing.assert_allclose(fit.idata_["log_prior"]["concentration"], -np.log(0.5))
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.predict(values), LABELS)
    assert loaded.score(values) == pytest.approx(fit.score(values))


def found_in(values):
    columns = standardise(values)
    model = jc.SparseShiftMixture()._model(columns, 0.0, np.median(columns.scale), 1)
    censored, rng = values <= find_floors(values), np.random.default_rng(0)
    return find_modes(model, censored, *diagonal_modes(values, censored, (1, len(values)), rng))


def test_the_search_crosses_competing_groupings_and_ranks_them(x64):
    rng = np.random.default_rng(0)
    thirds, halves = np.arange(48) % 3, np.arange(48) // 24
    values = rng.standard_normal((48, 300))
    values[:, :30] += 2.5 * (thirds[:, None] == np.arange(30) % 3)
    values[:, 30:44] += 4 * halves[:, None]
    found = found_in(np.maximum(values, -1))
    assert adjusted_rand_score(2 * thirds + halves, found.modes[0].labels) == 1
    assert found.modes[0].score > max(map(found.search.score, (thirds, halves))) + 10
    starts = starting_labels(found, ["search"] * 4, (1, 48), False, rng)
    assert all(found.search.score(labels) > found.modes[0].score - 10 for labels in starts)


def test_the_search_finds_one_cluster_in_noise(x64):
    assert not found_in(noise()).modes[0].labels.any()


def test_an_interruption_after_the_run_keeps_it(monkeypatch):
    def interrupted(driver, n_rounds, every, further=Driver.further_positions):
        yield from further(driver, 2, every)
        raise KeyboardInterrupt

    monkeypatch.setattr(Driver, "further_positions", interrupted)
    assert fitted(table(), n_warmup=10, n_draws=10).means_.shape[1] == 40
