"""`Mixture`: a whole estimator from any conjugate likelihood."""

import os
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxclust._common.arguments import check_bool
from jaxclust._estimator import families, priors
from jaxclust._estimator.arguments import with_arguments
from jaxclust._estimator.collapsed import FIRST_COUNTS, CollapsedMixture, kept_draws
from jaxclust._estimator.sampled import Problem
from jaxclust._estimator.scoring import Draw
from jaxclust._posterior.mixtures import ByComponent, PerRow, Predictive, log_sum, membership
from jaxclust._read.table import Table, Values, standardise
from jaxclust._search.collapsed import log_placings
from jaxclust._search.modes import differing
from jaxclust._search.sparse import SparseSearch
from jaxclust.models.contracts import Model, Position, slot_sizes
from jaxclust.models.diagonal_selection import Columns
from jaxclust.models.family import Family, FamilyClusters, where_wanted
from jaxclust.models.inclusion import CERTAIN, FixedInclusion


@with_arguments
class Mixture(CollapsedMixture):
    """A Bayesian mixture of your own conjugate likelihood. It changes no value of the table.

    Parameters
    ----------
    family : Family
        Or a likelihood with the five methods of `models.contracts.CollapsedLikelihood`: its class,
        a function that makes it of a table, or an instance that holds the table to be fitted.
    n_clusters : int or None
        Exactly this many clusters; None infers the number.
    select_variables : bool
        Let each column either follow the clusters or be one population. It needs a `Family` whose
        marginal has one term for each column.
    inclusion_prior : float, array or numpyro distribution, optional
        As for `SelectionMixture`.
    partition_prior, concentration, max_clusters, n_chains, n_warmup, n_draws, n_temperatures,\
 temperatures, checkpoint, progress, device, vectorize, random_state
        As for `FactorMixture`.

    Attributes
    ----------
    inclusion_probabilities_ : input columns
        With `select_variables`, the posterior probability that the column follows the clusters.
    hyperparameters_ : dict
        Posterior medians of what was sampled beside the labels. The draws are in ``idata_``:
        scalars in ``posterior`` and arrays in ``latent``.

    The results common to all estimators are listed in the manual.
    """

    family: Any
    n_clusters: int | None = None
    _: KW_ONLY
    select_variables: bool = False
    inclusion_prior: Any = None
    partition_prior: str = "mixture-of-finite-mixtures"
    concentration: float | None = None

    _method = "a Bayesian mixture of a conjugate likelihood that the analyst supplied"
    _saved: ClassVar = {"likelihood": "_likelihood"}
    _code_arguments: ClassVar = ("family",)
    _integrates_missing = True
    _drops_columns = _warns_if_transposed = _warns_if_unlogged = False

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one netCDF file. To predict from it, give ``load`` the family."""
        if hasattr(self, "_scoring") and "left_out" not in (draws := self._scoring["draws"]):
            forecast = self._forecast()  # So that ArviZ's `loo` needs no family.
            with self._computing():
                densities = [law.left_out(forecast.fitted) for law in forecast.laws()]
            draws["left_out"] = np.reshape(densities, (*forecast.shape, -1))
        super().save(path)

    def _check_arguments(self) -> None:
        super()._check_arguments()
        families.check_kind(self.family)
        priors.check_partition_prior(self)
        check_bool("select_variables", self.select_variables)
        if self.select_variables and not isinstance(self.family, Family):
            raise ValueError("select_variables needs a Family, with one term for each column.")
        if self.inclusion_prior is not None and not self.select_variables:
            raise ValueError("inclusion_prior needs select_variables=True.")

    def _pose(self, table: Table, seed: int) -> Problem:  # type: ignore[override]
        held: dict[str, Any] = {}
        inclusion, rng = None, np.random.default_rng(seed)
        if self.partition_prior == "dirichlet-process":
            held |= priors.first_concentration(self.concentration)
        if self.select_variables:
            inclusion = priors.inclusion_prior(self.inclusion_prior, table)
            held["lots"] = np.zeros((), np.uint64)
        likelihood = families.likelihood_of(self.family, table.values, inclusion)
        likelihood = families.checked(likelihood, set(held))
        points, proposed = _points(likelihood), []
        if self.select_variables and points.any():
            # A few columns among many show in their correlations, and not in distances.
            columns = Columns.standardise(points[:, points.any(axis=0)])
            fewest, most = self._count_limits(len(points))
            found = SparseSearch(columns, fewest, min(most, max(fewest, FIRST_COUNTS[0]))).run(rng)
            proposed = [mode.labels for mode in differing(found, 2)]
        prior = priors.partition_prior(self, len(points))
        return self._posed(prior, likelihood, points, seed, held, proposed)

    def _fit(self, table: Table) -> None:
        run, likelihood = self._sample_model(self._problem_for(table))
        if self.select_variables:
            chances = np.clip(run.draws.averages["inclusion"].mean(axis=0), 0, 1)
            self.inclusion_probabilities_ = table.expand(chances, 0.0)
        self._likelihood: dict[str, Any] = {
            "mark": families.mark_of(likelihood),
            "entries": getattr(likelihood, "entries", ()),
            "log_odds": getattr(getattr(likelihood, "inclusion", None), "values", None),
        }
        self._keep_predictive(table.values, kept_draws(run, self.hyperparameters_))

    def _attach(self, family: Any) -> None:
        """For `load`."""
        families.check_kind(family)
        self.family = family
        with self._computing():
            likelihood = families.checked(self._likelihood_of(self._scoring["fitted"]), set())
            is_same = np.isclose(families.mark_of(likelihood), self._likelihood["mark"])
        if not is_same:
            raise ValueError("This is not the fit's family: it gives the table another density.")

    def _likelihood_of(self, fitted: Values, has_gaps: bool = False) -> Any:
        if self.family is None:
            raise ValueError(
                "A file holds no code, so this fit cannot place or score rows. Open it with "
                "jaxclust.load(path, family=...)."
            )
        likelihood = families.likelihood_of(self.family, fitted, has_gaps=has_gaps)
        if isinstance(likelihood, FamilyClusters):
            return likelihood
        return replace(likelihood, entries=self._likelihood["entries"])

    def _new_table(self, X: Any, covariates: Any = None) -> Table:
        table = super()._new_table(X, covariates)
        rows = table.with_columns(self._kept).values
        likelihood = self._likelihood_of(self._scoring["fitted"], bool(np.isnan(rows).any()))
        with self._computing():
            families.check_rows(likelihood, rows)
        return table

    def _predict_proba(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        laws: Any = self._forecast().scoring_laws()
        return membership(((law, law.draw["clusters"]) for law in laws), values, self.n_clusters_)

    def _predictive_of(self, draw: Draw, fitted: Values) -> Predictive:
        return _Collapsed(self, draw, fitted)


@dataclass(frozen=True, eq=False)
class _Collapsed(Predictive):
    """One draw of a `Mixture`. Its components are the slots, of which an empty one may open."""

    fit: Mixture
    draw: Draw
    fitted: Values

    def log_joint(self, rows: Values) -> ByComponent:
        model = self._model(len(self.fitted) + 1, bool(np.isnan(rows).any()))
        joint = _log_joint(model, self._position, families.padded(rows), len(rows))
        return np.asarray(joint)[: len(rows)].T

    def left_out(self, fitted: Values) -> PerRow:
        if "left_out" in self.draw:
            return self.draw["left_out"]
        return log_sum(np.asarray(_log_joint(self._model(len(fitted)), self._position)).T)

    def simulate(self, n_rows: int, rng: np.random.Generator) -> Values:
        raise ValueError("A family gives densities, and no way to draw rows from them.")

    @property
    def _position(self) -> Any:
        return {name: self.draw[name] for name in self.draw.keys() - {"clusters", "left_out"}}

    def _model(self, n_rows: int, has_gaps: bool = False) -> Model:
        fit, likelihood = self.fit, self.fit._likelihood_of(self.fitted, has_gaps)
        log_odds = fit._likelihood["log_odds"]
        if "inclusion_rate" in self.draw:
            log_odds = special.logit(self.draw["inclusion_rate"])
        if log_odds is not None:
            likelihood = replace(likelihood, inclusion=FixedInclusion(log_odds))
        prior = fit._bounded(priors.partition_prior(fit, n_rows), n_rows)
        return Model(prior, likelihood, len(self.draw["clusters"]))


@jax.jit
def _log_joint(
    model: Model,
    position: Position,
    rows: Float[Array, "rows columns"] | None = None,
    n_rows: int = 0,
) -> Float[Array, "rows slots"]:
    """Of the first `n_rows` of `rows`, or of each fitted row given the others."""
    likelihood: Any = model.likelihood
    labels, slots = position["labels"], jnp.arange(model.n_slots)
    sizes = slot_sizes(labels, model.n_slots)[None]
    if rows is None:
        sizes = sizes - (labels[:, None] == slots)
        densities = likelihood.log_left_out(position, model.n_slots)
    else:
        predictive = likelihood.predictive(position, model.n_slots)
        densities = where_wanted(lambda at: predictive(rows[at]), jnp.arange(len(rows)) < n_rows)
    weights = jnp.minimum(jax.vmap(partial(log_placings, model, position))(sizes), CERTAIN)
    is_open = (sizes > 0) | (slots == sizes.argmin(axis=1, keepdims=True))
    return jax.nn.log_softmax(jnp.where(is_open, weights, -jnp.inf)) + densities


def _points(likelihood: Any) -> Float[np.ndarray, "rows axes"]:
    """The rows as a search first sees them. Clusters differ in the means of their statistics."""
    values = np.asarray(likelihood.values)
    if isinstance(likelihood, FamilyClusters):
        # Unmasked, so that a gap is NaN and comes to lie at the mean.
        totals = jax.jit(jax.vmap(replace(likelihood, has_gaps=False).summand))(values).total
        values = np.hstack([np.reshape(at, (len(values), -1)) for at in jax.tree.leaves(totals)])
    return np.nan_to_num(standardise(values).values)
