"""Turn a fit into JSON that refers to its large arrays by place, and back."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxclust._storage.records import RECORDS, Records

# An array in the file costs kilobytes of bookkeeping, so small ones stand in the manifest.
_MOST_INLINE = 64


class Encoder:
    """Describes values as JSON. ``place_of`` takes a large array and says where it will be.

    An object whose id is in ``names`` is described by that name alone.
    """

    def __init__(
        self,
        place_of: Callable[[np.ndarray], str],
        further: Records,
        names: dict[int, str] | None = None,
    ) -> None:
        self._place_of, self._records, self._names = place_of, RECORDS | further, names or {}

    def encode(self, value: Any, where: str) -> Any:
        """``where`` names the value in the error for one that cannot be stored."""
        if id(value) in self._names:
            return {"type": "given", "parts": [self._names[id(value)]]}
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(value, where)
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"type": "float", "text": str(value)}
        if isinstance(value, list):
            return [self.encode(item, where) for item in value]
        if isinstance(value, dict):
            items = [
                [self.encode(key, where), self.encode(item, f"{where}.{key}")]
                for key, item in value.items()
            ]
            return {"type": "dict", "items": items}
        for name, record in self._records.items():
            if record.matches(value):
                return {"type": name, "parts": self.encode(list(record.parts(value)), where)}
        raise TypeError(f"Cannot save {where}: a file cannot hold a {type(value).__name__}.")

    def _array(self, value: np.ndarray | np.generic | jax.Array, where: str) -> dict[str, Any]:
        array = np.asarray(value)
        if array.dtype.kind not in "biufUOMm":
            raise TypeError(f"Cannot save {where}: a file cannot hold {array.dtype} arrays.")
        entry = {
            "type": "scalar" if isinstance(value, np.generic) else "array",
            "dtype": array.dtype.str,
            "shape": list(array.shape),
        }
        if array.dtype.kind in "Mm":
            array = array.astype(np.int64)
        if array.dtype.kind in "UO" or array.size <= _MOST_INLINE:
            return entry | {"cells": self.encode(array.ravel().tolist(), where)}
        return entry | {"place": self._place_of(array)}


def can_hold(value: Any, further: Records) -> bool:
    try:
        Encoder(lambda _: "", further).encode(value, "")
    except TypeError:
        return False
    return True


def decode(entry: Any, array_at: Callable[[str], np.ndarray], further: Records) -> Any:
    """The inverse of `Encoder.encode`, given a way to read the array at a place."""
    if isinstance(entry, list):
        return [decode(item, array_at, further) for item in entry]
    if not isinstance(entry, dict):
        return entry
    match entry["type"]:
        case "float":
            return float(entry["text"])
        case "dict":
            return dict(decode(entry["items"], array_at, further))
        case "array":
            return _decode_array(entry, array_at, further)
        case "scalar":
            return _decode_array(entry, array_at, further)[()]
        case name:
            return (RECORDS | further)[name].build(*decode(entry["parts"], array_at, further))


def _decode_array(
    entry: dict[str, Any], array_at: Callable[[str], np.ndarray], further: Records
) -> np.ndarray:
    if "place" in entry:
        cells = array_at(entry["place"])
    else:
        # Cells that are themselves tuples or lists must not become another axis.
        cells = np.fromiter(decode(entry["cells"], array_at, further), dtype=object)
    return cells.astype(entry["dtype"], copy=False).reshape(entry["shape"])
