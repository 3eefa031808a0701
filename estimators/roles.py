"""What a parameter is to the stock, which decides how shared code treats it."""

import enum
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from estimators.arrays import Values
from operating_models.engine.compiling import numpy_for

_UNLIMITED_COMPENSATION = 1000.0  # a steepness of 0.996


class Role(enum.Enum):
    """The kind of one entry of a parameter vector.

    The vector holds a `REAL` or `NON_NEGATIVE` parameter as it is, and the log of any other.
    """

    REAL = enum.auto()
    """It can have either sign, as a recruitment deviation can."""
    NON_NEGATIVE = enum.auto()
    """Zero is a plausible value, as for Md. On that bound it stays uncertain, its interval is
    symmetric, and no draw of it is negative."""
    POSITIVE = enum.auto()
    """Its interval is symmetric on the log scale."""
    STANDARD_DEVIATION = enum.auto()
    """Its error widens the intervals of the other estimates. These come last in the vector."""
    UNFISHED_RECRUITS = enum.auto()
    """It sizes the stock and its stock-recruit curve. Restarts multiply it."""
    CARRYING_CAPACITY = enum.auto()
    """It sizes a stock that is only a biomass. Restarts multiply it."""
    GROWTH_RATE = enum.auto()
    """It sets the productivity of a stock that is only a biomass."""
    COMPENSATION = enum.auto()
    """A compensation ratio. It is above 1, and as it grows recruitment becomes constant."""

    @property
    def is_log(self) -> bool:
        """Whether the vector holds the log of such a parameter."""
        return self not in (Role.REAL, Role.NON_NEGATIVE)

    @property
    def sizes_stock(self) -> bool:
        """Whether the numbers or the biomass of the stock are proportional to such a parameter."""
        return self in (Role.UNFISHED_RECRUITS, Role.CARRYING_CAPACITY)

    @property
    def limits(self) -> dict[str, float]:
        """The values that such a parameter can have, as keywords of `checked`."""
        if self is Role.REAL:
            return {}
        if self is Role.NON_NEGATIVE:
            return {"at_least": 0}
        return {"above": 1 if self is Role.COMPENSATION else 0}


def natural_values(
    roles: Sequence[Role], vector: Float[Values, " parameter"]
) -> Float[Values, " parameter"]:
    """Return the parameters that a vector stands for, with its logs undone."""
    module, is_log = numpy_for(vector), np.array([role.is_log for role in roles])
    return module.where(is_log, module.exp(module.where(is_log, vector, 0.0)), vector)


def has_run_off(
    roles: Sequence[Role], vector: Float[Values, "*replicate parameter"]
) -> Bool[Values, "*replicate parameter"]:
    """Flag each compensation ratio that is so high that recruitment is all but constant."""
    is_compensation = np.array([role is Role.COMPENSATION for role in roles], bool)
    is_high = vector > np.log(_UNLIMITED_COMPENSATION)
    return np.broadcast_to(is_compensation, vector.shape) & is_high
