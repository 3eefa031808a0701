"""From each series' options to the arrays that predict its columns and weigh their errors."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from estimators.state_space.design import ALIVE, CAUGHT, FISHING, Columns, Correlated, Tags
from estimators.state_space.options import Options
from estimators.state_space.parameters import NONE, Parameters
from estimators.state_space.series import CATCH, UNAGED, Series
from operating_models import InputError, Stock
from operating_models.checks import naming, position_of
from operating_models.observation.expected_data import is_pooled, survey_weights
from operating_models.stock import span

_OPTIONAL = {"power_key": NONE, "extra_key": NONE, "link_key": NONE, "heavy_tails": 0.0}


def labels_for(key: str, given: Any, usual: list[Any]) -> list[Any]:
    """Those `given`, which must be as many as the `usual` ones."""
    if given is not None and len(given) != len(usual):
        raise InputError(f"{key}: has {len(given)} values, but needs {len(usual)}")
    return usual if given is None else given


def columns_of(
    stock: Stock,
    options: Options,
    series: list[Series],
    parameters: Parameters,
    is_fished: np.ndarray,
    weights: pd.DataFrame | None,
) -> Columns:
    """Over the years of `stock`. New parameters are added to `parameters`."""
    for name in () if weights is None else weights.series.unique():
        position_of("series in the weights:", name, [own.name for own in series])
    parts = []
    for own in series:
        with naming("series", own.name):
            if own.name == UNAGED:
                parts.append(_unaged_catch(stock, options.unaged_catch_sd))
                continue
            part = _measured(stock, options, own) | _levels(stock, options, own, parameters)
            part |= _errors(stock, own, parameters, is_fished, weights)
        parts.append(part)
    joined: dict[str, Any] = {
        name: np.concatenate([own[name] for own in parts], axis=min(first.ndim - 1, 1))
        for name, first in parts[0].items()
    }
    joined |= {name: None for name, off in _OPTIONAL.items() if (joined[name] == off).all()}
    return Columns(**joined)


def _unaged_catch(stock: Stock, sd: float) -> dict[str, np.ndarray]:
    """The column of the one fleet's total catch, which has no parameters."""
    fleet, yearly = stock.fleets[0], np.ones((len(stock.years), 1))
    counted, discarded = dataclasses.replace(fleet, selectivity=1.0).caught_and_discarded()
    worth = fleet.weight if fleet.catch_unit == "weight" else 1.0
    weights = worth * counted / np.where(counted > 0, counted + discarded, 1.0)
    single = {"measure": CAUGHT, "age": 0, "timing": 0.0, "is_spawning": 0.0, "level_sign": 1.0}
    single |= {"power_key": NONE, "heavy_tails": 0.0}
    keys = "level_key", "sd_key", "extra_key", "link_key"
    return {
        **{name: np.array([value]) for name, value in single.items()},
        **dict.fromkeys(keys, np.full(yearly.shape, NONE)),
        "sd_offset": np.log(sd) * yearly,
        "weights": np.asarray(weights),
    }


