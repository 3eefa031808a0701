"""Choosing R0 so that different models describe a stock of the same size."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from operating_models.benchmarks.yields import equilibrium, per_fleet
from operating_models.checks import InputError, Values, checked_number, is_traced
from operating_models.dynamics.interface import OperatingModel
from operating_models.engine.compiling import compiled
from operating_models.engine.roots import crossing
from operating_models.stock import Stock, span

# The search for log R0 goes this far above the log of the numbers wanted, and a third as far below.
_RANGE = 30.0


def calibrate(
    stock: Stock,
    model: OperatingModel,
    *,
    age: int,
    numbers: ArrayLike,
    fishing_mortality: Values | None = None,
) -> OperatingModel:
    """Return `model` with the R0 that gives these equilibrium `numbers` at `age`.

    The equilibrium is at each fleet's `fishing_mortality`, or by default unfished.

    Raises:
        InputError: If no R0 does. Density dependence sets a ceiling on survivors.
    """
    model.check(stock)
    if age not in stock.ages:
        raise InputError(f"age must be within {span(stock.ages)}")
    wanted = checked_number("numbers", numbers, above=0)
    given = np.zeros(len(stock.fleets)) if fishing_mortality is None else fishing_mortality
    fishing = per_fleet(stock, "fishing_mortality", given)
    recruits, reached = _calibrate(stock, model, stock.ages.index(age), wanted, fishing)
    if not is_traced(reached) and not np.isclose(reached, wanted, rtol=1e-8, atol=0):
        raise InputError(
            f"no R0 gives {wanted:g} fish of age {age} at this model and F: the most is {reached:g}"
        )
    return model.with_recruits(recruits)


@compiled
def _calibrate(
    stock: Stock, model: OperatingModel, column: int, wanted: Scalar, fishing: Array
) -> tuple[Scalar, Scalar]:
    """Return the R0 that comes nearest the numbers `wanted` at an age, and the numbers it gives.

    `column` is the position of that age, and `fishing` is each fleet's F.
    """

    def numbers(log_recruits: Scalar) -> Scalar:
        steady = equilibrium(stock, model.with_recruits(jnp.exp(log_recruits)), fishing)
        return steady.numbers[:, column].sum()

    middle = jnp.log(wanted)
    root = crossing(lambda x: wanted - numbers(x), middle - _RANGE / 3, middle + _RANGE)
    return jnp.exp(root), numbers(root)
