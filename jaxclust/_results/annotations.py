"""What else is known about the rows: matched to them by name, and set against the clusters."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_mutual_info_score

from jaxclust._common.messages import counted, held_back, listed, warn
from jaxclust._read.covariates import places_of
from jaxclust._results.attributes import labels_of

# Whole numbers with no more distinct values than this are codes, such as a stage or a batch.
_MOST_CODES = 8
_NOT_A_NUMBER = ("na", "n/a", "nan", "null", "none", "-", "--", "?", "unknown")


class Annotation(NamedTuple):
    """``values`` has one entry a fitted row: floats, or a categorical of text.

    ``strength`` says from 0 to 1, allowing for chance, how closely it follows the clusters.
    """

    name: str
    values: pd.Series
    strength: float

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind == "f"


class Annotations(NamedTuple):
    """Those worth showing, the closest to the clusters first, and a sentence on each omission."""

    shown: list[Annotation]
    notes: list[str]


def annotations_of(fit: Any, given: Any = None) -> Annotations:
    """The user's annotations, with the fit's covariates and the columns that it set aside."""
    if isinstance(given, Annotations):
        return given
    frames = []
    notes: list[str] = []
    if given is not None:
        frame, notes = matched_sheet(given, fit.row_names_)
        frames.append(frame)
    frames += [getattr(fit, name, None) for name in ("annotations_", "covariates_")]
    shown, omissions = typed_columns(fit, [frame for frame in frames if frame is not None])
    return Annotations(shown, [*notes, *omissions])


def typed_columns(fit: Any, frames: list[pd.DataFrame]) -> Annotations:
    """Of sheets that have a line for each fitted row."""
    columns: dict[str, pd.Series] = {}
    for frame in frames:
        for heading, cells in frame.items():
            name, values = str(heading), _typed(cells.reset_index(drop=True))
            while name in columns and not columns[name].equals(values):
                name += " (again)"
            columns[name] = values

    shown = []
    idle: dict[str, list[str]] = {"never varies": [], "differs in nearly every row": []}
    for name, values in columns.items():
        if (n_levels := values.nunique()) < 2:
            idle["never varies"].append(name)
        elif values.dtype.kind != "f" and n_levels > max(0.9 * values.count(), 2):
            idle["differs in nearly every row"].append(name)
        else:
            shown.append(Annotation(name, values, _strength(values, row_groups(fit))))
    notes = [f"Not shown, as each {why}: {listed(names)}." for why, names in idle.items() if names]
    return Annotations(sorted(shown, key=lambda annotation: -annotation.strength), notes)


def names_any(given: Any, row_names: np.ndarray) -> bool:
    """Whether a sheet can be matched with these rows."""
    try:
        with held_back(UserWarning):
            matched_sheet(given, row_names)
    except ValueError:
        return False
    return True


def row_groups(fit: Any) -> np.ndarray:
    """Each row's cluster, or for a classifier the number of its class."""
    if hasattr(fit, "classes_") and not hasattr(fit, "_row_classes"):
        raise ValueError("This classifier was saved without its rows' classes. Refit it.")
    return fit._row_classes if hasattr(fit, "_row_classes") else labels_of(fit)


def with_few_levels(values: pd.Series, most: int) -> pd.Series:
    """The commonest levels in their own order, and last one level for all the others."""
    levels = values.cat.categories
    if len(levels) <= most:
        return values
    commonest = np.argsort(-values.value_counts(sort=False).to_numpy(), kind="stable")[: most - 1]
    codes = np.full(len(levels) + 1, most - 1)
    codes[np.sort(commonest)], codes[-1] = np.arange(most - 1), -1
    names = [*levels[np.sort(commonest)], f"({len(levels) - most + 1} other levels)"]
    return pd.Series(pd.Categorical.from_codes(codes[values.cat.codes], names))


def _as_frame(given: Any, noun: str) -> pd.DataFrame:
    if hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if isinstance(given, pd.Series):
        return given.to_frame("annotation" if given.name is None else given.name)
    if not isinstance(given, pd.DataFrame | Mapping):
        raise TypeError(
            f"{noun} must be a DataFrame whose index names the rows, such as adata.obs, "
            f"not a {type(given).__name__}."
        )
    return pd.DataFrame(given)


