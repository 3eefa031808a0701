"""The report of advice."""

import math
from functools import partial
from typing import Any

import pandas as pd

from experiments.commands.advise import figures
from experiments.commands.advise.settings import aim_label
from experiments.reports.kobe import kobe
from experiments.reports.labels import limit_label
from experiments.reports.parts import Chart, Grid, Section, number, percent, with_error
from experiments.storage.results import Results
from operating_models.checks import listing

_MEASURES = {
    "directed_f": "the sum of the directed fleets' F",
    "apical_f": "the largest F at any age",
    "mean_f": "mean F at ages {} to {}",
    "harvest_rate": "the harvest rate, fish killed over all fish",
}
_MILLION_LB = 453.59237  # tonnes
_ADVISED_YEARS, _SHOWN_YEARS = 3, 15


def alarms(results: Results) -> list[str]:
    """Targets and catches that are out of reach."""
    return _checks(results, "alarm")


def cautions(results: Results) -> list[str]:
    """The assessment's own, and what the advice assumes."""
    return list(dict.fromkeys([*_checks(results, "caution"), *_about(results)["warnings"]]))


def findings(results: Results) -> list[str]:
    """The first limits, the stock's status, and its rebuilding."""
    about, settings, values = _about(results), _settings(results), _values(results)
    rows, unit = results.advice.dropna(subset="ofl")[:_ADVISED_YEARS], about["units"]["biomass"]
    ofl, abc = (listing([number(value) for value in rows[name]]) for name in ("ofl", "abc"))
    buffered = f", and the ABC at a P* of {settings['p_star']:g} is {abc}" * (not rows.abc.hasnans)
    status, aim = results.status, aim_label(settings["spr"], settings.get("reference"))
    known = status[status.ratio.notna() & (status.measure != "SSB / unfished")]
    sentences = [
        f"For {rows.year.iloc[0]} to {rows.year.iloc[-1]}, the overfishing limit (OFL) is {ofl} "
        f"{unit}{buffered}.",
        f"Status in {about['last_year']}: "
        + "; ".join(f"{row.measure}, is {number(row.ratio)}" for row in known.itertuples())
        + ". F above the MFMT is overfishing, and SSB below the MSST is overfished.",
        f"The MFMT is {aim}. F is {_measure(results)}, and current F is {_current(results)}."
        + (" The OFL holds bycatch fixed." if about["has_bycatch"] else ""),
    ]
    if "f_rebuild" in values:
        chance = with_error(values.rebuild_probability, values.rebuild_probability_mc_se)
        basis = "On average recruitment"
        if isinstance(wanted := settings["rebuild_probability"], float):
            basis = f"With a chance of {percent(wanted)}"
        sentences.append(
            f"The plan to rebuild by {settings['rebuild_by']} succeeds in {chance} of "
            f"{settings['draws']:,} futures with random recruitment. {basis}, the "
            f"largest constant catch that rebuilds is {number(values.constant_catch)} {unit}."
        )
    if math.isnan(values.ssb_target):
        return sentences
    year, early = (
        values.get(f"year_rebuilt_no_fishing{end}", math.nan) for end in ("", "_without_interim")
    )
    when = "not within the projection" if math.isnan(year) else f"in {year:.0f}"
    sooner = f", or in {early:.0f} without the interim catches" * (not math.isnan(early))
    closed = "no fishing" + " and no bycatch" * about["has_bycatch"]
    return [*sentences, f"With {closed}, SSB is at its target {when}{sooner}."]


def sections(results: Results) -> list[Section]:
    """Everything below the findings."""
    return [_limits(results), _status(results), _projections(results)]


def _limits(results: Results) -> Section:
    values, units, settings = _values(results), _about(results)["units"], _settings(results)
    policy, unit = "rebuild" if settings["rebuild_by"] else "OFL", units["biomass"]
    path = _shown(results, results.projections).query(f"policy == '{policy}'").set_index("year")
    advice = _shown(results, results.advice)
    columns = {
        f"Recruits ({units['numbers']})": path.recruits,
        "F": path[settings["f_measure"]],
        "F / MFMT": path[settings["f_measure"]] / results.benchmarks[settings["f_measure"]][0],
        f"SSB ({units['ssb']})": path.ssb,
        "SSB / target": path.ssb / values.ssb_target,
        "SSB / MSST (share)": path.ssb / values.msst_share,
        "SSB / MSST (1 - M)": path.ssb / values.msst_m,
        "SSB / unfished": path.depletion,
    }
    catches = {"OFL": advice.ofl, "Catch of the plan": path.catch, "ABC": advice.abc}
    if "dead_discards" in path and path.dead_discards.any():
        catches |= {"Its landings": path.landings, "Its dead discards": path.dead_discards}
    scales = {unit: 1.0} | ({"million lb": _MILLION_LB} if unit == "tonnes" else {})
    amounts = {
        f"{name} ({label})": part / scale
        for label, scale in scales.items()
        for name, part in catches.items()
    }
    plan = "the MFMT"
    if settings["rebuild_by"]:
        plan = f"the rebuilding F until {settings['rebuild_by']}, and then the MFMT"
    caption = (
        f"The ABC is the P* quantile of the catch at {plan}. {' '.join(_checks(results, 'note'))} "
        "Each year's OFL assumes that the earlier ones were taken."
    )
    draw = partial(
        figures.limits, advice, _shown(results, results.projections), limit_label(_about(results))
    )
    return Section(
        "Catch limits",
        [
            Chart("limits", "The limits are on the directed fleets' catch, by weight.", draw),
            _by_year(caption, advice.year, amounts),
            _by_year(f"The stock at {plan}. F is {_measure(results)}.", advice.year, columns),
        ],
    )


