"""Is there anything? The members' search, on the table and on references of one population.

Pooling alone finds clusters in any table (Senbabaoglu et al. 2014). A Gaussian reference has the
table's own factors' variances and tails, and a flat one is spread evenly along the first of them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy import special
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from jaxclust._auto.gaps import FLAT, separations
from jaxclust._auto.material import Material, Points, whitening
from jaxclust._auto.members import member_of
from jaxclust._auto.programs import search, ward
from jaxclust._posterior.partitions import Labels
from jaxclust._prepare.reduction import normal_scores

# The factors and the roundness of the mixtures that are tried.
_SHAPES = ((2, 0.03), (5, 0.03), (12, 0.03), (12, 1.0))
_FIRST_REFERENCES, _MOST_REFERENCES = 8, 32
# In standard deviations of the references: to beat the Gaussian's fit, and the flat one's gaps.
_OVER_GAUSSIAN, _OVER_FLAT = 4.0, 3.0
# Among many rows any slight departure from a Gaussian shows. Less than this a row is no evidence.
_NEGLIGIBLE_GAIN = 0.005

Figures = Float[np.ndarray, "tables shapes counts"]


def structure_of(material: Material, top: int) -> str:
    """One of "groups", "doubtful" and "none". It does not depend on the seed of the fit."""
    rng = np.random.default_rng(0)
    table = _scores(material, rng)

    def gaussian() -> list[Points]:
        if not material.codes.size:
            return _like(table, rng.standard_normal(table.shape))
        # Within one class the categories are independent, whatever the numbers do.
        mixing = np.linalg.qr(material.numbers, mode="r") / np.sqrt(material.n_rows)
        numbers = rng.standard_normal((material.n_rows, len(mixing))) @ mixing
        codes = rng.permuted(material.codes, axis=0)
        return _leading(_scores(replace(material, numbers=numbers, codes=codes), rng))

    def flat() -> list[Points]:
        noise = rng.standard_normal(table.shape)
        noise[:, 0] = special.ndtr(noise[:, 0])
        return _like(table, noise)

    def gains(tables: list[list[Points]]) -> Figures:
        likelihoods = _searched(tables, top, material.padded_factors)[1]
        return (likelihoods - likelihoods[:, :, :1])[:, :, _counts(top) - 1]

    def gaps(tables: list[list[Points]]) -> Figures:
        labels = _searched(tables, top, material.padded_factors)[0][:, :, _counts(top) - 1]
        return np.array(
            [
                [
                    [_widest_gap(points, partition, roundness) for partition in partitions]
                    for points, partitions, (_, roundness) in zip(own, found, _SHAPES, strict=True)
                ]
                for own, found in zip(tables, labels, strict=True)
            ]
        )

    floor = _NEGLIGIBLE_GAIN * material.n_rows
    if not _standing(gains, _leading(table), gaussian, _OVER_GAUSSIAN, floor) > _OVER_GAUSSIAN:
        return "none"
    has_gap = _standing(gaps, _leading(table), flat, _OVER_FLAT, 0.0) > _OVER_FLAT
    return "groups" if has_gap else "doubtful"


def _standing(
    figures: Callable[[list[list[Points]]], Figures],
    table: list[Points],
    reference: Callable[[], list[Points]],
    limit: float,
    floor: float,
) -> float:
    """The root mean square over the shapes of the table's excess, at the count where it is most.

    A few references settle a plain case.
    """
    found = figures([table])
    for wanted in (_FIRST_REFERENCES, _MOST_REFERENCES):
        found = np.vstack([found, figures([reference() for _ in range(wanted + 1 - len(found))])])
        variances = found[1:].var(axis=0, ddof=1)
        variances = (variances + variances.mean(axis=1, keepdims=True)) / 2 + floor**2
        scores = (found[0] - found[1:].mean(axis=0)) / np.sqrt(variances + np.finfo(float).tiny)
        standing = float(np.sqrt(np.mean(scores.clip(0) ** 2, axis=0)).max())
        if not limit / 2 < standing < 2 * limit:
            break
    return standing


def _counts(top: int) -> np.ndarray:
    return np.unique(np.geomspace(2, top, 10).round().astype(int))


def _searched(tables: list[list[Points]], top: int, n_factors: int) -> list[np.ndarray]:
    """The labels and the log-likelihoods, by table, shape and count."""
    members = [
        member_of(points, np.ones(len(points), bool), roundness)
        for table in tables
        for points, (_, roundness) in zip(table, _SHAPES, strict=True)
    ]
    starts = [ward(member, top) for member in members]
    paths = search(members, starts, top, max(n_factors, tables[0][-1].shape[1]))
    return [
        np.asarray(part).reshape(len(tables), len(_SHAPES), *part.shape[1:]) for part in paths[:2]
    ]


def _leading(scores: Points) -> list[Points]:
    """For each shape. One that learns its covariance starts from factors that are half whitened."""
    return [
        scores[:, :count] / scores[:, :count].std(axis=0) ** ((1 - roundness) / 2)
        for count, roundness in _SHAPES
    ]


def _like(table: Points, noise: Points) -> list[Points]:
    """For each shape, the noise with the table's variances and with tails as heavy as its."""
    sizes, references = np.linalg.norm(table, axis=0), []
    for shape, (count, _) in enumerate(_SHAPES):
        axes = np.linalg.qr(noise[:, :count] - noise[:, :count].mean(axis=0))[0]
        own, given = (np.linalg.norm(at[:, :count], axis=1) for at in (axes, table / sizes))
        ratios = np.sort(given / np.median(given))[own.argsort().argsort()] * np.median(own) / own
        axes *= np.where(own > np.median(own), ratios.clip(1), 1)[:, None]
        references.append(
            _leading(np.linalg.qr(axes - axes.mean(axis=0))[0] * sizes[:count])[shape]
        )
    return references


