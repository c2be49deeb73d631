"""Find the header and the body of a plain table among titles, comments and footnotes."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.files.grid import Columns
from jaxclust._read.files.numbers import kinds_of
from jaxclust._read.files.options import TEXT_ADVICE
from jaxclust._read.files.records import Record, padded, usual_width
from jaxclust._read.files.vocabulary import names_ids

_SEARCHED_RECORDS = 200
_SEARCHED_CELLS = 300_000
_MOST_LINES_ABOVE = 12
_SECTION = re.compile(r"\[[\w ]+\]")


def header_and_body(records: list[Record], header: bool | None) -> tuple[list[str], list[Record]]:
    """One heading for each column, and the records below. With no header, columns are numbered."""
    records = _without_surroundings(records)
    width = _table_width(records)
    start, numeric = _first_numeric_record(records, width)
    if not numeric.any():
        raise ValueError(
            f"found no table of numbers; line {records[0].line} starts with "
            f"{quoted(records[0].fields[0])}. If it is one, give its delimiter. {TEXT_ADVICE}"
        )
    position = None if header is False else _header_above(records, start, numeric)
    if position is None and header is not False and (header or _is_header(records[start:], width)):
        position = start
    if position is None:
        if header is None:
            _refuse_misfit_header(records[:start], records[start], width)
            warn(
                f"Line {records[start].line} holds numbers like the others, so it was read as "
                "data. If it names the columns, say that there is a header."
            )
        start = 0 if header is False and not records[0].is_comment else start
        return [f"column {n + 1}" for n in range(width)], _without_notes(records[start:], width)
    return _divided_at(records, position, numeric)


def text_header_and_body(records: list[Record]) -> tuple[list[str], list[Record]]:
    """Where there may be no numbers to go by, the header is the first line that spans the table."""
    records = _without_surroundings(records)
    width = _table_width(records)
    spanning = [at for at, r in enumerate(records) if r.extent >= max(width - 1, min(width, 2))]
    position = next((at for at in spanning if not records[at].is_comment), spanning[0])
    start, numeric = _first_numeric_record(records, width)
    above = _header_above(records, start, numeric) if numeric.any() else None
    if above is not None and _are_words(records[above], numeric):
        position = above
    # QIIME's header starts with #, as do the lines above cBioPortal's, which names the ids again.
    marked = [at for at in spanning if at <= position and records[at].is_comment]
    marked = [at for at in marked if records[at].extent == width and _may_be_header(records[at])]
    first = records[position].fields[0].strip()
    is_own = (first and names_ids(first)) or (numeric.sum() > 1 and position == above)
    if marked and (records[position].is_comment or not is_own):
        position = marked[0]
    return _divided_at(records, position, numeric)


def _without_surroundings(records: list[Record]) -> list[Record]:
    """The largest of several [sections], less any notes to the right of an empty column."""
    extents = np.array([record.extent for record in records])
    marks = [
        at
        for at in np.flatnonzero(extents == 1).tolist()
        if _SECTION.fullmatch(records[at].fields[0])
    ]
    if marks[:1] == [0] and len(records) > len(marks):
        sections = (records[start + 1 : end] for start, end in pairwise([*marks, len(records)]))
        return max(sections, key=lambda lines: sum(line.extent**3 for line in lines))
    width = int(np.median(extents))
    wider = [records[at] for at in np.flatnonzero(extents > width)]
    if width < 2 or not wider or any(record.fields[width].strip() for record in wider):
        return records
    lines = listed([record.line for record in wider])
    warn(f"Skipped the cells to the right of the empty column {width + 1} as notes: lines {lines}.")
    records = [Record(line, fields[:width]) for line, fields in records]
    return [record for record in records if record.extent]


def _divided_at(
    records: list[Record], position: int, numeric: Columns
) -> tuple[list[str], list[Record]]:
    width = len(numeric)
    body = _without_notes(records[position + 1 :], width)
    # Lines such as QIIME's types lie under the header, unless the ids too start with #.
    while body and body[0].is_comment and not body[-1].is_comment:
        if kinds_of(padded(body[:1], width))[0].any():
            break
        body.pop(0)
    upper = pd.Series(padded([records[position]], width)[0])
    if body and upper[1:].nunique() < 0.7 * width and _are_words(body[0], numeric):
        upper, lower = upper.mask(upper == "").ffill().fillna(""), padded(body[:1], width)[0]
        joined = Record(0, [f"{a} {b}".strip() for a, b in zip(upper, lower, strict=True)])
        if _is_naming(joined) and len(set(lower[numeric])) > 1:  # A sample over its quantities.
            return [lower[0] or upper[0], *joined.fields[1:]], body[1:]
    return _headings(records[position], body, width), body


def _table_width(records: list[Record]) -> int:
    """Delimiters at the end of every line make no column."""
    width = usual_width(records)
    return max(record.extent for record in records if len(record.fields) == width)


def _first_numeric_record(records: list[Record], width: int) -> tuple[int, Columns]:
    """Also the columns of numbers, of which there may be none."""
    sample = records[: max(_SEARCHED_RECORDS, 2 * _count_comments(records))]
    sample = sample[: max(_SEARCHED_CELLS // width, 10 + _count_comments(records))]
    cells = padded(sample, width)
    is_number, is_text = kinds_of(cells)
    is_row = np.array([len(record.fields) >= width - 1 for record in sample])
    is_row &= _not_comments(sample) & is_number.any(axis=1)
    numeric = is_number[is_row].sum(axis=0) > is_text[is_row].sum(axis=0)
    numbers, words = is_number[:, numeric].sum(axis=1), is_text[:, numeric].sum(axis=1)
    is_row &= numbers > words
    if not is_row.any():
        return 0, np.zeros(width, bool)
    # A line such as "Samples:,38" above the header is narrower than the rows of the table.
    return int(np.argmax(is_row & (2 * numbers > np.median(numbers[is_row])))), numeric


def _count_comments(records: list[Record]) -> int:
    return int(np.argmax(_not_comments(records)))


def _not_comments(records: list[Record]) -> np.ndarray:
    """Where most lines start with #, that is how the ids are spelled."""
    plain = np.array([not record.is_comment for record in records])
    return plain if plain.sum() > 1 else np.ones_like(plain)


