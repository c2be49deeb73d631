"""What every estimator that samples does with its `Sampler`: run it, and summarise the draws."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jaxtyping import Float, Int
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from jaxclust._common.arguments import check_bool, check_choice, check_integer
from jaxclust._common.interrupts import hold_interrupt
from jaxclust._common.memory import require_memory
from jaxclust._common.messages import warn
from jaxclust._estimator.arguments import SamplingArguments
from jaxclust._estimator.base import Estimator
from jaxclust._estimator.priors import is_distribution, log_densities
from jaxclust._legacy.checkpoints import OldRun
from jaxclust._posterior.convergence import Verdict
from jaxclust._posterior.idata import to_idata
from jaxclust._posterior.partitions import count_posterior, similarity
from jaxclust._posterior.point_estimates import credible_estimate
from jaxclust._posterior.relabel import relabel
from jaxclust._read.table import Table
from jaxclust._sampling.devices import agreed
from jaxclust._sampling.driver import Driver
from jaxclust._sampling.problem import Plan, Problem
from jaxclust._sampling.progress import Arrays, Draws
from jaxclust._sampling.remedies import NO_REMEDIES, Remedies, first_ladder
from jaxclust._sampling.resuming import entries_of
from jaxclust._sampling.schedule import Schedule
from jaxclust.models.contracts import PartitionPrior, Position
from jaxclust.models.partition_priors import BoundedCount

__all__ = ["Plan", "Problem", "Run", "SampledEstimator", "is_watched"]

Dims = Mapping[str, Sequence[str]]

_FIRST_SLOTS = 12
# Left alone, a run stops doubling before its label draws pass this many cells.
_MOST_LABEL_CELLS = 2**28

# Outside the estimators, so that neither `save` nor pickle carries a rows x rows matrix.
_SIMILARITIES: WeakKeyDictionary[Any, tuple[Any, np.ndarray]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Run:
    """A finished run. `mapping` gives the cluster of `labels_` that each slot stands for, or -1.

    ``further_positions(n_rounds, every)`` carries the chains on and yields their positions.
    """

    draws: Draws
    mapping: Int[np.ndarray, "chains draws slots"]
    further_positions: Callable[[int, int], Iterator[list[Position]]]


class SampledEstimator(SamplingArguments, Estimator):
    """A subclass has `n_clusters` among its own arguments, and writes `_pose`.

    Its `_fit` calls `_problem_for` and `_sample`, and then sets its own results from the run.
    """

    n_clusters: int | None

    _keeps_checkpoint = True
    #: Whether `labels_` has the count that most draws have. Left free, it may merge two clusters.
    _reports_likeliest_count = False

    @property
    def similarity_(self) -> Float[np.ndarray, "rows rows"]:
        """The posterior probability that two rows share a cluster, computed on first use."""
        if not hasattr(self, "idata_"):
            raise AttributeError("similarity_ needs a fit that sampled partitions.")
        if _SIMILARITIES.get(self, (None,))[0] is not self.idata_:
            n_rows = len(self.labels_)
            task = f"The similarity matrix of {n_rows:,} rows"
            require_memory(16 * n_rows**2, task, "Read membership_ instead.")
            _SIMILARITIES[self] = self.idata_, similarity(self._label_draws())
        return _SIMILARITIES[self][1]

    def point_estimate(self, method: str = "vi") -> Int[np.ndarray, " rows"]:
        """One partition that sums up the draws, largest cluster first.

        Parameters
        ----------
        method : {"vi", "least-squares", "map"}
            Least expected variation of information, as in `labels_`; Dahl's (2006) least squared
            distance from `similarity_`; or the draw of highest density.
        """
        check_choice("method", method, ("vi", "least-squares", "map"))
        check_is_fitted(self, "idata_", msg="This %(name)s has not sampled partitions.")
        partitions, count = self.idata_["partitions"], self._reported_count()
        is_apart = "log_density" in partitions  # Among many rows these are not the traces' draws.
        log_density = (partitions if is_apart else self.idata_["posterior"])["log_density"].values
        if is_apart or method == "map" or count != self.n_clusters_:
            count = self.n_clusters
        return credible_estimate(self._label_draws(), log_density, method, count)

    def _reported_count(self) -> int | None:
        shares = self.n_clusters_posterior_
        if self.n_clusters is None and self._reports_likeliest_count and shares.max() > 0.5:
            return int(shares.argmax())
        return self.n_clusters

    def _label_draws(self) -> Int[np.ndarray, "chains draws rows"]:
        return self.idata_["partitions"]["labels"].values

    def _check_arguments(self) -> None:
        super()._check_arguments()
        for name in ("n_clusters", "max_clusters", "n_draws", "n_temperatures"):
            check_integer(name, getattr(self, name), optional=True)
        check_integer("n_chains", self.n_chains)
        check_integer("n_warmup", self.n_warmup, least=0, optional=True)
        check_bool("progress", self.progress, optional=True)
        if self.n_clusters and self.max_clusters and self.n_clusters > self.max_clusters:
            raise ValueError(
                f"n_clusters={self.n_clusters} exceeds max_clusters={self.max_clusters}."
            )
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise ValueError(f"checkpoint must be a path or None, not {self.checkpoint!r}.")
        if self.temperatures is not None:
            _check_temperatures(self.temperatures, self.n_temperatures)

    def _count_limits(self, n_items: int) -> tuple[int, int]:
        """The fewest and the most clusters that the user allows."""
        return self.n_clusters or 1, min(self.n_clusters or self.max_clusters or n_items, n_items)

    def _bounded(self, prior: PartitionPrior, n_items: int) -> PartitionPrior:
        """`prior` under the user's `n_clusters` and `max_clusters`."""
        if self.n_clusters is None and self.max_clusters is None:
            return prior
        return BoundedCount(prior, *self._count_limits(n_items))

    def _first_slots(self, n_items: int, wanted: int = _FIRST_SLOTS) -> int:
        """Slots to start with; the driver adds more when a chain needs them."""
        fewest, most = self._count_limits(n_items)
        return max(fewest, min(wanted, most))

    def _pose(self, table: Table, seed: int, *arguments: Any, **named_arguments: Any) -> Problem:
        """Decide everything: prepare, search and deal the starts. A resumed run skips this."""
        raise NotImplementedError

    def _problem_for(self, table: Table, **fit_arguments: Any) -> Problem:
        """The checkpoint's problem, or else a new one."""

        def pose() -> Problem:
            seed = agreed(self._seed())
            problem = replace(self._pose(table, seed, **fit_arguments), seed=seed)
            return problem.scouted()

        def taken_over(old: OldRun) -> Problem:
            with old.features_of_its_release(self):
                problem = pose()
            if same := old.carried_on(problem, lambda at: self._driver(at).resume(checkpoint.read)):
                return same
            if old.is_of_other_data(problem):
                raise checkpoint.refusal("belongs to a run on other data")
            checkpoint.set_aside()
            return old.begun_again(problem).nested()

        checkpoint = self._checkpoint
        return checkpoint.decided(
            lambda: taken_over(checkpoint.old) if checkpoint.old else pose().nested()
        )

    def _sample(self, problem: Problem, dims: Dims | None = None) -> Run:
        """Run the chains and set the common results. `dims` names the axes of array traces."""
        return self._summarise(*self._run_chains(problem), dims)

    def _run_chains(self, problem: Problem) -> tuple[Run, Verdict]:
        """The first half of `_sample`, for a model that edits the draws before the summary."""
        driver, checkpoint = self._driver(problem), self._checkpoint
        if checkpoint.read("progress") and not driver.resume(checkpoint.read):
            raise checkpoint.refusal("belongs to a run of another model")

        def save(only_if_due: bool = True) -> None:
            checkpoint.write(lambda: entries_of(driver.progress), only_if_due)

        try:
            is_shown = is_watched() if self.progress is None else self.progress
            draws, verdict = driver.run(is_shown, save)
        finally:
            hold_interrupt()
            save(only_if_due=False)
        unaligned = np.empty((*draws.labels.shape[:2], driver.n_slots), np.int16)
        return Run(draws, unaligned, driver.further_positions), verdict

    def _driver(self, problem: Problem) -> Driver:
        """The problem's plan, wherever the user's arguments leave a choice."""
        sampler, starts, plan, origins = (
            problem.sampler,
            problem.starts,
            problem.plan,
            problem.origins,
        )
        if self.n_clusters == 1:  # There is no other start to try.
            origins = replace(origins, lineage=range(len(starts)))
        traces = jax.eval_shape(sampler.observe, jax.tree.map(np.asarray, starts[0])).traces
        cells_a_draw = len(starts) * traces.get("labels", starts[0]["labels"]).size
        affordable = max(_MOST_LABEL_CELLS // cells_a_draw, 100)
        schedule = Schedule(
            n_warmup=plan.n_warmup if self.n_warmup is None else int(self.n_warmup),
            n_draws=None if self.n_draws is None else int(self.n_draws),
            first_draws=min(plan.first_draws, affordable),
            most_draws=min(plan.most_draws, affordable),
            drop_early=self.n_warmup is None,
        )
        require_memory(
            6 * cells_a_draw * (schedule.n_draws or schedule.most_draws),
            "Keeping the draws of the labels",
            "Lower n_draws or n_chains.",
        )
        if self.temperatures is None:
            ladder = first_ladder(self.n_temperatures or plan.n_temperatures)
        else:
            ladder = 1 / np.asarray(self.temperatures, float)
        adapt = self.temperatures is None
        rescue = plan.rescue_temperatures if adapt and self.n_temperatures is None else 1
        remedies = NO_REMEDIES if self.n_draws else Remedies(rescue, plan.restart_stragglers)
        return Driver(sampler, starts, schedule, problem.seed, ladder, adapt, origins, remedies)

    def _summarise(self, run: Run, verdict: Verdict, dims: Dims | None = None) -> Run:
        """The second half of `_sample`."""
        draws = run.draws
        self.n_clusters_posterior_ = count_posterior(draws.traces["n_clusters"])
        self.labels_ = credible_estimate(
            draws.labels, draws.traces["log_density"], n_clusters=self._reported_count()
        )
        self.n_clusters_ = int(self.labels_.max()) + 1
        self.membership_, mapping = relabel(draws.labels, self.labels_, run.mapping.shape[-1])
        self._keep_draws(draws, {"labels": draws.labels}, dims)
        self._keep_verdict(verdict)
        return Run(draws, mapping, run.further_positions)

    def _hyperpriors(self) -> dict[str, Any]:
        """NumPyro's prior of each trace that a user may doubt, for ArviZ's check of sensitivity."""
        return {}

    def _keep_draws(self, draws: Draws, partitions: Arrays, dims: Dims | None = None) -> None:
        groups = {
            "posterior": draws.scalars,
            "sample_stats": draws.statistics,
            "partitions": partitions,
            "latent": draws.arrays,
            "log_prior": {
                name: log_densities(prior, draws.traces[name])
                for name, prior in self._hyperpriors().items()
                if name in draws.traces and is_distribution(prior)
            },
        }
        self.idata_ = to_idata(groups, {"labels": ["row"], **(dims or {})})
        self.tempering_ = draws.tempering

    def _keep_verdict(self, verdict: Verdict) -> None:
        self.converged_, self.convergence_message_, self.diagnostics_ = verdict
        if not self.converged_:
            warn(self.convergence_message_, ConvergenceWarning)


def _check_temperatures(temperatures: Any, n_temperatures: int | None) -> None:
    try:
        ladder = [float(temperature) for temperature in temperatures]
    except (TypeError, ValueError):
        ladder = []
    if ladder[:1] != [1.0] or not all(low < high < np.inf for low, high in pairwise(ladder)):
        raise ValueError(f"temperatures must start at 1 and rise, not {temperatures!r}.")
    if n_temperatures not in (None, len(ladder)):
        raise ValueError(
            f"temperatures has {len(ladder)} entries but n_temperatures is {n_temperatures}."
        )


def is_watched() -> bool:
    """Whether someone is likely to see a progress bar: in a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
