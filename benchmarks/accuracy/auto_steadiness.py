"""Whether `cluster`'s answer holds with another seed, order of the rows or half of the columns.

    python -m benchmarks.accuracy.auto_steadiness --data CORPUS --kinds bulk --part set-aside

A pair is sure if its similarity on one half is above 0.95 or below 0.05. It holds if the labels
from the other half put it together or apart likewise.
"""

import warnings

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score as ari

import jaxclust
from benchmarks.accuracy.corpus import Study, corpus_parser, studies
from benchmarks.common.running import show


def figures(study: Study) -> dict[str, float]:
    table, rng = study.table, np.random.default_rng(0)

    def fit(part: pd.DataFrame, seed: int = 0) -> jaxclust.AutoClustering:
        return jaxclust.cluster(part, random_state=seed, **study.arguments)

    first, order = fit(table).labels_, rng.permutation(len(table))
    found = {
        "shuffled rows": ari(first[order], fit(table.iloc[order]).labels_),
        "another seed": ari(first, fit(table, 1).labels_),
    }
    if study.kind in ("narrow", "mixed"):
        return found
    halves = [fit(table.iloc[:, at]) for at in np.array_split(rng.permutation(table.shape[1]), 2)]
    pairs = np.triu_indices(len(table), 1)
    stated = np.concatenate([half.similarity_[pairs] for half in halves])
    is_together = np.concatenate(
        [(at.labels_[:, None] == at.labels_)[pairs] for at in halves[::-1]]
    )
    together, apart = stated > 0.95, stated < 0.05
    return found | {
        "surely together": together.mean(),
        "surely apart": apart.mean(),
        "held together": np.mean(together & is_together),
        "held apart": np.mean(apart & ~is_together),
    }


def main() -> None:
    warnings.simplefilter("ignore")
    rows = {}
    for study in studies(corpus_parser(__doc__).parse_args()):
        rows[study.name] = figures(study)
        print(study.name, {key: round(at, 3) for key, at in rows[study.name].items()}, flush=True)
    means = pd.DataFrame(rows).mean(axis=1)
    if "surely apart" in means:
        means["sure"] = means["surely together"] + means["surely apart"]
        means["sure pairs that hold"] = (means["held together"] + means["held apart"]) / means[
            "sure"
        ]
        for side in ("together", "apart"):
            means[f"held {side}"] /= means[f"surely {side}"]
    show(f"means of {len(rows)} tables", means.to_frame("mean"))


if __name__ == "__main__":
    main()
