"""Short chains of the engine on each member, laid end to end as the draws of the pool."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxclust._auto.pooling import with_every_cluster
from jaxclust._auto.programs import padded, rounded_up, run
from jaxclust._common.devices import current_placement
from jaxclust._posterior.partitions import Labels
from jaxclust._sampling.keys import iteration_key
from jaxclust.models import _random
from jaxclust.models._members import Estimate, Member, MemberClusters
from jaxclust.models._wide import map_over
from jaxclust.models.contracts import Index, Model, Position, Scalar, slot_sizes
from jaxclust.models.partition_priors import FiniteDirichlet
from jaxclust.samplers._merging import settled
from jaxclust.samplers.base import from_update, pick
from jaxclust.samplers.blocked_gibbs import blocked_gibbs
from jaxclust.samplers.tempering import parallel_tempering

_SETTLING_STEPS = 4


class Lengths(NamedTuple):
    """Of the whole pool: the members share each chain's warm-up and draws among them."""

    n_chains: int
    n_warmup: int
    n_draws: int
    inverse_temperatures: Float[np.ndarray, " rungs"]


class Draws(NamedTuple):
    """Draw t of every chain is of member t, counted round and round."""

    labels: Int[Any, "chains draws rows"]
    log_density: Float[Any, "chains draws"]
    swap_rates: Float[Any, "chains draws rungs-1"]
    round_trips: Int[Any, "chains draws"]


def sample(
    members: list[Member],
    rivals: list[list[Labels]],
    counts: Int[np.ndarray, " members"],
    least_shape: tuple[int, int],
    lengths: Lengths,
    seed: int,
) -> Draws:
    """Each member's chains keep its count, and start near the one of its `rivals` that suits it.

    The members are padded to `least_shape`: factors and slots.
    """
    n_members, n_rows = len(members), members[0].chosen.size
    if counts.max() == 1:  # Nothing can move, and every swap of equal states is accepted.
        zeros = np.zeros((lengths.n_chains, lengths.n_draws, 1), np.int16)
        swaps = np.ones(lengths.inverse_temperatures.size - 1) + zeros
        return Draws(zeros.repeat(n_rows, axis=2), 0.0 * zeros[:, :, 0], swaps, zeros[:, :, 0])
    n_slots, n_warmup = (
        rounded_up(max(counts.max(), least_shape[1]), 4),
        -(-lengths.n_warmup // n_members),
    )
    tasks = []
    for number, (member, own, count) in enumerate(zip(members, rivals, counts, strict=True)):
        whole, liking = padded(member, least_shape[0]), np.zeros((member.chosen.sum(), count))
        starts = np.full((len(own), whole.chosen.size), n_slots, np.int32)
        starts[:, whole.chosen] = [with_every_cluster(at[member.chosen], liking) for at in own]
        starts = starts if whole.known is None else np.where(whole.known < 0, starts, whole.known)
        chains = number * lengths.n_chains + np.arange(lengths.n_chains)
        tasks.append((whole, starts, chains, seed, n_warmup, lengths.inverse_temperatures))
    n_rounds = -(-lengths.n_draws // n_members)
    settings = {"n_rounds": rounded_up(n_rounds, 2), "together": current_placement().vectorize}
    drawn = run(_chains, tasks, n_slots=n_slots, **settings)
    rounds, numbers = np.divmod(np.arange(lengths.n_draws), n_members)
    labels, *others = (part[numbers, :, rounds].swapaxes(0, 1) for part in drawn)
    return Draws(labels[:, :, :n_rows], *others)


def member_gibbs(model: Model, inverse_temperature: Scalar) -> SamplingAlgorithm:
    """`blocked_gibbs` is reversible at temperature 1, so it can propose for any other."""
    cold = blocked_gibbs(model)

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, Any]:
        move_key, accept_key = _random.split(rng_key)
        state, info = cold.step(move_key, cold.init(position))
        gain = model.log_likelihood(state.position) - model.log_likelihood(position)
        accept = jnp.log(_random.uniform(accept_key)) <= (inverse_temperature - 1) * gain
        return {"labels": jnp.where(accept, state.position["labels"], position["labels"])}, info

    return from_update(update)


def _chains(
    member: Member,
    starts: Int[Array, "rivals rows"],
    chains: Int[Array, " chains"],
    seed: Index,
    n_warmup: Index,
    ladder: Float[Array, " rungs"],
    n_slots: int,
    n_rounds: int,
    together: bool,
) -> Draws:
    def climb(start: Int[Array, " rows"]) -> Estimate:
        shares = jax.nn.one_hot(start, n_slots, axis=0, dtype=member.points.dtype)
        return settled(member, shares, jnp.ones_like(shares), _SETTLING_STEPS)

    estimates = jax.lax.map(climb, starts)
    best = jnp.argmax(jax.nn.logsumexp(estimates.log_joint, axis=1) @ member.chosen)
    estimate, start = jax.tree.map(lambda part: part[best], (estimates, starts))
    member, estimate = jax.tree.map(
        lambda part: part.astype(float) if part.dtype == np.float32 else part, (member, estimate)
    )
    precisions = jnp.sum(jax.nn.softmax(estimate.log_joint, axis=0) * estimate.precisions, axis=0)
    clusters, sizes = (
        MemberClusters(member, estimate.shared, precisions),
        slot_sizes(start, n_slots),
    )
    model = Model(FiniteDirichlet(jnp.sum(sizes > 0)), clusters, n_slots)  # type: ignore[arg-type]
    kernel = blocked_gibbs(model)
    if ladder.size > 1:
        kernel = parallel_tempering(partial(member_gibbs, model), model.log_likelihood, ladder)

    def one_chain(chain: Index) -> Draws:
        def step(turn: Index, carry: tuple[Any, Draws]) -> tuple[Any, Draws]:
            state, info = kernel.step(iteration_key(seed, chain, turn + 1), carry[0])
            swaps = getattr(info, "swap_rates", jnp.zeros(0)), getattr(info, "round_trip", False)
            labels = (state.position["labels"] % n_slots).astype(jnp.int16)
            entry = Draws(labels, model.log_density(state.position), *swaps)
            place = jnp.maximum(turn - n_warmup, 0)  # The first draw replaces the warm-up's.
            return state, jax.tree.map(lambda kept, one: kept.at[place].set(one), carry[1], entry)

        uniforms = _random.uniform(iteration_key(seed, chain, 0 * chain), start.shape)
        own = jax.vmap(pick)(uniforms, jnp.where(sizes > 0, estimate.log_joint.T, -jnp.inf))
        own = jnp.where(member.chosen, own, own + n_slots)
        keeps_count = jnp.all((slot_sizes(own, n_slots) > 0) == (sizes > 0))
        state = kernel.init({"labels": jnp.where(keeps_count | ~member.chosen, own, start)})
        shapes: Any = (start.shape, "i2"), ((), float), ((ladder.size - 1,), float), ((), bool)
        blank = Draws(*(jnp.zeros((n_rounds, *shape), kind) for shape, kind in shapes))
        return jax.lax.fori_loop(0, n_warmup + n_rounds, step, (state, blank))[1]

    return map_over(one_chain, chains, together)
