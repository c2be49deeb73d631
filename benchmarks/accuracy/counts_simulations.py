"""Simulated single cells and batches, with their true groups."""

import numpy as np
from scipy import sparse

CELL_TYPES = (0.3, 0.25, 0.15, 0.12, 0.1, 0.05, 0.025, 0.005)


def single_cells(
    n_cells: int,
    n_genes: int,
    shares: tuple[float, ...] = CELL_TYPES,
    depth: float = 2000,
    seed: int = 0,
    changed: float = 0.01,
) -> tuple[sparse.csr_array, np.ndarray]:
    """Negative binomial UMIs. Each type has a share of the genes raised about sixfold."""
    rng = np.random.default_rng(seed)
    raised = rng.random((len(shares), n_genes)) < changed
    logs = rng.normal(0, 1.6, n_genes) + raised * rng.normal(1.8, 0.4, raised.shape)
    profiles = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
    types = rng.permutation(np.searchsorted(np.cumsum(shares), np.arange(0.5, n_cells) / n_cells))
    # Molecules are drawn one by one, so that the cost is in the stored cells. A gene's molecules
    # come in bursts of logarithmic size, which makes its count negative binomial.
    n_bursts = rng.poisson(depth / 1.2 * rng.lognormal(0, 0.4, n_cells))
    starts = np.concatenate([[0], n_bursts.cumsum()]).astype(np.int32)
    genes, bursts = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.float32)
    ladders = profiles.cumsum(axis=1)[:, :-1]
    for cell, (start, size) in enumerate(zip(starts, n_bursts, strict=False)):
        genes[start : start + size] = ladders[types[cell]].searchsorted(np.sort(rng.random(size)))
        bursts[start : start + size] = rng.logseries(0.3, size)
    counts = sparse.csr_array((bursts, genes, starts), shape=(n_cells, n_genes))
    counts.sum_duplicates()
    return counts, types


def batches(
    sizes: list[list[int]], n_columns: int, shift: float = 8, gap: float = 7, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gaussian rows, their groups and their batches; ``sizes`` is batches x groups.

    Groups are ``gap`` standard deviations apart and batches about ``shift``. In a wide table both
    grow with the fourth root of the columns, as noise does.
    """
    rng, (n_batches, n_groups) = np.random.default_rng(seed), np.shape(sizes)
    batch, group = np.divmod(np.repeat(np.arange(np.size(sizes)), np.ravel(sizes)), n_groups)
    unit = max(1, n_columns / 50) ** 0.25 / np.sqrt(2)
    centres = np.linalg.qr(rng.normal(size=(n_columns, n_groups)))[0].T
    shifts = rng.normal(size=(n_batches, n_columns)) / np.sqrt(n_columns)
    means = unit * (gap * centres[group] + shift * shifts[batch])
    return means + rng.normal(size=means.shape), group, np.array([f"b{at}" for at in batch])


def batched_cells(
    sizes: list[list[int]], n_genes: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `batches`, for UMIs. A group changes 10% of the genes; a batch all, and the depth."""
    rng, (n_batches, n_groups) = np.random.default_rng(seed), np.shape(sizes)
    batch, group = np.divmod(np.repeat(np.arange(np.size(sizes)), np.ravel(sizes)), n_groups)
    changes = rng.normal(0, 1, (n_groups, n_genes)) * (rng.random((n_groups, n_genes)) < 0.1)
    logs = rng.normal(-1, 1.5, n_genes) + changes[group]
    logs += rng.normal(0, 0.4, (n_batches, n_genes))[batch]
    logs += (rng.normal(0, 0.3, len(batch)) + np.log(3) * (batch % 2))[:, None]
    counts = rng.negative_binomial(10, 10 / (10 + np.exp(logs)))
    return counts, group, np.array([f"b{at}" for at in batch])
