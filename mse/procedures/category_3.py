"""The parts of the rfb, rb and chr rules of ICES (2025), for NumPy or JAX.

    rfb:  advice = last advice * r * f * b * m
    rb:   advice = last advice * r * b * m
    chr:  advice = index * H * b * m

r is the trend of the index, f the mean length over a reference length, b a safeguard for a low
index, H a target harvest rate, and m a precautionary multiplier. Each series has a value for every
year, oldest first, and NaN where it has none.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Scalar

from operating_models import InputError
from operating_models.checks import is_traced
from operating_models.engine.compiling import numpy_for

Numbers: TypeAlias = float | np.ndarray | Array

TRIGGER_RATIO = 1.4  # the trigger of the safeguard, over the lowest index
MOST_INCREASE, MOST_DECREASE = 0.2, 0.3
RECENT_YEARS, RATIO_YEARS = 2, 5  # r compares the last two of five years with the three before
_FAST_GROWTH = 0.2  # von Bertalanffy's k, from which rfb has its lower multiplier
_FASTEST_GROWTH = {"rfb": 0.32, "chr": 0.45}  # the k below which each rule was tested


def index_ratio(latest: np.ndarray | Array) -> Scalar:
    """Return r: the mean index of the last two years over that of the three before."""
    module = numpy_for(latest)  # the means leave out any gaps
    recent, before = latest[-RECENT_YEARS:], latest[-RATIO_YEARS:-RECENT_YEARS]
    return module.nanmean(recent) / module.nanmean(before)


def check_growth(rule: str, k: Numbers) -> None:
    """Refuse a von Bertalanffy k for which ICES's multiplier does not make the rule safe."""
    if rule in _FASTEST_GROWTH and not is_traced(k) and k >= _FASTEST_GROWTH[rule]:
        raise InputError(
            f"k is {k:g}, but the {rule} rule is for a k below {_FASTEST_GROWTH[rule]:g}. ICES has "
            "chr for 0.32 to 0.45, and none of these rules for faster growth. To use it even so, "
            "give a multiplier that you have tested"
        )


def safeguard(index: Numbers, trigger: Numbers) -> Scalar:
    """Return b = min(index / trigger, 1), which cuts the advice when the index is low."""
    return numpy_for(index, trigger).minimum(index / trigger, 1.0)


def reference_length(
    smallest: Numbers, linf: Numbers, theta: Numbers = 2 / 3, gamma: Numbers = 1.0
) -> Numbers:
    """Return the mean length when F is `gamma` times M, and growth's k is `theta` times M.

    `smallest` is the length at first capture, Lc. The defaults give 0.75 Lc + 0.25 Linf.
    """
    return (theta * linf + (gamma + 1) * smallest) / (theta + gamma + 1)


def rfb_multiplier(k: Numbers) -> Scalar:
    """Return m of the rfb rule: 0.95 if von Bertalanffy's k is below 0.2, and otherwise 0.9."""
    return numpy_for(k).where(k < _FAST_GROWTH, 0.95, 0.9)


def target_rate(
    catch: np.ndarray | Array, index: np.ndarray | Array, is_reference: np.ndarray | Array
) -> Scalar:
    """Return H: the mean of catch over index in the reference years, or NaN if there are none."""
    module = numpy_for(catch, index, is_reference)
    is_used = is_reference & module.isfinite(catch / index)
    count = module.where(is_used, 1.0, 0.0).sum()
    return module.where(is_used, catch / index, 0.0).sum() / module.where(count, count, module.nan)


def capped(advice: Numbers, last: Numbers, b: Numbers) -> Scalar:
    """Return the advice within +20% and -30% of the `last` advice.

    There is no cap if the safeguard `b` is below 1, or the last advice was zero.
    """
    module = numpy_for(advice, last, b)
    limited = module.clip(advice, (1 - MOST_DECREASE) * last, (1 + MOST_INCREASE) * last)
    return module.where((b >= 1) & (last > 0), limited, advice)
