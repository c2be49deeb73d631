"""Where the chains run: threads on one CPU device, or shards over several devices."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from joblib import cpu_count

from jaxclust._common.devices import Placement, placed, put_on
from jaxclust._common.memory import require_memory
from jaxclust._sampling.chunk import Chain, Chunk, advance_chain
from jaxclust._sampling.sampler import Sampler


def agreed(number: int) -> int:
    """The first process's number, so that all processes take the same decisions."""
    if jax.process_count() == 1:
        return number
    return int(multihost_utils.broadcast_one_to_all(np.int64(number)))


def stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def unstack(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def place(sampler: Sampler, n_chains: int, placement: Placement) -> "Threads | Shards":
    """Put a sampler on the devices. The result advances NumPy chains, stacked on axis 0."""
    is_one_cpu = len(placement.devices) == 1 and placement.device.platform == "cpu"
    kind = Threads if is_one_cpu and not placement.vectorize else Shards
    return kind(sampler, n_chains, placement)


class Threads:
    """One compiled call a chain. `vmap` would keep a CPU's chains on one core."""

    def __init__(self, sampler: Sampler, n_chains: int, placement: Placement) -> None:
        self._sampler = jax.device_put(sampler, placement.device)
        self._n_chains, self._placement = n_chains, placement
        self._compiled = False

    def advance(self, chains: Chain, seed: int, start: int, n_steps: int) -> Chunk:
        def run(number: int, n_steps: int) -> Chunk:
            with placed(self._placement):  # The settings belong to each thread.
                counters = map(np.int64, (number, seed, start, n_steps))
                chunk = advance_chain(self._sampler, unstack(chains, number), *counters)
                return jax.device_get(chunk)

        if not self._compiled:  # Otherwise every thread would compile its own copy.
            run(0, 0)
            self._compiled = True
        with ThreadPoolExecutor(min(self._n_chains, cpu_count())) as pool:
            return stack(list(pool.map(partial(run, n_steps=n_steps), range(self._n_chains))))


class Shards:
    """The chains divided among the devices of all processes.

    A sampler with a `mesh` divides its rows over that itself, and every device runs every chain.
    """

    def __init__(self, sampler: Sampler, n_chains: int, placement: Placement) -> None:
        devices = placement.devices if jax.process_count() > 1 else placement.devices[:n_chains]
        self._placement, self._checked_rungs = placement, 0
        self._divides_rows = getattr(sampler, "mesh", None) is not None
        self._mesh = getattr(sampler, "mesh", None) or Mesh(np.array(devices), ("chains",))
        n_shares = 1 if self._divides_rows else len(devices)
        self._sampler = put_on(self._mesh, sampler, PartitionSpec())
        self._n_chains = n_chains
        # Devices need equal shares, so the last chain is repeated to fill them.
        self._numbers = np.minimum(np.arange(n_chains + -n_chains % n_shares), n_chains - 1)

    def advance(self, chains: Chain, seed: int, start: int, n_steps: int) -> Chunk:
        split = PartitionSpec() if self._divides_rows else PartitionSpec("chains")
        shares = put_on(self._mesh, (unstack(chains, self._numbers), self._numbers), split)
        counters = put_on(self._mesh, tuple(map(np.int64, (seed, start, n_steps))), PartitionSpec())
        program = sharded_program(self._mesh, self._placement.vectorize, self._divides_rows)
        if self._checked_rungs != (n_rungs := chains.state.inverse_temperatures.shape[1]):
            self._require_memory(program.lower(self._sampler, shares, counters).compile())
            self._checked_rungs = n_rungs
        chunk = jax.device_get(program(self._sampler, shares, counters))
        return unstack(chunk, slice(self._n_chains))

    def _require_memory(self, compiled: Any) -> None:
        """The compiler knows what the chains will hold at once on each device."""
        sizes, parts = compiled.memory_analysis(), ("argument", "output", "temp")
        require_memory(
            sum(getattr(sizes, f"{part}_size_in_bytes", 0) for part in parts),
            f"Running {self._n_chains} chains together",
            "Lower n_chains or n_temperatures, or set vectorize=False.",
            self._placement.device,
        )


@cache
def sharded_program(mesh: Mesh, vectorise: bool, divides_rows: bool = False) -> Any:
    """Advance each device's share of the chains, and give every process all the results."""

    def advance_share(sampler: Sampler, shares: tuple[Chain, jax.Array], counters: Any) -> Chunk:
        def advance(share: tuple[Chain, jax.Array]) -> Chunk:
            return advance_chain(sampler, *share, *counters, vectorise=vectorise)

        return jax.vmap(advance)(shares) if vectorise else jax.lax.map(advance, shares)

    whole, split = PartitionSpec(), PartitionSpec("chains")
    program = jax.shard_map(
        advance_share, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False
    )
    return jax.jit(
        advance_share if divides_rows else program, out_shardings=NamedSharding(mesh, whole)
    )
