"""Cut a table into stacks of equal blocks, and spread them over the devices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Int

from jaxclust._common.devices import current_placement, put_on
from jaxclust.models.contaminated import Block
from jaxclust.models.incomplete_rows import IncompleteRows
from jaxclust.models.row_blocks import CompleteRows, IndependentRows
from jaxclust.samplers.em import Rows

Values = Float[np.ndarray, "rows columns"]

# Numbers in a block's largest temporary: about a CPU's second-level cache.
_BLOCK_NUMBERS = 2**16
# An accelerator wants few, large operations instead.
_ACCELERATOR_FACTOR = 256
_FEWEST_ROWS_A_DEVICE = 256
# Arithmetic an iteration must save to pay for compiling one more stack.
_WORTH_A_STACK = 3e5


class Layout(NamedTuple):
    stacks: tuple[Block, ...]
    #: For each stack, the table's row in each place; -1 marks padding.
    places: tuple[Int[np.ndarray, "blocks rows"], ...]
    n_rows: int

    def gather(self, compute: Callable[[Block], Array]) -> Float[np.ndarray, "rows ..."]:
        """Apply `compute`, which returns blocks x ... x rows, and restore the table's order."""
        parts = [np.moveaxis(np.asarray(compute(stack)), -1, 1) for stack in self.stacks]
        result = np.empty((self.n_rows, *parts[0].shape[2:]))
        for places, part in zip(self.places, parts, strict=True):
            result[places[places >= 0]] = part[places >= 0]
        return result


def _places(
    rows: Int[np.ndarray, " rows"], numbers_a_row: int, n_devices: int, wide: bool
) -> Int[np.ndarray, "blocks rows"]:
    budget = _BLOCK_NUMBERS * (_ACCELERATOR_FACTOR if wide else 1)
    longest = max(budget // numbers_a_row, 32)
    n_blocks = n_devices * -(-len(rows) // (longest * n_devices))
    # Rounding up keeps vector lanes full, and lets tables of like size share compiled code.
    unit = 64 if longest >= 256 else 8
    length = unit * -(-len(rows) // (n_blocks * unit))
    return np.pad(rows, (0, n_blocks * length - len(rows)), constant_values=-1).reshape(-1, length)


def _tiers(widths: Int[np.ndarray, " rows"], n_columns: int) -> list[Bool[np.ndarray, " rows"]]:
    """Group rows by their number of gaps, so that a few very empty rows do not slow the rest."""
    remaining = widths > 0
    tiers: list[np.ndarray] = []
    while remaining.any():
        counts = np.cumsum(np.bincount(widths[remaining]))
        costs = np.arange(len(counts)) ** 2.0 * (1 + np.arange(len(counts)) / n_columns)
        savings = counts * (costs[-1] - costs)
        cut = savings.argmax() if savings.max() > _WORTH_A_STACK and len(tiers) < 2 else 0
        tiers.append(remaining & (widths > cut))
        remaining = remaining & (widths <= cut)
    return tiers


def _pattern_tables(
    missing: Bool[np.ndarray, "rows columns"],
    codes: Int[np.ndarray, " rows"],
    places: Int[np.ndarray, "blocks rows"],
    width: int,
) -> tuple[Int[np.ndarray, "blocks rows"], Int[np.ndarray, "blocks gaps patterns"]]:
    """Number the patterns within each block, whose rows are sorted by pattern, and list them."""
    fresh = np.diff(codes[places], axis=1, prepend=-1) != 0
    patterns = np.cumsum(fresh, axis=1, dtype=np.int32) - 1
    examples = missing[places[fresh]]
    columns = np.argsort(~examples, axis=1, kind="stable")[:, :width]
    n_columns = missing.shape[1]
    gaps = np.full((len(places), 8 * (patterns.max() // 8 + 1), width), n_columns, np.int32)
    gaps[np.nonzero(fresh)[0], patterns[fresh]] = np.where(
        np.take_along_axis(examples, columns, 1), columns, n_columns
    )
    return patterns, gaps.swapaxes(1, 2)


def lay_out(
    values: Values,
    weights: Float[np.ndarray, " rows"],
    log_ranges: Float[np.ndarray, " columns"],
    *,
    independent: bool,
    wide: bool = False,
    n_devices: int = 1,
) -> Layout:
    """Blocks of the centred `values`. Each stack's length is a multiple of `n_devices`.

    `wide` blocks suit an accelerator.
    """
    n_rows, n_columns = values.shape
    missing = np.isnan(values)
    log_uniform = np.einsum("rc,c->r", missing, log_ranges) - log_ranges.sum()
    stacks: list[Block] = []
    all_places = []

    def take(rows: Int[np.ndarray, " rows"], numbers_a_row: int) -> tuple:
        places = _places(rows, numbers_a_row, n_devices, wide)
        all_places.append(places)
        # Padding repeats a real row, with no weight.
        real = np.where(places < 0, rows[-1], places)
        cells = np.empty((len(places), n_columns, places.shape[1]))
        for block, members in zip(cells, real, strict=True):
            block[:] = values[members].T
        return real, (cells, weights[real] * (places >= 0), log_uniform[real])

    if independent:
        stacks.append(IndependentRows(*take(np.arange(n_rows), 3 * n_columns + 32)[1]))
        return Layout(tuple(stacks), tuple(all_places), n_rows)

    widths = missing.sum(1)
    if (widths == 0).any():
        n_terms = (n_columns + 1) * (n_columns + 2) // 2
        stacks.append(CompleteRows(*take(np.flatnonzero(widths == 0), n_terms + 32)[1]))
    for tier in _tiers(widths, n_columns):
        packed = np.packbits(missing[tier], axis=1)
        codes = np.zeros(n_rows, int)
        codes[tier] = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_inverse=True)[1]
        width = int(widths[tier].max())
        rows = np.flatnonzero(tier)[np.argsort(codes[tier], kind="stable")]
        real, fields = take(rows, 2 * width**2 + 8 * n_columns)
        fields += _pattern_tables(missing, codes, real, width)
        stacks.append(IncompleteRows(*fields))
    return Layout(tuple(stacks), tuple(all_places), n_rows)


def devices_for(n_rows: int) -> int:
    """How many devices share the rows: all of them, unless the table is small."""
    n_devices = len(current_placement().devices)
    return n_devices if n_rows >= _FEWEST_ROWS_A_DEVICE * n_devices else 1


def to_devices(layout: Layout, n_devices: int) -> Rows:
    if n_devices == 1:
        return Rows(jax.device_put(layout.stacks))
    mesh = Mesh(np.array(current_placement().devices), ("rows",))
    return Rows(put_on(mesh, layout.stacks, PartitionSpec("rows")), mesh)
