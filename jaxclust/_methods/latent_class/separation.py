"""Fuse classes that no gap separates."""

from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxclust.models._latent_classes import Cells

Labels = Int[np.ndarray, " rows"]

#: The separation of the two halves of a uniform distribution, which is on the verge of having two
#: modes. The halves of a normal one have 7.
GAP = 12.0
_FEWEST_ROWS = 3
_LEAST_VARIANCE = 1e-3


def fused(
    cells: Cells, chosen: Bool[np.ndarray, " columns"], labels: Labels, is_wary: bool = True
) -> Labels:
    """Join the two least separated groups until a gap lies between all that remain.

    If it `is_wary`, a gap must show on both scales of the counts: their logarithms leave one above
    zero, and their roots one before a long tail. And since thin slices of one cluster lie right at
    `GAP`, once any are joined, more than two groups must exceed it by a standard error.
    """
    n_coded = int(chosen[: cells.codes.shape[1]].sum())
    scales = [np.sqrt, np.log] if is_wary and cells.counts.size else [np.sqrt]
    tables = [
        np.hstack([cells.codes, cells.continuous, scale(cells.counts + 1)])[:, chosen]
        for scale in scales
    ]
    n_classes = len(np.unique(labels))
    labels, known = labels.copy(), dict[tuple[int, int], float]()
    while len(groups := np.unique(labels)) > 1:
        for first, second in combinations(groups, 2):
            if (first, second) not in known:
                rows = (labels == first) | (labels == second)
                sides = labels[rows] == second
                known[first, second] = min(
                    separation(table[rows], n_coded, sides) for table in tables
                )
        sizes = np.bincount(labels)
        strays = [pair for pair in known if sizes[list(pair)].min() < _FEWEST_ROWS]
        errors = is_wary and 2 < len(groups) < n_classes
        near = [pair for pair in known if known[pair] <= GAP + errors * _error(sizes[list(pair)])]
        if not (strays or near):
            break
        closest = min(strays or near, key=known.__getitem__)
        labels[labels == closest[1]] = closest[0]
        known = {pair: found for pair, found in known.items() if not {*pair} & {*closest}}
    return np.unique(labels, return_inverse=True)[1]


def _error(sizes: Int[np.ndarray, " 2"]) -> float:
    """The standard error of a separation of `GAP` between two normal groups."""
    return float(np.sqrt(4 * GAP * np.sum(1 / sizes) + 2 * GAP**2 / sizes.sum()))


def separation(
    columns: Float[np.ndarray, "rows columns"], n_coded: int, second: Bool[np.ndarray, " rows"]
) -> float:
    """The squared distance of two groups along their discriminant, in variances within them.

    The first `n_coded` columns are categorical. Levels are always apart, so each is read as a
    stretch of a hidden normal, and the column that differs most is left out: another may copy it.
    """
    scores, hidden = columns.copy(), np.zeros(columns.shape[1])
    for column in range(n_coded):
        scores[:, column], hidden[column] = _normal_scores(columns[:, column], second)
    groups = [scores[rows] for rows in (~second, second)]
    sizes, counts = np.array([*map(len, groups)]), np.array([np.isfinite(g).sum(0) for g in groups])
    means = np.array([np.nansum(group, axis=0) for group in groups]) / np.maximum(counts, 1)
    residuals = [np.nan_to_num(group - mean) for group, mean in zip(groups, means, strict=True)]
    covariances = np.array([part.T @ part / len(part) for part in residuals])
    # A missing cell adds nothing to a row's score, so each column's part is scaled to match.
    seen = (counts / sizes[:, None]).mean(axis=0) * counts.all(axis=0)
    difference = seen * (means[1] - means[0])
    covariances += np.diag(seen * hidden + _LEAST_VARIANCE * difference**2 + 1e-12)
    within = covariances.mean(axis=0)
    used = np.ones(len(within), bool)
    if n_coded:
        used[np.argmax((difference**2 / np.diag(within))[:n_coded])] = False

    by_chance = used.sum() * np.sum(1 / sizes)
    trust = max(1 - by_chance / 4, 0)  # In the correlations: none without more rows than columns.
    shrunk = trust * within + (1 - trust) * np.diag(np.diag(within))
    weights = np.zeros(len(within))
    weights[used] = np.linalg.solve(shrunk[np.ix_(used, used)], difference[used])
    # A tail cut from a normal is narrow, and a few outliers are few: neither mean alone would do.
    variances = covariances @ weights @ weights
    spread = max(variances.mean(), np.average(variances, weights=sizes))
    return float((weights @ difference) ** 2 / (spread or 1) - by_chance)


def _normal_scores(codes: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean of each level's stretch, and the variance left within the stretches.

    The levels are ordered by how much they favour the second group.
    """
    seen = ~np.isnan(codes)
    places = np.where(seen, codes, 0).astype(int)
    shares = [
        np.bincount(places, seen & rows) / max(np.sum(seen & rows), 1) + 1e-9
        for rows in (~second, second)
    ]
    order = np.argsort(shares[1] / shares[0], kind="stable")
    masses = (shares[0] + shares[1])[order] / np.sum(shares)
    heights = np.exp(-(special.ndtri(np.cumsum(masses)[:-1]) ** 2) / 2) / np.sqrt(2 * np.pi)
    means = -np.diff(heights, prepend=0, append=0) / masses
    return np.where(seen, means[np.argsort(order)][places], np.nan), 1 - masses @ means**2
