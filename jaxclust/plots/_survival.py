"""Kaplan and Meier's curves by cluster."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxclust._cohorts.validation import Validation
from jaxclust._results import association
from jaxclust._results.annotations import matched_sheet
from jaxclust._results.attributes import cluster_name
from jaxclust._results.survival import Curves
from jaxclust.plots import _style


def survival(
    fit: Any, sheet: Any, survival: tuple[str, str] = ("time", "event"), *, ax: Axes | None = None
) -> Axes:
    """Each cluster's Kaplan-Meier curve, in a 95% band that allows for the doubt about its members.

    ``sheet`` and ``survival`` are as in ``fit.associate``. ``fit`` may be what ``validate`` gave.
    """
    fit = fit._as_fit if isinstance(fit, Validation) else fit
    frame = matched_sheet(sheet, fit.row_names_, "sheet")[0]
    curves = association.of_survival(fit, association.Doubt.of(fit), frame, survival)[1]
    return draw_curves(fit, curves, survival[0], ax)


def draw_curves(fit: Any, curves: Curves, time: str, ax: Axes | None) -> Axes:
    ax = _style.axes(ax)
    for label, (line, lower, upper) in enumerate(zip(*curves[1:], strict=True)):
        if np.isfinite(line).any():
            colour, name = _style.colour(label), _style.literal(cluster_name(fit, label))
            ax.step(curves.times, line, where="post", color=colour, label=name)
            ax.fill_between(curves.times, lower, upper, step="post", color=colour, alpha=0.15, lw=0)
    ax.set(xlabel=_style.literal(time), ylabel="share without the event", ylim=(0, 1.02))
    _style.side_legend(ax)
    return ax
