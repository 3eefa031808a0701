"""The ICES advice rule and its variants B and C, as WKNSMSE evaluated them (ICES 2019)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Scalar

from mse.procedures.advice import Advice
from mse.procedures.estimate import Estimate
from mse.procedures.information import Information
from operating_models import InputError
from operating_models.checks import position_of

_BELOW_BLIM = 0.25  # the share of the target F that variants B and C allow below Blim
_CORRECTIONS = 4  # steps towards the F of a catch that a limit on change has moved


def ices(
    seen: Information,
    ftarget: Scalar,
    btrigger: Scalar,
    blim: Scalar | None = None,
    variant: str = "A",
    max_increase: Scalar | None = None,
    max_decrease: Scalar | None = None,
    banking: Scalar | None = None,
    bpa: Scalar | None = None,
    fpa: Scalar | None = None,
) -> Advice:
    """Advise the catch at F = ftarget * min(SSB / btrigger, 1).

    Each F is a mean over ages, and each B is an SSB in the stock's own unit.

    Args:
        variant: Below `blim`, "B" fishes at a quarter of `ftarget`, and "C" at no less than that.
        max_increase: The most that the TAC may rise, as a share, while SSB is at least `btrigger`.
        max_decrease: The most that it may fall then.
        banking: The share of the TAC that may be moved between years. Variant A suspends it below
            `btrigger`. B and C do so below `bpa`, if F is above `fpa` or next year's SSB is still
            below `bpa`.
    """
    estimate, last = seen.estimate, seen.last_catch
    ssb = estimate.ssb
    share = jnp.where(ssb < btrigger, ssb / jnp.maximum(btrigger, 1e-300), 1.0)
    if variant != "A" and blim is not None:  # `check_ices` requires it of B and C
        low = _BELOW_BLIM if variant == "B" else jnp.maximum(share, _BELOW_BLIM)
        share = jnp.where(ssb < blim, low, share)
    f = estimate.f_for_mean(ftarget * share)
    catch = estimate.catch_at(f)

    is_limited = (ssb >= btrigger) & (last > 0)
    if max_increase is not None:
        catch = jnp.where(is_limited, jnp.minimum(catch, (1 + max_increase) * last), catch)
    if max_decrease is not None:
        catch = jnp.where(is_limited, jnp.maximum(catch, (1 - max_decrease) * last), catch)
    if banking is None:
        return Advice(catch)

    is_suspended = ssb < btrigger
    if bpa is not None and fpa is not None:  # `check_ices` allows them only with variant B or C
        if max_increase is not None or max_decrease is not None:
            f = _f_of_catch(estimate, catch, f)
        is_unsafe = (f > estimate.f_for_mean(fpa)) | (estimate.ssb_after(f) < bpa)
        is_suspended = (ssb < bpa) & is_unsafe
    return Advice(catch, banking=jnp.where(is_suspended, 0.0, banking))


def _f_of_catch(estimate: Estimate, catch: Scalar, f: Scalar) -> Scalar:
    """Return about the F that takes `catch`, by scaling a nearby `f` a few times."""
    for _ in range(_CORRECTIONS):
        taken = estimate.catch_at(f)
        f = f * jnp.where(taken > 0, catch / jnp.where(taken > 0, taken, 1.0), 1.0)
    return f


def check_ices(given: Mapping[str, Any]) -> None:
    """Refuse parameters of `ices` that cannot go together. `given` omits any that are None."""
    variant = given["variant"]
    position_of("variant", variant, ("A", "B", "C"))
    if variant != "A" and "blim" not in given:
        raise InputError(f"variant {variant} needs a blim")
    if given["btrigger"] < given.get("blim", 0):
        raise InputError(f"btrigger, {given['btrigger']:g}, is below blim, {given['blim']:g}")
    safeguards = given.keys() & {"bpa", "fpa"}
    if (is_needed := variant != "A" and "banking" in given) and len(safeguards) < 2:
        raise InputError(f"banking with variant {variant} needs the bpa and fpa that suspend it")
    if safeguards and not is_needed:
        raise InputError("bpa and fpa only suspend banking, with variant B or C")
