"""The data that an estimator is given, and what each series measures.

This is the only place where operating models and estimators meet. Each series covers a fixed
window of years, with a mask for the years in it that have no data.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from operating_models.checks import InputError, checked, is_traced, position_of, require_unique
from operating_models.dynamics.interface import Year
from operating_models.stock import Stock, span


class Index(eqx.Module):
    """A series proportional to what one of the stock's surveys sees.

    Args:
        values: One for each year from `first_year`. NaN marks a year without data.
        observed: Marks the years with data, in place of NaN.
    """

    survey: str = eqx.field(static=True)
    first_year: int = eqx.field(static=True)
    values: Float[Array, "*replicate year"]
    observed: Bool[Array, "*replicate year"]

    def __init__(self, survey: str, first_year: int, values: Any, observed: Any = None) -> None:
        self.survey, self.first_year = survey, int(first_year)
        self.values = _floats(values)
        self.observed = _mask(f"index {survey!r}", observed, self.values == self.values)

    @property
    def years(self) -> range:
        """The years of the window."""
        return range(self.first_year, self.first_year + self.values.shape[-1])

    def table(self) -> pd.DataFrame:
        """The series by year, with NaN where there are no data."""
        values = np.where(self.observed, self.values, np.nan)
        return pd.DataFrame({self.survey: values}, index=pd.Index(self.years, name="year"))


class AgeComposition(eqx.Module):
    """Proportions at age, by number, in a fleet's catch or in what a survey sees.

    Only the ratios within a year matter. Ages outside the columns are ignored, not pooled.

    Args:
        source: The name of a fleet or a survey.
        proportions: `[year, age]` from `first_year` and `first_age`. A row of NaN or of zeros
            marks a year without data.
        observed: Marks the years with data, in place of NaN.
    """

    source: str = eqx.field(static=True)
    first_year: int = eqx.field(static=True)
    first_age: int = eqx.field(static=True)
    proportions: Float[Array, "*replicate year age"]
    observed: Bool[Array, "*replicate year"]

    def __init__(
        self, source: str, first_year: int, first_age: int, proportions: Any, observed: Any = None
    ) -> None:
        self.source, self.first_year, self.first_age = source, int(first_year), int(first_age)
        self.proportions = _floats(proportions)
        if self.proportions.ndim < 2:
            raise InputError(f"ages of {source!r}: proportions must have shape [year, age]")
        present = (self.proportions == self.proportions).any(axis=-1)
        self.observed = _mask(f"ages of {source!r}", observed, present)

    @property
    def years(self) -> range:
        """The years of the window."""
        return range(self.first_year, self.first_year + self.proportions.shape[-2])

    @property
    def ages(self) -> range:
        """The ages of the columns."""
        return range(self.first_age, self.first_age + self.proportions.shape[-1])

    def table(self) -> pd.DataFrame:
        """The proportions by year and age, with NaN where there are no data."""
        return pd.DataFrame(
            np.where(np.asarray(self.observed)[:, None], self.proportions, np.nan),
            index=pd.Index(self.years, name="year"),
            columns=pd.Index(self.ages, name="age"),
        )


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
        self, age: int, years: range, value: Any, *, sd: Any = None, cv: Any = None
    ) -> None:
        if (sd is None) == (cv is None):
            raise InputError("outside F: give one of sd and cv")
        self.age, self.years, self.is_cv = age, unbroken("outside F: years", years), sd is None
        self.value = checked("outside F: value", value, at_least=0)
        spread = checked("outside F: sd or cv", cv if sd is None else sd, above=0)
        self.spread = spread + 0 * self.value


class Observations(eqx.Module):
    """One data set, or several along a leading axis.

    Args:
        catch: `[year, fleet]` for all the stock's years, in each fleet's unit. Zero means that
            the fleet did not fish.
    """

    catch: Float[Array, "*replicate year fleet"]
    indices: tuple[Index, ...]
    compositions: tuple[AgeComposition, ...]
    outside_f: OutsideF | None

    def __init__(
        self,
        catch: Any,
        indices: Sequence[Index] = (),
        compositions: Sequence[AgeComposition] = (),
        outside_f: OutsideF | None = None,
    ) -> None:
        if isinstance(catch, pd.DataFrame):
            raise InputError(
                "catch must be an array in the stock's order of years and fleets; from a table, "
                "use table.loc[list(stock.years), list(stock.fleet_names)].to_numpy()"
            )
        self.catch, self.outside_f = _floats(catch), outside_f
        self.indices, self.compositions = tuple(indices), tuple(compositions)
        require_unique("index", [index.survey for index in self.indices])
        require_unique("age composition", [ages.source for ages in self.compositions])


def _floats(values: Any) -> Any:
    return (jnp if is_traced(values) else np).asarray(values, dtype=float)


def _mask(label: str, observed: Any, present: Any) -> Any:
    if observed is None:
        return present
    mask = (jnp if is_traced(observed) else np).asarray(observed, dtype=bool)
    if mask.shape != present.shape:
        raise InputError(f"{label}: observed has shape {mask.shape}, but must be {present.shape}")
    return mask


def unbroken(label: str, values: range) -> range:
    """Refuse years or ages that are not a range with a step of 1."""
    if not isinstance(values, range) or values.step != 1:
        raise InputError(f"{label} must be a range with a step of 1")
    return values


def window(label: str, part: range, whole: range) -> slice:
    """Where some years or ages lie among the stock's."""
    if not part or part[0] < whole[0] or part[-1] > whole[-1]:
        raise InputError(f"{label} {part.start}-{part.stop - 1} must lie within {span(whole)}")
    return slice(part.start - whole.start, part.stop - whole.start)


