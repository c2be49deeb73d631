"""What stands between deciding and sampling. With it stored, a resumed run decides nothing."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

from jaxclust._sampling.modes import UNSEARCHED, Origins, in_superchains
from jaxclust._sampling.sampler import ModelSampler, Sampler
from jaxclust._sampling.scouting import scout
from jaxclust.models.contracts import Position

_FEWEST_FIRST_DRAWS = 50


@dataclass(frozen=True)
class Plan:
    """A model's own choices for the sampling arguments that the user left at None.

    Two remedies serve a run that fails its check, unless the user set its length. Tempering with
    `rescue_temperatures` rungs is switched on where more draws would not do. With
    `restart_stragglers`, chains stuck in a far lower mode begin again from the others.
    """

    n_warmup: int
    first_draws: int
    most_draws: int = 16_000
    n_temperatures: int = 1
    rescue_temperatures: int = 1
    restart_stragglers: bool = False


@dataclass(frozen=True, eq=False)
class Problem:
    """`sampler` holds the prepared data, prior and likelihood. Each start begins a chain.

    `context` is whatever else the estimator's results will need. All must be data that an archive
    holds: arrays, plain values, and this package's dataclasses and named tuples.
    """

    sampler: Sampler
    starts: list[Any]
    plan: Plan
    origins: Origins = UNSEARCHED
    context: dict[str, Any] = field(default_factory=dict)
    seed: int = 0

    def scouted(self) -> Self:
        """With jumps between the modes that the scouts of `origins` reach, if it has any."""
        if not self.origins.scouts:
            return self
        plain = cast(ModelSampler, self.sampler)
        sampler, starts, origins = scout(plain, self.starts, self.origins, self.seed)
        return replace(self, sampler=sampler, starts=starts, origins=replace(origins, scouts=()))

    def nested(self) -> Self:
        """Many chains share a few starts, and may then each be short."""
        starts: list[Position]
        starts, origins = in_superchains(self.starts, self.origins)
        share = self.plan.first_draws * (origins.n_superchains or len(starts)) // len(starts)
        first_draws = min(max(share, _FEWEST_FIRST_DRAWS), self.plan.first_draws)
        plan = replace(self.plan, first_draws=first_draws)
        return replace(self, starts=starts, origins=origins, plan=plan)
