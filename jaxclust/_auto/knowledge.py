"""What the user already knows of the rows: which are replicates, and the classes of a few."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxclust._auto.copies import Rows
from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.covariates import from_observations, places_of
from jaxclust._read.table import Table, Values

UNKNOWN = -1


def taken_out(X: Any, *given: Any) -> tuple[Any, ...]:
    """`X`, and each of the given. A name stands for a column of ``obs``, or one that leaves `X`."""
    names = [at for at in given if isinstance(at, str)]
    if not names:
        return X, *given
    if hasattr(X, "obs") and not isinstance(X, pd.DataFrame):
        sheet = pd.concat([from_observations(name, X) for name in {*names}], axis=1)
    elif absent := [name for name in names if name not in getattr(X, "columns", ())]:
        raise ValueError(f"X has no column {listed(absent)}. Pass one value a row instead.")
    else:
        sheet, X = X[[*{*names}]], X.drop(columns=names)
    return X, *(sheet[at] if isinstance(at, str) else at for at in given)


def numbered(
    table: Table, has_names: bool, groups: Any, known_classes: Any, n_clusters: int | None
) -> tuple[Rows | None, Rows | None]:
    """Each row's group and class, from 0. A row has the class of any row of its group."""
    if groups is not None:
        groups = pd.factorize(_one_a_row("groups", groups, table, has_names))[0]
        if (groups < 0).any():
            raise ValueError(
                f"groups has no value for {listed(table.row_names[groups < 0])}. Give a row that "
                "has no replicate a value of its own."
            )
        if groups.max() + 1 < max(2, n_clusters or 1):
            raise ValueError(
                f"groups has {counted(groups.max() + 1, 'value')}, too few for "
                f"{n_clusters or 2} clusters: rows with one value always end in one cluster."
            )
    if known_classes is None:
        return groups, None
    names = _one_a_row("known_classes", known_classes, table, has_names)
    known, classes = pd.factorize(names.mask(names.isin([UNKNOWN])))
    if groups is not None:
        of_groups = np.full(groups.max() + 1, UNKNOWN)
        np.maximum.at(of_groups, groups, known)
        if (differs := (known != UNKNOWN) & (known != of_groups[groups])).any():
            row = differs.argmax()
            raise ValueError(
                f"known_classes contradicts groups: row {quoted(table.row_names[row])} is "
                f"{quoted(classes[known[row]])}, and another row of its group is "
                f"{quoted(classes[of_groups[groups[row]]])}. A group has one class."
            )
        known = of_groups[groups]
    if len(classes) > (n_clusters or len(classes)):
        raise ValueError(
            f"known_classes has {len(classes)} classes, more than n_clusters={n_clusters}. "
            "None, NaN or -1 marks a row whose class is unknown."
        )
    if not len(classes):
        warn("known_classes gives no row a class, so it changes nothing.")
    return groups, known if len(classes) else None


def means_by_group(values: Values, groups: Rows) -> Values:
    """Over the observed cells. The groups are numbered from 0."""
    members = sparse.csc_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))
    counts = members @ (1.0 * ~np.isnan(values))
    return members @ np.nan_to_num(values) / np.where(counts > 0, counts, np.nan)


def _one_a_row(argument: str, given: Any, table: Table, has_names: bool) -> pd.Series:
    """A Series goes by the rows' names, and need not have them all; anything else by position."""
    n_rows = len(table.row_names)
    if isinstance(given, pd.Series | dict):
        given, rows = pd.Series(given, dtype=object), pd.Index(table.row_names).map(str)
        names, is_bare = given.index.map(str), isinstance(given.index, pd.RangeIndex)
        is_named = has_names and (not is_bare or rows.isin(names).all())
        if (is_named or len(given) != n_rows) and not names.equals(rows):
            places = places_of(rows, names)
            if (places < 0).all() or (given.groupby(names).nunique() > 1).any():
                raise ValueError(
                    f"{argument} is matched to the rows by name, but it has "
                    f"{listed(names.to_numpy(), 3)} and X has {listed(table.row_names, 3)}, or a "
                    f"name has two values. To match by position, pass {argument}.to_numpy()."
                )
            given = np.where(places < 0, None, given.to_numpy()[places])
    array = np.asarray(given, dtype=object)
    if array.shape != (n_rows,):
        raise ValueError(
            f"{argument} must have one entry for each of the {n_rows} rows of X, "
            f"but its shape is {array.shape}."
        )
    return pd.Series(array, dtype=object).mask(lambda cells: cells.isin([""]))
