"""Draws of the clusters given an outcome as well.

Draws that ignore the outcome mix the clusters, and so shrink every difference between them just as
hard labels do (Bolck et al. 2004). Here each draw starts a short Gibbs chain over the labels and
the outcome's law in each cluster, with the memberships as the prior (compare Bakk and Kuha 2018).
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxclust._results.draws import Draws, drawn_from

Chances = Float[np.ndarray, "rows kinds"]
#: From draws of the labels, the likelihood of some rows' outcomes under a law drawn for each.
Outcome = Callable[[Draws, np.ndarray], Float[np.ndarray, "draws some kinds"]]

_N_SWEEPS, _SURE = 30, 1e-3


def given_outcome(
    draws: Draws, chances: Chances, outcome: Outcome, rng: np.random.Generator
) -> Draws:
    """`draws` index the columns of `chances`."""
    if not (rows := np.flatnonzero(chances.max(axis=1) < 1 - _SURE)).size:
        return draws
    draws, priors = draws.copy(), _as_in_each_draw(draws[:, rows], chances[rows])
    for _ in range(_N_SWEEPS):
        draws[:, rows] = drawn_from(priors * outcome(draws, rows).clip(1e-200), rng)
    return draws


def of_levels(codes: Int[np.ndarray, " rows"], n_kinds: int, rng: np.random.Generator) -> Outcome:
    """Each cluster has its own shares of the levels. A number's levels are its quantiles."""
    n_levels = codes.max() + 1

    def likelihood(draws: Draws, rows: np.ndarray) -> np.ndarray:
        counts = sums_by_draw(codes * n_kinds + draws, n_levels * n_kinds)
        shares = rng.gamma(counts.reshape(-1, n_levels, n_kinds) + 0.5)
        return (shares / shares.sum(axis=1, keepdims=True))[:, codes[rows]]

    return likelihood


def of_survival(
    times: Float[np.ndarray, " rows"],
    events: Bool[np.ndarray, " rows"],
    n_kinds: int,
    rng: np.random.Generator,
) -> Outcome:
    """Proportional hazards, over Breslow's baseline."""
    distinct, places = np.unique(times, return_inverse=True)
    deaths, rates = np.bincount(places, events), np.ones((1, n_kinds))

    def likelihood(draws: Draws, rows: np.ndarray) -> np.ndarray:
        nonlocal rates
        own = np.take_along_axis(np.broadcast_to(rates, (len(draws), n_kinds)), draws, axis=1)
        leaving = sums_by_draw(np.broadcast_to(places, draws.shape), len(distinct), own)
        hazards = np.cumsum(deaths / leaving[:, ::-1].cumsum(axis=1)[:, ::-1], axis=1)[:, places]
        seen, expected = (sums_by_draw(draws, n_kinds, at) for at in (events, hazards))
        rates = rng.gamma(seen + 0.5) / (expected + 0.5)
        risks = rates[:, None]
        return np.where(events[rows, None], risks, 1) * np.exp(-risks * hazards[:, rows, None])

    return likelihood


def sums_by_draw(
    groups: Draws, n_groups: int, weights: np.ndarray | None = None
) -> Float[np.ndarray, "draws groups"]:
    cells = groups + n_groups * np.arange(len(groups))[:, None]
    weights = None if weights is None else np.broadcast_to(weights, groups.shape).ravel()
    return np.bincount(cells.ravel(), weights, len(groups) * n_groups).reshape(-1, n_groups)


def _as_in_each_draw(draws: Draws, chances: Chances) -> Float[np.ndarray, "draws rows kinds"]:
    """The memberships with the borders where each draw has them, since rows cross them together."""
    sizes = sums_by_draw(draws, chances.shape[1]) + 0.5
    priors = np.tile(chances, (len(draws), 1, 1))
    for _ in range(10):
        priors *= (sizes / (priors.sum(axis=1) + 0.5))[:, None]
        priors /= priors.sum(axis=2, keepdims=True)
    return priors
