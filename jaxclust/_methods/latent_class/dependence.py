"""A posterior predictive check that the columns are independent within the classes.

Given a draw of the classes, the model makes every order of a column's cells within a class equally
likely. So shuffling each column within the classes gives a replicate of the table.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import stats

from jaxclust._read.table import Values

Labels = Int[np.ndarray, " rows"]
Coded = Float[np.ndarray, "rows codes"]

#: Below this p-value the columns count as dependent.
LEVEL = 0.05


class Dependence(NamedTuple):
    """`p_value` is the share of replicates as dependent as the table is on average over draws."""

    p_value: float
    by_column: Float[np.ndarray, " columns"]


def check_independence(
    values: Values,
    has_levels: Bool[np.ndarray, " columns"],
    draws: Int[np.ndarray, "draws rows"],
    rng: np.random.Generator,
) -> Dependence:
    """The discrepancy is the columns' covariance within the classes, along their differences.

    Slices of one population leave just that: in each, the rows that are high in one column of a
    pair that rises together from slice to slice are high in the other too. A sum over all pairs
    has far less power, since the classes absorb most of the dependence.
    """
    columns, seen = list(map(_coded, values.T, has_levels)), ~np.isnan(values).T
    observed, replicated = [], []
    for labels in draws:
        scores = np.array([_scores(*column, labels) for column in zip(columns, seen, strict=True)])
        # Missing cells stay where they are.
        orders = [_order_within(np.where(own, labels, -1), rng) for own in seen]
        shuffled = np.array([own[order] for own, order in zip(scores, orders, strict=True)])
        observed.append(_with_the_others(scores))
        replicated.append(_with_the_others(shuffled).sum())
    by_column = np.mean(observed, axis=0)
    return Dependence(float(np.mean(replicated >= by_column.sum())), by_column)


def _coded(cells: Float[np.ndarray, " rows"], has_levels: bool) -> Coded:
    """Ranks, so that no column's shape matters, or an indicator a level. 0 where missing."""
    seen = cells[~np.isnan(cells)]
    codes = seen[:, None] == np.unique(seen) if has_levels else stats.rankdata(seen)[:, None]
    coded = np.zeros((len(cells), codes.shape[1]))
    coded[~np.isnan(cells)] = codes - codes.sum(axis=0) / max(len(seen), 1)
    return coded / (np.linalg.norm(coded) or 1)


def _scores(
    column: Coded, seen: Bool[np.ndarray, " rows"], labels: Labels
) -> Float[np.ndarray, "rows classes"]:
    """How far each cell leans from its own class's mean towards each class's."""
    members = (labels == np.arange(labels.max() + 1)[:, None]) & seen
    sizes = members.sum(axis=1, keepdims=True).clip(1)
    means = members @ column / sizes
    return (column - members.T @ means) @ (means * np.sqrt(sizes)).T


def _with_the_others(
    scores: Float[np.ndarray, "columns rows classes"],
) -> Float[np.ndarray, " columns"]:
    return np.sum(scores * (scores.sum(axis=0) - scores), axis=(1, 2))


def _order_within(groups: Labels, rng: np.random.Generator) -> Labels:
    order = np.empty(len(groups), int)
    order[np.argsort(groups, kind="stable")] = np.argsort(groups + rng.random(len(groups)))
    return order
