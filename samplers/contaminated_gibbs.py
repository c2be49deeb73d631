"""Blocked Gibbs sampling for the contaminated mixture: labels, contamination and gaps at once."""

from functools import partial

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from jaxclust.models import variates
from jaxclust.models.contaminated import LOG_TWO_PI, Block, Gaussians
from jaxclust.models.contaminated_clusters import ContaminatedClusters
from jaxclust.models.contracts import Model, Position, slot_sizes
from jaxclust.models.gaussian import Moments, NormalInverseWishart, bartlett
from jaxclust.models.incomplete_rows import IncompleteRows
from jaxclust.samplers.base import from_update
from jaxclust.samplers.metropolis import MetropolisInfo

Roots = Float[Array, "slots columns columns"]


def _draw_gaussians(
    seed: variates.Seed, prior: NormalInverseWishart, moments: Moments
) -> tuple[Gaussians, Roots]:
    """Each slot's parameters from their posterior, and square roots of the precisions."""
    diagonal_seed, lower_seed, mean_seed = variates.split(seed, 3)
    n_columns, sizes = moments.means.shape[1], moments.sizes[:, None].astype(float)
    freedom = prior.extra_freedom + sizes + jnp.arange(n_columns, 0, -1)[None]
    gammas = jnp.exp(variates.log_gamma(diagonal_seed, freedom / 2))
    lower = bartlett(gammas, variates.normal(lower_seed, moments.scatters.shape))
    factors = jnp.linalg.cholesky(moments.scatters)
    roots = solve_triangular(factors, lower, lower=True, trans="T")
    noise = variates.normal(mean_seed, (*moments.means.shape, 1))
    shifts = (factors @ solve_triangular(lower, noise, lower=True, trans="T"))[..., 0]
    log_scales = jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)) - jnp.log(2 * gammas) / 2
    gaussians = Gaussians(
        moments.means + shifts / jnp.sqrt(sizes + prior.mean_precision),
        roots @ roots.swapaxes(1, 2),
        -(log_scales + LOG_TWO_PI / 2).sum(1),
    )
    return gaussians, roots


def _draw_rows(
    seed: variates.Seed,
    block: Block,
    gaussians: Gaussians,
    roots: Roots,
    log_weights: Float[Array, " slots"],
    log_odds: Array,
) -> Position:
    """The rows' flags and labels given their observed cells alone, and then their gaps."""
    flag_seed, label_seed, gap_seed = variates.split(seed, 3)
    joint = block.condition(gaussians)[0] + log_weights[:, None]
    log_mixture = jax.nn.logsumexp(joint, axis=0)
    chances = jax.nn.sigmoid(log_odds + block.log_uniform - log_mixture)
    contaminated = variates.uniform(flag_seed, chances.shape) < chances
    odds = jnp.exp(jnp.where(contaminated[None], log_weights[:, None], joint - log_mixture[None]))
    labels = variates.categorical(variates.uniform(label_seed, chances.shape), odds)
    cells = block.values
    if isinstance(block, IncompleteRows):
        filled = block.fill(gaussians, roots @ variates.normal(gap_seed, cells.shape))
        drawn = jnp.take_along_axis(filled, labels[None, None], axis=0)[0]
        cells = jnp.where(jnp.isnan(cells), jnp.where(contaminated[None], 0, drawn), cells)
    return {"labels": labels, "contaminated": contaminated, "values": cells.T}


def contaminated_gibbs(model: Model) -> SamplingAlgorithm:
    """Draw the weights and the clusters' parameters, then everything that belongs to a row.

    As in `blocked_gibbs`, a draw that empties a cluster is refused, which leaves the count to the
    other kernels, and so is every draw at an inverse temperature other than 1.
    """
    likelihood = model.likelihood
    assert isinstance(likelihood, ContaminatedClusters)

    def update(rng_key: PRNGKeyArray, position: Position) -> tuple[Position, MetropolisInfo]:
        seeds = variates.split(variates.seed_from(rng_key), 2 + len(likelihood.stacks))
        sizes = slot_sizes(position["labels"], model.n_slots)
        occupied = sizes > 0
        shapes = jnp.where(occupied, jnp.exp(model.prior.log_join(sizes)), 1.0)
        if likelihood.contamination_prior is None:
            log_gammas, log_odds = variates.log_gamma(seeds[0], shapes), jnp.array(-jnp.inf)
        else:
            shapes = jnp.append(shapes, likelihood.contamination_shapes(position))
            log_gammas = variates.log_gamma(seeds[0], shapes)
            log_odds = log_gammas[-2] - log_gammas[-1]
        log_weights = jax.nn.log_softmax(jnp.where(occupied, log_gammas[: model.n_slots], -jnp.inf))
        parameters = _draw_gaussians(
            seeds[1], likelihood.clusters.cluster_prior, likelihood.moments(position, model.n_slots)
        )

        def draw_block(task: tuple[variates.Seed, Block]) -> Position:
            return _draw_rows(*task, *parameters, log_weights, log_odds)

        draw_blocks = jax.vmap(draw_block) if model.vectorize else partial(jax.lax.map, draw_block)
        parts = [
            draw_blocks((variates.fold_in(seed, jnp.arange(len(stack.weights))), stack))
            for seed, stack in zip(seeds[2:], likelihood.stacks, strict=True)
        ]
        drawn = {
            name: jnp.concatenate([jax.lax.collapse(part[name], 0, 2) for part in parts])[
                likelihood.places
            ]
            for name in sorted(position.keys() & parts[0].keys())
        }
        accept = jnp.all((slot_sizes(drawn["labels"], model.n_slots) > 0) == occupied)
        accept &= model.inverse_temperature == 1
        changes = {name: jnp.where(accept, drawn[name], position[name]) for name in drawn}
        return position | changes, MetropolisInfo(accept.astype(float))

    return from_update(update)
