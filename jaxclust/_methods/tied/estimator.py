"""`TiedMixture`: Gaussian clusters of one shape, the model behind k-means and its kin."""

import os
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float
from sklearn.base import ClusterMixin

from jaxclust._common.arguments import check_choice, check_integer
from jaxclust._estimator.sampled import Plan, Problem, SampledEstimator
from jaxclust._methods.tied.predictive import drawn_parameters, predict_from
from jaxclust._methods.tied.sampler import TiedSampler, best_summit, rival_starts
from jaxclust._posterior.mixtures import Elliptical, Predictive
from jaxclust._prepare.projections import Project
from jaxclust._prepare.reduction import n_usual_factors
from jaxclust._prepare.screening import score_columns
from jaxclust._read.table import Table, Values
from jaxclust._search import tied
from jaxclust._search.tied import Labels, Points
from jaxclust.models._tied import TiedClusters
from jaxclust.models.contracts import Model
from jaxclust.models.partition_priors import FiniteDirichlet, MixtureOfFiniteMixtures

_MOST_FACTORS = 50
_LEAST_MEAN_SCALE = 50
_MOST_STARTING_CLUSTERS = 10
# Beyond this many rows no chain crosses between modes, and a sweep by rows is slow.
_MANY_ROWS = 2000


class TiedMixture(ClusterMixin, SampledEstimator):
    """A mixture of Gaussians with one covariance, on a table's principal components.

    The columns should share a unit. A cluster cannot widen to swallow its neighbours, so with the
    count given it keeps the sizes balanced, as k-means does.

    Parameters
    ----------
    n_clusters : int or None
        Exactly this many clusters; None infers the number.
    covariance : {"tied", "spherical"}
        One matrix, shrunk towards a sphere, or one variance.
    n_factors : int or None
        Principal components to cluster on; None is log2(rows), rounded up.
    max_clusters, n_chains, n_warmup, n_draws, n_temperatures, temperatures, checkpoint, progress,\
 device, vectorize, random_state
        As for `FactorMixture`.

    Attributes
    ----------
    factors_ : rows x factors
    inclusion_probabilities_, log_bayes_factors_ : input columns
        For a column's differing between the clusters, conditional on `labels_`.
    hyperparameters_ : dict
        ``variance``, at which the covariance's prior is centred, estimated from the table.

    The results common to all estimators are listed in the manual.
    """

    _method = "a mixture of Gaussians with one shared covariance (Banfield and Raftery 1993)"
    _reports_likeliest_count = True
    _saved: ClassVar = {"parameters": "_parameters"}

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        covariance: str = "tied",
        n_factors: int | None = None,
        max_clusters: int | None = None,
        n_chains: int = 4,
        n_warmup: int | None = None,
        n_draws: int | None = None,
        n_temperatures: int | None = None,
        temperatures: Sequence[float] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        device: Any = None,
        vectorize: bool | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.covariance = covariance
        self.n_factors = n_factors
        self.max_clusters = max_clusters
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.n_draws = n_draws
        self.n_temperatures = n_temperatures
        self.temperatures = temperatures
        self.checkpoint = checkpoint
        self.progress = progress
        self.device = device
        self.vectorize = vectorize
        self.random_state = random_state

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("covariance", self.covariance, ("tied", "spherical"))
        check_integer("n_factors", self.n_factors, most=_MOST_FACTORS, optional=True)

    def _fit(self, table: Table, partitions: Sequence[Labels] = ()) -> None:
        """`partitions` are good ones into `n_clusters` that the caller has found already."""
        problem = self._problem_for(table, partitions=partitions)
        run, likelihood = self._sample(problem), problem.context["likelihood"]
        rng = np.random.default_rng(problem.seed)
        self._parameters = drawn_parameters(likelihood, run.draws.labels, run.mapping, rng)
        self._keep_predictive(self.factors_, self._parameters)
        self.hyperparameters_ = {"variance": likelihood.variance}
        self.inclusion_probabilities_, self.log_bayes_factors_ = score_columns(table, self.labels_)

    def _pose(self, table: Table, seed: int, partitions: Sequence[Labels] = ()) -> Problem:
        n_rows = len(table.values)
        n_factors = self.n_factors or n_usual_factors(n_rows)
        self.factors_ = points = self._prepare(Project("pca", n_factors), table).values
        roundness = np.inf if self.covariance == "spherical" else tied.ROUNDNESS
        best = self._best_found(points, roundness, partitions)
        likelihood = self._likelihood(points, best.labels[0])
        count, rng = int(best.labels.max()) + 1, np.random.default_rng(seed)
        searches = [best_summit(points, count, roundness, rng) for _ in range(self.n_chains - 1)]
        starts, origins = rival_starts([best, *searches], may_jump=n_rows <= _MANY_ROWS)

        prior = (
            FiniteDirichlet(count, tied.DIRICHLET_WEIGHT)
            if self.n_clusters
            else MixtureOfFiniteMixtures.for_items(n_rows, weight=tied.DIRICHLET_WEIGHT)
        )
        model = Model(self._bounded(prior, n_rows), likelihood, self._first_slots(n_rows))
        is_tempered = self.temperatures is not None or (self.n_temperatures or 1) > 1
        blocked = n_rows > _MANY_ROWS and self.n_clusters is not None and not is_tempered
        sampler, context = TiedSampler(model, blocked), {"likelihood": likelihood}
        return Problem(sampler, starts, _plan(n_rows), origins, context)

    def _best_found(
        self, points: Points, roundness: float, known: Sequence[Labels]
    ) -> tied.Summits:
        """At the count given, or that of best BIC. The seed is fixed, since this sets the prior."""
        (n_rows, n_factors), rng = points.shape, np.random.default_rng(0)
        fewest, most = self._count_limits(n_rows)
        counts = range(fewest, max(fewest, min(most, _MOST_STARTING_CLUSTERS, n_rows // 3)) + 1)
        price = (n_factors + 1) * np.log(n_rows * max(n_rows, _LEAST_MEAN_SCALE)) / 2
        found = [best_summit(points, count, roundness, rng, *known) for count in counts]
        return max(found, key=lambda at: at.log_likelihoods[0] - price * at.labels.max())

    def _likelihood(self, points: Points, labels: Labels) -> TiedClusters:
        n_rows, n_factors = points.shape
        variance = max(np.mean(tied.residuals(points, labels) ** 2), 1e-6 * np.mean(points**2))
        mean_precision, freedom = 1 / max(n_rows, _LEAST_MEAN_SCALE), tied.ROUNDNESS * n_factors
        spherical = self.covariance == "spherical"
        return TiedClusters(points, mean_precision, float(variance), float(freedom), spherical)

    def _predict_proba(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        return predict_from(self._parameters, values, self.n_clusters_)

    def _predictive_of(self, draw: dict[str, np.ndarray], fitted: Values) -> Predictive:
        covariances = np.repeat(draw["covariance"][None], len(draw["weights"]), axis=0)
        return Elliptical(draw["weights"], draw["means"], covariances)


def _plan(n_rows: int) -> Plan:
    if n_rows > _MANY_ROWS:
        return Plan(50, 250, 2000, restart_stragglers=True)
    first_draws, most_draws = 1000 if n_rows <= 250 else 500, min(4_000_000 // n_rows, 16_000)
    return Plan(first_draws // 2, first_draws, most_draws, 1, 6, restart_stragglers=True)
