"""Gaussian clusters with their means and covariances integrated out.

The prior is normal-inverse-Wishart with mean zero and the identity as its scale matrix: centre
and scale the data to get any other. A mask picks the columns that take part, so that shapes stay
the same while the selected set changes.
"""

from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy import special

from jaxclust.models import _random
from jaxclust.models._wide import is_wide
from jaxclust.models.contracts import Index, Position, Scalar, pytree, slot_sizes

__all__ = ["GaussianClusters", "NormalInverseWishart"]

_BLOCK_CELLS, _WIDE_BLOCK_CELLS = 2**20, 2**25
# XLA's CPU backend vectorises a sum that is written out, but not a reduction.
_MOST_UNROLLED_TERMS = 80


class Moments(NamedTuple):
    """Each slot's size, posterior mean and posterior scale matrix (S_0 + SS_j)."""

    sizes: Int[Array, " slots"]
    means: Float[Array, "slots columns"]
    scatters: Float[Array, "slots columns columns"]


class GaussianStatistics(NamedTuple):
    """What a sweep reads. Unselected columns are zero in `values` and in `means`.

    Slots are the last axis, so that one vector instruction scores several clusters.
    `log_background` is any part of the log marginal that the labels do not change.
    """

    values: Float[Array, "items columns"]
    selected: Bool[Array, " columns"]
    freedom: Scalar
    log_constants: Float[Array, " items+2"]
    sizes: Int[Array, " slots"]
    means: Float[Array, "columns slots"]
    precisions: Float[Array, "columns columns slots"]
    log_determinants: Float[Array, " slots"]
    log_background: Scalar


def invert(
    matrices: Float[Array, "batch columns columns"],
) -> tuple[Float[Array, "batch columns columns"], Float[Array, "batch columns"]]:
    """Inverses of positive definite matrices, and their log pivots.

    The first k log pivots sum to the log determinant of the leading k x k block. On small
    matrices this sweep is quicker than a call to LAPACK.
    """
    if is_wide():
        roots = jnp.linalg.cholesky(matrices)
        identity = jnp.broadcast_to(jnp.eye(roots.shape[-1], dtype=roots.dtype), roots.shape)
        halves = jax.scipy.linalg.solve_triangular(roots, identity, lower=True)
        return halves.mT @ halves, 2 * jnp.log(jnp.diagonal(roots, axis1=1, axis2=2))
    columns = jnp.arange(matrices.shape[-1])

    def sweep(swept: Array, column: Index) -> tuple[Array, Array]:
        here = columns == column
        pivot = swept[:, column, column]
        edge = jnp.where(here, -1.0, swept[:, column, :])
        rest = jnp.where(here[:, None] | here[None, :], 0.0, swept)
        return rest - edge[:, :, None] * (edge / pivot[:, None])[:, None, :], pivot

    swept, pivots = jax.lax.scan(sweep, matrices, columns)
    return -swept, jnp.log(pivots.T)


def bartlett(
    gammas: Float[Array | np.ndarray, "... columns"],
    normals: Float[Array | np.ndarray, "... columns columns"],
    xp: ModuleType = jnp,
) -> Any:
    """The Cholesky factor of a standard Wishart draw. Each gamma has half its degrees as shape."""
    return xp.tril(normals, -1) + xp.sqrt(2 * gammas)[..., None] * xp.eye(gammas.shape[-1])


def restrict(
    scatters: Float[Array, "... columns columns"], selected: Bool[Array, "... columns"]
) -> Float[Array, "... columns columns"]:
    """Put the identity in place of the unselected rows and columns."""
    both = selected[..., :, None] & selected[..., None, :]
    return jnp.where(both, scatters, jnp.eye(selected.shape[-1]))


