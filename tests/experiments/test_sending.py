import gc
import pickle
import weakref

import equinox as eqx

from experiments.running.pickling import pickled
from tests.support.stocks import simple_stock


def test_a_module_arrives_whole_and_is_freed_after_use():
    stock = simple_stock()
    copy = pickle.loads(pickled(stock))
    assert eqx.tree_equal(copy, stock)
    numbers = weakref.ref(copy.fleets[0].selectivity)
    del copy
    gc.collect()
    assert numbers() is None
