"""What the driver asks of a model, and the usual answer for a collapsed one."""

import dataclasses
from typing import Any, NamedTuple, Protocol, Self, TypeVar

from blackjax.base import SamplingAlgorithm
from jaxtyping import Array

from jaxclust.models._hyperpriors import priors_of
from jaxclust.models.contracts import Model, Position, Scalar, pytree, slot_sizes
from jaxclust.models.partition_priors import BoundedCount, DirichletProcess
from jaxclust.samplers._constants import positive_slices
from jaxclust.samplers.compose import compose, every
from jaxclust.samplers.concentration import escobar_west
from jaxclust.samplers.gibbs import gibbs
from jaxclust.samplers.split_merge import merge_and_split, split_merge

_REGROUPING_PERIOD = 4
#: Up to this many rows, single moves find the rival groupings too, and compile less.
FEW_ROWS = 100

_Tree = TypeVar("_Tree")


class Observation(NamedTuple):
    """What to keep of one draw.

    `traces` are kept for every draw. Scalars go to ``idata_.posterior`` and are diagnosed, arrays
    go to ``idata_.latent``, and names that start with an underscore go to neither. A trace named
    ``labels``, ``n_clusters`` or ``log_density`` replaces the driver's own. `averages` are kept as
    one running mean a chain, so they must not depend on the slots.
    """

    traces: dict[str, Array]
    averages: dict[str, Array]


class Sampler(Protocol):
    """A pytree of data and hyperparameters that knows how to move a position.

    The driver sets any field named `vectorize` or `iteration`, in it or in a dataclass that it
    holds, as `Model` has them. An optional method ``unjudged(scalars)`` names traces that the
    verdict leaves out.
    """

    @property
    def n_slots(self) -> int: ...

    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        """One draw's worth of moves. An info field named `out_of_slots` asks for more slots."""

    def log_likelihood(self, position: Position) -> Scalar:
        """The part of the log-density that is tempered."""

    def log_prior(self, position: Position) -> Scalar:
        """The rest of the log-density."""

    def observe(self, position: Position) -> Observation: ...

    def with_slots(self, n_slots: int) -> Self: ...

    def widen(self, position: Position, n_slots: int) -> Position:
        """Pad whatever in one position has a slot axis."""


@pytree
class ModelSampler:
    """A `Sampler` for a collapsed `Model`. Subclasses add the moves of their own parameters, and
    one that writes its own `kernel` may hold another kind of model."""

    model: Model

    @property
    def n_slots(self) -> int:
        return self.model.n_slots

    @property
    def dear_period(self) -> int:
        """Moves that cost many sweeps are made once in this many draws."""
        return 1

    def kernel(self, inverse_temperature: Scalar) -> SamplingAlgorithm:
        return compose(**partition_moves(self.model.tempered(inverse_temperature)))

    def log_likelihood(self, position: Position) -> Scalar:
        return self.model.log_likelihood(position)

    def log_prior(self, position: Position) -> Scalar:
        return self.model.log_prior(position)

    def observe(self, position: Position) -> Observation:
        names = position.keys() & {"concentration", *priors_of(self.model.likelihood)}
        return Observation({name: position[name] for name in names}, {})

    def with_slots(self, n_slots: int) -> Self:
        return dataclasses.replace(self, model=dataclasses.replace(self.model, n_slots=n_slots))

    def widen(self, position: Position, n_slots: int) -> Position:
        return position


def with_field(holder: _Tree, name: str, value: Any) -> _Tree:
    """A copy with `value` in every field called `name`, however deep among dataclasses."""
    if not dataclasses.is_dataclass(holder) or isinstance(holder, type):
        return holder
    held = {field.name: getattr(holder, field.name) for field in dataclasses.fields(holder)}
    new = {key: value if key == name else with_field(old, name, value) for key, old in held.items()}
    changes = {key: entry for key, entry in new.items() if entry is not held[key]}
    return dataclasses.replace(holder, **changes) if changes else holder


def partition_moves(
    model: Model, sweep: SamplingAlgorithm | None = None, regroup: bool = False, period: int = 1
) -> dict[str, SamplingAlgorithm]:
    """The kernels that suit the model's prior, for `compose`; `sweep` replaces plain Gibbs.

    With `regroup`, some moves of whole clusters keep even a free count. Overlapping clusters can
    be grouped in rival ways, with nothing likely between them that has one cluster more or less.
    Whole clusters move once in `period` draws.
    """
    prior = model.prior
    count_is_fixed = isinstance(prior, BoundedCount) and prior.fewest == prior.most
    whole = merge_and_split(model) if count_is_fixed else split_merge(model)
    if regroup and not count_is_fixed:
        regrouping = period * _REGROUPING_PERIOD
        whole = every(model.iteration, regrouping, merge_and_split(model), whole)
    if period > 1:
        whole = every(model.iteration, period, whole)
    moves = {"split_merge": whole, "gibbs": gibbs(model) if sweep is None else sweep}
    return moves | concentration_moves(model)


def concentration_moves(model: Model) -> dict[str, SamplingAlgorithm]:
    """The move of a Dirichlet process's concentration, if that is sampled."""
    prior = model.prior.prior if isinstance(model.prior, BoundedCount) else model.prior
    if not isinstance(prior, DirichletProcess) or prior.concentration is not None:
        return {}
    if prior.hyperprior is None:
        return {"concentration": escobar_west(prior, model.n_slots)}

    def log_density(position: Position) -> Scalar:
        return prior.log_density(slot_sizes(position["labels"], model.n_slots), position)

    return {"concentration": positive_slices(log_density, ["concentration"])}


def constant_moves(model: Model) -> dict[str, SamplingAlgorithm]:
    """The move of the likelihood's constants that are sampled, if any."""
    names = priors_of(model.likelihood)
    return {"constants": positive_slices(model.log_density, names)} if names else {}
