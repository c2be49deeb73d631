"""`StudentMixture`: heavy-tailed clusters that learn how alike their covariances are."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float, Int
from sklearn.base import ClusterMixin

from jaxclust._common.arguments import check_bool, check_integer
from jaxclust._estimator.arguments import with_arguments
from jaxclust._estimator.held import Held
from jaxclust._estimator.many_rows import Draw, ManyRowsEstimator, elliptical
from jaxclust._estimator.sampled import Plan, Problem, Run
from jaxclust._methods.student.given_labels import best_pooling, position_given
from jaxclust._methods.student.many_rows import StudentComponentSampler, entries_of, student_search
from jaxclust._methods.student.sampler import (
    StudentSampler,
    components_of,
    laws_of,
    start_from,
)
from jaxclust._posterior.mixtures import Conjugate, Predictive, membership
from jaxclust._prepare.projections import Factors
from jaxclust._prepare.reduction import Reduce
from jaxclust._prepare.screening import score_columns
from jaxclust._read.table import Table, Values
from jaxclust._search.starts import dispersed_labels
from jaxclust.models._components import ComponentModel
from jaxclust.models.contracts import Model, PartitionPrior
from jaxclust.models.partition_priors import BoundedCount, FiniteDirichlet, MixtureOfFiniteMixtures
from jaxclust.models.student import POOLING, TAILS, StudentClusters, _StudentFamily

_MOST_FACTORS = 50
_MOST_WHOLE, _ROWS_A_FACTOR = 32, 50
# Well above 1, so that a few stray rows need strong evidence to be a cluster.
_DIRICHLET_WEIGHT = 8.0
# Poisson(1) from 1 up, with a geometric tail that keeps a large count within double precision.
_COUNT_PRIOR = np.cumprod(1 / np.minimum(np.arange(1, 201), 20)) / (np.e - 1)
_LEAST_MEAN_SCALE = 50
_SLOTS = 16
_MOST_STARTING_CLUSTERS = 10
# Further draws: scores use all of them, and predictions every fifth round.
_FURTHER_DRAWS, _PREDICTIVE_SPACING = 200, 5


@with_arguments
class StudentMixture(ClusterMixin, ManyRowsEstimator):
    """A mixture of Student t clusters on a table's principal components.

    The data choose how heavy the tails are, and between spherical, tied and free covariances.

    Parameters
    ----------
    n_clusters : int or None
        Exactly this many clusters; None infers the number.
    n_factors : int or None
        Principal components to cluster on. None takes all of a table with few columns, and
        otherwise about log2(rows).
    standardize : bool or None
        Scale each column to variance 1 first. None does so unless there are many columns with
        variances alike enough to be in the same units.
    max_clusters, n_chains, n_warmup, n_draws, n_temperatures, temperatures, checkpoint, progress,\
 device, vectorize, random_state
        As for `FactorMixture`.

    Attributes
    ----------
    factors_ : rows x factors
    component_labels_ : rows
        From 500 rows on, a cluster that is skewed or curved is made of several t components.
    inclusion_probabilities_, log_bayes_factors_ : input columns
        For a column's differing between the clusters, conditional on `labels_`.
    hyperparameters_ : dict
        Posterior medians of ``covariance_pooling``, the number of rows that the shared covariance
        is worth in each cluster, and of ``tail_freedom``, the t's degrees of freedom.

    The results common to all estimators are listed in the manual.
    """

    n_clusters: int | None = None
    _: KW_ONLY
    n_factors: int | None = None
    standardize: bool | None = None

    _saved: ClassVar = {"components": "_components"}
    _many_rows = 500
    _reports_likeliest_count = True

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_integer("n_factors", self.n_factors, most=_MOST_FACTORS, optional=True)
        check_bool("standardize", self.standardize, optional=True)

    def _fit(self, table: Table, *arguments: Any, held: Held | None = None, **others: Any) -> None:
        if held is not None:
            return self._hold(table, held)
        problem = self._problem_for(table)
        sample = self._sample_components if "layout" in problem.context else self._sample_collapsed
        traces = sample(self.factors_, problem).draws.traces
        self.hyperparameters_ = {
            name: float(np.median(traces[name])) for name in ("covariance_pooling", "tail_freedom")
        }
        self.inclusion_probabilities_, self.log_bayes_factors_ = score_columns(table, self.labels_)

    def _hold(self, table: Table, held: Held) -> None:
        """Take pooled draws of these factors in place of a run."""
        self.__dict__.update(held.results)
        self.factors_ = factors = table.values
        pooling = best_pooling(factors, self.component_labels_, self._predictive_of)
        rounds = [[position_given(factors, at, pooling) for at in own] for own in held.rounds]
        self._keep_predictive(factors, rounds)
        laws: Any = [self._predictive_of(at, factors) for at in held.predicting(rounds)]
        self._components = components_of(laws, self.labels_, most_rounds=0)
        self.hyperparameters_ = {
            "covariance_pooling": float(POOLING[pooling]),
            "tail_freedom": float(np.median([law.tails for law in laws])),
        }
        self.inclusion_probabilities_, self.log_bayes_factors_ = score_columns(table, self.labels_)

    def _placed(
        self, labels: Int[np.ndarray, " fitted"], values: Values
    ) -> Int[np.ndarray, " rows"]:
        """New rows' likeliest clusters under any partition of the fitted ones."""
        pooling = int(np.searchsorted(POOLING, self.hyperparameters_["covariance_pooling"]))
        law: Any = self._predictive_of(
            position_given(self.factors_, labels, pooling), self.factors_
        )
        count = labels.max() + 1
        return membership([(law.estimated(), np.arange(count))], values, count).argmax(axis=1)

    def _pose(self, table: Table, seed: int) -> Problem:
        self.factors_ = factors = self._reduced(table)
        is_kept = self._keeps_parameters(len(factors))
        return (self._pose_kept if is_kept else self._pose_collapsed)(factors, seed)

    def _reduced(self, table: Table) -> Factors:
        (n_rows, n_columns), n_factors = table.values.shape, self.n_factors
        if self._keeps_parameters(n_rows) and n_columns <= min(
            _MOST_WHOLE, n_rows // _ROWS_A_FACTOR
        ):
            # A rare cluster adds too little variance to lie among the leading components.
            n_factors = n_factors or n_columns
        return self._prepare(Reduce(n_factors, self.standardize), table).values

    def _mean_precision(self, n_rows: int) -> float:
        """The more rows, the further apart clusters must be: real ones are never exactly t."""
        return 1 / max(n_rows, _LEAST_MEAN_SCALE)

    def _partition_prior(self, n_rows: int) -> PartitionPrior:
        if self.n_clusters:
            return FiniteDirichlet(int(self.n_clusters), _DIRICHLET_WEIGHT)
        return MixtureOfFiniteMixtures.for_items(n_rows, _COUNT_PRIOR, _DIRICHLET_WEIGHT)

    def _likelihood(self, factors: Factors) -> StudentClusters:
        return StudentClusters.for_values(factors, self._mean_precision(len(factors)))

    def _starts(self, factors: Factors, n_slots: int, rng: np.random.Generator) -> list[Any]:
        most = max(self.n_clusters or 1, min(n_slots, _MOST_STARTING_CLUSTERS, len(factors) // 6))
        partitions = dispersed_labels(factors, self.n_chains, self.n_clusters or 1, most, rng)
        return [start_from(factors, labels) for labels in partitions]

    def _plan(self, n_rows: int) -> Plan:
        first_draws = 1000 if n_rows <= 250 else 500
        most_draws = int(np.clip(1_300_000 // n_rows, 1000, 16_000))
        return Plan(first_draws // 2, first_draws, most_draws, rescue_temperatures=4)

    def _pose_collapsed(self, factors: Factors, seed: int) -> Problem:
        n_rows = len(factors)
        prior = self._bounded(self._partition_prior(n_rows), n_rows)
        model = Model(prior, self._likelihood(factors), self._first_slots(n_rows, _SLOTS))
        starts = self._starts(factors, model.n_slots, np.random.default_rng(seed))
        return Problem(StudentSampler(model), starts, self._plan(n_rows))

    def _sample_collapsed(self, factors: Factors, problem: Problem) -> Run:
        run = self._sample(problem)
        rounds = list(run.further_positions(-(-_FURTHER_DRAWS // self.n_chains), 1))
        self._keep_predictive(factors, rounds)
        positions = [position for chains in rounds[::-_PREDICTIVE_SPACING] for position in chains]
        laws: Any = [self._predictive_of(position, factors) for position in positions]
        self._components = components_of(laws, self.labels_)
        self._reconcile(factors)
        return run

    def _pose_kept(self, factors: Factors, seed: int) -> Problem:
        """The user's limits are on the clusters, which may need more components than that."""
        n_rows, limits = len(factors), self._count_limits(len(factors))
        mean_precision, fewest = self._mean_precision(n_rows), limits[0]
        counts = np.append(np.full(fewest - 1, _COUNT_PRIOR[0]), _COUNT_PRIOR)
        prior: Any = MixtureOfFiniteMixtures.for_items(n_rows, counts, _DIRICHLET_WEIGHT)
        if fewest > 1:
            prior = BoundedCount(prior, fewest, n_rows)
        search = student_search(factors.shape[1], mean_precision, _DIRICHLET_WEIGHT, fewest)
        found, layout, n_slots = self._searched(factors, search, seed)
        family = _StudentFamily(layout.blocks(factors), mean_precision)
        model = ComponentModel(prior, family, n_slots, mesh=layout.mesh)
        starts = [layout.position(factors, one, n_slots) | entries_of(one, layout) for one in found]
        sampler = StudentComponentSampler(model, layout.watch, limits)
        return self._pose_components(factors, sampler, starts, layout)

    def _chances(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        return membership(laws_of(self._components), values, self.n_clusters_)

    def _predictive_of(self, draw: Draw, fitted: Values) -> Predictive:
        tails = float(TAILS[draw["tails"]])
        if "maps" in draw:
            return elliptical(draw, tails)
        freedom = POOLING[draw["pooling"]] + fitted.shape[1]
        return Conjugate(
            fitted,
            draw["labels"],
            self._mean_precision(len(fitted)),
            freedom * draw["shared"],
            freedom,
            size_offset=_DIRICHLET_WEIGHT,
            tails=tails,
            row_weights=draw["weights"],
        )
