"""`SparseShiftMixture`: clusters that each depart from a common baseline on a few columns."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar, cast

import numpy as np
from jaxtyping import Float, Int
from sklearn.base import ClusterMixin
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from jaxclust._common.arguments import (
    check_bool,
    check_choice,
    check_integer,
    check_number,
    check_positive,
)
from jaxclust._common.memory import require_memory
from jaxclust._common.messages import warn
from jaxclust._estimator.arguments import with_arguments
from jaxclust._estimator.priors import (
    check_constant,
    concentration_of,
    dirichlet_process,
    first_concentration,
)
from jaxclust._estimator.sampled import Plan, Problem, Run, SampledEstimator
from jaxclust._methods.sparse_shift.floors import find_floors, uncensored
from jaxclust._methods.sparse_shift.results import ClusterAverages, cluster_laws, marker_table
from jaxclust._methods.sparse_shift.sampler import SparseShiftSampler
from jaxclust._methods.sparse_shift.starts import (
    Modes,
    diagonal_modes,
    find_modes,
    guides_of,
    starting_labels,
    widened,
)
from jaxclust._methods.sparse_shift.summed import SummedShiftSampler
from jaxclust._methods.sparse_shift.tails import SoftenTails, tail_freedom
from jaxclust._posterior.mixtures import Elliptical, Predictive, membership
from jaxclust._posterior.point_estimates import point_estimate
from jaxclust._posterior.relabel import relabel
from jaxclust._read.table import Standardised, Table, Values, standardise
from jaxclust._sampling.modes import Origins
from jaxclust.models.contracts import Model
from jaxclust.models.partition_priors import DirichletProcess
from jaxclust.models.sparse_shift import CONCENTRATION_PRIOR, VARIANCE_PRIOR, SparseShiftModel

_STARTS = ("search", "one-cluster", "singletons")
_COLUMN_PRIORS = ("auto", "dirichlet-process", "conjugate")
#: Beyond this, shifts and variances fitted to one partition hold every row where it is.
_MARKERS_A_ROW = 3
_SUMMED_PLAN = Plan(125, 500, 2000, restart_stragglers=True)
_MOST_SINGLETONS = 500
_SLOT_STEP = 12
_KNOWN_MODES = 3
#: By default a cluster is expected to have about this many markers, up to a share of the columns.
_EXPECTED_MARKERS, _GREATEST_SHARE = 4, 0.02
#: Cells times draws that a chain may spend when left alone, and a sweep's fixed cost in cells.
_WORK, _OVERHEAD = 3.3e8, 5000
_MOST_DRAWS = 8000
_FEWEST_SCORED_ROUNDS, _MOST_SCORED_CELLS = 25, 2**21
_MOST_ROUNDS, _DRAWS_A_ROUND = 125, 2
_LEAST_PROBABILITY, _FEWEST_DRAWS = 0.05, 5
_WIDEST_RATIO = 30
_COPIES_A_CHAIN = 12

Sampler = SparseShiftSampler | SummedShiftSampler


@with_arguments
class SparseShiftMixture(ClusterMixin, SampledEstimator):
    """Cluster the rows and find which columns mark which cluster (Lian 2010).

    The columns should be in one unit, as log expression is; which unit does not matter.

    Parameters
    ----------
    n_clusters : int or None
        Exactly this many clusters; None infers the number.
    variance_shifts : bool
        Whether a column may also mark a cluster by its variance.
    censor_floors : bool
        Whether cells piled up at their column's least value count as "this or less".
    inclusion_prior : float or None
        The prior mean of a column's propensity to mark a cluster (rho); by default
        4 / columns, and at most 0.02. Smaller values give fewer markers and fewer clusters.
    init : {"search", "one-cluster", "singletons"}, or a list of these
        Where the chains start; a list is dealt out to them in turn. "search" takes the rival
        partitions that a search on the model's approximate marginal finds.
    tail_freedom : float, "auto" or None
        Extreme cells are drawn in, as for Student t noise on this many degrees of freedom. "auto"
        estimates them, and leaves Gaussian noise alone; None takes every cell at face value.
    column_priors : {"auto", "dirichlet-process", "conjugate"}
        The priors of the baselines, variances and shifts: the paper's, or fitted ones under which
        they sum out. "auto" takes the second where there are several markers for each row.
    concentration : float, numpyro distribution or None
        Of the Dirichlet process over the rows (tau); None samples it under Gamma(0.5, rows).
    max_clusters : int or None
        A cap that is part of the prior.
    n_chains, n_warmup, n_draws : int
        With `n_draws` None, sampling goes on until the diagnostics pass or a limit is reached.
    n_temperatures : int or None
        Rungs of parallel tempering; one by default.
    temperatures : sequence of float or None
        A fixed ladder that starts at 1, in place of the adapted one.
    checkpoint : path or None
        A file from which a killed run resumes, and a finished one is extended.
    progress : bool or None
        Show a progress bar; None shows it in a terminal or a notebook.
    device : {"cpu", "gpu"} or jax.Device, optional
    vectorize : bool, optional
        Whether to run the program that a GPU gets, on any device.
    random_state : int, RandomState, Generator or None

    Attributes
    ----------
    markers_ : DataFrame
        Each cluster's columns with a marker probability above one half.
    marker_probabilities_ : clusters x input columns
        The probability that the column marks the cluster.
    inclusion_probabilities_ : input columns
        The probability that there are several clusters and the column marks at least one.
    shifts_ : clusters x input columns
        The posterior mean of the cluster's departure from the column's baseline.
    means_, standard_deviations_, variance_factors_ : clusters x input columns
    floors_ : input columns
        The value at which the column was taken to be cut off, or NaN.

    The results common to all estimators are listed in the manual.
    """

    n_clusters: int | None = None
    _: KW_ONLY
    variance_shifts: bool = False
    censor_floors: bool = True
    inclusion_prior: float | None = None
    init: str | Sequence[str] = "search"
    tail_freedom: float | str | None = "auto"
    column_priors: str = "auto"
    concentration: Any = None

    _integrates_missing = True
    _saved: ClassVar = {"by_count": "_by_count"}
    #: Atoms of the baselines' and variances' processes, and of each cluster's.
    _n_atoms = (12, 6)

    def given_n_clusters(self, n_clusters: int) -> Bunch:
        """The results among the draws with this many clusters, if they are at least 5% of all.

        Returns ``probability``, ``labels``, ``membership``, ``markers``, ``marker_probabilities``,
        ``shifts``, ``means``, ``standard_deviations`` and ``variance_factors``.
        """
        check_is_fitted(self)
        check_integer("n_clusters", n_clusters)
        if str(n_clusters) not in self._by_count:
            raise ValueError(
                f"Too few draws have {n_clusters} clusters. There are results for: "
                f"{', '.join(self._by_count) or 'none'}. Or fit again with n_clusters={n_clusters}."
            )
        results = self._by_count[str(n_clusters)]
        return Bunch(
            probability=float(self.n_clusters_posterior_[n_clusters]),
            markers=marker_table(results, self.column_names_, "variance_factor" in self.markers_),
            **results,
        )

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_bool("variance_shifts", self.variance_shifts)
        check_bool("censor_floors", self.censor_floors)
        check_number("inclusion_prior", self.inclusion_prior, 0, 1, inclusive=False, optional=True)
        for start in self._start_names():
            check_choice("init", start, _STARTS)
        if isinstance(self.tail_freedom, str):
            check_choice("tail_freedom", self.tail_freedom, ("auto",))
        else:
            check_positive("tail_freedom", self.tail_freedom, optional=True)
        check_choice("column_priors", self.column_priors, _COLUMN_PRIORS)
        if self.variance_shifts and self.column_priors == "conjugate":
            raise ValueError('variance_shifts needs column_priors="dirichlet-process" or "auto".')
        check_constant("concentration", self.concentration, optional=True)

    def _start_names(self) -> list[Any]:
        return list(self.init) if isinstance(self.init, list | tuple) and self.init else [self.init]

    def _pose(self, table: Table, seed: int) -> Problem:
        n_items, n_columns = table.values.shape
        n_replicas = self.n_chains * (self.n_temperatures or 1)
        require_memory(
            8 * _COPIES_A_CHAIN * (n_items + 4 * _SLOT_STEP) * n_columns * (1 + n_replicas),
            f"SparseShiftMixture on {n_items:,} rows x {n_columns:,} columns",
            "Keep the most variable columns, or lower n_chains.",
        )
        _warn_of_mixed_units(standardise(table.values).scale)
        floors = find_floors(table.values) if self.censor_floors else np.full(n_columns, np.nan)
        self.floors_, censored = table.expand(floors, np.nan), table.values <= floors
        rng, limits = np.random.default_rng(seed), self._count_limits(n_items)
        names = self._dealt_starts(limits[1])
        diagonal, seeds = diagonal_modes(table.values, censored, limits, rng)
        if (freedom := self._freedom(table.values, floors, seeds[0].labels)) < np.inf:
            completed = uncensored(table.values, censored)
            step = SoftenTails.suited_to(completed, seeds[0].labels, freedom, floors)
            table = self._prepare(step, table)
            diagonal, seeds = diagonal_modes(table.values, censored, limits, rng)
        columns = standardise(table.values)
        origin, unit = float(columns.centre.mean()), float(np.median(columns.scale))
        model, plan = self._model(columns, origin, unit, 1), _plan(table.values.size)
        found = find_modes(model, censored, diagonal, seeds)
        if is_summed := self._sums_out(found):
            found, plan = widened(found), _SUMMED_PLAN
        can_recover = is_summed or (plan.restart_stragglers and self.n_draws is None)
        partitions = starting_labels(found, names, limits, can_recover, rng)
        known = [mode.labels for mode in found.modes[: None if is_summed else _KNOWN_MODES]]
        # Growing the slots compiles the sampler again, so there are plenty from the start.
        most_found = max(int(labels.max()) + 1 for labels in partitions + known)
        n_slots = self._first_slots(n_items, (most_found // _SLOT_STEP + 2) * _SLOT_STEP)
        score: Any = found.search and found.search.score
        sampler: Sampler
        if is_summed:
            whole = Model(model.prior, score.likelihood, n_slots)
            sampler = SummedShiftSampler(whole, guides_of(found, n_slots), found.centres)
        else:
            model = dataclasses.replace(
                model, n_slots=n_slots, censored=censored if censored.any() else None
            )
            sampler = SparseShiftSampler(model, self.n_clusters is None, found.groupings)
        sampled = first_concentration(self.concentration)
        starts = [sampler.start(labels) | sampled for labels in partitions]
        origins = Origins(modes=[sampler.start(labels) | sampled for labels in known], score=score)
        return Problem(sampler, starts, plan, origins, {"origin": origin, "unit": unit})

    def _freedom(self, values: Values, floors: Float[np.ndarray, " columns"], labels: Any) -> float:
        if self.tail_freedom != "auto":
            return float(self.tail_freedom or np.inf)
        # Variances that differ between clusters would pass for tails.
        return np.inf if self.variance_shifts else tail_freedom(values[:, np.isnan(floors)], labels)

    def _sums_out(self, found: Modes) -> bool:
        if self.column_priors != "auto" or found.search is None:
            return self.column_priors == "conjugate"
        best = found.modes[0].labels
        return best.any() and found.search.score.n_markers(best) > _MARKERS_A_ROW * len(best)

    def _fit(self, table: Table) -> None:
        problem = self._problem_for(table)
        run, sampler = self._sample(problem), cast(Sampler, problem.sampler)
        inclusion = np.clip(run.draws.averages["inclusion"].mean(axis=0), 0, 1)
        self.inclusion_probabilities_ = table.expand(inclusion, 0.0)
        self._set_cluster_results(run, sampler, table, **problem.context)
        if isinstance(sampler, SummedShiftSampler):
            self.explanation_ = (
                "Baselines, variances and shifts were summed out, under conjugate priors fitted "
                "to the table."
            )
        if self.n_clusters is None:
            _warn_of_singletons(self.labels_)

    def _partition_prior(self, n_items: int) -> DirichletProcess:
        if self.concentration is not None:
            return dirichlet_process(self.concentration)
        # A cluster near the baseline costs little, so a larger concentration would shed fragments.
        return DirichletProcess(None, shape=CONCENTRATION_PRIOR[0], rate=float(n_items))

    def _hyperpriors(self) -> dict[str, Any]:
        from numpyro.distributions import Gamma, InverseGamma

        layers = ("baseline", "variance", "shift", "factor")
        return {f"{name}_concentration": Gamma(*CONCENTRATION_PRIOR) for name in layers} | {
            "slab_variance": InverseGamma(VARIANCE_PRIOR.shape, VARIANCE_PRIOR.scale),
            "concentration": concentration_of(self._partition_prior(len(self.labels_))),
        }

    def _softened(self, values: Values) -> Values:
        step = self._steps[-1]
        return step.softened(values) if isinstance(step, SoftenTails) else values

    def _restored(self, values: Values) -> Values:
        step = self._steps[-1]
        return step.restored(values) if isinstance(step, SoftenTails) else values

    def _dealt_starts(self, most: int) -> list[str]:
        given = self._start_names()
        names = [given[chain % len(given)] for chain in range(self.n_chains)]
        if "singletons" in names and most > _MOST_SINGLETONS:
            raise ValueError(
                f"init='singletons' would start with {most:,} clusters, and at most "
                f"{_MOST_SINGLETONS} are allowed. Set max_clusters or choose another init."
            )
        return names

    def _model(
        self, columns: Standardised, origin: float, unit: float, n_slots: int
    ) -> SparseShiftModel:
        n_items, n_columns = columns.values.shape
        centres = (columns.centre - origin) / unit
        values = centres + columns.values * (columns.scale / unit)
        inclusion = self.inclusion_prior or min(_EXPECTED_MARKERS / n_columns, _GREATEST_SHARE)
        return SparseShiftModel(
            values=np.nan_to_num(values),
            weights=1.0 - np.isnan(values),
            prior=self._bounded(self._partition_prior(n_items), n_items),
            baseline_variance=max(float(centres.var()), 1.0),
            inclusion_prior=float(inclusion),
            n_slots=n_slots,
            variance_shifts=bool(self.variance_shifts),
            n_column_atoms=self._n_atoms[0],
            n_shift_atoms=self._n_atoms[1],
        )

    def _set_cluster_results(
        self, run: Run, sampler: Sampler, table: Table, origin: float, unit: float
    ) -> None:
        """Whole positions are too large to record, so the chains go on a little to supply them."""
        draws, partitions = run.draws, {}
        for count in np.flatnonzero(self.n_clusters_posterior_ >= _LEAST_PROBABILITY).tolist():
            chosen = draws.traces["n_clusters"] == count
            kept = draws.labels[chosen]
            labels = point_estimate(kept, draws.traces["log_density"][chosen], n_clusters=count)
            partitions[count] = {"labels": labels, "membership": relabel(kept, labels)[0]}
        overall = ClusterAverages(self.labels_)
        by_count = {count: ClusterAverages(found["labels"]) for count, found in partitions.items()}
        most_rounds = _FEWEST_DRAWS if self.diagnostics_.get("interrupted") else _MOST_ROUNDS
        n_rounds = min(1 + draws.labels.shape[1] // _DRAWS_A_ROUND, most_rounds)
        cells_a_round = self.n_chains * self.n_clusters_ * table.values.shape[1]
        n_scored, laws = (
            max(_MOST_SCORED_CELLS // cells_a_round, _FEWEST_SCORED_ROUNDS),
            list[Any](),
        )
        for held in _until_interrupted(run.further_positions(n_rounds, _DRAWS_A_ROUND)):
            positions = list(map(sampler.with_columns, held))
            if len(laws) < n_scored:
                laws.append([cluster_laws(position, origin, unit) for position in positions])
            for position in positions:
                overall.add(position)
                if (count := len(np.unique(sampler.labels(position)))) in by_count:
                    by_count[count].add(position)

        self._keep_predictive(self._softened(table.values), laws)
        results = overall.results(table, origin, unit, self._restored)
        self.means_, self.shifts_ = results["means"], results["shifts"]
        self.standard_deviations_ = results["standard_deviations"]
        self.variance_factors_ = results["variance_factors"]
        self.marker_probabilities_ = results["marker_probabilities"]
        self.markers_ = marker_table(results, table.column_names, self.variance_shifts)
        self._by_count = {
            str(count): partitions[count] | averages.results(table, origin, unit, self._restored)
            for count, averages in by_count.items()
            if averages.n_draws >= _FEWEST_DRAWS
        }

    def _predict_proba(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        means = self._softened(self.means_[:, self._kept])
        deviations = self.standard_deviations_[:, self._kept]
        averages = {"sizes": np.bincount(self.labels_), "means": means, "variances": deviations**2}
        laws = [(self._predictive_of(averages, values), np.arange(self.n_clusters_))]
        return membership(laws, values, self.n_clusters_)

    def _predictive_of(self, draw: dict[str, np.ndarray], fitted: Values) -> Predictive:
        variances = np.broadcast_to(draw["variances"], draw["means"].shape)
        floors = self._softened(self.floors_[self._kept])
        return Elliptical(draw["sizes"], draw["means"], variances, floors=floors)


def _until_interrupted(rounds: Iterator[Any]) -> Iterator[Any]:
    """Ctrl-C after the first round only shortens the averages, and the finished run is kept."""
    yield next(rounds)
    with contextlib.suppress(KeyboardInterrupt):
        yield from rounds


def _plan(n_cells: int) -> Plan:
    most = int(np.clip(_WORK / (n_cells + _OVERHEAD), 250, _MOST_DRAWS))
    first = min(most, 1000)
    # A restart repeats the whole run.
    return Plan(first // 2, first, most, restart_stragglers=most == _MOST_DRAWS)


def _warn_of_singletons(labels: Int[np.ndarray, " items"]) -> None:
    alone = int(np.sum(np.bincount(labels) == 1))
    if alone > max(len(labels) / 4, 2):
        warn(
            f"{alone} of the {len(labels)} rows are clusters of their own. Heavy tails or tied "
            "values let a row be marked by its own extreme cells. Lower tail_freedom or "
            "inclusion_prior, or set max_clusters."
        )


def _warn_of_mixed_units(deviations: Float[np.ndarray, " columns"]) -> None:
    low, high = np.quantile(deviations, [0.1, 0.9])
    if high > _WIDEST_RATIO * low:
        warn(
            f"The columns' standard deviations run from about {low:.2g} to {high:.2g}, but this "
            "model compares shifts across columns and expects one unit. Standardise them first, "
            "as scikit-learn's StandardScaler does."
        )
