"""The modes of the sparse-shift mixture on one table, and which of them get a chain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxclust._methods.sparse_shift.floors import uncensored
from jaxclust._search.guides import guiding
from jaxclust._search.modes import Labels
from jaxclust._search.rivals import rival_modes
from jaxclust._search.shifts import ShiftSearch
from jaxclust._search.sparse import SparseSearch
from jaxclust._search.starts import chain_starts
from jaxclust.models.diagonal_selection import Columns
from jaxclust.models.sparse_shift import SparseShiftModel

_COMPARABLE = 3.0  # log units


class Modes(NamedTuple):
    """`modes` are best first. `score` ranks any partition, where the model allows that."""

    modes: list[Any]
    groupings: Int[np.ndarray, "groupings items"]
    score: Callable[[Labels], float] | None


def find_modes(
    model: SparseShiftModel,
    censored: Bool[np.ndarray, "items columns"],
    limits: tuple[int, int],
    rng: np.random.Generator,
) -> Modes:
    values = uncensored(np.where(model.weights, model.values, np.nan), censored)
    diagonal = SparseSearch(Columns.standardise(values), *limits)
    modes = rival_modes(diagonal, rng)
    groupings = np.stack([mode.labels for mode in guiding(modes)])
    if model.variance_shifts:  # The score knows only shifts of the mean.
        return Modes(modes, groupings, None)
    search = ShiftSearch(values, model.inclusion_prior, diagonal, modes[0].labels)
    return Modes(search.run(modes), groupings, search.score)


def starting_labels(
    found: Modes,
    names: list[str],
    limits: tuple[int, int],
    can_recover: bool,
    rng: np.random.Generator,
) -> list[Labels]:
    """A partition for each of `names`; a low mode only if the run `can_recover` a stuck chain."""
    best, count = found.modes[0], names.count("search")
    modes = chain_starts(found.modes, count, rng, np.inf if can_recover else _COMPARABLE)
    # Under a limit on the count, the extreme starts come as close to it as they may.
    counts = dict(zip(("one-cluster", "singletons"), limits, strict=True))
    return [
        rng.permutation(len(best.labels)) % counts[name] if name in counts else modes.pop(0).labels
        for name in names
    ]
