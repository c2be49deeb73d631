"""Unlike groupings of the same rows: what `cluster` finds, and what each block of columns holds."""

import os
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_mutual_info_score, homogeneity_score

from jaxclust._auto.blocks import CLEAR, Block, best_cut, blocks_of
from jaxclust._auto.estimator import AutoClustering
from jaxclust._auto.material import Points, whitening
from jaxclust._auto.pooling import rand_index
from jaxclust._auto.preparation import Prepared
from jaxclust._common.arguments import check_integer
from jaxclust._common.messages import held_back, warn
from jaxclust._posterior.partitions import Labels

# Partitions with a higher adjusted Rand index, or mutual information, are one grouping.
_ALIKE = 0.5
# The share of a block's variance that a partition explains if it follows that block at all.
_SOME = 0.25
# A block ranks by its variance, times this power of the share that its best cut explains.
_CLEARNESS = 4


class Groupings(list[AutoClustering]):
    """A list of fits to the same rows, strongest first, that can be shown side by side."""

    def summary(self, annotations: Any = None) -> pd.DataFrame:
        """A line a grouping: verdicts, sizes, markers, and the sheet's column that it follows."""
        from jaxclust._report.groupings import known_of, overview

        return overview(self, known_of(self, annotations))

    def report(
        self, path: str | os.PathLike[str], X: Any = None, *, annotations: Any = None
    ) -> Path:
        """Write one HTML page that sets the groupings against each other and against a sheet.

        Parameters
        ----------
        path : str or path
        X : optional
            The fitted table, which adds a heat map for each grouping.
        annotations : DataFrame, optional
            The sample sheet, matched by name.
        """
        from jaxclust._report.groupings import write_groupings

        return write_groupings(self, path, X, annotations)


class _Candidate(NamedTuple):
    block: Block
    cut: Labels
    strength: float


def groupings(
    X: Any, n_groupings: int = 5, *, covariates: Any = None, groups: Any = None, **options: Any
) -> Groupings:
    """Find unlike groupings of the rows of ``X``, each in its own columns.

    Parameters
    ----------
    X, covariates, groups
        As for `cluster`. ``options`` are `AutoClustering`'s arguments.
    n_groupings : int
        The most to return.

    Returns
    -------
    list of AutoClustering
        The first is `cluster`'s, unless that is two groupings crossed. Then come those whose
        ``structure_`` is "groups", and then the doubtful, the strongest leading. If nothing beats
        one population, there is one fit, which says so. The list has `summary` and `report`.
    """
    check_integer("n_groupings", n_groupings)
    if options.get("normalize") == "profile":
        raise ValueError('normalize="profile" compares whole courses, so use jaxclust.cluster.')
    seen: list[Prepared] = []
    with held_back(ConvergenceWarning):
        whole = AutoClustering(**options)._fit_told(X, covariates, groups, seen=seen.append)
    numbers = count(1)

    def fit_to(columns: Int[np.ndarray, " own"]) -> AutoClustering:
        own = np.isin(np.arange(whole.n_features_in_), columns)
        with held_back(UserWarning, ConvergenceWarning):  # The first fit has warned of the input.
            fit = AutoClustering(**_own_checkpoint(options, next(numbers)))
            return fit._fit_told(X, covariates, groups, own=own)

    found = Groupings(_unlike(whole, seen[0], fit_to, n_groupings))
    for number, fit in enumerate(found):
        if not fit.converged_:
            warn(f"Grouping {number}: {fit.convergence_message_}", ConvergenceWarning)
    return found


