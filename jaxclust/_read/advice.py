"""Signs that a table is not what the user meant to cluster. They warn and change nothing."""

import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxclust._read.sparse import Matrix, dense
from jaxclust._read.table import Table, Values

Names: TypeAlias = np.ndarray | pd.Index

_GENE_ID = re.compile(
    r"ENS[A-Z]*[GT]\d{6,}|[NX][MR]_\d+|ILMN_\d+|A_\d+_P\d+|cg\d{8}|AT\dG\d{5}|FBgn\d+|WBGene\d+"
    r"|Y[A-P][LR]\d{3}[WC]|.*_[as]t\)?$|(?i:gene|probe)[ _.-]?\d+$"
)
_SAMPLE_ID = re.compile(
    r"GSM\d+|[SED]RR\d{5,}|TCGA[-.]|.*\.(?i:bam|cel)$|(?i:sample|patient).?\d+$"
    r"|(.*[_:-])?[ACGT]{12,24}([_-].*)?$"  # A cell's barcode.
)
_GENOME_SIZES = range(1000, 65_000)
_MANY_SAMPLES, _MANY_COLUMNS = 30, 50
_SAMPLED = 500
# Where the greatest cell of a wide table of logarithms lies. Shares stay below it.
_LOGGED_PEAK = (1, 25)


def rows_are_genes(row_names: Names, column_names: Names) -> bool | None:
    """True or False if the names show genes one way and samples the other, else None."""
    if _mostly(_SAMPLE_ID, row_names) or _mostly(_GENE_ID, column_names):
        return False
    return (_mostly(_GENE_ID, row_names) or _mostly(_SAMPLE_ID, column_names)) or None


def looks_transposed(table: Table) -> bool:
    """Whether the rows seem to be genes and the columns samples, by their names or their number."""
    if (by_names := rows_are_genes(table.row_names, table.column_names)) is not None:
        return by_names
    n_rows, n_columns = len(table.row_names), len(table.column_names)
    if n_rows not in _GENOME_SIZES or n_rows < 10 * n_columns:
        return False
    # A tall table is ordinary, unless its columns agree as samples do or its rows vary as genes do.
    sample = spaced_cells(table.values)
    sample = sample[np.isfinite(sample).mean(axis=1) > 0.5]
    if n_columns < 4 or not sample.size or np.mean(sample == 0) > 0.5:  # Single cells.
        return False
    ranks = pd.DataFrame(pd.Series(sample.ravel()).rank().to_numpy().reshape(sample.shape))
    agree = ranks.var(axis=1).mean() < (0.4 if n_columns >= 12 else 0.2) * ranks.stack().var()
    if agree and (np.nanmin(sample) >= 0 or wants_logarithm(sample)):
        return True
    spreads = pd.DataFrame(sample).std(axis=1).quantile([0.1, 0.9]).to_numpy()
    are_alike = ranks.mean().var() < 0.15 * ranks.stack().var()
    return bool(n_columns >= _MANY_SAMPLES and are_alike and spreads[1] > 1.7 * spreads[0])


def wants_logarithm(values: Matrix) -> bool:
    """Whether the cells pile up near zero under a long right tail, as counts and intensities do."""
    sample = spaced_cells(values)
    sample = sample[:, ~np.isnan(sample).all(axis=0)]
    # Zeros stay zeros under log(1 + x), so they do not show whether it was taken.
    cells = sample[~np.isnan(sample) & (sample != 0)]
    if len(np.unique(cells)) < 20:
        return False
    is_wide = sample.shape[1] >= _MANY_COLUMNS
    if is_wide and _LOGGED_PEAK[0] < cells.max() < _LOGGED_PEAK[1] and (cells % 1).any():
        return False
    low, median, high = np.quantile(cells, [0.01, 0.5, 0.99], method="lower")
    if high <= 6 * max(median, median - low, 0):
        return False
    # Columns in different units look skewed when pooled, so most must be so themselves.
    low, median, high = np.nanquantile(sample, [0.05, 0.5, 0.95], axis=0)
    skew = 1 if is_wide else 3
    return bool(np.mean(high - median > skew * (median - low)) > 0.6)


def spaced_cells(values: Matrix) -> Values:
    """Up to 500 evenly spaced rows and as many columns, dense."""
    row_step, column_step = (1 + size // _SAMPLED for size in values.shape)
    return dense(values[::row_step][:, ::column_step])


def _mostly(pattern: re.Pattern[str], names: Names) -> bool:
    return bool(np.mean([bool(pattern.match(str(name))) for name in _spaced(names)]) > 0.5)


def _spaced(array: Names) -> np.ndarray:
    return np.asarray(array[:: 1 + len(array) // _SAMPLED])
