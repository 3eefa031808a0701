"""Running one compiled function over any number of replicates."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from operating_models.checks import InputError
from operating_models.engine.accelerators import accelerator_for, on_cpu
from operating_models.engine.compiling import ArrayOrNone, bytes_needed, program_of, run
from operating_models.engine.xla_options import Purpose

_CPU_BLOCK = 32  # replicates in a block that a CPU loops over
_CPU_LANES = 64  # replicates in a block that a CPU vectorises, each in a "lane" of its arrays


class LastOnly(NamedTuple):
    """Marks an output that is too large to keep for every replicate, so only the last has it."""

    value: PyTree


def map_replicates(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    batch: PyTree,
    *,
    vectorise: bool | None = None,
    lanes: int = _CPU_LANES,
    purpose: Purpose | None = None,
) -> PyTree:
    """Return `function(shared, replicate)` for each replicate of `batch`, as NumPy arrays.

    Replicates go through in blocks of a fixed size, so one compilation serves any number of them,
    and no replicate's result depends on its neighbours. A large batch goes to any accelerator.

    Args:
        function: A traceable function, defined once so that its compilation can be found again.
        shared: What is the same for every replicate, such as the stock.
        batch: What differs, with replicates along the first axis of every array.
        vectorise: Whether to `vmap` each block or loop over it inside compiled code. By default
            a CPU loops: one replicate fits in its cache, and none waits for a slower one. An
            accelerator never loops, so False keeps the work on the CPU.
        lanes: How many replicates a CPU vectorises at once. More suit work that is very quick.
        purpose: Which `compiler_options` to use. By default it follows from `vectorise`.
    """
    count = replicate_count(batch)
    inputs, structure = jax.tree.flatten(jax.tree.map(np.asarray, batch))
    accelerator = None if vectorise is False else accelerator_for(count)
    is_looped = accelerator is None and not vectorise
    work = BlockWork(function, structure, Packing.of(inputs) if is_looped else None)
    options = purpose or ("ages" if is_looped else "lanes")
    if accelerator is None:
        with on_cpu():
            return _in_blocks(work, shared, inputs, _CPU_BLOCK if is_looped else lanes, options)

    def bytes_for(size: int) -> int:
        block = _rows_of_block(inputs, 0, size), np.asarray(size)
        return bytes_needed(*program_of(run_block, work, shared, *block), options)

    def in_lanes(size: int) -> PyTree:
        results = _in_blocks(work, shared, inputs, size, options)
        accelerator.count(count, size * math.ceil(count / size))
        return results

    return accelerator.in_blocks(program_of(run_block, work, shared)[0], count, bytes_for, in_lanes)


def _in_blocks(
    work: "BlockWork", shared: PyTree, inputs: list[np.ndarray], size: int, purpose: Purpose
) -> PyTree:
    """Return the results of every replicate, whose `inputs` go through in blocks of this size."""
    count = len(inputs[0])
    program, shared_arrays = None, list[ArrayOrNone]()
    outputs: list[PyTree] = []
    for start in range(0, count, size):
        used = min(size, count - start)
        rows = _rows_of_block(inputs, start, size)
        block = rows if work.packing is None else work.packing.pack(rows), np.asarray(used)
        if program is None:
            program, arrays = program_of(run_block, work, shared, *block)
            # Sent to the device once, and not with every block.
            shared_arrays = jax.device_put(arrays[: -len(jax.tree.leaves(block))])
        result = run(program, [*shared_arrays, *jax.tree.leaves(block)], purpose)
        leaves, structure = jax.tree.flatten(result, _is_last_only)
        outputs = outputs or [_room_for(count, leaf) for leaf in leaves]
        for place, leaf in enumerate(leaves):
            if isinstance(leaf, LastOnly):
                outputs[place] = jax.tree.map(np.asarray, leaf)
            else:
                outputs[place][start : start + used] = np.asarray(leaf)[:used]
    return jax.tree.unflatten(structure, outputs)


def _rows_of_block(arrays: list[np.ndarray], start: int, size: int) -> list[np.ndarray]:
    """Return `size` rows of each array. The last replicate is repeated to fill a short block."""
    count = len(arrays[0])
    if start + size <= count:
        return [array[start : start + size] for array in arrays]
    rows = np.minimum(np.arange(start, start + size), count - 1)
    return [array[rows] for array in arrays]


def _room_for(count: int, output: jax.Array | LastOnly) -> np.ndarray | None:
    """Return an empty array for one output of `count` replicates, unless only the last is kept."""
    if isinstance(output, LastOnly):
        return None
    return np.empty((count, *output.shape[1:]), output.dtype)


def _is_last_only(node: object) -> bool:
    return isinstance(node, LastOnly)


def replicate_count(batch: PyTree) -> int:
    """Return the length of the first axis, which every array of `batch` must share."""
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(batch)}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError("every array of a batch needs the same first axis, of 1 replicate or more")
    return lengths.pop()


def select(
    batch: PyTree, replicates: int | np.integer | slice | Sequence[int] | np.ndarray
) -> PyTree:
    """Return part of a batch of histories, data sets or fits: one replicate, or a slice or list."""
    return jax.tree.map(lambda values: np.asarray(np.asarray(values)[replicates]), batch)


@dataclass(frozen=True)
class Packing:
    """A block's arrays side by side, as one matrix for each type.

    Taking one replicate from the block then needs no more code for fifty series than for five.
    """

    shapes: tuple[tuple[int, ...], ...]
    types: tuple[str, ...]

    @classmethod
    def of(cls, arrays: list[np.ndarray]) -> "Packing":
        """Return the packing of arrays whose first axis is of replicates."""
        return cls(
            tuple(array.shape[1:] for array in arrays), tuple(array.dtype.str for array in arrays)
        )

    def pack(self, block: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Return a matrix for each dtype, with a row for each replicate."""
        rows = [array.reshape(len(array), -1) for array in block]
        return {
            dtype: np.hstack([rows[place] for place in places])
            for dtype, places in self._places().items()
        }

    def unpack(self, rows: dict[str, jax.Array]) -> list[jax.Array]:
        """Return one replicate's arrays, from its row of each matrix."""
        arrays: dict[int, jax.Array] = {}
        for dtype, places in self._places().items():
            sizes = [math.prod(self.shapes[place]) for place in places]
            arrays |= zip(places, jax.lax.split(rows[dtype], sizes), strict=True)
        return [jax.lax.reshape(arrays[place], shape) for place, shape in enumerate(self.shapes)]

    def _places(self) -> dict[str, list[int]]:
        """Return, by dtype, the positions of the arrays that have it."""
        return {
            dtype: [place for place, other in enumerate(self.types) if other == dtype]
            for dtype in dict.fromkeys(self.types)
        }


