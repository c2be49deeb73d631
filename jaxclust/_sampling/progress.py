"""Everything that a run has done so far, and the draws that come of it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxclust._sampling.chunk import STATISTIC, SWAP_RATES, Chain

Arrays = dict[str, np.ndarray]


class Stage(NamedTuple):
    """A run begins a new stage, with a warm-up of its own, when it tries a remedy.

    `lineage` is the start that each chain descends from, and `restarted` the chains moved.
    """

    lineage: tuple[int, ...]
    began: int = 0
    number: int = 0
    restarted: tuple[int, ...] = ()
    tempered: bool = False

    @property
    def n_restarted(self) -> int:
        return len(self.restarted)


class Progress(NamedTuple):
    """Replaced whole after each chunk, so an interrupt never finds it half updated.

    `marks` holds the chains' sums at earlier iterations; `records` the chunks since warm-up,
    each array shaped (chains, draws, ...); `summits` the `log_density` and `labels` of the best
    state that each chain has reached.
    """

    seed: int
    n_slots: int
    iteration: int
    chains: Chain
    marks: dict[int, Arrays]
    records: tuple[Arrays, ...]
    stage: Stage
    summits: Arrays

    def averages_since(self, mark: int) -> Arrays:
        return {
            name: (np.asarray(total) - self.marks[mark][name]) / (self.iteration - mark)
            for name, total in self.chains.sums.items()
        }

    def joined_records(self) -> Arrays:
        """What is recorded at present. A record that began late has fewer draws, the last ones."""
        return {
            name: _join([chunk[name] for chunk in self.records if name in chunk])
            for name in (self.records[-1] if self.records else ())
        }

    def summits_with(self, records: Arrays) -> Arrays:
        chains = np.arange(len(records["labels"]))
        draws = np.nan_to_num(records["log_density"], nan=-np.inf).argmax(axis=1)
        best = {name: records[name][chains, draws] for name in self.summits}
        higher = best["log_density"] > self.summits["log_density"]
        return {name: np.where(higher, best[name].T, old.T).T for name, old in self.summits.items()}


class Draws(NamedTuple):
    """The kept draws. Traces and statistics are (chains, draws, ...); averages (chains, ...).

    Traces that a resumed run added are `incomplete`: NaN, or 0, in the earlier draws.
    """

    labels: Int[np.ndarray, "chains draws items"]
    traces: Arrays
    statistics: Arrays
    averages: Arrays
    tempering: dict[str, Any] | None
    incomplete: frozenset[str] = frozenset()

    @property
    def scalars(self) -> dict[str, Float[np.ndarray, "chains draws"]]:
        """The traces that are diagnosed."""
        return {name: trace for name, trace in self._public() if trace.ndim == 2}

    @property
    def arrays(self) -> Arrays:
        return {name: trace for name, trace in self._public() if trace.ndim > 2}

    def _public(self) -> list[tuple[str, np.ndarray]]:
        whole = (name for name in self.traces if name not in self.incomplete)
        return [(name, self.traces[name]) for name in whole if not name.startswith("_")]


def draws_since(progress: Progress, mark: int) -> Draws:
    """The draws after iteration `mark`."""
    n_draws = progress.iteration - mark
    traces = {name: trace[:, -n_draws:] for name, trace in progress.joined_records().items()}
    incomplete = frozenset(name for name, trace in traces.items() if trace.shape[1] < n_draws)
    traces |= {name: _with_blanks_before(traces[name], n_draws) for name in incomplete}
    statistics = {
        name.removeprefix(STATISTIC): traces.pop(name)
        for name in list(traces)
        if name.startswith(STATISTIC)
    }
    averages = progress.averages_since(mark)
    tempering = {
        "inverse_temperatures": np.asarray(progress.chains.state.inverse_temperatures[0]),
        "swap_rates": averages.pop(SWAP_RATES).mean(axis=0),
        "round_trips": traces.pop("_round_trip").sum(axis=1),
    }
    tempered = tempering["swap_rates"].size > 0
    labels = traces.pop("labels")
    return Draws(labels, traces, statistics, averages, tempering if tempered else None, incomplete)


def _with_blanks_before(trace: np.ndarray, n_draws: int) -> np.ndarray:
    shape = (len(trace), n_draws - trace.shape[1], *trace.shape[2:])
    blanks = np.full(shape, np.nan if trace.dtype.kind == "f" else 0, trace.dtype)
    return np.concatenate([blanks, trace], axis=1)


def _join(parts: list[np.ndarray]) -> np.ndarray:
    """Join along the draws, padding with zeros the parts from before the slots grew."""
    if len(parts) == 1:
        return parts[0]
    shape = parts[-1].shape[2:]

    def padded(part: np.ndarray) -> np.ndarray:
        missing = np.subtract(shape, part.shape[2:])
        return np.pad(part, [(0, 0), (0, 0), *((0, n) for n in missing)]) if missing.any() else part

    return np.concatenate([padded(part) for part in parts], axis=1)
