"""The posterior predictive of `FactorMixture`, in NumPy, so that predicting compiles nothing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxclust._estimator.sampled import Run
from jaxclust._methods.factor.sampler import SCALES, TRANSFORMATION_ENTRIES
from jaxclust._posterior.mixtures import ByComponent, Conjugate, PerRow, Predictive
from jaxclust._posterior.partitions import spread
from jaxclust._prepare.projections import Factors
from jaxclust.models.transformations import _untransform as untransform
from jaxclust.models.transformations import transform

_MOST_DRAWS = 200
_MOST_CELLS = 2**22


def predictive_draws(run: Run) -> dict[str, np.ndarray]:
    """A few evenly spread draws: labels, slot-to-cluster mapping, selection and transformation."""
    n_chains, n_draws, n_rows = run.draws.labels.shape
    kept = spread(n_chains * n_draws, int(np.clip(_MOST_CELLS // n_rows, 20, _MOST_DRAWS)))
    names = run.draws.traces.keys() & {"selected", *SCALES, *TRANSFORMATION_ENTRIES}
    entries = {name: run.draws.traces[name] for name in sorted(names)}
    entries |= {"labels": run.draws.labels, "mapping": run.mapping}
    return {name: draws[np.divmod(kept, n_draws)] for name, draws in entries.items()}


@dataclass(frozen=True, eq=False)
class FactorPredictive(Predictive):
    """The law of all the factors, of which `clusters` gives the selected, transformed ones."""

    clusters: Predictive
    fitted: Factors
    draw: dict[str, Any]
    prior: dict[str, float]
    unselected: str

    def log_joint(self, rows: Factors) -> ByComponent:
        working = transformed(rows, self.fitted, self.draw)[0]
        return self.clusters.log_joint(working[:, self.draw["selected"]])

    def log_density(self, rows: Factors) -> PerRow:
        return self._summed("log_density", rows)

    def left_out(self, fitted: Factors) -> PerRow:
        return self._summed("left_out", fitted)

    def simulate(self, n_rows: int, rng: np.random.Generator) -> Factors:
        selected, rows = self.draw["selected"], np.empty((n_rows, self.fitted.shape[1]))
        rows[:, selected] = chosen = self.clusters.simulate(n_rows, rng)
        for mask, sign in self._background():
            if sign > 0:
                drawn = self._pooled(mask).simulate(n_rows, rng)
                rows[:, mask & ~selected] = drawn[:, ~selected[mask]]
        if self.unselected == "regressed" and not selected.all():
            scatter = self._pooled(np.ones_like(selected)).estimated().spreads[0]
            slopes = np.linalg.solve(
                scatter[selected][:, selected], scatter[selected][:, ~selected]
            )
            rows[:, ~selected] += (chosen - drawn[:, selected]) @ slopes
        return untransform(rows, self.fitted, self.draw) if "transformed" in self.draw else rows

    def _summed(self, method: str, rows: Factors) -> PerRow:
        rows, log_slopes = transformed(rows, self.fitted, self.draw)
        total = getattr(self.clusters, method)(rows[:, self.draw["selected"]]) + log_slopes.sum(1)
        for mask, sign in self._background():
            total += sign * getattr(self._pooled(mask), method)(rows[:, mask])
        return total

    def _background(self) -> list[tuple[np.ndarray, int]]:
        """The sets of factors whose densities as one cluster multiply or divide the mixture's."""
        selected = self.draw["selected"]
        if selected.all():
            return []
        if self.unselected == "regressed":
            return [(np.ones_like(selected), 1), (selected, -1)]
        alone = np.eye(len(selected), dtype=bool)[~selected]
        return [(mask, 1) for mask in (alone if self.unselected == "independent" else [~selected])]

    def _pooled(self, mask: np.ndarray) -> Conjugate:
        working = transformed(self.fitted, self.fitted, self.draw)[0]
        return conjugate(working[:, mask], np.zeros(len(working), int), self.prior)


def prior_in(draw: dict[str, Any], fixed: dict[str, float]) -> dict[str, float]:
    """The clusters' prior, with any scale that the draw has in place of the `fixed` one."""
    prior = fixed | {name: float(draw[name]) for name in draw.keys() & {"covariance_scale"}}
    return (
        prior | {"mean_precision": 1 / float(draw["mean_scale"])} if "mean_scale" in draw else prior
    )


def conjugate(
    values: Factors, labels: Int[np.ndarray, " rows"], prior: dict[str, float]
) -> Conjugate:
    scale, freedom = prior["covariance_scale"] * np.eye(values.shape[1]), prior["extra_freedom"]
    offset = prior["size_offset"] or 1e-9  # A lone row needs somewhere to go when left out.
    return Conjugate(values, labels, prior["mean_precision"], scale, freedom + len(scale), offset)


def transformed(rows: Factors, fitted: Factors, draw: dict[str, Any]) -> tuple[Factors, Factors]:
    """The rows under a draw's transformations, and the log slope at each cell."""
    return transform(rows, fitted, draw) if "transformed" in draw else (rows, np.zeros((1, 1)))
