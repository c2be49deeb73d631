"""The part of ContaminatedMixture that samples, with the engine's driver and summaries."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxclust._estimator.sampled import Plan, Problem, SampledEstimator
from jaxclust._estimator.scoring import Draw
from jaxclust._methods.contaminated import bayes, rows, starts
from jaxclust._methods.contaminated.fitting import Outcome
from jaxclust._posterior.point_estimates import credible_estimate
from jaxclust._read.table import Values
from jaxclust._sampling.modes import Origins
from jaxclust.models.contaminated import Mixture
from jaxclust.models.contracts import Model, Position
from jaxclust.models.partition_priors import MixtureOfFiniteMixtures

_PLAN = Plan(n_warmup=300, first_draws=500, most_draws=4000, restart_stragglers=True)
# The chains start with this many clusters more than EM chose, where the count is free.
_SURPLUS = (0, 2, -1, 1)
# The parameters are averaged over this many further positions a chain, this far apart.
_ROUNDS, _EVERY = 60, 2


class SampledContamination(SampledEstimator):
    """In ``idata_.partitions``, as in `labels_`, -1 is contamination."""

    def point_estimate(self, method: str = "vi") -> Int[np.ndarray, " rows"]:
        """One partition of the rows that are not contamination: "vi", "least-squares" or "map"."""
        if not hasattr(self, "idata_"):
            return super().point_estimate(method)
        labels = self.labels_.copy()
        log_density = self.idata_["posterior"]["log_density"].values
        members = labels >= 0
        labels[members] = credible_estimate(
            self._label_draws()[..., members], log_density, method, self.n_clusters
        )
        return labels

    def _label_draws(self) -> Int[np.ndarray, "chains draws rows"]:
        return super()._label_draws() + 1

    def _check_sampling(self, values: Values, sample_weight: object) -> None:
        if sample_weight is not None:
            raise ValueError("sample_weight needs method='em': the sampler labels each row once.")
        tempered = (self.n_temperatures or 1) > 1 or self.temperatures is not None
        if tempered and np.isnan(values).any():
            raise ValueError(
                "Tempering needs a table with no missing cell: the tempered density of a gap "
                "may have no finite integral. Leave n_temperatures and temperatures at None."
            )

    def _pose_mixture(self, values: Values, outcome: Outcome, seed: int) -> Problem:
        """The chains start from EM fits."""
        n_rows, fit = len(values), outcome.fit
        has_contamination = bool(fit.mixture.weights[0])
        likelihood = bayes.likelihood_for(values, outcome.frame, has_contamination)
        prior = self._bounded(MixtureOfFiniteMixtures.for_items(n_rows), n_rows)
        model = Model(prior, likelihood, self._first_slots(n_rows, fit.count + 4))
        tempers = n_rows <= bayes.MOST_ROWS_FOR_A_SWEEP and not np.isnan(values).any()
        plan = dataclasses.replace(_PLAN, rescue_temperatures=4 if tempers else 1)
        sampler, first = bayes.ContaminatedSampler(model), self._starts(values, outcome, seed)
        # Climbs that owe nothing to each other are separate starts, even where they end alike.
        origins = Origins(lineage=range(self.n_chains))
        context = {"likelihood": likelihood, "spreads": outcome.frame.spreads}
        return Problem(sampler, first, plan, origins, context)

    def _sample_mixture(self, values: Values, problem: Problem) -> tuple[Mixture, bayes.Membership]:
        """Run the chains; give the posterior's parameters and memberships."""
        likelihood, missing = problem.context["likelihood"], np.isnan(values)
        has_contamination = likelihood.contamination_prior is not None
        run, verdict = self._run_chains(problem)
        draws, flags = run.draws, run.draws.traces["_contaminated"]
        members = flags.mean((0, 1)) < 0.5
        members |= members.sum() < (self.n_clusters or 1)
        inner = dataclasses.replace(run, draws=draws._replace(labels=draws.labels[..., members]))
        mapping = self._summarise(inner, verdict).mapping
        self._keep_draws(draws, {"labels": np.where(flags, np.int16(-1), draws.labels)})
        membership = bayes.average_membership(draws.labels, flags, mapping)
        rounds: list[list[Draw]] = []

        def positions() -> Iterator[Position]:
            """One round at a time, since each position holds a whole table."""
            rng = np.random.default_rng(problem.seed)
            for chains in run.further_positions(_ROUNDS, _EVERY):
                rounds.append([_compact(at, missing, has_contamination, rng) for at in chains])
                yield from chains

        mixture = bayes.posterior_mixture(
            likelihood, positions(), membership, problem.context["spreads"]
        )
        self._keep_predictive(values, rounds)
        return mixture, membership

    def _starts(self, values: Values, outcome: Outcome, seed: int) -> list[Position]:
        """The first chain starts at the best EM fit, each other at a local maximum of its own."""
        frame, search, best = outcome.frame, outcome.search, outcome.fit
        search.contamination = bool(best.mixture.weights[0] > 0)
        search.starts.generator = generator = np.random.default_rng(seed)
        positions = []
        fewest, most = self._count_limits(len(values))
        counts = (best.count + np.resize(_SURPLUS, self.n_chains)).clip(fewest, most).tolist()
        for chain, count in enumerate(counts):
            fit = search.restart(best.structure, count) if chain else best
            mixture = starts.live(fit.mixture)
            scores = None
            if np.isnan(values).any():
                scores = (rows.impute(values, frame, mixture)[0] - frame.origin) / frame.spreads
            membership = rows.classify(values, frame, mixture)
            positions.append(bayes.start_from(membership, scores, count, generator))
        return positions


def _compact(
    position: Position, missing: np.ndarray, has_contamination: bool, rng: np.random.Generator
) -> Draw:
    """What `SampledLaw` needs of a position."""
    return {
        "labels": np.asarray(position["labels"], np.int16),
        "contaminated": np.asarray(position["contaminated"]),
        "gaps": np.asarray(position["values"])[missing] if missing.any() else np.zeros(0),
        "has_contamination": np.array(has_contamination),
        "seed": np.array(rng.integers(2**31)),
    }
