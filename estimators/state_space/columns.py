"""From each series' options to the arrays that predict its columns and weigh their errors.

A column is one age of the catch or of a survey, or a whole index without ages. A key is a position
in the parameter vector, and ages whose options give them the same label have the same key. The key
`NONE` means that there is no parameter.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int

from estimators.state_space.design import (
    ALIVE,
    CAUGHT,
    FISHING,
    Columns,
    Correlated,
    Recaptures,
    Releases,
)
from estimators.state_space.options import Label, StateSpaceOptions
from estimators.state_space.parameters import NONE, Parameters
from estimators.state_space.series import CATCH, UNAGED, DataSeries, with_columns
from operating_models import Fleet, InputError, Stock, Survey, Tags
from operating_models.checks import naming, position_of
from operating_models.observation.ages import is_pooled
from operating_models.observation.index import survey_weights
from operating_models.stock import span

_Value = TypeVar("_Value")

# The features that are switched off if every column has this value.
_OPTIONAL = {"power_key": NONE, "extra_key": NONE, "link_key": NONE, "heavy_tails": 0.0}


def labels_for(
    option: str, given: Sequence[_Value] | None, usual: Sequence[_Value]
) -> Sequence[_Value]:
    """Return the labels that the user has `given` for an option, or the `usual` ones if None.

    A list of another length than the usual is refused, in a message that names the `option`.
    """
    if given is not None and len(given) != len(usual):
        raise InputError(f"{option}: has {len(given)} values, but needs {len(usual)}")
    return usual if given is None else given


def columns_of(
    stock: Stock,
    options: StateSpaceOptions,
    all_series: list[DataSeries],
    parameters: Parameters,
    is_fished: Bool[np.ndarray, " age"],
    weights: pd.DataFrame | None,
) -> Columns:
    """Return the columns of all series side by side, and add their parameters to `parameters`.

    Args:
        stock: The stock over the modelled years.
        is_fished: Whether each age has an F.
        weights: The `year`, `series`, `age` and `weight` of any observations that have one.
    """
    for name in () if weights is None else weights.series.unique():
        position_of("series in the weights:", name, [series.name for series in all_series])
    by_series = []
    for series in all_series:
        with naming("series", series.name):
            if series.name == UNAGED:
                by_series.append(_unaged_catch(stock, options.unaged_catch_sd))
            else:
                by_series.append(_columns(stock, options, series, parameters, is_fished, weights))
    joined = jax.tree.map(_side_by_side, *by_series)
    unused = [name for name, off in _OPTIONAL.items() if (getattr(joined, name) == off).all()]
    return joined._replace(**dict.fromkeys(unused))


def _side_by_side(*arrays: np.ndarray) -> np.ndarray:
    """Join arrays along their axis of columns, which comes after any axis of years."""
    return np.concatenate(arrays, axis=0 if arrays[0].ndim == 1 else 1)


def _columns(
    stock: Stock,
    options: StateSpaceOptions,
    series: DataSeries,
    parameters: Parameters,
    is_fished: Bool[np.ndarray, " age"],
    weights: pd.DataFrame | None,
) -> Columns:
    """Return the columns of the catch at age, or of one survey."""
    view = _view_of(stock, options, series)
    if series.name == CATCH:
        levels = _catch_multiplier_keys(stock, options, series, parameters)
    else:
        levels = _catchability_keys(stock, series, parameters)
    powers = _keys("power", "powers", [NONE] * series.width, series, parameters)
    sds = _sds_of(stock, series, parameters, is_fished, weights)
    return Columns(
        measure=np.full(series.width, view.measure),
        age=np.argmax(view.weights.any(axis=0), axis=1),
        weights=view.weights,
        timing=np.full(series.width, view.timing),
        is_spawning=np.full(series.width, float(view.is_spawning)),
        level_key=levels,
        level_sign=np.full(series.width, -1.0 if series.name == CATCH else 1.0),
        sd_key=sds.keys,
        sd_offset=sds.offsets,
        power_key=powers,
        extra_key=sds.extra_keys,
        link_key=sds.link_keys,
        heavy_tails=np.full(series.width, series.options.heavy_tails),
    )


def _unaged_catch(stock: Stock, sd: float) -> Columns:
    """Return the column of the only fleet's total catch, which has a known sd and no parameters."""
    fleet, no_keys = stock.fleets[0], np.full((len(stock.years), 1), NONE)
    worth = fleet.weight if fleet.catch_unit == "weight" else 1.0
    return Columns(
        measure=np.array([CAUGHT]),
        age=np.array([0]),
        weights=worth * _share_recorded(fleet),
        timing=np.zeros(1),
        is_spawning=np.zeros(1),
        level_key=no_keys,
        level_sign=np.ones(1),
        sd_key=no_keys,
        sd_offset=np.full(no_keys.shape, np.log(sd)),
        power_key=np.array([NONE]),
        extra_key=no_keys,
        link_key=no_keys,
        heavy_tails=np.zeros(1),
    )


