"""The clusters in levels and shares, and what is said of them."""

from collections import Counter

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxclust._common.messages import counted, quoted
from jaxclust._read.kinds import Mask
from jaxclust._read.mixed import Levels, indicators
from jaxclust._read.table import Table


def profiles(
    table: Table, levels: Levels, membership: Float[np.ndarray, "rows clusters"]
) -> tuple[Float[np.ndarray, "clusters columns"], Float[np.ndarray, "levels clusters"]]:
    """Each cluster's mean of each numeric column, and its share of each level."""
    values, columns, texts = indicators(table, levels)
    totals = membership.T @ ~np.isnan(values)
    averages = membership.T @ np.nan_to_num(values) / np.where(totals > 0, totals, np.nan)
    is_level = pd.notna(texts)
    means = np.full((membership.shape[1], len(levels)), np.nan)
    means[:, columns[~is_level]] = averages[:, ~is_level]
    return means, averages[:, is_level].T


def shares_table(
    shares: Float[np.ndarray, "levels clusters"], names: np.ndarray, kept: Mask, levels: Levels
) -> pd.DataFrame:
    pairs = [(names[at], level) for at in np.flatnonzero(kept) for level in levels[at] or ()]
    index = pd.MultiIndex.from_tuples(pairs, names=["variable", "level"])
    return pd.DataFrame(shares, index, copy=True).rename_axis(columns="cluster")


def explanation(types: np.ndarray, posterior: Float[np.ndarray, " counts"] | None) -> str:
    """`posterior` is that of the number of clusters, or None if the user gave it."""
    tally = Counter(types)
    columns = ", ".join(f"{tally[kind]} {kind}" for kind in sorted(tally))
    first = f"A latent class model was fitted to {counted(len(types), 'column')} ({columns})."
    if posterior is None:
        return first
    likeliest = counted(int(posterior.argmax()), "cluster")
    return f"{first} It has {likeliest} in {posterior.max():.0%} of the draws."


def dependence_caution(first: object, second: object) -> str:
    return (
        f"Columns that depend on each other, most of all {quoted(first)} and {quoted(second)}, may "
        "be making the classes: this model explains any dependence by adding classes, even within "
        "one group or along a continuum. jaxclust.cluster allows for dependent columns."
    )
