"""Give each column a family, and put a table in the form that the likelihood reads."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxclust._read.table import Values, standardise
from jaxclust.models.latent_classes import Cells, LatentClasses

Vector = Float[np.ndarray, " columns"]

# Numbers with so few values, such as scores, are modelled by the share of each value.
_MOST_SCORES, _ROWS_A_SCORE = 7, 4
# As they are, the cube root that makes a gamma nearly normal, and the logarithm.
_CUBE_ROOT = 1 / 3
_POWERS = (1.0, _CUBE_ROOT, 0.0)
_LEAST_BLUR = 0.01
_LARGEST_COUNT = 1e9


@dataclass(frozen=True, eq=False)
class Families:
    """`order` lists the table's columns: categorical, then continuous, then counts.

    `values` has the distinct numbers or codes of each categorical one. A continuous one is
    shifted, raised to its power and standardised.
    """

    order: Int[np.ndarray, " columns"]
    values: list[np.ndarray]
    shifts: Vector
    powers: Vector
    centres: Vector
    scales: Vector
    blur: Vector

    @classmethod
    def of(cls, table: Values, is_coded: Bool[np.ndarray, " columns"]) -> Self:
        seen = [cells[~np.isnan(cells)] for cells in table.T]
        distinct = [np.unique(cells) for cells in seen]
        family = np.array([*map(_family, seen, distinct, is_coded)])
        continuous = np.flatnonzero(family == 1)
        shifts, powers = np.reshape([_straightening(seen[at]) for at in continuous], (-1, 2)).T
        scores, centres, scales = standardise(_raised(table[:, continuous], shifts, powers))
        steps = [np.median(np.diff(np.unique(cells[~np.isnan(cells)]))) for cells in scores.T]
        blur = np.maximum(np.square(steps) / 12, _LEAST_BLUR)
        values = [distinct[at] for at in np.flatnonzero(family == 0)]
        return cls(np.argsort(family, kind="stable"), values, shifts, powers, centres, scales, blur)

    @property
    def n_levels(self) -> Int[np.ndarray, " categorical"]:
        return np.array([len(values) for values in self.values], int)

    def types(self) -> np.ndarray:
        """In the table's order."""
        names = ["binary" if count == 2 else "categorical" for count in self.n_levels]
        names += ["continuous"] * self.powers.size
        names += ["count"] * (self.order.size - len(names))
        return self.in_table_order(np.array(names, object))

    def in_table_order(self, per_column: np.ndarray) -> np.ndarray:
        return per_column[..., np.argsort(self.order)]

    def cells(self, table: Values) -> Cells:
        """A new number goes to the nearest one that its column's family can hold."""
        categorical, continuous, counts = self._split(table)
        codes = np.empty(categorical.shape)
        for column, values in enumerate(self.values):
            codes[:, column] = np.searchsorted(
                values[1:] / 2 + values[:-1] / 2, categorical[:, column]
            )
        codes[np.isnan(categorical)] = np.nan
        scores = (_raised(continuous, self.shifts, self.powers) - self.centres) / self.scales
        return Cells(codes, scores, np.round(np.maximum(counts, 0)))

    def table(self, cells: Cells) -> Values:
        """The inverse of `cells`, for complete rows."""
        categorical = np.empty(cells.codes.shape)
        for column, values in enumerate(self.values):
            categorical[:, column] = values[cells.codes[:, column].astype(int)]
        raised = cells.continuous * self.scales + self.centres
        raised[:, self.powers == 0] = np.exp(raised[:, self.powers == 0])
        raised[:, self.powers == _CUBE_ROOT] **= 1 / _CUBE_ROOT
        return self.in_table_order(np.hstack([categorical, raised - self.shifts, cells.counts]))

    def log_jacobian(self, table: Values) -> Float[np.ndarray, " rows"]:
        continuous = self._split(table)[1]
        slopes = (self.powers - 1) * np.log(np.maximum(np.abs(continuous + self.shifts), 1e-300))
        factors = np.where(self.powers == 0, 1, self.powers) / self.scales
        return np.nansum(slopes + np.log(factors), axis=1)

    def likelihood(self, table: Values) -> LatentClasses:
        """On the host."""
        classes = LatentClasses.for_cells(self.cells(table), self.n_levels, self.blur)
        return replace(classes, on_host=True)

    def _split(self, table: Values) -> list[np.ndarray]:
        return np.split(table[:, self.order], np.cumsum([len(self.values), self.powers.size]), 1)


def _family(cells: np.ndarray, distinct: np.ndarray, is_coded: bool) -> int:
    """Whole numbers far from zero, such as ages, are measurements and not counts."""
    if is_coded or len(distinct) <= np.clip(len(cells) / _ROWS_A_SCORE, 2, _MOST_SCORES):
        return 0
    is_whole = (distinct == np.round(distinct)).all() and distinct[-1] < _LARGEST_COUNT
    return 2 if is_whole and 0 <= distinct[0] <= cells.std() else 1


def _straightening(cells: np.ndarray) -> tuple[float, float]:
    """The shift and the power that make a column with no negative value most nearly normal."""
    if cells.min() < 0:
        return 0.0, 1.0
    shift = 0.0 if cells.min() > 0 else float(np.quantile(cells[cells > 0], 0.1))
    powers = np.array(_POWERS)
    spreads = standardise(_raised(np.tile(cells[:, None], powers.size), shift, powers)).scale
    fits = (powers - 1) * np.log(cells + shift).mean() - np.log(
        spreads / np.where(powers, powers, 1)
    )
    # As in BIC, a power is one more parameter.
    fits -= (powers != 1) * np.log(len(cells)) / (2 * len(cells))
    return (shift, powers[fits.argmax()]) if fits.argmax() else (0.0, 1.0)


def _raised(cells: Values, shifts: Vector | float, powers: Vector) -> Values:
    """A new value that has no logarithm counts as missing."""
    raised = cells + shifts
    raised[:, powers == _CUBE_ROOT] = np.cbrt(raised[:, powers == _CUBE_ROOT])
    logged = raised[:, powers == 0]
    raised[:, powers == 0] = np.log(np.where(logged > 0, logged, np.nan))
    return raised
