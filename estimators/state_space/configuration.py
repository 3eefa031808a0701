"""From a stock and its options to the `Design` of its model, as SAM's configuration gives it.

A key is a position in the parameter vector. Each function here adds the parameters that it needs
to a `Parameters`, and returns their keys.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from estimators.at_age import SLIGHT, share_of_ages
from estimators.deaths import Unlanded
from estimators.state_space.columns import columns_of, correlated_of, labels_for, releases_of
from estimators.state_space.design import ALIVE, CAUGHT, Columns, Correlated, Design
from estimators.state_space.options import StateSpaceOptions
from estimators.state_space.parameters import KINDS, NONE, Parameters
from estimators.state_space.series import DataSeries
from operating_models import DiscardAges, InputError, Monitoring, Observations, Stock, Tags
from operating_models.stock import span

# The multiple of the variance that makes the expected numbers this point of their distribution.
_CENTRES = {"median": 0.0, "mean": -0.5, "mode": 1.0}
_RECRUITMENT = {
    "ricker": ("recruitment_log_alpha", "recruitment_log_beta"),
    "beverton-holt": ("recruitment_log_alpha", "recruitment_log_beta"),
    "hockey-stick": ("recruitment_log_level", "recruitment_log_break"),
    "ar1": ("recruitment_log_level", "recruitment_logit_rho"),
}


def design_of(
    stock: Stock,
    options: StateSpaceOptions,
    all_series: list[DataSeries],
    weights: pd.DataFrame | None,
    data: Observations | Monitoring,
    parameters: Parameters,
) -> Design:
    """Return the model of a stock over the modelled years, and add its parameters.

    Args:
        weights: The `year`, `series`, `age` and `weight` of any observations that have one.
        data: Says which kinds of data there are, and where any tags were released. No observed
            value enters the design.
    """
    nearest, ratio = _unlanded_ages(stock, data)
    f_state, is_fished = _f_states(stock, options, nearest)
    is_landed = nearest == np.arange(len(stock.ages))
    tags = data.of_kind(Tags) if isinstance(data, Observations) else None
    f_state_count, age_count = int(f_state.max()) + 1, len(stock.ages)
    columns = columns_of(stock, options, all_series, parameters, is_fished, weights)
    correlated = correlated_of(all_series, parameters)
    tails = options.process_heavy_tails
    if isinstance(tails, list):
        labels_for("process_heavy_tails", tails, [0.0] * age_count)
    initial_keys = _initial_keys(stock, options, f_state_count, parameters)
    cells = _cells(columns, correlated, is_fished)
    centres = [_CENTRES[centre] for centre in options.process_centres]

    def measures_of(chosen: np.ndarray) -> tuple[int, ...]:
        return tuple(np.unique(columns.measure[chosen]).tolist())

    return Design(
        mortality=stock.natural_mortality[:, 0],
        fecundity=stock.fecundity[:, 0],
        spawning_time=np.asarray(stock.spawning_time),
        spawning_shift=np.asarray(stock.share_before_spawning[:, 0]) - stock.spawning_time,
        f_state=f_state,
        is_fished=is_fished,
        f_scale=np.where(is_landed, 1.0, ratio) * is_fished,
        is_landed=is_landed & is_fished,
        f_keys=_f_keys(stock, options, f_state, is_fished, parameters),
        f_heavy_tails=np.asarray(options.f_heavy_tails) if options.f_heavy_tails else None,
        process_keys=_process_keys(stock, options, parameters),
        process_centres=np.repeat(centres, [1, age_count - 1]),
        process_heavy_tails=np.ones(age_count) * tails if np.any(tails) else None,
        recruitment_keys=_recruitment_keys(stock, options, parameters),
        initial_keys=initial_keys,
        strength_keys=_strength_keys(stock, options, parameters),
        columns=columns,
        correlated=correlated,
        tags=None if tags is None else releases_of(stock, tags, parameters),
        cells=cells,
        pooled_measures=measures_of(cells["pooled"][1]) if "pooled" in cells else (),
        correlated_measures=() if correlated is None else measures_of(correlated.columns[:, 0]),
        f_state_count=f_state_count,
        lag=stock.ages[0],
        has_plus_group=options.has_plus_group,
        f_correlation=options.f_correlation,
        recruitment_model=options.recruitment_model,
    )


def _unlanded_ages(stock: Stock, data: Observations | Monitoring) -> tuple[np.ndarray, np.ndarray]:
    """Say how the F of each age that is killed but never landed follows that of a landed age.

    Such an age has no catch to fit, unless the ages of discards are recorded. Its F follows that of
    the nearest landed age. Any other age has its own, as does every age of a stock with
    several fleets.

    Returns:
        For each age, the position of the age whose F state it takes. Then, as `[year, age]`, the F
        of each unlanded age over that of the nearest landed one, which is 0 at other ages.
    """
    unlanded, ages = Unlanded.of(stock), np.arange(len(stock.ages))
    aged = {
        source
        for table in data.records
        if table.label == DiscardAges.label
        for source in table.sources
    }
    is_unaged = np.array([name not in aged for name in stock.fleet_names])
    ratio = np.asarray(unlanded.ratio) * is_unaged[None, :, None]
    if len(stock.fleets) > 1:
        for fleet, is_hidden in zip(stock.fleets, ratio.any(axis=0), strict=True):
            if share_of_ages(stock, fleet.fates().killed, is_hidden) > SLIGHT:
                raise InputError(
                    f"a state-space model cannot tell how many fish {fleet.name!r} kills at age "
                    f"{stock.ages[is_hidden.argmax()]}, since it lands none and is not the only "
                    "fleet. Give the ages of its discards, or use the conventional model or a VPA"
                )
        return ages, ratio[:, 0]
    is_never_landed = ratio[:, 0].any(axis=0) & ~np.any(stock.fleets[0].fates().caught, axis=(0, 1))
    return np.where(is_never_landed, unlanded.nearest[-1, 0], ages), ratio[:, 0]


def _f_states(
    stock: Stock, options: StateSpaceOptions, nearest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each age's F state, and whether it has one. By default the last two ages share.

    Args:
        nearest: For each age, the position of the age whose state it takes, usually its own.
    """
    usual = np.minimum(np.arange(len(stock.ages)), len(stock.ages) - 2).tolist()
    labels = np.array(labels_for("f_states", options.f_states, usual))[nearest]
    if not (is_fished := labels >= 0).any():
        raise InputError("f_states: no age has one")
    return np.searchsorted(np.unique(labels[is_fished]), labels), is_fished


