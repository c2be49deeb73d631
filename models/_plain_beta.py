"""A cheaper `betaln` inside a user's function.

JAX's own is right to the last bit for any sign, and costs four times three log-gammas to run and
ten times to compile. A marginal has positive arguments, and needs only a small absolute error.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.scipy.special import gammaln
from jaxtyping import Array

# Beyond this the differences are mostly rounding, which a chain would take for likelihood.
_LARGEST = 1e13


def call_plainly(function: Callable[..., Array], *arguments: Any, **named: Any) -> Array:
    """`function` must return one array. Where JAX has no `betaln` of that name, nothing changes."""
    traced = _replaced(jax.make_jaxpr(function)(*arguments, **named))
    return core.jaxpr_as_fun(traced)(*jax.tree.leaves((arguments, named)))[0]


def _replaced(traced: Any) -> Any:
    def plain(equation: Any) -> Any:
        inner = equation.params.get("jaxpr") if equation.primitive.name == "jit" else None
        if inner is None:
            return equation
        is_beta = equation.params["name"] == "_betaln" and len(inner.in_avals) == 2
        inner = jax.make_jaxpr(_log_beta)(*inner.in_avals) if is_beta else _replaced(inner)
        return equation.replace(params=equation.params | {"jaxpr": inner})

    jaxpr = traced.jaxpr.replace(eqns=[plain(equation) for equation in traced.jaxpr.eqns])
    return core.ClosedJaxpr(jaxpr, traced.consts)


def _log_beta(a: Array, b: Array) -> Array:
    is_sound = (jnp.minimum(a, b) > 0) & (a + b < _LARGEST)
    return jnp.where(is_sound, gammaln(a) + gammaln(b) - gammaln(a + b), jnp.nan)
