"""Pool several tables on the same rows: each is prepared alone, and then they weigh alike."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from sklearn.metrics.pairwise import nan_euclidean_distances

from jaxclust._auto.copies import Rows
from jaxclust._auto.levels import searched
from jaxclust._auto.material import Material, Points, View, size_of, whitening
from jaxclust._auto.pooling import rand_index
from jaxclust._auto.preparation import Brief, Prepared, Reduced, keys_of, pooled_among, reduced
from jaxclust._auto.references import structure_of
from jaxclust._common.messages import quoted, warn
from jaxclust._posterior.partitions import Labels, blocks
from jaxclust._prepare.steps import Step, step_state
from jaxclust._prepare.views import ViewFactors
from jaxclust._read.table import Table

_N_SHUFFLES, _N_MEMBERS = 499, 16


def prepared_views(table: Table, step: ViewFactors, brief: Brief) -> Prepared:
    """Fills in `step`. A table with no structure, and no bearing on one that has, is left out."""
    found, places, step.steps, n_rows = {}, {}, [], []
    for name, (present, part) in zip(step.names, step.parts(table), strict=True):
        steps: list[Step] = []
        counts = brief.own is None or brief.own[part.kept].any()
        if len(present) > 1:
            told = brief if counts else brief._replace(own=None)
            prepared = _reduced(name, part, present, steps, table, told)
            if counts:
                found[name], places[name] = prepared
        n_rows.append(len(present))
        step.steps.append([*map(step_state, steps)])
    keys = keys_of(table.values)
    alone = {name: _alone(one, places[name], keys) for name, one in found.items()}
    leading = {name: found[name].factors.values[:, : at.most_factors] for name, at in alone.items()}
    scores = {name: _of_rows(at / size_of(at), places[name]) for name, at in leading.items()}
    account = pd.DataFrame(index=pd.Index(step.names, name="table"))
    account["rows"] = n_rows
    account["columns"] = np.bincount(step.owners[table.kept], minlength=len(step.names))
    verdicts = {name: structure_of(at, brief.top(at.n_rows)) for name, at in alone.items()}
    account["structure"] = pd.Series(verdicts, dtype=object)
    has_structure = account["structure"].isin(["groups", "doubtful"])
    is_used = account.index.isin(found)
    if has_structure.any():
        others = [scores[name] for name in account.index[has_structure]]
        is_used &= has_structure.to_numpy() | [
            name in found and not has and any(_are_related(scores[name], at, keys) for at in others)
            for name, has in has_structure.items()
        ]
    account["used"], used = is_used, list(account.index[is_used])
    step.scales = [
        np.full(leading[name].shape[1], size_of(leading[name])) if name in used else np.zeros(0)
        for name in step.names
    ]
    where, points = (np.array([places[name] for name in used]).T, [scores[name] for name in used])
    ready = _side_by_side(table, [found[name] for name in used], where, points, keys, brief)
    return replace(ready, account=account)


def what_each_adds(
    account: pd.DataFrame, material: Material, labels: Labels, seed: int
) -> pd.DataFrame:
    """How like `labels` the partition is, at their count, from each table alone and without it."""
    count, used = int(labels.max()) + 1, account.index[account["used"]]
    if count == 1 or len(used) == 1:
        sole = np.where(account["used"] & (count > 1), 1.0, np.nan)
        return account.assign(alone=sole, without=np.nan)
    top, views = Brief(fewest=count).top(material.n_rows), material.views

    def partition(some: tuple[View, ...]) -> Labels:
        fewer = replace(material, views=some, known=None)
        return searched(fewer, range(_N_MEMBERS), top, seed).consensus(count)

    alone = np.array([partition((view,)) for view in views])
    without = alone[::-1]
    if len(views) > 2:
        without = np.array([partition(views[:at] + views[at + 1 :]) for at in range(len(views))])
    columns = {"alone": rand_index(labels, alone), "without": rand_index(labels, without)}
    columns |= {f"with {name}": rand_index(at, alone) for name, at in zip(used, alone, strict=True)}
    return account.join(pd.DataFrame(columns, index=used))


def _reduced(
    name: str, part: Table, present: Rows, steps: list[Step], whole: Table, brief: Brief
) -> tuple[Reduced, Rows]:
    """Also where each row of the `whole` is among the factors, or -1."""

    def prepare(step: Step, table: Table) -> Table:
        steps.append(step)
        return step.fit(table)

    normalize: Any = brief.normalize
    own = brief._replace(
        normalize=normalize.get(name, "auto") if isinstance(normalize, Mapping) else normalize,
        groups=None if brief.groups is None else brief.groups[present],
        is_one_of_several=True,
    )
    try:
        found = reduced(part, prepare, own)
    except ValueError as error:
        raise ValueError(f"In the table {quoted(name)}: {error}") from error
    places = np.full(len(whole.row_names), -1)
    places[present] = pd.Index(found.cleaning.rows).get_indexer(found.cleaning.originals)
    if brief.groups is not None:
        places = pd.Series(places).groupby(brief.groups).transform("max").to_numpy()
    return found, places


def _alone(found: Reduced, places: Rows, keys: Float[np.ndarray, " rows"]) -> Material:
    rows = np.unique(places, return_index=True)[1][int((places < 0).any()) :]
    return found.material_of(pooled_among(found.factors.values, rows, places, keys, Brief())[0])


def _of_rows(points: Points, places: Rows) -> Points:
    return np.where(places[:, None] < 0, np.nan, points[places])


def _are_related(one: Points, other: Points, keys: Float[np.ndarray, " rows"]) -> bool:
    """Whether their factors go together more than in any of many shuffles of the rows."""
    order = np.argsort(keys, kind="stable")
    both = np.hstack([one, other])[order]
    both = both[np.sort(np.unique(both, axis=0, return_index=True)[1])]
    both = both[~np.isnan(both).any(axis=1)]
    if len(both) < 2:
        return False
    one, other = np.split(both - both.mean(axis=0), [one.shape[1]], axis=1)
    rng = np.random.default_rng(0)
    by_chance = max(np.linalg.norm(rng.permutation(one).T @ other) for _ in range(_N_SHUFFLES))
    return bool(np.linalg.norm(one.T @ other) > by_chance)


def _side_by_side(
    table: Table,
    found: list[Reduced],
    places: Int[np.ndarray, "rows views"],
    scores: list[Points],
    keys: Float[np.ndarray, " rows"],
    brief: Brief,
) -> Prepared:
    """The rows of a group count once. One that is in none of the tables is only predicted."""
    is_placed = (places >= 0).any(axis=1)
    _, firsts, kinds = np.unique(places, axis=0, return_index=True, return_inverse=True)
    originals = np.where(is_placed, firsts[kinds.ravel()], np.arange(len(places)))
    rows = np.unique(originals[is_placed])
    points = np.hstack(scores)[rows]
    donors = [_donors(points, own >= 0, keys[rows]) for own in places[rows].T]
    filled = np.hstack([at[rows[own[:, 0]]] for at, own in zip(scores, donors, strict=True)])
    pooled, known = pooled_among(filled, rows, originals, keys, brief)
    views = []
    for one, own, places_there in zip(found, donors, places[rows].T, strict=True):
        wanted = places_there[own[pooled]]
        needed = pd.unique(wanted.T.ravel())
        among = pd.Index(needed).get_indexer(wanted.ravel()).reshape(wanted.shape)
        views.append(View(one.material_of(needed), among))
    numbers, is_wide = filled[pooled], any(view.material.is_wide for view in views)
    axes = whitening(numbers - numbers.mean(axis=0))
    material = Material.of(numbers, axes, np.zeros(0, int), is_wide, None, axes.shape[1])
    material = replace(material, views=tuple(views))
    if len(views) == 1 and views[0].material.n_rows == len(pooled):
        material = views[0].material
    cautions = [caution for one in found for caution in one.cleaning.cautions]
    if n_lost := int(np.sum(~is_placed)):
        cautions.append(
            f"{n_lost} of the rows have no values in any table that shapes the clusters, so their "
            "memberships are only the clusters' shares."
        )
        warn(cautions[-1])
    factors = table.with_rows(rows).with_factors(filled)
    return Prepared(replace(material, known=known), factors, rows, pooled, originals, cautions)


def _donors(
    points: Points, has: Bool[np.ndarray, " rows"], keys: Float[np.ndarray, " rows"]
) -> Int[np.ndarray, "rows donors"]:
    """A row that has the table is its own. For any other, the nearest in the tables they share."""
    donors = np.tile(
        np.arange(len(points))[:, None], int(np.sqrt(has.sum())) if not has.all() else 1
    )
    lacking, able = np.flatnonzero(~has), np.flatnonzero(has)[np.argsort(keys[has], kind="stable")]
    for some in blocks(len(lacking), len(able)) if lacking.size else ():
        distances = nan_euclidean_distances(points[lacking[some]], points[able])
        nearest = np.argsort(distances, axis=1, kind="stable")[:, : donors.shape[1]]
        donors[lacking[some]] = able[nearest]
    return donors
