"""What is settled about a table before any member sees it. Nothing here compiles."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.accuracy.auto_simulations import (
    CLUSTERED,
    OTHER_POPULATIONS,
    correlated_simulation,
    equidistant,
)
from benchmarks.common.simulations import sparse_simulation
from jaxclust._auto.copies import near_copies
from jaxclust._auto.preparation import Brief, prepared
from jaxclust._prepare.levels import RowLevels
from jaxclust._prepare.limits import SpreadLimits, WildAsMissing, piled_limits, zeros_mean_missing
from jaxclust._prepare.logarithms import fit_logarithms, take_logarithms
from jaxclust._prepare.reduction import fit_reduction, reduce
from jaxclust._prepare.screening import structured_columns
from jaxclust._read.conversion import as_table
from tests.jaxclust.auto import awkward_tables as tables


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def steps_for(values, normalize="auto"):
    steps = []

    def prepare(step, table):
        steps.append(type(step))
        return step.fit(table)

    prepared(as_table(values), prepare, Brief(normalize))
    return steps


@pytest.mark.parametrize("table", [correlated_simulation(0), sparse_simulation(0, 60, 300)])
def test_informative_columns_are_kept_and_noise_is_not(table):
    kept = structured_columns(table.values)
    assert kept[table.informative].mean() >= 0.7 and kept[~table.informative].sum() <= 2


def test_clusters_are_not_hidden_by_a_stronger_block_of_correlated_columns(rng):
    values = rng.normal(size=(80, 300))
    values[:, :25] += 3 * rng.normal(size=(80, 1))
    values[:40, 25:33] += 3
    assert structured_columns(values)[:33].all()


def test_faint_shifts_and_piles_of_zeros_single_out_no_column(rng):
    assert structured_columns(CLUSTERED["faint in every column, 60 x 1000"](rng)[0]).all()
    assert structured_columns(np.log1p(rng.poisson(rng.lognormal(-1, 1, 200), (600, 200)))).all()


def test_the_level_is_removed_from_wide_tables_only_and_on_request(rng):
    offsets = 3.0 * (np.arange(40)[:, None] % 2)
    narrow, wide = (rng.normal(size=(40, n_columns)) + offsets for n_columns in (6, 200))
    assert RowLevels in steps_for(wide) and RowLevels not in steps_for(wide, None)
    assert RowLevels not in steps_for(narrow) and RowLevels in steps_for(narrow, "level")


def test_a_long_tail_or_a_rare_group_is_no_wild_cell(rng):
    rare = rng.normal(size=(200, 4)) + 100 * (np.arange(200) < 3)[:, None]
    for values in (rare, rng.lognormal(0, 1, (60, 1000)), rng.standard_t(3, (500, 5))):
        assert not WildAsMissing.of(as_table(values)).note


def test_offset_and_contrast_are_undone_despite_gaps(rng):
    profile = rng.normal(8, 2, 300)
    values = rng.normal(size=(20, 1)) + rng.uniform(0.8, 1.25, (20, 1)) * profile
    values[0, profile < 8] = np.nan
    levelled = RowLevels().fit(as_table(values)).values
    assert np.nanstd(levelled, axis=0).max() < 0.05


def test_only_scattered_zeros_far_below_the_rest_are_missing(rng):
    intensities, groups = tables.zeros_for_missing()
    assert zeros_mean_missing(intensities) and zeros_mean_missing(np.log2(1 + intensities))
    switched_off = rng.normal(20, 1, (24, 100))
    switched_off[groups == 1, :30] = 0
    counts = tables.depth()[0]
    shallow = np.log2(1 + 1e6 * counts / counts.sum(axis=1, keepdims=True))
    others = [
        shallow,
        switched_off,
        counts,
        np.log2(1 + counts),
        np.log2(1 + tables.sparse_counts()[0]),
    ]
    assert not any(map(zeros_mean_missing, [*others, 1.0 * (rng.random((40, 60)) < 0.5)]))


def test_censored_cells_get_back_their_spread_and_correlation(rng):
    whole = rng.normal(size=(1000, 3)) + rng.normal(size=(1000, 1))
    values = np.clip(whole, -0.7, [np.inf, np.inf, 1.5])
    floors, ceilings = piled_limits(values)
    np.testing.assert_array_equal([floors, ceilings], [[-0.7] * 3, [np.nan, np.nan, 1.5]])
    spread = SpreadLimits(floors, ceilings).fit(as_table(values)).values
    np.testing.assert_allclose(np.cov(spread.T), np.cov(whole.T), atol=0.25)


def test_scores_and_piles_that_stand_apart_are_no_limits(rng):
    apart = np.where(rng.random(200) < 0.4, 0, rng.normal(10, 1, 200))
    values = np.column_stack([apart, rng.poisson(1, 200), rng.normal(size=200).round(1)])
    assert np.isnan(piled_limits(values)).all()


def test_replicates_are_near_copies_but_a_small_design_and_tight_clusters_are_not(rng):
    samples = np.repeat(rng.normal(size=(30, 100)), 3, axis=0) + 0.05 * rng.normal(size=(90, 100))
    np.testing.assert_array_equal(near_copies(samples, 1), np.arange(90) // 3 * 3)
    tight = rng.normal(size=(60, 100)) * np.where(np.arange(60) < 10, 0.05, 1)[:, None]
    for values in (samples[:24], tight):
        np.testing.assert_array_equal(near_copies(values, 1), np.arange(len(values)))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_skewed_population_is_straightened_in_any_units(rng, sign):
    values = sign * OTHER_POPULATIONS["log-normal, 200 x 5"](rng)
    logarithms, moved = fit_logarithms(values), 1000 * values + 1e8
    logged = take_logarithms(logarithms, values)
    assert np.abs(stats.skew(logged)).max() < 0.5
    np.testing.assert_allclose(take_logarithms(fit_logarithms(moved), moved), logged, atol=1e-6)
    assert np.isfinite(take_logarithms(logarithms, -100 * values)).all()


def test_skew_that_comes_from_clusters_is_left_alone(rng):
    assert fit_logarithms(equidistant(rng, [160, 25, 15], 3, 8)[0]) is None


def test_counts_are_logged_once(rng):
    counts = CLUSTERED["counts, 60 x 1000"](rng)[0]
    logarithms = fit_logarithms(counts)
    assert logarithms["sign"].all()
    assert fit_logarithms(np.log1p(counts)) is None


@pytest.mark.parametrize("shape", [(60, 5), (60, 200), (200, 40)])
def test_factors_are_free_of_units_and_of_one_wild_cell(rng, shape):
    groups = np.arange(shape[0]) % 2
    values = rng.normal(size=shape) + 4 * groups[:, None]
    values[3, 2] = 1e6
    reduction, factors = fit_reduction(values, None, None)
    assert abs(np.corrcoef(factors[:, 0], groups)[0, 1]) > 0.9
    np.testing.assert_allclose(
        fit_reduction(1000 * values + 1e8, None, None)[1], factors, atol=1e-5
    )
    np.testing.assert_allclose(reduce(reduction, values), factors, atol=0.15)


def test_columns_in_unlike_units_are_standardised(rng):
    groups = np.arange(100) % 2
    values = rng.normal(size=(100, 40)) + 2 * groups[:, None]
    values[:, 0] = 1000 * rng.normal(size=100)
    chosen, refused = (fit_reduction(values, 3, choice)[1] for choice in (None, False))
    assert chosen.shape == (100, 3)
    assert abs(np.corrcoef(chosen[:, 0], groups)[0, 1]) > 0.9
    assert abs(np.corrcoef(refused[:, 0], groups)[0, 1]) < 0.4
