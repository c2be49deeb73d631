"""Line up what is known about the rows, such as their batches, with the rows of a table."""

import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from jaxclust._common.messages import counted, listed, quoted, warn


def matched_covariates(
    covariates: Any, row_names: Shaped[np.ndarray, " rows"], *, has_index: bool = True
) -> pd.DataFrame:
    """One complete row for each of the table's, in its order, under column names that are text.

    Rows are matched by name, or by position where either side has no names. Without
    ``has_index`` the table was a bare array, whose row numbers are not names.
    """
    frame = _as_frame(covariates)
    is_bare = not isinstance(covariates, pd.DataFrame | pd.Series) and _is_unnamed(frame.index)
    if has_index and not is_bare:
        frame = frame.iloc[_positions(frame.index, row_names)]
    if len(frame) != len(row_names):
        raise ValueError(
            f"covariates has {counted(len(frame), 'row')} and X has {len(row_names)}, and they "
            "have no names to be matched by. Make the rows' names the index of both."
        )
    frame = frame.set_axis(pd.Index(row_names))
    for name, column in frame.items():
        unknown = (column.isna() | column.isin(["", np.inf, -np.inf])).to_numpy()
        if unknown.any():
            raise ValueError(
                f"The covariate {quoted(name)} has no value for {counted(unknown.sum(), 'row')}: "
                f"{listed(row_names[unknown])}. Fill them in, or leave those rows out of X."
            )
    return frame


def places_of(wanted: pd.Index, given: pd.Index) -> Int[np.ndarray, " wanted"]:
    """Where each name first is among the given, or -1. R may have made either's "1-A" "X1.A"."""
    firsts = {name: place for place, name in reversed(list(enumerate(given)))}
    places = np.array([firsts.get(name, -1) for name in wanted], int)
    if (places < 0).any():
        free = pd.Series(firsts, dtype=int).drop(wanted, errors="ignore").rename(_syntactic)
        keys = wanted[places < 0].map(_syntactic)
        # Two names that R would make one match neither.
        free = free[~free.index.duplicated(keep=False)].drop(
            keys[keys.duplicated()], errors="ignore"
        )
        places[places < 0] = free.reindex(keys, fill_value=-1)
    return places


def rewritten(wanted: pd.Index, found: pd.Index) -> str:
    """A sentence on the names that matched only so, if there are any."""
    if not (differs := np.flatnonzero(wanted != found)).size:
        return ""
    return (
        f"Matched {counted(len(differs), 'id')} as R rewrites them: {quoted(wanted[differs[0]])} "
        f"is {quoted(found[differs[0]])}."
    )


def _syntactic(name: str) -> str:
    return re.sub(r"[\W_]", ".", re.sub(r"^[Xx](?=[\W\d_])", "", name))


def from_observations(covariates: Any, X: Any) -> Any:
    """Names of columns of an AnnData's ``obs`` become those columns; all else is returned as is."""
    names = [covariates] if isinstance(covariates, str) else covariates
    observations = getattr(X, "obs", None)
    if not isinstance(observations, pd.DataFrame) or not isinstance(names, list | tuple):
        return covariates
    if len(names) == len(observations):
        return covariates
    if absent := [name for name in names if name not in observations.columns]:
        raise ValueError(
            f"This AnnData's obs has no column {listed(absent)}; "
            f"it has {listed(list(observations.columns)) or 'none'}."
        )
    return observations[list(names)]


def _as_frame(covariates: Any) -> pd.DataFrame:
    if isinstance(covariates, str):
        raise TypeError(
            f"covariates must be a DataFrame, such as sheet[[{quoted(covariates)}]]. "
            "A name alone will do only for a column of an AnnData's obs."
        )
    if hasattr(covariates, "to_pandas"):
        covariates = covariates.to_pandas()
    frame = pd.DataFrame(covariates).infer_objects().rename(columns=str)
    if not frame.shape[1]:
        raise ValueError("covariates has no columns. Pass None if there are no covariates.")
    if frame.columns.has_duplicates:
        repeated = listed(list(frame.columns[frame.columns.duplicated()]))
        raise ValueError(f"covariates has more than one column named {repeated}.")
    return frame


def _positions(index: pd.Index, row_names: Shaped[np.ndarray, " rows"]) -> np.ndarray:
    flat = [" ".join(map(str, at)) if isinstance(at, tuple) else str(at) for at in index]
    given, wanted, in_order = pd.Index(flat), pd.Index(row_names).map(str), np.arange(len(index))
    if given.equals(wanted):
        return in_order
    if not wanted.isin(given).all() and (_is_unnamed(index) or _is_unnamed(pd.Index(row_names))):
        return in_order
    places = places_of(wanted, given)
    if (absent := places < 0).any():
        raise ValueError(
            f"covariates has no row for {absent.sum()} of the {len(wanted)} rows of X: "
            f"{listed(row_names[absent], 5)}. Rows are matched by name, and its own are named "
            f"{listed(flat, 3)}."
        )
    used = given.isin(given[places])
    if given[used].has_duplicates:
        repeated = listed(list(given[used & given.duplicated()].unique()), 5)
        raise ValueError(f"covariates has more than one row named {repeated}.")
    if sentence := rewritten(wanted, given[places]):
        warn(sentence)
    return places


def _is_unnamed(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
