"""`cluster` from end to end. Small tables reach the sampler as 60 x 4, to share one program."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score as ari

import jaxclust as jc
from benchmarks.common.simulations import kim_simulation

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SHORT_RUN = {"n_chains": 2, "n_warmup": 150, "n_draws": 150, "random_state": 0}


def correlated_clusters(sizes, seed=0):
    """Four columns that share a factor within each of three clusters."""
    rng = np.random.default_rng(seed)
    classes = np.repeat(np.arange(3), sizes)
    means = 5 * np.array([[1, -1, 1, -1], [-1, 1, 1, -1], [-1, -1, -1, 1]])
    noise = rng.normal(size=(len(classes), 4)) + 1.5 * rng.normal(size=(len(classes), 1))
    return means[classes] + noise, classes


VALUES, CLASSES = correlated_clusters([30, 20, 10])


@pytest.fixture(scope="module")
def golub():
    example = jc.datasets.golub()
    return example, jc.cluster(example.data, random_state=0)


def test_golub_gives_the_three_leukaemias(golub):
    example, fit = golub
    assert fit.converged_ and ari(example.target, fit.labels_) >= 0.8
    assert fit.structure_ == "groups" and "principal components" in fit.explanation_
    assert "caution" not in fit.markers() and "doubtful" not in str(fit.summary())
    zyxin = example.data.columns.get_loc("Zyxin (X95735_at)")
    # Sure given the labels, and less so over the resamples' partitions.
    assert fit.log_bayes_factors_[zyxin] > 5 and 0.8 < fit.inclusion_probabilities_[zyxin] < 1
    assert fit.similarity_.shape == (38, 38) and fit.tempering_ is fit.model_.tempering_
    np.testing.assert_array_equal(fit.predict(example.data), fit.labels_)
    np.testing.assert_array_equal(fit.point_estimate(), fit.labels_)


def test_a_chosen_count_is_not_stated_as_certain(golub):
    fit = golub[1]
    assert fit.n_clusters_posterior_.sum() == pytest.approx(1)
    assert fit.n_clusters_posterior_.argmax() == 3 and "votes" in fit.explanation_
    assert "Posterior of" not in str(fit.summary()) and "P(3)" not in str(fit.summary())
    assert "does not say that the count is right" in fit.convergence_message_


def test_the_results_come_from_the_draws_in_idata(golub):
    fit = golub[1]
    draws = fit.idata_["partitions"]["labels"].values.reshape(-1, 38)
    together = np.mean(draws[:, :, None] == draws[:, None], axis=0)
    np.testing.assert_allclose(fit.similarity_, together)
    counts = np.bincount([len(set(draw)) for draw in draws])
    np.testing.assert_allclose(fit.n_clusters_posterior_, counts / len(draws))
    # Some patients lie between the leukaemias, and resampling shows it.
    own = fit.membership_[np.arange(38), fit.labels_]
    assert np.median(own) > 0.9 and own.min() < 0.8


def test_a_count_that_is_asked_for_and_another_order_of_the_rows_change_nothing(golub):
    (example, fit), order = golub, np.random.default_rng(0).permutation(38)
    given = jc.cluster(example.data.iloc[order], 5, n_chains=3, n_draws=7, random_state=0)
    assert ari(given.labels_, fit.labels_at(5)[order]) == 1
    assert given.idata_["partitions"]["labels"].shape == (3, 7, 38) and not given.converged_
    assert list(given.n_clusters_posterior_) == [0, 0, 0, 0, 0, 1]
    assert "number of clusters:" not in str(given.summary())


def test_every_count_has_its_partition_also_after_saving(golub, tmp_path):
    golub[1].save(tmp_path / "fit.nc")
    fit = jc.load(tmp_path / "fit.nc")
    table = fit.alternatives_
    assert list(table.index) == list(table["n_clusters"]) == list(range(1, 11))
    assert [fit.labels_at(count).max() + 1 for count in table.index] == list(table.index)
    assert list(table.index[table["reported"]]) == [3]
    np.testing.assert_array_equal(fit.labels_at(3), fit.labels_)
    assert table.loc[3, "supported"] and not table.loc[[1, 10], "supported"].any()
    assert (
        table.loc[3, "log_evidence"] > 10 and table.loc[3, "firmness"] > table.loc[10, "firmness"]
    )
    with pytest.raises(ValueError, match="k must be an integer from 1 to 10"):
        fit.labels_at(11)


def test_noise_columns_are_set_aside_and_new_rows_are_predicted():
    def table(values):
        noise = np.random.default_rng(len(values)).normal(size=(len(values), 40))
        return pd.DataFrame(np.column_stack([np.ones(len(values)), noise, values]))

    with pytest.warns(UserWarning, match="constant"):
        fit = jc.cluster(table(VALUES), **SHORT_RUN)
    np.testing.assert_array_equal(fit.labels_, CLASSES)
    assert fit.membership_.max(axis=1).min() > 0.95
    assert list(np.flatnonzero(fit.inclusion_probabilities_ > 0.5)) == [41, 42, 43, 44]
    assert "the other 40 look like noise" in fit.explanation_
    np.testing.assert_allclose(fit.means_[0, 41:], VALUES[:30].mean(axis=0), atol=0.05)
    new, classes = correlated_clusters([9, 9, 9], seed=1)
    np.testing.assert_array_equal(fit.predict(table(new)), classes)


def test_one_correlated_or_heavy_tailed_population_is_one_cluster():
    rng = np.random.default_rng(0)
    gaussian = rng.normal(size=(60, 4)) + 1.5 * rng.normal(size=(60, 1))
    heavy = gaussian / np.sqrt(rng.chisquare(3, (60, 1)) / 3)
    fits = [jc.cluster(values, **SHORT_RUN) for values in (gaussian, heavy)]
    assert [fit.n_clusters_ for fit in fits] == [1, 1]
    assert list(fits[0].alternatives_["supported"]) == [True] + [False] * 9
    assert fits[0].labels_at(2).max() == 1 and "do not support" in fits[0].explanation_
    assert not fits[0].inclusion_probabilities_.any()
    assert "no split beats one population" in str(fits[0].summary()).splitlines()[0]
    light, wide = (fit.model_.hyperparameters_["tail_freedom"] for fit in fits)
    assert wide < 8 < light


def test_text_beside_the_numbers_is_set_aside_and_not_needed_again():
    table = pd.DataFrame(VALUES).assign(name=[f"sample {row}" for row in range(60)])
    with pytest.warns(UserWarning, match="Set aside 1 column.*'name'"):
        fit = jc.cluster(table, **SHORT_RUN)
    assert list(fit.annotations_) == ["name"]
    for rows in (table, VALUES):
        np.testing.assert_array_equal(fit.predict(rows), CLASSES)


def test_copies_of_rows_are_not_clusters_and_the_fit_reports(tmp_path):
    values = np.tile(VALUES, (3, 1))
    fit = jc.cluster(values, **SHORT_RUN)
    np.testing.assert_array_equal(fit.labels_, np.tile(CLASSES, 3))
    for labels in (fit.labels_at(5), fit.point_estimate("map")):
        np.testing.assert_array_equal(labels, np.tile(labels[:60], 3))
    fit.save(tmp_path / "fit.nc")
    page = jc.load(tmp_path / "fit.nc").report(tmp_path / "fit.html", values)
    assert "60 of the 180 rows" in page.read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_few_columns_among_a_thousand_are_found():
    values, labels, informative = kim_simulation(0)
    fit = jc.cluster(values, **SHORT_RUN)
    assert ari(labels, fit.labels_) == ari(labels, fit.predict(values)) == 1
    selected = fit.inclusion_probabilities_ > 0.5
    assert selected[informative].sum() >= 15 and selected[~informative].sum() <= 1


def test_clusters_forced_on_one_population_carry_a_caution(tmp_path):
    fit = jc.cluster(correlated_clusters([60, 0, 0])[0], 2, **SHORT_RUN)
    assert fit.structure_ == "none" and fit.n_clusters_ == 2
    cautions = fit.markers()["caution"]
    assert len(cautions) and cautions.str.startswith("No split of these rows beats").all()
    page = fit.report(tmp_path / "fit.html").read_text(encoding="utf-8")
    assert '<p class="answer">No split of these rows beats' in page


def test_a_wild_cell_is_named_and_changes_nothing():
    values = VALUES.copy()
    values[7, 2] = 9999
    with pytest.warns(UserWarning, match="wild cell.*row 7, column 2, which holds 9999"):
        fit = jc.cluster(values, **SHORT_RUN)
    np.testing.assert_array_equal(fit.labels_, CLASSES)
    assert "9999" in fit.cautions_[0] and fit.markers()["mean"].abs().max() < 10


def test_a_checkpoint_goes_on_without_preparing_or_searching_again(tmp_path, monkeypatch):
    options = SHORT_RUN | {"checkpoint": tmp_path / "run.npz", "random_state": None}
    overlapping = VALUES + 4 * np.random.default_rng(0).normal(size=VALUES.shape)
    first = jc.cluster(overlapping, 3, **options)
    for name in ("estimator.decided", "levels.searched"):
        monkeypatch.setattr(f"jaxclust._auto.{name}", None)
    longer = jc.cluster(overlapping, 3, **options | {"n_draws": 200})
    draws = [fit.idata_["partitions"]["labels"].values for fit in (first, longer)]
    np.testing.assert_array_equal(draws[1][:, :150], draws[0])
    assert draws[1].shape[1] == 200 and longer.explanation_.count("pooled") == 1
