"""A real stock over the years that the state-space model covers."""

import dataclasses

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from estimators.at_age import in_all_years
from estimators.deaths import deaths_by_fleet
from estimators.state_space.layout import first_aged_year
from estimators.state_space.options import StateSpaceOptions
from estimators.state_space.series import (
    UNAGED,
    DataSeries,
    catch_at_age,
    check_fleets_have_ages,
    has_unaged_catch,
    series_of,
    unaged_catch,
)
from operating_models import AgeComposition, Index, InputError, Stock, StockData, Survey
from operating_models.checks import listing
from operating_models.readers.building import catch_table, composition_of, index_of
from operating_models.readers.further_tables import NO_CATCH
from operating_models.stock import span

AVERAGED_YEARS = 5  # the last ones, whose mean biology stands in where there is none
_BIOLOGY = "natural_mortality", "weight", "maturity", "fecundity"


def usual_settings(data: StockData) -> dict[str, object]:
    """Return those of SAM's defaults that depend on the data, as options of the model.

    Each age that is ever caught has an F state, and the last two share. Mean F is over the ages
    that make up the middle half of the catch in numbers. The result is empty if the stock has
    several groups, a fleet without ages, or no catch at age.
    """
    stock, observations = data.stock, data.observations
    if len(stock.groups) > 1 or {*stock.fleet_names} - {ages.source for ages in data.compositions}:
        return {}
    catch = catch_at_age(stock, observations, deaths_by_fleet(stock, observations))
    years_caught = (catch > 0).sum(axis=0)
    if not (is_caught := years_caught > 0).any():
        return {}
    states = np.minimum(is_caught.cumsum() - 1, max(is_caught.sum() - 2, 0))
    means = np.where(catch > 0, catch, 0.0).sum(axis=0) / np.maximum(years_caught, 1)
    # Counting from each end, the first age at which a quarter of the mean catch is reached.
    from_youngest, from_oldest = (
        int(np.argmax(np.cumsum(ordered) / means.sum() >= 0.25)) for ordered in (means, means[::-1])
    )
    settings: dict[str, object] = {
        "f_states": np.where(is_caught, states, -1).tolist(),
        "mean_f_ages": [stock.ages[from_youngest], stock.ages[-1 - from_oldest]],
    }
    if not stock.has_plus_group:
        settings["has_plus_group"] = False
    if data.catch_sd is not None and has_unaged_catch(stock, observations):
        stated = data.catch_sd[unaged_catch(stock, observations) > 0]
        settings["unaged_catch_sd"] = float(np.median(stated))
    if "outer_indices" in data.tables and data.tables["outer_indices"].year.min() < stock.years[0]:
        settings["first_year"] = int(data.tables["outer_indices"].year.min())
    return settings


def for_state_space(data: StockData, options: StateSpaceOptions) -> StockData:
    """Return the stock and its data from the first catch at age to the last survey.

    The tables "outer_indices" and "outer_biology", of years without catches, are taken in. The
    stock's surveys are changed to see what their indices are fitted to.
    """
    stock, tables = data.stock, dict(data.tables)
    check_fleets_have_ages(stock, data.observations)
    biology, outer_indices = tables.pop("outer_biology", None), tables.pop("outer_indices", None)
    known = [*stock.years, *([] if biology is None else biology.year)]
    first = options.first_year
    if first is None:
        first = first_aged_year(stock, data.observations)
    years = range(int(np.clip(first, min(known), max(known) - 1)), max(known) + 1)

    warnings = [text for text in data.warnings if "Only the state-space model uses" not in text]
    if years[0] > stock.years[0]:
        warnings.append(f"The state-space model covers only {span(years)}, from the first ages.")
    if unknown := _more_years_of_missing_catch(data, years):
        cells = pd.MultiIndex.from_product([unknown, stock.ages], names=["year", "age"])
        tables["missing_catch"] = pd.concat(
            [tables.get("missing_catch"), cells.to_frame(index=False)], ignore_index=True
        )
        if NO_CATCH not in warnings:
            warnings.append(NO_CATCH)

    modelled = _stock_over(stock, years, biology)
    prepared = dataclasses.replace(
        data,
        stock=modelled,
        catch=catch_table(modelled, list(_in_years(stock, years, data.catch, 0.0).T)),
        indices=_indices_over(data, years, outer_indices),
        compositions=_compositions_over(data, years),
        catch_sd=None,
        conditioned=None,
        assessment={key: value for key, value in data.assessment.items() if key != "sam"},
        tables=tables,
        notes=data.notes if data.format != "Lowestoft" else "",
    )
    all_series = series_of(modelled, options, prepared.observations)
    _check_catches_are_used(prepared, all_series)
    warnings += _unused_data_warnings(data, prepared, all_series)
    as_fitted = dataclasses.replace(
        modelled,
        surveys=_surveys_as_fitted(modelled, all_series),
        has_plus_group=options.has_plus_group,
    )
    return dataclasses.replace(prepared, stock=as_fitted, warnings=tuple(warnings))


