"""An assessed population and its assumed future, from a fit or a Stock Synthesis run."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from estimators.vpa.results import recent_pattern
from experiments.advice.settings import Advising
from experiments.results import MANIFEST, load_results
from experiments.stocks.draws import Draws, read_draws
from mse import Forecast
from operating_models import History, InputError, OperatingModel, Stock, StockData, load_stock
from operating_models.readers.synthesis.forecast import RunForecast, read_forecast

_AGREEMENT = 0.01


class Assumptions(eqx.Module):
    """What makes a `Forecast` of any draw of the population.

    Attributes:
        options: Arguments of `Forecast`.
        bycatch_f: By fleet, for every projected year. A fleet that is left out keeps its last F.
    """

    stock: Stock
    options: dict[str, Any]
    bycatch_f: dict[str, Any]
    bycatch_multiplier: float
    is_vpa: bool

    def forecast(self, model: OperatingModel, history: History, **changes: Any) -> Forecast:
        """With `changes` to the options."""
        options, last = self.options | changes, history.fishing_mortality[-1]
        if self.is_vpa:
            model, last = recent_pattern(self.stock, model, history)
            options = options | {"fleet_pattern": last}
        if options.get("linked"):
            return Forecast(self.stock, model, history, **options)
        catch, bycatch = options["interim_catch"], {}
        settled = sorted({*catch, *options["interim_f"]})
        fishing = {year: dict(options["interim_f"].get(year, {})) for year in settled}
        for fleet, rate in zip(self.stock.fleets, last, strict=True):
            if fleet.bycatch:
                rates = self.bycatch_f.get(fleet.name, rate * np.ones(options["years"]))
                bycatch[fleet.name] = self.bycatch_multiplier * rates[len(settled) :]
                for year, own in zip(settled, rates[: len(settled)], strict=False):
                    if fleet.name not in catch.get(year, {}):
                        fishing[year].setdefault(fleet.name, own)
        options = options | {"interim_f": fishing, "bycatch_f": bycatch}
        return Forecast(self.stock, model, history, **options)


@dataclass(frozen=True)
class Source:
    """Everything that advice needs beside its targets.

    Attributes:
        linked: Changes to the options for the benchmark in which all fleets scale.
        yield_cv: By year, the relative standard error of yield. Empty if unknown.
        alarms: Reasons not to trust the assessment.
    """

    data: StockData
    assumptions: Assumptions
    linked: dict[str, Any] = field(default_factory=dict)
    yield_cv: pd.Series = field(default_factory=lambda: pd.Series([], dtype=float))
    draws: Draws | None = None
    f_measure: str | None = None
    alarms: tuple[str, ...] = ()


def load_source(path: Path, settings: Advising) -> Source:
    """A fit's folder, a Stock Synthesis run, or any stock with an operating model."""
    found: dict[str, Any] = {}
    is_vpa = False
    if (path / MANIFEST).is_file():
        data, found, is_vpa = _of_fit(path)
    else:
        data = load_stock(path)
        if path.resolve().name == "stock" and (path.resolve().parent / MANIFEST).is_file():
            text = "This stock is part of a fit. Give the fit's folder to use its draws and checks."
            data = dataclasses.replace(data, warnings=(*data.warnings, text))
    if data.conditioned is None:
        raise InputError(f"{path}: has no estimated population. Run `jaxmse fit` on it first")
    options = {
        "years": settings.years,
        "interim_catch": {},
        "interim_f": {},
        "allocation": settings.allocation,
        "sectors": settings.sectors,
    }
    if settings.bycatch_multiplier != 1 and not data.stock.is_bycatch.any():
        raise InputError("bycatch_multiplier would change nothing, since there is no bycatch fleet")
    source = Source(
        data, Assumptions(data.stock, options, {}, settings.bycatch_multiplier, is_vpa), **found
    )
    if data.format.startswith("Stock Synthesis"):
        source = _with_run(source, read_forecast(data.files[0], data.stock.years[-1]))
    for text, given in settings.interim.items():
        for key, values in (("interim_catch", given.catch), ("interim_f", given.f)):
            for name in {*given.catch, *given.f}:
                options[key].get(int(text), {}).pop(name, None)  # type: ignore[attr-defined]
            options[key].setdefault(int(text), {}).update(values)  # type: ignore[attr-defined]
    return source


