"""Take batches and numeric nuisances out of a table, and leave its clusters in.

Centring each batch also removes the clusters' differences when batches hold them in unequal
shares. Here a mixture with the covariates in it is fitted to the leading factors, and every column
is then regressed on its memberships and the covariates together.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import linalg, special

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._prepare.confounding import confounding
from jaxclust._prepare.design import (
    Coding,
    Design,
    as_levels,
    design_of,
    fit_codings,
    nuisances_of,
)
from jaxclust._prepare.projections import Directions, fit_projection
from jaxclust._prepare.reduction import share_units
from jaxclust._prepare.steps import Step
from jaxclust._read.table import Table, Values, standardise
from jaxclust._search import shifted_mixture
from jaxclust._search.shifted_mixture import Membership, Nuisances, Points

_SEARCHED_ROWS, _SEARCHED_ROWS_A_BATCH = 2000, 30
_MOST_WHOLE_COLUMNS = 16
# The prior variance of a mean or an effect in the columns, where it only breaks ties.
_VAGUE = 1e3
_FILLING_ROUNDS = 12


@dataclass(eq=False)
class RemoveCovariates(Step, saved_as="covariates"):
    """For a dense table that has covariates. It keeps its columns and its missing cells.

    `standardize` says whether to look for clusters in standardised columns; None does so unless
    there are many columns of like variance. `learnt` has the coefficients in the input's units.
    """

    standardize: bool | None = None
    codings: list[Coding] = field(default_factory=list)
    learnt: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def fit(self, table: Table) -> Table:
        covariates = self._covariates(table)
        self.codings = fit_codings(covariates)
        if not self.codings:
            return table
        nuisances = nuisances_of(self.codings, design_of(self.codings, covariates))
        scores, centre, scale = standardise(table.values)
        directions, fit = self._mixture(scores, scale, nuisances)
        variances = np.full_like(fit.variances, _VAGUE)
        variances[1] = fit.variances[1]
        coefficients, residuals = _regress(
            scores, nuisances, fit.membership, fit.weights, variances
        )
        clusters, effects = np.split(coefficients * scale, [-len(nuisances.source)])
        self.learnt = {
            "centre": centre,
            "clusters": clusters.reshape(*fit.clusters.shape[:2], -1),
            "effects": effects,
            "own": nuisances.batches[: nuisances.n_own],
            "to_white": directions @ fit.whitening / scale[:, None],
            "weights": fit.membership.mean(axis=0),
            "own_variance": float(fit.variances[1]),
            "shift_variance": float(max(fit.variances[0], *fit.variances[2:], 1)),
        }
        spread, labels = np.maximum(residuals.std(axis=0), 1e-6), fit.membership.argmax(axis=1)
        residuals /= spread
        for at, coding in enumerate(self.codings):
            mine = nuisances.source == at
            removed = nuisances.design[:, mine] @ (effects[mine] / (scale * spread))
            if note := confounding(coding, covariates[coding["name"]], labels, removed, residuals):
                self.notes.append(note)
                warn(note)
        return self.transform(table)

    def transform(self, table: Table) -> Table:
        """Rows of a new batch are adjusted together, so each one's result depends on the rest."""
        if not self.codings:
            return table
        design, clusters = self.design(table), self.learnt["clusters"]
        values = table.values - design @ self.learnt["effects"]
        own = design[:, self.learnt["own"]]
        if own.any() and len(clusters) > 1:
            terms, to_white = np.column_stack([np.ones(len(own)), own]), self.learnt["to_white"]
            logits = shifted_mixture.log_densities(
                self._white(values), terms, clusters @ to_white, np.eye(to_white.shape[1])
            )
            membership = special.softmax(logits + np.log(self.learnt["weights"]), axis=1)
            for shares, cluster in zip(membership.T, clusters, strict=True):
                values -= (shares[:, None] * own) @ cluster[1:]
        for rows in self._new_batches(self._covariates(table)):
            values[rows] -= self._shifts_of_new_batch(values[rows])
        return replace(table, values=values)

    def design(self, table: Table) -> Design:
        """The table's covariates as numbers, with a column for each fitted batch."""
        return design_of(self.codings, self._covariates(table))

    def log_jacobian(self, table: Table) -> Float[np.ndarray, " rows"]:
        """That of a shift, which the step is within each cluster."""
        return np.zeros(len(table.row_names))

    def sentence(self) -> str:
        if not self.codings:
            return ""
        described = [
            f"{quoted(coding['name'])} "
            f"({counted(len(coding['levels']), 'level') if 'levels' in coding else 'linear'})"
            for coding in self.codings
        ]
        done = (
            f"Removed the effects of the {'covariates' if described[1:] else 'covariate'} "
            f"{', '.join(described)}, estimated together with the groups in a mixture model."
        )
        return " ".join([done, *self.notes])

    def _covariates(self, table: Table) -> pd.DataFrame:
        given = pd.DataFrame() if table.covariates is None else table.covariates
        names = [coding["name"] for coding in self.codings]
        if absent := [name for name in names if name not in given.columns]:
            raise ValueError(
                f"The fit allowed for {listed(absent)}, so new rows need that too: pass covariates "
                f"with {'those columns' if absent[1:] else 'that column'}. A new batch may have "
                "any new name."
            )
        return given

    def _mixture(
        self, scores: Values, scale: np.ndarray, nuisances: Nuisances
    ) -> tuple[Directions, shifted_mixture.Fit]:
        """On the principal axes within the batches, which no number of batches can crowd out."""
        (n_rows, n_columns), one = scores.shape, np.ones((len(scores), 1))
        alone, vague = nuisances._replace(n_own=0), np.full(3 + nuisances.source.max(), _VAGUE)
        coefficients, residuals = _regress(scores, alone, one, one, vague)
        filled = alone.regressors(one) @ coefficients + residuals
        spread = np.maximum(residuals.std(axis=0), 1e-3)
        deviations = spread * scale / scale.max()
        is_narrow = n_columns <= _MOST_WHOLE_COLUMNS
        is_uneven = not share_units(deviations)
        standardize = (is_narrow or is_uneven) if self.standardize is None else self.standardize
        weights = 1 / spread if standardize else scale / scale.max()
        usual = n_columns if is_narrow else int(np.ceil(np.log2(n_rows))) + 2
        count = max(1, min(usual, (n_rows - len(nuisances.source)) // 4))
        columns = np.argsort(-deviations, kind="stable")
        while True:
            chosen = residuals[:, columns] * weights[columns]
            axes = fit_projection(chosen, "pca", count)["directions"]
            unit = np.exp(np.log((chosen @ axes).std(axis=0)).mean())
            directions = np.zeros((n_columns, axes.shape[1]))
            directions[columns] = weights[columns, None] * axes / unit
            fit = _searched(filled @ directions, nuisances)
            # Groups that show in few columns are lost among the rest, but raise their variances.
            columns = columns[: len(columns) // 5]
            if len(fit.clusters) > 1 or standardize or len(columns) < _MOST_WHOLE_COLUMNS:
                return directions, fit

    def _white(self, values: Values) -> Points:
        return np.nan_to_num(values - self.learnt["centre"]) @ self.learnt["to_white"]

    def _new_batches(self, covariates: pd.DataFrame) -> list[Int[np.ndarray, " rows"]]:
        """The rows of each level that the fit did not have, if there are two or more."""
        batches = []
        for coding in self.codings:
            if "levels" in coding:
                levels = pd.Series(as_levels(covariates[coding["name"]]))
                new = levels[~levels.isin(coding["levels"] + coding["alone"])]
                groups = new.groupby(new).groups
                batches += [np.asarray(rows) for rows in groups.values() if len(rows) > 1]
                if alone := [level for level, rows in groups.items() if len(rows) == 1]:
                    warn(
                        f"The covariate {quoted(coding['name'])} has new levels with only one row "
                        f"({listed(alone)}). The shift of a batch of one cannot be estimated, so "
                        "those rows were not adjusted. Predict a new batch's rows together."
                    )
        return batches

    def _shifts_of_new_batch(self, values: Values) -> Values:
        means, to_white = self.learnt["clusters"][:, 0], self.learnt["to_white"]
        spread = self.learnt["shift_variance"]
        membership = shifted_mixture.align(self._white(values), means @ to_white, spread)
        if len(means) > 1 and np.ptp(membership.argmax(axis=1)) == 0:
            warn(
                f"The {len(values)} rows of a new batch look like one group, so the batch's shift "
                "cannot be told from their cluster. They were given the nearest."
            )
        gaps = values - self.learnt["centre"] - membership @ means
        observed, gaps = ~np.isnan(gaps), np.nan_to_num(gaps)
        shift = gaps.sum(axis=0) / (observed.sum(axis=0) + 1 / spread)
        sizes = membership.T @ observed + 1 / self.learnt["own_variance"]
        return shift + membership @ (membership.T @ (observed * (gaps - shift)) / sizes)


def _searched(points: Points, nuisances: Nuisances) -> shifted_mixture.Fit:
    """Among some rows of every batch, then refined on all."""
    order = np.random.default_rng(0).permutation(len(points))
    ranks = pd.Series(order).groupby(nuisances.strata[order]).cumcount().to_numpy()
    is_searched = (np.arange(len(order)) < _SEARCHED_ROWS) | (ranks < _SEARCHED_ROWS_A_BATCH)
    rows = np.sort(order[is_searched])
    fit = shifted_mixture.best_fit(points[rows], nuisances.with_rows(rows))
    if is_searched.all():
        return fit
    adjusted, terms = points - nuisances.design @ fit.effects, nuisances.within_cluster()
    logits = shifted_mixture.log_densities(adjusted, terms, fit.clusters, fit.whitening)
    return shifted_mixture.refine(points, nuisances, special.softmax(logits, axis=1))


def _regress(
    scores: Values,
    nuisances: Nuisances,
    membership: Membership,
    weights: Membership,
    variances: np.ndarray,
) -> tuple[Float[np.ndarray, "coefficients columns"], Values]:
    """Ridge coefficients and residuals. Missing cells are filled with their fitted values."""
    regressors, weighted = nuisances.regressors(membership), nuisances.regressors(weights)
    products = nuisances.products(weighted)
    root = linalg.cho_factor(
        products + np.diag(1 / variances[nuisances.kinds(membership.shape[1])])
    )
    missing, filled = np.isnan(scores), np.nan_to_num(scores)
    for _ in range(_FILLING_ROUNDS if missing.any() else 1):
        coefficients = linalg.cho_solve(root, weighted.T @ filled)
        fitted = regressors @ coefficients
        filled[missing] = fitted[missing]
    filled -= fitted
    return coefficients, filled
