"""A Stock Synthesis run's forecast, as the stated future of its operating model."""

import dataclasses

import equinox as eqx
import numpy as np
import pandas as pd

from operating_models.assessed.stated_future import StatedFuture
from operating_models.assessed.stock_data import StockData
from operating_models.readers.synthesis.curve import regime_in
from operating_models.readers.synthesis.forecast import (
    RunForecast,
    UnusableForecastError,
    read_forecast,
)
from operating_models.readers.synthesis.report import SynthesisReport
from operating_models.readers.synthesis.targets import forecast_file, spr_target
from operating_models.stock import Stock

_AGREEMENT = 0.01  # a recruitment multiplier this near to 1 counts as 1
_CURRENT_YEARS = 3  # whose mean F is judged, as in Goethel and Smith (2018)


def is_synthesis(data: StockData) -> bool:
    """Return whether a stock was read from a Stock Synthesis run."""
    return data.format.startswith("Stock Synthesis")


def with_forecast(data: StockData) -> StockData:
    """Return the stock with the assumptions of its run's forecast as its stated future.

    These include schedules, bycatch F, interim catches and recruitment. The level of directed F
    after any interim years is left for advice to set.
    """
    known, stock = data.conditioned, data.stock
    assert known is not None
    lack = "The run has no forecast, so"
    report = SynthesisReport(data.files[0])
    future = dataclasses.replace(known.future, spr=spr_target(report), current_years=_CURRENT_YEARS)
    try:
        run = read_forecast(data.files[0], stock.years[-1])
    except UnusableForecastError as error:
        run, lack = None, f"The run's forecast cannot be used ({error}), so"
    if run is None:
        regime = _unless_on_curve(np.array([regime_in(report, stock.years[-1])]))
        future = dataclasses.replace(future, recruitment=regime)
        cautions = [f"{lack} its last year's schedules and bycatch F repeat."]
    else:
        future, cautions = _as_forecast(future, run, stock, forecast_file(report) is not None)
        data = dataclasses.replace(data, files=(*data.files, *run.files))
    known = dataclasses.replace(known, future=future, cautions=(*known.cautions, *cautions))
    return dataclasses.replace(data, conditioned=known)


def _as_forecast(
    future: StatedFuture, run: RunForecast, stock: Stock, has_forecast_file: bool
) -> tuple[StatedFuture, list[str]]:
    """Return the `future` with what the run's forecast assumes, and any cautions about that.

    Interim years are the first ones, while `forecast.ss` fixes every directed fleet that fishes.
    """
    assert run.data.conditioned is not None
    later, first = run.data.stock, stock.years.stop
    fishing = pd.DataFrame(
        run.data.conditioned.fishing_mortality, later.years, list(stock.fleet_names)
    ).loc[first:]
    for year, stated in run.fishing.items():
        fishing.loc[year, list(stated)] = list(stated.values())
    directed = {fleet.name for fleet in stock.fleets if not fleet.bycatch}

    def fixed(year: int) -> set[str]:
        """Return the directed fleets whose catch or F is fixed in this year."""
        return directed & {*run.catch.get(year, {}), *run.fishing.get(year, {})}

    year, interim_catch, interim_f = first, {}, {}
    while fixed(year) and not fishing.loc[year, list(directed - fixed(year))].any():
        interim_catch[year] = dict(run.catch.get(year, {}))
        interim_f[year] = fishing.loc[year].drop(list(interim_catch[year])).to_dict()
        year += 1
    cautions = list(run.warnings)
    ratios = run.data.conditioned.recruitment_multipliers[len(stock.years) :]
    if (recruitment := _unless_on_curve(ratios)) is not None:
        cautions.append(
            f"As in the run's forecast, future recruits are {ratios.min():.2f} to "
            f"{ratios.max():.2f} times those of the curve, on which the benchmarks rest."
        )
    if others := [str(other) for other in range(year, later.years.stop) if fixed(other)]:
        cautions.append(
            f"forecast.ss fixes some directed fleets in {len(others)} years from {others[0]}, "
            "which are not interim years. Those fleets keep their proportions of F here."
        )
    # Without forecast.ss, any of the first years may have had its catches fixed.
    managed = fishing.loc[min(year, later.years[-1]) if has_forecast_file else later.years[-1]]
    shares = np.array(run.benchmark_shares)
    future = dataclasses.replace(
        future,
        stock=later,
        fleet_pattern=managed.to_numpy() if managed[list(directed)].any() else None,
        bycatch_f={str(name): f.to_numpy() for name, f in fishing.items() if name not in directed},
        interim_catch=interim_catch,
        interim_f=interim_f,
        benchmark_stock=eqx.tree_at(lambda old: old.recruitment_share, later, shares),
        benchmark_pattern=run.benchmark_pattern,
        yield_cv=run.yield_cv,
        harvest_rate=run.harvest_rate,
        f_at_spr=run.f_at_spr,
        recruitment=recruitment,
    )
    return future, cautions


def _unless_on_curve(multipliers: np.ndarray) -> np.ndarray | None:
    """Return recruitment multipliers, or None if they are all about 1."""
    return multipliers if np.abs(multipliers - 1).max() > _AGREEMENT else None
