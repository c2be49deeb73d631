"""Undo label switching (Stephens 2000), for draws whose number of clusters varies."""

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment

from jaxclust._posterior.partitions import (
    FlatDraws,
    LabelDraws,
    Labels,
    blocks,
    incidence,
    sample_of,
)

Membership = Float[np.ndarray, "rows clusters"]

_MOST_ROUNDS = 20
# Keeps the logarithm finite where a row has never been in a cluster.
_FLOOR = 1e-3


def relabel(
    draws: LabelDraws, labels: Labels, n_slots: int = 0, most_rounds: int = _MOST_ROUNDS
) -> tuple[Membership, Int[np.ndarray, "*draws slots"]]:
    """Match each draw's clusters with those of ``labels``, which are numbered from 0.

    Returns the share of draws that put each row in each cluster, and the cluster that each slot of
    each draw stands for: -1 if it is empty, in at least ``n_slots`` columns. The match is one to
    one as far as it can be; a draw's surplus clusters join whichever they are most like. With
    no rounds, the draws are matched with ``labels`` themselves, and not with their own mean.
    """
    n_rows, n_slots = len(labels), max(n_slots, int(draws.max()) + 1)
    estimate = np.eye(labels.max() + 1)[labels]
    sample, membership = sample_of(draws), estimate
    for _ in range(most_rounds):
        previous, membership = membership, _match_all(sample, membership, n_slots)[0]
        if np.abs(membership - previous).mean() < 1e-4:
            break
    membership, mapping = _match_all(draws.reshape(-1, n_rows), membership, n_slots)

    # The iterations are free to drift from the estimate's numbering.
    order = linear_sum_assignment(estimate.T @ membership, maximize=True)[1]
    renamed = np.append(np.argsort(order), -1).astype(np.int16)
    return membership[:, order], renamed[mapping].reshape(*draws.shape[:-1], n_slots)


def _match_all(
    draws: FlatDraws, membership: Membership, n_slots: int
) -> tuple[Membership, Int[np.ndarray, "draws slots"]]:
    """One of Stephens' iterations: match every draw with ``membership``, then average them."""
    surprise, n_clusters = -np.log(membership + _FLOOR), membership.shape[1]
    counts = np.zeros_like(membership)
    mapping = np.full((len(draws), n_slots), -1, np.int16)
    for block in blocks(len(draws), max(draws.shape[1], n_slots * n_clusters)):
        members, draw_of, slot_of = incidence(draws[block])
        matches = _match(members.T @ surprise, draw_of)
        mapping[block][draw_of, slot_of] = matches
        counts += members @ np.eye(n_clusters)[matches]
    return counts / len(draws), mapping


def _match(
    costs: Float[np.ndarray, "blocks clusters"], draw_of: Int[np.ndarray, " blocks"]
) -> Int[np.ndarray, " blocks"]:
    """The cheapest match in which each draw reaches as many different clusters as it can."""
    matches, sizes, n_clusters = costs.argmin(axis=1), np.bincount(draw_of), costs.shape[1]
    reached = np.zeros((len(sizes), n_clusters), bool)
    reached[draw_of, matches] = True
    regrets, ends = costs - costs.min(axis=1, keepdims=True), np.cumsum(sizes)
    for draw in np.flatnonzero(reached.sum(axis=1) < np.minimum(sizes, n_clusters)):
        start = ends[draw] - sizes[draw]
        own, clusters = linear_sum_assignment(regrets[start : ends[draw]])
        matches[start + own] = clusters
    return matches
