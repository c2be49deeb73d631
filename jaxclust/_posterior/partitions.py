"""Summaries of label draws that do not depend on what the clusters are called."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

Labels = Int[np.ndarray, " rows"]
LabelDraws = Int[np.ndarray, "*draws rows"]
FlatDraws = Int[np.ndarray, "draws rows"]

_BLOCK_CELLS = 2_000_000
# The similarity matrix uses every draw until that would take this many multiplications.
_SIMILARITY_WORK = 4e10
_FEWEST_SIMILARITY_DRAWS = 500
_SAMPLED_LABELS, _SAMPLED_DRAWS = 400_000, (50, 1000)


def canonical(labels: Labels) -> Labels:
    """Number the clusters from 0, largest first; of equal ones, the first to appear comes first."""
    _, first, inverse, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[inverse]


def count_posterior(n_clusters_draws: Int[np.ndarray, "..."]) -> Float[np.ndarray, " counts"]:
    """Entry k is the posterior probability of k clusters."""
    counts = np.asarray(n_clusters_draws).astype(int).ravel()
    return np.bincount(counts) / counts.size


def similarity(draws: LabelDraws) -> Float[np.ndarray, "rows rows"]:
    """The share of draws in which two rows are in one cluster. Large jobs are thinned evenly."""
    n_rows, width = draws.shape[-1], usual_width(draws)
    kept = thin(draws, max(_FEWEST_SIMILARITY_DRAWS, int(_SIMILARITY_WORK / n_rows**2 / width)))
    together = np.zeros((n_rows, n_rows), np.float32)  # Whole numbers, so exact.
    for block in blocks(len(kept), min(n_rows, 2000) * width):
        members = incidence(kept[block], np.float32)[0].toarray()
        together += members @ members.T
    return np.divide(together, len(kept), dtype=float)


def thin(draws: LabelDraws, most: int, rows: Int[np.ndarray, " kept"] | None = None) -> FlatDraws:
    """At most ``most`` draws, evenly spread over the chains laid end to end, of these ``rows``."""
    places = np.unravel_index(spread(draws[..., 0].size, most), draws.shape[:-1])
    return draws[places] if rows is None else draws[*(at[:, None] for at in places), rows]


def sample_of(draws: LabelDraws) -> FlatDraws:
    """Enough draws for a rough figure of each row; the more rows, the fewer."""
    return thin(draws, int(np.clip(_SAMPLED_LABELS // draws.shape[-1], *_SAMPLED_DRAWS)))


def usual_width(draws: LabelDraws) -> int:
    """About the most clusters that a draw has."""
    return int(cluster_counts(thin(draws, 20)).max())


def spread(total: int, most: int) -> Int[np.ndarray, " kept"]:
    """At most ``most`` evenly spaced indices below ``total``."""
    return np.linspace(0, total - 1, min(total, most)).round().astype(int)


def blocks(n_draws: int, cells_per_draw: int) -> Iterator[slice]:
    """Runs of draws short enough to work on at once."""
    length = max(1, _BLOCK_CELLS // cells_per_draw)
    return (slice(start, start + length) for start in range(0, n_draws, length))


def cluster_counts(draws: FlatDraws) -> Int[np.ndarray, " draws"]:
    """The number of occupied slots in each draw."""
    occupied = np.zeros((len(draws), int(draws.max()) + 1), bool)
    np.put_along_axis(occupied, draws, True, axis=1)
    return occupied.sum(axis=1)


def incidence(
    draws: FlatDraws, dtype: type = float
) -> tuple[sparse.csr_array, Int[np.ndarray, " blocks"], Int[np.ndarray, " blocks"]]:
    """A 0/1 matrix of rows by the clusters of all draws, and each such cluster's draw and slot."""
    (n_draws, n_rows), n_slots = draws.shape, int(draws.max()) + 1
    cells = (draws.T + n_slots * np.arange(n_draws)).ravel()
    occupied = np.bincount(cells) > 0
    columns = (np.cumsum(occupied, dtype=np.int32) - 1)[cells]
    starts = n_draws * np.arange(n_rows + 1, dtype=np.int32)
    members = sparse.csr_array((np.ones(cells.size, dtype), columns, starts))
    return members, *np.divmod(np.flatnonzero(occupied), n_slots)


def distinct(draws: FlatDraws) -> tuple[FlatDraws, Float[np.ndarray, " draws"]]:
    """The different partitions among the draws, in order of appearance, and their shares."""
    (n_draws, n_rows), n_slots = draws.shape, int(draws.max()) + 1
    first_rows = np.full(n_draws * n_slots, n_rows, np.int32)
    cells = draws + n_slots * np.arange(n_draws)[:, None]
    np.minimum.at(first_rows, cells.ravel(), np.tile(np.arange(n_rows, dtype=np.int32), n_draws))
    # Calling each cluster after its first row makes equal partitions equal bytes.
    seen: dict[bytes, int] = {}
    firsts = [seen.setdefault(names.tobytes(), at) for at, names in enumerate(first_rows[cells])]
    kept, counts = np.unique(firsts, return_counts=True)
    return draws[kept], counts / n_draws
