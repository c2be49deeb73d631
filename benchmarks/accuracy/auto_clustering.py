"""`jaxclust.cluster` beside scikit-learn and mclust, on real and simulated tables.

    python -m benchmarks.accuracy.auto_clustering --data DIR [--parts real given ...] [--seeds 5]

The further sets need r-cran-mass, -gclus, -mlbench, -rrcov, -palmerpenguins, r-bioc-all and
r-bioc-bladderbatch; a set whose package is missing is left out.
"""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score as ari

import jaxclust
from benchmarks.accuracy import auto_real, auto_simulations
from benchmarks.accuracy.auto_simulations import Generator, Labelled, Values, equidistant
from benchmarks.common.running import parser, show, timed

_BINS = [0, 0.6, 0.75, 0.85, 0.95, 0.99, 1]


def _fit(options: Namespace, values: Values, seed: int, n_clusters: int | None = None) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return jaxclust.cluster(values, n_clusters, random_state=seed, n_draws=options.n_draws)


def _chosen(options: Namespace, cases: Iterable[tuple[str, Any]]) -> Iterable[tuple[str, Any]]:
    return (case for case in cases if any(word in case[0] for word in options.only))


def _counts(counts: Iterable[int]) -> str:
    return " ".join(map(str, sorted(set(counts))))


