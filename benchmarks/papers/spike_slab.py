"""The analyses of Partovi Nia and Davison (2014), accuracy on plain tables, and speed."""

import resource
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score, rand_score

from benchmarks.common.running import parser, read_data, read_labels, show, timed
from benchmarks.common.simulations import Simulation, kim_simulation, sparse_simulation
from benchmarks.papers import gaelle
from jaxclust import DudoitFilter, SpikeSlabClassifier, SpikeSlabClustering

N_TYPES, N_REPLICATES, N_COLUMNS = 10, 4, 50
UNIT_NOISE = {"mean": 0.0, "noise_variance": 1.0}
VARIANTS = ("given", "q given", "estimated")

# For each variant: the loss with the count known, with it chosen, and the two error percentages.
PUBLISHED = {
    "Table 2, slab variance 36": [
        [0.35, 16.48, 68, 8],
        [0.43, 15.83, 53, 13],
        [0.43, 15.96, 47, 15],
    ],
    "Table 2, slab variance 9": [
        [12.89, 22.28, 85, 6],
        [11.94, 21.18, 82, 7],
        [13.07, 21.51, 68, 13],
    ],
    "Table 3, 20 columns": [[0, 0, 3, 0], [0.25, 9.71, 0, 0], [0.25, 9.71, 0, 0]],
    "Table 3, 10 columns": [[0, 0.01, 3, 0], [2.94, 10.86, 0, 0], [2.94, 10.86, 0, 0]],
}
MEASURES = ["loss, K known", "loss", "false positive", "false negative"]


def model_simulation(seed: int, slab_variance: float) -> Simulation:
    """Section 5.1. The rows are the replicates, each type's together."""
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 6)
    labels = np.zeros(N_TYPES, int)
    while np.unique(labels).size < count:
        labels = rng.choice(count, N_TYPES, p=rng.dirichlet(np.ones(count)))
    selected = rng.random(N_COLUMNS) < 0.5
    shifted = selected & (rng.random((count, N_COLUMNS)) < 0.5)
    shifts = shifted * rng.normal(0, np.sqrt(slab_variance), shifted.shape)
    types = shifts[labels] + rng.normal(0, 2, (N_TYPES, N_COLUMNS))
    values = rng.normal(np.repeat(types, N_REPLICATES, axis=0))
    return Simulation(values, np.repeat(labels, N_REPLICATES), selected)


