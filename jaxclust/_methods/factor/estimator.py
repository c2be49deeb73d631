"""`FactorMixture`: project onto a few factors, then cluster on those that help."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, cast

import numpy as np
from jaxtyping import Float
from sklearn.base import ClusterMixin

from jaxclust._common.arguments import check_choice, check_integer, check_number
from jaxclust._estimator import priors
from jaxclust._estimator.arguments import with_arguments
from jaxclust._estimator.many_rows import Draw, ManyRowsEstimator, elliptical
from jaxclust._estimator.sampled import Plan, Problem, Run
from jaxclust._methods.factor.many_rows import FactorComponentSampler
from jaxclust._methods.factor.predictive import (
    FactorPredictive,
    conjugate,
    predictive_draws,
    prior_in,
    transformed,
)
from jaxclust._methods.factor.sampler import SCALES, TRANSFORMATION_ENTRIES, FactorSampler
from jaxclust._methods.factor.ties import BreakTies, coarse_columns, supported_factors
from jaxclust._posterior.mixtures import Predictive, membership, posterior_moments
from jaxclust._prepare.columns import Scaling
from jaxclust._prepare.projections import Factors, Project
from jaxclust._read.table import Table, Values
from jaxclust._sampling.modes import Origins
from jaxclust._sampling.sampler import FEW_ROWS
from jaxclust._search.components import ComponentSearch, Law
from jaxclust._search.starts import dispersed_labels
from jaxclust.models._components import ComponentModel
from jaxclust.models.contracts import Model, PartitionPrior, Position
from jaxclust.models.factor import FactorClusters, _FactorFamily
from jaxclust.models.gaussian import NormalInverseWishart

_MOST_FACTORS = 200
_DIMS = dict.fromkeys(("selected", *TRANSFORMATION_ENTRIES), ("factor",))
_MOST_STARTING_CLUSTERS = 8
# Short runs that find rival groupings of overlapping clusters, between which the chains jump.
_SCOUTS = 12


@with_arguments
class FactorMixture(ClusterMixin, ManyRowsEstimator):
    """A Gaussian mixture on selected factors (Liu, Zhang, Palumbo and Lawrence 2003).

    Parameters
    ----------
    n_clusters : int or None
        Exactly this many clusters; None infers the number.
    n_factors : int
        Factors to extract (k_0), at most the table's rank. Not used with ``projection=None``.
    projection : {"pca", "ca", "kurtosis", None}
        Principal components, correspondence analysis, directions of extreme kurtosis, or the
        columns as they are.
    selection : {"anchor", "free", None}
        Cluster on the first k factors with k sampled, on any subset, or on all.
    transformation : {None, "log", "box-cox"}
        Let the chain choose, for each factor, whether to apply this shifted transformation.
    unselected : {"regressed", "correlated", "independent"}
        The other factors are one Gaussian regressed on the selected factors, one Gaussian apart
        from them, or independent Gaussians.
    method : {"collapsed", "uncollapsed"}
        Move one label at a time with the clusters' parameters integrated out, or draw the
        parameters and then all labels at once. Beyond 2,000 rows it is always the second.
    mean_scale : float or numpyro distribution
        Prior covariance of a cluster's mean, as a multiple of the cluster's own (1 / rho_0).
    covariance_scale : float or numpyro distribution
        The prior's scale matrix (S_0), as a multiple of the factors' variances. Either scale is
        sampled if it has a distribution.
    extra_freedom : float
        The prior's degrees of freedom (nu_0) beyond the number of selected factors.
    partition_prior : {"mixture-of-finite-mixtures", "dirichlet-process", "finite-dirichlet"}
        The last has `max_clusters` components, some of which may stay empty.
    concentration : float, numpyro distribution or None
        The Dirichlet process's concentration (None samples it under Gamma(1, 1)), or else the
        Dirichlet weight of each component (a number; None is 1).
    max_clusters : int or None
        A cap that is part of the prior.
    n_chains, n_warmup, n_draws : int
        With `n_draws` None, sampling goes on until the diagnostics pass or a limit is reached.
    n_temperatures : int or None
        Rungs of a ladder that adapts in warm-up; 1 turns tempering off, None chooses by size.
    temperatures : sequence of float or None
        A fixed ladder instead, rising from 1.
    checkpoint : path or None
        A file from which a killed run resumes, and a finished one is extended.
    progress : bool or None
        Show a progress bar; None shows it in a terminal or a notebook.
    device : "cpu", "gpu", jax.Device or None
        Where to compute; None obeys ``jax.default_device``, or else chooses by the table's shape.
    vectorize : bool or None
        Run the program that a GPU gets; None does so on a GPU alone.
    random_state : int, RandomState, Generator or None

    Attributes
    ----------
    factors_ : rows x factors
    component_labels_ : rows
        Beyond 2,000 rows, with the count inferred, a cluster may be made of several Gaussians.
    inclusion_probabilities_ : factors
        The probability that there are several clusters and the factor is among the selected.
    means_ : clusters x input columns
    factor_means_, factor_covariances_ : clusters x factors (x factors)
    transformations_ : DataFrame or None
        For each factor, the probability that it is transformed, and its median shift and power.

    The results common to all estimators are listed in the manual.
    """

    n_clusters: int | None = None
    _: KW_ONLY
    n_factors: int = 8
    projection: str | None = "pca"
    selection: str | None = "anchor"
    transformation: str | None = None
    unselected: str = "regressed"
    method: str = "collapsed"
    mean_scale: Any = 100.0
    covariance_scale: Any = 1.0
    extra_freedom: float = 0.0
    partition_prior: str = "mixture-of-finite-mixtures"
    concentration: Any = None

    _saved: ClassVar = {"predictive": "_predictive", "prior": "_prior"}
    _many_rows = 2001

    @property
    def _warns_if_unlogged(self) -> bool:  # type: ignore[override]
        return self.transformation is None and self.projection != "ca"

    @property
    def _scales(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SCALES}

    def _hyperpriors(self) -> dict[str, Any]:
        process = priors.dirichlet_process(self.concentration)
        return self._scales | {"concentration": priors.concentration_of(process)}

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_integer("n_factors", self.n_factors, most=_MOST_FACTORS)
        check_choice("projection", self.projection, ("pca", "ca", "kurtosis", None))
        check_choice("selection", self.selection, ("anchor", "free", None))
        check_choice("transformation", self.transformation, (None, "log", "box-cox"))
        check_choice("unselected", self.unselected, ("regressed", "correlated", "independent"))
        check_choice("method", self.method, ("collapsed", "uncollapsed"))
        for name, given in self._scales.items():
            priors.check_constant(name, given)
        check_number("extra_freedom", self.extra_freedom, low=0)
        priors.check_partition_prior(self)
        n_rungs = self.n_temperatures if self.temperatures is None else len(self.temperatures)
        if self.method == "uncollapsed" and (n_rungs or 1) > 1:
            raise ValueError('Tempering needs method="collapsed"; set n_temperatures=1 otherwise.')

    def _fit(self, table: Table, *arguments: Any, **named_arguments: Any) -> None:
        problem, factors = self._problem_for(table), self._standardised
        if "layout" in problem.context:
            run = self._sample_components(factors, problem, _DIMS)
        else:
            run = self._sample(problem, _DIMS)
            self._predictive, scales = predictive_draws(run), _sampled_scales(run)
            self._keep_predictive(factors, run.draws.arrays | scales | {"labels": run.draws.labels})
            self._reconcile(factors)
        self.inclusion_probabilities_ = run.draws.averages["inclusion"].mean(axis=0)
        medians = {name: np.median(draws) for name, draws in _sampled_scales(run).items()}
        self._describe_clusters(table, factors, prior_in(medians, self._prior))
        self.transformations_ = self._describe_transformations(run)

    def _pose(self, table: Table, seed: int) -> Problem:
        factors = self._extract_factors(table)
        is_kept = self._keeps_parameters(len(factors))
        return (self._pose_kept if is_kept else self._pose_collapsed)(factors, seed)

    def _pose_collapsed(self, factors: Factors, seed: int) -> Problem:
        rng = np.random.default_rng(seed)
        starts = self._starts(factors, rng)
        scouts: list[Position] = []
        if len(factors) > FEW_ROWS and self.method == "collapsed":
            while len(scouts) < _SCOUTS:
                scouts += self._starts(factors, rng)
        n_used = 1 + max(int(start["labels"].max()) for start in starts + scouts)
        sampler = self._sampler(factors, n_used)
        origins = Origins(scouts=scouts, follows_scouts=True)
        return Problem(sampler, starts, self._plan(len(factors)), origins)

    def _pose_kept(self, factors: Factors, seed: int) -> Problem:
        (n_rows, n_factors), prior = factors.shape, self._priors(len(factors))
        scale, freedom = self._prior["covariance_scale"], float(self.extra_freedom)
        law = Law(self._prior["mean_precision"], scale * np.eye(n_factors), freedom)
        weight, limits = getattr(prior, "weight", 1.0), self._count_limits(n_rows)
        found, layout, n_slots = self._searched(
            factors, lambda rng: ComponentSearch(law, weight, *limits, rng), seed
        )
        ordered = None if self.transformation is None else factors[layout.order]
        sampled = {name: self._scales[name] for name in priors.first_constants(self._scales)}
        constants = law.mean_precision, scale, freedom, self.unselected, sampled
        family = _FactorFamily(layout.blocks(factors), ordered, *constants)
        model = ComponentModel(self._bounded(prior, n_rows), family, n_slots, mesh=layout.mesh)
        # The search saw every factor as it is, so the chains begin so too.
        rng, as_searched = np.random.default_rng(seed), {"selected": np.ones(n_factors, bool)}
        if self.transformation is not None:
            as_searched["transformed"] = np.zeros(n_factors, bool)
        starts = [
            layout.position(factors, one, n_slots) | self._own_entries(n_factors, rng) | as_searched
            for one in found
        ]
        # A number of components that the user sets is taken at its word.
        is_set = self.n_clusters is not None or self.partition_prior == "finite-dirichlet"
        sampler = FactorComponentSampler(
            model,
            layout.watch,
            None if is_set else limits,
            count_is_fixed=self.n_clusters is not None,
            selection=self.selection,
            transformation=self.transformation,
        )
        return self._pose_components(factors, sampler, starts, layout)

    def _chances(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        fitted, kept = self._standardised, self._predictive
        draws = (dict(zip(kept, at, strict=True)) for at in zip(*kept.values(), strict=True))
        laws = (
            (self._predictive_of(at, fitted), at["mapping"][np.unique(at["labels"])])
            for at in draws
        )
        return membership(laws, values, self.n_clusters_)

    def _predictive_of(self, draw: Draw, fitted: Values) -> Predictive:
        clusters: Predictive
        prior = prior_in(draw, self._prior)
        if "maps" in draw:
            clusters = elliptical(draw, np.inf, draw["selected"])
        else:
            working = transformed(fitted, fitted, draw)[0][:, draw["selected"]]
            clusters = conjugate(working, draw["labels"], prior)
        return FactorPredictive(clusters, fitted, draw, prior, self.unselected)

    @property
    def _standardised(self) -> Factors:
        return (self.factors_ - self._scaling.centre) / self._scaling.scale

    @property
    def _scaling(self) -> Scaling:
        """From `factors_` to the standardised factors that the model clusters."""
        return cast(Scaling, self._steps[-1])

    def _extract_factors(self, table: Table) -> Factors:
        values = table.values
        if self.projection is None and values.shape[1] > _MOST_FACTORS:
            raise ValueError(
                f"projection=None would fit full covariances on {values.shape[1]:,} columns, and "
                f'the limit is {_MOST_FACTORS}. Use projection="pca", or SelectionMixture.'
            )
        table, n_factors = self._untied(table, self.n_factors)
        # A factor's sign is arbitrary, and a logarithm can only shorten a right tail.
        right_tails = self.transformation is not None
        projected = self._prepare(Project(self.projection, n_factors, right_tails), table)
        self.factors_ = projected.values
        return self._prepare(Scaling(), projected).values

    def _untied(self, table: Table, n_factors: int) -> tuple[Table, int]:
        coarse = coarse_columns(table.values, is_projected=self.projection is not None)
        if coarse.any():
            table = self._prepare(BreakTies(coarse, self.projection == "ca"), table)
        return table, supported_factors(table.values, n_factors)

    def _priors(self, n_rows: int) -> PartitionPrior:
        """The prior on partitions. That of the clusters is kept for predictions."""
        prior = priors.partition_prior(self, n_rows)
        self._prior = {
            "mean_precision": 1 / priors.typical(self.mean_scale),
            "covariance_scale": priors.typical(self.covariance_scale),
            "extra_freedom": float(self.extra_freedom),
            "size_offset": getattr(prior, "weight", 0.0),
        }
        return prior

    def _sampler(self, factors: Factors, slots_in_use: int = 1) -> FactorSampler:
        (n_rows, n_factors), prior = factors.shape, self._priors(len(factors))
        cluster_prior = NormalInverseWishart.for_shape(
            n_rows, n_factors, self._prior["mean_precision"], self.extra_freedom
        )
        likelihood = FactorClusters(
            factors, cluster_prior, self._prior["covariance_scale"], self.unselected
        )
        likelihood = priors.with_sampled(likelihood, self._scales)
        n_slots = max(self._first_slots(n_rows), slots_in_use)
        model = Model(self._bounded(prior, n_rows), likelihood, n_slots)
        collapsed = self.method == "collapsed"
        return FactorSampler(model, self.selection, self.transformation, collapsed, n_sweeps=3)

    def _starts(self, factors: Factors, rng: np.random.Generator) -> list[Any]:
        n_factors, fewest = factors.shape[1], self.n_clusters or 1
        most = self._first_slots(len(factors), min(_MOST_STARTING_CLUSTERS, len(factors) // 5))
        # Unwhitened distances, in which the leading factors count for most.
        scale = np.ones(1) if self.projection is None else self._scaling.scale
        partitions = dispersed_labels(
            factors * scale / scale.max(), self.n_chains, fewest, most, rng
        )
        return [{"labels": labels} | self._own_entries(n_factors, rng) for labels in partitions]

    def _own_entries(self, n_factors: int, rng: np.random.Generator) -> dict[str, Any]:
        """A random start for everything but the labels."""
        count = n_factors if self.selection is None else rng.integers(1, n_factors + 1)
        selected = np.arange(n_factors) < count
        start = {"selected": rng.permutation(selected) if self.selection == "free" else selected}
        if self.transformation is not None:
            start["transformed"] = rng.random(n_factors) < 0.5
            start["log_gap"] = rng.normal(size=n_factors)
            start["power"] = np.zeros(n_factors)
        if self.partition_prior == "dirichlet-process" and self.concentration is None:
            start["concentration"] = np.array(rng.gamma(2.0, 0.5))
        return start | priors.first_constants(self._scales | {"concentration": self.concentration})

    def _plan(self, n_rows: int) -> Plan:
        rungs = 5 if self.method == "collapsed" else 1
        # Many rows make a draw dear, but also pin the posterior down in fewer of them.
        most_draws = int(np.clip(4_000_000 // n_rows, 1000, 16_000))
        first_rungs = rungs if n_rows <= 150 else 1
        return Plan(500, 1000, most_draws, first_rungs, rungs, restart_stragglers=True)

    def _describe_clusters(self, table: Table, factors: Factors, prior: dict[str, float]) -> None:
        # A cluster that no draw is matched with is described by its own rows.
        assigned = np.eye(self.n_clusters_)[self.labels_]
        shares = np.where(self.membership_.any(axis=0), self.membership_, assigned).T
        sizes = shares.sum(axis=1)
        self.means_ = table.expand(shares @ table.values / sizes[:, None], np.nan)
        law = prior["mean_precision"], prior["covariance_scale"] * np.eye(factors.shape[1])
        moments = [posterior_moments(factors, weights, *law) for weights in shares]
        _, means, scatters = map(np.array, zip(*moments, strict=True))
        # The posterior mean of a covariance; a lone row, which has none, gets the scale matrix.
        divisors = np.maximum(sizes + self.extra_freedom - 1, 1)[:, None, None]
        centre, scale = self._scaling.centre, self._scaling.scale
        self.factor_means_ = centre + scale * means
        self.factor_covariances_ = scatters / divisors * np.outer(scale, scale)

    def _describe_transformations(self, run: Run) -> Any:
        if self.transformation is None:
            return None
        import pandas as pd

        def when_transformed(name: str) -> Float[np.ndarray, " factors"]:
            draws = pd.DataFrame(run.draws.traces[name].reshape(is_on.shape))
            return draws.where(is_on).median().to_numpy()

        is_on = run.draws.traces["transformed"].reshape(-1, self.factors_.shape[1])
        gaps = np.exp(when_transformed("log_gap")) * self._scaling.scale
        columns = {
            "probability": is_on.mean(axis=0),
            "shift": gaps - self.factors_.min(axis=0),
            "power": when_transformed("power"),
        }
        return pd.DataFrame(columns).rename_axis("factor")


def _sampled_scales(run: Run) -> dict[str, Float[np.ndarray, "chains draws"]]:
    return {name: run.draws.traces[name] for name in SCALES if name in run.draws.traces}
