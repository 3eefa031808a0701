"""Natural mortality that depends on the numbers of prey and of predators."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from operating_models.checks import InputError, Values, checked
from operating_models.stock import span

_COLUMNS = "prey_age", "intercept", "predator_exponent", "prey_exponent"
_LEAST = 1e-30  # fish, so that a negative exponent stays finite


class Predation(eqx.Module):
    """M at each age is a `residual`, plus `exp(intercept) predators^b prey^c` for each of its rows.

    Args:
        table: With columns `prey_age`, `intercept`, `predator_exponent` (b) and `prey_exponent`
            (c). Each row has a `predator_age`, for cannibals, or a fixed number of `predators`.
        ages: The stock's.
        residual: M from other causes. One number, or one for each age.
    """

    residual: Float[np.ndarray, "*age"]
    prey: Float[np.ndarray, "row age"]  # 1 at each row's age of prey
    intercepts: Float[np.ndarray, " row"]
    exponents: Float[np.ndarray, "row age"]  # on the numbers at each age

    def __init__(self, table: pd.DataFrame, ages: range, residual: Values) -> None:
        if lacking := [name for name in _COLUMNS if name not in table]:
            raise InputError(f"predation: has no column {lacking[0]!r}")
        table = table.reindex(columns=[*_COLUMNS, "predator_age", "predators"]).astype(float)
        if (table.predator_age.notna() == table.predators.notna()).any():
            raise InputError("predation: each row needs one of predator_age and predators")
        if not {*table.prey_age, *table.predator_age.dropna()} <= {*ages}:
            raise InputError(f"predation: ages must be within the stock's, {span(ages)}")
        self.residual = checked("residual M", residual, above=0)
        if self.residual.shape not in ((), (len(ages),)):
            raise InputError("residual M must be one number, or one for each age")
        self.prey, predator = (
            (table[name].to_numpy()[:, None] == np.array(ages)).astype(float)
            for name in ("prey_age", "predator_age")
        )
        by_predator, by_prey = (checked(name, table[name].fillna(0.0)) for name in _COLUMNS[2:])
        others = np.log(checked("predators", table.predators.fillna(1.0), above=0))
        self.intercepts = checked("intercept", table.intercept) + by_predator * others
        self.exponents = by_predator[:, None] * predator + by_prey[:, None] * self.prey

    def __call__(self, numbers: Float[Array, "group age"]) -> Float[Array, "group age"]:
        """Return the year's M, from numbers on 1 January. Groups count together."""
        logs = jnp.log(jnp.maximum(numbers.sum(axis=0), _LEAST))
        mortality = self.residual + jnp.exp(self.intercepts + self.exponents @ logs) @ self.prey
        return jnp.broadcast_to(mortality[None], numbers.shape)
