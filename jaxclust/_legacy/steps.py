"""Steps of preparation as earlier releases saved them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxclust._prepare.projections import Projection, project
from jaxclust._prepare.steps import Step
from jaxclust._read.table import Table, Values

# They chose how a step was fitted, and never how it is replayed.
_RETIRED_FIELDS = ("as_first_release", "peels_tall")
_RETIRED_FIELDS_OF = {
    "leading factors": ("over_trend",),
    "screen": ("selects_among_noise", "most_rows", "for_selection", "is_dense"),
}
# The thickness that a mixture gives a sphere of directions, times the root of its factors.
_SHELL = 0.65


def upgraded_step(state: dict[str, Any]) -> dict[str, Any]:
    retired = (*_RETIRED_FIELDS, *_RETIRED_FIELDS_OF.get(state["step"], ()))
    return {name: value for name, value in state.items() if name not in retired}


@dataclass(eq=False)
class Directions(Step, saved_as="directions"):
    """Scale each row of centred factors to length 1, and turn those onto their own main axes."""

    centre: Float[np.ndarray, " factors"] = field(default_factory=lambda: np.zeros(1))
    axes: Projection = field(default_factory=dict)

    def transform(self, table: Table) -> Table:
        directions = (table.values - self.centre) / self._lengths(table.values)
        return table.with_factors(project(self.axes, directions))

    def log_ratios(self, values: Values, of_discarded: Callable[[Values], Any]) -> Any:
        """The model gives the sphere a thickness, which is taken out again."""
        lengths, n_factors = np.log(self._lengths(values)), values.shape[1]
        thickness = np.log(2 * np.pi * _SHELL**2 / n_factors) / 2
        return of_discarded(lengths) - n_factors * lengths[:, 0] + thickness

    def sentence(self) -> str:
        return "Scaled each row's factors to length 1, so that rows are compared by correlation."

    def _lengths(self, values: Values) -> Float[np.ndarray, "rows 1"]:
        return np.linalg.norm(values - self.centre, axis=1, keepdims=True).clip(1e-300)
