"""What every fit can tell of itself."""

import os
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from jaxclust._read.table import Table
from jaxclust._results import markers
from jaxclust._results.attributes import installed_versions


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
    }

    def summary(self) -> Any:
        """The verdict on convergence, the clusters and the variables that separate them."""
        from jaxclust._report.summary import summarise

        check_is_fitted(self)
        return summarise(self)

    def markers(self, X: Any = None) -> pd.DataFrame:
        """Which variables mark which cluster, best first within each.

        Parameters
        ----------
        X : optional
            The fitted table. Only a fit saved by release 0.1 needs it.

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
        if X is None and not markers.has_contrasts(self) and hasattr(self, "markers_"):
            return self.markers_.rename(columns={"shift": "effect"})
        return markers.markers_table(self, markers.contrasts_of(self, X))

    def report(
        self, path: str | os.PathLike[str], X: Any = None, *, annotations: Any = None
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
        """
        from jaxclust._report.page import write_report

        check_is_fitted(self)
        return write_report(self, path, X, annotations)

    def annotate(self, adata: Any, *, key: str = "jaxclust") -> None:
        """Write labels, memberships, markers and settings into an AnnData, for scanpy's plots.

        Rows and variables are matched by name. The labels go to ``adata.obs[key]``, and the markers
        to ``adata.uns[key + "_markers"]``; also to ``adata.uns["rank_genes_groups"]``, unless that
        holds the markers of another grouping.
        """
        from jaxclust._results.annotate import annotate

        check_is_fitted(self)
        annotate(self, adata, key)

    def _keep_for_reporting(self, given: Table) -> None:
        """After `_fit`. `given` has the kept columns in the input's units, with their gaps."""
        nuisances = self._nuisances() if hasattr(self, "_nuisances") else None
        self._moments = markers.measure(self, given, nuisances)
        self._versions = dict(installed_versions())
