"""Draws of every row's cluster, numbered as in ``labels_``."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxclust._posterior.partitions import spread, thin
from jaxclust._posterior.relabel import relabel
from jaxclust._results.attributes import (
    CONTAMINATION,
    draws_of,
    labels_of,
    result,
    with_contamination,
)

Draws = Int[np.ndarray, "draws rows"]


def chances_of(fit: Any) -> Float[np.ndarray, "rows clusters+1"]:
    """The memberships, and last that of no cluster. A fit that gives none is taken at its word."""
    labels, membership = labels_of(fit), result(fit, "membership_")
    if membership is None:
        return np.eye(labels.max() + 2)[labels]
    return with_contamination(membership)


def drawn_from(chances: Float[np.ndarray, "... kinds"], rng: np.random.Generator) -> np.ndarray:
    """One index along the last axis, whose entries need not sum to 1."""
    totals = chances.cumsum(axis=-1)
    return np.sum(totals <= rng.random((*totals.shape[:-1], 1)) * totals[..., -1:], axis=-1)


def label_draws(fit: Any, n_draws: int, rng: np.random.Generator) -> Draws:
    """The chains' own, for the rows that they saw. Any others follow their memberships."""
    labels, chances = labels_of(fit), chances_of(fit)
    draws, is_free = np.empty((n_draws, len(labels)), np.int16), np.ones(len(labels), bool)
    sampled, rows = draws_of(fit, "partitions").get("labels"), _sampled_rows(fit)
    if sampled is not None and rows is not None and labels[rows].max() >= 0:
        aligned = _aligned(thin(sampled, 4 * n_draws), labels[rows])
        draws[:, rows] = aligned[np.resize(spread(len(aligned), n_draws), n_draws)]
        is_free[rows] = False
    free = chances[is_free]
    for draw in draws if is_free.any() else ():
        draw[is_free] = drawn_from(free, rng)
    return np.where(draws == chances.shape[1] - 1, CONTAMINATION, draws).astype(np.int16)


def _sampled_rows(fit: Any) -> Int[np.ndarray, " sampled"] | None:
    names, seen = pd.Index(fit.row_names_), getattr(fit, "model_", fit).row_names_
    if len(seen) == len(names):
        return np.arange(len(names))
    return names.get_indexer(pd.Index(seen)) if names.is_unique else None


def _aligned(draws: Draws, labels: Int[np.ndarray, " rows"]) -> Draws:
    """Without the draws that join two of the clusters, which cannot say who is in which."""
    inside, n_slots = labels >= 0, int(draws.max()) + 2
    # Contamination gets a slot of its own, whose match is then ignored.
    mapping = relabel(draws[:, inside] + 1, labels[inside], n_slots)[1]
    aligned = np.where(draws < 0, CONTAMINATION, np.take_along_axis(mapping, draws + 1, axis=1))
    n_reached = np.array([len(np.unique(draw[draw >= 0])) for draw in aligned])
    return aligned[n_reached == n_reached.max()]
