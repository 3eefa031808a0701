"""The population in a fit's first year."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators.parameters import LogNormal
from operating_models import InstantaneousModel, Stock
from operating_models.checks import checked_number, position_of

Kind = Literal["unfished", "equilibrium", "estimated"]
# Wide, and there only because the data may not tell a small earlier F from none.
_EARLIER_F = LogNormal(0.2, 2.0)
_SLIGHT = 0.01  # of a fleet's mean catch


def presence(catch: Float[Array, "year fleet"]) -> Float[Array, " fleet"]:
    """Return each fleet's weight, from 0 to 1, in the F before the first year.

    It is 1 for a fleet that fishes in the first year. It falls to 0 as that catch falls below 1% of
    the fleet's mean.
    """
    usual = _SLIGHT * jnp.mean(catch, axis=0)
    return jnp.minimum(catch[0] / jnp.where(usual == 0, 1.0, usual), 1.0)


class InitialState(eqx.Module):
    """How the numbers at age in the first year are estimated.

    Its parameters are the log of an earlier F, then a log deviation at each age but the first.
    That F is shared equally by the fleets that fish in the first year.

    Attributes:
        is_corrected: Whether the deviations have a lognormal bias correction.
        sd: The standard deviation of the deviations' prior.
    """

    kind: Kind = eqx.field(static=True)
    ages: range = eqx.field(static=True)
    is_corrected: bool = eqx.field(static=True)
    sd: Scalar

    def __init__(self, kind: Kind, ages: range, sd: float, is_corrected: bool) -> None:
        position_of("initial_state", kind, ("unfished", "equilibrium", "estimated"))
        self.kind, self.ages, self.sd = kind, ages, checked_number("initial_sd", sd, above=0)
        self.is_corrected = bool(is_corrected) and kind == "estimated"

    @property
    def names(self) -> list[str]:
        """A label for each parameter."""
        deviations = [f"initial[age {age}]" for age in self.ages[1:]]
        return {
            "unfished": [],
            "equilibrium": ["initial F"],
            "estimated": ["initial F", *deviations],
        }[self.kind]

    def limits(self) -> Float[np.ndarray, "three parameter"]:
        """Return the lower bounds, starting values and upper bounds of its parameters."""
        limits = np.repeat([[-np.inf], [0.0], [np.inf]], len(self.names), axis=1)
        limits[1, :1] = np.log(_EARLIER_F.median)
        return limits

    def numbers(
        self, model: InstantaneousModel, stock: Stock, catch: Array, values: Array
    ) -> Array | None:
        """Return a model's `initial_numbers`, or None for a stock that starts unfished.

        Args:
            catch: `[year, fleet]`, which shows the fleets that share the earlier F.
            values: The parameters, in the order of `names`.
        """
        if self.kind == "unfished":
            return None
        schedule, fleets = model.applied_to(stock).schedule().at(0), presence(catch)
        fishing = jnp.exp(values[0]) * fleets / jnp.maximum(fleets.sum(), 1.0)
        steady = model.dynamics(schedule).steady_survivors(
            schedule, fishing, model.unfished_recruits
        )
        return steady * jnp.exp(values[None, 1:]) if self.kind == "estimated" else steady

    def penalty(self, values: Array, usual_multiplier: Scalar) -> Scalar:
        """Return the negative log prior of the earlier F and of the deviations.

        Args:
            usual_multiplier: The median year class over the mean.
        """
        deviations = values[1:]
        if self.is_corrected and len(classes := deviations[:-1]) > 1:  # the plus group is many
            deviations = deviations.at[:-1].add(_bias_correction(classes, usual_multiplier))
        return _EARLIER_F.penalty(jnp.exp(values[:1])) + jnp.sum((deviations / self.sd) ** 2) / 2


def _bias_correction(deviations: Array, usual_multiplier: Scalar) -> Scalar:
    """Return half the variance that these year classes show (after Methot and Taylor 2011).

    Classes that are all alike, or that the data hardly show, then need none. It levels off at twice
    that of later recruits, so that a misfit of the first year's ages cannot raise R0.
    """
    half_variance, most = jnp.var(deviations, ddof=1) / 2, -2 * jnp.log(usual_multiplier)
    return half_variance * most / jnp.sqrt(half_variance**2 + most**2 + 1e-12)
