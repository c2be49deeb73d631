"""What makes two fits the same run: their settings and their input."""

import dataclasses
import json
import zlib
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxclust._posterior.partitions import blocks
from jaxclust._read.table import Table
from jaxclust._storage.manifest import Encoder, can_hold

# A resumed run may change these, and no other argument.
_FREE = {"n_draws", "progress", "checkpoint", "device", "vectorize"}
_BESIDE_THE_CELLS = ("row_names", "column_names", "covariates", "levels")
_ROUNDING = 1e-11


def settings_of(estimator: Any) -> dict[str, str]:
    settings = {"estimator": type(estimator).__name__}
    for name, value in estimator.get_params(deep=False).items():
        if name == "temperatures" and value is not None:
            settings[name] = repr([float(temperature) for temperature in value])
        elif isinstance(value, str | Real | None):
            settings[name] = str(int(value) if isinstance(value, Integral) else value)
        else:  # A generator's state moves on with each fit.
            settings[name] = "given" if name == "random_state" else f"given {_digest(value)}"
    return {name: value for name, value in settings.items() if name not in _FREE}


def input_of(table: Table, fit_arguments: dict[str, Any]) -> dict[str, Any]:
    """The cells go by weighted sums, since a hash would refuse another machine's rounding."""
    parts = {name: getattr(table, name, None) for name in _BESIDE_THE_CELLS} | fit_arguments
    digests = {name: _digest(part) for name, part in parts.items() if part is not None}
    return {"sums": _column_sums(table.values), "rest": digests}


def is_same_input(one: dict[str, Any], other: dict[str, Any]) -> bool:
    if one["rest"] != other["rest"] or one["sums"].shape != other["sums"].shape:
        return False
    return bool(np.all(np.abs(one["sums"] - other["sums"]) <= _ROUNDING * one["sums"][1]))


def objects_in(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """An argument and its parts, where a file cannot hold them: functions, and the user's types."""
    if can_hold(value, {}):
        return
    yield name, value
    parts = vars(value) if dataclasses.is_dataclass(value) else value
    for key, part in parts.items() if isinstance(parts, Mapping) else ():
        yield from objects_in(f"{name}.{key}", part)


def _column_sums(values: Any) -> Float[np.ndarray, "2 columns"]:
    """Of the cells and of their sizes. Each row has its own weight, and a gap an unlikely value."""
    weights = 2 + np.sin(np.arange(values.shape[0]))
    if not isinstance(values, np.ndarray):
        cells = values.copy()
        np.nan_to_num(cells.data, copy=False, nan=np.pi)
        return np.array([weights @ cells, weights @ abs(cells)])
    sums = np.zeros((2, values.shape[1]))
    for rows in blocks(*values.shape):
        cells = np.nan_to_num(values[rows], nan=np.pi)
        sums += weights[rows] @ cells, weights[rows] @ np.abs(cells)
    return sums


def _digest(value: Any) -> str:
    """Code has none: the density at the saved positions tells whether it has changed."""
    try:
        described = Encoder(lambda array: str(array.tolist()), {}).encode(_as_lists(value), "")
    except TypeError:
        return "as code"
    return f"{zlib.crc32(json.dumps(described).encode()):08x}"


def _as_lists(value: Any) -> Any:
    """The same cells count as the same, whatever their container and its types."""
    if isinstance(value, Mapping):
        return {key: _as_lists(value[key]) for key in sorted(value, key=str)}
    if isinstance(value, list | tuple):
        return list(map(_as_lists, value))
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value
