"""Classification under the spike-and-slab model (Partovi Nia and Davison 2014, section 3.2)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Shaped
from scipy import special
from sklearn.base import ClassifierMixin

from jaxclust._common.messages import listed, quoted
from jaxclust._estimator.arguments import with_arguments
from jaxclust._estimator.base import Table
from jaxclust._estimator.scoring import Draw
from jaxclust._methods.spike_slab import names
from jaxclust._methods.spike_slab.base import SpikeSlabEstimator
from jaxclust._methods.spike_slab.predictive import SpikeSlabLaw
from jaxclust._read.table import Values


@with_arguments
class SpikeSlabClassifier(ClassifierMixin, SpikeSlabEstimator):
    """Assign new types to known classes, or to a class not seen before, selecting variables.

    The model is that of `SpikeSlabClustering`, with the classes as its clusters. A class may have
    a single type.

    Parameters
    ----------
    slab, select_variables, pool_types, fixed, device
        As in `SpikeSlabClustering`.
    class_prior : "uniform", "empirical", dict or array
        "empirical" follows each class's number of types, and counts `new_class` as one. A dict
        or array gives a weight to every entry of `classes_`.
    new_class : str or int, optional
        A label for the previously unseen class, which then ends `classes_`. By default every new
        type belongs to a known class.

    Attributes
    ----------
    classes_, class_prior_
        The columns of `predict_proba`, and their prior probabilities.
    log_bayes_factors_, cluster_log_bayes_factors_, inclusion_probabilities_
        log B_v for each column, log B_vc for each known class and column, and the probability
        that a column is selected.
    hyperparameters_, standard_errors_, on_boundary_, log_likelihood_, bic_
        Estimated given the classes.
    """

    _: KW_ONLY
    slab: str = "gaussian"
    select_variables: bool = True
    pool_types: bool = False
    fixed: Mapping[str, float] | None = None
    class_prior: Any = "uniform"
    new_class: str | int | None = None
    device: Any = None

    _warns_if_transposed = False

    def fit(self, X: Any, y: Any = None, *, groups: Any = None) -> Self:
        """Learn the classes.

        Parameters
        ----------
        X : array, sparse matrix, DataFrame or AnnData, rows x columns
            NaN marks a missing cell, which is integrated out.
        y : array
            Each row's class.
        groups : array, optional
            Each row's type; by default each row is a type of its own.
        """
        return self._fit_input(X, y=y, groups=groups)

    def predict_proba(self, X: Any, *, groups: Any = None) -> Float[np.ndarray, "rows classes"]:
        """The probability of each of `classes_`. Rows that share a group are one new type."""
        scores = self._score_rows(X, groups)[:, : len(self.classes_)]
        with np.errstate(divide="ignore"):
            return special.softmax(scores + np.log(self.class_prior_), axis=1)

    def predict(self, X: Any, *, groups: Any = None) -> Shaped[np.ndarray, " rows"]:
        """The most probable class. Rows that share a group are one new type."""
        best = self.predict_proba(X, groups=groups).argmax(axis=1)
        return self.classes_[best]

    def _check_arguments(self) -> None:
        super()._check_arguments()
        if not isinstance(self.new_class, str | int | np.integer | None):
            raise ValueError(f"new_class must be text, an integer or None, not {self.new_class!r}.")

    def _fit(self, table: Table, y: Any = None, groups: Any = None) -> None:
        known, row_classes = names.number_classes(y, len(table.values))
        row_types, _ = names.number_types(groups, len(table.values))
        labels = names.classes_of_types(row_classes, row_types, table)
        self.classes_ = self._with_new_class(known)
        self.class_prior_ = self._prior(np.bincount(labels, minlength=len(self.classes_)).clip(1))
        surface = self._surface(table, row_types, labels)
        estimate = surface.maximise()
        self._keep_estimate(surface, estimate, len(table.values))
        self._keep_evidence(table, surface.problem, estimate.values, labels)
        self._explain("given the classes")
        self._row_classes = row_classes
        self._keep_law(table, row_types, labels, range(len(known), len(known) + 1))

    def _predictive_of(self, draw: Draw, fitted: Values) -> SpikeSlabLaw:
        shares = np.append(self.class_prior_, 0.0)[: self._type_labels.max() + 2]
        return replace(super()._predictive_of(draw, fitted), shares=shares)

    def _with_new_class(
        self, known: Shaped[np.ndarray, " known"]
    ) -> Shaped[np.ndarray, " classes"]:
        if self.new_class is None:
            return known
        if self.new_class in known.tolist():
            raise ValueError(f"new_class={quoted(self.new_class)} is already a class of y.")
        if isinstance(self.new_class, str) != isinstance(known[0], str):
            raise ValueError(
                f"new_class={quoted(self.new_class)} must be text if the classes of y are text, "
                "and otherwise an integer, such as -1."
            )
        return np.append(known, self.new_class)

    def _prior(self, n_types: Shaped[np.ndarray, " classes"]) -> Float[np.ndarray, " classes"]:
        given, classes = self.class_prior, self.classes_.tolist()
        if isinstance(given, str):
            given = {"uniform": np.ones(len(classes)), "empirical": n_types}.get(given)
        elif hasattr(given, "keys"):
            given = [given[name] for name in classes] if set(given.keys()) == set(classes) else None
        try:
            weights = np.asarray(given, float)
        except (TypeError, ValueError):
            weights = np.empty(0)
        if weights.shape != n_types.shape or not (
            weights.min() >= 0 and 0 < weights.sum() < np.inf
        ):
            raise ValueError(
                "class_prior must be 'uniform', 'empirical', or a weight of at least 0 for each of "
                f"{listed(classes)}, not {quoted(self.class_prior)}."
            )
        return weights / weights.sum()
