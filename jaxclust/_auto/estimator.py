"""`AutoClustering` and `cluster`: check the table, choose a model, fit it and say why."""

import os
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from sklearn.base import ClusterMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from jaxclust._auto import mixed, results
from jaxclust._auto.explanation import explain
from jaxclust._auto.route import Route
from jaxclust._common.arguments import check_choice, check_integer
from jaxclust._common.memory import require_memory
from jaxclust._common.messages import quoted
from jaxclust._estimator.base import Estimator
from jaxclust._methods.latent_class.estimator import LatentClassMixture
from jaxclust._methods.tied.estimator import TiedMixture
from jaxclust._prepare.artefacts import warn_of_artefacts
from jaxclust._prepare.counts import NormaliseCounts
from jaxclust._prepare.covariates import RemoveCovariates
from jaxclust._prepare.design import design_of
from jaxclust._prepare.levels import RowLevels, RowScales
from jaxclust._prepare.limits import ZerosAsMissing
from jaxclust._prepare.logarithms import TakeLogarithms
from jaxclust._prepare.steps import replay
from jaxclust._read.kinds import check_categorical
from jaxclust._read.mixed import MixedTable, recoded
from jaxclust._read.table import Table, Values

_OWN_ARGUMENTS = ("normalize", "categorical", "layer")
# Read from the chosen model, where it has them.
_LENT = ("tempering_", "levels_", "shares_", "column_types_", "_indicators")


def cluster(
    X: Any, n_clusters: int | None = None, *, covariates: Any = None, **options: Any
) -> "AutoClustering":
    """Cluster the rows of ``X`` with no tuning, and return the fitted `AutoClustering`.

    ``covariates`` goes to its `fit`; ``options`` are its other arguments, such as ``random_state``.
    """
    return AutoClustering(n_clusters, **options).fit(X, covariates=covariates)


