"""The report of a closed-loop study, for managers."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from experiments.kinds.closed_loop import figures, first_decision, grid_report
from experiments.kinds.closed_loop.findings import alarms, cautions, findings
from experiments.kinds.closed_loop.readings import (
    assessment_of,
    cell,
    first_decisions_of,
    main_model,
    measure,
    settings_of,
    tunings,
)
from experiments.kinds.closed_loop.tables import BENCHMARKS
from experiments.reports.labels import limit_label
from experiments.reports.parts import (
    Chart,
    Section,
    TextTable,
    number,
    percent,
    quoted,
    with_error,
)
from experiments.storage.results import Results
from mse.evaluation.comparison import REFERENCE_SET
from operating_models.checks import listing
from operating_models.quantities import depletion_of

__all__ = ["alarms", "cautions", "findings", "sections"]

_HEADINGS = {
    "yield": "Landings",
    "catch": "Catch",
    "discards": "Discards",
    "short_term_yield": "Short-term landings",
    "long_term_yield": "Long-term landings",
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
_CATCH_METRICS = 6  # the first so many `_HEADINGS` go in the table of catches
_MOST_COLUMNS = 4  # operating models in a chart over the years


def sections(results: Results) -> list[Section]:
    """Return the sections, from the choice between procedures to what lies behind it."""
    limits, about = settings_of(results)["performance"], results.manifest["about"]
    models = sorted(
        results.performance.operating_model.unique(), key=lambda name: name != main_model(results)
    )
    trade_off = partial(
        figures.trade_off, results.performance, limits["max_risk"], about["units"]["biomass"]
    )
    last = about["last_year"] + settings_of(results)["years"]
    choice: list[Chart | TextTable] = [
        Chart(
            "trade-off", "Up and to the left is better. Bars are two Monte Carlo errors.", trade_off
        ),
        *_performance_tables(results, models[0]),
        *_periods(results),
        Chart(
            "kobe",
            f"Status in {last}: medians, and the central 90% of replicates. Lower right is safe. "
            f"An F above {figures.HIGHEST} times FMSY is drawn there.",
            partial(figures.kobe, results.trajectories),
        ),
    ]
    others = [
        *_regret(results),
        *(table for model in models[1:] for table in _performance_tables(results, model)),
    ]
    definitions = [[row.metric, row.caption] for row in results.metrics.itertuples()]
    by_heading: dict[str, Sequence[Chart | TextTable]] = {
        "Yield and risk": choice,
        "Procedures and benchmarks": [*_procedures(results), *_benchmarks(results)],
        "Grids": grid_report.parts(results),
        "Tuning": _tuning(results),
        "Over the years": [*_paths(results), *first_decision.grids(first_decisions_of(results))],
        "By operating model": others,
        "Definitions": [
            TextTable("Each is in performance.csv.", ["Metric", "Meaning"], definitions, 2)
        ],
    }
    return [Section(heading, contents) for heading, contents in by_heading.items() if contents]


def _procedures(results: Results) -> list[TextTable]:
    """Return the table of each procedure's rule, estimator and interval."""
    rows = [
        [
            *(name, outline["rule"], outline["estimator"] or "none"),
            *(assessment_of(results, name) or "none", f"{outline['interval']}"),
        ]
        for name, outline in results.manifest["about"].get("procedures", {}).items()
    ]
    header = ["Procedure", "Rule", "Estimator", "Model and method", "Years between decisions"]
    return [TextTable("What each procedure does.", header, rows, labels=4)] if rows else []


def _benchmarks(results: Results) -> list[TextTable]:
    """Return the table of each operating model's unfished SSB and MSY benchmarks."""
    if (table := results.tables.get("benchmarks.csv")) is None:
        return []

    def shown(row: pd.Series) -> str:
        """Return a benchmark's median, with its central 90% if replicates differ."""
        ends = number(row.lower), number(row.upper)
        spread = f" ({ends[0]} to {ends[1]})" if ends[0] != ends[1] else ""
        return number(row["median"]) + spread if row.n else "none"

    about, values = results.manifest["about"], table.set_index(["operating_model", "benchmark"])
    rows = [
        [model, *(shown(values.loc[model, name]) for name in BENCHMARKS)]
        for model in table.operating_model.unique()
    ]
    ssb, weight = about["units"]["ssb"], about["units"]["biomass"]
    header = [f"Unfished SSB ({ssb})", f"SSB at MSY ({ssb})", "Directed FMSY", f"MSY ({weight})"]
    caption = "What each operating model is judged by: medians, with the central 90% of replicates."
    if judged := about["judged_by_shared_future"]:
        caption += (
            f" Those of {listing([*map(quoted, judged)])} leave out the model's own changes to the "
            "future, so that a poorer future counts as a risk."
        )
    return [TextTable(caption, ["Operating model", *header], rows)]


