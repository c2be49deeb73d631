"""A collapsed likelihood from two functions: a row's statistics, and a cluster's marginal.

With an inclusion prior each column either follows the clusters or is one population, and which of
the two is summed out. The likelihood is then the product over columns of

    rate * (product of the clusters' marginals) + (1 - rate) * (marginal of all the rows)
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, Self

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxclust.models._blocks import for_each
from jaxclust.models._quick_logs import call_quickly, softplus
from jaxclust.models._wide import is_wide
from jaxclust.models.contracts import Index, Position, Scalar, pytree, static
from jaxclust.models.inclusion import InclusionPrior

__all__ = ["Family", "FamilyClusters"]

Terms = Float[Array, "... terms"]


@dataclass(frozen=True, eq=False, repr=False)
class Family:
    """A conjugate model of one cluster's rows, for `Mixture`. Write both functions in JAX.

    Parameters
    ----------
    statistics : callable
        ``statistics(row)`` gives an array, or a pytree of arrays, that adds up over a cluster.
    log_marginal : callable
        ``log_marginal(size, total, **sampled)`` is the log-density of `size` rows whose statistics
        sum to `total`, with the cluster's own parameters integrated out: one term for each column,
        or one number. It is 0 for an empty cluster.
    priors : dict, optional
        A NumPyro distribution for each further argument of `log_marginal`. These are sampled.
    takes_missing : bool
        Whether `statistics` allows for NaN itself. If not, missing cells are summed out where the
        columns are independent, and otherwise refused.
    """

    statistics: Callable[[Any], Any]
    log_marginal: Callable[..., Any]
    priors: Mapping[str, Any] = field(default_factory=dict)
    _: KW_ONLY
    takes_missing: bool = False

    def __post_init__(self) -> None:
        from numpyro.distributions import Distribution

        for name in ("statistics", "log_marginal"):
            if not callable(given := getattr(self, name)):
                raise TypeError(f"{name} must be a function, not a {type(given).__name__}.")
        if not isinstance(self.priors, Mapping | None):
            raise TypeError(f"priors must be a dict, not a {type(self.priors).__name__}.")
        object.__setattr__(self, "priors", dict(self.priors or {}))
        for name, prior in self.priors.items():
            if not isinstance(prior, Distribution):
                raise TypeError(
                    f"priors[{name!r}] must be a NumPyro distribution, not a "
                    f"{type(prior).__name__}. Write a fixed value into log_marginal itself."
                )

    def __repr__(self) -> str:
        priors = ", ".join(f"{name!r}: {type(at).__name__}" for name, at in self.priors.items())
        functions = self.statistics, self.log_marginal
        names = ", ".join(getattr(at, "__name__", type(at).__name__) for at in functions)
        return f"Family({names}, priors={{{priors}}})"

    def __deepcopy__(self, memo: Any) -> Self:
        """Compiled code is found by the family's identity, which a clone therefore keeps."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Plain pickle cannot hold a lambda."""
        return _unpickled, (cloudpickle.dumps(vars(self)),)


def _unpickled(fields: bytes) -> Family:
    return Family(**cloudpickle.loads(fields))


def value_of(prior: Any, entry: Array) -> Array:
    """A position holds a whole number as any real that rounds to it, so that slices can move it."""
    return jnp.round(entry).astype(int) if prior.support.is_discrete else entry


def log_priors(priors: Mapping[str, Any], position: Position) -> Scalar:
    total = jnp.zeros(())
    for name, prior in priors.items():
        value = value_of(prior, position[name])
        total += jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf).sum()
    return total


class Sums(NamedTuple):
    """Of some rows, or of each slot's. With gaps, every column has a size of its own."""

    size: Float[Array, "... #columns"]
    total: Any

    def at(self, index: Any) -> "Sums":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def plus(self, other: "Sums", sign: Scalar | float = 1.0) -> "Sums":
        return jax.tree.map(lambda own, added: own + sign * added, self, other)


class FamilyStatistics(NamedTuple):
    """Under selection `sums` and `terms` have one entry past the slots, for all rows together."""

    parameters: dict[str, Array]
    log_odds: Float[Array, "*#terms"] | None
    sums: Sums
    terms: Float[Array, "slots terms"]


