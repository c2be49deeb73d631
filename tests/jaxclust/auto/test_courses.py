"""Genes by the shape of their course."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_rand_score as ari

import jaxclust as jc
from benchmarks.accuracy.study_simulations import TIMES, courses
from jaxclust._auto.explanation import advice_on_courses
from jaxclust._prepare.courses import CourseShapes, times_in
from jaxclust._read.conversion import as_table

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

TABLE, CLASSES = courses(np.random.default_rng(0), 400)


@pytest.fixture(scope="module")
def fit():
    return jc.cluster(TABLE, normalize="profile", n_chains=2, n_draws=64, random_state=0)


def is_flat(table):
    return CourseShapes().fit(as_table(table)).values[:, -1] > 0


def test_modules_are_found_among_flat_genes(fit):
    assert ari(CLASSES, fit.labels_) > 0.9
    assert np.mean((fit.labels_ == fit.flat_cluster_) == (CLASSES == 0)) > 0.97
    assert f"set apart as cluster {fit.flat_cluster_}" in fit.explanation_
    np.testing.assert_allclose(fit.membership_.sum(axis=1), 1)
    for count in fit.alternatives_.index:
        assert len(set(fit.labels_at(count))) == count
    assert fit.alternatives_["reported"].idxmax() == fit.n_clusters_


def test_new_genes_go_by_shape_whatever_their_level(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    table, classes = courses(np.random.default_rng(1), 300)
    assert ari(classes, jc.load(tmp_path / "fit.nc").predict(table + 1)) > 0.9


@pytest.mark.parametrize("share", [0, 0.7, 1])
def test_flat_genes_are_found_however_many(share):
    table, classes = courses(np.random.default_rng(2), 1000, flat=share)
    assert np.mean(is_flat(table) == (classes == 0)) > 0.98


def test_noise_alone_has_no_module():
    with pytest.warns(UserWarning, match="Hardly any row changes"):
        fit = jc.cluster(courses(np.random.default_rng(2), 120, flat=1)[0], normalize="profile")
    assert fit.n_clusters_ == 1 and fit.structure_ == "none"


def test_counts_at_uneven_depths_do_not_all_change():
    rng = np.random.default_rng(3)
    table, classes = courses(rng, 1000, gaps=0)
    counts = rng.poisson(2**table * rng.uniform(0.3, 3, len(TIMES)))
    assert np.mean(is_flat(counts) == (classes == 0)) > 0.85


def test_a_gap_is_filled_by_the_course():
    table, classes = courses(np.random.default_rng(4), 1000, gaps=0)
    (step := CourseShapes()).fit(as_table(table))
    changing = table[classes > 0]
    whole, gappy = (
        step.transform(as_table(at)).values
        for at in (changing, changing.mask(np.broadcast_to(TIMES == 10, changing.shape)))
    )
    assert np.quantile(np.sum(whole[:, :-1] * gappy[:, :-1], axis=1), 0.05) > 0.95


@pytest.mark.parametrize(
    ("names", "times"),
    [
        (["0", "7.5", "60"], [0, 7.5, 60]),
        (["heat 05 min hs-1", "heat 10 min hs-1"], [5, 10]),
        (["30min", "2h"], None),
        (["liver", "lung"], None),
    ],
)
def test_times_come_from_the_names(names, times):
    np.testing.assert_equal(times_in(np.array(names, object)), times and np.array(times, float))


@pytest.mark.parametrize("table", [None, TABLE])
def test_each_module_has_a_panel_on_a_true_time_axis(fit, table):
    figure = Figure()
    jc.plots.profiles(fit, table, ax=figure.subplots())
    assert len(figure.axes) == fit.n_clusters_
    assert all((panel.lines[-1].get_xdata() == TIMES).all() for panel in figure.axes)
    assert "flat" in figure.axes[fit.flat_cluster_].get_title()


def test_only_many_rows_of_like_columns_are_told_to_try_it():
    table = courses(np.random.default_rng(5), 2000)[0]
    assert 'normalize="profile"' in advice_on_courses(as_table(table))
    assert not advice_on_courses(as_table(table * np.geomspace(1, 100, len(TIMES))))
    assert not advice_on_courses(as_table(table[:100]))


def test_two_columns_have_no_shape():
    with pytest.raises(ValueError, match="at least three columns"):
        jc.cluster(pd.DataFrame(TABLE.iloc[:, :2]), normalize="profile")
