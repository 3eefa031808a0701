"""Rules that need no age-structured assessment. `docs/reference/closed-loop.md` describes each."""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Scalar

from mse.procedures import category_3
from mse.procedures.category_3 import Numbers
from mse.procedures.information import Information
from operating_models import InputError

# Of `mostly_constant_catch`: the lowest and highest raised TAC over its base, and their step.
_LEVELS = 1.15, 1.85, 0.1


def rfb(
    seen: Information,
    index: str,
    linf: Numbers,
    k: Numbers,
    multiplier: Numbers | None = None,
    index_trigger: Numbers | None = None,
    trigger_ratio: Numbers = category_3.TRIGGER_RATIO,
    reference_length: Numbers | None = None,
) -> Scalar:
    """Return the TAC of the ICES rfb rule: the last TAC * r * f * b * m.

    f is the latest mean length over the reference length. m is the `multiplier`, which by default
    follows from von Bertalanffy's `k`. The other terms are as in `rb`.
    """
    f = seen.mean_lengths(1)[0] / _reference_length(seen, linf, reference_length)
    m = category_3.rfb_multiplier(k) if multiplier is None else multiplier
    return rb(seen, index, f * m, index_trigger, trigger_ratio)


def rb(
    seen: Information,
    index: str,
    multiplier: Numbers = 0.5,
    index_trigger: Numbers | None = None,
    trigger_ratio: Numbers = category_3.TRIGGER_RATIO,
) -> Scalar:
    """Return the TAC of the ICES rb rule: the last TAC * r * b * m.

    r is the trend of the index, b a safeguard that is below 1 when the index is below its trigger,
    and m the `multiplier`. That trigger is `index_trigger`, or else `trigger_ratio` times the
    lowest index of the history. Unless b is below 1, the change is capped at +20% and -30%.
    """
    latest = seen.index_by_year(index, category_3.RATIO_YEARS)
    b = category_3.safeguard(latest[-1], _trigger(seen, index, index_trigger, trigger_ratio))
    advice = seen.last_catch * category_3.index_ratio(latest) * b * multiplier
    return category_3.capped(advice, seen.last_catch, b)


def constant_harvest_rate(
    seen: Information,
    index: str,
    linf: Numbers | None = None,
    multiplier: Numbers = 0.5,
    years: int = 1,
    first_year: int | None = None,
    last_year: int | None = None,
    index_trigger: Numbers | None = None,
    trigger_ratio: Numbers = category_3.TRIGGER_RATIO,
    reference_length: Numbers | None = None,
) -> Scalar:
    """Return the TAC of the ICES chr rule: the recent index * H * b * m.

    H is the mean of catch over index from `first_year` to `last_year`. Without those, it is that
    of the years whose mean length was above the reference length. The recent index is the mean of
    the last `years`, and b and m are as in `rb`.
    """
    span, is_reference = seen.reference_years(first_year, last_year), jnp.array(True)
    if first_year is None and last_year is None:
        lengths = seen.past_mean_lengths(span)
        is_reference = lengths > _reference_length(seen, linf, reference_length)
        # A year without a catch has no lengths of its own.
        is_reference &= seen.past_catches(span) > 0
    rate = category_3.target_rate(
        seen.past_catches(span), seen.past_index(index, span), is_reference
    )
    latest = jnp.nanmean(seen.index_by_year(index, years))
    b = category_3.safeguard(latest, _trigger(seen, index, index_trigger, trigger_ratio))
    return category_3.capped(latest * rate * b * multiplier, seen.last_catch, b)


def _trigger(seen: Information, index: str, given: Numbers | None, ratio: Numbers) -> Numbers:
    """Return the index's trigger: the one `given`, or `ratio` times its lowest in the history."""
    lowest = jnp.nanmin(seen.past_index(index, seen.reference_years(None, None)))
    return ratio * lowest if given is None else given


def _reference_length(seen: Information, linf: Numbers | None, given: Numbers | None) -> Numbers:
    """Return the reference length: the one `given`, or the mean length at F = M."""
    if given is not None:
        return given
    if linf is None:
        raise InputError("needs linf, a reference_length, or a first_year and a last_year")
    return category_3.reference_length(seen.first_capture, linf)


def percentile(
    seen: Information,
    percentile: Numbers = 0.35,
    trigger: Numbers = 0.5,
    limit: Numbers = 0.3,
    sd: Numbers | None = None,
) -> Scalar:
    """Return a percentile of the lognormal catch at FMSY, with a lower F for a low stock.

    F falls in proportion below `trigger` times BMSY, and is 0 below `limit` times BMSY. `sd` is on
    the log scale. By default it is the one that a production model estimates.
    """
    estimate = seen.estimate
    status = estimate.ssb / estimate.bmsy
    share = jnp.where(status < limit, 0.0, jnp.minimum(status / trigger, 1.0))
    spread = estimate.catch_sd if sd is None else sd
    return estimate.catch_at(share * estimate.fmsy) * jnp.exp(spread * ndtri(percentile))


def mostly_constant_catch(
    seen: Information, index: str, catch: Scalar, first_year: int, last_year: int, years: int = 3
) -> Scalar:
    """Return `catch` times a step function of the recent index over that of the reference years.

    The factor is 0.5, 0.75 or 1 as that ratio is below 0.5, 0.75 or 1.15. Above that, it is the
    ratio rounded down to 1.15, 1.25, ... 1.85.
    """
    ratio = _index_ratio(seen, index, years, seen.reference_years(first_year, last_year))
    lowest, highest, step = _LEVELS
    raised = jnp.minimum(lowest + step * jnp.floor((ratio - lowest) / step + 1e-9), highest)
    steps = [ratio < 0.5, ratio < 0.75, ratio < lowest]
    return catch * jnp.select(steps, [0.5, 0.75, 1.0], raised)


def constant_exploitation(
    seen: Information,
    index: str,
    first_year: int,
    last_year: int,
    multiplier: Numbers = 1.0,
    years: int = 3,
) -> Scalar:
    """Return the last TAC, scaled to bring catch over index to its level in the reference years.

    That target is multiplied by 3x - 1.4, within 0.1 and 1, where x is the recent index over that
    of the reference years.
    """
    span = seen.reference_years(first_year, last_year)
    ratio = _index_ratio(seen, index, years, span)
    usual = jnp.nanmean(seen.past_catches(span)) / jnp.nanmean(seen.past_index(index, span))
    target = usual * jnp.clip(3 * ratio - 1.4, 0.1, 1.0)
    recent = seen.catches(years).mean() / jnp.nanmean(seen.index_by_year(index, years))
    return seen.last_catch * multiplier * target / jnp.where(recent > 0, recent, jnp.inf)


def _index_ratio(seen: Information, index: str, years: int, span: range) -> Scalar:
    """Return the mean index of the last `years`, over its mean in the reference `span`."""
    return jnp.nanmean(seen.index_by_year(index, years)) / jnp.nanmean(seen.past_index(index, span))
