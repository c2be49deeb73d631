"""The spike-and-slab fits with each library's L-BFGS in place of ours.

python -m benchmarks.papers.line_search --data DIR
"""

import warnings
from functools import partial
from typing import Any, ClassVar
from unittest import mock

import jax
import numpy as np
import optax
import pandas as pd
from scipy import optimize

from benchmarks.common.running import parser, show, timed
from benchmarks.papers import gaelle
from benchmarks.papers.spike_slab import model_simulation
from jaxclust import SpikeSlabClustering
from jaxclust._methods.spike_slab import lbfgs

_WIDTH, _MOST_STEPS = 7, 500


class Zoom:
    """optax's zoom search at its best: the objective is a callback, so it compiles only once."""

    current: ClassVar[list[Any]] = []
    solver = optax.lbfgs(
        linesearch=optax.scale_by_zoom_linesearch(25, initial_guess_strategy="one")
    )

    @classmethod
    def on_host(cls, place: np.ndarray) -> np.ndarray:
        objective, size = cls.current
        with jax.enable_x64(True):
            value, gradient = objective(np.array(place).view(float)[:size])
        return np.concatenate([[value], gradient, np.zeros(_WIDTH - size)]).view(np.uint32)

    @classmethod
    def climb(cls, objective: lbfgs.Objective, point: np.ndarray, tolerance: float) -> lbfgs.Mode:
        cls.current[:] = objective, point.size
        place: Any = np.pad(point, (0, _WIDTH - point.size))
        state, value, stalls = cls.solver.init(place), objective(point)[0], 0
        for _ in range(_MOST_STEPS):
            before, (place, state) = value, _zoom_step(place, state)
            value = -float(optax.tree.get(state, "value"))
            stalls = 0 if value - before > tolerance else stalls + 1
            if stalls == 2:
                break
        return lbfgs.Mode(np.array(place[: point.size]), value, stalls == 2)


@jax.custom_vjp
def _loss(place: jax.Array) -> jax.Array:
    return _loss_and_gradient(place)[0]


def _loss_and_gradient(place: jax.Array) -> tuple[jax.Array, jax.Array]:
    # As raw bits, since a callback's thread would round doubles to single precision.
    bits = jax.lax.bitcast_convert_type(place, np.uint32).ravel()
    shape = jax.ShapeDtypeStruct((2 * _WIDTH + 2,), np.uint32)
    found = jax.pure_callback(Zoom.on_host, shape, bits).reshape(-1, 2)
    both = -jax.lax.bitcast_convert_type(found, float)
    return both[0], both[1:]


_loss.defvjp(_loss_and_gradient, lambda gradient, pull: (pull * gradient,))


@jax.jit
def _zoom_step(place: jax.Array, state: Any) -> tuple[Any, Any]:
    value, gradient = optax.value_and_grad_from_state(_loss)(place, state=state)
    step, state = Zoom.solver.update(
        gradient, state, place, value=value, grad=gradient, value_fn=_loss
    )
    return place + step, state


def scipy_climb(objective: lbfgs.Objective, point: np.ndarray, tolerance: float) -> lbfgs.Mode:
    value = objective(point)[0]
    if not point.size:
        return lbfgs.Mode(point, value, True)
    options = {"ftol": tolerance / 10 / max(abs(value), 1), "gtol": 0, "maxiter": _MOST_STEPS}
    found = optimize.minimize(
        lambda at: tuple(-part for part in objective(at)),
        point,
        jac=True,
        method="L-BFGS-B",
        options=options,
    )
    return lbfgs.Mode(found.x, -found.fun, found.status != 1)


def heights(tables: list[tuple[Any, Any, dict[str, Any]]]) -> np.ndarray:
    found = []
    for values, groups, arguments in tables:
        fit = SpikeSlabClustering(refine=False, **arguments).fit(values, groups=groups)
        found.append(fit.log_likelihood_)
    return np.array(found)


def main() -> None:
    plants, types = gaelle.read(parser(__doc__).parse_args().data)
    tables = [
        (plants, types, {"slab": slab, "select_variables": selects})
        for slab in ("gaussian", "asymmetric-laplace")
        for selects in (False, True)
    ]
    tables += [(model_simulation(seed, 9).values, None, {}) for seed in range(8)]
    for seed in range(4):
        values = model_simulation(seed, 36).values
        wild = np.where(values == values.max(), 10.0 ** (3 + seed), values)
        tables += [
            (wild, np.arange(40) // 4, {}),
            (wild, None, {}),
            (np.round(values / 8), None, {}),
        ]
    warnings.simplefilter("ignore")
    ours, rows = heights(tables), {}
    for name, climb in {"ours": lbfgs.climb, "SciPy": scipy_climb, "optax": Zoom.climb}.items():
        with mock.patch.object(lbfgs, "climb", climb):
            first = timed(partial(heights, tables[:1]))[1]
            found, seconds = timed(partial(heights, tables))
        rows[name] = {
            "first fit, cpu s": first.cpu,
            f"{len(tables)} more, cpu s": seconds.cpu,
            "lower by 0.01": np.sum(found < ours - 0.01),
            "higher by 0.01": np.sum(found > ours + 0.01),
            "worst": np.min(found - ours),
        }
    show("Maximised log-likelihoods against ours; the model is compiled", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
