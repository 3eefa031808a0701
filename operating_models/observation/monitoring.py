"""Observation error: from a true history to the data that would have been collected."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, Scalar

from operating_models.checks import (
    InputError,
    checked,
    checked_number,
    is_traced,
    position_of,
    require_unique,
)
from operating_models.dynamics.interface import Year
from operating_models.engine.copying import with_fields
from operating_models.engine.randomness import (
    normals_by_process,
    process_key,
    yearly_multinomials,
    yearly_normals,
)
from operating_models.observation.error_patterns import IndexCorrelation, YearlyBias
from operating_models.observation.expected_data import (
    composition_window,
    directed_f_at_age,
    expected_at_age,
    expected_index,
    in_columns,
    outside_f_window,
    survey_weights,
)
from operating_models.observation.observations import (
    AgeComposition,
    Index,
    Observations,
    OutsideF,
    unbroken,
)
from operating_models.stock import Stock


class _Sampling(eqx.Module):
    """When a series is sampled."""

    years: range = eqx.field(static=True)
    missing: tuple[int, ...] = eqx.field(static=True)
    every: int | None = eqx.field(static=True)

    @property
    def is_sampled(self) -> np.ndarray:
        """A flag for each of its years."""
        return ~np.isin(self.years, self.missing)

    @property
    def sampled_years(self) -> list[int]:
        """Those of its years that are not missing."""
        return [year for year in self.years if year not in self.missing]


def _calendar(
    label: str, years: range, missing: Sequence[int], every: int | None
) -> tuple[range, tuple[int, ...], int | None]:
    years = unbroken(f"{label}: years", years)
    if not set(missing) <= set(years) or (missing and set(missing) == set(years)):
        raise InputError(f"{label}: missing must be some of its years, but not all")
    if every is not None and (not isinstance(every, int | np.integer) or every < 0):
        raise InputError(f"{label}: every must be a whole number of years, 0 or more")
    return years, tuple(sorted(set(map(int, missing)))), every


class IndexSampling(_Sampling):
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

    def __init__(
        self,
        survey: str,
        years: range,
        sd: Any,
        *,
        missing: Sequence[int] = (),
        every: int | None = None,
        known_sd: bool = False,
        catchability: Any = 1.0,
        power: float = 1.0,
        bias: YearlyBias | None = None,
    ) -> None:
        label, least = f"index {survey!r}", {"above" if known_sd else "at_least": 0}
        self.survey, self.known_sd = survey, known_sd
        self.years, self.missing, self.every = _calendar(label, years, list(missing), every)
        self.sd = _by_year(f"{label}: sd", sd, years, **least)
        self.catchability = checked_number(f"{label}: catchability", catchability, above=0)
        self.power, self.bias = float(checked_number(f"{label}: power", power, above=0)), bias

    def draw(self, stock: Stock, record: Year, key: PRNGKeyArray) -> Index:
        """One realisation (Forrest et al. 2013, eq. 18)."""
        return self._with_errors(stock, record, self.errors(key))

    def seen(self, stock: Stock, record: Year, years: range) -> Array:
        """What it is proportional to, in some of the last `years` of a record."""
        expected = expected_index(stock, record, self.survey, years)
        return expected if self.power == 1 else expected**self.power

    def _with_errors(self, stock: Stock, record: Year, errors: Array) -> Index:
        expected = self.seen(stock, record, self.years)
        observed, sd = (expected != 0) & self.is_sampled, self.sd if self.known_sd else None
        return Index(self.survey, self.years[0], expected * errors, observed, sd)

    def errors(self, key: PRNGKeyArray) -> Any:
        """Each year's value over what the survey sees."""
        normals = yearly_normals(process_key(key, f"index {self.survey}"), self.years)
        return self._errors(normals, key)

    def _errors(self, normals: Array, key: PRNGKeyArray) -> Array:
        errors = self.catchability * jnp.exp(self.sd * normals)
        if self.bias is None:
            return errors
        return errors * self.bias.drawn(self.years, process_key(key, f"catchability {self.survey}"))


