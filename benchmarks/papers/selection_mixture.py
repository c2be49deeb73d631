"""SelectionMixture: simulations, pure noise, Golub, what each move buys, and a large table."""

import argparse
import dataclasses
import itertools
import resource
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import jaxclust
from benchmarks.common.running import parser, read_data, read_labels, show, timed
from benchmarks.common.simulations import Simulation, kim_simulation, sparse_simulation
from benchmarks.papers.leukaemia import figures_of
from jaxclust import SelectionMixture
from jaxclust._methods.selection.samplers import DiagonalSampler
from jaxclust._sampling.sampler import partition_moves
from jaxclust._search import sparse as searches
from jaxclust.models.contracts import Model, pytree
from jaxclust.models.diagonal_selection import Columns

PUBLISHED_GOLUB = {
    "mean_scale": 10,
    "covariance_scale": 0.06,
    "covariance_shape": 3,
    "noise_mean_scale": 100,
    "noise_shape": 3,
    "noise_scale": 0.1,
}


def recovery(simulation: Simulation, seed: int, **arguments: Any) -> dict[str, float]:
    estimator = SelectionMixture(random_state=seed, **arguments)
    fit, seconds = timed(lambda: estimator.fit(simulation.values))
    selected = fit.inclusion_probabilities_ > 0.5
    return {
        "ARI": adjusted_rand_score(simulation.labels, fit.labels_),
        "clusters": fit.n_clusters_,
        "found": selected[simulation.informative].sum(),
        "false": selected[~simulation.informative].sum(),
        "factors": fit.n_factors_,
        "converged": float(fit.converged_),
        "draws": fit.diagnostics_["n_draws"],
        "wall s": seconds.wall,
        "CPU s": seconds.cpu,
    }


def show_runs(title: str, runs: list[dict[str, float]]) -> None:
    table = pd.DataFrame(runs)
    show(title, pd.concat([table, table.agg(["mean", "min", "max"])]))


def paper(options: argparse.Namespace) -> None:
    for covariance in options.covariances:
        seeds = range(options.sets or 20)
        runs = [recovery(kim_simulation(seed), seed, covariance=covariance) for seed in seeds]
        show_runs(f"The paper's simulation, {covariance}", runs)


def sparse(options: argparse.Namespace) -> None:
    runs = []
    for seed in range(options.sets or 10):
        simulation = sparse_simulation(seed)
        peer = KMeans(3, n_init=10, random_state=seed).fit_predict(simulation.values)
        peer_score = adjusted_rand_score(simulation.labels, peer)
        runs.append(recovery(simulation, seed) | {"k-means ARI": peer_score})
    show_runs("30 informative columns of 2000", runs)


def noise(options: argparse.Namespace) -> None:
    rows = {}
    for n_columns, seed in itertools.product((10, 100, 1000, 10_000), range(options.sets or 2)):
        values = np.random.default_rng(seed).standard_normal((60, n_columns))
        fit = SelectionMixture(random_state=seed).fit(values)
        rows[n_columns, seed] = {
            "clusters": fit.n_clusters_,
            "P(one cluster)": fit.n_clusters_posterior_[1],
            "highest inclusion": fit.inclusion_probabilities_.max(),
            "converged": float(fit.converged_),
            "draws": fit.diagnostics_["n_draws"],
        }
    show("Pure noise, 60 rows, by columns and seed", pd.DataFrame(rows).T)


def show_fits(
    title: str, estimator: SelectionMixture, values: Any, classes: Any, n_seeds: int
) -> None:
    rows = []
    for seed in range(n_seeds):
        fit, seconds = timed(partial(estimator.set_params(random_state=seed).fit, values))
        agreement = adjusted_rand_score(classes, fit.labels_)
        rows.append(figures_of(fit, classes) | {"ARI": agreement, "CPU s": seconds.cpu})
        print(f"{fit.convergence_message_}\n{pd.crosstab(np.asarray(classes), fit.labels_)}")
    show(title, pd.DataFrame(rows).rename_axis("seed"))


def golub(options: argparse.Namespace) -> None:
    table = jaxclust.datasets.golub()
    show_fits("Golub, defaults", SelectionMixture(), table.data, table.target, options.seeds)


def published_setting(
    folder: Path, concentration: float = 1.0, printed: bool = True
) -> tuple[SelectionMixture, pd.DataFrame, pd.Series]:
    """Section 4.2 of the paper. `printed` keeps eq. 13 as it stands there."""
    values = read_data(folder, "golub_train_3571")
    odds = 20 / (values.shape[1] - 20) * (2.0 ** (-len(values) / 2) if printed else 1.0)
    values = values.loc[:, values.max() > values.min()]
    estimator = SelectionMixture(
        covariance="full",
        concentration=concentration,
        inclusion_prior=odds / (1 + odds),
        hyperparameters=PUBLISHED_GOLUB | {"prior_mean": 0.5},
        standardize=False,
        random_state=0,
    )
    scaled = (values - values.min()) / (values.max() - values.min())
    return estimator, scaled, read_labels(folder, "golub_train_3571")


def published(options: argparse.Namespace) -> None:
    if options.data is None:
        print("The published Golub setting needs --data.")
        return
    for alpha in options.concentrations:
        estimator, values, classes = published_setting(options.data, alpha, not options.corrected)
        estimator.set_params(n_warmup=options.warmup, n_draws=options.kept)
        show_fits(f"Golub as published, alpha {alpha:g}", estimator, values, classes, options.seeds)


