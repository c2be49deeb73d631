"""SelectionMixture where many columns share their correlation: when, and with what model."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool
from scipy import special

from jaxclust._estimator.sampled import Plan
from jaxclust._methods.selection.models import DiagonalModel, plan_for
from jaxclust._methods.selection.results import FACTOR_CONSTANTS, FactorResults
from jaxclust._methods.selection.samplers import FactorsSampler
from jaxclust._prepare.reduction import n_usual_factors
from jaxclust._prepare.shared_factors import SharedFactors, factor_evidence
from jaxclust._read.table import Values
from jaxclust._search.full import FullMode, FullSearch
from jaxclust._search.guides import guides_to, guiding
from jaxclust._search.k_means import least_separation, residuals
from jaxclust._search.modes import differing
from jaxclust._search.rivals import rival_modes, row_weights
from jaxclust._search.sparse import Mode, SparseSearch
from jaxclust.models.contracts import Model, PartitionPrior, Position
from jaxclust.models.diagonal_selection import Columns
from jaxclust.models.full_selection import GramSelection
from jaxclust.models.gaussian import GaussianClusters
from jaxclust.models.inclusion import CERTAIN, InclusionPrior
from jaxclust.models.product import Product

_DECISIVE = 10.0  # log units
# In standard deviations. Neighbouring slices of a continuum lie about 3.5 apart.
_FAR_APART = 6.0
_MODES_WITH_COLUMNS = 4


def factors_for(
    search: SparseSearch, modes: list[Mode], n_factors: int | None
) -> SharedFactors | None:
    """The step to take, or None. With `n_factors` None, the evidence decides.

    The diagonal model explains a continuous factor by slicing it into clusters. So its best mode
    is compared with Gaussian factors of the very columns that it selected.
    """
    values = np.asarray(search.columns.values)
    if n_factors is not None:
        return _given_factors(search, n_factors) if n_factors else None
    if not _factors_win(search, modes[0]) or _are_no_slices(values, modes[0]):
        return None
    chosen = np.any([mode.inclusion > 0.5 for mode in differing(modes, _MODES_WITH_COLUMNS)], 0)
    n_factors = int(factor_evidence(values[:, chosen]).argmax()) + 1
    return SharedFactors(min(n_factors, n_usual_factors(len(values))), chosen)


def _given_factors(search: SparseSearch, n_factors: int) -> SharedFactors:
    n_rows, n_columns = search.columns.values.shape
    allowed = np.ones(n_columns, bool) if search.log_odds is None else search.log_odds > -CERTAIN
    if n_factors > (most := max(min(n_rows - 3, int(allowed.sum()) - 1), 0)):
        raise ValueError(
            f"n_factors={n_factors} is too many for {n_rows:,} rows and {allowed.sum():,} columns, "
            f"which allow at most {most}."
        )
    return SharedFactors(n_factors, allowed)


def _factors_win(search: SparseSearch, mode: Mode) -> bool:
    selected = mode.inclusion > 0.5
    evidence = factor_evidence(np.asarray(search.columns.values)[:, selected]).max(initial=-np.inf)
    return bool(evidence > _evidence_of_clusters(search, mode, selected) + _DECISIVE)


def _are_no_slices(values: Values, mode: Mode) -> bool:
    """Whether the clusters lie far apart on the factors, and hold no factor within them.

    Clusters in a row pay for a mean in every column, so on few rows a factor beats them anyway.
    """
    selected, n_clusters = values[:, mode.inclusion > 0.5], mode.labels.max() + 1
    within = residuals(selected, mode.labels)
    spreads = within.std(axis=0)
    if n_clusters == 1 or spreads.min() < 1e-6 or factor_evidence(within / spreads).max() > 0:
        return False
    n_factors = int(factor_evidence(selected).argmax()) + 1
    left, sizes, _ = np.linalg.svd(selected / spreads, full_matrices=False)
    return least_separation((left * sizes)[:, :n_factors], mode.labels) > _FAR_APART


def _evidence_of_clusters(
    search: SparseSearch, mode: Mode, selected: Bool[np.ndarray, " columns"]
) -> float:
    """The log Bayes factor of the mode, with the entropy of its labels counted in its favour."""
    sizes, concentration = np.bincount(mode.labels), search.concentration
    prior = np.sum(np.log(concentration) + special.gammaln(sizes))
    prior += special.gammaln(concentration) - special.gammaln(concentration + sizes.sum())
    entropy = special.entr(special.softmax(row_weights(search, mode), axis=1)).sum()
    return float(mode.log_bayes_factors[selected].sum() + prior + entropy)


class FactorModel:
    """Gaussian clusters of the factors, times the diagonal model of the residuals if they are kept.

    `prepared` is what `step` gave, and `search` is that of the original columns.
    """

    def __init__(
        self,
        step: SharedFactors,
        prepared: Values,
        inclusion: InclusionPrior,
        search: SparseSearch,
        rng: np.random.Generator,
    ) -> None:
        self._original, self._factors = search, prepared[:, : step.n_factors]
        gram = GramSelection.build(self._factors, FACTOR_CONSTANTS, inclusion)
        self._gaussian = GaussianClusters(self._factors, gram.cluster_prior)
        # The quick search takes each factor as one more column, which is near enough for starts.
        refilled = step.refilled(prepared)
        self._search = dataclasses.replace(
            search, columns=Columns.standardise(refilled), log_odds=None
        )
        self.modes: list[Any] = rival_modes(self._search, rng)
        self._residuals: DiagonalModel | None = None
        self._full: FullSearch | None = None
        if step.keeps_residuals:
            columns = Columns.standardise(refilled[:, step.n_factors :])
            self._residuals = DiagonalModel(columns, inclusion, self._search, self.modes)
            return
        certain = np.full(step.n_factors, CERTAIN)
        full = FullSearch(gram, certain, search.fewest, search.most, search.concentration)
        if full.n_climbs:
            known = [FullMode(mode.labels, mode.score, certain > 0) for mode in guiding(self.modes)]
            self.modes, self._full = full.run(known, rng), full

    @property
    def results(self) -> FactorResults:
        residuals = None if self._residuals is None else self._residuals.results
        return FactorResults(self._original, self._factors, residuals)

    def sampler(
        self, prior: PartitionPrior, n_slots: int, pools_unselected: bool
    ) -> tuple[Any, Plan]:
        if self._residuals is not None:
            sampler, plan = self._residuals.sampler(prior, n_slots, False)
            joint = Model(prior, Product(self._residuals.likelihood, self._gaussian), n_slots)
            return dataclasses.replace(sampler, model=joint), plan
        guides = guides_to(guiding(self.modes), self._row_weights, n_slots)
        sampler = FactorsSampler(Model(prior, self._gaussian, n_slots), False, guides=guides)
        return sampler, plan_for(250, 500, int(np.clip(1e6 // len(self._factors), 500, 16_000)))

    def _row_weights(self, mode: Any) -> np.ndarray:
        return self._full.conditionals(mode)[0] if self._full else row_weights(self._search, mode)

    def start(self, mode: Any) -> Position:
        return {"labels": mode.labels} if self._residuals is None else self._residuals.start(mode)
