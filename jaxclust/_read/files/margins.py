"""The lines above and below a table's values that describe its columns: units, limits, labels."""

import re
from itertools import pairwise

import numpy as np

from jaxclust._read.files import vocabulary
from jaxclust._read.files.grid import Columns, Grid, Rows, are_whole
from jaxclust._read.files.summaries import marked

_MOST_LINES = 30


def margin_rows(grid: Grid, ids: list[str], data: Columns) -> Rows:
    """Text under the numbers, labels just below the header, and a block of notes at the end."""
    numbers = grid.numbers[:, data]
    words = grid.is_text[:, data].sum(axis=1)
    # One word in an otherwise empty row is a slip, unless the row has no id, as one of units.
    is_named = np.array([bool(name) and name[0] != "#" for name in ids])
    rows = (words > is_named) & np.isnan(numbers).all(axis=1)
    # Units written as dashes read as missing values.
    rows[0] |= not ids[0] and all(ids[1:]) and np.isnan(numbers[0]).all()
    for row, name in enumerate(ids):
        is_label = vocabulary.names_labels(name) and are_whole(numbers[row])
        if not (is_label or rows[row] or vocabulary.names_quality(name)):
            break
        rows[row] = True
    # As "Age" is between the header and "Sex", over ids that have numbers in them.
    is_numbered = np.array([bool(re.search(r"\d", name)) for name in ids[: 10 * _MOST_LINES]])
    top = rows[: min(is_numbered.argmax(), _MOST_LINES) * (is_numbered.mean() > 0.5)]
    top[: np.flatnonzero(top & is_named[: len(top)]).max(initial=0)] = True
    return rows | _footer(grid, ids, data, rows)


def sample_rows(grid: Grid, id_column: int) -> Rows:
    """The rows of a sample sheet that are samples, as is any that shares a level with others."""
    is_number, ids = ~np.isnan(grid.numbers), list(grid.ids(id_column))
    numeric = is_number.sum(axis=0) > grid.is_text.sum(axis=0)
    numeric[id_column] = False
    rows = margin_rows(grid, ids, numeric)
    if numeric.any():
        rows |= marked(ids, vocabulary.names_tallies) | marked(ids, vocabulary.names_total)
        rows |= marked(ids, vocabulary.names_centre)
    footer = _footer(grid, ids, numeric, rows)
    for column in np.flatnonzero(~numeric).tolist() if rows.any() else ():
        cells = grid.ids(column)
        rows &= ~(cells.isin(cells[~rows]) & grid.is_text[:, column])
    return ~(rows | footer)


def _footer(grid: Grid, ids: list[str], data: Columns, known: Rows) -> Rows:
    """The last blocks between empty lines, if mostly notes or without the samples' own text."""
    found, steps = np.zeros_like(known), np.diff(grid.lines)
    gaps = 1 + np.flatnonzero(steps > steps.min(initial=len(ids)))
    for start, end in reversed(list(pairwise([*gaps.tolist(), len(ids)]))):
        is_note = known[start:end].copy()
        for names in (vocabulary.names_tallies, vocabulary.names_quality, vocabulary.names_centre):
            is_note |= marked(ids[start:end], names)
        samples = grid.is_text[:start][~known[:start]]
        is_bare = not grid.is_text[start:end, ~data & samples.all(axis=0)].any(axis=0).all()
        is_footer = is_note.mean() >= 0.5 or (is_bare and is_note.any())
        if not (is_footer and len(samples) and end - start <= _MOST_LINES):
            break
        found[start:] = True
    return found
