"""The quantities that result tables name. Every fit, study and loop takes them from here."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from operating_models.compiling import numpy_for
from operating_models.dynamics.interface import Year
from operating_models.stock import Stock

# What a rule calls these, and what result tables do.
TABLE_NAMES = {"ssb": "ssb_final", "unfished_ssb": "ssb_unfished"}


def depletion_of(ssb: Any, unfished_ssb: Any) -> Any:
    """SSB over unfished SSB. It is zero for a stock that would die out even without fishing."""
    module = numpy_for(ssb, unfished_ssb)
    return ssb / module.where(unfished_ssb == 0, np.inf, unfished_ssb)


def final_state(ssb: Any, unfished_ssb: Any) -> dict[str, Any]:
    """`ssb_final` and `depletion`, from SSB along a last axis of years."""
    return {"ssb_final": ssb[..., -1], "depletion": depletion_of(ssb[..., -1], unfished_ssb)}


def directed_f(stock: Stock, fishing_mortality: Any) -> Any:
    """The sum of the directed fleets' F, from a last axis of fleets."""
    return fishing_mortality @ (~stock.is_bycatch).astype(float)


def at_msy(fmsy: Any, equilibrium: Year) -> dict[str, Any]:
    """`msy`, `fmsy` and `bmsy`, from the equilibrium at FMSY. BMSY is spawning output."""
    return {"msy": equilibrium.directed_yield, "fmsy": fmsy, "bmsy": equilibrium.ssb}


def ratio_to(value: Scalar, reference: Scalar) -> Scalar:
    """NaN where there is no reference, without spoiling the derivatives of other quantities."""
    return jnp.where(reference == 0, jnp.nan, value / jnp.where(reference == 0, 1.0, reference))
