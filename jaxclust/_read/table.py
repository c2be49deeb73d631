"""The validated matrix that every estimator fits."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import ArrayLike
from scipy import sparse

from jaxclust._common.memory import require_memory
from jaxclust._read.sparse import dense

Values = Float[np.ndarray, "rows columns"]


@dataclass(frozen=True, eq=False)
class Table:
    """Numbers with their names. A name is text, or an integer such as a position.

    `values` is a CSR array only for an estimator that takes sparse tables. `covariates` has the
    same rows in the same order, and no gaps.
    """

    values: Float[np.ndarray, "rows kept"]
    row_names: Shaped[np.ndarray, " rows"]
    column_names: Shaped[np.ndarray, " columns"]
    kept: Bool[np.ndarray, " columns"]
    covariates: pd.DataFrame | None = None

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self.values)

    def dense(self, copies: float = 1) -> Self:
        """With every cell stored, if there is room for that many such tables."""
        require_dense(self.values.shape, copies)
        return replace(self, values=dense(self.values)) if self.is_sparse else self

    def expand(self, per_kept_column: ArrayLike, fill: Any) -> Shaped[np.ndarray, "... columns"]:
        """Put results in the input's column order, with ``fill`` for the columns left out."""
        results = np.asarray(per_kept_column)
        shape = (*results.shape[:-1], len(self.kept))
        expanded = np.full(shape, fill, dtype=np.result_type(results, fill))
        expanded[..., self.kept] = results
        return expanded

    def with_rows(self, rows: Int[np.ndarray, " chosen"]) -> Self:
        covariates = None if self.covariates is None else self.covariates.iloc[rows]
        values, names = self.values[rows], self.row_names[rows]
        return replace(self, values=values, row_names=names, covariates=covariates)

    def with_columns(self, chosen: Bool[np.ndarray, " kept"]) -> Self:
        """The chosen among the kept columns."""
        if chosen.all():
            return self
        values = self.values[:, chosen] if self.is_sparse else self.values.compress(chosen, axis=1)
        return replace(self, values=values, kept=self.expand(chosen, False))

    def with_factors(self, factors: Float[np.ndarray, "rows factors"]) -> Self:
        """The same rows, described by new columns."""
        names, kept = np.arange(factors.shape[1]), np.ones(factors.shape[1], bool)
        return replace(self, values=factors, column_names=names, kept=kept)


def require_dense(shape: tuple[int, ...], copies: float) -> None:
    require_memory(
        8 * copies * shape[0] * shape[1],
        "Working on a dense table of {:,} rows x {:,} columns".format(*shape),
        "Keep fewer rows, or only the most variable columns. jaxclust.cluster keeps a sparse "
        "table sparse.",
    )


class Standardised(NamedTuple):
    values: Values
    centre: Float[np.ndarray, " columns"]
    scale: Float[np.ndarray, " columns"]


def standardise(values: Values) -> Standardised:
    """``(values - centre) / scale``, with mean 0 and variance 1 over each column's observed cells.

    Missing cells stay missing. A constant or empty column gets the scale 1.
    """
    observed = ~np.isnan(values)
    counts = np.maximum(observed.sum(axis=0), 1)
    low, high = (np.nan_to_num(end.reduce(values, axis=0)) for end in (np.fmin, np.fmax))
    # Mapped into [-1, 1] first, so that a large offset cannot cancel nor a square overflow.
    middle, reach = low / 2 + high / 2, np.where(high > low, high / 2 - low / 2, 1.0)
    scores = values - middle
    scores /= reach
    mean = scores.sum(axis=0, where=observed) / counts
    scores -= mean
    spread = np.sqrt(np.square(scores).sum(axis=0, where=observed) / counts)
    spread[spread == 0] = 1.0
    scores /= spread
    return Standardised(scores, middle + reach * mean, reach * spread)