def _initial_keys(
    stock: Stock, options: StateSpaceOptions, f_state_count: int, parameters: Parameters
) -> np.ndarray | None:
    """Return the keys of the means of the first year's states, or None without `initial_means`."""
    if not options.initial_means:
        return None
    if options.f_correlation == "separable":
        raise InputError("initial_means cannot be used with a separable F")
    numbers = parameters.labelled("initial_numbers", "", range(len(stock.ages)), stock.ages)
    names = [f"initial_f[state {state}]" for state in range(f_state_count)]
    return np.append(numbers, parameters.named("initial_f", *names))


def _f_keys(
    stock: Stock,
    options: StateSpaceOptions,
    f_state: Int[np.ndarray, " age"],
    is_fished: Bool[np.ndarray, " age"],
    parameters: Parameters,
) -> np.ndarray:
    """Return the keys of each F state's log sd and then of their correlation.

    A state has the sd of its youngest age. A separable F has other parameters.
    """
    ages, states = np.array(stock.ages)[is_fished], f_state[is_fished]
    youngest = np.unique(states, return_index=True)[1]  # of each state, among the fished ages
    if options.f_correlation == "separable":
        return _separable_keys(options, len(youngest), parameters)
    given = labels_for("f_sds", options.f_sds, [0] * len(stock.ages))
    labels = [given[age] for age in np.flatnonzero(is_fished)[youngest[states]]]
    by_age = parameters.labelled("sd_f", "", labels, ages.tolist())
    if NONE in by_age:
        raise InputError("f_sds: every age with an F needs one")
    has_rho = options.f_correlation in ("equal", "ar1") and len(youngest) > 1
    return np.append(by_age[youngest], parameters.named("rho_f", "rho_f") if has_rho else NONE)


