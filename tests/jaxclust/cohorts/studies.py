"""Cohorts of four kinds of sample, and fits that were told the first three."""

import functools

import numpy as np
import pandas as pd

from tests.jaxclust.made_up_fit import told

WIDE, NARROW = 200, 8


def cohort(sizes, n_genes=WIDE, seed=1):
    """Log expression about each gene's own level, and each row's kind."""
    truth = np.random.default_rng(0)
    levels = truth.normal(8, 2, n_genes)
    owners = np.arange(n_genes) % (4 if n_genes == NARROW else 10)
    shifts = (owners == np.arange(4)[:, None]) * (5 if n_genes == NARROW else 2.5)
    kinds = np.repeat(np.arange(len(sizes)), sizes)
    noise = np.random.default_rng(seed).normal(size=(len(kinds), n_genes))
    rows = [f"c{seed}-{row}" for row in range(len(kinds))]
    genes = [f"G{gene}" for gene in range(n_genes)]
    return pd.DataFrame(levels + (shifts[kinds] + noise) / 2, rows, genes), kinds


@functools.cache
def first(n_genes=WIDE):
    return told(*cohort([30, 20, 15], n_genes, seed=0))
