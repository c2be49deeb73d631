"""The sparse-shift mixture as the driver sees it, and where its chains start."""

import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, Int

from jaxclust._sampling.sampler import ModelSampler, Observation
from jaxclust.models.atoms import OFF
from jaxclust.models.contracts import Position, Scalar, pytree, static
from jaxclust.models.sparse_shift import NEUTRAL, SparseShiftModel
from jaxclust.samplers.sparse_shift.sweep import sweep

#: A cluster starts with a shift where its mean is this many standard errors from the baseline.
_FIRST_THRESHOLD = 3.0


def is_marked(position: Position) -> Bool[Array, "slots columns"]:
    """Where a cluster has a shift or a variance factor. NumPy positions give NumPy."""
    marked = position["shift_table"] != OFF
    return marked | (position["factor_table"] != OFF) if "factor" in position else marked


@pytree
class SparseShiftSampler(ModelSampler):
    """Clusters with no mark are one and the same distribution, so `pools_unmarked` reports them
    as one cluster."""

    model: SparseShiftModel  # type: ignore[assignment]
    pools_unmarked: bool = static(default=True)
    guides: Int[Array | np.ndarray, "groupings items"] | None = None

    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        groupings = None if self.guides is None else jnp.asarray(self.guides)
        return sweep(self.model.tempered(inverse_temperature), groupings)

    def log_prior(self, position: Position) -> Scalar:
        """The discrete part alone: the values' own densities change dimension from draw to draw."""
        model = self.model
        patterns, n_marked = model.pattern_priors(), model.n_marked(position)
        return model.log_structure(position, patterns, model.sizes(position), n_marked)

    def labels(self, position: Position) -> Int[Array, " items"]:
        """The partition that is reported. NumPy positions give NumPy."""
        labels = position["labels"]
        unmarked = ~is_marked(position).any(1)[labels] & self.pools_unmarked
        return labels + unmarked * (labels[unmarked.argmax()] - labels)

    def observe(self, position: Position) -> Observation:
        labels = self.labels(position)
        selected = is_marked(position).any(0) & jnp.any(labels != labels[0])
        traces = {name: position[name] for name in position if name.endswith("concentration")}
        traces |= {"labels": labels, "n_selected": selected.sum()}
        traces["slab_variance"] = position["slab_variance"]
        return Observation(traces, {"inclusion": selected})

    def widen(self, position: Position, n_slots: int) -> Position:
        fills = {layer: NEUTRAL[layer] for layer in self.model.layers}
        fills |= {f"{layer}_table": OFF for layer in self.model.layers}
        extra = ((0, n_slots - len(position["shift"])), (0, 0))
        wider: dict = {
            name: np.pad(position[name], extra, constant_values=fill)
            for name, fill in fills.items()
        }
        return position | wider

    def with_columns(self, position: Position) -> Position:
        """It holds them already."""
        return position

    def start(self, labels: Int[np.ndarray, " items"]) -> Position:
        """A position that fits `labels`, with no value shared between columns yet. It lacks the
        concentration of the partition."""
        model = self.model
        values, weights = np.asarray(model.values), np.asarray(model.weights)
        members = labels == np.arange(labels.max() + 1)[:, None]
        counts = members @ weights
        means = np.where(counts > 0, members @ values / np.maximum(counts, 1), np.nan)
        baseline = np.nanmedian(np.where(weights > 0, means[labels], np.nan), axis=0)
        squares = np.nansum(weights * (values - means[labels]) ** 2, axis=0)
        variance = (squares + 1) / (np.maximum(counts - 1, 0).sum(axis=0) + 1)
        shift = np.nan_to_num(means - baseline)
        marked = counts * shift**2 > _FIRST_THRESHOLD**2 * variance
        alone = np.full(len(baseline), model.n_column_atoms, np.int32)
        position: dict = {
            "labels": labels.astype(np.int32),
            "baseline": baseline,
            "baseline_table": alone,
            "variance": variance,
            "variance_table": alone,
            "shift": marked * shift,
            "shift_table": np.where(marked, model.n_shift_atoms, OFF).astype(np.int32),
            "slab_variance": np.float64(1),
        }
        if model.censored is not None:
            position["completed"] = values
        if model.variance_shifts:
            position["factor"] = np.ones(shift.shape)
            position["factor_table"] = np.full(shift.shape, OFF, np.int32)
        for name in ("baseline", "variance", *model.layers):
            position[f"{name}_concentration"] = np.float64(1)
        return self.widen(position, model.n_slots)
