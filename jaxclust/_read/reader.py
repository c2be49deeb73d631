"""Read the files that analysts bring. The contents decide the format, not the name."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxclust._common.messages import listed, quoted
from jaxclust._read.files.decoding import ZIP_MARK, decoded
from jaxclust._read.files.exports import read_export
from jaxclust._read.files.expression import read_expression
from jaxclust._read.files.formats import contents_of
from jaxclust._read.files.frames import Frame, frame_grid, read_frame
from jaxclust._read.files.geo import geo_samples, read_geo
from jaxclust._read.files.grid import Grid, Reading
from jaxclust._read.files.header import header_and_body, text_header_and_body
from jaxclust._read.files.layout import read_plain
from jaxclust._read.files.numbers import kinds_of, spelled_as
from jaxclust._read.files.options import Options
from jaxclust._read.files.records import (
    DELIMITER_NAMES,
    Record,
    filled,
    find_delimiter,
    split_records,
)
from jaxclust._read.files.sheets import sheet_of, typed
from jaxclust._read.files.workbooks import XLS_MARK, workbook_records


def read_table(
    path: str | os.PathLike[str],
    *,
    id_column: str | Literal[False] | None = None,
    annotations: str | Sequence[str] = (),
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    columns: str | Sequence[str] | None = None,
    rows: str | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] = (),
    zero_is_missing: bool | None = None,
    long_form: Sequence[str] | Literal[False] | None = None,
    keep_text: bool | str | Sequence[str] = False,
) -> pd.DataFrame:
    """Read a table of numbers, laid out as in the file.

    Reads delimited text, workbooks, Parquet, Stata, SAS, SPSS, h5ad, zarr, loom, Cell Ranger's
    output, Matrix Market, BIOM, FCS, ADAT, GCT, PCL and GEO's files, compressed or not. What
    programs write beside the measurements is set aside. Whatever an argument does not settle is
    detected; a guess that could be wrong comes with a warning.

    Parameters
    ----------
    path : str or path
    id_column : str or False, optional
        The heading of the column that names the rows; False if none does.
    annotations : str or sequence of str
        Columns, or rows, to leave out although they hold numbers, such as a dose or a class.
    header : bool, optional
        Whether a line names the columns.
    delimiter : str, optional
        One character; " " stands for any run of blanks.
    decimal : {".", ","}, optional
    encoding : str, optional
        Python's name for it, such as "cp1250".
    sheet : str, optional
        The sheet of a workbook; by default the one with the most numbers.
    layer : str, optional
        The layer of an AnnData or a loom file, or "raw"; by default its ``X``.
    columns, rows : str or sequence of str, optional
        Those that are data, whatever their names suggest: a piece of text or a regular expression
        to be found in each name, or a list of whole names.
    missing : str, number or sequence of them
        Further words or codes for a missing value. In a word, * stands for any text.
    zero_is_missing : bool, optional
        By default only in the intensities of proteomics programs.
    long_form : three str or False, optional
        For a table with one line a measurement: the columns of the samples, the variables and
        the values. False reads the lines as they stand.
    keep_text : bool, str or sequence of str
        Keep the columns of text too. Names add columns whose numbers are codes.

    Returns
    -------
    DataFrame
        Floats, NaN where missing, with ids and headings as text. Files of expression data have
        one row a gene: cluster ``table.T`` for the samples. A sparse file stays sparse through
        ``T``, ``loc``, ``iloc`` and ``sum``, with its SciPy matrix in ``table.matrix``.

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous. The message names the line or the cell.
    """
    options = Options(
        *(id_column, _as_list(annotations), header, delimiter, decimal, encoding, sheet, layer),
        *(columns, rows, _as_list(missing), zero_is_missing, long_form),
        keep_text=keep_text if isinstance(keep_text, bool) else _as_list(keep_text),
    )
    reading = read_file(path, options)
    for name in (*options.annotations, *options.coded_columns):
        find_annotation(name, reading.row_annotations, reading.column_annotations)
    return reading.values


def read_annotations(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read what a file says of its samples, for ``covariates`` or a report's ``annotations``.

    Parameters
    ----------
    path : str or path
        A sample sheet with a header and the ids first, a GEO file, a GCT 1.3 or an h5ad.

    Returns
    -------
    DataFrame
        One row a sample, NaN where missing. Numbers are floats, unless leading zeros or a heading
        such as "batch" mark them as codes.
    """
    return typed(read_sample_sheet(path))


