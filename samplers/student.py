"""The moves of everything but the labels in the model of `models.student`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from jaxclust.models import variates
from jaxclust.models.contracts import Model, Position, Scalar
from jaxclust.models.gaussian import bartlett, invert
from jaxclust.models.student import (
    POOLING,
    ROUNDNESS,
    TAILS,
    StudentStatistics,
    WeightedMoments,
    log_shared_densities,
    scale_posterior,
)
from jaxclust.samplers.base import from_update, pick

_POOLING_STEPS = np.array([-6, -4, -3, -2, -1, 1, 2, 3, 4, 6], np.int32)

Matrices = Float[Array, "batch columns columns"]


class ShapeInfo(NamedTuple):
    pooling_acceptance_rate: Scalar
    acceptance_rate: Scalar


class _Parameters(NamedTuple):
    """A draw of what the likelihood integrates out, reduced to what the position depends on."""

    shared_freedom: Scalar
    shared_rate: Float[Array, "columns columns"]
    distances: Float[Array, " items"]


def move_shapes(model: Model) -> SamplingAlgorithm:
    """Move the pooling, then the shared covariance, the tails and the weights together.

    The second move draws the integrated parameters and then the position given them. That is
    reversible for the untempered posterior, so at another temperature it serves as a proposal
    that is accepted on the likelihood ratio to the power ``inverse_temperature - 1``.
    """
    likelihood: Any = model.likelihood

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, ShapeInfo]:
        seeds = variates.split(variates.seed_from(rng_key), 4)
        moments = likelihood.moments(position, model.n_slots)
        position, statistics, pooling_rate = _move_pooling(seeds[0], model, moments, position)
        parameters = _draw_parameters(seeds[1], likelihood.values, statistics, position)
        proposed = position | _draw_given(seeds[2], parameters, position)
        log_ratio = jax.lax.cond(
            model.inverse_temperature == 1,
            lambda: jnp.zeros(()),
            lambda: _log_tempering_ratio(model, statistics, proposed),
        )
        accept = jnp.log(variates.uniform(seeds[3])) < log_ratio
        moved = jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposed, position)
        return moved, ShapeInfo(pooling_rate, accept.astype(float))

    return from_update(update)


def _log_tempering_ratio(model: Model, statistics: StudentStatistics, proposed: Position) -> Scalar:
    gain = model.log_likelihood(proposed) - model.likelihood.log_marginal(statistics)
    return (model.inverse_temperature - 1) * gain


def _move_pooling(
    seed: variates.Seed, model: Model, moments: WeightedMoments, position: Position
) -> tuple[Position, StudentStatistics, Scalar]:
    likelihood: Any = model.likelihood
    step_uniform, accept_uniform = variates.uniform(seed, (2,))
    step = jnp.asarray(_POOLING_STEPS)[(step_uniform * _POOLING_STEPS.size).astype(int)]
    proposed = position["pooling"] + step
    proposed = jnp.where((proposed >= 0) & (proposed < POOLING.size), proposed, position["pooling"])
    both = jnp.stack([position["pooling"], proposed])
    statistics = jax.vmap(lambda at: likelihood.statistics_of(moments, position | {"pooling": at}))(
        both
    )
    before, after = jax.vmap(likelihood.log_marginal)(statistics)
    accept = (jnp.log(accept_uniform) < model.inverse_temperature * (after - before)).astype(int)
    chosen = jax.tree.map(lambda pair: pair[accept], statistics)
    return position | {"pooling": both[accept]}, chosen, accept.astype(float)


def _draw_parameters(
    seed: variates.Seed,
    values: Float[Array, "items columns"],
    statistics: StudentStatistics,
    position: Position,
) -> _Parameters:
    roundness_seed, gamma_seed, normal_seed = variates.split(seed, 3)
    n_columns, n_slots = statistics.means.shape
    at = pick(variates.uniform(roundness_seed), log_shared_densities(position["shared"]))
    shape, rate = (jnp.asarray(grid)[at] for grid in scale_posterior(position["shared"]))
    halves = _bartlett_shapes(statistics.freedom + statistics.sizes, n_columns)
    # One call, since each compiles a loop; slots come last so that more of them change no draw.
    gammas = jnp.exp(variates.log_gamma(gamma_seed, jnp.append(shape, halves)))
    normals = variates.normal(normal_seed, (n_slots, n_columns + 1, n_columns))
    roots = _wishart_roots(statistics.precisions.T, gammas[1:], normals[:, 1:])

    labels, occupied = position["labels"], statistics.sizes > 0
    offsets = values - statistics.means.T[labels]
    errors = normals[:, 0] * jax.lax.rsqrt(statistics.totals)[:, None]
    whitened = jnp.sum(offsets[:, :, None] * roots[labels], axis=1) - errors[labels]
    precisions = jnp.einsum("kab,kcb->ac", roots * occupied[:, None, None], roots)
    prior_freedom = n_columns + jnp.asarray(ROUNDNESS)[at]
    return _Parameters(
        prior_freedom + statistics.freedom * occupied.sum(),
        prior_freedom * gammas[0] / rate * jnp.eye(n_columns) + statistics.freedom * precisions,
        jnp.sum(whitened**2, axis=1),
    )


def _draw_given(seed: variates.Seed, parameters: _Parameters, position: Position) -> Position:
    """The tails with the weights integrated out, then the weights; and the shared covariance."""
    tails_seed, gamma_seed, normal_seed = variates.split(seed, 3)
    distances, n_columns = parameters.distances, len(parameters.shared_rate)
    powers = (TAILS + n_columns) / 2
    constants = special.gammaln(powers) - special.gammaln(TAILS / 2) + TAILS / 2 * np.log(TAILS)
    log_spreads = jnp.log(TAILS[:, None] + distances[None, :]).sum(axis=1)
    at = pick(variates.uniform(tails_seed), distances.size * constants - powers * log_spreads)
    tails = jnp.asarray(TAILS)[at]

    halves = _bartlett_shapes(parameters.shared_freedom[None], n_columns)
    shapes = jnp.append(halves, jnp.full(distances.size, (tails + n_columns) / 2))
    gammas = jnp.exp(variates.log_gamma(gamma_seed, shapes))
    normals = variates.normal(normal_seed, (1, n_columns, n_columns))
    root = _wishart_roots(invert(parameters.shared_rate[None])[0], gammas[:n_columns], normals)[0]
    return {
        "shared": root @ root.T,
        "tails": at.astype(position["tails"].dtype),
        "weights": 2 * gammas[n_columns:] / (tails + distances),
    }


def _bartlett_shapes(freedoms: Float[Array, " batch"], n_columns: int) -> Float[Array, " cells"]:
    return ((freedoms[:, None] - jnp.arange(n_columns)[None, :]) / 2).ravel()


def _wishart_roots(scales: Matrices, gammas: Float[Array, " cells"], normals: Matrices) -> Matrices:
    """Cholesky factors of Wishart draws, by Bartlett's decomposition."""
    return jnp.linalg.cholesky(scales) @ bartlett(gammas.reshape(len(scales), -1), normals)
