"""ContaminatedMixture: Bartolucci and Chiaromonte's mixture, by EM or by sampling."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted
from tqdm.auto import tqdm

from jaxclust._common import arguments
from jaxclust._common.messages import warn
from jaxclust._estimator.arguments import with_arguments
from jaxclust._estimator.base import Table
from jaxclust._estimator.sampled import Problem, is_watched
from jaxclust._estimator.scoring import Draw
from jaxclust._methods.contaminated import fitting, rows, starts, structures
from jaxclust._methods.contaminated.means import mean_model
from jaxclust._methods.contaminated.predictive import ContaminatedLaw, SampledLaw, corners_of
from jaxclust._methods.contaminated.problem import Frame
from jaxclust._methods.contaminated.sampling import SampledContamination
from jaxclust._read.conversion import as_table
from jaxclust._read.table import Values
from jaxclust._sampling.devices import agreed
from jaxclust.models.contaminated import Mixture

_CONTAMINATION, _UNSURE = -1, -2


@with_arguments
class ContaminatedMixture(ClusterMixin, SampledContamination):
    """Gaussian clusters of many rows, with outliers, missing cells and modelled means.

    Parameters
    ----------
    n_clusters : int or None
        The number of Gaussian components (C). None chooses it by BIC, or samples it.
    covariance : str, list of str or None
        Three letters for the size (sigma), the scale profile (nu) and the correlation (Omega):
        U unconstrained, E equal across clusters, F fixed. "UUU" is a full covariance for each
        cluster and "EFF" one sphere for all. BIC chooses from a list; None lists all that suit.
    mean_designs : matrix, list of matrices or None
        Each mean is its design times free coefficients; see `jaxclust.designs`. One matrix serves
        all clusters. A list has one for each cluster, with None for a free mean.
    shared_coefficients : list of lists of (design, column), or None
        The coefficients of each inner list are equal: ``[[(0, 1), (1, 1)]]`` gives the first two
        linear trends one slope.
    contamination : "auto" or bool
        Whether a uniform term takes the outliers. "auto" leaves it out of small and wide tables,
        and where the data do not call for it.
    fixed_size, fixed_profile, fixed_correlation
        The parts marked F: the mean variance, the columns' relative standard deviations (None:
        equal) and the correlation matrix (None: the identity).
    confidence : float
        The probability (gamma) at which a row counts as confidently placed.
    n_init : int
        Restarts, beside the paper's sequential start.
    max_iter, tol
        EM stops after `max_iter` iterations, or when three gain less than `tol` a row.
    max_search_rows : int or None
        Starts and models are compared on at most this many rows; the winner is fitted to all.
    max_clusters : int or None
        The largest count considered. EM goes to 40 at most if this is None.
    method : {"em", "mcmc"}
        Maximum likelihood, or the posterior of the model with free means and full covariances.
    n_chains, n_warmup, n_draws, n_temperatures, temperatures, checkpoint
        For "mcmc", as in the other samplers.
    progress : bool or None
        Show a progress bar; None shows it in a terminal or a notebook.
    device : None, "cpu", "gpu" or jax.Device
        Where to compute. None obeys `jax.default_device`, and else goes by the table's size.
    vectorize : bool or None
        True runs the program that a GPU gets, on any device.
    random_state : int, generator or None

    Attributes
    ----------
    labels_, confident_labels_ : one a row
        Largest cluster first; -1 is contamination. The second has -2 below `confidence`.
    membership_, contamination_probabilities_
        Rows x clusters, and one a row; together they sum to 1.
    means_, covariances_, weights_, contamination_weight_, covariance_, n_clusters_
        The parameters, and the structure's letters.
    log_likelihood_, bic_, n_iter_, bic_table_
        For "em". ``bic_ = 2 log L - r log n``; the table lists every model tried, best first.
    mean_coefficients_, design_indices_
        With `mean_designs`: each cluster's coefficients, and which design it has.
    idata_, n_clusters_posterior_, similarity_
        For "mcmc".
    """

    n_clusters: int | None = None
    _: KW_ONLY
    covariance: str | Sequence[str] | None = None
    mean_designs: Any = None
    shared_coefficients: Sequence[Sequence[tuple[int, int]]] | None = None
    contamination: bool | str = "auto"
    fixed_size: float = 1.0
    fixed_profile: ArrayLike | None = None
    fixed_correlation: ArrayLike | None = None
    confidence: float = 0.8
    n_init: int = 10
    max_iter: int = 1000
    tol: float = 1e-7
    max_search_rows: int | None = 20_000
    max_clusters: int | None = None
    method: str = "em"

    _saved: ClassVar = {
        "frame": "_frame",
        "means": "_means",
        "scales": "_scales",
        "correlations": "_correlations",
        "sources": "_sources",
        "constants": "_constants",
    }
    _integrates_missing = True
    # Genes are what this model usually clusters.
    _warns_if_transposed = False

    def fit(self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the mixture to the rows of ``X``; a row of weight w counts as w copies of itself."""
        self._fit_input(X, sample_weight=sample_weight)
        self._sources, self._constants = np.arange(len(self._kept)), np.zeros(len(self._kept))
        if not self._kept.all():
            whole = X.expand(X.values, np.nan) if isinstance(X, Table) else as_table(X).values
            self._sources, self._constants = rows.column_sources(whole, self._kept)
        self.means_ = self._all_columns(self._means + self._frame["origin"], self._constants)
        return self

    @property
    def covariances_(self) -> Float[np.ndarray, "clusters columns columns"]:
        """Built on use, since uncorrelated columns need not be stored as matrices."""
        scales, sources = self._all_columns(self._scales, 0.0), self._sources
        if self._correlations is None:
            correlations = sources[:, None] == sources
        else:
            correlations = self._correlations[:, sources[:, None], sources]
        return scales[:, :, None] * correlations * scales[:, None, :]

    def predict(self, X: Any) -> Int[np.ndarray, " rows"]:
        """The most probable cluster of each row, or -1 for contamination."""
        values = self._new_rows(X)
        with self._computing():
            return rows.classify(values, *self._model()).argmax(1) + _CONTAMINATION

    def impute(self, X: Any, *, return_std: bool = False) -> Any:
        """``X`` with each missing cell replaced by its expectation, given the rest of its row.

        A DataFrame stays one. `return_std` adds each cell's standard deviation, 0 where observed.
        A column that was wholly missing in the fit stays missing.
        """
        check_is_fitted(self)
        table = as_table(X)
        values, missing = self._new_rows(X), np.isnan(table.values)
        with self._computing():
            filled, deviations = rows.impute(values, *self._model())
        results: list[Any] = [
            np.where(missing, self._all_columns(filled, self._constants), table.values),
            np.where(missing, self._all_columns(deviations, 0 * self._constants), 0),
        ]
        if isinstance(X, pd.DataFrame):
            same_shape = X.shape == missing.shape
            columns = X.columns if same_shape else table.column_names
            results = [pd.DataFrame(result, X.index, columns) for result in results]
        return tuple(results) if return_std else results[0]

    def _all_columns(self, per_kept_column: Values, otherwise: ArrayLike) -> Values:
        return np.where(self._sources >= 0, per_kept_column[:, self._sources], otherwise)

    def _model(self) -> tuple[Frame, Mixture]:
        weights = np.append(self.contamination_weight_, self.weights_)
        fields: Any = weights, self._means, self._scales, self._correlations
        return Frame(**self._frame), Mixture(*fields)

    def _predict_proba(self, values: Values) -> Float[np.ndarray, "rows clusters"]:
        return rows.classify(values, *self._model())[:, 1:]

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.check_choice("method", self.method, ("em", "mcmc"))
        if not isinstance(self.contamination, bool | np.bool_) and (
            not isinstance(self.contamination, str) or self.contamination != "auto"
        ):
            raise ValueError(
                f"contamination must be True, False or 'auto', not {self.contamination!r}; "
                "its weight is estimated."
            )
        arguments.check_positive("fixed_size", self.fixed_size)
        arguments.check_number("confidence", self.confidence, 0, 1)
        arguments.check_integer("n_init", self.n_init, least=0)
        arguments.check_integer("max_iter", self.max_iter)
        arguments.check_number("tol", self.tol, 0)
        arguments.check_integer("max_search_rows", self.max_search_rows, least=100, optional=True)
        names = () if self.covariance is None else structures.check_structures(self.covariance)
        for part, name in enumerate(("fixed_profile", "fixed_correlation"), start=1):
            if names and getattr(self, name) is not None and all(n[part] != "F" for n in names):
                raise ValueError(
                    f"{name} is given, but covariance={self.covariance!r} estimates it."
                )
        if self.method == "mcmc":
            modelled = self.mean_designs is not None or self.shared_coefficients
            if modelled or names not in ((), ("UUU",)):
                raise ValueError(
                    "method='mcmc' samples free means and full covariances: leave covariance, "
                    "mean_designs and shared_coefficients at None, or use method='em'."
                )
        elif self.checkpoint is not None:
            raise ValueError("checkpoint is for method='mcmc'; EM keeps no draws to resume from.")

    def _settings(self, table: Table, chosen: fitting.ChosenRows) -> fitting.Settings:
        seen = ~np.isnan(chosen.sample)
        seen = seen[seen.any(1)]
        means = mean_model(self.mean_designs, self.shared_coefficients, self.n_clusters, table.kept)
        listed = len(means.matrices) if means and len(means.matrices) > 1 else None
        covariance = "UUU" if self.method == "mcmc" else self.covariance
        return fitting.Settings(
            structures.structures_for(covariance, len(seen), seen.shape[1], seen.mean()),
            self.n_clusters or listed,
            self.max_clusters,
            structures.fixed_parts(
                self.fixed_size, self.fixed_profile, self.fixed_correlation, table.kept
            ),
            means,
            self.contamination,
            int(self.n_init),
            int(self.max_iter),
            float(self.tol),
            self.confidence,
        )

    def _fit(self, table: Table, sample_weight: ArrayLike | None = None) -> None:
        if self.method == "mcmc":
            self._check_sampling(table.values, sample_weight)
        weights = fitting.check_weights(sample_weight, len(table.values))
        if self.method == "mcmc":
            mixture, membership = self._sample_mixture(table.values, self._problem_for(table))
        else:
            outcome, settings = self._maximise(table, weights, agreed(self._seed()))
            mixture = starts.live(outcome.fit.mixture)
            membership = rows.classify(table.values, outcome.frame, mixture)
        sizes = np.bincount(membership.argmax(1), weights, membership.shape[1])[1:]
        order = np.argsort(-sizes, kind="stable")
        self._store(starts.select(mixture, order), membership[:, np.append(0, order + 1)])
        if self.method == "em":
            self._store_maximum(outcome, settings, order)
            self._keep_predictive(corners_of(table.values))
        self._row_weights = None if sample_weight is None else weights

    def _pose(self, table: Table, seed: int) -> Problem:
        # EM decides part of the model, which may not vary with the seed.
        outcome = self._maximise(table, fitting.check_weights(None, len(table.values)), 0)[0]
        return self._pose_mixture(table.values, outcome, seed)

    def _maximise(
        self, table: Table, weights: Float[np.ndarray, " rows"], seed: int
    ) -> tuple[fitting.Outcome, fitting.Settings]:
        generator = np.random.default_rng(seed)
        chosen = fitting.choose_rows(table.values, weights, self.max_search_rows, generator)
        settings = self._settings(table, chosen)
        watched = is_watched() if self.progress is None else self.progress
        with tqdm(desc="EM", unit=" models", disable=not watched) as bar:
            outcome = fitting.fit_mixture(chosen, settings, generator, lambda fit: bar.update())
        self._frame, self.covariance_ = outcome.frame._asdict(), outcome.fit.structure
        return outcome, settings

    def _predictive_of(self, draw: Draw, fitted: Values) -> ContaminatedLaw | SampledLaw:
        """Of its rows, a maximum keeps only the corners of their box."""
        frame, mixture = self._model()
        if draw:
            return SampledLaw(frame, draw, fitted)
        return ContaminatedLaw.of_maximum(frame, mixture, fitted)

    def _store(self, mixture: Mixture, membership: Float[np.ndarray, "rows clusters+1"]) -> None:
        weights, self._means, self._scales, self._correlations = jax.device_get(mixture)
        self.contamination_weight_, self.weights_ = float(weights[0]), weights[1:]
        self.contamination_probabilities_, self.membership_ = membership[:, 0], membership[:, 1:]
        self.labels_ = membership.argmax(1) + _CONTAMINATION
        confident = membership.max(1) >= self.confidence
        self.confident_labels_ = np.where(confident, self.labels_, _UNSURE)
        self.n_clusters_ = len(self.weights_)

    def _store_maximum(
        self, outcome: fitting.Outcome, settings: fitting.Settings, order: Int[np.ndarray, " k"]
    ) -> None:
        fit = outcome.fit
        self.log_likelihood_, self.bic_, self.n_iter_ = fit.log_likelihood, fit.bic, fit.n_steps
        self.bic_table_ = outcome.table
        if settings.means is not None:
            slots = np.flatnonzero(fit.mixture.weights[1:])[order]
            fitted = settings.means.coefficients(outcome.frame.origin + fit.mixture.means)
            self.mean_coefficients_ = [fitted[slot] for slot in slots]
            self.design_indices_ = slots % len(settings.means.matrices)
        self.hyperparameters_ = {
            "covariance": fit.structure,
            "n_parameters": fit.n_parameters,
            "contamination_weight": self.contamination_weight_,
        }
        trouble = fitting.trouble(
            fit, settings, len(set(np.unique(self.labels_)) - {_CONTAMINATION})
        )
        self.converged_ = trouble is None
        self.convergence_message_ = trouble or "EM reached a maximum of the likelihood."
        if trouble:
            warn(trouble, ConvergenceWarning)
