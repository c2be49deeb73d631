"""What `cluster` does with columns that are not numbers."""

from typing import Any

import pandas as pd

from jaxclust._common.messages import counted, listed, warn
from jaxclust._read.kinds import column_kinds
from jaxclust._read.mixed import mixed_table

# Beyond this many measurements, and this many for each categorical column, those only describe.
_MOST_NUMERIC, _NUMERIC_FOR_EACH = 200, 5


def sorted_out(
    X: Any, categorical: Any, covariates: Any, normalize: Any, has_groups: bool
) -> tuple[Any, pd.DataFrame | None]:
    """A `MixedTable`, or the columns of numbers alone; and the columns that were set aside."""
    kinds = column_kinds(X, categorical)
    if kinds is None:
        return X, None
    n_numeric = kinds.numeric.sum()
    n_categorical = (kinds.frame.loc[:, kinds.categorical].nunique() > 1).sum()
    if not n_numeric or (
        n_categorical and n_numeric <= max(_MOST_NUMERIC, _NUMERIC_FOR_EACH * n_categorical)
    ):
        if covariates is not None or normalize not in ("auto", None):
            names = listed(kinds.frame.columns[~kinds.numeric].to_numpy())
            raise ValueError(
                "covariates and normalize are for tables of numbers, but X has categorical or text "
                f"columns ({names}). Leave those out of X, or fit without these arguments."
            )
        return mixed_table(X, categorical, has_groups), None
    aside = kinds.frame.loc[:, ~kinds.numeric]
    warn(sentence(aside))
    return kinds.frame.loc[:, kinds.numeric], aside


def without(X: Any, aside: pd.DataFrame | None) -> Any:
    """New rows less the columns that the fit set aside, which they need not have."""
    if aside is None or (kinds := column_kinds(X, [0])) is None:
        return X
    has_names = hasattr(X, "columns") or hasattr(X, "var_names")
    is_whole = has_names or not kinds.numeric[1:].all()
    return kinds.frame.drop(columns=aside.columns, errors="ignore") if is_whole else X


def sentence(aside: pd.DataFrame | None) -> str:
    if aside is None:
        return ""
    return (
        f"Set aside {counted(aside.shape[1], 'column')} of categories, text or dates "
        f"({listed(aside.columns.to_numpy())}), which the summary and report show as annotations."
    )
