"""What gradient moves buy where two of many rows' components overlap.

    python -m benchmarks.speed.overlap [--distances D ...] [--rows N]

One chain of `FactorMixture(2)`'s kernel, with and without them, compilation left out.
"""

import argparse
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxclust as jc
from benchmarks.common.running import show, timed
from jaxclust._posterior.idata import r_hat_and_ess

N_DRAWS = {False: 4000, True: 400}


class _Ready(Exception):
    """Carries the sampler and its start out of `fit`."""


class _Unsampled(jc.FactorMixture):
    def _sample_components(self, values: Any, problem: Any, *rest: Any) -> Any:
        raise _Ready(problem.sampler, problem.starts[0])


@jax.jit
def _shares(sampler: Any, start: Any, keys: Any) -> Any:
    kernel = sampler.kernel(1.0)

    def step(state: Any, key: Any) -> Any:
        state, info = kernel.step(key, state)
        return state, (state.position["sizes"].max(), info.get("hmc_acceptance_rate", np.nan))

    return jax.lax.scan(step, kernel.init(start), keys)[1]


def mixing(distance: float, n_rows: int) -> list[dict[str, float]]:
    rng = np.random.default_rng(0)
    values = rng.normal(size=(n_rows, 2)) + np.outer(rng.random(n_rows) < 0.3, [distance, 0])
    try:
        _Unsampled(2, projection=None, selection=None, n_chains=1, random_state=0).fit(values)
    except _Ready as ready:
        sampler, start = ready.args
    figures = []
    for glides, n_draws in N_DRAWS.items():
        keys = jax.random.split(jax.random.key(0), n_draws)
        given = replace(sampler, glides=glides), start, keys
        run = _shares.lower(*given).compile()
        (sizes, rates), seconds = timed(lambda run=run, given=given: jax.device_get(run(*given)))
        ess = r_hat_and_ess(sizes[n_draws // 5 :].reshape(2, -1).astype(float))[1]
        own = {"distance": distance, "gradients": glides, "acceptance": rates.mean()}
        figures.append(
            own | {"ESS a draw": ess / (0.8 * n_draws), "ESS a CPU s": ess / seconds.cpu}
        )
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--distances", nargs="+", type=float, default=[2.0, 3.0])
    parser.add_argument("--rows", type=int, default=5000)
    options = parser.parse_args()
    with jax.enable_x64(True):
        rows = [row for distance in options.distances for row in mixing(distance, options.rows)]
    show("Effective draws of the larger component's size", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
