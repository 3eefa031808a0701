"""A real stock over the years that the state-space model covers."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from estimators.at_age import in_all_years
from estimators.state_space.layout import first_aged_year
from estimators.state_space.options import Options
from estimators.state_space.series import (
    UNAGED,
    Series,
    has_unaged_catch,
    logs_of,
    series_of,
    unaged_catch,
)
from operating_models import InputError, Stock, StockData
from operating_models.checks import listing
from operating_models.readers.building import catch_table, composition_of, index_of
from operating_models.readers.further_tables import NO_CATCH
from operating_models.stock import span

AVERAGED_YEARS = 5  # the last ones, whose mean biology stands in where there is none
_BIOLOGY = "natural_mortality", "weight", "maturity", "fecundity"


def usual_settings(data: StockData) -> dict[str, Any]:
    """SAM's defaults, where those depend on the catches."""
    stock, observations = data.stock, data.observations
    if len(stock.groups) > 1 or {*stock.fleet_names} - {own.source for own in data.compositions}:
        return {}
    caught = np.exp(logs_of(stock, [], observations))
    is_caught = ~np.isnan(caught).all(axis=0)
    if not is_caught.any():
        return {}
    states = np.where(
        is_caught, np.minimum(is_caught.cumsum() - 1, max(is_caught.sum() - 2, 0)), -1
    )
    means = np.nansum(caught, axis=0) / np.maximum((~np.isnan(caught)).sum(axis=0), 1)
    younger, older = (np.cumsum(own) / means.sum() >= 0.25 for own in (means, means[::-1]))
    ages = [stock.ages[int(np.argmax(younger))], stock.ages[-1 - int(np.argmax(older))]]
    settings: dict[str, Any] = {"f_states": states.tolist(), "mean_f_ages": ages}
    if not stock.has_plus_group:
        settings["has_plus_group"] = False
    if data.catch_sd is not None and has_unaged_catch(stock, observations):
        stated = data.catch_sd[unaged_catch(stock, observations) > 0]
        settings["unaged_catch_sd"] = float(np.median(stated))
    if "outer_indices" in data.tables and data.tables["outer_indices"].year.min() < stock.years[0]:
        settings["first_year"] = int(data.tables["outer_indices"].year.min())
    return settings


def for_state_space(data: StockData, options: Options) -> StockData:
    """From the first catch at age to the last survey. Surveys see what they are fitted to."""
    stock, tables = data.stock, dict(data.tables)
    is_from_sam = data.format == "Lowestoft" or "sam" in data.assessment
    series_of(stock, options.model_copy(update={"series": {}}), data)  # it refuses unaged fleets
    biology, outer = tables.pop("outer_biology", None), tables.pop("outer_indices", None)
    known = [*stock.years, *([] if biology is None else biology.year)]
    first = first_aged_year(stock, data) if options.first_year is None else options.first_year
    years = range(int(np.clip(first, min(known), max(known) - 1)), max(known) + 1)
    warnings = [text for text in data.warnings if "Only the state-space model uses" not in text]
    if years[0] > stock.years[0]:
        warnings.append(f"The state-space model covers only {span(years)}, from the first ages.")

    def rows(values: Any, blank: float) -> np.ndarray:
        """From the stock's years to the new ones."""
        spread = np.full((len(years), *np.shape(values)[1:]), blank)
        spread[np.isin(years, stock.years)] = np.asarray(values)[np.isin(stock.years, years)]
        return spread

    recorded = {index.survey: index for index in data.indices}
    indices = []
    for name in stock.survey_names:
        values = np.full(len(years), np.nan)
        if (index := recorded.get(name)) is not None:
            values = rows(in_all_years(stock, index, index.values[:, None], np.nan)[:, 0], np.nan)
        if outer is not None:
            own = outer[(outer.survey == name) & outer.year.isin(years)]
            values[own.year - years[0]] = own.value
        indices += [] if np.isnan(values).all() else [index_of(name, years, values)]
    compositions = []
    for ages in data.compositions:
        amounts, sizes = rows(in_all_years(stock, ages, ages.proportions, 0.0), 0.0), None
        if ages.sample_size is not None and not is_from_sam:
            sizes = rows(in_all_years(stock, ages, ages.sample_size[:, None], 1.0)[:, 0], 1.0)
        if amounts.any():
            compositions.append(composition_of(ages.source, years, ages.first_age, amounts, sizes))
    added = [year for year in years if year not in stock.years]
    if is_from_sam:  # to SAM a zero is a missing value
        unknown = tables.get("missing_catch", {}).get("year", [])
        added += sorted({*data.catch.index[~data.catch.any(axis=1)]} - {*unknown})
    if added:
        cells = pd.MultiIndex.from_product([added, stock.ages], names=["year", "age"])
        tables["missing_catch"] = pd.concat(
            [tables.get("missing_catch"), cells.to_frame(index=False)], ignore_index=True
        )
        warnings += [NO_CATCH] * (NO_CATCH not in warnings)
    longer = _over(stock, years, biology)
    prepared = dataclasses.replace(
        data,
        stock=longer,
        catch=catch_table(longer, list(rows(data.catch, 0.0).T)),
        indices=tuple(indices),
        compositions=tuple(compositions),
        catch_sd=None,
        conditioned=None,
        assessment={key: value for key, value in data.assessment.items() if key != "sam"},
        tables=tables,
        notes=data.notes if data.format != "Lowestoft" else "",
    )
    series = series_of(longer, options, prepared.observations)
    _check_catches_are_used(prepared, series)
    warnings += _passed_over(data, prepared, series)
    fitted = dataclasses.replace(_as_fitted(longer, series), has_plus_group=options.has_plus_group)
    return dataclasses.replace(prepared, stock=fitted, warnings=tuple(warnings))


