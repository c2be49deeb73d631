"""The prepared rows that the members are drawn from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jaxclust._prepare.reduction import n_detectable_factors

Points = Float[np.ndarray, "rows factors"]

#: With this many columns there are too many to cluster on, and a row's level is a nuisance.
WIDE = 50
_MOST_FACTORS, _ROWS_A_FACTOR = 16, 3


@dataclass(frozen=True, eq=False)
class Material:
    """`numbers` are centred, the most variable columns first, and `codes` are the categories.

    `loadings` are the leading principal axes of the numbers, learnt from all the table's rows.
    """

    numbers: Float[np.ndarray, "rows numeric"]
    loadings: Float[np.ndarray, "numeric axes"]
    codes: Float[np.ndarray, "rows categorical"]

    @property
    def n_rows(self) -> int:
        return len(self.numbers)

    @property
    def is_wide(self) -> bool:
        return self.numbers.shape[1] >= WIDE

    @cached_property
    def most_factors(self) -> int:
        """In a wide table the noise has factors of its own, which no member needs."""
        most = min(self.n_rows // _ROWS_A_FACTOR, _MOST_FACTORS)
        most = min(most, n_detectable_factors(self.numbers)) if self.is_wide else most
        return min(max(most, 2), self.loadings.shape[1])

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
