"""Batches and numeric nuisances leave the table, and the groups stay."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from benchmarks.accuracy.counts_simulations import batches
from jaxclust._prepare.artefacts import warn_of_artefacts
from jaxclust._prepare.counts import NormaliseCounts
from jaxclust._prepare.covariates import RemoveCovariates
from jaxclust._prepare.design import design_of, fit_codings, nuisances_of
from jaxclust._prepare.steps import step_from, step_state
from jaxclust._prepare.wide import LeadingFactors
from jaxclust._read.conversion import as_table
from jaxclust._search.shifted_mixture import _given

pytestmark = pytest.mark.filterwarnings("error")
UNEVEN = [[45, 5, 20], [5, 45, 0]]


def table_of(values, **covariates):
    return replace(as_table(values), covariates=pd.DataFrame(covariates))


def agreement(values, groups):
    found = KMeans(groups.max() + 1, n_init=5, random_state=0).fit_predict(values)
    return adjusted_rand_score(groups, found)


def test_the_bound_of_hard_labels_is_their_marginal_density():
    rng, batch = np.random.default_rng(0), np.repeat([0, 1], 22)
    sheet = pd.DataFrame({"batch": batch})
    codings = fit_codings(sheet)
    nuisances = nuisances_of(codings, design_of(codings, sheet))
    points, variances = rng.normal(size=(44, 1)), np.array([2.0, 0.3, 1.5])

    def difference(n_clusters):
        labels = rng.integers(n_clusters, size=44)
        alike, together = (codes[:, None] == codes for codes in (labels, batch))
        shape = np.eye(44) + 2.0 * alike + 0.3 * (alike & together) + 1.5 * together
        expected = stats.multivariate_t(shape=0.2 * shape / 3, df=3).logpdf(points[:, 0])
        expected -= 2 * n_clusters
        for sizes in pd.crosstab(batch, labels).to_numpy():
            expected += stats.dirichlet_multinomial(np.full(n_clusters, 0.5), 22).logpmf(sizes)
            expected -= special.gammaln(23) - special.gammaln(sizes + 1).sum()
        hard = np.eye(n_clusters)[labels]
        return _given(points, nuisances, hard, np.ones_like(hard), variances).bound - expected

    assert difference(2) == pytest.approx(difference(4), abs=1e-8)


@pytest.mark.parametrize("n_columns", [3, 12, 300])
def test_uneven_batches_keep_their_groups_where_centring_fails(n_columns):
    values, groups, batch = batches(UNEVEN, n_columns, shift=12)
    centred = values - pd.DataFrame(values).groupby(batch).transform("mean").to_numpy()
    assert agreement(centred, groups) < 0.8
    assert agreement(RemoveCovariates().fit(table_of(values, batch=batch)).values, groups) > 0.95


@pytest.mark.parametrize("trouble", ["noisy batch", "shift along the gap", "few columns", "pairs"])
def test_the_groups_are_counted_rightly_despite(trouble):
    rng = np.random.default_rng(0)
    values, groups, batch = batches([[54, 6], [6, 54]], 10, shift=0, gap=12)
    if trouble == "noisy batch":
        values += 1.5 * rng.normal(size=values.shape) * (batch == "b1")[:, None]
    elif trouble == "shift along the gap":
        values[batch == "b1"] -= 0.8 * (values[groups == 1].mean(0) - values[groups == 0].mean(0))
    elif trouble == "few columns":
        values, groups, batch = batches([[32, 8], [8, 32]], 2000, gap=0)
        values[:, :20] += 2 * groups[:, None]
    else:
        values, groups, batch = batches([[1, 1]] * 20, 100, gap=10)
    step = RemoveCovariates()
    step.fit(table_of(values, batch=batch))
    assert len(step.learnt["weights"]) == 2


def found(values, batch):
    step = RemoveCovariates()
    step.fit(table_of(values, batch=batch))
    return len(step.learnt["weights"])


@pytest.mark.parametrize("seed", range(3))
def test_a_shift_of_exactly_one_gap_is_not_read_as_other_groups(seed):
    values, groups, batch = batches([[30, 30, 0], [0, 30, 30], [10, 10, 10]], 10, 0, 12, seed)
    values[batch == "b1"] -= values[groups == 1].mean(0) - values[groups == 0].mean(0)
    assert found(values, batch) == 3


@pytest.mark.parametrize(
    ("sizes", "n_columns", "shift", "seed", "fewest"),
    [
        ([[13, 10, 11, 3, 5], [5, 8, 9, 3, 3], [8, 3, 3, 1, 1]], 40, 16, 3, 5),
        ([[13, 7, 8, 8], [11, 5, 3, 9]], 14, 2, 9, 4),
        ([[13, 5, 3, 5], [8, 5, 3, 9]], 14, 8, 30, 3),
        ([[10, 13, 8, 5, 5], [3, 5, 3, 1, 1]], 5, 2, 57, 5),
    ],
)
def test_the_search_reaches_faint_groups_of_small_studies(sizes, n_columns, shift, seed, fewest):
    """Of 60 drawn studies, those whose groups are lost with fewer starts, axes or patience."""
    values, _, batch = batches(sizes, n_columns, shift, gap=5, seed=seed)
    assert fewest <= found(values, batch) <= len(sizes[0])


def test_a_few_columns_in_large_units_do_not_hide_the_groups():
    values, _, batch = batches(UNEVEN, 60, shift=12, gap=10)
    values[:, :12] = np.random.default_rng(0).normal(0, 300, (len(values), 12))
    assert found(values, batch) == 3


def test_a_slope_is_found_when_half_the_cells_are_missing():
    rng, step = np.random.default_rng(0), RemoveCovariates()
    age = rng.normal(size=200)
    values = np.outer(age, np.ones(10)) + rng.normal(size=(200, 10))
    step.fit(table_of(np.where(rng.random(values.shape) < 0.5, np.nan, values), age=age))
    assert step.learnt["effects"].mean() / age.std() == pytest.approx(1, abs=0.1)


def test_small_batches_of_a_tall_table_are_searched_too():
    values, _, batch = batches([[3000] * 3, [3000, 3000, 0], [8, 2, 0], [1, 9, 3]], 10, shift=14)
    assert found(values, batch) == 3  # And with no warning that they are confounded.


def test_a_narrow_table_is_adjusted_alike_in_any_units():
    values, _, batch = batches(UNEVEN, 12, gap=7)
    units = np.geomspace(1, 3, 12)
    plain, scaled = (
        RemoveCovariates().fit(table_of(values * at, batch=batch)) for at in (1, units)
    )
    np.testing.assert_allclose(scaled.values / units, plain.values, atol=1e-6)


def test_a_column_that_is_constant_stays_so():
    values, _, batch = batches(UNEVEN, 12)
    values[:, 0] = 3
    assert (RemoveCovariates().fit(table_of(values, batch=batch)).values[:, 0] == 3).all()


def test_a_handful_of_rows_is_not_cut_into_groups():
    studies = [batches([[3], [3]], 2, seed=seed) for seed in range(10)]
    with pytest.warns(UserWarning, match="no clear groups"):
        assert {found(values, batch) for values, _, batch in studies} == {1}


def test_a_few_stray_rows_do_not_link_large_batches():
    values, _, batch = batches([[150, 150, 0], [150, 2, 150]], 12, shift=3, gap=10)
    with pytest.warns(UserWarning, match="fewer than two groups"):
        found(values, batch)


def test_uneven_batches_are_not_called_confounded():
    values, groups, batch = batches([[54, 6], [6, 54]], 10)
    assert not warn_of_artefacts(table_of(values, batch=batch), groups)


def test_a_batch_may_shift_each_group_of_counts_differently():
    rng, groups, batch = np.random.default_rng(0), np.arange(80) % 2, np.arange(80) // 40
    logs = rng.normal(size=(2, 120))[groups] + rng.normal(size=(2, 120))[batch]
    table = NormaliseCounts().fit(table_of(rng.poisson(np.exp(logs)), batch=batch))
    step = RemoveCovariates(standardize=False)
    step.fit(LeadingFactors().fit(table))
    assert len(step.learnt["weights"]) == 2


def test_a_slope_is_estimated_within_groups_and_gaps_stay():
    values, groups, _ = batches([[60, 60]], 10)
    rng = np.random.default_rng(1)
    age = 50 + 10 * groups + rng.normal(0, 6, 120)
    aged = values + 0.3 * age[:, None]
    aged[rng.random(aged.shape) < 0.05] = np.nan
    step = RemoveCovariates()
    adjusted = step.fit(table_of(aged, age=age)).values
    np.testing.assert_array_equal(np.isnan(adjusted), np.isnan(aged))
    np.testing.assert_allclose(step.learnt["effects"][0] / age.std(), 0.3, atol=0.06)
    assert "'age' (linear)" in step.sentence()


def test_a_new_batch_is_matched_to_the_fitted_groups():
    values, groups, batch = batches([*UNEVEN, [3, 0, 27]], 40, shift=12)
    table, old = table_of(values, batch=batch), np.flatnonzero(batch != "b2")
    step = RemoveCovariates()
    fitted = step.fit(table.with_rows(old)).values
    step = step_from(step_state(step))
    adjusted = step.transform(table).values
    np.testing.assert_allclose(adjusted[old], fitted)
    assert agreement(adjusted, groups) > 0.95
    with pytest.warns(UserWarning, match=r"only one row \('b2'\)"):
        step.transform(table.with_rows([0, -1]))
    with pytest.warns(UserWarning, match="new batch look like one group"):
        step.transform(table.with_rows(np.arange(-10, 0)))
    with pytest.raises(ValueError, match="allowed for 'batch', so new rows need"):
        step.transform(as_table(values))


@pytest.mark.parametrize("n_columns", [4, 300])
def test_groups_that_coincide_with_a_covariate_are_not_removed_silently(n_columns):
    values, groups, batch = batches([[30, 0], [0, 30]], n_columns, shift=0)
    dose = groups + np.random.default_rng(1).normal(0, 0.03, 60)
    for covariate in (batch, dose):
        step = RemoveCovariates()
        with pytest.warns(UserWarning, match="cannot be told from"):
            step.fit(table_of(values, lab=covariate))
        assert "cannot be told" in step.sentence()
        with pytest.warns(UserWarning, match="confounded with the covariate 'lab'"):
            warn_of_artefacts(table_of(values, lab=covariate), groups)
    noise = np.random.default_rng(2).normal(size=values.shape)
    RemoveCovariates().fit(table_of(noise, lab=batch))


def test_batches_linked_by_one_group_are_pointed_out():
    values, groups, batch = batches([[40, 40, 0], [40, 0, 40]], 12, shift=3)
    with pytest.warns(UserWarning, match="at 'b0', 'b1': each has fewer than two groups"):
        assert (
            agreement(RemoveCovariates().fit(table_of(values, batch=batch)).values, groups) > 0.95
        )


def test_covariates_that_cannot_be_used_are_named():
    sheet = pd.DataFrame({"lab": "x", "day": [4, 7, 9] * 4, "age": range(30, 42)}, range(10, 22))
    with pytest.warns(UserWarning, match="'lab' is the same in every row"):
        day, age = fit_codings(sheet)
    assert day["levels"] == ["4", "7", "9"] and "levels" not in age
    assert design_of([day], pd.DataFrame({"day": [7.0, 5.0]})).tolist() == [[0, 1, 0], [0, 0, 0]]
    with pytest.warns(UserWarning, match=r"only one row \('z'\).*for it: 21"):
        fit_codings(sheet.assign(lab=["x"] * 11 + ["z"]))
    with pytest.raises(ValueError, match="different level in every row"):
        fit_codings(sheet.assign(lab=list("abcdefghijkl")))
