"""Every kept column with the rows normalised as in the fit, for markers, means and plots."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxclust._prepare.counts import NormaliseCounts
from jaxclust._prepare.courses import CourseShapes
from jaxclust._prepare.levels import RowLevels, RowScales
from jaxclust._prepare.limits import WildAsMissing, ZerosAsMissing
from jaxclust._prepare.logarithms import TakeLogarithms
from jaxclust._prepare.steps import Step
from jaxclust._prepare.views import ViewFactors
from jaxclust._read.joining import side_by_side, with_gaps
from jaxclust._read.table import Table


def comparable(steps: Sequence[Step], table: Table, logged: bool) -> Table:
    """With the fit's logarithms, or in the input's units."""
    has_logs = any(isinstance(at, TakeLogarithms) and at.learnt is not None for at in steps)
    for step in steps:
        if isinstance(step, ViewFactors):
            table = _of_views(step, table, logged)
        elif isinstance(step, CourseShapes) and (logged or step.depths is None):
            table = step.comparable(table)
        elif isinstance(step, NormaliseCounts):
            table = step.transform(table) if logged else step.at_usual_depth(table)
        elif isinstance(step, WildAsMissing | ZerosAsMissing | RowScales) or (
            isinstance(step, TakeLogarithms | RowLevels) and (logged or not has_logs)
        ):
            table = step.transform(table.dense())
    return table


def _of_views(step: ViewFactors, table: Table, logged: bool) -> Table:
    blocks = []
    for view, (present, part) in enumerate(step.parts(table)):
        places = np.full(len(table.row_names), -1)
        places[present] = np.arange(len(present))
        part = comparable(step.steps_of(view), part, logged) if present.size else part
        blocks.append(with_gaps(part.values, places))
    return replace(table, values=side_by_side(blocks))
