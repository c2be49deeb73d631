"""Users' families beside `SelectionMixture`, on 150 x 60 tables with 12 informative columns.

python -m benchmarks.speed.own_family
"""

import time
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score

import jaxclust as jc
from benchmarks.common.isolated import measure
from tests import families

GROUPS = np.arange(150) % 3
CENTRES = np.pad(np.where(np.arange(12) % 3 == GROUPS[:, None], 1.0, -1.0), ((0, 0), (48, 0)))
PEER = "SelectionMixture"


def table(name: str, rng: np.random.Generator) -> np.ndarray:
    if name == "coins":
        return rng.random(CENTRES.shape) < 0.5 + 0.4 * CENTRES
    if name == "counts":
        return rng.poisson(3 * np.exp(0.7 * CENTRES))
    if name == "trends":
        times = rng.uniform(0.7, 1.3, (150, 1))
        return np.hstack([times, rng.normal(times * CENTRES)[:, 1:]])
    return rng.normal(CENTRES)


def figures(name: str) -> dict[str, Any]:
    """Four tables, each with its own seed. The first fit compiles."""
    model: Any = jc.SelectionMixture()
    if name != PEER:
        model = jc.Mixture(getattr(families, name), select_variables=True)
    seconds, draws, agreements, wrong, converged = [], [], [], 0, 0
    for seed in range(4):
        X, began = table(name, np.random.default_rng(seed)), time.process_time()
        model.set_params(random_state=seed).fit(X)
        seconds.append(time.process_time() - began)
        draws.append(model.idata_["posterior"].sizes["draw"])
        agreements.append(adjusted_rand_score(GROUPS, model.labels_))
        wrong += int(np.sum((model.inclusion_probabilities_ > 0.5) != CENTRES.any(axis=0)))
        converged += int(model.converged_)
    found = {"first CPU s": round(seconds[0], 1), "later CPU s": round(np.mean(seconds[1:]), 1)}
    found |= {"least ARI": round(min(agreements), 2), "wrong columns": wrong}
    return found | {"converged": converged, "draws": draws}


if __name__ == "__main__":
    print(PEER, peer := measure("own_family.figures", PEER), flush=True)
    for family in ("coins", "counts", "trends"):
        own = measure("own_family.figures", family)
        ratios = {name: round(own[name] / peer[name], 2) for name in own if name.endswith("CPU s")}
        print(family, own, "ratios", ratios, flush=True)
