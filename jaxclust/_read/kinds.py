"""Tell a table's columns apart: numbers, categories, ids or free text, and dates."""

import re
from collections.abc import Iterable
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy import sparse

from jaxclust._common.messages import listed, quoted
from jaxclust._read.conversion import is_anndata
from jaxclust._read.files.vocabulary import names_individuals
from jaxclust._read.sparse_frame import SparseFrame

Mask = Bool[np.ndarray, " columns"]

_FEWEST_PATIENTS, _MOST_LEVELS = 5, 100
DATE = re.compile(r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4}))([T ].*)?")
_DATE_TYPES = {"date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period"}
_NUMBER_TYPES = {"integer", "floating", "mixed-integer-float", "decimal", "complex", "empty"}


class Kinds(NamedTuple):
    """A column that no mask marks holds numbers. `text` is ids and free text."""

    frame: pd.DataFrame
    categorical: Mask
    text: Mask
    dates: Mask

    @property
    def numeric(self) -> Mask:
        return ~(self.categorical | self.text | self.dates)


def column_kinds(X: Any, categorical: Any = None) -> Kinds | None:
    """The kinds of the columns of ``X``, or None if all are plain numbers.

    Only the cells of columns that are not of a number type are read.
    """
    check_categorical(categorical)
    names_some = categorical is not None and np.size(_as_list(categorical)) > 0
    frame = _as_frame(X, names_some)
    if frame is None:
        return None
    kinds = np.full(frame.shape[1], "numeric", object)
    for column, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "iufc":
            kinds[column] = _kind(frame.iloc[:, column])
    if names_some:
        kinds[_named(categorical, frame.columns)] = "categorical"
    if (kinds == "numeric").all():
        return None
    return Kinds(frame, kinds == "categorical", kinds == "text", kinds == "dates")


def check_categorical(categorical: Any) -> None:
    entries = [] if categorical is None else _as_list(categorical)
    if not all(isinstance(entry, str | Integral | np.bool_) for entry in entries):
        raise ValueError(
            "categorical must list columns by name or position, or give True or False for each, "
            f"not {quoted(categorical)}."
        )


def _as_list(categorical: Any) -> list[Any]:
    is_many = isinstance(categorical, Iterable) and not isinstance(categorical, str)
    return list(categorical) if is_many else [categorical]


def _as_frame(X: Any, wanted: bool) -> pd.DataFrame | None:
    """None for what is no table, and unless `wanted` for what can hold only numbers."""
    if isinstance(X, SparseFrame):
        return X.to_dense() if wanted else None
    if isinstance(X, pd.DataFrame):
        return X
    if is_anndata(X):
        return X.to_df() if wanted and X.X is not None else None
    if hasattr(X, "to_pandas"):
        return _as_frame(X.to_pandas(), wanted)
    if sparse.issparse(X):
        return pd.DataFrame(X.toarray()) if wanted and X.ndim == 2 else None
    try:
        array = np.asanyarray(X)
    except ValueError:
        return None
    if array.ndim != 2 or not (wanted or array.dtype.kind in "bOUS"):
        return None
    # One word in a nested list would turn every number into text.
    return pd.DataFrame(np.asarray(X, object) if array.dtype.kind in "US" else array)


def _kind(column: pd.Series) -> str:
    cells = column.dropna()
    try:
        distinct = np.asarray(cells.unique(), object)
    except TypeError:  # Lists and the like.
        return "text"
    found = pd.api.types.infer_dtype(distinct)
    if found in _DATE_TYPES or column.dtype.kind in "mM":
        return "dates"
    if not isinstance(column.dtype, pd.CategoricalDtype) and (
        found in _NUMBER_TYPES
        or all(isinstance(cell, Number) and not isinstance(cell, bool) for cell in distinct)
    ):
        return "numeric"
    if found == "string" and all(DATE.fullmatch(cell) for cell in distinct if cell.strip()):
        return "dates" if any(map(str.strip, distinct)) else "categorical"
    is_text = len(distinct) > min(max(len(cells) / 2, 3), _MOST_LEVELS)
    is_text |= len(distinct) >= _FEWEST_PATIENTS and names_individuals(str(column.name))
    return "text" if is_text else "categorical"


def _named(categorical: Any, names: pd.Index) -> Mask:
    """An integer is a column's name where the names are integers, and else its position."""
    entries = _as_list(categorical)
    if all(isinstance(entry, bool | np.bool_) for entry in entries):
        if len(entries) != len(names):
            raise ValueError(
                f"categorical has {len(entries)} flags, but X has {len(names)} columns."
            )
        return np.array(entries, bool)
    texts, chosen, unknown = np.array(list(map(str, names))), np.zeros(len(names), bool), []
    for entry in entries:
        if (texts == str(entry)).any() and (isinstance(entry, str) or entry in names):
            chosen |= texts == str(entry)
        elif isinstance(entry, Integral) and -len(names) <= int(entry) < len(names):
            chosen[int(entry)] = True
        else:
            unknown.append(entry)
    if unknown:
        raise ValueError(
            f"categorical names {listed(unknown)}, but the columns of X are {listed(list(names))}."
        )
    return chosen
