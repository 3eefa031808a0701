"""Keeping a stock's real data in a closed loop, and simulating later data on the same scale."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Scalar

from operating_models import (
    AgeComposition,
    AgeSampling,
    History,
    Index,
    IndexSampling,
    InputError,
    Monitoring,
    Observations,
    Stock,
    Year,
)
from operating_models.checks import checked, position_of
from operating_models.engine.copying import with_fields
from operating_models.observation.ages import expected_at_age
from operating_models.observation.records import Records, stacked_by_kind
from operating_models.observation.windows import window

SURVIVAL = "survival"  # the source in `sd_draws` that is the error in survival
_ALL_AGES = -1  # stands for the age of an sd that has none


class Recorded(NamedTuple):
    """Real data, over the years and ages of each series of a loop. NaN where there are none.

    Attributes:
        indices: By survey.
        ages: The proportions at age, by fleet or survey.
        records: The other kinds of data, in the years of the history.
    """

    catch: Float[np.ndarray, "past_year fleet"]
    indices: dict[str, Float[np.ndarray, " year"]]
    ages: dict[str, Float[np.ndarray, "year age"]]
    records: tuple[Records, ...]

    @classmethod
    def of(cls, data: Observations, monitoring: Monitoring, history: range) -> "Recorded":
        """Return the real `data` that a loop keeps. Only surveys may follow its `history`."""
        real_indices = {index.survey: index for index in data.indices}
        indices = {
            sampling.survey: _in_years(real, real.values, sampling.years)[:, 0]
            for sampling in monitoring.indices
            if (real := real_indices.get(sampling.survey))
        }
        real_ages, ages = {sample.source: sample for sample in data.compositions}, {}
        for sampling in monitoring.compositions:
            if sample := real_ages.get(sampling.source):
                label = f"ages of {sampling.source!r}, to keep its real data:"
                proportions = sample.proportions[:, window(label, sampling.ages, sample.ages)]
                ages[sampling.source] = _in_years(sample, proportions, sampling.years)
        records = tuple(table.among(np.isin(table.year, history)) for table in data.records)
        return cls(np.asarray(data.catch)[: len(history)], indices, ages, records)

    def scales(self, stock: Stock, monitoring: Monitoring, history: Year) -> "SurveyScales":
        """Return the scales at which one replicate's `history` best fits the real surveys."""
        shapes, levels = {}, {}
        for ages in monitoring.compositions:
            if ages.source in self.ages and ages.source in stock.survey_names:
                years = range(ages.years.start, min(ages.years.stop, stock.years.stop))
                seen = expected_at_age(stock, history, ages.source, years, ages.ages)
                shares = seen / seen.sum(axis=1, keepdims=True)
                ratios = _mean_ratio(self.ages[ages.source][: len(years)], shares)
                columns = window("ages", ages.ages, stock.ages)
                shapes[ages.source] = jnp.ones(len(stock.ages)).at[columns].set(ratios)
        stock = SurveyScales(shapes, {}).applied_to(stock)
        for index in (index for index in monitoring.indices if index.survey in self.indices):
            years = range(index.years.start, min(index.years.stop, stock.years.stop))
            seen = index.catchability * index.seen(stock, history, years)
            seen *= 1.0 if index.bias is None else index.bias.known(years)
            levels[index.survey] = _mean_ratio(self.indices[index.survey][: len(years)], seen)
        return SurveyScales(shapes, levels)

    def directed_catch(self, stock: Stock, history: History) -> Float[Array, " past_year"]:
        """Return the weight of the directed fleets' recorded catch in each year.

        The `history` gives the mean weight of a catch in numbers, and any catch that is missing.
        """
        modelled = history.limited_catch(stock.schedule())
        is_recorded = (self.catch > 0) & (history.catch > 0)
        return jnp.sum(modelled * jnp.where(is_recorded, self.catch / history.catch, 1.0), axis=1)

    def kept_at(self, row: Array, indices: dict[str, Array]) -> dict[str, Array]:
        """Return the simulated `indices` with any real value put in the year at `row`.

        Args:
            row: The year's position, counted back from the end of the loop.
        """
        kept = dict(indices)
        for name in (name for name in indices if name in self.indices):
            real = jnp.asarray(self.indices[name])[row]
            kept[name] = kept[name].at[row].set(jnp.where(jnp.isnan(real), kept[name][row], real))
        return kept

    def kept_in(self, data: Observations, first_year: int) -> Observations:
        """Return simulated `data` with the real values in their place.

        Args:
            first_year: The first projected year.
        """

        def real_or(simulated: Array, real: np.ndarray | None) -> Array:
            return simulated if real is None else jnp.where(jnp.isnan(real), simulated, real)

        real_kinds = {type(table) for table in self.records}
        simulated = [
            table.among(np.array(table.year) >= first_year) if type(table) in real_kinds else table
            for table in data.records
        ]
        return with_fields(
            data,
            catch=jnp.concatenate([self.catch, data.catch[len(self.catch) :]]),
            indices=tuple(
                with_fields(index, values=real_or(index.values, self.indices.get(index.survey)))
                for index in data.indices
            ),
            compositions=tuple(
                with_fields(ages, proportions=real_or(ages.proportions, self.ages.get(ages.source)))
                for ages in data.compositions
            ),
            records=stacked_by_kind([*self.records, *simulated]),
        )


