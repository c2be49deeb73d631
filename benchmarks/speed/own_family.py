"""A user's family beside `SelectionMixture`, on 150 x 60 tables with 12 informative columns.

python -m benchmarks.speed.own_family
"""

import time
from typing import Any

import numpy as np
from jax.scipy.special import betaln
from numpyro import distributions as dist
from sklearn.metrics import adjusted_rand_score

import jaxclust as jc
from benchmarks.common.isolated import measure

GROUPS = np.arange(150) % 3
MARKED = np.arange(12) % 3 == np.arange(3)[:, None]


def log_marginal(size: Any, total: Any, strength: Any) -> Any:
    return betaln(strength + total, strength + size - total) - betaln(strength, strength)


def figures(name: str) -> dict[str, Any]:
    """The first fit compiles, and the second has another seed."""
    rng, centres = np.random.default_rng(0), np.zeros((3, 60))
    centres[:, :12] = np.where(MARKED, 1.0, -1.0)
    model: Any = jc.SelectionMixture()
    X = centres[GROUPS] + rng.normal(size=(150, 60))
    if name == "Mixture":
        coins = jc.Family(lambda row: row, log_marginal, {"strength": dist.Exponential(1.0)})
        model = jc.Mixture(coins, select_variables=True)
        X = rng.random((150, 60)) < 0.5 + 0.4 * centres[GROUPS]
    found: dict[str, Any] = {}
    for seed, turn in enumerate(("first", "second")):
        began = time.process_time()
        model.set_params(random_state=seed).fit(X)
        found[f"{turn} CPU s"] = round(time.process_time() - began, 1)
    is_right = (model.inclusion_probabilities_ > 0.5) == (np.arange(60) < 12)
    found |= {"ARI": adjusted_rand_score(GROUPS, model.labels_), "converged": model.converged_}
    return found | {"columns right": int(is_right.sum())}


if __name__ == "__main__":
    own, peer = (measure("own_family.figures", at) for at in ("Mixture", "SelectionMixture"))
    print(f"Mixture          {own}\nSelectionMixture {peer}")
    print({name: round(own[name] / peer[name], 2) for name in own if name.endswith("CPU s")})
