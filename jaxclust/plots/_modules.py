"""Modules of genes: a panel each, over the times at which they were measured."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxclust._posterior.partitions import spread
from jaxclust._prepare.courses import times_in
from jaxclust._results.attributes import cluster_name, labels_of
from jaxclust._results.cells import features_of, kept_table
from jaxclust.plots import _style

_MOST_ACROSS, _MOST_LINES = 4, 60


def grid_of(fit: Any) -> tuple[int, int]:
    down = math.ceil(fit.n_clusters_ / _MOST_ACROSS)
    return down, math.ceil(fit.n_clusters_ / down)


def draw_modules(fit: Any, X: Any, ax: Axes | None) -> Axes:
    """The panels take the place of ``ax``. Returns the first."""
    labels, (down, across), names = labels_of(fit), grid_of(fit), fit.column_names_[fit._kept]
    means, rows = fit.means_[:, fit._kept], None
    means = means - np.nanmean(means, axis=1, keepdims=True)
    if X is not None:
        rows = features_of(fit, kept_table(fit, X), logged=True).values
    times = times_in(names)
    places = np.arange(len(names)) if times is None else times
    order = np.argsort(places, kind="stable")
    ax, panels = _style.axes(ax, (2.6 * across, 2.3 * down)), list[Axes]()
    figure, place = ax.figure, ax.get_subplotspec()
    grid = figure.add_gridspec(down, across) if place is None else place.subgridspec(down, across)
    ax.remove()
    for label in range(fit.n_clusters_):
        shared = {"sharex": panels[0], "sharey": panels[0]} if panels else {}
        panels.append(panel := _style.axes(figure.add_subplot(grid[label], **shared)))
        is_flat, mean = label == getattr(fit, "flat_cluster_", None), means[label]
        colour = _style.MUTED if is_flat else _style.colour(label)
        if rows is not None:
            own = np.ma.masked_invalid(rows[labels == label])
            some, mean = own[spread(len(own), _MOST_LINES)], own.mean(axis=0)
            panel.plot(places[order], some[:, order].T, color=colour, alpha=0.2, linewidth=0.6)
        panel.plot(
            places[order], mean[order], color="black" if X is not None else colour, marker="."
        )
        name = _style.literal(cluster_name(fit, label)) + ", flat" * is_flat
        panel.set_title(f"{name} ({np.sum(labels == label)})", fontsize="medium")
        panel.set(xlabel="" if times is None else "time")
        panel.set(ylabel="" if label % across else "less the row's mean")
        if times is None:
            _style.name_ticks(panel, "x", names)
    return panels[0]
