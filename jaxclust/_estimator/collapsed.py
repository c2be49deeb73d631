"""From a collapsed likelihood to the problem that is sampled: its prior, searches and starts."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import ClusterMixin

from jaxclust._estimator.sampled import Run, SampledEstimator
from jaxclust._posterior.partitions import spread
from jaxclust._sampling.collapsed import CollapsedSampler
from jaxclust._sampling.modes import FAR_BELOW, Origins
from jaxclust._sampling.problem import Plan, Problem
from jaxclust._search.climbing import N_CLIMBED
from jaxclust._search.collapsed import ModelSearch
from jaxclust._search.k_means import Points
from jaxclust._search.modes import Labels, best_first
from jaxclust._search.starts import chain_starts
from jaxclust.models.contracts import CollapsedLikelihood, Model, PartitionPrior

#: Beyond this many rows no chain crosses between modes, and a sweep by rows is slow.
MANY_ROWS = 2000
#: The searches start from these counts, so that some divide and some merge.
FIRST_COUNTS = (8, 1, 4, 2)
_MOST_ROW_DRAWS = 4_000_000
# Each is a pass over the rows, in every prediction.
_KEPT_DRAWS = 400


class CollapsedMixture(ClusterMixin, SampledEstimator):
    """A subclass's `_pose` calls `_posed`."""

    #: The chains start in the modes, so a run is short unless its verdict asks for more.
    _first_draws = 250

    def _posed(
        self,
        prior: PartitionPrior,
        likelihood: CollapsedLikelihood,
        points: Points,
        seed: int,
        held: dict[str, Any] | None = None,
        proposed: Sequence[Labels] = (),
    ) -> Problem:
        """`points` are the rows as k-means should see them, and `proposed` further partitions to
        climb from. `held` has the entries of a position that are not the likelihood's priors."""
        n_rows, rng = len(points), np.random.default_rng(seed)
        model = Model(self._bounded(prior, n_rows), likelihood, self._first_slots(n_rows))
        search = ModelSearch(replace(model, n_slots=model.n_slots + 2), points, held or {})
        counts = np.clip(FIRST_COUNTS, *self._count_limits(n_rows))
        modes = [search.from_count(count, rng) for count in counts]
        modes += [search.climb(labels, rng) for labels in proposed]
        modes.sort(key=lambda mode: -mode.score)
        if not np.isfinite(modes[0].score):
            raise ValueError("The log-likelihood is not finite at any partition that was tried.")

        starts = chain_starts(modes, self.n_chains, rng, FAR_BELOW)
        rivals = best_first(mode for mode in modes if mode.score >= modes[0].score - FAR_BELOW)
        known = [search.position(mode) for mode in rivals[:N_CLIMBED]]
        origins = Origins(
            # Searches that end in one mode are still independent evidence for it.
            lineage=[[mode is start for mode in modes].index(True) for start in starts],
            modes=known,
            scouts=known if len(known) > 1 and n_rows <= MANY_ROWS else (),
        )
        is_large = n_rows > MANY_ROWS
        most_draws = min(Plan.most_draws, _MOST_ROW_DRAWS // min(n_rows, MANY_ROWS))
        first_draws = min(self._first_draws, most_draws // 8)
        plan = Plan(first_draws // 4, first_draws, most_draws, restart_stragglers=True)
        plan = plan if is_large else replace(plan, rescue_temperatures=4)
        is_tempered = self.temperatures is not None or (self.n_temperatures or 1) > 1
        may_block = bool(self.n_clusters) and hasattr(likelihood, "draw_scores")
        most_found = max(int(mode.labels.max()) + 1 for mode in starts + rivals)
        sampler = CollapsedSampler(
            replace(model, n_slots=max(model.n_slots, most_found)),
            plan.n_warmup if self.n_warmup is None else int(self.n_warmup),
            blocked=is_large and may_block and not is_tempered,
            pools_unselected=self.n_clusters is None and "lots" in known[0],
        )
        return Problem(sampler, [search.position(mode) for mode in starts], plan, origins)

    def _sample_model(self, problem: Problem) -> tuple[Run, Any]:
        """`_sample`, which here also sets `hyperparameters_`; and the problem's likelihood."""
        sampler: Any = getattr(problem.sampler, "sampler", problem.sampler)  # Past any jumps.
        run, likelihood = self._sample(problem), sampler.model.likelihood
        names = [*likelihood.priors, "concentration", "inclusion_rate"]
        traces = {name: run.draws.traces[name] for name in names if name in run.draws.traces}
        self.hyperparameters_ = {name: np.median(at, axis=(0, 1)) for name, at in traces.items()}
        return run, likelihood


def kept_draws(run: Run, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Some positions, and the cluster that each of their slots stands for, with one slot spare."""
    draws = run.draws
    n_chains, n_draws, n_slots = run.mapping.shape
    kept = spread(n_draws, -(-_KEPT_DRAWS // n_chains))
    labels = draws.traces.get("_labels", draws.labels)[:, kept].astype(np.int32)
    owners = np.take_along_axis(run.mapping[:, kept], draws.labels[:, kept], axis=2)
    clusters = np.full((n_chains, len(kept), n_slots + 1), -1, np.int16)
    np.put_along_axis(clusters, labels, owners, axis=2)
    entries = {name: draws.traces[name][:, kept] for name in names}
    return entries | {"labels": labels, "clusters": clusters}