def _header_above(records: list[Record], start: int, numeric: Columns) -> int | None:
    """The fullest line of names that spans the table; the first such after the last empty line."""
    scores, block, width = {}, 0, len(numeric)
    for position, record in enumerate(records[:start]):
        block += position > 0 and record.line > records[position - 1].line + 1
        filled = sum(bool(field.strip()) for field in record.fields[1:])
        is_short = len(record.fields) == record.extent == width - 1
        is_spanning = width - 1 <= record.extent <= width and 2 * (filled + is_short) >= width - 1
        if is_spanning and (position == start - 1 or _may_be_header(record)):
            is_plain, is_naming = not record.is_comment, _is_naming(record)
            scores[position] = (is_plain, is_naming, filled + is_short, block, not is_short)
    best = max(scores, key=scores.__getitem__, default=None)
    if best is not None and scores[best][1]:
        return best
    # Lines of numbers, such as each sample's batch, may stand over the header too.
    for position, record in enumerate(records[start : start + _MOST_LINES_ABOVE], start):
        is_early = 0 < 2 * (position - start) < len(records) - position
        if (
            is_early
            and record.extent == width
            and _is_naming(record)
            and _are_words(record, numeric)
        ):
            lines = listed([above.line for above in records[:position]])
            warn(f"Took line {record.line} for the header, and skipped those above it: {lines}.")
            return position
    # A sample's name stands over the first of its quantities.
    if (
        best
        and records[best - 1].line + 1 == records[best].line
        and not records[best - 1].is_comment
    ):
        upper = [field for field in records[best - 1].fields[1:] if field.strip()]
        if len(upper) > 1 and len(upper) * len(set(records[best].fields[1:])) == width - 1:
            return best - 1
    return best