class SurveyScales(NamedTuple):
    """What puts one replicate's simulated surveys on the scale of the real ones.

    Attributes:
        shapes: By survey, multipliers of its selectivity at each age.
        levels: By survey, a multiplier of its catchability.
    """

    shapes: dict[str, Float[Array, " age"]]
    levels: dict[str, Scalar]

    def applied_to(self, stock: Stock) -> Stock:
        """Return `stock` with its surveys' selectivity multiplied by those shapes."""
        return stock.with_selectivity(
            {
                name: stock.gear(name).selectivity * shape[None, None]
                for name, shape in self.shapes.items()
            }
        )


def _in_years(series: Index | AgeComposition, values: Array, years: range) -> np.ndarray:
    """Return a series' values with a row for each of these years, and NaN where it has none."""
    table = pd.DataFrame(np.array(values, float), series.years)[np.asarray(series.observed)]
    return table.reindex(years).to_numpy()


def _mean_ratio(observed: np.ndarray, expected: Array) -> Array:
    """Return the geometric mean ratio, over the years in which both are above zero, or else 1."""
    is_used = (observed > 0) & (expected > 0)
    logs = jnp.log(jnp.where(is_used, observed / expected, 1.0))
    return jnp.exp(logs.sum(axis=0) / jnp.maximum(is_used.astype(float).sum(axis=0), 1.0))


def sd_ratios(table: pd.DataFrame, stock: Stock, count: int) -> dict[str, np.ndarray]:
    """Return, by source, each draw's sd over the median of all draws: `[draw]` or `[draw, age]`.

    Args:
        table: The loop's `sd_draws`, with the columns `draw`, `source`, `age` and `sd`.
        count: How many parameter draws the truth has, which the table must match.
    """
    if missing := [name for name in ("draw", "source", "age", "sd") if name not in table]:
        raise InputError(f"sd_draws: has no column {missing[0]!r}")
    if table.draw.nunique() != count:
        raise InputError(f"sd_draws: has {table.draw.nunique()} draws, but the truth has {count}")
    if table.duplicated(["draw", "source", "age"]).any():
        raise InputError("sd_draws: a draw, source and age is given twice")
    ratios = {}
    for source, rows in table.groupby("source", sort=False):
        position_of(
            "source in sd_draws:", str(source), [SURVIVAL, *stock.fleet_names, *stock.survey_names]
        )
        wide = rows.fillna({"age": _ALL_AGES}).pivot(index="draw", columns="age", values="sd")
        checked(f"sd_draws of {source!r}", wide.reindex(table.draw.unique()), above=0)
        wide = wide / wide.median()
        ratios[str(source)] = wide.reindex(columns=stock.ages, fill_value=1.0).to_numpy()
        if _ALL_AGES in wide:
            ratios[str(source)] = wide[_ALL_AGES].to_numpy()
    return ratios


def replicate_monitoring(
    monitoring: Monitoring, ages: range, levels: dict[str, Array], ratios: dict[str, Array]
) -> Monitoring:
    """Return the monitoring with one replicate's catchabilities and sds of observation.

    Args:
        levels: By survey, a multiplier of its catchability.
        ratios: By fleet or survey, a multiplier of its sd: one number, or one for each of `ages`.
    """

    def scaled_index(index: IndexSampling) -> IndexSampling:
        sd = index.sd * jnp.mean(ratios[index.survey]) if index.survey in ratios else index.sd
        catchability = index.catchability * levels.get(index.survey, 1.0)
        return with_fields(index, sd=sd, catchability=catchability)

    def scaled_ages(sampling: AgeSampling) -> AgeSampling:
        if sampling.sd is None or sampling.source not in ratios:
            return sampling
        by_age = jnp.broadcast_to(ratios[sampling.source], len(ages))
        return with_fields(sampling, sd=sampling.sd * by_age[window("ages", sampling.ages, ages)])

    return with_fields(
        monitoring,
        indices=tuple(map(scaled_index, monitoring.indices)),
        compositions=tuple(map(scaled_ages, monitoring.compositions)),
    )
