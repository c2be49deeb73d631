"""From the modes that a search found to guides for the chains' jumps."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxclust._search.modes import AnyMode, Labels, best_first, differing
from jaxclust.samplers._mode_jumps import Guides

#: The same for every table, so that they share compiled code. The last is the one with no anchors.
N_GUIDES = 8
_BLIND_ROWS = 0.3  # rows a proposal that go anywhere, so that no partition near a mode is cut off


def guiding(modes: Sequence[AnyMode]) -> list[AnyMode]:
    """The best modes and the most different ones, repeated if need be."""
    chosen = best_first(differing(modes, N_GUIDES // 2))
    chosen += [mode for mode in modes if not any(mode is other for other in chosen)]
    return [chosen[place % len(chosen)] for place in range(N_GUIDES - 1)]


def guides_to(
    modes: Sequence[Any],
    row_weights: Callable[[Any], Float[np.ndarray, "items clusters+1"]],
    n_slots: int,
) -> Guides:
    """For jumps of the labels alone. `row_weights` are each row's, given the rest of a mode."""
    n_items, n_guides = len(modes[0].labels), len(modes) + 1
    anchors = np.full((n_guides, n_slots), -1)
    chances = np.zeros((n_guides, n_items, n_slots + 1))
    chances[-1, :, -1] = 1
    for place, mode in enumerate(modes):
        own, rows = _anchored(mode.labels, row_weights(mode))
        anchors[place, : len(rows)] = rows
        chances[place][:, [*range(len(rows)), -1]] = own
    # Half the proposals go where the mass seems to be, and half look at every mode alike.
    likely = np.append(special.softmax([mode.score / 2 for mode in modes]), 0)
    with np.errstate(divide="ignore"):
        parts: Any = np.log((likely + 1 / n_guides) / 2), anchors, np.log(chances), {}
    return Guides(*parts)


def _anchored(
    labels: Labels, log_weights: Float[np.ndarray, "items clusters+1"]
) -> tuple[Float[np.ndarray, "items clusters+1"], Labels]:
    """The rows' chances, and the surest row of each cluster, which is made certain."""
    blind, n_sides = _BLIND_ROWS / len(labels), log_weights.shape[1]
    chances = (1 - blind) * special.softmax(log_weights, axis=1) + blind / n_sides
    members = labels[:, None] == np.arange(n_sides - 1)
    anchors = np.where(members, special.log_softmax(log_weights, axis=1)[:, :-1], -np.inf).argmax(0)
    chances[anchors] = np.eye(n_sides)[:-1]
    return chances, anchors
