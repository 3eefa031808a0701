"""The report of catch advice.

The maximum fishing mortality threshold (MFMT) is the F above which there is overfishing, and the
overfishing limit (OFL) is the catch at that F. The acceptable biological catch (ABC) is a quantile,
P*, of the advised catch. A stock is overfished below the minimum stock size threshold (MSST).
"""

import math
from functools import partial
from typing import Any

import pandas as pd

from experiments.commands.advise import figures
from experiments.commands.advise.settings import aim_label
from experiments.commands.alarms import saved_checks
from experiments.reports.kobe import kobe
from experiments.reports.labels import limit_label
from experiments.reports.parts import Chart, Section, TextTable, number, percent, with_error
from experiments.storage.results import Results
from operating_models.checks import listing

_MEASURES = {
    "directed_f": "the sum of the directed fleets' F",
    "apical_f": "the largest F at any age",
    "mean_f": "mean F at ages {} to {}",
    "harvest_rate": "the harvest rate, fish killed over all fish",
}
_MILLION_LB = 453.59237  # tonnes
_ADVISED_YEARS = 3  # those whose limits the opening sentence gives
_SHOWN_YEARS = 15  # of the projection, and of the history that is drawn before it


def alarms(results: Results) -> list[str]:
    """Return the reasons not to trust the advice, such as a target that is out of reach."""
    return saved_checks(results, "alarm")


def cautions(results: Results) -> list[str]:
    """Return the assessment's cautions, and what the advice assumes."""
    return list(dict.fromkeys([*saved_checks(results, "caution"), *_about(results)["warnings"]]))


def findings(results: Results) -> list[str]:
    """Return the opening sentences: the first limits, the stock's status, and its rebuilding."""
    sentences, summary = [_first_limits(results), *_status_sentences(results)], _summary(results)
    if "f_rebuild" in summary:
        sentences.append(_rebuilding_plan(results))
    if not math.isnan(summary.ssb_target):
        sentences.append(_recovery_without_fishing(results))
    return sentences


def _first_limits(results: Results) -> str:
    """Return a sentence with the OFL of the first managed years, and any ABC."""
    rows = results.advice.dropna(subset="ofl")[:_ADVISED_YEARS]
    ofl, abc = (listing([number(value) for value in rows[name]]) for name in ("ofl", "abc"))
    text = (
        f"For {rows.year.iloc[0]} to {rows.year.iloc[-1]}, the overfishing limit (OFL) is {ofl} "
        f"{_about(results)['units']['biomass']}"
    )
    if not rows.abc.hasnans:
        text += f", and the ABC at a P* of {_settings(results)['p_star']:g} is {abc}"
    return f"{text}."


def _status_sentences(results: Results) -> list[str]:
    """Return the ratios of F and SSB to their references, and what those references are."""
    about, settings, status = _about(results), _settings(results), results.status
    known = status[status.ratio.notna() & (status.measure != "SSB / unfished")]
    ratios = "; ".join(f"{row.measure}, is {number(row.ratio)}" for row in known.itertuples())
    meanings = (
        f"The MFMT is {aim_label(settings['spr'], settings.get('reference'))}. F is "
        f"{_f_measure(results)}, and current F is {_current_years(results)}."
    )
    if about["has_bycatch"]:
        meanings += " The OFL holds bycatch fixed."
    return [
        f"Status in {about['last_year']}: {ratios}. F above the MFMT is overfishing, and SSB "
        "below the MSST is overfished.",
        meanings,
    ]


def _rebuilding_plan(results: Results) -> str:
    """Return the plan's chance of success, and the largest constant catch that rebuilds."""
    settings, summary = _settings(results), _summary(results)
    chance = with_error(summary.rebuild_probability, summary.rebuild_probability_mc_se)
    basis, unit = "On average recruitment", _about(results)["units"]["biomass"]
    if isinstance(wanted := settings["rebuild_probability"], float):
        basis = f"With a chance of {percent(wanted)}"
    return (
        f"The plan to rebuild by {settings['rebuild_by']} succeeds in {chance} of "
        f"{settings['draws']:,} futures with random recruitment. {basis}, the "
        f"largest constant catch that rebuilds is {number(summary.constant_catch)} {unit}."
    )


