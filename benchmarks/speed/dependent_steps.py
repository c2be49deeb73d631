"""Dependent steps a draw in the program that a GPU gets, counted by running it on any device.

    python -m benchmarks.speed.dependent_steps [--models NAME ...] [--tables golub 1000 100000]

A number stands for that many rows of four separated clusters. Four chains warm up, and then the
loop turns, tests and operations of further draws are counted; see `counting.py`. Put another
checkout of jaxclust first on the path to count its program instead.
"""

import warnings
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxclust as jc
from benchmarks.common.running import parser
from benchmarks.common.workloads import four_clusters
from benchmarks.speed.counting import COUNTS, counted
from jaxclust._sampling.chunk import advance_chain
from jaxclust._sampling.driver import Driver
from jaxclust._search import rivals

MODELS: dict[str, dict[str, Any]] = {
    "StudentMixture": {},
    "FactorMixture": {},
    "SelectionMixture": {},
    "SelectionMixture-no-factors": {"n_factors": 0},
    "SparseShiftMixture": {"tail_freedom": None, "column_priors": "dirichlet-process"},
    "SpikeSlabClustering": {"method": "mcmc"},
    "ContaminatedMixture": {"method": "mcmc", "n_clusters": 4, "covariance": "UUU"},
}
_GOLUB_COMPONENTS = 3


class _ReadyToRun(Exception):
    """Carries the driver out of `fit`."""


def table_for(model: str, table: str) -> np.ndarray:
    if table != "golub":
        return four_clusters(0, 8.0, int(table), 5)[0]
    values = np.asarray(jc.datasets.golub().data)
    if model == "ContaminatedMixture":  # It needs more rows than columns.
        left, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
        return (left * sizes)[:, :_GOLUB_COMPONENTS]
    return values


def driver_of(model: str, values: np.ndarray) -> Any:
    def stop(driver: Driver, *_: Any) -> None:
        raise _ReadyToRun(driver)

    estimator = getattr(jc, model.partition("-")[0])(random_state=0, **MODELS[model])
    if "vectorize" in estimator.get_params():
        estimator.set_params(vectorize=True)
    try:
        with (
            mock.patch.object(Driver, "run", stop),
            mock.patch.object(rivals, "_WORK_A_ROW", 0),  # A long search would add no step.
            warnings.catch_warnings(action="ignore"),
        ):
            estimator.fit(values)
    except _ReadyToRun as ready:
        return ready.args[0]
    raise RuntimeError(f"{model} did not sample.")


def count(driver: Any, n_warmup: int, n_draws: int) -> dict[str, float]:
    def advance(sampler: Any, chains: Any, start: Any) -> Any:
        def one(chain: Any, number: Any) -> Any:
            return advance_chain(
                sampler, chain, number, 0, start, np.int64(1), vectorise=True
            ).chain

        return jax.vmap(one)(chains, np.arange(driver._n_chains))

    program, chains, counts = counted(advance), driver._progress.chains, []
    with jax.enable_x64(True):
        for iteration in np.arange(n_warmup + n_draws):
            chains, more = jax.device_get(program(driver._sampler, chains, iteration))
            counts.append(more)
    return dict(zip(COUNTS, np.mean(counts[n_warmup:], axis=0), strict=True))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    arguments.add_argument("--tables", nargs="+", default=["golub", "1000", "100000"])
    arguments.add_argument("--warmup", type=int, default=12)
    arguments.add_argument("--draws", type=int, default=4)
    options = arguments.parse_args()
    for model in options.models:
        for table in options.tables:
            try:
                driver = driver_of(model, table_for(model, table))
            except MemoryError as refusal:
                print(f"{model:27} {table:>7} refused: {refusal}", flush=True)
                continue
            figures = count(driver, options.warmup, options.draws)
            cells = "".join(f"{figure:12,.1f} {name}" for name, figure in figures.items())
            print(f"{model:27} {table:>7}{cells}", flush=True)


if __name__ == "__main__":
    main()
