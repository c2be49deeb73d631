"""A user's likelihood of five methods, with what `Mixture` needs beyond them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxclust.models.contracts import CollapsedLikelihood, Index, Position, Scalar, pytree, static

Values = Float[Array | np.ndarray, "items columns"]


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A function from a table to its likelihood, or a likelihood whose `field` holds a table."""

    given: Any
    field: str | None = None

    def __hash__(self) -> int:
        """Compiled code is found by identity, since a likelihood's arrays cannot be hashed."""
        return id(self.given)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Source) and (hash(other), other.field) == (hash(self), self.field)

    def of(self, values: Values) -> CollapsedLikelihood:
        if self.field is None:
            return self.given(values)
        shape = np.shape(getattr(self.given, self.field))[1:]
        return dataclasses.replace(self.given, **{self.field: values.reshape(-1, *shape)})


@pytree
class OwnClusters:
    """`entries` are the scalars of the position that it reads without declaring their `priors`."""

    values: Values
    source: Source = static()
    entries: tuple[str, ...] = static(default=())

    @property
    def priors(self) -> Mapping[str, Any]:
        from numpyro import distributions

        anywhere = distributions.ImproperUniform(distributions.constraints.real, (), ())
        return dict.fromkeys(self.entries, anywhere) | dict(getattr(self._own, "priors", {}))

    def statistics(self, position: Position, n_slots: int) -> Any:
        return self._own.statistics(position, n_slots)

    def score(
        self, statistics: Any, item: Index, source: Index, slots: Int[Array, " c"] | slice
    ) -> Float[Array, " c"]:
        return self._own.score(statistics, item, source, slots)

    def move(self, statistics: Any, item: Index, source: Index, target: Index) -> Any:
        return self._own.move(statistics, item, source, target)

    def log_marginal(self, statistics: Any) -> Scalar:
        return self._own.log_marginal(statistics)

    def log_prior(self, position: Position) -> Scalar:
        from numpyro import validation_enabled

        with validation_enabled():  # Which puts -inf outside a distribution's support.
            return self._own.log_prior(position)

    def predictive(self, position: Position, n_slots: int) -> Callable[[Array], Array]:
        before = self.log_marginal(self.statistics(position, n_slots))
        longer = position | {"labels": jnp.append(position["labels"], position["labels"][0])}

        def of_row(row: Float[Array, " columns"]) -> Float[Array, " slots"]:
            likelihood = self.source.of(jnp.vstack([self.values, row]))
            return _placed(likelihood, longer, n_slots, jnp.array(len(self.values))) - before

        return of_row

    def log_left_out(self, position: Position, n_slots: int) -> Float[Array, "items slots"]:
        labels, places = jnp.asarray(position["labels"]), jnp.arange(len(self.values) - 1)

        def of_item(item: Index) -> Float[Array, " slots"]:
            kept = places + (places >= item)
            others = self.source.of(jnp.asarray(self.values)[kept])
            statistics = others.statistics(position | {"labels": labels[kept]}, n_slots)
            return _placed(self._own, position, n_slots, item) - others.log_marginal(statistics)

        return jax.lax.map(of_item, jnp.arange(labels.size))

    @property
    def _own(self) -> CollapsedLikelihood:
        return self.source.of(jnp.asarray(self.values))


def _placed(
    likelihood: CollapsedLikelihood, position: Position, n_slots: int, item: Index
) -> Float[Array, " slots"]:
    """The log marginal with `item` in each slot."""
    statistics, source = likelihood.statistics(position, n_slots), position["labels"][item]
    scores = likelihood.score(statistics, item, source, slice(None))
    return likelihood.log_marginal(statistics) + scores - scores[source]
