"""The report of a closed-loop study, for managers."""

import math
from functools import partial
from typing import Any

import pandas as pd

from experiments.kinds.closed_loop import figures, first_decision, grid_report
from experiments.reports.parts import (
    Chart,
    Grid,
    Section,
    failed_fits,
    higher_minima,
    number,
    percent,
    points,
    quoted,
    with_error,
)
from experiments.storage.results import Results
from experiments.studies.single_study import WHOLE
from mse.evaluation.comparison import REFERENCE_SET
from operating_models.checks import listing
from operating_models.quantities import depletion_of

_HEADINGS = {
    "yield": "Yield",
    "short_term_yield": "Short-term yield",
    "long_term_yield": "Long-term yield",
    "variability": "Variability",
    "bycatch": "Bycatch",
    "closures": "Closures",
    "risk1": "Risk 1",
    "risk2": "Risk 2",
    "risk3": "Risk 3",
    "kobe_green": "Kobe green",
    "kobe_red": "Kobe red",
    "rebuilt": "Rebuilt",
    "rebuilding_year": "Year rebuilt",
}
_MEASURES = _HEADINGS | {"not_green": "Years outside the green Kobe quadrant"}
_CATCH_METRICS = 6
_MOST_COLUMNS, _FEW_REPLICATES, _MANY_FALLBACKS = 4, 250, 0.01


def alarms(results: Results) -> list[str]:
    """Rules that gave unusable advice, fits at a higher minimum, and tuning that failed."""
    sentences = [
        f"The rule of {quoted(row.procedure)} returned NaN, infinity or a negative number for "
        f"{row.first_faulty_year:.0f}, and in all in {row.n_faulty:,} of {row.n:,} replicates of "
        f"{quoted(row.operating_model)}. It has no metrics there. The other procedures' are "
        f"complete."
        for row in results.counts[results.counts.n_faulty > 0].itertuples()
    ]
    if "failures.csv" in results.tables:
        totals = results.counts.groupby("procedure").assessments.sum()
        for name, rows in results.failures.groupby("procedure", sort=False):
            counts = rows.groupby("message").fits.sum()
            sentences.append(failed_fits(f"Under {quoted(name)}", counts, totals[name]))
    if "misled" in results.counts:
        for row in results.counts.query("misled > 0 and searched < assessments").itertuples():
            opening = f"Under {quoted(row.procedure)} in {quoted(row.operating_model)}"
            sentences.append(higher_minima(opening, row.misled, row.searched))
    for name, rows in _tunings(results):
        if not rows.reached.all():
            sentences.append(f"No values tried keep {quoted(name)} within the limit of risk.")
        elif not rows.holds.all():
            sentences.append(f"The tuned {quoted(name)} breaks the limit of risk on fresh draws.")
    return sentences + grid_report.alarms(results)


def findings(results: Results) -> list[str]:
    """The best procedure within the limit of risk, the contrasts, and the value of knowing."""
    settings, unit = _settings(results), results.manifest["about"]["units"]["biomass"]
    table, limits = (
        _wide(results, _main(results)).dropna(subset=["yield", "risk3"]),
        settings["performance"],
    )
    choices, failed_always = results.manifest["about"]["choices"], _always_failed(results)
    table = table[table.index.isin(choices) & ~table.index.isin(failed_always)]
    if table.empty:
        return ["No procedure has results."]
    safe = table[table.risk3 <= limits["max_risk"]]
    best = safe["yield"].idxmax() if len(safe) else table.risk3.idxmin()
    where = (
        "over the reference set"
        if _main(results) == REFERENCE_SET
        else f"in {quoted(_main(results))}"
    )
    allowed = f"risk within {100 * limits['max_risk']:g}% {where}"
    opening = (
        f"Of the {len(safe)} procedures with {allowed}, {quoted(best)} yields most"
        if len(safe) > 1
        else f"Only {quoted(best)} has {allowed}"
        if len(safe)
        else f"No procedure has {allowed}. {quoted(best)} comes nearest"
    )
    captions = results.metrics.set_index("metric").caption
    sentences = [
        f"{opening}: {number(table['yield'][best])} {unit} a year, at a risk of "
        f"{percent(table.risk3[best], digits=1)}.",
        f"Risk is the {captions.risk3[0].lower()}{captions.risk3[1:]}. It is from "
        f"{results.manifest['replicates']:,} replicates.",
        *(
            f"{quoted(name)} knows the true model, so it is a yardstick and not a choice."
            for name in settings["running"]["procedures"]
            if name not in choices
        ),
        *grid_report.findings(results),
        *(text for pair in limits["contrasts"] for text in _contrast(results, *pair)),
    ]
    if _main(results) == REFERENCE_SET and not math.isnan(
        (gain := results.information.iloc[0]).value
    ):
        sentences.append(
            f"Knowing the true operating model before choosing would add {_cell(results, gain)} to "
            f"{_measure(results, gain.metric)}, over the best single procedure, "
            f"{quoted(gain.best)}."
        )
    if fits := results.counts.assessments.sum():
        failed = results.counts.fallbacks.sum()
        sentences.append(
            f"{fits - failed:,} of {fits:,} assessments converged." + _fallbacks(results)
        )
    return sentences


