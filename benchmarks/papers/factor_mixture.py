"""FactorMixture on the analyses of Liu et al. (2003), on separated clusters and on null data.

    python -m benchmarks.papers.factor_mixture --data DIR [--parts NAME ...] [--sets N]

Only the lymphoma and leukaemia parts need the data folder.
"""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import linear_sum_assignment
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix

import jaxclust as jc
from benchmarks.common.running import parser, read_data, read_labels, show, timed
from benchmarks.common.workloads import four_clusters
from benchmarks.papers.micrographs import micrographs

# The two simulation studies make hundreds of fits and score only the partition.
SHORT_RUN = {"n_chains": 2, "n_warmup": 150, "n_draws": 250}
# Of the unselected factors. The paper's is its eq. 2.
MODELS = {"paper": "correlated", "default": "regressed"}
NOISE_LEVELS = {"white": (0.6, 0.9, 1.2), "film": (0.4, 0.7, 1.0)}


def fit(values: Any, n_clusters: int | None = None, **arguments: Any) -> jc.FactorMixture:
    settings = {"random_state": 0, "progress": False} | arguments
    return jc.FactorMixture(n_clusters, **settings).fit(values)


def n_correct(truth: Any, labels: np.ndarray) -> int:
    """Rows in the right cluster under the best matching of clusters to classes."""
    counts = contingency_matrix(truth, labels)
    return int(counts[linear_sum_assignment(counts, maximize=True)].sum())


def describe(model: jc.FactorMixture) -> dict[str, Any]:
    traces = model.diagnostics_["traces"].values()
    r_hats = [trace["r_hat"] for trace in traces if trace["r_hat"] is not None]
    return {
        "clusters": model.n_clusters_,
        "factors used": model.inclusion_probabilities_.sum(),
        "draws": model.diagnostics_["n_draws"],
        "R-hat": max(r_hats, default=np.nan),
        "converged": model.converged_,
    }


def two_informative_factors(seed: int, n_noise: int) -> tuple[np.ndarray, np.ndarray]:
    """Section 5.1. Inv-chi-squared(nu, s) is read as nu * s over a chi-squared with nu degrees."""
    rng = np.random.default_rng(seed)
    labels = (rng.random(200) > rng.uniform(0.3, 0.7)).astype(int)
    freedoms, scales = np.array([[2, 8], [8, 2]]), np.array([[4, 5], [5, 4]])
    deviations = np.sqrt(freedoms * scales / rng.chisquare(freedoms))
    means = rng.normal([[3, 1], [0, 0]], deviations)
    correlations = rng.uniform(0, 0.6, 2)[labels]
    first, apart = rng.normal(size=(2, 200))
    second = correlations * first + np.sqrt(1 - correlations**2) * apart
    informative = means[labels] + deviations[labels] * np.column_stack([first, second])
    noise = rng.normal(size=(200, n_noise)) * np.sqrt(8 * 5 / rng.chisquare(8, n_noise))
    return np.hstack([informative, noise]), labels


def selection(options: Namespace) -> None:
    for n_noise in options.noise_factors:
        rows = []
        for seed in range(options.sets or 100):
            values, labels = two_informative_factors(seed, n_noise)
            methods = {
                "two known": (values[:, :2], None),
                "anchor": (values, "anchor"),
                "free": (values, "free"),
                "all": (values, None),
            }
            fits = {
                name: fit(columns, 2, projection=None, selection=mode, **SHORT_RUN)
                for name, (columns, mode) in methods.items()
            }
            rows.append({name: n_correct(labels, model.labels_) for name, model in fits.items()})
        scores = pd.DataFrame(rows)
        rank = scores["two known"].rank(method="first")
        thirds = pd.qcut(rank, 3, labels=["hard", "middling", "easy"]).rename(None)
        table = scores.groupby(thirds, observed=True).mean()
        table.loc["all sets"] = scores.mean()
        table.loc["s.e. of gap to known"] = scores.sub(scores["two known"], axis=0).sem()
        show(f"5.1: rows right of 200, {n_noise} noise factors, {len(scores)} sets", table)


def shift(options: Namespace) -> None:
    rows = []
    for seed in range(options.sets or 5):
        values = np.exp(np.random.default_rng(seed).normal(size=(400, 1)) + 4) - 60
        model = fit(values, 1, projection=None, transformation="log")
        found = model.transformations_.loc[0, ["probability", "shift"]].to_dict()
        rows.append(found | {"converged": model.converged_})
    show("Figure 1a: the logarithm and its shift for exp(Z + 4) - 60", pd.DataFrame(rows))


