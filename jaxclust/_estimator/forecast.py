"""A fit's predictive law: its model's draws, seen through its steps of preparation."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxclust._common.memory import require_memory
from jaxclust._common.messages import warn
from jaxclust._estimator.accounting import Account, undone
from jaxclust._posterior.mixtures import Elliptical, PerRow, Predictive
from jaxclust._posterior.partitions import spread
from jaxclust._prepare.steps import Step
from jaxclust._read.table import Table, Values

_SCORING_DRAWS = 200
# ArviZ's stacking takes exponentials, which leave double precision beyond about 700.
_LARGEST_TYPICAL = 250


@dataclass(frozen=True, eq=False)
class Forecast:
    """`model` is the estimator that has the draws; `trail` leads to it from the input."""

    model: Any
    trail: list[tuple[Step, Account]]
    table_mark: str

    @property
    def fitted(self) -> Values:
        return self.model._scoring["fitted"]

    @property
    def units(self) -> Int[np.ndarray, " rows"] | None:
        """Which rows are left out together, if not each alone."""
        return self.model._scoring.get("units")

    @property
    def shape(self) -> tuple[int, int]:
        """Chains and draws."""
        draws = self.model._scoring["draws"]
        return next(iter(draws.values())).shape[:2] if draws else (1, 1)

    @property
    def mark(self) -> str:
        """The same for fits whose leave-one-out densities may be compared."""
        marks = [self.table_mark, str(len(self.fitted)), *(at.mark for _, at in self.trail)]
        units = b"" if self.units is None else self.units.astype(np.int64).tobytes()
        return f"{zlib.crc32(''.join(marks).encode() + units):08x}"

    @property
    def words(self) -> str:
        done = [step.sentence() for step, account in self.trail if account.kind != "exact"]
        return " ".join([f"Table {self.table_mark}.", *filter(None, done)])

    def laws(self, most: int | None = None) -> Iterator[Predictive]:
        """Chain by chain, at most this many draws of each."""
        (n_chains, n_draws), draws = self.shape, self.model._scoring["draws"]
        for chain in range(n_chains):
            for place in spread(n_draws, most or n_draws):
                draw = {name: entry[chain, place] for name, entry in draws.items()}
                yield self.model._predictive_of(draw, self.fitted)

    def scoring_laws(self) -> Iterator[Predictive]:
        return self.laws(-(-_SCORING_DRAWS // self.shape[0]))

    def log_density(self, table: Table) -> PerRow:
        offsets = np.zeros(len(table.row_names))
        for step, account in self.trail:
            table, ratios = account.cross(step, table)
            offsets = ratios if account.kind == "opaque" else offsets + ratios
        if opaque := [step.sentence() for step, at in self.trail if at.kind == "opaque"]:
            warn(
                "These scores are densities of the prepared rows, not of the rows as given, so "
                f"compare them only between fits that did the same: {' '.join(opaque)}"
            )
        rows, total, count = table.dense().values, np.full(len(offsets), -np.inf), 0
        with self.model._computing():
            for law in self.scoring_laws():
                total, count = np.logaddexp(total, law.log_density(rows)), count + 1
        return total - np.log(count) + offsets

    def left_out(self) -> Float[np.ndarray, "chains draws units"]:
        offsets = self._offsets()
        if self.units is not None:
            offsets = np.bincount(self.units, offsets)
        n_draws = int(np.prod(self.shape))
        task = f"The log-likelihood of {len(offsets):,} rows in {n_draws:,} draws"
        require_memory(16 * n_draws * len(offsets), task, "Use score on held-out rows instead.")
        densities = np.empty((n_draws, len(offsets)))
        with self.model._computing():
            for place, law in enumerate(self.laws()):
                densities[place] = law.left_out(self.fitted) + offsets
        return densities.reshape(*self.shape, -1)

    def simulate(
        self, most: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "chains draws rows columns"]:
        """Tables like `observed`, with its gaps."""
        n_chains, n_draws = self.shape[0], min(most, self.shape[1])
        task = "Simulating {:,} tables of {:,} x {:,}".format(
            n_chains * n_draws, *self.fitted.shape
        )
        require_memory(8 * n_chains * n_draws * self.fitted.size, task, "Lower n_draws.")
        tables = np.empty((n_chains * n_draws, *self.fitted.shape))
        with self.model._computing():
            for place, law in enumerate(self.laws(n_draws)):
                tables[place] = undone(self.trail, law.simulate(len(self.fitted), rng))[0]
        tables[:, np.isnan(self.fitted)] = np.nan
        return tables.reshape(n_chains, n_draws, *self.fitted.shape)

    def observed(self) -> tuple[Values, np.ndarray]:
        """The fitted rows, as near to the input as the steps can be undone, and columns' names."""
        values, _, n_steps = undone(self.trail, self.fitted)
        kept = self.trail[0][0].kept  # type: ignore[attr-defined]
        for step, account in self.trail[:n_steps]:
            if account.gives_factors:
                return values, np.array([f"factor {place}" for place in range(values.shape[1])])
            kept = getattr(step, "kept", kept)
        return values, self.model.column_names_[kept]

    def _offsets(self) -> PerRow:
        """What takes the fitted rows' densities to the input's units.

        Where those would underflow, it takes them to ratios against one cluster of independent
        columns, which is the same for all the fits that may be compared.
        """
        values, exact, n_steps = undone(self.trail, self.fitted)
        earlier = np.zeros(len(values))
        for _, account in self.trail[:n_steps]:
            earlier = (account.kind != "opaque") * (earlier + self._for_fitted_rows(account))
        cells = np.ma.masked_invalid(values)
        means, variances = cells.mean(axis=0).filled(0), cells.var(axis=0).filled(0)
        plain = Elliptical(np.ones(1), means[None], np.where(variances > 0, variances, 1)[None])
        baseline = plain.log_density(values)
        is_small = abs(np.median(baseline + earlier)) < _LARGEST_TYPICAL
        return exact + (earlier if is_small else -baseline)

    def _for_fitted_rows(self, account: Account) -> PerRow | float:
        if account.offsets is None or account.row_names is None:
            return 0.0
        rows = places_among(account.row_names, self.model.row_names_)
        return float(account.offsets.mean()) if rows is None else account.offsets[rows]


def places_among(names: np.ndarray, some: np.ndarray) -> Int[np.ndarray, " some"] | None:
    """Where the rows that a model saw stand among all; None if their names cannot tell."""
    if len(names) == len(some):
        return np.arange(len(names))
    index = pd.Index(names)
    return index.get_indexer(pd.Index(some)) if index.is_unique else None