def _is_from_sam(data: StockData) -> bool:
    """Return whether the data are in files that SAM reads, and so follow its conventions."""
    return data.format == "Lowestoft" or "sam" in data.assessment


def _more_years_of_missing_catch(data: StockData, years: range) -> list[int]:
    """Return the modelled `years` whose catch is unknown, but is not yet listed as missing.

    They are those outside the stock's own years, and in SAM's files any whose catch is zero.
    """
    missing = [year for year in years if year not in data.stock.years]
    if _is_from_sam(data):
        listed = data.tables.get("missing_catch", {}).get("year", [])
        missing += sorted({*data.catch.index[~data.catch.any(axis=1)]} - {*listed})
    return missing


def _in_years(stock: Stock, years: range, values: ArrayLike, blank: float) -> np.ndarray:
    """Return values by the stock's years as ones by other `years`, with `blank` in new years."""
    moved = np.full((len(years), *np.shape(values)[1:]), blank)
    moved[np.isin(years, stock.years)] = np.asarray(values)[np.isin(stock.years, years)]
    return moved


def _indices_over(data: StockData, years: range, outer: pd.DataFrame | None) -> tuple[Index, ...]:
    """Return the indices that have values in these years.

    `outer` has the `survey`, `year` and `value` of any indices from years without catches.
    """
    stock, recorded, indices = data.stock, {index.survey: index for index in data.indices}, []
    for name in stock.survey_names:
        values = np.full(len(years), np.nan)
        if (index := recorded.get(name)) is not None:
            yearly = in_all_years(stock, index, index.values[:, None], np.nan)[:, 0]
            values = _in_years(stock, years, yearly, np.nan)
        if outer is not None:
            rows = outer[(outer.survey == name) & outer.year.isin(years)]
            values[rows.year - years[0]] = rows.value
        if not np.isnan(values).all():
            indices.append(index_of(name, years, values))
    return tuple(indices)


def _compositions_over(data: StockData, years: range) -> tuple[AgeComposition, ...]:
    """Return the age compositions that have fish in these years. SAM's have no sample size."""
    stock, compositions = data.stock, []
    for ages in data.compositions:
        amounts = _in_years(stock, years, in_all_years(stock, ages, ages.proportions, 0.0), 0.0)
        sizes = None
        if ages.sample_size is not None and not _is_from_sam(data):
            yearly = in_all_years(stock, ages, ages.sample_size[:, None], 1.0)[:, 0]
            sizes = _in_years(stock, years, yearly, 1.0)
        if amounts.any():
            compositions.append(composition_of(ages.source, years, ages.first_age, amounts, sizes))
    return tuple(compositions)


def _check_catches_are_used(data: StockData, all_series: list[DataSeries]) -> None:
    """Refuse a catch without ages, unless it is of the only fleet and so is fitted as a total."""
    is_unaged = unaged_catch(data.stock, data.observations).any(axis=1)
    if is_unaged.any() and all(series.name != UNAGED for series in all_series):
        raise InputError(
            "a state-space model adds the fleets' catches at age together, but some have no ages "
            f"in {listing([*map(str, data.catch.index[is_unaged])])}. Add their ages, or merge the "
            "fleets, or use the conventional model"
        )


