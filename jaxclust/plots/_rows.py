"""Plots of the rows and their clusters."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from jaxclust._posterior import partitions
from jaxclust._results.attributes import (
    cluster_name,
    counts_by_resampling,
    draws_of,
    factor_names,
    labels_of,
    own_probabilities,
    required,
)
from jaxclust._results.tables import SURE
from jaxclust.plots import _style

_MOST_SIMILARITY_ROWS, _MOST_DRAWS, _MOST_POINTS = 500, 2000, 5000
_SAMPLED = "a fit that samples partitions"


def similarity(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Heat map of how often two rows share a cluster, in order of cluster.

    Of more than 500 rows an even sample is shown, and the whole matrix is never built.
    """
    labels = labels_of(fit)
    rows = _style.shown_rows(labels, _MOST_SIMILARITY_ROWS)
    matrix = _similarity_of(fit, rows)

    # Within a cluster, rows that travel together stand together.
    tree = hierarchy.linkage(squareform(1 - matrix, checks=False), "average")
    runs = np.cumsum(np.diff(labels[rows], prepend=0) != 0)
    order = np.lexsort((np.argsort(hierarchy.leaves_list(tree)), runs))
    rows, matrix = rows[order], matrix[np.ix_(order, order)]

    ax = _style.axes(ax, (6.5, 5.6))
    image = ax.imshow(matrix, cmap="Blues", vmin=0, vmax=1, interpolation="nearest", aspect="auto")
    ax.figure.colorbar(image, ax=ax, shrink=0.6, label="probability of sharing a cluster")
    ax.set(xticks=[], yticks=[], xlabel=_style.rows_caption(len(rows), len(labels)))
    _style.name_ticks(ax, "y", fit.row_names_[rows])
    _style.cluster_band(ax, fit, labels[rows])
    return ax


def _similarity_of(fit: Any, rows: np.ndarray) -> np.ndarray:
    draws, n_rows = draws_of(fit, "partitions").get("labels"), len(fit.row_names_)
    if draws is None or len(rows) == n_rows:
        return required(fit, "similarity_", _SAMPLED)[np.ix_(rows, rows)]
    if draws.shape[-1] == n_rows:
        # Labels must count from 0, and contamination is -1.
        return partitions.similarity(partitions.thin(draws[..., rows], _MOST_DRAWS) + 1)
    # The chains saw only some of the rows, and the others were predicted.
    membership = required(fit, "membership_", _SAMPLED)[rows]
    return np.maximum(membership @ membership.T, np.eye(len(rows))).clip(max=1)


def cluster_count(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Bars of the posterior probability of each number of clusters."""
    posterior = required(fit, "n_clusters_posterior_", _SAMPLED)
    counts = np.flatnonzero(posterior)
    ax = _style.axes(ax, (5, 3))
    ax.bar(counts, posterior[counts], color=_style.INK)
    meaning = "share of resamples" if counts_by_resampling(fit) else "posterior probability"
    ax.set(xlabel="number of clusters", ylabel=meaning)
    ax.set_xlim(max(counts[0] - 1.6, 0.4), counts[-1] + 1.6)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def factors(fit: Any, *, pair: tuple[int, int] | None = None, ax: Axes | None = None) -> Axes:
    """The rows on two factors, coloured by cluster; hollow if their probability is under 0.9.

    ``pair`` indexes the columns of ``factors_``. By default they are the two that the clusters
    explain best. A lone factor is plotted against the rows' positions.
    """
    scores, labels = required(fit, "factors_", "FactorMixture"), labels_of(fit)
    names, n_factors = factor_names(fit), scores.shape[1]
    if pair is None:
        best = np.sort(np.argsort(-_style.explained(scores, labels), kind="stable")[:2])
        pair = (best[0], best[1]) if n_factors > 1 else (1, 0)
    elif len(pair) != 2 or not all(index in range(n_factors) for index in pair):
        raise ValueError(f"pair must be two indices from 0 to {n_factors - 1}, not {pair!r}.")
    scores, names = np.column_stack([scores, np.arange(len(labels))]), [*names, "row"]

    rows = _style.shown_rows(labels, _MOST_POINTS)
    unsure, crowded = own_probabilities(fit) < SURE, len(rows) > 500
    ax = _style.axes(ax)
    for label in dict.fromkeys(labels[rows]):
        own, colour = rows[labels[rows] == label], _style.colour(label)
        own = own[np.argsort(unsure[own], kind="stable")]  # The legend copies the first point.
        ax.scatter(
            scores[own, pair[0]],
            scores[own, pair[1]],
            s=6 if crowded else 30,
            facecolors=np.where(unsure[own], "white", colour),
            edgecolors=colour,
            label=_style.literal(cluster_name(fit, label)),
            rasterized=crowded,
        )
    ax.set(xlabel=_style.literal(names[pair[0]]), ylabel=_style.literal(names[pair[1]]))
    _style.side_legend(ax)
    return ax
