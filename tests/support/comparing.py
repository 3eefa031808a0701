"""Whether two readings of a stock are the same, to the last bit."""

import jax
import pandas as pd
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal


def assert_same_stock(found, expected):
    def arrays(data):
        known = data.conditioned
        errors = {"errors": vars(known.errors)} if known and known.errors else {}
        future = known and {"future": vars(known.future) | _schedules(known.future)}
        return data.stock, data.observations, known and vars(known) | errors | future

    jax.tree.map(assert_array_equal, arrays(found), arrays(expected))
    pd.testing.assert_frame_equal(found.catch, expected.catch, check_exact=True)
    for name in ("notes", "warnings", "assessment", "measures", "unsupported"):
        assert getattr(found, name) == getattr(expected, name)


def _schedules(future):
    """When a fleet began to fish is no part of its future."""
    return {name: jax.tree.leaves(getattr(future, name)) for name in ("stock", "benchmark_stock")}


def assert_same_tables(found, expected):
    assert list(found.tables) == list(expected.tables)
    for file, table in expected.tables.items():
        assert_frame_equal(found.tables[file], table, check_exact=True, obj=file)
