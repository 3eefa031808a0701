"""Solving for the targets, and projecting under each."""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from experiments.commands.advise import tables
from experiments.commands.advise.settings import Advising, aim_label
from experiments.commands.advise.sources import Source
from experiments.commands.advise.uncertainty import rebuilding_draws, spread
from experiments.reports.parts import number, percent
from mse import Forecast, f_msy, rebuilding_catch, rebuilding_f
from mse.advice.measures import knife_edge
from mse.advice.targets import Target, f_at
from operating_models import History, InputError

_FIXED, _SCALED = "bycatch fixed", "all fleets scaled"
_LEAST_MSST = 0.5
_SAME_F = 0.005  # relative


class Advice:
    """One computation. `checks` gathers what the reader must be told."""

    def __init__(self, source: Source, settings: Advising, seed: int, warnings: list[str]) -> None:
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
        cautions = [*conditioned.cautions, *source.data.warnings, *warnings]
        if self.forecast.interim is None:
            cautions.append(
                f"There are no interim years, so the limits start in {self.forecast.years[0]}. "
                "Give any catches that are already settled as interim."
            )
        self.checks += [("caution", text) for text in dict.fromkeys(cautions)]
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
        advised, plan = "OFL", None
        if (year := self.settings.rebuild_by) is not None:
            is_rebuilding = np.array(forecast.managed) <= year
            plan = np.where(is_rebuilding, self._rebuilding(target, year, limit), limit)
            paths["rebuild"], advised = forecast.at_f(plan), "rebuild"
        self._check_catches(paths[advised])

        past = model.applied_to(self.source.data.stock).schedule()
        series = tables.yearly(history, past, self.columns)
        projected = {
            name: tables.yearly(path, forecast.schedule, self.columns)
            for name, path in paths.items()
        }
        results = {
            "advice.csv": self._advice(projected, advised, plan),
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
        wanted, fixed = self.settings.aim, self._variant()
        limit, aim = self._limit(fixed), aim_label(self.settings.spr, self.settings.reference)
        if limit.at_limit:
            raise InputError(
                f"there is no OFL, since no F up to {number(float(limit.level))} is high enough "
                f"for {aim}. Choose a target that the fishery can reach, such as a higher --spr"
            )
        if wanted == "Fmsy" and not self.source.conditioned.has_level:
            raise InputError("the data do not set this fit's FMSY. Give an SPR with --spr")
        optimum = eqx.tree_at(
            lambda old: old.level, limit, self.settings.optimum_share * limit.level
        )
        cases = {
            ("MFMT", self.convention): (fixed, limit),
            ("OY", self.convention): (fixed, optimum),
        }
        if self.source.data.stock.is_bycatch.any():
            linked = self._variant(**self.source.linked)
            cases["MFMT", _SCALED] = linked, f_at(linked, wanted)
        cases["MSY", self.convention] = fixed, f_msy(fixed)
        if not limit.reached:
            best = percent(float(fixed.spr(limit.level)), digits=1)
            self._alarm(
                f"The target of {aim} is unreachable: bycatch alone holds the stock below it. The "
                f"best that can be reached is SPR {best}, with no directed fishing, so the "
                "OFL is 0."
            )
        if wanted == "Fmsy" and self.population[0].has_constant_recruitment:
            self._alarm("The FMSY that was asked for is Fmax, since recruitment is constant.")
        if fixed.allocation is not None and limit.reached:
            taken = fixed.allocation.taken(fixed.equilibrium(limit.level), fixed.schedule.at(-1))
            if not np.allclose(taken, fixed.allocation.shares, atol=1e-4):
                self._alarm(f"The allocation cannot be met at equilibrium at {aim}.")
        rows = {key: tables.benchmark(*case, self.columns) for key, case in cases.items()}
        table = pd.DataFrame.from_dict(rows, "index").rename_axis(["point", "convention"])
        if not self.source.conditioned.has_level:
            table[
                ["ssb", "yield", "catch", "landings", "discards", "dead_discards", "total_catch"]
            ] = np.nan
            table.loc["MSY", table.columns.drop("reached")] = np.nan
            table.loc["MSY", "reached"] = False
        return table

    def _limit(self, forecast: Forecast) -> Target:
        """The MFMT. An assessment's own F at its own SPR may rest on other years' schedules."""
        found, stated = f_at(forecast, self.settings.aim), self.source.conditioned.future
        is_own = self.settings.spr == stated.spr and forecast.allocation is None
        if not (is_own and stated.f_at_spr) or abs(found.level / stated.f_at_spr - 1) < _SAME_F:
            return found
        spr = float(forecast.spr(stated.f_at_spr))
        text = (
            "The MFMT is the run's own F at its target, with the biology and selectivity of its "
            f"benchmark years. With those of the forecast, that F has SPR {percent(spr, digits=1)}."
        )
        self.checks.append(("note", text))
        return Target(*map(jnp.asarray, (stated.f_at_spr, spr, True, False)))

    def _target_ssb(self, benchmarks: pd.DataFrame) -> float:
        """Where bycatch puts the target out of reach, it is still that of all fleets scaled."""
        limits = benchmarks.xs("MFMT")
        usable = limits[(limits.directed_f > 0) & (limits.ssb > 0)]
        has_level = self.source.conditioned.has_level
        if usable.empty and has_level:
            self._alarm(
                "The stock collapses at that target, which so gives no SSB to compare with. "
                "Choose a higher SPR."
            )
        self.values["ssb_unfished"] = (
            float(self.population[1].unfished_ssb) if has_level else np.nan
        )
        self.values["ssb_target"] = usable.ssb.iloc[0] if len(usable) else np.nan
        self.values["first_managed_year"] = self.forecast.managed[0]
        return self.values["ssb_target"]

    def _rebuilding(self, target: float, year: int, limit: float) -> float:
        """The F of the rebuilding plan, which is at most the `limit`."""
        if np.isnan(target):
            raise InputError(
                "there is no target SSB to rebuild to. Without --rebuild-by, the report says why"
            )
        unfished, chosen = self.values["ssb_unfished"], self.settings.rebuild_probability
        wanted = chosen if isinstance(chosen, float) else None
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

    def _advice(
        self, projected: dict[str, pd.DataFrame], advised: str, plan: np.ndarray | None
    ) -> pd.DataFrame:
        forecast, path = self.forecast, projected[advised]
        managed, ofl = path.year >= forecast.managed[0], projected["OFL"]["catch"]
        yields = ofl.to_numpy(), path["catch"].to_numpy()
        buffered, lower, upper, origin = spread(
            self.source, self.settings, self.seed, forecast.years, yields, plan
        )
        if np.isnan(buffered).any():
            self._alarm("There is no ABC, since the error of yield is unknown. Set yield_cv.")
        else:
            self.checks.append(("note", f"The spread behind P* is from {origin}."))
        if (managed & (buffered == 0) & (path["catch"] > 0)).any():
            self._alarm("Yield is so uncertain that its P* quantile, and so the ABC, is 0.")
        if (over := managed & (ofl < self.values.get("constant_catch", 0))).any():
            year = path.year[over].min()
            text = f"The largest constant catch that rebuilds is above the OFL of {year}."
            self.checks.append(("caution", text))
        columns = {
            "year": path.year,
            "ofl": ofl.where(managed),
            "abc": pd.Series(buffered, ofl.index).clip(upper=ofl).where(managed),
            "rebuild_yield": path["catch"] if advised == "rebuild" else np.nan,
            "ssb": path.ssb,
            "ofl_lower": np.where(managed, lower, np.nan),
            "ofl_upper": np.where(managed, upper, np.nan),
        }
        return pd.DataFrame(columns)

    def _status(
        self, benchmarks: pd.DataFrame, series: pd.DataFrame, target: float
    ) -> pd.DataFrame:
        """A ratio is missing where its reference is, or is zero."""
        measure, ssb = self.settings.f_measure, series.ssb.iloc[-1]
        mortality = self.settings.natural_mortality or self._adult_mortality()
        shares = {"share": self.settings.msst_share, "m": max(1 - mortality, _LEAST_MSST)}
        recent = series.tail(self.settings.current_years)
        current = recent[measure].mean()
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
        firsts = np.where(table.index < len(limits), recent.year.iloc[0], recent.year.iloc[-1])
        return table.assign(
            ratio=table.current / table.reference.where(table.reference > 0),
            first_year=firsts,
            last_year=recent.year.iloc[-1],
        )

    def _adult_mortality(self) -> float:
        """Mean M from the age that directed fishing selects most."""
        schedule = jax.device_get(self.forecast.schedule.at(-1))
        killed = np.tensordot(self.forecast.pattern, schedule.killed, 1).sum(axis=0)
        return float(schedule.natural_mortality[:, killed.argmax() :].mean())

    def _alarm(self, text: str) -> None:
        self.checks.append(("alarm", text))
