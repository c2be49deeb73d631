"""From a table, sparse or dense, to its leading factors. A sparse one is never centred."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from jaxclust._common.messages import counted
from jaxclust._prepare.projections import Directions, Vector, fit_projection, with_fixed_signs
from jaxclust._prepare.steps import Step
from jaxclust._read.sparse import Matrix, dense, row_blocks, stored, with_cells
from jaxclust._read.table import Table, Values

# Up to this many cells, a whole decomposition beats Lanczos iteration.
_WHOLE_CELLS = 2**20
_SAMPLED_ROWS = 500


@dataclass(eq=False)
class LeadingFactors(Step, saved_as="leading factors"):
    """Principal components of the `n_columns` that vary most, which `chosen` lists in that order.

    The columns must share a unit, as logarithms do. What one shares with the others counts more
    than its own noise. Each is divided by its standard deviation to the `power`, and a missing cell
    counts as its mean. `centre_rows` subtracts each row's mean, by taking centred directions.
    """

    n_factors: int = 30
    n_columns: int = 2000
    centre_rows: bool = False
    power: float = 0.0
    n_given: int = 0
    chosen: Int[np.ndarray, " chosen"] = field(default_factory=lambda: np.zeros(0, int))
    centre: Float[np.ndarray, " chosen"] = field(default_factory=lambda: np.zeros(0))
    scale: Float[np.ndarray, " chosen"] = field(default_factory=lambda: np.zeros(0))
    directions: Float[np.ndarray, "chosen factors"] = field(
        default_factory=lambda: np.zeros((0, 0))
    )

    def fit(self, table: Table) -> Table:
        means, variances = _moments(table.values)
        self.n_given = len(means)
        scores = variances + 2 * _shared_variances(table.values, means, variances)
        self.chosen = np.argsort(-scores, kind="stable")[: self.n_columns]
        self.centre, spreads = means[self.chosen], np.sqrt(variances[self.chosen])
        self.scale = (spreads + spreads.mean() / 10) ** self.power
        values = self._chosen_columns(table.values)
        self.directions = self._principal_directions(values) / self.scale[:, None]
        factors = self._factors(values)
        unit = np.exp(np.log(factors.std(axis=0)).mean())
        self.directions /= unit
        return table.with_factors(factors / unit)

    def transform(self, table: Table) -> Table:
        return table.with_factors(self._factors(self._chosen_columns(table.values)))

    def scaled(self, values: Matrix) -> Float[np.ndarray, "rows chosen"]:
        """The chosen columns of a few rows, as the components saw them."""
        scaled = (dense(self._chosen_columns(values)) - self.centre) / self.scale
        return scaled - self.centre_rows * scaled.mean(axis=1, keepdims=True)

    def sentence(self) -> str:
        n_columns, n_factors = self.directions.shape
        columns = counted(n_columns, "column")
        if n_columns < self.n_given:
            columns = f"the {n_columns:,} of {self.n_given:,} columns that vary most"
        columns += ", less each row's mean," * self.centre_rows
        reduced = f"Reduced {columns} to {counted(n_factors, 'principal component')}."
        return reduced if n_factors < self.n_given else ""

    def _chosen_columns(self, values: Matrix) -> Matrix:
        # By the cells, and not by how they are stored, so that both forms give the same numbers.
        n_cells, n_filled = np.prod(values.shape), np.count_nonzero(stored(values))
        if values.shape[0] * len(self.chosen) <= _WHOLE_CELLS or 2 * n_filled > n_cells:
            chosen = dense(values[:, self.chosen])
            return np.where(np.isnan(chosen), self.centre, chosen)
        blocks = [block[:, self.chosen] for _, block in row_blocks(values)]
        stacked = sparse.vstack(blocks, format="csr")
        missing = np.isnan(stacked.data)
        stacked.data[missing] = self.centre[stacked.indices[missing]]
        return stacked

    def _factors(self, values: Matrix) -> Values:
        if sparse.issparse(values):
            return values @ self.directions - self.centre @ self.directions
        return (values - self.centre) @ self.directions

    def _principal_directions(self, values: Matrix) -> Directions:
        centre, scale, centre_rows = self.centre, self.scale, self.centre_rows
        if not sparse.issparse(values):
            cells = (values - centre) / scale
            cells -= centre_rows * cells.mean(axis=1, keepdims=True)
            return fit_projection(cells, "pca", self.n_factors)["directions"]

        def scatter_times(direction: Vector) -> Vector:
            direction = (direction - centre_rows * direction.mean()) / scale
            scores = values @ direction - centre @ direction
            product = (scores @ values - scores.sum() * centre) / scale
            return product - centre_rows * product.mean()

        scatter = LinearOperator((len(centre), len(centre)), scatter_times, dtype=float)
        start = np.random.default_rng(0).normal(size=len(centre))
        # The last factors are noise of nearly equal variance, slow to tell apart and not worth it.
        variances, directions = eigsh(scatter, self.n_factors, v0=start, tol=1e-2)
        directions -= centre_rows * directions.mean(axis=0)
        return with_fixed_signs(directions[:, variances > 1e-10 * variances[-1]][:, ::-1])


def _moments(values: Matrix) -> tuple[Vector, Vector]:
    """Each column's mean and variance over its observed cells."""
    n_rows, n_columns = values.shape
    if not sparse.issparse(values) and values.all() and not np.isnan(values).any():
        return values.mean(axis=0), values.var(axis=0)  # These are safe far from zero.
    sums, squares, missing = np.zeros((3, n_columns))
    for _, block in row_blocks(values):
        gaps, ones = np.isnan(block.data), np.ones(block.shape[0])
        cells = np.where(gaps, 0, block.data)
        sums += ones @ with_cells(block, cells)
        squares += ones @ with_cells(block, cells * cells)
        missing += np.bincount(block.indices[gaps], minlength=n_columns)
    counts = np.maximum(n_rows - missing, 1)
    return sums / counts, np.maximum(squares / counts - (sums / counts) ** 2, 0)


def _shared_variances(values: Matrix, means: Vector, variances: Vector) -> Vector:
    """What the leading factors of a sample of the rows explain of each column."""
    scale = np.cbrt(variances + variances.mean())
    some = dense(values[:: -(-values.shape[0] // _SAMPLED_ROWS)]) - means
    some = np.nan_to_num(np.divide(some, scale, out=some), copy=False)
    factors = np.linalg.eigh(some @ some.T)[1][:, -int(np.log2(len(some))) :]
    return np.sum((factors.T @ some) ** 2, axis=0) * scale**2 / len(some)
