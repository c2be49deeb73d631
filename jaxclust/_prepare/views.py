"""Several tables on the same rows, side by side as one, each taken through its own steps."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxclust._prepare.steps import Step, replay, step_from
from jaxclust._read.sparse import row_blocks, with_cells
from jaxclust._read.table import Table


@dataclass(eq=False)
class ViewFactors(Step, saved_as="view factors"):
    """The leading factors of each table, which are missing for a row that lacks it.

    `owners` gives each input column's table. For each table, `steps` has the states of its own,
    and `scales` what its leading factors are divided by; one that was left out has none.
    """

    names: list[str] = field(default_factory=list)
    owners: Int[np.ndarray, " columns"] = field(default_factory=lambda: np.zeros(0, int))
    steps: list[list[dict[str, Any]]] = field(default_factory=list)
    scales: list[np.ndarray] = field(default_factory=list)

    def parts(self, table: Table) -> Iterator[tuple[Int[np.ndarray, " present"], Table]]:
        """Each table's columns, with the rows that have any value there."""
        for view in range(len(self.names)):
            part = table.with_columns(self.owners[table.kept] == view)
            ones = np.ones(part.values.shape[1])
            blocks = (block for _, block in row_blocks(part.values))
            gaps = np.concatenate([with_cells(at, np.isnan(at.data)) @ ones for at in blocks])
            present = np.flatnonzero(gaps < len(ones))
            yield present, part.with_rows(present) if len(present) < len(gaps) else part

    def steps_of(self, view: int) -> list[Step]:
        return [step_from(state) for state in self.steps[view]]

    def transform(self, table: Table) -> Table:
        blocks = [np.full((len(table.row_names), len(scales)), np.nan) for scales in self.scales]
        for view, (present, part) in enumerate(self.parts(table)):
            if present.size and (scales := self.scales[view]).size:
                factors = replay(self.steps_of(view), part).values
                blocks[view][present] = factors[:, : len(scales)] / scales
        return table.with_factors(np.hstack(blocks))

    def sentence(self) -> str:
        told = (
            (name, " ".join(filter(None, (step.sentence() for step in self.steps_of(view)))))
            for view, name in enumerate(self.names)
        )
        return " ".join(f"[{name}] {sentences}" for name, sentences in told if sentences)
