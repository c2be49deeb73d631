"""Files whose own types say what is a number: Parquet, Feather, Stata, SAS and SPSS."""

import io
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxclust._common.memory import require_memory
from jaxclust._common.messages import quoted
from jaxclust._read.files.decoding import as_damage, optional_library
from jaxclust._read.files.grid import Grid, Reading, are_whole, as_text
from jaxclust._read.files.layout import read_plain
from jaxclust._read.files.options import Options

# PAR1 alone is also a gene; the byte after it opens the first page's header.
PARQUET_MARK = b"PAR1\x15"
_BYTES_PER_CELL = 60


class Frame(NamedTuple):
    cells: pd.DataFrame
    format: str


def read_frame(frame: Frame, options: Options) -> Reading:
    """A stored index holds the ids. Booleans are 0 and 1."""
    grid, has_index = frame_grid(frame.cells)
    if has_index and options.id_column is None and not _only_numbers_rows(grid):
        options = replace(options, id_column=grid.headings[0])
    return read_plain(grid, options, frame.format)


def parquet_frame(source: IO[bytes] | Path) -> Frame:
    """One file, or a folder of parts. A folder such as ``site=2`` adds a column of levels."""
    from pyarrow import dataset, parquet

    parts: list[Any] = parquet_parts(source) if isinstance(source, Path) else [source]
    with as_damage("Parquet file"):
        sizes = [parquet.read_metadata(part) for part in parts]
    for part, size in zip(parts, sizes, strict=True):
        if size.schema.names != sizes[0].schema.names:
            names = f"{quoted(parts[0].name)} and {quoted(part.name)}"
            raise ValueError(f"{names} have different columns. Give one of the folder's files.")
    _require_room(sum(size.num_rows for size in sizes), sizes[0].num_columns)
    with as_damage("Parquet file"):
        if not isinstance(source, Path):
            return Frame(parquet.ParquetFile(source).read().to_pandas(), "Parquet")
        levels = dataset.HivePartitioning.discover(infer_dictionary=True)
        whole = dataset.dataset(parts, partitioning=levels, partition_base_dir=source.as_posix())
        cells = whole.to_table().to_pandas()
    is_numbered = cells.index.name == "__null_dask_index__"
    return Frame(cells.reset_index(drop=True) if is_numbered else cells, "Parquet")


def parquet_parts(folder: Path) -> list[Path]:
    """The folder's files in the order of their numbers, if all are Parquet."""
    parts = []
    for path in folder.rglob("*"):
        is_hidden = any(name[0] in "._" for name in path.relative_to(folder).parts)
        if path.is_file() and not is_hidden:
            with path.open("rb") as stream:
                if stream.read(4) != PARQUET_MARK[:4]:
                    return []
            parts.append(path)
    return sorted(parts, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def feather_frame(stream: IO[bytes]) -> Frame:
    with as_damage("Feather file"):
        return Frame(pd.read_feather(stream), "Feather")


def stata_frame(stream: IO[bytes]) -> Frame:
    return _labelled(stream, "Stata", lambda file, on: pd.read_stata(file, convert_categoricals=on))


def spss_frame(stream: IO[bytes]) -> Frame:
    library = optional_library("pyreadstat", "an SPSS file")
    read = library.read_sav if stream.read(3) == b"$FL" else library.read_por
    return _labelled(stream, "SPSS", lambda file, on: read(file, apply_value_formats=on)[0])


def sas_frame(stream: IO[bytes]) -> Frame:
    opening = stream.read(25)
    stream.seek(0)
    with as_damage("SAS file"):
        if not opening.startswith(b"HEADER"):
            return Frame(pd.read_sas(stream, format="sas7bdat", encoding="infer"), "SAS")
    # pandas reads a transport file's zeros as 5e-79, and may take its last rows for padding.
    library = optional_library("pyreadstat", "a SAS transport file")
    with as_damage("SAS transport file"):
        return Frame(library.read_xport(stream)[0], "SAS")


def frame_grid(frame: pd.DataFrame) -> tuple[Grid, bool]:
    """The cells, and whether the first column was stored as the index."""
    if frame.empty:
        raise ValueError("the table is empty.")
    _require_room(*frame.shape)
    headings = [str(name) for name in frame.columns]
    has_index = not isinstance(frame.index, pd.RangeIndex) or bool(frame.index.name)
    if has_index:
        headings = [str(name or "") for name in frame.index.names] + headings
        frame = frame.set_axis(range(frame.shape[1]), axis=1).reset_index(allow_duplicates=True)
    present = frame.notna().to_numpy().copy()
    cells = np.where(present, frame.astype(object).to_numpy(), "")
    is_numeric = np.array([dtype.kind in "biuf" for dtype in frame.dtypes])
    numbers = np.full(frame.shape, np.nan)
    numbers[:, is_numeric] = frame.iloc[:, is_numeric].to_numpy(float, na_value=np.nan)
    for column, dtype in enumerate(frame.dtypes):
        rows = present[:, column]
        filled, own = cells[rows, column], numbers[rows, column]
        if dtype.kind == "f" and are_whole(own) and (np.abs(own) < 2**53).all():
            cells[rows, column] = own.astype(np.int64)  # SAS and SPSS hold even ids as floats.
        elif not is_numeric[column] and len(filled) and isinstance(filled[0], Decimal | bool):
            numbers[rows, column], is_numeric[column] = filled.astype(float), True
        elif not is_numeric[column]:
            present[rows, column] = np.array(as_text(filled), object) != ""
    lines = 1 + np.arange(len(frame))
    return Grid(headings, lines, cells, numbers, present & ~is_numeric), has_index


def _labelled(stream: IO[bytes], format: str, read: Callable[[IO[bytes], bool], Any]) -> Frame:
    """Codes become their labels where all have one; an age whose 90 is "90 or more" stays."""
    stream.seek(0)
    data = stream.read()
    with as_damage(f"{format} file"), warnings.catch_warnings(action="ignore"):
        cells = read(io.BytesIO(data), False)
        with suppress(ValueError):  # pandas refuses a label that two codes share.
            for name, labels in read(io.BytesIO(data), True).items():
                if all(isinstance(label, str) for label in labels.dropna().unique()):
                    cells[name] = labels
    return Frame(cells, format)


def _require_room(n_rows: int, n_columns: int) -> None:
    require_memory(
        _BYTES_PER_CELL * n_rows * n_columns,
        f"Reading {n_rows} rows x {n_columns} columns",
        "Keep fewer rows, or only the most variable columns.",
    )


def _only_numbers_rows(grid: Grid) -> bool:
    """pandas stores the row numbers of a filtered table, whose ids are then a column of text."""
    return not (grid.headings[0] or grid.is_text[:, 0].any()) and bool(grid.is_text.any())
