"""Iterations on an accelerator, where a replicate that finishes gives its lane to the next.

Under a plain `vmap`, every lane would wait for the slowest, and most steps would be wasted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from operating_models.engine.accelerators import FEWEST_LANES, Accelerator, accelerator_for
from operating_models.engine.batching import put, replicate_count, select
from operating_models.engine.compiling import bytes_needed, program_of, run
from operating_models.engine.iteration import Iteration, either
from operating_models.engine.roots import repeat_while

Begin = Callable[[PyTree, PyTree], Iteration[PyTree]]
_TURNS = 4  # replicates for each lane, so that the last to finish leave few lanes idle for long
_REFILL_AT = 0.8  # the share of lanes that are still live when the others are refilled
_STRAGGLERS = 1 / 64  # the share that are still live when the accelerator stops


class _Lanes(NamedTuple):
    """A block's replicates, and the state of each one's iteration.

    Attributes:
        is_new: The lane has a replicate that has yet to begin, whose state means nothing.
        is_used: It has a replicate at all.
    """

    replicates: PyTree
    states: PyTree
    is_new: Bool[Array | np.ndarray, " lane"]
    is_used: Bool[Array | np.ndarray, " lane"]


class _Advanced(NamedTuple):
    """A block after some steps. The `results` mean something in the lanes that have finished."""

    states: PyTree
    results: PyTree
    is_running: Bool[Array, " lane"]
    steps: Array
    live_steps: Array


def iterate_replicates(begin: Begin, shared: PyTree, batch: PyTree) -> tuple[PyTree, np.ndarray]:
    """Run `begin(shared, replicate)` for each replicate of a batch that an accelerator takes.

    Returns:
        The results as NumPy arrays, and a flag for each replicate that has finished. The few that
        have not are quicker to repeat on the CPU.
    """
    count, batch = replicate_count(batch), jax.tree.map(np.asarray, batch)
    accelerator = accelerator_for(count)
    assert accelerator is not None

    def first_lanes(size: int) -> _Lanes:
        """Return a block with the first replicates. The last is repeated in any spare lanes."""
        replicates = select(batch, np.minimum(np.arange(size), count - 1))
        states = run(*program_of(_blank_states, begin, shared, replicates), "brief")
        return _Lanes(replicates, states, np.ones(size, bool), np.arange(size) < count)

    def bytes_for(size: int) -> int:
        call = program_of(_advance, begin, shared, first_lanes(size), np.asarray(0))
        return bytes_needed(*call, "lanes")

    def work(size: int) -> tuple[PyTree, np.ndarray]:
        return _refilled(accelerator, begin, shared, batch, first_lanes(size))

    program = program_of(begin, shared, batch)[0]
    return accelerator.in_blocks(program, max(count // _TURNS, FEWEST_LANES), bytes_for, work)


def _refilled(
    accelerator: Accelerator, begin: Begin, shared: PyTree, batch: PyTree, lanes: _Lanes
) -> tuple[PyTree, np.ndarray]:
    """Advance the lanes, and refill those that finish, until the batch has only stragglers left."""
    count, size = replicate_count(batch), len(lanes.is_new)
    numbers, begun = np.arange(size), min(size, count)  # each lane's replicate, and how many
    results, is_finished = None, np.zeros(count, bool)
    while True:
        is_last = begun == count
        least = np.asarray(int(size * (_STRAGGLERS if is_last else _REFILL_AT)))
        block: _Advanced = run(*program_of(_advance, begin, shared, lanes, least), "lanes")
        accelerator.count(int(block.live_steps), size * int(block.steps))
        is_running = np.asarray(block.is_running)
        ended = np.flatnonzero(lanes.is_used & ~is_running)
        if results is None:
            results = jax.tree.map(
                lambda part: np.zeros((count, *part.shape[1:]), part.dtype), block.results
            )
        put(results, numbers[ended], select(block.results, ended))
        is_finished[numbers[ended]] = True
        if is_last:
            return results, is_finished
        filled = ended[: count - begun]
        numbers[filled], begun = begun + np.arange(filled.size), begun + filled.size
        replicates = jax.tree.map(np.array, lanes.replicates)
        put(replicates, filled, select(batch, numbers[filled]))
        is_new = np.isin(np.arange(size), filled)
        lanes = _Lanes(replicates, block.states, is_new, is_running | is_new)


def _blank_states(begin: Begin, shared: PyTree, replicates: PyTree) -> PyTree:
    """Return zeros in the shapes of a block's states."""
    shapes = jax.eval_shape(lambda: jax.vmap(lambda one: begin(shared, one).first)(replicates))
    return jax.tree.map(jnp.zeros_like, shapes)


def _advance(begin: Begin, shared: PyTree, lanes: _Lanes, least: Array) -> _Advanced:
    """Step every lane, until no more than the `least` number are live."""

    def in_lane(replicate: PyTree, state: PyTree, is_new: Array, is_used: Array) -> _Advanced:
        iteration = begin(shared, replicate)

        def is_live(state: PyTree) -> Array:
            return is_used & iteration.is_running(state)

        def live_lanes(state: PyTree) -> Array:
            return jax.lax.psum(is_live(state).astype(int), "lanes")

        def step(carried: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
            state, steps, live_steps = carried
            later = either(is_live(state), iteration.step(state), state)
            return later, steps + 1, live_steps + live_lanes(state)

        none = jnp.zeros((), int)
        first = either(is_new, iteration.first, state), none, none
        state, *steps = repeat_while(lambda carried: live_lanes(carried[0]) > least, step, first)
        return _Advanced(state, iteration.result(state), is_live(state), *steps)

    axes = _Advanced._make([0, 0, 0, None, None])  # all lanes take the same number of steps
    return jax.vmap(lambda lane: in_lane(*lane), axis_name="lanes", out_axes=axes)(lanes)
