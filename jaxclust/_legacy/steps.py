"""Steps of preparation as earlier releases saved them."""

from typing import Any

# They chose how a step was fitted, and never how it is replayed.
_RETIRED_FIELDS = ("as_first_release", "peels_tall")


def upgraded_step(state: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in state.items() if name not in _RETIRED_FIELDS}
