"""Everything that a run has done so far, and the draws that come of it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxclust._sampling.chunk import STATISTIC, SWAP_RATES, Chain

Arrays = dict[str, np.ndarray]


class Progress(NamedTuple):
    """Replaced whole after each chunk, so an interrupt never finds it half updated.

    `marks` holds the chains' sums at earlier iterations; `records` the chunks since warm-up,
    each array shaped (chains, draws, ...).
    """

    seed: int
    n_slots: int
    iteration: int
    chains: Chain
    marks: dict[int, Arrays]
    records: tuple[Arrays, ...]

    def averages_since(self, mark: int) -> Arrays:
        return {
            name: (np.asarray(total) - self.marks[mark][name]) / (self.iteration - mark)
            for name, total in self.chains.sums.items()
        }

    def joined_records(self) -> Arrays:
        if not self.records:
            return {}
        return {name: _join([chunk[name] for chunk in self.records]) for name in self.records[0]}


class Draws(NamedTuple):
    """The kept draws. Traces and statistics are (chains, draws, ...); averages (chains, ...)."""

    labels: Int[np.ndarray, "chains draws items"]
    traces: Arrays
    statistics: Arrays
    averages: Arrays
    tempering: dict[str, Any] | None

    @property
    def scalars(self) -> dict[str, Float[np.ndarray, "chains draws"]]:
        """The traces that are diagnosed."""
        return {name: trace for name, trace in self._public() if trace.ndim == 2}

    @property
    def arrays(self) -> Arrays:
        return {name: trace for name, trace in self._public() if trace.ndim > 2}

    def _public(self) -> list[tuple[str, np.ndarray]]:
        return [(name, trace) for name, trace in self.traces.items() if not name.startswith("_")]


def draws_since(progress: Progress, mark: int) -> Draws:
    """The draws after iteration `mark`."""
    n_draws = progress.iteration - mark
    traces = {name: trace[:, -n_draws:] for name, trace in progress.joined_records().items()}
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
    return Draws(
        traces.pop("labels"), traces, statistics, averages, tempering if tempered else None
    )


def _join(parts: list[np.ndarray]) -> np.ndarray:
    """Join along the draws, padding with zeros the parts from before the slots grew."""
    shape = parts[-1].shape[2:]

    def padded(part: np.ndarray) -> np.ndarray:
        missing = np.subtract(shape, part.shape[2:])
        return np.pad(part, [(0, 0), (0, 0), *((0, n) for n in missing)]) if missing.any() else part

    return np.concatenate([padded(part) for part in parts], axis=1)