def _performance_tables(results: Results, model: str) -> list[TextTable]:
    """Return one operating model's tables of catches, of the stock and of a user's metrics."""
    about, rows = results.manifest["about"], results.performance
    rows = rows[rows.operating_model == model].set_index(["procedure", "metric"], drop=False)
    own_metrics = {name: name for name in settings_of(results)["performance"]["metrics"]}
    headings, units = list(_HEADINGS.items()), about["units"]
    weights = listing([f"{name} {percent(weight)}" for name, weight in about["weights"].items()])
    role = f"The reference set ({weights})" if model == REFERENCE_SET else quoted(model)
    if model not in (*about["weights"], REFERENCE_SET):
        role += ", a robustness trial"
    bycatch = f", and bycatch in {units['numbers']}" if about["has_bycatch"] else ""
    tables = {
        f"catches. Yield is in {units['biomass']} a year{bycatch}": dict(headings[:_CATCH_METRICS]),
        "the stock": dict(headings[_CATCH_METRICS:]),
        "your own metrics": own_metrics,
    }
    return [
        TextTable(
            f"{role}: {subject}. Each value has its Monte Carlo error.",
            ["Procedure", *(shown[metric] for metric in present)],
            [
                [name, *(cell(results, rows.loc[name, metric]) for metric in present)]
                for name in rows.procedure.unique()
            ],
        )
        for subject, shown in tables.items()
        if (present := [metric for metric in shown if metric in set(rows.metric)])
    ]


def _periods(results: Results) -> list[TextTable]:
    """Return, for each operating model, a table of catch, SSB, F and risk by period."""
    if (table := results.tables.get("periods.csv")) is None:
        return []
    about, f = results.manifest["about"], "Mean F" if "mean_f" in results.trajectories else "F"
    header = ["Period", "Procedure", limit_label(about), f"SSB ({about['units']['ssb']})", f]
    return [
        TextTable(
            f"{quoted(str(model))}, by period. Catch, SSB, F and the change in catch from one "
            "decision to the next are medians over years and replicates.",
            [*header, "Change", "Risk 1", "Risk 2", "Risk 3"],
            [
                [
                    *(f"{row.period}, {row.first_year}-{row.last_year}", row.procedure),
                    *map(number, (row.catch_median, row.ssb_median, row.f_median)),
                    *(percent(share, digits=1) for share in (row.iav, row.risk1, row.risk2)),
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
    """Return the charts over the years: SSB, catch, any mean F, and any errors of estimates."""
    table, about = results.trajectories, results.manifest["about"]
    models = table.operating_model.unique()
    table = table[table.operating_model.isin(models[:_MOST_COLUMNS])]
    shown = f" The first {_MOST_COLUMNS} operating models are shown."
    more = shown if len(models) > _MOST_COLUMNS else ""
    limit = "Limit", settings_of(results)["performance"]["limit"]
    depletion = partial(figures.fans, table, _depletion(table), "SSB / unfished SSB", limit)
    if "blim" in table:
        depletion = partial(figures.fans, table, table.ssb / table.blim, "SSB / Blim", ("Blim", 1))
    catch = partial(figures.fans, table, table.catch, limit_label(about), None)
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
    if len(
        estimated := table[table.procedure.isin(table.dropna(subset="estimated_ssb").procedure)]
    ):
        ratio = (estimated.estimated_ssb / estimated.ssb).clip(upper=figures.HIGHEST)
        draw = partial(figures.fans, estimated, ratio, "Estimated SSB / true SSB", ("No error", 1))
        charts.append(
            Chart(
                "estimates",
                "The estimate behind each decision, for the first year that it decides and at the "
                f"same F as the truth. Ratios above {figures.HIGHEST} are drawn there.",
                draw,
            )
        )
    return charts


def _depletion(table: pd.DataFrame) -> pd.Series:
    """Return SSB over unfished SSB, for each row of the trajectories."""
    return depletion_of(table.ssb, table.unfished_ssb.to_numpy())


def _regret(results: Results) -> list[TextTable]:
    """Return the table of how far each procedure is behind each operating model's best."""
    rows, metric = results.regret, settings_of(results)["performance"]["regret"]
    if rows.operating_model.nunique() == 1:
        return []
    cells = [
        [name, *(cell(results, row, metric) for _, row in by_model.iterrows())]
        for name, by_model in rows.groupby("procedure", sort=False)
    ]
    caption = f"Regret: how far each is behind a model's best, in {measure(results, metric)}."
    return [TextTable(caption, ["Procedure", *rows.operating_model.unique()], cells)]


def _tuning(results: Results) -> list[TextTable]:
    """Return the table of tuned values, with their risk on the tuning draws and fresh ones."""
    rows = [
        [
            name,
            ", ".join(f"{row.parameter} = {number(row.value)}" for row in parameters.itertuples()),
            _MEASURES[first.risk],
            with_error(first.tuning_risk, first.tuning_risk_mc_se),
            with_error(first.fresh_risk, first.fresh_risk_mc_se),
        ]
        for name, parameters in tunings(results)
        for first in [parameters.iloc[0]]
    ]
    header = ["Procedure", "Tuned values", "Measure", "On the tuning draws", "On fresh draws"]
    return [TextTable("Risk over the reference set.", header, rows, 3)] if rows else []
