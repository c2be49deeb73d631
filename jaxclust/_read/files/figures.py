"""Numbers that programs write beside the measurements: statistics, tallies, decoys and the like."""

import re

import numpy as np

from jaxclust._common.messages import warn
from jaxclust._read.advice import rows_are_genes
from jaxclust._read.files import vocabulary
from jaxclust._read.files.grid import Columns, Grid, Rows, as_text
from jaxclust._read.files.quantities import Evidence, choose_quantity
from jaxclust._read.files.summaries import marked, summary_lines

# Among more columns than this, "GC" and "MAX" are genes.
_MOST_SAMPLES = 1000
_SEVERAL_NUMBERS = re.compile(r"[\d.]+(\s*(;|\||///)\s*[\d.]+)+")
_PERSEUS_ANNOTATION = re.compile(r"[NCTM]: ")
_DECOY = re.compile(r"(CON|REV)__|(rev|contam|Cont|DECOY)_(sp\||tr\||[A-Z]\d\w{4})|cRAP[-_]")
_names_flag = vocabulary.Names(
    r"(c )?(reverse|decoy|(potential )?contaminant|only identified by site)"
)
_names_probe_class = vocabulary.Names("code class")
_CLADE = re.compile(r"[dk]__[^|]*(\|[a-z]__[^|]*)*")
_STRATUM = re.compile(r"(.+)\|(g__[^|]+\.s__[^|]+|unclassified)")


def fixed_headings(headings: list[str]) -> Columns:
    """Those that mean the same in any table."""
    return _of_features(headings) | marked(headings, vocabulary.names_quality)


def evidence_of_features(grid: Grid, id_column: int | None) -> Evidence:
    if _of_features(grid.headings).any():
        return Evidence.PROGRAM
    if id_column is None or len(grid.headings) > _MOST_SAMPLES:
        return Evidence.NONE
    is_named = vocabulary.names_features(grid.headings[id_column])
    are_genes = rows_are_genes(grid.ids(id_column), np.array(grid.headings))
    return Evidence.IDS if (is_named if are_genes is None else are_genes) else Evidence.NONE


def figure_columns(grid: Grid, numeric: Columns, evidence: Evidence) -> Columns:
    """Which of the numeric columns hold no measurement."""
    headings = grid.headings
    if quantity := choose_quantity(headings, numeric, evidence):
        return numeric & ~quantity.columns
    found = numeric & (fixed_headings(headings) | _test_statistics(headings) | _class_counts(grid))
    if evidence and len(headings) <= _MOST_SAMPLES:
        doubtful = numeric & ~found & _doubtful(grid)
        if evidence == Evidence.PROGRAM or (numeric & ~doubtful).sum() >= max(2, doubtful.sum()):
            found |= doubtful
    if numeric.any() and found[numeric].all():
        changes = numeric & marked(headings, vocabulary.names_fold_changes)
        if changes.sum() > 1:
            return numeric & ~changes
        warn("Every column looks like a statistic, not a sample. All were read as data.")
        return np.zeros_like(numeric)
    if (rest := np.flatnonzero(numeric & ~found)).size:
        names = [headings[column] for column in rest]
        found[rest] = summary_lines(names, grid.numbers[:, rest].T, trusts_names=False)
    return found


def figure_rows(grid: Grid, ids: list[str], data: Columns, candidates: Rows) -> Rows:
    """Which of the candidate rows hold no measurement, or count the same reads again."""
    found = np.array([name.startswith("__") or bool(_DECOY.match(name)) for name in ids])
    found |= marked(ids, vocabulary.names_tallies) | fixed_headings(ids) | _nested_taxa(ids)
    for column in np.flatnonzero(marked(grid.headings, _names_flag)).tolist():
        found |= np.isin(np.char.lower(as_text(grid.cells[:, column])), ["+", "true"])
    for column in np.flatnonzero(marked(grid.headings, _names_probe_class)).tolist():
        found |= grid.ids(column).isin(["Positive", "Negative"])  # NanoString's controls.
    if (rest := np.flatnonzero(candidates & ~found)).size == 0:
        return np.zeros_like(found)
    cells = grid.numbers[np.ix_(rest, data)]
    found[rest] = summary_lines([ids[row] for row in rest], cells, trusts_names=True)
    return found & candidates


def _of_features(headings: list[str]) -> Columns:
    return (
        marked(headings, vocabulary.names_feature_figures)
        | marked(headings, vocabulary.names_p_values)
        | marked(headings, vocabulary.names_fold_changes)
    )


def _doubtful(grid: Grid) -> Columns:
    found = np.array([bool(_PERSEUS_ANNOTATION.match(heading)) for heading in grid.headings])
    for names in (
        vocabulary.names_doubtful_figures,
        vocabulary.names_total,
        vocabulary.names_centre,
        vocabulary.mentions_centre,
    ):
        found |= marked(grid.headings, names)
    # As "gene_tss" is beside "gene_id".
    if prefix := re.match(r"(gene|transcript|protein|probe) ", vocabulary.words(grid.headings[0])):
        found |= marked(grid.headings, vocabulary.Names(rf"{prefix[1]}\s\D+"))
    # "SD 1" and "N" may be samples, but not beside a mean.
    if marked(grid.headings, vocabulary.mentions_centre).any():
        found |= marked(grid.headings, vocabulary.names_lesser_summary)
        unnumbered = np.array([not heading[-1:].isdigit() for heading in grid.headings])
        found |= marked(grid.headings, vocabulary.mentions_spread) & unnumbered
    for column in np.flatnonzero(grid.is_text.any(axis=0)):
        cells = as_text(grid.cells[grid.is_text[:, column], column])
        found[column] |= all(map(_SEVERAL_NUMBERS.fullmatch, cells))
    # Samples may be lettered.
    return found & np.array([len(heading) != 1 or heading.islower() for heading in grid.headings])


def _test_statistics(headings: list[str]) -> Columns:
    """A lone letter is a statistic only where limma, edgeR and sleuth put theirs."""
    is_p = np.pad(marked(headings, vocabulary.names_p_values), 1)
    before, after = (np.isin(headings, letters) for letters in (["t", "F", "z", "W"], ["B", "b"]))
    return (before & is_p[2:]) | (after & is_p[:-2])


def _class_counts(grid: Grid) -> Columns:
    """After ``npeaks``, XCMS counts the samples of each class that have the peak."""
    found = np.zeros(len(grid.headings), bool)
    if "npeaks" in grid.headings:
        start = grid.headings.index("npeaks")
        counts = grid.numbers[:, start + 1 :]
        fits = ((counts == np.round(counts)) & (counts <= grid.numbers[:, [start]])).all(axis=0)
        found[start + 1 :] = np.logical_and.accumulate(fits)
    return found


def _nested_taxa(ids: list[str]) -> Rows:
    """MetaPhlAn lists each clade above its members, and HUMAnN each pathway's share by species."""
    clades = {name for name in ids if _CLADE.fullmatch(name)}
    parents, known = {name.rpartition("|")[0] for name in clades} - {""}, set(ids)
    parents |= {"UNKNOWN", "UNCLASSIFIED"} if clades else set()
    strata = {name for name in ids if (match := _STRATUM.fullmatch(name)) and match[1] in known}
    return np.array([name in parents or name in strata for name in ids])