def errors(data: Simulation, model: SpikeSlabClustering, n_replicates: int = 1) -> list[float]:
    """Percentages: eq. 10 is one minus the Rand index, and a column counts if log B_v > 0."""
    fit = model.fit(data.values, groups=np.arange(len(data.values)) // n_replicates)
    cuts = fit.cut(data.labels.max() + 1), fit.labels_
    losses = [1 - rand_score(data.labels, cut) for cut in cuts]
    chosen = fit.log_bayes_factors_ > 0
    mistakes = chosen[~data.informative].mean(), (~chosen[data.informative]).mean()
    return [100 * share for share in (*losses, *mistakes)]


def simulation_table(
    title: str, simulate: Callable[[int], Simulation], given: dict[str, float], n_sets: int
) -> None:
    """As in the paper the rows count as unreplicated, except in the variant "groups"."""
    only_q = {"inclusion_probability": given["inclusion_probability"]}
    variants = {
        name: (SpikeSlabClustering(fixed=fixed, refine=False), 1)
        for name, fixed in zip(VARIANTS, (given, only_q, None), strict=True)
    }
    if "type_variance" in given:
        variants["groups"] = SpikeSlabClustering(), N_REPLICATES
    found = np.array(
        [[errors(simulate(seed), *way) for way in variants.values()] for seed in range(n_sets)]
    )
    parts = {
        "jaxclust": pd.DataFrame(found.mean(axis=0), list(variants), MEASURES),
        "standard error": pd.DataFrame(found.std(axis=0) / n_sets**0.5, list(variants), MEASURES),
        "paper": pd.DataFrame(PUBLISHED[title], list(VARIANTS), MEASURES),
    }
    show(f"{title} ({n_sets} data sets)", pd.concat(parts))


def table_2(folder: Path, n_sets: int) -> None:
    for variance in (36, 9):
        given = UNIT_NOISE | {"type_variance": 4, "slab_variance": variance}
        given |= {"shift_probability": 0.5, "inclusion_probability": 0.5}
        title = f"Table 2, slab variance {variance}"
        simulation_table(title, partial(model_simulation, slab_variance=variance), given, n_sets)


def table_3(folder: Path, n_sets: int) -> None:
    given = UNIT_NOISE | {
        "slab_variance": 8.3,
        "shift_probability": 1,
        "inclusion_probability": 0.02,
    }
    for count in (20, 10):
        simulate = partial(kim_simulation, n_informative=count)
        simulation_table(f"Table 3, {count} columns", simulate, given, n_sets)


def metabolites(folder: Path, n_sets: int) -> None:
    plants, types = gaelle.read(folder)
    rows = {}
    for slab, published in gaelle.LOG_LIKELIHOODS.items():
        fit = SpikeSlabClustering(slab=slab, select_variables=False).fit(plants, groups=types)
        low, high = fit.profile_interval("shift_probability")
        rows[slab] = {"paper": published, "log-likelihood": fit.log_likelihood_}
        rows[slab] |= fit.hyperparameters_ | {"p from": low, "p to": high}
    show("Metabolites: estimates", pd.DataFrame(rows))
    classifier = SpikeSlabClassifier(slab="asymmetric-laplace", fixed=gaelle.ASYMMETRIC_SELECTION)
    table = gaelle.classify(plants, types, classifier)
    show("Table 1", table)
    known = ~types.isin(["d172", "d263", "ke103", "sex3"])
    classifier.fit(plants[known], types[known], groups=types[known])
    factors = pd.DataFrame({"log B": classifier.log_bayes_factors_}, plants.columns)
    show("Figure 5", factors.nlargest(8, "log B"))
    gaussian = SpikeSlabClustering(select_variables=False)
    asymmetric = SpikeSlabClustering(slab="asymmetric-laplace", fixed=gaelle.ASYMMETRIC_SELECTION)
    counts = {
        way: [
            model.set_params(pool_types=way == "pooled").fit(plants, groups=types).n_clusters_
            for model in (gaussian, asymmetric)
        ]
        for way in ("as written", "pooled")
    }
    show("Figure 6: clusters", pd.DataFrame(counts, ["gaussian", "asymmetric"]))


def golub(folder: Path, n_sets: int) -> None:
    """Section 4.1 on all 72 patients: the 2030 most variable filtered genes, standardised."""
    parts = "golub_train_raw", "golub_test_raw"
    raw = pd.concat(read_data(folder, part) for part in parts)
    classes = pd.concat(read_labels(folder, part) for part in parts).to_numpy()
    genes = np.asarray(DudoitFilter().fit_transform(raw))
    genes = genes[:, np.argsort(-genes.var(axis=0))[:2030]]
    genes = (genes - genes.mean(axis=0)) / genes.std(axis=0)
    myeloid = classes == "AML"
    published = {"noise_variance": 0.93, "slab_variance": 8.14, "mean": -0.01}
    published |= {"shift_probability": 0.04, "inclusion_probability": 0.06}
    models = {
        "estimated": SpikeSlabClustering(refine=False),
        "q = 0.06": SpikeSlabClustering(refine=False, fixed={"inclusion_probability": 0.06}),
        "paper's values": SpikeSlabClustering(fixed=published),
        "default": SpikeSlabClustering(),
    }
    rows = {}
    for name, model in models.items():
        fit = model.fit(genes)
        rows[name] = fit.hyperparameters_ | {
            "clusters": fit.n_clusters_,
            "mixed clusters": np.intersect1d(fit.labels_[myeloid], fit.labels_[~myeloid]).size,
            "loss": 1 - rand_score(myeloid, fit.labels_),
            "loss at 7": 1 - rand_score(myeloid, fit.cut(7)),
            "log B > 5": np.sum(fit.log_bayes_factors_ > 5),
        }
    rows["paper"] = published | {"clusters": 25, "mixed clusters": 3, "loss": 0.505}
    rows["paper"] |= {"loss at 7": 0.43, "log B > 5": 305}
    show("Golub", pd.DataFrame(rows))


def plain_tables(folder: Path, n_sets: int) -> None:
    """Unreplicated tables, with the paper's estimate and with the default."""
    rows = {}
    for name, refine in {"refine=False": False, "default": None}.items():
        model, found = SpikeSlabClustering(refine=refine), []
        for seed in range(n_sets):
            values, labels = make_blobs(60, 5, centers=3, random_state=seed)
            rng = np.random.default_rng(seed)
            noise = rng.standard_normal(rng.integers((10, 2), 60))
            found.append(
                [
                    adjusted_rand_score(labels, model.fit_predict(values)),
                    model.fit(noise).n_clusters_ == 1,
                ]
            )
        rows[name] = pd.Series(np.mean(found, axis=0), ["ARI on blobs", "one cluster on noise"])
    show(f"Plain tables ({n_sets} data sets)", pd.DataFrame(rows))


def time_fits(
    n_types: int, n_columns: int, models: dict[str, SpikeSlabClustering], repeats: int
) -> None:
    data, rows = sparse_simulation(0, n_types, n_columns, n_informative=100), {}
    for name, model in models.items():
        for repeat in range(repeats):
            fit, seconds = timed(partial(model.fit, data.values))
            agreement = adjusted_rand_score(data.labels, fit.labels_)
            rows[name, "compiled" if repeat else "first"] = seconds._asdict() | {"ARI": agreement}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    show(f"{n_types} x {n_columns} (peak memory {peak:.2f} GB)", pd.DataFrame(rows).T)


def tree_alone() -> dict[str, SpikeSlabClustering]:
    given = {"slab_variance": 1.0, "shift_probability": 0.9, "inclusion_probability": 0.05}
    return {"tree": SpikeSlabClustering(fixed=UNIT_NOISE | given)}


def speed(folder: Path, n_sets: int) -> None:
    estimated = {
        "refine=False": SpikeSlabClustering(refine=False),
        "default": SpikeSlabClustering(),
    }
    time_fits(72, 2000, tree_alone() | estimated, repeats=2)


def memory(folder: Path, n_sets: int) -> None:
    time_fits(300, 5000, tree_alone(), repeats=1)


PARTS = {
    "metabolites": metabolites,
    "table-2": table_2,
    "table-3": table_3,
    "golub": golub,
    "plain": plain_tables,
    "speed": speed,
    "memory": memory,
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--sets", type=int, default=200, help="simulated data sets a table")
    options = arguments.parse_args()
    if options.data is None and {"metabolites", "golub"} & set(options.parts):
        arguments.error("the parts metabolites and golub need --data")
    warnings.filterwarnings("ignore", "On the boundary|The columns differ")
    for part in options.parts:
        PARTS[part](options.data, options.sets)


if __name__ == "__main__":
    main()
