"""Images of the variables that tell the clusters apart."""

from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from jaxclust._cohorts.reference import Cells
from jaxclust._cohorts.validation import Drawn, validation_of
from jaxclust._common.arguments import check_integer
from jaxclust._read.sparse import dense
from jaxclust._read.table import standardise
from jaxclust._results.annotations import annotations_of
from jaxclust._results.attributes import (
    doubt_about_structure,
    labels_of,
    result,
    selects_factors,
    short_name,
)
from jaxclust._results.cells import feature_names, features_of, kept_table
from jaxclust._results.markers import Contrasts, contrasts_of, in_turns
from jaxclust.plots import _style
from jaxclust.plots._bars import MOST_BARS, annotation_bars

_MOST_ROWS, _MOST_WRITTEN_CLUSTERS = 1000, 12
_COLOURS = colormaps["RdBu_r"].with_extremes(bad=_style.MUTED)


def heat_map(
    fit: Any, X: Any, *, n_variables: int = 30, annotations: Any = None, ax: Axes | None = None
) -> Axes:
    """The best ``n_variables`` columns of ``X``, the fitted table, with its rows by cluster.

    The clusters take turns to choose them, from the fit's selected variables if it has any. Each
    is standardised, after the fit's own normalisation; missing cells are grey. ``annotations``, a
    DataFrame matched by name, adds a colour bar for up to six of its columns.

    ``X`` may also be a second cohort, or what ``fit.validate`` gave for one.
    """
    check_integer("n_variables", n_variables)
    if (second := validation_of(fit, X)) is None:
        cells, names = _of_the_fitted(fit, X, n_variables)
    else:
        fit, cells, names = second._as_fit, *_of_a_cohort(second._as_fit.drawn, n_variables)
    labels, bars = labels_of(fit), annotations_of(fit, annotations).shown[:MOST_BARS]
    rows = _style.shown_rows(labels, _MOST_ROWS)
    if bars:
        runs = np.cumsum(np.diff(labels[rows], prepend=0) != 0)
        rows = rows[np.lexsort((pd.factorize(bars[0].values, sort=True)[0][rows], runs))]
    scores = cells[rows]

    ax = _style.axes(ax, (9, 6 + 0.4 * len(bars)))
    _image(ax, scores.T, "standard score")
    ax.set(xticks=[], yticks=[], xlabel=_style.rows_caption(len(rows), len(labels)))
    _style.name_ticks(ax, "x", fit.row_names_[rows])
    _style.name_ticks(ax, "y", names)
    for edge in np.flatnonzero(np.diff(labels[rows])):
        ax.axvline(edge + 0.5, color="black", linewidth=0.8)
    _style.cluster_band(ax, fit, labels[rows])
    annotation_bars(ax, bars, rows)
    return ax


def markers(fit: Any, *, n_variables: int = 30, ax: Axes | None = None) -> Axes:
    """Each cluster's mean of the best ``n_variables`` markers, or its share of a level.

    The numbers are in the input's units, and the colour is their standard score.
    """
    check_is_fitted(fit)
    check_integer("n_variables", n_variables)
    contrasts = contrasts_of(fit)
    marks = np.flatnonzero((contrasts.probabilities > 0.5).any(axis=0))
    if not len(marks):
        raise ValueError(f"This {type(fit).__name__} has no markers to draw.")
    chosen, levels = in_turns(contrasts, n_variables, marks), contrasts.levels
    scores, means = contrasts.standard_means[:, chosen].T, contrasts.means[:, chosen].T

    ax = _style.axes(ax, (7, 1.2 + 0.2 * len(chosen)))
    _image(ax, scores, "mean standard score")
    _style.name_ticks(ax, "x", [short_name(fit, label) for label in contrasts.clusters])
    _style.name_ticks(ax, "y", feature_names(fit, contrasts.columns, levels)[chosen])
    noun = "class" if hasattr(fit, "classes_") else "cluster"
    ax.set_xlabel(f"{noun}\n{fill(doubt_about_structure(fit), 50)}".strip())
    if len(contrasts.clusters) <= _MOST_WRITTEN_CLUSTERS and len(chosen) <= _style.MOST_NAMES:
        for (row, cluster), mean in np.ndenumerate(means):
            is_share = levels is not None and levels[chosen[row]] is not None
            text = f"{mean:.0%}" if is_share else _style.short(mean)
            ink = "white" if abs(scores[row, cluster]) > 1.5 else "black"
            if np.isfinite(mean):
                ax.text(cluster, row, text, ha="center", va="center", color=ink, size="small")
    return ax


def _of_the_fitted(fit: Any, X: Any, most: int) -> tuple[Cells, np.ndarray]:
    table = kept_table(fit, X)
    values, columns, levels = features_of(fit, table, logged=True)
    chosen = _chosen(fit, contrasts_of(fit, table), most)
    if len(chosen) == len(columns):  # The whole table's own order may mean something, as time does.
        chosen = np.sort(chosen)
    return standardise(dense(values[:, chosen])).values, feature_names(fit, columns, levels)[chosen]


def _of_a_cohort(drawn: Drawn, most: int) -> tuple[Cells, np.ndarray]:
    chosen = np.argsort(drawn.peaks[:most], kind="stable")
    return drawn.values[:, chosen], drawn.names[chosen]


def _image(ax: Axes, scores: np.ndarray, meaning: str) -> None:
    limit = _style.SCORE_LIMIT
    image = ax.imshow(
        scores, cmap=_COLOURS, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    shrink = 0.5 if len(scores) > 12 else 1
    ax.figure.colorbar(image, ax=ax, shrink=shrink, pad=0.02, extend="both", label=meaning)


def _chosen(fit: Any, contrasts: Contrasts, most: int) -> np.ndarray:
    among = np.arange(len(contrasts.columns))
    if len(contrasts.clusters) == 1:
        return np.argsort(-contrasts.scatter, kind="stable")[:most]
    chances: Any = None if selects_factors(fit) else result(fit, "inclusion_probabilities_")
    is_scored = np.shape(chances) == fit.column_names_.shape
    if is_scored and (selected := chances[contrasts.columns] > 0.5).any():
        among = among[selected]
    return in_turns(contrasts, most, among)
