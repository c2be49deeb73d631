import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxclust
from jaxclust._cohorts import reference, validation
from tests.jaxclust.cohorts.studies import NARROW, WIDE, cohort, first
from tests.jaxclust.made_up_fit import told

SCALES = {
    "same": lambda X: X,
    "unlogged": lambda X: 2**X,
    "z-scores": lambda X: (X - X.mean()) / X.std(),
    "ranks": lambda X: X.rank(),
    "platform": lambda X: X * np.linspace(0.5, 2, X.shape[1]) + 3 * np.cos(np.arange(X.shape[1])),
}
both_widths = pytest.mark.parametrize("n_genes", [WIDE, NARROW])


@both_widths
@pytest.mark.parametrize("scale", SCALES)
def test_clusters_are_found_on_any_scale_at_other_shares(scale, n_genes):
    new, kinds = cohort([8, 12, 40], n_genes)
    found = first(n_genes).validate(SCALES[scale](new).iloc[:, ::-1])
    assert np.mean(found.labels == kinds) >= 0.95
    assert found.replication["replicates"].all() or (scale, n_genes) == ("ranks", NARROW)
    assert ("on the fitted table's scale" in found.explanation) == (scale == "same")


def test_a_cluster_that_is_absent_gets_no_rows_even_from_z_scores():
    new, kinds = cohort([40, 0, 6])
    found = first().validate(SCALES["z-scores"](new))
    assert found.labels.tolist() == kinds.tolist()
    assert found.replication["replicates"].tolist() == [True, False, True]
    assert "too few rows to judge: cluster 1" in found.explanation


def test_one_kind_alone_is_placed_only_if_its_levels_say_which():
    new, kinds = cohort([0, 25])
    assert (first().validate(2**new).labels == 1).all()
    assert first().validate(2 ** new[:1]).labels.tolist() == [1]
    for scale in ("z-scores", "platform"):
        with pytest.warns(UserWarning, match="harmonize=True"):
            assert (first().validate(SCALES[scale](new)).labels == -1).all()
    moved = new + np.cos(np.arange(WIDE))
    assert first().validate(moved, harmonize=True).labels.tolist() == kinds.tolist()
    assert (first().validate(2**new, harmonize=False).labels == -1).all()


@both_widths
@pytest.mark.parametrize("n_strangers", [4, 50])
def test_a_kind_that_was_not_fitted_is_in_none(n_strangers, n_genes):
    new, kinds = cohort([15, 15, 15, n_strangers], n_genes)
    found = first(n_genes).validate(new)
    assert (found.labels[kinds == 3] == -1).all() and (found.membership[kinds == 3] < 0.5).all()
    assert np.mean(found.labels[kinds < 3] == kinds[kinds < 3]) >= 0.95
    assert found.replication["replicates"].all()


@pytest.mark.filterwarnings("ignore:Few of the new rows")
@pytest.mark.parametrize("shape", ["normal", "skewed"])
def test_one_population_with_the_same_correlations_does_not_replicate(shape):
    rng, table = np.random.default_rng(0), cohort([30, 20, 15], NARROW)[0]
    spreads, axes = np.linalg.eigh(table.cov())
    claims = []
    for _ in range(20):
        noise = rng.normal(size=(150, NARROW))
        noise = noise if shape == "normal" else rng.exponential(size=noise.shape) - 1
        new = (
            pd.DataFrame((noise * np.sqrt(spreads)) @ axes.T, columns=table.columns) + table.mean()
        )
        claims.append(first(NARROW).validate(new).replication["replicates"].any())
    assert sum(claims) <= 1


def test_halves_of_one_cluster_do_not_replicate_beside_a_real_one():
    table, kinds = cohort([40, 30], NARROW, seed=0)
    is_high = table["G7"] > table["G7"].median()
    fit = told(table, np.where(kinds == 1, 0, 1 + is_high))
    found = fit.validate(cohort([60, 40], NARROW)[0]).replication
    assert found["replicates"].tolist() == [True, False, False]
    assert found["nearest"][1:].tolist() == [2, 1]
    assert found["in_group_proportion"][0] == 1 > found["in_group_proportion"][1:].max()


def test_variables_are_matched_by_name_and_too_few_are_refused():
    fit, (new, kinds) = first(), cohort([10, 10, 10])
    some = new.sample(frac=0.3, axis=1, random_state=0).rename(columns=str.lower)
    found = fit.validate(some.assign(diagnosis="unknown"))
    assert found.labels.tolist() == kinds.tolist() and "60 of the 200" in found.explanation
    with pytest.raises(ValueError, match=r"too few variables with the fit: 3 \('G5'"):
        fit.validate(new[["G5", "G6", "G7"]])
    with pytest.raises(ValueError, match=r"shares no variable's name.*Rename"):
        fit.validate(new.add_prefix("probe "))
    with pytest.raises(ValueError, match=r"new\.T"):
        fit.validate(new.T)
    with pytest.raises(ValueError, match="without names"):
        fit.validate(some.to_numpy())
    with pytest.warns(UserWarning, match="not unique"):
        fit.validate(pd.concat([new, new[["G0"]]], axis=1))


