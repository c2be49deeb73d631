"""The sections on what the fit did not see: the sample sheet, and a second cohort."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxclust._common.messages import held_back, listed
from jaxclust._report import findings
from jaxclust._report.sections import Block, Folded, Heading, Share, formatted, spelled
from jaxclust._results import association
from jaxclust._results.annotations import Annotations, annotations_of, matched_sheet
from jaxclust._results.attributes import cluster_name, printable, result
from jaxclust._results.draws import chances_of
from jaxclust._results.survival import Curves

_MOST_OPEN, _MOST_CLUSTERS = 2, 30


class Sheet(NamedTuple):
    """The annotations, and what `associate` says of the first of them and of survival."""

    annotations: Annotations
    tables: list[pd.DataFrame]
    survival: pd.DataFrame | None
    curves: Curves | None

    @classmethod
    def of(cls, fit: Any, given: Any, survival: Any, most: int) -> Self:
        if survival is not None and given is None:
            raise ValueError("survival names two columns of annotations, so pass those too.")
        known = annotations_of(fit, given)
        if result(fit, "labels_") is None or not 2 < chances_of(fit).shape[1] <= _MOST_CLUSTERS:
            return cls(known, [], None, None)
        doubt, table, curves = association.Doubt.of(fit), None, None
        if survival is not None:
            with held_back(UserWarning):  # Absent rows have just been named.
                frame = matched_sheet(given, fit.row_names_)[0]
            table, curves = association.of_survival(fit, doubt, frame, survival)
            others = [at for at in known.shown if at.name not in map(str, survival)]
            known = known._replace(shown=others)
        return cls(known, association.of_columns(fit, doubt, known.shown[:most]), table, curves)


def sample_sheet(fit: Any, sheet: Sheet, most: int) -> list[Block]:
    """The columns that follow the clusters most closely stand open."""
    shown = sheet.annotations.shown
    if not sheet.tables and sheet.survival is None:
        return findings.cross_tables(fit, sheet.annotations, most)
    blocks: list[Block] = [
        "Intervals are 95%, and allow for the doubt about each row's cluster. The p-values are not "
        "adjusted for the number of columns."
    ]
    if sheet.survival is not None:
        blocks += [Heading("Survival"), *_column(fit, sheet.survival, [])]
    for place, (annotation, table) in enumerate(zip(shown, sheet.tables, strict=False)):
        counts = findings.cross_tables(fit, Annotations([annotation], []), most)[1:]
        name, (verdict, *rest) = printable(annotation.name), _column(fit, table, counts)
        is_open = place < _MOST_OPEN
        blocks += (
            [Heading(name), verdict, *rest] if is_open else [Folded(f"{name}: {verdict}", rest)]
        )
    if others := [annotation.name for annotation in shown[most:]]:
        blocks.append(f"These follow the clusters less closely: {listed(others, most=100)}.")
    return [*blocks, *sheet.annotations.notes]


def second_cohort(validation: Any) -> list[Block]:
    found = validation.replication
    verdicts = np.where(found["replicates"], "yes", "no")
    table = {
        "cluster": found["cluster"],
        "found again": np.where(found["p_value"].isna(), "not tested", verdicts),
        "p": found["p_value"].map(_p_value),
        "rows": found["rows"],
    }
    for heading in ("share", "fitted_share", "in_group_proportion"):
        table[spelled(heading)] = pd.Series([*map(Share, found[heading])], dtype=object)
    return [validation.explanation, pd.DataFrame(table)]


def _column(fit: Any, table: pd.DataFrame, counts: list[Block]) -> list[Block]:
    """The verdict in a line, and then the tables."""
    first, table = table.iloc[0], table[table["rows"] > 0].reset_index(drop=True)
    notes = [f"p = {_p_value(first['p_value'])}"] * bool(np.isfinite(first["p_value"]))
    notes += ["took part in the fit, so it is no independent evidence"] * bool(first["in_fit"])
    verdict = "; ".join(notes) or "not tested"
    measure, is_share = first["measure"], first["measure"] == "share"
    effect = "hazard ratio" if "survival" in measure else "difference"
    intervals = pd.DataFrame(
        {
            "": [cluster_name(fit, label) for label in table["cluster"]],
            measure: _with_intervals(table[["estimate", "lower", "upper"]], is_share),
            f"{effect}, against the others": _with_intervals(table.filter(like="effect"), is_share),
        }
    )
    if is_share:
        intervals.insert(0, "level", table["level"])
        return [verdict, *counts, Folded("Shares, with intervals", [intervals])]
    if counts:
        return [verdict, intervals, Folded("Quartiles", counts)]
    is_short = table[["estimate", "upper"]].isna().any(axis=None)
    return [verdict, intervals, *["A dash: not reached during follow-up."] * bool(is_short)]


def _with_intervals(figures: pd.DataFrame, is_share: bool) -> list[str]:
    """Two digits of the narrowest interval, so that no large offset hides the differences."""
    widths = (figures.iloc[:, 2] - figures.iloc[:, 1]).replace([0, np.inf], np.nan)
    width = np.nan_to_num(widths.min(), nan=max(np.nan_to_num(figures.abs().max(axis=None)), 1))
    decimals = int(np.clip(1 - np.floor(np.log10(width)), 0, 12))

    def text(number: float) -> str:
        if is_share or np.isnan(number):
            return formatted(Share(number))
        return f"{number:z.{decimals}f}"

    return ["{} ({} to {})".format(*map(text, row)) for row in figures.to_numpy()]


def _p_value(p_value: float) -> str:
    return "-" if np.isnan(p_value) else f"{max(p_value, 1e-300):.2g}"
