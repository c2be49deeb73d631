"""From sparse counts to clusters, beside scanpy: eight types of cell, of which one is 0.5%.

python -m benchmarks.speed.single_cells --cells 50000

Each contender has a fresh process, and compiles what it needs. Its peak includes the counts.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from benchmarks.accuracy.counts_simulations import single_cells
from benchmarks.common.isolated import measure
from benchmarks.common.running import show, timed


def ours(*design: Any) -> dict[str, Any]:
    import jaxclust as jc

    fits = []

    def labels_of(counts: Any) -> np.ndarray:
        fits.append(jc.cluster(counts, progress=False, random_state=0))
        return fits[0].labels_

    return _figures(labels_of, *design) | {"converged": bool(fits[0].converged_)}


def scanpy(*design: Any) -> dict[str, Any]:
    import anndata
    import scanpy as sc

    sc.settings.n_jobs = 1

    def labels_of(counts: Any) -> np.ndarray:
        cells = anndata.AnnData(counts)
        sc.pp.normalize_total(cells)
        sc.pp.log1p(cells)
        sc.pp.highly_variable_genes(cells, n_top_genes=2000)
        sc.pp.pca(cells)
        sc.pp.neighbors(cells)
        sc.tl.leiden(cells, flavor="igraph", n_iterations=2)
        return cells.obs["leiden"].cat.codes.to_numpy()

    return _figures(labels_of, *design)


def _figures(
    labels_of: Callable[[Any], np.ndarray], n_cells: int, n_genes: int, depth: float, changed: float
) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    counts, types = single_cells(n_cells, n_genes, depth=depth, changed=changed)
    labels, seconds = timed(lambda: labels_of(counts))
    both = pd.crosstab(types, labels).to_numpy()
    overlaps = both / (both.sum(axis=0) + both.sum(axis=1, keepdims=True) - both)
    return {
        "million stored": counts.nnz / 1e6,
        "CPU s": seconds.cpu,
        "wall s": seconds.wall,
        "clusters": both.shape[1],
        "types found (Jaccard > 0.8)": int(np.sum(overlaps.max(axis=1) > 0.8)),
        "ARI": adjusted_rand_score(types, labels),
    }


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--cells", type=int, default=50_000)
    arguments.add_argument("--genes", type=int, default=20_000)
    arguments.add_argument("--depth", type=float, default=2000, help="counts in a typical cell")
    arguments.add_argument("--changed", type=float, default=0.01, help="share of genes, in a type")
    options = arguments.parse_args()
    figures, shape = {}, (options.cells, options.genes, options.depth, options.changed)
    for name in ("ours", "scanpy"):
        figures[name] = measure(f"single_cells.{name}", *shape, one_thread=True)
        print(name, figures[name], flush=True)
    show(f"{options.cells:,} cells x {options.genes:,} genes", pd.DataFrame(figures).T)


if __name__ == "__main__":
    main()
