"""Heavy tails, drawn in so that a row cannot buy a cluster with its own extreme cells."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxclust._prepare.steps import Step
from jaxclust._read.table import Table, Values
from jaxclust._sampling.modes import FAR_BELOW
from jaxclust._search.modes import ROUNDING, Labels

Columns = Float[np.ndarray, " columns"]

_FREEDOMS = (1, 2, 3, 5, 7, 10, 15, 30)
_N_ROUNDS = 12
_MOST_CELLS = 2**18


def tail_freedom(values: Values, labels: Labels) -> float:
    """Of the Student t that suits the noise in these clusters; infinite unless it wins by far."""
    residuals = _noise(values, labels)
    residuals = residuals[:, np.nansum(residuals**2, axis=0) > 0]
    if not residuals.size:
        return np.inf
    residuals = residuals[:, :: -(-residuals.size // _MOST_CELLS)]
    squares, counts = residuals**2, np.sum(~np.isnan(residuals), axis=0)
    fits = {np.inf: FAR_BELOW - counts @ np.log(2 * np.pi * np.e * np.nanmean(squares, 0)) / 2}
    for freedom in _FREEDOMS:
        spreads = freedom * _student(residuals, freedom, is_centred=True)[1] ** 2
        peaks = -special.betaln(freedom / 2, 0.5) - np.log(spreads) / 2
        fits[freedom] = counts @ peaks - (freedom + 1) * np.nansum(np.log1p(squares / spreads)) / 2
    if (best := max(fits, key=fits.__getitem__)) == np.inf:
        return best
    # The means and scales were fitted to the same few cells, and took up about this much of a tail.
    return round(1 / (1 / best + 2 / len(values)), 1)


def _noise(values: Values, labels: Labels) -> Values:
    """A row that is alone is measured from all rows, since its tails may be why it is alone."""
    residuals = _residuals(values)
    for cluster in np.flatnonzero(np.bincount(labels) > 1):
        residuals[labels == cluster] = _residuals(values[labels == cluster])
    return residuals


def _residuals(values: Values) -> Values:
    """From the columns' means, and with the noise's own variance."""
    counts = np.sum(~np.isnan(values), axis=0)
    means = np.nansum(values, axis=0) / np.maximum(counts, 1)
    return (values - means) * np.sqrt(counts / np.where(counts > 1, counts - 1, np.nan))


def _student(values: Values, freedom: float, is_centred: bool = False) -> tuple[Columns, Columns]:
    """Each column's centre and scale, by EM. Its few rounds keep a tied column's scale above 0."""
    centre, variance = np.nanmean(values, axis=0) * (not is_centred), np.nanvar(values, axis=0)
    for _ in range(_N_ROUNDS):
        weights = (freedom + 1) / (freedom + (values - centre) ** 2 / variance)
        if not is_centred:
            centre = np.nansum(weights * values, axis=0) / np.nansum(weights, axis=0)
        variance = np.nanmean(weights * (values - centre) ** 2, axis=0)
    return centre, np.sqrt(variance)


@dataclass(eq=False)
class SoftenTails(Step, saved_as="soften-tails"):
    """Moves a cell to where its Gaussian log-density falls as fast as a Student t's did.

    The map rises strictly and has slope 1 at the column's centre. `floors` are NaN where a column
    has none.
    """

    freedom: float
    floors: Columns
    centre: Columns
    reach: Columns
    ends: Float[np.ndarray, "2 columns"]

    @classmethod
    def suited_to(cls, completed: Values, labels: Labels, freedom: float, floors: Columns) -> Self:
        """`completed` has a guess for each cell at a floor. The scale is that of the noise within
        `labels`: by a marker's whole spread, its wild cells would pass for usual ones."""
        (centre, whole), noise = _student(completed, freedom), _noise(completed, labels)
        is_known = np.nansum(np.abs(noise), axis=0) > ROUNDING * whole
        whole[is_known] = _student(noise[:, is_known], freedom, is_centred=True)[1]
        ends = np.nanquantile(completed, [0, 1], axis=0)
        return cls(freedom, floors, centre, whole * np.sqrt(freedom), ends)

    def transform(self, table: Table) -> Table:
        return replace(table, values=self.softened(table.values))

    def softened(self, values: Values) -> Values:
        offsets = (values - self.centre) / self.reach
        return self.centre + self.reach * np.sign(offsets) * np.sqrt(np.log1p(offsets**2))

    def restored(self, values: Values) -> Values:
        """The inverse, kept within the fitted cells' `ends`: beyond them it explodes."""
        offsets = (np.clip(values, *self.softened(self.ends)) - self.centre) / self.reach
        return self.centre + self.reach * np.sign(offsets) * np.sqrt(np.expm1(offsets**2))

    def log_jacobian(self, table: Table) -> Float[np.ndarray, " rows"]:
        """A cell at a floor has a probability, which the map does not change."""
        squares = np.maximum(((table.values - self.centre) / self.reach) ** 2, np.finfo(float).tiny)
        log_slopes = np.log(squares / np.log1p(squares)) / 2 - np.log1p(squares)
        return np.nansum(np.where(table.values <= self.floors, 0, log_slopes), axis=1)

    def sentence(self) -> str:
        return (
            f"Drew in each column's extreme values, for noise with the tails of a Student t on "
            f"{self.freedom:g} degrees of freedom."
        )
