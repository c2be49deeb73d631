"""Which pictures a fit's report shows, and what their captions say."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxclust import plots
from jaxclust._report.outcomes import Sheet
from jaxclust._results.attributes import draws_of, fitted_profiles, result
from jaxclust._results.markers import has_contrasts
from jaxclust._results.tables import ranked_variables
from jaxclust.plots._bars import MOST_BARS
from jaxclust.plots._modules import grid_of
from jaxclust.plots._runs import draw_traces
from jaxclust.plots._style import MOST_NAMES
from jaxclust.plots._survival import draw_curves

_MOST_MARKERS = 32
_CAPTIONS = {
    "markers": "Each cluster's mean of the best markers, in the input's units, or its share.",
    "alternatives": (
        "How the rows flow from each number of clusters to the next, in the colours of the "
        "clusters reported. Hollow blocks mark a count that the data do not support."
    ),
    "similarity": "How often two rows share a cluster. Dark blocks are firm clusters.",
    "cluster_count": "How likely each number of clusters is.",
    "factors": "The rows on the two factors that matter most. Hollow points are uncertain.",
    "dendrogram": "The order in which clusters merged, coloured by the clustering reported.",
    "profiles": "Each cluster's profile over the variables.",
    "heat_map": (
        "The variables that best separate the clusters, each standardised; with one cluster, those "
        "that vary most. They were chosen to fit the clusters, so the pattern is no further proof."
    ),
    "cohort": (
        "The second cohort on the variables that best separate the fitted rows. It had no say in "
        "which those are, but its rows are sorted by how they were placed."
    ),
    "survival": "Kaplan-Meier curves, in 95% bands that allow for the doubt about membership.",
    "inclusion": "The probability that each one differs between clusters.",
    "bic": "The BIC of each model tried. The ring marks the one reported.",
    "tempering": "Swaps between neighbouring temperatures. A rate near zero breaks the ladder.",
    "traces": (
        "Left: each chain's draws, which should overlap and show no trend. Right: their ranks "
        "among all chains' draws, which should follow the dashed line."
    ),
}


class Picture(NamedTuple):
    name: str
    sections: tuple[str, ...]
    caption: str
    size: tuple[float, float]
    draw: Callable[[Figure], object]


def pictures_of(
    fit: Any, X: Any, markers: pd.DataFrame | None, sheet: Sheet, survival: Any
) -> list[Picture]:
    """Every plot that the fit has the results for."""
    pictures = []

    def has(*names: str) -> bool:
        return any(result(fit, name) is not None for name in names)

    def add(
        plot: Callable[..., object], size: tuple[float, float], *sections: str, **more: Any
    ) -> None:
        name = plot.__name__

        def draw(figure: Figure) -> None:
            plot(fit, ax=figure.subplots(), **more)

        pictures.append(Picture(name.replace("_", " "), sections, _CAPTIONS[name], size, draw))

    if has("labels_"):
        if draws_of(fit, "partitions"):
            add(plots.similarity, (6.5, 5.6), "Clusters")
        if np.count_nonzero(result(fit, "n_clusters_posterior_")) > 1:
            add(plots.cluster_count, (5, 2.4), "Clusters")
        if has("factors_"):
            add(plots.factors, (6.5, 4), "Clusters")
        if has("linkage_"):
            add(plots.dendrogram, (9, 5.5), "Clusters")
        kind, _ = fitted_profiles(fit) or (None, None)
        is_mixed = result(fit, "levels_") is not None  # Its columns share no unit.
        if getattr(fit, "normalize", None) == "profile":
            add(plots.profiles, (9, 2.4 * grid_of(fit)[0]), "Modules", X=X)
        elif not is_mixed and (kind == "shift" or (kind and len(fit.column_names_) <= MOST_NAMES)):
            add(plots.profiles, (8, 3.8), "Clusters")
        if X is not None:
            size = _heat_map_size(sheet, len(fit.column_names_))
            add(plots.heat_map, size, "Heat map", X=X, annotations=sheet.annotations)
        pictures += _curves(fit, sheet, survival, "Sample sheet")
        if has("alternatives_") and len(result(fit, "alternatives_")) > 1:
            add(plots.alternatives, (9, 4), "Other counts")
    if has_contrasts(fit) and markers is not None and len(markers):
        n_shown = min(len(markers.filter(["variable", "level"]).drop_duplicates()), _MOST_MARKERS)
        size = (min(4.5 + 0.45 * markers["cluster"].nunique(), 9), max(0.8 + 0.19 * n_shown, 2))
        add(plots.markers, size, "Markers", n_variables=_MOST_MARKERS)
    if "inclusion_probability" in (variables := ranked_variables(fit)) and len(variables):
        add(plots.inclusion, (8, 3), "Variables", "Factors")
    if has("bic_table_") and len(result(fit, "bic_table_")) > 1:
        add(plots.bic, (6.5, 3.5), "Models compared")
    if has("tempering_"):
        add(plots.tempering, (6, 2.8), "Tempering")
    if traces := {name: at for name, at in draws_of(fit, "posterior").items() if at.ndim == 2}:
        size = (9, 0.5 + 1.2 * len(traces))
        caption = _CAPTIONS["traces"]
        pictures.append(Picture("traces", ("Draws",), caption, size, partial(draw_traces, traces)))
    return pictures


def pictures_of_cohort(fit: Any, validation: Any, sheet: Sheet, survival: Any) -> list[Picture]:
    def draw(figure: Figure) -> None:
        plots.heat_map(fit, validation, annotations=sheet.annotations, ax=figure.subplots())

    cohort = validation._as_fit
    size = _heat_map_size(sheet, len(cohort.drawn.names))
    heat_map = Picture("second cohort", ("Second cohort",), _CAPTIONS["cohort"], size, draw)
    return [heat_map, *_curves(cohort, sheet, survival, "Its sample sheet")]


def _heat_map_size(sheet: Sheet, n_variables: int) -> tuple[float, float]:
    return 9, 2.4 + 0.12 * min(n_variables, 30) + 0.4 * len(sheet.annotations.shown[:MOST_BARS])


def _curves(fit: Any, sheet: Sheet, survival: Any, section: str) -> list[Picture]:
    if (curves := sheet.curves) is None:
        return []

    def draw(figure: Figure) -> None:
        draw_curves(fit, curves, survival[0], figure.subplots())

    return [Picture("survival", (section,), _CAPTIONS["survival"], (6.5, 3), draw)]
