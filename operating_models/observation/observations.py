"""The data that an estimator is given.

This is the only place where operating models and estimators meet. Each series covers a fixed
window of years, with a mask for the years in it that have no data.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from operating_models.checks import InputError, checked, require_unique
from operating_models.engine.compiling import numpy_for
from operating_models.labels import Axes, by_labels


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
        self, survey: str, first_year: int, values: Any, observed: Any = None, sd: Any = None
    ) -> None:
        self.survey, self.first_year = survey, int(first_year)
        values, observed, sd = _by_labels(f"index {survey!r}", first_year, values, observed, sd)
        self.values = _floats(values)
        self.observed = _mask(f"index {survey!r}", observed, self.values == self.values)
        self.sd = _alongside(f"index {survey!r}: sd", sd, self.observed)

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
        proportions: Any,
        observed: Any = None,
        sample_size: Any = None,
    ) -> None:
        self.source, self.first_year, self.first_age = source, int(first_year), int(first_age)
        label = f"ages of {source!r}"
        if isinstance(proportions, pd.DataFrame):
            ages = range(first_age, first_age + proportions.shape[1])
            axes: Axes = {"year": _years_of(label, first_year, proportions), "age": ages}
            proportions = by_labels(label, _with_gaps(proportions, axes["year"]), axes)
        _, observed, sample_size = _by_labels(label, first_year, proportions, observed, sample_size)
        self.proportions = _floats(proportions)
        if self.proportions.ndim < 2:
            raise InputError(f"ages of {source!r}: proportions must have shape [year, age]")
        present = (self.proportions == self.proportions).any(axis=-1)
        self.observed = _mask(f"ages of {source!r}", observed, present)
        self.sample_size = _alongside(
            f"ages of {source!r}: sample_size", sample_size, self.observed
        )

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
        catch_sd: Their known log-scale standard deviations, shaped like them or one number. If
            None, the estimator's applies.
    """

    catch: Float[Array, "*replicate year fleet"]
    indices: tuple[Index, ...]
    compositions: tuple[AgeComposition, ...]
    outside_f: OutsideF | None
    catch_sd: Float[Array, "*replicate year fleet"] | None

    def __init__(
        self,
        catch: Any,
        indices: Sequence[Index] = (),
        compositions: Sequence[AgeComposition] = (),
        outside_f: OutsideF | None = None,
        catch_sd: Any = None,
    ) -> None:
        if isinstance(catch, pd.DataFrame):
            raise InputError(
                "catch must be an array in the stock's order of years and fleets; from a table, "
                "use table.loc[list(stock.years), list(stock.fleet_names)].to_numpy()"
            )
        self.catch, self.outside_f = _floats(catch), outside_f
        self.catch_sd = _alongside("catch_sd", catch_sd, self.catch != 0)
        self.indices, self.compositions = tuple(indices), tuple(compositions)
        require_unique("index", [index.survey for index in self.indices])
        require_unique("age composition", [ages.source for ages in self.compositions])


def _by_labels(label: str, first_year: int, values: Any, *beside: Any) -> list[Any]:
    """Pandas Series among yearly `values` and what goes `beside` them become arrays by year."""
    if not any(isinstance(part, pd.Series) for part in (values, *beside)):
        return [values, *beside]
    years = _years_of(label, first_year, values)
    return [
        by_labels(label, _with_gaps(part, years), {"year": years})
        if isinstance(part, pd.Series)
        else part
        for part in (values, *beside)
    ]


def _is_by_year(table: Any) -> bool:
    """Whether pandas has whole numbers for its rows, which do not just count them."""
    if not isinstance(table, pd.Series | pd.DataFrame):
        return False
    return table.index.dtype.kind in "iu" and not table.index.equals(pd.RangeIndex(len(table)))


def _years_of(label: str, first_year: int, values: Any) -> range:
    if not _is_by_year(values):
        return range(first_year, first_year + len(values))
    if values.index.min() < first_year or values.index.has_duplicates:
        raise InputError(
            f"{label}: its labels must be years from {first_year} on, each given once. Relabel it, "
            "or give its `.to_numpy()` to place the values by their order"
        )
    return range(first_year, values.index.max() + 1)


def _with_gaps(table: Any, years: Sequence[Any]) -> Any:
    """NaN, or for flags false, in the years that it lacks."""
    if not _is_by_year(table):
        return table
    return table.reindex(years, fill_value=False if np.all(table.dtypes == "bool") else np.nan)


def _floats(values: Any) -> Any:
    return numpy_for(values).asarray(values, dtype=float)


def _alongside(label: str, values: Any, needed: Any) -> Any:
    """Positive numbers shaped like the data. Where none is `needed`, it is 1."""
    if values is None:
        return None
    module = numpy_for(values, needed)
    try:
        values = module.broadcast_to(_floats(values), needed.shape)
    except ValueError:
        raise InputError(f"{label} must be one number, or have shape {needed.shape}") from None
    return checked(label, module.where(needed, values, 1.0), above=0)


def _mask(label: str, observed: Any, present: Any) -> Any:
    if observed is None:
        return present
    mask = numpy_for(observed).asarray(observed, dtype=bool)
    if mask.shape != present.shape:
        raise InputError(f"{label}: observed has shape {mask.shape}, but must be {present.shape}")
    return mask


def unbroken(label: str, values: range) -> range:
    """Refuse years or ages that are not a range with a step of 1."""
    if not isinstance(values, range) or values.step != 1:
        raise InputError(f"{label} must be a range with a step of 1")
    return values


def effective_size(sample_size: Any, dispersion: float | None) -> Any:
    """The multinomial sample with the variance of a Dirichlet-multinomial one, if it has that."""
    return (1 + dispersion * sample_size) / (1 + dispersion) if dispersion else sample_size
