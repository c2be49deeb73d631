"""Draw the members. Each has its own resample of the rows and columns, and its own choices.

Whatever analysts would choose differently is drawn here, and not decided.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.stats import qmc

from jaxclust._auto.material import Material, Points, size_of, whitening
from jaxclust.models._members import Member

_SHARE_OF_ROWS, _SHARE_OF_CATEGORIES_LEFT_OUT = 0.8, 0.15
# Columns' random weights vary no more than this many would, and no member has fewer.
_FEWEST_COLUMNS = 64
_FEWEST_FACTORS, _EVENNESS_OF_TABLES = 5, 4
_LESS_ROUND = 15
# The prior on a categorical column's shares is worth this many rows.
_PRIOR_ROWS = 4
#: The pooling under which every cluster has the shared covariance.
TIED = 1e4


class Choices(NamedTuple):
    """Each is drawn from 0 to 1."""

    columns: float
    standardising: float
    factors: float
    whitening: float
    unit_length: float
    roundness: float
    pooling: float


def draw_members(material: Material, numbers: Any, seed: int, fewest_rows: int) -> list[Member]:
    """A member depends only on the seed and its number. Their choices are spread evenly."""
    sobol = qmc.Sobol(len(Choices._fields), rng=seed)
    points = sobol.random_base2(int(np.ceil(np.log2(max(numbers) + 1))))[numbers]
    n_chosen = max(round(_SHARE_OF_ROWS * material.n_rows), fewest_rows)
    return [
        _draw(material, Choices(*point), n_chosen, np.random.default_rng([seed, number]))
        for number, point in zip(numbers, points, strict=True)
    ]


def member_of(
    points: Points,
    chosen: Bool[np.ndarray, " rows"],
    roundness: float,
    is_narrow: bool = False,
    pooling: float = TIED,
    levels: tuple[Float[np.ndarray, "rows levels"], Int[np.ndarray, " levels"]] | None = None,
) -> Member:
    """In single precision, with its points centred and scaled."""
    indicators, owners = levels or (points[:, :0], np.zeros(0, int))
    points = points - points[chosen].mean(axis=0)
    points /= np.sqrt(np.sum(points[chosen] ** 2) / max(points[chosen].size, 1)) or 1
    prior = _PRIOR_ROWS * (indicators.sum(axis=0) + 1) / len(indicators)
    numbers = points, indicators, prior, roundness, pooling
    parts: Any = [np.ones(points.shape[1], bool), chosen, np.asarray(owners, np.int32)]
    parts += [*(np.asarray(one, np.float32) for one in numbers), np.bool_(is_narrow), True]
    return Member(*parts)


def _draw(material: Material, choices: Choices, n_chosen: int, rng: np.random.Generator) -> Member:
    chosen = rng.permutation(material.n_rows) < n_chosen
    known = None if material.known is None else material.known.astype(np.int32)
    chosen |= False if known is None else known >= 0
    points = _factors(material, chosen, choices, rng) if material.spreads.size else material.numbers
    indicators, owners = material.levels
    left_out = rng.random((material.codes.shape[1],)) < _SHARE_OF_CATEGORIES_LEFT_OUT
    indicators = indicators * (~left_out[owners] | left_out.all())
    # A narrow table's factors differ widely in variance, and a sphere would hide the least.
    roundness = _between(0.05, 1, choices.roundness) / (1 if material.is_wide else _LESS_ROUND)
    pooling, levels = _between(5, 50, choices.pooling), (indicators, owners)
    member = member_of(points, chosen, roundness, not material.is_wide, pooling, levels)
    return replace(member, known=known)


def _factors(
    material: Material,
    chosen: Bool[np.ndarray, " rows"],
    choices: Choices,
    rng: np.random.Generator,
) -> Points:
    """The principal components of some of the columns, under random weights."""
    points, most = _scores(material, choices, rng), material.most_factors
    points -= points[chosen].mean(axis=0)
    count = min(int(_between(min(most, _FEWEST_FACTORS), most + 1, choices.factors)), most)
    axes = whitening(points[chosen])[:, :count]
    points = points @ axes * np.linalg.norm(axes, axis=0) ** (0.6 * choices.whitening - 1)
    if material.is_wide and choices.unit_length > 0.5 and count > 2:
        points /= np.linalg.norm(points, axis=1, keepdims=True) + np.finfo(float).tiny
    return points


def _scores(material: Material, choices: Choices, rng: np.random.Generator) -> Points:
    """Of several tables each gets a random weight, and a row that lacks one a random donor."""
    if material.views:
        parts = []
        for own, donors in material.views:
            rows = donors[np.arange(len(donors)), rng.integers(donors.shape[1], size=len(donors))]
            points = _scores(own, choices, rng)[rows]
            parts.append(points * np.sqrt(rng.gamma(_EVENNESS_OF_TABLES)) / size_of(points))
        return np.hstack(parts)
    n_columns = material.spreads.size
    kept = slice(max(_FEWEST_COLUMNS, int(_between(0.15, 1, choices.columns) * n_columns)))
    weights = np.sqrt(rng.gamma(max(1, _FEWEST_COLUMNS / n_columns), size=n_columns))
    weights *= (material.spreads + material.spreads.mean() / 10) ** (0.5 - choices.standardising)
    weights = weights[kept, None].astype(np.float32)
    loadings = weights * material.loadings[kept]
    return material.numbers[:, kept] @ (weights * loadings) @ whitening(loadings)


def _between(low: float, high: float, place: float) -> float:
    return low * (high / low) ** place
