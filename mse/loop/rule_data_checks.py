"""Refusing a built-in rule whose index or lengths cannot serve it at some decision."""

import numpy as np

from mse.loop.closed_loop import ClosedLoop
from mse.loop.logbook import length_sampling
from mse.loop.timetable import Timetable
from mse.procedures import category_3
from mse.procedures.data_limited_rules import rb, rfb
from mse.procedures.procedure import Procedure, Rule
from mse.procedures.rules import index_slope
from operating_models import InputError
from operating_models.stock import span

_OTHER_UNIT = 2.0  # a factor between two lengths of one stock that no error of growth explains


def check_rule_data(loop: ClosedLoop, procedure: Procedure, rule: Rule) -> None:
    """Refuse a procedure's `rule`, or its fallback, if it would lack the data for any decision."""
    if rule.is_own or "index" not in rule.parameters:
        return
    timetable, name = Timetable.of(loop), rule.parameters["index"]
    rows, known = timetable.samples[name]
    sampled, first_unknown = rows + timetable.first_years[name], known + timetable.first_years[name]
    _check_reference_years(loop, rule, sampled[sampled < first_unknown])
    for time in range(0, len(loop.years) - procedure.management_lag, procedure.interval):
        _check_decision(rule, sampled[sampled < first_unknown + time], loop.years[time])
    _check_lengths(loop, rule)


def _check_decision(rule: Rule, sampled: np.ndarray, year: int) -> None:
    """Refuse a rule that lacks the index values that it needs for its decision in this `year`.

    Args:
        sampled: The calendar years whose index has been reported by then.
    """
    name, latest = rule.parameters["index"], int(sampled[-1])
    years = range(latest + 1 - rule.parameters.get("years", category_3.RATIO_YEARS), latest + 1)
    if years[0] < sampled[0]:
        raise InputError(
            f"needs {len(years)} years of {name!r}, but the first decision has "
            f"{latest + 1 - sampled[0]}"
        )
    earlier = years[: -category_3.RECENT_YEARS]
    if rule.function in (rb, rfb) and not np.isin(earlier, sampled).any():
        raise InputError(
            f"in {year} it needs a value of {name!r} from {span(earlier)}, which has no survey. "
            "Survey more often, or use another rule"
        )
    if rule.function is index_slope and np.isin(years, sampled).sum() < 2:
        raise InputError(
            f"in {year} its slope needs two values of {name!r} from {span(years)}, but there is "
            "one. Its `years` are calendar years, so give it more"
        )


def _check_reference_years(loop: ClosedLoop, rule: Rule, sampled: np.ndarray) -> None:
    """Refuse a rule whose reference years include none of the first decision's `sampled` years."""
    history, given = loop.simulator.stock.years, rule.parameters
    years = range(given.get("first_year", history[0]), given.get("last_year", history[-1]) + 1)
    if not np.isin(years, sampled).any():
        raise InputError(
            f"the first decision has no value of {given['index']!r} in its reference years, "
            f"{span(years)}"
        )


def _check_lengths(loop: ClosedLoop, rule: Rule) -> None:
    """Refuse a rule whose lengths seem to be in another unit than the loop's."""
    if (measured := length_sampling(loop)) is None:
        return
    true, given = float(measured.linf), rule.parameters
    if "reference_length" in given:
        # With any length at first capture, the usual one is from a quarter of Linf to all of it.
        name, least, most = "reference_length", true / 4 / _OTHER_UNIT, true * _OTHER_UNIT
    else:
        name, least, most = "linf", true / _OTHER_UNIT, true * _OTHER_UNIT
    if name in given and not least <= given[name] <= most:
        raise InputError(
            f"its {name} is {given[name]:g}, but the linf of the loop's lengths is {true:g}. Give "
            "both in one unit"
        )