def _of_fit(folder: Path) -> tuple[StockData, dict[str, Any], bool]:
    results = load_results(folder)
    if results.manifest["kind"] != "fit":
        raise InputError(f"{folder}: holds results, but not those of `jaxmse fit`")
    if results.fits.status[0] != "converged":
        raise InputError(f"{folder}: that fit did not converge, so it can give no advice")
    data, checks, draws = load_stock(folder / "stock"), results.checks, None
    warnings = *data.warnings, *checks.message[checks.level == "caution"]
    data = dataclasses.replace(data, warnings=warnings)
    if "draws.nc" in results.tables and data.conditioned is not None:
        draws = read_draws(folder / "draws.nc", data)
        data = dataclasses.replace(data, files=(*data.files, folder / "draws.nc"))
    estimator = results.manifest["settings"]["fit"]["estimator"]
    data, draws = _for_projection(data, draws, estimator)
    found = {"draws": draws, "alarms": tuple(checks.message[checks.level == "alarm"])}
    return data, found, estimator["model"] == "vpa"


def _for_projection(
    data: StockData, draws: Draws | None, estimator: dict[str, Any]
) -> tuple[StockData, Draws | None]:
    """With the fit's bias correction, and a VPA's last recruits replaced by those of its curve."""
    if (known := data.conditioned) is None:
        return data, draws
    count, warnings = estimator.get("unreliable_years", 0), data.warnings
    kept = np.arange(len(data.stock.years))[::-1] >= count
    if count:
        warnings += (
            f"A VPA hardly knows its last {count} recruitments, so they are replaced by the "
            f"curve's. "
            "The last years therefore differ from the fit's.",
        )
    known = dataclasses.replace(
        known,
        recruitment_multipliers=np.where(kept, known.recruitment_multipliers, 1.0),
        bias_correction=estimator.get("recruitment", {}).get("bias_correction", False),
    )
    draws = draws and (*draws[:2], np.where(kept, draws[2], 1.0))
    return dataclasses.replace(data, conditioned=known, warnings=warnings), draws


def _with_run(source: Source, run: RunForecast | None) -> Source:
    """Fill in the options from the run's forecast. Its level of directed F is never used."""
    data, options = source.data, source.assumptions.options
    if run is None:
        warning = "The run has no forecast, so its last year's schedules and bycatch F repeat."
        return dataclasses.replace(
            source, data=dataclasses.replace(data, warnings=(*data.warnings, warning))
        )
    assert run.data.conditioned is not None
    stock, future, first = data.stock, run.data.stock, data.stock.years.stop
    fishing = pd.DataFrame(
        run.data.conditioned.fishing_mortality, future.years, list(stock.fleet_names)
    ).loc[first:]
    for year, typed in run.fishing.items():
        fishing.loc[year, list(typed)] = list(typed.values())
    directed = {fleet.name for fleet in stock.fleets if not fleet.bycatch}

    def fixed(year: int) -> set[str]:
        return directed & {*run.catch.get(year, {}), *run.fishing.get(year, {})}

    year = first
    while fixed(year) and not fishing.loc[year, list(directed - fixed(year))].any():
        catch = options["interim_catch"][year] = dict(run.catch.get(year, {}))
        options["interim_f"][year] = fishing.loc[year].drop(list(catch)).to_dict()
        year += 1
    warnings = [*data.warnings, *run.data.warnings, *run.warnings]
    ratios = run.data.conditioned.recruitment_multipliers[len(stock.years) :]
    if np.abs(ratios - 1).max() > _AGREEMENT:
        warnings.append(
            f"The run's forecast has {ratios.min():.2f} to {ratios.max():.2f} times the recruits "
            "of its curve. These projections follow the curve."
        )
    if later := [str(other) for other in range(year, future.years.stop) if fixed(other)]:
        warnings.append(
            f"forecast.ss fixes some directed fleets in {len(later)} years from {later[0]}, which "
            "are not interim years. Those fleets keep their proportions of F here."
        )
    fishing = fishing.reindex(range(first, max(first + options["years"], year + 1))).ffill()
    options["future"] = future
    if fishing.loc[year, list(directed)].any():
        options["fleet_pattern"] = fishing.loc[year].to_numpy()
    source.assumptions.bycatch_f.update(
        (name, rates.to_numpy()[: options["years"]])
        for name, rates in fishing.items()
        if name not in directed
    )
    shares = eqx.tree_at(lambda old: old.recruitment_share, future, np.array(run.benchmark_shares))
    files = *data.files, *run.files
    return dataclasses.replace(
        source,
        data=dataclasses.replace(data, warnings=tuple(dict.fromkeys(warnings)), files=files),
        linked={"future": shares, "fleet_pattern": run.benchmark_pattern},
        yield_cv=run.yield_cv,
        f_measure="harvest_rate" if run.harvest_rate else None,
    )
