"""`groupings`, several tables, known classes, replicates and time courses.

    python -m benchmarks.accuracy.auto_studies --data DIR --corpus CORPUS [--parts NAME ...]

Times are CPU seconds in one process, each call with nothing compiled yet.
"""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score as ari

import jaxclust
from benchmarks.accuracy import study_simulations as simulations
from benchmarks.accuracy.corpus import Study, studies
from benchmarks.accuracy.peers import joined_peers
from benchmarks.common.running import parser, read_data, read_labels, show, timed

Lines = Iterator[dict[str, Any]]

cluster, groupings = (partial(at, random_state=0) for at in (jaxclust.cluster, jaxclust.groupings))


def crossed(options: Namespace) -> Lines:
    """The best ARI for each of three groupings, and how many others are called "groups"."""
    for seed in range(options.seeds):
        values, classes = simulations.crossed(np.random.default_rng([1, seed]))
        fits = [fit for fit in groupings(values) if fit.structure_ == "groups"]
        best = {f"grouping {at}": _best(own, fits) for at, own in enumerate(classes)}
        plain = simulations.crossed(np.random.default_rng([2, seed]), shift=0)[0]
        called = sum(fit.structure_ == "groups" for fit in groupings(plain))
        yield best | {"others": len(fits) - len(classes), "in one population": called}


def real_groupings(options: Namespace) -> Lines:
    for study in _studies(options, ["bulk"]):
        fits = groupings(study.table)
        scores = {f"best of {count}": _best(study.classes, fits[:count]) for count in (1, 3, 5)}
        yield {"name": study.name, "set aside": study.is_set_aside, "found": len(fits)} | scores


def named_groupings(options: Namespace) -> Lines:
    """Where the study's own classes are not its strongest grouping; and the time taken."""
    for kind, name in (("counts", "bottomly"), ("bulk", "yeoh_2002_v1"), ("batch", "nutrimouse")):
        table, classes = (read(options.corpus / kind, name) for read in (read_data, read_labels))
        line, given = {"name": name}, table
        if name == "nutrimouse":
            given = {view: table.filter(like=f"{view}_") for view in ("gene", "lipid")}
        (fits, seconds), (_, once) = (_cold(call, given) for call in (groupings, cluster))
        if name == "nutrimouse":
            sheet = pd.read_csv(options.corpus / kind / f"{name}_covariates.csv")
            line["genotype"] = _best(sheet["batch"], fits)
        yield line | {"best of 3": _best(classes, fits[:3]), "time over cluster's": seconds / once}


def views(options: Namespace) -> Lines:
    folder, rng = options.corpus / "views", np.random.default_rng(0)
    for place, entry in pd.read_csv(folder / "index.csv").iterrows():
        name, is_set_aside = entry["name"], bool(place % 2)
        if options.part == ("design" if is_set_aside else "set-aside"):
            continue
        names = [view.partition("=")[0] for view in entry["views"].split("; ")]
        tables = {view: read_data(folder, f"{name}__{view}") for view in names}
        classes, rows = pd.factorize(read_labels(folder, name))[0], tables[names[0]].index
        noise = pd.DataFrame(rng.normal(size=(len(rows), rng.choice([5, 2000]))), rows)
        line = {"name": name, "set aside": is_set_aside}
        line["cluster"] = ari(classes, cluster(tables).labels_)
        line["with noise"] = ari(classes, cluster(tables | {"noise": noise}).labels_)
        parts = [Study("views", name, is_set_aside, at, classes, {}) for at in tables.values()]
        yield line | {peer: ari(classes, labels) for peer, labels in joined_peers(parts).items()}


def known_classes(options: Namespace) -> Lines:
    """20 of 110 rows labelled by three classes in 40 columns, against two in 300."""
    for seed in range(options.seeds):
        rng = np.random.default_rng([3, seed])
        values, (_, classes) = simulations.crossed(rng, 110, 1000, (300, 40), (2, 3), 0.8)
        line = {"no labels": ari(classes, cluster(values).labels_)}
        for name, among in (("labels", 3), ("a class without any", 2)):
            known = simulations.few_labels(classes, 20, among)
            labels = cluster(values, known_classes=known).labels_
            line[name] = ari(classes[known < 0], labels[known < 0])
        yield line


def real_labels(options: Namespace) -> Lines:
    """A fifth of the rows labelled, and the others scored."""
    for study in _studies(options, ["bulk"]):
        is_known = np.random.default_rng(0).permutation(len(study.classes)) % 5 == 0
        known = np.where(is_known, study.classes, -1)
        fits = {
            "no labels": cluster(study.table),
            "labels": cluster(study.table, known_classes=known),
        }
        scores = {k: ari(study.classes[~is_known], at.labels_[~is_known]) for k, at in fits.items()}
        yield {"name": study.name} | scores


def courses(options: Namespace) -> Lines:
    for seed in range(options.seeds):
        line = {}
        for noise in (0.25, 0.5):
            table, classes = simulations.courses(np.random.default_rng([4, seed]), noise=noise)
            line[f"noise {noise}"] = ari(classes, cluster(table, normalize="profile").labels_)
        yield line


def heat_shock(options: Namespace) -> Lines:
    table = read_data(options.data, "gasch_heat_shock")
    fit, seconds = _cold(partial(cluster, normalize="profile"), table)
    modules = [table[fit.labels_ == at] for at in range(fit.n_clusters_) if at != fit.flat_cluster_]
    correlations = pd.concat([module.corrwith(module.mean(), axis=1) for module in modules])
    print("Modules' sizes and means:", [(len(at), at.mean(axis=None).round(2)) for at in modules])
    yield {"converged": fit.converged_, "CPU s": seconds, "correlation": correlations.median()}


def _studies(options: Namespace, kinds: list[str]) -> Iterator[Study]:
    return studies(Namespace(**vars(options) | {"data": options.corpus, "kinds": kinds}))


def _best(classes: Any, fits: list[Any]) -> float:
    return max((ari(classes, fit.labels_) for fit in fits), default=0.0)


def _cold(call: Any, table: Any) -> tuple[Any, float]:
    jax.clear_caches()
    result, seconds = timed(partial(call, table))
    return result, seconds.cpu


_PARTS = crossed, real_groupings, named_groupings, views, known_classes, real_labels, courses
PARTS = {part.__name__.replace("_", "-"): part for part in (*_PARTS, heat_shock)}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--corpus", type=Path, required=True)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--part", choices=["design", "set-aside"], help="by default, both")
    arguments.add_argument("--only", nargs="+", default=[""], help="tables with these in the name")
    arguments.add_argument("--seeds", type=int, default=3, help="of each simulation")
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    for name in options.parts:
        lines = []
        for line in PARTS[name](options):
            print(
                {k: round(at, 2) if type(at) is float else at for k, at in line.items()}, flush=True
            )
            lines.append(line)
        table = pd.DataFrame(lines).drop(columns="name", errors="ignore")
        show(name, table.agg(["mean", "sem"]))
        if "set aside" in table:
            show("apart", table.groupby("set aside").mean())


if __name__ == "__main__":
    main()
