"""Several groupings of the same rows, side by side and against the sample sheet."""

import os
from collections.abc import Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import adjusted_mutual_info_score

from jaxclust import plots
from jaxclust._common.messages import counted, held_back
from jaxclust._report.answer import answer
from jaxclust._report.page import figure_of, write_page
from jaxclust._report.pictures import Picture
from jaxclust._report.sections import folded, html_block
from jaxclust._results.annotations import Annotations, annotations_of
from jaxclust._results.attributes import printable
from jaxclust._results.cells import fitted_table
from jaxclust.plots._style import literal

_N_MARKERS, _MOST_COLUMNS = 4, 20
# A column of the sheet that goes with a grouping more closely than this is named beside it.
_CLOSE = 0.3


def overview(fits: Sequence[Any], known: Sequence[Annotations]) -> pd.DataFrame:
    lines = []
    for fit, own in zip(fits, known, strict=True):
        best = fit.markers().sort_values("log_bayes_factor", ascending=False)["variable"].unique()
        line = {
            "structure": fit.structure_,
            "converged": fit.converged_,
            "clusters": fit.n_clusters_,
            "sizes": ", ".join(map(str, np.bincount(fit.labels_))),
            "markers": ", ".join(printable(name, 24) for name in best[:_N_MARKERS]),
        }
        if own.shown:
            line["follows"] = own.shown[0].name if own.shown[0].strength > _CLOSE else ""
        lines.append(line)
    return pd.DataFrame(lines).rename_axis("grouping")


def known_of(fits: Sequence[Any], annotations: Any) -> list[Annotations]:
    first = annotations_of(fits[0], annotations)
    with held_back(UserWarning):  # Of the same absent rows.
        return [first, *(annotations_of(fit, annotations) for fit in fits[1:])]


def write_groupings(
    fits: Sequence[Any], path: str | os.PathLike[str], X: Any, annotations: Any
) -> Path:
    known, table = known_of(fits, annotations), None if X is None else fitted_table(fits[0], X)
    lines = overview(fits, known)
    follows = lines.get("follows", pd.Series("", lines.index))
    n_plain = int(np.sum(lines["structure"] == "groups"))
    lead = (
        f"Found {counted(n_plain, 'grouping')} that one population would not give, and "
        f"{np.sum(lines['structure'] == 'doubtful')} that a continuum might."
    )
    lead += "".join(f" Grouping {at} follows {name}." for at, name in follows.items() if name)
    shown = lines.assign(converged=np.where(lines["converged"], "yes", "no")).reset_index()
    parts = [f'<p class="answer">{escape(lead)}</p>', html_block(shown)]
    if (closeness := _closeness(fits, known)).shape[0] > 1:
        caption = (
            "How closely each grouping goes with each column of the sheet and with the others, "
            "from 0 for chance to 1: adjusted mutual information, or for numbers the share of "
            "their ranks' variance."
        )
        size = (3 + 0.7 * len(fits), 1 + 0.3 * len(closeness))
        parts.append(figure_of(Picture("closeness", (), caption, size, partial(_draw, closeness))))
    for number, (fit, own) in enumerate(zip(fits, known, strict=True)):
        parts += [f"<section><h2>Grouping {number}</h2>", *_parts(fit, table, own), "</section>"]
    title = f"{counted(len(fits), 'grouping')} of {len(fits[0].labels_):,} rows"
    return write_page(path, title, parts)


def _parts(fit: Any, table: Any, known: Annotations) -> list[str]:
    parts = [html_block(" ".join(answer(fit, fit.markers())))]
    if table is not None:

        def draw(figure: Figure) -> None:
            plots.heat_map(fit, table, n_variables=16, annotations=known, ax=figure.subplots())

        caption = "Its best variables. They were chosen to fit it, so the pattern is no proof."
        size = (9, 4 + 0.3 * len(known.shown[:6]))
        parts.append(figure_of(Picture("heat map", (), caption, size, draw)))
    return [*parts, folded("How it was found", html_block(fit.explanation_))]


def _closeness(fits: Sequence[Any], known: Sequence[Annotations]) -> pd.DataFrame:
    sheet = pd.DataFrame([{at.name: at.strength for at in own.shown} for own in known]).T
    sheet = sheet.loc[sheet.max(axis=1).nlargest(_MOST_COLUMNS).index] if len(sheet) else None
    among = [[adjusted_mutual_info_score(a.labels_, b.labels_) for b in fits] for a in fits]
    names = [f"grouping {number}" for number in range(len(fits))]
    return pd.concat([sheet, pd.DataFrame(among, names)]).astype(float).clip(0, 1)


def _draw(closeness: pd.DataFrame, figure: Figure) -> None:
    ax = figure.subplots()
    ax.imshow(closeness, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    ax.set_xticks(closeness.columns)
    ax.set_yticks(range(len(closeness)), [*map(literal, closeness.index)])
    ax.set_xlabel("grouping")
    for (row, column), value in np.ndenumerate(closeness.to_numpy()):
        colour = "white" if value > 0.5 else "black"
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour)
