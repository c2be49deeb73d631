"""A table whose categorical columns are held as codes, with the levels that they stand for."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.checks import Finding, id_columns, repeated_in
from jaxclust._read.conversion import as_table
from jaxclust._read.kinds import Kinds, Mask, column_kinds
from jaxclust._read.table import Table
from jaxclust._read.validation import check_rows, check_same_columns, without_idle_columns

#: For each input column, its levels as text; None unless it is categorical.
Levels = list[list[str] | None]


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedTable(Table):
    """A categorical cell holds its level's place in `levels`. `left_out` explains `kept`.

    `findings` has been warned of, and is None once an estimator has checked the rest of the table.
    """

    levels: Levels
    left_out: str = ""
    findings: list[Finding] | None = None


def mixed_table(X: Any, categorical: Any = None, has_groups: bool = False) -> MixedTable:
    """``X`` as a fit needs it, without the columns that cannot tell groups of rows apart."""
    kinds = column_kinds(X, categorical)
    if kinds is None:
        table = as_table(X)
        levels: Levels = [None] * len(table.kept)
        text = dates = np.zeros(len(levels), bool)
    else:
        levels = [
            _levels_of(kinds.frame.iloc[:, column]) if is_categorical else None
            for column, is_categorical in enumerate(kinds.categorical)
        ]
        table = _coded(kinds.frame, levels, kinds.numeric)[0]
        text, dates = kinds.text, kinds.dates
        _point_out_spellings(table.column_names, levels)
    check_rows(table, None)
    text = text | id_columns(table) & np.array([own is None for own in levels])
    sentences = _leaving_out(table.column_names, text, dates, kinds)
    if (text | dates).all():
        raise ValueError(" ".join([*sentences, "No column remains."]))
    cells = pd.DataFrame(table.values) if kinds is None else kinds.frame
    repeats = repeated_in(cells.iloc[:, text].set_axis(table.column_names[text], axis=1))
    findings = [*map(Finding, sentences), *repeats * (not has_groups)]
    for finding in findings:
        warn(finding.sentence)

    usable = ~(text | dates)
    table = without_idle_columns(table.with_columns(usable))
    if n_idle := int(np.sum(usable & ~table.kept)):
        sentences.append(f"Left out {counted(n_idle, 'empty, constant or duplicated column')}.")
    return MixedTable(**vars(table), levels=levels, left_out=" ".join(sentences), findings=findings)


def recoded(X: Any, names: np.ndarray, kept: Mask, levels: Levels, estimator_name: str) -> Table:
    """New rows with every column of a fitted table, in its codes. An unseen level is missing."""
    is_categorical = np.array([own is not None for own in levels])
    kinds = column_kinds(X, [0] if is_categorical.any() else None)
    if kinds is None:
        return as_table(X)
    frame = kinds.frame
    check_same_columns(as_table(_blank(frame)), names, estimator_name)
    wanted = [own if is_kept else None for own, is_kept in zip(levels, kept, strict=True)]
    table, unseen = _coded(frame, wanted, kept & ~is_categorical)
    if unseen:
        details = [f"{listed(new, 4)} in {quoted(names[at])}" for at, new in unseen.items()]
        warn(f"Levels that the fit never saw count as missing: {_first_few(details)}.")
    return table


def indicators(
    table: Table, levels: Levels
) -> tuple[Float[np.ndarray, "rows m"], Int[np.ndarray, " m"], np.ndarray]:
    """Numbers as they are and a 0/1 column a level, with the input column and level of each."""
    blocks, columns, texts = [], [], list[str | None]()
    for cells, column in zip(table.values.T[:, :, None], np.flatnonzero(table.kept), strict=True):
        own = levels[column]
        if own is not None:
            cells = np.where(np.isnan(cells), np.nan, cells == np.arange(len(own)))
        blocks.append(cells)
        columns += [column] * cells.shape[1]
        texts.extend([None] if own is None else own)
    return np.hstack(blocks), np.array(columns), np.array(texts, object)


def _text(cell: Any) -> str:
    """One spelling of a code, whose column turns to floats when it has a gap."""
    if isinstance(cell, Real) and not isinstance(cell, bool) and float(cell).is_integer():
        return str(int(float(cell)) if isinstance(cell, float | np.floating) else cell)
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def _levels_of(column: pd.Series) -> list[str]:
    """In the order of a category type, else sorted. Blank text is a missing cell."""
    distinct = column.dropna().drop_duplicates()
    try:
        distinct = distinct.sort_values()
    except TypeError:
        distinct = distinct.sort_values(key=lambda cells: cells.map(_text))
    return [text for text in dict.fromkeys(map(_text, distinct)) if text.strip()]


def _blank(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(np.nan, frame.index, frame.columns)


def _coded(
    frame: pd.DataFrame, levels: Levels, numeric: Mask
) -> tuple[Table, dict[int, list[str]]]:
    """Columns that are neither are all missing. Also the texts that are no level, by column."""
    table, unseen = as_table(_blank(frame)), {}
    values = table.values.copy()
    if numeric.any():
        values[:, numeric] = as_table(frame.iloc[:, numeric]).values
    for column, own in enumerate(levels):
        if own is not None:
            places, distinct = pd.factorize(frame.iloc[:, column])
            texts, codes = list(map(_text, distinct)), {text: at for at, text in enumerate(own)}
            if own == ["False", "True"]:  # As numbers, which is what a gap makes of them.
                codes |= {"0": 0, "1": 1}
            values[:, column] = np.array([*(codes.get(t, np.nan) for t in texts), np.nan])[places]
            if new := [text for text in texts if text not in codes and text.strip()]:
                unseen[column] = new
    return replace(table, values=values), unseen


def _leaving_out(names: np.ndarray, text: Mask, dates: Mask, kinds: Kinds | None) -> list[str]:
    spelt = np.zeros_like(text)
    for column in () if kinds is None else np.flatnonzero(kinds.text):
        cells = kinds.frame.iloc[:, column].dropna().map(str)  # type: ignore[union-attr]
        is_padded = cells.str.match(r"0\d").any()  # "01005" is an id.
        spelt[column] = not is_padded and pd.to_numeric(cells, errors="coerce").notna().mean() > 0.5
    reasons = {
        "ids or free text": (text & ~spelt, "Name a column in `categorical` to use its levels."),
        "numbers held as text": (spelt, "Use pd.to_numeric(column, errors='coerce') to keep one."),
        "dates or times": (dates, "To use one, turn it into a number, such as an age in years."),
    }
    return [
        f"Left out {counted(which.sum(), 'column')} of {reason} ({listed(names[which])}). {cure}"
        for reason, (which, cure) in reasons.items()
        if which.any()
    ]


def _point_out_spellings(names: np.ndarray, levels: Levels) -> None:
    details = []
    for name, own in zip(names, levels, strict=True):
        spellings: dict[str, list[str]] = {}
        for text in own or ():
            spellings.setdefault(text.strip().casefold(), []).append(text)
        details += [f"{listed(s)} in {quoted(name)}" for s in spellings.values() if len(s) > 1]
    if details:
        warn(
            f"Some levels differ only in case or surrounding blanks: {_first_few(details)}. They "
            "are kept apart; if they mean the same, use column.str.strip().str.lower()."
        )


def _first_few(details: list[str], most: int = 6) -> str:
    rest = f"; and {len(details) - most} more" if len(details) > most else ""
    return "; ".join(details[:most]) + rest
