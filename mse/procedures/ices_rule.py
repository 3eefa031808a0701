"""The ICES advice rule and its variants B and C, as WKNSMSE evaluated them (ICES 2019)."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Scalar

from mse.procedures.advice import Advice
from mse.procedures.information import Information
from operating_models import InputError
from operating_models.checks import position_of

_BELOW_BLIM = 0.25  # of the target F
_CORRECTIONS = 4


def ices(
    seen: Information,
    ftarget: Any,
    btrigger: Any,
    blim: Any = None,
    variant: str = "A",
    max_increase: Any = None,
    max_decrease: Any = None,
    banking: Any = None,
    bpa: Any = None,
    fpa: Any = None,
) -> Advice:
    """F is a mean over ages, and each B is an SSB in the stock's own unit."""
    estimate = seen.estimate
    ssb = estimate.ssb
    share = jnp.where(ssb < btrigger, ssb / jnp.maximum(btrigger, 1e-300), 1.0)
    if variant != "A":
        low = _BELOW_BLIM if variant == "B" else jnp.maximum(share, _BELOW_BLIM)
        share = jnp.where(ssb < blim, low, share)
    f = estimate.f_for_mean(ftarget * share)
    catch = free = estimate.catch_at(f)
    is_limited = (ssb >= btrigger) & (seen.last_catch > 0)
    if max_increase is not None:
        catch = jnp.where(
            is_limited, jnp.minimum(catch, (1 + max_increase) * seen.last_catch), catch
        )
    if max_decrease is not None:
        catch = jnp.where(
            is_limited, jnp.maximum(catch, (1 - max_decrease) * seen.last_catch), catch
        )
    if banking is None:
        return Advice(catch)
    is_suspended = ssb < btrigger
    if variant != "A":
        for _ in range(_CORRECTIONS * (catch is not free)):
            f = _scaled(f, catch, estimate.catch_at(f))
        is_unsafe = (f > estimate.f_for_mean(fpa)) | (estimate.ssb_after(f) < bpa)
        is_suspended = (ssb < bpa) & is_unsafe
    return Advice(catch, banking=jnp.where(is_suspended, 0.0, banking))


def _scaled(f: Scalar, wanted: Scalar, taken: Scalar) -> Scalar:
    return f * jnp.where(taken > 0, wanted / jnp.where(taken > 0, taken, 1.0), 1.0)


def check_ices(given: Mapping[str, Any]) -> None:
    """Refuse parameters that cannot go together. Those that are None are not `given`."""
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
