"""From the command's options to the table to cluster, saying what was done to it."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclust._cli import sheets
from jaxclust._cli.sheets import Say
from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._prepare.columns import MostVariable
from jaxclust._prepare.logarithms import Log2
from jaxclust._prepare.steps import Step
from jaxclust._read.advice import rows_are_genes
from jaxclust._read.conversion import as_table
from jaxclust._read.files.grid import Reading
from jaxclust._read.files.numbers import as_levels
from jaxclust._read.files.options import Options
from jaxclust._read.joining import rows_of
from jaxclust._read.reader import find_annotation, read_file
from jaxclust._read.sparse import Matrix, with_cells
from jaxclust._read.sparse_frame import SparseFrame

_NOUNS = {True: ("gene", "sample"), False: ("sample", "gene"), None: ("row", "column")}
# Nobody clusters the rows of these by intent.
_NOUNS_OF_TURNED = {
    "Matrix Market": ("gene", "cell"),
    "Cell Ranger HDF5": ("gene", "cell"),
    "loom": ("gene", "cell"),
    "BIOM": ("feature", "sample"),
}


class Data(NamedTuple):
    table: pd.DataFrame | dict[str, pd.DataFrame]
    known_classes: pd.Series | None
    classes: pd.Series | None
    replicates: pd.Series | None
    covariates: pd.DataFrame | None
    annotations: pd.DataFrame | None
    categorical: list[str]


def load_data(options: Namespace, say: Say) -> Data:
    coded = _coded_columns(options)
    reading = _example() if options.example else _read(options, coded)
    table, genes = reading.values, reading.rows_are_genes
    if genes is None:
        genes = rows_are_genes(table.index, table.columns)
    turned_nouns = _NOUNS_OF_TURNED.get(reading.format) if reading.rows_are_genes else None
    nouns = turned_nouns or _NOUNS[genes]
    source = f"{options.file or options.example} ({reading.format})"
    say(f"Read {source}: {_shape(table, nouns)}{_missing(table)}.")

    for name in options.drop:
        find_annotation(name, reading.row_annotations, reading.column_annotations)
    turned = bool(turned_nouns) if options.transpose is None else options.transpose
    known, others = reading.row_annotations, reading.column_annotations
    if turned:
        table, nouns, known, others = (
            table.T,
            nouns if genes is None else nouns[::-1],
            others,
            known,
        )
    table = _prepared(table, options, say)
    if coded is not None:
        table = _with_coded(table, known, coded, _named(options), every=turned and not turned_nouns)

    examples = listed(table.index.to_numpy(), most=3)
    clustering = f"Clustering {_shape(table, nouns)}; the {nouns[0]}s are {examples}."
    if options.more_files:
        table = _with_more_tables(table, options, say)
        rows = rows_of(table)
        known = (
            known.set_axis(rows) if len(rows) == len(known) else known.reindex(rows, fill_value="")
        )

    if options.sample_sheet:
        known = sheets.lined_up(options.sample_sheet, known.index, say)
    for name in (options.label, options.replicates, options.known_classes, *options.adjust_for):
        if name not in known.columns and name in others.columns and not options.covariates:
            side, change = ("rows", "Leave out") if turned else ("columns", "Add")
            raise ValueError(
                f"{quoted(name)} describes the file's {side}. "
                f"{change} --transpose to cluster those."
            )
    covariates = sheets.covariates_of(options, known, say)
    annotations = sheets.annotations_of(options, known, say)
    label = options.label or ("class" if options.example and not turned else None)
    classes, replicates, steering = (
        _column(name, known, options) for name in (label, options.replicates, options.known_classes)
    )
    if replicates is not None and (replicates == "").any():
        unnamed = listed(known.index[replicates == ""].to_numpy())
        raise ValueError(f"--replicates {quoted(options.replicates)} is empty for {unnamed}.")

    say(clustering)
    if nouns[0] == "gene" and options.transpose is None and options.normalize != "profile":
        say("To cluster the samples instead, add --transpose.")
    return Data(table, steering, classes, replicates, covariates, annotations, coded or [])


def stem_of(path: Path) -> str:
    return path.absolute().name.lstrip(".").partition(".")[0]


def _with_more_tables(first: pd.DataFrame, options: Namespace, say: Say) -> dict[str, pd.DataFrame]:
    """Options that name a column are for the first file, and the others for all."""
    paths = [options.file, *options.more_files]
    if len(set(names := [*map(stem_of, paths)])) < len(paths):
        names = [f"{name}-{number}" for number, name in enumerate(names, 1)]
    own = ("label", "replicates", "known_classes", "sample_sheet", "covariates", "annotations")
    plain: dict[str, Any] = dict.fromkeys(own) | {"more_files": [], "drop": [], "adjust_for": []}
    plain["categorical"] = None if options.categorical is None else []
    each = (Namespace(**vars(options) | plain | {"file": path}) for path in options.more_files)
    return dict(zip(names, [first, *(load_data(at, say).table for at in each)], strict=True))


def _example() -> Reading:
    from jaxclust.datasets import golub

    example = golub()
    return Reading(example.data, example.target.to_frame(), example.genes, "example", False)


def _coded_columns(options: Namespace) -> list[str] | None:
    """The table's own columns that --categorical names; None if its text is to be left out."""
    if not options.categorical:
        return [] if options.model == "LatentClassMixture" else options.categorical
    of_sheets = sheets.headings_of_sheets(options) | set(options.adjust_for)
    own = [name for name in options.categorical if name not in of_sheets]
    return own if own or options.model == "LatentClassMixture" else None


