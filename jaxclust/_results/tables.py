"""A fit's results as tables, and CSV files of them that are safe to open in a spreadsheet."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxclust._common.atomic import atomic_write
from jaxclust._results.attributes import (
    CONTAMINATION,
    factor_names,
    fitted_profiles,
    labels_of,
    own_probabilities,
    result,
    selects_factors,
    short_name,
    with_contamination,
)

SCORES = {
    "inclusion_probability": "inclusion_probabilities_",
    "log_bayes_factor": "log_bayes_factors_",
}
SURE = 0.9

# Where a cell can start: a spreadsheet that splits at semicolons or tabs ignores our quotes.
_FORMULA = re.compile(r"^(?=[\t\r])|(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@])")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def labels_table(fit: Any) -> pd.DataFrame:
    """Each row's id, cluster and probability of that cluster, in the input's order."""
    labels = labels_of(fit)
    return pd.DataFrame(
        {"id": fit.row_names_, "cluster": labels, "probability": own_probabilities(fit)}
    )


def variables_table(fit: Any) -> pd.DataFrame:
    """What the fit says of each column (each factor, if it selects those), in the input's order."""
    names = factor_names(fit) if selects_factors(fit) else fit.column_names_
    columns = {"variable": names}
    if (types := result(fit, "column_types_")) is not None:
        columns["type"] = ["left out" if kind is None else kind for kind in types]
    for heading, attribute in SCORES.items():
        if np.shape(scores := result(fit, attribute)) == (len(names),):
            columns[heading] = scores
    if not selects_factors(fit) and (profiles := fitted_profiles(fit)) is not None:
        kind, rows = profiles
        columns |= {f"{kind}_{short_name(fit, label)}": row for label, row in enumerate(rows)}
    return pd.DataFrame(columns)


def ranked_variables(fit: Any) -> pd.DataFrame:
    """The variables that have a score, best first. The index is their place in the input."""
    table = variables_table(fit)
    scores = [heading for heading in SCORES if heading in table]
    if not scores:
        return table[:0]
    ranked = table.dropna(subset=scores, how="all")
    return ranked.sort_values(scores, ascending=False, kind="stable")


def clusters_table(fit: Any) -> pd.DataFrame:
    """Each cluster's size and its rows' mean probability, with contamination last."""
    table = labels_table(fit).groupby("cluster")["probability"].agg(rows="size", probability="mean")
    table = table.sort_index(key=lambda labels: labels == CONTAMINATION, kind="stable")
    return table.dropna(axis=1, how="all").reset_index()


def uncertain_rows(fit: Any) -> pd.DataFrame:
    """The rows less than ``SURE`` of their cluster, least sure first, and their next choice."""
    table = labels_table(fit)
    table = table[table["probability"] < SURE].sort_values("probability", kind="stable")
    others = with_contamination(result(fit, "membership_")[table.index])
    others[np.arange(len(table)), table["cluster"]] = -1
    runner_up = others.argmax(axis=1)
    return table.assign(
        alternative=np.where(runner_up == others.shape[1] - 1, CONTAMINATION, runner_up),
        its_probability=others.max(axis=1),
    )


def rungs_around_reported(fit: Any, most: int) -> pd.DataFrame:
    """Up to ``most`` consecutive rows of ``alternatives_``, with the reported one and the next."""
    ladder = result(fit, "alternatives_").reset_index(drop=True)
    end = min(max(most, int(ladder["reported"].to_numpy().argmax()) + 3), len(ladder))
    return ladder.iloc[max(end - most, 0) : end]


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write atomically, without the index. Text that looks like a formula gains an apostrophe.

    The byte order mark tells Excel that the file is UTF-8.
    """
    words = table.select_dtypes(exclude=["number", "bool"])
    safe = table.copy()
    safe[words.columns] = words.astype(object).map(_as_text)
    with atomic_write(path) as temporary:
        safe.rename(columns=_as_text).to_csv(
            temporary, index=False, float_format="%.6g", encoding="utf-8-sig"
        )


def _as_text(cell: Any) -> Any:
    is_text = isinstance(cell, str) and not _NUMBER.fullmatch(cell)
    return _FORMULA.sub("'", cell) if is_text else cell
