"""EM for the contaminated mixture, accelerated by SQUAREM (Varadhan and Roland, 2008).

An extrapolation is kept only if it raises the likelihood, so the climb stays monotone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool

from jaxclust.models.contaminated import Block, Mixture, Moments, expect
from jaxclust.models.contracts import Index, Scalar, pytree, static
from jaxclust.samplers.m_step import Constraints, maximise

# What the mixture about to be evaluated is: a start, which may break the constraints; the first
# or the second of two plain EM iterates; or the extrapolation from them.
_START, _FIRST, _SECOND, _LEAP = range(4)


@pytree
class Rows:
    """Stacks of blocks. With a mesh, each stack's leading axis is split over its devices."""

    stacks: tuple[Block, ...]
    mesh: Mesh | None = static(default=None)

    def expect(self, mixture: Mixture) -> Moments:
        """The E-step. Devices exchange only their sums."""
        if self.mesh is None:
            return expect(self.stacks, mixture)
        axes = self.mesh.axis_names
        return jax.shard_map(
            lambda stacks, mixture: jax.lax.psum(expect(stacks, mixture), axes),
            mesh=self.mesh,
            in_specs=(PartitionSpec(axes), PartitionSpec()),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(self.stacks, mixture)


class Summit(NamedTuple):
    """The best mixture that a climb evaluated."""

    mixture: Mixture
    log_likelihood: Scalar
    n_steps: Index
    converged: Bool[Array, ""]


class _Climb(NamedTuple):
    best: Summit
    phase: Index
    trial: Mixture
    #: The first plain iterate; during a leap, the plain iterate to fall back on.
    kept: Mixture
    cycle_start: Scalar
    longest_leap: Scalar


def step(rows: Rows, mixture: Mixture, constraints: Constraints) -> tuple[Mixture, Scalar]:
    """One plain EM iteration: the next mixture, and the log-likelihood of the given one."""
    moments = rows.expect(mixture)
    return maximise(moments, mixture, constraints), moments.log_likelihood


def _choose(condition: Array, chosen: Mixture, otherwise: Mixture) -> Mixture:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _extrapolate(path: tuple[Mixture, Mixture, Mixture], longest: Scalar) -> Mixture:
    """Leap along three iterates, in coordinates where every constraint is linear."""
    first, second, third = (
        point._replace(weights=jnp.sqrt(point.weights), scales=jnp.log(point.scales))
        for point in path
    )
    velocity = jax.tree.map(jnp.subtract, second, first)
    bend = jax.tree.map(lambda a, b, c: a - 2 * b + c, first, second, third)

    def squared_length(move: Mixture) -> Scalar:
        # Roughly the Fisher metric: free of units, and blind to components that are switched off.
        lengths = ((move.means / path[2].scales) ** 2 + 2 * move.scales**2).sum(1)
        if move.correlations is not None:
            lengths += (move.correlations**2).sum((1, 2))
        return 4 * (move.weights**2).sum() + (path[2].weights[1:] * lengths).sum()

    ratio = squared_length(velocity) / (squared_length(bend) + 1e-300)
    length = jnp.clip(jnp.sqrt(ratio), 1, longest)
    leap = jax.tree.map(lambda x, v, b: x + 2 * length * v + length**2 * b, first, velocity, bend)
    weights = leap.weights**2
    return leap._replace(weights=weights / weights.sum(), scales=jnp.exp(leap.scales))


@jax.jit
def climb(
    rows: Rows, start: Mixture, constraints: Constraints, max_steps: Index, tolerance: Scalar
) -> Summit:
    """Run at most `max_steps` iterations, until three in a row gain less than `tolerance`.

    The loop evaluates one mixture a turn, whatever its role, so EM is compiled only once.
    """

    def advance(state: _Climb) -> _Climb:
        best, phase = state.best, state.phase
        following, log_likelihood = step(rows, state.trial, constraints)
        improved = (phase != _START) & (log_likelihood >= best.log_likelihood)
        height = jnp.where(improved, log_likelihood, best.log_likelihood)
        converged = (phase == _LEAP) & ~(height - state.cycle_start > tolerance)
        leap = _extrapolate((state.kept, state.trial, following), state.longest_leap)
        trial = _choose((phase == _LEAP) & ~improved, state.kept, following)
        stretched = jnp.maximum(state.longest_leap * jnp.where(improved, 2, 0.25), 2)
        return _Climb(
            Summit(
                _choose(improved, state.trial, best.mixture), height, best.n_steps + 1, converged
            ),
            phase=jnp.where(phase == _LEAP, _FIRST, phase + 1),
            trial=_choose(phase == _SECOND, leap, trial),
            kept=_choose(phase == _SECOND, following, state.trial),
            cycle_start=jnp.where(phase == _LEAP, height, state.cycle_start),
            longest_leap=jnp.where(phase == _LEAP, jnp.minimum(stretched, 256), state.longest_leap),
        )

    def climbing(state: _Climb) -> Array:
        return ~state.best.converged & (state.best.n_steps < max_steps)

    lowest = jnp.array(-jnp.inf)
    nothing = Summit(start, lowest, jnp.array(0), jnp.array(False))
    state = _Climb(nothing, jnp.array(_START), start, start, lowest, jnp.array(4.0))
    return jax.lax.while_loop(climbing, advance, state).best


#: `climb` from a batch of starts at once, which is what fills an accelerator.
climb_together = jax.jit(jax.vmap(climb, in_axes=(None, 0, None, None, None)))
