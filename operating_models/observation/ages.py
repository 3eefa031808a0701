"""Age compositions: the data, what they measure, and how they are simulated."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from operating_models.checks import InputError, Values, checked, checked_number, position_of
from operating_models.dynamics.interface import Year
from operating_models.engine.compiling import numpy_for
from operating_models.engine.randomness import process_key, yearly_multinomials, yearly_normals
from operating_models.labels import Axes, by_labels
from operating_models.observation.error_patterns import YearlyBias
from operating_models.observation.given_values import (
    alongside,
    floats,
    mask_of,
    placed_by_year,
    with_gaps,
    years_of,
)
from operating_models.observation.sampling import Calendar, Sampling, checked_by_year
from operating_models.observation.windows import rows_of, unbroken, window
from operating_models.stock import Stock


class AgeComposition(eqx.Module):
    """Proportions at age, by number, in a fleet's catch or in what a survey sees.

    Only the ratios within a year matter. Ages outside the columns are ignored, not pooled.

    Args:
        source: The name of a fleet or a survey.
        proportions: `[year, age]` from `first_year` and `first_age`. A row of NaN or of zeros
            marks a year without data.
        observed: Marks the years with data, in place of NaN.
        sample_size: The effective number of fish aged, one number or one for each year.
            Multinomial likelihoods need it.
    """

    source: str = eqx.field(static=True)
    first_year: int = eqx.field(static=True)
    first_age: int = eqx.field(static=True)
    proportions: Float[Array, "*replicate year age"]
    observed: Bool[Array, "*replicate year"]
    sample_size: Float[Array, "*replicate year"] | None

    def __init__(
        self,
        source: str,
        first_year: int,
        first_age: int,
        proportions: Values,
        observed: Values | None = None,
        sample_size: Values | None = None,
    ) -> None:
        self.source, self.first_year, self.first_age = source, int(first_year), int(first_age)
        label = f"ages of {source!r}"
        if isinstance(proportions, pd.DataFrame):
            ages = range(first_age, first_age + proportions.shape[1])
            axes: Axes = {"year": years_of(label, first_year, proportions), "age": ages}
            proportions = by_labels(label, with_gaps(proportions, axes["year"]), axes)
        _, observed, sample_size = placed_by_year(
            label, first_year, proportions, observed, sample_size
        )
        self.proportions = floats(proportions)
        if self.proportions.ndim < 2:
            raise InputError(f"ages of {source!r}: proportions must have shape [year, age]")
        present = (self.proportions == self.proportions).any(axis=-1)
        self.observed = mask_of(f"ages of {source!r}", observed, present)
        self.sample_size = alongside(f"ages of {source!r}: sample_size", sample_size, self.observed)

    @property
    def years(self) -> range:
        """The years of the window."""
        return range(self.first_year, self.first_year + self.proportions.shape[-2])

    @property
    def ages(self) -> range:
        """The ages of the columns."""
        return range(self.first_age, self.first_age + self.proportions.shape[-1])

    def table(self) -> pd.DataFrame:
        """Return the proportions by year and age, with NaN where there are no data."""
        return pd.DataFrame(
            np.where(np.asarray(self.observed)[:, None], self.proportions, np.nan),
            index=pd.Index(self.years, name="year"),
            columns=pd.Index(self.ages, name="age"),
        )


def effective_size(sample_size: np.ndarray, dispersion: float | None) -> np.ndarray:
    """Return the multinomial sample size with the variance of a Dirichlet-multinomial sample.

    Without a `dispersion` it is the `sample_size` itself.
    """
    return (1 + dispersion * sample_size) / (1 + dispersion) if dispersion else sample_size


def composition_window(stock: Stock, source: str, years: range, ages: range) -> tuple[slice, slice]:
    """Return the rows and columns that an age composition covers, once checked against `stock`."""
    position_of("fleet or survey", source, stock.fleet_names + stock.survey_names)
    if len(ages) < 2:
        raise InputError(f"ages of {source!r}: a composition needs at least two ages")
    return (
        rows_of(f"ages of {source!r}: years", years, stock),
        window(f"ages of {source!r}: ages", ages, stock.ages),
    )


def expected_at_age(
    stock: Stock, record: Year, source: str, years: range, ages: range
) -> Float[Array, "year age"]:
    """Return the numbers that an age composition samples, summed over groups."""
    rows, _ = composition_window(stock, source, years, ages)
    if source in stock.fleet_names:
        seen = record.catch_at_age[rows, stock.fleet_names.index(source)]
    else:
        gear = stock.surveys[stock.survey_names.index(source)]
        seen = record.numbers_at(stock, [gear.period], rows)[0] * gear.selectivity[rows]
    return in_columns(stock, source, ages, seen.sum(axis=1))


def is_pooled(stock: Stock, source: str, ages: range) -> bool:
    """Return whether the last of these ages of a sample holds the stock's older ages too."""
    return stock.gear(source).plus_age == ages[-1]


