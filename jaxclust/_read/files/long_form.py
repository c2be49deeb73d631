"""Tables with one line a measurement, as qPCR machines, Olink and tidy data have them."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxclust._common.memory import require_memory
from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.files import vocabulary
from jaxclust._read.files.grid import Columns, Grid, Reading, Rows
from jaxclust._read.files.options import Options
from jaxclust._read.files.vocabulary import Names

# Each list has the best first.
names_sample = Names(
    r"sample( (id|name))?|sample .*id",
    r"(original )?run|(r )?file name|raw file|replicate name|library|barcode",
    r"(patient|subject|specimen|cell|donor|participant|animal|mouse)( (id|name))?",
)
names_variable = Names(
    r"target( name)?|detector( name)?|assay( name)?|variable|analyte|(bio)?marker|parameter",
    r"(pg )?protein( (group|id|name|accession)s?)?",
    r"(gene|transcript|probe|feature|metabolite|compound|molecule|lipid|otu|asv|taxon|species"
    r"|genus|clade|mi rna|olink|peptide|precursor)s?( (id|name|symbol))?|target id|symbol",
)
names_cycle = Names("c[tqp\u0442]|crt", "c[tqp\u0442] (mean|value)|mean c[tqp]")
_names_program_value = Names(r"pg max lfq|pg quantity", r"npx|log intensities|value")
_names_value = Names(
    r"(raw |read |expected |est )?counts?|(num )?reads|abundance",
    r"tpm|fpkm|rpkm|cpm|expr(ession)?|intensity|(peak |total )?area|conc(entration)?|quantity",
)
_MOST_COLUMNS = 150
_MOST_KEYS = 8
_ADVICE = (
    "name the columns of its samples, variables and values in long_form (--long-form on the "
    "command line)"
)


class Parts(NamedTuple):
    rows: int
    columns: int
    values: int


def read_long_form(grid: Grid, options: Options, keys: Columns, format: str) -> Reading | None:
    """The table with one row a sample, if the grid is in long form. `keys` are not numbers."""
    if options.long_form:
        return _pivoted(grid, Parts(*map(grid.position_of, options.long_form)), format)
    is_settled = options.long_form is False or options.id_column is not None or options.keep_text
    if is_settled or not 3 <= len(keys) <= _MOST_COLUMNS or keys.all() or not keys.any():
        return None
    codes = {at: pd.factorize(grid.ids(at))[0] for at in np.flatnonzero(keys).tolist()}
    if any(
        code.max() + 1 == len(code) and names_sample.rank(grid.headings[at]) == 0
        for at, code in codes.items()
    ):
        return None  # Each line is a sample.
    codes = {at: code for at, code in codes.items() if 2 <= code.max() + 1 <= 0.75 * len(code)}
    samples, variables = (_ranked(grid, codes, names) for names in (names_sample, names_variable))
    if pairs := list(itertools.product(samples[:1], variables)):
        parts = _with_named_keys(grid, codes, pairs, ~keys)
    else:
        parts = _with_crossed_keys(grid, codes, ~keys, samples, variables)
    if parts is None:
        return None
    names = [quoted(grid.headings[column]) for column in parts]
    warn(
        f"The table is in long form, so it was pivoted: one row for each {names[0]}, one column "
        f"for each {names[1]}, and values from {names[2]}. If that is wrong, {_ADVICE}."
    )
    return _pivoted(grid, parts, format)


def _ranked(grid: Grid, columns: dict[int, np.ndarray] | list[int], names: Names) -> list[int]:
    ranks = {at: rank for at in columns if (rank := names.rank(grid.headings[at])) is not None}
    return sorted(ranks, key=ranks.__getitem__)


def _with_named_keys(
    grid: Grid, codes: dict[int, np.ndarray], pairs: list[tuple[int, int]], numeric: Columns
) -> Parts | None:
    """Numbers that follow either key, such as an age or a gene's length, are not the values."""
    free = [
        column
        for column in np.flatnonzero(numeric).tolist()
        if not any(_follows(grid.numbers[:, column], codes[key]) for key in pairs[0])
    ]
    cycles = _ranked(grid, free, names_cycle)
    named = cycles + _ranked(grid, free, _names_program_value)
    named += _ranked(grid, free, _names_value) if len(free) <= 4 else []
    value = next(iter(named or free), None) if named or len(free) == 1 else None
    sample, variable = (quoted(grid.headings[key]) for key in pairs[0])
    if value is None:
        if any(_are_unique(codes[first], codes[second]) for first, second in pairs):
            warn(
                f"The table may be in long form, with one line for each {sample} and {variable}. "
                f"It was read as it stands; to pivot it, {_ADVICE}."
            )
        return None
    for first, second in pairs:
        if _follows(grid.numbers[:, value], _joined(codes[first], codes[second])):
            return Parts(first, second, value)
    if cycles:  # Wells are technical replicates.
        return Parts(*pairs[0], value)
    raise ValueError(
        f"the table is in long form, but has several values of {quoted(grid.headings[value])} for "
        f"one {sample} and {variable}. To average them, {_ADVICE}; long_form=False "
        "(--no-long-form) reads the lines as they stand."
    )


