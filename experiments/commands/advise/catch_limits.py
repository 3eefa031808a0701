"""Solving for the targets, and projecting under each."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from experiments.commands.advise import tables
from experiments.commands.advise.settings import Advising
from experiments.commands.advise.sources import Source
from experiments.commands.advise.uncertainty import limit_of, rebuilding_draws, spread
from experiments.reports.parts import number, percent
from mse import Forecast, f_msy, rebuilding_catch, rebuilding_f
from mse.advice.measures import knife_edge
from operating_models import History
from operating_models.recent_fishery import RECENT_YEARS

_FIXED, _SCALED = "bycatch fixed", "all fleets scaled"
_LEAST_MSST = 0.5
_OFF_CENTRE = 0.2


class Advice:
    """One computation. `checks` gathers what the reader must be told."""

    def __init__(self, source: Source, settings: Advising, seed: int) -> None:
        self.source, self.settings, self.seed = source, settings, seed
        conditioned, history = source.conditioned, source.conditioned.history()
        self.forecast = source.assumptions.forecast(conditioned.model, history)
        # Past years too are compared with the unfished SSB of the future that is projected.
        history = dataclasses.replace(history, unfished_ssb=self.forecast.unfished_ssb())
        self.population = conditioned.model, history
        ages = source.data.stock.ages
        first, last = settings.mean_f_ages or (ages[0], ages[-1])
        self.columns = slice(ages.index(first), ages.index(last) + 1)
        self.convention = _FIXED if source.data.stock.is_bycatch.any() else _SCALED
        self.checks = [("alarm", text) for text in conditioned.alarms]
        self.checks += [("caution", text) for text in conditioned.cautions]
        self.values: dict[str, float] = {}

    def tables(self) -> dict[str, pd.DataFrame]:
        """By file name."""
        forecast, (model, history) = self.forecast, self.population
        benchmarks = self._benchmarks()
        limit, optimum = (benchmarks.directed_f[name, self.convention] for name in ("MFMT", "OY"))
        target = self._target_ssb(benchmarks)
        paths = {"OFL": forecast.at_f(limit), "OY": forecast.at_f(optimum)}
        paths["no fishing"] = forecast.closed()
        if forecast.interim is not None:
            early = self._variant()
            paths["OFL without interim"] = early.at_f(limit)
            paths["no fishing without interim"] = early.closed()
        for name in filter(lambda name: name.startswith("no fishing"), paths):
            years = np.array(forecast.years)[np.asarray(paths[name].ssb >= target)]
            years = years if name.endswith("interim") else years[years >= forecast.managed[0]]
            self.values[f"year_rebuilt_{name.replace(' ', '_')}"] = min(years, default=np.nan)
        advised = "OFL"
        if (year := self.settings.rebuild_by) is not None:
            paths["rebuild"] = forecast.at_f(self._rebuilding(target, year, limit))
            advised = "rebuild"
        self._check_catches(paths[advised])

        past = model.applied_to(self.source.data.stock).schedule()
        series = tables.yearly(history, past, self.columns)
        projected = {
            name: tables.yearly(path, forecast.schedule, self.columns)
            for name, path in paths.items()
        }
        results = {
            "advice.csv": self._advice(projected, advised),
            "benchmarks.csv": benchmarks.reset_index(),
            "status.csv": self._status(benchmarks, series, target),
            "history.csv": series,
            "projections.csv": pd.concat(projected, names=["policy"]).reset_index(0),
            "fleets.csv": tables.by_fleet(paths[advised]),
            "groups.csv": tables.by_group(
                forecast, [(history, past), (paths["OFL"], forecast.schedule)]
            ),
            "knife_edge.csv": knife_edge(model, forecast.schedule.at(-1)),
            "summary.csv": pd.DataFrame(
                {"quantity": list(self.values), "value": np.array([*self.values.values()], float)}
            ),
            "checks.csv": pd.DataFrame(self.checks, columns=["level", "message"], dtype=str),
        }
        return {name: table.reset_index(drop=True) for name, table in results.items()}

    def _variant(self, **changes: Any) -> Forecast:
        return self.source.assumptions.forecast(
            *self.population, interim_catch={}, interim_f={}, **changes
        )

    def _benchmarks(self) -> pd.DataFrame:
        spr, fixed = self.settings.spr, self._variant()
        limit = limit_of(fixed, spr)
        optimum = eqx.tree_at(
            lambda old: old.level, limit, self.settings.optimum_share * limit.level
        )
        cases = {
            ("MFMT", self.convention): (fixed, limit),
            ("OY", self.convention): (fixed, optimum),
        }
        if self.source.data.stock.is_bycatch.any():
            linked = self._variant(**self.source.linked)
            cases["MFMT", _SCALED] = linked, limit_of(linked, spr)
        cases["MSY", self.convention] = fixed, f_msy(fixed)
        aim = "FMSY" if spr is None else f"SPR {100 * spr:g}%"
        if not limit.reached:
            best = percent(float(fixed.spr(limit.level)), digits=1)
            self._alarm(
                f"The target of {aim} is unreachable: bycatch alone holds the stock below it. The "
                f"best that can be reached is SPR {best}, with no directed fishing, so the "
                "OFL is 0."
            )
        elif limit.at_limit:
            self._alarm(
                f"No F up to {number(float(limit.level))} is high enough for {aim}, so the OFL is "
                "the yield at that F, and limits nothing. Choose a higher SPR."
            )
        if spr is None and getattr(self.population[0], "curve", None) == "constant":
            self._alarm(
                "Recruitment is taken as constant, so FMSY allows for no loss of recruits. Give "
                "an SPR instead."
            )
        if fixed.allocation is not None and limit.reached:
            taken = fixed.allocation.taken(fixed.equilibrium(limit.level), fixed.schedule.at(-1))
            if not np.allclose(taken, fixed.allocation.shares, atol=1e-4):
                self._alarm(f"The allocation cannot be met at equilibrium at {aim}.")
        rows = {key: tables.benchmark(*case, self.columns) for key, case in cases.items()}
        return pd.DataFrame.from_dict(rows, "index").rename_axis(["point", "convention"])

    def _target_ssb(self, benchmarks: pd.DataFrame) -> float:
        """Where bycatch puts the target out of reach, it is still that of all fleets scaled."""
        limits = benchmarks.xs("MFMT")
        usable = limits[(limits.directed_f > 0) & (limits.ssb > 0)]
        if usable.empty:
            self._alarm(
                "The stock collapses at that target, which so gives no SSB to compare with. "
                "Choose a higher SPR."
            )
        self.values["ssb_unfished"] = float(self.population[1].unfished_ssb)
        self.values["ssb_target"] = usable.ssb.iloc[0] if len(usable) else np.nan
        self.values["first_managed_year"] = self.forecast.managed[0]
        return self.values["ssb_target"]

    def _rebuilding(self, target: float, year: int, limit: float) -> float:
        """The F of the rebuilding plan, which is at most the `limit`."""
        if np.isnan(target):
            return 0.0
        unfished, wanted = self.values["ssb_unfished"], self.settings.rebuild_probability
        found = jax.device_get(rebuilding_f(self.forecast, target, year))
        in_each = partial(
            rebuilding_draws, self.source, self.settings, target / unfished, self.seed
        )
        futures = in_each()
        if wanted is None:
            f, catch = float(found.level), rebuilding_catch(self.forecast, target, year).level
        else:
            levels = futures, in_each(rebuilding_catch)
            f, catch = np.quantile(levels, 1 - wanted, axis=1, method="lower")
        unreachable = f"The target for {year} is unreachable: " + (
            "bycatch alone holds the stock below it."
            if np.any(self.forecast.held)
            and self.forecast.closed().ssb[year - self.forecast.years[0]] >= target
            else "the stock stays below it even with no directed fishing."
        )
        if f < 0:
            if found.reached:
                unreachable = f"A chance of {percent(wanted or 0)} by {year} is unreachable."
            self._alarm(
                f"{unreachable} The best that can be reached is a probability of "
                f"{percent(float(np.mean(futures >= 0)))}, so the ABC is 0."
            )
        elif wanted is None and not found.reached:
            self._alarm(
                f"{unreachable} The best that can be reached is "
                f"{percent(found.achieved / target)} of it, so the ABC is 0."
            )
        f = max(f, 0.0)
        if f > limit > 0:
            self.checks.append(
                ("caution", f"Fishing at the MFMT rebuilds by {year}, so the plan uses that F.")
            )
        f = min(f, limit)
        chance = float(np.mean(futures >= f))
        self.values |= {
            "f_rebuild": f,
            "rebuild_probability": chance,
            "rebuild_probability_mc_se": np.sqrt(chance * (1 - chance) / len(futures)),
            "constant_catch": max(float(catch), 0.0),
        }
        return f

    def _check_catches(self, path: History) -> None:
        for row, column in np.argwhere(np.asarray(path.shortfall) > 0):
            taken, lacking = float(path.catch[row, column]), float(path.shortfall[row, column])
            self._alarm(
                f"The interim catch of {path.fleets[column]} in {path.years[row]}, "
                f"{number(taken + lacking)}, cannot be taken. The best that can be reached is "
                f"{number(taken)}, at the largest F allowed, and the projections use that."
            )

    def _advice(self, projected: dict[str, pd.DataFrame], advised: str) -> pd.DataFrame:
        forecast, path = self.forecast, projected[advised]
        managed, ofl = path.year >= forecast.managed[0], projected["OFL"]["yield"]
        ratio, lower, median, upper, origin = spread(
            self.source, self.settings, forecast.years, ofl.to_numpy()
        )
        first = int(managed.argmax())
        if abs(median[first] - ofl[first]) > _OFF_CENTRE * ofl[first]:
            text = (
                f"The OFL of {forecast.managed[0]} is {number(ofl[first])} at the fit's estimates, "
                f"but its median over the draws is {number(median[first])}. The interval is that "
                "of the draws. The ABC applies their buffer to the estimate."
            )
            self.checks.append(("caution", text))
        if np.isnan(ratio).any():
            self._alarm("There is no ABC, since the error of yield is unknown. Set yield_cv.")
        else:
            self.checks.append(("note", f"The spread behind P* is from {origin}."))
        if (managed & (ratio == 0) & (path["yield"] > 0)).any():
            self._alarm("Yield is so uncertain that its P* quantile, and so the ABC, is 0.")
        if (over := managed & (ofl < self.values.get("constant_catch", 0))).any():
            year = path.year[over].min()
            text = f"The largest constant catch that rebuilds is above the OFL of {year}."
            self.checks.append(("caution", text))
        columns = {
            "year": path.year,
            "ofl": ofl.where(managed),
            "abc": (path["yield"] * ratio).clip(upper=ofl).where(managed),
            "rebuild_yield": path["yield"] if advised == "rebuild" else np.nan,
            "ssb": path.ssb,
            "ofl_lower": np.where(managed, lower, np.nan),
            "ofl_upper": np.where(managed, upper, np.nan),
        }
        return pd.DataFrame(columns)

    def _status(
        self, benchmarks: pd.DataFrame, series: pd.DataFrame, target: float
    ) -> pd.DataFrame:
        """Current F is the mean of the last three years."""
        measure, ssb = self.settings.f_measure, series.ssb.iloc[-1]
        mortality = self.settings.natural_mortality or self._adult_mortality()
        shares = {"share": self.settings.msst_share, "m": max(1 - mortality, _LEAST_MSST)}
        current = series[measure].iloc[-RECENT_YEARS:].mean()
        self.values |= {"natural_mortality": mortality, "f_current": current, "ssb_current": ssb}
        self.values |= {f"msst_{name}": share * target for name, share in shares.items()}
        limits = benchmarks.xs("MFMT")[measure]
        rows = [(f"F / MFMT, {name}", current, limit) for name, limit in limits.items()]
        rows += [
            ("SSB / target", ssb, target),
            (f"SSB / MSST, at {shares['share']:g} of the target", ssb, self.values["msst_share"]),
            ("SSB / MSST, at 1 - M of the target", ssb, self.values["msst_m"]),
            ("SSB / unfished", ssb, self.values["ssb_unfished"]),
        ]
        table = pd.DataFrame(rows, columns=["measure", "current", "reference"])
        return table.assign(ratio=table.current / table.reference)

    def _adult_mortality(self) -> float:
        """Mean M from the age that directed fishing selects most."""
        schedule = jax.device_get(self.forecast.schedule.at(-1))
        killed = np.tensordot(self.forecast.pattern, schedule.killed, 1).sum(axis=0)
        return float(schedule.natural_mortality[:, killed.argmax() :].mean())

    def _alarm(self, text: str) -> None:
        self.checks.append(("alarm", text))