def _scores(material: Material, rng: np.random.Generator) -> Points:
    """The leading principal components."""
    values, n_rows = material.numbers.astype(float), material.n_rows
    if material.codes.size:
        values = np.hstack([values, hidden_normals(material, rng)])
    values -= values.mean(axis=0)
    most = min(max(_SHAPES)[0], max(2, n_rows // 4))
    if values.shape[1] < n_rows:
        axes = whitening(values)[:, :most]
        return values @ axes / np.linalg.norm(axes, axis=0)
    # A row that no other explains would have a factor of its own, so its excess is taken away.
    products = values @ values.T
    lift = np.trace(products) / n_rows * (1 + 1e-6 * np.eye(n_rows))
    unexplained = 1 / np.diag(np.linalg.inv(products + lift))
    products -= np.diag((unexplained - np.median(unexplained)).clip(0))
    products -= products.mean(axis=0)
    squares, axes = np.linalg.eigh(products - products.mean(axis=1, keepdims=True))
    kept = np.flatnonzero(squares > 1e-6 * squares[-1])[::-1][:most]
    return axes[:, kept] * np.sqrt(squares[kept])


def hidden_normals(
    material: Material, rng: np.random.Generator
) -> Float[np.ndarray, "rows categorical"]:
    """For each categorical column, normal numbers that it could be a cutting of.

    Its levels are put in their order along the table's first principal axis.
    """
    indicators, owners = material.levels
    centred = np.hstack([material.numbers / np.sqrt(2), indicators - indicators.mean(axis=0)])
    places = (centred @ whitening(centred)[:, 0]) @ indicators / indicators.sum(axis=0)
    columns = (indicators * places) @ np.eye(material.codes.shape[1])[owners]
    return normal_scores(np.where(np.isnan(material.codes), np.nan, columns), rng)


def _widest_gap(points: Points, labels: Labels, roundness: float) -> float:
    """Of all the ways to part the clusters in two, the surest gap between the nearest of them."""
    sizes = np.bincount(labels)
    kept = np.flatnonzero(sizes > 2)
    if len(kept) < 2:
        return 0.0
    widths = separations(points, labels, roundness)[np.ix_(kept, kept)]
    scores = np.log(widths.clip(1) / FLAT) * np.sqrt(np.minimum.outer(sizes[kept], sizes[kept]))
    lowest = scores.min()
    return lowest + hierarchy.linkage(squareform(scores - lowest, checks=False), "single")[-1, 2]
