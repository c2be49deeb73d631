"""`validate`: place a second cohort's rows, and say which clusters are there again."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from jaxclust._cohorts import harmonising, matching
from jaxclust._cohorts.centroids import WIDE, Scores
from jaxclust._cohorts.harmonising import Placed
from jaxclust._cohorts.novelty import ANCHORED, Judge
from jaxclust._cohorts.reference import Cells, Labels, Reference, reference_of
from jaxclust._cohorts.replication import FEWEST_ROWS, LEVEL, replication
from jaxclust._cohorts.signature import ranked
from jaxclust._common.messages import counted, joined, listed, warn
from jaxclust._read.table import Table, standardise
from jaxclust._read.validation import empty_rows
from jaxclust._results.association import associate
from jaxclust._results.attributes import cluster_name, given_names, labels_of, named
from jaxclust._results.cells import feature_names

# A larger cohort is dealt into parts of this many rows, each harmonised on its own.
_MOST_ROWS = 2000
_MOST_DRAWN = 200
# The shared variables must keep this much of what all the variables gain over guessing.
_KEPT_SKILL = 0.7
# The p-value of a gap that will do for rescaling a cohort which plainly needs it.
_LIKELY = 0.1

_HOW = {
    "as given": "Its values are on the fitted table's scale.",
    "ranks": "Its values are on another scale, so each row was replaced by its ranks.",
    "rescaled": "Its variables have other origins or units, so each was matched to the fit's, at "
    "the cohort's own shares of the clusters. That assumes the same kinds of sample: another kind "
    "with subgroups of its own could be matched too.",
    "shifted": "As asked, what its rows have in common was taken for the platform's and removed.",
    "lost": "Its rows are unlike the fitted ones as a whole, and rescaling each variable shows no "
    "two clusters apart. They may be of another kind, or of one cluster on another platform: the "
    "values cannot tell. If you know that it is the platform, pass harmonize=True.",
}


class Drawn(NamedTuple):
    """A heat map's cells, as standard scores of the fitted rows, and where each feature peaks.

    The best come first. They are chosen on the fitted rows alone.
    """

    values: Cells
    names: Shaped[np.ndarray, " features"]
    peaks: Int[np.ndarray, " features"]


@dataclass(frozen=True, eq=False)
class Cohort:
    """A validated cohort under a fit's names, for the tables and plots."""

    labels_: Labels
    membership_: Scores
    row_names_: Shaped[np.ndarray, " rows"]
    column_names_: Shaped[np.ndarray, " columns"]
    cluster_names_: list[str] | None
    drawn: Drawn
    _outside: str = "none"


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """A second cohort set against a fit."""

    _as_fit: Cohort
    _table: pd.DataFrame
    _account: str

    @property
    def labels(self) -> Labels:
        """Each row's cluster, or -1 for none of them."""
        return self._as_fit.labels_

    @property
    def membership(self) -> Scores:
        """Rows x clusters. What a row's sum lacks of 1 belongs to none of the clusters."""
        return self._as_fit.membership_

    @property
    def row_names(self) -> Shaped[np.ndarray, " rows"]:
        return self._as_fit.row_names_

    @property
    def replication(self) -> pd.DataFrame:
        """A row for each ``cluster``: whether it ``replicates``, and the evidence."""
        return named(self._as_fit, self._table)

    @property
    def explanation(self) -> str:
        return f"{_verdict(self._as_fit, self._table)} {self._account}"

    def associate(self, sheet: Any, survival: tuple[str, str] | None = None) -> pd.DataFrame:
        """The fit's `associate`, for this cohort's sample sheet."""
        return named(self._as_fit, associate(self._as_fit, sheet, survival))

    def __repr__(self) -> str:
        return f"{self.explanation}\n\n{self.replication.to_string(index=False)}"


def validation_of(fit: Any, X: Any) -> Validation | None:
    """`X` validated, if it is a second cohort: its rows are named, and not as the fitted ones."""
    if isinstance(X, Validation):
        if X.membership.shape[1] != labels_of(fit).max() + 1:
            raise ValueError("This cohort was validated against another fit.")
        return replace(X, _as_fit=replace(X._as_fit, cluster_names_=given_names(fit)))
    X = matching.as_one(fit, X)
    names = X.index if isinstance(X, pd.DataFrame) else getattr(X, "obs_names", None)
    if names is None or isinstance(names, pd.RangeIndex | pd.MultiIndex):
        return None
    fitted = pd.Index(fit.row_names_)
    if fitted.equals(pd.RangeIndex(len(fitted))) and len(fitted) == len(names):
        return None
    return None if names.map(str).isin(fitted.map(str)).any() else validate(fit, X, None, None)


