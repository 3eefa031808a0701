"""An estimate of F from another analysis, such as a tagging study, used as data."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from operating_models.checks import InputError, Values, checked, checked_number
from operating_models.dynamics.interface import Year
from operating_models.engine.randomness import process_key, yearly_normals
from operating_models.observation.windows import unbroken, window
from operating_models.stock import Stock


class OutsideF(eqx.Module):
    """An estimate, from another analysis, of mean directed F at one age over some years.

    Args:
        sd: Its standard deviation. The penalty is `((value - F) / sd)**2 / 2`.
        cv: Give this in place of `sd` for a standard deviation of `cv` times the model's F.
    """

    age: int = eqx.field(static=True)
    years: range = eqx.field(static=True)
    value: Float[Array, "*replicate"]
    spread: Float[Array, "*replicate"]
    is_cv: bool = eqx.field(static=True)

    def __init__(
        self,
        age: int,
        years: range,
        value: Values,
        *,
        sd: Values | None = None,
        cv: Values | None = None,
    ) -> None:
        if (sd is None) == (cv is None):
            raise InputError("outside F: give one of sd and cv")
        self.age, self.years, self.is_cv = age, unbroken("outside F: years", years), sd is None
        self.value = checked("outside F: value", value, at_least=0)
        spread = checked("outside F: sd or cv", cv if sd is None else sd, above=0)
        self.spread = spread + 0 * self.value


def outside_f_window(stock: Stock, age: int, years: range) -> tuple[slice, slice]:
    """Return the rows and the column that an outside F covers, once checked against `stock`."""
    if stock.is_bycatch.all():
        raise InputError("outside F: the stock has no directed fleet")
    return (
        window("outside F: years", years, stock.years),
        window("outside F: age", range(age, age + 1), stock.ages),
    )


def directed_f_at_age(stock: Stock, record: Year, age: int, years: range) -> Float[Array, ""]:
    """Return the directed fleets' F at one age, averaged over some years."""
    return jnp.mean(directed_f_by_year(stock, record, age, years))


def directed_f_by_year(stock: Stock, record: Year, age: int, years: range) -> Float[Array, " year"]:
    """Return the directed fleets' F at one age in each year, weighting groups by numbers."""
    rows, column = outside_f_window(stock, age, years)
    directed = (~stock.is_bycatch)[None, :, None, None]
    fishing = jnp.where(directed, record.f_at_age[rows, :, :, column], 0.0).sum(axis=1)
    numbers = record.numbers[rows, :, column]
    return jnp.sum(fishing * numbers, axis=(1, 2)) / jnp.sum(numbers, axis=(1, 2))


class OutsideFSampling(eqx.Module):
    """An outside estimate of directed F at one age, with lognormal error of log-scale `sd`.

    It comes with a standard deviation of `sd` times the estimate.
    """

    age: int = eqx.field(static=True)
    years: range = eqx.field(static=True)
    sd: Scalar

    def __init__(self, age: int, years: range, sd: ArrayLike) -> None:
        self.age, self.years = age, unbroken("outside F: years", years)
        self.sd = checked_number("outside F: sd", sd, above=0)

    def draw(self, stock: Stock, record: Year, key: PRNGKeyArray) -> OutsideF:
        """Return one simulated estimate."""
        noise = self.sd * yearly_normals(process_key(key, "outside F"), self.years[:1])[0]
        value = directed_f_at_age(stock, record, self.age, self.years) * jnp.exp(noise)
        return OutsideF(self.age, self.years, value, sd=self.sd * value)