def _recovery_without_fishing(results: Results) -> str:
    """Return a sentence with the year in which SSB would reach its target if fishing stopped."""
    summary = _summary(results)
    year = summary.get("year_rebuilt_no_fishing", math.nan)
    when = "not within the projection" if math.isnan(year) else f"in {year:.0f}"
    if not math.isnan(early := summary.get("year_rebuilt_no_fishing_without_interim", math.nan)):
        when += f", or in {early:.0f} without the interim catches"
    closure = "no fishing and no bycatch" if _about(results)["has_bycatch"] else "no fishing"
    return f"With {closure}, SSB is at its target {when}."


def sections(results: Results) -> list[Section]:
    """Return the sections of the report that follow its findings."""
    return [_limits_section(results), _status_section(results), _projections_section(results)]


def _limits_section(results: Results) -> Section:
    """Return the chart of catch limits, and yearly tables of them and of the stock."""
    summary, units, settings = _summary(results), _about(results)["units"], _settings(results)
    policy, unit = "rebuild" if settings["rebuild_by"] else "OFL", units["biomass"]
    path = (
        _shown_years(results, results.projections).query(f"policy == '{policy}'").set_index("year")
    )
    advice = _shown_years(results, results.advice)
    columns = {
        f"Recruits ({units['numbers']})": path.recruits,
        "F": path[settings["f_measure"]],
        "F / MFMT": path[settings["f_measure"]] / results.benchmarks[settings["f_measure"]][0],
        f"SSB ({units['ssb']})": path.ssb,
        "SSB / target": path.ssb / summary.ssb_target,
        "SSB / MSST (share)": path.ssb / summary.msst_share,
        "SSB / MSST (1 - M)": path.ssb / summary.msst_m,
        "SSB / unfished": path.depletion,
    }
    catches = {"OFL": advice.ofl, "Catch of the plan": path.catch, "ABC": advice.abc}
    if "dead_discards" in path and path.dead_discards.any():
        catches |= {"Its landings": path.landings, "Its dead discards": path.dead_discards}
    scales = {unit: 1.0} | ({"million lb": _MILLION_LB} if unit == "tonnes" else {})
    amounts = {
        f"{name} ({label})": catch / scale
        for label, scale in scales.items()
        for name, catch in catches.items()
    }
    plan = "the MFMT"
    if settings["rebuild_by"]:
        plan = f"the rebuilding F until {settings['rebuild_by']}, and then the MFMT"
    notes = " ".join(saved_checks(results, "note"))
    caption = (
        f"The ABC is the P* quantile of the catch at {plan}. {notes} "
        "Each year's OFL assumes that the earlier ones were taken."
    )
    draw = partial(
        figures.limits,
        advice,
        _shown_years(results, results.projections),
        limit_label(_about(results)),
    )
    return Section(
        "Catch limits",
        [
            Chart("limits", "The limits are on the directed fleets' catch, by weight.", draw),
            _yearly_grid(caption, advice.year, amounts),
            _yearly_grid(f"The stock at {plan}. F is {_f_measure(results)}.", advice.year, columns),
        ],
    )


def _status_section(results: Results) -> Section:
    """Return the tables of benchmarks and of status, and a Kobe plot if it has a target."""
    units, summary, settings = _about(results)["units"], _summary(results), _settings(results)
    names = {
        "directed_f": "Sum of directed F",
        "apical_f": "Largest F at age",
        **({"mean_f": "Mean F"} if settings["mean_f_ages"] else {}),
        "harvest_rate": "Harvest rate",
        "spr": "SPR",
        "ssb": f"SSB ({units['ssb']})",
        "yield": f"Landings ({units['biomass']})",
    }
    if "dead_discards" in results.benchmarks and results.benchmarks.dead_discards.any():
        names["dead_discards"] = f"Dead discards ({units['biomass']})"
    points = [
        [
            row.point if row.reached else f"{row.point} (not found)",
            row.convention,
            *map(number, row[[*names]]),
        ]
        for _, row in results.benchmarks.iterrows()
    ]
    ratios = [
        [row.measure, *map(number, (row.current, row.reference, row.ratio))]
        for row in results.status.itertuples()
    ]
    parts: list[Chart | TextTable] = [
        TextTable(
            "Equilibria, which like unfished SSB have mean recruitment and the biology of the last "
            f"projected year. Optimum yield (OY) has {percent(settings['optimum_share'])} of the "
            "directed F of the MFMT.",
            ["Point", "Convention", *names.values()],
            points,
            labels=2,
        ),
        TextTable(
            f"Current F is {_current_years(results)}, and is {_f_measure(results)}. M is "
            f"{number(summary.natural_mortality)}.",
            ["Measure", "Current", "Reference", "Ratio"],
            ratios,
        ),
    ]
    limit = results.benchmarks.iloc[0]
    if limit.reached and summary.ssb_target > 0:
        measure = settings["f_measure"]
        fixed = " with bycatch fixed" if _about(results)["has_bycatch"] else ""
        reference = pd.Series({"ssb": summary.ssb_target, "f": limit[measure]}, name="MFMT")
        draw = partial(kobe, results.history.rename(columns={measure: "f"}), reference)
        parts.append(Chart("kobe", f"Status by year, against the MFMT{fixed}.", draw))
    return Section("Benchmarks and status", parts)


