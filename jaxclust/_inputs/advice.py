"""Signs that a table is not what the user meant to cluster. They warn and change nothing."""

import re

import numpy as np

from jaxclust._inputs.table import Table, Values

_GENE_ID = re.compile(
    r"ENS[A-Z]*[GT]\d{6,}|[NX][MR]_\d+|ILMN_\d+|A_\d+_P\d+|cg\d{8}|AT\dG\d{5}|FBgn\d+|WBGene\d+"
    r"|Y[A-P][LR]\d{3}[WC]|.*_[as]t\)?$|(?i:gene|probe)[ _.-]?\d+$"
)
_SAMPLE_ID = re.compile(
    r"GSM\d+|[SED]RR\d{5,}|TCGA[-.]|.*\.(?i:bam|cel)$|(?i:sample|patient).?\d+$"
)
_GENOME_SIZES = range(1000, 65_000)
_MANY_COLUMNS = 50
_SAMPLED = 500


def looks_transposed(table: Table) -> bool:
    """Whether the rows seem to be genes and the columns samples, by their names or their number."""
    if _mostly(_SAMPLE_ID, table.row_names) or _mostly(_GENE_ID, table.column_names):
        return False
    if _mostly(_GENE_ID, table.row_names) or _mostly(_SAMPLE_ID, table.column_names):
        return True
    n_rows, n_columns = len(table.row_names), len(table.column_names)
    if n_rows not in _GENOME_SIZES or n_rows < 10 * n_columns:
        return False
    # With few columns a tall table is ordinary, unless all agree as samples do across genes.
    return n_columns >= 12 or (n_columns >= 4 and _columns_agree(table.values))


def wants_logarithm(values: Values) -> bool:
    """Whether the cells pile up near zero under a long right tail, as counts and intensities do."""
    sample = _spaced(_spaced(values).T).T
    sample = sample[:, ~np.isnan(sample).all(axis=0)]
    cells = sample[~np.isnan(sample)]
    if len(np.unique(cells)) < 20:
        return False
    low, median, high = np.quantile(cells, [0.01, 0.5, 0.99], method="lower")
    if high <= 6 * max(median, median - low, 0):
        return False
    if sample.shape[1] >= _MANY_COLUMNS and np.mean(cells > high / 4) < 0.2:
        low, median, high = np.nanquantile(sample, [0.05, 0.5, 0.95], axis=0)
        return bool(np.mean(high - median > median - low) > 0.6)
    # A few columns in different units look skewed when pooled, so each must be so itself.
    low, median, high = np.nanquantile(sample, [0.05, 0.5, 0.95], axis=0)
    return bool(np.mean(high - median > 3 * (median - low)) > 0.5)


def _columns_agree(values: Values) -> bool:
    sample = _spaced(values)
    sample = sample[~np.isnan(sample).any(axis=1)]
    return sample.size > 0 and bool(sample.var(axis=1).mean() < 0.2 * sample.var())


def _mostly(pattern: re.Pattern[str], names: np.ndarray) -> bool:
    return bool(np.mean([bool(pattern.match(str(name))) for name in _spaced(names)]) > 0.5)


def _spaced(array: np.ndarray) -> np.ndarray:
    return array[:: 1 + len(array) // _SAMPLED]
