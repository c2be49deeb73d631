"""Dirichlet-process clustering that selects the original columns (Kim et al. 2006)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar, cast

import numpy as np
from jaxtyping import Float
from scipy import special
from sklearn.base import ClusterMixin

from jaxclust._common.arguments import check_bool, check_choice, check_integer
from jaxclust._common.memory import require_memory
from jaxclust._common.messages import warn
from jaxclust._estimator import priors
from jaxclust._estimator.arguments import with_arguments
from jaxclust._estimator.priors import inclusion_prior, per_column
from jaxclust._estimator.sampled import Problem, SampledEstimator
from jaxclust._methods.selection.arguments import SCALES, check_hyperparameters
from jaxclust._methods.selection.factors import FactorModel, factors_for
from jaxclust._methods.selection.models import (
    DiagonalModel,
    FullModel,
    rate_entry,
)
from jaxclust._methods.selection.prediction import log_densities
from jaxclust._methods.selection.predictive import predictive_of
from jaxclust._methods.selection.results import (
    DiagonalResults,
    FactorResults,
    FullResults,
    most_probable,
    visited_partitions,
)
from jaxclust._posterior.mixtures import Predictive
from jaxclust._posterior.partitions import canonical
from jaxclust._prepare.columns import Scaling
from jaxclust._read.table import Table, Values
from jaxclust._sampling.modes import Origins
from jaxclust._sampling.progress import Draws
from jaxclust._sampling.sampler import ModelSampler, with_field
from jaxclust._search.guides import guiding
from jaxclust._search.rivals import rival_modes
from jaxclust._search.sparse import SparseSearch
from jaxclust._search.starts import chain_starts
from jaxclust.models.contracts import Model, Position
from jaxclust.models.diagonal_selection import EFFECT_PRIOR, Columns
from jaxclust.models.full_selection import Hyperparameters
from jaxclust.models.inclusion import FixedInclusion, InclusionPrior

_COPIES_OF_THE_TABLE = 12
_SPARE_SLOTS = 4
_SAMPLED = ("concentration", "effect_scale", "inclusion_rate", *SCALES)
_SCORED_TRACES = {*_SAMPLED, "_selected"}

Variant = DiagonalModel | FullModel | FactorModel


@with_arguments
class SelectionMixture(ClusterMixin, SampledEstimator):
    """Cluster the rows and find the few columns that separate them (Kim et al. 2006).

    Parameters
    ----------
    n_clusters : int, optional
        The exact number of clusters. By default it is inferred.
    covariance : {"diagonal", "full"}
        "diagonal" takes the columns to be independent within a cluster and integrates missing
        cells out. "full" is the paper's model, with a covariance matrix for each cluster.
    n_factors : int, optional
        For "diagonal": how many shared factors carry the correlation between columns, or 0 for
        none. By default there are some only if they explain the selected columns far better than
        clusters do.
    concentration : float, numpyro distribution or None
        The Dirichlet process's alpha. None samples it under a Gamma(1, 1) prior.
    inclusion_prior : float, array or numpyro distribution, optional
        The prior probability (omega) that a column is selected: one for all, one for each column,
        or a distribution from which one rate is sampled. The default is Beta(1/4, columns).
    hyperparameters : dict, optional
        For "diagonal", ``effect_scale``, otherwise sampled. For "full", any of ``prior_mean``
        (mu_0), ``mean_scale`` (h_1), ``covariance_scale`` (kappa_1), ``covariance_shape``
        (delta), ``noise_mean_scale`` (h_0), ``noise_shape`` (a) and ``noise_scale`` (b). Any of the
        scales may be a numpyro distribution, and is then sampled.
    standardize : bool
        Whether the full model sees columns scaled to variance 1, as its defaults assume. The
        diagonal model gives the same answer in any units.
    max_clusters : int, optional
        A cap on the number of clusters, which becomes part of the prior.
    n_chains, n_warmup, n_draws : int
        Left at None, `n_draws` doubles until the chains agree or a limit on work is reached.
    n_temperatures : int, optional
        Rungs of parallel tempering; one by default.
    temperatures : sequence of float, optional
        A fixed ladder that starts at 1, in place of the adapted one.
    checkpoint : path, optional
        A file from which an interrupted run resumes.
    progress : bool, optional
        Whether to show a progress bar; by default, in a terminal or a notebook.
    device : {"cpu", "gpu"} or jax.Device, optional
    vectorize : bool, optional
        Whether to run the program that a GPU gets, on any device.
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    labels_, n_clusters_, n_clusters_posterior_, membership_, similarity_, idata_, converged_
        As for every estimator that samples.
    inclusion_probabilities_ : array, one for each input column
        The posterior probability that the column is selected.
    map_labels_ : array, one for each row
        The most probable partition visited, given the columns above one half (eq. 19).
    map_selected_ : bool array, one for each input column
        The most probable set of columns given `labels_` (eq. 20).
    n_factors_ : int
        The shared factors that were used.
    hyperparameters_ : dict
        Those used, with posterior medians for those sampled.
    """

    n_clusters: int | None = None
    _: KW_ONLY
    covariance: str = "diagonal"
    n_factors: int | None = None
    concentration: Any = 1.0
    inclusion_prior: Any = None
    hyperparameters: Mapping[str, Any] | None = None
    standardize: bool = True

    _saved: ClassVar = {"predictor": "_predictor"}

    @property
    def _integrates_missing(self) -> bool:  # type: ignore[override]
        return self.covariance == "diagonal"

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("covariance", self.covariance, ("diagonal", "full"))
        priors.check_constant("concentration", self.concentration, optional=True)
        check_bool("standardize", self.standardize)
        check_hyperparameters(self.hyperparameters, self.covariance)
        check_integer("n_factors", self.n_factors, least=0, optional=True)
        if self.n_factors and self.covariance == "full":
            raise ValueError(
                "n_factors is for covariance='diagonal'; 'full' has its own correlations."
            )

    def _pose(self, table: Table, seed: int) -> Problem:
        n_items, n_columns = table.values.shape
        require_memory(
            8 * _COPIES_OF_THE_TABLE * table.values.size,
            f"SelectionMixture on {n_items:,} rows x {n_columns:,} columns",
            "Keep the most variable columns.",
        )
        inclusion, rng = inclusion_prior(self.inclusion_prior, table), np.random.default_rng(seed)
        prepared, variant = self._variant(table, inclusion, rng)
        modes: list[Any] = variant.modes
        begun, known = chain_starts(modes, self.n_chains, rng), guiding(modes)
        most_found = max(int(mode.labels.max()) + 1 for mode in begun + known)
        # In steps of eight, so that similar tables share their compiled code.
        n_slots = self._first_slots(n_items, max(16, -(-(most_found + _SPARE_SLOTS) // 8) * 8))
        prior = self._bounded(priors.dirichlet_process(self.concentration), n_items)
        sampler, plan = variant.sampler(prior, n_slots, self.n_clusters is None)
        sampler, sampled = self._with_sampled_scales(sampler)
        sampled |= priors.first_concentration(self.concentration)
        starts = [variant.start(mode) | sampled for mode in begun]
        origins = Origins(modes=[variant.start(mode) | sampled for mode in known])
        context = {"prepared": prepared, "inclusion": inclusion, "results": variant.results}
        return Problem(sampler, starts, plan, origins, context)

    def _with_sampled_scales(self, sampler: Any) -> tuple[Any, dict[str, Any]]:
        """The searches held each scale that has a distribution at its median. Now it moves, and
        the starts need these further entries."""
        given = dict(self.hyperparameters or {})
        if priors.is_distribution(effect := given.get("effect_scale")):
            sampler = with_field(sampler, "samples_effect", True)
            return with_field(sampler, "effect_prior", effect), {}
        constants = self.hyperparameters_ | {name: given[name] for name in SCALES if name in given}
        model = replace(
            sampler.model, likelihood=priors.with_sampled(sampler.model.likelihood, constants)
        )
        return replace(sampler, model=model), priors.first_constants(constants)

    def _hyperpriors(self) -> dict[str, Any]:
        from numpyro.distributions import LogNormal

        rate = self.inclusion_prior
        return {
            "concentration": priors.concentration_of(priors.dirichlet_process(self.concentration)),
            "inclusion_rate": priors.usual_rate(self._kept.sum()) if rate is None else rate,
            "effect_scale": LogNormal(*EFFECT_PRIOR, validate_args=False),
            **(self.hyperparameters or {}),
        }

    def _fit(self, table: Table) -> None:
        problem = self._problem_for(table)
        run, context = self._sample(problem), problem.context
        variant, sampler = context["results"], cast(ModelSampler, problem.sampler)
        position = problem.starts[0] | self._typical_position(run.draws, context["inclusion"])
        if isinstance(variant, FullResults):
            medians = {name: self.hyperparameters_[name] for name in SCALES}
            variant = replace(variant, constants=variant.constants._replace(**medians))
        model = sampler.with_slots(max(run.mapping.shape[-1], self.n_clusters_)).model
        if isinstance(variant, FactorResults):
            self._set_factor_results(table, variant, model, position, run.draws)
        else:
            self._set_conditional_results(table, variant, model, position, run.draws)
        scored = {name: run.draws.traces[name] for name in run.draws.traces.keys() & _SCORED_TRACES}
        self._keep_predictive(context["prepared"], scored | {"labels": run.draws.labels})
        self._warn_of_collapse(table.values.shape[1])

    def _variant(
        self, table: Table, inclusion: InclusionPrior, rng: np.random.Generator
    ) -> tuple[Values, Variant]:
        """The prepared rows, and their model with its modes. Sets the fixed hyperparameters."""
        given = dict(self.hyperparameters or {})
        prior_mean = given.pop("prior_mean", None)
        self.hyperparameters_ = {name: priors.typical(value) for name, value in given.items()}
        self.n_factors_, scaling = 0, Scaling()
        scaled = scaling.fit(table)
        search = SparseSearch(
            Columns.standardise(scaled.values),
            *self._count_limits(len(table.values)),
            priors.typical(self.concentration or 1.0),
            np.asarray(inclusion.values) if isinstance(inclusion, FixedInclusion) else None,
            self.hyperparameters_.get("effect_scale"),
        )
        if prior_mean is not None:
            scaling.centre = per_column("hyperparameters['prior_mean']", prior_mean, table)
        if self.covariance == "full":
            scaling.scale = scaling.scale if self.standardize else np.ones_like(scaling.scale)
            scaled = scaling.transform(table)
        self._steps.append(scaling)  # Not through `_prepare`, which would fit it again.
        self._account_for(scaling, table, scaled)

        # These modes choose the model, which must not change with `random_state`.
        values, modes = scaled.values, rival_modes(search, np.random.default_rng(0))
        if self.covariance == "full":
            constants = Hyperparameters(**self.hyperparameters_)
            self.hyperparameters_ = constants._asdict()
            return values, FullModel(values, inclusion, constants, search, modes, rng)
        if (step := factors_for(search, modes, self.n_factors)) is None:
            return values, DiagonalModel(search.columns, inclusion, search, modes)
        values = self._prepare(step, scaled).values
        self.n_factors_ = step.n_factors
        return values, FactorModel(step, values, inclusion, search, rng)

    def _typical_position(self, draws: Draws, inclusion: InclusionPrior) -> Position:
        """`labels_`, with each sampled hyperparameter at its median, which is also recorded."""
        medians = {name: np.median(draws.traces[name]) for name in _SAMPLED if name in draws.traces}
        self.hyperparameters_ |= {name: float(median) for name, median in medians.items()}
        position: Any = {"labels": self.labels_.astype(np.int32)}
        position |= {name: medians[name] for name in medians.keys() & {"concentration", *SCALES}}
        if "effect_scale" in medians:
            position["log_effect_scale"] = np.log(medians["effect_scale"])
        if "inclusion_rate" in medians:
            position |= rate_entry(medians["inclusion_rate"], inclusion)
        return position

    def _set_factor_results(
        self, table: Table, variant: FactorResults, model: Model, position: Position, draws: Draws
    ) -> None:
        self.inclusion_probabilities_ = table.expand(np.clip(variant.inclusion(draws), 0, 1), 0.0)
        visited = visited_partitions(draws)
        best = most_probable(model, (position | {"labels": labels} for labels in visited))
        self.map_labels_ = canonical(visited[best])
        self.map_selected_ = table.expand(variant.given(self.labels_) > 0.5, False)
        self._predictor = variant.predictor(position)

    def _set_conditional_results(
        self,
        table: Table,
        variant: DiagonalResults | FullResults,
        model: Model,
        position: Position,
        draws: Draws,
    ) -> None:
        chances = np.clip(draws.averages["inclusion"].mean(axis=0), 0, 1)
        self.inclusion_probabilities_ = table.expand(chances, 0.0)
        likely = self.inclusion_probabilities_[table.kept] > 0.5
        self.map_labels_ = np.zeros_like(self.labels_)
        if likely.any() or self.n_clusters is not None:
            conditional, held = variant.given(model, likely)
            visited = visited_partitions(draws)
            best = most_probable(conditional, (position | held | {"labels": v} for v in visited))
            self.map_labels_ = canonical(visited[best])
        selected = variant.best_selected(model, position, draws)
        self.map_selected_ = table.expand(selected, False)
        self._predictor = variant.predictor(position, selected)

    def _warn_of_collapse(self, n_columns: int) -> None:
        n_items, n_selected = len(self.labels_), int(np.sum(self.inclusion_probabilities_ > 0.5))
        full, sizes = self.covariance == "full", np.bincount(self.labels_)
        alone = int(np.sum(sizes == 1))
        # The full model's collapse often leaves a stray row or two outside the one cluster.
        strays = alone if full and alone <= n_items / 10 else 0
        may_split = self._count_limits(n_items)[1] > 1
        if may_split and sizes[0] + strays == n_items and 2 * n_selected > n_columns:
            cause = (
                "A full covariance is rewarded for mere correlation between columns, so they were "
                "selected without separating anything. Use covariance='diagonal' or FactorMixture, "
                "or a far smaller inclusion_prior."
                if full
                else "One cluster says nothing about the columns, so they only repeat "
                "inclusion_prior. Lower it if few columns should matter."
            )
            warn(
                f"The posterior collapsed to one cluster with {n_selected} of {n_columns} columns "
                f"selected. {cause}"
            )
        if self.n_clusters is None and alone > max(n_items / 2, 2):
            cause = (
                "The prior expects clusters far tighter than the data's, or the concentration is "
                "high: raise hyperparameters['covariance_scale'] or lower concentration."
                if full
                else "The concentration is high, or most rows have an extreme value of their own: "
                "lower concentration, or take a logarithm."
            )
            warn(
                f"The posterior collapsed to singletons: {alone} of {n_items} rows are alone in "
                f"their cluster. {cause}"
            )

    def _predict_proba(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        scores = log_densities(self._predictor, values)
        return special.softmax(scores + np.log(np.bincount(self.labels_)), axis=1)

    def _predictive_of(self, draw: dict[str, np.ndarray], fitted: Values) -> Predictive:
        concentration = float(draw.get("concentration", self.concentration))
        most = self.n_clusters or self.max_clusters or np.inf
        return predictive_of(draw, fitted, self._predictor, concentration, most)
