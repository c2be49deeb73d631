"""SparseShiftMixture on versions of Lian's (2010) simulations and on Golub's leukaemia data."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import jaxclust as jc
from benchmarks.common import running as common
from benchmarks.papers.leukaemia import figures_of

#: The paper's Table 1, for its own method and for Kim et al.'s: error, selected, of which true.
PAPER = pd.DataFrame(
    {
        "Lian": ["0.005 15 15", "0.021 18 13", "0.012 8 8", "0.016 46 46"],
        "Hoff": ["0.013 19 15", "0.046 26 10", "0.027 17 7", "0.025 50 49"],
        "Kim et al.": ["0.018 14 14", "0.069 14 8", "0.016 11 10", "0.021 48 48"],
    },
    index=pd.Index([1, 2, 3, 4], name="example"),
)


class PlainPriors(jc.SparseShiftMixture):
    """With no atoms, each baseline, variance and shift is its own draw from the base measure."""

    _n_atoms = (0, 0)


class Example(NamedTuple):
    values: Float[np.ndarray, "items columns"]
    labels: Int[np.ndarray, " items"]
    shifts: Float[np.ndarray, "clusters columns"]
    deviations: Float[np.ndarray, " columns"]

    @property
    def informative(self) -> np.ndarray:
        return np.ptp(self.shifts, axis=0) > 0


def example(number: int, seed: int, strength: float = 1.0) -> Example:
    n_columns = {1: 200, 2: 1000, 3: 50, 4: 50}[number]
    sizes = {3: [3, 3, 7, 7], 4: [10, 10]}.get(number, [5, 5, 5, 5])
    shifts, deviations = np.zeros((len(sizes), n_columns)), np.full(n_columns, 0.1)
    if number == 3:
        shifts[:, :10] = np.arange(1, 5)[:, None] / 4
    elif number == 4:
        shifts[0] = np.arange(1, 51) / 50
        shifts[1] = 1 - shifts[0]
    else:
        shifts[:, :5] = [[0.25], [0.1], [-0.1], [-0.25]]
        shifts[0, 5:10], shifts[3, 10:15], deviations[15:] = 0.2, -0.15, 0.05
    labels = np.repeat(np.arange(len(sizes)), sizes)
    noise = np.random.default_rng(seed).standard_normal((len(labels), n_columns))
    return Example(
        strength * shifts[labels] + deviations * noise, labels, strength * shifts, deviations
    )


def score(fit: Any, truth: Example) -> dict[str, float]:
    selected, informative = fit.inclusion_probabilities_ > 0.5, truth.informative
    if hasattr(fit, "shifts_"):
        means = fit.means_
    else:  # SelectionMixture: the clusters' averages, as far as each column is selected.
        overall = truth.values.mean(axis=0)
        averages = fit.membership_.T @ truth.values / fit.membership_.sum(axis=0)[:, None]
        means = overall + fit.inclusion_probabilities_ * (averages - overall)
    errors = (fit.membership_ @ means - truth.shifts[truth.labels])[:, informative]
    figures = {
        "K right": fit.n_clusters_ == len(truth.shifts),
        "mode of K right": fit.n_clusters_posterior_.argmax() == len(truth.shifts),
        "ARI": adjusted_rand_score(truth.labels, fit.labels_),
        "true": np.sum(selected & informative),
        "false": np.sum(selected & ~informative),
        "1000 x MSE": 1000 * np.mean(errors**2),
    }
    partial = np.count_nonzero(truth.shifts, axis=0) == 1
    if hasattr(fit, "shifts_") and len(truth.shifts) > 2 and partial.any():
        # A true cluster is credited with the markers of the cluster that holds most of its rows.
        found = pd.crosstab(truth.labels, fit.labels_).to_numpy().argmax(axis=1)
        agrees = (fit.marker_probabilities_[found] > 0.5) == (truth.shifts != 0)
        figures["6-15 credited"] = agrees[:, partial].all(axis=0).sum()
    return figures


def oracle_columns(truth: Example) -> int:
    """The true columns that beat all but one false column, knowing the partition and variances."""
    means = pd.DataFrame(truth.values).groupby(truth.labels).mean().to_numpy()
    evidence = np.bincount(truth.labels) @ (means / truth.deviations) ** 2
    rivals = np.sort(np.append(evidence[~truth.informative], [0, 0]))
    return int(np.sum(evidence[truth.informative] > rivals[-2]))


def simulations(options: argparse.Namespace) -> None:
    run = {"n_chains": options.chains, "n_warmup": options.warmup, "n_draws": options.draws}
    models: dict[str, Callable[..., Any]] = {
        "sparse-shift": jc.SparseShiftMixture,
        "plain-priors": PlainPriors,
        "selection": jc.SelectionMixture,
    }
    for number in options.examples:
        truths = [example(number, seed, options.strength) for seed in range(options.sets)]
        rows = {}
        for name in options.models:
            fits = (models[name](random_state=0, **run).fit(truth.values) for truth in truths)
            rows[name] = pd.DataFrame(map(score, fits, truths)).astype(float).mean()
        common.show(f"Example {number}: means over {options.sets} data sets", pd.DataFrame(rows).T)
        print(f"oracle: {np.mean([oracle_columns(truth) for truth in truths]):.1f} true columns")
    common.show("The paper's Table 1 (error, selected, true); not exactly comparable", PAPER)


def fitted(values: Any, options: argparse.Namespace, **arguments: Any) -> tuple[Any, float]:
    run = {"n_chains": options.chains, "n_warmup": options.warmup, "n_draws": options.draws}
    model = jc.SparseShiftMixture(column_priors=options.column_priors, **run, **arguments)
    fit, seconds = common.timed(lambda: model.fit(values))
    print(f"\n{fit.explanation_} {fit.convergence_message_}")
    return fit, seconds.cpu


def bundled(options: argparse.Namespace) -> None:
    """Both times include compilation, so run this part first."""
    table = jc.datasets.golub()
    peer = common.timed(lambda: jc.FactorMixture(random_state=0).fit(table.data))[1].cpu
    fit, seconds = fitted(table.data, options, random_state=0)
    times = {"CPU s": seconds, "times FactorMixture's": seconds / peer}
    common.show("The bundled table", pd.DataFrame([figures_of(fit, table.target) | times]))
    print(pd.crosstab(np.asarray(table.target), fit.labels_))


def golub(options: argparse.Namespace) -> None:
    """The paper's table and starts; each seed has its own order of the rows."""
    values = common.read_data(options.data, "golub_train_3571")
    classes = common.read_labels(options.data, "golub_train_3571").to_numpy()
    values, rows, similarities = values[values.var().nlargest(2000).index], [], []
    for seed in range(options.seeds):
        order = np.random.default_rng(seed).permutation(len(values))
        starts = ["one-cluster", "singletons"]
        fit, seconds = fitted(values.iloc[order], options, init=starts, random_state=seed)
        similarities.append(fit.similarity_[np.ix_(*[np.argsort(order)] * 2)])
        gaps = {
            "gap between chains": fit.diagnostics_["gaps"]["similarity"]["largest"],
            "gap to first seed": np.abs(similarities[-1] - similarities[0]).max(),
        }
        rows.append(figures_of(fit, classes[order]) | gaps | {"CPU s": seconds})
        print(pd.crosstab(classes[order], fit.labels_))
    common.show("The paper's table, from its two starts", pd.DataFrame(rows).rename_axis("seed"))


def main() -> None:
    parts = {"bundled": bundled, "simulations": simulations, "golub": golub}
    models = ["sparse-shift", "plain-priors", "selection"]
    parser = common.parser(__doc__)
    parser.add_argument("--part", choices=parts, nargs="+", default=list(parts))
    parser.add_argument("--examples", type=int, choices=range(1, 5), nargs="+", default=range(1, 5))
    parser.add_argument("--models", choices=models, nargs="+", default=models)
    parser.add_argument("--sets", type=int, default=10, help="data sets for each example")
    parser.add_argument("--strength", type=float, default=1.0, help="multiplies the true shifts")
    parser.add_argument("--column-priors", default="auto", help="for bundled and golub")
    parser.add_argument("--seeds", type=int, default=3, help="for golub")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--warmup", type=int)
    parser.add_argument("--draws", type=int)
    options = parser.parse_args()
    if "golub" in options.part and options.data is None:
        parser.error("the golub part needs --data")
    warnings.simplefilter("ignore", ConvergenceWarning)
    for part in options.part:
        parts[part](options)


if __name__ == "__main__":
    main()