def products_by_slot(
    values: Float[Array, "items columns"], labels: Int[Array, " items"], n_slots: int
) -> Float[Array, "slots columns columns"]:
    """Each slot's sum of outer products, in blocks of rows so that memory stays flat."""
    n_items, n_columns = values.shape
    if is_wide():
        n_blocks = -(-n_items * n_columns * n_slots // _WIDE_BLOCK_CELLS)
    else:
        n_blocks = min(n_items, -(-n_items * n_columns**2 // _BLOCK_CELLS))
    padding = -n_items % n_blocks

    def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        rows, slots = block
        if is_wide():  # A scatter's additions would queue at a few slots.
            members = (slots == jnp.arange(n_slots)[:, None])[:, None] * rows.T
            return total + members @ rows, None
        return total.at[slots].add(rows[:, :, None] * rows[:, None, :]), None

    blocks = (
        jnp.pad(values, ((0, padding), (0, 0))).reshape(n_blocks, -1, n_columns),
        jnp.pad(labels, (0, padding)).reshape(n_blocks, -1),
    )
    zeros = jnp.zeros((n_slots, n_columns, n_columns))
    if n_blocks == 1:
        return add(zeros, (values, labels))[0]
    return jax.lax.scan(add, zeros, blocks)[0]


def sum_rows(terms: Float[Array, "columns *rest"]) -> Float[Array, "*rest"]:
    if is_wide() or len(terms) > _MOST_UNROLLED_TERMS:
        return terms.sum(axis=0)
    return jax.lax.optimization_barrier(sum(terms[i] for i in range(len(terms))))


def quadratic_forms(
    matrices: Float[Array, "columns columns c"], vectors: Float[Array, "columns c"]
) -> Float[Array, " c"]:
    if is_wide():
        return jnp.sum(jnp.einsum("abc,bc->ac", matrices, vectors) * vectors, axis=0)
    if len(vectors) * (len(vectors) + 1) // 2 > _MOST_UNROLLED_TERMS:
        return sum_rows(sum_rows(matrices * vectors[:, None]) * vectors)
    entries, total = list(vectors), jnp.zeros(vectors.shape[1])
    for j, entry in enumerate(entries):
        row = matrices[j]
        total += entry * (row[j] * entry + 2 * sum(row[i] * entries[i] for i in range(j)))
    return jax.lax.optimization_barrier(total)


@pytree
class NormalInverseWishart:
    """The conjugate prior of one cluster, and the algebra of its marginal.

    On k columns the covariance has ``k + extra_freedom`` degrees of freedom (nu_0), which makes
    the prior of a subset of columns the marginal of the prior of all. The mean has the cluster's
    covariance over `mean_precision` (rho_0). Entry (k, m) of `log_constants` is the part of the
    log marginal of m rows that does not depend on their values.
    """

    mean_precision: float
    extra_freedom: float
    log_constants: Float[Array | np.ndarray, "columns+1 items+2"]

    @classmethod
    def for_shape(
        cls, n_items: int, n_columns: int, mean_precision: float = 0.01, extra_freedom: float = 0.0
    ) -> Self:
        sizes = np.arange(n_items + 2)
        freedom = extra_freedom + np.arange(1, n_columns + 1)[:, None]
        per_column = (
            special.gammaln((freedom + sizes) / 2)
            - special.gammaln(freedom / 2)
            - sizes * np.log(np.pi) / 2
            - np.log1p(sizes / mean_precision) / 2
        )
        table = np.vstack([np.zeros(sizes.size), np.cumsum(per_column, axis=0)])
        return cls(float(mean_precision), float(extra_freedom), table)

    def _with_mean_scale(self, mean_scale: Scalar) -> Self:
        n_columns, n_sizes = self.log_constants.shape
        sizes = jnp.arange(n_sizes)
        change = jnp.log1p(sizes / self.mean_precision) - jnp.log1p(sizes * mean_scale)
        table = self.log_constants + jnp.arange(n_columns)[:, None] * change / 2
        precision: Any = 1 / mean_scale
        return type(self)(precision, self.extra_freedom, table)

    def moments(
        self, values: Float[Array, "items columns"], labels: Int[Array, " items"], n_slots: int
    ) -> Moments:
        sizes = slot_sizes(labels, n_slots)
        sums = jax.ops.segment_sum(values, labels, n_slots)
        means = sums / (sizes.astype(float) + self.mean_precision)[:, None]
        centred = products_by_slot(values, labels, n_slots) - sums[:, :, None] * means[:, None, :]
        return Moments(sizes, means, jnp.eye(values.shape[1]) + centred)

    def log_marginals(
        self,
        sizes: Int[Array, "*batch"],
        log_determinants: Float[Array, "*batch"],
        n_columns: Int[Array, "*#batch"] | int,
    ) -> Float[Array, "*batch"]:
        """The log marginal of each cluster (eq. 13 of Liu et al. 2003); 0 for an empty one."""
        xp: Any = np if isinstance(log_determinants, np.ndarray) else jnp
        freedom = self.extra_freedom + xp.asarray(n_columns + sizes, float)
        return xp.asarray(self.log_constants)[n_columns, sizes] - freedom * log_determinants / 2

    def statistics(
        self,
        values: Float[Array, "items columns"],
        moments: Moments,
        selected: Bool[Array, " columns"],
    ) -> GaussianStatistics:
        precisions, log_pivots = invert(restrict(moments.scatters, selected))
        return GaussianStatistics(
            values=values * selected,
            selected=selected,
            freedom=self.extra_freedom + selected.sum(dtype=float),
            log_constants=jnp.asarray(self.log_constants)[selected.sum()],
            sizes=moments.sizes,
            means=(moments.means * selected).T,
            precisions=precisions.T,
            log_determinants=log_pivots.sum(axis=1),
            log_background=jnp.zeros(()),
        )


@pytree
class GaussianClusters:
    """A collapsed likelihood: a Gaussian with its own full covariance for each cluster."""

    values: Float[Array | np.ndarray, "items columns"]
    cluster_prior: NormalInverseWishart

    def statistics(self, position: Position, n_slots: int) -> GaussianStatistics:
        values = jnp.asarray(self.values)
        moments = self.cluster_prior.moments(values, position["labels"], n_slots)
        return self.cluster_prior.statistics(values, moments, jnp.ones(values.shape[1], bool))

    def score(
        self,
        statistics: GaussianStatistics,
        item: Index,
        source: Index,
        slots: Int[Array, " c"] | slice,
    ) -> Float[Array, " c"]:
        # The item's own cluster is scored as if it had left, without touching the statistics.
        own = jnp.arange(statistics.sizes.size)[slots] == source
        sign = jnp.where(own, -1.0, 1.0)
        sizes = statistics.sizes[slots]
        weights = sizes.astype(float) + self.cluster_prior.mean_precision
        offsets = statistics.values[item][:, None] - statistics.means[:, slots]
        distances = quadratic_forms(statistics.precisions[:, :, slots], offsets)
        others = sizes - own
        return (
            statistics.log_constants[others + 1]
            - statistics.log_constants[others]
            - statistics.log_determinants[slots] / 2
            - sign
            * (statistics.freedom + sizes + sign)
            * jnp.log(1 + sign * distances * weights / (weights + sign))
            / 2
        )

    def move(
        self, statistics: GaussianStatistics, item: Index, source: Index, target: Index
    ) -> GaussianStatistics:
        row, slots = statistics.values[item], jnp.arange(statistics.sizes.size)
        signs = (slots == target).astype(float) - (slots == source)
        weights = statistics.sizes.astype(float) + self.cluster_prior.mean_precision
        offsets = row[:, None] - statistics.means
        pulled = sum_rows(statistics.precisions * offsets[:, None])
        gains = signs * weights / (weights + signs)
        growths = 1 + gains * sum_rows(pulled * offsets)
        return statistics._replace(
            sizes=statistics.sizes + signs.astype(statistics.sizes.dtype),
            means=statistics.means + signs / (weights + signs) * offsets,
            precisions=statistics.precisions - (gains / growths * pulled)[:, None] * pulled,
            log_determinants=statistics.log_determinants + jnp.log(growths),
        )

    def log_marginal(self, statistics: GaussianStatistics) -> Scalar:
        clusters = self.cluster_prior.log_marginals(
            statistics.sizes, statistics.log_determinants, statistics.selected.sum()
        )
        return clusters.sum() + statistics.log_background

    def log_prior(self, position: Position) -> Scalar:
        return jnp.zeros(())

    def draw_scores(
        self, rng_key: PRNGKeyArray, statistics: GaussianStatistics
    ) -> Float[Array, "items slots"]:
        """Draw each slot's mean and covariance, and give every item's log-density under them."""
        diagonal_key, normal_key = _random.split(rng_key)
        selected, (n_columns, n_slots) = statistics.selected, statistics.means.shape
        sizes = statistics.sizes.astype(float)[:, None]
        freedom = jnp.where(selected, statistics.freedom + sizes - jnp.cumsum(selected) + 1, 1.0)
        gammas = jnp.exp(_random.log_gamma(diagonal_key, freedom / 2))
        normals = _random.normal(normal_key, (n_slots, n_columns + 1, n_columns))
        lower = restrict(bartlett(gammas, normals[:, 1:]), selected)
        roots = jnp.linalg.cholesky(statistics.precisions.T) @ lower
        centres = jnp.sum(statistics.means.T[:, :, None] * roots, axis=1)
        centres += selected * normals[:, 0] / jnp.sqrt(sizes + self.cluster_prior.mean_precision)
        heights = jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        heights -= selected.sum() * jnp.log(2 * jnp.pi) / 2

        def log_densities(row: Float[Array, " columns"]) -> Float[Array, " slots"]:
            return heights - jnp.sum((row @ roots - centres) ** 2, axis=1) / 2

        cells = _WIDE_BLOCK_CELLS if is_wide() else _BLOCK_CELLS // 4
        block = max(1, cells // (n_slots * n_columns))
        return jax.lax.map(log_densities, statistics.values, batch_size=block)
