"""`LatentClassMixture` on mixed tables. NumPy decides the count, so most tests sample nothing."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import jaxclust as jc
from benchmarks.accuracy.latent_class_simulations import DESIGNS, classes, observed
from jaxclust._methods.latent_class.columns import Families
from jaxclust._methods.latent_class.separation import GAP, separation
from jaxclust._methods.latent_class.survey import Survey
from jaxclust._read.mixed import mixed_table

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

RUN = {"n_warmup": 50, "n_draws": 100, "random_state": 0}
X, TRUTH = DESIGNS["two, correlated 0.5"](np.random.default_rng(0))


def surveyed(frame):
    table = mixed_table(frame)
    families = Families.of(table.values, np.array([*map(bool, table.levels)]))
    return Survey(table.values, families, families.likelihood(table.values), 1, len(frame))


@pytest.fixture(scope="module")
def fit():
    return jc.LatentClassMixture(**RUN).fit(X)


def test_classes_of_correlated_columns_are_fused_into_the_true_clusters(fit):
    assert adjusted_rand_score(TRUTH, fit.labels_) > 0.9
    assert fit.n_classes_posterior_[:4].sum() == 0 and "fused" in fit.explanation_
    assert fit.column_types_[:4].tolist() == ["continuous", "binary", "count", "categorical"]
    np.testing.assert_array_equal(fit.partitions_[1], fit.labels_)
    assert [len(set(own)) for own in fit.partitions_[:4]] == [1, 2, 3, 4]


def test_results_speak_in_levels_and_shares(fit):
    shares = pd.crosstab(X["categorical 3"], fit.labels_, normalize="columns")
    np.testing.assert_allclose(fit.shares_.loc["categorical 3"], shares, atol=0.03)
    means = X["count 2"].groupby(fit.labels_).mean()
    np.testing.assert_allclose(fit.means_[:, 2], means, rtol=0.05)
    assert ("binary 1", "yes") in fit.markers().set_index(["variable", "level"]).index


def test_an_unseen_level_is_missing_before_and_after_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jc.load(tmp_path / "fit.nc")
    with pytest.warns(UserWarning, match="'maybe' in 'binary 1'"):
        unseen = loaded.predict_proba(X.assign(**{"binary 1": "maybe"}))
    np.testing.assert_array_equal(unseen, fit.predict_proba(X.assign(**{"binary 1": None})))
    assert np.mean(unseen.argmax(axis=1) == fit.labels_) > 0.95
    pd.testing.assert_frame_equal(loaded.shares_, fit.shares_)


@pytest.mark.parametrize(
    ("column", "grid", "step"),
    [
        ("categorical 3", list("abcd"), 1),
        ("count 2", np.arange(400), 1),
        ("skewed 4", np.geomspace(1e-4, 1e4, 600), np.gradient(np.geomspace(1e-4, 1e4, 600))),
    ],
)
def test_a_column_alone_has_a_density_that_sums_to_one(fit, column, grid, step):
    rows = pd.DataFrame(np.nan, range(len(grid)), X.columns).assign(**{column: grid})
    assert np.sum(np.exp(fit.score_samples(rows)) * step) == pytest.approx(1, abs=0.005)


@pytest.mark.slow
def test_the_vectorised_program_finds_the_same_clusters(fit):
    wide = jc.LatentClassMixture(vectorize=True, **RUN).fit(X)
    np.testing.assert_allclose(wide.membership_, fit.membership_, atol=0.3)


@pytest.mark.slow
def test_ten_columns_are_found_among_two_hundred():
    frame, _ = classes(2, 1.5, 200, 0, np.random.default_rng(0))
    chosen = jc.LatentClassMixture(**RUN).fit(frame).inclusion_probabilities_ > 0.5
    assert chosen[:10].sum() >= 9 and chosen[10:].sum() <= 1


@pytest.mark.parametrize("design", ["one, all correlated 0.6", "one, five pairs 0.9"])
def test_one_population_with_correlated_columns_is_one_cluster(design):
    survey = surveyed(DESIGNS[design](np.random.default_rng(0))[0])
    assert survey.n_classes > 2 and not survey.count().groups.any()


def counts_found(design, n_tables):
    found = []
    for seed in range(n_tables):
        survey = surveyed(DESIGNS[design](np.random.default_rng(seed))[0])
        count = survey.count()
        found.append(
            count.most or survey.n_classes if count.groups is None else count.groups.max() + 1
        )
    return found


@pytest.mark.parametrize(
    ("design", "count"),
    [
        pytest.param("one, 120 rows correlated 0.3", 1, id="too few rows for a significant lead"),
        pytest.param("one, 2,000 rows of two traits", 1, id="the long tail of a count"),
        pytest.param("three, correlated 0.5", 3, id="thin slices of a cluster"),
    ],
)
def test_dependence_adds_no_cluster(design, count):
    assert counts_found(design, 4) == [count] * 4


def test_classes_with_independent_columns_are_all_kept_though_no_gap_parts_them():
    assert counts_found("five, overlapping", 3) == [5] * 3


def test_a_few_copied_rows_do_not_hide_classes_that_overlap():
    rng = np.random.default_rng(0)
    truth = rng.integers(2, size=400)
    marks = rng.random((400, 40)) < np.where(truth[:, None] == np.arange(40) % 2, 0.62, 0.38)
    marks[:8], truth[:8] = rng.random(40) < 0.5, 2
    marks[:, 2] = marks[:, 0] ^ (rng.random(400) < 0.25)
    survey = surveyed(pd.DataFrame(marks).add_prefix("mark "))
    count = survey.count()
    assert count.groups is None and survey.count(is_wary=False).groups.max() == 1
    assert adjusted_rand_score(truth, survey.best_labels(count.most or survey.n_classes)) > 0.6


def test_independent_columns_are_held_to_one_cluster():
    assert surveyed(DESIGNS["one, independent"](np.random.default_rng(0))[0]).count().most == 1


def test_a_column_that_copies_another_makes_no_clusters():
    rng = np.random.default_rng(0)
    stage = rng.choice(list("abcd"), 300)
    grade = np.where(rng.random(300) < 0.95, stage, rng.permutation(stage))
    survey = surveyed(observed(rng.normal(size=(300, 5)), rng).assign(stage=stage, grade=grade))
    assert survey.n_classes > 2 and not survey.count().groups.any()


def test_overlapping_classes_stand_where_their_columns_are_independent():
    survey = surveyed(DESIGNS["two, overlapping"](np.random.default_rng(0))[0])
    assert survey.n_classes == 2 and survey.count().rule != "fused"


def test_a_run_that_cannot_recover_a_chain_starts_none_in_a_far_lower_mode():
    survey = surveyed(DESIGNS["four"](np.random.default_rng(0))[0])
    counts = {
        can_recover: [
            len(set(at)) for at in survey.starts(2, 8, can_recover, np.random.default_rng(0))[0]
        ]
        for can_recover in (True, False)
    }
    assert counts == {True: [4, 5], False: [4, 4]}


def test_the_gap_is_that_of_a_uniform_cut_in_half():
    rng = np.random.default_rng(0)
    flat, normal = rng.uniform(-1, 1, (20_000, 1)), rng.normal(size=(20_000, 1))
    assert separation(flat, 0, flat[:, 0] > 0) == pytest.approx(GAP, rel=0.04)
    assert all(separation(normal, 0, normal[:, 0] > cut) < 9 for cut in (0, 1, 2.5))
