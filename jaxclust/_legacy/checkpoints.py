"""The checkpoints of releases 0.1 and 0.3, which hold the chains but not their problem.

Today's estimator poses the problem once more. The run goes on if that has the old target.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxclust._common.messages import counted, warn
from jaxclust._posterior.idata import to_idata
from jaxclust._posterior.partitions import canonical
from jaxclust._sampling.problem import Problem
from jaxclust._sampling.progress import Arrays
from jaxclust._sampling.resuming import POSITION, SUMS
from jaxclust._storage.archive import Archive

# `cluster` handed its checkpoint to one of these, with arguments of its own choice.
_CHOSEN = {"LatentClassMixture", "SelectionMixture", "StudentMixture", "TiedMixture"}
_CHOICES = {"estimator", "n_clusters", "categorical"}
# No density shows that a count was capped beforehand, so these are never carried on.
_REMODELLED = {"AutoClustering", "LatentClassMixture", "TiedMixture"}
# What 0.1 did not have yet, switched off while the problem is posed.
_LATER_FEATURES: dict[str, dict[str, Any]] = {
    "SelectionMixture": {"n_factors": 0},
    "StudentMixture": {"_many_rows": np.inf},
    "FactorMixture": {"_many_rows": np.inf, "_untied": lambda table, n_factors: (table, n_factors)},
}

# And what neither had.
_LATEST_FEATURES: dict[str, dict[str, Any]] = {
    "SparseShiftMixture": {"tail_freedom": None, "column_priors": "dirichlet-process"}
}


class OldRun:
    """Takes over an archive in format 1 or 2, and names its progress as today's format does."""

    def __init__(self, archive: Archive) -> None:
        self._archive, header = archive, archive.header
        self._settings, self._fingerprint = header["settings"], archive.arrays.pop("fingerprint")
        self._is_first = header.get("began_in_format", header["format_version"]) == 1
        self._chains: Arrays = archive.get("chains")
        self._draws: Arrays = archive.get("draws") or {}
        self._labels = self._chains[f"{POSITION}labels"][:, 0]
        stage = header.get("stage", {})
        stage = {name: tuple(at) if isinstance(at, list) else at for name, at in stage.items()}
        self._progress = {name: header[name] for name in ("seed", "n_slots", "iteration")}
        self._progress["stage"] = stage
        archive.put("progress", self._progress)

    def may_go_on(self, estimator: Any) -> bool:
        """Whether the model is still fitted. It then keeps the columns that it began with."""
        return type(estimator).__name__ not in _REMODELLED

    def settings_for(self, todays: dict[str, str]) -> dict[str, str]:
        """Those that can be compared. Of an array or an object, the file says only "given"."""
        is_chosen = (
            todays["estimator"] == "AutoClustering" and self._settings["estimator"] in _CHOSEN
        )
        return {
            name: value
            for name, value in self._settings.items()
            if not (is_chosen and name in _CHOICES)
            and not (value == "given" and todays.get(name, "").startswith("given"))
        }

    @contextmanager
    def features_of_its_release(self, estimator: Any) -> Iterator[None]:
        absent = _LATER_FEATURES.get(self._settings["estimator"], {}) if self._is_first else {}
        absent = absent | _LATEST_FEATURES.get(self._settings["estimator"], {})
        before = {name: vars(estimator)[name] for name in absent.keys() & vars(estimator).keys()}
        vars(estimator).update(absent)
        try:
            yield
        finally:
            for name in absent:
                del vars(estimator)[name]
            vars(estimator).update(before)

    def carried_on(self, problem: Problem, resumes: Callable[[Problem], bool]) -> Problem | None:
        """`problem` under the old run's schedule, if `resumes` finds the old target in it."""
        if self._settings["estimator"] in _REMODELLED:
            return None
        if self._is_first:  # Its chains shared no starts, and no remedy discarded its draws.
            plan = replace(problem.plan, rescue_temperatures=1, restart_stragglers=False)
            problem = replace(problem, plan=plan)
        else:
            problem = problem.nested()
        warm = self._progress["iteration"] - self._n_draws
        n_warmup = warm - self._progress["stage"].get("began", 0)
        if self._n_draws or n_warmup >= problem.plan.n_warmup:
            problem = replace(problem, plan=replace(problem.plan, n_warmup=n_warmup))
            sums = {name: at for name, at in self._chains.items() if name.startswith(SUMS)}
            marks = {f"{warm}/{name.removeprefix(SUMS)}": at for name, at in sums.items()}
            self._archive.put("marks", marks | self._archive.get("marks"))
        if not self._has_shapes_of(problem):
            return None
        # The density of the last draw vouches for the data, unless it reads only kept sums.
        is_vouched = self._n_draws > 0 and not self._is_blocked
        return problem if (is_vouched or self._has_table_of(problem)) and resumes(problem) else None

    def is_of_other_data(self, problem: Problem) -> bool:
        """After `carried_on` has failed: whether no change of ours can be the cause."""
        if self._is_blocked or np.ndim(problem.starts[0]["labels"]) > 1:
            return False  # A search orders the rows in their blocks.
        if self._labels[0].size != np.size(problem.starts[0]["labels"]):
            return True
        entries = {
            name.removeprefix(POSITION) for name in self._chains if name.startswith(POSITION)
        }
        return self._settings["estimator"] not in _REMODELLED and entries == set(problem.starts[0])

    def begun_again(self, problem: Problem) -> Problem:
        """The first chain starts where the old one stood. The others keep their rival starts."""
        labels, first = canonical(self._labels[0].ravel()), problem.starts[0]
        if (
            self._is_blocked
            or np.ndim(first["labels"]) > 1
            or labels.max() >= problem.sampler.n_slots
        ):
            return problem
        return replace(problem, starts=[first | {"labels": labels}, *problem.starts[1:]])

    def set_aside(self, path: Path, estimator: Any) -> Int[np.ndarray, "chains rows"]:
        endings = (".earlier" + (f"-{number}" if number > 1 else "") for number in count(1))
        names = (path.with_stem(path.stem + ending) for ending in endings)
        kept = next(name for name in names if not name.exists())
        if jax.process_index() == 0:
            path.rename(kept)
        for name in ("progress", "chains", "summits", "draws", "marks"):
            self._archive.put(name, None)
        offer = "It had made no draw yet."
        if self._n_draws:
            estimator.earlier_draws_ = self._idata()
            offer = f"Its {counted(self._n_draws, 'draw')} a chain are in earlier_draws_."
        warn(
            f"The checkpoint {path} is from an earlier release, and its draws are not of the model "
            f"that this one fits to these data, so the run begins again. The file is kept whole as "
            f"{kept.name}. {offer}"
        )
        return self._draws["labels"][:, -1] if self._n_draws else self._labels

    @property
    def _n_draws(self) -> int:
        return self._draws["labels"].shape[1] if self._draws else 0

    @property
    def _is_blocked(self) -> bool:
        return self._labels.ndim > 2

    def _idata(self) -> Any:
        scalars = {
            name: trace
            for name, trace in self._draws.items()
            if trace.shape == self._draws["log_density"].shape and name.isidentifier()
            if not name.startswith("_")
        }
        groups = {"posterior": scalars, "partitions": {"labels": self._draws["labels"]}}
        return to_idata(groups, {"labels": ["row"]})

    def _has_shapes_of(self, problem: Problem) -> bool:
        """Those of the positions, in which only an axis of slots may differ."""
        spare = {0, self._progress["n_slots"] - problem.sampler.n_slots}
        for name, entry in problem.starts[0].items():
            old = self._chains.get(POSITION + name)
            if old is None or old.ndim - 2 != np.ndim(entry):
                return False
            if not set(np.subtract(old.shape[2:], np.shape(entry))) <= spare:
                return False
        return self._labels.shape[1:] == np.shape(problem.starts[0]["labels"])

    def _has_table_of(self, problem: Problem) -> bool:
        """The file has the size and a weighted sum of each array of its sampler.

        Arrays come and go between releases, but one that gave way to another of its size changed.
        """
        todays: dict[int, list[float]] = {}
        for leaf in jax.tree.leaves(problem.sampler):
            cells = np.nan_to_num(np.asarray(leaf, float).ravel(), nan=0.5, posinf=1.5, neginf=-1.5)
            todays.setdefault(cells.size, []).append(cells @ np.sin(1.0 + np.arange(cells.size)))
        large = self._fingerprint[self._fingerprint[:, 0] >= self._labels[0].size]
        return large[:, 0].max() in todays and all(
            np.isclose(todays.get(size, total), total, rtol=1e-9, atol=1e-9).any()
            for size, total in large
        )
