"""Simulated tables for `AutoClustering`: single populations, and clusters of many kinds."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from benchmarks.common.simulations import Simulation, kim_simulation, sparse_simulation

Values = Float[np.ndarray, "rows columns"]
Labelled = tuple[Values, Int[np.ndarray, " rows"]]
Generator = np.random.Generator


def _factors(rng: Generator, n_rows: int, n_columns: int, n_factors: int) -> Values:
    common = rng.normal(size=(n_rows, n_factors)) @ rng.normal(size=(n_factors, n_columns))
    return common + rng.normal(size=(n_rows, n_columns))


def _heavy(rng: Generator, values: Values, freedom: float) -> Values:
    return values / np.sqrt(rng.chisquare(freedom, (len(values), 1)) / freedom)


def _flat(rng: Generator, n_rows: int, n_columns: int, length: float = 1) -> Values:
    line = np.outer(rng.uniform(-1, 1, n_rows) * 3**0.5, rng.normal(0, length, n_columns // 3))
    return rng.normal(size=(n_rows, n_columns)) + np.pad(
        line, ((0, 0), (0, n_columns - line.shape[1]))
    )


def _among_noise(rng: Generator, values: Values, n_columns: int) -> Values:
    return np.hstack([values, rng.normal(size=(len(values), n_columns - values.shape[1]))])


def _shifted(rng: Generator, values: Values, sizes: list[int], shift: float) -> Labelled:
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return values + shift * rng.normal(size=(len(sizes), values.shape[1]))[labels], labels


def equidistant(rng: Generator, sizes: list[int], n_columns: int, distance: float) -> Labelled:
    """Standard normal clusters whose means are all `distance` apart."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    means = np.eye(n_columns)[labels] * distance / np.sqrt(2)
    return means + rng.normal(size=means.shape), labels


def correlated_simulation(seed: int) -> Simulation:
    """Three clusters on 20 columns that share two factors within them, among 480 of noise."""
    rng = np.random.default_rng(seed)
    informative, labels = _shifted(rng, _factors(rng, 90, 20, 2), [30] * 3, 1.5)
    return Simulation(_among_noise(rng, informative, 500), labels, np.arange(500) < 20)


def _parallel(rng: Generator) -> Labelled:
    labels = np.arange(200) // 100
    values = rng.normal(size=(200, 5)) * [8, 1, 3, 1, 1] + np.outer(labels, [0, 6, 0, 0, 0])
    return values @ np.linalg.qr(rng.normal(size=(5, 5)))[0], labels


def _unlike(rng: Generator) -> Labelled:
    labels = np.repeat(np.arange(3), [100, 60, 40])
    roots = rng.normal(size=(3, 5, 5)) * np.array([0.2, 0.4, 0.7])[:, None, None]
    spread = np.einsum("ra,rab->rb", rng.normal(size=(200, 5)), roots[labels])
    return spread + 2 * rng.normal(size=(3, 5))[labels], labels


def _changed(table: Labelled, change: Callable[[Values], Values]) -> Labelled:
    return change(table[0]), table[1]


def _gaps(rng: Generator, table: Labelled, share: float) -> Labelled:
    return _changed(table, lambda x: np.where(rng.random(x.shape) < share, np.nan, x))


def _counts(rng: Generator, logs: Values) -> Values:
    return rng.poisson(np.exp(rng.normal(3, 1.5, logs.shape[1]) + logs / 4)).astype(float)


def _expression(rng: Generator, n_factors: int = 3) -> Values:
    """Log expression of one population: gene levels, shared factors and uneven noise."""
    common = 0.25 * rng.normal(size=(60, n_factors)) @ rng.normal(size=(n_factors, 1000))
    return (
        rng.normal(4, 1.5, 1000)
        + common
        + rng.normal(size=(60, 1000)) * rng.uniform(0.2, 0.6, 1000)
    )


def _sequenced(rng: Generator, depths: Float[np.ndarray, " rows"], n_factors: int = 3) -> Values:
    return rng.poisson(np.exp(_expression(rng, n_factors) - 1) * depths[:, None]).astype(float)


def _with_outliers(rng: Generator, values: Values) -> Values:
    values[:3] += rng.uniform(0.7, 2, (3, 1)) * rng.normal(size=(3, values.shape[1]))
    return values


def faint_groups(rng: Generator) -> Labelled:
    """Three groups, 100 x 2000, shifted a little on 200 columns, under three weak factors."""
    values, groups = rng.normal(size=(100, 2000)), np.arange(100) % 3
    values[:, :200] += 0.42 * rng.normal(size=(3, 200))[groups]
    scores, loadings = rng.normal(size=(100, 3)), 0.25 * rng.normal(size=(3, 2000))
    return values + scores @ (loadings * (rng.random((3, 2000)) < 0.1)), groups


_HALVES = np.arange(60) % 2

SPARSE: dict[str, Callable[[int], Simulation]] = {
    "Kim et al., 15 x 1000": kim_simulation,
    "weak shifts, 100 x 2000": sparse_simulation,
    "correlated, 90 x 500": correlated_simulation,
}