@pytree
class FamilyClusters:
    """The collapsed likelihood of `values`. A position holds "labels" and the family's priors.

    With `has_gaps`, a NaN adds nothing to its column, which is the first axis of that length in
    each statistic.
    """

    values: Float[Array | np.ndarray, "items columns"]
    family: Family = static()
    inclusion: InclusionPrior | None = None
    has_gaps: bool = static(default=False)

    @property
    def priors(self) -> Mapping[str, Any]:
        return self.family.priors

    def summand(self, row: Float[Array, " columns"]) -> Sums:
        """What one row adds to its cluster."""
        total = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self.family.statistics(row))
        if not self.has_gaps:
            return Sums(jnp.ones(()), total)
        seen = ~jnp.isnan(row)

        def masked(leaf: Array) -> Array:
            if row.size not in leaf.shape:
                return leaf
            later_axes = leaf.ndim - leaf.shape.index(row.size) - 1
            return jnp.where(seen.reshape(-1, *[1] * later_axes), leaf, 0)

        return Sums(seen.astype(float), jax.tree.map(masked, total))

    def marginal(self, sums: Sums, parameters: dict[str, Array]) -> Terms:
        """The family's terms for one cluster."""
        return jnp.ravel(call_quickly(self.family.log_marginal, *sums, **parameters)).astype(float)

    def moments(self, position: Position, n_slots: int) -> Sums:
        def by_slot(leaf: Array) -> Array:
            if is_wide():  # A scatter's additions would queue at a few slots.
                sums = jnp.tensordot(jax.nn.one_hot(position["labels"], n_slots), leaf, (0, 0))
            else:
                sums = jax.ops.segment_sum(leaf, position["labels"], n_slots)
            return sums if self.inclusion is None else jnp.append(sums, sums.sum(0)[None], 0)

        return jax.tree.map(by_slot, jax.vmap(self.summand)(jnp.asarray(self.values)))

    def statistics(self, position: Position, n_slots: int) -> FamilyStatistics:
        return self.statistics_of(self.moments(position, n_slots), position)

    def statistics_of(self, sums: Sums, position: Position) -> FamilyStatistics:
        """The statistics of the same clusters under the parameters in `position`."""
        parameters = {name: value_of(at, position[name]) for name, at in self.priors.items()}
        log_odds = None if self.inclusion is None else self.inclusion.log_odds(position)
        terms = where_wanted(lambda slot: self._terms(sums.at(slot), parameters), _occupied(sums))
        return FamilyStatistics(parameters, log_odds, sums, terms)

    def score(
        self,
        statistics: FamilyStatistics,
        item: Index,
        source: Index,
        slots: Int[Array, " c"] | slice,
    ) -> Float[Array, " c"]:
        row, slots = self._summand_of(item), self._slots(statistics)[slots]
        leaving = self._change(statistics, row, source, -1.0)
        if self.inclusion is None:
            return self._over_slots(statistics, row, slots, lambda at: (leaving + at).sum(), source)
        log_odds = self.posterior_log_odds(statistics)
        before = softplus(log_odds).sum()

        def gain(joining: Terms) -> Scalar:
            return softplus(log_odds + leaving + joining).sum() - before

        return self._over_slots(statistics, row, slots, gain, source)

    def move(
        self, statistics: FamilyStatistics, item: Index, source: Index, target: Index
    ) -> FamilyStatistics:
        pair, signs = jnp.stack([source, target]), jnp.array([-1.0, 1.0])
        return self._shifted(statistics, self._summand_of(item), pair, signs)

    def log_marginal(self, statistics: FamilyStatistics) -> Scalar:
        return self._joined(statistics.log_odds, *self._totals(statistics))

    def log_prior(self, position: Position) -> Scalar:
        rate = 0.0 if self.inclusion is None else self.inclusion.log_density(position)
        return log_priors(self.priors, position) + rate

    def log_bayes_factors(self, statistics: FamilyStatistics) -> Terms:
        """For each column's following the clusters. It needs an inclusion prior."""
        return jnp.subtract(*self._totals(statistics))

    def posterior_log_odds(self, statistics: FamilyStatistics) -> Terms:
        return jnp.asarray(statistics.log_odds) + self.log_bayes_factors(statistics)

    def predictive(self, position: Position, n_slots: int) -> Callable[[Array], Array]:
        """A function that gives a new row's log-density, were it to join each slot."""
        statistics = self.statistics(position, n_slots)
        return lambda row: self._log_joining(statistics, self.summand(row))

    def log_left_out(self, position: Position, n_slots: int) -> Float[Array, "items slots"]:
        """`predictive` of each item, given the others."""
        statistics = self.statistics(position, n_slots)

        def of_item(item: Index) -> Float[Array, " slots"]:
            row, homes = self._summand_of(item), position["labels"][item][None]
            homes = homes if self.inclusion is None else jnp.append(homes, n_slots)
            others = self._shifted(statistics, row, homes, -jnp.ones(homes.size))
            return self._log_joining(others, row)

        return jax.lax.map(of_item, jnp.arange(len(self.values)))

    def _log_joining(self, statistics: FamilyStatistics, row: Sums) -> Float[Array, " slots"]:
        slots = self._slots(statistics)
        if self.inclusion is None:
            return self._over_slots(statistics, row, slots, jnp.sum)
        log_odds, pooled = self.posterior_log_odds(statistics), self._change(statistics, row, -1)
        return self._over_slots(
            statistics, row, slots, lambda at: self._joined(log_odds, at, pooled)
        )

    def _joined(self, log_odds: Any, clustered: Terms, pooled: Terms) -> Float[Array, "..."]:
        if self.inclusion is None:
            return clustered.sum(axis=-1)
        selected, idle = jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds)
        return jnp.logaddexp(selected + clustered, idle + pooled).sum(axis=-1)

    def _totals(self, statistics: FamilyStatistics) -> tuple[Terms, Terms]:
        """The terms summed over the clusters; and under selection, those of all rows as one."""
        return statistics.terms[: self._slots(statistics).size].sum(axis=0), statistics.terms[-1]

    def _change(
        self, statistics: FamilyStatistics, row: Sums, slot: Index | int, sign: float = 1.0
    ) -> Terms:
        after = statistics.sums.at(slot).plus(row, sign)
        return self._terms(after, statistics.parameters) - statistics.terms[slot]

    def _over_slots(
        self,
        statistics: FamilyStatistics,
        row: Sums,
        slots: Int[Array, " c"],
        gain: Callable[[Terms], Scalar],
        skipped: Index | int = -1,
    ) -> Float[Array, " c"]:
        """The `gain` from the change that `row` makes by joining each slot; 0 at `skipped`."""

        def at(place: Index) -> Scalar:
            return gain(self._change(statistics, row, slots[place]))

        if is_wide():
            return jnp.where(slots == skipped, 0.0, jax.vmap(at)(jnp.arange(slots.size)))
        occupied, places = _occupied(statistics.sums)[slots], jnp.arange(slots.size)
        empty = jnp.argmin(occupied)  # It stands for all the empty ones.
        gains = for_each(
            (occupied | (places == empty)) & (slots != skipped),
            lambda place, gains: jnp.where(places == place, at(place), gains),
            jnp.zeros(slots.size),
        )
        return jnp.where(occupied, gains, gains[empty])

    def _shifted(
        self, statistics: FamilyStatistics, row: Sums, slots: Array, signs: Array
    ) -> FamilyStatistics:
        def shift(before: FamilyStatistics, turn: tuple[Index, Scalar]) -> tuple[Any, None]:
            slot, sign = turn
            after = before.sums.at(slot).plus(row, sign)
            new = after, self._terms(after, before.parameters)
            sums, terms = jax.tree.map(
                lambda every, one: jax.lax.dynamic_update_index_in_dim(every, one, slot, 0),
                (before.sums, before.terms),
                new,
            )
            return before._replace(sums=sums, terms=terms), None

        return jax.lax.scan(shift, statistics, (slots, signs), unroll=is_wide())[0]

    def _terms(self, sums: Sums, parameters: dict[str, Array]) -> Terms:
        """Rounding leaves traces in the total of a cluster that was emptied, hence the mask."""
        # The barriers make this the same piece of code wherever it is used, so it compiles once.
        sums, parameters = jax.lax.optimization_barrier((sums, parameters))
        terms = self.marginal(sums, parameters)
        return jax.lax.optimization_barrier(jnp.where(sums.size > 0, terms, 0.0))

    def _summand_of(self, item: Index) -> Sums:
        return self.summand(jnp.asarray(self.values)[item])

    def _slots(self, statistics: FamilyStatistics) -> Int[Array, " slots"]:
        return jnp.arange(len(statistics.terms) - (self.inclusion is not None))


def _occupied(sums: Sums) -> Bool[Array, " slots"]:
    return jnp.any(sums.size.reshape(len(sums.size), -1) > 0, axis=1)


def where_wanted(
    function: Callable[[Index], Terms], wanted: Bool[Array, " c"]
) -> Float[Array, "c terms"]:
    """`function` of each wanted place, and 0 at the others, which a CPU skips."""
    places, function = jnp.arange(wanted.size), jax.jit(function)
    if is_wide():
        return jnp.where(wanted[:, None], jax.vmap(function)(places), 0.0)
    zeros = jnp.zeros(jax.eval_shape(function, places[0]).shape)
    return jax.lax.map(lambda at: jax.lax.cond(wanted[at], function, lambda _: zeros, at), places)
