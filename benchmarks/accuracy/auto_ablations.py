"""Take each rule of `cluster` out in turn, on a simulated table of the kind that it is for.

    python -m benchmarks.accuracy.auto_ablations [--seeds 3]

With one population, the adjusted Rand index is 1 for one cluster and 0 for more.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score as ari

import jaxclust
from benchmarks.accuracy import auto_simulations as tables
from benchmarks.accuracy.auto_simulations import Generator, Labelled
from benchmarks.common.running import show
from benchmarks.speed.large_tables import arcs, uneven_clusters
from jaxclust._auto import pooling, references

_POOL_OF, _SCORES = pooling.Pool.of, references._scores


def _shifted(sizes: list[int], n_columns: int, shift: float) -> Callable[[Generator], Labelled]:
    return lambda rng: tables._shifted(rng, rng.normal(size=(sum(sizes), n_columns)), sizes, shift)


def _one(make: Callable[[Generator], Any]) -> Callable[[Generator], Labelled]:
    return lambda rng: (values := make(rng), np.zeros(len(values), int))


def _among_factors(rng: Generator) -> Labelled:
    factors = 0.6 * rng.normal(size=(100, 3)) @ rng.normal(size=(3, 300))
    return tables._shifted(rng, factors + rng.normal(size=factors.shape), [50, 50], 0.5)


def _among_noisier_columns(rng: Generator) -> Labelled:
    groups, values = np.arange(90) % 3, rng.normal(size=(90, 2000)) * rng.uniform(1, 1.3, 2000)
    values[:, :600] = 0.95 * rng.normal(size=(90, 600)) + 0.3 * rng.normal(size=(3, 600))[groups]
    return values, groups


def _nested_categories(rng: Generator) -> tuple[Any, Any]:
    """Two families of three plain classes."""
    groups = np.arange(180) % 6
    codes = np.hstack([rng.integers(4, size=(n, 20))[groups * n // 6] for n in (2, 6)])
    codes = np.where(rng.random(codes.shape) < 0.15, rng.integers(4, size=codes.shape), codes)
    return pd.DataFrame(codes).astype(str), groups


def _gaussian_tails(table: Any, noise: Any) -> Any:
    axes = np.linalg.qr(noise - noise.mean(axis=0))[0]
    return references._leading(axes * np.linalg.norm(table, axis=0))


def _plain_scores(material: Any, rng: Generator) -> Any:
    axes, sizes, _ = np.linalg.svd(material.numbers.astype(float), full_matrices=False)
    return (axes * sizes)[:, : _SCORES(material, rng).shape[1]]


#: The name that holds the rule, what takes its place, and the table.
RULES: dict[str, tuple[str, Any, Callable[[Generator], Labelled]]] = {
    "no member goes beyond its evidence": (
        "_auto.pooling.Pool.own_counts",
        property(lambda pool: np.full(pool.n_members, pool.top)),
        _among_factors,
    ),
    "counts weigh by agreement": ("_auto.pooling._WEIGHING", 0, _shifted([12] * 15, 200, 0.55)),
    "a reproduced count settles it": ("_auto.pooling._SETTLING", 1e9, _nested_categories),
    "far groups stay apart": ("_auto.levels._PLAIN", 1e9, _shifted([130, 62, 8], 500, 0.6)),
    "the top rises": (
        "_auto.pooling.Pool.may_hide_groups",
        lambda pool: False,
        _shifted([8] * 45, 500, 1),
    ),
    "clusters may have their own shapes": (
        "_auto.pooling.Pool.of",
        lambda tied, free: _POOL_OF(tied, tied),
        tables.CLUSTERED["unlike covariances, 200 x 5"],
    ),
    "ridges are joined": ("_auto.gaps._EVEN", 9, lambda rng: arcs(rng.integers(99), 5000)),
    "islands get more rows": (
        "_auto.rows._LEAST_SHARE",
        0,
        lambda rng: uneven_clusters(rng.integers(99), 20_000, 8, np.array([0.6, 0.3985, 0.0015])),
    ),
    "shared variance ranks the columns": (
        "_prepare.wide._shared_variances",
        lambda *arguments: 0,
        _among_noisier_columns,
    ),
    "noise columns are set aside": (
        "_prepare.screening._ROWS_A_COLUMN",
        0,
        lambda rng: tables.SPARSE["weak shifts, 100 x 2000"](rng.integers(99))[:2],
    ),
    "references have the table's tails": (
        "_auto.references._like",
        _gaussian_tails,
        _one(lambda rng: rng.normal(size=(200, 5)) * np.where(rng.random((200, 1)) < 0.25, 6, 1)),
    ),
    "outliers get no factor": (
        "_auto.references._scores",
        _plain_scores,
        _one(tables.MEASURED_POPULATIONS["noisier samples"]),
    ),
    "a negligible gain is no evidence": (
        "_auto.references._NEGLIGIBLE_GAIN",
        0,
        _one(lambda rng: rng.gamma(30, size=(1000, 5)) + rng.uniform(0, 14, (1000, 5))),
    ),
}


def _scores(values: Any, groups: Any) -> tuple[float, int]:
    fit = jaxclust.cluster(values, n_chains=1, n_draws=8, random_state=0)
    return ari(groups, fit.labels_), int(fit.n_clusters_ == groups.max() + 1)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seeds", type=int, default=3, help="tables for each rule")
    arguments.add_argument("--only", nargs="+", default=[""], help="rules with these words")
    options, rows = arguments.parse_args(), {}
    warnings.simplefilter("ignore")
    for rule, (name, stand_in, simulate) in RULES.items():
        if any(word in rule for word in options.only):
            simulated = [simulate(np.random.default_rng(seed)) for seed in range(options.seeds)]
            kept = [_scores(*table) for table in simulated]
            with patch(f"jaxclust.{name}", stand_in):
                without = [_scores(*table) for table in simulated]
            rows[rule] = np.concatenate([np.mean(kept, axis=0), np.mean(without, axis=0)])
            print(rule, rows[rule].round(2), flush=True)
    columns = ["ARI", "count right", "ARI without", "count right without"]
    show("rules", pd.DataFrame.from_dict(rows, orient="index", columns=columns))


if __name__ == "__main__":
    main()
