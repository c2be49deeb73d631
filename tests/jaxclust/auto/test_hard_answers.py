"""Tables on which a wrong count, or a sure one, comes easily."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score as ari

import jaxclust as jc
from benchmarks.accuracy.auto_simulations import (
    MEASURED_POPULATIONS,
    OTHER_POPULATIONS,
    equidistant,
    faint_groups,
)
from benchmarks.accuracy.latent_class_simulations import DESIGNS
from benchmarks.speed.large_tables import arcs, uneven_clusters
from tests.jaxclust.auto import awkward_tables as tables

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:Imputed"),
]


def cluster(X, *count):
    return jc.cluster(X, *count, n_chains=2, n_draws=128, random_state=0)


@pytest.mark.parametrize(("n_groups", "size"), [(30, 8), (45, 8)])
def test_many_plain_groups_are_all_found(n_groups, size):
    values, groups = tables.many_groups(n_groups, size)
    fit = cluster(values)
    assert ari(groups, fit.labels_) == 1 and fit.structure_ == "groups"
    assert len(fit.alternatives_) >= n_groups and np.median(fit.membership_.max(axis=1)) > 0.9


def test_faint_groups_under_weak_factors_are_found():
    values, groups = faint_groups(np.random.default_rng(2))
    assert ari(groups, cluster(values).labels_) > 0.85


@pytest.mark.parametrize(
    "name", ["three outlying samples", "noisier samples", "flat gradient, 60 x 1000"]
)
def test_one_wide_population_has_no_groups(name):
    make = (MEASURED_POPULATIONS | OTHER_POPULATIONS)[name]
    assert cluster(make(np.random.default_rng(1))).structure_ == "none"


def test_a_flat_continuum_of_many_rows_is_doubtful_and_says_so_first(tmp_path):
    fit = cluster(np.random.default_rng(0).random((250, 4)))
    assert fit.structure_ == "doubtful" and fit.explanation_.startswith("The groups are doubtful")
    assert "doubtful" in str(fit.summary()).splitlines()[0]
    assert '"answer">The groups are doubtful' in fit.report(tmp_path / "a.html").read_text("utf-8")


def test_memberships_are_about_as_often_right_as_they_say():
    values, groups = equidistant(np.random.default_rng(0), [85] * 3, 3, 3.0)
    fit = cluster(values, 3)
    names = pd.crosstab(fit.labels_, groups).idxmax(axis=1).to_numpy()
    stated, right = fit.membership_.max(axis=1), names[fit.membership_.argmax(axis=1)] == groups
    for rows in (stated < 0.9, stated >= 0.9):
        assert right[rows].mean() == pytest.approx(stated[rows].mean(), abs=0.1)


def test_crossed_groupings_and_a_small_plain_group_are_kept():
    rng, crossed = np.random.default_rng(0), np.arange(120) % 6
    values = rng.normal(size=(120, 1000))
    values[:, :20] += 3 * (crossed % 2)[:, None]
    values[:, 20:50] += 1.5 * rng.normal(size=(3, 30))[crossed // 2]
    assert ari(crossed, cluster(values).labels_) == 1
    uneven = np.repeat([0, 1, 2], [75, 40, 5])
    values = rng.normal(size=(120, 500)) + 0.7 * rng.normal(size=(3, 500))[uneven]
    assert ari(uneven, cluster(values).labels_) == 1


def test_among_many_rows_a_rare_cluster_is_found_and_a_curved_one_stays_whole():
    values, groups = uneven_clusters(0, 20_000, 8, np.array([0.6, 0.398, 0.002]))
    fit = cluster(values)
    assert ari(groups, fit.labels_) > 0.99 and np.bincount(fit.labels_)[2] < 45
    assert ari(groups < 2, fit.labels_ < 2) > 0.9 and fit.labels_at(4).max() == 3
    values, groups = arcs(0, 5000)
    fit = cluster(values)
    assert ari(groups, fit.labels_) > 0.99 and fit.component_labels_.max() > 2
    assert np.mean(fit.predict(values) == fit.labels_) > 0.99


def test_mixed_columns_give_classes_only_where_there_are_some(tmp_path):
    rng = np.random.default_rng(0)
    assert cluster(DESIGNS["one, independent"](rng)[0]).n_clusters_ == 1
    assert cluster(DESIGNS["one, all correlated 0.6"](rng)[0]).structure_ != "groups"
    table, groups = DESIGNS["four"](rng)
    cluster(table).save(tmp_path / "fit.nc")
    fit = jc.load(tmp_path / "fit.nc")
    assert ari(groups, fit.labels_) > 0.75 and ari(groups, fit.predict(table)) > 0.75
    assert fit.shares_.shape[1] == 4 and np.isfinite(fit.score(table))
    assert fit.inclusion_probabilities_.min() > 0.9 and "categories" in fit.report(
        tmp_path / "fit.html", table
    ).read_text("utf-8")