def in_columns(stock: Stock, source: str, ages: range, amounts: Array) -> Array:
    """Return `[..., age]` amounts at the `ages` of a sample, from those at all the stock's."""
    columns = window(f"ages of {source!r}: ages", ages, stock.ages)
    if not is_pooled(stock, source, ages):
        return amounts[..., columns]
    oldest = amounts[..., columns.stop - 1 :].sum(axis=-1, keepdims=True)
    younger = amounts[..., columns.start : columns.stop - 1]
    return numpy_for(amounts).concatenate([younger, oldest], axis=-1)


class AgeSampling(Sampling):
    """The age composition of a fleet or survey, with multivariate-logistic or multinomial error.

    Args:
        variance: Of the normal error added to each log proportion: the tau of Forrest et al.
            (2013, eq. 22).
        sample_size: Give this in place of `variance` to draw so many fish: one number, or one for
            each year.
        sd: Give this in place of either for a fleet whose catch at each age has its own lognormal
            error, which then passes to its total catch too. One number, or one for each age.
        missing: As for `IndexSampling`, and so is `every`.
        root: The Cholesky factor of a correlation among the errors of its ages.
        bias: On each age's catch, where that has an `sd`.
    """

    source: str = eqx.field(static=True)
    ages: range = eqx.field(static=True)
    variance: Scalar
    sample_size: Float[Array, "*year"] | None
    sd: Float[Array, "*age"] | None
    root: Float[np.ndarray, "age age"] | None
    bias: YearlyBias | None

    yearly_fields = ("sample_size",)

    def __init__(
        self,
        source: str,
        years: range,
        ages: range,
        variance: Values | None = None,
        sample_size: Values | None = None,
        *,
        missing: Sequence[int] = (),
        every: int | None = None,
        sd: Values | None = None,
        root: np.ndarray | None = None,
        bias: YearlyBias | None = None,
    ) -> None:
        if sum(error is not None for error in (variance, sample_size, sd)) != 1:
            raise InputError(f"ages of {source!r}: give one of variance and sample_size, or sd")
        self.sample_size = self.sd = None
        if sd is not None:
            self.sd, variance = checked(f"ages of {source!r}: sd", sd, at_least=0), 0.0
            if np.shape(self.sd) not in ((), (len(ages),)):
                raise InputError(f"ages of {source!r}: sd must be one number, or one for each age")
        if sample_size is not None:
            self.sample_size, variance = (
                checked_by_year(f"ages of {source!r}: sample_size", sample_size, years, above=0),
                0.0,
            )
        self.source, self.root, self.bias = source, root, bias
        self.calendar = Calendar(years, missing, every, f"ages of {source!r}")
        self.ages = unbroken(f"ages of {source!r}: ages", ages)
        self.variance = checked_number(f"ages of {source!r}: variance", variance, at_least=0)

    def draw(self, stock: Stock, record: Year, key: PRNGKeyArray) -> AgeComposition:
        """Return one simulated composition. A year in which the source caught nothing is masked."""
        expected = expected_at_age(stock, record, self.source, self.years, self.ages)
        if self.sample_size is None:
            sample = expected * self._errors(key)
        else:
            key = process_key(key, f"ages {self.source}")
            sample = yearly_multinomials(key, self.years, self.sample_size, expected)
        total = sample.sum(axis=1, keepdims=True)
        proportions = sample / jnp.where(total == 0, 1.0, total)
        return AgeComposition(
            self.source,
            self.years[0],
            self.ages[0],
            proportions,
            (total[:, 0] != 0) & self.is_sampled,
            self.sample_size,
        )

    def total_errors(self, stock: Stock, record: Year, key: PRNGKeyArray) -> Array:
        """Return each year's recorded catch over the true one, from the errors at each age."""
        fleet = stock.fleets[stock.fleet_names.index(self.source)]
        rows, _ = composition_window(stock, self.source, self.years, self.ages)
        amounts = record.catch_at_age[rows, stock.fleet_names.index(self.source)]
        if fleet.catch_unit == "weight":
            amounts = amounts * fleet.weight[rows]
        amounts = in_columns(stock, self.source, self.ages, amounts.sum(axis=1))
        true, seen = amounts.sum(axis=1), jnp.sum(amounts * self._errors(key), axis=1)
        is_used = (true > 0) & self.is_sampled
        errors = jnp.where(is_used, seen / jnp.where(is_used, true, 1.0), 1.0)
        return jnp.ones(len(stock.years)).at[rows].set(errors)

    def _errors(self, key: PRNGKeyArray) -> Float[Array, "year age"]:
        """Return lognormal multipliers on the true numbers, with any correlation and bias."""
        key, count = process_key(key, f"ages {self.source}"), len(self.ages)
        sd = jnp.sqrt(self.variance) if self.sd is None else jnp.broadcast_to(self.sd, (1, count))
        normals = yearly_normals(key, self.years, (count,))
        errors = jnp.exp(sd * (normals if self.root is None else normals @ self.root.T))
        return errors if self.bias is None else errors * self.bias.known(self.years)
