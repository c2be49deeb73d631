"""Covariates as numbers: a column for each batch, and one for each numeric nuisance.

A coding is plain data: the covariate's `name`, and either its `centre` and `scale`, or its
`levels` and those that stood `alone` in one row.
"""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._search.shifted_mixture import Nuisances

Coding = dict[str, Any]
Design = Float[np.ndarray, "rows effects"]

_MOST_CODES = 12
_NAMES_A_BATCH = re.compile(
    r"(?i)(.*[ _.])?(batch|plate|lane|run|chip|site|donor|subject|patient|sample)([ _.]?id)?$"
)
_ROWS_A_STRATUM = 8
_MOST_WITH_OWN_SHIFTS = 30


def fit_codings(covariates: pd.DataFrame) -> list[Coding]:
    """Of the covariates that vary. A batch of one row gets no column, and so no shift."""
    codings: list[Coding] = []
    for name, column in covariates.items():
        if column.nunique() == 1:
            warn(f"The covariate {quoted(name)} is the same in every row, so it was not used.")
        elif is_numeric(column):
            codings.append(
                {"name": name, "centre": float(column.mean()), "scale": float(column.std())}
            )
        else:
            codings.append({"name": name} | _levels(column))
    return codings


def is_numeric(column: pd.Series) -> bool:
    """Whole numbers are codes of batches if few and repeated, or if the column's name says so."""
    if column.dtype.kind not in "iuf":
        return False
    sizes = column.value_counts()
    are_few = len(sizes) <= min(_MOST_CODES, len(column) / 3)
    return bool((column % 1).any() or not (are_few or _NAMES_A_BATCH.match(str(column.name))))


def as_levels(column: pd.Series) -> np.ndarray:
    """Text, in which 2, 2.0 and "2" are one level."""
    codes, values = pd.factorize(column)
    names = [
        f"{at:.15g}" if isinstance(at, Real) and not isinstance(at, bool) else str(at)
        for at in values
    ]
    return np.array(names, dtype=object)[codes]


def design_of(codings: list[Coding], covariates: pd.DataFrame) -> Design:
    """A level that the coding lacks gets zeros, as the average batch would."""
    parts = [np.zeros((len(covariates), 0))]
    for coding in codings:
        column = covariates[coding["name"]]
        if "levels" in coding:
            codes = pd.Index(coding["levels"]).get_indexer(as_levels(column))
            parts.append(codes[:, None] == np.arange(len(coding["levels"])))
        elif column.dtype.kind in "iuf":
            parts.append((column.to_numpy(float)[:, None] - coding["centre"]) / coding["scale"])
        else:
            raise ValueError(
                f"The covariate {quoted(coding['name'])} was numeric in the fit, but holds "
                f"{quoted(column.iloc[0])}."
            )
    return np.hstack(parts)


def nuisances_of(codings: list[Coding], design: Design) -> Nuisances:
    widths = [len(coding.get("levels", [None])) for coding in codings]
    source = np.repeat(np.arange(len(codings)), widths)
    is_level = np.array(["levels" in coding for coding in codings])[source]
    batches = np.flatnonzero(is_level)
    sizes = design[:, batches].sum(axis=0)
    n_own = min(len(batches), _MOST_WITH_OWN_SHIFTS)
    groupings = [
        design[:, source == at] @ np.arange(1, width + 1)
        if "levels" in coding
        else _is_high(design[:, source == at][:, 0])
        for at, (coding, width) in enumerate(zip(codings, widths, strict=True))
    ]
    order = np.argsort(-sizes, kind="stable")
    return Nuisances(design, source, batches[order], n_own, _strata(groupings))


def _levels(column: pd.Series) -> dict[str, list[str]]:
    levels = as_levels(column)
    sizes = pd.Series(levels).value_counts(sort=False)
    if sizes.max() == 1:
        raise ValueError(
            f"The covariate {quoted(column.name)} has a different level in every row, so allowing "
            "for it would remove every difference. If it names the rows, make it the index; "
            "if it is a measurement, make it numeric."
        )
    if alone := list(sizes.index[sizes == 1]):
        warn(
            f"The covariate {quoted(column.name)} has {counted(len(alone), 'level')} with only one "
            f"row ({listed(alone)}). The shift of a batch of one cannot be estimated, so these "
            f"rows were not adjusted for it: {listed(list(column.index[np.isin(levels, alone)]))}."
        )
    return {"levels": sorted(sizes.index[sizes > 1]), "alone": alone}


def _is_high(values: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    return values > np.median(values)


def _strata(groupings: list[np.ndarray]) -> Int[np.ndarray, " rows"]:
    """The groupings crossed, but for those that would leave too few rows in each."""
    strata = np.zeros(len(groupings[0]), int)
    for grouping in groupings:
        crossed = np.unique(strata + len(strata) * grouping.astype(int), return_inverse=True)[1]
        if len(strata) >= _ROWS_A_STRATUM * (crossed.max() + 1):
            strata = crossed
    return strata
