"""A run's progress as named arrays, and back.

The moves and what is recorded may differ from the writer's, as they do between devices.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxclust._sampling.chunk import Chain
from jaxclust._sampling.progress import Arrays, Progress, Stage

POSITION, SUMS = "state.replicas.position.", "sums."
_REPLICAS = "state.replicas."


def entries_of(progress: Progress) -> dict[str, Any]:
    counters = {name: getattr(progress, name) for name in ("seed", "n_slots", "iteration")}
    marks = progress.marks.items()
    return {
        "progress": counters | {"stage": progress.stage._asdict()},
        "chains": _named_leaves(progress.chains),
        "summits": progress.summits,
        "draws": progress.joined_records(),
        "marks": {f"{at}/{name}": total for at, sums in marks for name, total in sums.items()},
    }


def restored(read: Callable[[str], Any], fresh: Progress) -> Progress | None:
    """The inverse of `entries_of`. None if the positions or the averages are not `fresh`'s."""
    counters, chains, draws = read("progress"), read("chains"), read("draws")
    if _essentials(chains) != _essentials(_named_leaves(fresh.chains)):
        return None
    marks: dict[int, Arrays] = {}
    for key, total in read("marks").items():
        at, _, name = key.partition("/")
        marks.setdefault(int(at), {})[name] = total
    return fresh._replace(
        **counters | {"stage": Stage(**fresh.stage._asdict() | counters["stage"])},
        chains=_restored_chains(chains, fresh.chains),
        marks=marks,
        records=(draws,) if draws else (),
        summits=read("summits") or fresh.summits,
    )


def _named_leaves(chains: Chain) -> Arrays:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf)
        for path, leaf in jax.tree_util.tree_leaves_with_path(chains)
    }


def _essentials(leaves: Arrays) -> set[str]:
    return {name for name in leaves if name.startswith((POSITION, SUMS))}


def _restored_chains(saved: Arrays, fresh: Chain) -> Chain:
    """A move that the writer lacked starts with its first tuning."""
    n_rungs = saved["state.inverse_temperatures"].shape[1]

    def leaf_at(name: str, leaf: np.ndarray) -> np.ndarray:
        if name.startswith(_REPLICAS) and not name.startswith(POSITION):
            leaf = np.repeat(leaf[:, :1], n_rungs, axis=1)
            return saved[name] if name in saved and saved[name].shape == leaf.shape else leaf
        return saved.get(name, leaf)

    leaves = [leaf_at(name, leaf) for name, leaf in _named_leaves(fresh).items()]
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves)