class AgeSampling(_Sampling):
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
    sample_size: Any
    sd: Any
    root: Any
    bias: YearlyBias | None

    def __init__(
        self,
        source: str,
        years: range,
        ages: range,
        variance: Any = None,
        sample_size: Any = None,
        *,
        missing: Sequence[int] = (),
        every: int | None = None,
        sd: Any = None,
        root: Any = None,
        bias: YearlyBias | None = None,
    ) -> None:
        if sum(own is not None for own in (variance, sample_size, sd)) != 1:
            raise InputError(f"ages of {source!r}: give one of variance and sample_size, or sd")
        self.sample_size, self.sd = sample_size, sd
        if sd is not None:
            self.sd, variance = checked(f"ages of {source!r}: sd", sd, at_least=0), 0.0
            if self.sd.shape not in ((), (len(ages),)):
                raise InputError(f"ages of {source!r}: sd must be one number, or one for each age")
        if sample_size is not None:
            self.sample_size, variance = (
                _by_year(f"ages of {source!r}: sample_size", sample_size, years, above=0),
                0.0,
            )
        self.source, self.root, self.bias = source, root, bias
        calendar = _calendar(f"ages of {source!r}", years, list(missing), every)
        self.years, self.missing, self.every = calendar
        self.ages = unbroken(f"ages of {source!r}: ages", ages)
        self.variance = checked_number(f"ages of {source!r}: variance", variance, at_least=0)

    def draw(self, stock: Stock, record: Year, key: PRNGKeyArray) -> AgeComposition:
        """One realisation. A year in which the source caught nothing is masked."""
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
        """What the errors of each age make of its fleet's catch, in each of the stock's years."""
        fleet: Any = stock.gear(self.source)
        rows, _ = composition_window(stock, self.source, self.years, self.ages)
        amounts = record.catch_at_age[rows, stock.fleet_names.index(self.source)]
        if fleet.catch_unit == "weight":
            amounts = amounts * fleet.weight[rows]
        amounts = in_columns(stock, self.source, self.ages, amounts.sum(axis=1))
        true, seen = (jnp.sum(amounts * own, axis=1) for own in (1.0, self._errors(key)))
        is_used = (true > 0) & self.is_sampled
        errors = jnp.where(is_used, seen / jnp.where(is_used, true, 1.0), 1.0)
        return jnp.ones(len(stock.years)).at[rows].set(errors)

    def _errors(self, key: PRNGKeyArray) -> Array:
        key, count = process_key(key, f"ages {self.source}"), len(self.ages)
        sd = jnp.sqrt(self.variance) if self.sd is None else jnp.broadcast_to(self.sd, (1, count))
        normals = yearly_normals(key, self.years, (count,))
        errors = jnp.exp(sd * (normals if self.root is None else normals @ self.root.T))
        return errors if self.bias is None else errors * self.bias.known(self.years)


class OutsideFSampling(eqx.Module):
    """An outside estimate of directed F at one age, with lognormal error of log-scale `sd`.

    It comes with a standard deviation of `sd` times the estimate.
    """

    age: int = eqx.field(static=True)
    years: range = eqx.field(static=True)
    sd: Scalar

    def __init__(self, age: int, years: range, sd: Any) -> None:
        self.age, self.years = age, unbroken("outside F: years", years)
        self.sd = checked_number("outside F: sd", sd, above=0)

    def draw(self, stock: Stock, record: Year, key: PRNGKeyArray) -> OutsideF:
        """One realisation."""
        noise = self.sd * yearly_normals(process_key(key, "outside F"), self.years[:1])[0]
        value = directed_f_at_age(stock, record, self.age, self.years) * jnp.exp(noise)
        return OutsideF(self.age, self.years, value, sd=self.sd * value)


