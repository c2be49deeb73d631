import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import jaxclust
from jaxclust._cli import cache, fit
from jaxclust._cli.data import load_data
from jaxclust._cli.main import main
from jaxclust._cli.parser import MODELS, build_parser
from jaxclust._read.advice import wants_logarithm
from jaxclust._read.sparse_frame import SparseFrame

CASES = Path(__file__).parents[1] / "read" / "cases"


@pytest.fixture(autouse=True)
def plants(tmp_path, monkeypatch):
    """Twelve plants in a file, in a folder of their own, with JAX's settings left alone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fit, "enable_compilation_cache", lambda: None)
    kinds = np.arange(12) % 2
    values = np.random.default_rng(0).normal(size=(12, 5)) + 10 + 8 * kinds[:, None]
    ids = ["01005", "NA", "=1+1", *(f"p{row}" for row in range(9))]
    table = pd.DataFrame(values, pd.Index(ids, name="id"), list("abcde"))
    table.assign(kind=kinds, line=np.arange(12) % 6).to_csv("plants.csv")
    table.T.to_csv("turned.csv")
    return table


def loaded(*arguments):
    said = []
    return load_data(build_parser().parse_args(["fit", *arguments]), said.append), " ".join(said)


def test_a_fit_writes_its_files_and_prints_the_comparison(tmp_path, capsys):
    (tmp_path / "plants-clusters").mkdir()
    arguments = ["--model", "contaminated", "--clusters", "2", "--set", "covariance=EEE"]
    assert main(["fit", "plants.csv", "--label", "kind", "--drop", "line", *arguments]) == 0
    printed, folder = capsys.readouterr().out, tmp_path / "plants-clusters-2"
    assert "12 rows x 5 columns" in printed and "(ARI): 1.00" in printed
    labels = pd.read_csv(folder / "labels.csv", dtype={"id": str}, keep_default_na=False)
    assert list(labels.columns) == ["id", "cluster", "probability"]
    assert list(labels["id"][:3]) == ["01005", "NA", "'=1+1"]
    assert list(pd.read_csv(folder / "variables.csv")["variable"]) == list("abcde")
    assert set(pd.read_csv(folder / "markers.csv")["variable"]) == set("abcde")
    assert list(jaxclust.load(folder / "fit.nc").labels_) == list(labels["cluster"])
    assert "ContaminatedMixture" in (folder / "report.html").read_text(encoding="utf-8")


def test_replicates_choose_the_model_that_has_them(capsys):
    arguments = ["--replicates", "line", "--drop", "kind", "--out", "out", "--quiet"]
    assert main(["fit", "plants.csv", *arguments]) == 0
    assert capsys.readouterr().out == ""
    saved = jaxclust.load("out/fit.nc")
    assert isinstance(saved, jaxclust.SpikeSlabClustering) and len(saved.linkage_) == 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_several_files_are_tables_on_the_same_samples(plants):
    plants[:1:-1].mul([1, -1, 1, -1, 1]).add_prefix("m").to_csv("more.csv")
    plants.iloc[:2, :0].assign(kind=["wild", "mutant"]).to_csv("some.csv")
    files = ["fit", "plants.csv", "more.csv", "--drop", "kind", "--replicates", "line"]
    short = ["--draws", "8", "--quiet", "--out"]
    assert main([*files, "--groupings", "2", *short, "all"]) == 0
    assert "Grouping 0" in Path("all/report.html").read_text(encoding="utf-8")
    assert jaxclust.load("all/grouping-0/fit.nc").views_["rows"].to_dict() == {
        "plants": 12,
        "more": 10,
    }
    assert (
        main([*files, "--annotations", "some.csv", "--known-classes", "kind", *short, "one"]) == 0
    )
    labels = pd.read_csv("one/labels.csv")["cluster"].to_numpy()
    assert ((labels == labels[1]) == np.arange(12) % 2).all()


@pytest.mark.parametrize("model", [None, *MODELS])
def test_every_model_takes_every_option(model):
    arguments = ["--clusters", "3", "--chains", "2", "--warmup", "5", "--draws", "7", "--seed", "9"]
    arguments += ["--checkpoint", "run", "--quiet", *(["--model", model] if model else [])]
    arguments += ["--device", "cpu", "--vectorize"]
    arguments += ["--set", "method=mcmc"] if model in ("contaminated", "spike-slab") else []
    estimator = fit._estimator(build_parser().parse_args(["fit", "plants.csv", *arguments]))
    assert type(estimator).__name__ == MODELS[model or "auto"]
    expected = {"n_clusters": 3, "n_chains": 2, "n_warmup": 5, "n_draws": 7, "random_state": 9}
    expected |= {"checkpoint": "run", "device": "cpu", "vectorize": True}
    assert estimator.get_params().items() >= expected.items()


def test_it_says_which_way_round_the_table_is():
    data, said = loaded("--example", "golub")
    assert "38 samples x 3051 genes" in said and data.classes.nunique() == 3
    data.table.iloc[:, :50].T.to_csv("genes.csv")
    said = loaded("genes.csv")[1]
    assert "Clustering 50 genes x 38 samples" in said and "add --transpose" in said
    assert "Clustering 38 samples x 50 genes" in loaded("genes.csv", "--transpose")[1]


def test_the_logarithm_comes_before_the_choice_of_columns(plants):
    data, _ = loaded("turned.csv", "--transpose", "--log", "--most-variable", "2")
    widest = np.log2(plants).var().nlargest(2).index.sort_values()
    pd.testing.assert_frame_equal(data.table, np.log2(plants)[widest], check_names=False)
    (plants - 12).to_csv("negative.csv")
    with pytest.warns(UserWarning, match="negative values"):
        assert loaded("negative.csv", "--log")[0].table.min().min() == 0


def test_labels_come_from_a_row_or_a_sample_sheet(plants):
    plants.assign(dose=0.5).T.to_csv("doses.csv")
    data, _ = loaded("doses.csv", "--transpose", "--label", "dose")
    assert data.table.shape == (12, 5) and set(data.classes) == {"0.5"}
    pd.Series(["y", "x"], ["NA", "01005"], name="kind").to_csv("sheet.csv")
    with pytest.warns(UserWarning, match="sheet lacks '=1"):
        data, _ = loaded("turned.csv", "--transpose", "--sample-sheet=sheet.csv", "--label=kind")
    assert list(data.classes[:3]) == ["x", "y", ""]
    assert "over the 2 rows" in fit._comparison(np.arange(12), data.classes).as_text()


def test_covariates_come_from_a_sheet_or_from_the_file(plants):
    sheet = pd.DataFrame({"batch": [1, 2] * 6, "day": [1, 2, 3] * 4, "id": plants.index})[::-1]
    sheet.to_csv("sheet.csv", index=False)
    data, said = loaded("turned.csv", "--transpose", "--covariates=sheet.csv")
    assert "'batch' (2 levels), 'day' (a number)" in said
    assert data.covariates.loc["NA"].tolist() == ["2", 2.0]
    picked = ["--covariates=sheet.csv", "--adjust-for=day", "--categorical=day", "--label=batch"]
    data, _ = loaded("turned.csv", "--transpose", *picked)
    assert data.covariates.loc["NA"].tolist() == ["2"] and data.categorical == []
    assert list(data.classes[:2]) == ["1", "2"]
    data, _ = loaded("plants.csv", "--adjust-for", "kind,line", "--annotations")
    assert data.table.shape == (12, 5) and list(data.covariates) == list(data.annotations)
    sheet[1:].to_csv("sheet.csv", index=False)
    with pytest.raises(ValueError, match="lacks 'p8'"):
        loaded("turned.csv", "--transpose", "--covariates=sheet.csv")


def test_a_sheet_finds_its_samples_inside_a_programs_headings(plants):
    plants.set_axis([f"bam/s{n}.bam" for n in range(12)]).T.to_csv("counts.csv")
    pd.Series(range(12), [f"s{n}" for n in range(12)], name="age")[::-1].to_csv("sheet.csv")
    data, _ = loaded("counts.csv", "--transpose", "--annotations", "sheet.csv")
    assert list(data.annotations["age"]) == list(range(12))


def test_text_is_clustered_only_on_request(plants):
    mixed = plants.assign(colour=["red", "green"] * 6, site=[1, 2, 3] * 4)
    mixed.to_csv("mixed.csv")
    mixed.T.to_csv("turned.csv")
    with pytest.warns(UserWarning, match="'colour'.*--categorical"):
        assert "colour" not in loaded("mixed.csv")[0].table
    assert list(loaded("mixed.csv", "--categorical")[0].table) == list(mixed)
    for file in (["mixed.csv"], ["turned.csv", "--transpose"]):
        table = loaded(*file, "--categorical=site", "--log")[0].table
        assert table.loc["NA", ["colour", "site"]].tolist() == ["green", "2"]
        np.testing.assert_allclose(table["a"], np.log2(plants["a"]))


@pytest.fixture
def cells(tmp_path):
    """Cell Ranger's folder, with two types of cell in two batches."""
    rng, kinds, batches = np.random.default_rng(0), np.arange(80) % 2, np.arange(80) // 40
    rates = np.exp(rng.normal(0, 1, (2, 120))[kinds] + rng.normal(0, 0.5, (2, 120))[batches])
    counts = pd.DataFrame(rng.poisson(rates)).add_prefix("gene").rename(index="cell{}".format)
    (tmp_path / "cells").mkdir()
    io.mmwrite("cells/matrix.mtx", sparse.coo_array(counts.T.to_numpy()))
    (tmp_path / "cells/features.tsv").write_text("\n".join(counts.columns))
    (tmp_path / "cells/barcodes.tsv").write_text("\n".join(counts.index))
    pd.DataFrame({"batch": batches, "kind": kinds}, counts.index).to_csv("sheet.csv")
    return counts


