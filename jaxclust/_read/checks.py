"""What in a table would pass for clusters: ids, codes for "missing", blocks of zeros, formulas."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped

from jaxclust._common.messages import counted, listed, quoted
from jaxclust._read.computed import computed_columns
from jaxclust._read.files import vocabulary
from jaxclust._read.sparse import Matrix, column_ranges, dense, stored
from jaxclust._read.table import Table, standardise
from jaxclust._read.validation import without_idle_columns

Mask = Bool[np.ndarray, " columns"]

_CODES = [sign * int(digit * n) for sign in (1, -1) for digit in "789" for n in range(3, 8)]
_CODES += [-9, 99, -99, -88, 997, 998, 9997, 9998]
# With fewer rows, whole numbers run on by chance.
_FEWEST_ROWS_NUMBERED = 20
_FEWEST_IDS = 5
_SAMPLED_ROWS, _SAMPLED_COLUMNS = 600, 2000
# A column is surely absent from rows in which this many of its cells should have been counted.
_EXPECTED_CELLS = 8
_FEWEST_ABSENT = 5


class Finding(NamedTuple):
    """`cause` is a phrase for why a fit may then not converge, and empty if all was put right."""

    sentence: str
    cause: str = ""


def screened(
    table: Table, numeric: Mask, *, drops_idle: bool, drops_ids: bool, drops_computed: bool
) -> tuple[Table, list[Finding], str]:
    """The columns to fit, what the user must hear of, and an account of what was left out.

    `numeric` marks the input columns that hold no levels.
    """
    findings, left_out = [], []
    ids = id_columns(table) & numeric[table.kept]
    if drops_ids and ids.any() and not ids.all():
        names = table.column_names[table.kept][ids]
        left_out.append(f"Left out {counted(len(names), 'column')} of ids ({listed(names)}).")
        findings.append(Finding(f"{left_out[0]} To cluster on one, rename and rescale it."))
        findings += repeated_in(pd.DataFrame(dense(table.values[:, ids]), columns=names))
        table = table.with_columns(~ids)
    if drops_idle:
        n_before, table = table.kept.sum(), without_idle_columns(table)
        if n_idle := n_before - table.kept.sum():
            left_out.append(f"Left out {counted(n_idle, 'empty, constant or duplicated column')}.")
    if numeric[table.kept].any():
        numbers = table.with_columns(numeric[table.kept])
        names = numbers.column_names[numbers.kept]
        findings += missing_codes(numbers.values, names, "make it NaN, as by X.replace({}, np.nan)")
        findings += blocks_of_zeros(numbers)
        computed, found = _formulas(numbers, drops_computed)
        findings += found
        if drops_computed and found:
            left_out.append(found[0].sentence)
            table = table.with_columns(~numbers.expand(computed, False)[table.kept])
    return table, findings, " ".join(left_out)


def blamed(message: str, causes: list[str]) -> str:
    """A verdict of "not converged", with what the input did in place of its advice to run on."""
    faults = message.partition(". ")[0].removesuffix(".")
    return (
        f"{faults}. The likely cause is in the input: {' and '.join(causes)}, as input_cautions_ "
        "describes. Put that right before any longer run."
    )


def id_columns(table: Table) -> Mask:
    """Whole numbers under a heading such as "patient_id", or that count the rows off."""
    values, n_rows = table.values, len(table.row_names)
    names = table.column_names[table.kept]
    found = np.array([isinstance(name, str) and vocabulary.names_keys(name) for name in names])
    counts_off = np.zeros_like(found)
    if n_rows >= _FEWEST_ROWS_NUMBERED:
        top = np.sort(dense(values[:_FEWEST_ROWS_NUMBERED]), axis=0)
        counts_off = (np.diff(top, axis=0) >= 1).all(axis=0) & (top == np.round(top)).all(axis=0)
    for column in np.flatnonzero(found | counts_off):
        cells = dense(values[:, [column]]).ravel()
        steps = np.diff(np.sort(cells := cells[~np.isnan(cells)]))
        found[column] &= bool((cells == np.round(cells)).all()) and np.count_nonzero(steps) > 1
        counts_off[column] &= bool((steps >= 1).all() and np.mean(steps == 1) > 0.9)
    return found | counts_off & (counts_off.sum() <= max(2, len(found) // 10))  # Not ranks.


def repeated_in(columns: pd.DataFrame) -> list[Finding]:
    """In the first of these columns that names patients or the like, several times each."""
    for heading, ids in columns.items():
        if vocabulary.names_individuals(str(heading)):
            ids = ids.dropna().map(lambda at: f"{at:.0f}" if isinstance(at, float) else str(at))
            if findings := _repeated_ids(ids.to_numpy(), heading):
                return findings
    return []


def _repeated_ids(ids: Shaped[np.ndarray, " rows"], heading: object = None) -> list[Finding]:
    counts = pd.Series(ids).value_counts()
    repeats = counts[counts > 1]
    if len(repeats) < _FEWEST_IDS or repeats.sum() < 0.2 * len(ids):
        return []
    low, high = repeats.min(), repeats.max()
    where = "" if heading is None else f" of {quoted(heading)}"
    times = f"{low} times" if low == high else f"{low} to {high} times"
    sentence = (
        f"{len(repeats)} ids{where} each occur {times} ({listed(repeats.index.to_numpy(), 3)}), so "
        "the rows are not independent, and the rows of one id can pass for a cluster. Give the ids "
        "to jaxclust.cluster as `groups` (--replicates on the command line), or average them."
    )
    return [Finding(sentence, "the ids that repeat")]


def repeated_rows(table: Table) -> list[Finding]:
    """Whole numbers also repeat where tables were stacked, so their rows must be alike too."""
    findings = _repeated_ids(table.row_names)
    if findings and table.row_names.dtype != object:
        step = 1 + table.values.shape[1] // 50
        scores = pd.DataFrame(standardise(dense(table.values[:, ::step])).values)
        if not scores.groupby(table.row_names).var().mean(axis=None) < 0.6:
            return []
    return findings


def missing_codes(values: Matrix, names: np.ndarray, cure: str) -> list[Finding]:
    """Numbers such as 999 that lie far beyond the rest of their columns."""
    (low, high), findings = column_ranges(values), []
    for code in np.array(_CODES)[np.isin(_CODES, [low, high])].tolist():
        columns = np.flatnonzero((low == code) | (high == code))
        cells = dense(values[:, columns])
        least, most = column_ranges(np.where(cells == code, np.nan, cells))
        is_apart = np.maximum(code - most, least - code) > most - least
        is_apart |= (code < 0) & (least >= 0)
        n_cells, everywhere = int((cells[:, is_apart] == code).sum()), stored(values)
        # Among many columns of counts, some greatest one is 999 by chance, and others 998 or 1003.
        n_near = np.sum(np.abs(everywhere - code) <= abs(code) / 8) - np.sum(everywhere == code)
        is_lone = not n_near and (abs(code) > 100 or code < 0)
        if n_cells > 2 * n_near + 1 or (n_cells and is_lone):
            sentence = (
                f"Read {code}, in {counted(n_cells, 'cell')}, as a number although it is far from "
                f"the rest of {listed(names[columns[is_apart]], 5)}. If it means not measured, "
                f"{cure.format(code)}."
            )
            findings.append(Finding(sentence, f"the cells of {code}"))
    return findings


def blocks_of_zeros(table: Table) -> list[Finding]:
    """Rows that are 0 throughout columns which the others count, and hardly ever merely low.

    A kind of cell or a habitat lacks some genes or taxa too, but then it nearly lacks many more.
    """
    n_rows, n_columns = table.values.shape
    sample = table.values[:: 1 + n_rows // _SAMPLED_ROWS][:, :: 1 + n_columns // _SAMPLED_COLUMNS]
    present, blocks, taken = (dense(sample) != 0).astype(np.float32), [], np.zeros(n_rows, bool)
    # A block's rows are the zeros of one of its columns, less those that have many of the others.
    zeros = 1 - present.T[present.min(axis=0) < present.max(axis=0)]
    if len(zeros) < _FEWEST_ABSENT:
        return []
    absent, low, _ = _absences(zeros, present)
    seeds = np.argsort(-absent.sum(axis=1) - low.sum(axis=1) / 2, kind="stable")[:200]
    seen, zeros = (absent | low)[seeds] @ present.T, zeros[seeds]
    usual = np.average(seen, axis=1, weights=1 - zeros, keepdims=True)
    absent, low, due = _absences(zeros * (seen <= usual / 4), present)
    n_absent = absent.sum(axis=1)
    # Where few cells are 0, fewer columns tell.
    fewest = max(_FEWEST_ABSENT * (1 if present.mean() > 0.7 else 2), 0.03 * sample.shape[1])
    is_block = (n_absent >= np.maximum(fewest, 5 * low.sum(axis=1))) & (
        2 * n_absent <= due.sum(axis=1)
    )
    for at in sorted(np.flatnonzero(is_block), key=lambda at: -n_absent[at])[:40]:
        marks = np.flatnonzero(absent[at]) * (1 + n_columns // _SAMPLED_COLUMNS)
        rows = (table.values[:, marks] != 0).sum(axis=1) == 0
        if 2 * (rows & ~taken).sum() > rows.sum():
            taken |= rows
            names = table.column_names[table.kept][(table.values[rows] != 0).sum(axis=0) == 0]
            blocks.append(
                f"{counted(rows.sum(), 'row')} ({listed(table.row_names[rows], 2)}) are 0 "
                f"throughout {counted(len(names), 'column')} ({listed(names, 2)})"
            )
    sentence = (
        f"{', and '.join(blocks[:3])} that the other rows count, as after an outer join of tables "
        "that lacked those columns. Such rows form a cluster for that alone. If the zeros were "
        "filled in, keep only the columns that every table had."
    )
    return [Finding(sentence, "the blocks of zeros")] if blocks else []


def _formulas(table: Table, leaves_out: bool) -> tuple[Mask, list[Finding]]:
    """Which of the kept columns are computed from others."""
    names = table.column_names[table.kept]
    sources = {} if table.is_sparse else computed_columns(table.values, names)
    found = np.isin(np.arange(len(names)), list(sources))
    if not sources:
        return found, []
    details = "; ".join(
        f"{quoted(names[at])} from {listed(names[sources[at]], 4)}" for at in sources
    )
    what = f"{counted(len(sources), 'column')} computed from others ({details})"
    why = "they add nothing, and put the rows on a thin sheet that can pass for clusters"
    if leaves_out:
        return found, [Finding(f"Left out {what}: {why}.")]
    return found, [Finding(f"X has {what}. Leave those out: {why}.", "the computed columns")]


def _absences(
    row_sets: Shaped[np.ndarray, "sets rows"], present: Shaped[np.ndarray, "rows columns"]
) -> tuple[Bool[np.ndarray, "sets columns"], ...]:
    """The columns that each set of rows lacks, nearly lacks, and should have by the other rows."""
    seen, sizes = row_sets @ present, row_sets.sum(axis=1, keepdims=True)
    rest = len(present) - sizes
    expected = (present.sum(axis=0) - seen) * (sizes / np.maximum(rest, 1))
    is_due = (expected >= np.minimum(_EXPECTED_CELLS, 0.95 * sizes)) & (expected >= sizes / 5)
    is_due &= np.minimum(sizes, rest) >= max(4, len(present) / 10)
    return is_due & (seen == 0), is_due & (seen > 0) & (seen <= expected / 3), is_due
