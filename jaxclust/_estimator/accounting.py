"""From the density of a prepared row back to that of the row as it was given.

A one-to-one step adds its Jacobian. What a step discards gets a plain law of its own, or the fit
that discarded most would score best.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jaxclust._posterior.mixtures import Elliptical, PerRow, log_kernel
from jaxclust._posterior.partitions import blocks
from jaxclust._prepare.columns import KeptColumns, Scaling
from jaxclust._prepare.imputation import Impute
from jaxclust._prepare.projections import Project
from jaxclust._prepare.reduction import Reduce
from jaxclust._prepare.shared_factors import SharedFactors
from jaxclust._prepare.steps import Step
from jaxclust._prepare.wide import LeadingFactors
from jaxclust._read.table import Table, Values

Columns = Float[np.ndarray, " columns"]

_HASHED_CELLS, _DENSE_CELLS = 2**17, 2**22
# What is discarded keeps tails, so that one wild cell does not decide a search.
_MOST_FREEDOM = 30


@dataclass(frozen=True, eq=False)
class Account:
    """What one step does to densities. The names of the fields are part of a saved fit.

    `kind` is "exact" (a change of units or axes), "mapped" (any other step whose effect is known)
    or "opaque", after which densities are of what the step gave. `mark` identifies what a step that
    is not exact gave, and `offsets` are its terms for the fitted rows, named `row_names`.
    """

    kind: str
    mark: str = ""
    gives_factors: bool = False
    offsets: PerRow | None = None
    row_names: np.ndarray | None = None
    #: An affine step takes `centre` to `image`, along `directions`; `slopes` lead back.
    centre: Columns | None = None
    image: Float[np.ndarray, " factors"] | None = None
    directions: Float[np.ndarray, "columns factors"] | None = None
    slopes: Float[np.ndarray, "factors columns"] | None = None
    #: The law of what is discarded; `discarded` marks whole columns.
    discarded: Bool[np.ndarray, " columns"] | None = None
    variances: Columns | None = None
    freedom: float = np.inf

    @classmethod
    def of(cls, step: Step, before: Table, after: Table) -> Self:
        gives_factors = after.column_names is not before.column_names
        return replace(cls._of(step, before, after), gives_factors=gives_factors)

    @classmethod
    def _of(cls, step: Step, before: Table, after: Table) -> Self:
        if after.values is before.values:
            return cls("exact")
        if isinstance(step, Scaling):
            offsets = cls("exact").exact_ratios(step, before.values)
            return cls("exact", offsets=offsets, row_names=before.row_names)
        if isinstance(step, LeadingFactors) and before.values.shape != after.values.shape:
            if not _is_small_and_full(before.values):
                return cls("opaque", mark_of(after.values))
            before = before.dense()
        if before.is_sparse:
            return cls("opaque", mark_of(after.values))
        if isinstance(step, Impute):
            if not np.isnan(before.values).any():
                return cls("exact", variances=before.values.var(axis=0))
            account = cls("mapped", variances=np.nanvar(before.values, axis=0))
        elif isinstance(step, SharedFactors) and step.keeps_residuals:
            account = cls("mapped")
        elif isinstance(step, KeptColumns):
            account = cls._of_columns(before.values, ~after.kept[before.kept])
        elif (directions := _directions(step, before.values)) is not None:
            account = cls._of_projection(before.values, after.values, directions)
            if directions.shape[0] == directions.shape[1] and not _clips(step, before.values):
                account = replace(account, kind="exact")
        elif hasattr(step, "log_jacobian"):
            if np.array_equal(before.values, after.values, equal_nan=True):
                return cls("exact")
            account = cls("mapped")
        else:
            return cls("opaque", mark_of(after.values))
        offsets = account._log_ratios(step, before)
        mark = "" if account.kind == "exact" else mark_of(after.values)
        return replace(account, mark=mark, offsets=offsets, row_names=before.row_names)

    @classmethod
    def _of_columns(cls, values: Values, discarded: Bool[np.ndarray, " columns"]) -> Self:
        gone = np.ma.masked_invalid(values[:, discarded], copy=False)
        centre, variances = gone.mean(axis=0).filled(0), gone.var(axis=0).filled(0)
        variances = np.where(variances > 0, variances * (1 + 2 / len(values)), 1.0)
        freedom = min(len(values) - 1, _MOST_FREEDOM)
        return cls(
            "mapped", centre=centre, discarded=discarded, variances=variances, freedom=freedom
        )

    @classmethod
    def _of_projection(cls, values: Values, factors: Values, directions: np.ndarray) -> Self:
        centre, (n_columns, n_factors) = values.mean(axis=0), directions.shape
        if n_columns == n_factors:
            image, slopes = factors.mean(axis=0), np.linalg.inv(directions)
            return cls("mapped", centre=centre, image=image, directions=directions, slopes=slopes)
        centred = values - centre
        scores = centred @ directions
        image = np.median(factors - scores, axis=0)
        slopes = np.linalg.pinv(scores) @ centred
        squares = np.einsum("rc,rc->c", centred, centred)
        left = squares - np.einsum("fc,fc->c", slopes, scores.T @ centred)
        # One row's worth of the whole variance, since few rows may leave no residual at all.
        freedom = max(len(values) - n_factors, 1)
        variances = (left.clip(0) + squares / len(values)) / freedom
        variances *= n_columns / (n_columns - n_factors) * (1 + (1 + n_factors) / len(values))
        variances[squares == 0] = 1.0
        affine = cls("mapped", centre=centre, image=image, directions=directions, slopes=slopes)
        return replace(affine, variances=variances, freedom=min(freedom, _MOST_FREEDOM))

    def as_plain_data(self) -> dict[str, Any]:
        entries = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: entry for name, entry in entries.items() if entry is not None}

    def cross(self, step: Step, table: Table) -> tuple[Table, PerRow]:
        """New rows after the step, and what to add to their log-densities there."""
        if self.kind == "opaque":
            return step.transform(table), np.zeros(len(table.row_names))
        if self.directions is None:
            return step.transform(table), self._log_ratios(step, table)
        # Not the step's own transform, which may clip and so would give far rows no penalty.
        values = table.dense().values
        gaps = np.isnan(values)
        table = replace(table, values=np.where(gaps, np.asarray(self.centre), values))
        factors = self.image + (table.values - self.centre) @ self.directions
        ratios = self._log_ratios(step, table)
        return table.with_factors(factors), ratios + self._for_imputed(gaps)

    def undo(self, step: Step, values: Values) -> Values:
        """The inverse of an exact step."""
        if isinstance(step, Scaling):
            return values * step.scale + step.centre
        return values if self.slopes is None else self.centre + (values - self.image) @ self.slopes

    def exact_ratios(self, step: Step, values: Values) -> PerRow:
        """The log Jacobian of an exact step, over the observed cells of `values`."""
        if isinstance(step, Scaling):
            return -(~np.isnan(values) @ np.broadcast_to(np.log(step.scale), values.shape[1]))
        volume = 0.0 if self.directions is None else np.linalg.slogdet(self.directions)[1]
        return np.full(values.shape[0], volume)

    def _log_ratios(self, step: Any, table: Table) -> PerRow:
        values = table.values
        if isinstance(step, Impute):
            return self._for_imputed(np.isnan(values))
        if isinstance(step, SharedFactors) and step.keeps_residuals:
            # The residuals add nothing to any factor, though the model takes them as free.
            weighed = step.directions * step.spreads[step.chosen, None]
            surplus = np.linalg.slogdet(2 * np.pi * weighed.T @ weighed)[1] / 2
            return surplus - ~np.isnan(values) @ np.log(step.spreads)
        if hasattr(step, "log_ratios"):
            return np.asarray(step.log_ratios(values, self._remainder))
        if self.variances is not None:
            values = table.dense().values
            return np.concatenate([self._remainder(values[at]) for at in blocks(*values.shape)])
        if self.kind == "exact" or self.directions is not None:
            return self.exact_ratios(step, table.dense().values)
        return np.asarray(step.log_jacobian(table))

    def _for_imputed(self, gaps: Bool[np.ndarray, "rows columns"]) -> PerRow:
        """An imputed cell stands near the peak of its density, which is taken out again."""
        if self.variances is None:
            return np.zeros(len(gaps))
        return gaps @ np.log(2 * np.pi * self.variances.clip(1e-300)) / 2

    def _remainder(self, values: Values) -> PerRow:
        """The density of the discarded part of each row, given the part that is kept."""
        assert self.variances is not None and self.centre is not None
        if self.directions is None:
            law = Elliptical(np.ones(1), self.centre[None], self.variances[None], self.freedom)
            return law.log_density(values[:, self.discarded])
        residuals = values - self.centre
        residuals -= residuals @ self.directions @ self.slopes
        # Independent columns, conditioned on adding nothing to any factor.
        n_free, distances = -np.diff(self.directions.shape)[0], residuals**2 @ (1 / self.variances)
        kept = np.linalg.slogdet(self.directions.T * self.variances @ self.directions)[1]
        volume = (kept - np.log(self.variances).sum()) / 2
        return log_kernel(distances, n_free, self.freedom) + volume


def mark_of(values: Any) -> str:
    """A checksum of a dense or sparse table, the same for both forms and blind to rounding."""
    n_rows, n_columns = values.shape
    some = values[:: -(-n_rows * n_columns // _HASHED_CELLS)]
    with np.errstate(over="ignore"):
        # Some rows whole, and the rest through the columns' sums of squares.
        if sparse.issparse(values):
            some, squares = some.toarray(), np.bincount(values.indices, values.data**2, n_columns)
        else:
            squares = np.einsum("rc,rc->c", values, values)
        cells = np.vstack([some, squares])
        rounded = np.nan_to_num(cells.astype(np.float32), nan=np.inf) + np.float32(0)
    return f"{n_rows}x{n_columns}:{zlib.crc32(np.ascontiguousarray(rounded)):08x}"


def undone(trail: Sequence[tuple[Step, Account]], values: Values) -> tuple[Values, PerRow, int]:
    """Prepared rows taken back through the last steps that are exact.

    Also those steps' log Jacobians, and how many steps remain before them.
    """
    ratios, n_steps = np.zeros(len(values)), len(trail)
    while n_steps and trail[n_steps - 1][1].kind == "exact":
        n_steps -= 1
        step, account = trail[n_steps]
        ratios, values = ratios + account.exact_ratios(step, values), account.undo(step, values)
    return values, ratios, n_steps


def _directions(step: Step, values: Values) -> Float[np.ndarray, "columns factors"] | None:
    """The matrix of an affine projection."""
    if isinstance(step, Reduce):
        return step.learnt["projection"]["directions"] / step.learnt["scale"][:, None]
    if isinstance(step, Project) and step.kind in ("pca", "kurtosis"):
        return step.learnt["directions"]
    if isinstance(step, LeadingFactors | SharedFactors):
        directions = np.zeros((values.shape[1], step.directions.shape[1]))
        directions[step.chosen] = step.directions
        return None if np.isnan(values).any() else directions
    return None


def _is_small_and_full(values: Any) -> bool:
    n_cells = np.prod(values.shape)
    return bool(n_cells <= _DENSE_CELLS and 2 * (values != 0).sum() > n_cells)


def _clips(step: Step, values: Values) -> bool:
    if not isinstance(step, Reduce):
        return False
    return bool(np.any(values < step.learnt["low"]) or np.any(values > step.learnt["high"]))