def _always_failed(results: Results) -> list[str]:
    """The procedures whose every assessment failed, so that only their fallback was tried."""
    totals = results.counts.groupby("procedure")[["assessments", "fallbacks"]].sum()
    return list(totals.index[(totals.assessments > 0) & (totals.fallbacks == totals.assessments)])


def _fallbacks(results: Results) -> str:
    """What was done in place of the assessments that failed."""
    settings, names = _settings(results), results.counts.procedure[results.counts.fallbacks > 0]
    given = (
        settings["procedures"][name].get("fallback", settings["procedure"].get("fallback"))
        for name in names
    )
    done = (
        "the last TAC was kept"
        if own in (None, {"name": "last-catch"})
        else f"the fallback {quoted(own.get('name', 'rule'))} decided"
        for own in given
    )
    return f" For the rest, {' or '.join(dict.fromkeys(done))}." * bool(len(names))


def cautions(results: Results) -> list[str]:
    """The stock's notes, and reasons to read the numbers with care."""
    sentences, counts = list(filter(None, [results.manifest["about"]["notes"]])), results.counts
    if results.manifest["replicates"] < _FEW_REPLICATES:
        sentences.append(
            "Risk 3 is the highest of many yearly estimates, so few replicates overstate it. Use "
            "1,000 to choose among procedures that are near the limit."
        )
    for row in counts[counts.fallbacks > _MANY_FALLBACKS * counts.assessments].itertuples():
        sentences.append(
            f"In {quoted(row.operating_model)}, {percent(row.fallbacks / row.assessments)} of the "
            f"assessments of {quoted(row.procedure)} failed, so its results depend on its fallback."
        )
    sentences += first_decision.cautions(_first_decisions(results)) + grid_report.cautions(results)
    limits, first = _settings(results)["performance"], results.manifest["about"]["last_year"] + 1
    start = results.trajectories[results.trajectories.year == first]
    if (
        not limits["first_year"]
        and (start.ssb < start.get("blim", limits["limit"] * start.unfished_ssb)).mean()
        > limits["max_risk"]
    ):
        sentences.append(
            f"The stock is often below the limit in {first}, whatever the procedure. Set "
            "performance.first_year to count risk from a later year."
        )
    if len(doomed := results.trajectories.operating_model[results.trajectories.ssb_msy == 0]):
        sentences.append(
            f"In some replicates of {listing([*map(quoted, doomed.unique())])}, bycatch alone "
            f"would "
            "collapse the stock. Those have no MSY, so count as never at its SSB, with no safe "
            "yield."
        )
    short = results.performance.query("metric == 'shortfalls' and value > 0").procedure.unique()
    if len(short):
        sentences.append(
            f"The catch could not always be taken under {listing([*map(quoted, short)])}. Yield is "
            "what could be."
        )
    return sentences


def sections(results: Results) -> list[Section]:
    """From the choice between procedures to what lies behind it."""
    limits, about = _settings(results)["performance"], results.manifest["about"]
    models = sorted(
        results.performance.operating_model.unique(), key=lambda name: name != _main(results)
    )
    trade_off = partial(
        figures.trade_off, results.performance, limits["max_risk"], about["units"]["biomass"]
    )
    last = about["last_year"] + _settings(results)["years"]
    choice = [
        Chart(
            "trade-off", "Up and to the left is better. Bars are two Monte Carlo errors.", trade_off
        ),
        *_grids(results, models[0]),
        *_periods(results),
        Chart(
            "kobe",
            f"Status in {last}: medians, and the central 90% of replicates. Lower right is safe. "
            f"An F above {figures.HIGHEST} times FMSY is drawn there.",
            partial(figures.kobe, results.trajectories),
        ),
    ]
    others = [*_regret(results), *(grid for model in models[1:] for grid in _grids(results, model))]
    definitions = [[row.metric, row.caption] for row in results.metrics.itertuples()]
    parts: dict[str, Any] = {
        "Yield and risk": choice,
        "Grids": grid_report.parts(results),
        "Tuning": _tuning(results),
        "Over the years": [*_paths(results), *first_decision.grids(_first_decisions(results))],
        "By operating model": others,
        "Definitions": [Grid("Each is in performance.csv.", ["Metric", "Meaning"], definitions, 2)],
    }
    return [Section(heading, own) for heading, own in parts.items() if own]


