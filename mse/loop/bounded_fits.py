"""Fits in which a bound, and not the data, has set the size or the growth of the stock."""

import jax
import numpy as np

from estimators import Estimator, Fit, Parameter
from estimators.roles import Role


def on_bounds(estimator: Estimator, fits: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Flag the fits of a batch whose R0, K or r stopped on a bound.

    The least R0 that can supply the catches is no bound, since the data set it.

    Returns:
        Two flags for each fit: it stopped on a default bound, and it stopped on one that the user
        gave.
    """
    leaves = jax.tree.leaves(estimator, is_leaf=lambda leaf: isinstance(leaf, Parameter))
    ends = [(leaf.lower, leaf.upper) for leaf in leaves if isinstance(leaf, Parameter)]
    given = np.array([end for pair in ends for end in pair if np.ndim(end) == 0], float)
    on_default, on_given = np.zeros((2, len(fits.status)), bool)
    for place, role in enumerate(fits.roles):
        if (role.sizes_stock or role is Role.GROWTH_RATE) and fits.on_bound[:, place].any():
            table = fits.table()  # `at_edge` marks that least R0
            is_stopped = fits.on_bound[:, place] & ~np.asarray(table.get("at_edge", False))
            # The fit's vector holds the logs of these parameters.
            is_given = np.isclose(
                np.exp(fits.vector[:, [place]]), given[None], rtol=1e-4, atol=0
            ).any(axis=1)
            on_default |= is_stopped & ~is_given
            on_given |= is_stopped & is_given
    return on_default, on_given
