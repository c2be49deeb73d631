"""What is known about the clustered rows: from sample sheets, or from the file itself."""

import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from jaxclust._common.messages import counted, listed, quoted, warn
from jaxclust._read.covariates import places_of, rewritten
from jaxclust._read.files.sheets import typed
from jaxclust._read.reader import find_annotation, read_sample_sheet

Say = Callable[[str], None]

_MOST_SEARCHED_IDS = 2000


def headings_of_sheets(options: Namespace) -> set[str]:
    paths = (options.sample_sheet, options.covariates, options.annotations)
    return {name for path in paths if isinstance(path, Path) for name in _read(path, pd.Index([]))}


def lined_up(path: Path, ids: pd.Index, say: Say, complete: bool = False) -> pd.DataFrame:
    """The sheet's line for each id; empty where it has none, unless it must be `complete`."""
    # macOS writes an accent as a character of its own.
    sheet, names = _read(path, ids), ids.astype(str).str.normalize("NFC")
    sheet.index = sheet.index.astype(str).str.normalize("NFC")
    if isinstance(ids, pd.RangeIndex) and len(sheet) == len(ids):
        say(f"The rows have no ids, so {path} is matched to them in order.")
        return sheet.set_axis(ids)
    if len(sheet):
        places = places_of(names, sheet.index)
        names, before = names.where(places < 0, sheet.index[places]), names
        if sentence := rewritten(before, names):
            say(sentence)
    if not names.isin(sheet.index).any():
        if (within := _ids_within(names, sheet.index)) is None:
            raise ValueError(
                f"The sample sheet {path} has {listed(sheet.index.to_numpy(), 3)}, but the "
                f"ids to cluster are {listed(ids.to_numpy(), 3)}. Is --transpose right?"
            )
        say(f"Matched {path} by parts of names: {quoted(names[0])} is its {quoted(within[0])}.")
        names = within
    if (absent := ~names.isin(sheet.index)).any():
        lack = f"The sample sheet lacks {listed(ids[absent].to_numpy())}"
        if complete:
            raise ValueError(f"{lack}. Every row needs its covariates: add them to {path}.")
        warn(f"{lack}.")
    return sheet.reindex(names, fill_value="").set_axis(ids)


def covariates_of(options: Namespace, known: pd.DataFrame, say: Say) -> pd.DataFrame | None:
    if options.covariates:
        known = lined_up(options.covariates, known.index, say, complete=True)
    elif not options.adjust_for:
        return None
    names = options.adjust_for or [name for name in known if name != options.label]
    if not names:
        raise ValueError(f"{options.covariates} has no column of covariates beside its ids.")
    chosen = pd.concat([find_annotation(name, known) for name in names], axis=1)
    covariates = typed(chosen, coded=options.categorical or ())
    kinds = (f"{quoted(name)} ({_kind(cells)})" for name, cells in covariates.items())
    advice = " --adjust-for picks among them." if len(names) > 1 and not options.adjust_for else ""
    say(f"Adjusting for {', '.join(kinds)}.{advice}")
    return covariates


def annotations_of(options: Namespace, known: pd.DataFrame, say: Say) -> pd.DataFrame | None:
    if options.annotations is None:
        return None
    if isinstance(options.annotations, Path):
        known = lined_up(options.annotations, known.index, say)
    if known.columns.empty:
        raise ValueError("--annotations found nothing about the clustered rows. Give it a sheet.")
    return typed(known, coded=options.categorical or ())


def _kind(cells: pd.Series) -> str:
    return "a number" if cells.dtype == float else counted(cells.nunique(), "level")


def _read(path: Path, ids: pd.Index) -> pd.DataFrame:
    sheet = read_sample_sheet(path, ids)
    return sheet.mask(sheet == "NA", "")


def _ids_within(names: pd.Index, ids: pd.Index) -> pd.Index | None:
    """Programs add to a sample's name: "LFQ intensity s1", "aligned/s1.bam"."""
    if max(len(names), len(ids)) > _MOST_SEARCHED_IDS:
        return None
    either = "|".join(re.escape(name) for name in sorted(ids, key=len, reverse=True) if name)
    pattern = re.compile(rf"(?<![^\W_])(?:{either})(?![^\W_])")
    found = [set(pattern.findall(name)) for name in names]
    if any(len(matches) != 1 for matches in found):
        return None
    within = pd.Index([matches.pop() for matches in found])
    return within if within.is_unique else None