def _contrast(results: Results, own: str, baseline: str) -> list[str]:
    rows, unit = results.differences, results.manifest["about"]["units"]["biomass"]
    rows, sentences = rows[(rows.procedure == own) & (rows.baseline == baseline)], []
    for model, part in rows[rows.operating_model != REFERENCE_SET].groupby(
        "operating_model", sort=False
    ):
        taken, risk = (part.set_index("metric").loc[key] for key in ("yield", "risk3"))
        if not math.isnan(taken.value):
            base = _wide(results, str(model))["yield"][baseline]
            change = (
                with_error(taken.value / base, taken.mc_se / base, signed=True)
                if base
                else f"{number(taken.value)} {unit}"
            )
            sentences.append(
                f"In {quoted(str(model))}, using {quoted(own)} in place of {quoted(baseline)} "
                f"changes yield by {change}, and risk by {points(risk.value, risk.mc_se)} points."
            )
    return sentences


def _grids(results: Results, model: str) -> list[Grid]:
    about, rows = results.manifest["about"], results.performance
    rows = rows[rows.operating_model == model].set_index(["procedure", "metric"], drop=False)
    own = {name: name for name in _settings(results)["performance"]["metrics"]}
    headings, units = list(_HEADINGS.items()), about["units"]
    weights = listing([f"{name} {percent(weight)}" for name, weight in about["weights"].items()])
    role = f"The reference set ({weights})" if model == REFERENCE_SET else quoted(model)
    role += ", a robustness trial" * (model not in (*about["weights"], REFERENCE_SET))
    bycatch = f", and bycatch in {units['numbers']}" * about["has_bycatch"]
    tables = {
        f"catches. Yield is in {units['biomass']} a year{bycatch}": dict(headings[:_CATCH_METRICS]),
        "the stock": dict(headings[_CATCH_METRICS:]),
        "your own metrics": own,
    }
    return [
        Grid(
            f"{role}: {subject}. Each value has its Monte Carlo error.",
            ["Procedure", *(shown[metric] for metric in present)],
            [
                [name, *(_cell(results, rows.loc[name, metric]) for metric in present)]
                for name in rows.procedure.unique()
            ],
        )
        for subject, shown in tables.items()
        if (present := [metric for metric in shown if metric in set(rows.metric)])
    ]


def _periods(results: Results) -> list[Grid]:
    if (table := results.tables.get("periods.csv")) is None:
        return []
    units, f = (
        results.manifest["about"]["units"],
        "Mean F" if "mean_f" in results.trajectories else "F",
    )
    header = ["Period", "Procedure", f"Catch ({units['biomass']})", f"SSB ({units['ssb']})", f]
    return [
        Grid(
            f"{quoted(str(model))}, by period. Catch, SSB, F and the yearly change in catch are "
            "medians over years and replicates.",
            [*header, "Change", "Risk 1", "Risk 2", "Risk 3"],
            [
                [
                    *(f"{row.period}, {row.first_year}-{row.last_year}", row.procedure),
                    *map(number, (row.catch_median, row.ssb_median, row.f_median)),
                    *(percent(own, digits=1) for own in (row.iav, row.risk1, row.risk2)),
                    with_error(row.risk3, row.risk3_mc_se),
                ]
                for row in rows.sort_values(
                    ["first_year", "last_year", "period"], kind="stable"
                ).itertuples()
            ],
            labels=2,
        )
        for model, rows in table.groupby("operating_model", sort=False)
    ]


