"""Refuse work that cannot fit in memory, before it starts."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def require_memory(n_bytes: float, task: str, way_out: str, device: Any = None) -> None:
    """Raise "``task`` needs about 40 GB of memory, but this machine has 16 GB. ``way_out``".

    With a `jax.Device`, the work must fit in the device's own memory too.
    """
    limits = {"this machine": memory_limit(), f"the device {device}": _device_limit(device)}
    for holder, limit in limits.items():
        if n_bytes > limit:
            raise MemoryError(
                f"{task} needs about {n_bytes / 1e9:,.1f} GB of memory, "
                f"but {holder} has {limit / 1e9:,.1f} GB. {way_out}"
            )


def memory_limit() -> float:
    """Bytes of physical memory, or what a container, Slurm or `ulimit` allows of it."""
    limits = [math.inf, _slurm_limit(), *_left_by_ulimit()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _limit_files():
        with suppress(ValueError, OSError):
            limits.append(int(file.read_text()))
    return min(limit for limit in limits if limit > 0)


def _device_limit(device: Any) -> float:
    """A CPU reports none."""
    statistics = None if device is None else device.memory_stats()
    return (statistics or {}).get("bytes_limit") or math.inf


def _slurm_limit() -> float:
    """The job's share of this node, which not every cluster sets in a control group."""

    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    by_cpu = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    return 2**20 * (number("SLURM_MEM_PER_NODE") or by_cpu or math.inf)


def _left_by_ulimit() -> Iterator[int]:
    """Under `ulimit -v` and `-d`. JAX's libraries and threads take gigabytes before any data."""
    if sys.platform != "win32":
        import resource

        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            limit, n_pages = resource.getrlimit(kind)[0], 0
            if limit != resource.RLIM_INFINITY:
                with suppress(OSError):
                    n_pages = int(Path("/proc/self/statm").read_text().split()[field])
                yield max(limit - n_pages * resource.getpagesize(), 1)


def _limit_files() -> list[Path]:
    """Where either version of Linux control groups limits this process or a group above it."""
    groups = {Path()}
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            controllers, _, name = line.partition(":")[2].partition(":")
            if controllers in ("", "memory"):
                group = Path(name.lstrip("/"))
                groups |= {group, *group.parents}
    return [
        *(_CONTROL_GROUPS / group / "memory.max" for group in groups),
        *(_CONTROL_GROUPS / "memory" / group / "memory.limit_in_bytes" for group in groups),
    ]
