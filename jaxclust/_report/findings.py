"""The sections that say what the clusters are: markers, annotations and the other counts."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from jaxclust._common.messages import counted, listed
from jaxclust._report.sections import Block, Heading, Share, rest, spelled
from jaxclust._results import tables
from jaxclust._results.annotations import Annotation, Annotations, row_groups, with_few_levels
from jaxclust._results.attributes import (
    CONTAMINATION,
    cluster_name,
    doubt_about_structure,
    given_names,
    named,
    printable,
    result,
)
from jaxclust._results.markers import LARGEST_FOLD

_MOST_CLUSTERS = 30


def markers(fit: Any, table: pd.DataFrame | None, most: int) -> list[Block]:
    """A table for each cluster where there is room, and otherwise one for all."""
    own = _own_markers(fit, most)
    if table is None or len(groups := _group_names(fit)) < 2:
        return own
    if table.empty:
        return ["No single variable clearly sets a cluster apart from the others.", *own]
    words = "Each against all the others, in the input's units. Evidence is a log Bayes factor."
    words += " The clusters came from the same data, so it ranks and does not test." * (most > 10)
    if "fold_change" in table and table["fold_change"].isin([LARGEST_FOLD, 1 / LARGEST_FOLD]).any():
        words += f" Fold changes stop at {LARGEST_FOLD}, up or down."
    blocks: list[Block] = [f"{doubt_about_structure(fit)} {words}".lstrip()]
    if most > 10:
        each = max(3, min(10, 60 // len(groups)))
        for group, name in list(groups.items())[:_MOST_CLUSTERS]:
            found = table[table["cluster"] == group].drop(columns="cluster")
            n_higher = int((found["effect"] > 0).sum())
            counts = f"{n_higher} higher, {len(found) - n_higher} lower" if len(found) else "none"
            name = name if given_names(fit) else f"{name[0].upper()}{name[1:]}"
            blocks.append(Heading(f"{printable(name)}: {counts}"))
            blocks += [_readable(found[:each])] if len(found) else []
        blocks += rest(groups, _MOST_CLUSTERS, "cluster")
    else:
        shown = table.groupby("cluster").head(max(3, most // len(groups)))[: 3 * _MOST_CLUSTERS]
        blocks += [_readable(named(fit, shown)), *rest(table, len(shown), "marker")]
    return [*blocks, Heading("The model's own markers_"), *own] if own else blocks


def cross_tables(fit: Any, annotations: Annotations, most: int) -> list[Block]:
    blocks: list[Block] = []
    for annotation in annotations.shown[:most]:
        against = _quartiles if annotation.is_numeric else _counts
        blocks += [Heading(printable(annotation.name)), *against(fit, annotation, most)]
    if others := [annotation.name for annotation in annotations.shown[most:]]:
        blocks.append(f"These follow the clusters less closely: {listed(others, most=100)}.")
    return [*blocks, *annotations.notes]


def shares(fit: Any, most: int) -> list[Block]:
    """Of the categorical variables' levels, the best variables first."""
    table = result(fit, "shares_")
    if table is None or table.empty:
        return []
    ranks = {name: rank for rank, name in enumerate(tables.ranked_variables(fit)["variable"])}
    places = [ranks.get(name, len(ranks)) for name in table.index.get_level_values(0)]
    shown = table.iloc[np.argsort(places, kind="stable")[: 2 * most], :_MOST_CLUSTERS]
    cells = {
        cluster_name(fit, label): pd.Series([*map(Share, column)], shown.index, object)
        for label, (_, column) in enumerate(shown.items())
    }
    shown = pd.DataFrame(cells).rename_axis(["variable", "level"]).reset_index()
    return ["Each level's share of a cluster's rows.", shown, *rest(table, len(shown), "level")]


def ladder(fit: Any, most: int) -> list[Block]:
    if result(fit, "alternatives_") is None:
        return []
    rungs = tables.rungs_around_reported(fit, most)
    verdicts = np.where(rungs["supported"], "supported", "unsupported")
    table = rungs.filter(["n_clusters", "log_evidence", "firmness", "votes", "smallest"]).assign(
        verdict=np.where(rungs["reported"], np.char.add(verdicts, ", reported"), verdicts)
    )
    words = (
        "The best partition at each count, which labels_at(k) gives. Evidence is against one "
        "cluster, so a further cluster earns its place only by adding to it. Firmness runs from 0 "
        "to 1."
    )
    if rungs["reported"].iloc[0] and len(rungs) > 1 and not rungs["supported"].iloc[1:].any():
        words += " No split is supported: any table can be cut in two, and this is its best cut."
    table = table.rename(columns={"n_clusters": "clusters"}).rename(columns=spelled)
    return [words, table, *rest(result(fit, "alternatives_"), len(rungs), "count")]