def images(options: Namespace) -> None:
    methods: dict[str, dict[str, Any]] = {
        "CA anchor": {"projection": "ca"},
        "PCA anchor": {},
        "PCA anchor, log": {"transformation": "log"},
    }
    rows = []
    for noise, levels in NOISE_LEVELS.items():
        for level, seed in ((level, seed) for level in levels for seed in range(options.sets or 3)):
            values, labels = micrographs(seed, noise, level)
            fits = {name: fit(values, 4, **given, **SHORT_RUN) for name, given in methods.items()}
            partitions = {name: model.labels_ for name, model in fits.items()}
            for projection in ("CA", "PCA"):
                tree = linkage(fits[f"{projection} anchor"].factors_, "complete")
                partitions[f"{projection} linkage"] = fcluster(tree, 4, "maxclust")
            scores = {name: n_correct(labels, found) / 4 for name, found in partitions.items()}
            rows.append({"noise": noise, "level": level} | scores)
    table = pd.DataFrame(rows).groupby(["noise", "level"], sort=False).mean()
    show("5.2: per cent of 400 simulated images in the right class", table)


def microarray(
    title: str, values: pd.DataFrame, classes: pd.Series, options: Namespace, **arguments: Any
) -> None:
    model, seconds = timed(lambda: fit(values, unselected=MODELS[options.model], **arguments))
    used = np.flatnonzero(model.inclusion_probabilities_ > 0.5) + 1
    figures = describe(model) | {
        "factors above 0.5": " ".join(map(str, used)),
        "rows right": n_correct(classes, model.labels_),
        "ARI": adjusted_rand_score(classes, model.labels_),
        "CPU s": seconds.cpu,
    }
    show(f"{title} ({options.model})", pd.DataFrame([figures]))
    table = pd.crosstab(model.labels_, classes, rownames=["cluster"])
    show(f"{title} ({options.model}), classes", table)


def lymphoma(options: Namespace) -> None:
    name = "alizadeh_lymphoma"
    values, classes = read_data(options.data, name), read_labels(options.data, name)
    for n_clusters in options.counts:
        mode = "anchor" if n_clusters == 2 else "free"
        title = f"Lymphoma: 16 factors, {mode}, {n_clusters} clusters"
        settings = {"n_clusters": n_clusters, "n_factors": 16, "selection": mode}
        microarray(title, values, classes, options, n_draws=options.draws, **settings)


def leukaemia(options: Namespace) -> None:
    golub, name = jc.datasets.golub(), "golub_train_raw"
    tables = {
        "7129 raw intensities": (read_data(options.data, name), read_labels(options.data, name)),
        "3051 logged genes": (golub.data, golub.target),
    }
    for title, (values, classes) in tables.items():
        lineage = classes.str[:3]
        microarray(f"Leukaemia: {title}, 2 clusters", values, lineage, options, n_clusters=2)
    microarray("Leukaemia: 3051 logged genes, count inferred", golub.data, golub.target, options)


def separated(options: Namespace) -> None:
    rows = []
    for seed in range(options.sets or 10):
        values, labels = four_clusters(seed)
        model = fit(values, random_state=seed)
        rows.append(describe(model) | {"ARI": adjusted_rand_score(labels, model.labels_)})
    show("Four separated clusters, 400 x 8, count inferred", pd.DataFrame(rows))


def null(options: Namespace) -> None:
    rows = {}
    for seed in range(options.sets or 10):
        rng = np.random.default_rng(seed)
        noise = rng.normal(size=(60, 1000))
        correlated = noise + rng.normal(size=(60, 5)) @ rng.normal(size=(5, 1000))
        for name, values in {"pure noise": noise, "correlated Gaussian": correlated}.items():
            model = fit(values, random_state=seed)
            rows[name, seed] = describe(model) | {"P(one)": model.n_clusters_posterior_[1]}
    show("One population, 60 x 1000", pd.DataFrame.from_dict(rows, orient="index").sort_index())


def main() -> None:
    parts = (selection, shift, images, lymphoma, leukaemia, separated, null)
    by_name = {part.__name__: part for part in parts}
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=by_name, default=list(by_name))
    arguments.add_argument("--sets", type=int, help="simulated data sets for each setting")
    arguments.add_argument("--noise-factors", type=int, nargs="+", default=[2, 7], help="in 5.1")
    arguments.add_argument("--counts", type=int, nargs="+", default=[2, 4, 8], help="on lymphoma")
    arguments.add_argument("--draws", type=int, help="fix the draws a chain on lymphoma")
    arguments.add_argument("--model", choices=MODELS, default="paper", help="on the microarrays")
    options = arguments.parse_args()
    if options.data is None and {"lymphoma", "leukaemia"} & set(options.parts):
        arguments.error("the lymphoma and leukaemia parts need --data")
    if "selection" in options.parts and options.sets is not None and options.sets < 3:
        arguments.error("the selection part sorts its sets into thirds, so --sets is at least 3")
    warnings.simplefilter("ignore", ConvergenceWarning)  # The tables give the verdicts.
    for name in options.parts:
        print(f"\n({name}: {timed(lambda name=name: by_name[name](options))[1].cpu:.0f} CPU s)")


if __name__ == "__main__":
    main()
