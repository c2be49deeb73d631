"""Columns that are a formula of others, to within their rounding: a sum, a mean, a ratio, a BMI."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxclust._read.files.vocabulary import Names
from jaxclust._read.table import Values

Columns = Float[np.ndarray, " columns"]

_MOST_COLUMNS, _SAMPLED_ROWS = 60, 400
# Rows beyond the number of terms, so that no formula fits by chance.
_SPARE_ROWS = 20
# The share of a column's spread that rounding may account for.
_MOST_ROUNDING = 0.07
# Where more of the columns follow from the rest, the table has a low rank by nature.
_GREATEST_SHARE = 0.6
_names_result = Names(r"(.*\s)?(total|sum|mean|average|ratio|diff(erence)?|index|score|bmi)(\s.*)?")


class Scale(NamedTuple):
    """The cells or their logarithms, with the standard deviation that rounding gives each."""

    cells: Values
    noise: Values


class Formula(NamedTuple):
    """`misfit` is near 0 if the column errs by just its own rounding, and 1 if by more or less."""

    sources: list[int]
    misfit: float


def computed_columns(values: Values, names: np.ndarray) -> dict[int, list[int]]:
    """Each computed column with those that it is computed from, none of which is computed."""
    columns = list(range(values.shape[1]))
    if not 2 <= len(columns) <= _MOST_COLUMNS:
        return {}
    values = values[:: 1 + len(values) // (10 * _SAMPLED_ROWS)]
    gaps = np.isnan(values)
    while columns and np.sum(~gaps[:, columns].any(axis=1)) < len(columns) + _SPARE_ROWS:
        if not gaps[:, columns].any():
            return {}
        columns.pop(int(gaps[:, columns].sum(axis=0).argmax()))
    cells = np.unique(values[~gaps[:, columns].any(axis=1)][:, columns], axis=0)
    cells = cells[:: 1 + len(cells) // _SAMPLED_ROWS]
    if len(cells) < len(columns) + _SPARE_ROWS:
        return {}
    with np.errstate(all="ignore"):
        noise = np.broadcast_to(_units(cells) / 12**0.5, cells.shape)
        scales = _standardised(cells, noise), _standardised(np.log(cells), noise / cells)
    rest = list(range(len(columns)))
    first = {at: found for at in rest if (found := _formula(at, rest, cells, *scales))}
    # Any term of a formula follows from the others, but only the result is rounded last.
    merits = {at: (-first[at].misfit, _names_result(str(names[columns[at]])), at) for at in first}
    computed = []
    for column in sorted(first, key=merits.__getitem__, reverse=True):
        if _formula(column, rest, cells, *scales):
            rest.remove(column)
            computed.append(column)
    if len(computed) > _GREATEST_SHARE * len(columns):
        return {}
    formulas = {at: _formula(at, rest, cells, *scales) for at in sorted(computed)}
    return {columns[at]: [columns[n] for n in one.sources] for at, one in formulas.items() if one}


def _units(cells: Values) -> Columns:
    """The step that each column is rounded to, or single precision."""
    units = 3e-7 * np.abs(cells).max(axis=0)
    for step in 10.0 ** np.arange(-6, 1):
        is_multiple = np.abs(cells / step - np.round(cells / step)).max(axis=0) < 0.02
        units = np.where(is_multiple, np.maximum(units, step), units)
    return np.minimum(units, 0.2 * cells.std(axis=0))


def _standardised(cells: Values, noise: Values) -> Scale:
    spread = cells.std(axis=0)
    return Scale((cells - cells.mean(axis=0)) / spread, noise / spread)


def _formula(
    column: int, others: list[int], cells: Values, plain: Scale, logged: Scale
) -> Formula | None:
    """A weighted sum of as few columns as will do, a product of their powers, or its logarithm."""
    counts = np.unique(cells[:, column], return_counts=True)[1]
    if len(counts) < 5 or counts.max() > 0.7 * len(cells):
        return None
    for result, terms in ((plain, plain), (logged, logged), (plain, logged)):
        usable = np.isfinite(terms.cells).all(axis=0)
        sources = [at for at in others if at != column and usable[at]]
        own = Scale(result.cells[:, column], result.noise[:, column])
        if not (sources and np.isfinite(own.cells).all() and _fitted(own, terms, sources)):
            continue
        for source in sources[::-1]:
            if (fewer := [at for at in sources if at != source]) and _fitted(own, terms, fewer):
                sources = fewer
        slopes, error = _fitted(own, terms, sources)
        weights = slopes * cells[:, column].std() / cells[:, sources].std(axis=0)
        if terms is plain and (np.abs(weights + 1) < 0.2).all():
            return None  # Shares of a whole, of which none is more computed than another.
        # A second measurement of the same thing differs by more than the rounding of one.
        if len(sources) > 1 or error < 1.1:
            return Formula(sources, abs(error - 1) if 0.7 < error < 1.3 else 1.0)
    return None


def _fitted(own: Scale, terms: Scale, sources: list[int]) -> tuple:
    """The slopes, and the error over the column's own rounding; empty if rounding is not all."""
    design = np.column_stack([terms.cells[:, sources], np.ones(len(own.cells))])
    rows = np.ones(len(design), bool)
    for most in (0.75, _MOST_ROUNDING):  # The second time without the rows that may be mistyped.
        slopes = np.linalg.lstsq(design[rows], own.cells[rows], rcond=1e-10)[0]
        errors = own.cells - design @ slopes
        if errors[rows].std() > most * own.cells[rows].std():
            return ()
        if most != _MOST_ROUNDING:
            rows = np.abs(errors) <= np.quantile(np.abs(errors), 0.98, method="higher")
    noise = np.sqrt(own.noise**2 + terms.noise[:, sources] ** 2 @ slopes[:-1] ** 2)
    freedom = rows.sum() - design.shape[1]
    in_all, in_own = (
        np.sqrt(np.sum((errors / at)[rows] ** 2) / freedom) for at in (noise, own.noise)
    )
    return (slopes[:-1], in_own) if in_all < 1.25 else ()
