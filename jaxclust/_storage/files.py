"""Save a fit to one netCDF file and load it again. docs/saving.md gives the format."""

import functools
import io
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr
from xarray.backends import H5NetCDFStore

from jaxclust._common.atomic import atomic_write
from jaxclust._common.messages import quoted
from jaxclust._posterior.idata import as_datatree
from jaxclust._storage.manifest import Encoder, decode
from jaxclust._storage.records import Records
from jaxclust._version import __version__

FORMAT_VERSION = 2

_GROUP = "jaxclust"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CHECKED_AND_PACKED = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}
_NOT_NETCDF_TEXT = re.compile("[\0\ud800-\udfff]")


def write(path: str | os.PathLike[str], fit: Any, draws: Any, further: Records) -> None:
    """Replace any file at ``path`` in one step. The ``further`` records take the fit apart."""
    name = type(fit).__name__
    groups = {} if draws is None else _draw_groups(as_datatree(draws))
    arrays = _Arrays(groups)
    manifest = json.dumps(Encoder(arrays.place_of, further).encode(fit, name), allow_nan=False)
    arrays.add("manifest", np.frombuffer(manifest.encode("ascii"), dtype=np.uint8))
    groups[f"/{_GROUP}"] = xr.Dataset(arrays.variables)
    about = {"jaxclust_format": FORMAT_VERSION, "jaxclust_version": __version__, "estimator": name}
    # HDF5 crashes the process when a write fails, so it never touches the disk.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        for group, data in {"/": xr.Dataset(attrs=about), **groups}.items():
            blocks = (key for key in data.data_vars if _is_block(data[key].values))
            store = H5NetCDFStore(file, group, mode="w")
            data.dump_to_store(store, encoding=dict.fromkeys(blocks, _CHECKED_AND_PACKED))
    with atomic_write(path) as temporary:
        temporary.write_bytes(image.getvalue())


def read(path: str | os.PathLike[str], further: Records, is_fit: Callable[[Any], bool]) -> Any:
    """What `write` wrote, in this format or an earlier one; ValueError for any other file."""
    location = Path(path).expanduser()
    foreign = f"{path} is not a fit saved by jaxclust"
    damaged = f"{path} is damaged or cut short, so the fit cannot be loaded"
    with location.open("rb") as stream:
        if not _HDF5_SIGNATURE.startswith(stream.read(len(_HDF5_SIGNATURE))):
            raise ValueError(f"{foreign}: it is not a netCDF-4 file.")
        try:
            with h5py.File(stream) as file:
                version = np.ravel(file.attrs.get("jaxclust_format", 0))[0]
                is_newer, writer = version > FORMAT_VERSION, file.attrs.get("jaxclust_version")
                outside = file.visititems_links(functools.partial(_if_outside, file))
                is_readable = 1 <= version <= FORMAT_VERSION and outside is None
                fit = _read_fit(file, further) if is_readable else None
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # Damage can surface as almost any error, in any library.
            raise ValueError(f"{damaged} ({type(error).__name__}: {error}).") from error
    if is_newer:
        raise ValueError(
            f"{path} was saved by jaxclust {writer} in format {version}, but this is jaxclust "
            f"{__version__}, which reads up to format {FORMAT_VERSION}. Upgrade jaxclust."
        )
    if outside is not None:
        raise ValueError(
            f"{foreign}: its array {quoted(outside)} points to data outside the file, "
            "which is never followed."
        )
    if not is_fit(fit):
        raise ValueError(f"{foreign}: it is a netCDF or HDF5 file with other contents.")
    return fit


def _if_outside(file: h5py.File, place: str, link: Any) -> str | None:
    """``place``, if reading it would open another file. A soft link's target is visited too."""
    if isinstance(link, h5py.SoftLink):
        return None
    if not isinstance(link, h5py.HardLink):
        return place
    node = file[place]
    return place if isinstance(node, h5py.Dataset) and (node.external or node.is_virtual) else None


def _read_fit(file: h5py.File, further: Records) -> Any:
    array_at = functools.cache(lambda place: file[place][...])
    return decode(json.loads(array_at(f"/{_GROUP}/manifest").tobytes()), array_at, further)


class _Arrays:
    """Gives each array one place in the file, however many attributes share it."""

    def __init__(self, draw_groups: dict[str, xr.Dataset]) -> None:
        self.variables: dict[str, xr.Variable] = {}
        self._places: dict[int, str] = {}
        self._draws = {
            f"{group}/{name}": variable.values
            for group, data in draw_groups.items()
            for name, variable in data.data_vars.items()
        }

    def add(self, name: str, array: np.ndarray) -> str:
        self.variables[name] = xr.Variable([f"{name}_{axis}" for axis in range(array.ndim)], array)
        return f"/{_GROUP}/{name}"

    def place_of(self, array: np.ndarray) -> str:
        # Draws are known by their contents, since ArviZ 0.x may copy them on the way here.
        for place, draws in self._draws.items():
            is_alike = (draws.shape, draws.dtype) == (array.shape, array.dtype)
            if is_alike and np.array_equal(draws, array, equal_nan=array.dtype.kind == "f"):
                return place
        if id(array) not in self._places:
            self._places[id(array)] = self.add(f"array{len(self.variables)}", array)
        return self._places[id(array)]


def _is_block(array: np.ndarray) -> bool:
    return array.dtype.kind in "biuf" and array.ndim > 0 and array.size > 0


def _draw_groups(draws: xr.DataTree) -> dict[str, xr.Dataset]:
    """The draws as ArviZ reads them. Names become plain text here; the manifest has them exact."""
    groups = {}
    for group, node in draws.children.items():
        data = node.to_dataset().drop_encoding()
        texts = {
            name: (variable.dims, np.frompyfunc(_netcdf_text, 1, 1)(variable.values))
            for name, variable in data.variables.items()
            if variable.dtype.kind in "UO"
        }
        data = data.assign(texts).set_coords(list(data.coords))
        data.attrs = {
            key: value if type(value) in (int, float) else _netcdf_text(value)
            for key, value in data.attrs.items()
        }
        groups[f"/{group}"] = data
    return groups


def _netcdf_text(value: Any) -> str:
    return _NOT_NETCDF_TEXT.sub("\N{REPLACEMENT CHARACTER}", str(value))
