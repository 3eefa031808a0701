"""Catch limits by the rules of the United States: solving for each target, and projecting under it.

The maximum fishing mortality threshold (MFMT) is the F above which there is overfishing, and the
overfishing limit (OFL) is the catch at that F. The acceptable biological catch (ABC) is a quantile,
P*, of that catch, or of a rebuilding plan's. Optimum yield (OY) is at a share of the MFMT. A stock
is overfished below the minimum stock size threshold (MSST), a share of its SSB at the MFMT.

A projection has any interim years, whose catches are already settled, and then the managed years,
to which the limits apply. An assessment `has_level` if its data set the size of the unfished stock.
"""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from experiments.commands.advise import tables
from experiments.commands.advise.settings import AdviceSettings, aim_label
from experiments.commands.advise.sources import AdviceInputs
from experiments.commands.advise.uncertainty import catch_uncertainty, rebuilding_draws
from experiments.reports.parts import number, percent
from mse import Forecast, f_msy, rebuilding_catch, rebuilding_f
from mse.advice.measures import knife_edge
from mse.advice.targets import Target, f_at
from operating_models import History, InputError

_FIXED, _SCALED = "bycatch fixed", "all fleets scaled"
_LEAST_MSST = 0.5  # of the target SSB
# The columns of the benchmarks that need the size of the unfished stock.
_AMOUNTS = ["ssb", "yield", "catch", "landings", "discards", "dead_discards", "total_catch"]
_SAME_F = 0.005  # two Fs count as the same within this relative difference


