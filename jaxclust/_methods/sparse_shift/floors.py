"""Find the detection limits at which a table's low values were cut off."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.stats import norm

from jaxclust._read.table import Values

_EXCESS = 3


def find_floors(values: Values) -> Float[np.ndarray, " columns"]:
    """Each column's least value if it is far commoner than any other, or else NaN."""
    floors = np.full(values.shape[1], np.nan)
    ordered = np.sort(values, axis=0)
    for at in np.flatnonzero(ordered[0] == ordered[min(_EXCESS, len(values)) - 1]):
        column = ordered[:, at]
        counts = np.unique(column[~np.isnan(column)], return_counts=True)[1]
        if counts[0] >= _EXCESS * counts[1:].max(initial=1):
            floors[at] = column[0]
    return floors


def uncensored(values: Values, censored: Bool[np.ndarray, "rows columns"]) -> Values:
    """With each censored cell drawn from the lower tail of a Gaussian fitted to its column."""
    columns, cut, shares, deviations = _tails(values, censored)
    # Even quantiles in a random order: the column's values do not depend on the order of the rows.
    ranks = np.argsort(np.argsort(np.random.default_rng(0).uniform(size=cut.shape) - cut, 0), 0)
    uniforms = np.minimum((ranks + 0.5) / cut.sum(axis=0), 1)
    completed = values.copy()
    completed[:, columns] += cut * deviations * (norm.ppf(shares * uniforms) - norm.ppf(shares))
    return completed


def expected(
    values: Values, censored: Bool[np.ndarray, "rows columns"]
) -> tuple[Values, Float[np.ndarray, " columns"]]:
    """With each censored cell at the mean of that tail; and the squares that this hides."""
    columns, cut, shares, deviations = _tails(values, censored)
    limits = norm.ppf(shares)
    means = -norm.pdf(limits) / shares
    completed, hidden = values.copy(), np.zeros(values.shape[1])
    completed[:, columns] += cut * deviations * (means - limits)
    hidden[columns] = cut.sum(axis=0) * deviations**2 * (1 + means * (limits - means))
    return completed, hidden


def _tails(values: Values, censored: Bool[np.ndarray, "rows columns"]) -> tuple[np.ndarray, ...]:
    """The censored columns, their cells that are cut off, the share of those, and the spreads."""
    columns = np.flatnonzero(censored.any(axis=0))
    cut, cells = censored[:, columns], values[:, columns]
    floors, shares = np.nanmin(cells, axis=0), cut.sum(axis=0) / np.sum(~np.isnan(cells), axis=0)
    limits = norm.ppf(shares)
    excess = np.nanmean(cells - floors, axis=0)
    return columns, cut, shares, excess / (norm.pdf(limits) - limits * (1 - shares))
