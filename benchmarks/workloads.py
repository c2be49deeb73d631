"""Simulated tables with few columns, for the samplers' accuracy and speed."""

import numpy as np


def four_clusters(
    seed: int, distance: float = 6.0, n_rows: int = 400, n_columns: int = 8
) -> tuple[np.ndarray, np.ndarray]:
    """Equal spherical clusters whose centres are all `distance` standard deviations apart."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(4, size=n_rows)
    corners = np.linalg.qr(rng.normal(size=(n_columns, 4)))[0].T * distance / np.sqrt(2)
    return corners[labels] + rng.normal(size=(n_rows, n_columns)), labels
