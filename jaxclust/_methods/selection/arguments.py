"""SelectionMixture's `hyperparameters`, checked."""

from collections.abc import Mapping
from typing import Any

from jaxclust._common.arguments import check_positive
from jaxclust._common.messages import listed, quoted
from jaxclust._estimator.priors import check_constant
from jaxclust.models.full_selection import Hyperparameters

#: The full model's constants that may have a distribution.
SCALES = ("mean_scale", "covariance_scale", "noise_mean_scale", "noise_scale")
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
        if name in (*SCALES, "effect_scale"):
            check_constant(f"hyperparameters[{name!r}]", value)
        elif name != "prior_mean":
            check_positive(f"hyperparameters[{name!r}]", value)