def _named(options: Namespace) -> list[str]:
    """The columns or rows of the file that other options have a use for."""
    named = [options.label, options.replicates, options.known_classes]
    named += [*([] if options.covariates else options.adjust_for)]
    return [name for name in (*([] if options.sample_sheet else named), *options.drop) if name]


def _read(options: Namespace, coded: list[str] | None) -> Reading:
    same = {field.name for field in fields(Options)} - {"annotations", "keep_text"}
    keeps_text = coded is not None and not options.transpose
    return read_file(
        options.file,
        Options(
            annotations=_named(options) + ([] if keeps_text else coded or []),
            keep_text=keeps_text and (coded or True),
            **{name: getattr(options, name) for name in same},
        ),
    )


def _with_coded(
    table: pd.DataFrame, known: pd.DataFrame, coded: list[str], used: list[str], every: bool
) -> pd.DataFrame:
    """Add what the reader could not keep among the values: rows of text, or an h5ad's ``obs``."""
    names = dict.fromkeys([*(known.columns if every else ()), *coded])
    added = [name for name in names if name not in table.columns and name not in used]
    levels = {name: as_levels(find_annotation(name, known)) for name in added}
    return table.assign(**levels) if levels else table


def _column(name: str | None, known: pd.DataFrame, options: Namespace) -> pd.Series | None:
    """From the file or the sample sheet, or else from the sheet of covariates or annotations."""
    if name is None:
        return None
    tables = [known]
    for path in (options.covariates, options.annotations):
        if name not in known.columns and isinstance(path, Path):
            tables.append(sheets.lined_up(path, known.index, lambda text: None))
    return find_annotation(name, *tables)


def _shape(table: pd.DataFrame, nouns: tuple[str, str]) -> str:
    return " x ".join(map(counted, table.shape, nouns))


def _missing(table: pd.DataFrame) -> str:
    cells = table.matrix.data if isinstance(table, SparseFrame) else table.to_numpy()
    n_missing = pd.isna(cells).sum()
    return f", {counted(n_missing, 'cell')} missing" if n_missing else ""


def _prepared(frame: pd.DataFrame, options: Namespace, say: Say) -> pd.DataFrame:
    """--log and --most-variable, which leave text alone."""
    steps: list[Step] = [Log2()] if options.log else []
    steps += [MostVariable(count=options.most_variable)] if options.most_variable else []
    if not steps:
        return frame
    if isinstance(frame, SparseFrame):
        return _prepared_sparse(frame, options, say)
    is_number = np.array([dtype.kind in "biuf" for dtype in frame.dtypes])
    table = as_table(frame.loc[:, is_number])  # Refuses an infinity, which the steps would hide.
    for step in steps:
        table = step.fit(table)
        if sentence := step.sentence():
            say(sentence)
    numbers = pd.DataFrame(table.values, frame.index, frame.columns[is_number][table.kept])
    return numbers if is_number.all() else pd.concat([numbers, frame.loc[:, ~is_number]], axis=1)


def _prepared_sparse(frame: SparseFrame, options: Namespace, say: Say) -> SparseFrame:
    matrix: Matrix = as_table(frame, keep_sparse=True).values
    if options.log:
        if n_negative := int(np.sum(matrix.data < 0)):
            warn(f"--log raised {counted(n_negative, 'negative value')} to 0.")
        matrix = with_cells(matrix, np.log2(1 + matrix.data.clip(0)))
        say(Log2(offset=1).sentence())
    frame = SparseFrame(matrix, frame.index, frame.columns)
    if options.most_variable and options.most_variable < frame.shape[1]:
        cells = np.nan_to_num(matrix.data)
        sums, squares = (np.bincount(matrix.indices, cells**n, frame.shape[1]) for n in (1, 2))
        widest = np.argsort(sums**2 / len(frame) - squares, kind="stable")[: options.most_variable]
        frame = frame.iloc[:, np.sort(widest)]
        say(f"Kept the {counted(frame.shape[1], 'most variable column')}.")
    return frame