def _on_real(options: Namespace, sets: Iterable[tuple[str, Labelled]], given: bool) -> pd.DataFrame:
    rows = {}
    for name, (values, classes) in _chosen(options, sets):
        count, seeds = (int(classes.max()) + 1 if given else None), range(options.seeds)
        runs = [timed(partial(_fit, options, values, seed, count)) for seed in seeds]
        fits, scores = [fit for fit, _ in runs], [ari(classes, fit.labels_) for fit, _ in runs]
        agreed = [fit.labels_ for fit in fits if fit.converged_]
        row = {
            "ARI": np.mean(scores),
            "lowest": min(scores),
            "K": _counts(fit.n_clusters_ for fit in fits),
            "converged": len(agreed) / len(fits),
            "their agreement": min(
                (ari(*pair) for pair in combinations(agreed, 2)), default=np.nan
            ),
            "first wall s": runs[0][1].wall,
            "first CPU s": runs[0][1].cpu,
            "last CPU s": runs[-1][1].cpu,
        }
        if not options.no_peers:
            theirs = (auto_real.scikit_learn(values, count, seed) for seed in seeds)
            row["scikit-learn"] = np.mean([ari(classes, labels) for labels in theirs])
            labels = auto_real.mclust(values, count)
            row["mclust"] = np.nan if labels is None else ari(classes, labels)
        rows[name] = row
        print(name, np.round(scores, 2), flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.loc["mean"] = table.filter(["ARI", "scikit-learn", "mclust"]).mean()
    return table


def sparse(options: Namespace) -> pd.DataFrame:
    rows = []
    for name, simulate in _chosen(options, auto_simulations.SPARSE.items()):
        for seed in range(options.data_sets):
            values, labels, informative = simulate(seed)
            fit = _fit(options, values, seed)
            selected, score = fit.inclusion_probabilities_ > 0.5, ari(labels, fit.labels_)
            found, false = selected[informative].sum(), selected[~informative].sum()
            rows.append((name, score, score >= 0.9, informative.sum(), found, false))
    names = ["table", "ARI", "ARI 0.9 or more", "informative", "found", "false"]
    return pd.DataFrame(rows, columns=names).groupby("table", sort=False).mean()


def _on_populations(
    options: Namespace, populations: Mapping[str, Callable[[Generator], Values]], n_draws: int
) -> pd.DataFrame:
    rows = {}
    for name, simulate in _chosen(options, populations.items()):
        fits = [_fit(options, simulate(np.random.default_rng([1, s])), s) for s in range(n_draws)]
        sizes = [np.bincount(fit.labels_) for fit in fits]
        print(name, [size.tolist() for size in sizes if len(size) > 1], flush=True)
        rows[name] = {
            "draws": n_draws,
            "one cluster": sum(len(size) == 1 for size in sizes),
            "called groups": sum(fit.structure_ == "groups" for fit in fits),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def suite(options: Namespace) -> pd.DataFrame:
    rows = {}
    for name, simulate in _chosen(options, auto_simulations.CLUSTERED.items()):
        tables = [simulate(np.random.default_rng([1, seed])) for seed in range(options.data_sets)]
        fits = [_fit(options, values, seed) for seed, (values, _) in enumerate(tables)]
        scores = [ari(labels, fit.labels_) for (_, labels), fit in zip(tables, fits, strict=True)]
        rows[name] = {"ARI": np.mean(scores), "K": _counts(fit.n_clusters_ for fit in fits)}
    return pd.DataFrame.from_dict(rows, orient="index")


def calibration(options: Namespace) -> pd.DataFrame:
    """Three clusters 3 standard deviations apart, with the count inferred."""
    pieces = []
    for seed in range(options.data_sets):
        values, truth = equidistant(np.random.default_rng([1, seed]), [120, 100, 80], 3, 3.0)
        fit = _fit(options, values, seed)
        table = np.eye(3)[truth].T @ np.eye(fit.n_clusters_)[fit.labels_]
        match = np.full(3, -1)
        classes, clusters = linear_sum_assignment(table, maximize=True)
        match[classes] = clusters
        stated = fit.membership_[np.arange(len(truth)), fit.labels_]
        piece = {"stated": stated, "right": match[truth] == fit.labels_, "K": fit.n_clusters_}
        pieces.append(pd.DataFrame(piece))
    print("Clusters found:", [int(piece["K"].iloc[0]) for piece in pieces])
    rows = pd.concat(pieces, ignore_index=True)
    groups = rows.groupby(pd.cut(rows["stated"], _BINS), observed=True)
    return groups[["stated", "right"]].mean().assign(rows=groups.size())


def large(options: Namespace) -> pd.DataFrame:
    values, labels = equidistant(np.random.default_rng(0), [9000, 6000, 4600, 400], 10, 6.0)
    values = values @ np.random.default_rng(1).normal(size=(10, 10))
    fit, seconds = timed(partial(_fit, options, values, 0))
    row = {"ARI": ari(labels, fit.labels_), "K": fit.n_clusters_, "converged": fit.converged_}
    return pd.DataFrame([row | {"wall s": seconds.wall, "CPU s": seconds.cpu}], ["20,000 x 10"])


PARTS: dict[str, Callable[[Namespace], pd.DataFrame]] = {
    "real": lambda o: _on_real(o, auto_real.main_sets(o.data), given=False),
    "given": lambda o: _on_real(o, auto_real.main_sets(o.data), given=True),
    "further": lambda o: _on_real(o, auto_real.r_sets(auto_real.FURTHER), given=False),
    "sparse": sparse,
    "null": lambda o: _on_populations(o, auto_simulations.GAUSSIAN_POPULATIONS, o.null_draws),
    "other-null": lambda o: _on_populations(o, auto_simulations.OTHER_POPULATIONS, o.data_sets),
    "measured-null": lambda o: _on_populations(
        o, auto_simulations.MEASURED_POPULATIONS, o.data_sets
    ),
    "suite": suite,
    "calibration": calibration,
    "large": large,
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--only", nargs="+", default=[""], help="tables with these in the name")
    arguments.add_argument("--seeds", type=int, default=5, help="runs on each real table")
    arguments.add_argument("--data-sets", type=int, default=10, help="of each simulation")
    arguments.add_argument("--null-draws", type=int, default=100, help="of each Gaussian")
    arguments.add_argument("--n-draws", type=int, help="a fixed length in place of the default")
    arguments.add_argument("--no-peers", action="store_true")
    options = arguments.parse_args()
    for name in options.parts:
        show(name, PARTS[name](options))


if __name__ == "__main__":
    main()
