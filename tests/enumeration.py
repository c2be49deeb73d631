"""Compare a kernel with a posterior small enough to list.

Many independent chains start from exact draws and take a few steps. A correct kernel keeps the
draws exact, so a plain chi-squared test applies, with no allowance for autocorrelation.
"""

import itertools
from typing import NamedTuple

import jax
import numpy as np
from scipy import special, stats

#: A correct kernel falls below this p-value once in 10,000 seeds.
LEVEL = 1e-4


class Comparison(NamedTuple):
    p_value: float
    moved: float  # The share of chains that ended away from their start.


def partitions(n_items):
    """Every partition, as labels numbered in order of first appearance."""
    found = [[0]]
    for _ in range(n_items - 1):
        found = [[*labels, label] for labels in found for label in range(max(labels) + 2)]
    return np.array(found, np.int32)


def subsets(n_columns):
    return np.array(list(itertools.product([False, True], repeat=n_columns)))


def all_positions(**choices):
    """Every combination of the choices, as one position with a leading axis."""
    grid = np.indices([len(options) for options in choices.values()]).reshape(len(choices), -1)
    return {name: np.asarray(choices[name])[row] for name, row in zip(choices, grid, strict=True)}


def probabilities(logdensity_fn, positions):
    return special.softmax(np.asarray(jax.jit(jax.vmap(logdensity_fn))(positions)))


def in_order_of_appearance(labels):
    firsts = (labels[..., :, None] == labels[..., None, :]).argmax(axis=-1)
    ranks = np.cumsum(firsts == np.arange(labels.shape[-1]), axis=-1) - 1
    return np.take_along_axis(ranks, firsts, axis=-1)


def state_numbers(draws, positions):
    """The row of `positions` that each draw equals, whatever slots its clusters are in."""

    def rows(batch):
        batch = {name: np.asarray(batch[name]) for name in positions}
        batch["labels"] = in_order_of_appearance(batch["labels"])
        table = np.hstack([entry.reshape(len(entry), -1).astype(float) for entry in batch.values()])
        return map(np.ndarray.tobytes, table)

    numbers = {row: number for number, row in enumerate(rows(positions))}
    return np.array([numbers[row] for row in rows(draws)])


def chi_squared_p_value(numbers, exact):
    observed, expected = np.bincount(numbers, minlength=exact.size), exact * numbers.size
    if observed[expected == 0].any():
        return 0.0
    common = expected >= 10
    assert common.sum() >= 5, "the posterior is too concentrated to test a kernel"
    observed = np.append(observed[common], observed[~common].sum())
    expected = np.append(expected[common], expected[~common].sum())
    return stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue


def compare(kernel, positions, exact, n_steps=4, n_chains=6000, start=None):
    """Run `kernel` from draws of `exact`, or from row `start` to show that it reaches every state.

    Assert ``p_value > LEVEL``, and that `moved` is not small: standing still is exact too.
    """
    rng = np.random.default_rng(0)
    begun = rng.choice(exact.size, n_chains, p=exact) if start is None else np.full(n_chains, start)

    def run(task):
        position, key = task
        keys = jax.random.split(key, n_steps)
        return jax.lax.scan(lambda s, k: kernel.step(k, s), kernel.init(position), keys)[0].position

    starts = {name: entry[begun] for name, entry in positions.items()}
    ends = jax.jit(
        lambda: jax.lax.map(run, (starts, jax.random.split(jax.random.key(0), n_chains)))
    )()
    ended = state_numbers(ends, positions)
    return Comparison(chi_squared_p_value(ended, exact), np.mean(ended != begun))
