"""`AutoClustering` and `cluster`: prepare the table, draw members, pool them and judge."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from jaxclust._auto import mixed, results
from jaxclust._auto.answer import answer
from jaxclust._auto.chains import Lengths
from jaxclust._auto.comparable import comparable
from jaxclust._auto.deciding import Views, decided
from jaxclust._auto.explanation import advice_on_courses, count_method, explain, of_known_classes
from jaxclust._auto.gathering import gathered, like_fitted
from jaxclust._auto.knowledge import numbered
from jaxclust._auto.levels import grown_pool, levels_of
from jaxclust._auto.modules import with_doubt_of_change
from jaxclust._auto.preparation import Brief, Prepared
from jaxclust._auto.views import what_each_adds
from jaxclust._common.arguments import check_choice, check_integer
from jaxclust._common.interrupts import hold_interrupt
from jaxclust._common.memory import require_memory
from jaxclust._common.messages import quoted, warn
from jaxclust._estimator.arguments import SamplingArguments, with_arguments
from jaxclust._estimator.base import Estimator
from jaxclust._estimator.held import Held
from jaxclust._estimator.sampled import is_watched
from jaxclust._methods.latent_class.estimator import LatentClassMixture
from jaxclust._methods.student.estimator import StudentMixture
from jaxclust._prepare.artefacts import warn_of_artefacts
from jaxclust._prepare.counts import NormaliseCounts
from jaxclust._prepare.covariates import RemoveCovariates
from jaxclust._prepare.design import design_of, fit_codings
from jaxclust._prepare.levels import RowLevels, RowScales
from jaxclust._prepare.steps import replay
from jaxclust._prepare.views import ViewFactors
from jaxclust._read.conversion import as_table
from jaxclust._read.covariates import from_observations
from jaxclust._read.kinds import check_categorical
from jaxclust._read.mixed import MixedTable, recoded
from jaxclust._read.table import Table, Values
from jaxclust._sampling.devices import agreed
from jaxclust._sampling.remedies import first_ladder

_OWN_ARGUMENTS = ("normalize", "categorical", "layer")
# Of all chains together, unless the user says otherwise; and each chain's warm-up, and least draws.
_N_DRAWS, _N_WARMUP, _FEWEST_DRAWS = 1024, 256, 32
# Read from the model, where it has them.
_LENT = ("tempering_", "levels_", "column_types_", "_indicators")


def cluster(
    X: Any,
    n_clusters: int | None = None,
    *,
    covariates: Any = None,
    groups: Any = None,
    known_classes: Any = None,
    **options: Any,
) -> "AutoClustering":
    """Cluster the rows of ``X`` with no tuning, and return the fitted `AutoClustering`.

    ``covariates``, ``groups`` and ``known_classes`` go to its `fit`; ``options`` are its other
    arguments, such as ``random_state``.
    """
    estimator = AutoClustering(n_clusters, **options)
    return estimator.fit(X, covariates=covariates, groups=groups, known_classes=known_classes)


@with_arguments
class AutoClustering(ClusterMixin, SamplingArguments, Estimator):
    """Find the number of clusters, their members and the columns that separate them.

    Many small mixtures, the members, are fitted to resamples of the rows and columns. Their
    partitions are pooled, and the table is compared with references of one population.

    Parameters
    ----------
    n_clusters : int or None
        Exactly this many clusters; None infers the number.
    normalize : {"auto", "counts", "level", "profile", None}, or a dict of them by table
        How rows are made comparable. "counts" divides out each row's depth and takes a shifted
        logarithm, "level" removes each row's overall level, and None leaves the rows as they are.
        With "profile" the rows are genes, compared by the shape of their course.
    categorical : list of names or positions, optional
        Columns whose numbers are codes. Text, boolean and category columns need no mention.
    layer : str, optional
        The layer of an AnnData to read in place of its X, or "raw".
    n_chains, n_warmup, n_draws : int or None
        Each member runs `n_chains` chains. The members share a chain's warm-up and draws.
    max_clusters, n_temperatures, temperatures, checkpoint, progress, device, vectorize,\
 random_state
        As for `FactorMixture`.

    Attributes
    ----------
    structure_ : {"groups", "doubtful", "none"}
        One population would not give this; the rows split, but a continuum might as well; or no
        split beats one population.
    explanation_ : str
        What was found, how sure the count is, and how the table was prepared.
    cautions_ : list of str
        What the fit warned of in the data.
    n_clusters_posterior_ : array
        The share of the draws at each count. It follows a vote, and is not a posterior.
    alternatives_ : DataFrame
        Each count from 1 up, with its evidence, firmness and votes; see `labels_at`.
    model_ : StudentMixture or LatentClassMixture
        Holds the pooled draws of the prepared rows, and places new rows given them.
    inclusion_probabilities_, log_bayes_factors_ : input columns
        For a column's differing between the clusters: over the pooled draws, and given `labels_`.
    means_ : clusters x input columns
        In the input's units.
    views_ : DataFrame
        Of several tables: what each holds alone, what it adds, and whether they agree.
    row_leaves_ : array
        With ``groups``, each row's, numbered from 0.
    flat_cluster_ : int
        With ``normalize="profile"``, the cluster of the rows that do not change, if there is one.
    annotations_, covariates_ : DataFrame or None
        The categorical columns that were set aside, and the covariates in the rows' order.

    The results common to all estimators are listed in the manual.
    """

    _integrates_missing = _takes_sparse = _drops_computed = _keeps_checkpoint = True
    _warns_if_unlogged = False
    _saved: ClassVar = {
        "order": "_order",
        "partitions": "_partitions",
        "stand_ins": "_stand_ins",
        "count_method": "_count_method",
    }

    n_clusters: int | None = None
    _: KW_ONLY
    normalize: str | Mapping[str, str | None] | None = "auto"
    categorical: Any = None
    layer: str | None = None

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        covariates: Any = None,
        groups: Any = None,
        known_classes: Any = None,
    ) -> Self:
        """Cluster the rows of ``X``.

        Parameters
        ----------
        X : array, sparse matrix, DataFrame or AnnData, rows x columns
            Measurements, raw counts or a mix of kinds. NaN marks a missing cell. A dict of such
            tables, or a MuData, is several tables on the same rows, matched by name.
        y : ignored
        covariates : DataFrame, optional
            Known nuisances such as batches, categorical or numeric, matched to the rows by name.
        groups : one value a row, or a column's name, optional
            Replicates or visits. Rows with one value count once, and end in one cluster.
        known_classes : one value a row, or a column's name, optional
            None, NaN or -1 where the class is unknown. The labels steer which columns count. Rows
            of one class end in one cluster, apart from other classes, and new classes can appear.
        """
        return self._fit_told(X, covariates, groups, known_classes)

    def _fit_told(
        self, X: Any, covariates: Any, groups: Any, known_classes: Any = None, **more: Any
    ) -> Self:
        self._check_arguments()
        X, covariates, told = gathered(self, X, covariates, groups, known_classes)
        return self._fit_input(X, covariates, **told, **more)

    def predict_proba(
        self, X: Any, *, covariates: Any = None
    ) -> Float[np.ndarray, "rows clusters"]:
        """The probability of each cluster. A fit with covariates needs those of the new rows."""
        membership = self._predict_input(X, covariates)
        if not hasattr(self, "flat_cluster_"):
            return membership
        table = self._new_table(X).with_columns(self._kept)
        return with_doubt_of_change(self, table, membership)

    def predict(self, X: Any, *, covariates: Any = None) -> Int[np.ndarray, " rows"]:
        """The most probable cluster. A fit with covariates needs those of the new rows."""
        return self.predict_proba(X, covariates=covariates).argmax(axis=1)

    def score_samples(self, X: Any, *, covariates: Any = None) -> Float[np.ndarray, " rows"]:
        """The log predictive density of each row, with its cluster summed out."""
        return self._score_table(self._new_table(X, covariates))

    def markers(self, X: Any = None, *, log_base: float | None = None) -> pd.DataFrame:
        """As for every estimator. Of several tables, a column ``table`` says which has each."""
        markers = super().markers(X, log_base=log_base)
        if (views := self._views) is not None:
            tables = dict(zip(self.column_names_, np.array(views.names)[views.owners], strict=True))
            markers.insert(1, "table", markers["variable"].map(tables))
        return markers

    def labels_at(self, k: int) -> Int[np.ndarray, " rows"]:
        """The best partition into ``k`` clusters, for any count in `alternatives_`."""
        check_is_fitted(self)
        if not hasattr(self, "_partitions"):
            raise ValueError("This fit was saved by a release that kept no alternatives. Refit it.")
        check_integer("k", k, most=len(self._partitions))
        return self._partitions[k - 1].astype(self.labels_.dtype)

    def point_estimate(self, method: str = "vi") -> Int[np.ndarray, " rows"]:
        """One partition to sum up the draws: "vi" (`labels_`), "least-squares" or "map"."""
        check_is_fitted(self)
        if method == "vi":
            return self.labels_.copy()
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
        """The rows' principal components, if they are numbers and the members saw them all."""
        return getattr(self.model_, "factors_", None) if self._sampled_every_row() else None

    @property
    def similarity_(self) -> Float[np.ndarray, "rows rows"]:
        """The share of the pooled draws in which two rows share a cluster, computed on use.

        If the members did not see every row, it follows from `membership_`.
        """
        if self._sampled_every_row():
            return self.model_.similarity_
        n_rows = len(self.labels_)
        task = f"The similarity matrix of {n_rows:,} rows"
        require_memory(16 * n_rows**2, task, "Read membership_ instead.")
        similarity = self.membership_ @ self.membership_.T
        np.fill_diagonal(similarity, 1.0)
        return similarity

    @property
    def shares_(self) -> pd.DataFrame:
        """Of a mixed table: each level's share of the observed cells, a column a cluster."""
        shares = self.model_.shares_
        return shares.iloc[:, self._order].set_axis(shares.columns, axis=1)

    @property
    def _views(self) -> ViewFactors | None:
        steps = vars(self).get("_steps", ())
        return next((step for step in steps if isinstance(step, ViewFactors)), None)

    @property
    def _warns_if_transposed(self) -> bool:  # type: ignore[override]
        return self.normalize != "profile"

    def _sampled_every_row(self) -> bool:
        return len(self.model_.labels_) == len(self.labels_)

    def _sampling_arguments(self) -> dict[str, Any]:
        given = self.get_params(deep=False)
        return {name: value for name, value in given.items() if name not in _OWN_ARGUMENTS}

    def _check_arguments(self) -> None:
        StudentMixture(**self._sampling_arguments())._check_arguments()
        is_by_table = isinstance(self.normalize, Mapping)
        for choice in self.normalize.values() if is_by_table else [self.normalize]:  # type: ignore[union-attr]
            check_choice("normalize", choice, ("auto", "counts", "level", "profile", None))
        check_categorical(self.categorical)
        if not isinstance(self.layer, str | None):
            raise ValueError(f"layer must be a name or None, not {quoted(self.layer)}.")

    def _as_table(self, X: Any, fitting: bool) -> Table:
        if fitting:
            return as_table(X, keep_sparse=True, layer=self.layer, copies=self._copies_of_table)
        X = like_fitted(self, X)
        if isinstance(self.model_, LatentClassMixture):
            return recoded(X, self.column_names_, self._kept, self.model_.levels_, "AutoClustering")
        return super()._as_table(mixed.without(X, getattr(self, "annotations_", None)), fitting)

    def _new_table(self, X: Any, covariates: Any = None) -> Table:
        return super()._new_table(like_fitted(self, X), from_observations(covariates, X))

    def _fit(
        self,
        table: Table,
        groups: Any,
        known_classes: Any,
        has_names: bool = False,
        aside: pd.DataFrame | None = None,
        views: Views | None = None,
        own: Bool[np.ndarray, " columns"] | None = None,
        seen: Callable[[Prepared], None] | None = None,
    ) -> None:
        """`own` are the columns of one grouping, and `seen` is shown the prepared table."""
        self.converged_: bool
        self.annotations_, self.covariates_ = aside, table.covariates
        self._checkpoint.set_aside()
        told = numbered(
            table, has_names, groups, known_classes, self.n_clusters or self.max_clusters
        )
        brief = Brief(self.normalize, self.n_clusters or 1, *told, own)
        if brief.groups is not None:
            self.row_leaves_ = brief.groups
        decide = partial(self._decide, table, brief, views)
        ready, self.structure_, seed = self._checkpoint.decided(decide)
        if seen is not None:
            seen(ready)
        material, has_structure = ready.material, self.structure_ != "none"
        progress = is_watched() if self.progress is None else self.progress
        top = brief.top(material.n_rows)
        pool = grown_pool(material, top, seed, has_structure, self._checkpoint, progress)
        apart = len(ready.pooled) > material.n_rows
        most = min(self.max_clusters or pool.top + apart, pool.top + apart)
        levels = levels_of(pool, ready, most - apart) if has_structure and most > 1 + apart else {}
        order = np.argsort(ready.pooled)
        found = answer(material, pool, levels, self.n_clusters, most, self._lengths(), seed, order)
        hold_interrupt()

        kind = LatentClassMixture if isinstance(table, MixedTable) else StudentMixture
        self.model_: Any = kind(**self._sampling_arguments()).set_params(checkpoint=None)
        held = Held(found.results, found.components, [*found.partitions], len(ready.rows), seed)
        self.model_._fit_input(ready.table.with_rows(ready.pooled[order]), held=held)
        results.adopt(self, table, ready, found, brief)
        if ready.account is not None:
            labels = self.labels_[ready.rows[ready.pooled]]
            self.views_ = what_each_adds(ready.account, material, labels, seed)
        self.cautions_ = [*self.input_cautions_, *ready.cautions, *self._artefacts(table)]
        self._count_method = count_method(self.structure_)
        sentences = [explain(self)]
        if brief.known is not None:
            sentences.append(of_known_classes(brief.known, ready.is_steered))
        if self.structure_ != "groups" and self.normalize != "profile" and views is None:
            sentences.append(advice_on_courses(table))
        self.explanation_ = " ".join(filter(None, sentences))
        if not self.converged_:
            warn(self.convergence_message_, ConvergenceWarning)

    def _decide(self, table: Table, brief: Brief, views: Views | None) -> tuple[Prepared, str, int]:
        return *decided(table, brief, views, self._prepare, self._steps.append), agreed(
            self._seed()
        )

    def _lengths(self) -> Lengths:
        ladder = first_ladder(self.n_temperatures or 1)
        return Lengths(
            int(self.n_chains),
            _N_WARMUP if self.n_warmup is None else int(self.n_warmup),
            int(self.n_draws or max(_N_DRAWS // self.n_chains, _FEWEST_DRAWS)),
            ladder if self.temperatures is None else 1 / np.asarray(self.temperatures, float),
        )

    def _artefacts(self, table: Table) -> list[str]:
        if isinstance(table, MixedTable) or self._views or self.normalize == "profile":
            return []
        kinds = NormaliseCounts | RowLevels | RowScales
        is_normalised = any(isinstance(step, kinds) for step in self._steps)
        return warn_of_artefacts(table, self.labels_, is_normalised)

    def _preparation_sentences(self) -> list[str]:
        aside = mixed.sentence(self.annotations_)
        return [aside, *super()._preparation_sentences(), self.model_.explanation_]

    def _prepared_rows(self, table: Table) -> Values:
        for step in self._steps:
            if isinstance(step, NormaliseCounts):
                step.warn_of_shallow(table.with_columns(self._kept))
        return super()._prepared_rows(table)

    def _predict_proba(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        return self.model_._predict_proba(self._as_modelled(values))[:, self._order]

    def _as_modelled(self, values: Values) -> Values:
        """Rows that have been through this estimator's steps, taken through the model's."""
        model = self.model_
        if self._views or self.normalize == "profile":  # A missing factor is summed out.
            return values
        table = Table(values, np.arange(values.shape[0]), model.column_names_, model._kept)
        return replay(model._steps, table.dense()).values

    def _comparable(self, table: Table, logged: bool = True) -> Table:
        return comparable(self._steps, table, logged)

    def _nuisances(self) -> Float[np.ndarray, "rows terms"] | None:
        if self._views is not None and self.covariates_ is not None:
            return design_of(fit_codings(self.covariates_), self.covariates_)
        steps = [
            step for step in self._steps if isinstance(step, RemoveCovariates) and step.codings
        ]
        return design_of(steps[0].codings, self.covariates_) if steps else None
