"""The modes of the sparse-shift mixture on one table, and which of them get a chain."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxclust._estimator.priors import concentration_of, on_grid
from jaxclust._methods.sparse_shift.floors import expected, uncensored
from jaxclust._read.table import Values
from jaxclust._sampling.modes import FAR_BELOW
from jaxclust._search.guides import N_GUIDES, guides_to, guiding
from jaxclust._search.modes import Labels
from jaxclust._search.rivals import rival_modes
from jaxclust._search.shifts import ShiftScore, ShiftSearch
from jaxclust._search.sparse import Mode, SparseSearch
from jaxclust._search.starts import chain_starts
from jaxclust.models._summed_shifts import ColumnPriors, SummedShifts
from jaxclust.models.diagonal_selection import Columns
from jaxclust.models.sparse_shift import SparseShiftModel
from jaxclust.samplers._mode_jumps import Guides

_COMPARABLE = 3.0  # log units


class Modes(NamedTuple):
    """`modes` are best first. `search` ranks any partition, where the model allows that, on
    columns from which `centres` were taken off."""

    modes: list[Any]
    groupings: Int[np.ndarray, "groupings items"]
    search: ShiftSearch | None = None
    centres: Float[np.ndarray, " columns"] = np.zeros(0)


def diagonal_modes(
    values: Values,
    censored: Bool[np.ndarray, "items columns"],
    limits: tuple[int, int],
    rng: np.random.Generator,
) -> tuple[SparseSearch, list[Mode]]:
    diagonal = SparseSearch(Columns.standardise(uncensored(values, censored)), *limits)
    return diagonal, rival_modes(diagonal, rng)


def find_modes(
    model: SparseShiftModel,
    censored: Bool[np.ndarray, "items columns"],
    diagonal: SparseSearch,
    seeds: list[Mode],
) -> Modes:
    groupings = np.stack([mode.labels for mode in guiding(seeds)])
    if model.variance_shifts:  # The score knows only shifts of the mean.
        return Modes(seeds, groupings)
    values, hidden = expected(np.where(model.weights, model.values, np.nan), censored)
    centred, columns = np.nan_to_num(values - np.nanmean(values, axis=0)), diagonal.columns
    squares = np.sum(centred**2, axis=0) + hidden
    priors = ColumnPriors(columns.counts, squares, model.inclusion_prior)
    likelihood = SummedShifts(centred, columns.observed, priors)
    score = ShiftScore(likelihood, *on_grid(concentration_of(model.prior)))
    search = ShiftSearch(score.fitted_to(seeds[0].labels), diagonal)
    return Modes(search.run(seeds), groupings, search, np.nanmean(values, axis=0))


def widened(found: Modes) -> Modes:
    """The modes that may have weight, after a longer search under the priors that suit the best.

    They are no more than can be guides, since no jump leaves a mode that the guides lack.
    """
    search: Any = found.search
    search.score = search.score.fitted_to(found.modes[0].labels)
    modes = search.widened(found.modes)[: N_GUIDES - 1]
    return found._replace(modes=[at for at in modes if at.score > modes[0].score - 2 * FAR_BELOW])


def guides_of(found: Modes, n_slots: int) -> Guides:
    search: Any = found.search
    return guides_to((found.modes * N_GUIDES)[: N_GUIDES - 1], search.row_weights, n_slots)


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
