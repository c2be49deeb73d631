"""Small tables and mixtures for the tests of the contaminated mixture."""

import re

import jax
import numpy as np

from jaxclust.models.contaminated import Mixture


def table_with_gaps(rng, n_rows, n_columns, missing=0.1):
    """Three overlapping clusters of different shapes."""
    labels = np.arange(n_rows) % 3
    shapes = np.eye(n_columns) + 0.4 * rng.normal(size=(3, n_columns, n_columns))
    values = np.einsum("rij,rj->ri", shapes[labels], rng.normal(size=(n_rows, n_columns)))
    values += 1.5 * rng.normal(size=(3, n_columns))[labels]
    return np.where(rng.random(values.shape) < missing, np.nan, values)


def random_mixture(rng, n_components, n_columns, independent=False):
    samples = rng.normal(size=(n_components, n_columns, 3 * n_columns))
    return Mixture(
        rng.dirichlet([2] + [10] * n_components),
        rng.normal(size=(n_components, n_columns)),
        rng.uniform(1, 2, (n_components, n_columns)),
        None if independent else np.array([np.corrcoef(sample) for sample in samples]),
    )


def covariances_of(mixture):
    scales = np.asarray(mixture.scales)
    correlations = np.eye(scales.shape[1]) if mixture.correlations is None else mixture.correlations
    return scales[:, :, None] * np.asarray(correlations) * scales[:, None]


def separated_clusters(seed=0, sizes=(120, 80, 40), n_outliers=0):
    """Four columns, clusters in order of size, and then uniform outliers labelled -1."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    values = rng.normal(size=(len(labels), 4)) + 9 * np.eye(4)[labels]
    outliers = rng.uniform(-30, 40, (n_outliers, 4))
    return np.vstack([values, outliers]), np.append(labels, [-1] * n_outliers).astype(int)


def host_callbacks_on_cuda(program, *arguments):
    code = jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module()
    return re.findall(r"custom_call @\S*callback", code)
