"""What every fit can tell of itself."""

import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Int
from sklearn.utils.validation import check_is_fitted

from jaxclust._cohorts import reference
from jaxclust._common.arguments import check_bool, check_integer, check_random_state, seed_from
from jaxclust._read.table import Table
from jaxclust._results import markers
from jaxclust._results.attributes import (
    checked_names,
    cluster_name,
    installed_versions,
    labels_of,
    named,
)
from jaxclust._results.draws import label_draws

if TYPE_CHECKING:
    from jaxclust._cohorts.validation import Validation


class ReportingMixin:
    """An estimator may add any of these, for the markers and the plots.

    - `_comparable(table, logged)`: the table with its rows normalised as the fit did.
    - `_indicators(table)`: the `Features` of a table that has categorical columns.
    - `_nuisances()`: the fitted rows' covariates, as a matrix.
    - `_row_classes` in place of `labels_`, and `_row_weights`.
    - `_method` and `_count_method`: phrases for the report's methods paragraph.
    """

    _saved: ClassVar[dict[str, str]] = {
        "marker_moments": "_moments",
        "versions": "_versions",
        "row_classes": "_row_classes",
        "row_weights": "_row_weights",
        "reference": "_reference",
    }

    def summary(self) -> Any:
        """The verdict on convergence, the clusters and the variables that separate them."""
        from jaxclust._report.summary import summarise

        check_is_fitted(self)
        return summarise(self)

    def markers(self, X: Any = None, *, log_base: float | None = None) -> pd.DataFrame:
        """Which variables mark which cluster, best first within each.

        Parameters
        ----------
        X : optional
            The fitted table. Only a fit saved by release 0.1 needs it.
        log_base : float, optional
            If the fitted values were logarithms, their base, which gives ``fold_change``. A fit
            that took the logarithms itself has that column anyway.

        Returns
        -------
        DataFrame
            A row for each ``cluster`` and ``variable`` (and ``level``, of a categorical column)
            whose ``probability`` of differing from the other clusters is above 0.5. ``effect`` is
            ``mean - mean_elsewhere``, in the input's units, and ``log_bayes_factor`` sets the
            order. The clusters came from the same data, so the evidence ranks and does not test.
            Where `structure_` is not "groups", a column ``caution`` says so.
        """
        check_is_fitted(self)
        _check_base(log_base)
        if X is None and not markers.has_contrasts(self) and hasattr(self, "markers_"):
            return named(self, self.markers_.rename(columns={"shift": "effect"}))
        return named(self, markers.markers_table(self, markers.contrasts_of(self, X), log_base))

    def name_clusters(self, names: Sequence[str] | Mapping[int, str] | None) -> Self:
        """Give the clusters names, which every table, plot and report then uses.

        Parameters
        ----------
        names : list, dict or None
            One for each cluster in order, or some by their numbers. None takes them away.
            ``labels_`` and ``predict`` keep the numbers, which index ``cluster_names_``.
        """
        current = [cluster_name(self, label) for label in range(labels_of(self).max() + 1)]
        if names is None:
            vars(self).pop("cluster_names_", None)
        else:
            self.cluster_names_ = checked_names(names, current)
        return self

    def label_draws(
        self, n_draws: int = 200, *, random_state: Any = 0
    ) -> Int[np.ndarray, "draws rows"]:
        """Draws of every row's cluster, numbered as in ``labels_``, for models of your own.

        They are the chains' draws, relabelled. Rows that no chain saw, and those of a fit that did
        not sample, are drawn from ``membership_`` with ``random_state``.
        """
        check_integer("n_draws", n_draws)
        check_random_state(random_state)
        return label_draws(self, n_draws, np.random.default_rng(seed_from(random_state)))

    def associate(self, sheet: Any, survival: tuple[str, str] | None = None) -> pd.DataFrame:
        """How each column of a sample sheet differs between the clusters, allowing for their doubt.

        Parameters
        ----------
        sheet : DataFrame
            Categories and numbers, with its rows matched to the fitted ones by name.
        survival : (time, event), optional
            Two of its columns: the time, and 1 if it ended in the event or 0 if it is censored.

        Returns
        -------
        DataFrame
            A row for each ``variable``, ``level`` and ``cluster``. ``estimate`` is a mean, a share
            or a median survival, and ``effect`` its difference from the other clusters or the
            hazard ratio against them; each has a 95% interval. ``p_value`` is the whole variable's.
            ``in_fit`` marks a column that was clustered on or adjusted for.
        """
        from jaxclust._results.association import associate

        return named(self, associate(self, sheet, survival))

    def validate(self, new: Any, *, harmonize: bool | None = None, X: Any = None) -> "Validation":
        """Place the rows of a second cohort, and say which clusters are there again.

        Parameters
        ----------
        new : DataFrame or AnnData, rows x variables
            Variables are matched by name, and some may be absent. The scale or platform may differ.
        harmonize : bool or None
            None corrects a difference of platform where the cohort shows one. True does so even if
            it might be a difference of biology, and False takes the values as they are.
        X : optional
            The fitted table. Only a fit saved by release 0.3 or earlier needs it.

        Returns
        -------
        object
            With ``labels`` (-1 for none of the clusters), ``membership``, ``replication`` (a
            DataFrame with a row for each cluster), ``explanation`` and ``row_names``.
        """
        from jaxclust._cohorts.validation import validate

        check_bool("harmonize", harmonize, optional=True)
        return validate(self, new, X, harmonize)

    def signature(self, max_variables: int | None = None, *, X: Any = None) -> pd.DataFrame:
        """A short list of variables that tells the clusters apart, sized by cross-validation.

        Parameters
        ----------
        max_variables : int, optional
            By default 30, or 5 for each cluster if that is more.
        X : optional
            The fitted table. Only a fit saved by release 0.3 or earlier needs it.

        Returns
        -------
        DataFrame
            Each ``variable``, the ``cluster`` that it marks, its ``direction`` there, and the share
            of that cluster's left-out rows that the list ``recovered``. ``attrs["accuracy"]`` is
            that share of all the rows.
        """
        from jaxclust._cohorts.signature import signature

        check_integer("max_variables", max_variables, optional=True)
        return signature(self, max_variables, X)

    def report(
        self,
        path: str | os.PathLike[str],
        X: Any = None,
        *,
        annotations: Any = None,
        survival: tuple[str, str] | None = None,
        validation: Any = None,
        log_base: float | None = None,
    ) -> Path:
        """Write the results and their plots to ``path``, as one self-contained HTML page.

        Parameters
        ----------
        path : str or path
        X : optional
            The fitted table, which adds a heat map of the data.
        annotations : DataFrame, optional
            What else is known about the rows, matched by name. Each column is set against the
            clusters.
        survival : (time, event), optional
            Two columns of ``annotations``, as in `associate`.
        validation : optional
            A second cohort, or what `validate` gave for it. ``annotations`` may cover its rows too,
            or be a pair of sheets, one for each cohort.
        log_base : float, optional
            As in `markers`.
        """
        from jaxclust._report.page import write_report

        check_is_fitted(self)
        _check_base(log_base)
        return write_report(self, path, X, annotations, survival, validation, log_base)

    def annotate(self, adata: Any, *, key: str = "jaxclust", under: str | None = None) -> None:
        """Write labels, memberships, markers and settings into an AnnData, for scanpy's plots.

        Rows and variables are matched by name. The labels go to ``adata.obs[key]``, and the markers
        to ``adata.uns[key + "_markers"]``; also to ``adata.uns["rank_genes_groups"]``, unless that
        holds anything else.

        For a fit of one cluster's cells, ``under`` names the column of ``obs`` that has that
        cluster. Those cells get labels such as "1,0", and the others keep theirs. If ``key`` is the
        same column, the new one is ``key + "_nested"``.
        """
        from jaxclust._results.annotate import annotate

        check_is_fitted(self)
        annotate(self, adata, key, under)

    def _keep_for_reporting(self, given: Table) -> None:
        """After `_fit`. `given` has the kept columns in the input's units, with their gaps."""
        nuisances = self._nuisances() if hasattr(self, "_nuisances") else None
        self._moments = markers.measure(self, given, nuisances)
        self._reference = reference.kept_of(self, given)
        self._versions = dict(installed_versions())


def _check_base(log_base: Any) -> None:
    if log_base is not None and not (isinstance(log_base, Real) and 1 < float(log_base) < np.inf):
        raise ValueError(f"log_base must be a number above 1, such as 2, not {log_base!r}.")
