"""Take out of a table what comes from measuring it, and set aside rows that would mislead."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxclust._auto import copies
from jaxclust._auto.copies import Rows
from jaxclust._auto.knowledge import means_by_group
from jaxclust._auto.material import WIDE
from jaxclust._common.messages import warn
from jaxclust._prepare.counts import NormaliseCounts
from jaxclust._prepare.covariates import RemoveCovariates
from jaxclust._prepare.levels import RowScales, has_true_zero
from jaxclust._prepare.limits import (
    SpreadLimits,
    WildAsMissing,
    ZerosAsMissing,
    piled_limits,
    zeros_mean_missing,
)
from jaxclust._prepare.logarithms import TakeLogarithms, fit_logarithms
from jaxclust._prepare.steps import Step
from jaxclust._read.table import Table

_INSPECTED_ROWS = 2000


@dataclass
class Cleaning:
    """`prepare` fits a step and keeps it.

    `rows` are those that the model is to see, at least `fewest`, and `originals` gives for every
    row the one whose results it shares.
    """

    prepare: Callable[[Step, Table], Table]
    fewest: int
    rows: Rows
    originals: Rows
    cautions: list[str] = field(default_factory=list)

    def counts(self, table: Table) -> Table:
        """Normalised, and without the rows too shallow to shape a cluster."""
        table = self.prepare(step := NormaliseCounts(), table)
        self.cautions += filter(None, [step.shallow_note])
        if not 0 < len(step.shallow) <= len(self.rows) - max(self.fewest, 2):
            return table
        self.rows = np.delete(self.rows, step.shallow)
        return table.with_rows(self.rows)

    def measurements(self, table: Table, may_normalise: bool) -> Table:
        """On a scale where clusters are about Gaussian, and without piles that are no groups."""
        if (wild := WildAsMissing.of(table)).note:
            table = self._warned(wild, table)
        if zeros_mean_missing(table.values[:: 1 + len(table.values) // _INSPECTED_ROWS]):
            table = self._warned(ZerosAsMissing(), table)
        is_wide = table.values.shape[1] >= WIDE
        # The logarithm is flat for faint cells, so after it brightness is no longer an offset.
        if (
            may_normalise
            and is_wide
            and has_true_zero(table.values)
            and fit_logarithms(table.values)
        ):
            table = self.prepare(RowScales(), table)
        table = self.prepare(TakeLogarithms(), table)
        if is_wide:
            return table
        limits = piled_limits(table.values)
        return table if np.isnan(limits).all() else self._warned(SpreadLimits(*limits), table)

    def without_copies(self, table: Table, given: Table) -> Table:
        """Exact copies show in the table as `given`, and near ones once it is normalised."""
        values = given.values[self.rows]
        originals = copies.first_copies(values)
        distinct = copies.distinct_rows(values, originals, self.fewest)
        table = table if len(distinct) == len(values) else table.with_rows(distinct)
        near = copies.near_copies(table.values, self.fewest)
        if sentence := copies.named_copies(table, near):
            self._caution(sentence)
            originals = distinct[near][np.searchsorted(distinct, originals)]
            distinct, table = distinct[np.unique(near)], table.with_rows(np.unique(near))
        self.originals = self.originals.copy()
        self.originals[self.rows], self.rows = self.rows[originals], self.rows[distinct]
        return table

    def by_groups(self, table: Table, groups: Rows) -> Table:
        """The rows of a group become their mean, which stands in the place of the first."""
        own, names = pd.factorize(groups[self.rows])
        firsts = np.unique(own, return_index=True)[1]
        # A group whose rows were all set aside is predicted from its first.
        originals = pd.Series(*np.unique(groups, return_index=True)[::-1])
        originals[names] = self.rows = self.rows[firsts]
        self.originals = originals[groups].to_numpy()
        return replace(table.with_rows(firsts), values=means_by_group(table.values, own))

    def adjusted(self, table: Table, in_one_unit: bool) -> Table:
        if table.covariates is None:
            return table
        table = self.prepare(step := RemoveCovariates(False if in_one_unit else None), table)
        self.cautions += step.notes
        return table

    def _warned(self, step: Step, table: Table) -> Table:
        table = self.prepare(step, table)
        self._caution(step.sentence())
        return table

    def _caution(self, sentence: str) -> None:
        self.cautions.append(sentence)
        warn(sentence)
