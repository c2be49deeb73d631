"""Steps that keep some columns, or change their origin and unit."""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Bool, Float

from jaxclust._common.messages import counted
from jaxclust._prepare.steps import Step
from jaxclust._read.table import Table, standardise


@dataclass(eq=False)
class KeptColumns(Step, saved_as="kept columns"):
    """Keep the input columns that `kept` marks."""

    kept: Bool[np.ndarray, " columns"] = field(default_factory=lambda: np.zeros(0, bool))

    def transform(self, table: Table) -> Table:
        return table.with_columns(self.kept[table.kept])


@dataclass(eq=False)
class IdleColumns(KeptColumns, saved_as="idle columns"):
    """Leave out what the checks of the input found useless. Older fits have no `account`."""

    account: str = ""

    def sentence(self) -> str:
        idle = counted(int(np.sum(~self.kept)), "empty, constant or duplicated column")
        return self.account or ("" if self.kept.all() else f"Left out {idle}.")


@dataclass(eq=False)
class OwnColumns(KeptColumns, saved_as="own columns"):
    """Those of one grouping among several, or of the classes that are known."""

    def sentence(self) -> str:
        return f"Clustered on {counted(int(self.kept.sum()), 'column')} that vary together."


@dataclass(eq=False)
class MostVariable(KeptColumns, saved_as="most variable"):
    """Keep the `count` columns of greatest variance, in their own order."""

    count: int = 2000

    def fit(self, table: Table) -> Table:
        scores, _, scale = standardise(table.values)
        spread = np.where(np.nan_to_num(scores).any(axis=0), scale, 0)
        ranks = np.argsort(np.argsort(-spread, kind="stable"))
        self.kept = table.expand(ranks < self.count, False)
        return self.transform(table)

    def sentence(self) -> str:
        kept = counted(int(self.kept.sum()), "most variable column")
        return "" if self.kept.all() else f"Kept the {kept}."


@dataclass(eq=False)
class Scaling(Step, saved_as="scaling"):
    """``(values - centre) / scale``; fitting finds those that standardise."""

    centre: Float[np.ndarray, " columns"] = field(default_factory=lambda: np.zeros(1))
    scale: Float[np.ndarray, " columns"] = field(default_factory=lambda: np.ones(1))

    def fit(self, table: Table) -> Table:
        scores, self.centre, self.scale = standardise(table.values)
        return replace(table, values=scores)

    def transform(self, table: Table) -> Table:
        return replace(table, values=(table.values - self.centre) / self.scale)
