"""The labelled real tables of the `AutoClustering` benchmark, and the peers run on them."""

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Int
from sklearn import datasets
from sklearn.cluster import KMeans
from sklearn.mixture import BayesianGaussianMixture
from sklearn.preprocessing import scale

import jaxclust
from benchmarks.accuracy.auto_simulations import Labelled, Values
from benchmarks.common.running import read_data, read_labels

Labels = Int[np.ndarray, " rows"]

#: These informed the design, as did the six main sets.
FURTHER: tuple[str, ...] = (
    "banknote",
    "thyroid",
    "crabs",
    "penguins",
    "biopsy",
    "body",
    "vehicle",
    "fish",
)
FURTHER += ("pottery", "chiaretti", "bladder")

_MCLUST = """
suppressMessages(library(mclust))
given <- commandArgs(trailingOnly = TRUE)
counts <- if (given[2] == "None") NULL else as.integer(given[2])
cat(Mclust(as.matrix(read.table(given[1])), G = counts, verbose = FALSE)$classification)
"""


def _labelled(values: pd.DataFrame | Values, labels: pd.Series | Labels) -> Labelled:
    return np.asarray(values, float), pd.factorize(np.asarray(labels))[0]


def main_sets(folder: Path | None) -> Iterator[tuple[str, Labelled]]:
    """Without the data folder, only the three that ship with a package."""
    golub = jaxclust.datasets.golub()
    yield "Golub", _labelled(golub.data, golub.target)
    if folder is not None:
        for name in ("colon", "srbct"):
            yield name, _labelled(np.log(read_data(folder, name)), read_labels(folder, name))
        classes = read_labels(folder, "alizadeh_lymphoma")
        chosen = classes.isin(["DLBCL", "FL", "CLL"])
        table = read_data(folder, "alizadeh_lymphoma")[chosen]
        yield "lymphoma", _labelled(table.fillna(table.mean()), classes[chosen])
    wine, classes = datasets.load_wine(return_X_y=True)
    yield "wine", _labelled(scale(wine), classes)
    yield "iris", _labelled(*datasets.load_iris(return_X_y=True))


def r_sets(names: tuple[str, ...]) -> Iterator[tuple[str, Labelled]]:
    """Those whose R package is installed."""
    if not shutil.which("Rscript"):
        return
    with tempfile.TemporaryDirectory() as temporary:
        script, folder = Path(__file__).with_name("r_datasets.R"), Path(temporary)
        subprocess.run(["Rscript", script, folder], check=True, capture_output=True)
        for name in names:
            if (folder / f"{name}.csv.gz").exists():
                yield name, _labelled(read_data(folder, name), read_labels(folder, name))


def mclust(values: Values, n_clusters: int | None) -> Labels | None:
    """None without R and mclust. It draws nothing at random on tables of this size."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(table := Path(folder) / "table.txt", values)
        (script := Path(folder) / "fit.R").write_text(_MCLUST)
        run = subprocess.run(["Rscript", script, table, str(n_clusters)], capture_output=True)
    return np.array(run.stdout.split(), int) if run.returncode == 0 and run.stdout else None


def scikit_learn(values: Values, n_clusters: int | None, seed: int) -> Labels:
    """k-means for a given count; else a variational mixture, diagonal on a wide table."""
    if n_clusters is not None:
        return KMeans(n_clusters, n_init=10, random_state=seed).fit_predict(values)
    covariance = "diag" if values.shape[1] > len(values) else "full"
    mixture = BayesianGaussianMixture(
        n_components=10, covariance_type=covariance, random_state=seed
    )
    with warnings.catch_warnings(action="ignore"):
        return mixture.fit_predict(values)
