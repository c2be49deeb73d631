"""What the plots share: their axes, the clusters' colours, and names that stay text."""

from collections.abc import Sequence
from typing import Any, Literal, cast

import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from jaxclust._posterior.partitions import spread
from jaxclust._read.table import standardise
from jaxclust._results.attributes import CONTAMINATION, cluster_name, printable, short_name
from jaxclust._results.attributes import MUTED as MUTED
from jaxclust._results.attributes import colour as colour

INK = "#2b5d8a"
MOST_NAMES = 60
MOST_IN_LEGEND = 15
SCORE_LIMIT = 2.5
# The top of the band of clusters, in inches over its image.
BAND = 0.22
_LETTERS_IN_BAND = 90


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4)) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(name: Any, longest: int = 44) -> str:
    """Matplotlib would read the text between two dollar signs as mathematics."""
    return printable(name, longest).replace("$", r"\$")


def short(number: float) -> str:
    return f"{number:.0f}" if 100 <= abs(number) < 1e6 else f"{number:z.3g}"


def name_ticks(ax: Axes, axis: Literal["x", "y"], names: Sequence[Any] | np.ndarray) -> bool:
    """Write the names at 0, 1, ... if there is room, and say whether there was."""
    if len(names) > MOST_NAMES:
        return False
    texts = [literal(name, 24 if axis == "x" else 44) for name in names]
    upright = axis == "x" and len(texts) * max(map(len, texts)) > 64
    size = "x-small" if len(texts) > 40 else "small"
    ticks = ax.xaxis if axis == "x" else ax.yaxis
    ticks.set_ticks(range(len(texts)), texts, fontsize=size, rotation=90 if upright else 0)
    return True


def side_legend(ax: Axes, title: str | None = None) -> None:
    if 1 < len(ax.get_legend_handles_labels()[0]) <= MOST_IN_LEGEND:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, title=title)


def strip_above(ax: Axes, bottom: float, height: float) -> Axes:
    """Axes as wide as ``ax``, whose place over it is in inches."""
    inches = ax.figure.dpi_scale_trans + ScaledTranslation(0, 1, cast(Any, ax.transAxes))
    frame = blended_transform_factory(ax.transAxes, inches)
    return ax.inset_axes((0, bottom, 1, height), transform=frame)


def cluster_band(ax: Axes, fit: Any, labels: Int[np.ndarray, " shown"]) -> None:
    """A coloured, named band over an image whose columns are sorted by cluster."""
    band = strip_above(ax, 0.03, BAND - 0.03)
    band.set(xlim=(0, len(labels)), ylim=(0, 1))
    band.set_axis_off()
    for label, start, size in zip(
        *np.unique(labels, return_index=True, return_counts=True), strict=True
    ):
        band.axvspan(start, start + size, color=colour(label), linewidth=0)
        if (room := int(_LETTERS_IN_BAND * size / len(labels))) >= 2:
            name = str(cluster_name(fit, label) if label < 0 else short_name(fit, label))
            text = literal(name if len(name) <= room else f"{name[: room - 1]}.")
            band.text(start + size / 2, 0.45, text, ha="center", va="center", color="white", size=8)


def shown_rows(labels: Int[np.ndarray, " rows"], most: int) -> Int[np.ndarray, " shown"]:
    """Rows in order of cluster, contamination last, thinned evenly but for the small clusters."""
    order = np.argsort(np.where(labels == CONTAMINATION, labels.max() + 1, labels), kind="stable")
    clusters = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    fewest = max(most // max(40, len(clusters)), 1)
    shares = (max(round(most * len(rows) / len(labels)), fewest) for rows in clusters)
    pairs = zip(clusters, shares, strict=True)
    return np.concatenate([rows[spread(len(rows), share)] for rows, share in pairs])


def rows_caption(n_shown: int, n_rows: int) -> str:
    return "rows, by cluster" if n_shown == n_rows else f"{n_shown} of {n_rows} rows, by cluster"


def explained(values: np.ndarray, labels: Int[np.ndarray, " rows"]) -> np.ndarray:
    """The share of each column's variance that lies between the clusters, but for outliers."""
    scores = np.nan_to_num(standardise(values).values).clip(-SCORE_LIMIT, SCORE_LIMIT)
    groups = (scores[labels == label] for label in np.unique(labels))
    between = sum(len(group) * group.mean(axis=0) ** 2 for group in groups)
    return np.round(between / len(labels), 12)
