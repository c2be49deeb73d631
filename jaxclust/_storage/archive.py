"""Named values in one NumPy archive, which holds neither pickles nor code."""

import dataclasses
import json
import zipfile
from collections.abc import Collection
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from jax.sharding import Mesh
from scipy import sparse

from jaxclust._common.atomic import atomic_write
from jaxclust._common.devices import current_placement
from jaxclust._prepare.steps import Step, step_from, step_state
from jaxclust._storage.manifest import Encoder, decode
from jaxclust._storage.records import Record

DAMAGE = (ValueError, KeyError, TypeError, EOFError, AttributeError, zipfile.BadZipFile)


class Archive:
    """`header` is JSON. An object among `given` is stored as its name, for the reader to supply.

    Reading builds the dataclasses and named tuples of jaxclust and of `modules`, and no others.
    """

    def __init__(self, given: dict[str, Any], modules: Collection[str] = ()) -> None:
        self.header: dict[str, Any] = {"entries": {}}
        self.arrays: dict[str, Any] = {}
        self._names = {id(value): name for name, value in given.items()}
        self._records = _RECORDS | {
            "given": Record(lambda _: False, list, given.__getitem__),
            "fields": Record(partial(_has_fields, modules), _fields, partial(_built, modules)),
        }

    def load(self, path: Path) -> None:
        with open(path, "rb") as file:
            self.arrays = dict(np.load(file, allow_pickle=False).items())
        self.header = {"entries": {}} | json.loads(str(self.arrays.pop("header")))

    def save(self, path: Path) -> None:
        with atomic_write(path) as temporary, open(temporary, "wb") as file:
            np.savez(file, header=json.dumps(self.header), **self.arrays)

    def get(self, name: str) -> Any:
        """None for a name that was never put."""
        if name in self.header["entries"]:
            return decode(self.header["entries"][name], self.arrays.__getitem__, self._records)
        return self._under(name) or None

    def put(self, name: str, value: Any) -> None:
        """A dict of numeric arrays is stored as ``name/key``, which NumPy alone can read."""
        self.header["entries"].pop(name, None)
        for key in self._under(name):
            del self.arrays[f"{name}/{key}"]
        if isinstance(value, dict) and value and all(map(_is_named_array, value.items())):
            self.arrays |= {f"{name}/{key}": array for key, array in value.items()}
            return
        places: dict[int, str] = {}

        def place_of(array: np.ndarray) -> str:
            place = places.setdefault(id(array), f"{name}/{len(places)}")
            self.arrays[place] = array
            return place

        encoder = Encoder(place_of, self._records, self._names)
        self.header["entries"][name] = encoder.encode(value, name)

    def _under(self, name: str) -> dict[str, np.ndarray]:
        keys = [key for key in self.arrays if key.startswith(f"{name}/")]
        return {key.removeprefix(f"{name}/"): self.arrays[key] for key in keys}


def _is_named_array(item: tuple[Any, Any]) -> bool:
    key, value = item
    return isinstance(key, str) and isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def _is_trusted(modules: Collection[str], module: str) -> bool:
    return module.startswith("jaxclust.") or module in modules


def _is_plain(kind: Any) -> bool:
    return dataclasses.is_dataclass(kind) or (issubclass(kind, tuple) and hasattr(kind, "_fields"))


def _has_fields(modules: Collection[str], value: Any) -> bool:
    return _is_plain(type(value)) and _is_trusted(modules, type(value).__module__)


def _fields(value: Any) -> list[Any]:
    is_tuple = isinstance(value, tuple)
    names = value._fields if is_tuple else [at.name for at in dataclasses.fields(value) if at.init]
    fields = {name: getattr(value, name) for name in names}
    return [type(value).__module__, type(value).__qualname__, fields]


def _built(modules: Collection[str], module: str, name: str, fields: dict[str, Any]) -> Any:
    is_importable = _is_trusted(modules, module) and module != "jaxclust.__main__"
    kind: Any = vars(import_module(module))[name] if is_importable else object
    if not _is_plain(kind) or kind.__module__ != module:
        raise KeyError(f"{module}.{name}")
    return kind(**fields)


def _mesh(size: int, axes: tuple[str, ...]) -> Mesh | None:
    """Rows that were divided for another number of devices stay together."""
    devices = current_placement().devices
    return Mesh(np.array(devices), axes) if len(devices) == size else None


_RECORDS = {
    "step": Record(lambda value: isinstance(value, Step), lambda at: [step_state(at)], step_from),
    "mesh": Record(lambda at: isinstance(at, Mesh), lambda at: [at.size, at.axis_names], _mesh),
    "sparse": Record(
        lambda value: isinstance(value, sparse.csr_array),
        lambda cells: [(cells.data, cells.indices, cells.indptr), cells.shape],
        sparse.csr_array,
    ),
}
