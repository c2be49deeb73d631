"""`cluster` beside scanpy's usual recipe, on simulated tables with uneven batches.

python -m benchmarks.accuracy.counts_and_batches [--seeds 3]
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import jaxclust as jc
from benchmarks.accuracy.counts_simulations import batched_cells, batches
from benchmarks.common.running import show

Case = tuple[str, Any, np.ndarray, Any]

DESIGNS = {
    "uneven, one group in one batch": [[120, 30, 50], [30, 120, 0]],
    "no groups": [[100], [100], [50]],
}


def leiden(table: Any, batch: Any) -> dict[float, np.ndarray]:
    """Counts are divided by their depth and logged, other tables scaled; batches are centred."""
    import anndata
    import scanpy as sc

    values = pd.DataFrame(table).astype(float)
    cells = anndata.AnnData(values.fillna(values.mean()).to_numpy(copy=True))
    if (cells.X >= 0).all() and not (cells.X % 1).any():
        sc.pp.normalize_total(cells)
        sc.pp.log1p(cells)
        if cells.n_vars > 2000:
            sc.pp.highly_variable_genes(cells, n_top_genes=2000, subset=True)
    else:
        sc.pp.scale(cells)
    if batch is not None:
        cells.X -= pd.DataFrame(cells.X).groupby(np.asarray(batch)).transform("mean").to_numpy()
    sc.pp.pca(cells, min(30, min(cells.shape) - 1))
    sc.pp.neighbors(cells, 15, use_rep="X_pca")
    found = {}
    for resolution in (0.5, 1.0):
        sc.tl.leiden(cells, resolution=resolution, flavor="igraph", n_iterations=2)
        found[resolution] = cells.obs["leiden"].cat.codes.to_numpy()
    return found


def simulated(n_seeds: int) -> Iterator[Case]:
    for design, sizes in DESIGNS.items():
        for seed in range(n_seeds):
            for n_columns in (8, 500):
                yield f"{design}, {n_columns} columns", *batches(sizes, n_columns, seed=seed)
            yield f"{design}, counts", *batched_cells(sizes, 1000, seed)


def compare(cases: Iterator[Case]) -> pd.DataFrame:
    rows = []
    for name, table, groups, batch in cases:
        fit = jc.AutoClustering(progress=False, random_state=0).fit(table, covariates=batch)
        row = {"table": name, "groups": len(set(groups)), "clusters": fit.n_clusters_}
        row |= {"converged": fit.converged_, "ARI": adjusted_rand_score(groups, fit.labels_)}
        for resolution, labels in leiden(table, batch).items():
            row[f"Leiden {resolution:g}"] = adjusted_rand_score(groups, labels)
        print(row, flush=True)
        rows.append(row)
    figures = pd.DataFrame(rows).groupby("table", sort=False).mean()
    return pd.concat([figures, figures.mean().to_frame("mean").T])


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seeds", type=int, default=3, help="of each simulation")
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    show("batches", compare(simulated(options.seeds)))


if __name__ == "__main__":
    main()
