"""Logarithms and log-gammas in plain arithmetic, and a user's function rewritten to use them.

In double precision XLA calls the C library for each logarithm and sine, so a CPU takes the columns
one at a time. These it takes several at once. Their error is small in absolute terms, which is
what a log-density needs.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.scipy import special
from jaxtyping import Array, Float

Cells = Float[Array, "*shape"]

_MANTISSA_BITS = 52
_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))
# Series in the square of the argument, lowest power first.
_ATANH = [2 / (2 * k + 1) for k in range(10)]
_SINC = [(-(np.pi**2)) ** k / math.factorial(2 * k + 1) for k in range(10)]
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
# Beyond this the differences are mostly rounding, which a chain would take for likelihood.
_LARGEST = 1e13


@jax.custom_jvp
def log(x: Cells) -> Cells:
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = x.view(jnp.int64)
    power = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    near_one = (bits - (power << _MANTISSA_BITS)).view(jnp.float64)
    ratio = (near_one - 1) / (near_one + 1)
    found = power.astype(jnp.int32) * math.log(2) + ratio * _series(_ATANH, ratio * ratio)
    edge = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), found, edge)


@jax.custom_jvp
def gammaln(x: Cells) -> Cells:
    """Stirling's series, after eight steps up if `x` is small, and reflection if it is negative."""
    is_reflected, off = x <= 0, jnp.abs(x - jnp.round(x))
    y = jnp.where(is_reflected, 1 - x, x)
    ends = y * (y + 7)
    steps = jnp.where(y < 8, ends * (ends + 6) * (ends + 10) * (ends + 12), 1)
    z = jnp.where(y < 8, y + 8, y)
    inverse = 1 / z
    found = (z - 0.5) * (log(z) - 1) + (math.log(2 * np.pi) - 1) / 2
    found += inverse * _series(_STIRLING, inverse * inverse)
    found -= log(steps / jnp.where(is_reflected, off * _series(_SINC, off * off), 1))
    return jnp.where(is_reflected, -found, found)


log.defjvps(lambda tangent, _, x: tangent / x)
gammaln.defjvps(lambda tangent, _, x: tangent * special.digamma(x))


def softplus(x: Cells) -> Cells:
    return (x + (size := jnp.abs(x))) / 2 + log(1 + jnp.exp(-size))


def call_quickly(function: Callable[..., Array], *arguments: Any, **named: Any) -> Array:
    """With this module's `log`, `gammaln` and `betaln` for JAX's. It must return one array."""
    traced = _rewritten(jax.make_jaxpr(function)(*arguments, **named))
    return core.jaxpr_as_fun(traced)(*jax.tree.leaves((arguments, named)))[0]


def _betaln(a: Cells, b: Cells) -> Cells:
    """JAX's own is right to the last bit, and takes ten times as long to compile."""
    is_sound = (jnp.minimum(a, b) > 0) & (a + b < _LARGEST)
    return jnp.where(is_sound, gammaln(a) + gammaln(b) - gammaln(a + b), jnp.nan)


def _series(coefficients: list[float], x: Cells) -> Cells:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _operation(equation: Any) -> tuple[Any, ...]:
    return equation.primitive, equation.params.get("name"), len(equation.invars)


@cache
def _substitutes() -> dict[tuple[Any, ...], Callable[..., Cells]]:
    """Each of JAX's functions is known by the one operation that it is traced to."""
    pairs: Any = (jnp.log, log, 1), (special.gammaln, gammaln, 1), (special.betaln, _betaln, 2)
    traced = [(jax.make_jaxpr(slow)(*jnp.ones(n)).eqns, quick) for slow, quick, n in pairs]
    return {_operation(steps[0]): jax.jit(quick) for steps, quick in traced if len(steps) == 1}


def _rewritten(traced: Any) -> Any:
    def rewritten(equation: Any) -> Any:
        quick = _substitutes().get(_operation(equation))
        if quick is not None and equation.outvars[0].aval.dtype == jnp.float64:
            call = jax.make_jaxpr(quick)(*(at.aval for at in equation.invars)).eqns[-1]
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        if equation.primitive is core.primitives.jit_p:
            inner = _rewritten(equation.params["jaxpr"])
            return equation.replace(params=equation.params | {"jaxpr": inner})
        return equation

    jaxpr = traced.jaxpr.replace(eqns=[rewritten(equation) for equation in traced.jaxpr.eqns])
    return core.ClosedJaxpr(jaxpr, traced.consts)
