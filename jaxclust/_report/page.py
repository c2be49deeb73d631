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
import pandas as pd
from matplotlib.figure import Figure

from jaxclust._common.atomic import atomic_write
from jaxclust._report.answer import answer
from jaxclust._report.methods import methods
from jaxclust._report.pictures import Picture, pictures_of
from jaxclust._report.sections import Section, html_block, spelled
from jaxclust._report.summary import sections_of, title_of
from jaxclust._results import tables
from jaxclust._results.annotations import annotations_of
from jaxclust._results.attributes import result
from jaxclust._results.cells import fitted_table
from jaxclust._results.markers import known_markers

_MOST_SHOWN, _MOST_LISTED = 20, 2000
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
    fit: Any, path: str | os.PathLike[str], X: Any = None, annotations: Any = None
) -> Path:
    """Write the page atomically. ``X``, the fitted table, adds a heat map of the data."""
    table = None if X is None or result(fit, "labels_") is None else fitted_table(fit, X)
    known, markers = annotations_of(fit, annotations), known_markers(fit, table)
    pictures = pictures_of(fit, table, markers, known)
    sections = [*sections_of(fit, _MOST_SHOWN, markers, known), methods(fit, markers)]
    parts = [f'<p class="answer">{escape(" ".join(answer(fit, markers)))}</p>']
    parts += [_section(fit, section, pictures, markers) for section in sections]
    body = "\n".join(parts)
    style = (files("jaxclust._report") / "report.css").read_text(encoding="utf-8")
    page = _PAGE.format(title=escape(title_of(fit)), style=style, body=body)
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8")
    return Path(path)


def _section(
    fit: Any, section: Section, pictures: list[Picture], markers: pd.DataFrame | None
) -> str:
    parts = [section.as_html(), *_full_lists(fit, section.title, markers)]
    parts += [_figure(picture) for picture in pictures if section.title in picture.sections]
    converged = result(fit, "converged_") if section.title == "Convergence" else None
    look = "" if converged is None else f' class="{"passed" if converged else "failed"}"'
    look = ' class="caution"' if section.title == "Cautions" else look
    return "\n".join([f"<section{look}>", *parts, "</section>"])


def _full_lists(fit: Any, title: str, markers: pd.DataFrame | None) -> Iterator[str]:
    """Tables too long to stand open."""
    if title == "Clusters":
        noun, table = "rows", tables.labels_table(fit).dropna(axis=1, how="all")
    elif title == "Variables" and len(table := tables.ranked_variables(fit)) > _MOST_SHOWN:
        noun, table = "variables", table.filter(["variable", *tables.SCORES])
    elif title == "Markers" and markers is not None and len(markers) > _MOST_SHOWN:
        best = markers.groupby("cluster").head(max(_MOST_LISTED // markers["cluster"].nunique(), 1))
        extent = "All" if len(best) == len(markers) else "The best"
        listing = html_block(best.rename(columns=spelled))
        yield f"<details><summary>{extent} {len(best)} markers</summary>{listing}</details>"
        return
    else:
        return
    extent = f"All {len(table)}" if len(table) <= _MOST_LISTED else f"The first {_MOST_LISTED}"
    listing = html_block(table[:_MOST_LISTED])
    yield f"<details><summary>{extent} {noun}</summary>{listing}</details>"


def _figure(picture: Picture) -> str:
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