def _unlike(
    whole: AutoClustering,
    prepared: Prepared,
    fit_to: Callable[[Int[np.ndarray, " own"]], AutoClustering],
    most: int,
) -> list[AutoClustering]:
    """The whole leads, unless it is two groupings crossed. Then come each table and each block."""
    rows, material = prepared.rows[prepared.pooled], prepared.material
    candidates = sorted(map(_candidate, blocks_of(material)), key=lambda at: -at.strength)
    first, others = [whole] * (whole.structure_ != "none"), list[AutoClustering]()
    owned: dict[int, Int[np.ndarray, " own"]] = {}

    def explained(block: Block) -> float:
        return max((_explained(fit.labels_[rows], block.scores) for fit in others), default=0)

    def is_new(labels: Labels, fits: list[AutoClustering]) -> bool:
        """Not like any of them, nor a mere joining of a block's clusters."""
        return not any(
            rand_index(labels, fit.labels_[None, rows])[0] > _ALIKE
            or (fit is not whole and homogeneity_score(labels, fit.labels_[rows]) > CLEAR)
            for fit in fits
        )

    for view in sorted(material.views, key=lambda view: -view.material.columns.size):
        taken = [at.block.columns for at in candidates if explained(at.block) > _SOME]
        if (columns := np.setdiff1d(view.material.columns, np.concatenate([[], *taken]))).size:
            fit = fit_to(columns)
            # The whole is made of the tables, so it is bound to be somewhat like each.
            repeats = bool(first) and rand_index(fit.labels_, whole.labels_[None])[0] > CLEAR
            is_own = fit.structure_ != "none" and not repeats and is_new(fit.labels_[rows], others)
            others += [fit] * is_own
    for block, cut, _ in candidates[: most + 2]:
        is_blend = bool(first) and _is_crossed(whole.labels_[rows], block, cut, candidates)
        rivals = others if is_blend else first + others
        if len(rivals) >= most or explained(block) > CLEAR or not is_new(cut, rivals):
            continue
        fit = fit_to(columns := block.columns)
        for twin in [other for other in others if _are_one(fit, other) and id(other) in owned]:
            fit = fit_to(columns := np.union1d(columns, owned[id(twin)]))
            others.remove(twin)
        owned[id(fit)] = columns
        if is_blend and fit.structure_ == "groups" and is_new(fit.labels_[rows], others):
            first = []
        others += [fit] * (fit.structure_ != "none" and is_new(fit.labels_[rows], first + others))
    return (first + sorted(others, key=lambda fit: fit.structure_ != "groups"))[:most] or [whole]


def _are_one(fit: AutoClustering, other: AutoClustering) -> bool:
    """Two blocks may each see a part of one grouping of many classes."""
    are_plain = fit.structure_ == other.structure_ == "groups"
    return are_plain and adjusted_mutual_info_score(fit.labels_, other.labels_) > _ALIKE


def _candidate(block: Block) -> _Candidate:
    """With the cut of its first principal component that explains most."""
    cut, share = best_cut(block.scores @ whitening(block.scores)[:, 0])
    return _Candidate(block, cut, block.variance * share**_CLEARNESS)


def _is_crossed(labels: Labels, block: Block, cut: Labels, candidates: list[_Candidate]) -> bool:
    """Whether `labels` hold this block whole, and all else that they follow cuts it evenly."""

    def cuts_across(other: Labels) -> bool:
        counts = np.bincount(2 * cut + other, minlength=4).reshape(2, 2)
        return bool(np.all(2 * counts * len(cut) > np.outer(counts.sum(1), counts.sum(0))))

    others = [at for at in candidates if at.block is not block]
    followed = [cuts_across(at.cut) for at in others if _explained(labels, at.block.scores) > _SOME]
    return _explained(labels, block.scores) > CLEAR and bool(followed) and all(followed)


def _explained(labels: Int[np.ndarray, " rows"], scores: Points) -> float:
    """Less what so many clusters would by chance."""
    residuals = scores - pd.DataFrame(scores).groupby(labels).transform("mean").to_numpy()
    return float(1 - np.mean(residuals**2) * len(labels) / max(len(labels) - labels.max() - 1, 1))


def _own_checkpoint(options: dict[str, Any], number: int) -> dict[str, Any]:
    if options.get("checkpoint") is None:
        return options
    path = Path(options["checkpoint"])
    return options | {"checkpoint": os.fspath(path.with_stem(f"{path.stem}-{number}"))}
