"""Indices of abundance: the data, what they measure, and how they are simulated."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, Scalar

from operating_models.checks import Values, checked_number, position_of
from operating_models.dynamics.interface import Year
from operating_models.engine.randomness import process_key, yearly_normals
from operating_models.observation.error_patterns import YearlyBias
from operating_models.observation.given_values import (
    alongside,
    floats,
    mask_of,
    placed_by_year,
)
from operating_models.observation.sampling import Calendar, Sampling, checked_by_year
from operating_models.observation.windows import rows_of
from operating_models.stock import Stock


class Index(eqx.Module):
    """A series proportional to what one of the stock's surveys sees.

    Args:
        values: One for each year from `first_year`. NaN marks a year without data. A pandas
            Series is placed by its years.
        observed: Marks the years with data, in place of NaN.
        sd: The known log-scale standard deviation, one number or one for each year. A CV of c is
            `sqrt(log(1 + c**2))`. If None, the estimator chooses or estimates it.
    """

    survey: str = eqx.field(static=True)
    first_year: int = eqx.field(static=True)
    values: Float[Array, "*replicate year"]
    observed: Bool[Array, "*replicate year"]
    sd: Float[Array, "*replicate year"] | None

    def __init__(
        self,
        survey: str,
        first_year: int,
        values: Values,
        observed: Values | None = None,
        sd: Values | None = None,
    ) -> None:
        self.survey, self.first_year = survey, int(first_year)
        yearly, observed, sd = placed_by_year(f"index {survey!r}", first_year, values, observed, sd)
        self.values = floats(yearly)
        self.observed = mask_of(f"index {survey!r}", observed, self.values == self.values)
        self.sd = alongside(f"index {survey!r}: sd", sd, self.observed)

    @property
    def years(self) -> range:
        """The years of the window."""
        return range(self.first_year, self.first_year + self.values.shape[-1])

    def table(self) -> pd.DataFrame:
        """Return the series by year, with NaN where there are no data."""
        values = np.where(self.observed, self.values, np.nan)
        return pd.DataFrame({self.survey: values}, index=pd.Index(self.years, name="year"))


def survey_weights(stock: Stock, survey: str, years: range) -> Float[Array, "year group age"]:
    """Return what one fish of each age adds to a survey's index."""
    gear = stock.surveys[position_of("survey", survey, stock.survey_names)]
    rows = rows_of(f"index {survey!r}: years", years, stock)
    if gear.unit == "numbers":
        return gear.selectivity[rows]
    weight = stock.weight if gear.weight is None else gear.weight
    return gear.selectivity[rows] * (weight if gear.unit == "weight" else stock.fecundity)[rows]


def expected_index(stock: Stock, record: Year, survey: str, years: range) -> Float[Array, " year"]:
    """Return the abundance that an index is proportional to (Forrest et al. 2013, eq. 18)."""
    weights = survey_weights(stock, survey, years)
    period = stock.surveys[stock.survey_names.index(survey)].period
    numbers = record.numbers_at(stock, [period], rows_of("years", years, stock))[0]
    return (numbers * weights).sum(axis=(1, 2))


class IndexSampling(Sampling):
    """A survey's index, with lognormal error of log-scale `sd`.

    Args:
        sd: One number, or one for each year.
        missing: The years without a survey.
        every: A closed loop goes on sampling at this interval, in years from the last sample. 0
            ends the series. If None, it goes on yearly if it reaches the last historical year.
        known_sd: The index comes with its `sd`, so that an estimator need not estimate it.
        catchability: The index over what the survey sees. It matters only to a fit that is told it.
        power: The index is proportional to this power of what the survey sees.
        bias: On the catchability, where that varies.
    """

    survey: str = eqx.field(static=True)
    sd: Scalar
    catchability: Scalar
    known_sd: bool = eqx.field(static=True)
    power: float = eqx.field(static=True)
    bias: YearlyBias | None

    yearly_fields = ("sd",)

    def __init__(
        self,
        survey: str,
        years: range,
        sd: Values,
        *,
        missing: Sequence[int] = (),
        every: int | None = None,
        known_sd: bool = False,
        catchability: ArrayLike = 1.0,
        power: float = 1.0,
        bias: YearlyBias | None = None,
    ) -> None:
        label, least = f"index {survey!r}", {"above" if known_sd else "at_least": 0}
        self.survey, self.known_sd = survey, known_sd
        self.calendar = Calendar(years, missing, every, label)
        self.sd = checked_by_year(f"{label}: sd", sd, years, **least)
        self.catchability = checked_number(f"{label}: catchability", catchability, above=0)
        self.power, self.bias = float(checked_number(f"{label}: power", power, above=0)), bias

    def draw(self, stock: Stock, record: Year, key: PRNGKeyArray) -> Index:
        """Return one simulated index (Forrest et al. 2013, eq. 18)."""
        return self.with_errors(stock, record, self.errors(key))

    def seen(self, stock: Stock, record: Year, years: range) -> Array:
        """Return the true quantity that the index is proportional to, in these `years`.

        The `record` must end in the last year of the stock.
        """
        expected = expected_index(stock, record, self.survey, years)
        return expected if self.power == 1 else expected**self.power

    def with_errors(self, stock: Stock, record: Year, errors: Array) -> Index:
        """Return the index that these yearly `errors` give. A year that sees no fish is masked."""
        expected = self.seen(stock, record, self.years)
        observed, sd = (expected != 0) & self.is_sampled, self.sd if self.known_sd else None
        return Index(self.survey, self.years[0], expected * errors, observed, sd)

    def errors(self, key: PRNGKeyArray) -> Float[Array, " year"]:
        """Return a random draw of each year's value over what the survey sees."""
        normals = yearly_normals(process_key(key, f"index {self.survey}"), self.years)
        return self.errors_from(normals, key)

    def errors_from(self, normals: Array, key: PRNGKeyArray) -> Float[Array, " year"]:
        """Return the errors that standard `normals` give. `key` serves any walk in catchability."""
        errors = self.catchability * jnp.exp(self.sd * normals)
        if self.bias is None:
            return errors
        return errors * self.bias.drawn(self.years, process_key(key, f"catchability {self.survey}"))
