"""Indices and age compositions side by side, so that fifty need no more code than five.

Each stack covers the years from its earliest series to the stock's last, and masks the rest.
"""

from collections.abc import Callable, Collection, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from estimators.likelihoods import Logged, Scatter, Terms
from operating_models import AgeComposition, Index, Stock, Year
from operating_models.gears import Period, Survey
from operating_models.observation.ages import is_pooled
from operating_models.observation.windows import rows_of


class StackedIndices(eqx.Module):
    """Indices, as `[index, year]`.

    Attributes:
        precision: One over the known variance, or 1 if that is not known. Zero where not used.
        weights: What a fish adds to each, at the stock's own selectivity. The cells are of
            each time of year that has a survey, each group and each age.
    """

    data: Logged
    precision: Float[Array, "index year"]
    weights: Float[Array, "year index cell"]
    surveys: tuple[str, ...] = eqx.field(static=True)
    has_sd: tuple[bool, ...] = eqx.field(static=True)
    years: range = eqx.field(static=True)

    def __init__(
        self,
        stock: Stock,
        indices: Sequence[Index],
        is_known: Callable[[np.ndarray], ArrayLike] | None = None,
    ) -> None:
        """Lay the indices side by side, over the years from the earliest to the stock's last.

        Args:
            is_known: Given a row of calendar years, flags those whose values may be used.
        """
        self.surveys = tuple(index.survey for index in indices)
        self.has_sd = tuple(index.sd is not None for index in indices)
        self.years = range(min(index.first_year for index in indices), stock.years.stop)
        inside = _inside([index.years for index in indices], self.years)
        used = _spread([index.observed for index in indices], inside, False)
        if is_known is not None:
            used &= is_known(np.array(self.years)[None, :])
        self.data = Logged.of(_spread([index.values for index in indices], inside, 1.0), used)
        sds = [index.sd for index in indices if index.sd is not None]
        sd = _spread(sds, inside & np.array(self.has_sd)[:, None], 1.0)
        self.precision = jnp.where(used, sd**-2, 0.0)
        self.weights = self._weights(stock)

    def expected(
        self, stock: Stock, record: Year, estimated: Collection[str] = ()
    ) -> Float[Array, "index year"]:
        """Return the abundance that each index is proportional to, in each year.

        Args:
            record: The population, with a first axis of years.
            estimated: The gears whose selectivity in `stock` may differ from that with which this
                stack was made.
        """
        weights = self._weights(stock) if set(estimated) & set(self.surveys) else self.weights
        periods = _periods(self.gears(stock))[0]
        numbers = record.numbers_at(stock, periods, rows_of("years", self.years, stock))
        # As a product of matrices, it is quick even in code that is compiled without optimisation.
        return jnp.einsum(
            "yic,yc->iy", weights, jnp.swapaxes(numbers, 0, 1).reshape(len(weights), -1)
        )

    def scatter(
        self,
        expected: Float[Array, "index year"],
        catchability: Mapping[str, ArrayLike] | None = None,
    ) -> Scatter:
        """Return, by index, the weighted sum of squared log residuals, and its degrees of freedom.

        Residuals are about the `catchability` of an absolute index, and the best one of any other.
        """
        residuals = self.data.residuals(expected)
        total = self.precision.sum(axis=1, keepdims=True)
        weights = self.precision / jnp.where(total > 0, total, 1.0)
        levels = jnp.sum(weights * residuals, axis=1)
        for survey, value in (catchability or {}).items():
            levels = levels.at[self.surveys.index(survey)].set(jnp.log(value))
        squares = jnp.sum(self.precision * (residuals - levels[:, None]) ** 2, axis=1)
        return Scatter(squares, self.freedom(catchability or {}))

    def freedom(self, absolute: Collection[str]) -> Float[Array, " index"]:
        """Return how many values each has, less one for its catchability unless `absolute`."""
        counts = self.data.used.astype(float).sum(axis=1)
        return jnp.where(self.is_among(absolute), counts, self.data.freedom(axis=()))

    def cost_of_errors(self, precision: Array, absolute: Collection[str]) -> Float[Array, " index"]:
        """Return what a lower `precision` than the stated one adds to each sum of squares.

        That is the sum of the logs of the ratios of the variances, which stops an estimated extra
        sd from growing without limit. A relative index gets back the part that belongs to its
        catchability.

        Args:
            absolute: The surveys whose indices are of absolute abundance.
        """

        def log_ratio(stated: Array, lower: Array) -> Array:
            return jnp.log(jnp.where(stated > 0, stated, 1.0) / jnp.where(stated > 0, lower, 1.0))

        level = log_ratio(self.precision.sum(axis=1), precision.sum(axis=1))
        each = log_ratio(self.precision, precision).sum(axis=1)
        return each - jnp.where(self.is_among(absolute), 0.0, level)

    def is_among(self, surveys: Collection[str]) -> np.ndarray:
        """Flag each index whose survey is one of these."""
        return np.array([survey in surveys for survey in self.surveys])

    def gears(self, stock: Stock) -> list[Survey]:
        """Return the survey of each index."""
        return _surveys_named(stock, self.surveys)

    def worth(self, stock: Stock) -> Float[Array, "year index group age"]:
        """Return what a fish adds to each index, at this stock's selectivity and weight at age."""
        gears = self.gears(stock)
        units = {"numbers": jnp.ones(stock.weight.shape), "ssb": stock.fecundity}
        sizes = [
            units.get(gear.unit, stock.weight if gear.weight is None else gear.weight)
            for gear in gears
        ]
        worth = stack([gear.selectivity for gear in gears]) * stack(sizes)
        return jnp.swapaxes(worth[:, rows_of("years", self.years, stock)], 0, 1)

    def _weights(self, stock: Stock) -> Array:
        """Return the attribute `weights`, for this stock."""
        is_then = _periods(self.gears(stock))[1]
        weights = self.worth(stock)[:, :, None] * is_then[None, :, :, None, None]
        return weights.reshape(*weights.shape[:2], -1)


