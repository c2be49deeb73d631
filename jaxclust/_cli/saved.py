"""The commands that take a saved fit: `validate`, `signature` and `associate`."""

from argparse import Namespace
from contextlib import ExitStack
from dataclasses import fields
from typing import Any

import pandas as pd

from jaxclust._cli import sheets
from jaxclust._cli.output import check_folder, new_folder, speaker
from jaxclust._cli.sheets import Say
from jaxclust._common.atomic import atomic_write
from jaxclust._common.messages import counted, joined
from jaxclust._estimator.saving import load
from jaxclust._read.files.options import Options
from jaxclust._read.files.sheets import typed
from jaxclust._read.reader import read_file
from jaxclust._report.sections import Section, spelled
from jaxclust._results import tables
from jaxclust._results.attributes import named, result

_RESULTS = {
    "validate": ("labels.csv", "replication.csv", "associations.csv", "report.html"),
    "signature": ("signature.csv",),
    "associate": ("associations.csv", "report.html"),
}


def run(options: Namespace) -> None:
    say, path = speaker(options.quiet), options.fit.expanduser()
    path = path / "fit.nc" if path.is_dir() else path
    folder = options.out.expanduser() if options.out else new_folder(options.command)
    inputs = [path, *(vars(options).get(name) for name in ("file", "annotations"))]
    # A fit's own folder has a labels.csv and a report.html that these would replace.
    if options.command != "signature" and folder.resolve() == path.resolve().parent:
        raise ValueError(f"{folder} holds the fit's own results. Give another --out.")
    check_folder(folder, _RESULTS[options.command], inputs)
    fit = load(path)
    if options.names:
        fit.name_clusters(options.names)
    work = {"validate": _validate, "signature": _signature, "associate": _associate}
    found, report = work[options.command](fit, options, say)
    with ExitStack() as together:
        for name, table in found.items():
            tables.write_csv(table, together.enter_context(atomic_write(folder / name)))
    written = [*found, *([fit.report(folder / "report.html", **report).name] if report else [])]
    say(f"Wrote {joined(written)} to {folder}")


#: The tables by their files' names, and the report's arguments if there is to be one.
Results = tuple[dict[str, pd.DataFrame], dict[str, Any]]


def _validate(fit: Any, options: Namespace, say: Say) -> Results:
    if options.survival and not options.annotations:
        raise ValueError("--survival names two columns of --annotations, so give that too.")
    new = _cohort(fit, options, say)
    validation = fit.validate(new, harmonize=options.harmonize)
    labels = named(validation._as_fit, tables.labels_table(validation._as_fit))
    found, sheet = {"labels.csv": labels, "replication.csv": validation.replication}, None
    say(_shown("Replication", validation.explanation, validation.replication))
    if options.annotations:
        sheet = typed(sheets.lined_up(options.annotations, new.index, say))
        found["associations.csv"] = validation.associate(sheet, options.survival)
    report = {"validation": validation, "annotations": (None, sheet), "survival": options.survival}
    return found, report


def _signature(fit: Any, options: Namespace, say: Say) -> Results:
    table = fit.signature(options.max_variables)
    words = (
        f"{counted(len(table), 'variable')}, which put {table.attrs['accuracy']:.0%} of the "
        "left-out rows back in their clusters."
    )
    say(_shown("Signature", words, table))
    return {"signature.csv": table}, {}


def _associate(fit: Any, options: Namespace, say: Say) -> Results:
    ids = pd.Index(fit.row_names_)
    ids = pd.RangeIndex(len(ids)) if ids.equals(pd.RangeIndex(len(ids))) else ids
    sheet = typed(sheets.lined_up(options.annotations, ids, say))
    table = fit.associate(sheet, options.survival)
    tests = table.drop_duplicates("variable")[["variable", "measure", "p_value", "in_fit"]]
    tests = tests.astype({"p_value": object, "in_fit": str})
    say(_shown("The sheet against the clusters", " ".join(table.attrs["notes"]), tests))
    return {"associations.csv": table}, {"annotations": sheet, "survival": options.survival}


def _cohort(fit: Any, options: Namespace, say: Say) -> pd.DataFrame:
    """Whichever side of the file has the fit's variables becomes the columns."""
    same = ({field.name for field in fields(Options)} & vars(options).keys()) - {"annotations"}
    has_text = any(own is not None for own in result(fit, "levels_") or ())
    reading = Options(keep_text=has_text, **{name: getattr(options, name) for name in same})
    table = read_file(options.file, reading).values
    names = pd.Index(fit.column_names_).map(str).str.upper()
    down, across = (
        axis.map(str).str.upper().isin(names).sum() for axis in (table.index, table.columns)
    )
    table = (
        table.T if (down > across if options.transpose is None else options.transpose) else table
    )
    shape = " x ".join(map(counted, table.shape, ("row", "variable")))
    say(f"Read {options.file}: {shape}.")
    return table


def _shown(title: str, words: str, table: pd.DataFrame) -> str:
    cells = table.astype(dict.fromkeys(table.select_dtypes(["bool", "Int64"]), "string")).fillna(
        {"nearest": "-"}
    )
    return (
        f"\n{Section(title, [*[words] * bool(words), cells.rename(columns=spelled)]).as_text()}\n"
    )
