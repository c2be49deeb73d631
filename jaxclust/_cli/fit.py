"""`jaxclust fit`: check all that can be checked, fit, write the files, then print."""

import inspect
import os
import warnings
from argparse import Namespace
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.metrics import adjusted_rand_score

from jaxclust._cli.cache import enable_compilation_cache
from jaxclust._cli.data import Data, load_data, stem_of
from jaxclust._cli.output import check_folder, new_folder, speaker
from jaxclust._common.atomic import atomic_write
from jaxclust._common.messages import quoted, warn
from jaxclust._exports import find_export
from jaxclust._report.sections import Section
from jaxclust._results import tables
from jaxclust._results.attributes import cluster_name, printable
from jaxclust._results.survival import times_and_events

_RESULTS = ("labels.csv", "variables.csv", "markers.csv", "fit.nc", "report.html")
_ARGUMENTS = {
    "clusters": "n_clusters",
    "chains": "n_chains",
    "warmup": "n_warmup",
    "draws": "n_draws",
    "checkpoint": "checkpoint",
    "normalize": "normalize",
    "device": "device",
    "vectorize": "vectorize",
}
_OF_SAMPLING = {"n_chains", "n_warmup", "n_draws", "checkpoint"}
_MOST_CLASSES = 30


def run(options: Namespace) -> None:
    say = speaker(options.quiet)
    _check_options(options)
    stem = options.example or stem_of(options.file)
    folder = options.out.expanduser() if options.out else new_folder(f"{stem}-clusters")
    sheets = [options.sample_sheet, options.covariates, options.annotations]
    folders = [folder / f"grouping-{at}" for at in range(options.groupings or 0)] or [folder]
    for own in {folder, *folders}:
        check_folder(
            own, _RESULTS, [options.file, *options.more_files, options.checkpoint, *sheets]
        )
    enable_compilation_cache()
    estimator = _estimator(options)
    data = load_data(options, say)
    if options.survival:
        times_and_events(data.annotations, options.survival)  # Find out now, not after the fit.

    columns = {"groups": data.replicates, "known_classes": data.known_classes}
    known = {name: at.where(at != "").to_numpy() for name, at in columns.items() if at is not None}
    known |= {} if data.covariates is None else {"covariates": data.covariates}
    if data.categorical:
        estimator.set_params(categorical=data.categorical)
    with warnings.catch_warnings():
        if options.log:
            warnings.filterwarnings("ignore", ".*Take a logarithm")
        if options.groupings:
            arguments = estimator.get_params(deep=False) | known
            fits = find_export("groupings")(data.table, options.groupings, **arguments)
        else:
            fits = [estimator.fit(data.table, **known)]

    for fit, own in zip(fits, folders, strict=False):
        _write(fit, own, data, options)
    if options.groupings:
        fits.report(folder / _RESULTS[-1], data.table, annotations=data.annotations)
        say(f"\n{Section('Groupings', [fits.summary(data.annotations).reset_index()]).as_text()}\n")
    else:
        say(f"\n{fits[0].summary()}\n")
    for fit in fits if data.classes is not None else ():
        say(f"{_comparison(fit.labels_, data.classes).as_text()}\n")
    written = ["a folder for each grouping"] if options.groupings else _RESULTS[:-1]
    say(f"Wrote {', '.join(written)} and {_RESULTS[-1]} to {folder}")


def _write(fit: Any, folder: Path, data: Data, options: Namespace) -> None:
    log_base = 2 if options.log else None
    with ExitStack() as together:  # A full disk must not leave the files of two runs side by side.
        labels, variables, markers, saved = (
            together.enter_context(atomic_write(folder / name)) for name in _RESULTS[:-1]
        )
        tables.write_csv(tables.labels_table(fit), labels)
        tables.write_csv(tables.variables_table(fit), variables)
        tables.write_csv(fit.markers(log_base=log_base), markers)
        fit.save(saved)
    fit.report(
        folder / _RESULTS[-1],
        data.table,
        annotations=data.annotations,
        survival=options.survival,
        log_base=log_base,
    )


