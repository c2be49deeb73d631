"""All that is settled before the members are drawn: the preparation, and whether rows split."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from jaxclust._auto.categories import prepared_mixed
from jaxclust._auto.modules import prepared_courses
from jaxclust._auto.preparation import Brief, Prepare, Prepared, prepared
from jaxclust._auto.references import structure_of
from jaxclust._auto.steering import steered_columns
from jaxclust._auto.views import prepared_views
from jaxclust._common.messages import held_back
from jaxclust._prepare.steps import Step
from jaxclust._prepare.views import ViewFactors
from jaxclust._read.mixed import MixedTable
from jaxclust._read.table import Table

#: Several tables' names, and the table of each column.
Views = tuple[list[str], Int[np.ndarray, " columns"]]
Keep = Callable[[Step], None]


def decided(
    table: Table, brief: Brief, views: Views | None, prepare: Prepare, keep: Keep
) -> tuple[Prepared, str]:
    """`prepare` fits a step and keeps it, and `keep` takes one that is fitted."""
    if brief.known is not None and brief.normalize != "profile":
        with held_back(UserWarning):
            trial = _prepared(table, brief, views, lambda step, at: step.fit(at), lambda _: None)
        brief = brief._replace(own=steered_columns(trial.material, len(table.kept)))
    ready = _prepared(table, brief, views, prepare, keep)
    material = replace(ready.material, is_block=brief.is_block)
    top = brief._replace(fewest=1).top(material.n_rows)
    structure = "none" if ready.is_noise else structure_of(material, top)
    return replace(ready, material=material, is_steered=brief.own is not None), structure


def _prepared(
    table: Table, brief: Brief, views: Views | None, prepare: Prepare, keep: Keep
) -> Prepared:
    if views is not None:
        keep(step := ViewFactors(*views))
        return prepared_views(table, step, brief)
    if isinstance(table, MixedTable):
        return prepared_mixed(table, brief)
    return (prepared_courses if brief.normalize == "profile" else prepared)(table, prepare, brief)