class CatchLimits:
    """Works out the advice for one stock. Make one, and call `tables` once.

    Attributes:
        population: The estimated model and its history.
        mean_f_columns: The positions of the ages over which mean F is taken.
        convention: Whether benchmarks hold bycatch fixed, or scale all fleets together.
        checks: The level and the sentence of each thing that the reader must be told.
        summary: Single values by name, which the steps add as they find them.
    """

    def __init__(
        self, source: AdviceInputs, settings: AdviceSettings, seed: int, warnings: list[str]
    ) -> None:
        self.source, self.settings, self.seed = source, settings, seed
        conditioned, history = source.conditioned, source.conditioned.history()
        self.forecast = source.assumptions.forecast(conditioned.model, history)
        # Past years too are compared with the unfished SSB of the future that is projected.
        history = dataclasses.replace(history, unfished_ssb=self.forecast.unfished_ssb())
        self.population = conditioned.model, history
        ages = source.data.stock.ages
        first, last = settings.mean_f_ages or (ages[0], ages[-1])
        self.mean_f_columns = slice(ages.index(first), ages.index(last) + 1)
        self.convention = _FIXED if source.data.stock.is_bycatch.any() else _SCALED
        self.checks = [("alarm", text) for text in conditioned.alarms]
        cautions = [*conditioned.cautions, *source.data.warnings, *warnings]
        if self.forecast.interim is None:
            cautions.append(
                f"There are no interim years, so the limits start in {self.forecast.years[0]}. "
                "Give any catches that are already settled as interim."
            )
        self.checks += [("caution", text) for text in dict.fromkeys(cautions)]
        self.summary: dict[str, float] = {}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return every table of the advice, by file name."""
        forecast, (model, history) = self.forecast, self.population
        benchmarks = self._benchmarks()
        limit, optimum = (benchmarks.directed_f[name, self.convention] for name in ("MFMT", "OY"))
        target = self._target_ssb(benchmarks)
        paths = self._projections(limit, optimum)
        self._record_years_rebuilt(paths, target)
        advised, plan = "OFL", None
        if (year := self.settings.rebuild_by) is not None:
            is_rebuilding = np.array(forecast.managed) <= year
            plan = np.where(is_rebuilding, self._rebuilding_f(target, year, limit), limit)
            paths["rebuild"], advised = forecast.at_f(plan), "rebuild"
        self._check_interim_catches(paths[advised])

        past = model.applied_to(self.source.data.stock).schedule()
        series = tables.yearly(history, past, self.mean_f_columns)
        projected = {
            name: tables.yearly(path, forecast.schedule, self.mean_f_columns)
            for name, path in paths.items()
        }
        results = {
            "advice.csv": self._limits_by_year(projected, advised, plan),
            "benchmarks.csv": benchmarks.reset_index(),
            "status.csv": self._status(benchmarks, series, target),
            "history.csv": series,
            "projections.csv": pd.concat(projected, names=["policy"]).reset_index(0),
            "fleets.csv": tables.by_fleet(paths[advised]),
            "groups.csv": tables.by_group(forecast, history, paths["OFL"]),
            "knife_edge.csv": knife_edge(model, forecast.schedule.at(-1)),
            "summary.csv": pd.DataFrame(
                {"quantity": list(self.summary), "value": np.array([*self.summary.values()], float)}
            ),
            "checks.csv": pd.DataFrame(self.checks, columns=["level", "message"], dtype=str),
        }
        return {name: table.reset_index(drop=True) for name, table in results.items()}

    def _projections(self, limit: float, optimum: float) -> dict[str, History]:
        """Return the projection under each policy, by the policy's name.

        "OFL" fishes at `limit`, the MFMT, and "OY" at the `optimum` F. There is also "no fishing".
        If there are interim years, "OFL" and "no fishing" are repeated without them.
        """
        forecast = self.forecast
        paths = {"OFL": forecast.at_f(limit), "OY": forecast.at_f(optimum)}
        paths["no fishing"] = forecast.closed()
        if forecast.interim is not None:
            early = self._without_interim()
            paths["OFL without interim"] = early.at_f(limit)
            paths["no fishing without interim"] = early.closed()
        return paths

    def _record_years_rebuilt(self, paths: dict[str, History], target: float) -> None:
        """Add to the summary the first managed year in which SSB is at `target` if fishing stops.

        It is NaN if that does not happen within the projection.
        """
        forecast = self.forecast
        starts = {
            "no fishing": forecast.managed[0],
            "no fishing without interim": forecast.years[0],
        }
        for policy, first in starts.items():
            if policy in paths:
                years = np.array(forecast.years)[np.asarray(paths[policy].ssb >= target)]
                name = f"year_rebuilt_{policy.replace(' ', '_')}"
                self.summary[name] = min(years[years >= first], default=np.nan)

    def _without_interim(self, **changes: Any) -> Forecast:
        """Return the forecast with no catches settled in advance, and any other `changes`."""
        return self.source.assumptions.forecast(
            *self.population, interim_catch={}, interim_f={}, **changes
        )

    def _benchmarks(self) -> pd.DataFrame:
        """Return the equilibrium at the MFMT, OY and MSY, by `point` and `convention`.

        If the data do not set the size of the unfished stock, every SSB and catch is NaN, and so is
        the row of MSY.
        """
        wanted, fixed = self.settings.aim, self._without_interim()
        limit, aim = self._mfmt(fixed), aim_label(self.settings.spr, self.settings.reference)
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
            linked = self._without_interim(**self.source.all_fleets_scaling)
            cases["MFMT", _SCALED] = linked, f_at(linked, wanted)
        cases["MSY", self.convention] = fixed, f_msy(fixed)
        self._check_mfmt(fixed, limit, aim)
        rows = {key: tables.benchmark(*case, self.mean_f_columns) for key, case in cases.items()}
        table = pd.DataFrame.from_dict(rows, "index").rename_axis(["point", "convention"])
        if not self.source.conditioned.has_level:
            table[_AMOUNTS] = np.nan
            table.loc["MSY", table.columns.drop("reached")] = np.nan
            table.loc["MSY", "reached"] = False
        return table

    def _check_mfmt(self, forecast: Forecast, limit: Target, aim: str) -> None:
        """Add an alarm for each way in which the MFMT is not what its label, `aim`, says."""
        if not limit.reached:
            best = percent(float(forecast.spr(limit.level)), digits=1)
            self._alarm(
                f"The target of {aim} is unreachable: bycatch alone holds the stock below it. The "
                f"best that can be reached is SPR {best}, with no directed fishing, so the "
                "OFL is 0."
            )
        if self.settings.aim == "Fmsy" and self.population[0].has_constant_recruitment:
            self._alarm("The FMSY that was asked for is Fmax, since recruitment is constant.")
        if forecast.allocation is not None and limit.reached:
            taken = forecast.allocation.taken(
                forecast.equilibrium(limit.level), forecast.schedule.at(-1)
            )
            if not np.allclose(taken, forecast.allocation.shares, atol=1e-4):
                self._alarm(f"The allocation cannot be met at equilibrium at {aim}.")

    def _mfmt(self, forecast: Forecast) -> Target:
        """Return the MFMT: the F that meets the target, or the F that the assessment gives for it.

        The two differ if the assessment took its biology and selectivity from other years.
        """
        solved, assessed = f_at(forecast, self.settings.aim), self.source.conditioned.future
        is_assessed_target = self.settings.spr == assessed.spr and forecast.allocation is None
        if not (is_assessed_target and assessed.f_at_spr):
            return solved
        if abs(solved.level / assessed.f_at_spr - 1) < _SAME_F:
            return solved
        spr = float(forecast.spr(assessed.f_at_spr))
        text = (
            "The MFMT is the run's own F at its target, with the biology and selectivity of its "
            f"benchmark years. With those of the forecast, that F has SPR {percent(spr, digits=1)}."
        )
        self.checks.append(("note", text))
        reached, at_limit = True, False
        return Target(*map(jnp.asarray, (assessed.f_at_spr, spr, reached, at_limit)))

    def _target_ssb(self, benchmarks: pd.DataFrame) -> float:
        """Return the equilibrium SSB at the MFMT, or NaN if it is unknown or the stock collapses.

        If bycatch puts the target out of reach, it is the SSB with all fleets scaled. The summary
        gains that SSB, the unfished SSB and the first managed year.
        """
        limits = benchmarks.xs("MFMT")
        usable = limits[(limits.directed_f > 0) & (limits.ssb > 0)]
        has_level = self.source.conditioned.has_level
        if usable.empty and has_level:
            self._alarm(
                "The stock collapses at that target, which so gives no SSB to compare with. "
                "Choose a higher SPR."
            )
        self.summary["ssb_unfished"] = (
            float(self.population[1].unfished_ssb) if has_level else np.nan
        )
        self.summary["ssb_target"] = usable.ssb.iloc[0] if len(usable) else np.nan
        self.summary["first_managed_year"] = self.forecast.managed[0]
        return self.summary["ssb_target"]

    def _rebuilding_f(self, target: float, year: int, limit: float) -> float:
        """Return the constant F, at most `limit`, that brings SSB to `target` by that year.

        It does so with the chance that the settings ask for, or else with mean recruitment. If no F
        can, it is 0 and an alarm says why. The summary gains that F, its chance of success, and the
        largest constant catch that rebuilds.
        """
        if np.isnan(target):
            raise InputError(
                "there is no target SSB to rebuild to. Without --rebuild-by, the report says why"
            )
        unfished, chosen = self.summary["ssb_unfished"], self.settings.rebuild_probability
        wanted_chance = chosen if isinstance(chosen, float) else None
        on_average = jax.device_get(rebuilding_f(self.forecast, target, year))
        solve_in_futures = partial(
            rebuilding_draws, self.source, self.settings, target / unfished, self.seed
        )
        f_by_future = solve_in_futures()  # -1 in a future that no F rebuilds
        if wanted_chance is None:
            f, catch = float(on_average.level), rebuilding_catch(self.forecast, target, year).level
        else:
            # The wanted share of futures rebuild at this quantile, or at any lower F or catch.
            levels = f_by_future, solve_in_futures(rebuilding_catch)
            f, catch = np.quantile(levels, 1 - wanted_chance, axis=1, method="lower")
        if f < 0:
            if on_average.reached:
                reason = f"A chance of {percent(wanted_chance or 0)} by {year} is unreachable."
            else:
                reason = self._why_unreachable(target, year)
            self._alarm(
                f"{reason} The best that can be reached is a probability of "
                f"{percent(float(np.mean(f_by_future >= 0)))}, so the ABC is 0."
            )
        elif wanted_chance is None and not on_average.reached:
            self._alarm(
                f"{self._why_unreachable(target, year)} The best that can be reached is "
                f"{percent(on_average.achieved / target)} of it, so the ABC is 0."
            )
        f = max(f, 0.0)
        if f > limit > 0:
            self.checks.append(
                ("caution", f"Fishing at the MFMT rebuilds by {year}, so the plan uses that F.")
            )
        f = min(f, limit)
        chance = float(np.mean(f_by_future >= f))
        self.summary |= {
            "f_rebuild": f,
            "rebuild_probability": chance,
            "rebuild_probability_mc_se": np.sqrt(chance * (1 - chance) / len(f_by_future)),
            "constant_catch": max(float(catch), 0.0),
        }
        return f

    def _why_unreachable(self, target: float, year: int) -> str:
        """Return a sentence on whether it is bycatch that keeps SSB below `target` in that year."""
        forecast, reason = self.forecast, "the stock stays below it even with no directed fishing"
        if np.any(forecast.held) and forecast.closed().ssb[year - forecast.years[0]] >= target:
            reason = "bycatch alone holds the stock below it"
        return f"The target for {year} is unreachable: {reason}."

    def _check_interim_catches(self, path: History) -> None:
        """Add an alarm for each interim catch that the stock is too small to give."""
        for row, column in np.argwhere(np.asarray(path.shortfall) > 0):
            taken, lacking = float(path.catch[row, column]), float(path.shortfall[row, column])
            self._alarm(
                f"The interim catch of {path.fleets[column]} in {path.years[row]}, "
                f"{number(taken + lacking)}, cannot be taken. The best that can be reached is "
                f"{number(taken)}, at the largest F allowed, and the projections use that."
            )

    def _limits_by_year(
        self, projected: dict[str, pd.DataFrame], advised: str, plan: np.ndarray | None
    ) -> pd.DataFrame:
        """Return the OFL, its 95% interval and the ABC of each year. Interim years have NaN.

        Args:
            projected: The yearly table of each policy, by its name.
            advised: The policy whose catch the ABC is a quantile of: "OFL" or "rebuild".
            plan: The F of each managed year under a rebuilding plan, or None if there is none.
        """
        forecast, path = self.forecast, projected[advised]
        managed, ofl = path.year >= forecast.managed[0], projected["OFL"]["catch"]
        buffered, lower, upper, origin = catch_uncertainty(
            self.source,
            self.settings,
            self.seed,
            forecast.years,
            ofl.to_numpy(),
            path["catch"].to_numpy(),
            plan,
        )
        if np.isnan(buffered).any():
            self._alarm("There is no ABC, since the error of yield is unknown. Set yield_cv.")
        else:
            self.checks.append(("note", f"The spread behind P* is from {origin}."))
        if (managed & (buffered == 0) & (path["catch"] > 0)).any():
            self._alarm("Yield is so uncertain that its P* quantile, and so the ABC, is 0.")
        if (over := managed & (ofl < self.summary.get("constant_catch", 0))).any():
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
        """Return current F over the MFMT, and the last SSB over the target, MSST and unfished.

        A ratio to zero or to NaN is NaN. The summary gains M, current F and SSB, and both MSSTs.

        Args:
            series: The yearly table of the assessed years.
            target: The equilibrium SSB at the MFMT.
        """
        measure, ssb = self.settings.f_measure, series.ssb.iloc[-1]
        mortality = self.settings.natural_mortality or self._adult_mortality()
        shares = {"share": self.settings.msst_share, "m": max(1 - mortality, _LEAST_MSST)}
        recent = series.tail(self.settings.current_years)
        current = recent[measure].mean()
        self.summary |= {"natural_mortality": mortality, "f_current": current, "ssb_current": ssb}
        self.summary |= {f"msst_{name}": share * target for name, share in shares.items()}
        limits = benchmarks.xs("MFMT")[measure]
        rows = [(f"F / MFMT, {name}", current, limit) for name, limit in limits.items()]
        rows += [
            ("SSB / target", ssb, target),
            (f"SSB / MSST, at {shares['share']:g} of the target", ssb, self.summary["msst_share"]),
            ("SSB / MSST, at 1 - M of the target", ssb, self.summary["msst_m"]),
            ("SSB / unfished", ssb, self.summary["ssb_unfished"]),
        ]
        table = pd.DataFrame(rows, columns=["measure", "current", "reference"])
        firsts = np.where(table.index < len(limits), recent.year.iloc[0], recent.year.iloc[-1])
        return table.assign(
            ratio=table.current / table.reference.where(table.reference > 0),
            first_year=firsts,
            last_year=recent.year.iloc[-1],
        )

    def _adult_mortality(self) -> float:
        """Return the mean M from the age that directed fishing kills most to the last age."""
        schedule = jax.device_get(self.forecast.schedule.at(-1))
        killed = np.tensordot(self.forecast.pattern, schedule.killed, 1).sum(axis=0)
        return float(schedule.natural_mortality[:, killed.argmax() :].mean())

    def _alarm(self, text: str) -> None:
        self.checks.append(("alarm", text))