def _stock_over(stock: Stock, years: range, biology: pd.DataFrame | None) -> Stock:
    """Return the stock over other years.

    A new year has its rows of `biology`, or else the nearest year's. A later year's catch weights
    are the mean of those that the last five modelled years have.
    """
    nearest = np.clip(np.array(years) - stock.years[0], 0, len(stock.years) - 1)
    moved = jax.tree.map(lambda leaf: np.array(leaf[nearest]) if np.ndim(leaf) > 1 else leaf, stock)
    changes = {name: getattr(moved, name) for name in _BIOLOGY}
    changes["fishing_before_spawning"] = stock.share_before_spawning[nearest]
    if biology is not None:
        rows = biology[biology.year.isin(years) & biology.age.isin(stock.ages)]
        for name, values in changes.items():
            values[rows.year - years[0], 0, rows.age - stock.ages[0]] = rows[name]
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


def _surveys_as_fitted(stock: Stock, all_series: list[DataSeries]) -> tuple[Survey, ...]:
    """Return the surveys as the options have them, so that simulated data are of the same fish."""
    surveys = {survey.name: survey for survey in stock.surveys}
    for series in all_series:
        if series.is_survey and (name := series.indices[-1]) is not None:
            surveys[name] = _survey_as_fitted(stock, surveys[name], series)
    return tuple(surveys.values())


def _survey_as_fitted(stock: Stock, survey: Survey, series: DataSeries) -> Survey:
    """Return the survey of a series' last index, changed to see the fish that the model fits.

    That is a plus group, the total biomass or numbers that the option `follows` names, or SSB at
    the time of spawning. Any other survey is returned as it is.
    """
    if series.ages is not None and series.options.plus_group:
        if series.is_composed:
            return dataclasses.replace(survey, plus_age=series.ages[-1])
        is_selected = np.array(stock.ages) >= series.ages[-1]
        return dataclasses.replace(survey, selectivity=1.0 * is_selected)
    if series.is_composed:
        return survey
    if series.options.follows == "biomass":
        return dataclasses.replace(survey, selectivity=1.0, unit="weight", weight=None)
    if series.options.follows == "numbers":
        return dataclasses.replace(survey, selectivity=1.0, unit="numbers", weight=None)
    if survey.unit == "ssb" and np.all(survey.selectivity == 1):
        return dataclasses.replace(survey, timing=stock.spawning_time, duration=0.0)
    return survey


def _unused_data_warnings(
    data: StockData, prepared: StockData, all_series: list[DataSeries]
) -> list[str]:
    """Return a sentence for each part of the recorded `data` that the model does not fit."""
    stock, sentences = prepared.stock, []
    if data.format != "Lowestoft" and (
        data.catch_sd is not None
        or any(index.sd is not None for index in data.indices)
        or any(ages.sample_size is not None for ages in data.compositions)
    ):
        sentences.append(
            "The state-space model estimates its errors itself. It uses no stated CV, and a sample "
            "size only where the ages are counts of that many fish."
        )
    samples = {ages.source: ages for ages in prepared.compositions}
    for index in prepared.indices:
        if (ages := samples.get(index.survey)) is None:
            continue
        aged_years = np.array(ages.years)[ages.observed]
        if (lost := np.setdiff1d(np.array(index.years)[index.observed], aged_years)).size:
            sentences.append(
                f"Index {index.survey!r} lacks ages in {listing([*map(str, lost)])}, which are "
                "unused."
            )
    used = {*stock.fleet_names, *(series.name for series in all_series)}
    for name in sorted(samples.keys() - used):
        sentences.append(f"The ages of {name!r} have no index, so are not used.")
    if len(stock.fleets) > 1:
        sentences.append(
            "All fleets' catches at age are added together, and F is divided among the fleets as "
            "those catches are."
        )
    return sentences
