"""The prepared rows that the members are drawn from."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxclust._prepare.reduction import n_detectable_factors

Points = Float[np.ndarray, "rows factors"]

#: With this many columns there are too many to cluster on, and a row's level is a nuisance.
WIDE = 50
_MOST_FACTORS, _ROWS_A_FACTOR = 16, 3
#: The blocks of one table are all padded to these, so that they share their programs.
TOP_OF_A_BLOCK, _FACTORS_OF_A_BLOCK = 8, 12


class View(NamedTuple):
    """One of several tables. Each pooled row has its own row there, or else some rows like it."""

    material: "Material"
    donors: Int[np.ndarray, "rows donors"]


@dataclass(frozen=True, eq=False)
class Material:
    """`numbers` are centred, the most variable columns first, and `codes` are the categories.

    `loadings` are the leading principal axes of the numbers, learnt from all the table's rows.
    `columns` are the places in the input of the numbers, then of the categories. Of several `views`
    the numbers are their factors, side by side. `known` has each row's class from 0, or -1.
    A block of columns, which is one fit of several, gets fewer members.
    """

    numbers: Float[np.ndarray, "rows numeric"]
    loadings: Float[np.ndarray, "numeric axes"]
    codes: Float[np.ndarray, "rows categorical"]
    columns: Int[np.ndarray, " used"]
    is_wide: bool = False
    most_factors: int = 0
    views: tuple[View, ...] = ()
    known: Int[np.ndarray, " rows"] | None = None
    is_block: bool = False

    @classmethod
    def of(
        cls,
        numbers: Points,
        loadings: Points,
        columns: Int[np.ndarray, " used"],
        is_wide: bool,
        codes: Points | None = None,
        most_factors: int | None = None,
    ) -> Self:
        """In single precision. A wide table's noise has factors too, which no member needs."""
        numbers = numbers - numbers.mean(axis=0)
        numbers /= numbers.std() if numbers.any() else 1
        numbers, loadings = (
            part.astype(np.float32)
            for part in (numbers, loadings / np.linalg.norm(loadings, axis=0))
        )
        if most_factors is None:
            most_factors = (
                n_detectable_factors(numbers) if is_wide and len(columns) > 1 else _MOST_FACTORS
            )
        most = min(len(numbers) // _ROWS_A_FACTOR, _MOST_FACTORS, most_factors)
        codes = numbers[:, :0] if codes is None else codes
        return cls(numbers, loadings, codes, columns, is_wide, min(max(most, 2), loadings.shape[1]))

    @property
    def n_rows(self) -> int:
        return len(self.numbers)

    @property
    def padded_factors(self) -> int:
        return max(self.most_factors, _FACTORS_OF_A_BLOCK * self.is_block)

    @property
    def n_classes(self) -> int:
        return 0 if self.known is None else int(self.known.max()) + 1

    @cached_property
    def spreads(self) -> Float[np.ndarray, " numeric"]:
        return self.numbers.std(axis=0)

    @cached_property
    def levels(self) -> tuple[Float[np.ndarray, "rows levels"], Int[np.ndarray, " levels"]]:
        """A column of 0 and 1 for each level, and the categorical column that it belongs to."""
        levels = [np.unique(cells[~np.isnan(cells)]) for cells in self.codes.T]
        owners = np.repeat(np.arange(len(levels)), [*map(len, levels)]).astype(int)
        indicators = self.codes[:, owners] == np.concatenate([[], *levels])
        return indicators.astype(np.float32), owners


def whitening(vectors: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "columns axes"]:
    """Takes the columns to their principal axes, the longest first, and these to length 1."""
    squares, axes = np.linalg.eigh((vectors.T @ vectors).astype(float))
    kept = squares > np.finfo(np.float32).eps * squares[-1]
    return (axes[:, kept] / np.sqrt(squares[kept]))[:, ::-1]


def size_of(points: Points) -> float:
    """Tables divided by this weigh alike, whatever their widths (Escoufier 1973)."""
    return float(np.sqrt(np.linalg.norm(points.T @ points / len(points))))
