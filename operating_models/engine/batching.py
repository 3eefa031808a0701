"""Running one compiled function over any number of replicates."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from operating_models.checks import InputError
from operating_models.engine.compiling import current_device, program_of, run
from operating_models.engine.xla_options import Purpose

_CPU_BLOCK = 32
_CPU_LANES = 64
# A fit of the bundled size holds a few matrices of 1 MB, and there must be room for larger ones.
_BYTES_FOR_EACH, _ACCELERATOR_BLOCKS = 32_000_000, (64, 256, 2048)


class LastOnly(NamedTuple):
    """A part of a result that is too large to keep for every item. It is that of the last."""

    value: Any


def map_replicates(
    function: Callable[[Any, Any], Any],
    shared: Any,
    batch: Any,
    *,
    vectorise: bool | None = None,
    lanes: int = _CPU_LANES,
    purpose: Purpose | None = None,
) -> Any:
    """`function(shared, item)` for each item along the first axis of `batch`, as NumPy arrays.

    Items go through in blocks of a fixed size, so one compilation serves any number of them and
    no item's result depends on its neighbours.

    Args:
        function: A traceable function, defined once so that its compilation can be found again.
        vectorise: Whether to `vmap` each block or loop over it inside compiled code. By default
            a CPU loops: one replicate fits in its cache, and none waits for a slower one.
        lanes: How many a CPU vectorises at once. More suit work that is very quick.
        purpose: As for `compiler_options`. By default it follows from `vectorise`.
    """
    count = replicate_count(batch)
    device = current_device()
    if vectorise is None:
        vectorise = device.platform != "cpu"
    size = lanes if vectorise else _CPU_BLOCK
    size = size if device.platform == "cpu" else block_size(device)
    items, shape = jax.tree.flatten(jax.tree.map(np.asarray, batch))
    packing = None if vectorise else Packing.of(items)
    program, arrays = None, list[Any]()
    purpose = purpose or ("lanes" if vectorise else "ages")
    outputs: list[Any] = []
    for start in range(0, count, size):
        used = min(size, count - start)
        rows = np.minimum(np.arange(start, start + size), count - 1)
        block: Any = [item[start : start + size] if used == size else item[rows] for item in items]
        block = block if packing is None else packing.pack(block), np.asarray(used)
        if program is None:
            program, arrays = program_of(run_block, Work(function, shape, packing), shared, *block)
            # Sent to the device once, and not with every block.
            arrays = jax.device_put(arrays[: -len(jax.tree.leaves(block))])
        result = run(program, [*arrays, *jax.tree.leaves(block)], purpose)
        leaves, structure = jax.tree.flatten(result, lambda part: isinstance(part, LastOnly))
        outputs = outputs or [_room_for(count, leaf) for leaf in leaves]
        for place, leaf in enumerate(leaves):
            if isinstance(leaf, LastOnly):
                outputs[place] = jax.tree.map(np.asarray, leaf)
            else:
                outputs[place][start : start + used] = np.asarray(leaf)[:used]
    return jax.tree.unflatten(structure, outputs)


def _room_for(count: int, part: Any) -> Any:
    return None if isinstance(part, LastOnly) else np.empty((count, *part.shape[1:]), part.dtype)


def replicate_count(batch: Any) -> int:
    """The length of the first axis, which every array of `batch` must share."""
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(batch)}
    if len(lengths) != 1 or 0 in lengths:
        raise InputError("every array of a batch needs the same first axis, of 1 replicate or more")
    return lengths.pop()


def select(batch: Any, replicates: Any) -> Any:
    """One replicate of a batch of histories, data sets or fits; or several, by slice or list."""
    return jax.tree.map(lambda values: np.asarray(np.asarray(values)[replicates]), batch)


def block_size(accelerator: Any) -> int:
    """How many replicates it takes at once: a power of two that its memory allows, if known."""
    least, usual, most = _ACCELERATOR_BLOCKS
    memory = ((accelerator and accelerator.memory_stats()) or {}).get("bytes_limit")
    return 2 ** int(np.log2(np.clip(memory / _BYTES_FOR_EACH, least, most))) if memory else usual


@dataclass(frozen=True)
class Packing:
    """A block's arrays side by side, as one matrix for each type.

    Taking one item from the block then needs no more code for fifty series than for five.
    """

    shapes: tuple[tuple[int, ...], ...]
    types: tuple[str, ...]

    @classmethod
    def of(cls, items: list[np.ndarray]) -> "Packing":
        """For arrays with a first axis of items."""
        return cls(tuple(own.shape[1:] for own in items), tuple(own.dtype.str for own in items))

    def pack(self, block: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Each has a row for each item."""
        rows = [own.reshape(len(own), -1) for own in block]
        return {
            kind: np.hstack([rows[place] for place in places])
            for kind, places in self._places().items()
        }

    def unpack(self, rows: dict[str, jax.Array]) -> list[jax.Array]:
        """One item, from its rows."""
        parts: dict[int, jax.Array] = {}
        for kind, places in self._places().items():
            sizes = [math.prod(self.shapes[place]) for place in places]
            parts |= zip(places, jax.lax.split(rows[kind], sizes), strict=True)
        return [jax.lax.reshape(parts[place], shape) for place, shape in enumerate(self.shapes)]

    def _places(self) -> dict[str, list[int]]:
        return {
            kind: [place for place, own in enumerate(self.types) if own == kind]
            for kind in dict.fromkeys(self.types)
        }


@dataclass(frozen=True)
class Work:
    """What to do with each item of a block. Without a `packing`, the block is vectorised."""

    function: Callable[[Any, Any], Any]
    structure: Any
    packing: Packing | None


def run_block(work: Work, shared: Any, block: Any, used: Any) -> Any:
    """Only the first `used` items of the `block` count."""

    def one(item: Any) -> Any:
        leaves = item if work.packing is None else work.packing.unpack(item)
        return work.function(shared, jax.tree.unflatten(work.structure, leaves))

    if work.packing is None:
        return _for_each(_same, lambda values: values[used - 1], jax.vmap(one)(block))
    # Jitted so that finding its output shapes does not trace it a second time.
    once, forward = jax.jit(one), {"axis": 0, "allow_negative_indices": False}

    def item(position: Any) -> Any:
        take = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, **forward)
        return {kind: take(rows, position) for kind, rows in block.items()}

    def fill(position: jax.Array, results: Any) -> Any:
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=position, **forward)
        return _for_each(put, lambda _, new: new, results, once(item(position)))

    size, shapes = len(next(iter(block.values()))), once.eval_shape(item(0))
    empty = _for_each(
        lambda leaf: jax.lax.full((size, *leaf.shape), 0, leaf.dtype), jnp.zeros_like, shapes
    )
    return jax.lax.fori_loop(0, used, fill, empty)


def _for_each(usual: Callable[..., Any], last_only: Callable[..., Any], *results: Any) -> Any:
    def apply(*parts: Any) -> Any:
        if isinstance(parts[0], LastOnly):
            return jax.tree.map(last_only, *parts)
        return usual(*parts)

    return jax.tree.map(apply, *results, is_leaf=lambda part: isinstance(part, LastOnly))


def _same(values: Any) -> Any:
    return values


def stacked(items: Sequence[Any]) -> Any:
    """Like histories, data sets or fits as one batch."""
    return jax.tree.map(lambda *parts: np.stack(parts), *items)


def repeated(item: Any, count: int) -> Any:
    """A batch of one data set, so many times. It takes no more memory."""
    return jax.tree.map(lambda part: np.broadcast_to(part, (count, *np.shape(part))), item)
