"""Which devices a computation uses, and whether it runs in its vectorised form."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

#: Left to itself, a fit takes an accelerator for a table of this many cells or more.
FEWEST_ACCELERATED_CELLS = 500_000

_NAME = re.compile(r"(cpu|gpu|tpu)(?::(\d+))?")


class Placement(NamedTuple):
    """The devices, of all processes, among which the work may be divided."""

    devices: tuple[Any, ...]
    vectorize: bool

    @property
    def device(self) -> Any:
        """This process's first device."""
        return next(one for one in self.devices if one.process_index == jax.process_index())

    @property
    def name(self) -> str:
        """The platform, and the device's number if it is one out of several."""
        platform = self.device.platform
        whole = len(self.devices) == len(jax.devices(platform))
        return platform if whole else device_name(self.device)


_CURRENT: ContextVar[Placement | None] = ContextVar("placement", default=None)


def device_name(device: Any) -> str:
    """Such as "gpu:1". It can stand for the device as an argument, in a pickle and in a file."""
    return f"{device.platform}:{jax.devices(device.platform).index(device)}"


def check_device(device: Any) -> None:
    is_name = isinstance(device, str) and _NAME.fullmatch(device)
    if not (device is None or is_name or isinstance(device, jax.Device)):
        raise ValueError(
            f"device must be None, 'cpu', 'gpu', one of several such as 'gpu:1', or a jax.Device, "
            f"not {device!r}."
        )


def find_devices(device: Any) -> tuple[Any, ...]:
    """The devices that a name or a `jax.Device` stands for; none if this machine lacks them."""
    if not isinstance(device, str):
        return (device,)
    platform, _, number = device.partition(":")
    try:
        devices = tuple(jax.devices(platform))
    except RuntimeError:
        return ()
    return devices[int(number) : int(number) + 1] if number else devices


def choose_placement(
    device: Any = None, vectorize: bool | None = None, n_cells: int = 0
) -> Placement:
    """What is left at None follows an enclosing fit, then `jax.default_device`, then the size."""
    enclosing = _CURRENT.get()
    if device is None and enclosing is not None:
        return enclosing if vectorize is None else enclosing._replace(vectorize=bool(vectorize))
    device = device or jax.config.jax_default_device
    if device is not None:
        devices = find_devices(device)
    elif n_cells >= FEWEST_ACCELERATED_CELLS or jax.process_count() > 1:
        devices = tuple(jax.devices())
    else:
        devices = find_devices("cpu") or tuple(jax.devices())
    if not devices:
        raise ValueError(
            f"device={device!r} was asked for, but JAX sees only "
            f"{', '.join(map(device_name, jax.devices()))}. For an NVIDIA GPU install "
            "jaxclust[cuda]; to use what there is, leave device at None."
        )
    return Placement(
        devices, bool(devices[0].platform != "cpu" if vectorize is None else vectorize)
    )


def current_placement() -> Placement:
    """That of the fit or prediction in progress. A new thread does not inherit it."""
    return choose_placement()


@contextmanager
def placed(placement: Placement) -> Iterator[None]:
    """Compute on `placement`, in double precision."""
    token = _CURRENT.set(placement)
    try:
        with jax.enable_x64(True), jax.default_device(placement.device):
            yield
    finally:
        _CURRENT.reset(token)


def put_on(mesh: Mesh, tree: Any, spec: PartitionSpec) -> Any:
    """Under `jax.distributed` each process moves its own share."""

    def put(leaf: Any) -> jax.Array:
        whole, sharding = np.asarray(leaf), NamedSharding(mesh, spec)
        return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

    return jax.tree.map(put, tree)
