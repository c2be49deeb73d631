"""Whether chains give the same probabilities: of rows sharing a cluster, and of variables."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxclust._posterior.partitions import (
    blocks,
    canonical,
    incidence,
    sample_of,
    similarity,
    spread,
)

ChainLabels = Int[np.ndarray, "chains draws rows"]

# A difference from the pooled probability this small changes no conclusion, and this large does.
_NEGLIGIBLE, _INEXCUSABLE = 0.05, 0.2
# Slow mixing is no excuse: a chain counts as this many independent draws, and as this share of
# its length, at the least.
_LEAST_EFFECTIVE, _LEAST_EFFICIENCY = 100, 0.05
_COMPARED_ROWS, _COMPARED_DRAWS, _N_BATCHES = 300, 1000, 10
_MOST_LANDMARKS = 50


def similarity_gap(draws: ChainLabels) -> dict[str, Any]:
    """Each probability's error is measured from batches of draws within the chains."""
    n_chains, n_draws, n_rows = draws.shape
    rows = _rows_to_compare(draws)
    pairs, places = np.triu_indices(len(rows)), spread(n_draws, _COMPARED_DRAWS)
    batches = np.array_split(places, min(_N_BATCHES, len(places)))
    shares = np.array(
        [[similarity(chain[np.ix_(at, rows)])[pairs] for at in batches] for chain in draws]
    )
    measured = shares.var(axis=1, ddof=1).mean(axis=0) / len(batches)
    shares = shares.mean(axis=1)
    variance = _variance_of_one_draw(shares)
    variance = np.maximum(np.minimum(measured, variance / _least(n_draws)), variance / len(places))
    return _gap(shares, variance, n_chains * max(n_rows, shares.shape[1]))


def inclusion_gap(
    shares: Float[np.ndarray, "chains columns"], n_draws: int, n_effective: float
) -> dict[str, Any]:
    """Only the chains' means are kept, so `n_effective`, for one chain, comes from its traces."""
    n_effective = max(min(n_effective, n_draws), _least(n_draws))
    return _gap(shares, _variance_of_one_draw(shares) / n_effective, shares.size)


def _least(n_draws: int) -> float:
    return max(min(n_draws, _LEAST_EFFECTIVE), _LEAST_EFFICIENCY * n_draws)


def _variance_of_one_draw(shares: Float[np.ndarray, "chains events"]) -> np.ndarray:
    pooled = np.clip(shares.mean(axis=0), 0, 1)
    return pooled * (1 - pooled)


def _gap(
    shares: Float[np.ndarray, "chains events"],
    variance: Float[np.ndarray, " events"],
    n_comparisons: int,
) -> dict[str, Any]:
    """The widest difference between chains' probabilities, and whether chance explains them all.

    Chance is the largest error expected among this many, given each chain's `variance`.
    """
    error = np.sqrt(variance * (1 - 1 / len(shares)))
    allowed = _NEGLIGIBLE + np.sqrt(2 * np.log(2 * max(n_comparisons, 1))) * error
    agrees = np.abs(shares - shares.mean(axis=0)) <= np.minimum(allowed, _INEXCUSABLE)
    return {"largest": float(np.ptp(shares, axis=0).max(initial=0)), "agrees": bool(agrees.all())}


def _rows_to_compare(draws: ChainLabels) -> Int[np.ndarray, " kept"]:
    """The rows that the chains dispute most, a firm row of each cluster, and others at random."""
    n_rows = draws.shape[-1]
    if n_rows <= _COMPARED_ROWS:
        return np.arange(n_rows)
    landmarks = np.minimum(canonical(draws[0, -1]), _MOST_LANDMARKS)
    profiles = [_similarity_to_clusters(chain, landmarks) for chain in draws]
    calmest_first = np.argsort(np.ptp(profiles, axis=0).max(axis=1), kind="stable")
    firm = calmest_first[np.unique(landmarks[calmest_first], return_index=True)[1]]
    chosen = np.union1d(calmest_first[-_COMPARED_ROWS // 2 :], firm)
    others = np.random.default_rng(0).permutation(np.setdiff1d(np.arange(n_rows), chosen))
    return np.append(chosen, others[: _COMPARED_ROWS - len(chosen)])


def _similarity_to_clusters(
    chain: Int[np.ndarray, "draws rows"], landmarks: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "rows clusters"]:
    """Each row's mean similarity to the rows of each cluster, with no rows x rows matrix."""
    n_rows, kept = len(landmarks), sample_of(chain)
    means = sparse.csr_array((1 / np.bincount(landmarks)[landmarks], (landmarks, range(n_rows))))
    total = np.zeros(means.shape[::-1], np.float32)
    for block in blocks(len(kept), n_rows):
        members = incidence(kept[block])[0]
        total += members @ (means @ members).toarray().T
    return total / len(kept)