def _share_recorded(fleet: Fleet) -> np.ndarray:
    """Return the share of the fish that a fleet kills which its recorded catch counts."""
    fates = dataclasses.replace(fleet, selectivity=1.0).fates()
    return np.asarray(fates.caught / np.where(fates.caught > 0, fates.killed, 1.0))


# What a series sees.


class _View(NamedTuple):
    """A series' prediction is the sum over ages of `weights` times a `measure` at its `timing`."""

    measure: int
    weights: Float[np.ndarray, "year column age"]
    timing: float = 0.0
    is_spawning: bool = False


def _view_of(stock: Stock, options: StateSpaceOptions, series: DataSeries) -> _View:
    """Return what a series measures, at which ages, and when."""
    if series.ages is not None and series.options.follows is not None:
        raise InputError("follows is for an index without ages")
    names = [name for name in series.indices if name is not None]
    surveys = [stock.surveys[position_of("survey", name, stock.survey_names)] for name in names]
    if len({(survey.timing, survey.duration) for survey in surveys}) > 1:
        raise InputError("its ages must all be surveyed at one time of year")
    if series.ages is None:
        return _view_without_ages(stock, options, series, surveys[0])
    weights = _weights_at_age(stock, options, series, series.ages)
    if series.name == CATCH:
        return _View(CAUGHT, weights)
    return _View(ALIVE, weights, _midpoint(surveys[0]))


def _midpoint(survey: Survey) -> float:
    """Return the middle of a survey, as a share of the year."""
    return survey.timing + survey.duration / 2


def _weights_at_age(
    stock: Stock, options: StateSpaceOptions, series: DataSeries, ages: range
) -> np.ndarray:
    """Return the `[year, column, age]` weights of a series with a column for each of its `ages`."""
    stock_ages, oldest = np.array(stock.ages), ages[-1]
    weights = np.zeros((len(stock.years), series.width, len(stock.ages)))
    weights[:] = np.array(ages)[:, None] == stock_ages
    if not series.is_composed:
        for column, name in enumerate(series.indices):
            if name is not None:
                weights[:, column] = survey_weights(stock, name, stock.years)[:, 0]
    if (plus_group := series.options.plus_group) is not None:
        if oldest == stock.ages[-1] and plus_group != options.has_plus_group:
            raise InputError("it reaches the last age, so plus_group must agree with the stock's")
        weights[:, -1] = stock_ages >= oldest if plus_group else stock_ages == oldest
    if series.is_composed and is_pooled(stock, series.name, ages):
        weights[:, -1] = stock_ages >= oldest
    return weights


def _view_without_ages(
    stock: Stock, options: StateSpaceOptions, series: DataSeries, survey: Survey
) -> _View:
    """Return the view of an index: what its option `follows` names, or else what it selects."""
    ones, follows = np.ones((len(stock.years), 1, len(stock.ages))), series.options.follows
    if follows is None and survey.unit == "ssb" and np.all(survey.selectivity == 1):
        follows = "ssb"
    if follows == "ssb":
        return _View(ALIVE, np.array(stock.fecundity), stock.spawning_time, is_spawning=True)
    if follows == "catch":
        measure, weights = (
            CAUGHT,
            np.mean([fleet.weight * _share_recorded(fleet) for fleet in stock.fleets], axis=0),
        )
    elif follows == "mean-f":
        first, last = mean_f_ages(stock, options)
        is_averaged = np.isin(stock.ages, range(first, last + 1))
        measure, weights = FISHING, is_averaged / (last - first + 1)
    elif follows is None:
        measure, weights = ALIVE, survey_weights(stock, survey.name, stock.years)
    else:
        measure, weights = ALIVE, stock.weight if follows == "biomass" else 1.0
    return _View(measure, ones * np.asarray(weights), _midpoint(survey))


