"""Plots of the variables."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxclust._read.sparse import dense
from jaxclust._results.attributes import (
    CONTAMINATION,
    cluster_name,
    fitted_profiles,
    labels_of,
    required,
    result,
)
from jaxclust._results.cells import feature_names, features_of, fitted_table, kept_table
from jaxclust._results.markers import contrasts_of
from jaxclust._results.moments import moments_of
from jaxclust._results.tables import variables_table
from jaxclust.plots import _style
from jaxclust.plots._modules import draw_modules


def inclusion(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Each variable's inclusion probability, in the input's order; dark if it is above 0.5."""
    required(fit, "inclusion_probabilities_", "a fit that selects variables")
    table = variables_table(fit)
    chances = table["inclusion_probability"].fillna(0).to_numpy()
    places, colours = np.arange(len(table)), np.where(chances > 0.5, _style.INK, _style.MUTED)
    ax = _style.axes(ax, (8, 3.2))
    if _style.name_ticks(ax, "x", table["variable"].to_numpy()):
        ax.bar(places, chances, color=colours)
    else:
        ax.scatter(places, chances, s=8, c=colours, linewidths=0, rasterized=True, clip_on=False)
        ax.set_xlabel("column, in the input's order")
    ax.axhline(0.5, color="grey", linestyle="--", linewidth=0.8)
    ax.set(ylabel="inclusion probability", ylim=(0, 1.03))
    return ax


def profiles(fit: Any, X: Any = None, *, ax: Axes | None = None) -> Axes:
    """A line for each cluster over the columns: its fitted means or shifts.

    Given ``X``, the fitted table, the lines are its rows' means, in a band between their quartiles.
    A fit with categorical columns shows the shares of their levels. A fit with
    ``normalize="profile"`` gets a panel for each module, on a true time axis, in place of ``ax``.
    """
    if getattr(fit, "normalize", None) == "profile":
        return draw_modules(fit, X, ax)
    labels, names = labels_of(fit), fit.column_names_
    bands: list[pd.DataFrame] = []
    if any(levels is not None for levels in result(fit, "levels_") or []):
        contrasts = contrasts_of(fit)
        is_level = pd.notna(contrasts.levels)
        names = feature_names(fit, contrasts.columns, contrasts.levels)[is_level]
        kind, lines = "share", pd.DataFrame(contrasts.means[:, is_level])
    elif X is not None:
        kind, (lines, bands) = "mean", _observed(fit, X)
    elif (fitted := fitted_profiles(fit)) is not None:
        kind, lines = fitted[0], pd.DataFrame(fitted[1])
    else:
        raise ValueError(
            f"This {type(fit).__name__} has no means_ or shifts_ of the input's columns. "
            "Pass the fitted table too, as in profiles(fit, X)."
        )

    ax, places = _style.axes(ax, (8, 4)), np.arange(lines.shape[1])
    is_named = _style.name_ticks(ax, "x", names)
    look: dict[str, Any] = {"marker": "."} if is_named else {"linewidth": 0.7, "rasterized": True}
    for label, line in lines.iterrows():
        name = f"{_style.literal(cluster_name(fit, label))} ({np.sum(labels == label)})"
        colour = _style.colour(label)
        ax.plot(places, line, color=colour, label=name, **look)
        if bands:
            low, high = (band.loc[label] for band in bands)
            ax.fill_between(places, low, high, color=colour, alpha=0.15, linewidth=0)
    ax.set(ylabel=kind, xlabel="" if is_named else "column, in the input's order")
    _style.side_legend(ax)
    return ax


def _observed(fit: Any, X: Any) -> tuple[pd.DataFrame, list[pd.DataFrame]]:
    """The means of the rows, at one depth if the fit saw to that, and their quartiles."""
    labels, table = labels_of(fit), fitted_table(fit, X)
    if hasattr(fit, "_comparable"):
        table = kept_table(fit, table)
    values = features_of(fit, table, logged=False).values
    means = pd.DataFrame(table.expand(moments_of(values, labels).means, np.nan))
    if table.is_sparse and values.shape[1] > _style.MOST_NAMES:
        return means, []
    clustered = labels != CONTAMINATION
    groups = pd.DataFrame(table.expand(dense(values)[clustered], np.nan)).groupby(labels[clustered])
    return means.loc[list(groups.groups)], [groups.quantile(0.25), groups.quantile(0.75)]
