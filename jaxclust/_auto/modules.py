"""Modules of genes: the members cluster the shapes of those that change, and the rest are one."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxclust._auto.copies import Rows
from jaxclust._auto.knowledge import means_by_group
from jaxclust._auto.material import Material, whitening
from jaxclust._auto.preparation import Brief, Prepare, Prepared, keys_of, pooled_among
from jaxclust._common.messages import warn
from jaxclust._posterior.partitions import spread
from jaxclust._prepare.courses import FLAT_MARK, CourseShapes
from jaxclust._read.table import Table

Membership = Float[np.ndarray, "rows clusters"]

# The model holds this many flat rows; and with fewer that change there is no module to find.
_SOME_FLAT, _FEWEST_CHANGING = 100, 5


def prepared_courses(table: Table, prepare: Prepare, brief: Brief) -> Prepared:
    keys, originals = keys_of(table.values), np.arange(len(table.row_names))
    rows, places, table = (
        originals,
        originals if brief.groups is None else brief.groups,
        table.dense(),
    )
    if brief.groups is not None:
        rows = np.unique(brief.groups, return_index=True)[1]
        means, originals = means_by_group(table.values, brief.groups), rows[brief.groups]
        table = replace(table.with_rows(rows), values=means)
    factors = prepare(CourseShapes(), table)
    if brief.known is not None:
        brief = brief._replace(known=_settled(factors.values[:, -1], brief.known[rows])[places])
    is_flat, cautions = factors.values[:, -1] > 0, []
    if np.sum(~is_flat) < max(_FEWEST_CHANGING, brief.fewest):
        cautions = ["Hardly any row changes beyond noise, so the shapes may be noise too."]
        warn(cautions[0])
        is_flat[:] = False
    changing, flat = np.flatnonzero(~is_flat), np.flatnonzero(is_flat)
    shapes = factors.values[changing, :-1]
    pooled, known = pooled_among(shapes, rows[changing], originals, keys, brief)
    shapes, columns = shapes[pooled], np.zeros(0, int)
    axes = whitening(shapes - shapes.mean(axis=0))
    # As in a wide table, the columns share a unit, so a cluster should be about round.
    material = Material.of(shapes, axes, columns, True, None, axes.shape[1])
    flat = flat[np.argsort(keys[rows[flat]], kind="stable")]
    pooled = np.append(changing[pooled], flat[spread(len(flat), _SOME_FLAT)] if flat.size else flat)
    return Prepared(
        replace(material, known=known),
        factors,
        rows,
        pooled,
        originals,
        cautions,
        is_noise=bool(cautions),
    )


def _settled(marks: Float[np.ndarray, " rows"], known: Rows) -> Rows:
    """A class is flat or not as most of its rows are, which changes `marks`. The members get only
    the classes that change."""
    known = known.copy()
    for label in range(known.max() + 1):
        is_flat = np.mean(marks[own := known == label] > 0) > 0.5
        marks[own], known[own] = FLAT_MARK * is_flat, -1 if is_flat else label
    return known


def with_doubt_of_change(fit: Any, table: Table, membership: Membership) -> Membership:
    """The model takes a row as flat or not. This shares it between that and its shape's modules."""
    flat, step = fit.flat_cluster_, fit._steps[-1]
    flatness, values = step.flatness(table)[:, None], step.transform(table).values
    is_flat, membership = values[:, -1] == FLAT_MARK, membership.copy()
    values[:, -1], values[~values[:, :-1].any(axis=1), :-1] = 0, np.nan
    if is_flat.any():
        membership[is_flat] = fit._predict_proba(values[is_flat])
    membership += np.finfo(float).tiny
    membership[:, flat] = 0
    membership *= (1 - flatness) / membership.sum(axis=1, keepdims=True)
    membership[:, [flat]] = flatness
    return membership
