"""The members' material from a table that has categorical columns."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from jaxclust._auto.copies import Rows
from jaxclust._auto.knowledge import means_by_group
from jaxclust._auto.material import WIDE, Material, whitening
from jaxclust._auto.preparation import N_FACTORS, Brief, Prepared, keys_of, pooled_among
from jaxclust._auto.references import hidden_normals
from jaxclust._methods.latent_class.columns import Families
from jaxclust._prepare.imputation import fit_imputation, impute
from jaxclust._prepare.reduction import normal_scores, with_ties_broken
from jaxclust._prepare.screening import structured_columns
from jaxclust._read.mixed import MixedTable


def prepared_mixed(table: MixedTable, brief: Brief) -> Prepared:
    """Skewed numbers are straightened as the latent classes have them, and counts are ranked."""
    rng, is_coded = np.random.default_rng(0), np.array([*map(bool, table.levels)])[table.kept]
    keys, originals = keys_of(table.values), np.arange(len(table.values))
    rows = originals
    if brief.groups is not None:
        table, rows, originals = _typical_rows(table, is_coded, brief.groups)
    order = np.argsort(keys[rows], kind="stable")
    families = Families.of(table.values[order], is_coded)
    codes, continuous, counts = families.cells(table.values[order])
    if np.isnan(continuous).any():
        continuous = impute(fit_imputation(continuous), continuous, fitting=True)
    numbers = np.hstack([with_ties_broken(continuous), normal_scores(counts, rng)])
    columns = np.flatnonzero(table.kept)[np.roll(families.order, -codes.shape[1])]
    whole = Material(numbers, np.zeros((0, 0)), codes, columns)
    hidden = np.hstack([numbers, hidden_normals(whole, rng)]) if codes.size else numbers
    is_used = structured_columns(hidden) if brief.own is None else brief.own[columns]
    is_number, is_category = np.split(is_used, [numbers.shape[1]])
    axes = whitening(hidden - hidden.mean(axis=0))[:, :N_FACTORS]
    pooled, known = pooled_among(hidden @ axes, rows[order], originals, keys, brief)
    numbers, codes = numbers[np.ix_(pooled, is_number)], codes[np.ix_(pooled, is_category)]
    loadings = whitening(numbers)[:, :N_FACTORS] if numbers.size else np.zeros((0, 0))
    material = Material.of(numbers, loadings, columns[is_used], numbers.shape[1] >= WIDE, codes)
    return Prepared(replace(material, known=known), table, rows, order[pooled], originals, [])


def _typical_rows(
    table: MixedTable, is_coded: Bool[np.ndarray, " kept"], groups: Int[np.ndarray, " rows"]
) -> tuple[MixedTable, Rows, Rows]:
    """Each group's mean numbers and commonest levels, its first row, and every row's first."""
    rows = np.unique(groups, return_index=True)[1]
    values = means_by_group(table.values, groups)
    for column in np.flatnonzero(is_coded):
        cells = table.values[:, [column]]
        shares = means_by_group(1.0 * (cells == np.arange(np.nanmax(cells) + 1)), groups)
        values[:, column] = np.where(shares.any(axis=1), shares.argmax(axis=1), np.nan)
    return replace(table.with_rows(rows), values=values), rows, rows[groups]
