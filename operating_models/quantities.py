"""The quantities that result tables name. Every fit, study and loop takes them from here."""

import re
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from operating_models.dynamics.interface import State, Year
from operating_models.engine.compiling import numpy_for
from operating_models.gears import Fleet
from operating_models.schedule import Schedule
from operating_models.stock import Stock

Numbers = TypeVar("Numbers", Array, np.ndarray)

# What a rule calls these, and what result tables do.
TABLE_NAMES = {"ssb": "ssb_final", "unfished_ssb": "ssb_unfished"}
# Among the quantities of a fit: the recruits that it states for the year after its data.
NEXT_RECRUITS = "next_recruits"
# The share of unfished SSB below which a stock has died out.
DIED_OUT = 0.001


def is_strength(quantity: str) -> bool:
    """Return whether a name, such as "Md0", is a strength of density-dependent mortality.

    A model that does not have it has it at zero.
    """
    return re.fullmatch(r"Md\d+", quantity) is not None


def depletion_of(ssb: Numbers, unfished_ssb: ArrayLike) -> Numbers:
    """Return SSB over unfished SSB. It is zero for a stock that would die out even unfished."""
    module = numpy_for(ssb, unfished_ssb)
    return ssb / module.where(unfished_ssb == 0, np.inf, unfished_ssb)


def final_state(ssb: Numbers, unfished_ssb: ArrayLike) -> dict[str, Numbers]:
    """Return `ssb_final` and `depletion`, from SSB along a last axis of years."""
    return {"ssb_final": ssb[..., -1], "depletion": depletion_of(ssb[..., -1], unfished_ssb)}


def directed_f(stock: Stock, fishing_mortality: Numbers) -> Numbers:
    """Return the sum of the directed fleets' F, from a last axis of fleets."""
    return fishing_mortality @ (~stock.is_bycatch).astype(float)


def removals_by_fleet(record: Year) -> dict[str, Float[Array, "*year fleet"]]:
    """Return each fleet's landings, discards, dead discards and total catch, all by weight.

    The total catch is landings plus discards, of which only the dead discards add to F.
    """
    return {
        "landings": record.landings,
        "discards": record.discards,
        "dead_discards": record.dead_discards,
        "total_catch": record.landings + record.discards,
    }


def removals(record: Year) -> dict[str, Float[Array, "*year"]]:
    """Return landings, discards, dead discards and total catch, for all fleets together.

    All are weights, and bycatch counts as discards.
    """
    return {name: values.sum(axis=-1) for name, values in removals_by_fleet(record).items()}


def catch_basis(fleet: Fleet) -> str:
    """Return what a fleet's recorded catch counts, in words for a table or an axis."""
    if fleet.bycatch:
        return "dead discards"
    return "landings and dead discards" if fleet.catch_includes_discards else "landings"


def limit_basis(stock: Stock) -> str:
    """Return what a catch limit of this stock counts, in words for a table or an axis."""
    bases = {catch_basis(fleet) for fleet in stock.fleets if not fleet.bycatch}
    if len(bases) > 1:
        return "landings, with some fleets' dead discards"
    return next(iter(bases), "landings")


def f_by_age(
    f_at_age: Float[Array, "... fleet group age"], numbers: Float[Array, "... group age"]
) -> Float[Array, "... age"]:
    """Return the fleets' total F at each age, with groups weighted by their `numbers`.

    Groups weigh alike at an age that has no fish. Leading axes must be as many in both arrays.
    """
    module, total = numpy_for(f_at_age, numbers), f_at_age.sum(axis=-3)
    if total.shape[-2] == 1:
        return total[..., 0, :]
    weights = module.where(numbers.sum(axis=-2, keepdims=True) == 0, 1.0, numbers)
    return (total * weights).sum(axis=-2) / weights.sum(axis=-2)


def mean_f(
    f_at_age: Float[Array, "... fleet group age"],
    numbers: Float[Array, "... group age"],
    columns: tuple[int, int],
) -> Float[Array, "..."]:
    """Return mean F, which is `f_by_age` averaged over some ages.

    Args:
        columns: The positions of the first of those ages, and of the one after the last.
    """
    return f_by_age(f_at_age, numbers)[..., columns[0] : columns[1]].mean(axis=-1)


def group_sizes(state: State, schedule: Schedule) -> Float[Array, "group age"]:
    """Return weights for `mean_f` in a year yet to be stepped, whose recruits are not known."""
    return jnp.concatenate([schedule.recruitment_share[:, None], state.survivors], axis=1)


def at_msy(fmsy: Scalar, equilibrium: Year, largest_f: Scalar) -> dict[str, Scalar]:
    """Return `msy`, `fmsy` and `bmsy`, from the equilibrium at the F with the most landings.

    BMSY is spawning output. All three are NaN if yield still rises at the `largest_f`. If no F
    gives any yield, MSY is zero and the other two are NaN.
    """
    most, has_peak = equilibrium.directed_yield, fmsy < largest_f
    is_found = has_peak & (most > 0)
    return {
        "msy": jnp.where(has_peak, most, jnp.nan),
        "fmsy": jnp.where(is_found, fmsy, jnp.nan),
        "bmsy": jnp.where(is_found, equilibrium.ssb, jnp.nan),
    }


def ratio_to(value: Scalar, reference: Scalar) -> Scalar:
    """Return the ratio, or NaN without a reference, leaving other derivatives unspoiled."""
    is_missing = (reference == 0) | jnp.isnan(reference) | jnp.isnan(value)
    value, reference = (jnp.where(is_missing, 1.0, part) for part in (value, reference))
    return jnp.where(is_missing, jnp.nan, value / reference)
