"""Take logarithms where a long tail would otherwise be cut into clusters.

Each logarithm starts from a point in the data, not from zero, so that no choice here depends on
the table's origin or unit. A fitted one is plain data: per column a `sign` (0 leaves the column
alone), an `origin`, the positive `start` that is added there, and the `slope` below the origin.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from jaxclust._common.messages import counted, warn
from jaxclust._prepare.reduction import fences, has_few_columns, with_ties_broken
from jaxclust._prepare.steps import Step
from jaxclust._read.table import Table, Values, standardise

Logarithms = dict[str, np.ndarray]

_STARTS = np.geomspace(0.03, 8, 9)
# Twice the gain in log-likelihood that pays for one column's logarithm, per log(rows).
_COST = 1.5
_FEWEST_ROWS = 30
_MOST_COMPONENTS = 6
_LONG_TAIL = 4.0
_MANY_COLUMNS = 50
_START_QUANTILE = 0.6
_MOST_ROWS = 2000


@dataclass(eq=False)
class TakeLogarithms(Step, saved_as="logarithms"):
    """Of the columns that the data show to need one."""

    learnt: Logarithms | None = None

    def fit(self, table: Table) -> Table:
        some = table.values[:: -(-len(table.values) // _MOST_ROWS)]
        self.learnt = fit_logarithms(some)
        return self.transform(table)

    def transform(self, table: Table) -> Table:
        return replace(table, values=take_logarithms(self.learnt, table.dense().values))

    def log_jacobian(self, table: Table) -> Float[np.ndarray, " rows"]:
        if self.learnt is None:
            return np.zeros(len(table.row_names))
        signs, start = self.learnt["sign"], self.learnt["start"]
        steps = signs * (table.dense().values - self.learnt["origin"]) / start
        return -np.nansum((np.log(start) + np.log1p(np.maximum(steps, 0))) * (signs != 0), axis=1)

    def sentence(self) -> str:
        if self.learnt is None:
            return ""
        logged = counted(int(np.count_nonzero(self.learnt["sign"])), "column")
        return f"Logarithms were taken of {logged}, whose long tails would pass for clusters."


@dataclass(eq=False)
class Log2(Step, saved_as="log2"):
    """Of every cell, as the user asked: log2(x), or log2(1 + x) unless all are positive."""

    offset: int = 0

    def fit(self, table: Table) -> Table:
        values = table.values
        if n_negative := int(np.sum(values < 0)):
            warn(
                f"--log raised {counted(n_negative, 'negative value')} "
                f"({n_negative / values.size:.0%} of the table) to 0. Leave it out if the values "
                "are logarithms already."
            )
        self.offset = int((values <= 0).any())
        return self.transform(table)

    def transform(self, table: Table) -> Table:
        return replace(table, values=np.log2(self.offset + table.values.clip(0)))

    def sentence(self) -> str:
        return "Took log2(1 + x)." if self.offset else "Took log2(x)."


def fit_logarithms(values: Values) -> Logarithms | None:
    """None if the table is best left as it is."""
    if has_few_columns(values):
        return _by_column(values)
    return _of_intensities(values) if values.shape[1] >= _MANY_COLUMNS else None


def take_logarithms(logarithms: Logarithms | None, values: Values) -> Values:
    """Below its origin a column goes on in a straight line, so that any new row has a value."""
    if logarithms is None:
        return values
    signs = logarithms["sign"]
    steps = signs * (values - logarithms["origin"]) / logarithms["start"]
    logged = np.log1p(np.maximum(steps, 0)) + logarithms["slope"] * np.minimum(steps, 0)
    return np.where(signs == 0, values, signs * logged)


def _of_intensities(values: Values) -> Logarithms | None:
    """One logarithm for all cells, if the spread grows with the level."""
    low, median, high = np.nanquantile(values, [0.1, 0.5, 0.99], method="lower")
    if high - median <= _LONG_TAIL * (median - low) or high == low:
        return None
    scores, centre, scale = standardise(values)
    ranks = [np.argsort(np.argsort(figure)) for figure in (centre, scale)]
    growth = np.corrcoef(np.array(ranks, float))[0, 1]
    leans = np.mean(np.nansum(scores**3, axis=0) > 0) >= 0.7
    if growth < 0.5 or not (leans or growth > 0.8):
        return None
    # Well up among the cells, so that the noise of faint ones is not magnified.
    start = np.quantile(values[values > low], _START_QUANTILE) - low
    settings = {"sign": 1.0, "origin": low, "start": start, "slope": 0.0}
    return {name: np.full(values.shape[1], value) for name, value in settings.items()}


def _by_column(values: Values) -> Logarithms | None:
    """Each column's most Gaussian logarithm, if the table then fits better with fewer clusters."""
    complete = values[~np.isnan(values).any(axis=1)]
    if len(complete) < _FEWEST_ROWS:
        return None
    scores, centre, scale = standardise(np.clip(complete, *fences(complete)))
    scores = with_ties_broken(scores)
    n_rows, n_columns = scores.shape
    cost = _COST * np.log(n_rows)
    best = -n_rows * np.log(scores.var(axis=0)) + cost
    chosen = {name: np.full(n_columns, 1.0) for name in ("start", "slope")}
    chosen |= {name: np.zeros(n_columns) for name in ("sign", "origin")}
    for sign in (1.0, -1.0):
        origin = sign * (sign * scores).min(axis=0)
        for start in _STARTS:
            logged = np.log(sign * (scores - origin) + start)
            fit = -n_rows * np.log(logged.var(axis=0)) - 2 * logged.sum(axis=0)
            for name, value in {"sign": sign, "origin": origin, "start": start}.items():
                chosen[name] = np.where(fit > best, value, chosen[name])
            best = np.maximum(fit, best)
    if not (taken := chosen["sign"] != 0).any():
        return None
    logged = take_logarithms(chosen, scores)
    log_jacobian = -np.sum((chosen["sign"] * logged + np.log(chosen["start"]))[:, taken])
    (plain_bic, plain_count), (bic, count) = _best_mixture(scores), _best_mixture(logged)
    if count >= plain_count or bic - 2 * log_jacobian + cost * taken.sum() >= plain_bic:
        return None
    return chosen | {"origin": centre + scale * chosen["origin"], "start": scale * chosen["start"]}


def _best_mixture(values: Values) -> tuple[float, int]:
    """The least BIC of a few quick Gaussian mixtures, and how many components it has."""
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for covariance in ("tied", "full"):
            previous = np.inf
            for count in range(1, _MOST_COMPONENTS + 1):
                mixture = GaussianMixture(count, covariance_type=covariance, random_state=0)
                bic = float(mixture.fit(values).bic(values))
                if bic > previous:
                    break
                found.append((bic, count))
                previous = bic
    return min(found)
