"""What earlier releases promised: their names, and what users saved with them."""

import io
import json
import pickle
import shutil
import subprocess
import sys
import zipfile
from operator import itemgetter
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest

import jaxclust as jc
from tests import public_names
from tests.saved.runs import RUNS, SHORT_RUN, counts, covariates, gappy, new_rows

ROOT = Path(__file__).parents[1]
SAVED = ROOT / "tests" / "saved"
RECORDS = sorted(SAVED.glob("public-*.json"))
#: As "release/run".
KEPT_RUNS = [
    f"{path.parent.name.removeprefix('runs-')}/{path.stem}"
    for path in sorted(SAVED.glob("runs-*/*.zip"))
    if path.stem in RUNS
]
REMODELLED = ("auto", "tied", "latent-class")


def kept(run, name):
    with zipfile.ZipFile(SAVED / f"runs-{run}.zip") as archive:
        return archive.read(name)


def expected(run):
    return np.load(io.BytesIO(kept(run, "expected.npz")))


def still_takes(old, new):
    """Old positions and defaults hold, and whatever is new is optional."""
    positional = [argument for argument in old if not argument.startswith("*")]
    bare = [argument.lstrip("*") for argument in new]

    def holds(argument, among):
        name = argument.lstrip("*")
        return any(other == name or other.partition("=")[0] == name for other in among)

    old_names = {argument.lstrip("*").partition("=")[0] for argument in old}
    return (
        all(holds(argument, new[place : place + 1]) for place, argument in enumerate(positional))
        and all(holds(argument, bare) for argument in old)
        and all("=" in argument or argument in old_names for argument in bare)
    )


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_estimators_list_their_arguments_in_the_released_order(record):
    for name, old in json.loads(record.read_text())["names"].items():
        if name.startswith("jaxclust:") and name.endswith(("Mixture", "Clustering", "Classifier")):
            assert [at for at in public_names.arguments(resolve_name(name)) if at in old] == old


def test_the_comparison_of_arguments_notices_breaks():
    old = ["a", "b=1", "*c=None"]
    assert still_takes(old, ["a=0", "b=1", "d=2", "*c=None", "*e=3"])
    for broken in (["b=1", "a=0", "*c=None"], ["a", "b=2", "*c=None"], old[:2], [*old, "*e"]):
        assert not still_takes(old, broken)


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_every_released_name_argument_and_flag_is_still_there(record):
    released = json.loads(record.read_text())
    assert set(released["flags"]) <= set(public_names.flags())
    now = {name: public_names.arguments(resolve_name(name)) for name in released["names"]}
    changed = [name for name, old in released["names"].items() if not still_takes(old, now[name])]
    assert changed == []


@pytest.mark.parametrize("run", KEPT_RUNS)
@pytest.mark.filterwarnings("ignore:Imputed", "ignore:These scores")
def test_released_files_and_pickles_predict_as_they_did(run, tmp_path):
    (tmp_path / "old.nc").write_bytes(kept(run, "fit.nc"))
    loaded, unpickled = jc.load(tmp_path / "old.nc"), pickle.loads(kept(run, "fit.pkl"))
    loaded.save(tmp_path / "again.nc")
    rows, results = new_rows(Path(run).name), expected(run)
    given = covariates(Path(run).name)
    for fit in (loaded, unpickled, jc.load(tmp_path / "again.nc")):
        np.testing.assert_allclose(fit.predict_proba(rows, **given), results["proba"], atol=1e-8)
        if "scores" in results:
            np.testing.assert_allclose(fit.score_samples(rows, **given), results["scores"])
        np.testing.assert_array_equal(fit.labels_, results["labels"])
        np.testing.assert_array_equal(fit.idata_["partitions"]["labels"], results["draws"])
        assert [name for name in fit.__getstate__()["attributes"] if name[0] == "_"] == []
        assert type(fit).__name__ in repr(fit)


def test_first_release_pipelines_load_in_a_process_that_has_imported_nothing(tmp_path):
    for run, rows in {"0.1/pipeline": counts() * 20 * 1.01, "0.1/em": gappy() * 1.01}.items():
        found = pickle.loads(kept(run, "fit.pkl")).predict_proba(rows)
        np.testing.assert_allclose(found, expected(run)["proba"], atol=1e-8)
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    child = subprocess.run(
        [sys.executable, "-c", script], input=kept("0.1/pipeline", "fit.pkl"), capture_output=True
    )
    assert b"SpikeSlabClassifier()" in child.stdout, child.stderr


