"""`signature`: a short list of variables that tells the clusters apart."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxclust._cohorts.centroids import Centroids, calibration, folds, recall
from jaxclust._cohorts.reference import Cells, Labels, Reference, reference_of
from jaxclust._results.attributes import doubt_about_structure, named
from jaxclust._results.markers import marker_evidence
from jaxclust._results.moments import moments_of, of_the_rest

_USUAL_MOST, _MOST_A_CLUSTER, _N_LENGTHS = 30, 5, 10
# Cross-validation is repeated until it has placed about this many rows.
_PLACED_ROWS, _MOST_REPEATS = 200, 5


def signature(fit: Any, most: int | None, X: Any) -> pd.DataFrame:
    reference = reference_of(fit, X)
    values, labels, n_clusters = reference.values, reference.labels, reference.labels.max() + 1
    if n_clusters < 2:
        raise ValueError("This fit has one cluster, so no variables tell clusters apart.")
    most = most or max(_USUAL_MOST, _MOST_A_CLUSTER * n_clusters)
    most = min(most, len(np.unique(reference.columns)))
    lengths = np.unique(np.geomspace(1, most, _N_LENGTHS).round().astype(int))
    scores, noisy = _left_out_scores(reference, lengths).reshape(2, len(lengths), -1, n_clusters)
    truth = np.resize(labels, scores.shape[1])
    losses = np.array([calibration(at, truth)[1] for at in noisy])
    # The shortest list that is within one standard error of the best, row by row.
    excess = losses - losses[losses.mean(axis=1).argmin()]
    excess = excess.reshape(len(lengths), -1, len(labels)).mean(axis=1)
    best = int(np.argmax(excess.mean(axis=1) <= excess.std(axis=1) / np.sqrt(len(labels))))

    features, clusters = ranked(values, labels, reference.columns, lengths[best])
    moments = moments_of(values[:, features], labels)
    effects = (moments.means - of_the_rest(moments)[1])[clusters, np.arange(len(features))]
    table = {"variable": fit.column_names_[reference.columns[features]], "cluster": clusters}
    if reference.levels is not None:
        table["level"] = pd.Series(reference.levels[features], dtype=object)
    table["direction"] = np.where(effects > 0, "high", "low")
    table["recovered"] = recall(scores[best], truth)[clusters]
    listing = pd.DataFrame(table).sort_values("cluster", kind="stable", ignore_index=True)
    if doubt := doubt_about_structure(fit):
        listing["caution"] = doubt
    listing = named(fit, listing)
    shares = np.bincount(fit.labels_[fit.labels_ >= 0])
    accuracy = [float(np.average(recall(at, truth), weights=shares)) for at in scores]
    listing.attrs = {
        "accuracy": accuracy[best],
        "accuracy_by_length": dict(zip(lengths.tolist(), accuracy, strict=True)),
    }
    return listing


def _left_out_scores(
    reference: Reference, lengths: Int[np.ndarray, " lengths"]
) -> Float[np.ndarray, "2 lengths repeats rows clusters"]:
    """Of the rows as they are, and with noise that doubles each variable's variance.

    The variables are chosen afresh without each fold.
    """
    values, labels, n_clusters = reference.values, reference.labels, reference.labels.max() + 1
    n_repeats = int(np.clip(_PLACED_ROWS // len(labels), 1, _MOST_REPEATS))
    scores = np.zeros((2, len(lengths), n_repeats, len(labels), n_clusters))
    # A list that is just long enough for this table fails in the next, which is measured elsewhere.
    noise = pd.DataFrame(values).std().to_numpy()
    for repeat in range(n_repeats):
        chance = np.random.default_rng(repeat).standard_normal(values.shape)
        tried = values, values + chance * noise * reference.is_number
        for out in folds(labels, reference.units, repeat):
            rest = values[~out]
            columns = reference.columns[
                ranked(rest, labels[~out], reference.columns, lengths[-1])[0]
            ]
            for place, length in enumerate(lengths):
                chosen = np.isin(reference.columns, columns[:length])
                centroids = Centroids.of(rest[:, chosen], labels[~out], n_clusters)
                for kind, cells in enumerate(tried):
                    left_out = centroids.standard(cells[np.ix_(out, chosen)])
                    scores[kind, place, repeat, out] = centroids.place(left_out).scores
    return scores


def ranked(
    values: Cells, labels: Labels, columns: Int[np.ndarray, " features"], most: int
) -> tuple[Int[np.ndarray, " chosen"], Int[np.ndarray, " chosen"]]:
    """The best features, one a column, and the cluster of each. The clusters take turns.

    A feature belongs to the cluster that it sets apart most clearly; of two, to the higher one.
    """
    scores = np.nan_to_num(marker_evidence(moments_of(values, labels))[0])
    strengths = np.abs(scores) * (1 + 1e-6 * np.sign(scores))
    best = np.argsort(-strengths.max(axis=0), kind="stable")
    best = best[~pd.Index(columns[best]).duplicated()]
    owners = strengths.argmax(axis=0)[best]
    turns = pd.Series(owners).groupby(owners).cumcount().to_numpy()
    chosen = np.argsort(turns, kind="stable")[:most]
    return best[chosen], owners[chosen]
