"""Which cells are numbers, which are missing and which are text."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from jaxclust._common.messages import counted, listed, quoted, warn

# Among levels of text, "none" and "-" are answers.
_NO_LEVEL = ["", "na", "n/a", "n.a.", "nan", "<na>", "null", "?", "#n/a", "\\n"]
_NO_LEVEL += [f"[not {known}]" for known in ("available", "applicable", "evaluated")]  # TCGA
_NO_LEVEL += ["[unknown]", "[discrepancy]", "[pending]", "'--"]
_BELOW_LIMIT = [
    *("undetermined", "undet", "undet.", "undetected", "not detected", "no ct", "no cq", "no amp"),
    *("bdl", "bld", "blq", "bql", "blod", "bloq", "lod", "loq", "oor <", "oor<", "no peak"),
    *(
        below + limit
        for below in ("<", "< ", "below ")
        for limit in ("lod", "loq", "llod", "lloq", "dl", "mdl", "ldl", "detection limit", "range")
    ),
]
_MISSING = [
    *_NO_LEVEL,
    *_BELOW_LIMIT,
    *("n.a", "-nan", "(null)", "none", "nil", "missing", "nd", "n.d.", "n.d", "n/d", "n. def."),
    *(".", "..", "...", "-", "--", "---", "\u2014", "nan(ind)", "-nan(ind)", "1.#qnan", "-1.#ind"),
    *("filtered", "n/f", "nf", "n.f.", "nq", "n.q.", "n/q", "n.m.", "no data", "no value"),
    *("no call", "no result", "invalid", "failed", "excluded", "omitted", "masked", "qns"),
    *(f"not {done}" for done in ("measured", "determined", "found", "quantified", "available")),
    *("not done", "not tested", "not applicable", "not reported", "non num\u00e9rique"),
    *("#na", "#nv", "#n/d", "#div/0!", "#value!", "#num!", "#null!", "#ref!", "#name?"),
    *("#wert!", "#zahl!", "#valeur!", "#nombre!"),
]
_ZERO_PADDED = re.compile(r"\s*0\d+\s*")
_WHOLE_FLOAT = re.compile(r"^(\d+)\.0$")
_GROUP_MARKS = " '\u00a0\u202f\u2009\u2019"
_OTHER_MARK = {".": ",", ",": "."}


class Numbers(NamedTuple):
    """``values`` is NaN where a cell is missing or text."""

    values: Float[np.ndarray, "*cells"]
    is_text: Bool[np.ndarray, "*cells"]


def parse_numbers(
    cells: Shaped[np.ndarray, "rows columns"], decimal: str | None, delimiter: str
) -> Numbers:
    """Read all cells with one decimal mark: the one given, or the one that the cells show."""
    text = _normalised(cells)
    fits = {mark: _is_number(text, mark) for mark in _OTHER_MARK}
    decimal = decimal or _decimal_mark(text, fits["."], fits[","], delimiter, cells.shape[1])
    digits = text[fits[decimal]].str.replace(
        f"[{_OTHER_MARK[decimal]}{_GROUP_MARKS}]", "", regex=True
    )
    values = np.full(cells.size, np.nan)
    # Arrow rounds correctly, so a number that was written in full comes back bit for bit.
    values[fits[decimal]] = digits.str.replace(",", ".").astype("float64[pyarrow]").to_numpy(float)
    is_text = ~fits[decimal] & ~text.isin(_MISSING).to_numpy(bool)
    return Numbers(values.reshape(cells.shape), is_text.reshape(cells.shape))


def warn_of_limits(cells: Shaped[np.ndarray, " missing"]) -> None:
    """Such cells are missing because they are low, which no model here knows."""
    if (is_low := _normalised(cells).isin(_BELOW_LIMIT).to_numpy(bool)).any():
        warn(
            f"Read {counted(is_low.sum(), 'cell')} of {listed(pd.unique(cells[is_low]))} as "
            "missing. They lie beyond a limit of detection; if they are many, fill in that limit."
        )


def spelled_as(
    words: Sequence[str], cells: Shaped[np.ndarray, "*cells"]
) -> Bool[np.ndarray, "*cells"]:
    """Which cells are one of the words, in any case. A * in a word stands for any text."""
    patterns = (".*".join(map(re.escape, word.strip().split("*"))) for word in words)
    pattern = re.compile("|".join(patterns), re.IGNORECASE)
    found = [bool(words and pattern.fullmatch(str(cell).strip())) for cell in cells.ravel()]
    return np.array(found, dtype=bool).reshape(cells.shape)


def as_levels(text: Iterable[str], missing: Sequence[str] = ()) -> Shaped[np.ndarray, " cells"]:
    """Text, with NaN where it is missing. A code that was written as a float, 2.0, is 2."""
    cells = np.array([_WHOLE_FLOAT.sub(r"\1", str(cell)) for cell in text], dtype=object)
    cells[_normalised(cells).isin(_NO_LEVEL).to_numpy(bool) | spelled_as(missing, cells)] = np.nan
    return cells


def is_zero_padded(cells: Iterable[object]) -> bool:
    return any(_ZERO_PADDED.fullmatch(str(cell)) for cell in cells)


def kinds_of(
    cells: Shaped[np.ndarray, "*cells"],
) -> tuple[Bool[np.ndarray, "*cells"], Bool[np.ndarray, "*cells"]]:
    """Which cells are numbers under either decimal mark, and which are text under both."""
    text = _normalised(cells)
    is_number = _is_number(text, ".") | _is_number(text, ",")
    is_text = ~is_number & ~text.isin(_MISSING).to_numpy(bool)
    return is_number.reshape(cells.shape), is_text.reshape(cells.shape)


def _normalised(cells: np.ndarray) -> pd.Series:
    text = pd.Series(cells.ravel(), dtype="string[pyarrow]").fillna("").str.strip().str.lower()
    return text.str.replace("\u2212", "-").str.replace("\u2013", "-")


def _is_number(text: pd.Series, decimal: str) -> Bool[np.ndarray, " cells"]:
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{_OTHER_MARK[decimal]}{_GROUP_MARKS}][0-9]{{3}})+)"
    finite = rf"({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+)(e[+-]?[0-9]+)?"
    return text.str.fullmatch(rf"[+-]?({finite}|inf|infinity)").to_numpy(bool)


def _decimal_mark(
    text: pd.Series, point: np.ndarray, comma: np.ndarray, delimiter: str, width: int
) -> str:
    """Most cells settle it (0,5 or 1,234.5); 1,234 alone does not, nor 1.234 beside 860."""
    only_point, only_comma = (point & ~comma).sum(), (comma & ~point).sum()
    if only_point or only_comma:
        return "." if only_point >= only_comma else ","

    def having(pattern: str) -> Bool[np.ndarray, "rows columns"]:
        return (point & text.str.contains(pattern).to_numpy(bool)).reshape(-1, width)

    commas, points = having(","), having(r"\.")
    if not (commas.any() or points.any()):
        return "."
    hundreds = having(r"^[+-]?\d{3}$")
    if delimiter == ";":  # The delimiter of the countries that write decimal commas and 1.000.
        if not points.any():
            return ","
        doubtful = points & (commas.any() or hundreds.any() or 2 * points.sum() <= point.sum())
    else:
        # Three decimals are written for a whole column, or with no zeros at their end.
        is_mixed = hundreds.any(axis=0)
        is_mixed |= having(r"^[+-]?[1-9]\d?$").any(axis=0) & having(r"\.\d\d0$").any()
        doubtful = commas | points & is_mixed & ~having(r"^[+-]?\d{4}").any(axis=0)
    if doubtful.any():
        raise ValueError(
            f"the mark in {quoted(text.iloc[doubtful.argmax()])} may be a decimal mark or separate "
            "thousands, and no other cell tells which. Give the decimal mark, '.' or ',', as "
            "decimal (--decimal on the command line)."
        )
    if hundreds[:, 1:].any() or having(r"\d{3}\.").any():
        warn(
            f"Read the point in {quoted(text.iloc[points.argmax()])} as a decimal mark, though it "
            "may separate thousands. If so, give ',' as decimal (--decimal on the command line)."
        )
    return "."