def mean_f_ages(stock: Stock, options: StateSpaceOptions) -> tuple[int, int]:
    """Return the first and last ages of mean F (Fbar): those of the options, or else all."""
    first, last = options.mean_f_ages or (stock.ages[0], stock.ages[-1])
    if not stock.ages[0] <= first <= last <= stock.ages[-1]:
        raise InputError(f"mean_f_ages: must be a first and a last age within {span(stock.ages)}")
    return first, last


# Which parameters a series has.


def _keys(
    kind: str, option: str, usual: Sequence[Label], series: DataSeries, parameters: Parameters
) -> Int[np.ndarray, " column"]:
    """Return the key of one `kind` of parameter for each column of a series, adding any new ones.

    The labels are those of the series' `option`, such as "sds", or else the `usual` ones.
    """
    labels = labels_for(option, getattr(series.options, option), usual)
    return parameters.labelled(kind, series.name, labels, series.column_ages)


def _catchability_keys(stock: Stock, series: DataSeries, parameters: Parameters) -> np.ndarray:
    """Return the `[year, column]` keys of a survey's log q. By default its last two ages share."""
    usual = np.minimum(np.arange(series.width), max(series.width - 2, 0)).tolist()
    return np.tile(_keys("q", "catchabilities", usual, series, parameters), (len(stock.years), 1))


def _catch_multiplier_keys(
    stock: Stock, options: StateSpaceOptions, catch: DataSeries, parameters: Parameters
) -> np.ndarray:
    """Return the `[year, age]` keys of the log multipliers of catches that were misreported."""
    if catch.options.catchabilities or catch.options.powers:
        raise InputError("the catch has no catchabilities or powers")
    keys = np.full((len(stock.years), catch.width), NONE)
    for year, given in options.catch_multipliers.items():
        labels = labels_for(f"catch_multipliers.{year}", given, [0] * catch.width)
        if int(year) not in stock.years:
            raise InputError(f"catch_multipliers: {year} is outside {span(stock.years)}")
        # As names, the labels are shared among years.
        names = [label if label == -1 else str(label) for label in labels]
        ages = stock.ages if len(set(labels)) > 1 else [None] * catch.width
        row = stock.years.index(int(year))
        keys[row] = parameters.labelled("catch_multiplier", year, names, ages)
    return keys


class _Sds(NamedTuple):
    """What makes up the log sd of each `[year, column]` observation of one series.

    Attributes:
        keys: The key of the estimated log sd, or `NONE` where the variance is given.
        offsets: Added to the log sd, for an observation that has a weight.
        extra_keys: The key of the log of a multiplier of the sd, or `NONE`.
        link_keys: The key of the link between the variance and the prediction, or `NONE`.
    """

    keys: np.ndarray
    offsets: np.ndarray
    extra_keys: np.ndarray
    link_keys: np.ndarray


def _sds_of(
    stock: Stock,
    series: DataSeries,
    parameters: Parameters,
    is_fished: Bool[np.ndarray, " age"],
    weights: pd.DataFrame | None,
) -> _Sds:
    """Return a series' sds. A weight overrides an extra sd, and either overrides a variance link.

    A weight w divides the variance by w, or with `weights_are = "variances"` is the variance.
    """
    shape = len(stock.years), series.width
    by_age = _keys("sd", "sds", [0] * series.width, series, parameters)
    links = _keys("variance_link", "variance_links", [NONE] * series.width, series, parameters)
    if np.any((by_age == NONE) & (is_fished if series.name == CATCH else True)):
        raise InputError("sds: every age needs one")
    keys, links = np.tile(by_age, (shape[0], 1)), np.tile(links, (shape[0], 1))
    extras, offsets = np.full(shape, NONE), np.zeros(shape)

    def cell_of(year: Label, age: Label) -> tuple[int, int] | None:
        """Return an observation's row and column, or None if the series does not cover it."""
        if year not in stock.years or (series.ages is not None and age not in series.ages):
            return None
        return int(year) - stock.years[0], 0 if series.ages is None else int(age) - series.ages[0]

    for year, age, label in series.options.extra_sds:
        if isinstance(age, str) or (cell := cell_of(year, age)) is None:
            raise InputError(f"extra_sds: it has no age {age!r} in {year!r}")
        extras[cell] = parameters.labelled("extra_sd", series.name, [label], [age])[0]
        links[cell] = NONE
    for row in () if weights is None else weights[weights.series == series.name].itertuples():
        if (cell := cell_of(row.year, row.age)) is None:
            continue
        extras[cell] = links[cell] = NONE
        if series.options.weights_are == "variances":
            keys[cell], offsets[cell] = NONE, np.log(row.weight) / 2
        else:
            offsets[cell] = -np.log(row.weight) / 2
    return _Sds(keys, offsets, extras, links)


