"""Simulated tables of mixed columns. Every column depends on hidden normal numbers."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

Labelled = tuple[pd.DataFrame, np.ndarray]

_KINDS = ("continuous", "binary", "count", "categorical", "skewed")


def observed(hidden: np.ndarray, rng: np.random.Generator, missing: float = 0.03) -> pd.DataFrame:
    """The columns take each kind in turn."""
    columns = {}
    for number, normal in enumerate(hidden.T):
        kind = _KINDS[number % len(_KINDS)]
        if kind == "binary":
            cells = np.where(normal > rng.uniform(-0.5, 0.5), "yes", "no")
        elif kind == "categorical":
            cells = rng.permutation(list("abcd"))[np.digitize(normal, [-0.7, 0, 0.7])]
        elif kind == "count":
            cells = stats.nbinom(2, 0.25).ppf(stats.norm.cdf(normal.clip(-7, 7)))
        else:
            cells = np.exp(normal) if kind == "skewed" else normal
        columns[f"{kind} {number}"] = cells
    return pd.DataFrame(columns).mask(rng.random(hidden.shape) < missing)


def _correlated(correlations: np.ndarray, n_rows: int, rng: np.random.Generator) -> np.ndarray:
    np.fill_diagonal(correlations, 1)
    return rng.multivariate_normal(np.zeros(len(correlations)), correlations, n_rows)


def population(
    correlation: float, block: int, rng: np.random.Generator, n_rows: int = 300
) -> Labelled:
    """10 columns, equally correlated within blocks of `block` columns."""
    blocks = np.arange(10) // block
    hidden = _correlated(correlation * (blocks[:, None] == blocks), n_rows, rng)
    return observed(hidden, rng), np.zeros(n_rows, int)


def traits(n_traits: int, n_rows: int, rng: np.random.Generator) -> Labelled:
    """12 columns: linear, logistic, Poisson and multinomial regressions on normal traits."""
    hidden, columns = rng.normal(size=(n_rows, n_traits)), {}
    for number in range(3):
        effects = hidden @ rng.normal(0, 1.5 / np.sqrt(n_traits), (n_traits, 7))
        choices = np.argmax(effects[:, 3:] + rng.gumbel(size=(n_rows, 4)), axis=1)
        columns |= {
            f"continuous {number}": rng.normal(effects[:, 0]),
            f"binary {number}": np.where(rng.logistic(effects[:, 1]) > rng.normal(), "yes", "no"),
            f"count {number}": rng.poisson(np.exp(1 + 0.4 * effects[:, 2])),
            f"categorical {number}": np.array(list("abcd"))[choices],
        }
    return pd.DataFrame(columns), np.zeros(n_rows, int)


def classes(
    n_classes: int, shift: float, n_noise: int, correlation: float, rng: np.random.Generator
) -> Labelled:
    """300 rows. Ten columns lie `shift` higher in some classes, and `n_noise` more do not.

    All columns are equally correlated within a class.
    """
    labels = rng.integers(n_classes, size=300)
    hidden = _correlated(np.full((10 + n_noise,) * 2, float(correlation)), 300, rng)
    higher = (np.arange(n_classes)[:, None] + np.arange(10)) % n_classes < n_classes / 2
    hidden[:, :10] += shift * (higher[labels] - 0.5)
    return observed(hidden, rng), labels


def profiles(n_classes: int, spread: float, rng: np.random.Generator) -> Labelled:
    """600 rows and 20 independent columns, whose means in each class are drawn at random."""
    labels = rng.integers(n_classes, size=600)
    return observed(rng.normal(rng.normal(0, spread, (n_classes, 20))[labels]), rng), labels


def copied(rng: np.random.Generator) -> Labelled:
    """300 rows and 7 independent columns, but that one repeats another in 95% of the rows."""
    stage = rng.choice(list("abcd"), 300)
    grade = np.where(rng.random(300) < 0.95, stage, rng.permutation(stage))
    table = observed(rng.normal(size=(300, 5)), rng).assign(stage=stage, grade=grade)
    return table, np.zeros(300, int)


DESIGNS: dict[str, Callable[[np.random.Generator], Labelled]] = {
    "one, independent": lambda rng: population(0.0, 10, rng),
    "one, all correlated 0.3": lambda rng: population(0.3, 10, rng),
    "one, all correlated 0.6": lambda rng: population(0.6, 10, rng),
    "one, all correlated 0.85": lambda rng: population(0.85, 10, rng),
    "one, two blocks 0.7": lambda rng: population(0.7, 5, rng),
    "one, five pairs 0.9": lambda rng: population(0.9, 2, rng),
    "one, a copied column": copied,
    "one, 120 rows correlated 0.3": lambda rng: population(0.3, 10, rng, 120),
    "one, 100 rows of one trait": lambda rng: traits(1, 100, rng),
    "one, three traits": lambda rng: traits(3, 300, rng),
    "one, 2,000 rows of two traits": lambda rng: traits(2, 2000, rng),
    "two, overlapping": lambda rng: classes(2, 1.0, 0, 0, rng),
    "four": lambda rng: classes(4, 2.0, 0, 0, rng),
    "five, overlapping": lambda rng: profiles(5, 0.8, rng),
    "two, correlated 0.5": lambda rng: classes(2, 1.5, 0, 0.5, rng),
    "three, correlated 0.5": lambda rng: classes(3, 2.0, 0, 0.5, rng),
}