def test_a_folder_gives_its_cells_and_stays_sparse(cells):
    widest = np.log2(1 + cells).loc[:, lambda table: table.var().rank(ascending=False) <= 9]
    for turn in ([], ["--transpose"]):
        data, said = loaded("cells", "--log", "--most-variable=9", *turn)
        assert isinstance(data.table, SparseFrame) and "Clustering 80 cells x 9 genes" in said
        pd.testing.assert_frame_equal(data.table.to_dense(), widest, check_names=False)
    assert loaded("cells", "--no-transpose")[0].table.shape == (120, 80)


@pytest.mark.slow
def test_a_folder_and_its_batches_give_the_types_and_a_report(cells, tmp_path, capsys, monkeypatch):
    monkeypatch.delattr(SparseFrame, "to_dense")
    arguments = ["--covariates", "sheet.csv", "--adjust-for", "batch", "--annotations", "sheet.csv"]
    assert main(["fit", "cells", *arguments, "--label", "kind", "--device", "cpu"]) == 0
    assert "(ARI): 1.00" in capsys.readouterr().out
    assert set(pd.read_csv("cells-clusters/markers.csv")["cluster"]) == {0, 1}
    assert "kind" in (tmp_path / "cells-clusters/report.html").read_text(encoding="utf-8")


