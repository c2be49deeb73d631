"""Run one function on many members: padded to one shape, stacked, and shared among the devices."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from joblib import cpu_count
from scipy.cluster import hierarchy

from jaxclust._common.devices import current_placement, placed
from jaxclust._posterior.partitions import Labels
from jaxclust._sampling.devices import stack, unstack
from jaxclust.models._members import Member
from jaxclust.samplers._merging import Path, merging_path

# Members that an accelerator takes in one call.
_BATCH = 64
_FEWEST_ROWS, _FEWEST_COLUMNS = 64, 8


def rounded_up(size: int, least: int = _FEWEST_COLUMNS) -> int:
    """To a power of two or half as much again, so that tables of like size share a program."""
    power = 2 ** int(np.ceil(np.log2(max(size, least))))
    return power * 3 // 4 if least < power * 3 // 4 >= size else power


def padded(member: Member, n_factors: int) -> Member:
    """Each level that is added is a column of its own."""
    n_rows, n_levels = member.indicators.shape
    rows, factors = rounded_up(n_rows, _FEWEST_ROWS), rounded_up(n_factors)
    levels = n_levels and rounded_up(n_levels)
    return replace(
        member,
        points=grown(member.points, rows, factors),
        used=grown(member.used, factors),
        indicators=grown(member.indicators, rows, levels),
        owners=np.append(member.owners, range(n_levels, levels)).astype(np.int32),
        level_prior=grown(member.level_prior, levels, fill=1),
        chosen=grown(member.chosen, rows),
        known=None if member.known is None else grown(member.known, rows, fill=-1),
    )


def grown(array: Any, *shape: int, fill: int = 0) -> Any:
    whole = np.full(shape, fill, array.dtype)
    whole[tuple(map(slice, array.shape))] = array
    return whole


def run(function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], **static: Any) -> Any:
    """The stacked results of ``function(*task, **static)``.

    An accelerator takes the tasks in vectorised batches. A CPU is quicker with one on each core.
    """
    placement = current_placement()
    devices = [one for one in placement.devices if one.process_index == jax.process_index()]
    size = _BATCH if placement.vectorize else 1
    settings = function, placement.vectorize, tuple(static.items())

    def batch(start: int) -> Any:
        own = [tasks[min(place, len(tasks) - 1)] for place in range(start, start + size)]
        on_one = placement._replace(devices=(devices[start // size % len(devices)],))
        with placed(on_one), jax.default_matmul_precision("highest"):
            return jax.device_get(_program(stack(own), *settings))

    results = [batch(0)]  # Alone, or every thread would compile its own copy.
    with ThreadPoolExecutor(
        cpu_count() if placement.device.platform == "cpu" else len(devices)
    ) as pool:
        results += pool.map(batch, range(size, len(tasks), size))
    return unstack(jax.tree.map(lambda *parts: np.concatenate(parts), *results), slice(len(tasks)))


@partial(jax.jit, static_argnums=(1, 2, 3))
def _program(tasks: Any, function: Callable[..., Any], vectorize: bool, static: Any) -> Any:
    one = partial(function, **dict(static))
    if vectorize:
        return jax.vmap(one)(*tasks)
    return jax.tree.map(lambda leaf: leaf[None], one(*unstack(tasks, 0)))


def ward(member: Member, count: int) -> Labels:
    """Of its chosen rows. A unit of a factor counts half as much as a change of level.

    The known classes come first, each with its labelled rows alone.
    """
    places = np.hstack([member.points / np.sqrt(2), member.indicators])[member.chosen]
    known = np.full(len(places), -1) if member.known is None else member.known[member.chosen]
    labels = hierarchy.fcluster(
        hierarchy.linkage(places, "ward"), count - known.max() - 1, "maxclust"
    )
    return np.where(known < 0, labels + known.max(), known)


def search(members: Sequence[Member], starts: Sequence[Labels], top: int, n_factors: int) -> Path:
    """Each member's path from a partition of its chosen rows into `top` clusters, stacked."""
    tasks = []
    for member, start in zip(members, starts, strict=True):
        whole = padded(member, n_factors)
        labels = np.zeros(whole.chosen.size, np.int32)
        labels[whole.chosen] = start
        tasks.append((whole, labels, np.int32(top)))
    labels, *figures = run(merging_path, tasks, n_slots=rounded_up(top))
    return Path(labels[:, :top, : members[0].chosen.size], *(at[:, :top] for at in figures))
