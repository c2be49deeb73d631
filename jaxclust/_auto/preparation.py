"""From a table of any kind to the members' material. Only facts about it are settled here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxclust._auto.cleaning import Cleaning
from jaxclust._auto.copies import Rows
from jaxclust._auto.material import TOP_OF_A_BLOCK, WIDE, Material, Points
from jaxclust._auto.rows import MOST_ROWS, pooled_rows
from jaxclust._prepare.columns import OwnColumns, Scaling
from jaxclust._prepare.counts import looks_like_counts
from jaxclust._prepare.imputation import Impute
from jaxclust._prepare.levels import RowLevels
from jaxclust._prepare.reduction import share_units, with_ties_broken
from jaxclust._prepare.screening import ScreenColumns, is_dense
from jaxclust._prepare.steps import Step
from jaxclust._prepare.wide import LeadingFactors
from jaxclust._read.advice import spaced_cells
from jaxclust._read.sparse import Matrix, row_blocks, with_cells
from jaxclust._read.table import Table, standardise

#: Fits a step and keeps it.
Prepare = Callable[[Step, Table], Table]

N_FACTORS = 32
_FIRST_TOP, _LEAST_TOP, _ROWS_A_CLUSTER = 32, 5, 3
_VARIABLE_SHARE, _FEWEST_VARIABLE, _MOST_VARIABLE = 0.6, 100, 3000
# Between leaving columns as they are and standardising them. The members differ on either side.
_STANDARDISING = 0.35
_DENSE_CELLS, _COPIES_OF_THE_TABLE = 2**24, 8


class Brief(NamedTuple):
    """What the preparation is told. At least `fewest` rows remain.

    `groups` and `known` number each row's group and class from 0; an unknown class is -1. Where
    `own` marks some input columns, the rows are normalised by all and clustered by those.
    """

    normalize: Any = "auto"
    fewest: int = 1
    groups: Rows | None = None
    known: Rows | None = None
    own: Bool[np.ndarray, " columns"] | None = None
    is_one_of_several: bool = False

    @property
    def is_block(self) -> bool:
        return self.own is not None and self.known is None

    def top(self, n_rows: int) -> int:
        """The count that the searches start from. A block of columns seldom holds many groups."""
        most = TOP_OF_A_BLOCK if self.is_block else _FIRST_TOP
        top = int(np.clip(n_rows // _ROWS_A_CLUSTER, _LEAST_TOP, most))
        n_classes = 0 if self.known is None else int(self.known.max()) + 1
        return max(min(top, max(2, n_rows - 1)), self.fewest, n_classes + 1)


@dataclass(frozen=True, eq=False)
class Prepared:
    """`table` has the input's `rows`, as the model sees them: as factors, unless they are mixed.

    `pooled` are the places among them of the material's rows, in its order; any more than it has
    are one further cluster, set apart. `originals` gives for every input row the one whose results
    it shares. `account` is what is known of each of several tables.
    """

    material: Material
    table: Table
    rows: Rows
    pooled: Rows
    originals: Rows
    cautions: list[str]
    is_steered: bool = False
    is_noise: bool = False
    account: pd.DataFrame | None = None


class Reduced(NamedTuple):
    """The factors of the rows that `cleaning` left, and the material of any of those."""

    factors: Table
    cleaning: Cleaning
    material_of: Callable[[Rows], Material]


def prepared(table: Table, prepare: Prepare, brief: Brief) -> Prepared:
    factors, cleaning, material_of = reduced(table, prepare, brief)
    rows, originals = cleaning.rows, cleaning.originals
    pooled, known = pooled_among(factors.values, rows, originals, keys_of(table.values), brief)
    material = replace(material_of(pooled), known=known)
    return Prepared(material, factors, rows, pooled, originals, cleaning.cautions)


def reduced(table: Table, prepare: Prepare, brief: Brief) -> Reduced:
    (n_rows, n_columns), normalize = table.values.shape, brief.normalize
    cleaning = Cleaning(prepare, brief.fewest, np.arange(n_rows), np.arange(n_rows))
    is_counts = normalize == "counts" or (normalize == "auto" and looks_like_counts(table.values))
    stays_sparse = n_rows * n_columns > _DENSE_CELLS and n_columns >= WIDE and brief.groups is None
    stays_sparse = stays_sparse and (is_counts or np.mean(spaced_cells(table.values) == 0) > 0.5)
    given = table if stays_sparse else table.dense(_COPIES_OF_THE_TABLE)
    table, in_one_unit = cleaning.counts(given) if is_counts else given, True
    if not stays_sparse:
        table, in_one_unit = _by_columns(table, given, cleaning, is_counts, brief)
    elif brief.own is not None:
        table = prepare(OwnColumns(brief.own), table)

    n_kept = table.values.shape[1]
    share, n_columns = (_VARIABLE_SHARE, n_kept) if brief.own is None else (1, n_columns)
    n_variable = int(np.clip(share * n_kept, _FEWEST_VARIABLE, _MOST_VARIABLE))
    step = LeadingFactors(
        min(N_FACTORS, max(2, len(cleaning.rows) // 2)),
        n_variable,
        centre_rows=bool(stays_sparse and normalize and not is_counts and brief.own is None),
        # Among many rows the noisiest columns would each outweigh a rare group's factor.
        power=float(np.clip(np.log10(n_rows / n_variable), _STANDARDISING, 1)),
    )
    factors = prepare(step, table)
    adjusted = cleaning.adjusted(factors, True) if stays_sparse else factors

    def material_of(rows: Rows) -> Material:
        loadings = step.directions * step.scale[:, None]
        numbers = step.scaled(table.values[rows])
        numbers -= (factors.values[rows] - adjusted.values[rows]) @ np.linalg.pinv(loadings)
        if n_kept < WIDE or not in_one_unit:
            numbers = with_ties_broken(numbers)
        columns = np.flatnonzero(table.kept)[step.chosen]
        return Material.of(numbers, loadings, columns, n_columns >= WIDE)

    return Reduced(adjusted, cleaning, material_of)


def pooled_among(
    points: Points, rows: Rows, originals: Rows, keys: Float[np.ndarray, " input"], brief: Brief
) -> tuple[Rows, Rows | None]:
    """The places among `rows` of those that the members see, and their classes."""
    order, known = np.argsort(keys[rows], kind="stable"), None
    if brief.known is not None:
        known = np.full(len(originals), -1)
        np.maximum.at(known, originals, brief.known)
        known = known[rows[order]]
    chosen = pooled_rows(points[order], max(MOST_ROWS, 4 * brief.fewest), known)
    return order[chosen], None if known is None else renumbered(known[chosen])


def renumbered(known: Rows) -> Rows:
    """From 0 in order of appearance, so that neither their names nor a lost class matter."""
    classes, firsts = np.unique(known[known >= 0], return_index=True)
    numbers = np.full(known.max() + 2, -1)
    numbers[classes] = firsts.argsort().argsort()
    return numbers[known]


def keys_of(values: Matrix) -> Float[np.ndarray, " rows"]:
    """The members take the rows in the order of these, so that the table's own does not matter."""
    weights = 2 + np.sin(np.arange(values.shape[1]))
    blocks = (with_cells(block, np.nan_to_num(block.data)) for _, block in row_blocks(values))
    return np.concatenate([block @ weights for block in blocks])


