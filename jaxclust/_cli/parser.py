"""The command's options. Nothing heavy is imported here, so that --help answers at once."""

import argparse
import ast
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from jaxclust._exports import CLUSTERERS
from jaxclust._version import __version__

# SparseShiftMixture is sparse-shift.
MODELS = {"-".join(re.findall("[A-Z][a-z]+", name)[:-1]).lower(): name for name in CLUSTERERS}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxclust: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxclust", description="Bayesian clustering with variable selection.")
    parser.add_argument("--version", action="version", version=f"jaxclust {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit",
        help="cluster the rows of a table",
        usage="jaxclust fit (FILE [FILE ...] | FOLDER | --example golub) [options]",
        description="Cluster the rows of a table, and write labels.csv, variables.csv, "
        "markers.csv, fit.nc and report.html.",
        allow_abbrev=False,
    )
    source = fit.add_mutually_exclusive_group(required=True).add_argument
    source(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="delimited text, a workbook, Parquet, h5ad, Cell Ranger's folder or .h5, Matrix "
        "Market, BIOM, GCT, PCL or a GEO file, compressed or not",
    )
    source("--example", choices=["golub"], help="the leukaemia data, in place of FILE")
    fit.add_argument(
        "more_files", nargs="*", type=Path, metavar="FILE", help="more tables on the same samples"
    )
    _add_output_options(fit.add_argument, "NAME-clusters")
    _add_table_options(fit.add_argument_group("the table").add_argument)
    _add_sample_options(fit.add_argument_group("what is known of the samples").add_argument)
    _add_model_options(fit.add_argument_group("the model").add_argument)
    _add_file_options(fit.add_argument_group("the file, where detection fails").add_argument)
    _add_saved_commands(commands)
    return parser


def _add_saved_commands(commands: Any) -> None:
    def command(name: str, purpose: str) -> Any:
        own = commands.add_parser(
            name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False
        )
        own.add_argument(
            "fit", type=Path, metavar="FIT", help="a fit.nc, or the folder that has it"
        )
        own.add_argument("--names", type=_names, help="for the clusters in order, between commas")
        _add_output_options(own.add_argument, name)
        return own

    validate = command("validate", "look for a fit's clusters in a second cohort")
    add = validate.add_argument
    add("file", type=Path, metavar="FILE", help="the second cohort, in any format that fit reads")
    add("--annotations", type=Path, metavar="SHEET", help="its sample sheet, by id")
    _add_survival_option(add)
    add(
        "--harmonize",
        action=argparse.BooleanOptionalAction,
        help="correct for another platform; default: where the cohort shows one",
    )
    add(
        "--transpose",
        action=argparse.BooleanOptionalAction,
        help="the file's rows are the variables; default: wherever their names are",
    )
    _add_part_options(add)
    _add_file_options(validate.add_argument_group("the file, where detection fails").add_argument)

    add = command("signature", "list a few variables that tell the clusters apart").add_argument
    add("--max-variables", type=_integer(1), metavar="N", help="default: 30, or 5 a cluster")

    add = command("associate", "compare a sample sheet between the clusters").add_argument
    add("annotations", type=Path, metavar="SHEET", help="categories and numbers, by id")
    _add_survival_option(add)


def _add_output_options(add: Callable[..., Any], folder: str) -> None:
    add("--out", type=Path, metavar="DIR", help=f"default: a new folder, {folder}")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add("--traceback", action="store_true", help="show where an error arose")


def _add_survival_option(add: Callable[..., Any]) -> None:
    add("--survival", nargs=2, metavar=("TIME", "EVENT"), help="two columns of the annotations")


def _add_part_options(add: Callable[..., Any]) -> None:
    add("--layer", metavar="NAME", help="of an h5ad, or raw; default: X")
    add("--columns", metavar="PATTERN", help="the data are the columns whose names hold this")
    add("--rows", metavar="PATTERN", help="the same for the file's rows")


