"""The part of its table that a fit keeps, against which other cohorts are set."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxclust._posterior.partitions import spread
from jaxclust._read.sparse import dense
from jaxclust._read.table import Table
from jaxclust._results.attributes import labels_of
from jaxclust._results.cells import features_of, kept_table
from jaxclust._results.moments import moments_of

Cells = Float[np.ndarray, "rows features"]
Labels = Int[np.ndarray, " rows"]

_MOST_ROWS, _MOST_CELLS = 1000, 2**21


class Reference(NamedTuple):
    """Fitted rows on the scale that the fit compared them on, less what its covariates explain.

    `units` is the same for replicates. `slopes` are those on the covariates' terms, if there were
    any. The names of the fields are part of a saved fit.
    """

    values: Cells
    labels: Labels
    units: Int[np.ndarray, " rows"]
    columns: Int[np.ndarray, " features"]
    levels: Shaped[np.ndarray, " features"] | None
    slopes: Float[np.ndarray, "terms features"]

    @property
    def is_number(self) -> Bool[np.ndarray, " features"]:
        return np.ones(len(self.columns), bool) if self.levels is None else pd.isna(self.levels)

    def with_features(self, chosen: np.ndarray) -> Self:
        levels = None if self.levels is None else self.levels[chosen]
        values, slopes = self.values[:, chosen], self.slopes[:, chosen]
        return type(self)(values, self.labels, self.units, self.columns[chosen], levels, slopes)

    def without_nuisances(self, values: Cells) -> Cells:
        """Other rows, less what looks like the fit's batches. Their own need not be known."""
        if not len(self.slopes):
            return values
        means = moments_of(self.values, self.labels).means
        centre = pd.DataFrame(means).mean().to_numpy()
        design = np.nan_to_num(np.vstack([self.slopes, means - centre]))
        amounts = np.nan_to_num(values - centre) @ np.linalg.pinv(design, 1e-8)
        return values - amounts[:, : len(self.slopes)] @ self.slopes


def kept_of(fit: Any, table: Table) -> dict[str, Any] | None:
    """A `Reference` as plain data. `table` has the kept columns in the input's units."""
    labels = getattr(fit, "labels_", None)
    if labels is None or labels.max() < 0:
        return None
    rows = _balanced(labels)
    some = table.with_rows(rows)
    values, columns, levels = features_of(fit, some, logged=True)
    if len(rows) * len(columns) > _MOST_CELLS:
        # By variance and not by cluster, so that cross-validation on these columns stays fair.
        scatter = moments_of(values, np.zeros(len(rows), int)).scatter[0]
        widest = np.sort(np.argsort(-scatter, kind="stable")[: _MOST_CELLS // len(rows)])
        values, columns = values[:, widest], columns[widest]
        levels = None if levels is None else levels[widest]
    values, slopes = dense(values), np.zeros((0, len(columns)))
    if (nuisances := fit._nuisances() if hasattr(fit, "_nuisances") else None) is not None:
        slopes = _slopes(nuisances[rows], values, labels[rows])
        values = values - (nuisances[rows] - nuisances.mean(axis=0)) @ slopes
    units = getattr(fit, "row_leaves_", np.arange(len(labels)))[rows]
    return Reference(_compact(values), labels[rows], units, columns, levels, slopes)._asdict()


def reference_of(fit: Any, X: Any = None) -> Reference:
    """From what the fit kept; ``X``, the fitted table, is read only if it kept nothing."""
    if labels_of(fit).max() < 0:
        raise ValueError("No fitted row is in a cluster, so there is nothing to compare with.")
    kept = getattr(fit, "_reference", None)
    if kept is None:
        kept = _of_small_table(fit) if X is None else kept_of(fit, kept_table(fit, X))
    if kept is None:
        raise ValueError(
            f"This {type(fit).__name__} was saved by a release that did not keep its rows. Pass "
            "the fitted table as X=, or refit."
        )
    reference = Reference(**kept)
    return reference._replace(values=reference.values.astype(float))


def _of_small_table(fit: Any) -> dict[str, Any] | None:
    """An older fit may have its table all the same, for the clusters' means."""
    values, moments = getattr(fit, "_given", {}).get("values"), getattr(fit, "_moments", None)
    if values is None or moments is None:
        return None
    if moments["levels"] is None:
        return kept_of(fit, Table(values, fit.row_names_, fit.column_names_, fit._kept))
    rows = _balanced(fit.labels_)
    features = moments["columns"], moments["levels"]
    return Reference(values[rows], fit.labels_[rows], rows, *features, values[:0])._asdict()


def _balanced(labels: Labels) -> Int[np.ndarray, " chosen"]:
    """Rows of every cluster, with the large clusters thinned first."""
    clusters = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    caps = np.arange(1, _MOST_ROWS + 1)
    totals = np.minimum.outer(caps, [len(rows) for rows in clusters]).sum(axis=1)
    cap = max(int(np.sum(totals <= _MOST_ROWS)), 1)
    return np.sort(np.concatenate([rows[spread(len(rows), cap)] for rows in clusters]))


def _slopes(nuisances: Float[np.ndarray, "rows terms"], values: Cells, labels: Labels) -> Cells:
    """Fitted within the clusters, so that a batch that is rich in one takes none of it."""
    terms, cells = pd.DataFrame(nuisances), pd.DataFrame(values)
    within = [(at - at.groupby(labels).transform("mean")).fillna(0) for at in (terms, cells)]
    return np.linalg.lstsq(within[0], within[1], rcond=1e-6)[0]


def _compact(values: Cells) -> Cells:
    """Single precision, unless that would lose a column's variation."""
    with np.errstate(all="ignore"):
        single = values.astype(np.float32)
        reach = np.fmax.reduce(values) - np.fmin.reduce(values)
        is_lost = (np.abs(single - values) > 1e-3 * reach) & (reach > 0)
    return np.array(values) if is_lost.any() else single
