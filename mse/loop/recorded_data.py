"""Keeping a stock's real data in a closed loop, and simulating later data on the same scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from mse.advice.allocation import yield_by_fleet
from operating_models import History, InputError, Monitoring, Observations, Stock, Year
from operating_models.checks import checked, position_of
from operating_models.engine.copying import with_fields
from operating_models.observation.expected_data import expected_at_age, window

SURVIVAL = "survival"


class Recorded(NamedTuple):
    """Real data, over the years and ages of each series of a loop. NaN where there are none."""

    catch: np.ndarray
    indices: dict[str, np.ndarray]
    ages: dict[str, np.ndarray]

    @classmethod
    def of(cls, data: Observations, monitoring: Monitoring, history: range) -> "Recorded":
        """The catches and the fleets' ages are those of the `history`. Surveys can be later."""

        def aligned(series: Any, values: Any, years: range) -> np.ndarray:
            table = pd.DataFrame(np.array(values, float), series.years)[np.asarray(series.observed)]
            return table.reindex(years).to_numpy()

        known: dict[str, Any] = {index.survey: index for index in data.indices}
        indices = {
            own.survey: aligned(known[own.survey], known[own.survey].values, own.years)[:, 0]
            for own in monitoring.indices
            if own.survey in known
        }
        known, ages = {own.source: own for own in data.compositions}, {}
        for own in (own for own in monitoring.compositions if own.source in known):
            real = known[own.source]
            columns = window(f"ages of {own.source!r}, to keep its real data:", own.ages, real.ages)
            ages[own.source] = aligned(real, real.proportions[:, columns], own.years)
        return cls(np.asarray(data.catch)[: len(history)], indices, ages)

    def scales(self, stock: Stock, monitoring: Monitoring, history: Year) -> "Scales":
        """Those at which one replicate's `history` of this `stock` best fits the real surveys."""
        shapes, levels = {}, {}
        for own in monitoring.compositions:
            if own.source in self.ages and own.source in stock.survey_names:
                years = range(own.years.start, min(own.years.stop, stock.years.stop))
                seen = expected_at_age(stock, history, own.source, years, own.ages)
                shares = seen / seen.sum(axis=1, keepdims=True)
                ratios = _mean_ratio(self.ages[own.source][: len(years)], shares)
                columns = window("ages", own.ages, stock.ages)
                shapes[own.source] = jnp.ones(len(stock.ages)).at[columns].set(ratios)
        stock = Scales(shapes, {}).applied_to(stock)
        for index in (own for own in monitoring.indices if own.survey in self.indices):
            years = range(index.years.start, min(index.years.stop, stock.years.stop))
            seen = index.catchability * index.seen(stock, history, years)
            seen *= 1.0 if index.bias is None else index.bias.known(years)
            levels[index.survey] = _mean_ratio(self.indices[index.survey][: len(years)], seen)
        return Scales(shapes, levels)

    def yields(self, stock: Stock, history: History) -> Array:
        """The recorded directed yield of each year, by weight.

        The `history` gives the mean weight of a catch in numbers, and any catch that is missing.
        """
        modelled = jax.vmap(yield_by_fleet)(history.years_alone(), stock.schedule())
        is_recorded = (self.catch > 0) & (history.catch > 0)
        return jnp.sum(modelled * jnp.where(is_recorded, self.catch / history.catch, 1.0), axis=1)

    def kept_at(self, row: Any, indices: dict[str, Array]) -> dict[str, Array]:
        """Yearly `indices`, with any real value of one `row`, counted from the end."""
        kept = dict(indices)
        for name in (name for name in indices if name in self.indices):
            real = jnp.asarray(self.indices[name])[row]
            kept[name] = kept[name].at[row].set(jnp.where(jnp.isnan(real), kept[name][row], real))
        return kept

    def kept_in(self, data: Observations) -> Observations:
        """Simulated `data`, with the real values in their place."""

        def kept(series: Any, name: str, real: Any) -> Any:
            if real is None:
                return series
            values = jnp.where(jnp.isnan(real), getattr(series, name), real)
            return with_fields(series, **{name: values})

        return with_fields(
            data,
            catch=jnp.concatenate([self.catch, data.catch[len(self.catch) :]]),
            indices=tuple(
                kept(own, "values", self.indices.get(own.survey)) for own in data.indices
            ),
            compositions=tuple(
                kept(own, "proportions", self.ages.get(own.source)) for own in data.compositions
            ),
        )


class Scales(NamedTuple):
    """By survey, multipliers of its selectivity at each age, and of its catchability."""

    shapes: dict[str, Array]
    levels: dict[str, Array]

    def applied_to(self, stock: Stock) -> Stock:
        """With those shapes."""
        return stock.with_selectivity(
            {
                name: stock.gear(name).selectivity * own[None, None]
                for name, own in self.shapes.items()
            }
        )


def _mean_ratio(observed: Any, expected: Array) -> Array:
    """Geometric, over the years in which both are above zero. 1 if there are none."""
    is_used = (observed > 0) & (expected > 0)
    logs = jnp.log(jnp.where(is_used, observed / expected, 1.0))
    return jnp.exp(logs.sum(axis=0) / jnp.maximum(is_used.astype(float).sum(axis=0), 1.0))


def sd_ratios(table: pd.DataFrame, stock: Stock, count: int) -> dict[str, np.ndarray]:
    """By source, each of `count` draws' sd over their median: `[draw]`, or `[draw, age]`."""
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
        wide = rows.fillna({"age": -1}).pivot(index="draw", columns="age", values="sd")
        checked(f"sd_draws of {source!r}", wide.reindex(table.draw.unique()), above=0)
        wide = wide / wide.median()
        ratios[str(source)] = wide.reindex(columns=stock.ages, fill_value=1.0).to_numpy()
        if -1 in wide:
            ratios[str(source)] = wide[-1].to_numpy()
    return ratios


def own_monitoring(
    monitoring: Monitoring, ages: range, levels: dict[str, Array], ratios: dict[str, Array]
) -> Monitoring:
    """With one replicate's catchabilities, and its ratios of sds."""
    indices = tuple(
        with_fields(
            own,
            sd=own.sd * jnp.mean(ratios[own.survey]) if own.survey in ratios else own.sd,
            catchability=own.catchability * levels.get(own.survey, 1.0),
        )
        for own in monitoring.indices
    )
    compositions = tuple(
        with_fields(
            own,
            sd=own.sd
            * jnp.broadcast_to(ratios[own.source], len(ages))[window("ages", own.ages, ages)],
        )
        if own.sd is not None and own.source in ratios
        else own
        for own in monitoring.compositions
    )
    return with_fields(monitoring, indices=indices, compositions=compositions)