def _add_table_options(add: Callable[..., Any]) -> None:
    add(
        "--transpose",
        action=argparse.BooleanOptionalAction,
        help="cluster the file's columns, not its rows; the default for Cell Ranger and BIOM",
    )
    _add_part_options(add)
    add(
        "--categorical",
        nargs="?",
        const=[],
        type=_names,
        action="extend",
        metavar="NAMES",
        help="cluster on columns of text too; NAMES, between commas, hold numbers that are codes",
    )
    add("--log", action="store_true", help="take log2(x), or log2(1 + x) unless all are positive")
    add("--most-variable", type=_integer(1), metavar="N", help="keep the N of greatest variance")
    add("--drop", action="append", default=[], metavar="NAME", help="a column or row to leave out")


def _add_sample_options(add: Callable[..., Any]) -> None:
    add("--covariates", type=Path, metavar="SHEET", help="batches and other nuisances, by id")
    add(
        "--adjust-for",
        type=_names,
        action="extend",
        default=[],
        metavar="NAMES",
        help="the covariates, between commas: columns of SHEET (default: all), or else of FILE",
    )
    add(
        "--annotations",
        nargs="?",
        const=True,
        type=Path,
        metavar="SHEET",
        help="shown in the report and never used in the fit; without SHEET, those in FILE",
    )
    _add_survival_option(add)
    add("--label", metavar="NAME", help="a column of known classes, only to compare with")
    add("--known-classes", metavar="NAME", help="a column with the classes of some, to steer by")
    add("--replicates", metavar="NAME", help="a column that is the same for replicates")
    add("--sample-sheet", type=Path, metavar="FILE", help="where named columns are, by id")


def _add_model_options(add: Callable[..., Any]) -> None:
    add(
        "--model",
        type=_model,
        metavar="NAME",
        help=f"{', '.join(MODELS)} (default: auto, or spike-slab with --replicates alone)",
    )
    add("--clusters", type=_integer(1), metavar="K", help="default: inferred")
    add("--normalize", metavar="NAME", help="auto (the default), counts, level, profile or none")
    add(
        "--groupings",
        nargs="?",
        const=5,
        type=_integer(1),
        metavar="N",
        help="find up to N unlike groupings (default: 5), and write a folder for each",
    )
    add("--device", metavar="NAME", help="cpu, gpu or gpu:N; default: by the table's size")
    add(
        "--vectorize",
        action=argparse.BooleanOptionalAction,
        help="run the program that a GPU gets; default: on a GPU",
    )
    add("--seed", type=_integer(0), default=0, metavar="N", help="default: 0")
    add("--chains", type=_integer(1), metavar="N", help="default: 4")
    add("--warmup", type=_integer(0), metavar="N", help="iterations to discard")
    add("--draws", type=_integer(1), metavar="N", help="a chain; default: until converged")
    add(
        "--checkpoint", type=Path, metavar="FILE", help="resume from this file, and keep it current"
    )
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other argument of the estimator, such as n_factors=5",
    )


def _add_file_options(add: Callable[..., Any]) -> None:
    add("--id-column", metavar="NAME", help="the column that names the rows")
    add("--no-id-column", dest="id_column", action="store_const", const=False, help="none does")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a line names the columns")
    add(
        "--delimiter",
        type=lambda text: _DELIMITERS.get(text, text),
        metavar="MARK",
        help="one character, or tab, space, comma or semicolon",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="NAME", help="default: the sheet with the most numbers")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="WORD",
        help="a further word or code for not measured; * stands for any text",
    )
    add(
        "--zero-is-missing",
        action=argparse.BooleanOptionalAction,
        help="default: only in the intensities of proteomics programs",
    )
    add(
        "--long-form",
        nargs=3,
        metavar=("SAMPLE", "VARIABLE", "VALUE"),
        help="the columns of a table with one line a measurement",
    )
    add("--no-long-form", dest="long_form", action="store_const", const=False, help="never pivot")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _integer(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and int(text) >= least):
            raise argparse.ArgumentTypeError(f"needs an integer of at least {least}, not {text!r}")
        return int(text)

    return parse


def _model(text: str) -> str:
    """The estimator's class, from its short name or its own."""
    for short, name in MODELS.items():
        if text.lower().replace("_", "-") in (short, name.lower()):
            return name
    raise argparse.ArgumentTypeError(f"needs one of {', '.join(MODELS)}, not {text!r}")


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"needs NAME=VALUE, not {text!r}")
    if value.lower() in ("true", "false", "none"):
        value = value.capitalize()
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value