def _with_crossed_keys(
    grid: Grid,
    codes: dict[int, np.ndarray],
    numeric: Columns,
    samples: list[int],
    variables: list[int],
) -> Parts | None:
    """Under any headings: one column of numbers, and two whose pairs fill a grid once."""
    values = np.flatnonzero(numeric).tolist()
    if len(values) == 2:  # One may be a time or a dose.
        codes = codes | {at: pd.factorize(grid.ids(at))[0] for at in values}
    elif len(values) > 2:
        return None
    for first, second in itertools.combinations(list(codes)[:_MOST_KEYS], 2):
        sizes = [codes[key].max() + 1 for key in (first, second)]
        fill = len(grid.cells) / (sizes[0] * sizes[1])
        if numeric[first] or fill <= 0.5 or min(sizes) < 2:
            continue
        if not _are_unique(codes[first], codes[second]):
            continue
        if len(values) == 1:
            is_turned = second in samples or first in variables
            return Parts(*((second, first) if is_turned else (first, second)), values[0])
        if numeric[second] and fill == 1 and vocabulary.names_ids(grid.headings[first]):
            warn(
                f"The table may be in long form: each {quoted(grid.headings[first])} has a line "
                f"for each {quoted(grid.headings[second])}. To pivot it, {_ADVICE}."
            )
            break
    return None


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first * (second.max() + 1) + second


def _are_unique(first: np.ndarray, second: np.ndarray) -> bool:
    return pd.Index(_joined(first, second)).is_unique


def _follows(cells: np.ndarray, groups: np.ndarray) -> bool:
    """Whether each group has one value at most."""
    return bool(pd.Series(cells).groupby(groups).nunique().max() <= 1)


def _measured_lines(grid: Grid, parts: Parts) -> Rows:
    lines = (grid.ids(parts.rows) != "") & (grid.ids(parts.columns) != "")
    for column, heading in enumerate(grid.headings):
        if heading in ("Task", "Content"):
            lines &= ~grid.ids(column).str.upper().str.startswith(("NTC", "NRT"))
        elif heading == "Omit":
            lines &= grid.ids(column).str.lower() != "true"
    if not lines.any():
        raise ValueError("no line names both a sample and a variable.")
    if not lines.all():
        warn(
            f"Set aside {counted((~lines).sum(), 'line')} without a name, omitted or of a "
            f"no-template control: {listed(grid.lines[~lines])}."
        )
    return lines


def _pivoted(grid: Grid, parts: Parts, format: str) -> Reading:
    lines = _measured_lines(grid, parts)
    grid.check_numbers(np.outer(lines, np.arange(len(grid.headings)) == parts.values))
    (rows, row_ids), (columns, column_ids) = (grid.ids(key)[lines].factorize() for key in parts[:2])
    shape = len(row_ids), len(column_ids)
    require_memory(
        16 * shape[0] * shape[1],
        f"Pivoting to {shape[0]} rows x {shape[1]} columns",
        "Check which columns name the samples and the variables.",
    )
    cells = pd.Series(grid.numbers[lines, parts.values]).groupby(_joined(rows, columns))
    means, n_distinct = cells.mean(), cells.nunique()
    if n_averaged := int((n_distinct > 1).sum()):
        warn(f"Averaged the repeated values of {counted(n_averaged, 'cell')}.")
    values = np.full(shape, np.nan)
    values.put(means.index.to_numpy(), means.where(n_distinct > 1, cells.first()).to_numpy())
    if n_absent := values.size - len(means):
        warn(
            f"Left {counted(n_absent, 'cell')} of {values.size} missing, for want of a line. If "
            "the file leaves out its zeros, fill them in."
        )
    row_ids = row_ids.rename(grid.headings[parts.rows] or None)
    return Reading(
        pd.DataFrame(values, row_ids, column_ids.rename(None)),
        _described(grid, parts, lines, rows).set_axis(row_ids),
        _described(grid, parts, lines, columns).set_axis(column_ids),
        f"{format}, long form",
    )


def _described(grid: Grid, parts: Parts, lines: Rows, groups: np.ndarray) -> pd.DataFrame:
    """The other columns that have one value in each group."""
    firsts = np.unique(groups, return_index=True)[1]
    described = {}
    for column, heading in enumerate(grid.headings):
        cells = grid.cells[lines, column]
        if column not in parts and (cells == cells[firsts][groups]).all():
            described[heading] = grid.ids(column)[lines][firsts]
    return pd.DataFrame(described, index=range(len(firsts)))
