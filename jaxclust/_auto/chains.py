"""Short chains of the engine on each member, laid end to end as the draws of the pool."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxclust._auto.pooling import with_every_cluster
from jaxclust._auto.programs import grown, padded, rounded_up, run
from jaxclust._posterior.partitions import Labels
from jaxclust._sampling.keys import iteration_key
from jaxclust.models import _random
from jaxclust.models._members import Member, MemberClusters
from jaxclust.models.contracts import Index, Model, Position, Scalar, slot_sizes
from jaxclust.models.partition_priors import FiniteDirichlet
from jaxclust.samplers._merging import settled
from jaxclust.samplers.base import from_update, pick
from jaxclust.samplers.blocked_gibbs import blocked_gibbs
from jaxclust.samplers.tempering import parallel_tempering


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
    partitions: list[Labels],
    counts: Int[np.ndarray, " members"],
    n_factors: int,
    lengths: Lengths,
    seed: int,
) -> Draws:
    """Each member's chains keep its count, and start from draws of their own near its partition."""
    n_members, n_rows = len(members), members[0].chosen.size
    if counts.max() == 1:  # Nothing can move, and every swap of equal states is accepted.
        zeros = np.zeros((lengths.n_chains, lengths.n_draws, 1), np.int16)
        swaps = np.ones(lengths.inverse_temperatures.size - 1) + zeros
        return Draws(zeros.repeat(n_rows, axis=2), 0.0 * zeros[:, :, 0], swaps, zeros[:, :, 0])
    n_slots, n_warmup = rounded_up(counts.max(), 4), -(-lengths.n_warmup // n_members)
    tasks = []
    for number, (member, labels, count) in enumerate(zip(members, partitions, counts, strict=True)):
        whole, own = padded(member, n_factors), labels[member.chosen]
        start = grown(np.zeros(0, np.int32), whole.chosen.size, fill=n_slots)
        start[whole.chosen] = with_every_cluster(own, np.zeros((len(own), count)))
        for chain in range(lengths.n_chains):
            counters = np.array([seed, chain * n_members + number, n_warmup])
            tasks.append((whole, start, counters, lengths.inverse_temperatures))
    n_rounds = -(-lengths.n_draws // n_members)
    drawn = run(_chain, tasks, n_slots=n_slots, n_rounds=rounded_up(n_rounds, 2))

    def end_to_end(part: np.ndarray) -> np.ndarray:
        part = np.moveaxis(part.reshape(n_members, lengths.n_chains, *part.shape[1:]), 0, 2)
        return part.reshape(len(part), -1 if part.size else n_rounds * n_members, *part.shape[3:])

    labels, *others = (end_to_end(part[:, :n_rounds])[:, : lengths.n_draws] for part in drawn)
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


def _chain(
    member: Member,
    start: Int[Array, " rows"],
    counters: Int[Array, " 3"],
    ladder: Float[Array, " rungs"],
    n_slots: int,
    n_rounds: int,
) -> Draws:
    (seed, chain, n_warmup), sizes = counters, slot_sizes(start, n_slots)
    member = jax.tree.map(lambda at: at.astype(float) if at.dtype == np.float32 else at, member)
    shares = jax.nn.one_hot(start, n_slots, axis=0)
    estimate = settled(member, shares, jnp.ones_like(shares), 2)
    precisions = jnp.sum(jax.nn.softmax(estimate.log_joint, axis=0) * estimate.precisions, axis=0)
    clusters = MemberClusters(member, estimate.shared, precisions)
    model = Model(FiniteDirichlet(jnp.sum(sizes > 0)), clusters, n_slots)  # type: ignore[arg-type]

    def drawn(rng_key: PRNGKeyArray, scores: Float[Array, "rows slots"]) -> Int[Array, " rows"]:
        uniforms = _random.uniform(rng_key, start.shape)
        return jax.vmap(pick)(uniforms, jnp.where(sizes > 0, scores, -jnp.inf))

    own = jnp.where(
        member.chosen, drawn(iteration_key(seed, chain, 0 * seed), estimate.log_joint.T), start
    )
    own = jnp.where(jnp.all((slot_sizes(own, n_slots) > 0) == (sizes > 0)), own, start)
    kernel = blocked_gibbs(model)
    if ladder.size > 1:
        kernel = parallel_tempering(
            lambda at: member_gibbs(model, at), model.log_likelihood, ladder
        )

    def move(turn: Index, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        return kernel.step(iteration_key(seed, chain, 2 * turn + 1), carry[0])

    def draw(carry: tuple[Any, Any], place: Index) -> tuple[tuple[Any, Any], Draws]:
        last = n_warmup + place + 1
        state, info = jax.lax.fori_loop(jnp.where(place > 0, last - 1, 0), last, move, carry)
        keys = _random.split(iteration_key(seed, chain, 2 * last))
        labels, statistics = state.position["labels"], clusters.statistics(state.position, n_slots)
        # The rows that the member left out are drawn from its predictive.
        scores = clusters.draw_scores(keys[0], statistics) + jnp.log(statistics.sizes + 1)
        entry = Draws(
            jnp.where(member.chosen, labels, drawn(keys[1], scores)).astype(jnp.int16),
            model.log_prior(state.position) + clusters.log_marginal(statistics),
            getattr(info, "swap_rates", jnp.zeros(0)),
            getattr(info, "round_trip", False),
        )
        return (state, info), entry

    first = jax.eval_shape(move, 0, (state := kernel.init({"labels": own}), None))[1]
    return jax.lax.scan(draw, (state, jax.tree.map(jnp.zeros_like, first)), jnp.arange(n_rounds))[1]
