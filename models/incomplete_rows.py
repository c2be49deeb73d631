"""Gaussian components conditioned on the observed cells of rows that have gaps.

With precision P and missing columns m, the gaps have covariance ``C = inv(P[m, m])`` and mean
``mean[m] - C (P r)[m]``, r being the residual with zeros in the gaps. So only a matrix the size
of the gaps is inverted, once for each pattern of a block and each component.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxclust.models.contaminated import LOG_TWO_PI, Cells, Gaussians, Summing, Sums, pack
from jaxclust.models.contracts import Index, pytree

GapMatrices = Float[Array, "components gaps gaps patterns"]


def _invert_small(matrices: GapMatrices) -> tuple[GapMatrices, Float[Array, "components patterns"]]:
    """Inverses and log-determinants by the sweep operator, which runs along the patterns.

    One LAPACK call for each of thousands of tiny matrices would cost more than the arithmetic.
    """
    places = jnp.arange(matrices.shape[1])

    def sweep(place: Index, state: tuple) -> tuple:
        swept, log_determinants = state
        line = swept[:, place]
        pivot = line[:, place]
        here = (places == place)[None, :, None]
        line = jnp.where(here, -1, line)
        rest = jnp.where(here[:, :, None] | here[:, None], 0, swept)
        update = line[:, :, None] * (line / pivot[:, None])[:, None]
        return rest - update, log_determinants + jnp.log(pivot)

    start = matrices, jnp.zeros_like(matrices[:, 0, 0])
    swept, log_determinants = jax.lax.fori_loop(0, len(places), sweep, start)
    return -swept, log_determinants


@pytree
class IncompleteRows:
    """Rows with missing cells, for components with correlated columns."""

    #: NaN marks a missing cell.
    values: Float[Array, "columns rows"]
    weights: Float[Array, " rows"]
    log_uniform: Float[Array, " rows"]
    patterns: Int[Array, " rows"]
    #: The columns that each pattern lacks, in order, padded with the number of columns.
    gaps: Int[Array, "gaps patterns"]

    def condition(self, gaussians: Gaussians) -> tuple[Float[Array, "components rows"], Summing]:
        covariances, log_gap_peaks = self._gap_covariances(gaussians)
        known = self._known_residuals(gaussians)
        residuals = known + self._shifts(covariances, gaussians.precisions @ known)
        log_peaks = gaussians.log_peaks[:, None] - log_gap_peaks[:, self.patterns]
        # Reusing the product above would be exact too, but in a nearly singular component its
        # rounding gives huge negative distances. In this form an error in the gaps only adds.
        distances = (residuals * (gaussians.precisions @ residuals)).sum(1)

        def summing(counted: Float[Array, "components rows"]) -> Sums:
            filled = gaussians.means[:, :, None] + residuals
            weighted = filled * counted[:, None]
            second = weighted @ filled.swapaxes(1, 2)
            by_pattern = jnp.zeros_like(log_gap_peaks).at[:, self.patterns].add(counted)
            second = second.at[:, self.gaps[:, None], self.gaps[None]].add(
                covariances * by_pattern[:, None, None], mode="drop"
            )
            return pack(counted.sum(1), weighted.sum(2), second)

        return log_peaks - distances / 2, summing

    def complete(self, gaussians: Gaussians) -> tuple[Cells, Cells]:
        covariances, _ = self._gap_covariances(gaussians)
        variances = jnp.einsum("kggp->kgp", covariances)[:, :, self.patterns]
        return self.fill(gaussians, 0.0), self._spread(variances)

    def fill(self, gaussians: Gaussians, noise: Cells | float) -> Cells:
        """Rows filled with conditional means, or with draws if `noise` is N(0, precision)."""
        covariances, _ = self._gap_covariances(gaussians)
        known = self._known_residuals(gaussians)
        shifts = self._shifts(covariances, gaussians.precisions @ known + noise)
        return gaussians.means[:, :, None] + known + shifts

    def _known_residuals(self, gaussians: Gaussians) -> Cells:
        values = self.values[None]
        return jnp.where(jnp.isnan(values), 0, values - gaussians.means[:, :, None])

    def _gap_covariances(
        self, gaussians: Gaussians
    ) -> tuple[GapMatrices, Float[Array, "components patterns"]]:
        """The gaps' conditional covariances, and the log of their densities' peaks."""
        real = self.gaps < len(self.values)
        precisions = gaussians.precisions.at[:, self.gaps[:, None], self.gaps[None]].get(
            mode="clip"
        )
        padding = jnp.eye(len(self.gaps))[None, :, :, None]
        both_real = (real[:, None] & real[None])[None]
        covariances, log_determinants = _invert_small(jnp.where(both_real, precisions, padding))
        return covariances, (log_determinants - LOG_TWO_PI * real.sum(0)[None]) / 2

    def _shifts(self, covariances: GapMatrices, pulls: Cells) -> Cells:
        """The gaps' conditional residuals; zero in observed cells."""
        at_gaps = jnp.take_along_axis(pulls, self.gaps[None, :, self.patterns], 1, mode="clip")
        return self._spread(-(covariances[..., self.patterns] * at_gaps[:, None]).sum(2))

    def _spread(self, at_gaps: Float[Array, "components gaps rows"]) -> Cells:
        """Put one value for each gap into that gap's column."""
        missing = jnp.isnan(self.values)[None]
        places = jnp.maximum(jnp.cumsum(missing, axis=1) - 1, 0)
        return jnp.where(missing, jnp.take_along_axis(at_gaps, places, 1, mode="clip"), 0)
