"""The formats of expression data, which say themselves where their values are."""

import numpy as np

from jaxclust._read.files.grid import Columns, Grid, Reading, named
from jaxclust._read.files.options import Options
from jaxclust._read.files.records import Record, filled, usual_width

_FEATURE_COUNTS = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]
_PCL_COLUMNS = ("GWEIGHT", "GORDER")
_PCL_ROWS = ("EWEIGHT", "EORDER", "AID")
_SEARCHED_RECORDS = 20


def read_expression(records: list[Record], options: Options, delimiter: str) -> Reading | None:
    """The table, if the records are GCT, featureCounts or PCL."""
    for position, record in enumerate(records[:_SEARCHED_RECORDS]):
        opening = [field.strip() for field in record.fields[: len(_FEATURE_COUNTS)]]
        rest = records[position:]
        if opening[0] in ("#1.2", "#1.3"):
            return _gct(rest, options, delimiter)
        if opening == _FEATURE_COUNTS:
            grid = Grid.under_header(rest, options, delimiter)
            # --extraAttributes puts more annotations between Length and the counts.
            n_annotations = max(
                len(opening), 1 + int(np.flatnonzero(grid.is_text.all(0)).max(initial=0))
            )
            return divided(grid, options, "featureCounts", slice(n_annotations))
        if set(opening) & set(_PCL_COLUMNS):
            return _pcl(rest, options, delimiter)
    return None


def divided(
    grid: Grid, options: Options, format: str, others: slice | Columns, n_rows_before: int = 0
) -> Reading:
    """`others` are the columns that hold no sample."""
    id_column = grid.position_of(options.id_column) if options.id_column else 0
    columns = named(grid.headings, options.annotations)
    rows = named(grid.ids(id_column), options.annotations)
    columns[others] = rows[:n_rows_before] = True
    if columns.all():
        raise ValueError("found only ids and annotations, and no numbers to cluster.")
    return Reading(*grid.divide(id_column, columns, rows), format, rows_are_genes=True)


def _gct(records: list[Record], options: Options, delimiter: str) -> Reading:
    version = records[0].fields[0].strip().lstrip("#")
    sizes = " ".join(records[1].fields).split() if len(records) > 2 else []
    if len(sizes) not in (2, 4) or not all(size.isdecimal() for size in sizes):
        raise ValueError("a GCT file needs its numbers of rows and columns, then a header.")
    n_rows, n_columns, beside, above = [*map(int, sizes), int(version == "1.2"), 0][:4]
    width = usual_width(records[2:])
    header = next((n for n in range(2, len(records)) if records[n].extent == width), 2)
    grid = Grid.under_header(records[header:], options, delimiter)
    found = (len(grid.cells) - above, len(grid.headings) - 1 - beside)
    if found != (n_rows, n_columns):
        is_short = found[0] < n_rows and found[1] == n_columns
        advice = "It may be cut short; if not, correct" if is_short else "Correct"
        raise ValueError(
            f"line {records[1].line} promises {n_rows} rows x {n_columns} columns, but the file "
            f"holds {found[0]} x {found[1]}. {advice} that line."
        )
    return divided(grid, options, f"GCT {version}", slice(1 + beside), above)


def _pcl(records: list[Record], options: Options, delimiter: str) -> Reading:
    grid = Grid.under_header(filled(records, records[0].extent), options, delimiter)
    n_columns_before = 1 + int(np.flatnonzero(named(grid.headings, _PCL_COLUMNS)).max())
    n_rows_before = named(grid.ids(0)[: len(_PCL_ROWS)], _PCL_ROWS).sum()
    return divided(grid, options, "PCL", slice(n_columns_before), n_rows_before)
