"""Annotations on their way in, and results on their way out to an AnnData."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from jaxclust._report.findings import cross_tables
from jaxclust._results.annotations import annotations_of
from tests.jaxclust.made_up_fit import AWKWARD, bare_fit, full_fit, made_up_table, told


@pytest.fixture
def sheet():
    fit = bare_fit()
    return pd.DataFrame({"kind": np.array(["x", "y", "z"])[fit.labels_]}, fit.row_names_)


def shown(given, fit=None):
    return {at.name: at for at in annotations_of(fit or bare_fit(), given).shown}


def test_rows_are_matched_by_name_wherever_the_names_are(sheet):
    mixed = pd.concat([sheet, sheet[:2], pd.DataFrame({"kind": ["w"]}, ["stranger"])])[::-1]
    for given in (mixed, mixed["kind"], mixed.reset_index(), mixed.reset_index().to_dict("list")):
        assert shown(given)["kind"].values.tolist() == sheet["kind"].tolist()


def test_names_that_are_numbers_match_their_text_and_positions_need_no_names(sheet):
    fit, kinds = bare_fit(), sheet["kind"].tolist()
    fit.row_names_ = np.arange(24)
    numbered = sheet.set_axis(map(str, range(24)))
    assert shown(numbered[::-1], fit)["kind"].values.tolist() == kinds
    assert shown(sheet.set_axis(range(1, 25)), fit)["kind"].values.tolist() == kinds
    assert "by position" in annotations_of(fit, sheet).notes[0]


def test_missing_rows_are_named_and_counted(sheet):
    with pytest.warns(UserWarning, match="lack 3 fitted rows: 'row23'"):
        annotations = annotations_of(bare_fit(), sheet[3:])
    _, table, words, note = cross_tables(bare_fit(), annotations, 10)
    assert table.iloc[:, 1:].to_numpy().tolist() == [[12, 0, 0], [0, 8, 0], [0, 0, 1], [0, 0, 3]]
    assert "index 1.00" in words and "over 21 rows" in words and "'row23'" in note


def test_sheets_that_cannot_be_matched_are_refused(sheet):
    with pytest.raises(ValueError, match="none of the fitted rows"):
        shown(sheet.reset_index(drop=True))
    with pytest.raises(ValueError, match=r"annotations\.T"):
        shown(sheet.T)
    with pytest.raises(ValueError, match="disagree for 'row23'"):
        shown(pd.concat([sheet, sheet[:1].assign(kind="w")]))
    with pytest.raises(TypeError, match="must be a DataFrame"):
        shown("sheet.csv")


def test_each_kind_of_column_is_told_apart(sheet):
    count = np.arange(24)
    sheet = sheet.assign(
        age=pd.array([None, *count[1:]], "Int64"),
        typed=["n/a", *map(str, count[1:] / 2)],
        stage=count % 3 * 5,
        smoker=count % 2 == 0,
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(count % 2, "D"),
        many=[f"site {number // 2}" for number in count],
        barcode=[f"b{number}" for number in count],
        same="mouse",
    )
    found = shown(sheet)
    assert {name for name, at in found.items() if at.is_numeric} == {"age", "typed"}
    assert list(found["stage"].values.cat.categories) == ["0", "5", "10"]
    assert next(iter(found)) == "kind" and not {"barcode", "same"} & set(found)
    text = str(cross_tables(bare_fit(), annotations_of(bare_fit(), sheet), 10))
    assert all(part in text for part in ("(3 other levels)", "median", "'barcode'", "'same'"))


def test_columns_set_aside_by_the_fit_show_and_levels_stay_text(sheet, tmp_path):
    fit = bare_fit()
    fit.annotations_ = sheet.replace({"x": AWKWARD[0], "y": AWKWARD[1]})
    assert re.search(r"broken\S+ +0 +8 +0", str(fit.summary()))
    page = fit.report(tmp_path / "report.html", made_up_table()).read_text(encoding="utf-8")
    assert "<script>" not in page and "<h3>kind</h3>" in page


@pytest.fixture
def adata():
    table = made_up_table().set_axis(list("abcdefgh"), axis=1).clip(lower=0)
    adata = pytest.importorskip("anndata").AnnData(table)
    adata.X = sparse.csr_matrix(adata.X)
    return adata


@pytest.fixture
def fit(adata):
    whole = full_fit()
    kept = ("membership_", "factors_", "inclusion_probabilities_", "alternatives_")
    return told(adata, whole.labels_, **{name: getattr(whole, name) for name in kept})


def test_annotate_matches_by_name_and_can_be_written(fit, adata, tmp_path):
    other = adata[::-1, [5, 3, 1]].copy()
    other.obs_names = ["stranger", *other.obs_names[1:]]
    with pytest.warns(UserWarning, match="1 row not in the fit: 'stranger'"):
        fit.annotate(other)
    other.write_h5ad(tmp_path / "cells.h5ad")
    other = pytest.importorskip("anndata").read_h5ad(tmp_path / "cells.h5ad")
    assert other.obs["jaxclust"].cat.codes.tolist() == [-1, *fit.labels_[::-1][1:]]
    np.testing.assert_array_equal(other.obsm["jaxclust_membership"][1:], fit.membership_[-2::-1])
    assert other.var["jaxclust_inclusion_probability"].tolist() == [0.9, 0.95, 0.99]
    assert tuple(other.uns["rank_genes_groups"]["names"][0]) == ("b", "d", "f")
    assert other.uns["jaxclust"]["params"]["note"] == "<b>"


def test_annotate_keeps_others_markers_and_drops_its_own_stale_ones(fit, adata):
    fit.annotate(adata)
    fit.annotate(adata, key="second")
    assert adata.uns["rank_genes_groups"]["params"]["groupby"] == "jaxclust"
    told(adata, 0 * fit.labels_).annotate(adata)
    assert set(adata.uns) == {
        "jaxclust",
        "jaxclust_colors",
        "second",
        "second_colors",
        "second_markers",
    }
    assert "jaxclust_membership" not in adata.obsm


def test_annotate_refuses_other_rows_and_writes_nothing(fit, adata):
    adata.obs_names = [f"other {number}" for number in range(24)]
    with pytest.raises(ValueError, match="cannot be matched"):
        fit.annotate(adata)
    assert adata.obs.shape[1] == 0 and not adata.uns


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_scanpy_draws_what_annotate_wrote(fit, adata):
    sc, pyplot = pytest.importorskip("scanpy"), pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    adata.X = adata.X.toarray()  # scanpy's dendrogram fails on a sparse table this narrow.
    fit.annotate(adata)
    ax = sc.pl.embedding(adata, "jaxclust", color="jaxclust", show=False)
    assert [text.get_text() for text in ax.get_legend().texts] == ["0", "1", "2"]
    dots = sc.pl.rank_genes_groups_dotplot(adata, n_genes=1, dendrogram=False, return_fig=True)
    assert list(dots.var_names) == ["b", "d", "f"]
    sc.pl.rank_genes_groups(adata, n_genes=3, show=False)
    sc.pl.rank_genes_groups_heatmap(adata, key="jaxclust_markers", n_genes=2, show=False)
    sc.pl.rank_genes_groups_matrixplot(
        adata, n_genes=2, values_to_plot="logfoldchanges", show=False
    )
    sc.pl.violin(adata, "jaxclust_probability", groupby="jaxclust", show=False)
    assert sc.get.rank_genes_groups_df(adata, "2", pval_cutoff=0.01)["names"][0] == "f"
    pyplot.close("all")


def test_annotate_keeps_markers_that_the_user_computed_on_its_labels(fit, adata):
    fit.annotate(adata)
    theirs = {
        part: at[::-1] for part, at in adata.uns["jaxclust_markers"].items() if part != "params"
    }
    adata.uns["rank_genes_groups"] = theirs | {"params": adata.uns["jaxclust_markers"]["params"]}
    for again in (fit, told(adata, 0 * fit.labels_)):
        again.annotate(adata)
        assert adata.uns["rank_genes_groups"]["names"].tolist() == theirs["names"].tolist()


@pytest.mark.filterwarnings("error::UserWarning")
def test_annotate_nests_a_fit_of_one_cluster_under_the_labels(fit, adata, tmp_path):
    fit.name_clusters(["T", "B", "NK"]).annotate(adata)
    cells = adata[adata.obs["jaxclust"] == "B"]
    told(cells, np.arange(8) % 2).annotate(adata, under="jaxclust")
    nested = adata.obs["jaxclust_nested"]
    assert nested.value_counts(sort=False).to_dict() == {"T": 12, "B,0": 4, "B,1": 4, "NK": 4}
    assert list(nested.cat.categories) == ["T", "B,0", "B,1", "NK"]
    assert len(adata.uns["jaxclust_nested_colors"]) == 4
    assert adata.uns["jaxclust_nested_markers"]["names"].dtype.names == ("B,0", "B,1")
    assert adata.uns["rank_genes_groups"]["names"].dtype.names == ("T", "B", "NK")
    adata.write_h5ad(tmp_path / "cells.h5ad")
    with pytest.raises(ValueError, match="must all have one label"):
        fit.annotate(adata, key="again", under="jaxclust")
    with pytest.raises(ValueError, match="column of obs"):
        fit.annotate(adata, under="leiden")
