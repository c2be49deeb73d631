"""Moves of the entries of a position that a likelihood's NumPyro `priors` name."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, PRNGKeyArray

from jaxclust.models.contracts import Model, Position, Scalar
from jaxclust.models.inclusion import SampledInclusion
from jaxclust.samplers.compose import nuts_block, slice_block


def transforms_of(likelihood: Any) -> dict[str, Any]:
    """For each sampled entry, a NumPyro transform onto its support, from where a unit is a step."""
    from numpyro.distributions import biject_to, constraints, transforms

    found = {}
    for name, prior in likelihood.priors.items():
        if prior.support.is_discrete or prior.support in (
            constraints.real,
            constraints.real_vector,
        ):
            spread = jnp.sqrt(_moment(prior, "variance"))
            found[name] = transforms.AffineTransform(0.0, jnp.where(spread < np.inf, spread, 1.0))
        else:
            found[name] = biject_to(prior.support)
    if isinstance(getattr(likelihood, "inclusion", None), SampledInclusion):
        found["rate_logit"] = transforms.IdentityTransform()
    return found


def central_values(likelihood: Any) -> Position:
    """Each entry at its prior's mean, or failing that somewhere inside its support."""
    values = {}
    for name, transform in transforms_of(likelihood).items():
        if (prior := likelihood.priors.get(name)) is None:
            values[name] = jnp.zeros(())
            continue
        mean = _moment(prior, "mean")
        # Past 0, which is the edge of many a support that was not declared.
        inside = transform(jnp.full(transform.inverse_shape(mean.shape), 0.5))
        values[name] = jnp.where(jnp.isfinite(transform.inv(mean)).all(), mean, inside)
    return values


def _moment(prior: Any, name: str) -> Array:
    with suppress(NotImplementedError):
        return jnp.broadcast_to(jnp.asarray(getattr(prior, name), float), prior.shape())
    return jnp.full(prior.shape(), np.nan)


def needs_gradients(likelihood: Any) -> list[str]:
    """The continuous arrays, which have too many coordinates to move one by one."""
    priors: Mapping[str, Any] = likelihood.priors
    return [name for name, at in priors.items() if at.shape() and not at.support.is_discrete]


def given_labels(model: Model, position: Position) -> Callable[[Position], Scalar]:
    """The log-density at this partition. A likelihood with `moments` passes over its rows once."""
    likelihood: Any = model.likelihood
    if not hasattr(likelihood, "moments"):
        return lambda moved: _or_impossible(model.log_density(moved))
    moments = likelihood.moments(position, model.n_slots)

    def log_density(moved: Position) -> Scalar:
        marginal = likelihood.log_marginal(likelihood.statistics_of(moments, moved))
        return _or_impossible(likelihood.log_prior(moved) + model.inverse_temperature * marginal)

    return log_density


def _or_impossible(log_density: Scalar) -> Scalar:
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)


def parameter_moves(model: Model, n_adapt: int | Array) -> dict[str, SamplingAlgorithm]:
    """For `compose`: NUTS for each array, adapting for `n_adapt` steps, and slices for the rest."""
    likelihood: Any = model.likelihood
    transforms, arrays = transforms_of(likelihood), needs_gradients(likelihood)

    def at_each_partition(names: list[str], kernel_of: Callable[..., Any]) -> SamplingAlgorithm:
        def kernel(log_density: Callable[[Position], Scalar]) -> Any:
            return kernel_of(log_density, names, transforms={at: transforms[at] for at in names})

        def step(rng_key: PRNGKeyArray, state: Any) -> tuple[Any, Any]:
            return kernel(given_labels(model, state.position)).step(rng_key, state)

        return SamplingAlgorithm(kernel(model.log_density).init, step)  # type: ignore[arg-type]

    def nuts(name: str) -> SamplingAlgorithm:
        free_shape = transforms[name].inverse_shape(likelihood.priors[name].shape())
        kernel = partial(
            nuts_block, n_adapt=n_adapt, inverse_mass_matrix=jnp.ones(free_shape).ravel()
        )
        return at_each_partition([name], kernel)

    moves = {f"nuts_{name}": nuts(name) for name in arrays}
    if others := [name for name in transforms if name not in arrays]:
        moves["slices"] = at_each_partition(others, partial(slice_block, width=2.0))
    return moves
