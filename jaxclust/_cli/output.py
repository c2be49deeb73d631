"""Where a command prints and writes."""

import itertools
import os
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


def speaker(is_quiet: bool) -> Callable[[str], None]:
    return (lambda text: None) if is_quiet else _say


def _say(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # As after `| head`, which is no reason to lose the fit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def new_folder(name: str) -> Path:
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    folders = (Path(f"{name}{ending}") for ending in endings)
    return next(folder for folder in folders if not os.path.lexists(folder))


def check_folder(folder: Path, results: Sequence[str], inputs: list[Any]) -> None:
    """Find out now, not after a long fit, and leave nothing behind."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise ValueError(f"Cannot write to {folder}: {nearest} is not a folder.")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(f"Cannot write to {folder}: {error.strerror}.") from error
    given = {path.expanduser().resolve() for path in inputs if isinstance(path, Path)}
    for result in (folder / name for name in results):
        if result.is_dir() or result.resolve() in given:
            what = "a folder" if result.is_dir() else "an input"
            raise ValueError(f"The results would replace {result}, {what}. Give another --out.")
