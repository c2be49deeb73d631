"""Several tables on the same rows."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score as ari

import jaxclust as jc
from benchmarks.accuracy.study_simulations import two_tables
from jaxclust._prepare.limits import zeros_mean_missing
from jaxclust._read.joining import joined, joined_like, tables_in

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

SHORT_RUN = {"n_chains": 2, "n_draws": 64, "random_state": 0}
TABLES, CLASSES = two_tables(np.random.default_rng(0), 60)
NOISE = pd.DataFrame(np.random.default_rng(1).normal(size=(60, 4)), TABLES["rna"].index)
GIVEN = TABLES | {"proteins": TABLES["proteins"].iloc[:5:-1], "noise": NOISE}


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(UserWarning, match="'proteins' lacks 6"):
        return jc.cluster(GIVEN, **SHORT_RUN)


def test_each_table_adds_what_only_it_knows(fit):
    assert ari(CLASSES[6:], fit.labels_[6:]) == 1 and fit.structure_ == "groups"
    assert fit.views_["used"].tolist() == [True, True, False]
    assert fit.views_["rows"].tolist() == [60, 54, 60]
    assert fit.views_.loc["rna", "alone"] < 0.8 and fit.views_.loc["rna", "with proteins"] < 0.5
    assert "[rna] Treated the values as raw counts" in fit.explanation_
    assert "'noise' added nothing" in fit.explanation_ and "disagree" in fit.explanation_


def test_a_row_that_lacks_a_table_is_unsure_of_what_that_would_tell(fit):
    surest = fit.membership_[:6].max(axis=1)
    assert (surest[CLASSES[:6] == 0] > 0.9).all() and surest[CLASSES[:6] > 0].mean() < 0.8


def test_markers_name_their_table(fit):
    best = fit.markers().groupby("cluster").first()
    assert best.loc[fit.labels_[6], "table"] == "rna"
    assert best.loc[fit.labels_[8], "variable"].startswith("proteins:P")


@pytest.mark.filterwarnings("error:.*unlike those fitted", "error::RuntimeWarning")
def test_new_rows_need_only_one_table(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, first, last = jc.load(tmp_path / "fit.nc"), fit.labels_[6], fit.labels_[8]
    pd.testing.assert_frame_equal(loaded.views_, fit.views_, check_dtype=False)
    by_counts = loaded.predict_proba({"rna": TABLES["rna"].iloc[:, ::-1]})
    assert ((by_counts[:, first] > 0.5) == (CLASSES == 0)).all()
    assert by_counts[CLASSES > 0].max(axis=1).mean() < 0.8
    by_proteins = loaded.predict({"proteins": TABLES["proteins"]})
    assert ((by_proteins == last) == (CLASSES == 2)).all()
    np.testing.assert_allclose(loaded.predict_proba({"noise": NOISE}), 1 / 3, atol=0.06)
    assert ari(CLASSES, loaded.validate(TABLES).labels) > 0.8
    with pytest.raises(ValueError, match="Say which X is"):
        loaded.predict(TABLES["rna"])
    with pytest.raises(ValueError, match="no table 'dna'"):
        loaded.predict({"dna": NOISE})


def test_the_report_shows_what_each_adds(fit, tmp_path):
    page = fit.report(tmp_path / "report.html", GIVEN).read_text()
    assert "with proteins" in page and "proteins:P1" in page


@pytest.mark.slow
def test_a_mudata_of_sparse_counts_is_the_same_tables():
    anndata = pytest.importorskip("anndata")
    parts = {name: anndata.AnnData(table.astype(float)) for name, table in TABLES.items()}
    parts["rna"].X = sparse.csr_matrix(parts["rna"].X)
    parts["rna"] = parts["rna"][2:].copy()
    mudata = SimpleNamespace(mod=parts, obs_names=NOISE.index, var_names=None)
    with pytest.warns(UserWarning, match="lacks 2"):
        fit = jc.cluster(mudata, **SHORT_RUN)
    assert fit.row_names_[-2:].tolist() == ["s0", "s1"]
    assert ari(CLASSES[2:], fit.labels_[:-2]) == 1 == ari(CLASSES[2:], fit.predict(mudata)[:-2])


def test_categories_become_columns_that_new_rows_share():
    clinic = pd.DataFrame({"sex": list("FMFM"), "stage": [1, 2, 3, None], "age": [5.0, 6, 8, 7]})
    frame = joined({"clinic": clinic}, categorical=["stage"]).frame
    wanted = ["age", "sex = M", "stage = 1", "stage = 2", "stage = 3"]
    assert frame.columns.tolist() == [f"clinic:{name}" for name in wanted]
    assert frame.iloc[1].tolist() == [6, 1, 0, 1, 0] and frame.iloc[3, 2:].isna().all()
    again = joined_like({"clinic": clinic.iloc[[2]]}, {"clinic": frame.columns.to_numpy()}, None)
    assert again.iloc[0].tolist() == frame.iloc[2].tolist()


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (NOISE.set_axis([f"x{row}" for row in range(60)]), {}, "no row in common"),
        (NOISE.T, {}, "transposed"),
        (NOISE.to_numpy()[:50], {}, "no names to match"),
        (NOISE.iloc[[0, 0, 1]], {}, "more than one named 's0'"),
        (NOISE.assign(bad=np.inf), {}, "In the table 'other'.*infinite"),
        (NOISE, {"normalize": {"dna": None}}, "does not hold: 'dna'"),
        (NOISE, {"normalize": "profile"}, "for one table"),
        (NOISE, {"layer": "counts"}, "with the layer 'counts'"),
    ],
)
def test_tables_that_do_not_match_are_refused(other, options, message):
    with pytest.raises(ValueError, match=message):
        jc.cluster({"rna": TABLES["rna"], "other": other}, **options)


def test_scaled_yes_or_no_columns_keep_their_zeros():
    rng = np.random.default_rng(0)
    assert not zeros_mean_missing((rng.random((60, 80)) < 0.3) * rng.uniform(0.1, 0.3, 80))


def test_an_xarray_dataset_is_one_table():
    assert tables_in(TABLES["proteins"].to_xarray()) is None


def test_an_empty_dict_is_refused():
    with pytest.raises(ValueError, match="at least one table"):
        tables_in({})