def _measured(stock: Stock, options: Options, own: Series) -> dict[str, np.ndarray]:
    shape, ages = (len(stock.years), own.width, len(stock.ages)), np.array(stock.ages)
    measure, timing, is_spawning, weights = CAUGHT, 0.0, False, np.zeros(shape)
    if own.ages is not None:
        if own.options.follows is not None:
            raise InputError("follows is for an index without ages")
        weights[:] = np.array(own.ages)[:, None] == ages
    if own.name != CATCH:
        gears: Any = [stock.gear(name) for name in own.indices if name is not None]
        measure, timing = ALIVE, gears[0].timing + gears[0].duration / 2
        if len({(gear.timing, gear.duration) for gear in gears}) > 1:
            raise InputError("its ages must all be surveyed at one time of year")
    if own.name != CATCH and own.ages is None:
        weights[:] = survey_weights(stock, gears[0].name, stock.years)
        follows = own.options.follows
        if follows is None and gears[0].unit == "ssb" and np.all(gears[0].selectivity == 1):
            follows = "ssb"
        if follows == "ssb":
            weights[:], timing, is_spawning = stock.fecundity, stock.spawning_time, True
        elif follows == "catch":
            weights[:], measure = np.mean([fleet.weight for fleet in stock.fleets], axis=0), CAUGHT
        elif follows == "mean-f":
            first, last = mean_f_ages(stock, options)
            weights[:], measure = ((ages >= first) & (ages <= last)) / (last - first + 1), FISHING
        elif follows is not None:
            weights[:] = stock.weight if follows == "biomass" else 1.0
    elif own.name != CATCH and not own.is_composed:
        for column, name in enumerate(own.indices):
            if name is not None:
                weights[:, column] = survey_weights(stock, name, stock.years)[:, 0]
    if own.ages is not None and (plus_group := own.options.plus_group) is not None:
        if own.ages[-1] == ages[-1] and plus_group != options.has_plus_group:
            raise InputError("it reaches the last age, so plus_group must agree with the stock's")
        weights[:, -1] = ages >= own.ages[-1] if plus_group else ages == own.ages[-1]
    if own.is_composed and own.ages and is_pooled(stock, own.name, own.ages):
        weights[:, -1] = ages >= own.ages[-1]
    repeated = {"measure": measure, "timing": timing, "is_spawning": float(is_spawning)}
    return {name: np.full(own.width, value) for name, value in repeated.items()} | {
        "age": np.argmax(weights.any(axis=0), axis=1),
        "weights": weights,
    }


def mean_f_ages(stock: Stock, options: Options) -> tuple[int, int]:
    """Those given, or else all."""
    first, last = options.mean_f_ages or (stock.ages[0], stock.ages[-1])
    if not stock.ages[0] <= first <= last <= stock.ages[-1]:
        raise InputError(f"mean_f_ages: must be a first and a last age within {span(stock.ages)}")
    return first, last


def _keys(kind: str, key: str, usual: Any, own: Series, parameters: Parameters) -> np.ndarray:
    labels = labels_for(key, getattr(own.options, key), np.broadcast_to(usual, own.width).tolist())
    return parameters.labelled(kind, own.name, labels, own.ages or [None])


def _levels(
    stock: Stock, options: Options, own: Series, parameters: Parameters
) -> dict[str, np.ndarray]:
    keys = np.full((len(stock.years), own.width), NONE)
    if own.name != CATCH:
        usual = np.minimum(np.arange(own.width), max(own.width - 2, 0))
        keys[:] = _keys("q", "catchabilities", usual, own, parameters)
    elif own.options.catchabilities or own.options.powers:
        raise InputError("the catch has no catchabilities or powers")
    for year, given in options.catch_multipliers.items() if own.name == CATCH else ():
        labels = labels_for(f"catch_multipliers.{year}", given, [0] * own.width)
        shared = [label if label == -1 else str(label) for label in labels]
        ages = stock.ages if len(set(labels)) > 1 else [None] * own.width
        if int(year) not in stock.years:
            raise InputError(f"catch_multipliers: {year} is outside {span(stock.years)}")
        keys[stock.years.index(int(year))] = parameters.labelled(
            "catch_multiplier", year, shared, ages
        )
    return {
        "level_key": keys,
        "level_sign": np.full(own.width, -1.0 if own.name == CATCH else 1.0),
        "power_key": _keys("power", "powers", NONE, own, parameters),
    }


