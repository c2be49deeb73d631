"""Blocks of rows whose log-densities and expected sums are one matrix product each."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxclust.models.contaminated import LOG_TWO_PI, Cells, Gaussians, Summing, Sums, pack
from jaxclust.models.contracts import pytree


@pytree
class CompleteRows:
    """Rows with no missing cell, for components with correlated columns."""

    values: Float[Array, "columns rows"]
    weights: Float[Array, " rows"]
    log_uniform: Float[Array, " rows"]

    def condition(self, gaussians: Gaussians) -> tuple[Float[Array, "components rows"], Summing]:
        means, precisions, log_peaks = gaussians
        n_columns = len(self.values)
        pulls = (precisions * means[:, None, :]).sum(2)
        halves = (1 - np.eye(n_columns) / 2)[None]
        coefficients = pack(log_peaks - (pulls * means).sum(1) / 2, pulls, -precisions * halves)
        extended = jnp.concatenate([jnp.ones_like(self.values[:1]), self.values])
        left, right = np.triu_indices(n_columns + 1)
        terms = extended[left] * extended[right]
        return coefficients @ terms, lambda counted: counted @ terms.T

    def complete(self, gaussians: Gaussians) -> tuple[Cells, Cells]:
        cells = jnp.broadcast_to(self.values, (len(gaussians.means), *self.values.shape))
        return cells, jnp.zeros_like(cells)


@pytree
class IndependentRows:
    """Any rows, for components with independent columns: the cost is linear in the columns."""

    #: NaN marks a missing cell.
    values: Float[Array, "columns rows"]
    weights: Float[Array, " rows"]
    log_uniform: Float[Array, " rows"]

    def condition(self, gaussians: Gaussians) -> tuple[Float[Array, "components rows"], Summing]:
        means, precisions, _ = gaussians
        missing = jnp.isnan(self.values)
        known = jnp.where(missing, 0, self.values)
        terms = jnp.concatenate([(~missing).astype(known.dtype), known, known**2])
        constants = (jnp.log(precisions) - LOG_TWO_PI - precisions * means**2) / 2
        coefficients = jnp.concatenate([constants, precisions * means, -precisions / 2], axis=1)

        def summing(counted: Float[Array, "components rows"]) -> Sums:
            sizes = counted.sum(1, keepdims=True)
            seen, first, second = jnp.split(counted @ terms.T, 3, axis=1)
            first += (sizes - seen) * means
            second += (sizes - seen) * (means**2 + 1 / precisions)
            return jnp.concatenate([sizes, first, second], axis=1)

        return coefficients @ terms, summing

    def complete(self, gaussians: Gaussians) -> tuple[Cells, Cells]:
        missing = jnp.isnan(self.values)[None]
        return (
            jnp.where(missing, gaussians.means[:, :, None], self.values[None]),
            jnp.where(missing, 1 / gaussians.precisions[:, :, None], 0),
        )
