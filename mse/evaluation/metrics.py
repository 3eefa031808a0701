"""Measures of how a procedure performs."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike

from mse.evaluation.pieces import InPieces
from mse.loop.trajectories import Trajectories
from operating_models import InputError
from operating_models.checks import checked_count, checked_number
from operating_models.observation.windows import window
from operating_models.stock import span

_Values = np.ndarray | jax.Array  # by replicate, and perhaps by year
_Measure = Callable[[Trajectories], _Values]


@dataclass(frozen=True)
class Metric:
    """A measure, which is the mean over replicates of what `function` gives.

    Attributes:
        function: From `Trajectories` to one value for each replicate. If it gives one for each
            year as well, the year with the highest mean counts, as for risk 3.
        is_share: Reports write it as a percentage.
        needs_msy: It leaves out the replicates whose true yield has no peak.
    """

    name: str
    caption: str
    function: Callable[[Trajectories], ArrayLike]
    is_share: bool = False
    needs_msy: bool = False

    def values(self, run: Trajectories | InPieces) -> np.ndarray:
        """Return the measure's values, with NaN in any replicate that has a faulty decision.

        If it `needs_msy`, the replicates whose true yield has no peak are masked.
        """
        if isinstance(run, InPieces):
            # A user's function may compare a replicate with the others, so must see them all.
            is_ours = getattr(self.function, "__module__", None) == __name__
            values = run.gathered(self._unmasked) if is_ours else self._unmasked(run.whole())
            lacks_msy = run.gathered(lambda piece: piece.lacks_msy)
        else:
            values, lacks_msy = self._unmasked(run), run.lacks_msy
        return np.ma.masked_where(lacks_msy, values) if self.needs_msy else values

    def _unmasked(self, run: Trajectories) -> np.ndarray:
        try:
            values = np.array(self.function(run), float)
        except Exception as error:  # a user's own code can raise anything
            raise InputError(
                f"metric {self.name!r} raised {type(error).__name__}: {error}"
            ) from error
        if values.ndim not in (1, 2) or len(values) != len(run.replicate):
            raise InputError(f"metric {self.name!r} must give one value for each replicate")
        values[np.any(run.faulty, axis=1)] = np.nan
        return values


RISKS: dict[str, Callable[[_Values], _Values]] = {
    "risk1": lambda below: below.mean(axis=1),
    "risk2": lambda below: below.max(axis=1),
    "risk3": lambda below: below,
}
"""The three risks of ICES, from `[replicate, year]` marks of SSB below its limit.

