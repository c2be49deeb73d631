"""What every benchmark needs: the data folder, its tables, timing and Markdown output."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import pandas as pd

Result = TypeVar("Result")

#: Every table that was shown, by its title.
SHOWN: dict[str, pd.DataFrame] = {}


class Seconds(NamedTuple):
    wall: float
    cpu: float


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that takes the data folder as ``--data``."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--data", type=Path, help="folder of NAME.csv.gz and NAME_labels.csv")
    return arguments


def read_data(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(folder / f"{name}.csv.gz", index_col=0)


def read_labels(folder: Path, name: str) -> pd.Series:
    return pd.read_csv(folder / f"{name}_labels.csv", index_col=0)["label"]


def timed(work: Callable[[], Result]) -> tuple[Result, Seconds]:
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    return result, Seconds(time.perf_counter() - wall, time.process_time() - cpu)


def show(title: str, table: pd.DataFrame) -> None:
    SHOWN[title] = table
    print(f"\n## {title}\n\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)
