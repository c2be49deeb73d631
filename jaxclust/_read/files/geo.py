"""GEO's series matrices, and its SOFT files of DataSets and of series."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxclust._common.messages import quoted
from jaxclust._read.files.expression import divided
from jaxclust._read.files.grid import Grid, Reading
from jaxclust._read.files.options import Options
from jaxclust._read.files.records import Record, filled, padded

_SEARCHED_RECORDS = 20
_ENTITIES = ("^database", "^dataset", "^series", "^platform", "^sample")
_NO_VALUES = (
    "this GEO file describes its samples but holds no values, as is usual for sequencing. "
    "Use the counts among the series' supplementary files."
)


def read_geo(records: list[Record], options: Options, delimiter: str) -> Reading | None:
    if (kind := _kind(records)) is None:
        return None
    keys = _keys(records)
    if kind == "soft" and "!dataset_table_begin" not in keys:
        return _family(records, keys, options, delimiter)
    name = "dataset" if kind == "soft" else "series_matrix"
    table = _table(records, keys, name)
    if len(table) < 2:
        raise ValueError(_NO_VALUES)
    if kind == "soft":
        grid = Grid.under_header(filled(table, table[0].extent), options, delimiter)
        others = np.array([not heading.startswith("GSM") for heading in grid.headings])
        reading = divided(grid, options, "GEO DataSet", others)
    else:
        grid = Grid.under_header(table, options, delimiter)
        reading = divided(grid, options, "GEO series matrix", slice(1))
    described = geo_samples(records)
    assert described is not None
    return replace(
        reading, column_annotations=described.reindex(reading.values.columns, fill_value="")
    )


def geo_samples(records: list[Record]) -> pd.DataFrame | None:
    """What a GEO file says of each sample, even one that holds no values."""
    if (kind := _kind(records)) is None:
        return None
    keys = _keys(records)
    if kind == "soft":
        return _subsets(records) if "!dataset_table_begin" in keys else _soft_samples(records)
    header = _table(records, keys, "series_matrix")[:1]
    samples = header[0].fields[1 : header[0].extent] if header else []
    lines = [
        record for record, key in zip(records, keys, strict=True) if key.startswith("!sample_")
    ]
    fields = [
        (sample.strip(), key, cell)
        for key, *cells in padded(lines, 1 + len(samples))
        for sample, cell in zip(samples, cells, strict=True)
    ]
    return _annotations(fields, [sample.strip() for sample in samples])


def _kind(records: list[Record]) -> str | None:
    for key in _keys(records[:_SEARCHED_RECORDS]):
        if key.startswith((*_ENTITIES, "!dataset_")):
            return "soft"
        if key.startswith(("!series_", "!sample_")):
            return "matrix"
    return None


def _keys(records: list[Record]) -> list[str]:
    return [record.fields[0].strip().lower() for record in records]


def _table(records: list[Record], keys: list[str], name: str, start: int = 0) -> list[Record]:
    marks = []
    for mark in (f"!{name}_table_begin", f"!{name}_table_end"):
        try:
            marks.append(keys.index(mark, start))
        except ValueError:
            cause = "it is cut short" if marks else "it holds no table"
            raise ValueError(f"this GEO file has no line {quoted(mark)}, so {cause}.") from None
    return records[marks[0] + 1 : marks[1]]


def _setting(record: Record) -> tuple[str, str]:
    key, _, value = " ".join(record.fields).partition("=")
    return key.strip().lower(), value.strip()


def _subsets(records: list[Record]) -> pd.DataFrame:
    """Each subset has a type, such as "agent", a description, such as "treated", and samples."""
    subsets: list[dict[str, str]] = [{}]
    for key, value in (_setting(r) for r in records if r.fields[0].startswith(("^", "!"))):
        if key == "^subset":
            subsets.append({})
        subsets[-1][key.removeprefix("!subset_")] = value
    fields = [
        (sample, subset.get("type", "subset"), subset.get("description", ""))
        for subset in subsets
        for sample in re.findall(r"\w+", subset.get("sample_id", ""))
    ]
    return _annotations(fields, list(dict.fromkeys(sample for sample, _, _ in fields)))


def _soft_samples(records: list[Record]) -> pd.DataFrame:
    samples, fields = [], []
    for key, value in (_setting(r) for r in records if r.fields[0].startswith(("^", "!"))):
        if key == "^sample":
            samples.append(value)
        elif samples and key.startswith("!sample_"):
            fields.append((samples[-1], key, value))
    return _annotations(fields, samples)


def _family(records: list[Record], keys: list[str], options: Options, delimiter: str) -> Reading:
    """Each sample has a table of its own, with ID_REF and VALUE."""
    columns, sample = {}, ""
    for position, key in enumerate(keys):
        if key.startswith("^sample"):
            sample = _setting(records[position])[1]
        elif (
            key == "!sample_table_begin" and len(t := _table(records, keys, "sample", position)) > 1
        ):
            grid = Grid.under_header(filled(t, t[0].extent), options, delimiter)
            others = np.arange(len(grid.headings)) != grid.position_of("VALUE")
            columns[sample] = divided(grid, options, "", others).values["VALUE"]
    if not columns:
        raise ValueError(_NO_VALUES)
    values = pd.DataFrame(columns) if len(columns) == 1 else pd.concat(columns, axis=1, sort=False)
    samples = _soft_samples(records).reindex(values.columns, fill_value="")
    return Reading(values, values.iloc[:, :0], samples, "GEO SOFT", rows_are_genes=True)


def _annotations(fields: list[tuple[str, str, str]], samples: list[str]) -> pd.DataFrame:
    """A characteristic such as "sex: male" goes under its own name, whichever line it is on.

    Where two channels have it, they are "sex_ch1" and "sex_ch2", and "sex" is the one that varies
    more: the other is usually a common reference.
    """
    found: dict[str, dict[str, dict[str, str]]] = {}
    for sample, key, value in fields:
        name, channel = re.sub("(?i)^!sample_", "", key.strip()), ""
        if name.startswith("characteristics") and ":" in value:
            channel = name.removeprefix("characteristics")
            name, _, value = value.partition(":")
        if value.strip():
            column = found.setdefault(name.strip(), {}).setdefault(channel, {})
            column[sample] = f"{column.get(sample, '')} {value.strip()}".lstrip()
    columns = {}
    for name, channels in found.items():
        columns[name] = max(channels.values(), key=lambda column: len(set(column.values())))
        if len(channels) > 1:
            columns |= {name + channel: column for channel, column in channels.items()}
    cells = {name: [column.get(at, "") for at in samples] for name, column in columns.items()}
    return pd.DataFrame(cells, index=pd.Index(samples))
