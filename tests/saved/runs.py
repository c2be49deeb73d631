"""The short runs whose checkpoints and pickles are kept, to be opened by every later release.

python -m tests.saved.runs RELEASE [RUN ...] writes them, with the code of that release.
"""

import pickle
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxclust as jc

SHORT_RUN = {"n_chains": 2, "n_warmup": 40, "n_draws": 40, "random_state": 0}


def narrow():
    rng = np.random.default_rng(0)
    return rng.normal(size=(30, 6)) + np.outer(np.arange(30) >= 18, [7, -6, 5, 0, 0, 0])


def gappy():
    return np.where(np.random.default_rng(1).random((30, 6)) < 0.08, np.nan, narrow())


def sparse_signal():
    values = np.random.default_rng(2).normal(size=(30, 200))
    values[:12, :10] += 5
    return values


def counts():
    """Two groups at uneven depths, with correlated genes."""
    rng = np.random.default_rng(3)
    logs = rng.normal(4, 1.5, 200) + 0.3 * rng.normal(size=(30, 3)) @ rng.normal(size=(3, 200))
    logs[:12, :60] += 1.5
    return rng.poisson(np.exp(logs + rng.normal(0, 0.4, (30, 1)))).astype(float)


def tall():
    """More rows than `cluster` sampled in the first release."""
    rng = np.random.default_rng(4)
    return rng.normal(size=(2100, 3)) + np.outer(np.arange(2100) % 3 == 0, [9, -9, 0])


def mixed():
    """Two groups in categorical, count and continuous columns, two of which depend."""
    rng = np.random.default_rng(5)
    group = np.arange(90) % 2
    flips = rng.random((3, 90)) < 0.05
    table = {f"mark {j}": np.array(["no", "yes"])[group ^ flip] for j, flip in enumerate(flips)}
    size = rng.normal(6.0 * group)
    numbers = {"size": size, "weight": size + rng.normal(0, 0.4, 90)}
    return pd.DataFrame(table | numbers | {"visits": rng.poisson(1 + 9 * group)})


def many_rows():
    return tall()[:520]


def one_trait():
    """One population with dependent columns."""
    hidden = np.random.default_rng(0).normal(size=(100, 9))
    cells = hidden[:, 1:] + 0.7 * hidden[:, :1]
    marks = {f"mark {j}": np.where(cells[:, j] > 0, "yes", "no") for j in range(4)}
    return pd.DataFrame(marks | {f"size {j}": cells[:, j] for j in range(4, 8)})


def intensities():
    """Three groups in many correlated columns, not yet logged."""
    rng = np.random.default_rng(6)
    logs = rng.normal(5, 1, 120) + rng.normal(size=(3, 120))[np.arange(45) % 3]
    return np.exp(logs + rng.normal(0, 0.3, (45, 1)) + rng.normal(0, 0.4, (45, 120)))


def cells():
    """Shallow counts of three types."""
    rng = np.random.default_rng(7)
    logs = rng.normal(0, 1, 120) + rng.normal(size=(3, 120))[np.arange(110) % 3]
    return rng.poisson(np.exp(logs + rng.normal(0, 0.3, (110, 1)))).astype(float)


def batched():
    return counts() * np.where(np.arange(30) % 2, 1, np.arange(200)[:, None] % 3 + 1).T


def covariates(run):
    """What `fit` and `predict` take besides the table."""
    batches = pd.DataFrame({"batch": np.array(["a", "b"])[np.arange(30) % 2]})
    return {"covariates": batches} if run == "auto-batches" else {}


#: The estimator, its arguments and its table.
RUNS = {
    "auto": ("AutoClustering", {}, gappy),
    "auto-counts": ("AutoClustering", {}, counts),
    "auto-sparse": ("AutoClustering", {}, sparse_signal),
    "auto-tall": ("AutoClustering", {}, tall),
    "auto-intensities": ("AutoClustering", {}, intensities),
    "auto-cells": ("AutoClustering", {}, cells),
    "auto-batches": ("AutoClustering", {}, batched),
    "contaminated": ("ContaminatedMixture", {"method": "mcmc", "n_init": 2}, gappy),
    "factor": ("FactorMixture", {"transformation": "log"}, gappy),
    "factor-uncollapsed": ("FactorMixture", {"method": "uncollapsed"}, narrow),
    "factor-scouted": ("FactorMixture", {}, lambda: tall()[:110]),
    "factor-tall": ("FactorMixture", {}, tall),
    "selection": ("SelectionMixture", {}, counts),
    "selection-factors": ("SelectionMixture", {"n_factors": 2}, counts),
    "selection-full": ("SelectionMixture", {"covariance": "full"}, narrow),
    "sparse-shift": ("SparseShiftMixture", {}, narrow),
    "spike-slab": ("SpikeSlabClustering", {"method": "mcmc"}, narrow),
    "student": ("StudentMixture", {"n_clusters": 2}, narrow),
    "student-many-rows": ("StudentMixture", {}, many_rows),
    "tied": ("TiedMixture", {}, narrow),
    "latent-class": ("LatentClassMixture", {}, mixed),
    "latent-class-close": ("LatentClassMixture", {}, one_trait),
    "auto-mixed": ("AutoClustering", {}, mixed),
}


def new_rows(run):
    table = RUNS[run][2]()[:30]
    return table if isinstance(table, pd.DataFrame) else table * 1.01


def write(run, archive):
    name, arguments, table = RUNS[run]
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        folder = Path(scratch)
        options = SHORT_RUN | arguments | {"checkpoint": folder / "checkpoint.npz"}
        fit = getattr(jc, name)(**options).fit(table(), **covariates(run))
        for holder in (fit, getattr(fit, "model_", fit)):
            holder.checkpoint = None  # A kept file names no folder of its writer's.
        fit.save(folder / "fit.nc")
        (folder / "fit.pkl").write_bytes(pickle.dumps(fit))
        np.savez(
            folder / "expected.npz",
            proba=fit.predict_proba(new_rows(run), **covariates(run)),
            scores=fit.score_samples(new_rows(run), **covariates(run)),
            labels=fit.labels_,
            draws=fit.idata_["partitions"]["labels"].values,
            dens=fit.idata_["posterior"]["log_density"].values,
        )
        with zipfile.ZipFile(archive, "x", zipfile.ZIP_LZMA) as kept:
            for path in sorted(folder.iterdir()):
                kept.write(path, path.name)


if __name__ == "__main__":
    runs = Path(__file__).parent / f"runs-{sys.argv[1]}"
    runs.mkdir(exist_ok=True)
    for run in sys.argv[2:] or RUNS:
        write(run, runs / f"{run}.zip")