def _separable_keys(
    options: StateSpaceOptions, f_state_count: int, parameters: Parameters
) -> np.ndarray:
    """Return the keys of a separable F's levels, its two correlations and its two log sds."""
    if options.f_heavy_tails:
        raise InputError("f_heavy_tails cannot be used with a separable F")
    levels = [f"separable_level[state {state}]" for state in range(f_state_count - 1)]
    keys = [parameters.named("separable_level", *levels, "separable_level[mean]")]
    for kind in ("separable_rho", "separable_sd"):
        keys.append(parameters.named(kind, f"{kind}[selectivity]", f"{kind}[mean]"))
    return np.concatenate(keys)


def _process_keys(stock: Stock, options: StateSpaceOptions, parameters: Parameters) -> np.ndarray:
    """Return the key of each age's log sd of numbers. By default all but recruits share one."""
    labels = labels_for("process_sds", options.process_sds, [0] + [1] * (len(stock.ages) - 1))
    if NONE in (keys := parameters.labelled("sd_process", "", labels, stock.ages)):
        raise InputError("process_sds: every age needs one")
    if keys[0] not in keys[1:]:
        parameters.rename(keys[0], "sd_recruits")
        if len(set(keys[1:])) == 1:
            parameters.rename(keys[1], "sd_survival")
    return keys


def _recruitment_keys(
    stock: Stock, options: StateSpaceOptions, parameters: Parameters
) -> np.ndarray:
    """Return each year's keys of the recruitment model's two parameters, with `NONE` if unused.

    Constant recruitment has one level for each period between the `recruitment_breaks`.
    """
    years = np.array(stock.years)
    keys = np.full((len(years), 2), NONE)
    if options.recruitment_model == "constant":
        breaks_passed = np.searchsorted(np.sort(options.recruitment_breaks), years)
        _, starts, period = np.unique(breaks_passed, return_index=True, return_inverse=True)
        levels = ["recruitment_log_level"]
        if len(starts) > 1:
            levels = [f"recruitment_log_level[from {year}]" for year in years[starts]]
        keys[:, 0] = parameters.named("recruitment", *levels)[period]
    elif names := _RECRUITMENT.get(options.recruitment_model):
        keys[:] = parameters.named("recruitment", *names)
    return keys


def _strength_keys(
    stock: Stock, options: StateSpaceOptions, parameters: Parameters
) -> np.ndarray | None:
    """Return the key of each age's density-dependent mortality Md, or None if no age has any."""
    if not options.density_dependence:
        return None
    ages, keys = stock.ages, np.full(len(stock.ages), NONE)
    for age in sorted(options.density_dependence, key=int):
        treatment = options.density_dependence[age]
        if int(age) not in ages[:-1]:
            raise InputError(f"density_dependence.{age}: it can act at ages {span(ages[:-1])}")
        if treatment.prior is not None:
            raise InputError(f"density_dependence.{age}: a state-space model has no priors")
        treatment.build().check(f"density_dependence.{age}", at_least=KINDS["Md"].lower)
        keys[ages.index(int(age))] = parameters.named("Md", f"Md{age}")[0]
    return keys


def _cells(
    columns: Columns, correlated: Correlated | None, is_fished: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Group the observations by the kind of likelihood term that predicts them.

    "catch" and "survey" have the columns of one age. Those need only that age's two states, which
    is much the quickest. "pooled" has those that sum over ages. "correlated" has whole series.

    Returns:
        For each kind that the model has, the year and the column of every case, as two arrays. For
        "correlated", the second has the series' position in `correlated` in place of a column.
    """
    year_count, count = columns.level_key.shape
    is_independent = np.append(is_fished, np.ones(count - len(is_fished), bool))
    if correlated is not None:
        is_independent[correlated.columns] = False
    weights = columns.weights
    is_one_age = np.isin(weights, (0, 1)).all(axis=(0, 2)) & (columns.is_spawning == 0)
    is_one_age &= (weights.any(axis=0).sum(axis=1) == 1) & weights.any(axis=2).all(axis=0)
    kinds = {
        "catch": is_independent & is_one_age & (columns.measure == CAUGHT),
        "survey": is_independent & is_one_age & (columns.measure == ALIVE),
    }
    kinds["pooled"] = is_independent & ~kinds["catch"] & ~kinds["survey"]
    kinds["correlated"] = np.ones(0 if correlated is None else len(correlated.columns), bool)
    return {
        name: (
            np.tile(np.arange(year_count), is_chosen.sum()),
            np.repeat(np.flatnonzero(is_chosen), year_count),
        )
        for name, is_chosen in kinds.items()
        if is_chosen.any()
    }