Risk 1 is the mean yearly chance, and risk 2 the chance of at least once. Risk 3 is the highest
yearly chance, so it keeps the years for `worst_year` to choose among.
"""

_DISCARDING = (
    Metric(
        "catch", "Mean yearly catch, as the limit counts it", lambda run: run.catch.mean(axis=1)
    ),
    Metric(
        "discards", "Mean yearly discards, live and dead", lambda run: run.discards.mean(axis=1)
    ),
)


def standard_metrics(
    years: range,
    *,
    limit: float = 0.2,
    first_year: int | None = None,
    target: float | None = None,
    rebuild_by: int | None = None,
    short_years: int = 5,
    long_years: int = 10,
    has_blim: bool = False,
    periods: Mapping[str, range] | None = None,
    has_discards: bool = False,
) -> list[Metric]:
    """Return the usual metrics of yield, risk and stability, for these projected `years`.

    Args:
        limit: The SSB of the risks, as a share of unfished.
        first_year: Risks count from this year, which matters if the stock starts below the limit.
        target: The share of unfished SSB that counts as rebuilt. That at MSY if None.
        rebuild_by: The year in which it is to be reached. The last if None.
        short_years: How many of the first years are the short term.
        long_years: How many of the last are the long term.
        has_blim: For the captions: the loop has a Blim, which takes the place of `limit`.
        periods: Any that is named "short" or "long" takes the place of those first or last years.
        has_discards: Add the mean discards, and the mean catch that counts against the limit.
    """
    checked_number("limit", limit, above=0, below=1)
    if target is not None:
        checked_number("target", target, above=0, at_most=1)
    rebuild_by, first_year = rebuild_by or years[-1], first_year or years[0]
    if rebuild_by not in years or first_year not in years:
        raise InputError(f"rebuild_by and first_year must be within {span(years)}")
    counted = years[years.index(first_year) :]
    short = term_of("short", periods or {}) or years[: checked_count("short_years", short_years)]
    long = term_of("long", periods or {}) or years[-checked_count("long_years", long_years) :]
    floor = "SSB is below Blim" if has_blim else f"SSB is below {100 * limit:g}% of unfished"
    goal = "its level at MSY" if target is None else f"{100 * target:g}% of unfished"

    def rebuilt(run: Trajectories) -> _Values:
        return _has_ssb_of_msy(run) if target is None else run.depletion >= target

    def first_rebuilt(run: Trajectories) -> _Values:
        return years[0] + np.where(
            rebuilt(run).any(axis=1), rebuilt(run).argmax(axis=1), len(years)
        )

    def risk(name: str) -> _Measure:
        return lambda run: RISKS[name](run.is_below(limit)[:, -len(counted) :])

    def mean_yield(term: range) -> _Measure:
        return lambda run: run.landings[:, window("years", term, years)].mean(axis=1)

    def safe_yield(run: Trajectories) -> _Values:
        safe_landings = np.mean(run.landings * ~run.is_below(limit), axis=1)
        return _ratio(safe_landings, run.msy) * (run.msy > 0)

    shares: dict[str, tuple[str, _Measure]] = {
        "risk1": (f"Mean yearly chance that {floor}, in {span(counted)}", risk("risk1")),
        "risk2": (f"Chance that {floor} at least once in {span(counted)}", risk("risk2")),
        "risk3": (f"Highest yearly chance that {floor}, in {span(counted)}", risk("risk3")),
        "kobe_green": (
            "Years with SSB at least, and F at most, that of MSY",
            _kobe(plenty=True, overfishing=False),
        ),
        "kobe_orange": (
            "Years with SSB at least, but F above, that of MSY",
            _kobe(plenty=True, overfishing=True),
        ),
        "kobe_yellow": (
            "Years with SSB below, but F at most, that of MSY",
            _kobe(plenty=False, overfishing=False),
        ),
        "kobe_red": (
            "Years with SSB below, and F above, that of MSY",
            _kobe(plenty=False, overfishing=True),
        ),
        "rebuilt": (
            f"Chance that SSB in {rebuild_by} is at least {goal}",
            lambda run: rebuilt(run)[:, years.index(rebuild_by)],
        ),
        "final_depletion": (f"SSB in {years[-1]} over unfished", lambda run: run.depletion[:, -1]),
        "safe_yield": (f"Mean landings over MSY, counting none while {floor}", safe_yield),
        "variability": ("Yearly changes in catch over the total catch", _variability),
        "closures": (
            "Years with a catch limit of zero",
            lambda run: np.mean(run.advised == 0, axis=1),
        ),
        "shortfalls": (
            "Years in which the catch could not all be taken",
            lambda run: np.mean(run.shortfall > 0, axis=1),
        ),
        "fallbacks": (
            "Assessments that failed",
            lambda run: _ratio(run.fallback.sum(axis=1), run.assessed.sum(axis=1)),
        ),
    }
    needing_msy = {"safe_yield", *(name for name in shares if name.startswith("kobe"))}
    if target is None:
        needing_msy.add("rebuilt")
    return [
        Metric("yield", "Mean yearly landings", lambda run: run.landings.mean(axis=1)),
        Metric("short_term_yield", f"Mean landings in {span(short)}", mean_yield(short)),
        Metric("long_term_yield", f"Mean landings in {span(long)}", mean_yield(long)),
        *(_DISCARDING if has_discards else ()),
        Metric("bycatch", "Mean yearly bycatch, in numbers", lambda run: run.bycatch.mean(axis=1)),
        Metric(
            "rebuilding_year",
            f"Mean first year with SSB at least {goal}. Never counts as {years.stop}",
            first_rebuilt,
            needs_msy=target is None,
        ),
        *(
            Metric(name, caption, function, is_share=True, needs_msy=name in needing_msy)
            for name, (caption, function) in shares.items()
        ),
    ]


def term_of(term: str, periods: Mapping[str, range]) -> range | None:
    """Return the years of the period named for a `term`, as "long" or "Long-term", if any."""
    named = (
        years for name, years in periods.items() if re.fullmatch(f"{term}(.?term)?", name, re.I)
    )
    return next(named, None)


# A stock that is held at MSY is on both thresholds, and must not fall either side by rounding.
_ROUNDING = 1e-9


def _has_ssb_of_msy(run: Trajectories) -> _Values:
    """Mark each replicate's years with SSB at least that at MSY.

    A stock that bycatch alone collapses has an MSY of zero, and is never at its level.
    """
    return (run.ssb >= run.ssb_msy[:, None] * (1 - _ROUNDING)) & (run.msy[:, None] > 0)


def _kobe(plenty: bool, overfishing: bool) -> _Measure:
    """Return the measure of the share of years that a stock spends in one Kobe quadrant."""
    return lambda run: np.mean(in_quadrant(run, plenty, overfishing), axis=1)


def in_quadrant(run: Trajectories, plenty: bool = True, overfishing: bool = False) -> _Values:
    """Mark each replicate's years in one Kobe quadrant, by default the green.

    `plenty` means that SSB is at least that at MSY, and `overfishing` that F is above FMSY.
    """
    # Where nothing is sustainable there is no FMSY, and any fishing is too much.
    is_overfishing = run.f > np.where(run.msy == 0, 0.0, run.fmsy)[:, None] * (1 + _ROUNDING)
    return (_has_ssb_of_msy(run) == plenty) & (is_overfishing == overfishing)


def _variability(run: Trajectories) -> _Values:
    """Return the sum of |C(y) - C(y - 1)| over the sum of (C(y) + C(y - 1)) / 2.

    Each change counts against the mean of its two years, so a closure cannot divide by zero.
    """
    level = (run.catch[:, 1:] + run.catch[:, :-1]).sum(axis=1) / 2
    return _ratio(np.abs(np.diff(run.catch, axis=1)).sum(axis=1), level)


def _ratio(part: _Values, whole: _Values) -> _Values:
    """Return `part / whole`, or `part` where the whole is zero."""
    return part / np.where(whole == 0, 1.0, whole)
