"""The report: the summary with its pictures, as one HTML file that needs no other."""

import base64
import io
import os
import threading
import warnings
from collections.abc import Iterator
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxclust._cohorts.validation import Validation, validate, validation_of
from jaxclust._common.atomic import atomic_write
from jaxclust._report.answer import answer
from jaxclust._report.methods import methods
from jaxclust._report.outcomes import Sheet, sample_sheet, second_cohort
from jaxclust._report.pictures import Picture, pictures_of, pictures_of_cohort
from jaxclust._report.sections import Section, folded, html_block, spelled
from jaxclust._report.summary import sections_of, title_of
from jaxclust._results import tables
from jaxclust._results.annotations import Annotations, names_any
from jaxclust._results.attributes import named, result
from jaxclust._results.cells import fitted_table
from jaxclust._results.markers import known_markers

_MOST_SHOWN, _MOST_LISTED = 20, 2000
# These come first and stand open. The others fold away.
_OPEN = (
    "Convergence",
    "Cautions",
    "Tables",
    "Modules",
    "Heat map",
    "Sample sheet",
    "Second cohort",
    "Its sample sheet",
    "Clusters",
    "Classes",
    "Markers",
)
# On a narrow screen a picture scrolls, rather than shrink until its names cannot be read.
_LEAST_SCALE = 0.65
# Text is left to the browser, which has the fonts for names in any script.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "jaxclust", "font.size": 9}
# Matplotlib has one set of settings a process: a second thread would restore the first's style.
_DRAWING = threading.Lock()

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<h1>{title}</h1>
{body}
</body>
</html>
"""


def write_report(
    fit: Any,
    path: str | os.PathLike[str],
    X: Any = None,
    annotations: Any = None,
    survival: Any = None,
    second: Any = None,
    log_base: float | None = None,
) -> Path:
    """Write the page atomically. ``X``, the fitted table, adds a heat map of the data."""
    table = validation = None
    if result(fit, "labels_") is not None:
        validation = validation_of(fit, X)
        table = None if X is None or validation else fitted_table(fit, X)
    if second is not None:
        validation = validation_of(fit, second) or validate(fit, second, table, None)
    own, its = _shared_out(annotations, fit, validation)
    markers = known_markers(fit, table, log_base)
    sheet = Sheet.of(fit, own, survival if own is not None or its is None else None, _MOST_SHOWN)
    pictures = pictures_of(fit, table, markers, sheet, survival)
    sections = sections_of(fit, _MOST_SHOWN, markers, Annotations([], []))
    sections += [
        Section(name, [])
        for name in ("Modules", "Heat map")
        if any(name in at.sections for at in pictures)
    ]
    if blocks := sample_sheet(fit, sheet, _MOST_SHOWN):
        sections.append(Section("Sample sheet", blocks))
    sheets = [sheet]
    if validation is not None:
        cohort = validation._as_fit
        sheets.append(Sheet.of(cohort, its, None if its is None else survival, _MOST_SHOWN))
        pictures += pictures_of_cohort(fit, validation, sheets[1], survival)
        sections.append(Section("Second cohort", second_cohort(validation)))
        if blocks := sample_sheet(cohort, sheets[1], _MOST_SHOWN):
            sections.append(Section("Its sample sheet", blocks))
    sections.sort(key=lambda at: (*_OPEN, at.title).index(at.title))
    sections.append(methods(fit, markers, sheets, validation is not None))
    parts = [f'<p class="answer">{escape(" ".join(answer(fit, markers)))}</p>']
    parts += [_section(fit, section, pictures, markers) for section in sections]
    return write_page(path, title_of(fit), parts)


def write_page(path: str | os.PathLike[str], title: str, parts: list[str]) -> Path:
    body = "\n".join(parts)
    style = (files("jaxclust._report") / "report.css").read_text(encoding="utf-8")
    page = _PAGE.format(title=escape(title), style=style, body=body)
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
    return Path(path)


def _shared_out(annotations: Any, fit: Any, validation: Validation | None) -> tuple[Any, Any]:
    """The sheet for the fitted rows and for the second cohort's, or None where it has none."""
    if validation is not None and isinstance(annotations, tuple) and len(annotations) == 2:
        return annotations[0], annotations[1]
    if annotations is None or validation is None:
        return annotations, None
    own, its = (names_any(annotations, at) for at in (fit.row_names_, validation.row_names))
    if own and its and np.isin(validation.row_names.astype(str), fit.row_names_.astype(str)).any():
        its = False  # Two rows of one name need not be one patient.
    return annotations if own or not its else None, annotations if its else None


def _section(
    fit: Any, section: Section, pictures: list[Picture], markers: pd.DataFrame | None
) -> str:
    title = section.title
    figures = "\n".join(figure_of(picture) for picture in pictures if title in picture.sections)
    text = "\n".join([section.html_body(), *_full_lists(fit, title, markers)])
    if title == "Clusters" and figures:
        figures = folded("Pictures of the clusters", figures)
    elif title == "Markers" and figures:
        text, figures = figures, folded("The best markers of each cluster", text)
    elif "sheet" in title.lower():
        text, figures = figures, text
    heading, body = f"<h2>{escape(title)}</h2>", f"{text}\n{figures}"
    if title not in _OPEN:
        return f'<section class="folded">{folded(heading, body)}</section>'
    converged = result(fit, "converged_") if title == "Convergence" else None
    if converged:
        return f'<section class="passed">{folded("<h2>Converged</h2>", body)}</section>'
    look = "" if converged is None else ' class="failed"'
    look = ' class="caution"' if title == "Cautions" else look
    return f"<section{look}>\n{heading}\n{body}\n</section>"


def _full_lists(fit: Any, title: str, markers: pd.DataFrame | None) -> Iterator[str]:
    """Tables too long to stand open."""
    if title == "Clusters":
        noun, table = "rows", tables.labels_table(fit).dropna(axis=1, how="all")
    elif title == "Variables" and len(table := tables.ranked_variables(fit)) > _MOST_SHOWN:
        noun, table = "variables", table.filter(["variable", *tables.SCORES])
    elif title == "Markers" and markers is not None and len(markers) > _MOST_SHOWN:
        best = markers.groupby("cluster").head(max(_MOST_LISTED // markers["cluster"].nunique(), 1))
        extent = "All" if len(best) == len(markers) else "The best"
        listing = html_block(named(fit, best).rename(columns=spelled))
        yield folded(f"{extent} {len(best)} markers", listing)
        return
    else:
        return
    extent = f"All {len(table)}" if len(table) <= _MOST_LISTED else f"The first {_MOST_LISTED}"
    yield folded(f"{extent} {noun}", html_block(named(fit, table[:_MOST_LISTED])))


def figure_of(picture: Picture) -> str:
    image = io.BytesIO()
    with _DRAWING, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=picture.size, layout="constrained")
        picture.draw(figure)
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><div><img alt="{escape(picture.name)}" src="{source}" '
        f'style="min-width:{_LEAST_SCALE * picture.size[0]:.1f}in"></div>'
        f"<figcaption>{escape(picture.caption)}</figcaption></figure>"
    )
