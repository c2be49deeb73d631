"""`jaxclust.cluster` on labelled tables, beside k-means, Leiden, mclust and ConsensusClusterPlus.

    python -m benchmarks.accuracy.auto_corpus --data CORPUS [--kinds KIND ...] [--no-peers]

Every fit compiles its own programs, so run it without a compilation cache.
"""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score as ari

import jaxclust
from benchmarks.accuracy.corpus import Study, corpus_parser, studies
from benchmarks.accuracy.peers import peers
from benchmarks.common.running import show, timed


def ours(study: Study) -> dict[str, Any]:
    jax.clear_caches()
    fit, seconds = timed(partial(jaxclust.cluster, study.table, random_state=0, **study.arguments))
    count = min(study.classes.max() + 1, len(fit.alternatives_))
    return {
        "cluster": ari(study.classes, fit.labels_),
        "at the true count": ari(study.classes, fit.labels_at(count)),
        "clusters": fit.n_clusters_,
        "groups": float(fit.structure_ == "groups"),
        "converged": float(fit.converged_),
        "CPU s": seconds.cpu,
    }


def main() -> None:
    arguments = corpus_parser(__doc__)
    arguments.add_argument("--no-peers", action="store_true")
    options, rows = arguments.parse_args(), []
    warnings.simplefilter("ignore")
    for study in studies(options):
        row = {"kind": study.kind, "set aside": study.is_set_aside, "name": study.name}
        row |= ours(study)
        for name, labels in ({} if options.no_peers else peers(study)).items():
            row[name] = np.nan if labels is None else ari(study.classes, labels)
        print(
            {key: round(at, 3) if type(at) is float else at for key, at in row.items()}, flush=True
        )
        rows.append(row)
    table = pd.DataFrame(rows).drop(columns="name")
    for keys in (["kind"], ["set aside", "kind"], ["set aside"]):
        figures = table.drop(columns={"kind", "set aside"} - {*keys}).groupby(keys)
        show("means", figures.mean().assign(tables=figures.size()))
        show("their standard errors", figures.sem())
    show("CPU seconds", table.groupby("kind")["CPU s"].agg(["median", "max"]))
    print(f"Median over all the tables: {table['CPU s'].median():.1f} CPU seconds")


if __name__ == "__main__":
    main()