class Monitoring(eqx.Module):
    """All the data collected on a stock. Catches have lognormal error of log-scale `catch_sd`.

    Args:
        correlations: Of the log errors of some indices within a year. Others are independent.
    """

    indices: tuple[IndexSampling, ...]
    compositions: tuple[AgeSampling, ...]
    catch_sd: Scalar
    outside_f: OutsideFSampling | None
    correlations: tuple[IndexCorrelation, ...]

    def __init__(
        self,
        indices: Sequence[IndexSampling] = (),
        compositions: Sequence[AgeSampling] = (),
        catch_sd: Any = 0.0,
        outside_f: OutsideFSampling | None = None,
        correlations: Sequence[IndexCorrelation] = (),
    ) -> None:
        self.outside_f, self.correlations = outside_f, tuple(correlations)
        require_unique("correlated index", [name for own in correlations for name in own.surveys])
        for name in (name for own in correlations for name in own.surveys):
            position_of("index", name, [index.survey for index in indices])
        self.indices, self.compositions = tuple(indices), tuple(compositions)
        self.catch_sd = checked_number("catch_sd", catch_sd, at_least=0)
        require_unique("index", [index.survey for index in self.indices])
        require_unique("age composition", [ages.source for ages in self.compositions])

    def check(self, stock: Stock) -> None:
        """Refuse names, years or ages that `stock` does not have."""
        for index in self.indices:
            weights = survey_weights(stock, index.survey, index.years)
            if not is_traced(weights) and not np.any(weights):
                raise InputError(f"index {index.survey!r}: the survey selects no fish")
        for ages in self.compositions:
            composition_window(stock, ages.source, ages.years, ages.ages)
            if ages.sd is not None and ages.source not in stock.fleet_names:
                raise InputError(
                    f"ages of {ages.source!r}: sd is for a fleet. Give a survey variance"
                )
        if self.outside_f is not None:
            outside_f_window(stock, self.outside_f.age, self.outside_f.years)

    def observe(self, stock: Stock, history: Year, key: PRNGKeyArray) -> Observations:
        """One data set from `history`. Map over keys for several."""
        catches = {f"catch {name}": stock.years for name in stock.fleet_names}
        indices = {f"index {index.survey}": index for index in self.indices}
        normals = self._normals(key, catches)
        errors = jnp.exp(self.catch_sd * jnp.stack([normals[name] for name in catches], axis=1))
        for ages in (own for own in self.compositions if own.sd is not None):
            fleet = stock.fleet_names.index(ages.source)
            errors = errors.at[:, fleet].multiply(ages.total_errors(stock, history, key))
        return Observations(
            history.catch * errors,
            [
                own._with_errors(stock, history, own._errors(normals[name], key))
                for name, own in indices.items()
            ],
            [ages.draw(stock, history, key) for ages in self.compositions],
            None if self.outside_f is None else self.outside_f.draw(stock, history, key),
        )

    def index_errors(self, key: PRNGKeyArray) -> dict[str, Array]:
        """By survey, each year's value over what that survey sees, as in `observe`."""
        normals = self._normals(key, {}) if self.indices else {}
        return {
            own.survey: own._errors(normals[f"index {own.survey}"], key) for own in self.indices
        }

    def patterned_like(self, found: "Monitoring") -> "Monitoring":
        """With the correlations, powers and biases that its series have in `found`."""
        surveys = {own.survey: own for own in found.indices}
        indices = [
            with_fields(own, power=like.power, bias=like.bias)
            if (like := surveys.get(own.survey)) and own.power == 1 and own.bias is None
            else own
            for own in self.indices
        ]
        samples = {(own.source, own.ages, own.sd is None): own for own in found.compositions}
        compositions = [
            with_fields(own, root=alike.root, bias=alike.bias)
            if (alike := samples.get((own.source, own.ages, own.sd is None)))
            else own
            for own in self.compositions
        ]
        free = {own.survey for own in indices} - {n for c in self.correlations for n in c.surveys}
        added = [
            own.among(kept)
            for own in found.correlations
            if len(kept := [name for name in own.surveys if name in free]) > 1
        ]
        return with_fields(
            self,
            indices=tuple(indices),
            compositions=tuple(compositions),
            correlations=(*self.correlations, *added),
        )

    def until(self, last_year: int) -> "Monitoring":
        """With every series cut at that year. A closed loop goes on with them as it would have."""

        def cut(series: Any, errors: str) -> Any:
            if series.years[0] > last_year:
                raise InputError(f"a series of data starts after {last_year}, the last of history")
            years = range(series.years[0], min(series.years.stop, last_year + 1))
            changes = {"years": years, "missing": tuple(y for y in series.missing if y in years)}
            if np.ndim(own := getattr(series, errors)):
                changes[errors] = own[: len(years)]
            return with_fields(series, **changes)

        return with_fields(
            self,
            indices=tuple(cut(own, "sd") for own in self.indices),
            compositions=tuple(cut(own, "sample_size") for own in self.compositions),
        )

    def _normals(self, key: PRNGKeyArray, others: dict[str, range]) -> dict[str, Array]:
        """For each index, and for some `others`. Correlated ones are drawn over the same years."""
        own = {f"index {index.survey}": index.years for index in self.indices}
        groups = [[f"index {n}" for n in part.surveys] for part in self.correlations]
        wide: dict[str, range] = {}
        for names in groups:
            years = range(min(own[n].start for n in names), max(own[n].stop for n in names))
            wide |= dict.fromkeys(names, years)
        normals = normals_by_process(key, others | own | wide)
        for names, part in zip(groups, self.correlations, strict=True):
            mixed = part.root @ jnp.stack([normals[name] for name in names])
            for name, row in zip(names, mixed, strict=True):
                normals[name] = row[own[name].start - wide[name].start :][: len(own[name])]
        return normals


def _by_year(name: str, values: Any, years: range, **limits: float) -> Any:
    array = checked(name, values, **limits)
    if array.shape not in ((), (len(years),)):
        raise InputError(f"{name} must be one number, or one for each of {len(years)} years")
    return array
