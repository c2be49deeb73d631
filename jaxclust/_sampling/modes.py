"""Whether chains sit in the best mode that is known, and which of them sit in a far lower one.

A draw's density understates its mode's weight by the entropy of all that varies within the mode:
each draw of two overlapping clusters can lie far below one cluster, and yet they outweigh it. So a
mode counts as lower only if it stays lower with that entropy added.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import entr

from jaxclust._posterior.convergence import Verdict
from jaxclust._posterior.losses import ExpectedLoss
from jaxclust._posterior.partitions import Labels, canonical, cluster_counts, spread, thin
from jaxclust._posterior.relabel import relabel
from jaxclust._sampling.progress import Arrays, Draws, Stage
from jaxclust.models.contracts import Position

#: A mode this many log units below another has no weight beside it.
FAR_BELOW = 10.0

_FEWEST_NESTED_CHAINS, _MOST_SUPERCHAINS = 16, 8
_SCORED_DRAWS, _ENTROPY_DRAWS, _ENTROPY_ROWS = 8, 200, 2000


@dataclass(frozen=True)
class Origins:
    """What an estimator knows about its starts.

    `lineage` gives, for each chain, the number of the start that it descends from; by default
    chains with equal first partitions share one. `modes` are the positions that a search found,
    whether or not a chain starts there. `score` is the log posterior of a partition, with all else
    summed out; without it modes are compared by the sampler's density, with a wide margin where a
    position holds many continuous numbers. `scouts` are further starts, from which short runs of a
    `ModelSampler` look for modes to jump between; with `follows_scouts` the chains begin where
    those ended. `n_superchains` is for `in_superchains` to set.
    """

    lineage: Sequence[int] | None = None
    modes: Sequence[Position] = ()
    score: Callable[[Labels], float] | None = None
    scouts: Sequence[Position] = ()
    follows_scouts: bool = False
    n_superchains: int = 0

    def lineage_of(self, starts: Sequence[Position]) -> tuple[int, ...]:
        if self.lineage is None:
            partitions = [canonical(np.asarray(start["labels"])).tobytes() for start in starts]
            return tuple(map(partitions.index, partitions))
        if len(self.lineage) != len(starts):
            raise ValueError(f"{len(starts)} chains, but a lineage for {len(self.lineage)}.")
        return tuple(map(int, self.lineage))


UNSEARCHED = Origins()


def in_superchains(starts: list[Position], origins: Origins) -> tuple[list[Position], Origins]:
    """Have many chains share a few of their starts, in turn, as nested R-hat needs."""
    if len(starts) < _FEWEST_NESTED_CHAINS:
        return starts, origins
    count, lineage = min(len(starts) // 4, _MOST_SUPERCHAINS), origins.lineage_of(starts)
    chosen = np.resize(spread(len(starts), count), len(starts))
    shared = replace(origins, lineage=[lineage[at] for at in chosen], n_superchains=count)
    return [starts[at] for at in chosen], shared


class Heights(NamedTuple):
    """Compares modes. `n_continuous` counts the numbers in a position's real-valued arrays."""

    score: Callable[[Labels], float] | None
    n_continuous: int

    def shortfall(self, draws: Draws, known: Arrays) -> float:
        """How far the draws' mode is below the best of `known` outside it; 0 unless far."""
        densities = self._densities(draws.labels, draws.traces["log_density"])
        heights = known["log_density"]
        if self.score is not None:
            heights = np.array([self.score(canonical(labels)) for labels in known["labels"]])
        rivals = np.flatnonzero(heights > densities.max() + FAR_BELOW)
        if rivals.size:
            rivals = rivals[heights[rivals] > self._ceiling(draws.labels, densities) + FAR_BELOW]
        apart = [rival for rival in rivals if _lies_outside(known["labels"][rival], draws.labels)]
        return float(heights[apart].max() - densities.max()) if apart else 0.0

    def stragglers(self, draws: Draws) -> Bool[np.ndarray, " chains"]:
        """The chains whose later draws are in a mode far below another chain's."""
        later = slice(draws.labels.shape[1] // 2, None)
        labels = draws.labels[:, later]
        densities = self._densities(labels, draws.traces["log_density"][:, later])
        floor = densities.mean(axis=1).max() - FAR_BELOW
        return np.array(
            [
                own.max() < floor and self._ceiling(chain, own) < floor
                for chain, own in zip(labels, densities, strict=True)
            ]
        )

    def _densities(
        self, labels: Int[np.ndarray, "chains draws rows"], trace: Float[np.ndarray, "chains draws"]
    ) -> Float[np.ndarray, "chains scored"]:
        if self.score is None:
            return trace
        places = [[own.argmax(), *spread(len(own), _SCORED_DRAWS)] for own in trace]
        chosen = [chain[at] for chain, at in zip(labels, places, strict=True)]
        return np.array([[self.score(canonical(draw)) for draw in chain] for chain in chosen])

    def _ceiling(self, labels: Int[np.ndarray, "*draws rows"], densities: np.ndarray) -> float:
        """About the most that the log weight of these draws' mode can be."""
        # A peak stands one variance above the mean log-density (Raftery et al. 2007).
        others = 0.0 if self.score else densities.var() + self.n_continuous
        return max(densities.max(), densities.mean() + _label_entropy(labels) + others)


def heights_for(origins: Origins, start: Position) -> Heights:
    arrays = [np.asarray(entry) for entry in start.values() if np.ndim(entry)]
    return Heights(origins.score, sum(array.size for array in arrays if array.dtype.kind == "f"))


def with_history(verdict: Verdict, shortfall: float, stage: Stage) -> Verdict:
    """The verdict, given the better mode that was missed, if any, and what the chains share."""
    converged, message, figures = verdict
    n_chains, n_starts = len(stage.lineage), len(set(stage.lineage))
    figures = figures | {
        "n_starts": n_starts,
        "n_restarted": stage.n_restarted,
        "below_best_mode": shortfall,
    }
    if shortfall:
        fault = (
            f"a clustering that was found earlier is {shortfall:.0f} log units more probable than "
            "any that the chains now visit"
        )
        if converged:
            message = f"Not converged: the chains agree, but {fault}. Raise n_temperatures."
        else:
            message += f" Besides, {fault}."
        converged, figures["apart"] = False, True
    if stage.n_restarted:
        message += (
            f" {stage.n_restarted} of the {n_chains} chains had stuck in far less probable "
            "clusterings, and began again from the others."
        )
    if stage.tempered:
        message += " Tempering was switched on after a plain run failed this check."
    if n_starts == 1 < n_chains:
        message += (
            " All chains descend from one start, so they cannot show a clustering that it missed."
        )
    return Verdict(converged, message, figures)


def _some_rows(n_rows: int) -> Int[np.ndarray, " kept"]:
    return np.sort(np.random.default_rng(0).permutation(n_rows)[:_ENTROPY_ROWS])


def _label_entropy(labels: Int[np.ndarray, "*draws rows"]) -> float:
    """The sum of the rows' own entropies, which is at least that of the partition."""
    rows = _some_rows(labels.shape[-1])
    draws = thin(labels, _ENTROPY_DRAWS, rows)
    membership = relabel(draws, canonical(draws[cluster_counts(draws).argmax()]))[0]
    return float(entr(membership).sum() * labels.shape[-1] / len(rows))


def _lies_outside(partition: Labels, labels: Int[np.ndarray, "*draws rows"]) -> bool:
    """Whether it is further from the draws than any of them is. A mode's peak is nearer."""
    rows = _some_rows(len(partition))
    draws = thin(labels, _ENTROPY_DRAWS, rows)
    loss = ExpectedLoss(draws, "least-squares")
    return loss(canonical(partition[rows])) > max(loss(canonical(draw)) for draw in draws) + 1e-9
