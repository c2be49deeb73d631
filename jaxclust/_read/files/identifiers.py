"""Which column names the rows."""

import numpy as np

from jaxclust._common.messages import quoted, warn
from jaxclust._read.files import vocabulary
from jaxclust._read.files.grid import Columns, Grid, are_whole
from jaxclust._read.files.options import Options
from jaxclust._read.files.summaries import marked
from jaxclust._read.kinds import DATE

# Fewer whole numbers than this are often distinct, or in order, by chance.
_FEWEST_SERIAL_NUMBERS = 6


def find_id_column(
    grid: Grid, options: Options, annotations: Columns, barred: Columns
) -> int | None:
    """The first column, unless it only numbers or groups the rows and a later one names them."""
    if options.id_column is not None:
        return None if options.id_column is False else grid.position_of(options.id_column)
    if len(grid.headings) == 1:
        return None
    later, heading = best_later_ids(grid, annotations & ~barred), grid.headings[0]
    if (
        barred[0]
        or vocabulary.names_labels(heading)
        or (annotations[0] and is_outranked(grid, later))
    ):
        return later
    is_whole, ids = are_whole(grid.numbers[:, 0]), grid.ids(0)
    if is_whole and ids.is_unique and later is not None and _yields_to(grid, later):
        return later
    is_named = vocabulary.names_ids(heading)
    if annotations[0]:
        is_group = not ids.is_unique and (not is_named or 2 * ids.nunique() <= len(ids))
        return later if is_group and (later is not None or options.keep_text) else 0
    if is_named and (is_whole or ids.is_unique):
        return 0
    if is_whole and ids.is_unique and grid.is_text[:, 0].sum() > 1:
        return 0
    has_ids = later is not None and any(
        names(grid.headings[later])
        for names in (vocabulary.names_features, vocabulary.names_samples)
    )
    if is_whole and ids.is_unique and not has_ids and _are_serial_numbers(grid):
        warn(
            f"Took the first column, {quoted(heading)}, for ids, because it holds "
            "distinct whole numbers. If it is data, say that there is no id column."
        )
        return 0
    if later is None and not options.keep_text:  # Several visits of each patient.
        subjects = annotations & ~barred & marked(grid.headings, vocabulary.names_subject_ids)
        return int(subjects.argmax()) if subjects.any() else None
    return later


def is_outranked(grid: Grid, later: int | None) -> bool:
    """Whether the first column, be it distinct, holds dates, people's names or other text."""
    first = grid.headings[0]
    if later is None or not first or not grid.ids(later).is_unique:
        return False
    if vocabulary.names_subject_ids(grid.headings[later]):
        is_key = vocabulary.names_ids(first) and not vocabulary.names_people(first)
        return not (is_key and grid.ids(0).is_unique)
    is_plain = not vocabulary.names_ids(first) and vocabulary.words(grid.headings[later]) == "id"
    return (is_plain and not numbers_the_rows(grid, later)) or _are_dates(grid, 0)


def numbers_the_rows(grid: Grid, column: int) -> bool:
    """Whether it holds 0, 1, 2, ... or 1, 2, 3, ..., in any order."""
    numbers = np.sort(grid.numbers[:, column])
    return len(numbers) > 1 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def best_later_ids(grid: Grid, candidates: Columns) -> int | None:
    """Among the later columns: distinct before nearly so, named as ids, and text before numbers."""
    merits = {}
    for column in (np.flatnonzero(candidates[1:]) + 1).tolist():
        heading, ids = grid.headings[column], grid.ids(column)
        is_text, is_named = grid.is_text[:, column].any(), vocabulary.names_ids(heading)
        is_usable = (is_text or is_named) and ids.is_unique
        is_usable &= is_named or not _are_dates(grid, column)
        if vocabulary.names_labels(heading):  # mothur's samples are under "Group".
            is_usable &= heading == "Group" and "numOtus" in grid.headings
        if is_usable or (is_text and is_named and ids.nunique() > 0.8 * len(ids)):
            is_counter = numbers_the_rows(grid, column)
            is_key = vocabulary.names_subject_ids(heading)
            is_name = is_named and not vocabulary.names_people(heading)
            merits[column] = (
                not is_counter or is_key,
                ids.is_unique,
                is_key,
                is_name,
                is_named,
                is_text,
            )
    return max(merits, key=merits.__getitem__, default=None)


def _are_dates(grid: Grid, column: int) -> bool:
    return all(DATE.fullmatch(cell) for cell in grid.ids(column)[:50] if cell)


def _yields_to(grid: Grid, later: int) -> bool:
    """Whether the first column's whole numbers are R's or pandas' row numbers, not Entrez ids."""
    first, other = grid.headings[0], grid.headings[later]
    if grid.is_text[:, 0].any() or numbers_the_rows(grid, later):
        return False
    is_subject = vocabulary.names_features(other) or vocabulary.names_samples(other)
    if numbers_the_rows(grid, 0):
        if vocabulary.names_row_numbers(first):
            return vocabulary.names_ids(other) or "" not in grid.ids(later)
        return is_subject and (vocabulary.words(first) == "id" or not vocabulary.names_ids(first))
    # A filtered table keeps the numbers that its rows had.
    return vocabulary.names_row_numbers(first) and is_subject and "symbol" not in other.lower()


def _are_serial_numbers(grid: Grid) -> bool:
    """Distinct whole numbers that are in order, or are the only whole numbers in the table."""
    first = grid.numbers[:, 0]
    if np.isnan(first).any() or first.min() < 0:
        return False
    steps = np.diff(first)
    if len(first) < _FEWEST_SERIAL_NUMBERS:
        return len(first) > 2 and bool((steps == 1).all())
    return bool((steps > 0).all() or are_whole(grid.numbers[:, 1:], axis=0).mean() < 0.1)
