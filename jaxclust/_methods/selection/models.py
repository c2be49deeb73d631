"""SelectionMixture's models on one table: their modes and samplers."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxclust._common.memory import require_memory
from jaxclust._estimator.sampled import Plan
from jaxclust._methods.selection.results import DiagonalResults, FullResults
from jaxclust._methods.selection.samplers import DiagonalSampler, FullSampler
from jaxclust._sampling.modes import FAR_BELOW
from jaxclust._search.full import FullMode, FullSearch
from jaxclust._search.guides import N_GUIDES, guides_to, guiding
from jaxclust._search.modes import best_first
from jaxclust._search.rivals import row_weights
from jaxclust._search.sparse import Mode, SparseSearch
from jaxclust.models.contracts import Model, PartitionPrior, Position
from jaxclust.models.diagonal_selection import Columns, DiagonalSelection
from jaxclust.models.full_selection import GramSelection, Hyperparameters, ScatterSelection
from jaxclust.models.inclusion import (
    CERTAIN,
    RATE_SHAPE,
    FixedInclusion,
    InclusionPrior,
    SampledInclusion,
)
from jaxclust.samplers._mode_jumps import Guides

_NARROWEST_WORKING_SET = 128
# Left alone, a chain stops doubling when its label moves have scored about this many cells.
_MOST_CELLS = 1_600_000_000
_CELLS_A_COLUMN = 60  # the work of the hyperparameters' moves
# Beyond this many columns one item's move shifts the density so far that chains hardly move, and
# more draws buy little.
_FROZEN_WIDTH = 512
_MOST_DRAWS = 16_000
_RESCUE_TEMPERATURES = 4
_MOST_FIRST_COLUMNS = 50
_MOST_KNOWN_MODES = 8


def plan_for(n_warmup: int, first_draws: int, most_draws: int, may_temper: bool = True) -> Plan:
    """Tempering multiplies the work, so it comes to the rescue only of runs that are cheap."""
    rungs = _RESCUE_TEMPERATURES if may_temper and most_draws == _MOST_DRAWS else 1
    return Plan(n_warmup, first_draws, most_draws, 1, rungs, restart_stragglers=True)


class DiagonalModel:
    """`modes` are those that `search` found, best first."""

    def __init__(
        self, columns: Columns, inclusion: InclusionPrior, search: SparseSearch, modes: list[Mode]
    ) -> None:
        self.likelihood = DiagonalSelection(columns, inclusion, search.effect_scale is None)
        self.modes, self._search, self.results = modes, search, DiagonalResults(self.likelihood)

    def sampler(
        self, prior: PartitionPrior, n_slots: int, pools_unselected: bool
    ) -> tuple[Any, Plan]:
        columns = self.likelihood.columns
        n_items, n_columns = columns.values.shape
        most_selected = max(mode.inclusion.sum() for mode in self.modes[:_MOST_KNOWN_MODES])
        width = 2 ** int(np.ceil(np.log2(max(3 * most_selected, _NARROWEST_WORKING_SET))))
        width = width if 2 * width <= n_columns else n_columns
        # Missing cells about double the work, as each column then has its own cluster sizes.
        cells = n_items * n_slots * width * min(columns.observed.shape[1], 2)
        cells += _CELLS_A_COLUMN * n_columns
        budget, fewest = (_MOST_CELLS, 500) if width <= _FROZEN_WIDTH else (_MOST_CELLS // 4, 100)
        most_draws = int(np.clip(budget // cells, fewest, _MOST_DRAWS))
        first_draws = min(500, most_draws)
        sampler = DiagonalSampler(
            Model(prior, self.likelihood, n_slots),
            pools_unselected,
            width=width if width < n_columns else None,
            guides=self.guides(n_slots),
        )
        # A heated chain has no working set.
        return sampler, plan_for(first_draws // 4, first_draws, most_draws, width == n_columns)

    def guides(self, n_slots: int) -> Guides:
        modes = guiding(self.modes)
        guides = guides_to(modes, lambda mode: row_weights(self._search, mode), n_slots)
        unstructured = self._search.evaluate(np.zeros_like(modes[0].labels))
        starts = [self.start(mode) for mode in (*modes, unstructured)]
        names = starts[0].keys() & {"rate_logit", "log_effect_scale"}
        centres: Any = {name: np.array([start[name] for start in starts]) for name in names}
        return guides._replace(centres=centres)

    def start(self, mode: Mode) -> Position:
        entries: Any = {"log_effect_scale": np.log(mode.effect_scale), "n_selected": np.int32(0)}
        return entries | {"labels": mode.labels} | rate_entry(mode.rate, self.likelihood.inclusion)


class FullModel:
    """`centred` has the prior mean taken off. The diagonal model's `modes` seed its own search."""

    def __init__(
        self,
        centred: Float[np.ndarray, "items columns"],
        inclusion: InclusionPrior,
        constants: Hyperparameters,
        search: SparseSearch,
        modes: list[Mode],
        rng: np.random.Generator,
    ) -> None:
        self._centred, self.results = centred, FullResults(centred, constants)
        n_items, n_columns = centred.shape
        # A label move costs items^2 in one form and slots x columns^2 in the other.
        form = GramSelection if n_items <= 3 * n_columns else ScatterSelection
        require_memory(
            400 * min(n_items, 3 * n_columns) ** 2,
            f"covariance='full' on {n_items:,} rows x {n_columns:,} columns",
            "Use covariance='diagonal', or fewer columns.",
        )
        self.likelihood = form.build(centred, constants, inclusion)
        limits = search.fewest, search.most, search.concentration
        self._search = FullSearch(self.likelihood, search.log_odds, *limits)
        self._diagonal = search
        self.modes = [self._as_full(mode) for mode in modes[:_MOST_KNOWN_MODES]]
        if self._search.n_climbs:
            self.modes = self._search.run(self.modes, rng)

    def _as_full(self, mode: Mode) -> FullMode:
        lowest = np.sort(mode.log_bayes_factors)[-_MOST_FIRST_COLUMNS:][0]
        selected = (mode.inclusion > 0.5) & (mode.log_bayes_factors >= lowest)
        if isinstance(inclusion := self.likelihood.inclusion, FixedInclusion):
            selected |= inclusion.values == CERTAIN
        return FullMode(mode.labels, mode.score, selected)

    def sampler(
        self, prior: PartitionPrior, n_slots: int, pools_unselected: bool
    ) -> tuple[Any, Plan]:
        n_items, n_columns = self._centred.shape
        cells = n_items * n_columns * max(min(n_items, n_columns), 32)
        most_draws = int(np.clip(8 * _MOST_CELLS // cells, 500, _MOST_DRAWS))
        model = Model(prior, self.likelihood, n_slots)
        sampler = FullSampler(model, pools_unselected, guides=self.guides(n_slots))
        return sampler, plan_for(300, 500, most_draws)

    def guides(self, n_slots: int) -> Guides:
        # A chain that enters a rival with no guide stays there too long to be weighed.
        rivals = [mode for mode in self.modes if mode.score >= self.modes[0].score - FAR_BELOW]
        modes = best_first(guiding(self.modes) + rivals[:N_GUIDES])
        modes, n_columns = (modes * 2 * N_GUIDES)[: 2 * N_GUIDES - 1], self._centred.shape[1]
        guides = guides_to(modes, lambda mode: self._conditionals(mode)[0], n_slots)
        n_selected = max(max(mode.selected.sum() for mode in modes), 1)
        # Any set of columns keeps some chance, or a chain that wandered could not jump back.
        odds = [
            np.clip(self._conditionals(mode)[1], -np.log(n_columns) - 2, np.log(n_selected) + 2)
            for mode in modes
        ]
        log_odds: Any = np.stack([*odds, np.full(n_columns, np.log(n_selected / n_columns))])
        starts = [self.start(mode) for mode in (*modes, modes[0])]
        centres: Any = {
            name: np.array([start[name] for start in starts])
            for name in starts[0].keys() & {"rate_logit"}
        }
        return guides._replace(centres=centres, log_odds=log_odds)

    def _conditionals(self, mode: FullMode) -> tuple[np.ndarray, np.ndarray]:
        if self._search.n_climbs:
            return self._search.conditionals(mode)
        weights = row_weights(self._diagonal, self._diagonal.evaluate(mode.labels))
        return weights, np.where(mode.selected, np.inf, -np.inf)

    def start(self, mode: FullMode) -> Position:
        rate = (mode.selected.sum() + RATE_SHAPE) / (2 * len(mode.selected) + 1)
        entries: Any = {"labels": mode.labels, "selected": mode.selected}
        return entries | rate_entry(rate, self.likelihood.inclusion)


def rate_entry(rate: float, inclusion: InclusionPrior) -> dict[str, Any]:
    """What a position holds for this rate of inclusion: nothing, unless it is sampled."""
    if not isinstance(inclusion, SampledInclusion):
        return {}
    share = (rate - inclusion.low) / (inclusion.high - inclusion.low)
    return {"rate_logit": special.logit(np.clip(share, 1e-12 if share > 0 else 0.01, 0.99))}
