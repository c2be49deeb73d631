"""The law of a whole row under one draw of a SelectionMixture, for scores and checks.

Given the draw, the columns fall into independent parts, each with its parameters integrated out.
"""

import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxclust._methods.selection.prediction import GaussianCluster
from jaxclust._posterior.mixtures import PerRow, Predictive, log_sum
from jaxclust._read.table import Values
from jaxclust.models.diagonal_selection import (
    VARIANCE_FLOOR,
    Terms,
    cluster_terms,
    log_bayes_factors,
)
from jaxclust.models.full_selection import Hyperparameters

Members = Bool[np.ndarray, "clusters items"]
ByCluster = Float[np.ndarray, "#clusters rows"]


class Shifted(NamedTuple):
    """Independent columns whose clusters' shifts have `ratio` times their variance.

    The prior of a column's level is worth `level_weight` rows at 0, and that of its variance
    `freedom` rows whose squares sum to `squares`. The defaults are the diagonal model's.
    """

    columns: Bool[np.ndarray, " columns"]
    ratio: float = 0.0
    level_weight: float = 0.0
    freedom: float = -1.0
    squares: float = VARIANCE_FLOOR

    def log_densities(self, fitted: Values, members: Members, rows: Values | None) -> ByCluster:
        """Of `rows`, or if None of each fitted row without itself."""
        cells = fitted if rows is None else rows
        terms = []
        for centre, spread, freedom in self._laws(fitted, members, leaving_out=rows is None):
            constant = special.gammaln((freedom + 1) / 2) - special.gammaln(freedom / 2)
            kernel = (freedom + 1) * np.log1p((cells - centre) ** 2 / spread)
            terms.append(np.nansum(constant - (kernel + np.log(np.pi * spread)) / 2, axis=1))
        return np.array(terms)

    def simulate(
        self, fitted: Values, members: Members, labels: np.ndarray, rng: np.random.Generator
    ) -> Values:
        laws = np.array([np.broadcast_arrays(*law) for law in self._laws(fitted, members, False)])
        centre, spread, freedom = laws[np.minimum(labels, len(laws) - 1)].swapaxes(0, 1)
        return centre + rng.standard_t(freedom) * np.sqrt(spread / freedom)

    def _laws(self, fitted: Values, members: Members, leaving_out: bool) -> list[tuple]:
        """Each cluster's Student t: its centre, its squared scale times its freedom, and that."""
        members = members if self.ratio else members.any(axis=0, keepdims=True)
        seen, values = ~np.isnan(fitted), np.nan_to_num(fitted)
        counts, sums = members @ seen.astype(float), members @ values
        freedom, squares = self.freedom + seen.sum(axis=0), self.squares + np.sum(values**2, axis=0)
        totals: Terms = cluster_terms(counts, sums, self.ratio, np).total()
        if leaving_out:
            own = members.argmax(axis=0)
            totals = totals.exchange(
                cluster_terms(counts[own], sums[own], self.ratio, np),
                cluster_terms(counts[own] - seen, sums[own] - values, self.ratio, np),
            )
            freedom, squares = freedom - seen, squares - values**2
        weight = np.maximum(totals.weight + self.level_weight, 1e-9)
        level = totals.pull / weight
        left = np.maximum(squares - totals.explained - level * totals.pull, self.squares)
        laws = []
        for inside, count, total in zip(members, counts, sums, strict=True):
            if leaving_out:
                count, total = count - inside[:, None] * seen, total - inside[:, None] * values
            share = 1 / (1 + self.ratio * count)
            spread = left * (1 + self.ratio * share + share**2 / weight)
            laws.append((share * (level + self.ratio * total), spread, np.maximum(freedom, 1)))
        return laws


class Correlated(NamedTuple):
    """Columns with a mean and a full covariance in each cluster."""

    columns: Bool[np.ndarray, " columns"]
    constants: Hyperparameters

    def log_densities(self, fitted: Values, members: Members, rows: Values | None) -> ByCluster:
        clusters = [(GaussianCluster(fitted[own], self.constants), own) for own in members]
        if rows is None:
            return np.array([cluster.log_density(fitted, own) for cluster, own in clusters])
        return np.array([cluster.log_density(rows) for cluster, _ in clusters])

    def simulate(
        self, fitted: Values, members: Members, labels: np.ndarray, rng: np.random.Generator
    ) -> Values:
        rows = np.empty((len(labels), fitted.shape[1]))
        for label in np.unique(labels):
            cluster = GaussianCluster(fitted[members[label]], self.constants)
            rows[labels == label] = cluster.simulate(int(np.sum(labels == label)), rng)
        return rows


