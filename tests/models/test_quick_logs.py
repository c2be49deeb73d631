"""The arithmetic logarithms are SciPy's, and a user's function does get them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import betaln, gammaln
from scipy import special

from jaxclust.models import _quick_logs

POSITIVE = np.concatenate([np.geomspace(1e-300, 1e300, 2001), np.linspace(0.01, 20, 2000)])
OTHERS = np.concatenate([np.linspace(-30.003, 0, 2000), [-1, -8, np.inf, np.nan]])


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize(("name", "exact"), [("log", np.log), ("gammaln", special.gammaln)])
@pytest.mark.parametrize("x", [POSITIVE, OTHERS], ids=["positive", "others"])
def test_the_values_are_exact_but_for_rounding(name, exact, x):
    found = jax.jit(getattr(_quick_logs, name))(x)
    np.testing.assert_allclose(found, exact(x), rtol=1e-14, atol=1e-13)


def test_a_function_keeps_its_value_and_gradient_and_loses_its_library_calls():
    def own(x):
        return jax.jit(lambda x: betaln(x, 3) + gammaln(2 * x) * jnp.log(x))(x).sum()

    def quick(x):
        return _quick_logs.call_quickly(own, x)

    x = jnp.geomspace(0.01, 5, 30)
    for found, expected in zip(*(jax.value_and_grad(at)(x) for at in (quick, own)), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-11)
    for primitive in ("= lgamma", "= log1p", "= log "):
        assert primitive in str(jax.make_jaxpr(own)(x))
        assert primitive not in str(jax.make_jaxpr(quick)(x))