def _group_names(fit: Any) -> dict[Any, str]:
    """By what `markers()` calls them."""
    if (classes := result(fit, "classes_")) is not None:
        return {at: f"class {printable(at)}" for at in classes[: row_groups(fit).max() + 1]}
    return {label: cluster_name(fit, label) for label in range(row_groups(fit).max() + 1)}


def _readable(markers: pd.DataFrame) -> pd.DataFrame:
    """Each variable has its own unit, and a level's means are shares."""
    levels = markers.get("level", pd.Series(None, markers.index, object))
    table = markers.drop(columns=["level", "probability", "caution"], errors="ignore")
    table["variable"] = [
        printable(name) + ("" if pd.isna(level) else f" = {printable(level)}")
        for name, level in zip(markers["variable"], levels, strict=True)
    ]
    for heading in ("effect", "mean", "mean_elsewhere"):
        pairs = zip(markers[heading], levels, strict=True)
        cells = [mean if pd.isna(level) else Share(mean) for mean, level in pairs]
        table[heading] = pd.Series(cells, table.index, object)
    if "fold_change" in table:
        folds = table.pop("fold_change")
        if folds.notna().all():
            table.pop("effect")
        cells = [float(f"{fold:.3g}") for fold in folds]
        table.insert(
            table.columns.get_loc("mean"), "fold change", pd.Series(cells, table.index, object)
        )
    here = "here" if levels.notna().any() else "mean"
    return table.rename(
        columns={"mean": here, "mean_elsewhere": "elsewhere", "log_bayes_factor": "evidence"}
    )


def _own_markers(fit: Any, most: int) -> list[Block]:
    table = result(fit, "markers_")
    if table is None or table.empty:
        return []
    table = table.reset_index(drop=not any(table.index.names))
    shown = table.groupby("cluster", sort=False).head(max(3, most // table["cluster"].nunique()))
    return [named(fit, shown), *rest(table, len(shown), "marker")]


def _by_group(fit: Any, table: pd.DataFrame) -> pd.DataFrame:
    """A table indexed by `row_groups`, with their names as its first column."""
    names = dict(enumerate(_group_names(fit).values())) | {
        CONTAMINATION: cluster_name(fit, CONTAMINATION)
    }
    table = table.sort_index(key=lambda groups: groups == CONTAMINATION, kind="stable")
    table.insert(0, "", [names[group] for group in table.index], allow_duplicates=True)
    return table[:_MOST_CLUSTERS]


def _counts(fit: Any, annotation: Annotation, most: int) -> list[Block]:
    groups, known = row_groups(fit), annotation.values.notna().to_numpy()
    values = with_few_levels(annotation.values, most)
    levels = [printable(level, 24) for level in (*values.cat.categories, "(missing)")]
    counts = pd.crosstab(groups, np.where(known, values.cat.codes, len(levels) - 1))
    table = _by_group(fit, counts.set_axis([levels[code] for code in counts.columns], axis=1))
    table = table.iloc[:, 1:].T.set_axis(table.iloc[:, 0], axis=1).reset_index(names="")
    if len(set(groups)) < 2:
        return [table]
    agreement = adjusted_rand_score(annotation.values.cat.codes[known], groups[known])
    words = f"Adjusted Rand index {agreement:z.2f}, where 1 is full agreement and 0 is chance"
    return [table, words + ("." if known.all() else f", over {counted(known.sum(), 'row')}.")]


def _quartiles(fit: Any, annotation: Annotation, most: int) -> list[Block]:
    by_group = annotation.values.groupby(row_groups(fit))
    table = pd.DataFrame(
        {
            "rows known": by_group.count(),
            "lower quartile": by_group.quantile(0.25),
            "median": by_group.median(),
            "upper quartile": by_group.quantile(0.75),
        }
    )
    words = f"The clusters explain {max(annotation.strength, 0):.0%} of the variance of its ranks."
    return [_by_group(fit, table), *[words] * (len(table) > 1)]