def validate(fit: Any, new: Any, X: Any, harmonize: bool | None) -> Validation:
    whole, (table, places) = reference_of(fit, X), matching.matched(fit, new)
    places = np.where(_has_values(table)[places], places, -1)
    is_shared = places[whole.columns] >= 0
    scales = _Scales(fit, whole.with_features(is_shared), places, harmonize)
    _check_enough(fit, whole, scales)

    reference, n_rows = scales.reference, len(table.row_names)
    drawn = ranked(reference.values, reference.labels, reference.columns, _MOST_DRAWN)[0]
    names = feature_names(fit, reference.columns, reference.levels)[drawn]
    membership = np.zeros((n_rows, whole.labels.max() + 1))
    cells = np.full((n_rows, len(drawn)), np.nan)
    is_empty = empty_rows(table, np.isin(np.arange(len(table.kept)), places[reference.columns]))
    rows, tests, how = np.flatnonzero(~is_empty), None, None
    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(0).permutation(rows)
    for part in np.array_split(rows, -(-len(rows) // _MOST_ROWS)):
        how, placed, judge = scales.placed(table.with_rows(part), how)
        membership[part], cells[part] = placed.membership, placed.scores[:, drawn]
        if tests is None:
            tests = replication(placed.scores, placed.labels, judge.centroids)
    assert tests is not None and how is not None

    labels = Placed(cells, membership, np.zeros(n_rows)).labels
    sizes = np.bincount(labels[labels >= 0], minlength=len(tests))
    counts = {"cluster": np.arange(len(tests)), "rows": sizes, "share": sizes / n_rows}
    fitted = np.bincount(fit.labels_[fit.labels_ >= 0]) / len(fit.labels_)
    summary = pd.DataFrame(counts | {"fitted_share": fitted}).join(tests)
    summary = summary.assign(recovered=scales.judge.recall)
    sentences = [
        _placing(labels, table.row_names[is_empty]),
        _sharing(fit, places, scales.judge),
        _HOW[how],
    ]
    if how == "lost":
        warn(f"Few of the new rows could be placed. {_HOW[how].replace('Its', 'The', 1)}")
    summary["nearest"] = summary["nearest"].astype("Int64").mask(summary["nearest"] < 0)
    centroids = scales.judge.centroids
    usual = standardise(centroids.standard(reference.values)[:, drawn])
    cohort = Cohort(
        labels,
        membership,
        table.row_names,
        fit.column_names_[fit._kept],
        given_names(fit),
        Drawn(
            (cells - usual.centre) / usual.scale, names, centroids.means[:, drawn].argmax(axis=0)
        ),
    )
    return Validation(cohort, summary, " ".join(sentences))


@dataclass(eq=False)
class _Scales:
    """The ways to read a cohort. The one that assumes least is tried first."""

    fit: Any
    reference: Reference
    places: matching.Places
    harmonize: bool | None

    @cached_property
    def judge(self) -> Judge:
        return Judge.of(self.reference)

    @cached_property
    def _profile(self) -> np.ndarray:
        values = self.reference.values
        filled = np.where(np.isnan(values), self.judge.centroids.centre, values)
        return np.sort(filled, axis=1).mean(axis=0)

    @cached_property
    def _judge_of_ranks(self) -> Judge:
        quantiles = harmonising.by_ranks(self.reference.values, self._profile)
        return Judge.of(self.reference._replace(values=quantiles))

    def placed(self, table: Table, how: str | None) -> tuple[str, Placed, Judge]:
        """`how` is the way that another part of the same cohort was read, if any was."""
        reference, judge, is_number = self.reference, self.judge, self.reference.is_number
        given = matching.as_given(table, self.places, reference)
        values = matching.as_fitted(self.fit, table, self.places, reference)
        values = given if values is None else values
        plain = harmonising.as_they_are(judge.centroids.standard(values), judge)
        if self.harmonize is False:
            return "as given", plain, judge
        placed, way = plain, "as given"
        can_rank = is_number.all() and len(is_number) >= WIDE
        if can_rank and (how == "ranks" if how else plain.misfit > ANCHORED):
            other, quantiles = self._judge_of_ranks, harmonising.by_ranks(given, self._profile)
            by_ranks = harmonising.as_they_are(other.centroids.standard(quantiles), other)
            if how or by_ranks.misfit < plain.misfit - 1:
                placed, way, judge = by_ranks, "ranks", other
        is_anchored = placed.misfit <= ANCHORED
        is_centred = harmonising.is_centred(given[:, is_number])
        if how == "rescaled" or (how is None and (is_centred or not is_anchored)):
            free = harmonising.rescaled(given, plain.scores, self.judge, is_number)
            is_trusted = how or (is_centred and (self.harmonize or len(judge.recall) == 1))
            level = _LIKELY if is_centred else LEVEL
            if free is not None and (is_trusted or _shows_clusters(free, self.judge, level)):
                return "rescaled", free, self.judge
        if is_anchored and how != "shifted":
            return way, harmonising.adjusted(placed, judge, is_number), judge
        if self.harmonize:
            return "shifted", harmonising.shifted(placed, judge, is_number), judge
        return "lost" if np.mean(placed.labels < 0) > 0.5 else way, placed, judge


def _shows_clusters(placed: Placed, judge: Judge, level: float) -> bool:
    """Any rows can be rescaled onto the clusters, but only real ones then have their gaps."""
    # A few rows beside many seldom show a valley, and uneven shares are what this is for.
    tests = replication(placed.scores, placed.labels, judge.centroids, needs_valley=False)
    return placed.misfit <= ANCHORED and bool(tests["p_value"].min() <= level)


def _has_values(table: Table) -> Bool[np.ndarray, " columns"]:
    if table.is_sparse:
        return np.ones(table.values.shape[1], bool)
    return ~np.isnan(table.values).all(axis=0)


def _check_enough(fit: Any, whole: Reference, scales: _Scales) -> None:
    """A few variables will do if they are the right ones, as those of a signature are."""
    shared = np.unique(scales.reference.columns)
    if 2 * len(shared) > len(np.unique(whole.columns)):
        return
    problem = f"The new cohort shares too few variables with the fit: {len(shared)}"
    advice = "Check that both tables name them alike; signature() lists the ones that matter most."
    if not len(shared):
        raise ValueError(f"{problem} that hold values and vary enough to be kept. {advice}")
    found, best = scales.judge.recall, Judge.of(whole).recall
    chance = 1 / len(best)
    if found.mean() - chance < _KEPT_SKILL * (best.mean() - chance):
        raise ValueError(
            f"{problem} ({listed(fit.column_names_[shared], 3)}). They put {found.mean():.0%} of a "
            f"cluster's left-out rows back in it, where all the variables put {best.mean():.0%}. "
            f"{advice}"
        )


def _verdict(fit: Any, summary: pd.DataFrame) -> str:
    if len(summary) == 1:
        return "The fit has one cluster, so there is no division to find again."
    is_tested = summary["p_value"].notna()
    kinds = {
        "Found again": summary["replicates"],
        "No more distinct than in one population": is_tested & ~summary["replicates"],
        "Present, but with no other cluster to be told from": ~is_tested
        & (summary["rows"] >= FEWEST_ROWS),
        "With too few rows to judge": summary["rows"] < FEWEST_ROWS,
    }
    return " ".join(
        f"{words}: {joined([cluster_name(fit, label) for label in summary.index[which]])}."
        for words, which in kinds.items()
        if which.any()
    )


def _placing(labels: Labels, empty: np.ndarray) -> str:
    n_outside = int(np.sum(labels < 0))
    if not n_outside:
        return f"Each of the cohort's {counted(len(labels), 'row')} fits a cluster."
    without = f", counting {len(empty)} with no values ({listed(empty, 3)})" * bool(len(empty))
    return f"Of the cohort's {counted(len(labels), 'row')}, {n_outside} fit no cluster{without}."


def _sharing(fit: Any, places: matching.Places, judge: Judge) -> str:
    words = f"It has {np.sum(places[fit._kept] >= 0):,} of the {fit._kept.sum():,} variables fitted"
    if len(judge.recall) == 1:
        return f"{words}."
    return f"{words}, which put {judge.recall.mean():.0%} of a cluster's left-out rows back in it."