def test_normalize_none_is_pythons_none():
    options = build_parser().parse_args(["fit", "plants.csv", "--normalize", "none"])
    assert fit._estimator(options).normalize is None


def test_no_logarithm_is_advised_after_one(capsys):
    values = np.random.default_rng(0).lognormal(1, 1.5, (60, 3)).clip(max=900)
    pd.DataFrame(2**values, columns=list("abc")).to_csv("steep.csv")
    arguments = ["--log", "--model", "spike-slab", "--quiet"]
    with warnings.catch_warnings(action="always"):
        assert wants_logarithm(values) and main(["fit", "steep.csv", *arguments]) == 0
    assert "logarithm" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "FILE --example is required"),
        ("absent.csv", "absent.csv: No such file"),
        (".", "a directory with no matrix.mtx"),
        ("plants.csv --clusters 0", "--clusters: needs an integer of at least 1"),
        ("plants.csv --clusters 13", "13 is more than the 12 rows"),
        ("plants.csv --model kmeans", "needs one of auto"),
        ("plants.csv --model factor --set projection=x", "projection must be one of"),
        ("plants.csv --set depth=3", "no argument 'depth'"),
        ("plants.csv --label sort", "no column or row called 'sort'"),
        ("plants.csv --label kind --drop line --transpose", "Leave out --transpose"),
        ("plants.csv --replicates line --model factor", "--model spike-slab"),
        ("plants.csv --covariates kind", "--adjust-for names a column"),
        ("plants.csv --adjust-for kind --model factor", "does not take --covariates"),
        ("plants.csv --layer counts", "no layer 'counts'"),
        ("plants.csv --device abacus", "device"),
        ("plants.csv --out plants.csv/results", "plants.csv is not a folder"),
        ("labels.csv --out .", "would replace labels.csv"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing(tmp_path, capsys, arguments, cause):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["fit", *arguments.split()]))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code in (1, 2) and line.startswith("jaxclust: error: ") and cause in line
    assert {path.name for path in tmp_path.iterdir()} == {"plants.csv", "turned.csv"}


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has its own folder for caches")
@pytest.mark.parametrize("chosen", [None, "mine"])
def test_the_compilation_cache_yields_to_the_users_own(tmp_path, monkeypatch, chosen):
    settings = {"jax_compilation_cache_dir": chosen}
    monkeypatch.setattr(type(jax.config), "values", settings)
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cache.enable_compilation_cache()
    assert settings["jax_compilation_cache_dir"] == (chosen or str(tmp_path / "jaxclust"))
    assert settings.get("jax_compilation_cache_max_size") == (None if chosen else 500e6)


