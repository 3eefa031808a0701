"""What a rule is told."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from mse.procedures.estimate import Estimate
from operating_models import InputError
from operating_models.checks import checked_count, position_of


class Series(eqx.Module):
    """An index. Its first `known` values have been reported, `at_first` by the first decision.

    It holds only the years with a survey, which are `years`. They are consecutive if that is None.
    """

    values: Float[Array, " year"]
    known: Int[Array, ""]
    at_first: int = eqx.field(static=True)
    years: Float[Array, " year"] | None = None


class Information(eqx.Module):
    """All that is known when a decision is taken. Catches are directed yield by weight.

    Attributes:
        year: The first that the decision is for.
        last_catch: The catch limit of the year before that.
        initial_catch: The limit in force before the first decision.
    """

    year: Int[Array, ""]
    last_catch: Scalar
    initial_catch: Scalar
    _indices: dict[str, Series]
    _estimate: Estimate | None

    @property
    def estimate(self) -> Estimate:
        """From the procedure's estimator."""
        if self._estimate is None:
            raise InputError("needs an estimate, but has no estimator or is a fallback")
        return self._estimate

    def index(self, survey: str, years: int) -> Float[Array, " year"]:
        """So many of the latest values of an index, oldest first. Years without one are skipped."""
        series = self._series(survey, years)
        return jax.lax.dynamic_slice(series.values, (series.known - years,), (years,))

    def index_times(self, survey: str, years: int) -> Float[Array, " year"]:
        """When each value of `index` was taken, in years after the first of them."""
        series = self._series(survey, years)
        if series.years is None:
            return jnp.arange(years, dtype=float)
        times = jax.lax.dynamic_slice(series.years, (series.known - years,), (years,))
        return times - times[0]

    def initial_index(self, survey: str, years: int) -> Float[Array, " year"]:
        """What `index` gave at the first decision."""
        series = self._series(survey, years)
        return series.values[series.at_first - years : series.at_first]

    def _series(self, survey: str, years: int) -> Series:
        position_of("continuing index", survey, list(self._indices))
        series = self._indices[survey]
        if checked_count("years", years) > series.at_first:
            raise InputError(
                f"needs {years} years of {survey!r}, but the first decision has {series.at_first}"
            )
        return series
