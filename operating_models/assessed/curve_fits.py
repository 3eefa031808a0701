"""Stock-recruit curves fitted by least squares on log recruits, to many sets of pairs at once."""

from typing import Any, NamedTuple

import numpy as np

from operating_models.checks import InputError, Values, checked, checked_number, position_of
from operating_models.dynamics.recruitment import (
    CURVES,
    BevertonHolt,
    Constant,
    Curve,
    Ricker,
    Segmented,
)

LEAST_PAIRS = 4
# A curve that shows no bend within the data is given one this far beyond them, so that it has an
# unfished stock. The same ratio below them stands for recruitment that never falls.
_FAR = 1e3
_GRID, _ROUNDS = 25, 9  # the points in a grid of a Beverton-Holt beta, and how many grids are tried


class CurveFits(NamedTuple):
    """A curve for each set of pairs of SSB and recruits. Each array has a first axis of sets.

    Attributes:
        curve: All the fitted curves as one. Its parameters are `[set, 1]`, so it can be called on
            `[set, any]` spawning output.
        residuals: `[set, pair]` log recruits less the log of the curve.
        is_unbent: The data show no levelling off, so they do not say how large the stock can grow.
    """

    curve: Curve
    residuals: np.ndarray
    is_unbent: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        """The sd of each set's log residuals, by maximum likelihood."""
        return np.sqrt(np.mean(self.residuals**2, axis=1))


def fit_curves(
    name: str,
    ssb: Values,
    recruits: Values,
    break_ssb: float | None = None,
    *,
    is_local: bool = False,
) -> CurveFits:
    """Fit the curve of this name to each set of `[set, pair]` SSB and the recruits that it gave.

    Args:
        break_ssb: Fixes the bend of a segmented curve. Otherwise it lies within the data.
        is_local: The bend of a segmented curve is the first minimum of the sum of squares that is
            downhill from the median SSB. Otherwise it is the lowest minimum.
    """
    position_of("curve", name, list(CURVES))
    parents = checked("SSB", np.atleast_2d(ssb), above=0)
    ssb, recruits = np.broadcast_arrays(parents, checked("recruits", recruits, above=0))
    if ssb.shape[1] < LEAST_PAIRS:
        raise InputError(f"a curve needs {LEAST_PAIRS} or more years, but has {ssb.shape[1]}")
    if break_ssb is not None and name != "segmented":
        raise InputError("only a segmented curve has a break to fix")
    log_recruits, largest_ssb = np.log(recruits), ssb.max(axis=1, keepdims=True)

    def level(shape: np.ndarray) -> Any:
        """Return the multiplier of a curve's `shape` that leaves a mean log residual of zero."""
        return np.exp(np.mean(log_recruits - np.log(shape), axis=1, keepdims=True))

    curve: Curve
    if name == "segmented":
        if break_ssb is None:
            bend = _best_break(np.log(ssb), log_recruits, is_local)
        else:
            bend = np.full(
                largest_ssb.shape, checked_number("the break of the curve", break_ssb, above=0)
            )
        slope = level(np.minimum(ssb, bend))
        curve, is_unbent = Segmented(slope, slope * bend), bend >= largest_ssb * (1 - 1e-9)
    elif name == "ricker":
        centred = ssb - ssb.mean(axis=1, keepdims=True)
        spread = np.maximum(np.sum(centred**2, axis=1, keepdims=True), 1e-300)
        beta = -np.sum(centred * (log_recruits - np.log(ssb)), axis=1, keepdims=True) / spread
        is_unbent, beta = beta * largest_ssb * _FAR <= 1, np.maximum(beta, 1 / (_FAR * largest_ssb))
        curve = Ricker(level(ssb * np.exp(-beta * ssb)), beta)
    elif name == "beverton-holt":
        beta = _best_beta(ssb, log_recruits)
        curve = BevertonHolt(level(ssb / (1 + beta * ssb)), beta)
        is_unbent = beta * largest_ssb * _FAR < 1.01
    else:
        curve, is_unbent = Constant(level(np.ones_like(ssb))), largest_ssb < 0
    return CurveFits(curve, log_recruits - np.log(curve(parents)), is_unbent[:, 0])


def _best_break(log_ssb: np.ndarray, log_recruits: np.ndarray, is_local: bool) -> np.ndarray:
    """Return the SSB at which a segmented curve best bends, given log SSB and log recruits.

    Between each two neighbouring points the best break has a closed form, so this is exact. If
    `is_local`, it walks downhill from the median SSB and stops at the first minimum.
    """
    order = np.argsort(log_ssb, axis=1)
    x, y = (np.take_along_axis(values, order, axis=1) for values in (log_ssb, log_recruits))
    # For a break in each gap between points, `lower` sums log recruits per SSB below it, and
    # `upper` sums log recruits above it. `free` is the best log break if it could leave that gap.
    below, count = np.arange(1, x.shape[1]), x.shape[1]
    lower = np.cumsum(y - x, axis=1)[:, :-1]
    upper = y.sum(axis=1, keepdims=True) - np.cumsum(y, axis=1)[:, :-1]
    free = upper / (count - below) - lower / below
    bends = np.clip(free, x[:, :-1], x[:, 1:])
    if is_local:
        rows, places = np.arange(len(x)), np.full(len(x), count // 2 - 1)
        pulls = np.sign(free - bends).astype(int)
        way = pulls[rows, places]
        for _ in range(count):
            places = np.clip(places + way * (pulls[rows, places] == way), 0, count - 2)
        return np.exp(bends[rows, places, None])
    misfits = np.var(y[:, None] - np.minimum(x[:, None], bends[..., None]), axis=2)
    return np.exp(np.take_along_axis(bends, misfits.argmin(axis=1)[:, None], axis=1))


def _best_beta(ssb: np.ndarray, log_recruits: np.ndarray) -> Any:
    """Return the best beta of a Beverton-Holt curve, from ever finer grids of its log."""
    low, high = -np.log(_FAR * ssb.max(axis=1)), np.log(_FAR / ssb.min(axis=1))
    rows = np.arange(len(ssb))
    for _ in range(_ROUNDS):
        grid = np.linspace(low, high, _GRID, axis=1)
        gaps = (log_recruits - np.log(ssb))[:, None] + np.log1p(
            np.exp(grid)[..., None] * ssb[:, None]
        )
        best = np.var(gaps, axis=2).argmin(axis=1)
        low, high = (grid[rows, np.clip(best + step, 0, _GRID - 1)] for step in (-1, 1))
    return np.exp((low + high) / 2)[:, None]
