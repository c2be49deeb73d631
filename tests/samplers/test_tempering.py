from functools import partial

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxclust.samplers.base import from_update
from jaxclust.samplers.compose import block
from jaxclust.samplers.tempering import adapt_ladder, parallel_tempering


def run(kernel, start, n_steps):
    def step(state, key):
        state, info = kernel.step(key, state)
        return state, (state.position, info)

    return jax.lax.scan(step, kernel.init(start), jax.random.split(jax.random.key(0), n_steps))[1]


def test_tempering_a_blackjax_kernel_crosses_between_modes():
    def log_likelihood(position):
        low, high = (-((position["x"] - mode) ** 2) / 0.1 for mode in (-3, 3))
        return jnp.logaddexp(low + jnp.log(0.25), high + jnp.log(0.75))

    def kernel_at(power):
        walk = partial(blackjax.mala, step_size=0.03 / jnp.maximum(power, 0.01))
        return block(walk, lambda at: power * log_likelihood(at) - at["x"] ** 2 / 18, ["x"])

    ladder = np.array([1, 0.25, 0.06, 0.015, 0.0])
    positions, info = run(
        parallel_tempering(kernel_at, log_likelihood, ladder), {"x": -3.0}, 20_000
    )
    assert np.mean(positions["x"] > 0) == pytest.approx(0.75, abs=0.04)
    assert info.round_trip.sum() > 500


def test_with_every_swap_accepted_a_round_trip_ends_every_second_step():
    still = from_update(lambda key, position: (position, ()))
    kernel = parallel_tempering(lambda power: still, lambda at: 0 * at["x"], 0.5 ** np.arange(4))
    _, info = run(kernel, {"x": 0.0}, 60)
    assert (info.swap_rates == 1).all()
    assert info.round_trip[:6].sum() == 0
    assert info.round_trip[20:].sum() == 20


@pytest.mark.parametrize("first_ratio", [0.99, 0.5])
def test_the_ladder_adapts_to_even_swap_rates_near_a_half(first_ratio):
    def swap_rates(ladder):  # A barrier that is steeper at the cold end.
        return 2 * stats.norm.sf(-6 * np.diff(ladder**1.5))

    ladder = first_ratio ** np.arange(6)
    for _ in range(10):
        ladder = adapt_ladder(ladder, swap_rates(ladder))
        assert ladder[0] == 1
        assert (np.diff(ladder) < 0).all()
    np.testing.assert_allclose(swap_rates(ladder), 0.5, atol=0.03)
