"""The labelled tables of a corpus, and which of them played no part in the design of `cluster`.

The folder has bulk, counts, narrow, mixed and batch, each with an index.csv.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common.running import parser, read_data, read_labels

KINDS = ("bulk", "counts", "narrow", "mixed", "batch")


class Study(NamedTuple):
    """`arguments` are what `cluster` needs to be told: categorical columns, or the batch."""

    kind: str
    name: str
    is_set_aside: bool
    table: pd.DataFrame
    classes: np.ndarray
    arguments: dict[str, Any]


def corpus_parser(description: str | None) -> ArgumentParser:
    arguments = parser(description)
    arguments.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    arguments.add_argument("--only", nargs="+", default=[""], help="tables with these in the name")
    arguments.add_argument("--part", choices=["design", "set-aside"], help="by default, both")
    return arguments


def studies(options: Namespace) -> Iterator[Study]:
    for kind in options.kinds:
        folder = options.data / kind
        for place, entry in pd.read_csv(folder / "index.csv").iterrows():
            # All the narrow tables came at once, so every second one was set aside.
            is_set_aside = bool(place % 2 if kind == "narrow" else entry["added"] == 2)
            name, arguments = entry["name"], {}
            if options.part == ("design" if is_set_aside else "set-aside"):
                continue
            if not any(word in name for word in options.only):
                continue
            if isinstance(entry.get("categorical"), str):
                arguments["categorical"] = entry["categorical"].split("|")
            if kind == "batch":
                sheet = pd.read_csv(folder / f"{name}_covariates.csv", index_col=0)
                arguments["covariates"] = sheet["batch"]
            classes = pd.factorize(read_labels(folder, name).astype(str))[0]
            yield Study(kind, name, is_set_aside, read_data(folder, name), classes, arguments)