GAUSSIAN_POPULATIONS: dict[str, Callable[[Generator], Values]] = {
    "pure noise, 60 x 1000": lambda rng: rng.normal(size=(60, 1000)),
    "five factors, 60 x 1000": lambda rng: _factors(rng, 60, 1000, 5),
    "unequal scales, 60 x 1000": lambda rng: rng.normal(size=(60, 1000)) * rng.lognormal(size=1000),
}

OTHER_POPULATIONS: dict[str, Callable[[Generator], Values]] = {
    "noise, 60 x 5": lambda rng: rng.normal(size=(60, 5)),
    "two factors, 60 x 5": lambda rng: _factors(rng, 60, 5, 2),
    "t(3), 60 x 5": lambda rng: _heavy(rng, rng.normal(size=(60, 5)), 3),
    "t(3) cells, 60 x 1000": lambda rng: rng.standard_t(3, (60, 1000)),
    "t(3) with five factors, 60 x 1000": lambda rng: _heavy(rng, _factors(rng, 60, 1000, 5), 3),
    "one factor in 10 columns, 60 x 1000": lambda rng: _among_noise(
        rng, _factors(rng, 60, 10, 1), 1000
    ),
    "log-normal, 200 x 5": lambda rng: rng.lognormal(0, 0.7, (200, 5)),
    "exponential, 200 x 5": lambda rng: rng.exponential(size=(200, 5)),
    "log-normal cells, 60 x 1000": lambda rng: rng.lognormal(0, 0.7, (60, 1000)),
    "flat gradient, 60 x 1000": lambda rng: _flat(rng, 60, 1000),
    "flat gradient, 200 x 6": lambda rng: _flat(rng, 200, 6, 4),
    "uniform, 200 x 5": lambda rng: rng.random((200, 5)),
}

#: One population each, 60 x 1000, as laboratories measure it.
MEASURED_POPULATIONS: dict[str, Callable[[Generator], Values]] = {
    "counts at two depths": lambda rng: _sequenced(rng, 1.0 + 3 * _HALVES),
    "counts at any depth, no factors": lambda rng: _sequenced(rng, rng.lognormal(0, 0.6, 60), 0),
    "logged counts at two depths": lambda rng: np.log2(1 + _sequenced(rng, 1.0 + 2 * _HALVES)),
    "logs at two brightnesses": lambda rng: _expression(rng) + _HALVES[:, None],
    "ratios with offsets, no factors": lambda rng: (
        rng.normal(size=(60, 1000)) + 2 * _HALVES[:, None]
    ),
    "intensities at two brightnesses": lambda rng: np.exp(_expression(rng) + _HALVES[:, None]),
    "three outlying samples": lambda rng: _with_outliers(rng, _expression(rng)),
    "noisier samples": lambda rng: (
        _expression(rng) + rng.normal(size=(60, 1000)) * rng.lognormal(-1, 0.5, (60, 1))
    ),
    "a floor under a third of the cells": lambda rng: np.maximum(_expression(rng), 3.3),
    "one strong gradient": lambda rng: (
        _expression(rng, 1) + rng.normal(size=(60, 1)) * rng.normal(0, 0.6, 1000)
    ),
}

CLUSTERED: dict[str, Callable[[Generator], Labelled]] = {
    "parallel and long, 200 x 5": _parallel,
    "unlike covariances, 200 x 5": _unlike,
    "a cluster of 3%, 200 x 5": lambda rng: equidistant(rng, [194, 6], 5, 8),
    "t(3) clusters, 200 x 5": lambda rng: _shifted(
        rng, _heavy(rng, rng.normal(size=(200, 5)), 3), [80, 70, 50], 4
    ),
    "log-normal clusters, 200 x 5": lambda rng: _changed(
        equidistant(rng, [80, 70, 50], 5, 5), lambda x: np.exp(x / 2)
    ),
    "half missing, 200 x 8": lambda rng: _gaps(
        rng, _shifted(rng, rng.normal(size=(200, 8)), [80, 70, 50], 4), 0.5
    ),
    "fifteen clusters, 300 x 100": lambda rng: _shifted(
        rng, rng.normal(size=(300, 100)), [20] * 15, 1
    ),
    "clusters and factors, 60 x 1000": lambda rng: _shifted(
        rng, _factors(rng, 60, 1000, 3), [30, 20, 10], 1
    ),
    "counts, 60 x 1000": lambda rng: _changed(
        _shifted(rng, _factors(rng, 60, 1000, 3), [30, 20, 10], 1), lambda x: _counts(rng, x)
    ),
    "faint in every column, 60 x 1000": lambda rng: _shifted(
        rng, rng.normal(size=(60, 1000)), [30, 30], 0.2
    ),
    "two groups of six, 12 x 1000": lambda rng: _shifted(
        rng, _factors(rng, 12, 1000, 1), [6, 6], 1
    ),
}
