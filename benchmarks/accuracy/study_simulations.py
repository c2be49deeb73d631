"""Made-up studies with several groupings, several tables, a few labels, or time courses."""

import numpy as np
import pandas as pd

from benchmarks.accuracy.auto_simulations import Generator, Labelled, Values

TIMES = np.array([0, 5, 10, 20, 30, 45, 60, 90, 120])


def crossed(
    rng: Generator,
    n_rows: int = 120,
    n_columns: int = 1800,
    widths: tuple[int, ...] = (300, 60, 20),
    counts: tuple[int, ...] = (2, 3, 2),
    shift: float = 1.2,
    factor_width: int = 200,
) -> tuple[Values, list[np.ndarray]]:
    """Each grouping has random centres in its own columns; a continuous factor has the last."""
    values, classes = rng.normal(size=(n_rows, n_columns)), []
    for width, end, count in zip(widths, np.cumsum(widths), counts, strict=True):
        classes.append(rng.permutation(n_rows) % count)
        values[:, end - width : end] += shift * rng.normal(size=(count, width))[classes[-1]]
    factor = np.outer(rng.normal(size=n_rows), rng.normal(size=factor_width))
    values[:, n_columns - factor_width :] += factor
    return values, classes


def few_labels(classes: np.ndarray, n_labelled: int, among: int | None = None) -> np.ndarray:
    """Of the first rows in the first `among` classes; -1 for the others."""
    rows = np.flatnonzero(classes < (among or classes.max() + 1))[:n_labelled]
    return np.where(np.isin(np.arange(len(classes)), rows), classes, -1)


def courses(
    rng: Generator, n_rows: int = 3000, flat: float = 0.7, noise: float = 0.25, gaps: float = 0.05
) -> Labelled:
    """Five modules at uneven times, each gene with its own level and amplitude. Class 0 is flat."""
    early, late = (TIMES / peak * np.exp(1 - TIMES / peak) for peak in (10, 45))
    shapes = np.array([0 * early, early, -early, late, TIMES / 120, -np.tanh(TIMES / 25)])
    classes = np.where(rng.random(n_rows) < flat, 0, rng.integers(1, len(shapes), n_rows))
    values = rng.uniform(1.5, 4, (n_rows, 1)) * shapes[classes] + rng.normal(8, 2, (n_rows, 1))
    values += noise * rng.normal(size=values.shape)
    values[rng.random(values.shape) < gaps] = np.nan
    return pd.DataFrame(values, columns=TIMES), classes


def two_tables(rng: Generator, n_rows: int = 90) -> tuple[dict[str, pd.DataFrame], np.ndarray]:
    """Three classes. Wide counts set the first apart, and a few measurements the last."""
    classes, rows = np.arange(n_rows) % 3, [f"s{row}" for row in range(n_rows)]
    logs = rng.normal(3, 1, 600) + np.outer(classes == 0, rng.normal(0, 0.5, 600))
    counts = rng.poisson(
        np.exp(logs + rng.normal(0, 0.3, logs.shape) + rng.normal(0, 0.4, (n_rows, 1)))
    )
    proteins = rng.normal(size=(n_rows, 8)) + np.outer(classes == 2, [4, -4, 3, -3, 0, 0, 0, 0])
    return {
        "rna": pd.DataFrame(counts, rows).add_prefix("G"),
        "proteins": pd.DataFrame(proteins * np.geomspace(1, 1000, 8), rows).add_prefix("P"),
    }, classes
