"""Replicates, a few known classes, and unlike groupings of the same rows."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score as ari

import jaxclust as jc
from benchmarks.accuracy.study_simulations import crossed, few_labels

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SHORT_RUN = {"n_chains": 2, "n_draws": 64, "random_state": 0}
VALUES, (STRONG, WEAK) = crossed(np.random.default_rng(0), 60, 400, (120, 40), (2, 3), 1.5, 60)


def visits(shift=0):
    """30 patients x 6 visits. A patient's visits are alike."""
    rng = np.random.default_rng(0)
    patients = rng.normal(size=(30, 6)) + shift * (np.arange(30) % 2)[:, None]
    values = np.repeat(patients, 6, axis=0) + rng.normal(0, 0.3, (180, 6))
    return pd.DataFrame(values, np.repeat([f"P{at:02}" for at in range(30)], 6))


@pytest.mark.filterwarnings("error::UserWarning")
def test_visits_of_one_population_are_one_cluster():
    fit = jc.cluster(table := visits(), groups=table.index, **SHORT_RUN)
    assert fit.n_clusters_ == 1 and "30 groups counted once" in fit.explanation_


def test_ids_that_repeat_point_to_groups():
    with pytest.warns(UserWarning, match="30 ids each occur 6 times.*`groups`"):
        jc.cluster(visits().iloc[:, :2], 1, **SHORT_RUN)


@pytest.mark.parametrize("is_mixed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_group_ends_in_one_cluster_and_counts_once(is_mixed):
    table = visits(5).add_prefix("m").rename_axis("patient").reset_index()
    classes = np.arange(180) // 6 % 2
    table.iloc[0, 1:] += 5  # One visit that looks like the other class.
    if is_mixed:
        table["smokes"] = np.where(classes ^ (np.arange(180) % 7 == 0), "yes", "no")
    fit = jc.cluster(table, groups="patient", **SHORT_RUN)
    assert ari(classes, fit.labels_) == 1
    once = jc.cluster(table.iloc[1::6, 1:], **SHORT_RUN)
    assert fit.markers()["log_bayes_factor"].max() < 2 * once.markers()["log_bayes_factor"].max()
    assert np.nanmax(fit.log_bayes_factors_) < 2 * np.nanmax(once.log_bayes_factors_)


@pytest.mark.parametrize("n_labelled_classes", [3, 2])
def test_a_few_labels_steer_to_their_grouping(n_labelled_classes):
    known = few_labels(WEAK, 14, n_labelled_classes)
    fit = jc.cluster(VALUES, known_classes=known, **SHORT_RUN)
    assert ari(WEAK, fit.labels_) > 0.9 and "chose the columns" in fit.explanation_
    assert (
        fit.inclusion_probabilities_[120:160].mean()
        > 0.7
        > 0.1
        > fit.inclusion_probabilities_[:120].mean()
    )
    assert ari(WEAK, fit.predict(VALUES)) > 0.9


@pytest.mark.slow
def test_labels_hold_against_the_data_and_go_by_name():
    table = pd.DataFrame(VALUES[:, 160:340], [f"s{row}" for row in range(60)])
    known = pd.Series(list("abab"), ["s9", "s3", "s20", "s41"])
    fit = jc.cluster(table, known_classes=known, **SHORT_RUN)
    assert fit.structure_ == "none" and fit.n_clusters_ == 2
    assert ari(known, fit.labels_[[9, 3, 20, 41]]) == 1 == fit.membership_[9].max()


@pytest.mark.slow
def test_y_is_ignored():
    estimator = jc.AutoClustering(**SHORT_RUN)
    np.testing.assert_array_equal(
        estimator.fit(VALUES, WEAK).labels_, estimator.fit(VALUES).labels_
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": np.arange(60) // 2, "known_classes": STRONG}, "contradicts groups"),
        ({"groups": np.arange(59)}, "one entry for each of the 60 rows"),
        ({"groups": [None, *range(59)]}, "no value for 0"),
        ({"groups": np.zeros(60)}, "too few"),
        ({"groups": "patient"}, "no column 'patient'"),
        ({"known_classes": WEAK, "n_clusters": 2}, "more than n_clusters=2"),
        ({"known_classes": {"nobody": "a"}}, "matched to the rows by name"),
    ],
)
def test_what_cannot_be_so_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.cluster(VALUES, **arguments)


@pytest.fixture(scope="module")
def found():
    return jc.groupings(VALUES, **SHORT_RUN)


@pytest.mark.slow
def test_crossed_groupings_come_apart_strongest_first(found):
    first, second = (fit for fit in found if fit.structure_ == "groups")
    assert ari(STRONG, first.labels_) == 1 and ari(WEAK, second.labels_) > 0.9
    assert second.markers()["variable"].between(120, 159).mean() > 0.9
    assert found.summary()["clusters"].tolist()[:2] == [2, 3]


@pytest.mark.slow
def test_one_report_sets_them_against_the_sheet(found, tmp_path):
    sheet = pd.DataFrame({"batch": STRONG, "disease": np.array(list("abc"))[WEAK]})
    assert found.summary(sheet)["follows"].tolist()[:2] == ["batch", "disease"]
    page = found.report(tmp_path / "report.html", VALUES, annotations=sheet).read_text()
    assert "Grouping 1" in page and "follows disease" in page and page.count("<img") > 2


@pytest.mark.slow
def test_one_population_has_no_grouping():
    (fit,) = jc.groupings(VALUES[:, 160:], **SHORT_RUN)
    assert fit.structure_ == "none"
