"""What others would run on a table of the corpus, each choosing the count in its own way.

They get a logarithm where the table needs one, each batch centred, categories one-hot coded, narrow
tables standardised, the 2,000 most variable columns and 30 principal components (mclust 10).
"""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.metrics import silhouette_score

from benchmarks.accuracy.auto_real import Labels, mclust
from benchmarks.accuracy.auto_simulations import Values
from benchmarks.accuracy.corpus import Study

# Its matrices of all pairs, and mclust's fourteen models, take many minutes beyond this.
_MOST_ROWS_FOR_R = 1100
_CONSENSUS = """
given <- commandArgs(trailingOnly = TRUE)
found <- suppressMessages(ConsensusClusterPlus::ConsensusClusterPlus(
  t(as.matrix(read.table(given[1]))), 10, reps = 50, seed = 1, plot = "pdf", title = given[2]))
ambiguous <- sapply(2:10, function(k) mean(abs(found[[k]]$consensusMatrix - 0.5) < 0.4))
cat(found[[1 + which.min(ambiguous)]]$consensusClass)
"""


def peers(study: Study) -> dict[str, Labels | None]:
    """None for one that is not installed, or does not suit the table."""
    columns = _columns(study)
    components = _components(columns)
    suits_r = len(columns) <= _MOST_ROWS_FOR_R
    return {
        "k-means": _k_means(components),
        "Leiden": _leiden(components),
        "mclust": mclust(components[:, :10], None) if suits_r else None,
        "consensus": _consensus(columns) if suits_r and study.kind == "bulk" else None,
    }


def joined_peers(views: list[Study]) -> dict[str, Labels]:
    """On each table's components, scaled to one total variance and laid side by side."""
    parts = [_components(_columns(view)) for view in views]
    joined = np.hstack([part / np.linalg.norm(part) for part in parts])
    return {"k-means": _k_means(joined), "Leiden": _leiden(joined), "Leiden 1": _leiden(joined, 1)}


def _components(columns: Values) -> Values:
    return PCA(min(30, len(columns) - 1, columns.shape[1]), random_state=0).fit_transform(columns)


def _k_means(components: Values) -> Labels:
    found = [KMeans(k, n_init=4, random_state=0).fit_predict(components) for k in range(2, 11)]
    return max(found, key=partial(silhouette_score, components, sample_size=2000, random_state=0))


def _columns(study: Study) -> Values:
    levels = study.arguments.get("categorical", [])
    numbers = study.table.drop(columns=levels).astype(float)
    values = numbers.fillna(numbers.median()).to_numpy()
    if study.kind == "mixed" or values.shape[1] < 50:
        values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-12)
    elif (values >= 0).all() and np.mean(values % 1 == 0) > 0.9 and study.kind != "bulk":
        depths = np.maximum(values.sum(axis=1, keepdims=True), 1)
        values = np.log1p(values / depths * np.median(depths))
    else:
        low, median, high = np.quantile(values, [0.1, 0.5, 0.99])
        if high - median > 4 * (median - low):
            values = np.log2(np.maximum(values, np.quantile(values[values > 0], 0.05)))
        values = values - values.mean(axis=1, keepdims=True)
    if levels:
        values = np.hstack([values, pd.get_dummies(study.table[levels].astype(object))])
    batches = np.asarray(study.arguments.get("covariates", np.zeros(len(values))))
    values = values - pd.DataFrame(values).groupby(batches).transform("mean").to_numpy()
    return values[:, np.argsort(-values.var(axis=0))[:2000]]


def _leiden(components: Values, resolution: float = 0.5) -> Labels:
    import scanpy

    cells = scanpy.AnnData(components)
    scanpy.pp.neighbors(cells, 15, use_rep="X")
    scanpy.tl.leiden(cells, resolution, flavor="igraph", n_iterations=2)
    return cells.obs["leiden"].cat.codes.to_numpy()


def _consensus(columns: Values) -> Labels | None:
    """ConsensusClusterPlus, at the count with the fewest ambiguous pairs."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(table := Path(folder) / "table.txt", columns, "%.5g")
        (script := Path(folder) / "fit.R").write_text(_CONSENSUS)
        run = subprocess.run(["Rscript", script, table, folder], capture_output=True, cwd=folder)
    return np.array(run.stdout.split(), int) if run.returncode == 0 and run.stdout else None
