"""The parts of the rfb, rb and chr rules of ICES (2025), for NumPy or JAX.

Each series has a value for every year, oldest first, and NaN where it has none.
"""

from typing import Any

from operating_models import InputError
from operating_models.checks import is_traced
from operating_models.engine.compiling import numpy_for

TRIGGER_RATIO = 1.4  # of the lowest index
MOST_INCREASE, MOST_DECREASE = 0.2, 0.3
RECENT_YEARS, RATIO_YEARS = 2, 5  # r compares the last two of five years with the three before
_FAST_GROWTH = 0.2
_FASTEST_GROWTH = {"rfb": 0.32, "chr": 0.45}


def index_ratio(latest: Any) -> Any:
    """r: the mean index of the last two years, over that of the three before. Gaps are left out."""
    module = numpy_for(latest)
    recent, before = latest[-RECENT_YEARS:], latest[-RATIO_YEARS:-RECENT_YEARS]
    return module.nanmean(recent) / module.nanmean(before)


def check_growth(rule: str, k: Any) -> None:
    """Refuse a von Bertalanffy k for which ICES's multiplier does not make the rule safe."""
    if rule in _FASTEST_GROWTH and not is_traced(k) and k >= _FASTEST_GROWTH[rule]:
        raise InputError(
            f"k is {k:g}, but the {rule} rule is for a k below {_FASTEST_GROWTH[rule]:g}. ICES has "
            "chr for 0.32 to 0.45, and none of these rules for faster growth. To use it even so, "
            "give a multiplier that you have tested"
        )


def safeguard(index: Any, trigger: Any) -> Any:
    """b."""
    return numpy_for(index, trigger).minimum(index / trigger, 1.0)


def reference_length(smallest: Any, linf: Any, theta: Any = 2 / 3, gamma: Any = 1.0) -> Any:
    """The mean length when F is `gamma` times M, and growth's k is `theta` times M."""
    return (theta * linf + (gamma + 1) * smallest) / (theta + gamma + 1)


def rfb_multiplier(k: Any) -> Any:
    """m, from von Bertalanffy's k."""
    return numpy_for(k).where(k < _FAST_GROWTH, 0.95, 0.9)


def target_rate(catch: Any, index: Any, is_reference: Any) -> Any:
    """H: the mean of catch over index in the reference years. NaN if there are none."""
    module = numpy_for(catch, index, is_reference)
    is_used = is_reference & module.isfinite(catch / index)
    count = module.where(is_used, 1.0, 0.0).sum()
    return module.where(is_used, catch / index, 0.0).sum() / module.where(count, count, module.nan)


def capped(advice: Any, last: Any, b: Any) -> Any:
    """Within +20% and -30% of the `last` advice, but only while the index is above its trigger."""
    module = numpy_for(advice, last, b)
    limited = module.clip(advice, (1 - MOST_DECREASE) * last, (1 + MOST_INCREASE) * last)
    return module.where((b >= 1) & (last > 0), limited, advice)