def _errors(
    stock: Stock, own: Series, parameters: Parameters, is_fished: np.ndarray, weights: Any
) -> dict[str, np.ndarray]:
    """A weight overrides an extra sd, and either overrides a link."""
    shape = len(stock.years), own.width
    sds, links = (
        np.broadcast_to(_keys(kind, key, usual, own, parameters), shape).copy()
        for kind, key, usual in (("sd", "sds", 0), ("variance_link", "variance_links", NONE))
    )
    if np.any((sds[0] == NONE) & (is_fished if own.name == CATCH else True)):
        raise InputError("sds: every age needs one")

    def cell(year: Any, age: Any) -> tuple[int, int] | None:
        is_inside = year in stock.years and (own.ages is None or age in own.ages)
        return (year - stock.years[0], age - (own.ages or [age])[0]) if is_inside else None

    extra, offset = np.full(shape, NONE), np.zeros(shape)
    for year, age, label in own.options.extra_sds:
        if (place := cell(year, age)) is None:
            raise InputError(f"extra_sds: it has no age {age!r} in {year!r}")
        extra[place], links[place] = (
            parameters.labelled("extra_sd", own.name, [label], [age])[0],
            NONE,
        )
    for row in () if weights is None else weights[weights.series == own.name].itertuples():
        if (place := cell(row.year, row.age)) is None:
            continue
        extra[place] = links[place] = NONE
        offset[place] = -np.log(row.weight) / 2
        if own.options.weights_are == "variances":
            sds[place], offset[place] = NONE, -offset[place]
    tails = np.full(own.width, own.options.heavy_tails)
    return {"sd_key": sds, "sd_offset": offset, "extra_key": extra, "link_key": links} | {
        "heavy_tails": tails
    }


def correlated_of(series: list[Series], parameters: Parameters) -> Correlated | None:
    """Those with more than one age, whose errors are not independent."""
    starts = np.cumsum([0, *(own.width for own in series)])
    chosen = [
        (own, start)
        for own, start in zip(series, starts, strict=False)
        if own.options.correlation != "independent" and own.width > 1
    ]
    if not chosen:
        return None
    width = max(own.width for own, _ in chosen)
    distances = np.full((len(chosen), width - 1), NONE)
    loadings = np.full((len(chosen), width, width), NONE)
    for row, (own, _) in enumerate(chosen):
        ages: Any = own.ages
        if own.options.correlation == "ar1":
            key = f"series.{own.name}.distances"
            labels = labels_for(key, own.options.distances, [0] * (own.width - 1))
            distances[row, : own.width - 1] = parameters.labelled(
                "distance", own.name, labels, ages[1:]
            )
            if NONE in distances[row, : own.width - 1]:
                raise InputError(f"{key}: every gap between ages needs one")
        else:
            pairs = np.tril_indices(own.width, -1)
            titles = [
                f"loading[{own.name}, {ages[i]} on {ages[j]}]" for i, j in np.transpose(pairs)
            ]
            loadings[row][pairs] = parameters.named("loading", *titles)
    return Correlated(
        np.array([start + np.minimum(np.arange(width), own.width - 1) for own, start in chosen]),
        np.array([np.arange(width) < own.width for own, _ in chosen]),
        np.array([own.options.correlation == "ar1" for own, _ in chosen]),
        distances,
        loadings,
    )


def tags_of(stock: Stock, table: pd.DataFrame, parameters: Parameters) -> Tags:
    """From a table with SAM's columns, and `is_used`."""
    age = np.minimum(table.ReleaseY - table.Yearclass, stock.ages[-1]).to_numpy() - stock.ages[0]
    effort = (np.trunc(table.Nscan) * np.trunc(table.R) / 1000).to_numpy(float)
    is_bad = ~np.isin(table.ReleaseY, stock.years) | (age < 0) | ((effort == 0) & (table.r > 0))
    for row in table[is_bad].itertuples():
        raise InputError(
            f"tags: those of year class {row.Yearclass} released in {row.ReleaseY} are outside the "
            "stock's years or ages, or were recaptured without any being released and scanned for"
        )
    types, which = np.unique(table.Type, return_inverse=True)
    survival, precision = (
        parameters.named(kind, *(kind + f"[type {own}]" * (len(types) > 1) for own in types))[which]
        for kind in ("tag_survival", "tag_precision")
    )
    recaptures = table.r.to_numpy(float)
    return Tags(
        table.ReleaseY.to_numpy(int) - stock.years[0],
        age.astype(int),
        np.where(effort > 0, effort, 1.0),
        recaptures,
        gammaln(recaptures + 1),
        survival,
        precision,
        table.is_used.to_numpy(bool) & (effort > 0),
    )