@dataclass(frozen=True, eq=False)
class SelectionPredictive(Predictive):
    """A row opens a cluster in proportion to `concentration`, unless there are `most` already."""

    fitted: Values
    labels: Int[np.ndarray, " items"]
    parts: list[Shifted | Correlated]
    concentration: float
    most: float

    def log_density(self, rows: Values) -> PerRow:
        return self._mixed(rows, self._members.sum(axis=1, keepdims=True))

    def left_out(self, fitted: Values) -> PerRow:
        return self._mixed(None, self._members.sum(axis=1, keepdims=True) - self._members)

    def simulate(self, n_rows: int, rng: np.random.Generator) -> Values:
        shares = self._shares(self._members.sum(axis=1, keepdims=True))[:, 0]
        labels = rng.choice(len(shares), n_rows, p=shares)
        rows = np.empty((n_rows, self.fitted.shape[1]))
        for part in self._parts:
            own = self.fitted[:, part.columns]
            rows[:, part.columns] = part.simulate(own, self._members, labels, rng)
        return rows

    @property
    def _parts(self) -> list[Shifted | Correlated]:
        return [part for part in self.parts if part.columns.any()]

    @property
    def _members(self) -> Members:
        """The last cluster is a new one."""
        return self.labels == np.append(np.unique(self.labels), -1)[:, None]

    def _shares(self, sizes: Int[np.ndarray, "clusters #rows"]) -> ByCluster:
        opening = self.concentration * (np.sum(sizes > 0, axis=0) < self.most)
        weights = np.vstack([sizes[:-1], opening])
        return weights / weights.sum(axis=0)

    def _mixed(self, rows: Values | None, sizes: Int[np.ndarray, "clusters #rows"]) -> PerRow:
        with np.errstate(divide="ignore"):
            terms = np.log(self._shares(sizes))
        for part in self._parts:
            own = None if rows is None else rows[:, part.columns]
            terms = terms + part.log_densities(self.fitted[:, part.columns], self._members, own)
        return log_sum(terms)


def predictive_of(
    draw: dict[str, np.ndarray],
    fitted: Values,
    predictor: dict[str, Any],
    concentration: float,
    most: float,
) -> SelectionPredictive:
    """`predictor` is the fit's, and holds whatever was not sampled."""
    n_columns, parts = fitted.shape[1], list[Shifted | Correlated]()
    correlated = np.zeros(n_columns, bool)
    if "members" in predictor:
        known = predictor | draw
        constants = Hyperparameters(*(float(known[name]) for name in Hyperparameters._fields))
        correlated = np.arange(n_columns) < len(predictor["selected"])
        if "_selected" in draw:
            correlated = np.unpackbits(draw["_selected"], count=n_columns).astype(bool)
            noise = 1 / constants.noise_mean_scale, 2 * constants.noise_shape
            parts.append(Shifted(~correlated, 0.0, *noise, 2 * constants.noise_scale))
        parts.append(Correlated(correlated, constants))
    if "sums" in predictor:
        ratio = float(draw.get("effect_scale", predictor["effect_scale"])) ** 2
        rate = draw.get("inclusion_rate")
        log_odds = predictor["log_odds"] if rate is None else special.logit(rate)
        selected = ~correlated
        selected[selected] = _indicators(fitted[:, selected], draw["labels"], ratio, log_odds)
        parts += [Shifted(selected, ratio), Shifted(~selected & ~correlated)]
    return SelectionPredictive(fitted, draw["labels"], parts, concentration, most)


def _indicators(
    fitted: Values, labels: np.ndarray, ratio: float, log_odds: Any
) -> Bool[np.ndarray, " columns"]:
    """The sampler sums them out, so they are drawn here, the same each time for one draw."""
    members, seen = labels == np.unique(labels)[:, None], ~np.isnan(fitted)
    values = np.nan_to_num(fitted - np.nanmean(fitted, axis=0))
    totals = cluster_terms(members @ seen.astype(float), members @ values, ratio, np).total()
    factors = log_bayes_factors(totals, seen.sum(axis=0), np.sum(values**2, axis=0), np)
    rng = np.random.default_rng(zlib.crc32(labels.tobytes() + np.float64(ratio).tobytes()))
    return rng.logistic(size=len(factors)) < log_odds + factors
