"""`cluster` on tables of many rows, beside scikit-learn's BayesianGaussianMixture.

    python -m benchmarks.speed.many_rows [--tables NAME ...] [--contenders NAME ...] [--seed N]

Each fit runs in a new process with no compilation cache, and with one BLAS thread so that its CPU
seconds hold no idle spinning. The times are those of the call, compilation included.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common.isolated import measure
from benchmarks.common.running import show, timed
from benchmarks.speed.large_tables import arcs, correlated_clusters, uneven_clusters

TABLES: dict[str, Callable[[int], tuple[np.ndarray, np.ndarray]]] = {
    "100000x20": partial(uneven_clusters, n_rows=100_000),
    "1000000x20": partial(uneven_clusters, n_rows=1_000_000),
    "20000x10": correlated_clusters,
    "arcs": partial(arcs, n_rows=5000),
}


def _estimator(name: str) -> Any:
    if name == "scikit-learn":
        from sklearn.mixture import BayesianGaussianMixture

        return BayesianGaussianMixture(n_components=15, max_iter=1000, random_state=0)
    import jaxclust

    return getattr(jaxclust, name.replace("cluster", "AutoClustering"))(random_state=0)


def fitted(name: str, table: str, seed: int) -> dict[str, Any]:
    from sklearn.metrics import adjusted_rand_score

    (values, truth), estimator = TABLES[table](seed), _estimator(name)
    with warnings.catch_warnings(action="ignore"):
        labels, seconds = timed(lambda: estimator.fit_predict(values))
    rarest = truth == np.bincount(truth).argmin()
    found = labels == np.bincount(labels[rarest]).argmax()
    model = getattr(estimator, "model_", estimator)
    return {
        "CPU s": seconds.cpu,
        "wall s": seconds.wall,
        "clusters": len(np.unique(labels)),
        "true": int(truth.max()) + 1,
        "components": len(np.unique(getattr(model, "component_labels_", labels))),
        "ARI": adjusted_rand_score(truth, labels),
        "rarest Jaccard": float(np.sum(rarest & found) / np.sum(rarest | found)),
        "converged": bool(estimator.converged_),
        "draws": getattr(estimator, "diagnostics_", {}).get("n_draws"),
        "message": getattr(estimator, "convergence_message_", ""),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    names = ["cluster", "scikit-learn", "StudentMixture", "FactorMixture"]
    parser.add_argument("--contenders", nargs="+", choices=names, default=names[:2])
    parser.add_argument("--seed", type=int, default=0, help="of the simulated tables")
    options = parser.parse_args()
    for table in options.tables:
        for name in options.contenders:
            figures = measure("many_rows.fitted", name, table, options.seed, one_thread=True)
            message = figures.pop("message", "")
            show(f"{table}: {name}", pd.DataFrame([figures]))
            print(message, flush=True)


if __name__ == "__main__":
    main()
