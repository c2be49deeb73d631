"""A file's cells under their headings, and their division into values and annotations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.files.numbers import parse_numbers, spelled_as, warn_of_limits
from jaxclust._read.files.options import Options
from jaxclust._read.files.records import Record, StoredNumber, Unfinished, padded
from jaxclust._read.files.vocabulary import names_dates

Columns = Bool[np.ndarray, " columns"]
Rows = Bool[np.ndarray, " rows"]

_SERIAL_DAYS = (7000, 55_000)  # From 1919 to 2050.


@dataclass(frozen=True)
class Reading:
    """Each table of annotations has one row for each row, or each column, of ``values``."""

    values: pd.DataFrame
    row_annotations: pd.DataFrame
    column_annotations: pd.DataFrame
    format: str
    rows_are_genes: bool | None = None

    @property
    def samples(self) -> pd.DataFrame:
        return self.column_annotations if self.rows_are_genes else self.row_annotations


@dataclass(frozen=True)
class Grid:
    headings: list[str]
    lines: Int[np.ndarray, " rows"]
    cells: Shaped[np.ndarray, "rows columns"]
    numbers: Float[np.ndarray, "rows columns"]
    is_text: Bool[np.ndarray, "rows columns"]

    @classmethod
    def from_records(
        cls, headings: list[str], body: list[Record], options: Options, delimiter: str
    ) -> "Grid":
        width = len(headings)
        if not body:
            raise ValueError("the table has a header but no rows.")
        for record in body:
            if len(record.fields) < width or record.extent > width:
                cause = "Complete it, or start it with # if it is a note."
                if record.extent > width:
                    cause = "A name may hold the delimiter and lack quotes."
                elif isinstance(record, Unfinished):
                    cause = "The file stops there, so it may be cut short."
                raise ValueError(
                    f"line {record.line} has {counted(len(record.fields), 'field')} where the "
                    f"table has {width}. {cause}"
                )
        cells = padded(body, width)
        lines = np.array([record.line for record in body])
        headings = [heading.strip() for heading in headings]
        if delimiter:
            numbers, is_text = parse_numbers(cells, options.decimal, delimiter)
        else:
            stored = np.vectorize(isinstance, otypes=[bool], excluded={1})(cells, StoredNumber)
            numbers, is_text = parse_numbers(np.where(stored, "", cells), options.decimal, "")
            numbers[stored] = cells[stored].astype(float)
        if options.missing:
            is_text[is_text] = ~spelled_as(options.missing, cells[is_text])
        for column in filter(lambda at: names_dates(headings[at]), range(width)):
            days = numbers[known := ~np.isnan(numbers[:, column]), column]
            if len(days) and (days > _SERIAL_DAYS[0]).all() and (days < _SERIAL_DAYS[1]).all():
                warn(f"Read the numbers of {quoted(headings[column])} as a spreadsheet's dates.")
                cells[known, column] = (np.datetime64("1899-12-30") + days.astype(int)).astype(str)
                numbers[:, column], is_text[known, column] = np.nan, True
        return cls(headings, lines, cells, numbers, is_text)

    @classmethod
    def under_header(cls, records: list[Record], options: Options, delimiter: str) -> "Grid":
        header, *body = records
        return cls.from_records(header.fields[: header.extent], body, options, delimiter)

    def with_columns(self, keep: Columns) -> "Grid":
        headings = [heading for heading, kept in zip(self.headings, keep, strict=True) if kept]
        parts = (part[:, keep] for part in (self.cells, self.numbers, self.is_text))
        return Grid(headings, self.lines, *parts)

    def position_of(self, heading: str) -> int:
        if heading not in self.headings:
            raise ValueError(
                f"there is no column {quoted(heading)}; the columns are {listed(self.headings)}."
            )
        return self.headings.index(heading)

    def ids(self, id_column: int | None) -> pd.Index:
        if id_column is None:
            return pd.RangeIndex(len(self.cells))
        name = self.headings[id_column] or None
        return pd.Index(as_text(self.cells[:, id_column]), name=name)

    def divide(
        self, id_column: int | None, annotation_columns: Columns, annotation_rows: Rows
    ) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """The values, the annotations of their rows and those of their columns."""
        others = np.arange(len(self.headings)) != id_column
        rows, columns = ~annotation_rows, others & ~annotation_columns
        if not rows.any():
            raise ValueError("found only ids and annotations, and no numbers to cluster.")
        self.check_numbers(np.outer(rows, columns))
        ids, headings = self.ids(id_column), pd.Index(self.headings)
        row_ids = pd.RangeIndex(rows.sum()) if id_column is None else ids[rows]
        beside = others & annotation_columns
        return (
            pd.DataFrame(self.numbers[np.ix_(rows, columns)], row_ids, headings[columns]),
            _annotations(self.cells[np.ix_(rows, beside)], row_ids, headings[beside]),
            _annotations(self.cells[np.ix_(~rows, columns)].T, headings[columns], ids[~rows]),
        )

    def check_numbers(self, data: Bool[np.ndarray, "rows columns"]) -> None:
        if (stray := self.is_text & data).any():
            row, column = np.unravel_index(stray.argmax(), stray.shape)
            raise ValueError(
                f"line {self.lines[row]}, column {quoted(self.headings[column])}, holds "
                f"{quoted(self.cells[row, column])} among numbers ({counted(stray.sum(), 'cell')} "
                "in all). Correct it, name it in missing (--missing) if it means not measured, or "
                "name the column in annotations (--drop)."
            )
        warn_of_limits(self.cells[np.isnan(self.numbers) & data])


def named(names: Iterable[str], wanted: Sequence[str]) -> Bool[np.ndarray, " names"]:
    return np.array([name in wanted for name in names], dtype=bool)


def are_whole(numbers: np.ndarray, axis: int | None = None) -> np.ndarray:
    return ((numbers == np.round(numbers)) | np.isnan(numbers)).all(axis=axis)


def _annotations(cells: np.ndarray, index: pd.Index, names: pd.Index) -> pd.DataFrame:
    text = np.array(as_text(cells.ravel()), dtype=object).reshape(cells.shape)
    return pd.DataFrame(text, index, names.astype(str).rename(None))


def as_text(cells: Any) -> list[str]:
    return [_cell_as_text(cell).strip() for cell in cells]


def _cell_as_text(cell: Any) -> str:
    if isinstance(cell, str):
        return str(cell)
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return "" if pd.isna(cell) is True else str(cell)