@dataclass(frozen=True)
class BlockWork:
    """What to do with each replicate of a block.

    Attributes:
        structure: Rebuilds one replicate's data from its list of arrays.
        packing: How the block's arrays are packed for a loop over replicates. None if the
            replicates are vectorised instead.
    """

    function: Callable[[PyTree, PyTree], PyTree]
    structure: PyTreeDef
    packing: Packing | None


def run_block(work: BlockWork, shared: PyTree, block: PyTree, used: jax.Array) -> PyTree:
    """Return the results of a `block` of replicates, of which only the first `used` count."""

    def run_one(rows: PyTree) -> PyTree:
        leaves = rows if work.packing is None else work.packing.unpack(rows)
        return work.function(shared, jax.tree.unflatten(work.structure, leaves))

    if work.packing is None:
        results = jax.vmap(run_one)(block)
        return _map_results(lambda values: values, lambda values: values[used - 1], results)
    # Jitted so that finding its output shapes does not trace it a second time.
    once, forward = jax.jit(run_one), {"axis": 0, "allow_negative_indices": False}

    def rows_at(position: int | jax.Array) -> dict[str, jax.Array]:
        take = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, **forward)
        return {dtype: take(rows, position) for dtype, rows in block.items()}

    def fill(position: jax.Array, results: PyTree) -> PyTree:
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=position, **forward)
        return _map_results(put, lambda _, new: new, results, once(rows_at(position)))

    size, shapes = len(next(iter(block.values()))), once.eval_shape(rows_at(0))
    empty = _map_results(
        lambda leaf: jax.lax.full((size, *leaf.shape), 0, leaf.dtype), jnp.zeros_like, shapes
    )
    return jax.lax.fori_loop(0, used, fill, empty)


def _map_results(
    usual: Callable[..., jax.Array], last_only: Callable[..., jax.Array], *results: PyTree
) -> PyTree:
    """Apply `last_only` to the arrays inside any `LastOnly`, and `usual` to all the others."""

    def apply(*nodes: PyTree) -> PyTree:
        if isinstance(nodes[0], LastOnly):
            return jax.tree.map(last_only, *nodes)
        return usual(*nodes)

    return jax.tree.map(apply, *results, is_leaf=_is_last_only)


def put(batch: PyTree, rows: np.ndarray, others: PyTree) -> None:
    """Replace some `rows` of a batch of NumPy arrays, in place, with a batch of `others`."""
    for old, new in zip(jax.tree.leaves(batch), jax.tree.leaves(others), strict=True):
        old[rows] = new


def stacked(items: Sequence[PyTree]) -> PyTree:
    """Join histories, data sets or fits of like shape into one batch."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *items)


def repeated(item: PyTree, count: int) -> PyTree:
    """Return a batch that holds one data set `count` times. It takes no more memory."""
    return jax.tree.map(lambda array: np.broadcast_to(array, (count, *np.shape(array))), item)
