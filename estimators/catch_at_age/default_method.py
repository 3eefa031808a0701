"""Choosing between the joint mode and the Laplace approximation, where the user names neither.

The joint mode is much the quicker, but its estimate of density-dependent mortality (Md) usually
falls to zero. It also puts recruitment below its mean in years whose year classes no data resolve.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from operating_models import StockData
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY

# The prior on an sd that the user has not stated, with 95% between 0.23 and 1.6. It matters only
# where the data say little, and then keeps the future from having no variation at all.
USUAL_RECRUITMENT_SD = {"median": 0.6, "sd": 0.5}
_ENOUGH_AGED = 0.5  # of the years


def with_default_method(given: dict[str, Any]) -> dict[str, Any]:
    """Return an unchecked table of settings, with its method and what that method needs.

    Unless one is `given`, the method is "laplace" if Md or the sd of recruitment is to be estimated
    and no other setting needs the joint mode. Otherwise it is "mode".
    """
    added: dict[str, Any] = {}
    sd = _table(given, "recruitment").get("sd")
    if sd is None and given.get("method") != "laplace":
        added["recruitment_sd"] = {"prior": USUAL_RECRUITMENT_SD}
    if "method" in given:
        return added | given
    estimates_sd = sd is None or given.get("recruitment_sd") is not None
    if _is_for_the_mode(given) or not (estimates_sd or _estimates_md(given)):
        return added | {"method": "mode"} | given
    if given.get("catchability_walk"):
        raise ValueError(
            "Md and the sd of recruitment need method 'laplace', which takes no catchability_walk. "
            "Remove that, or set method = 'mode', which often loses Md"
        )
    if sd is not None:
        added["recruitment_sd"] = {"fixed": sd}
    return added | {"method": "laplace", "max_fishing_mortality": MAX_FISHING_MORTALITY} | given


def is_mode_enough(data: StockData, given: Mapping[str, Any]) -> bool:
    """Return whether the joint mode will do for a real stock, in place of a Laplace fit.

    It will if Md is not estimated, and either half the years have ages or some catchability walks
    at random, which a Laplace fit cannot take.
    """
    if _estimates_md(given):
        return False
    aged = [np.array(ages.years)[ages.observed] for ages in data.compositions]
    share = np.isin(data.stock.years, np.concatenate([[], *aged])).mean()
    return bool(share >= _ENOUGH_AGED or given.get("catchability_walk"))


def _estimates_md(given: Mapping[str, Any]) -> bool:
    """Return whether density-dependent mortality is estimated at any age."""
    ages = _table(given, "density_dependence")
    return any(_table(ages, age).get("fixed") is None for age in ages)


def _is_for_the_mode(given: Mapping[str, Any]) -> bool:
    """Return whether some setting rules out a Laplace fit.

    Those are a recruitment sd of 0, posterior sampling, a bias ramp, any treatment of the
    deviations, and bounds on F.
    """
    fleets, deviations = _table(given, "fishing_mortality"), _table(given, "recruitment_deviations")
    is_f_bounded = any(_table(fleets, name).keys() & {"lower", "upper"} for name in fleets)
    has_no_deviations = _table(given, "recruitment").get("sd") == 0
    sampled_or_ramped = given.get("posterior") is not None or given.get("bias_ramp") is not None
    return bool(has_no_deviations or sampled_or_ramped or deviations or is_f_bounded)


def _table(settings: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    """Return the table under a key, or an empty one. A later check refuses any other value."""
    value = settings.get(key)
    return value if isinstance(value, Mapping) else {}