def _projections_section(results: Results) -> Section:
    """Return the charts of each policy's future, of any groups, and of yield by age of capture."""
    about, summary, knife_edge = _about(results), _summary(results), results.knife_edge
    units, rows = about["units"], _shown_years(results, results.projections)
    labels = {
        "yield": f"Landings ({units['biomass']})",
        "depletion": "SSB / unfished SSB",
        "recruits": f"Recruits ({units['numbers']})",
        "killed": f"Fish killed ({units['numbers']})",
    }
    policies = rows[~rows.policy.str.endswith("interim")], labels
    recent, target = results.history.tail(_SHOWN_YEARS), summary.ssb_target / summary.ssb_unfished
    best, unit = (
        knife_edge.loc[knife_edge.yield_per_recruit.idxmax()],
        f"{units['biomass']} / {units['numbers']}",
    )
    parts = [
        Chart(
            "policies",
            "Projections with mean recruitment. Fish killed include discards and bycatch.",
            partial(figures.policies, recent, *policies, target),
        ),
        Chart(
            "knife-edge",
            "Global Fmax: one fleet takes every fish on 1 January of one age, with no bycatch. "
            f"Yield is highest at age {best.age:.0f}, where SPR is {percent(best.spr)}.",
            partial(figures.knife_edge, knife_edge, unit),
        ),
    ]
    if results.groups.dropna().group.nunique() > 1:
        caption = (
            "Each group when the OFL is taken. Its unfished SSB is at its projected share of "
            "recruits."
        )
        draw = partial(figures.groups, results.groups, about["last_year"])
        parts.insert(1, Chart("groups", caption, draw))
    return Section("Projections", parts)


def _yearly_grid(caption: str, years: pd.Series, columns: dict[str, pd.Series]) -> TextTable:
    """Return a table with a row for each year, and these columns under their names."""
    rows = zip(years, *columns.values(), strict=True)
    return TextTable(
        caption, ["Year", *columns], [[str(year), *map(number, rest)] for year, *rest in rows]
    )


def _shown_years(results: Results, table: pd.DataFrame) -> pd.DataFrame:
    """Return a projection's rows for its first 15 years, or to any later year to rebuild by.

    Advice that was saved in format 1 may have no `catch` column. Its limits were on `yield`, which
    then stands in for it.
    """
    if "yield" in table and "catch" not in table:
        table = table.assign(catch=table["yield"])
    last = _settings(results)["rebuild_by"] or 0
    return table[table.year <= max(last, _about(results)["last_year"] + _SHOWN_YEARS)]


def _current_years(results: Results) -> str:
    """Return, in words, the years of the F that status is judged by.

    Saved advice that has no `current_years` setting used three years.
    """
    count, last = _settings(results).get("current_years", 3), _about(results)["last_year"]
    return f"that of {last}" if count == 1 else f"the mean of {last - count + 1} to {last}"


def _f_measure(results: Results) -> str:
    """Return what F means in this advice, in words."""
    settings = _settings(results)
    return _MEASURES[settings["f_measure"]].format(*settings["mean_f_ages"] or ())


def _summary(results: Results) -> pd.Series:
    """Return the single values of the advice, such as `ssb_target`, by name."""
    return results.summary.set_index("quantity").value


def _settings(results: Results) -> dict[str, Any]:
    """Return the settings of the advice, with their defaults filled in."""
    return results.manifest["settings"]["advice"]["advice"]


def _about(results: Results) -> dict[str, Any]:
    """Return what the advice noted of its stock, such as its units and last year."""
    return results.manifest["about"]["advice"]