def _status(results: Results) -> Section:
    units, values, settings = _about(results)["units"], _values(results), _settings(results)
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
            row.point + " (not found)" * (not row.reached),
            row.convention,
            *map(number, row[[*names]]),
        ]
        for _, row in results.benchmarks.iterrows()
    ]
    ratios = [
        [row.measure, *map(number, (row.current, row.reference, row.ratio))]
        for row in results.status.itertuples()
    ]
    parts: list[Chart | Grid] = [
        Grid(
            "Equilibria, which like unfished SSB have mean recruitment and the biology of the last "
            f"projected year. Optimum yield (OY) has {percent(settings['optimum_share'])} of the "
            "directed F of the MFMT.",
            ["Point", "Convention", *names.values()],
            points,
            labels=2,
        ),
        Grid(
            f"Current F is {_current(results)}, and is {_measure(results)}. M is "
            f"{number(values.natural_mortality)}.",
            ["Measure", "Current", "Reference", "Ratio"],
            ratios,
        ),
    ]
    limit = results.benchmarks.iloc[0]
    if limit.reached and values.ssb_target > 0:
        measure = settings["f_measure"]
        fixed = " with bycatch fixed" * _about(results)["has_bycatch"]
        reference = pd.Series({"ssb": values.ssb_target, "f": limit[measure]}, name="MFMT")
        draw = partial(kobe, results.history.rename(columns={measure: "f"}), reference)
        parts.append(Chart("kobe", f"Status by year, against the MFMT{fixed}.", draw))
    return Section("Benchmarks and status", parts)


def _projections(results: Results) -> Section:
    about, values, table = _about(results), _values(results), results.knife_edge
    units, rows = about["units"], _shown(results, results.projections)
    labels = {
        "yield": f"Landings ({units['biomass']})",
        "depletion": "SSB / unfished SSB",
        "recruits": f"Recruits ({units['numbers']})",
        "killed": f"Fish killed ({units['numbers']})",
    }
    policies = rows[~rows.policy.str.endswith("interim")], labels
    recent, target = results.history.tail(_SHOWN_YEARS), values.ssb_target / values.ssb_unfished
    best, each = (
        table.loc[table.yield_per_recruit.idxmax()],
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
            partial(figures.knife_edge, table, each),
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


def _by_year(caption: str, years: pd.Series, columns: dict[str, pd.Series]) -> Grid:
    rows = zip(years, *columns.values(), strict=True)
    return Grid(
        caption, ["Year", *columns], [[str(year), *map(number, rest)] for year, *rest in rows]
    )


def _shown(results: Results, table: pd.DataFrame) -> pd.DataFrame:
    """Return the years of a projection that the report shows.

    In format 1 it may have no `catch`, since its limits were then on its `yield`.
    """
    if "yield" in table and "catch" not in table:
        table = table.assign(catch=table["yield"])
    last = _settings(results)["rebuild_by"] or 0
    return table[table.year <= max(last, _about(results)["last_year"] + _SHOWN_YEARS)]


def _current(results: Results) -> str:
    """The years of the F that status is judged by. Advice that does not say had three."""
    count, last = _settings(results).get("current_years", 3), _about(results)["last_year"]
    return f"that of {last}" if count == 1 else f"the mean of {last - count + 1} to {last}"


def _measure(results: Results) -> str:
    settings = _settings(results)
    return _MEASURES[settings["f_measure"]].format(*settings["mean_f_ages"] or ())


def _checks(results: Results, level: str) -> list[str]:
    return results.checks.message[results.checks.level == level].tolist()


def _values(results: Results) -> pd.Series:
    return results.summary.set_index("quantity").value


def _settings(results: Results) -> Any:
    return results.manifest["settings"]["advice"]["advice"]


def _about(results: Results) -> Any:
    return results.manifest["about"]["advice"]
