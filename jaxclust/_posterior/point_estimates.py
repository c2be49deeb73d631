"""One partition to stand for the posterior."""

import numpy as np
from jaxtyping import Float
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from jaxclust._posterior.losses import ExpectedLoss
from jaxclust._posterior.partitions import LabelDraws, Labels, canonical, spread, thin, usual_width

METHODS = ("vi", "map", "least-squares")

# Draws are thinned so that neither they nor their contingency tables outgrow this.
_CELLS = 1_000_000
_FEWEST_DRAWS, _MOST_DRAWS = 100, 4000
_TREE_ROWS = 400
_N_STARTS = 3
_MOST_ROUNDS = 200
_ROUNDING = 1e-12
# Small clusters come and go, so only sizeable ones set a floor under the count.
_SIZEABLE_SHARE, _FEWEST_SIZEABLE_ROWS = 0.05, 3
_RARE, _COUNTED_DRAWS = 0.05, 500


def point_estimate(
    draws: LabelDraws,
    log_density: Float[np.ndarray, "*draws"],
    method: str = "vi",
    n_clusters: int | None = None,
) -> Labels:
    """Canonical labels, with exactly ``n_clusters`` clusters if that is given.

    "map" is the draw of highest density. "vi" and "least-squares" minimise the posterior expected
    variation of information (Wade and Ghahramani 2018) and Dahl's (2006) squared distance from the
    similarity matrix, by a local search that is not confined to the draws.

    Variation of information merges clusters that overlap much. Held to ``n_clusters``, it would
    make up the number with a token cluster of a few rows; least squares then takes its place.
    """
    if method not in METHODS:
        raise ValueError(f"The point estimate must be one of {METHODS}, not {method!r}.")
    n_rows = draws.shape[-1]
    if n_clusters is not None and not 1 <= n_clusters <= n_rows:
        raise ValueError(f"n_clusters must be between 1 and the {n_rows} rows, not {n_clusters}.")
    densest = _densest(draws, log_density, n_clusters)
    if method == "map" and n_clusters in (None, densest.max() + 1):
        return densest

    width = usual_width(draws)
    n_draws = int(np.clip(_CELLS // max(n_rows, width**2), _FEWEST_DRAWS, _MOST_DRAWS))
    loss = ExpectedLoss(thin(draws, n_draws), "vi" if method == "map" else method)
    if method == "map":
        return _resized(loss, densest, n_clusters)
    n_tried = 6 if n_rows * n_draws > 2 * _CELLS else 20
    starts = [
        *_best(loss, [densest, *_visited(loss, n_tried)], n_clusters),
        *_best(loss, _tree_cuts(loss, n_clusters, width, n_tried), n_clusters),
    ]
    ends = [_descend(loss, start, n_clusters is not None) for start in _different(starts)]
    best = min(ends, key=loss)
    if method == "vi" and n_clusters is not None and _has_token_cluster(loss, best):
        return point_estimate(draws, log_density, "least-squares", n_clusters)
    return best


def credible_estimate(
    draws: LabelDraws,
    log_density: Float[np.ndarray, "*draws"],
    method: str = "vi",
    n_clusters: int | None = None,
) -> Labels:
    """`point_estimate`, held to a number of clusters that the draws support.

    Left free, either loss gives a row that is torn between clusters a cluster of its own, and
    variation of information merges overlapping clusters that every draw keeps apart.
    """
    labels = point_estimate(draws, log_density, method, n_clusters)
    if n_clusters is not None or method == "map":
        return labels
    sizes = [np.bincount(draw) for draw in thin(draws, _COUNTED_DRAWS)]
    sizeable = max(_FEWEST_SIZEABLE_ROWS, _SIZEABLE_SHARE * len(labels))
    fewest = np.quantile([np.sum(row >= sizeable) for row in sizes], _RARE, method="lower")
    most = np.quantile([np.sum(row > 0) for row in sizes], 1 - _RARE, method="higher")
    count = int(np.clip(labels.max() + 1, fewest, most))
    return (
        labels if count == labels.max() + 1 else point_estimate(draws, log_density, method, count)
    )


def _has_token_cluster(loss: ExpectedLoss, labels: Labels) -> bool:
    """Whether its smallest cluster is at most half that of most draws."""

    def smallest(partition: Labels) -> int:
        sizes = np.bincount(partition)
        return int(sizes[sizes > 0].min()) if np.count_nonzero(sizes) > labels.max() else 0

    larger = np.array([smallest(draw) for draw in loss.partitions]) >= 2 * smallest(labels)
    return bool(loss.shares @ larger > 0.5)


def _densest(draws: LabelDraws, log_density: np.ndarray, n_clusters: int | None) -> Labels:
    """The draw of highest density, among those with ``n_clusters`` clusters if there are any."""
    order = np.argsort(-np.ravel(log_density), kind="stable")
    places = list(zip(*np.unravel_index(order, draws.shape[:-1]), strict=True))
    for place in places:
        if n_clusters in (None, np.count_nonzero(np.bincount(draws[place]))):
            return canonical(draws[place])
    return canonical(draws[places[0]])


def _visited(loss: ExpectedLoss, most: int) -> list[Labels]:
    commonest = np.argsort(-loss.shares, kind="stable")[: most // 2]
    chosen = np.union1d(commonest, spread(len(loss.shares), most // 2))
    return [canonical(labels) for labels in loss.partitions[chosen]]


def _tree_cuts(loss: ExpectedLoss, n_clusters: int | None, width: int, most: int) -> list[Labels]:
    """Cuts of the average-linkage tree of the similarities, which need not have been visited."""
    n_rows = loss.partitions.shape[1]
    if n_rows < 2:
        return []
    rows = np.sort(np.random.default_rng(0).permutation(n_rows)[:_TREE_ROWS])
    distances = squareform(np.maximum(1 - loss.similarity(rows), 0), checks=False)
    tree = hierarchy.linkage(distances, "average")
    counts = [n_clusters] if n_clusters else list(1 + spread(width + 2, most))
    cuts = _different([canonical(hierarchy.fcluster(tree, k, "maxclust")) for k in counts])
    return cuts if len(rows) == n_rows else [canonical(loss.extend(rows, cut)) for cut in cuts]


def _best(loss: ExpectedLoss, candidates: list[Labels], n_clusters: int | None) -> list[Labels]:
    def rank(labels: Labels) -> tuple[bool, float]:
        return n_clusters not in (None, labels.max() + 1), loss(labels)

    best = sorted(_different(candidates), key=rank)[:_N_STARTS]
    return [_resized(loss, labels, n_clusters) for labels in best]


def _different(candidates: list[Labels]) -> list[Labels]:
    return list({labels.tobytes(): labels for labels in candidates}.values())


def _resized(loss: ExpectedLoss, labels: Labels, n_clusters: int | None) -> Labels:
    """Merge clusters, or set single rows apart, at the least loss until there are enough."""
    while n_clusters is not None and (surplus := labels.max() + 1 - n_clusters) != 0:
        if surplus > 0:
            labels = _merged(labels, loss.of_merges(labels), most=max(1, surplus // 4))
        else:
            has_company = np.bincount(labels)[labels] > 1
            row = np.where(has_company, loss.of_moves(labels)[:, -1], np.inf).argmin()
            labels = canonical(np.where(np.arange(len(labels)) == row, -1, labels))
    return labels


def _descend(loss: ExpectedLoss, labels: Labels, keep_count: bool) -> Labels:
    """Move rows and merge clusters until neither lowers the loss."""
    for _ in range(_MOST_ROUNDS):
        better = _moved(loss, labels, keep_count)
        if better is None and not keep_count:
            changes = loss.of_merges(labels)
            if (gains := changes < -_ROUNDING).any():
                most = max(1, len(changes) // 8)
                better = _merged(labels, np.where(gains, changes, np.inf), most)
        if better is None:
            break
        labels = better
    return labels


def _moved(loss: ExpectedLoss, labels: Labels, keep_count: bool) -> Labels | None:
    """Move at once all rows that would gain alone; if that fails, the keener half, and so on."""
    changes, n_clusters = loss.of_moves(labels), labels.max() + 1
    if keep_count:
        changes[:, -1] = changes[np.bincount(labels)[labels] == 1] = 0
    targets, gains = changes.argmin(axis=1), -changes.min(axis=1)
    movers = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > _ROUNDING)]
    targets = np.where(targets == n_clusters, n_clusters + np.arange(len(labels)), targets)
    current = loss(labels) if movers.size else 0.0
    while movers.size:
        trial = labels.copy()
        trial[movers] = targets[movers]
        trial = canonical(trial)
        if (not keep_count or trial.max() + 1 == n_clusters) and loss(trial) < current:
            return trial
        movers = movers[: movers.size // 2]
    return None


def _merged(labels: Labels, changes: Float[np.ndarray, "clusters clusters"], most: int) -> Labels:
    """Merge up to ``most`` of the best pairs. They share no cluster, so their changes add."""
    names, changes = np.arange(len(changes)), changes.copy()
    for _ in range(most):
        pair = list(np.unravel_index(changes.argmin(), changes.shape))
        if np.isinf(changes.min()):
            break
        names[pair[1]] = pair[0]
        changes[pair] = changes[:, pair] = np.inf
    return canonical(names[labels])
