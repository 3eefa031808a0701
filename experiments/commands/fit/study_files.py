"""The two studies that a fit writes for its stock: a self-test, and a closed loop."""

import dataclasses
from collections.abc import Mapping
from typing import Any, SupportsFloat

import jax
import numpy as np
from numpy.typing import ArrayLike

from experiments.commands.fit.settings import FitPlan
from experiments.commands.fit.tables import FitTables
from experiments.stocks.conditioned import DRAWS
from experiments.storage.toml_layout import dotted_table, toml_text
from experiments.studies.idle_settings import effective
from mse.advice.targets import PROXY
from operating_models import (
    AgeSampling,
    ConditionedModel,
    DiscardAgeSampling,
    Discards,
    DiscardSampling,
    IndexSampling,
)
from operating_models.benchmarks.recent_fishery import RECENT_YEARS
from operating_models.observation.sampling import Sampling

_INTERVAL = 3  # years between catch limits
_REPLICATES = 50
_LIMIT = 0.2  # the share of unfished SSB below which a stock is at risk
_RECOVERY_YEARS = 10  # before risk is counted, for a stock that starts below that
_FEWEST_VALUES = 5  # that an index needs before a rule may follow it


@dataclasses.dataclass(frozen=True)
class StudyFiles:
    """Writes the text of a fit's `study.toml` and `mse.toml`.

    Attributes:
        tables: The fit's results.
        tuned_settings: Settings whose values the fit found, such as the sd of recruitment. The
            studies' refits are given them.
    """

    plan: FitPlan
    conditioned: ConditionedModel
    tables: FitTables
    tuned_settings: dict[str, Any]

    def self_test(self) -> str:
        """Return the text of `study.toml`, which simulates the fit's data and fits them again."""
        opening = (
            "Simulates this assessment's data from its own estimates, with each series' own years "
            "and errors, and fits them again. Each replicate has its own draw of the parameters."
        )
        header = {
            "format_version": 1,
            "title": f"Self-test of the assessment of {self.conditioned.stock.name}",
            "replicates": 100,
            "stock": "./stock",
        }
        return "".join(
            [
                toml_text(header, opening),
                _section(["truth"], self._truth()),
                self._observation(into_future=False),
                _section(["estimator"], self._refit_settings()),
                _section(["projection"], {"years": 10}),
            ]
        )

    def closed_loop(self, years: int) -> str:
        """Return the text of `mse.toml`, a closed loop that projects so many `years`."""
        opening = (
            "A management strategy evaluation of this stock. Run it with `jaxmse run mse.toml`. "
            "The procedures are a starting point: replace them with your own candidates, and raise "
            "`replicates` to 1,000 before choosing between close ones. "
            "docs/reference/closed-loop.md "
            "describes every key."
        )
        header = {
            "format_version": 1,
            "kind": "closed-loop",
            "title": f"Management procedures for {self.conditioned.stock.name}",
            "replicates": _REPLICATES,
            "years": years,
            "stock": "./stock",
        }
        estimator, refit = self._refit_settings(), "The assessment, with the settings of the fit."
        if estimator.pop("bias_ramp", None):
            refit += " Its bias_ramp is left out, since those years would not follow the data."
        return "".join(
            [
                toml_text(header, opening),
                _section(["truth"], self._truth(), self._about_truth()),
                self._observation(into_future=True),
                _section(["estimators", "refit"], estimator, refit),
                _section(["procedure"], {"interval": _INTERVAL}, "The years between catch limits."),
                *(
                    _section(["procedures", name], settings, note)
                    for name, (settings, note) in self._procedures().items()
                ),
                self._performance(years),
            ]
        )

    def _truth(self) -> dict[str, Any]:
        """Return the `[truth]` table: the fitted stock, with its draws if it has any."""
        return {"model": "conditioned"} | ({"draws": DRAWS} if DRAWS in self.tables else {})

    def _about_truth(self) -> str:
        """Return the comment that describes the closed loop's operating model."""
        future, text = self.conditioned.recruitment, "The operating model is the fit. "
        if DRAWS in self.tables:
            text += "Each replicate has its own draw of the parameters and the history. "
        if future.sd == 0:
            return text + (
                "It has no recruitment variation, so it understates risk. Add some with a [loop] "
                "table that has, for example, recruitment.sd = 0.6."
            )
        return text + (
            f"Future recruitment has an sd of {future.sd:.2f} and an autocorrelation of "
            f"{future.autocorrelation:g}, as in stock/stock.toml."
        )

    def _observation(self, into_future: bool) -> str:
        """Return the text of the `[observation]` tables, with each series that the estimator fits.

        With `into_future`, each series also says how often it is sampled in the projected years.
        """
        monitoring = self.conditioned.monitoring
        note = (
            "The stock's own monitoring. Past data are simulated too, in the years that had them."
        )
        if into_future:
            note += (
                " A series goes on `every` so many years with its last error, or has ended if 0."
            )
        sections = [_section(["observation"], {"catch_sd": _rounded(monitoring.catch_sd)}, note)]
        for index in self._indices():
            settings = _index_settings(index, into_future)
            sections.append(_section(["observation", "indices", index.survey], settings))
        for ages in monitoring.compositions:
            if not self._unfitted().keys() & {"ages", f"ages.{ages.source}"}:
                settings = self._age_settings(ages, into_future)
                sections.append(_section(["observation", "ages", ages.source], settings))
        return "".join(sections + self._discards(into_future))

    def _age_settings(self, ages: AgeSampling, into_future: bool) -> dict[str, Any]:
        """Return the years, the ages and the errors with which a composition is simulated."""
        settings, years = _calendar(ages, into_future), self.conditioned.stock.years
        if self.plan.estimator.needs_catch:  # it needs the exact ages of any catch, in any year
            settings = {"first_year": years[0], "last_year": years[-1]}
        settings |= {"first_age": ages.ages[0], "last_age": ages.ages[-1]}
        if ages.sd is not None:
            return settings | {"sd": [*map(_rounded, ages.sd)]}
        key = "variance" if ages.sample_size is None else "sample_size"
        return settings | {key: _errors(ages, getattr(ages, key))}

    def _discards(self, into_future: bool) -> list[str]:
        """Return a table for each fleet whose discards are recorded, if the estimator fits them."""
        samplings, sections = self.conditioned.monitoring.records, []
        aged = {ages.source: ages for ages in samplings if isinstance(ages, DiscardAgeSampling)}
        for totals in samplings:
            if isinstance(totals, DiscardSampling) and Discards in self.plan.estimator.reads:
                settings = _calendar(totals, into_future) | {"sd": _errors(totals, totals.sd)}
                if (ages := aged.get(totals.source)) is not None:
                    sizes = dict(zip(ages.years, ages.sample_size * ages.is_sampled, strict=True))
                    yearly = [_rounded(sizes.get(year, 0.0)) for year in totals.sampled_years]
                    settings["sample_size"] = yearly if len(set(yearly)) > 1 else yearly[0]
                sections.append(_section(["observation", "discards", totals.source], settings))
        return sections

    def _unfitted(self) -> dict[str, str]:
        """Return the reason for each series that is not fitted, by its key in `[observation]`."""
        conditioned = self.conditioned
        return self.plan.settings.unfitted(conditioned.monitoring, conditioned.stock.fleet_names)

    def _indices(self) -> list[IndexSampling]:
        """Return the sampling of each index that the estimator fits."""
        indices, unfitted = self.conditioned.monitoring.indices, self._unfitted()
        return [index for index in indices if f"indices.{index.survey}" not in unfitted]

    def _refit_settings(self) -> dict[str, Any]:
        """Return the estimator's table, with which the studies repeat this fit on simulated data.

        It has the user's settings and those that the fit tuned, and is told the simulated catch
        error. It has no posterior, and no key that would change nothing for these data.
        """
        plan, monitoring = self.plan, self.conditioned.monitoring
        changed = plan.given | {"posterior": None} | self.tuned_settings
        changed |= plan.settings.for_simulated_data()
        given = {key: value for key, value in changed.items() if value is not None}
        given |= plan.settings.for_catch_error(_rounded(monitoring.catch_sd))
        return effective(given, plan.settings.idle(monitoring))

    def _procedures(self) -> dict[str, tuple[dict[str, Any], str]]:
        """Return the settings and the comment of each starting procedure, by name."""
        stock, taken = self.conditioned.stock, np.asarray(self.conditioned.history().directed_catch)
        recent = _rounded(taken[taken > 0][-RECENT_YEARS:].mean())
        closed: dict[str, Any] = {"rule": {"name": "constant-catch", "catch": 0.0}}
        closed |= {"bycatch_multiplier": 0.0} if stock.is_bycatch.any() else {}
        point, target = self._target()
        rule = {"name": "hockey-stick"} | target | {"limit": 0.1, "trigger": 0.4}
        # An assessment that fails after a year without catch needs a fallback that ends a closure.
        reopening = {"fallback": {"name": "last-catch", "reopen": 0.25}}
        refit = {"estimator": "refit", "rule": rule}
        return {
            "no-fishing": (closed, "The most that the stock can recover."),
            "recent-catch": (
                {"rule": {"name": "constant-catch", "catch": recent}},
                f"The mean of the last {RECENT_YEARS} years with a catch ({stock.units.biomass}).",
            ),
            **self._index_rule(point),
            "assessment": (
                refit | (reopening if self.plan.estimator.needs_catch else {}),
                f"Refits the assessment for each decision. F is {point}, and falls to 0 as SSB "
                "falls from `trigger` to `limit` times unfished.",
            ),
            "perfect-information": (
                {"estimator": "perfect", "rule": rule},
                "The same rule on the true stock, which shows the cost of assessment error.",
            ),
        }

    def _target(self) -> tuple[str, dict[str, float]]:
        """Return the name of the F at which the starting rules aim, and a rule's settings for it.

        That is Fmsy, which needs no settings, if the fit uses it and found it. Otherwise it is the
        fit's spawning potential ratio, such as F30%, or else the usual proxy.
        """
        point = self.tables["reference_points.csv"].set_index("point").loc["Fmsy"]
        if (reference := str(self.conditioned.reference)) == "Fmsy" and point.reached:
            return "Fmsy", {}
        name = reference if reference.endswith("%") else PROXY
        return name, {"spr": int(name[1:-1]) / 100}

    def _index_rule(self, point_name: str) -> dict[str, tuple[dict[str, Any], str]]:
        """Return a procedure that follows an index, with its comment, under the name `index-rule`.

        The index is the continuing one whose log is most correlated with log SSB. If none rises
        with SSB, there is no such procedure. Its catch is scaled to that at the reference point
        `point_name`.
        """
        ssb = self.tables["timeseries.csv"].set_index("year").ssb
        recorded, scores = {index.survey: index for index in self.conditioned.data.indices}, {}
        for index in self._indices():
            log_index = np.log(recorded[index.survey].values[recorded[index.survey].observed])
            log_ssb = np.log(ssb[index.sampled_years].to_numpy())
            if (
                index.every
                and len(log_index) >= _FEWEST_VALUES
                and np.ptp(log_index) * np.ptp(log_ssb) > 0
            ):
                scores[index.survey] = np.corrcoef(log_index, log_ssb)[0, 1]
        if max(scores.values(), default=0.0) <= 0:
            return {}
        best = max(scores, key=scores.__getitem__)
        rule: dict[str, Any] = {"name": "index-target", "index": best, "limit": 0.0}
        settings: dict[str, Any] = {"rule": rule}
        note = "No assessment: the catch is in proportion to the index that has tracked SSB best. "
        point = self.tables["reference_points.csv"].set_index("point").loc[point_name]
        if point.reached and point.ssb > 0:
            rule["catch"] = _rounded(point["catch"] / point.ssb * ssb.iloc[-RECENT_YEARS:].mean())
            settings["max_catch"] = _rounded(point["catch"])
            note += (
                f"It starts at `catch`, the same share of SSB as the fit's catch at {point_name}, "
                "and never exceeds that catch."
            )
        return {"index-rule": (settings, note)}

    def _performance(self, years: int) -> str:
        """Return the `[performance]` table for a loop of so many `years`.

        A depleted stock gets time to recover before risk is counted, up to half of those years.
        """
        settings: dict[str, Any] = {"limit": _LIMIT}
        note = "Risk is the chance that SSB is below `limit` times unfished."
        if jax.device_get(self.conditioned.history()).final()["depletion"] < _LIMIT:
            settings["first_year"] = self.conditioned.stock.years.stop + min(
                _RECOVERY_YEARS, years // 2
            )
            note += " The stock starts below that, so risk is counted from `first_year`."
        settings["contrasts"] = [["assessment", "perfect-information"]]
        return _section(["performance"], settings, note)