def test_help_needs_no_heavy_import(request):
    command = [sys.executable, "-X", "importtime", "-m", "jaxclust", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=request.config.rootpath)
    assert done.returncode == 0 and "--transpose" in done.stdout
    assert "numpy" not in done.stderr


def test_a_sheet_matches_the_names_that_r_rewrote():
    counts, sheet = (str(CASES / f"r-names-{name}.csv") for name in ("counts", "sheet"))
    data, said = loaded(counts, "--transpose", "--covariates", sheet)
    assert list(data.covariates["batch"]) == ["b1"] * 4 + ["b2"] * 4
    assert "Matched 8 ids as R rewrites them: 'X1.A' is '1-A'" in said


def test_a_saved_fit_is_validated_listed_and_associated(plants, capsys):
    arguments = ["--model", "contaminated", "--clusters", "2", "--set", "covariance=EEE"]
    kinds = np.arange(12) % 2
    sheet = pd.DataFrame({"months": 20 - 9 * kinds - np.arange(12) / 2, "died": 1}, plants.index)
    sheet.to_csv("sheet.csv")
    outcome, names = ["--survival", "months", "died"], ["--names", "short,tall"]
    assert main(["fit", "turned.csv", "--transpose", *arguments, "--out", "first", "--quiet"]) == 0
    expected = np.array(["short", "tall"])[jaxclust.load("first/fit.nc").labels_]

    assert (
        main(["validate", "first", "turned.csv", *names, "--annotations", "sheet.csv", *outcome])
        == 0
    )
    assert pd.read_csv("validate/labels.csv")["cluster"].tolist() == expected.tolist()
    # The two cohorts have the same ids, and the sheet is the second's alone.
    assert "<h2>Sample sheet" not in Path("validate/report.html").read_text(encoding="utf-8")
    assert pd.read_csv("validate/replication.csv")["replicates"].all()
    assert main(["signature", "first/fit.nc", "--max-variables", "2"]) == 0
    assert 1 <= len(pd.read_csv("signature/signature.csv")) <= 2
    assert main(["associate", "first", "sheet.csv", *outcome]) == 0
    assert pd.read_csv("associate/associations.csv")["p_value"].max() < 0.01
    assert "Found again: short and tall" in capsys.readouterr().out

    assert main(["validate", "first", "turned.csv", "--out", "first"]) == 1
    assert main(["fit", "plants.csv", *outcome]) == 1
    errors = capsys.readouterr().err
    assert "the fit's own results" in errors and "--annotations" in errors
