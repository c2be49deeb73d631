"""What every estimator does before and after its own model: checks, names and results."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from jaxclust._cohorts.drift import warn_if_unlike
from jaxclust._common.arguments import check_random_state, seed_from
from jaxclust._common.interrupts import interrupts_restored
from jaxclust._common.messages import held_back, quoted, warn
from jaxclust._estimator import saving
from jaxclust._estimator.checkpoint import Checkpoint
from jaxclust._estimator.placement import PlacementMixin
from jaxclust._estimator.reporting import ReportingMixin
from jaxclust._estimator.scoring import ScoringMixin
from jaxclust._exports import SAVABLE
from jaxclust._prepare.columns import IdleColumns, KeptColumns
from jaxclust._prepare.imputation import Impute
from jaxclust._prepare.steps import Step, replay
from jaxclust._read import advice, checks, validation
from jaxclust._read.conversion import as_table, is_anndata
from jaxclust._read.covariates import from_observations, matched_covariates
from jaxclust._read.mixed import MixedTable
from jaxclust._read.table import Table, Values
from jaxclust._results.attributes import cluster_weights

__all__ = ["Estimator", "Table"]


class Estimator(PlacementMixin, ReportingMixin, ScoringMixin, BaseEstimator):
    """A subclass writes ``_check_arguments``, ``_fit`` and ``_predict_proba``.

    Its `_fit` passes each step of preparation to `_prepare`.
    """

    #: The private attributes that a fit keeps, each under the name that it has in saved files.
    _saved: ClassVar[dict[str, str]] = {"causes": "_causes"}

    #: Arguments that are the user's code. A saved fit has None in their place.
    _code_arguments: ClassVar[tuple[str, ...]] = ()

    # Override a switch by a property where it depends on the arguments.
    _integrates_missing = False
    #: Whether `_checkpoint`, which exists during `_fit`, is the file that `checkpoint` names.
    _keeps_checkpoint = False
    _drops_columns = True
    #: Whether columns computed from others are left out, or only named.
    _drops_computed = False
    _warns_if_transposed = True
    _warns_if_unlogged = True
    #: Whether `_fit` and the steps may be given a table whose values are a CSR array.
    _takes_sparse = False
    #: The peak memory of a fit to a large dense table, in tables of float64.
    _copies_of_table: float = 10

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("jaxclust.") and cls.__name__ in SAVABLE:
            cls.__module__ = "jaxclust"  # Pickles name the public place, which never moves.

    def __getstate__(self) -> dict[str, Any]:
        return saving.state_of(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        saving.restore(self, state)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the rows of ``X``.

        Parameters
        ----------
        X : array, sparse matrix, DataFrame or AnnData, rows x columns
            Rows are the things clustered. NaN marks a missing cell.
        y : ignored
        """
        return self._fit_input(X)

    def predict_proba(self, X: Any) -> Float[np.ndarray, "rows clusters"]:
        """The probability of each cluster, for rows with the columns of the fitted table."""
        return self._predict_input(X)

    def predict(self, X: Any) -> Shaped[np.ndarray, " rows"]:
        """The most probable cluster, for rows with the columns of the fitted table."""
        return self.predict_proba(X).argmax(axis=1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one netCDF file, which ``jaxclust.load`` and ArviZ open."""
        saving.save(self, path)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _check_arguments(self) -> None:
        """Raise ValueError for an argument out of range. An override calls this too."""
        check_random_state(getattr(self, "random_state", None))
        self._check_placement()

    def _fit(self, table: Table, *arguments: Any, **named_arguments: Any) -> None:
        """Set the results. JAX is in double precision here."""
        raise NotImplementedError

    def _predict_proba(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        """``values`` has been through every step that the fitted table went through."""
        raise NotImplementedError

    def _seed(self) -> int:
        """An integer from ``random_state``. Call it once a fit: None gives a new one each time."""
        return seed_from(getattr(self, "random_state", None))

    def _fit_input(self, X: Any, covariates: Any = None, **fit_arguments: Any) -> Self:
        """The body of ``fit``. A ``Table``, as one estimator gives another, is taken as checked."""
        self._check_arguments()
        table = X if isinstance(X, Table) else self._as_table(X, fitting=True)
        table = _with_covariates(table, covariates, X)
        if table.is_sparse and not self._takes_sparse:
            table = table.dense(self._copies_of_table)
        validation.check_rows(table, getattr(self, "n_clusters", None))
        with interrupts_restored(), self._all_or_nothing():
            self.n_features_in_ = len(table.kept)
            self.row_names_, self.column_names_ = table.row_names, table.column_names
            if table.column_names.dtype == object:
                self.feature_names_in_ = table.column_names
            path = vars(self).get("checkpoint") if self._keeps_checkpoint else None
            self._checkpoint = Checkpoint(path, self, table, fit_arguments)
            if self._checkpoint.is_decided:
                table, prepared = self._checkpoint.restore(table)
            else:
                table, prepared = self._first_steps(table, isinstance(X, Table), fit_arguments)
                self._checkpoint.note_imputed(table, prepared)
            with self._computing(prepared), self._blaming_input():
                self._fit(prepared, **fit_arguments)
                self._keep_for_scoring(table)
            del self._checkpoint
            self._keep_for_reporting(table)
            sentences = [getattr(self, "explanation_", ""), *self._preparation_sentences()]
            self.explanation_: str = " ".join(filter(None, sentences))
        return self

    def _first_steps(
        self, table: Table, is_checked: bool, fit_arguments: dict[str, Any]
    ) -> tuple[Table, Table]:
        """The columns that are kept, and the same as `_fit` takes them."""
        self._steps: list[Step] = []
        step, findings = KeptColumns(table.kept), list[checks.Finding]()
        said = getattr(table, "findings", None)
        if not is_checked or said is not None:
            drops = self._drops_columns and said is None
            levels = getattr(table, "levels", [None] * len(table.kept))
            table, findings, account = checks.screened(
                table,
                np.array([own is None for own in levels]),
                drops_idle=drops,
                drops_ids=drops and not self._checkpoint.fixes_columns,
                drops_computed=self._drops_computed,
            )
            if fit_arguments.get("groups") is None:
                findings += checks.repeated_rows(table)
                findings += checks.repeated_in(pd.DataFrame(fit_arguments.get("aside")))
            for finding in findings:
                warn(finding.sentence)
            step = IdleColumns(table.kept, account) if account else step
            if isinstance(table, MixedTable):
                table, findings = replace(table, findings=None), [*(said or ()), *findings]
        self.input_cautions_ = [finding.sentence for finding in findings]
        self._causes = [finding.cause for finding in findings if finding.cause]
        table = self._prepare(step, table)
        if not is_checked:
            self._advise(table)
        return table, table if self._integrates_missing else self._prepare(Impute(), table)

    @contextmanager
    def _blaming_input(self) -> Iterator[None]:
        """If the fit does not converge, name what is wrong with its input, not a longer run."""
        with held_back(*[ConvergenceWarning] * bool(self._causes)):
            yield
        if self._causes and not getattr(self, "converged_", True):
            self.convergence_message_: str = checks.blamed(self.convergence_message_, self._causes)
            warn(self.convergence_message_, ConvergenceWarning)

    def _predict_input(self, X: Any, covariates: Any = None) -> Float[np.ndarray, "rows clusters"]:
        """The body of ``predict_proba``."""
        table = self._new_table(X, covariates)
        values = self._prepared_rows(table)
        with self._computing():
            probabilities = np.array(self._predict_proba(values))
        # A row with no values would be placed by whatever the steps had filled in.
        if (is_empty := validation.empty_rows(table, self._kept)).any():
            probabilities[is_empty] = cluster_weights(self)
        return probabilities

    def _as_table(self, X: Any, fitting: bool) -> Table:
        """An estimator that takes more than dense numbers overrides this."""
        layer = getattr(self, "layer", None)
        if fitting and layer is not None and not is_anndata(X):
            raise ValueError(f"layer={quoted(layer)} needs an AnnData, not a {type(X).__name__}.")
        copies = self._copies_of_table if fitting else 3
        return as_table(X, keep_sparse=self._takes_sparse, layer=layer, copies=copies)

    def _prepare(self, step: Step, table: Table) -> Table:
        """Fit ``step``. From here on `predict` replays it, `save` keeps it and it is explained."""
        prepared = step.fit(table)
        self._steps.append(step)
        self._account_for(step, table, prepared)
        return prepared

    def _preparation_sentences(self) -> list[str]:
        return [step.sentence() for step in self._steps]

    @property
    def _kept(self) -> Bool[np.ndarray, " columns"]:
        """The input columns that `_fit` was given."""
        return cast(KeptColumns, self._steps[0]).kept

    def _new_rows(self, X: Any, covariates: Any = None) -> Values:
        """Rows to predict, prepared as the fitted table was."""
        return self._prepared_rows(self._new_table(X, covariates))

    def _prepared_rows(self, table: Table) -> Values:
        warn_if_unlike(self, table)
        return replay(self._steps, table).values

    def _new_table(self, X: Any, covariates: Any = None) -> Table:
        """Rows to predict, checked but not yet prepared."""
        check_is_fitted(self)
        table = self._as_table(X, fitting=False)
        validation.check_same_columns(table, self.column_names_, type(self).__name__)
        if covariates is not None and getattr(self, "covariates_", None) is None:
            warn(
                "This fit was made without covariates, so those of the new rows are ignored. Fit "
                "with covariates=, or use fit.validate(X) for a new batch."
            )
            return table
        return _with_covariates(table, covariates, X)

    def _advise(self, table: Table) -> None:
        if self._warns_if_transposed and advice.looks_transposed(table):
            warn(
                f"The table looks transposed: its {len(table.row_names)} rows, which are what is "
                f"clustered, may be genes, and its {len(table.kept)} columns samples. To cluster "
                "the samples, pass X.T (--transpose on the command line)."
            )
        if self._warns_if_unlogged and advice.wants_logarithm(table.values):
            warn(
                "The values look like raw counts or intensities, whose long right tail can pass "
                "for clusters. Take a logarithm first, as in np.log2(1 + X.clip(0)) "
                "(--log on the command line), or use jaxclust.cluster, which also allows for depth."
            )

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Start with no results, and put the earlier ones back if the fit fails."""
        before = dict(vars(self))
        for name in saving.learnt_names(self):
            del self.__dict__[name]
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise


def _with_covariates(table: Table, covariates: Any, X: Any) -> Table:
    if covariates is None:
        return table
    has_index = isinstance(X, pd.DataFrame | Table) or is_anndata(X)
    covariates = from_observations(covariates, X)
    matched = matched_covariates(covariates, table.row_names, has_index=has_index)
    return replace(table, covariates=matched)