class AutoClustering(ClusterMixin, Estimator):
    """Find the number of clusters, their members and the columns that separate them.

    Quick checks on the table decide how to prepare it and which model suits it. That one model is
    then sampled, and `explanation_` says what was done.

    Parameters
    ----------
    n_clusters : int or None
        Exactly this many clusters; None infers the number.
    normalize : {"auto", "counts", "level", None}
        How rows are made comparable. "counts" divides out each row's depth and takes a shifted
        logarithm, "level" removes each row's overall level, and None leaves the rows as they are.
    categorical : list of names or positions, optional
        Columns whose numbers are codes. Text, boolean and category columns need no mention.
    layer : str, optional
        The layer of an AnnData to read in place of its X, or "raw".
    max_clusters, n_chains, n_warmup, n_draws, n_temperatures, temperatures, checkpoint, progress,\
 device, vectorize, random_state
        Passed to the chosen model; see `FactorMixture`.

    Attributes
    ----------
    explanation_ : str
        Which model was used and why, how sure the count is, and how the table was prepared.
    cautions_ : list of str
        What the fit warned of in the data.
    alternatives_ : DataFrame
        Each count from 1 up, with its evidence and firmness; see `labels_at`.
    model_ : TiedMixture, StudentMixture, SelectionMixture or LatentClassMixture
        Fitted to the prepared table, without copies of rows.
    inclusion_probabilities_, log_bayes_factors_ : input columns
        For a column's differing between the clusters; conditional on `labels_`, unless the model
        selects columns.
    means_ : clusters x input columns
        In the input's units.
    annotations_, covariates_ : DataFrame or None
        The categorical columns that were set aside, and the covariates in the rows' order.

    The results common to all estimators are listed in the manual.
    """

    _integrates_missing = _takes_sparse = _drops_computed = True
    _warns_if_unlogged = False
    _saved: ClassVar = {
        "order": "_order",
        "partitions": "_partitions",
        "stand_ins": "_stand_ins",
        "count_method": "_count_method",
    }

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        normalize: str | None = "auto",
        categorical: Any = None,
        layer: str | None = None,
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
        self.normalize = normalize
        self.categorical = categorical
        self.layer = layer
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

    def fit(self, X: Any, y: Any = None, *, covariates: Any = None) -> Self:
        """Cluster the rows of ``X``.

        Parameters
        ----------
        X : array, sparse matrix, DataFrame or AnnData, rows x columns
            Measurements, raw counts or a mix of kinds. NaN marks a missing cell.
        y : ignored
        covariates : DataFrame, optional
            Known nuisances such as batches, categorical or numeric, matched to the rows by name.
        """
        self._check_arguments()
        X, aside = mixed.sorted_out(X, self.categorical, covariates, self.normalize)
        return self._fit_input(X, covariates, aside=aside)

    def predict_proba(
        self, X: Any, *, covariates: Any = None
    ) -> Float[np.ndarray, "rows clusters"]:
        """The probability of each cluster. A fit with covariates needs those of the new rows."""
        table = self._new_table(X, covariates)
        for step in self._steps:
            if isinstance(step, NormaliseCounts):
                step.warn_of_shallow(table.with_columns(self._kept))
        with self._computing():
            return np.array(self._predict_proba(replay(self._steps, table).values))

    def predict(self, X: Any, *, covariates: Any = None) -> Int[np.ndarray, " rows"]:
        """The most probable cluster. A fit with covariates needs those of the new rows."""
        return self.predict_proba(X, covariates=covariates).argmax(axis=1)

    def score_samples(self, X: Any, *, covariates: Any = None) -> Float[np.ndarray, " rows"]:
        """The log predictive density of each row, with its cluster summed out."""
        return self._score_table(self._new_table(X, covariates))

    def labels_at(self, k: int) -> Int[np.ndarray, " rows"]:
        """The best partition into ``k`` clusters, for any count in `alternatives_`."""
        check_is_fitted(self)
        if not hasattr(self, "_partitions"):
            raise ValueError("This fit was saved by a release that kept no alternatives. Refit it.")
        check_integer("k", k, most=len(self._partitions))
        return self._partitions[k - 1].astype(self.labels_.dtype)

    def point_estimate(self, method: str = "vi") -> Int[np.ndarray, " rows"]:
        """One partition that sums up the draws: "vi", "least-squares" or "map"."""
        check_is_fitted(self)
        return results.estimate_for_all_rows(self, self.model_.point_estimate(method))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        return tags

    def __getattr__(self, name: str) -> Any:
        if name in _LENT and "model_" in vars(self):
            return getattr(self.model_, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def factors_(self) -> Float[np.ndarray, "rows factors"] | None:
        """What the chosen model clustered, if that was factors and it saw every row."""
        return getattr(self.model_, "factors_", None) if self._sampled_every_row() else None

    @property
    def similarity_(self) -> Float[np.ndarray, "rows rows"]:
        """The posterior probability that two rows share a cluster, computed on use.

        If the model did not see every row, it follows from `membership_`.
        """
        if self._sampled_every_row():
            return self.model_.similarity_
        n_rows = len(self.labels_)
        task = f"The similarity matrix of {n_rows:,} rows"
        require_memory(16 * n_rows**2, task, "Read membership_ instead.")
        similarity = self.membership_ @ self.membership_.T
        np.fill_diagonal(similarity, 1.0)
        return similarity

    def _sampled_every_row(self) -> bool:
        return len(self.model_.labels_) == len(self.labels_)

    def _sampling_arguments(self) -> dict[str, Any]:
        given = self.get_params(deep=False)
        return {name: value for name, value in given.items() if name not in _OWN_ARGUMENTS}

    def _check_arguments(self) -> None:
        TiedMixture(**self._sampling_arguments())._check_arguments()
        check_choice("normalize", self.normalize, ("auto", "counts", "level", None))
        check_categorical(self.categorical)
        if not isinstance(self.layer, str | None):
            raise ValueError(f"layer must be a name or None, not {quoted(self.layer)}.")

    def _as_table(self, X: Any, fitting: bool) -> Table:
        if fitting:
            return super()._as_table(X, fitting)
        if isinstance(self.model_, LatentClassMixture):
            return recoded(X, self.column_names_, self._kept, self.model_.levels_, "AutoClustering")
        return super()._as_table(mixed.without(X, getattr(self, "annotations_", None)), fitting)

    def _fit(self, table: Table, aside: pd.DataFrame | None = None) -> None:
        self.annotations_, self.covariates_ = aside, table.covariates
        self.model_: Any
        if isinstance(table, MixedTable):
            self.model_ = LatentClassMixture(**self._sampling_arguments()).fit(table)
            results.adopt_latent_classes(self, table)
            self.explanation_ = explain(self, "the table has categorical columns", False)
            return
        route = Route(self._prepare, self.normalize, self.n_clusters, self.max_clusters)
        choice = route.choose(table)
        self.model_ = choice.model(**self._sampling_arguments() | choice.arguments)
        self.model_._fit_input(choice.table, **choice.fit_arguments())
        results.adopt(self, table, route.cleaning, choice)
        is_normalised = any(
            isinstance(step, NormaliseCounts | RowLevels | RowScales) for step in self._steps
        )
        self.cautions_ = route.cleaning.cautions + warn_of_artefacts(
            table, self.labels_, is_normalised
        )
        by_ladder = choice.ladder is not None and self.n_clusters is None
        self.explanation_ = explain(self, choice.reason, by_ladder)

    def _preparation_sentences(self) -> list[str]:
        aside = mixed.sentence(self.annotations_)
        return [aside, *super()._preparation_sentences(), self.model_.explanation_]

    def _predict_proba(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        return self.model_._predict_proba(self._as_modelled(values))[:, self._order]

    def _as_modelled(self, values: Values) -> Values:
        """Rows that have been through this estimator's steps, taken through the model's."""
        model = self.model_
        table = Table(values, np.arange(values.shape[0]), model.column_names_, model._kept)
        return replay(model._steps, table.dense()).values

    def _comparable(self, table: Table, logged: bool = True) -> Table:
        """Every kept column, with the rows normalised as in the fit; with its logarithms or not."""
        has_logs = any(
            isinstance(at, TakeLogarithms) and at.learnt is not None for at in self._steps
        )
        for step in self._steps:
            if isinstance(step, NormaliseCounts):
                table = step.transform(table) if logged else step.at_usual_depth(table)
            elif isinstance(step, ZerosAsMissing | RowScales) or (
                isinstance(step, TakeLogarithms | RowLevels) and (logged or not has_logs)
            ):
                table = step.transform(table.dense())
        return table

    def _nuisances(self) -> Float[np.ndarray, "rows terms"] | None:
        steps = [
            step for step in self._steps if isinstance(step, RemoveCovariates) and step.codings
        ]
        return design_of(steps[0].codings, self.covariates_) if steps else None