def _paths(results: Results) -> list[Chart]:
    table, units = results.trajectories, results.manifest["about"]["units"]
    models = table.operating_model.unique()
    table = table[table.operating_model.isin(models[:_MOST_COLUMNS])]
    more = f" The first {_MOST_COLUMNS} operating models are shown." * (len(models) > _MOST_COLUMNS)
    limit = "Limit", _settings(results)["performance"]["limit"]
    depletion = partial(figures.fans, table, _depletion(table), "SSB / unfished SSB", limit)
    if "blim" in table:
        depletion = partial(figures.fans, table, table.ssb / table.blim, "SSB / Blim", ("Blim", 1))
    catch = partial(figures.fans, table, table.catch, f"Retained yield ({units['biomass']})", None)
    charts = [
        Chart(
            "ssb",
            f"The true stock. The worms, or single replicates, are the same in every panel.{more}",
            depletion,
        ),
        Chart("catch", "The catch that is taken.", catch),
    ]
    if "mean_f" in table:
        draw = partial(figures.fans, table, table.mean_f, "Mean F (per year)", None)
        charts.append(Chart("f", "The F that results.", draw))
    if len(told := table[table.procedure.isin(table.dropna(subset="estimated_ssb").procedure)]):
        ratio = (told.estimated_ssb / told.ssb).clip(upper=figures.HIGHEST)
        draw = partial(figures.fans, told, ratio, "Estimated SSB / true SSB", ("No error", 1))
        charts.append(
            Chart(
                "estimates",
                f"What each rule was told of the first year that it decided for. Ratios above "
                f"{figures.HIGHEST} are drawn there.",
                draw,
            )
        )
    return charts


def _first_decisions(results: Results) -> pd.DataFrame:
    own = _settings(results)["performance"]
    return first_decision.first_decisions(
        results.trajectories, own["limit"], own["first_year"] or 0
    )


def _depletion(table: pd.DataFrame) -> pd.Series:
    return depletion_of(table.ssb, table.unfished_ssb.to_numpy())


def _regret(results: Results) -> list[Grid]:
    rows, metric = results.regret, _settings(results)["performance"]["regret"]
    if rows.operating_model.nunique() == 1:
        return []
    cells = [
        [name, *(_cell(results, row, metric) for row in own.itertuples())]
        for name, own in rows.groupby("procedure", sort=False)
    ]
    caption = f"Regret: how far each is behind a model's best, in {_measure(results, metric)}."
    return [Grid(caption, ["Procedure", *rows.operating_model.unique()], cells)]


def _tuning(results: Results) -> list[Grid]:
    rows = [
        [
            name,
            ", ".join(f"{row.parameter} = {number(row.value)}" for row in own.itertuples()),
            _MEASURES[first.risk],
            with_error(first.tuning_risk, first.tuning_risk_mc_se),
            with_error(first.fresh_risk, first.fresh_risk_mc_se),
        ]
        for name, own in _tunings(results)
        for first in [own.iloc[0]]
    ]
    header = ["Procedure", "Tuned values", "Measure", "On the tuning draws", "On fresh draws"]
    return [Grid("Risk over the reference set.", header, rows, 3)] if rows else []


def _cell(results: Results, row: Any, metric: str | None = None) -> str:
    metric = metric or row.metric
    if results.metrics.set_index("metric").is_share[metric]:
        return with_error(row.value, row.mc_se)
    if not row.mc_se > 1e-9 * abs(row.value):
        return (
            f"{row.value:.0f}"
            if metric == "rebuilding_year" and row.value > 0
            else number(row.value)
        )
    # As many decimals as show the error's first digit.
    digits, comma = max(-math.floor(math.log10(row.mc_se)), 0), "," * (metric != "rebuilding_year")
    return f"{row.value:{comma}.{digits}f} ± {row.mc_se:,.{digits}f}"


def _measure(results: Results, metric: str) -> str:
    return quoted(results.metrics.set_index("metric").caption[metric])


def _tunings(results: Results) -> list[Any]:
    tuned = results.tables.get("tuning.csv")
    return [] if tuned is None else list(tuned.groupby("procedure", sort=False))


def _main(results: Results) -> str:
    weights = results.manifest["about"]["weights"]
    return REFERENCE_SET if len(weights) > 1 else next(iter(weights))


def _wide(results: Results, model: str) -> pd.DataFrame:
    rows = results.performance[results.performance.operating_model == model]
    return rows.pivot(index="procedure", columns="metric", values="value").loc[
        rows.procedure.unique()
    ]


def _settings(results: Results) -> Any:
    return results.manifest["settings"][WHOLE]
