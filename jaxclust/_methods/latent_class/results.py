"""The clusters in levels and shares, and how their number was reached."""

from collections import Counter

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxclust._common.messages import counted
from jaxclust._methods.latent_class.survey import Count
from jaxclust._read.kinds import Mask
from jaxclust._read.mixed import Levels, indicators
from jaxclust._read.table import Table

CONTINUUM = (
    "Some clusters have no gap between them, and one population with correlated columns fits "
    "about as well: they may be stretches of a continuum."
)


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


def explanation(
    types: np.ndarray, count: Count | None, posterior: Float[np.ndarray, " counts"], n_classes: int
) -> str:
    """`count` is None if the user gave it. `posterior` is that of the number of clusters."""
    tally = Counter(types)
    columns = ", ".join(f"{tally[kind]} {kind}" for kind in sorted(tally))
    first = f"A latent class model was fitted to {counted(len(types), 'column')} ({columns})."
    if count is None:
        return first
    likeliest = int(posterior.argmax())
    clusters = counted(likeliest, "cluster")
    if count.rule == "free":
        return f"{first} The posterior probability of {clusters} is {posterior[likeliest]:.2f}."
    if count.most == 1:
        return f"{first} The search found no classes more probable than one, so the count is 1."
    if count.rule == "fused":
        outcome = (
            "no gap separates them, so they count as one cluster; `n_clusters` divides it anyway"
            if likeliest == 1
            else f"those that no gap separates were fused, which left {clusters}"
        )
        return (
            f"{first} It takes about {n_classes} classes, but dependence between columns or the "
            f"shape of one accounts for some: {outcome}. The count's posterior takes this as given."
        )
    return (
        f"{first} The count was held to {count.most} at the most, since the associations between "
        "the columns support no more."
    )
