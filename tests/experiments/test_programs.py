"""Traced programs on disk: found again only by exactly the same computation."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import experiments
from experiments.own_code import functions
from experiments.running import program_cache
from experiments.running.environment import code_of
from operating_models import InstantaneousModel, Monitoring, Simulator, Stock, simulate
from operating_models.engine import batching
from operating_models.engine.compiling import use_program_cache
from operating_models.gears import Fleet

FISHING = np.full((4, 1), 0.3)


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """Lists the programs on disk, and forgets those in memory as a new process would."""
    use_program_cache(functools.partial(program_cache.run_kept, tmp_path, code_of("any")))
    monkeypatch.setattr(experiments, "IMPORTED_AT", np.inf)
    functions._module.cache_clear()

    def files():
        program_cache._kept_program.cache_clear()
        return sorted(tmp_path.iterdir())

    yield files
    use_program_cache(None)


def check(curve="beverton-holt", spawning_time=0.0, recruits=10.0):
    stock = Stock(
        years=range(2000, 2004),
        ages=range(3),
        natural_mortality=0.2,
        weight=1.0,
        maturity=[0, 1, 1],
        fleets=[Fleet("net", selectivity=1.0)],
        spawning_time=spawning_time,
    )
    model = InstantaneousModel(recruits, 5.0, curve=curve)
    histories, _ = Simulator(stock, model, Monitoring(), fishing_mortality=FISHING).replicates(1)
    assert histories.years == stock.years
    assert_allclose(histories.ssb[0], simulate(stock, model, fishing_mortality=FISHING).ssb)


def test_other_values_reuse_a_program_and_other_settings_do_not(kept, monkeypatch):
    check()
    first = kept()
    with monkeypatch.context() as patch:
        patch.setattr(program_cache, "_traced", lambda *_: pytest.fail("it was traced again"))
        check(recruits=20.0)
    assert kept() == first
    check(curve="ricker")
    check(spawning_time=0.5)
    with jax.numpy_rank_promotion("allow"):
        check()
    assert len(kept()) == 4 * len(first) > 0


def test_a_damaged_program_is_traced_again(kept):
    check()
    path = max(kept(), key=lambda own: own.stat().st_size)
    size = path.stat().st_size
    path.write_bytes(path.read_bytes()[: size // 2])
    check()
    assert path.stat().st_size > size // 2


def test_other_people_s_code_is_run_but_never_kept(kept):
    own = functions.OwnFunction("rule.py", "twice", "def twice(_, x): return 2 * x")
    for function in (lambda _, x: 2 * x, jax.numpy.multiply, own):
        assert_allclose(batching.map_replicates(function, np.array(2.0), np.arange(3.0)), [0, 2, 4])
    check()  # that file could have patched the simulator
    assert not kept()


def test_nothing_is_kept_if_the_source_has_changed_since_it_was_imported(kept, monkeypatch):
    monkeypatch.setattr(experiments, "IMPORTED_AT", 0.0)
    check()
    assert not kept()
