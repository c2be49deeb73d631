"""`LatentClassMixture` on labelled tables of mixed columns, beside its peers, and on simulations.

    python -m benchmarks.accuracy.latent_class --data FOLDER [--tables ...] [--methods ...]
    python -m benchmarks.accuracy.latent_class --replicates 5 [--designs ...]

The folder's index.csv has each table's `name`, and its `categorical` columns joined by "|".
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, silhouette_score

import jaxclust as jc
from benchmarks.accuracy.latent_class_simulations import DESIGNS, classes
from benchmarks.common.running import parser, read_data, read_labels, show, timed

_MOST_CLUSTERS = 8
_SELECTION = "ten among 200"

#: The labels, and what else the method says of them.
Found = tuple[np.ndarray, dict[str, bool]]


def ours(table: pd.DataFrame, categorical: list[str], n_draws: int | None = None) -> Found:
    fit = jc.LatentClassMixture(categorical=categorical, n_draws=n_draws, random_state=0).fit(table)
    return fit.labels_, {"converged": fit.converged_, "warned": bool(fit.cautions_)}


def _standardised(table: pd.DataFrame, categorical: list[str]) -> pd.DataFrame:
    numbers = table.drop(columns=categorical)
    return (numbers - numbers.mean()) / numbers.std()


def k_means(table: pd.DataFrame, categorical: list[str]) -> Found:
    """On standardised numbers and a 0/1 column a level, with the count of best silhouette."""
    levels = pd.get_dummies(table[categorical].astype(object))
    values = np.hstack([_standardised(table, categorical).fillna(0), levels]).astype(float)
    counts = range(2, _MOST_CLUSTERS + 1)
    found = [KMeans(count, n_init=4, random_state=0).fit_predict(values) for count in counts]
    return max(found, key=partial(silhouette_score, values, sample_size=1500, random_state=0)), {}


def step_mix(table: pd.DataFrame, categorical: list[str]) -> Found:
    """One start at each count, until BIC stops falling."""
    from stepmix import StepMix

    codes = table[categorical].apply(lambda cells: pd.factorize(cells)[0]).replace(-1, np.nan)
    parts = {"categorical_nan": codes, "gaussian_diag_nan": _standardised(table, categorical)}
    values = np.hstack(list(parts.values())).astype(float)
    models = {name: {"model": name, "n_columns": p.shape[1]} for name, p in parts.items() if p.size}
    options = {"max_iter": 50, "abs_tol": 1e-4, "random_state": 0, "progress_bar": 0}
    best, labels = np.inf, np.zeros(len(values), int)
    for count in range(1, _MOST_CLUSTERS + 1):
        fit = StepMix(count, measurement=models, **options).fit(values)
        if not (bic := fit.bic(values)) < best:
            break
        best, labels = bic, fit.predict(values)
    return labels, {}


METHODS: dict[str, Callable[..., Found]] = {"ours": ours, "k-means": k_means, "StepMix": step_mix}


def real_tables(folder: Path, names: list[str], methods: list[str], n_draws: int | None) -> None:
    index, rows = pd.read_csv(folder / "index.csv").sort_values("rows"), []
    index = index[index["name"].isin(names or index["name"])]
    fitters = METHODS | {"ours": partial(ours, n_draws=n_draws)}
    for name, categorical in zip(index["name"], index["categorical"].str.split("|"), strict=True):
        table, truth = read_data(folder, name), read_labels(folder, name)
        for method in methods:
            (labels, said), seconds = timed(partial(fitters[method], table, categorical))
            row = {"table": name, "method": method, "ARI": adjusted_rand_score(truth, labels)}
            rows.append(row | {"count": len(set(labels)), "CPU": seconds.cpu} | said)
            print(rows[-1], flush=True)
    show("Means", pd.DataFrame(rows).groupby("method")[["ARI", "CPU"]].mean())


def simulations(designs: list[str], seeds: range, n_draws: int | None) -> None:
    makers = DESIGNS | {_SELECTION: partial(classes, 2, 1.5, 200, 0)}
    for design in designs:
        rows: list[dict[str, Any]] = []
        for seed in seeds:
            table, truth = makers[design](np.random.default_rng(seed))
            estimator = jc.LatentClassMixture(n_draws=n_draws, random_state=seed)
            fit, seconds = timed(partial(estimator.fit, table))
            chosen = fit.inclusion_probabilities_ > 0.5
            rows.append(
                {
                    "right count": fit.n_clusters_ == len(set(truth)),
                    "ARI": adjusted_rand_score(truth, fit.labels_),
                    "converged": fit.converged_,
                    "warned": bool(fit.cautions_),
                    "too many, unwarned": fit.n_clusters_ > len(set(truth)) and not fit.cautions_,
                    "CPU": seconds.cpu,
                    "of the first ten columns": chosen[:10].sum(),
                    "of the others": chosen[10:].sum(),
                }
            )
        show(design, pd.DataFrame(rows).astype(float).agg(["min", "mean", "max"]))


def main() -> None:
    arguments, designs = parser(__doc__), [*DESIGNS, _SELECTION]
    arguments.add_argument("--tables", nargs="+", default=[])
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments.add_argument("--designs", nargs="+", choices=designs, default=designs)
    arguments.add_argument("--replicates", type=int, default=5)
    arguments.add_argument("--first-seed", type=int, default=0)
    arguments.add_argument("--draws", type=int, help="a chain, in place of the model's choice")
    given = arguments.parse_args()
    warnings.simplefilter("ignore")
    if given.data:
        real_tables(given.data, given.tables, given.methods, given.draws)
    else:
        seeds = range(given.first_seed, given.first_seed + given.replicates)
        simulations(given.designs, seeds, given.draws)


if __name__ == "__main__":
    main()
