"""Tell the ids and annotations of a plain table from its values."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxclust._common.messages import counted, listed, warn
from jaxclust._read.files import figures, vocabulary
from jaxclust._read.files.crossings import other_quantities, with_betas
from jaxclust._read.files.grid import Columns, Grid, Reading, Rows, are_whole, named
from jaxclust._read.files.identifiers import find_id_column, numbers_the_rows
from jaxclust._read.files.long_form import read_long_form
from jaxclust._read.files.margins import margin_rows
from jaxclust._read.files.numbers import as_levels, is_zero_padded
from jaxclust._read.files.options import TEXT_ADVICE, Options
from jaxclust._read.files.quantities import Evidence, writes_zero_if_absent
from jaxclust._read.files.strangers import warn_of_strangers
from jaxclust._read.files.summaries import marked

_MOST_LEVELS = 20


def read_plain(
    grid: Grid, options: Options, format: str, samples: Columns | None = None
) -> Reading:
    """Whatever is set aside without being asked for is named in a warning.

    `samples` marks the data columns, where the lines above the header have shown them.
    """
    is_empty = (np.isnan(grid.numbers) & ~grid.is_text).all(axis=0)
    is_blank = named(grid.headings, [""]) & is_empty
    if is_blank.any():
        grid, samples = (
            grid.with_columns(~is_blank),
            None if samples is None else samples[~is_blank],
        )
    text, codes = _text_columns(grid, options), _code_columns(grid)
    if reading := read_long_form(grid, options, text | codes, format):
        return reading

    if samples is None and options.columns is None:
        grid, samples = with_betas(grid)
    asked = named(grid.headings, [*options.annotations, *options.coded_columns])
    picked = None if options.columns is None else options.pick("columns", grid.headings) & ~text
    barred = asked | figures.fixed_headings(grid.headings) & ~text
    if picked is not None:
        barred |= picked & ~marked(grid.headings, vocabulary.names_ids)
    id_column = find_id_column(grid, options, text | codes, barred)
    is_id = np.arange(len(text)) == id_column
    if id_column and vocabulary.names_row_numbers(grid.headings[0]):
        asked[0] |= bool(codes[0] or numbers_the_rows(grid, 0))
    evidence = figures.evidence_of_features(grid, id_column)
    if picked is not None:
        columns = asked | ~picked
    elif samples is not None:
        columns = asked | ~samples
    else:
        columns = asked | text | codes
        columns[0] |= bool(id_column) and numbers_the_rows(grid, 0)
        columns |= figures.figure_columns(grid, ~columns & ~is_id, evidence)
        if not options.keep_text:
            columns |= other_quantities(grid, ~columns & ~is_id, evidence)
    kept_text = np.zeros_like(text)
    if options.keep_text:
        kept_text = text | named(grid.headings, options.coded_columns)
        kept_text &= ~is_id & ~named(grid.headings, options.annotations)

    ids, data = [str(name) for name in grid.ids(id_column)], ~columns & ~is_id
    rows = asked_rows = named(ids, options.annotations)
    if options.rows is not None:
        rows = asked_rows = asked_rows | ~options.pick("rows", ids)
    elif data.any():
        rows = asked_rows | margin_rows(grid, ids, data)
        rows |= figures.figure_rows(grid, ids, data, ~rows)
    if not (data.any() or kept_text.any()):
        advice = f" {TEXT_ADVICE}" if (text & ~is_id).any() else ""
        raise ValueError(f"found only ids and annotations, and no numbers to cluster.{advice}")
    reading = Reading(*grid.divide(id_column, columns, rows), format)

    if picked is None:
        _announce_columns(grid, columns & ~asked & ~is_id & ~kept_text, text, data, evidence)
    if (unasked := rows & ~asked_rows).any():
        shown = listed(np.array(ids)[unasked])
        warn(f"Set aside {counted(unasked.sum(), 'row')} as annotation, not data: {shown}.")
    reading = _with_absent_as_missing(reading, options, evidence)
    if kept_text.any():
        return _with_text(reading, grid, options, kept_text, data, ~rows)
    warn_of_strangers(options.with_codes_missing(reading.values))
    return reading


def _text_columns(grid: Grid, options: Options) -> Columns:
    is_number = ~np.isnan(grid.numbers)
    in_table = is_number.any(axis=1, keepdims=True) | (not is_number.any())
    text = (grid.is_text & in_table).sum(axis=0) > is_number.sum(axis=0)
    if options.keep_text:  # Levels such as 1, 2, 3a and 3b.
        for column in np.flatnonzero((grid.is_text & in_table).any(axis=0) & ~text).tolist():
            levels = grid.ids(column)
            text[column] = levels.nunique() <= min(_MOST_LEVELS, len(levels) / 2)
    return text


def _code_columns(grid: Grid) -> Columns:
    """Whole numbers that their heading or their leading zeros mark as codes."""
    codes = np.zeros(len(grid.headings), bool)
    loci = vocabulary.name_loci(grid.headings)
    for column in np.flatnonzero(are_whole(grid.numbers, axis=0)).tolist():
        heading = grid.headings[column]
        is_named = vocabulary.names_ids(heading) or vocabulary.names_labels(heading)
        codes[column] = (
            (is_named and (bool(heading) or (column == 0 and grid.ids(0).is_unique)))
            or loci[column]
            or (vocabulary.names_row_numbers(heading) and numbers_the_rows(grid, column))
            or is_zero_padded(grid.cells[:200, column])
            or _are_chromosomes(grid, column)
        )
    return codes


def _are_chromosomes(grid: Grid, column: int) -> bool:
    words = set(grid.cells[grid.is_text[:, column], column])
    return (
        "X" in words
        and words <= {"X", "Y", "M", "MT"}
        and len(grid.cells) > 2 * len(words)
        and (np.nanmax(grid.numbers[:, column], initial=0) < 40)
    )


def _announce_columns(
    grid: Grid, aside: Columns, text: Columns, data: Columns, evidence: Evidence
) -> None:
    if not aside.any():
        return
    headings = np.array(grid.headings)
    shown = listed(np.concatenate([headings[aside & ~text], headings[aside & text]]), most=12)
    message = f"Set aside {counted(aside.sum(), 'column')} as annotation, not data: {shown}."
    if (aside & ~text).any():
        message += (
            f" The data are {listed(headings[data], most=3)}; to choose others, give a pattern "
            "as columns (--columns on the command line)."
        )
    if (aside & text).any() and not evidence:
        message += f" {TEXT_ADVICE}"
    warn(message)


def _with_absent_as_missing(reading: Reading, options: Options, evidence: Evidence) -> Reading:
    values = reading.values
    if options.zero_is_missing is None and writes_zero_if_absent(list(values), evidence):
        if n_zeros := int((values.to_numpy() == 0).sum()):
            warn(
                f"Read {counted(n_zeros, 'zero')} as missing: that is how proteomics programs "
                "write an intensity that they did not measure."
            )
        return replace(reading, values=values.mask(values == 0))
    return reading


def _with_text(
    reading: Reading, grid: Grid, options: Options, text: Columns, data: Columns, rows: Rows
) -> Reading:
    """The columns of text, put back among the numbers in the file's order."""
    levels = {
        column: as_levels(grid.ids(column)[rows], options.missing)
        for column in np.flatnonzero(text).tolist()
    }
    numbers = reading.values.set_axis(np.flatnonzero(data), axis=1).reset_index(drop=True)
    both = pd.concat([numbers, pd.DataFrame(levels, dtype=object)], axis=1).sort_index(axis=1)
    both.index, both.columns = reading.values.index, [grid.headings[at] for at in both.columns]
    return replace(reading, values=both)
