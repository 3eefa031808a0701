"""When work goes to an accelerator such as a GPU, and in blocks of what size.

Each step of a program takes a GPU far longer than a CPU, but it works on thousands of replicates at
once, each in a "lane" of its arrays. So it is given only large batches, and the rest stay on the
CPU: pilots, Hessians, samples of restarts, and the last stragglers of a batch.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import jax

Result = TypeVar("Result")
FEWEST_LANES, MOST_LANES = 64, 8192
_USABLE_MEMORY = 0.7  # the share of a device's that one program may take


@dataclass
class Accelerator:
    """A device that takes replicates side by side, with a tally of how well it has been used.

    Attributes:
        memory: The bytes that it has, if that is known.
        lane_steps: The steps that its programs have taken, times their lanes. A program that is
            no `Iteration` counts as one step.
        live_steps: Those of the lanes that held a replicate which needed the step.
    """

    device: jax.Device
    memory: int | None = None
    most_lanes: int = MOST_LANES
    lane_steps: int = 0
    live_steps: int = 0
    _sizes: dict[Hashable, list[int]] = field(default_factory=dict)  # compiled, by program
    _limits: dict[Hashable, int] = field(default_factory=dict)

    def count(self, live_steps: int, lane_steps: int) -> None:
        """Add to the tally."""
        self.live_steps += live_steps
        self.lane_steps += lane_steps

    def in_blocks(
        self,
        program: Hashable,
        wanted: int,
        bytes_for: Callable[[int], int],
        work: Callable[[int], Result],
    ) -> Result:
        """Return `work(lanes)`, with about the lanes `wanted` if the program has room for them.

        A size that has been compiled is preferred. If memory runs out, the size is halved.

        Args:
            program: Tells programs apart.
            bytes_for: Compiles the program for so many lanes, and gives the memory that it needs.
        """
        sizes, most = (
            self._sizes.setdefault(program, []),
            self._limits.get(program, self.most_lanes),
        )
        lanes = min(2 ** math.ceil(math.log2(wanted)), most)
        near = [size for size in sizes if lanes / 2 <= size <= min(4 * lanes, most)]
        lanes = min(near, key=lambda size: abs(size - lanes), default=lanes)
        while True:
            try:
                if lanes not in sizes and (excess := self._excess(bytes_for, lanes)) > 1:
                    lanes = self._limits[program] = max(lanes >> math.ceil(math.log2(excess)), 1)
                with jax.default_device(self.device):
                    result = work(lanes)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or lanes == 1:
                    raise
                lanes = self._limits[program] = lanes // 2
            else:
                sizes[:] = {*sizes, lanes}
                return result

    def _excess(self, bytes_for: Callable[[int], int], lanes: int) -> float:
        """Return the memory that a block needs, over that which it may have."""
        if self.memory is None:
            return 0.0
        with jax.default_device(self.device):
            return bytes_for(lanes) / (_USABLE_MEMORY * self.memory)


_is_on_cpu = contextvars.ContextVar("is_on_cpu", default=False)
_of_device: dict[jax.Device, Accelerator] = {}


def accelerator_for(replicates: int) -> Accelerator | None:
    """Return the accelerator that is to take a batch of this size, or None for the CPU."""
    if replicates < FEWEST_LANES or _is_on_cpu.get():
        return None
    return accelerator_of(current_device())


def accelerator_of(device: jax.Device) -> Accelerator | None:
    """Return the one `Accelerator` of a device. A CPU has none, unless it is `standing_in`."""
    if device.platform != "cpu" and device not in _of_device:
        _of_device[device] = Accelerator(device, (device.memory_stats() or {}).get("bytes_limit"))
    return _of_device.get(device)


@contextlib.contextmanager
def standing_in(memory: int | None = None, most_lanes: int = MOST_LANES) -> Iterator[Accelerator]:
    """Within this, the CPU runs what a GPU would, as if it had so many bytes of `memory`."""
    cpu = jax.devices("cpu")[0]
    _of_device[cpu] = Accelerator(cpu, memory, most_lanes)
    try:
        yield _of_device[cpu]
    finally:
        del _of_device[cpu]


@contextlib.contextmanager
def on_device(device: jax.Device, *, as_accelerator: bool = True) -> Iterator[None]:
    """Within this, compute on a device. An accelerator still leaves small batches to the CPU."""
    token = _is_on_cpu.set(not as_accelerator)
    try:
        with jax.default_device(device):
            yield
    finally:
        _is_on_cpu.reset(token)


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Within this, compute on the CPU alone."""
    device = current_device()
    with on_device(
        device if device.platform == "cpu" else jax.devices("cpu")[0], as_accelerator=False
    ):
        yield


def current_device() -> jax.Device:
    """Return the device on which JAX will compute, in this thread."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return device if hasattr(device, "platform") else jax.devices(device)[0]
