"""Moves of positive constants whose priors are the user's own."""

from collections.abc import Callable, Iterable
from typing import Any

from blackjax.base import SamplingAlgorithm

from jaxclust.models.contracts import Position, Scalar
from jaxclust.samplers.base import State, from_update
from jaxclust.samplers.compose import slice_block


def positive_slices(
    log_density: Callable[[Position], Scalar], names: Iterable[str]
) -> SamplingAlgorithm:
    """Slice-sample the logarithm of each named entry."""
    from numpyro.distributions.transforms import ExpTransform

    transforms = dict.fromkeys(names, ExpTransform())
    kernel: Any = slice_block(log_density, list(transforms), transforms, width=2.0)
    return from_update(lambda key, position: (kernel.step(key, State(position))[0].position, ()))
