"""What `StudentMixture` and `FactorMixture` share on many rows: starts, results and predictions."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, cast

import jax
import numpy as np
from jaxtyping import Float

from jaxclust._common.messages import counted
from jaxclust._estimator.sampled import Dims, Plan, Problem, Run, SampledEstimator
from jaxclust._posterior.convergence import Verdict, assess
from jaxclust._posterior.decisions import Membership, clusters_matched, decided, decision
from jaxclust._posterior.mixtures import Elliptical, membership, row_blocks
from jaxclust._posterior.partitions import canonical, count_posterior, spread
from jaxclust._read.table import Values
from jaxclust._sampling.components import ComponentSampler
from jaxclust._sampling.layout import MOST_RECORDED_ROWS, Layout
from jaxclust._sampling.modes import Origins
from jaxclust._search.components import ComponentMode, ComponentSearch
from jaxclust.models._components import ComponentModel

Draw = dict[str, Any]

# The searches start from this many centres in turn, so that some divide and some merge.
_CENTRES = (16, 1, 24, 6)
_MOST_SEARCHES = 8
_SPARE_SLOTS, _SLOT_STEP = 2, 4
_FURTHER_DRAWS = 100
# Predictions average over draws until they have scored this many rows of the fitted table.
_PREDICTED_ROWS, _FEWEST_PREDICTING = 2_000_000, 12
# With the count given, results that differ on more of the rows than this are made to agree.
_MOST_DISAGREEMENT = 0.03
_OF_THE_ROWS = ("labels", "weights", "products")


class ManyRowsEstimator(SampledEstimator):
    """A subclass writes `_chances` for its collapsed sampler, and calls `_sample_components`."""

    _saved: ClassVar = {"kept_components": "_kept_components", "decision": "_decision"}

    #: From this many rows on, the parameters are kept.
    _many_rows: ClassVar[int]

    def _keeps_parameters(self, n_rows: int) -> bool:
        return n_rows >= self._many_rows

    def _chances(self, values: Values) -> Membership:
        """Each cluster's probability, after a run with the parameters integrated out."""
        raise NotImplementedError

    def _predict_proba(self, values: Values) -> Membership:
        is_kept = hasattr(self, "_kept_components")
        chances = self._chances_by_components(values) if is_kept else self._chances(values)
        return decided(chances, self._decision) if hasattr(self, "_decision") else chances

    def _reconcile(self, values: Values) -> None:
        """After `_sample`: where a given count has no one best partition, predict the rows.

        A point estimate, the relabelled draws and the predictive then each pick their own.
        """
        if (self.n_clusters or 1) > 1:
            chances = self._chances(values)
            others = np.stack([chances.argmax(axis=1), self.membership_.argmax(axis=1)])
            is_unused = any(len(np.unique(labels)) < self.n_clusters_ for labels in others)
            n_differing = np.sum(others != self.labels_, axis=1).max()
            if is_unused or n_differing > max(1, _MOST_DISAGREEMENT * len(values)):
                self._decide(chances)
        self.component_labels_ = self.labels_

    def _decide(self, chances: Membership) -> None:
        self._decision = decision(chances, keep_count=self.n_clusters is not None)
        self.membership_ = decided(chances, self._decision)
        self.labels_ = self.membership_.argmax(axis=1)
        self.n_clusters_ = self.membership_.shape[1]

    def _searched(
        self, values: Values, search: Callable[[np.random.Generator], ComponentSearch], seed: int
    ) -> tuple[list[ComponentMode], Layout, int]:
        """What a search found for each chain, the layout of the rows, and the first slots."""
        # The first orders the rows, which is then the same whatever the seed.
        seeds: list[Any] = [
            0,
            *((seed, chain) for chain in range(1, min(self.n_chains, _MOST_SEARCHES))),
        ]
        found = [
            search(np.random.default_rng(own)).run(values, _CENTRES[chain % len(_CENTRES)])
            for chain, own in enumerate(seeds)
        ]
        found = [found[chain % len(found)] for chain in range(self.n_chains)]
        needed = max(int(one.labels.max()) for one in found) + 1 + _SPARE_SLOTS
        return found, Layout.by(found[0].labels), -(-needed // _SLOT_STEP) * _SLOT_STEP

    def _many_rows_plan(self, n_rows: int) -> Plan:
        # The chains start from EM's estimates, which are the nearer the more rows there are.
        lengths = (166, 500) if n_rows <= 2000 else (83, 250) if n_rows <= 20_000 else (25, 150)
        most_draws = int(np.clip(20_000_000 // n_rows, 300, 4000))
        rescue = 4 if n_rows <= 2000 else 1  # Beyond that, four rungs span too little.
        return Plan(*lengths, most_draws, rescue_temperatures=rescue)

    def _pose_components(
        self, values: Values, sampler: ComponentSampler, starts: list[Any], layout: Layout
    ) -> Problem:
        plan = self._many_rows_plan(len(values))
        origins = Origins([chain % _MOST_SEARCHES for chain in range(len(starts))])
        return Problem(sampler.suited_to(starts[0]), starts, plan, origins, {"layout": layout})

    def _sample_components(self, values: Values, problem: Problem, dims: Dims | None = None) -> Run:
        """Run the chains and set the common results."""
        sampler, starts = cast(ComponentSampler, problem.sampler), problem.starts
        layout = problem.context["layout"]
        run, verdict = self._run_chains(problem)
        draws, is_recorded = run.draws, len(values) <= MOST_RECORDED_ROWS
        further, components, log_densities = [], [], []
        n_rounds = -(-_FURTHER_DRAWS // len(starts))
        for positions in run.further_positions(n_rounds, 3 if is_recorded else 1):
            further.append([_without_rows(position) for position in positions])
            components += [layout.restored(np.int16(at["labels"])) for at in positions]
            if not is_recorded:
                log_densities.append([_log_density(sampler.model, at) for at in positions])
        flat = [draw for positions in further for draw in positions]
        self._keep_predictive(values, further)
        self.n_clusters_posterior_ = count_posterior(draws.traces["n_clusters"])
        self._label_rows(values, flat, components, layout.order[sampler.watch.sampled])

        partitions = {"labels": draws.labels}
        if not is_recorded:
            labels = np.empty((len(starts), n_rounds, len(values)), np.int16)
            for number, draw in enumerate(flat):
                labels[divmod(number, len(starts))[::-1]] = draw["clusters"][components[number]]
            partitions = {"labels": labels, "log_density": np.array(log_densities).T}
        self._keep_draws(draws, partitions, dims)
        self._keep_verdict(_with_components(verdict, sampler, draws.scalars, draws.labels))
        return run

    def _label_rows(
        self, values: Values, draws: list[Draw], components: list[np.ndarray], some: np.ndarray
    ) -> None:
        """Set the labels from the predictive, so that `predict` and `membership_` agree."""
        count = int(self.n_clusters_posterior_.argmax())
        n_used = max(_PREDICTED_ROWS // len(values), _FEWEST_PREDICTING)
        # Whole rounds, so that the chains count equally.
        rounds = spread(len(draws) // self.n_chains, -(-n_used // self.n_chains))
        used = (self.n_chains * rounds[:, None] + np.arange(self.n_chains)).ravel()
        typical, matches = clusters_matched(
            [components[at] for at in used], [draws[at]["clusters"] for at in used], count, some
        )
        self._kept_components = [
            draws[at] | {"clusters": match} for at, match in zip(used, matches, strict=True)
        ]
        self._decide(self._chances_by_components(values))
        draw = self._kept_components[typical]
        law = self._predictive_of(draw, values)
        slots = np.concatenate([law.log_joint(values[at]).argmax(0) for at in row_blocks(values)])
        # A row on a border stays in its cluster, with the largest of that cluster's components.
        owners = self._decision.argmax(axis=1)[draw["clusters"]][draw["sizes"] > 0]
        sizes = draw["sizes"][draw["sizes"] > 0]
        largest = ((owners == np.arange(self.n_clusters_)[:, None]) * sizes).argmax(axis=1)
        slots = np.where(owners[slots] == self.labels_, slots, largest[self.labels_])
        self.component_labels_ = canonical(slots + len(sizes) * self.labels_)
        if (n_components := int(self.component_labels_.max()) + 1) > self.n_clusters_:
            self.explanation_ = (
                f"{n_components} components make up {counted(self.n_clusters_, 'cluster')}; "
                "component_labels_ has them."
            )

    def _chances_by_components(self, values: Values) -> Membership:
        draws, fitted = self._kept_components, self._scoring["fitted"]
        laws = ((self._predictive_of(at, fitted), at["clusters"][at["sizes"] > 0]) for at in draws)
        return membership(laws, values, 1 + max(int(draw["clusters"].max()) for draw in draws))


def elliptical(draw: Draw, tails: float, selected: Any = slice(None)) -> Elliptical:
    """The mixture of one draw, on its selected columns."""
    occupied = draw["sizes"] > 0
    maps: Float[np.ndarray, "components selected columns+1"] = draw["maps"][occupied][:, selected]
    roots = np.linalg.inv(maps[:, :, 1:][:, :, selected].astype(float))
    means = -(roots @ maps[:, :, :1])[:, :, 0]
    return Elliptical(np.exp(draw["log_shares"][occupied]), means, roots @ roots.mT, tails)


def _without_rows(position: Mapping[str, Any]) -> Draw:
    draw = {name: np.array(entry) for name, entry in position.items() if name not in _OF_THE_ROWS}
    return draw | {"maps": draw["maps"].astype(np.float32)}


_log_density = jax.jit(ComponentModel.log_density)


def _with_components(
    verdict: Verdict, sampler: ComponentSampler, traces: dict[str, np.ndarray], labels: np.ndarray
) -> Verdict:
    """The verdict on the clusters, with what the traces that it left out say of the components."""
    names = sampler.unjudged(traces)
    if not names:
        return verdict
    inner = assess({name: traces[name] for name in sorted(names)}, labels[:, :1], {})
    message = verdict.message
    if verdict.converged and not inner.converged:
        message += (
            " That is a verdict on the clusters. How they divide into components has not settled, "
            "so component_labels_ is one division of several."
        )
    figures = {"converged": inner.converged, "traces": inner.figures["traces"]}
    return Verdict(verdict.converged, message, verdict.figures | {"components": figures})