def read_file(path: str | os.PathLike[str], options: Options) -> Reading:
    """The values with their annotations and the name of their format."""
    with _naming(path):
        found = contents_of(Path(path).expanduser(), options)
        if isinstance(found, Frame):
            found = read_frame(found, options)
        elif isinstance(found, bytes):
            found = _read_records(found, options)
        return _as_asked(found, options)


def read_sample_sheet(path: str | os.PathLike[str], ids: pd.Index | None = None) -> pd.DataFrame:
    """Text, with one row a sample. In a plain sheet, `ids` show which column names them."""
    options = Options(decimal=".")
    with _naming(path):
        found = contents_of(Path(path).expanduser(), options)
        if isinstance(found, Reading):
            return found.samples
        if isinstance(found, Frame):
            return sheet_of(frame_grid(found.cells)[0], ids)
        records, delimiter = _records(found, options)
        if (described := geo_samples(records)) is not None:
            return described
        if reading := read_expression(records, options, delimiter):
            return reading.samples
        headings, body = text_header_and_body(records)
        body = filled(body, len(headings))
        # Each column is typed later, by its own mark; this one only tells samples from notes.
        marks = re.findall(r"\d([.,])\d", " ".join(" ".join(line.fields) for line in body[:200]))
        options = Options(decimal=max(".,", key=marks.count))
        return sheet_of(Grid.from_records(headings, body, options, delimiter), ids)


def find_annotation(name: str, *tables: pd.DataFrame) -> pd.Series:
    """The first column called ``name`` in any of these tables of annotations."""
    for table in tables:
        if name in table.columns:
            return table.iloc[:, list(table.columns).index(name)]
    known = [known for table in tables for known in table.columns]
    others = f"; the annotations are {listed(known, most=40)}" if known else ""
    raise ValueError(f"The file has no column or row called {quoted(name)}{others}.")


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error}") from error


def _as_list(given: Any) -> list[str]:
    return [str(one) for one in ([given] if np.isscalar(given) else given)]


def _as_asked(reading: Reading, options: Options) -> Reading:
    """The arguments that apply to every format."""
    values, rows, columns = reading.values, reading.row_annotations, reading.column_annotations
    if options.rows is not None:
        picked = options.pick("rows", list(map(str, values.index)))
        values, rows = values.loc[picked], rows.loc[picked]
    if options.columns is not None and not options.keep_text:
        picked = options.pick("columns", list(map(str, values.columns)))
        values, columns = values.loc[:, picked], columns.loc[picked]
    values = options.with_codes_missing(values)
    return replace(reading, values=values, row_annotations=rows, column_annotations=columns)


def _read_records(data: bytes, options: Options) -> Reading:
    records, delimiter = _records(data, options)
    for read in (read_geo, read_expression, read_export):
        if reading := read(records, options, delimiter):
            return reading
    grid = Grid.from_records(*_header_and_body(records, options), options, delimiter)
    if not delimiter:
        return read_plain(grid, options, "xls" if data.startswith(XLS_MARK) else "xlsx")
    return read_plain(grid, options, f"{DELIMITER_NAMES.get(delimiter, delimiter)}-separated text")


def _header_and_body(records: list[Record], options: Options) -> tuple[list[str], list[Record]]:
    if options.keep_text and options.header is not False:
        return text_header_and_body(records)
    given = np.array(options.missing, dtype=object)
    if not (words := list(given[kinds_of(given)[1]])):
        return header_and_body(records, options.header)
    # The user's words for missing must not pass for headings, yet an id may be spelled so too.
    masked = [
        Record(line, np.where(spelled_as(words, np.array(fields)), "NA", fields).tolist())
        for line, fields in records
    ]
    headings, body = header_and_body(masked, options.header)
    lines = {record.line for record in body}
    return headings, [record for record in records if record.line in lines]


def _records(data: bytes, options: Options) -> tuple[list[Record], str]:
    """The records and their delimiter, which is empty for a workbook."""
    if data.startswith((ZIP_MARK, XLS_MARK)):
        records, delimiter = workbook_records(data, options.sheet), ""
    else:
        text = decoded(data, options.encoding)
        delimiter = options.delimiter or ("\t" if text.startswith("^") else find_delimiter(text))
        records = split_records(text, delimiter)
    if not records:
        raise ValueError("the file is empty.")
    return records, delimiter
