"""Maximise a function of a few numbers with optax's L-BFGS directions.

The line search runs on the host, so the optimiser compiles once for all data, and only the
objective's gradient compiles for each shape. optax's own zoom search took a third longer, after
two more seconds of compilation (``benchmarks.papers.line_search``).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

Point = Float[np.ndarray, " coordinates"]
Objective = Callable[[Point], tuple[float, Point]]

_MOST_COORDINATES = 7
_MOST_STEPS = 500
_MOST_TRIALS = 25
_LONGEST_STEP = 1.0
_SUFFICIENT_RISE, _SUFFICIENT_FLATTENING = 1e-4, 0.9

_DIRECTIONS = optax.scale_by_lbfgs(memory_size=10)
_update = jax.jit(_DIRECTIONS.update)


class Mode(NamedTuple):
    point: Point
    value: float
    converged: bool


@jax.jit
def _blank_memory() -> Any:
    return _DIRECTIONS.init(np.zeros(_MOST_COORDINATES))


def climb(objective: Objective, point: Point, tolerance: float) -> Mode:
    """Stop when two steps running gain less than `tolerance`, or rounding hides any gain."""
    value, gradient = objective(point)
    memory, stalls = _blank_memory(), 0
    for _ in range(_MOST_STEPS):
        descent, place = np.zeros((2, _MOST_COORDINATES))
        descent[: point.size], place[: point.size] = -gradient, point
        direction, memory = _update(descent, memory, place)
        before = value
        point, value, gradient, curved = _line_search(
            objective, point, value, gradient, -np.asarray(direction)[: point.size]
        )
        if not curved:  # Remembering this step could turn later directions downhill.
            memory = _blank_memory()
        stalls = 0 if value - before > tolerance else stalls + 1
        if stalls == 2:
            return Mode(point, value, bool(np.isfinite(value)))
    return Mode(point, value, False)


def _line_search(
    objective: Objective, point: Point, value: float, gradient: Point, direction: Point
) -> tuple[Point, float, Point, bool]:
    """Bisect for the weak Wolfe conditions; the flag says whether the step curved downwards."""
    best = point, value, gradient, False
    slope = gradient @ direction
    if not slope > np.spacing(abs(value)):
        return best
    longest = _LONGEST_STEP / np.abs(direction).max()
    low, high, length = 0.0, np.inf, min(1.0, longest)
    for _ in range(_MOST_TRIALS):
        trial = point + length * direction
        reached, new_gradient = objective(trial)
        new_slope = new_gradient @ direction
        if reached >= value + _SUFFICIENT_RISE * length * slope and np.isfinite(new_slope):
            best, low = (trial, reached, new_gradient, bool(new_slope < slope)), length
            if new_slope <= _SUFFICIENT_FLATTENING * slope or length == longest:
                break
        else:
            high = length
        length = min(4 * low, longest) if np.isinf(high) else low + (high - low) / 3
    return best


def curvature(objective: Objective, point: Point) -> Float[np.ndarray, "coordinates coordinates"]:
    """Minus the Hessian, by central differences of the exact gradient."""
    step = 1e-5
    rows = np.reshape(
        [objective(point - h)[1] - objective(point + h)[1] for h in step * np.eye(point.size)],
        (point.size, point.size),
    )
    return (rows + rows.T) / (4 * step)