def survey_weights(stock: Stock, survey: str, years: range) -> Float[Array, "year group age"]:
    """What one fish of each age adds to a survey's index."""
    gear = stock.surveys[position_of("survey", survey, stock.survey_names)]
    rows = window(f"index {survey!r}: years", years, stock.years)
    if gear.unit == "numbers":
        return gear.selectivity[rows]
    return (
        gear.selectivity[rows] * (stock.weight if gear.unit == "weight" else stock.fecundity)[rows]
    )


def expected_index(stock: Stock, record: Year, survey: str, years: range) -> Float[Array, " year"]:
    """The abundance that an index is proportional to (Forrest et al. 2013, eq. 18)."""
    weights = survey_weights(stock, survey, years)
    return jnp.sum(record.numbers[window("years", years, stock.years)] * weights, axis=(1, 2))


def composition_window(stock: Stock, source: str, years: range, ages: range) -> tuple[slice, slice]:
    """The rows and columns that an age composition covers, once checked against `stock`."""
    position_of("fleet or survey", source, stock.fleet_names + stock.survey_names)
    if len(ages) < 2:
        raise InputError(f"ages of {source!r}: a composition needs at least two ages")
    return (
        window(f"ages of {source!r}: years", years, stock.years),
        window(f"ages of {source!r}: ages", ages, stock.ages),
    )


def expected_at_age(
    stock: Stock, record: Year, source: str, years: range, ages: range
) -> Float[Array, "year age"]:
    """The numbers that an age composition samples, summed over groups."""
    rows, columns = composition_window(stock, source, years, ages)
    if source in stock.fleet_names:
        return record.catch_at_age[rows, stock.fleet_names.index(source), :, columns].sum(axis=1)
    selectivity = stock.surveys[stock.survey_names.index(source)].selectivity
    return jnp.sum(record.numbers[rows, :, columns] * selectivity[rows, :, columns], axis=1)


def outside_f_window(stock: Stock, age: int, years: range) -> tuple[slice, slice]:
    """The rows and the column that an outside F covers, once checked against `stock`."""
    if stock.is_bycatch.all():
        raise InputError("outside F: the stock has no directed fleet")
    return (
        window("outside F: years", years, stock.years),
        window("outside F: age", range(age, age + 1), stock.ages),
    )


def directed_f_at_age(stock: Stock, record: Year, age: int, years: range) -> Float[Array, ""]:
    """The mean over `years` of `directed_f_by_year`."""
    return jnp.mean(directed_f_by_year(stock, record, age, years))


def directed_f_by_year(stock: Stock, record: Year, age: int, years: range) -> Float[Array, " year"]:
    """The directed fleets' F at one age, weighting groups by numbers."""
    rows, column = outside_f_window(stock, age, years)
    directed = (~stock.is_bycatch)[None, :, None, None]
    fishing = jnp.where(directed, record.f_at_age[rows, :, :, column], 0.0).sum(axis=1)
    numbers = record.numbers[rows, :, column]
    return jnp.sum(fishing * numbers, axis=(1, 2)) / jnp.sum(numbers, axis=(1, 2))