def _check_options(options: Namespace) -> None:
    uses = [options.label, options.replicates, options.known_classes, options.adjust_for]
    uses.append(options.annotations is True)
    if options.groupings and options.known_classes:
        raise ValueError("--known-classes steers to one grouping, so leave out --groupings.")
    if options.sample_sheet and not any(uses):
        raise ValueError(
            "--sample-sheet needs --label, --replicates or --adjust-for, to name its column."
        )
    for name in ("drop", "layer", "columns", "rows", "missing", "zero_is_missing", "long_form"):
        if options.example and getattr(options, name):
            raise ValueError(f"--{name.replace('_', '-')} needs a FILE, not --example.")
    if options.survival and not options.annotations:
        raise ValueError("--survival names two columns of --annotations, so give that too.")
    if options.covariates and not options.covariates.expanduser().exists():
        raise ValueError(
            f"--covariates needs a sample sheet, and there is no file {options.covariates}. "
            "--adjust-for names a column."
        )


def _estimator(options: Namespace) -> Any:
    of_cluster = {"--groupings": options.groupings, "several files": options.more_files}
    more = options.covariates or options.adjust_for or options.normalize or any(of_cluster.values())
    name = options.model or (
        "SpikeSlabClustering" if options.replicates and not more else "AutoClustering"
    )
    estimator = find_export(name)(random_state=options.seed)
    takes, allowed = inspect.signature(estimator.fit).parameters, estimator.get_params(deep=False)
    if options.replicates and "groups" not in takes:
        raise ValueError(f"{name} has no model of replicates. Use --model spike-slab or auto.")
    for flag, is_given, is_taken in (
        ("--covariates", options.covariates or options.adjust_for, "covariates" in takes),
        ("--known-classes", options.known_classes, "known_classes" in takes),
        *((flag, given, name == "AutoClustering") for flag, given in of_cluster.items()),
        ("--normalize", options.normalize, "normalize" in allowed),
        ("--categorical", options.categorical is not None, "categorical" in allowed),
    ):
        if is_given and not is_taken:
            raise ValueError(f"{name} does not take {flag}. Use --model auto.")
    given = {argument: getattr(options, option) for option, argument in _ARGUMENTS.items()}
    arguments = {argument: value for argument, value in given.items() if value is not None}
    if "checkpoint" in arguments:
        arguments["checkpoint"] = os.fspath(options.checkpoint)
    if options.normalize in ("none", "None"):
        arguments["normalize"] = None
    samples = bool(arguments.keys() & _OF_SAMPLING)
    if options.quiet:
        arguments["progress"] = False
    arguments |= options.set
    for argument in arguments.keys() - allowed.keys():
        raise ValueError(f"{name} has no argument {quoted(argument)}, only {', '.join(allowed)}.")
    estimator.set_params(**arguments)._check_arguments()
    if samples and getattr(estimator, "method", None) in ("em", "tree"):
        warn(f"{name} uses the options for sampling only with --set method=mcmc.")
    return estimator


def _comparison(labels: Any, classes: pd.Series) -> Section:
    """The rows whose class is known, counted by class and cluster."""
    known = (classes != "").to_numpy()
    title = f"Clusters against {printable(classes.name)}"
    if not known.any():
        return Section(title, ["No row has a class."])
    labels, names = labels[known], classes.to_numpy()[known]
    words = f"Adjusted Rand index (ARI): {adjusted_rand_score(names, labels):.2f}"
    words += "" if known.all() else f", over the {known.sum()} rows that have a class"
    if max(len(set(names)), len(set(labels))) > _MOST_CLASSES:
        return Section(title, [words])
    counts = pd.crosstab(names, labels).rename(columns=partial(cluster_name, None))
    return Section(title, [counts.rename_axis("class").reset_index(), words])