def matched_sheet(
    given: Any, row_names: np.ndarray, noun: str = "annotations"
) -> tuple[pd.DataFrame, list[str]]:
    """One line for each fitted row, empty if the sheet lacks it. `noun` is the argument's name."""
    frame = _as_frame(given, noun)
    wanted, names = _text(pd.Index(row_names)), _text(frame.index)
    if names.equals(wanted):
        return frame, []
    is_unnamed = np.array_equal(row_names, np.arange(len(row_names)))
    # Numbers that are not the positions, such as 1 to n, would match the wrong rows.
    if is_unnamed and len(frame) == len(wanted) and _share(wanted, names) < 1:
        return frame, ["The fitted rows had no names, so these were matched by position."]
    if not is_unnamed and (
        frame.index.equals(pd.RangeIndex(len(frame))) or not _share(wanted, names)
    ):
        # A sheet read without an index has the names in one of its columns.
        candidates = [_text(pd.Index(cells)) for _, cells in frame.items()]
        shares = [_share(wanted, candidate) for candidate in candidates]
        if max(shares, default=0) >= max(_share(wanted, names), 0.5):
            best = int(np.argmax(shares))
            names, frame = candidates[best], frame.iloc[:, np.arange(frame.shape[1]) != best]
    places = places_of(wanted, names)
    rewritten = dict(zip(names[places[places >= 0]], wanted[places >= 0], strict=True))
    names = pd.Index([rewritten.get(name, name) for name in names], dtype=object)
    if not _share(wanted, names):
        turned = f" Its columns do: pass {noun}.T." * bool(_share(wanted, _text(frame.columns)))
        raise ValueError(
            f"{noun} names none of the fitted rows: its index has {listed(names, 3)}, and the "
            f"rows are {listed(wanted, 3)}.{turned}"
        )

    frame = frame.set_axis(names)[names.isin(wanted)]
    frame = frame[~pd.DataFrame(np.column_stack([frame.index, frame.map(str)])).duplicated().values]
    if not frame.index.is_unique:
        repeated = frame.index[frame.index.duplicated()].unique()
        raise ValueError(f"{noun} has lines that disagree for {listed(repeated)}.")
    notes = []
    if len(absent := wanted[~wanted.isin(names)]):
        notes = [f"The annotations lack {counted(len(absent), 'fitted row')}: {listed(absent)}."]
        warn(notes[0])
    return frame.reindex(wanted), notes


def _text(names: pd.Index) -> pd.Index:
    if isinstance(names, pd.MultiIndex):
        return pd.Index([" ".join(map(str, levels)) for levels in names], dtype=object)
    return pd.Index([str(name).strip() for name in names], dtype=object)


def _share(wanted: pd.Index, names: pd.Index) -> float:
    return float(wanted.isin(names).mean())


def _typed(cells: pd.Series) -> pd.Series:
    """Floats for a measurement, even one held as text; otherwise a categorical of text."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        order = [str(level).strip() for level in cells.cat.categories]
        return _levels(cells.astype(object), order)
    if cells.dtype.kind in "iuf":
        numbers = pd.Series(cells.to_numpy(float, na_value=np.nan))
        numbers = numbers.where(np.isfinite(numbers))
        codes = np.unique(numbers.dropna())
        if len(codes) > _MOST_CODES or (len(codes) > 2 and (codes % 1).any()):
            return numbers
        words = {code: f"{code:.15g}" for code in codes}
        return _levels(numbers.map(words), list(words.values()))
    if cells.dtype.kind == "M":
        cells = cells.dt.strftime("%Y-%m-%d")
    levels = _levels(cells.astype(object))
    names = pd.Series(levels.cat.categories, dtype=object)
    numbers = pd.to_numeric(names, errors="coerce")
    is_code = names.str.match(r"0\d").any()  # As in the postcode 01005.
    if is_code or not (numbers.notna() | names.str.lower().isin(_NOT_A_NUMBER)).all():
        return levels
    return _typed(pd.Series(np.append(numbers.to_numpy(float), np.nan)[levels.cat.codes]))


def _levels(cells: pd.Series, order: list[str] | None = None) -> pd.Series:
    words = [
        str(cell).strip() if known else "" for cell, known in zip(cells, cells.notna(), strict=True)
    ]
    present = set(words) - {""}
    levels = [
        level for level in dict.fromkeys(order or sorted(present, key=_natural)) if level in present
    ]
    index = pd.Index(levels, dtype=object)
    return pd.Series(pd.Categorical.from_codes(index.get_indexer(words), index))


def _natural(level: str) -> list[str]:
    """So that "day 2" comes before "day 10"."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), level), level]


def _strength(values: pd.Series, labels: np.ndarray) -> float:
    """Adjusted mutual information, or for numbers the adjusted share of variance of their ranks."""
    known = values.notna().to_numpy()
    values, labels = values[known], labels[known]
    if values.dtype.kind != "f":
        return float(adjusted_mutual_info_score(with_few_levels(values, 50).cat.codes, labels))
    ranks, freedom = values.rank(), len(labels) - len(set(labels))
    within = np.square(ranks - ranks.groupby(labels).transform("mean")).sum()
    return float(1 - within / freedom / ranks.var()) if freedom else 0.0
