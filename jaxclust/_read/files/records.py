"""Split text into records of fields, finding the delimiter."""

import csv
import io
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxclust._read.files.numbers import kinds_of

DELIMITER_NAMES = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", " ": "space"}
_SAMPLED_LINES = 60
_SAMPLED_CHARACTERS = 200_000


class StoredNumber(str):
    """A workbook's number, which no decimal mark bears on."""


class Record(NamedTuple):
    line: int
    fields: list[str]

    @property
    def extent(self) -> int:
        """The number of fields, less the empty ones at the end."""
        extent = len(self.fields)
        while extent and not self.fields[extent - 1].strip():
            extent -= 1
        return extent

    @property
    def is_comment(self) -> bool:
        return self.fields[0].lstrip().startswith("#")


class Unfinished(Record):
    """The last record of a file that stops without a line end."""


def split_records(text: str, delimiter: str) -> list[Record]:
    """The records that are not empty. A space as delimiter stands for any run of blanks."""
    is_ended = text.endswith("\n")
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        records = [Record(reader.line_num, fields) for fields in reader]
    except csv.Error:  # A stray quote must not swallow the lines after it.
        lines = enumerate(text.split("\n"), start=1)
        records = [Record(number, _split_line(line, delimiter)) for number, line in lines]
    if records and not is_ended:
        records[-1] = Unfinished(*records[-1])
    return [record for record in records if record.extent]


def find_delimiter(text: str) -> str:
    """The delimiter that gives lines of one length and fields that are numbers."""
    sample = _last_lines(text)
    scores = {}
    for delimiter in DELIMITER_NAMES:
        records = split_records(sample, delimiter)
        width = usual_width(records)
        rows = [record.fields for record in records if len(record.fields) == width]
        if width > 1:
            is_number, is_text = kinds_of(np.array(rows, dtype=object))
            agreement = len(rows) / len(records)
            if delimiter == "\t" and agreement > 0.5 and is_number.any():
                return delimiter  # Unlike the others, a tab is never part of a field.
            scores[delimiter] = agreement * (1e-3 + is_number.any() * (1 - is_text.mean()))
    return max(scores, key=scores.__getitem__, default="\t")


def usual_width(records: list[Record]) -> int:
    """The commonest number of fields; of two that tie, the greater."""
    widths = Counter(len(record.fields) for record in records if not record.is_comment)
    widths = widths or Counter(len(record.fields) for record in records)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def padded(records: list[Record], width: int) -> np.ndarray:
    """The fields as an array of strings, each record cut or filled to ``width``."""
    cells = np.full((len(records), width), "", dtype=object)
    for row, record in zip(cells, records, strict=True):
        row[: len(record.fields)] = record.fields[:width]
    return cells


def filled(records: list[Record], width: int) -> list[Record]:
    """Some programs drop the delimiters of the empty cells at the end of a line."""
    return [Record(line, fields + [""] * (width - len(fields))) for line, fields in records]


def _last_lines(text: str) -> str:
    """The end of a file is data, however long its preamble."""
    lines = text.rstrip().rsplit("\n", _SAMPLED_LINES)[-_SAMPLED_LINES:]
    affordable = _SAMPLED_CHARACTERS // (1 + max(map(len, lines)))
    return "\n".join(lines[-max(affordable, 5) :])


def _split_line(line: str, delimiter: str) -> list[str]:
    if line.count('"') % 2 or '"' not in line or len(line) > csv.field_size_limit():
        fields = line.split(None if delimiter == " " else delimiter)
        return [field[1:-1] if field[:1] == field[-1:] == '"' else field for field in fields]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