def _by_columns(
    table: Table, given: Table, cleaning: Cleaning, is_counts: bool, brief: Brief
) -> tuple[Table, bool]:
    """The steps that need every cell, and whether the columns came in one unit."""
    table = table if is_counts else cleaning.measurements(table, brief.normalize is not None)
    if brief.groups is None and not brief.is_one_of_several:
        table = cleaning.without_copies(table, given)
    in_one_unit = is_counts or _in_one_unit(table)
    # Unless most columns move together, centring would only smear a few columns' shifts.
    may_level = brief.normalize == "auto" and in_one_unit and not is_counts
    if brief.normalize == "level" or (may_level and is_dense(table.values)):
        table = cleaning.prepare(RowLevels(), table)
    table = cleaning.adjusted(table, in_one_unit)
    table = table if brief.groups is None else cleaning.by_groups(table, brief.groups)
    table = cleaning.prepare(ScreenColumns() if brief.own is None else OwnColumns(brief.own), table)
    table = cleaning.prepare(Impute(), table) if np.isnan(table.values).any() else table
    return table if in_one_unit else cleaning.prepare(Scaling(), table), in_one_unit


def _in_one_unit(table: Table) -> bool:
    """Judged on the columns that vary most, since many genes barely vary at all."""
    if (n_columns := table.values.shape[1]) < WIDE:
        return False
    scales = np.sort(standardise(table.values).scale)
    return share_units(scales[-int(np.clip(n_columns / 4, 3 * _FEWEST_VARIABLE, _MOST_VARIABLE)) :])