def _may_be_header(record: Record) -> bool:
    return not record.is_comment or bool(
        record.fields[0].strip("# ") and names_ids(record.fields[0])
    )


def _is_naming(record: Record) -> bool:
    """Names mostly differ, unlike the panels, groups or units that stand above or below them."""
    names = [field.strip() for field in record.fields[1:] if field.strip()]
    return len(set(names)) > 0.6 * len(names)


def _are_words(record: Record, numeric: Columns) -> bool:
    return bool(kinds_of(padded([record], len(numeric)))[1][0, numeric].sum() > numeric.sum() / 2)


def _is_header(records: list[Record], width: int) -> bool:
    """Whether a first record of numbers names the columns, as times, doses or gene ids do."""
    first, *others = padded(records[:10], width)
    if len(records[0].fields) == width - 1 or (width > 1 and names_ids(first[0])):
        return True
    if not others:
        return False
    below = np.array(others)
    is_number, is_text = kinds_of(first)
    if (is_text & ~kinds_of(below)[1].any(axis=0)).any():
        return True
    if is_text[0] and not _has(r"\d", first[0]) and _has(r"\d", below[:, 0]).all():
        return True
    whole = r"^\s*\d+\s*$"
    if is_number.sum() > 1 and _has(whole, first[is_number]).all():
        distinct = len(set(first)) == width
        return distinct and (_has(whole, below[:, is_number]).mean() < 0.3 or _rises(first, below))
    return _rises(first, below)


def _rises(first: np.ndarray, below: np.ndarray) -> bool:
    def rising(row: np.ndarray) -> bool:
        numbers = [float(cell) for cell in row if re.fullmatch(r"\d+(\.\d+)?", cell)]
        return len(numbers) >= max(5, len(row) - 1) and bool((np.diff(numbers) > 0).all())

    return rising(first) and not any(map(rising, below))


def _has(pattern: str, cells: np.ndarray | str) -> np.ndarray:
    return np.vectorize(lambda cell: bool(re.search(pattern, cell)))(cells)


def _refuse_misfit_header(preamble: list[Record], first: Record, width: int) -> None:
    if preamble and not preamble[-1].is_comment and preamble[-1].extent > 1:
        raise ValueError(
            f"the header on line {preamble[-1].line} has {counted(preamble[-1].extent, 'field')}, "
            f"but line {first.line} has {width}. Is the delimiter also inside names or numbers?"
        )


def _headings(header: Record, body: list[Record], width: int) -> list[str]:
    """R leaves out the heading of the ids; a spreadsheet then pads that line at the wrong end."""
    headings = [field.strip() for field in padded([header], width)[0]]
    if header.extent == width - 1:
        has_text_ids = kinds_of(padded(body[:10], 1))[1].any()
        if len(header.fields) < width or (has_text_ids and not names_ids(headings[0])):
            return ["", *headings[:-1]]
    return headings


def _without_notes(body: list[Record], width: int) -> list[Record]:
    body = [r for r in body if not (r.is_comment and len(r.fields) != width)]
    while width > 1 and len(body) > 1 and _is_footnote(body[-1], body[-2], width):
        warn(f"Skipped line {body[-1].line}, {quoted(body[-1].fields[0])}, as a footnote.")
        body.pop()
    return body


def _is_footnote(last: Record, previous: Record, width: int) -> bool:
    """A line of prose or one set apart, as against a row that is empty or was cut short."""
    apart = last.line > previous.line + 1 and last.line - previous.line < 10
    if last.extent == 1:
        text = last.fields[0]
        return apart or last.is_comment or len(text.split()) > 2 or not _has(r"\w", text)
    return len(last.fields) != width and (apart or not kinds_of(padded([last], width))[0].any())
