"""The CPU stands in for a GPU, with work simple enough to check by a plain loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from operating_models.engine.accelerators import FEWEST_LANES, on_cpu, standing_in
from operating_models.engine.batching import map_replicates
from operating_models.engine.iteration import Iteration
from operating_models.engine.refilling import iterate_replicates


def collatz(factor, first):
    """Counts the steps to 1, which differ wildly between neighbours."""

    def step(state):
        value, steps = state
        return jnp.where(value % 2 == 0, value // 2, factor * value + 1), steps + 1

    return Iteration((first, 0 * first), step, lambda state: state[0] > 1, lambda state: state[1])


def plain_collatz(value):
    steps = 0
    while value > 1:
        value, steps = (3 * value + 1 if value % 2 else value // 2), steps + 1
    return steps


@pytest.mark.parametrize("count", [64, 70, 1000])
def test_refilled_lanes_give_each_replicate_its_own_result(count):
    firsts = np.arange(1, count + 1)
    expected = np.array([plain_collatz(first) for first in firsts])
    with standing_in(most_lanes=64) as accelerator:
        steps, is_finished = iterate_replicates(collatz, np.asarray(3), firsts)
    assert is_finished.sum() >= count - 1
    assert_array_equal(steps[is_finished], expected[is_finished])
    assert expected[is_finished].sum() <= accelerator.live_steps <= expected.sum()
    if count == 1000:
        waiting_for_the_slowest = expected.mean() / expected.max()
        assert accelerator.live_steps / accelerator.lane_steps > 0.8 > 2 * waiting_for_the_slowest


def spread(row, value):
    return value * row


def test_only_a_large_batch_goes_to_an_accelerator():
    row = np.ones(3)
    with standing_in() as accelerator:
        map_replicates(spread, row, np.ones(FEWEST_LANES - 1))
        with on_cpu():
            map_replicates(spread, row, np.ones(500))
        assert accelerator.lane_steps == 0
        map_replicates(spread, row, np.ones(100))
    assert (accelerator.live_steps, accelerator.lane_steps) == (100, 128)


def test_a_block_is_sized_by_the_memory_that_its_program_needs():
    row, values = np.arange(1000.0), np.arange(300.0)  # 8 kB for each lane
    with standing_in(memory=1_000_000) as accelerator:
        assert_array_equal(map_replicates(spread, row, values), np.outer(values, row))
    assert accelerator.lane_steps == 5 * 64


def test_a_block_is_halved_until_it_fits_and_stays_so():
    tried = []

    def work(lanes):
        tried.append(lanes)
        if lanes > 200:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return lanes

    def fail(_):
        raise jax.errors.JaxRuntimeError("INTERNAL: something else")

    with standing_in() as accelerator:
        assert [accelerator.in_blocks("it", 1000, int, work) for _ in "ab"] == [128, 128]
        with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
            accelerator.in_blocks("other", 1000, int, fail)
    assert tried == [1024, 512, 256, 128, 128]
