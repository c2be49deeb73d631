"""Moves for `LatentClasses`, each a few matrix products with no loop over rows."""

from typing import Any

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxclust.models import variates
from jaxclust.models.contracts import Model, Position, Scalar, slot_sizes
from jaxclust.models.latent_classes import DISPERSIONS, Evidence, LatentClasses, Statistics
from jaxclust.samplers.base import from_update
from jaxclust.samplers.metropolis import MetropolisInfo
from jaxclust.samplers.split_merge import by_allocation

Labels = Int[Array, " rows"]

# Overlapping classes part slowly: with 4 passes, under half as many moves were accepted.
_LAUNCH_PASSES = 12


def reallocate(model: Model, is_tempered: bool = True) -> SamplingAlgorithm:
    """Draw everything that the likelihood sums out, then all labels at once.

    One random row of each class stays, so that no class empties. That draw is reversible for the
    untempered posterior with those rows left out of the sizes; a Metropolis step does the rest.
    Without `is_tempered` the inverse temperature must be 1, and there is less to compile.
    """
    classes: Any = model.likelihood

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, MetropolisInfo]:
        labels, seeds = position["labels"], variates.split(variates.seed_from(rng_key), 4)
        sizes = slot_sizes(labels, model.n_slots)
        statistics = classes.statistics(position, model.n_slots)
        evidence = classes.evidence(statistics)
        shapes = jnp.exp(model.prior.log_join(jnp.maximum(sizes - 1, 0)))
        scores = _drawn_scores(seeds[0], classes, statistics, evidence, shapes)
        scores = jnp.where(sizes > 0, scores, -jnp.inf)
        drawn = _pick(variates.uniform(seeds[1], labels.shape), jnp.exp(_from_top(scores)))

        lots = variates.uniform(seeds[2], labels.shape)
        stays = lots == jnp.zeros(model.n_slots).at[labels].max(lots)[labels]
        drawn = jnp.where(stays, labels, drawn)
        log_ratio = _log_anchoring(model, drawn) - _log_anchoring(model, labels)
        if is_tempered:
            gain = model.log_likelihood({"labels": drawn}) - evidence.log_marginal
            log_ratio += (model.inverse_temperature - 1) * gain
        accept = jnp.log(variates.uniform(seeds[3])) < log_ratio
        return {"labels": jnp.where(accept, drawn, labels)}, MetropolisInfo(accept.astype(float))

    return from_update(update)


def _log_anchoring(model: Model, labels: Labels) -> Scalar:
    """Each staying row's own weight in the prior, times its chance of being picked."""
    sizes = jnp.maximum(slot_sizes(labels, model.n_slots), 1)
    return jnp.sum(model.prior.log_join(sizes - 1) - jnp.log(sizes.astype(float)))


def _from_top(scores: Array) -> Array:
    return scores - scores.max(axis=-1, keepdims=True)


def _pick(uniforms: Float[Array, "*batch"], weights: Float[Array, "*batch choices"]) -> Array:
    """Draw by inversion. A product with a triangle is the quickest running sum on short rows."""
    running = weights @ jnp.tri(weights.shape[-1]).T
    return jnp.sum(running < uniforms[..., None] * running[..., -1:], axis=-1, dtype=jnp.int32)


def _drawn_scores(
    seed: variates.Seed,
    classes: LatentClasses,
    statistics: Statistics,
    evidence: Evidence,
    weight_shapes: Float[Array, " slots"],
) -> Float[Array, "rows slots"]:
    """Log weight plus log-density in the selected columns, under one draw of all that is hidden."""
    seeds, n_counts = variates.split(seed, 5), classes.count_means.size
    rate = _pick(variates.uniform(seeds[0]), jnp.asarray(evidence.by_rate))
    selected = variates.uniform(seeds[1], (classes.n_columns,)) < evidence.inclusion_by_rate[rate]
    chances = jnp.exp(_from_top(jnp.asarray(evidence.by_dispersion[1].T)))
    dispersions = jnp.asarray(DISPERSIONS)[_pick(variates.uniform(seeds[2], (n_counts,)), chances)]
    shapes = jnp.vstack([weight_shapes, classes.gamma_shapes(statistics, dispersions)])
    # Slots come first, so that adding empty ones changes no draw.
    log_gammas = variates.log_gamma(seeds[3], shapes.T).T
    noise = variates.normal(seeds[4], (len(weight_shapes), classes.n_continuous)).T
    coefficients = classes.coefficients(statistics, dispersions, log_gammas[1:], noise)
    return log_gammas[0] + classes.features @ (coefficients * classes.by_feature(selected))


