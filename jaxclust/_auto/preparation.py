"""From a table of any kind to the members' material. Only facts about it are settled here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxclust._auto.cleaning import Cleaning
from jaxclust._auto.copies import Rows
from jaxclust._auto.material import WIDE, Material, Points, whitening
from jaxclust._auto.references import hidden_normals
from jaxclust._auto.rows import MOST_ROWS, pooled_rows
from jaxclust._methods.latent_class.columns import Families
from jaxclust._prepare.columns import Scaling
from jaxclust._prepare.counts import looks_like_counts
from jaxclust._prepare.imputation import Impute, fit_imputation, impute
from jaxclust._prepare.levels import RowLevels
from jaxclust._prepare.reduction import normal_scores, share_units, with_ties_broken
from jaxclust._prepare.screening import ScreenColumns, is_dense, structured_columns
from jaxclust._prepare.steps import Step
from jaxclust._prepare.wide import LeadingFactors
from jaxclust._read.advice import spaced_cells
from jaxclust._read.mixed import MixedTable
from jaxclust._read.sparse import Matrix, row_blocks, with_cells
from jaxclust._read.table import Table, standardise

_N_FACTORS = 32
_VARIABLE_SHARE, _FEWEST_VARIABLE, _MOST_VARIABLE = 0.6, 100, 3000
# Between leaving columns as they are and standardising them. The members differ on either side.
_STANDARDISING = 0.35
_DENSE_CELLS, _COPIES_OF_THE_TABLE = 2**24, 8


@dataclass(frozen=True, eq=False)
class Prepared:
    """`table` has the input's `rows`, as the model sees them: as factors, unless they are mixed.

    `pooled` are the places among them of the material's rows, in its order. `originals` gives for
    every input row the one whose results it shares.
    """

    material: Material
    table: Table
    rows: Rows
    pooled: Rows
    originals: Rows
    cautions: list[str]


def prepared(
    table: Table, prepare: Callable[[Step, Table], Table], normalize: str | None, fewest: int
) -> Prepared:
    """`prepare` fits a step and keeps it. At least `fewest` rows remain."""
    everyone, most = np.arange(table.values.shape[0]), max(MOST_ROWS, 4 * fewest)
    keys = _keys(table.values)
    if isinstance(table, MixedTable):
        order = np.argsort(keys, kind="stable")
        material, pooled = _of_mixed(table.with_rows(order), most)
        return Prepared(material, table, everyone, order[pooled], everyone, [])

    cleaning = Cleaning(prepare, fewest, everyone, everyone)
    is_counts = normalize == "counts" or (normalize == "auto" and looks_like_counts(table.values))
    n_rows, n_columns = table.values.shape
    stays_sparse = n_rows * n_columns > _DENSE_CELLS and n_columns >= WIDE
    stays_sparse = stays_sparse and (is_counts or np.mean(spaced_cells(table.values) == 0) > 0.5)
    given = table if stays_sparse else table.dense(_COPIES_OF_THE_TABLE)
    table, in_one_unit = cleaning.counts(given) if is_counts else given, True
    if not stays_sparse:
        table, in_one_unit = _by_columns(table, given, cleaning, is_counts, normalize)

    n_columns = table.values.shape[1]
    n_variable = int(np.clip(_VARIABLE_SHARE * n_columns, _FEWEST_VARIABLE, _MOST_VARIABLE))
    step = LeadingFactors(
        min(_N_FACTORS, max(2, len(cleaning.rows) // 2)),
        n_variable,
        centre_rows=bool(stays_sparse and normalize and not is_counts),
        # Among many rows the noisiest columns would each outweigh a rare group's factor.
        power=float(np.clip(np.log10(n_rows / n_variable), _STANDARDISING, 1)),
    )
    factors = prepare(step, table)
    adjusted = cleaning.adjusted(factors, True) if stays_sparse else factors

    order = np.argsort(keys[cleaning.rows], kind="stable")
    pooled = order[pooled_rows(adjusted.values[order], most)]
    loadings = step.directions * step.scale[:, None]
    numbers = step.scaled(table.values[pooled])
    numbers -= (factors.values[pooled] - adjusted.values[pooled]) @ np.linalg.pinv(loadings)
    if n_columns < WIDE or not in_one_unit:
        numbers = with_ties_broken(numbers)
    material = _material(numbers, loadings, np.zeros((len(pooled), 0)))
    return Prepared(
        material, adjusted, cleaning.rows, pooled, cleaning.originals, cleaning.cautions
    )


def _by_columns(
    table: Table, given: Table, cleaning: Cleaning, is_counts: bool, normalize: str | None
) -> tuple[Table, bool]:
    """The steps that need every cell, and whether the columns came in one unit."""
    table = table if is_counts else cleaning.measurements(table, normalize is not None)
    table = cleaning.without_copies(table, given)
    in_one_unit = is_counts or _in_one_unit(table)
    # Unless most columns move together, centring would only smear a few columns' shifts.
    may_level = normalize == "auto" and in_one_unit and not is_counts
    if normalize == "level" or (may_level and is_dense(table.values)):
        table = cleaning.prepare(RowLevels(), table)
    table = cleaning.prepare(ScreenColumns(), cleaning.adjusted(table, in_one_unit))
    table = cleaning.prepare(Impute(), table) if np.isnan(table.values).any() else table
    return table if in_one_unit else cleaning.prepare(Scaling(), table), in_one_unit


def _in_one_unit(table: Table) -> bool:
    """Judged on the columns that vary most, since many genes barely vary at all."""
    if (n_columns := table.values.shape[1]) < WIDE:
        return False
    scales = np.sort(standardise(table.values).scale)
    return share_units(scales[-int(np.clip(n_columns / 4, 3 * _FEWEST_VARIABLE, _MOST_VARIABLE)) :])


def _of_mixed(table: MixedTable, most: int) -> tuple[Material, Rows]:
    """Skewed numbers are straightened as the latent classes have them, and counts are ranked."""
    rng, is_coded = np.random.default_rng(0), np.array([*map(bool, table.levels)])[table.kept]
    codes, continuous, counts = Families.of(table.values, is_coded).cells(table.values)
    if np.isnan(continuous).any():
        continuous = impute(fit_imputation(continuous), continuous, fitting=True)
    numbers = np.hstack([with_ties_broken(continuous), normal_scores(counts, rng)])
    whole = Material(numbers, np.zeros((0, 0)), codes)
    hidden = np.hstack([numbers, hidden_normals(whole, rng)]) if codes.size else numbers
    is_number, is_category = np.split(structured_columns(hidden), [numbers.shape[1]])
    axes = whitening(hidden - hidden.mean(axis=0))[:, :_N_FACTORS]
    pooled = pooled_rows(hidden @ axes, most)
    numbers = numbers[np.ix_(pooled, is_number)]
    loadings = whitening(numbers)[:, :_N_FACTORS] if numbers.size else np.zeros((0, 0))
    return _material(numbers, loadings, codes[np.ix_(pooled, is_category)]), pooled


def _material(numbers: Points, loadings: Points, codes: Points) -> Material:
    """Single precision, in units that it can hold."""
    numbers = numbers - numbers.mean(axis=0)
    numbers /= numbers.std() if numbers.any() else 1
    loadings = loadings / np.linalg.norm(loadings, axis=0)
    return Material(numbers.astype(np.float32), loadings.astype(np.float32), codes)


def _keys(values: Matrix) -> Float[np.ndarray, " rows"]:
    """The members take the rows in the order of these, so that the table's own does not matter."""
    weights = 2 + np.sin(np.arange(values.shape[1]))
    blocks = (with_cells(block, np.nan_to_num(block.data)) for _, block in row_blocks(values))
    return np.concatenate([block @ weights for block in blocks])
