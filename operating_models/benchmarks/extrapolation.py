"""Whether a benchmark rests on a part of the stock-recruit curve that no data have seen."""

import jax.numpy as jnp
import numpy as np

from operating_models.dynamics.interface import OperatingModel
from operating_models.history import History
from operating_models.stock import Stock

# Past this, a third of the recruits at the benchmark come from a rise that was never observed.
_MOST_RISE = 1.5


def extrapolation_beyond(
    stock: Stock, model: OperatingModel, history: History, bmsy: float
) -> str | None:
    """Return a warning if the curve still rises far between the highest SSB and `bmsy`.

    The warning is a clause, to end a sentence. The result is None if there is no cause for one.
    """
    highest = float(np.nanmax(history.ssb))
    if not bmsy > highest:
        return None
    curve = model.stock_recruit_curve(model.applied_to(stock).schedule().at(0))
    if not (rise := float(np.divide(*curve(jnp.array([bmsy, highest]))))) > _MOST_RISE:
        return None
    return (
        f"recruits do not level off within the data: BMSY would be {bmsy / highest:.1f} times the "
        f"highest SSB, and need {rise:.1f} times the recruits that this gave"
    )