def split_or_merge(model: Model) -> SamplingAlgorithm:
    """A few passes of EM on the merged class give each row its odds, and all are dealt at once."""
    classes: Any = model.likelihood

    def allocation(
        rng_key: PRNGKeyArray, position: Position, merged: Labels, pair: Array, limit: Scalar
    ) -> tuple[Bool[Array, " rows"], Scalar]:
        labels, seeds = position["labels"], variates.split(variates.seed_from(rng_key))
        anchors, kept = jnp.arange(labels.size) == pair[:, None], merged[pair[0]]
        free = (merged == kept) & ~anchors.any(axis=0)

        # The second half sits in a slot past the last.
        statistics = classes.statistics({"labels": merged}, model.n_slots + 1)
        evidence = classes.evidence(statistics)
        log_odds = _launch(variates.uniform(seeds[0], (3,)), classes, evidence, anchors, free)
        dealt = variates.uniform(seeds[1], labels.shape) < jax.nn.sigmoid(log_odds)
        second = labels[pair[1]]
        leaving = jnp.where(second == kept, (dealt & free) | anchors[1], labels == second)
        moved = jnp.zeros(model.n_slots + 1).at[kept].set(-1).at[-1].set(1)
        halves = statistics + jnp.outer(leaving.astype(float) @ classes.features, moved)

        split, whole = (
            model.prior.log_density(slot_sizes(at, model.n_slots + 1), position)
            for at in (jnp.where(leaving, model.n_slots, merged), merged)
        )
        gain = model.inverse_temperature * (classes.log_marginal(halves) - evidence.log_marginal)
        return leaving, split - whole + gain - _log_dealing(log_odds, leaving, free)

    return by_allocation(model, allocation)


def _log_dealing(
    log_odds: Float[Array, " rows"], leaving: Bool[Array, " rows"], free: Bool[Array, " rows"]
) -> Scalar:
    return jnp.sum(jax.nn.log_sigmoid(jnp.where(leaving, log_odds, -log_odds)), where=free)


def _launch(
    uniforms: Float[Array, " 3"],
    classes: LatentClasses,
    merged: Evidence,
    anchors: Bool[Array, "2 rows"],
    free: Bool[Array, " rows"],
) -> Float[Array, " rows"]:
    """Each row's log odds of going with the second anchor. They depend on the merged state alone.

    The halves start as the two anchors, or as a random share of every row: the first finds
    classes that lie apart, the second small ones and those that overlap.
    """
    n_free = free.sum().astype(float)
    share = jnp.where(uniforms[0] < 0.8, uniforms[1], (n_free + 1) ** -(2 * uniforms[1]))
    start = jnp.where(uniforms[0] < 0.65, 0.0, jnp.stack([1 - share, share]))[:, None] * free
    weights = classes.by_feature(jnp.where(uniforms[2] < 0.3, 1.0, merged.inclusion))[:, 0]
    dispersions = classes.likeliest_dispersions(merged)

    def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        members = carry[0] + anchors
        coefficients = classes.coefficients((members @ classes.features).T, dispersions)
        contrast = (coefficients[:, 1] - coefficients[:, 0]) * weights
        log_odds = classes.features @ contrast + jnp.log(members[1].sum() / members[0].sum())
        second = jax.nn.sigmoid(log_odds)
        return jnp.stack([1 - second, second]) * free, log_odds

    return jax.lax.fori_loop(0, _LAUNCH_PASSES, refine, (start, jnp.zeros(free.shape)))[1]