def correlated_of(all_series: list[DataSeries], parameters: Parameters) -> Correlated | None:
    """Return the series whose errors are correlated over ages, or None if there are none.

    The parameters of their correlations are added to `parameters`.
    """
    chosen = [
        (series, columns)
        for series, columns in with_columns(all_series)
        if series.options.correlation != "independent" and series.width > 1
    ]
    if not chosen:
        return None
    count, width = len(chosen), max(series.width for series, _ in chosen)
    correlated = Correlated(
        columns=np.empty((count, width), int),
        is_used=np.array([np.arange(width) < series.width for series, _ in chosen]),
        is_autoregressive=np.array([series.options.correlation == "ar1" for series, _ in chosen]),
        distance_keys=np.full((count, width - 1), NONE),
        loading_keys=np.full((count, width, width), NONE),
    )
    for row, (series, columns) in enumerate(chosen):
        correlated.columns[row] = np.minimum(columns.start + np.arange(width), columns.stop - 1)
        if correlated.is_autoregressive[row]:
            correlated.distance_keys[row, : series.width - 1] = _distance_keys(series, parameters)
        else:
            ages, pairs = series.column_ages, np.tril_indices(series.width, -1)
            names = [
                f"loading[{series.name}, {ages[i]} on {ages[j]}]" for i, j in np.transpose(pairs)
            ]
            correlated.loading_keys[row][pairs] = parameters.named("loading", *names)
    return correlated


def _distance_keys(series: DataSeries, parameters: Parameters) -> Int[np.ndarray, " gap"]:
    """Return the keys of the log distances between a series' neighbouring ages."""
    option = f"series.{series.name}.distances"
    labels = labels_for(option, series.options.distances, [0] * (series.width - 1))
    keys = parameters.labelled("distance", series.name, labels, series.column_ages[1:])
    if NONE in keys:
        raise InputError(f"{option}: every gap between ages needs one")
    return keys


def releases_of(stock: Stock, tags: Tags, parameters: Parameters) -> Releases:
    """Return the year and age of each release of `tags`, and add the parameters of each tag type.

    Those are the share of fish that survive tagging, and the precision of the recaptures.
    """
    tags.check(stock)
    year = np.array(tags.release_year)
    age = np.minimum(year - np.array(tags.year_class), stock.ages[-1])
    types, type_of_row = np.unique(tags.tag_type, return_inverse=True)

    def keys_by_type(kind: str) -> np.ndarray:
        names = [kind if len(types) == 1 else f"{kind}[type {tag_type}]" for tag_type in types]
        return parameters.named(kind, *names)[type_of_row]

    return Releases(
        year=year - stock.years[0],
        age=age - stock.ages[0],
        survival_key=keys_by_type("tag_survival"),
        precision_key=keys_by_type("tag_precision"),
    )


def recaptures_of(tags: Tags) -> Recaptures:
    """Return the recaptures of a batch of `tags`, with the effort that went into finding each.

    As in SAM, the numbers of fish released and scanned are rounded down to whole fish.
    """
    effort = np.trunc(tags.scanned) * np.trunc(tags.released) / 1000  # scanned, in thousands
    number = np.asarray(tags.recaptured)
    if (is_impossible := tags.observed & (effort == 0) & (number > 0)).any():
        row = np.argwhere(is_impossible)[0, -1]
        raise InputError(
            f"tags: those of year class {tags.year_class[row]} released in "
            f"{tags.release_year[row]} were recaptured without any being released and scanned for"
        )
    is_used = np.asarray(tags.observed) & (effort > 0)
    return Recaptures(
        np.where(is_used, effort, 1.0), number, scipy.special.gammaln(number + 1), is_used
    )
