"""The posterior expected loss of a partition, and the change that each simple move makes to it.

Variation of information (Meila 2007) and Dahl's (2006) squared error both have the form

    sum_k f(size of k) + sum_l f(size of l) - 2 sum_kl f(rows that k and l share)

for an estimate's clusters k and a draw's clusters l, with f(x) = x log x and f(x) = x^2. So
contingency tables give the exact expectation over the draws, with no rows x rows matrix.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse, special

from jaxclust._posterior.partitions import FlatDraws, Labels, distinct, incidence


class ExpectedLoss:
    """Call it on labels 0..K-1. The variation of information is in nats."""

    def __init__(self, draws: FlatDraws, method: str) -> None:
        self.partitions, self.shares = distinct(draws)
        self._members, draw_of, _ = incidence(self.partitions)
        self._weights = self.shares[draw_of]
        n_rows = draws.shape[1]
        sizes = np.arange(n_rows + 2.0)
        self._f = special.xlogy(sizes, sizes) / n_rows if method == "vi" else (sizes / n_rows) ** 2
        self._constant = self._weights @ self._f[np.bincount(self._members.indices)]

    def __call__(self, labels: Labels) -> float:
        shared = (self._f[self._table(labels)] @ self._weights).sum()
        return float(self._f[np.bincount(labels)].sum() + self._constant - 2 * shared)

    def of_moves(self, labels: Labels) -> Float[np.ndarray, "rows clusters+1"]:
        """The change from moving one row to each cluster or, last, to a cluster of its own."""
        table, sizes, rows = self._table(labels), np.bincount(labels), np.arange(len(labels))
        step = np.diff(self._f)

        def cost_of_joining(absent: int) -> Float[np.ndarray, "rows clusters"]:
            shared = self._members @ (step[np.maximum(table - absent, 0)] * self._weights).T
            return step[sizes - absent] - 2 * shared

        joining = np.column_stack([cost_of_joining(0), np.full(len(labels), -step[0])])
        changes = joining - cost_of_joining(1)[rows, labels, None]
        changes[rows, labels] = 0
        return changes

    def of_merges(self, labels: Labels) -> Float[np.ndarray, "clusters clusters"]:
        """The change from merging two clusters; infinite on and below the diagonal."""
        table, sizes, f = self._table(labels), np.bincount(labels), self._f
        changes = np.full((len(sizes), len(sizes)), np.inf)
        for first in range(len(sizes) - 1):
            met, later = np.flatnonzero(table[first]), slice(first + 1, None)
            own, others = table[first, met], table[later, met]
            shared = (f[own + others] - f[own] - f[others]) @ self._weights[met]
            joint = f[sizes[first] + sizes[later]] - f[sizes[first]] - f[sizes[later]]
            changes[first, later] = joint - 2 * shared
        return changes

    def similarity(self, rows: Int[np.ndarray, " kept"]) -> Float[np.ndarray, "kept kept"]:
        """The co-clustering probabilities of a few rows."""
        members = self._members[rows].astype(np.float32).toarray()
        members *= np.sqrt(self._weights, dtype=np.float32)
        return (members @ members.T).astype(float)

    def extend(self, rows: Int[np.ndarray, " kept"], labels: Int[np.ndarray, " kept"]) -> Labels:
        """Put every other row with the cluster of ``rows`` that it is most similar to."""
        profiles = (_one_hot(labels) @ self._members[rows]).toarray() * self._weights
        extended = (self._members @ profiles.T / np.bincount(labels)).argmax(axis=1)
        extended[rows] = labels
        return extended

    def _table(self, labels: Labels) -> Int[np.ndarray, "clusters blocks"]:
        return (_one_hot(labels) @ self._members).toarray().astype(int)


def _one_hot(labels: Labels) -> sparse.csr_array:
    rows = np.arange(len(labels), dtype=np.int32)
    return sparse.csr_array((np.ones(len(labels)), (labels.astype(np.int32), rows)))
