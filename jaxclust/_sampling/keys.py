"""JAX keys backed by SplitMix64.

On a CPU each use of the default generator compiles a loop of its own, which came to a third of a
sampler's compile time. These keys work with `jax.random` and blackjax like any other.
"""

import math

import jax
import jax.numpy as jnp
from jax.extend.random import define_prng_impl
from jaxtyping import Array, PRNGKeyArray, UInt32, UInt64

from jaxclust.models.contracts import Index
from jaxclust.models.variates import fold_in

Words = UInt32[Array, " 2"]


def _as_words(seeds: UInt64[Array, "*shape"]) -> UInt32[Array, "*shape 2"]:
    return jnp.stack([seeds >> 32, seeds], axis=-1).astype(jnp.uint32)


def _fold_in(words: Words, numbers: Array | int) -> UInt64[Array, "*shape"]:
    high, low = words.astype(jnp.uint64)
    return fold_in((high << 32) | low, numbers)


def _stream(words: Words, shape: tuple[int, ...]) -> UInt64[Array, "*shape"]:
    return _fold_in(words, jnp.arange(math.prod(shape), dtype=jnp.uint64).reshape(shape))


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _as_words(fold_in(jnp.uint64(0), seed)),
    split=lambda words, shape: _as_words(_stream(words, shape)),
    fold_in=lambda words, number: _as_words(_fold_in(words, number)),
    random_bits=lambda words, bits, shape: (_stream(words, shape) >> 64 - bits).astype(
        f"uint{bits}"
    ),
    name="splitmix64",
    tag="splitmix",
)


def iteration_key(seed: Index, chain: Index, iteration: Index) -> PRNGKeyArray:
    """The key of one iteration, the same however the run is cut into chunks or among devices."""
    key = jax.random.key(seed, impl=_SPLITMIX)
    return jax.random.fold_in(jax.random.fold_in(key, chain), iteration)
