"""The steps from raw counts to factors, and the warnings about depth and missing cells."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from benchmarks.accuracy.counts_simulations import single_cells
from jaxclust._prepare.artefacts import warn_of_artefacts
from jaxclust._prepare.counts import NormaliseCounts, _thinned_logarithm, looks_like_counts
from jaxclust._prepare.wide import LeadingFactors
from jaxclust._read import sparse as sparse_tables
from jaxclust._read.conversion import as_table


def sequenced(depths, level, n_genes=400):
    rng = np.random.default_rng(0)
    means = np.outer(depths, rng.lognormal(level, 1.5, n_genes))
    return rng.negative_binomial(10, 10 / (10 + means)).astype(float)


def test_counts_are_told_from_other_whole_numbers():
    rng = np.random.default_rng(0)
    bulk = sequenced(np.ones(12), 4)
    counts = {
        "bulk": bulk,
        "estimated": bulk + rng.random(bulk.shape) * (rng.random(400) < 0.3),
        "with gaps": np.where(rng.random(bulk.shape) < 0.1, np.nan, bulk),
        "cells": sparse.csr_array(sequenced(np.ones(200), -3)),
        "genera": rng.negative_binomial(0.4, 0.4 / (0.4 + rng.lognormal(3, 2, 30)), (60, 30)),
        "shallow cells": np.where(
            np.eye(200, 400) * np.arange(400) > 190, 12, rng.poisson(0.5, (200, 400))
        ),
    }
    intensities = rng.lognormal(5, 1.5, 400) * rng.lognormal(0, 0.5, (30, 400))
    taxa = rng.negative_binomial(0.4, 0.02, (60, 18))
    counts["genera, many of them rare"] = np.hstack([taxa, np.eye(60, 12)])
    others = {
        "a few uneven columns": taxa,
        "mostly uneven columns": np.hstack([taxa, rng.poisson(20, (60, 10))]),
        "wide scores": np.round(rng.normal(40, 15, (100, 60))).clip(0),
        "steady tallies": rng.binomial(np.geomspace(3, 300, 60).astype(int), 0.7, (100, 60)),
        "symptom tallies": rng.poisson(1, (100, 30)) + 9 * np.eye(100, 30, 29),
        "spread measurements": np.round(rng.gamma(5, np.geomspace(8, 90, 30), (200, 30))),
        "narrow": bulk[:, :8],
        "logged": np.log2(1 + bulk),
        "per million": 1e6 * bulk / bulk.sum(axis=1, keepdims=True),
        "clipped intensities": intensities.clip(10, 16_000).round(),
        "intensities over a background": (intensities + 30).round(),
        "intensities less a background": (intensities - 30).round(),
        "faint intensities": intensities / 30,
        "pixels": load_digits().data,
        "genotypes": rng.binomial(2, 0.1, (100, 300)),
        "ratings": rng.integers(1, 6, (100, 60)),
        "measurements": np.round(rng.normal(1, 0.2, (100, 30)) * np.geomspace(4, 900, 30)),
    }
    assert [name for name, table in counts.items() if not looks_like_counts(table)] == []
    assert [name for name, table in others.items() if looks_like_counts(table)] == []


@pytest.mark.parametrize(("count", "rate"), [(1, 0.3), (5, 0.5), (3, 1), (40, 0.1), (3000, 0.001)])
def test_the_logarithm_is_the_mean_over_thinnings(count, rate):
    kept = np.arange(count + 1)
    expected = stats.binom.pmf(kept, count, rate) @ np.log1p(kept)
    found = _thinned_logarithm(np.array([float(count)]), np.array([float(rate)]))
    assert found == pytest.approx(expected, abs=0.005)


def test_depth_leaves_no_trace_in_low_counts():
    counts = sequenced(np.repeat([1, 5], 200), -1)
    plain = np.log1p(counts / counts.sum(axis=1, keepdims=True) * np.median(counts.sum(axis=1)))
    ours = NormaliseCounts().fit(as_table(counts)).values
    scores = [stats.ttest_ind(logs[:200], logs[200:]).statistic for logs in (plain, ours)]
    assert np.mean(scores[0] ** 2) > 2.5 and np.mean(scores[1] ** 2) < 1.2


def test_neither_a_dominant_gene_nor_gaps_move_the_depth_of_a_bulk_sample():
    counts = sequenced(np.repeat([1, 3], 6), 4)
    counts[::2, 0] = counts[::2].sum(axis=1)
    counts[1, 200:] = np.nan
    step = NormaliseCounts()
    assert np.isnan(step.fit(as_table(counts)).values[1, 200:]).all()
    levels = np.log1p(step.at_usual_depth(as_table(counts)).values[:, 1:200]).mean(axis=1)
    assert np.ptp(levels) < 0.15 and "median ratio" in step.sentence()


def test_one_thin_or_blank_row_does_not_change_how_depth_is_measured():
    counts, step = sequenced([1] * 20 + [0.15], 2.5), NormaliseCounts()
    counts[-1] = counts[-1].clip(0, 9) + 300 * np.eye(400)[0]
    step.fit(as_table(counts))
    assert "median ratio" in step.sentence()
    with np.errstate(all="raise"):
        step.shares = np.ones(400)
        assert step._depths(np.full((1, 400), np.nan)) == 0


def test_empty_and_shallow_rows_are_named():
    counts = pd.DataFrame(sequenced([1] * 20 + [0, 0.01], 1), [f"s{row}" for row in range(22)])
    step = NormaliseCounts()
    with pytest.warns(UserWarning, match=r"no counts at all \('s20'\).*usual \('s21'\)"):
        assert np.isfinite(step.fit(as_table(counts)).values).all()
    assert step.shallow.tolist() == [20, 21] and "'s21'" in step.sentence()
    with pytest.warns(UserWarning, match="200 rows with fewer"):
        step.fit(as_table(sequenced([1] * 20 + [0.005] * 200, 1)))
    counts.iloc[3, 7] = -2
    with pytest.raises(ValueError, match="row 's3', column 7 holds -2"):
        step.transform(as_table(counts))


@pytest.mark.parametrize(
    ("depths", "level"),
    [
        ([1] * 20 + [0.2], 1),  # Outside the others' spread, but not by a factor of ten.
        (np.geomspace(0.002, 1, 40), 5),  # Within their spread.
        ([1] * 20, -3),  # All are nearly empty.
    ],
)
def test_shallow_is_far_from_the_other_rows(depths, level):
    step = NormaliseCounts()
    step.fit(as_table(sequenced(depths, level)))
    assert not step.shallow.size


def test_a_few_well_counted_genes_do_not_set_the_depth_of_cells():
    counts, step = (
        np.hstack([sequenced([1] * 20, 8, 60), sequenced([1] * 20, -2, 900)]),
        NormaliseCounts(),
    )
    step.fit(as_table(counts))
    assert "its total" in step.sentence()


@pytest.fixture(scope="module")
def cells():
    return single_cells(1500, 4000, (0.6, 0.38, 0.02), depth=200)[0]


def factors_of(table):
    steps = NormaliseCounts(), LeadingFactors(5, 1000)
    return steps, steps[1].fit(steps[0].fit(table)).values


def test_sparse_and_dense_give_the_same_factors_and_replay_them(cells, monkeypatch):
    monkeypatch.setattr(sparse_tables, "_BLOCK_CELLS", 50_000)
    table = as_table(cells, keep_sparse=True)
    tracemalloc.start()
    (normalise, reduce), factors = factors_of(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.prod(cells.shape)
    np.testing.assert_array_equal(factors_of(table.dense())[1], factors)
    again = reduce.transform(normalise.transform(table.with_rows([7, 3])))
    np.testing.assert_allclose(again.values, factors[[7, 3]])


def test_the_factors_are_principal_components(cells):
    logs, step = cells.astype(float).log1p(), LeadingFactors(5, 1000)
    factors = step.fit(as_table(logs, keep_sparse=True)).values
    expected = PCA(2, random_state=0).fit_transform(logs[:, step.chosen].toarray())
    assert abs(np.corrcoef(factors[:, 0], expected[:, 0])[0, 1]) > 0.9999
    length = np.linalg.norm(step.directions[:, 0])
    np.testing.assert_allclose(
        factors[:, :2].std(axis=0), length * expected.std(axis=0), rtol=0.005
    )


def test_clusters_that_follow_totals_or_gaps_are_pointed_out():
    rng, halves = np.random.default_rng(0), np.repeat([0, 1], 12)
    logs = as_table(np.log2(1 + sequenced(1 + 2 * halves, 4)))
    with pytest.warns(UserWarning, match="follow the row totals.*normalize"):
        warn_of_artefacts(logs, halves)
    assert not warn_of_artefacts(logs, np.arange(24) % 2)
    marked = rng.normal(10, 1, (24, 400)) + 5 * np.outer(halves, np.arange(400) < 60)
    assert not warn_of_artefacts(as_table(marked), halves)
    marked[rng.random(marked.shape) < 0.3 * halves[:, None]] = np.nan
    with pytest.warns(UserWarning, match="missing cells, which runs from 0% in cluster 0"):
        assert len(warn_of_artefacts(as_table(marked), halves)) == 1


def test_totals_and_gaps_that_say_nothing_of_quality_draw_no_warning():
    rng, halves = np.random.default_rng(0), np.repeat([0, 1], 12)
    assert not warn_of_artefacts(as_table(rng.normal(9, 1, (24, 8)) + 5 * halves[:, None]), halves)
    shares = np.tile(rng.dirichlet(np.ones(400)), (24, 1)) * (1 + 1e-6 * halves[:, None])
    assert not warn_of_artefacts(as_table(shares), halves)
    values = rng.normal(size=(24, 400))
    values[12:, :4] = np.nan
    assert not warn_of_artefacts(as_table(values), halves)
    depths = rng.lognormal(0.4 * halves, 0.5)
    assert not warn_of_artefacts(as_table(sequenced(depths, 4)), halves)
