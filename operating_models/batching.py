"""Running one compiled function over any number of replicates."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from operating_models.checks import InputError

_CPU_BLOCK = 32
_CPU_VECTOR_BLOCK = 64
# A fit of the bundled size holds a few matrices of 1 MB, and there must be room for larger ones.
_BYTES_FOR_EACH, _ACCELERATOR_BLOCKS = 32_000_000, (64, 256, 2048)


_program_cache: Callable[..., Any] | None = None


def use_program_cache(cache: Callable[..., Any] | None) -> None:
    """From now on, have `cache(run_block, *arguments)` run each block, or with None stop that.

    It must return what `run_block(*arguments)` would, and may use a program that it has kept.
    """
    global _program_cache
    _program_cache = cache


def map_replicates(
    function: Callable[[Any, Any], Any], shared: Any, batch: Any, *, vectorise: bool | None = None
) -> Any:
    """`function(shared, item)` for each item along the first axis of `batch`, as NumPy arrays.

    Items go through in blocks of a fixed size, so one compilation serves any number of them and
    no item's result depends on its neighbours.

    Args:
        function: A traceable function, defined once so that its compilation can be found again.
        vectorise: Whether to `vmap` each block or loop over it inside compiled code. By default
            a CPU loops: one replicate fits in its cache, and none waits for a slower one.
    """
    count = replicate_count(batch)
    device = current_device()
    if vectorise is None:
        vectorise = device.platform != "cpu"
    size = _CPU_VECTOR_BLOCK if vectorise else _CPU_BLOCK
    size = size if device.platform == "cpu" else block_size(device)
    items, shape = jax.tree.flatten(jax.tree.map(np.asarray, batch))
    # Sent to the device once, and not with every block.
    leaves, structure = jax.tree.flatten(shared)
    arrays, leaves = eqx.partition(leaves, eqx.is_array)
    arrays = jax.device_put(arrays)
    static, results = (function, tuple(leaves), structure, shape, vectorise), []
    run = run_block if _program_cache is None else functools.partial(_program_cache, run_block)
    for start in range(0, count, size):
        used = min(size, count - start)
        rows = np.minimum(np.arange(start, start + size), count - 1)
        block = [item[start : start + size] if used == size else item[rows] for item in items]
        result = jax.tree.flatten(run(static, arrays, block, np.asarray(used)))
        results.append([np.asarray(leaf)[:used] for leaf in result[0]])
    return jax.tree.unflatten(result[1], map(np.concatenate, zip(*results, strict=True)))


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


def current_device() -> Any:
    """Where JAX will compute, in this thread."""
    device = jax.config.values["jax_default_device"]
    return device if hasattr(device, "platform") else jax.devices(device)[0]


@functools.partial(jax.jit, static_argnums=0)
def run_block(static: tuple[Any, ...], arrays: Any, block: Any, used: Any) -> Any:
    """The one way into compiled code. Only the first `used` items of the `block` count."""
    function, leaves, structure, shape, vectorise = static
    shared = jax.tree.unflatten(structure, eqx.combine(arrays, list(leaves)))
    # Jitted so that finding its output shapes does not trace it a second time.
    one = jax.jit(lambda item: function(shared, jax.tree.unflatten(shape, item)))
    if vectorise:
        return jax.vmap(one)(block)

    def item(position: Any) -> Any:
        return jax.tree.map(lambda values: values[position], block)

    def fill(position: jax.Array, results: Any) -> Any:
        return jax.tree.map(
            lambda stored, new: jax.lax.dynamic_update_index_in_dim(stored, new, position, 0),
            results,
            one(item(position)),
        )

    size = len(jax.tree.leaves(block)[0])
    shapes = jax.eval_shape(one, item(0))
    empty = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, used, fill, empty)


def stacked(items: Sequence[Any]) -> Any:
    """Like histories, data sets or fits as one batch."""
    return jax.tree.map(lambda *parts: np.stack(parts), *items)
