"""SelectionMixture's `hyperparameters`, checked."""

from collections.abc import Mapping
from typing import Any

from jaxclust._common.arguments import check_positive
from jaxclust._common.messages import listed, quoted
from jaxclust.models.full_selection import Hyperparameters

_NAMES = {"diagonal": ("effect_scale",), "full": (*Hyperparameters._fields, "prior_mean")}


def check_hyperparameters(given: Any, covariance: str) -> None:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"hyperparameters must be a dict or None, not {quoted(given)}.")
    for name, value in (given or {}).items():
        if name not in _NAMES[covariance]:
            raise ValueError(
                f"hyperparameters has {quoted(name)}, but covariance={covariance!r} takes only "
                f"{listed(_NAMES[covariance])}."
            )
        if name != "prior_mean":
            check_positive(f"hyperparameters[{name!r}]", value)
