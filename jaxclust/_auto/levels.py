"""Run the members until their answer is steady, and say which partition stands at each count."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from sklearn.metrics import pairwise_distances_argmin
from tqdm.auto import tqdm

from jaxclust._auto.gaps import FLAT, joined_along_ridges, least_separation
from jaxclust._auto.material import Material
from jaxclust._auto.members import draw_members
from jaxclust._auto.pooling import Pool, rand_index
from jaxclust._auto.preparation import Prepared
from jaxclust._auto.programs import search, ward
from jaxclust._auto.rows import MOST_ROWS
from jaxclust._estimator.checkpoint import Checkpoint
from jaxclust._posterior.partitions import Labels, canonical, spread

FIRST_MEMBERS, _MOST_MEMBERS, _BATCH = 128, 512, 64
_MOST_CELLS = FIRST_MEMBERS * MOST_ROWS
#: The adjusted Rand index between the answers of two halves of the members, from which the whole
#: is steady; and the lead in the vote that further members would hardly undo.
STEADY, _CLEAR_LEAD = 0.8, 0.2
_MOST_RIDGE_ROWS = 20_000
# In standard deviations. The pieces of real groups seldom lie 10 apart.
_PLAIN = 5.5


class Level(NamedTuple):
    """A partition, made of the clusters that the members have at the count `rung`."""

    labels: Labels
    rung: int
    votes: float


def grown_pool(
    material: Material,
    top: int,
    seed: int,
    has_structure: bool,
    checkpoint: Checkpoint,
    show_progress: bool,
) -> Pool:
    """Raise the top while it may hide groups, then add members while the answer may change.

    This does not depend on a count that was asked for, so `labels_at` gives what that would.
    """
    saved = checkpoint.read("members")
    first, most = (_BATCH, FIRST_MEMBERS) if material.is_block else (FIRST_MEMBERS, _MOST_MEMBERS)
    wanted = first
    pool = searched(material, range(_BATCH), top, seed) if saved is None else Pool(*saved)
    with tqdm(desc="Searching", unit=" members", disable=not show_progress) as bar:
        while True:
            bar.total = wanted = max(wanted, 2 ** (pool.n_members - 1).bit_length())
            bar.update(pool.n_members - bar.n)
            checkpoint.write({"members": list(pool.parts)}, only_if_due=True)
            may_rise = wanted == first and pool.top < material.n_rows // 2
            may_grow = wanted < most and wanted * material.n_rows <= _MOST_CELLS
            if pool.n_members < wanted:
                numbers = range(pool.n_members, pool.n_members + _BATCH)
                pool = pool.joined(searched(material, numbers, pool.top, seed))
            elif has_structure and may_rise and pool.may_hide_groups():
                top = min(2 * pool.top, material.n_rows // 2)
                pool = searched(material, range(_BATCH), top, seed)
            elif has_structure and may_grow and not _is_settled(pool):
                wanted *= 2
            else:
                checkpoint.write({"members": list(pool.parts)})
                return pool


def searched(material: Material, numbers: range, top: int, seed: int) -> Pool:
    """Among a wide table's factors there are too few rows to give each cluster its own shape."""
    members = draw_members(material, numbers, seed, top)
    starts = [ward(member, top) for member in members]
    tied = free = search(members, starts, top, material.padded_factors)
    if material.most_factors and not material.is_wide:
        members = [replace(member, tied=False) for member in members]
        free = search(members, starts, top, material.padded_factors)
    pool = Pool.of(tied, free)
    pool.evidence[:, 1 : max(material.n_classes - 1, 1)] = np.nan  # Fewer than the known classes.
    return pool


def levels_of(pool: Pool, prepared: Prepared, most: int) -> dict[int, Level]:
    """By count, those that won any votes, the most first; of equals, the coarser."""
    fewest = max(_plain_count(pool, prepared, most), prepared.material.n_classes)
    votes, joined = pool.votes(fewest, most), _joining(prepared)
    levels: dict[int, Level] = {}
    for rung in map(int, np.argsort(-votes, kind="stable")[: np.count_nonzero(votes)]):
        labels = joined(pool.consensus(rung))
        level = levels.setdefault(count := int(labels.max()) + 1, Level(labels, rung, 0.0))
        levels[count] = level._replace(votes=level.votes + votes[rung])
    return dict(sorted(levels.items(), key=lambda item: (-item[1].votes, item[0])))


def steadiness(pool: Pool, level: Level) -> float:
    """The adjusted Rand index between the partitions of two halves of the members."""
    first, second = (mapped(pool.half(which).consensus(level.rung), level) for which in (0, 1))
    return float(rand_index(first, second[None])[0])


def mapped(components: Labels, level: Level) -> Labels:
    """Where clusters have several pieces, each piece goes to the one that has most of it."""
    if level.labels.max() + 1 == level.rung:
        return components
    shared = np.zeros((level.rung, level.labels.max() + 1))
    np.add.at(shared, (components, level.labels), 1)
    return shared.argmax(axis=1).astype(components.dtype)[components]


def _is_settled(pool: Pool) -> bool:
    votes: Float[np.ndarray, " counts"] = pool.votes(2, pool.top)
    level = Level(pool.consensus(rung := int(votes.argmax())), rung, votes.max())
    is_clear = np.diff(np.sort(votes))[-1] >= _CLEAR_LEAD
    return bool(is_clear) and steadiness(pool, level) >= (1 + STEADY) / 2


def _plain_count(pool: Pool, prepared: Prepared, most: int) -> int:
    """The most clusters that all lie so far apart that no taste would join two of them.

    Categories have no such distance.
    """
    material = prepared.material
    if material.codes.size:
        return 2
    points = (material.numbers @ material.loadings[:, : material.most_factors]).astype(float)
    # The larger the study, the finer the types that it is made to find.
    limit = FLAT + 1 + _PLAIN * material.n_rows / len(prepared.rows)
    counts = pool.candidates[: most - 1]
    return max([2, *(k for k in counts if least_separation(points, pool.consensus(k)) > limit)])


def _joining(prepared: Prepared) -> Callable[[Labels], Labels]:
    """In a narrow table of numbers, all the rows may show clusters to be pieces of one."""
    material = prepared.material
    if material.is_wide or material.n_classes or hasattr(prepared.table, "levels"):
        return lambda labels: labels
    factors = prepared.table.values
    points = factors[spread(len(factors), _MOST_RIDGE_ROWS)]
    nearest = pairwise_distances_argmin(points, factors[prepared.pooled])

    def joined(labels: Labels) -> Labels:
        clusters = joined_along_ridges(points, labels[nearest], labels.max() + 1)
        # If all are one, the references have said whether the rows split at all.
        return canonical(clusters[labels]) if 0 < clusters.max() < labels.max() else labels

    return joined
