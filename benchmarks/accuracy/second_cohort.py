"""`validate` and `signature` on Golub's test set, and on cohorts cut from labelled tables.

    python -m benchmarks.accuracy.second_cohort --data CORPUS --golub DATA [--fits FOLDER]
        [--checks golub held-out halves null] [--only NAME ...] [--part design|set-aside]

DATA has golub_train_raw and golub_test_raw. Fits are kept in FOLDER, and read from it next time.
"""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.metrics import adjusted_rand_score as ari

from benchmarks.accuracy.cohorts import first_half, fitted, held_out
from benchmarks.accuracy.corpus import Study, corpus_parser, studies
from benchmarks.common.running import read_data, read_labels, show

Lines = Iterator[dict[str, Any]]

# Tables of three or more classes, of which the first sixteen shaped the method.
TABLES = [
    *("alizadeh_2000_v2", "bhattacharjee", "golub_1999_v2", "khan", "pomeroy_2002_v2"),
    *("yeoh_2002_v2", "dm_christensen", "dm_sorlie", "hmp_sites", "mixology_5cl", "zeisel"),
    *("olive_oil", "vegetable_oils", "diabetes_reaven", "zoo", "penguins", "yan_embryo"),
    *("metref", "nci60", "baron", "ipsc", "moving_pictures", "ravel", "ecoli", "segment", "hawks"),
]
# Two halves agree on a cluster if their own fits give it this Jaccard index.
_AGREED = 0.75


def scales_of(raw: pd.DataFrame) -> dict[str, pd.DataFrame]:
    rng, logged = np.random.default_rng(0), np.log2(raw.clip(lower=1))
    stretch, shift = rng.lognormal(0, 0.3, raw.shape[1]), rng.normal(0, 1, raw.shape[1])
    return {
        "raw": raw,
        "logged": logged,
        "z-scored": (raw - raw.mean()) / raw.std(),
        "logged, z-scored": (logged - logged.mean()) / logged.std(),
        "ranks in rows": raw.rank(axis=1),
        "ranks in genes": raw.rank(),
        "each gene moved": logged * stretch + shift,
    }


def golub(options: Namespace) -> Lines:
    fit = fitted(read_data(options.golub, "golub_train_raw"), "golub", options.fits)
    test = read_data(options.golub, "golub_test_raw").copy()
    classes = read_labels(options.golub, "golub_test_raw")
    place = classes.groupby(classes).cumcount()
    cohorts = {
        "all 34": place >= 0,
        "20 ALL, 3 AML": (classes != "AML") | (place < 3),
        "4 ALL, 14 AML": (classes == "AML") | (classes == "ALL-B") & (place < 4),
        "19 B-cell ALL": classes == "ALL-B",
    }
    listed = fit.signature()
    print(f"The signature has {len(listed)} genes; {listed.attrs}")
    for cohort, rows in cohorts.items():
        for scale, table in scales_of(test[rows]).items():
            parts = {"all genes": [table], "signature": [table[listed["variable"]]]}
            parts["30% of genes"] = [
                table.sample(frac=0.3, axis=1, random_state=at) for at in range(3)
            ]
            for genes, tables in parts.items() if rows.all() else [("all genes", [table])]:
                found = [fit.validate(at).labels for at in tables]
                scores = [ari(classes[rows], labels) for labels in found]
                line = {"cohort": cohort, "scale": scale, "genes": genes, "ARI": np.mean(scores)}
                yield line | {"least": min(scores), "in none": np.mean(np.less(found, 0))}


def without_a_class(study: Study, options: Namespace) -> Lines:
    """The fit has half of the other classes' rows, and the new cohort has all that it did not."""
    is_new = held_out(study)
    rows = first_half(study) & ~is_new
    fit = fitted(study.table[rows], f"{study.name}-without", options.fits, **study.arguments)
    outside = fit.validate(study.table[~rows]).labels < 0
    yield {
        "ARI of the fit": ari(study.classes[rows], fit.labels_),
        "-1 in the class": outside[is_new[~rows]].mean(),
        "-1 in the others": outside[~is_new[~rows]].mean(),
        "-1 in the class alone": np.mean(fit.validate(study.table[is_new]).labels < 0),
    }


def halves(study: Study, options: Namespace) -> Lines:
    rows = first_half(study)
    first = fitted(study.table[rows], f"{study.name}-first", options.fits, **study.arguments)
    second = fitted(study.table[~rows], f"{study.name}-second", options.fits, **study.arguments)
    found = first.validate(study.table[~rows])
    with warnings.catch_warnings(record=True, action="always") as caught:
        predicted = first.predict(study.table[~rows])
    shared = np.eye(first.n_clusters_)[predicted].T @ np.eye(second.n_clusters_)[second.labels_]
    jaccard = shared / (shared.sum(axis=0) + shared.sum(axis=1, keepdims=True) - shared)
    agrees = (jaccard.max(axis=1) >= _AGREED) & (first.n_clusters_ > 1)
    yield {
        "clusters": first.n_clusters_,
        "agreed": agrees.sum(),
        "of which replicate": found.replication["replicates"][agrees].sum(),
        "others that do": found.replication["replicates"][~agrees].sum(),
        "in none": np.mean(found.labels < 0),
        "ARI": ari(study.classes[~rows], found.labels),
        "predict warns": any("unlike those fitted" in str(at.message) for at in caught),
        "ARI of predict": ari(study.classes[~rows], predicted),
    }


def one_population(study: Study, options: Namespace) -> Lines:
    """Normal cohorts with the second half's means and covariances, in logarithms if skewed."""
    rows, rng = first_half(study), np.random.default_rng(0)
    fit = fitted(study.table[rows], f"{study.name}-first", options.fits, **study.arguments)
    if fit.n_clusters_ == 1 or study.kind == "mixed":
        return
    values = study.table[~rows].sample(frac=1, random_state=0)[:200].to_numpy(float)
    is_logged = values.min() >= 0 and values.shape[1] >= 50 and stats.skew(values, None) > 2
    values = np.log1p(values) if is_logged else values
    mean, claims = values.mean(axis=0), []
    for _ in range(options.cohorts):
        mixing = rng.normal(size=(len(values), len(values))) / np.sqrt(len(values) - 1)
        cohort = mean + mixing @ (values - mean)
        cohort = np.expm1(cohort.clip(0)) if is_logged else cohort
        found = fit.validate(pd.DataFrame(cohort, columns=study.table.columns))
        claims.append(found.replication["replicates"].any())
    yield {"cohorts": len(claims), "with any cluster said to replicate": np.sum(claims)}


def main() -> None:
    checks = {"held-out": without_a_class, "halves": halves, "null": one_population}
    arguments = corpus_parser(__doc__)
    arguments.add_argument("--golub", type=Path)
    arguments.add_argument("--fits", type=Path)
    arguments.add_argument("--cohorts", type=int, default=20, help="of one population, a table")
    arguments.add_argument("--checks", nargs="+", default=["golub", *checks])
    arguments.set_defaults(only=TABLES)
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    if "golub" in options.checks:
        table = pd.DataFrame(golub(options))
        show("Golub's test set", table.sort_values(["cohort", "genes"], kind="stable"))
    chosen = [name for name in checks if name in options.checks]
    found = [*studies(options)] if chosen else []
    for name in chosen:
        lines = [
            {"set aside": study.is_set_aside, "table": study.name} | line
            for study in found
            for line in checks[name](study, options)
        ]
        table = pd.DataFrame(lines).set_index(["set aside", "table"]).sort_index()
        show(name, table)
        show("means", table.groupby("set aside").mean())


if __name__ == "__main__":
    main()
