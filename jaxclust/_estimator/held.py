"""Pooled draws, which an estimator can hold in place of a run of its own."""

from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxclust._posterior.partitions import Labels, spread

_KEPT_DRAWS = 200
# Predictions average over draws until they have scored about this many rows of the fitted table.
_PREDICTED_ROWS, _FEWEST_PREDICTING, _MOST_PREDICTING = 1_000_000, 4, 40


class Held(NamedTuple):
    """`results` become attributes. `components` are draws of the clusters' parts, `partitions` the
    best at each count from 1, and `n_rows` counts the table's rows, pooled or not."""

    results: dict[str, Any]
    components: Int[np.ndarray, "chains draws rows"]
    partitions: list[Labels]
    n_rows: int
    seed: int

    @property
    def rounds(self) -> Int[np.ndarray, "rounds chains rows"]:
        """Enough of the draws for densities."""
        n_chains, n_draws, _ = self.components.shape
        return self.components[:, spread(n_draws, -(-_KEPT_DRAWS // n_chains))].swapaxes(0, 1)

    def predicting(self, rounds: list[list[Any]]) -> list[Any]:
        draws = list(chain(*rounds))
        wanted = np.clip(_PREDICTED_ROWS // self.n_rows, _FEWEST_PREDICTING, _MOST_PREDICTING)
        return [draws[place] for place in spread(len(draws), int(wanted))]