class StackedAges(eqx.Module):
    """Age compositions, as `[source, year, age]`. Fleets come before surveys.

    Attributes:
        data: For a logistic likelihood, which has no use for zeros.
        sampled: The ages of each source's columns, in the years in which it has data.
        sample_size: None unless every source has one.
        pooled: The row and the last column of each source that pools older ages there.
    """

    proportions: Float[Array, "source year age"]
    data: Logged
    sampled: Bool[Array, "source year age"]
    sample_size: Float[Array, "source year"] | None
    sources: tuple[str, ...] = eqx.field(static=True)
    pooled: tuple[tuple[int, int], ...] = eqx.field(static=True)
    years: range = eqx.field(static=True)

    def __init__(self, stock: Stock, compositions: Sequence[AgeComposition]) -> None:
        every = sorted(compositions, key=lambda ages: ages.source not in stock.fleet_names)
        self.sources = tuple(ages.source for ages in every)
        self.pooled = tuple(
            (row, stock.ages.index(ages.ages[-1]))
            for row, ages in enumerate(every)
            if is_pooled(stock, ages.source, ages.ages)
        )
        self.years = range(min(ages.first_year for ages in every), stock.years.stop)
        rows = _inside([ages.years for ages in every], self.years)
        inside = rows[:, :, None] & _inside([ages.ages for ages in every], stock.ages)[:, None, :]
        self.sampled = _spread([ages.observed for ages in every], rows, False)[:, :, None] & inside
        values = _spread([ages.proportions for ages in every], inside, 0.0)
        self.proportions = jnp.where(self.sampled, values, 0.0)
        # The test is for "not zero" so that NaN and negative data spoil the fit.
        self.data = Logged.of(self.proportions, self.proportions != 0)
        sizes = [ages.sample_size for ages in every if ages.sample_size is not None]
        self.sample_size = _spread(sizes, rows, 1.0) if len(sizes) == len(every) else None

    def expected(self, stock: Stock, record: Year) -> Float[Array, "source year age"]:
        """Return the numbers that each composition samples, as `expected_at_age` does."""
        rows, fleets = rows_of("years", self.years, stock), stock.fleet_names
        by_fleet = dict(zip(fleets, jnp.unstack(record.catch_at_age, axis=1), strict=True))
        parts = [by_fleet[name][rows][None] for name in self.sources if name in fleets]
        gears = _surveys_named(stock, [name for name in self.sources if name not in fleets])
        if gears:
            selectivity = stack([gear.selectivity for gear in gears])[:, rows]
            parts.append(
                record.numbers_at(stock, [gear.period for gear in gears], rows) * selectivity
            )
        numbers = jnp.concatenate(parts).sum(axis=2)
        for row, column in self.pooled:
            numbers = numbers.at[row, :, column].set(numbers[row, :, column:].sum(axis=-1))
        return numbers


def stack(arrays: Sequence[Array]) -> Array:
    """Do what `jnp.stack` does, in two operations however many there are."""
    return jax.lax.concatenate(list(arrays), 0).reshape(len(arrays), *np.shape(arrays[0]))


def _surveys_named(stock: Stock, names: Sequence[str]) -> list[Survey]:
    return [stock.surveys[stock.survey_names.index(name)] for name in names]


def _periods(surveys: Sequence[Survey]) -> tuple[list[Period], np.ndarray]:
    """Return the distinct periods of the surveys, and `[survey, period]` flags as 1 or 0."""
    periods = list(dict.fromkeys(survey.period for survey in surveys))
    is_then = [[survey.period == period for period in periods] for survey in surveys]
    return periods, np.array(is_then, float)


def _inside(parts: Sequence[range], whole: range) -> np.ndarray:
    """Flag, as `[part, value]`, the years or ages of the `whole` that each part covers."""
    return np.array([np.isin(whole, part) for part in parts])


def _spread(arrays: Sequence[Array], inside: np.ndarray, otherwise: float) -> Array:
    """Return the values of the `arrays`, in order, at the places `inside`, else `otherwise`."""
    flat = [array if array.ndim == 1 else array.reshape(-1) for array in arrays]
    places = np.where(inside, inside.cumsum().reshape(inside.shape) - 1, inside.sum())
    values = jax.lax.concatenate([*flat, np.array([otherwise])], 0)
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def index_terms(indices: StackedIndices, scatter: Scatter, others: Array | None = None) -> Terms:
    """Return the negative log-likelihood of each index, under its name.

    An index with its own sd has half its weighted sum of squares.

    Args:
        others: By index, the term to use if it states no sd. If None, all such indices share one
            term, "indices", at the pooled variance that fits best.
    """
    names, known = [f"index {survey}" for survey in indices.surveys], np.array(indices.has_sd)
    if others is not None:
        return {tuple(names): jnp.where(known, scatter.squares / 2, others)}
    # An index without an sd gets the name "", which marks a term of zero.
    separate = tuple(name * has_sd for name, has_sd in zip(names, indices.has_sd, strict=True))
    pooled = Scatter(*(jnp.where(known, 0.0, part).sum(keepdims=True) for part in scatter))
    terms: Terms = {separate: jnp.where(known, scatter.squares / 2, 0.0)} if known.any() else {}
    return terms if known.all() else terms | {("indices",): pooled.concentrated()}