@pytree
class GibbsOnly(DiagonalSampler):
    def label_moves(self, model: Model) -> dict[str, Any]:
        return {"gibbs": partition_moves(model)["gibbs"]}


class Ablated(SelectionMixture):
    """Runs `change(sampler)`, from the search's starts or from random ones, and times the run."""

    change: Callable[[Any], Any]
    blind = False

    def _run_chains(self, problem: Any) -> Any:
        sampler, starts, rng = problem.sampler, problem.starts, np.random.default_rng(problem.seed)
        if self.blind:
            starts = [start | {"labels": rng.permutation(start["labels"])} for start in starts]
            sampler = dataclasses.replace(sampler, guides=None)
        changed = dataclasses.replace(problem, sampler=self.change(sampler), starts=starts)
        run = super()._run_chains
        result, self.seconds = timed(lambda: run(changed))
        return result


def moves(options: argparse.Namespace) -> None:
    replace = dataclasses.replace
    full = {"covariance": "full"}
    variants: dict[str, tuple[dict[str, Any], Callable[[Any], Any]]] = {
        "diagonal: default": ({}, replace),
        "diagonal: no split-merge": (
            {},
            lambda s: GibbsOnly(s.model, True, s.width, guides=s.guides),
        ),
        "diagonal: no jumps": ({}, lambda s: replace(s, guides=None)),
        "diagonal: no working set": ({}, lambda s: replace(s, width=None)),
        "diagonal: 3 temperatures": ({"n_temperatures": 3}, replace),
        "full: default": (full, replace),
        "full: the paper's 20 steps": (full, lambda s: replace(s, n_plain=20, n_informed=0)),
        "full: informed flips only": (full, lambda s: replace(s, n_plain=0)),
    }
    simulation, rows = sparse_simulation(0), {}
    for name, (arguments, change) in variants.items():
        if name.partition(":")[0] not in options.covariances:
            continue
        fit = Ablated(n_chains=2, n_warmup=0, n_draws=8, random_state=0, **arguments)
        fit.change = change
        fit.fit(simulation.values)  # Compiles.
        fit.set_params(n_warmup=options.draws // 5, n_draws=options.draws).fit(simulation.values)
        sizes = {key: trace["ess"] for key, trace in fit.diagnostics_["traces"].items()}
        rows[name] = {
            "ms an iteration": 1e3 * fit.seconds.cpu / (2 * (fit.n_warmup + fit.n_draws)),
            **{
                key: (sizes[key] or np.nan) / fit.seconds.cpu
                for key in ("log_density", "n_selected")
            },
            "ARI": adjusted_rand_score(simulation.labels, fit.labels_),
        }
        fit.blind = True
        fit.set_params(n_warmup=options.draws // 5, n_draws=20).fit(simulation.values)
        rows[name]["ARI, random starts"] = adjusted_rand_score(simulation.labels, fit.labels_)
        print(name, "done", flush=True)
    show("Effective draws a CPU second on the sparse simulation", pd.DataFrame(rows).T)


def large(options: argparse.Namespace) -> None:
    run = recovery(sparse_simulation(0, n_items=200, n_columns=50_000), 0)
    run["peak GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    show("200 x 50,000 with 30 informative columns", pd.DataFrame([run]))


def polishing(options: argparse.Namespace) -> None:
    """The search with its own k-means, which leaves each row out, and with scikit-learn's."""

    def plain(points: np.ndarray, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
        centres = pd.DataFrame(points[rows]).groupby(labels).mean().to_numpy()
        return KMeans(len(centres), init=centres, n_init=1, max_iter=10).fit_predict(points)

    runs = []
    for seed, polish in itertools.product(range(options.sets or 20), (searches.polish, plain)):
        values, labels, _ = sparse_simulation(seed, n_items=60, n_columns=1000)
        search = searches.SparseSearch(Columns.standardise(values))
        with mock.patch.object(searches, "polish", polish):
            modes, seconds = timed(partial(search.run, np.random.default_rng(0)))
        found = adjusted_rand_score(labels, modes[0].labels)
        runs.append((polish.__name__, found, modes[0].score, seconds.cpu))
    table = pd.DataFrame(runs, columns=["k-means", "ARI", "log-density", "CPU s"])
    show("The quick search at 60 x 1000", table.groupby("k-means").mean())


PARTS = {
    part.__name__: part
    for part in (paper, sparse, noise, golub, published, moves, polishing, large)
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--sets", type=int, help="data sets for each simulation")
    arguments.add_argument("--seeds", type=int, default=1, help="for `golub` and `published`")
    arguments.add_argument("--draws", type=int, default=300, help="for each variant in `moves`")
    arguments.add_argument("--concentrations", type=float, nargs="+", default=[1, 38])
    arguments.add_argument("--corrected", action="store_true", help="eq. 13 with its constant")
    arguments.add_argument("--warmup", type=int, help="for `published`")
    arguments.add_argument("--kept", type=int, help="draws a chain, for `published`")
    both = ["diagonal", "full"]
    arguments.add_argument("--covariances", nargs="+", choices=both, default=both)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # The tables report it.
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
