"""Run chains in chunks until they converge, the draws asked for are made, or the user stops."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from tqdm.auto import tqdm

from jaxclust._common.devices import current_placement
from jaxclust._posterior.convergence import Verdict, assess
from jaxclust._sampling.chunk import SWAP_RATES, capacity, start_chain
from jaxclust._sampling.devices import agreed, place, stack, unstack
from jaxclust._sampling.modes import UNSEARCHED, Origins, heights_for, with_history
from jaxclust._sampling.progress import Draws, Progress, Stage, draws_since
from jaxclust._sampling.remedies import (
    NO_REMEDIES,
    Remedies,
    needs_tempering,
    with_stragglers_restarted,
    with_tempering,
)
from jaxclust._sampling.resuming import restored
from jaxclust._sampling.sampler import Sampler, with_field
from jaxclust._sampling.schedule import Schedule
from jaxclust.models.contracts import Position
from jaxclust.samplers.tempering import adapt_ladder

_CHUNK_SECONDS, _AMORTISING_STEPS = (0.5, 5.0), 5
_SHORTEST_SECONDS = 1e-6  # A coarse clock may see no time pass.
_MOST_STAGES = 4
_SINGLE_PRECISION = 1e-6
_MOST_SLOTS = np.iinfo(np.int16).max


class Driver:
    """One run: a chain from each of `starts`. Use it inside ``jax.enable_x64(True)``."""

    def __init__(
        self,
        sampler: Sampler,
        starts: list[Position],
        schedule: Schedule,
        seed: int,
        ladder: Float[np.ndarray, " rungs"],
        adapt: bool = True,
        origins: Origins = UNSEARCHED,
        remedies: Remedies = NO_REMEDIES,
    ) -> None:
        self._placement = current_placement()
        self._sampler = sampler = with_field(sampler, "vectorize", self._placement.vectorize)
        self._first_schedule, self._ladder = schedule, ladder
        self._adapt, self._remedies, self._searched = adapt, remedies, len(origins.modes) > 0
        self._n_superchains = origins.n_superchains
        self._heights = heights_for(origins, starts[0])
        begun = [start_chain(sampler, _as_arrays(at), ladder) for at in (*starts, *origins.modes)]
        chains, summits = stack(begun[: len(starts)])
        self._known = stack([summit for _, summit in begun])
        self._n_chains, self._n_items = len(starts), starts[0]["labels"].size
        self._capacity = capacity(summits["labels"].shape[-1])
        stage, marks = Stage(origins.lineage_of(starts)), {0: chains.sums}
        self._progress = Progress(seed, sampler.n_slots, 0, chains, marks, (), stage, summits)
        self._chunk_steps = 1
        self._place()

    def resume(self, read: Callable[[str], Any]) -> bool:
        """Take up saved progress, unless its last draws have another density under this sampler."""
        progress = restored(read, self._progress)
        if progress is None or not self._has_same_target(progress):
            return False
        self._progress, schedule = progress, self._first_schedule
        n_made = progress.iteration - progress.stage.began - schedule.n_warmup
        if schedule.n_draws is not None and n_made > schedule.n_draws:
            raise ValueError(
                f"The checkpoint already holds {n_made} draws a chain, more "
                f"than n_draws={schedule.n_draws}. Raise n_draws or give `checkpoint` another path."
            )
        self._place()
        return True

    def run(
        self, show_progress: bool = False, after_chunk: Callable[[], None] = lambda: None
    ) -> tuple[Draws, Verdict]:
        """Sample, and judge the draws. After Ctrl-C the verdict is that of an unfinished run."""
        schedule, done = self._schedule, self._progress.iteration
        if self._progress.records:
            self._name_todays_records()
        bar = tqdm(desc="Compiling", initial=done, unit="draw", disable=not show_progress)
        judged = None
        try:
            check = min((check for check in schedule.checks() if check >= done), default=done)
            while True:
                bar.total = check
                self._advance_to(check, bar, after_chunk)
                draws, verdict = judged = self._judge()
                if not verdict.converged:
                    self._progress = self._remedied(draws, verdict)
                later = [point for point in self._schedule.checks() if point > check]
                if verdict.converged or not later:
                    return draws, verdict
                check = later[0]
        except KeyboardInterrupt:
            if self._progress.iteration > self._schedule.warm:
                judged = self._judge()
            if judged is None:
                raise
            draws, verdict = judged  # In a remedy's warm-up, those from before it.
            message = f"Interrupted after {draws.labels.shape[1]} draws a chain, which are kept."
            if not verdict.converged:
                message += f" {verdict.message}"
            return draws, Verdict(False, message, verdict.figures | {"interrupted": True})
        finally:
            bar.close()

    @property
    def progress(self) -> Progress:
        return self._progress

    @property
    def n_slots(self) -> int:
        return self._progress.n_slots

    @property
    def _schedule(self) -> Schedule:
        """That of the present stage. Tempering that was switched on gets about the same work."""
        schedule, stage = self._first_schedule, self._progress.stage
        most = schedule.most_draws
        if stage.tempered:
            most = min(most, max(most // self._n_rungs, 2 * schedule.first_draws))
        return replace(schedule, began=stage.began, most_draws=most)

    @property
    def _n_rungs(self) -> int:
        return self._progress.chains.state.inverse_temperatures.shape[1]

    def further_positions(self, n_rounds: int, every: int) -> Iterator[list[Position]]:
        """Carry the chains on, keeping no draws, and yield their positions every few iterations.

        For summaries of a state too large to record. The checkpoint is left as it is.
        """
        for _ in range(n_rounds):
            n_steps = min(every, self._capacity)
            self._progress = self._advanced(n_steps)._replace(records=())
            positions = self._progress.chains.state.replicas.position
            yield [unstack(positions, (chain, 0)) for chain in range(self._n_chains)]

    def _judge(self) -> tuple[Draws, Verdict]:
        first = self._schedule.first_kept(self._progress.iteration)
        # A resumed run may have doubled at other iterations.
        draws = draws_since(self._progress, max(at for at in self._progress.marks if at <= first))
        scalars, summits = draws.scalars, self._progress.summits
        unjudged = getattr(self._sampler, "unjudged", lambda scalars: ())(scalars)
        judged = {name: trace for name, trace in scalars.items() if name not in unjudged}
        verdict = assess(judged, draws.labels, draws.averages, self._n_superchains)
        known = {name: np.concatenate([self._known[name], summits[name]]) for name in summits}
        shortfall = self._heights.shortfall(draws, known)
        return draws, with_history(verdict, shortfall, self._progress.stage)

    def _remedied(self, draws: Draws, verdict: Verdict) -> Progress:
        """The start of a new stage if a remedy suits this failure, else the run as it stands."""
        progress, schedule, remedies = self._progress, self._schedule, self._remedies
        if progress.stage.number + 1 >= _MOST_STAGES:
            return progress
        can_temper = self._n_rungs == 1 < remedies.n_temperatures
        if remedies.restart_stragglers and (stuck := self._heights.stragglers(draws)).any():
            # A mode that one start alone reached may not be the best: the others try harder first.
            is_confirmed = self._searched or len(set(np.array(progress.stage.lineage)[~stuck])) > 1
            if is_confirmed or not can_temper:
                return with_stragglers_restarted(progress, stuck)
        growth = (schedule.checks()[-1] - schedule.warm) / (progress.iteration - schedule.warm)
        if can_temper and needs_tempering(verdict, growth):
            return with_tempering(progress, remedies.n_temperatures)
        return progress

    def _has_same_target(self, progress: Progress) -> bool:
        if not progress.records:  # Warm-up may go on from any position.
            return True
        sampler, state = self._sampler.with_slots(progress.n_slots), progress.chains.state
        positions = [unstack(state.replicas.position, (at, 0)) for at in range(self._n_chains)]
        found = [start_chain(sampler, at, self._ladder)[1]["log_density"] for at in positions]
        recorded = progress.records[-1]["log_density"][:, -1]
        return np.allclose(found, recorded, rtol=_SINGLE_PRECISION, atol=_SINGLE_PRECISION)

    def _name_todays_records(self) -> None:
        """End the saved draws with an empty chunk, since their writer may have recorded others."""
        progress = self._progress
        chunk = self._placed.advance(progress.chains, progress.seed, progress.iteration, 0)
        empty = {name: np.asarray(rows[:, :0]) for name, rows in chunk.records.items()}
        self._progress = progress._replace(records=(*progress.records, empty))

    def _advance_to(self, end: int, bar: Any, after_chunk: Callable[[], None]) -> None:
        while (start := self._progress.iteration) < end:
            stop = min(mark for mark in (*self._schedule.marks(), end) if mark > start)
            n_steps = min(self._chunk_steps, stop - start)
            began = time.monotonic()
            self._progress = self._advanced(n_steps)
            self._chunk_steps = agreed(self._chunk_length((time.monotonic() - began) / n_steps))
            bar.set_description("Warm-up" if start < self._schedule.warm else "Sampling", False)
            bar.update(n_steps)
            after_chunk()

    def _chunk_length(self, step_seconds: float) -> int:
        """Short chunks keep the bar and Ctrl-C lively; their length changes no draw.

        Each allocates its work space anew, which on a million rows costs a fifth of a step.
        """
        seconds = np.clip(_AMORTISING_STEPS * step_seconds, *_CHUNK_SECONDS)
        return int(np.clip(seconds / max(step_seconds, _SHORTEST_SECONDS), 1, self._capacity))

    def _advanced(self, n_steps: int) -> Progress:
        while True:
            before = self._progress
            chunk = self._placed.advance(before.chains, before.seed, before.iteration, n_steps)
            if not chunk.out_of_slots.any():
                break
            self._grow()  # The chunk is done again, so no draw was ever short of a slot.
        record = {name: np.array(rows[:, :n_steps]) for name, rows in chunk.records.items()}
        after = before._replace(
            iteration=before.iteration + n_steps,
            chains=chunk.chain,
            summits=before.summits_with(record),
        )
        if before.iteration >= self._schedule.warm:
            after = after._replace(records=(*after.records, record))
        if self._adapt and self._n_rungs > 1 and after.iteration in self._schedule.ladder_points():
            after = _with_respaced_ladder(after)
        if after.iteration in self._schedule.marks():
            after = after._replace(marks=after.marks | {after.iteration: after.chains.sums})
        return after

    def _grow(self) -> None:
        progress = self._progress
        n_slots = min(2 * progress.n_slots, self._n_items + 1, _MOST_SLOTS)
        if n_slots <= progress.n_slots:
            raise RuntimeError(
                f"A chain needs more than {progress.n_slots} clusters. Set max_clusters."
            )
        state = progress.chains.state
        positions, rungs = state.replicas.position, range(self._n_rungs)

        def widened(chain: int, rung: int) -> Position:
            return self._sampler.widen(unstack(positions, (chain, rung)), n_slots)

        wider = stack(
            [stack([widened(chain, rung) for rung in rungs]) for chain in range(self._n_chains)]
        )
        state = state._replace(replicas=state.replicas._replace(position=wider))
        chains = progress.chains._replace(state=state)
        self._progress = progress._replace(n_slots=n_slots, chains=chains)
        self._place()

    def _place(self) -> None:
        sampler = self._sampler.with_slots(self._progress.n_slots)
        self._placed = place(sampler, self._n_chains, self._placement)


def _as_arrays(position: Position) -> dict[str, Any]:
    return jax.tree.map(np.asarray, position) | {"labels": np.asarray(position["labels"], np.int32)}


def _with_respaced_ladder(progress: Progress) -> Progress:
    """All chains share one ladder, spaced by their pooled swap rates since it last changed."""
    state = progress.chains.state
    swap_rates = progress.averages_since(max(progress.marks))[SWAP_RATES].mean(axis=0)
    ladder = adapt_ladder(np.asarray(state.inverse_temperatures[0]), swap_rates)
    ladders: Any = np.tile(ladder, (len(state.inverse_temperatures), 1))
    state = state._replace(inverse_temperatures=ladders)
    return progress._replace(chains=progress.chains._replace(state=state))
