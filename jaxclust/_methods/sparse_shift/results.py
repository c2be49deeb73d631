"""Cluster-by-column results of the sparse-shift mixture, averaged over relabelled draws."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from jaxclust._methods.sparse_shift.sampler import is_marked
from jaxclust._read.table import Table, Values
from jaxclust.models.contracts import Position

Arrays = dict[str, np.ndarray]


class ClusterAverages:
    """Running means for the clusters of `labels`.

    In each draw a cluster is matched with the one that holds most of its rows. That needs no
    equal counts: two clusters that a draw has merged both take the merged cluster's values.
    """

    def __init__(self, labels: Int[np.ndarray, " items"]) -> None:
        self.n_draws = 0
        self._members = [np.flatnonzero(labels == cluster) for cluster in range(labels.max() + 1)]
        self._sums: Arrays = {}

    def add(self, position: Position) -> None:
        drawn: Arrays = {name: np.asarray(value) for name, value in position.items()}
        slots = [np.bincount(drawn["labels"][rows]).argmax() for rows in self._members]
        factors = drawn.get("factor", np.ones_like(drawn["shift"]))
        terms = {
            "baseline": drawn["baseline"],
            "variance": drawn["variance"],
            "shifts": drawn["shift"][slots],
            "log_factors": np.log(factors[slots]),
            "marked": np.asarray(is_marked(position))[slots],
        }
        self._sums = {name: self._sums.get(name, 0.0) + term for name, term in terms.items()}
        self.n_draws += 1

    def results(
        self, table: Table, origin: float, unit: float, restored: Callable[[Values], Values]
    ) -> Arrays:
        """The averages in the input's column order, and `restored` to the data's units."""
        mean = {name: total / self.n_draws for name, total in self._sums.items()}
        baseline = origin + unit * mean["baseline"]
        means = restored(baseline + unit * mean["shifts"])
        factors = np.exp(mean["log_factors"])
        deviations = unit * np.sqrt(mean["variance"] * factors)
        several = len(self._members) > 1  # A lone cluster's shift is only a part of the baseline.
        return {
            "means": table.expand(means, np.nan),
            "standard_deviations": table.expand(deviations, np.nan),
            "shifts": table.expand(several * (means - restored(baseline)), 0.0),
            "variance_factors": table.expand(factors**several, 1.0),
            "marker_probabilities": table.expand(several * mean["marked"], 0.0),
        }


def cluster_laws(position: Position, origin: float, unit: float) -> Arrays:
    """The sizes, means and variances of one draw's clusters, in the data's units."""
    drawn: Arrays = {name: np.asarray(value) for name, value in position.items()}
    slots, sizes = np.unique(drawn["labels"], return_counts=True)
    factors = drawn["factor"][slots] if "factor" in drawn else np.ones((1, 1))
    return {
        "sizes": sizes,
        "means": origin + unit * (drawn["baseline"] + drawn["shift"][slots]),
        "variances": unit**2 * drawn["variance"] * factors,
    }


def marker_table(
    results: Arrays, column_names: Shaped[np.ndarray, " columns"], variance_shifts: bool
) -> pd.DataFrame:
    """A row for each cluster and column that is more likely marked than not, surest first."""
    clusters, columns = cells = np.nonzero(results["marker_probabilities"] > 0.5)
    markers = pd.DataFrame(
        {
            "cluster": clusters,
            "variable": column_names[columns],
            "probability": results["marker_probabilities"][cells],
            "shift": results["shifts"][cells],
        }
    )
    if variance_shifts:
        markers["variance_factor"] = results["variance_factors"][cells]
    sizes = np.abs(markers["shift"]) / results["standard_deviations"][cells]
    order = np.lexsort((-sizes, -markers["probability"], clusters))
    return markers.iloc[order].reset_index(drop=True)