def test_gaps_sparse_tables_and_large_cohorts(monkeypatch):
    new, kinds = cohort([30, 30, 30])
    holed = new.mask(np.random.default_rng(0).random(new.shape) < 0.2)
    holed.iloc[0] = np.nan
    found = first().validate(holed)
    assert found.labels.tolist() == [-1, *kinds[1:]] and "1 with no values" in found.explanation
    monkeypatch.setattr(validation, "_MOST_ROWS", 50)
    for scale in ("same", "z-scores"):
        cells = sparse.csr_array(SCALES[scale](new).to_numpy())
        assert first().validate(cells).labels.tolist() == kinds.tolist()


def test_a_large_fit_keeps_every_cluster_and_the_variables_that_vary(monkeypatch):
    monkeypatch.setattr(reference, "_MOST_ROWS", 45)
    monkeypatch.setattr(reference, "_MOST_CELLS", 45 * 60)
    kept = reference.reference_of(told(*cohort([100, 60, 5])))
    assert np.bincount(kept.labels).tolist() == [20, 20, 5] and kept.values.shape == (45, 60)
    assert np.mean(kept.columns % 10 < 3) > 0.9


def test_the_fits_batches_are_not_taken_for_another_kind():
    (table, kinds), (new, new_kinds) = cohort([30, 20, 16], seed=0), cohort([10, 10, 10])
    batch, effect = np.arange(66)[:, None] % 2, 2 * np.cos(np.arange(WIDE))
    fit = told(table + batch * effect, kinds, _nuisances=lambda: batch)
    assert fit.validate(new + batch[:30] * effect).labels.tolist() == new_kinds.tolist()


def test_a_fit_that_kept_no_rows_asks_for_its_table():
    table, kinds = cohort([30, 20, 15], seed=0)
    fit, (new, new_kinds) = told(table, kinds), cohort([10, 10, 10])
    del fit._reference
    with pytest.raises(ValueError, match="fitted table as X="):
        fit.validate(new)
    assert fit.validate(new, X=table).labels.tolist() == new_kinds.tolist()


def test_a_signature_is_short_and_is_enough_for_another_cohort():
    listed, (new, kinds) = first().signature(), cohort([10, 10, 10])
    assert 3 <= len(listed) <= 30 and listed.attrs["accuracy"] > 0.95
    assert (listed["variable"].str[1:].astype(int) % 10 == listed["cluster"]).all()
    assert set(listed["direction"]) == {"high"} and len(first().signature(4)) <= 4
    assert first().validate(new[listed["variable"]]).labels.tolist() == kinds.tolist()


def test_a_signature_of_noise_is_not_flattered_by_its_selection():
    noise = np.random.default_rng(0).normal(size=(40, 1000))
    by_length = told(noise, np.arange(40) % 2).signature().attrs["accuracy_by_length"]
    assert max(by_length.values()) < 0.7
    with pytest.raises(ValueError, match="one cluster"):
        told(noise, np.zeros(40, int)).signature()


def test_the_heat_map_and_the_report_take_the_second_cohort(tmp_path):
    (table, kinds), (new, new_kinds) = cohort([30, 20, 15], seed=0), cohort([10, 10, 10, 8])
    fit = told(table, kinds)
    found = fit.validate(new)
    fit.name_clusters(["luminal", "basal", "rare"])
    rng = np.random.default_rng(0)
    sheet = pd.DataFrame({"kind": [*kinds, *new_kinds]}, [*table.index, *new.index])
    sheet = sheet.assign(time=rng.exponential(size=103), event=rng.random(103) < 0.8)
    page = fit.report(
        tmp_path / "page.html",
        table,
        annotations=sheet,
        survival=("time", "event"),
        validation=found,
    ).read_text(encoding="utf-8")
    assert "Found again: luminal, basal and rare." in page and "cluster 0" not in page
    assert page.count('alt="survival"') == 2 and 'alt="second cohort"' in page
    assert "contamination" not in page and "Kapp AV" in page

    from matplotlib.figure import Figure

    ax = jaxclust.plots.heat_map(fit, new, n_variables=6, ax=Figure().subplots())
    cells = ax.images[0].get_array()
    assert cells.shape == (6, 38) and cells[:2, :10].mean() > 0.5 > -0.5 > cells[:2, 10:].mean()
    assert [text.get_text() for text in ax.child_axes[0].texts] == ["none", *fit.cluster_names_]
