"""Blocks of columns that vary together. Each may hold a grouping of its own.

They come from the correlations alone. Chosen for the clusters that they give, they would beat the
references of one population even where there is only one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import stats
from scipy.sparse.csgraph import connected_components

from jaxclust._auto.material import Material, Points, size_of, whitening
from jaxclust._auto.references import hidden_normals
from jaxclust._posterior.partitions import Labels
from jaxclust._prepare.reduction import n_detectable_factors

_MOST_FACTORS, _ROWS_A_FACTOR, _N_TURNS = 14, 4, 50
# A narrow table's factor counts from this variance (Jolliffe 1972), so that one column can be one.
_LEAST_VARIANCE = 0.7
# The correlation of two factors' squared loadings from which they move the same columns.
_SHARING = 0.15
_N_SPARSE, _FEW_COLUMNS, _BY_CHANCE = 2, 40, 0.02
#: The share of a factor's variance that a partition explains if it holds that factor whole.
CLEAR = 0.75
# Of what a block explains of its best column, or of its best table.
_LEAST_PART = 1 / 3


class Block(NamedTuple):
    """`columns` are places in the input. `scores` are its factors, each of variance 1."""

    columns: Int[np.ndarray, " own"]
    scores: Points
    variance: float


def blocks_of(material: Material) -> list[Block]:
    """The leading factors, turned to move few columns each; those that share them are joined."""
    parts, tables = _parts(material)
    if sum(table.shape[1] for table in tables) == 1:
        return []
    count = min(
        sum(map(_n_factors, parts, tables)), _MOST_FACTORS, material.n_rows // _ROWS_A_FACTOR
    )
    weights = np.concatenate([np.full(at.shape[1], 1 / size_of(_short(at))) for at in tables])
    values = np.hstack(tables)
    weighted = values * weights
    axes = _leading_axes(weighted, max(count, 1))
    if material.is_wide:
        axes = np.linalg.qr(np.hstack([axes, _sparse_axes(weighted, axes)]))[0]
    scores = weighted @ axes @ _varimax(axes)
    scores /= scores.std(axis=0)
    loadings = np.linalg.pinv(scores) @ values
    with np.errstate(all="ignore"):
        sharing = np.atleast_2d(np.corrcoef(loadings**2)) > _SHARING
    n_blocks, owners = connected_components(sharing | _are_compatible(scores))
    sets = [owners == block for block in range(n_blocks)]
    explained = np.array([np.var(scores[:, own] @ loadings[own], axis=0) for own in sets])
    explained *= explained == explained.max(axis=0)
    columns = np.concatenate([own.columns for own in parts])
    views = np.repeat(np.arange(len(tables)), [at.shape[1] for at in tables])
    blocks = []
    for own, shares in zip(sets, explained, strict=True):
        is_own = shares > _LEAST_PART * shares.max()
        by_view = np.bincount(views, is_own * shares * weights**2)
        is_own &= (by_view > _LEAST_PART * by_view.max())[views]
        blocks += [Block(columns[is_own], scores[:, own], by_view.sum())] * bool(is_own.any())
    return blocks


def standard_columns(material: Material) -> tuple[Points, Int[np.ndarray, " used"]]:
    """Of all its tables, and their places in the input."""
    parts, tables = _parts(material)
    return np.hstack(tables), np.concatenate([own.columns for own in parts])


def _parts(material: Material) -> tuple[list[Material], list[Points]]:
    views = [(own, donors[:, 0]) for own, donors in material.views]
    views = views or [(material, np.arange(material.n_rows))]
    return [own for own, _ in views], [_standardised(*view) for view in views]


def best_cut(line: Float[np.ndarray, " rows"]) -> tuple[Labels, float]:
    """In two, and the share of the variance that this explains. `line` is centred."""
    order, sizes = np.argsort(line), np.arange(1, len(line))
    shares = np.cumsum(line[order])[:-1] ** 2 * len(line) / (sizes * sizes[::-1] * (line @ line))
    best = np.argmax(shares * (np.minimum(sizes, sizes[::-1]) > max(2, len(line) / 50)))
    return 1 * (line > line[order[best]]), float(shares[best])


def _are_compatible(scores: Points) -> Bool[np.ndarray, "factors factors"]:
    """Whether two clear cuts leave a corner empty, as markers of one grouping's classes do."""
    cuts, shares = map(np.array, zip(*map(best_cut, scores.T), strict=True))
    sides = np.array([cuts, 1 - cuts])
    found = np.einsum("air,bjr->abij", sides, sides)
    expected = np.einsum("ai,bj->abij", *[sides.sum(axis=2)] * 2) / len(scores)
    is_empty = stats.poisson.cdf(found, expected) < _BY_CHANCE
    is_empty &= found < _BY_CHANCE * len(scores)
    return is_empty.any(axis=(0, 1)) & (np.minimum.outer(shares, shares) > CLEAR)


def _sparse_axes(values: Points, axes: Points) -> Float[np.ndarray, "columns factors"]:
    """Among thousands of columns, a factor of a few is lost in the noise of all the others.

    It shows in the columns that still have high correlations once the `axes` are taken out.
    """
    scores = values @ axes
    rest = values - scores @ np.linalg.lstsq(scores, values)[0]
    rest = (rest / (np.linalg.norm(rest, axis=0) + 1e-300)).astype(np.float32)
    excess = (len(rest) - axes.shape[1]) * np.square(rest.T @ rest) - np.log(rest.shape[1])
    np.fill_diagonal(excess, 0)
    chosen = np.argsort(-excess.clip(0).sum(axis=0))[:_FEW_COLUMNS]
    count = min(_N_SPARSE, len(values) // _ROWS_A_FACTOR, len(chosen) - axes.shape[1])
    sparse = np.zeros((len(axes), max(count, 0)))
    sparse[chosen] = _leading_axes(rest[:, chosen], sparse.shape[1])
    return sparse


def _standardised(material: Material, rows: Int[np.ndarray, " rows"]) -> Points:
    values = material.numbers.astype(float)
    if material.codes.size:
        values = np.hstack([values, hidden_normals(material, np.random.default_rng(0))])
    values = values[rows]
    spreads = values.std(axis=0)
    return (values - values.mean(axis=0)) / (spreads + np.median(spreads) / 10 + 1e-300)


def _n_factors(part: Material, values: Points) -> int:
    if part.is_wide:
        return n_detectable_factors(values)
    variances = np.linalg.eigvalsh(values.T @ values)
    return int(np.sum(variances > _LEAST_VARIANCE * variances.mean()))


def _short(values: Points) -> Points:
    """With the same products of rows, and no more columns than rows."""
    return np.linalg.qr(values.T, mode="r").T if values.shape[1] > len(values) else values


def _leading_axes(values: Points, count: int) -> Float[np.ndarray, "columns factors"]:
    is_wide = values.shape[1] > len(values)
    axes = values.T @ whitening(values.T)[:, :count] if is_wide else whitening(values)[:, :count]
    return axes / np.linalg.norm(axes, axis=0)


def _varimax(axes: Float[np.ndarray, "columns factors"]) -> Float[np.ndarray, "factors factors"]:
    """Kaiser's (1958) rotation. The axes have one length, so their scores may be correlated."""
    turn = np.eye(axes.shape[1])
    for _ in range(_N_TURNS):
        turned = axes @ turn
        squares = turned * turned
        left, _, right = np.linalg.svd(axes.T @ (turned * (squares - squares.mean(axis=0))))
        turn = left @ right
    return turn
