"""How the rows of a large table are laid out for its sampler, and which of them are watched."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxclust._common.devices import current_placement
from jaxclust._sampling.components import Watch
from jaxclust._search.components import ComponentMode, Sums, Values
from jaxclust._search.modes import Labels
from jaxclust.models._blocks import block_shape, blocks_of, in_blocks

MOST_RECORDED_ROWS = 10_000
_MOST_SAMPLED_ROWS = 6000
# With fewer rows a device, chains divide among the devices better than rows do.
_FEWEST_ROWS_A_DEVICE = 10_000


@dataclass(frozen=True)
class Layout:
    """Rows are sorted by a first partition, so that a block meets few components."""

    order: Int[np.ndarray, " rows"]
    shape: tuple[int, int]
    watch: Watch
    mesh: Mesh | None

    @classmethod
    def by(cls, labels: Labels) -> Self:
        n_rows, devices = len(labels), current_placement().devices
        shuffled = np.random.default_rng(0).permutation(n_rows)
        order = shuffled[np.argsort(labels[shuffled], kind="stable")]
        sampled, counts = _evenly_among(labels[order], _MOST_SAMPLED_ROWS)
        recorded = np.argsort(order)
        if n_rows > MOST_RECORDED_ROWS:
            recorded = _evenly_among(labels[order], MOST_RECORDED_ROWS)[0]
        watch = Watch(recorded.astype(np.int32), sampled.astype(np.int32), counts)
        if len(devices) == 1 or n_rows < _FEWEST_ROWS_A_DEVICE * len(devices):
            return cls(order, block_shape(n_rows), watch, None)
        mesh = Mesh(np.array(devices), ("rows",))
        return cls(order, block_shape(n_rows, len(devices)), watch, mesh)

    def blocks(self, values: Values) -> Float[np.ndarray, "blocks columns+1 rows"]:
        return np.asarray(blocks_of(values[self.order], self.shape))

    def placed(self, entries: np.ndarray, padding: float) -> np.ndarray:
        return in_blocks(entries[self.order], self.shape, padding)

    def restored(self, placed: Any) -> np.ndarray:
        """The inverse of `placed`."""
        entries = np.empty(len(self.order), placed.dtype)
        entries[self.order] = np.ravel(placed)[: len(self.order)]
        return entries

    def position(self, values: Values, found: ComponentMode, n_slots: int) -> dict[str, Any]:
        """The entries that every `ComponentSampler` has, with the parameters at their estimates."""
        rows = np.column_stack([np.ones(len(values)), values])
        sums = Sums.by_label(rows, found.labels, found.weights)
        kept = np.eye(n_slots, len(sums.sizes))
        sums = Sums(kept @ sums.sizes, np.tensordot(kept, sums.products, 1))
        return {
            "labels": self.placed(found.labels.astype(np.int32), -1),
            "sizes": sums.sizes.astype(np.int32),
            "products": sums.products,
            "maps": sums.maps(found.law),
            "log_shares": np.log(sums.sizes / len(values) + 1e-300),
            "clusters": np.arange(n_slots, dtype=np.int32),
        }


def _evenly_among(groups: Labels, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Places among sorted `groups`, as many in a small one as in a large, and their weights."""
    sizes = np.bincount(groups)
    ranks = np.arange(len(groups)) - (np.cumsum(sizes) - sizes)[groups]
    places = np.sort(np.argsort(ranks, kind="stable")[:most])
    taken = np.bincount(groups[places], minlength=len(sizes))
    return places, (sizes / np.maximum(taken, 1))[groups[places]].astype(np.float32)
