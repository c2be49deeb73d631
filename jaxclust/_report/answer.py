"""The answer in three plain sentences: the groups, what sets them apart, and how sure that is."""

from typing import Any

import numpy as np
import pandas as pd

from jaxclust._common.messages import joined
from jaxclust._results.attributes import (
    CONTAMINATION,
    cluster_name,
    counts_by_resampling,
    doubt_about_structure,
    given_names,
    is_count_given,
    is_pooled,
    labels_of,
    own_probabilities,
    printable,
    result,
)
from jaxclust._results.markers import LARGEST_FOLD
from jaxclust._results.tables import SURE, ranked_variables

_MOST_SIZES, _MOST_DESCRIBED = 8, 4


def answer(fit: Any, markers: pd.DataFrame | None) -> list[str]:
    if (classes := result(fit, "classes_")) is not None:
        groups = f"The fit learnt {len(classes)} classes from {len(fit.row_names_):,} rows."
        return [groups, _differences(fit, markers, "class"), _trust(fit)]
    groups = f"{doubt_about_structure(fit)} {_groups(fit)}".lstrip()
    if labels_of(fit).max() < 1:
        return [groups, _no_split(fit), _trust(fit)]
    return [groups, _differences(fit, markers, "cluster"), _trust(fit)]


def _groups(fit: Any) -> str:
    labels = labels_of(fit)
    sizes = np.bincount(labels[labels != CONTAMINATION])
    rows = f"The {len(labels):,} rows"
    if n_outside := len(labels) - sizes.sum():
        if not len(sizes):
            return f"None of the {len(labels):,} rows is in a cluster."
        rows = f"Apart from {n_outside:,} left in no cluster, the {len(labels):,} rows"
    if len(sizes) == 1:
        return f"{rows} form one group{', as asked' * is_count_given(fit)}."
    extent = f"{sizes.min():,} to {sizes.max():,}"
    if len(sizes) <= (_MOST_SIZES if sizes.max() < 1000 else 2):
        extent = joined([f"{size:,}" for size in sizes])
    if is_count_given(fit):
        return f"{rows} were divided into the {len(sizes)} clusters asked for, of {extent} rows."
    return f"{rows} fall into {len(sizes)} clusters, of {extent} rows."


def _no_split(fit: Any) -> str:
    ladder = result(fit, "alternatives_")
    if ladder is not None and len(splits := ladder[ladder["n_clusters"] > 1]):
        if len(supported := splits[splits["supported"]]):
            return f"A split into {supported['n_clusters'].iloc[0]} has support too; see below."
        return "The best way to split them is shown below, but the data do not support it."
    if is_count_given(fit):
        return "No split was tried, so no variable marks a cluster."
    return "No split was firm enough to report, so no variable marks a cluster."


def _differences(fit: Any, markers: pd.DataFrame | None, noun: str) -> str:
    if markers is None:
        names = [printable(name) for name in ranked_variables(fit)["variable"][:3]]
        if not names:
            return "This fit kept no record of the variables that set them apart."
        return f"They differ most in {joined(names)}."
    if markers.empty:
        return "No single variable clearly sets one apart from the others."
    groups = markers["cluster"].unique()
    if len(groups) > _MOST_DESCRIBED:
        groups, ending = groups[: _MOST_DESCRIBED - 1], "; the others' markers are below."
    else:
        ending = "."
    parts: list[str] = []
    used: set[object] = set()
    for group in groups:
        # With two clusters every marker is high in one and low in the other: name each once.
        own = markers[markers["cluster"] == group][:50]
        fresh = own[~own["variable"].isin(used)]
        fresh = fresh if len(fresh) else own
        higher = fresh[
            (fresh["effect"] > 0)
            & (fresh["log_bayes_factor"] > own["log_bayes_factor"].iloc[0] / 2)
        ]
        best = (higher if len(higher) else fresh).astype(object).iloc[0]
        used.add(best["variable"])
        verb = "by" if parts else "is marked by"
        name = cluster_name(fit, group) if given_names(fit) else f"{noun} {group}"
        parts.append(f"{printable(name)} {verb} {_trait(best)}")
    sentence = joined(parts) + ending
    return sentence if given_names(fit) else f"{sentence[0].upper()}{sentence[1:]}"


def _trait(marker: pd.Series) -> str:
    name = printable(marker["variable"])
    name = f"column {name}" if name.isdigit() else name
    if pd.isna(level := marker.get("level")):
        fold = np.float64(marker.get("fold_change", np.nan))
        fold = max(fold, 1 / fold)
        size = f" ({'at least ' * bool(fold == LARGEST_FOLD)}{float(f'{fold:.2g}'):g}-fold)"
        return f"{'high' if marker['effect'] > 0 else 'low'} {name}{size * bool(fold > 1)}"
    shares = f"{marker['mean']:.0%} against {marker['mean_elsewhere']:.0%} elsewhere"
    return f"{name} = {printable(level)} ({shares})"


def _trust(fit: Any) -> str:
    converged = result(fit, "converged_")
    if converged is not None and not converged:
        return "The fit did not converge, so this answer is provisional and may change on a rerun."
    facts = ["the fit converged" if converged else "the fit has no convergence to check"]
    if result(fit, "labels_") is not None:
        labels, posterior = labels_of(fit), result(fit, "n_clusters_posterior_")
        if labels.max() > 0 and result(fit, "membership_") is not None:
            n_sure = np.sum(own_probabilities(fit) >= SURE)
            rows = "every row is" if n_sure == len(labels) else f"{n_sure:,} of the rows are"
            facts.append(f"{rows} placed with probability {SURE} or more")
        if not is_count_given(fit):
            facts += _doubt_about_count(fit, labels.max() + 1, posterior)
    sentence = joined(facts) + ", but see the cautions below" * bool(result(fit, "cautions_"))
    return f"{sentence[0].upper()}{sentence[1:]}."


def _doubt_about_count(fit: Any, count: int, posterior: np.ndarray | None) -> list[str]:
    if posterior is None:
        return []
    chance = posterior[count] if count < len(posterior) else 0
    if is_pooled(fit) and count == 1:
        return ["groups too faint to beat one population may still be there"]
    if is_pooled(fit):
        votes = result(fit, "alternatives_")["votes"][count]
        return [f"this number of clusters won {votes:.0%} of the vote"]
    if counts_by_resampling(fit):
        return [f"{chance:.0%} of resamples chose this number of clusters"]
    return [f"this number of clusters has probability {chance:.2f}"]
