"""The harvest rules that come with jaxmse. `docs/reference/closed-loop.md` describes each.

A rule that fishes at an F takes `f` or `spr`, and with neither uses FMSY. `share` multiplies it.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Scalar

from mse.procedures import category_3
from mse.procedures import data_limited_rules as limited
from mse.procedures.category_3 import Numbers
from mse.procedures.ices_rule import check_ices, ices
from mse.procedures.information import Information
from operating_models import InputError
from operating_models.checks import checked_count, checked_number

_TINY = 1e-300  # stands for zero in a log or a divisor
_LAST_YEAR = 9999  # the largest year, or count of years, that a parameter may be


def constant_catch(seen: Information, catch: Numbers) -> Numbers:
    """Return the same TAC in every year."""
    return catch


def last_catch(seen: Information, share: Numbers = 1.0, reopen: Numbers = 0.0) -> Scalar:
    """Return a `share` of the last TAC, or after a closure `reopen` times the initial TAC."""
    return jnp.where(seen.last_catch > 0, share * seen.last_catch, reopen * seen.initial_catch)


def constant_f(
    seen: Information, f: Numbers | None = None, spr: Numbers | None = None, share: Numbers = 1.0
) -> Scalar:
    """Return the catch at a `share` of the target F."""
    return seen.estimate.catch_at(share * _target_f(seen, f, spr))


def hockey_stick(
    seen: Information,
    f: Numbers | None = None,
    spr: Numbers | None = None,
    share: Numbers = 1.0,
    limit: Numbers = 0.1,
    trigger: Numbers = 0.4,
) -> Scalar:
    """Return the catch at an F that falls in a line from its target at `trigger` to 0 at `limit`.

    Both are levels of depletion: SSB over unfished SSB.
    """
    ramp = jnp.clip((seen.estimate.depletion - limit) / (trigger - limit), 0.0, 1.0)
    return constant_f(seen, f, spr, share * ramp)


def forty_ten(
    seen: Information,
    f: Numbers | None = None,
    spr: Numbers | None = None,
    share: Numbers = 1.0,
    limit: Numbers = 0.1,
    trigger: Numbers = 0.4,
) -> Scalar:
    """Return the TAC of the 40-10 rule, which cuts the catch, and not F, when the stock is low.

    The catch at the target F is scaled down below a depletion of `trigger`, so that it falls in
    about a straight line to zero at `limit`.
    """
    depletion = jnp.clip(seen.estimate.depletion, limit + _TINY, trigger)
    ramp = (depletion - limit) / (trigger - limit) * trigger / depletion
    return ramp * constant_f(seen, f, spr, share)


def p_star(
    seen: Information,
    f: Numbers | None = None,
    spr: Numbers | None = None,
    p_star: Numbers = 0.4,
    sd: Numbers = 0.5,
) -> Scalar:
    """Return the catch that has a chance of `p_star` of being above that at the target F.

    The catch at the target F is taken to be lognormal, with this `sd`.
    """
    return constant_f(seen, f, spr) * jnp.exp(sd * ndtri(p_star))


def rebuilding(
    seen: Information,
    year: int,
    target: Numbers | None = None,
    f: Numbers | None = None,
    spr: Numbers | None = None,
    share: Numbers = 1.0,
) -> Scalar:
    """Return the catch at the constant F that rebuilds the stock by `year`, at most the target F.

    The stock is rebuilt at a depletion of `target`, or by default at the equilibrium of the target
    F. From `year` on, the target F applies.
    """
    estimate, target_f = seen.estimate, _target_f(seen, f, spr)
    ssb = estimate.equilibrium(target_f).ssb if target is None else target * estimate.unfished_ssb
    rebuilding_f = estimate.rebuilding_f(ssb, jnp.maximum(year - seen.year, 0))
    return estimate.catch_at(
        share * jnp.where(seen.year < year, jnp.minimum(rebuilding_f, target_f), target_f)
    )


def index_target(
    seen: Information,
    index: str,
    years: int = 3,
    target: Numbers = 1.0,
    limit: Numbers = 0.2,
    catch: Numbers | None = None,
) -> Scalar:
    """Return a TAC that is linear in the mean index of the last `years`.

    It is `catch`, by default the initial TAC, when that mean is `target` times its value at the
    first decision. It is zero at `limit` times that level.
    """
    initial = jnp.nanmean(seen.initial_index_by_year(index, years))
    ratio = jnp.nanmean(seen.index_by_year(index, years)) / (target * initial)
    at_target = seen.initial_catch if catch is None else catch
    return at_target * jnp.maximum(ratio - limit, 0.0) / (1 - limit)


def index_slope(
    seen: Information, index: str, years: int = 5, gain: Numbers = 1.0, growth: Numbers = 0.0
) -> Scalar:
    """Return the last TAC * (1 + gain * (slope - growth)), with the yearly slope of log index."""
    if years < 2:
        raise InputError("a slope needs 2 or more years")
    values = seen.index_by_year(index, years)
    # Least squares, with time centred on the sampled years. A gap has a time of 0, so drops out.
    time = jnp.where(jnp.isnan(values), jnp.nan, jnp.arange(years, dtype=float))
    time = jnp.nan_to_num(time - jnp.nanmean(time))
    slope = jnp.log(jnp.maximum(jnp.nan_to_num(values), _TINY)) @ time / (time @ time)
    return seen.last_catch * jnp.maximum(1 + gain * (slope - growth), 0.0)


def _target_f(seen: Information, f: Numbers | None, spr: Numbers | None) -> Numbers:
    """Return `f` if it is given, or else the F at `spr`, or else FMSY."""
    if f is not None:
        return f
    return seen.estimate.fmsy if spr is None else seen.estimate.f_at_spr(spr)


RULES: dict[str, Callable[..., Any]] = {
    "constant-catch": constant_catch,
    "last-catch": last_catch,
    "constant-f": constant_f,
    "hockey-stick": hockey_stick,
    "40-10": forty_ten,
    "p-star": p_star,
    "rebuilding": rebuilding,
    "index-target": index_target,
    "index-slope": index_slope,
    "ices": ices,
    "rfb": limited.rfb,
    "rb": limited.rb,
    "chr": limited.constant_harvest_rate,
    "percentile": limited.percentile,
    "mostly-constant-catch": limited.mostly_constant_catch,
    "constant-exploitation": limited.constant_exploitation,
}
# These read past catches or lengths, which the loop must then keep.
READ_RECORDS = {limited.rfb, limited.constant_harvest_rate, limited.constant_exploitation}
# Unless they are given an `f`, these fish at FMSY or at an SPR, which an estimate may lack.
AT_A_BENCHMARK = {constant_f, hockey_stick, forty_ten, p_star, rebuilding, limited.percentile}
# The range of each parameter that is a real number. Other numbers are counts or years.
_LIMITS: dict[str, dict[str, float]] = {
    **{name: {"at_least": 0} for name in ("catch", "f", "share", "sd", "gain", "reopen")},
    **{name: {"at_least": 0} for name in ("ftarget", "btrigger", "blim", "bpa", "fpa")},
    **{name: {"at_least": 0} for name in ("max_increase", "multiplier")},
    **{name: {"at_least": 0, "at_most": 1} for name in ("max_decrease", "banking")},
    **{name: {"above": 0} for name in ("trigger", "target", "index_trigger", "trigger_ratio")},
    **{name: {"above": 0} for name in ("linf", "k", "reference_length")},
    **{name: {"above": 0, "below": 1} for name in ("spr", "p_star", "percentile")},
    "limit": {"at_least": 0, "below": 1},
    "growth": {},
}


def checked_parameters(given: Mapping[str, Any], rule: Callable[..., Any]) -> dict[str, Any]:
    """Return the parameters of one of `RULES`, without any that are None. Refuse bad ones."""
    parameters = {name: value for name, value in given.items() if value is not None}
    for name, value in parameters.items():
        if name in _LIMITS:
            parameters[name] = checked_number(name, value, **_LIMITS[name])
        elif name not in ("index", "variant") and checked_count(name, value) > _LAST_YEAR:
            raise InputError(f"{name}: must be at most {_LAST_YEAR}")
    if {"f", "spr"} <= parameters.keys():
        raise InputError("give f or spr, not both")
    if "trigger" in parameters and parameters["trigger"] <= parameters["limit"]:
        raise InputError("trigger must be above limit")
    if rule is ices:
        check_ices(parameters)
    if rule is limited.rfb and "multiplier" not in parameters:
        category_3.check_growth("rfb", parameters["k"])
    return parameters
