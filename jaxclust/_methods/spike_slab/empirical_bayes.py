"""Maximum-likelihood hyperparameters for a given partition (eq. 7), and their uncertainty."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import optimize, special

from jaxclust._methods.spike_slab import lbfgs
from jaxclust._methods.spike_slab.hyperparameters import PROBABILITIES, SLABS, Coordinate
from jaxclust._methods.spike_slab.problem import Hyperparameters, Labels, Problem, summarise
from jaxclust.models.spike_slab import Effects, SpikeSlab, Types

# Gains of log-likelihood: enough to rank starts, to finish, and to tell a point from a boundary.
ROUGH, _EXACT, _NEGLIGIBLE = 1e-2, 1e-9, 1e-6
# Half the 5% point of a chi-squared with one degree of freedom.
_SIGNIFICANT = 1.92
_FLAT = 1e-4
_PROFILE_STEPS = 0.02 * 2.0 ** np.arange(11)

#: Shift and inclusion probabilities, and the share of the spread that is not the slab's: rare
#: large shifts, few columns shifted throughout, and common small shifts.
_REGIMES = ((0.05, 0.7, 1.0), (0.7, 0.05, 1.0), (0.8, 0.6, 0.4))


class Estimate(NamedTuple):
    """`rival` is a higher maximum that was passed over for this sparser one."""

    values: Hyperparameters
    log_likelihood: float
    converged: bool
    rival: "Estimate | None" = None


@dataclass(frozen=True, eq=False)
class Surface:
    """The log-likelihood of the hyperparameters `names`, some `fixed`, at one partition."""

    problem: Problem
    names: list[str]
    fixed: Hyperparameters
    labels: Labels

    @cached_property
    def free(self) -> list[Coordinate]:
        names = (name for name in self.names if name not in self.fixed)
        return [Coordinate(name, self.problem.noise_floor) for name in names]

    def holding(self, values: Hyperparameters) -> Self:
        return replace(self, fixed=self.fixed | values)

    def evaluate(self, values: Hyperparameters) -> tuple[float, Hyperparameters]:
        """The log-likelihood and its gradient."""
        problem, values = self.problem, self.problem.effects(values).values
        names = tuple(sorted(values))
        model = names, problem.slab, problem.pool_types, problem.slots_for(self.labels)
        vector = np.array([values[name] for name in names], float)
        found = np.asarray(_evaluate(vector, problem.padded, self._padded_labels, *model))
        return float(found[0]), dict(zip(names, found[1:], strict=True))

    def maximise(self, *, prefer_sparse: bool = False) -> Estimate:
        """The best of several starts.

        With every type on its own, frequent small shifts can stand in for the type effects and
        make a second maximum. With `prefer_sparse` it wins only if it is significantly higher.
        """
        trials = [self.climb(start, ROUGH) for start in self.starts()]
        highest = self.finish(max(trials, key=lambda trial: trial.log_likelihood).values)
        if not prefer_sparse:
            return highest
        close = [
            each for each in trials if each.log_likelihood > highest.log_likelihood - _SIGNIFICANT
        ]
        sparsest = min([highest, *close], key=_share_shifted)
        if _share_shifted(sparsest) > _share_shifted(highest) / 2:
            return highest
        sparsest = self.finish(sparsest.values)
        distinct = sparsest.log_likelihood < highest.log_likelihood - ROUGH
        return sparsest._replace(rival=highest if distinct else None)

    def finish(self, start: Hyperparameters) -> Estimate:
        """Climb to the top, and then onto any boundary that is as high."""
        values, height, converged, _ = self.climb(start, _EXACT)
        squares = np.sum(self.problem.counts * self.problem.means**2) / values["noise_variance"]
        negligible = max(_NEGLIGIBLE, 8 * np.spacing(squares))
        for coordinate in reversed(self.free):
            for limit in filter(np.isfinite, coordinate.limits):
                moved = values | {coordinate.name: limit}
                if self.evaluate(moved)[0] >= height - negligible:
                    values = moved
                    break
        return Estimate(values, self.evaluate(values)[0], converged)

    def climb(self, start: Hyperparameters, tolerance: float) -> Estimate:
        point = np.array([coordinate.start(start[coordinate.name]) for coordinate in self.free])
        mode = lbfgs.climb(self._objective, point, tolerance)
        return Estimate(self._values(mode.point), mode.value, mode.converged)

    def starts(self) -> list[Hyperparameters]:
        """Moment estimates under each of the regimes."""
        problem = self.problem
        observed = problem.counts > 0
        means = problem.means[observed]
        spread = self._spread_within_clusters() or float(
            np.median(means**2) / special.chdtri(1, 0.5)
        )
        spread = max(spread, problem.noise_floor)
        n_residuals = problem.counts.sum() - observed.sum()
        starts = []
        for shift, inclusion, share in _REGIMES:
            base = share * spread
            noise = problem.residual_squares / n_residuals if n_residuals else base
            slab = max(spread, (np.mean(means**2) - base) / (shift * inclusion))
            start = {"mean": 0.0, "noise_variance": noise, "type_variance": base / 2}
            start |= dict.fromkeys(SLABS[problem.slab], slab)
            starts.append(start | dict(zip(PROBABILITIES, (shift, inclusion), strict=True)))
        return starts

    def on_boundary(self, values: Hyperparameters) -> list[str]:
        return [each.name for each in self.free if values[each.name] in each.limits]

    def standard_errors(self, values: Hyperparameters) -> Hyperparameters:
        """From the observed information: NaN if fixed or on a boundary, inf if undetermined."""
        inner = self.holding({name: values[name] for name in self.on_boundary(values)})
        point = np.array([each.place(values[each.name]) for each in inner.free])
        information = np.nan_to_num(lbfgs.curvature(inner._objective, point))
        curvatures, axes = np.linalg.eigh(information)
        flat = curvatures < _FLAT
        deviations = np.sqrt((axes[:, ~flat] ** 2 / curvatures[~flat]).sum(axis=1))
        undetermined = (axes[:, flat] ** 2).sum(axis=1) > _FLAT
        errors = dict.fromkeys(self.names, np.nan)
        for index, each in enumerate(inner.free):
            slope = abs(each.value_and_slope(point[index])[1])
            errors[each.name] = np.inf if undetermined[index] else float(slope * deviations[index])
        return errors

    def profile_interval(self, name: str, values: Hyperparameters, level: float) -> list[float]:
        """The range about the estimate that a likelihood-ratio test at `level` does not reject."""
        coordinate = Coordinate(name, self.problem.noise_floor)
        lowest = self.evaluate(values)[0] - special.chdtri(1, 1 - level) / 2
        peak, first, last = map(coordinate.place, (values[name], *coordinate.limits))

        def margin(place: float) -> float:
            held = self.holding({name: coordinate.value_and_slope(place)[0]})
            nearby = held.climb(values, _EXACT)
            return max(nearby.log_likelihood, held.maximise().log_likelihood) - lowest

        def end(limit: float, sign: int) -> float:
            inside = peak
            for place in np.clip(peak + sign * _PROFILE_STEPS, first, last):
                if place != inside and margin(place) < 0:
                    root = optimize.brentq(margin, inside, place, xtol=1e-6)
                    return coordinate.value_and_slope(root)[0]
                inside = place
            return limit

        return [end(limit, sign) for limit, sign in zip(coordinate.limits, (-1, 1), strict=True)]

    @cached_property
    def _padded_labels(self) -> Int[Array, " padded"]:
        return jax.device_put(self.problem.padded_labels(self.labels))

    def _values(self, point: lbfgs.Point) -> Hyperparameters:
        pairs = zip(self.free, point, strict=True)
        return self.fixed | {each.name: float(each.value_and_slope(at)[0]) for each, at in pairs}

    def _objective(self, point: lbfgs.Point) -> tuple[float, lbfgs.Point]:
        height, gradient = self.evaluate(self._values(point))
        pairs = zip(self.free, point, strict=True)
        return height, np.array(
            [gradient[each.name] * each.value_and_slope(at)[1] for each, at in pairs]
        )

    def _spread_within_clusters(self) -> float:
        """The variance of the types' means about their clusters'; 0 if no cluster has two."""
        means = np.where(self.problem.counts > 0, self.problem.means, np.nan)
        counts, _, squares = summarise(means, self.labels)
        return float(squares / max(np.maximum(counts - 1, 0).sum(), 1))


def _share_shifted(estimate: Estimate) -> float:
    return float(np.prod([estimate.values.get(name, 1.0) for name in PROBABILITIES]))


@partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _evaluate(
    vector: Float[Array, " names"],
    types: Types,
    labels: Int[Array, " types"],
    names: tuple[str, ...],
    slab: str,
    pool_types: bool,
    n_slots: int,
) -> Float[Array, " 1+names"]:
    def log_likelihood(vector: Array) -> Array:
        effects = Effects(dict(zip(names, vector, strict=True)), slab, pool_types)
        likelihood = SpikeSlab(types, effects)
        return likelihood.log_marginal(likelihood.statistics({"labels": labels}, n_slots))

    return jax.numpy.append(*jax.value_and_grad(log_likelihood)(vector))
