"""Geweke's (2004) joint-distribution test, for samplers whose posterior cannot be enumerated.

A draw of parameters and data from the model stays a draw from the model when a correct kernel
moves the parameters and the data are then simulated afresh. Many short chains start from exact
draws, so they are independent and the standard errors need no estimate of autocorrelation.
"""

import jax
import numpy as np

#: A correct sampler exceeds this about once in 150,000 statistics.
LIMIT = 4.5


def geweke_scores(draw_position, draw_data, step, statistics, *, n_chains=2000, n_steps=10, seed=0):
    """How far each statistic drifts from its value under the model, in standard errors.

    The four functions are traced by JAX: ``draw_position(key)`` draws from the prior,
    ``draw_data(key, position)`` from the likelihood, ``step(key, position, data)`` returns the
    next position, and ``statistics(position, data)`` returns a dict of scalars with light tails.
    """

    def chain(key):
        start_key, steps_key = jax.random.split(key)

        def advance(position, key):
            data_key, step_key = jax.random.split(key)
            data = draw_data(data_key, position)
            moved = step(step_key, position, data)
            return moved, (statistics(position, data), statistics(moved, data))

        keys = jax.random.split(steps_key, n_steps)
        _, (before, after) = jax.lax.scan(advance, draw_position(start_key), keys)
        return {name: (1.0 * after[name][-1] - before[name][0]) for name in after}

    keys = jax.random.split(jax.random.key(seed), n_chains)
    drifts = jax.device_get(jax.jit(lambda keys: jax.lax.map(chain, keys))(keys))
    still = [name for name, drift in drifts.items() if not drift.any()]
    assert not still, f"the kernel never changed {still}, so they test nothing"
    return {
        name: float(drift.mean() / drift.std() * np.sqrt(n_chains))
        for name, drift in drifts.items()
    }


def drifting(scores):
    """The scores that a correct sampler would not give, NaN included: assert that it is empty."""
    return {name: round(score, 1) for name, score in scores.items() if not abs(score) < LIMIT}