def _check_catches_are_used(data: StockData, series: list[Series]) -> None:
    """One fleet's catch without ages is fitted as a total, which several fleets do not have."""
    is_unaged = unaged_catch(data.stock, data.observations).any(axis=1)
    if is_unaged.any() and all(one.name != UNAGED for one in series):
        raise InputError(
            "a state-space model adds the fleets' catches at age together, but some have no ages "
            f"in {listing([*map(str, data.catch.index[is_unaged])])}. Add their ages, or merge the "
            "fleets, or use the conventional model"
        )


def _over(stock: Stock, years: range, biology: pd.DataFrame | None) -> Stock:
    """Outside its own years it has that `biology`, and the mean of the nearest catch weights."""
    nearest = np.clip(np.array(years) - stock.years[0], 0, len(stock.years) - 1)
    moved = jax.tree.map(lambda own: np.array(own[nearest]) if np.ndim(own) > 1 else own, stock)
    changes = {name: getattr(moved, name) for name in _BIOLOGY}
    changes["fishing_before_spawning"] = stock.share_before_spawning[nearest]
    if biology is not None:
        own = biology[biology.year.isin(years) & biology.age.isin(stock.ages)]
        for name, values in changes.items():
            values[own.year - years[0], 0, own.age - stock.ages[0]] = own[name]
    if np.all(changes["fishing_before_spawning"][changes["maturity"] > 0] == stock.spawning_time):
        changes["fishing_before_spawning"] = None
    is_later, fleets = np.array(years) > stock.years[-1], []
    earliest = min(fleet.first_year or 0 for fleet in stock.fleets)
    for fleet in moved.fleets:
        recent = fleet.weight[~is_later][-max(AVERAGED_YEARS - is_later.sum(), 1) :]
        fleet.weight[is_later] = recent.mean(axis=0)
        first = years[0] if fleet.first_year == earliest else max(fleet.first_year, years[0])
        fleets.append(dataclasses.replace(fleet, first_year=first))
    return dataclasses.replace(moved, years=years, fleets=fleets, **changes)


def _as_fitted(stock: Stock, series: list[Series]) -> Stock:
    """So that data which are simulated from the fit are of the same things."""
    surveys = {survey.name: survey for survey in stock.surveys}
    for own in filter(lambda one: one.is_survey, series):
        name, changes = own.indices[-1], dict[str, Any]()
        if name is None:
            continue
        if own.is_composed:
            changes = {"plus_age": own.ages[-1]} if own.ages and own.options.plus_group else {}
        elif own.ages is not None and own.options.plus_group:
            changes = {"selectivity": 1.0 * (np.array(stock.ages) >= own.ages[-1])}
        elif own.options.follows in ("biomass", "numbers"):
            unit = "weight" if own.options.follows == "biomass" else "numbers"
            changes = {"selectivity": 1.0, "unit": unit, "weight": None}
        elif surveys[name].unit == "ssb" and np.all(surveys[name].selectivity == 1):
            changes = {"timing": stock.spawning_time, "duration": 0.0}
        surveys[name] = dataclasses.replace(surveys[name], **changes)
    return dataclasses.replace(stock, surveys=tuple(surveys.values()))


def _passed_over(data: StockData, prepared: StockData, series: list[Series]) -> list[str]:
    stock, sentences = prepared.stock, []
    if data.format != "Lowestoft" and (
        data.catch_sd is not None
        or any(own.sd is not None for own in data.indices)
        or any(own.sample_size is not None for own in data.compositions)
    ):
        sentences.append(
            "The state-space model estimates its errors itself. It uses no stated CV, and a sample "
            "size only where the ages are counts of that many fish."
        )
    aged = {own.source: own for own in prepared.compositions}
    for index in (own for own in prepared.indices if own.survey in aged):
        sampled = np.array(aged[index.survey].years)[aged[index.survey].observed]
        if lost := [
            str(own) for own in np.array(index.years)[index.observed] if own not in sampled
        ]:
            sentences.append(
                f"Index {index.survey!r} lacks ages in {listing(lost)}, which are unused."
            )
    for name in sorted(aged.keys() - {*stock.fleet_names, *(own.name for own in series)}):
        sentences.append(f"The ages of {name!r} have no index, so are not used.")
    if len(stock.fleets) > 1:
        sentences.append(
            "All fleets' catches at age are added together, and F is divided among the fleets as "
            "those catches are."
        )
    return sentences
