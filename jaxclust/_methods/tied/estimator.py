"""`TiedMixture`: Gaussian clusters of one shape, the model behind k-means and its kin."""

from dataclasses import KW_ONLY
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxclust._common.arguments import check_choice, check_integer
from jaxclust._estimator.arguments import with_arguments
from jaxclust._estimator.collapsed import CollapsedMixture, kept_draws
from jaxclust._estimator.sampled import Problem
from jaxclust._posterior.mixtures import Elliptical, Predictive, membership
from jaxclust._prepare.projections import Project
from jaxclust._prepare.reduction import n_usual_factors
from jaxclust._prepare.screening import score_columns
from jaxclust._read.table import Table, Values
from jaxclust.models import _random
from jaxclust.models.partition_priors import FiniteDirichlet, MixtureOfFiniteMixtures
from jaxclust.models.tied import TiedClusters

_MOST_FACTORS = 50
# How many rows, for each factor, a sphere is worth in the covariance.
_ROUNDNESS = 3.0
# Well above 1, so that a few stray rows need strong evidence to be a cluster.
_WEIGHT = 4.0


@with_arguments
class TiedMixture(CollapsedMixture):
    """A mixture of Gaussians with one covariance, on a table's principal components.

    The columns should share a unit. It takes `FactorMixture`'s arguments on sampling.

    Parameters
    ----------
    n_clusters : int or None
        Exactly this many clusters; None infers the number.
    covariance : {"tied", "spherical"}
        One matrix, shrunk towards a sphere, or one variance.
    n_factors : int or None
        Principal components to cluster on; None is log2(rows), rounded up.

    Attributes
    ----------
    factors_ : rows x factors
    inclusion_probabilities_, log_bayes_factors_ : input columns, conditional on `labels_`
    hyperparameters_ : dict of the posterior medians of ``mean_scale`` and ``variance``
    """

    n_clusters: int | None = None
    _: KW_ONLY
    covariance: str = "tied"
    n_factors: int | None = None

    _method = "a mixture of Gaussians with one shared covariance (Banfield and Raftery 1993)"
    _reports_likeliest_count, _first_draws = True, 1000
    _saved: ClassVar = {"parameters": "_parameters"}

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_choice("covariance", self.covariance, ("tied", "spherical"))
        check_integer("n_factors", self.n_factors, most=_MOST_FACTORS, optional=True)

    def _pose(self, table: Table, seed: int) -> Problem:
        n_rows, count = len(table.values), self.n_clusters
        step = Project("pca", self.n_factors or n_usual_factors(n_rows))
        self.factors_ = points = self._prepare(step, table).values
        freedom = _ROUNDNESS * points.shape[1]
        clusters = TiedClusters(points, freedom, self.covariance == "spherical")
        prior: Any = MixtureOfFiniteMixtures.for_items(n_rows, weight=_WEIGHT)
        prior = FiniteDirichlet(int(count), _WEIGHT) if count else prior
        return self._posed(prior, clusters, points, seed)

    def _fit(self, table: Table, **fit_arguments: Any) -> None:  # type: ignore[override]
        problem = self._problem_for(table, **fit_arguments)
        run, likelihood = self._sample_model(problem)
        draws = kept_draws(run, self.hyperparameters_)
        keys = jax.random.split(jax.random.key(problem.seed), draws["clusters"].shape[:2])
        self._parameters = jax.tree.map(np.array, _drawn(likelihood, draws, keys))
        self._keep_predictive(self.factors_, self._parameters)
        self.inclusion_probabilities_, self.log_bayes_factors_ = score_columns(table, self.labels_)

    def _predict_proba(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        places = np.ndindex(self._parameters["weights"].shape[:2])
        draws = [{name: entry[at] for name, entry in self._parameters.items()} for at in places]
        laws = ((self._predictive_of(draw, values), draw["cluster"]) for draw in draws)
        return membership(laws, values, self.n_clusters_)

    def _predictive_of(self, draw: dict[str, np.ndarray], fitted: Values) -> Predictive:
        return Elliptical(draw["weights"], draw["means"], draw["covariance"][None])


@jax.jit
def _drawn(likelihood: TiedClusters, draws: Any, keys: Any) -> dict[str, Any]:
    """The parameters that the sampler integrates out, for each of chains x draws."""

    def given(task: Any) -> dict[str, Any]:
        draw, (key, weight_key) = task[0], _random.split(task[1])
        statistics = likelihood.statistics(draw, draw["clusters"].size)
        (root, means), sizes = likelihood.draw(key, statistics), statistics.moments[0]
        weights = jnp.exp(_random.log_gamma(weight_key, sizes + _WEIGHT)) * (sizes > 0)
        undo = jnp.linalg.inv(root)
        gaussians = {"means": means.T @ undo, "covariance": undo.T @ undo}
        return gaussians | {"weights": weights, "cluster": draw["clusters"]}

    return jax.lax.map(partial(jax.lax.map, given), (draws, keys))