def test_new_pickles_name_nothing_private():
    assert b"jaxclust._" not in pickle.dumps(pickle.loads(kept("0.1/auto-counts", "fit.pkl")))
    assert b"jaxclust._" not in pickle.dumps(pickle.loads(kept("0.1/pipeline", "fit.pkl")))


def resumed(run, path, n_draws=60, change=lambda table: table):
    name, arguments, table = RUNS[Path(run).name]
    if not path.exists():
        path.write_bytes(kept(run, "checkpoint.npz"))
    longer = SHORT_RUN | arguments | {"n_draws": n_draws, "checkpoint": path}
    return getattr(jc, name)(**longer).fit(change(table()), **covariates(Path(run).name))


@pytest.mark.slow
@pytest.mark.parametrize("run", [run for run in KEPT_RUNS if not run[4:].startswith(REMODELLED)])
@pytest.mark.filterwarnings("ignore")
def test_released_checkpoints_go_on_from_their_draws(run, tmp_path, monkeypatch):
    results = expected(run)
    for n_draws in (50, 60):
        fit = resumed(run, tmp_path / "run.npz", n_draws)
        draws, densities = (
            fit.idata_["partitions"]["labels"],
            fit.idata_["posterior"]["log_density"],
        )
        assert draws.shape[1] == n_draws
        np.testing.assert_array_equal(draws[:, :40], results["draws"])
        np.testing.assert_allclose(densities[:, :40], results["dens"])
        monkeypatch.setattr(type(fit), "_pose", None)  # The file now holds its problem.
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]


@pytest.mark.slow
@pytest.mark.parametrize("run", ["0.1/factor"])
@pytest.mark.filterwarnings("ignore")
def test_released_checkpoints_refuse_other_data(run, tmp_path):
    for part in (np.s_[::-1], np.s_[1:], np.s_[:, 1:]):
        with pytest.raises(ValueError, match="other data"):
            resumed(run, tmp_path / "run.npz", change=itemgetter(part))
    assert (tmp_path / "run.npz").read_bytes() == kept(run, "checkpoint.npz")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_released_checkpoint_from_warm_up_goes_on_with_its_own_data_only(tmp_path):
    saved = np.load(io.BytesIO(kept("0.3/factor", "checkpoint.npz")))
    early = {name: saved[name] for name in saved if not name.startswith(("draws/", "marks/"))}
    early |= {name: saved[name] for name in saved if name.startswith("marks/0/")}
    header = json.dumps(json.loads(str(saved["header"])) | {"iteration": 25})
    np.savez(tmp_path / "run.npz", **early | {"header": header})
    with pytest.raises(ValueError, match="other data"):
        resumed("0.3/factor", tmp_path / "run.npz", change=lambda table: table[::-1])
    fit = resumed("0.3/factor", tmp_path / "run.npz")
    np.testing.assert_array_equal(fit.labels_, expected("0.3/factor")["labels"])
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "run", ["0.3/latent-class", "0.3/tied", "0.1/auto", "0.3/auto-counts", "0.3/auto-mixed"]
)
@pytest.mark.filterwarnings("ignore")
def test_remodelled_checkpoints_are_kept_beside_a_new_run(run, tmp_path):
    (tmp_path / "run.earlier.npz").write_text("another run's")
    with pytest.warns(UserWarning, match="begins again.*run.earlier-2.npz.*40 draws"):
        first = resumed(run, tmp_path / "run.npz", 50)
    fit = resumed(run, tmp_path / "run.npz")
    assert (tmp_path / "run.earlier-2.npz").read_bytes() == kept(run, "checkpoint.npz")
    assert len(list(tmp_path.iterdir())) == 3
    fit.save(tmp_path / "fit.nc")
    for holder in (first, fit, jc.load(tmp_path / "fit.nc")):
        offered = holder.earlier_draws_["partitions"]["labels"]
        np.testing.assert_array_equal(offered, expected(run)["draws"])


def test_a_clone_without_symbolic_links_imports_the_engine(tmp_path):
    for folder in ("jaxclust", "models", "samplers"):
        shutil.copytree(ROOT / folder, tmp_path / folder, symlinks=True)
    for name in ("models", "samplers"):
        (tmp_path / "jaxclust" / name).unlink()
        (tmp_path / "jaxclust" / name).write_text(f"../{name}")
    script = "import jaxclust.samplers.gibbs as gibbs; print(gibbs.__file__)"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert Path(printed.strip()) == tmp_path / "samplers" / "gibbs.py"