def _section(heading: list[str], settings: Mapping[str, Any], note: str = "") -> str:
    """Return one table of a study file, after a blank line and any `note` as a comment.

    `heading` has the parts of the table's name, such as `["observation", "indices", "trawl"]`.
    """
    nested: Mapping[str, Any] = dotted_table(settings)
    for name in reversed(heading):
        nested = {name: nested}
    return "\n" + toml_text(nested, note)


def _index_settings(index: IndexSampling, into_future: bool) -> dict[str, Any]:
    """Return the years, the errors and any catchability with which an index is simulated."""
    settings = _calendar(index, into_future) | {"sd": _errors(index, index.sd)}
    if index.known_sd:
        settings["known_sd"] = True
    if index.catchability != 1:
        settings["catchability"] = float(f"{index.catchability:.6g}")
    return settings


def _calendar(series: Sampling, into_future: bool) -> dict[str, Any]:
    """Return the settings for the years in which a series was sampled.

    With `into_future` they include `every`, the years between future samples.
    """
    years = series.sampled_years
    settings = (
        {"years": years} if series.missing else {"first_year": years[0], "last_year": years[-1]}
    )
    return settings | ({"every": series.every} if into_future else {})


def _errors(series: Sampling, values: ArrayLike) -> float | list[float]:
    """Return the `values` of the years with a sample, rounded, or one value if all are alike.

    They measure the series' error, as an sd, a variance or a sample size.
    """
    yearly = [*map(_rounded, np.broadcast_to(values, len(series.years))[series.is_sampled])]
    return yearly if len(set(yearly)) > 1 else yearly[0]


def _rounded(value: SupportsFloat) -> float:
    """Return the value to three significant digits."""
    return float(f"{float(value):.3g}")
