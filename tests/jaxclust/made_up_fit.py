"""A fit with every optional result, made without sampling, for the tests of the output."""

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from sklearn.base import BaseEstimator

from jaxclust._estimator.reporting import ReportingMixin
from jaxclust._posterior.convergence import assess
from jaxclust._posterior.idata import to_idata
from jaxclust._posterior.partitions import similarity
from jaxclust._posterior.relabel import relabel
from jaxclust._read.conversion import as_table

AWKWARD = ["<script>alert(1)</script>", r"$\broken{$", "=1+1", "_基因\x1b[0m"]
SIZES = [12, 8, 4]


class MadeUp(ReportingMixin, BaseEstimator):
    def __init__(self, note="<b>", projection=None):
        self.note, self.projection = note, projection

    def fit(self, X):
        return self

    def labels_at(self, count):
        return self.partitions_[count - 1]


def told(X, labels, **attributes):
    """A fit of ``X`` that found ``labels``, and kept what every estimator keeps for markers."""
    table, fit = as_table(X, keep_sparse=True), MadeUp()
    fit.row_names_, fit.column_names_ = table.row_names, table.column_names
    vars(fit).update(attributes, labels_=np.asarray(labels), _kept=table.kept)
    fit._keep_for_reporting(table)
    return fit


def made_up_table():
    """Columns 1, 3 and 5 are high in clusters 0, 1 and 2."""
    values = np.random.default_rng(0).normal(size=(24, 8))
    values[:, [1, 3, 5]] += 6 * np.repeat(np.eye(3), SIZES, axis=0)
    rows = [*AWKWARD, *(f"row{index}" for index in range(4, 24))]
    return pd.DataFrame(values, rows, [*AWKWARD, *"efgh"]).iloc[::-1]


def bare_fit():
    table, fit = made_up_table(), MadeUp()
    fit.row_names_, fit.column_names_ = (np.array(names, object) for names in table.axes)
    fit.labels_ = np.repeat([0, 1, 2], SIZES)[::-1].copy()
    return fit


def full_fit():
    """Its last row is in cluster 1 three times in ten, and one chain's density is off."""
    table, fit, rng = made_up_table(), bare_fit(), np.random.default_rng(0)
    draws = np.tile(fit.labels_.astype(np.int16), (2, 100, 1))
    draws[:, np.arange(100) % 10 < 3, -1] = 1
    traces = {
        "log_density": rng.normal(size=(2, 100)) + np.array([[0], [3]]),
        "n_clusters": np.full((2, 100), 3),
    }
    fit.converged_, fit.convergence_message_, fit.diagnostics_ = assess(traces, draws, {})
    fit.idata_ = to_idata({"posterior": traces, "partitions": {"labels": draws}})
    fit.membership_, fit.similarity_ = relabel(draws, fit.labels_)[0], similarity(draws)
    fit.n_clusters_posterior_ = np.array([0, 0, 0, 0.8, 0.2])
    fit.inclusion_probabilities_ = np.array([0.1, 0.99, 0.2, 0.95, 0, 0.9, 0.3, 0.05])
    fit.log_bayes_factors_ = np.array([-2, 9, -1, 7, np.nan, 5, -0.5, -3])
    fit.factors_ = table.to_numpy()[:, :4]
    fit.means_ = table.groupby(fit.labels_).mean().to_numpy()
    fit.markers_ = pd.DataFrame({"cluster": [0, 1], "variable": AWKWARD[:2], "shift": [6.0, 5.9]})
    fit.linkage_ = hierarchy.linkage(table, "ward")
    fit.bic_table_ = pd.DataFrame(
        [
            ("EEE", 3, -10.0, "ok"),
            ("EEE", 2, -30.0, "ok"),
            ("UUU", 2, -40.0, "ok"),
            ("UUU", 3, 99.0, "collapsed"),
        ],
        columns=["covariance", "n_clusters", "bic", "status"],
    )
    fit.tempering_ = {
        "inverse_temperatures": np.array([1, 0.7, 0.3]),
        "swap_rates": np.array([0.6, 0.02]),
        "round_trips": np.array([2, 1]),
    }
    fit.hyperparameters_, fit.explanation_ = {"variance": 1.5}, "Chosen because 1 < 2."
    fit.partitions_ = [0 * fit.labels_, fit.labels_.clip(max=1), fit.labels_, np.arange(24) % 4]
    fit.alternatives_ = pd.DataFrame(
        {
            "n_clusters": [1, 2, 3, 4],
            "log_evidence": [0.0, 20, 31, -4],
            "firmness": [1, 0.9, 0.95, 0.2],
            "smallest": [24, 12, 4, 6],
            "supported": [True, True, True, False],
            "reported": [False, False, True, False],
        },
        index=[1, 2, 3, 4],
    )
    fit._keep_for_reporting(as_table(table))
    return fit
