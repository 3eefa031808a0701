"""The report of an assessment."""

from functools import partial

from experiments.commands.alarms import saved_checks
from experiments.commands.fit import figures
from experiments.commands.fit.diagnostics_report import diagnostic_parts
from experiments.commands.fit.findings import alarms, findings
from experiments.commands.fit.migrations import unsaved_cautions
from experiments.commands.fit.saved import (
    about_of,
    catch_bases,
    estimator_of,
    f_measure,
    has_ages,
    has_status,
    interval,
    reference_of,
    series_labels,
    size_of,
)
from experiments.commands.fit.state_report import (
    by_age_parts,
    forecast_sections,
    parameter_grids,
    population_charts,
)
from experiments.reports.kobe import kobe
from experiments.reports.labels import label_of, unit_of
from experiments.reports.parts import Chart, Section, TextTable, number, percent
from experiments.reports.residuals import index_fits, index_residuals, residual_figure
from experiments.storage.results import Results

__all__ = ["alarms", "cautions", "findings", "sections"]

_SERIES_IN_A_FIGURE = 7
_BASIS = (
    "R0 and CR refer to the first year's biology. Unfished SSB and depletion have the last year's, "
    "like the reference points."
)
_BASIS_IN_FIRST_RELEASE = "R0, CR and unfished SSB refer to the first year's biology."


def cautions(results: Results) -> list[str]:
    """Return what was left out in reading the stock, and the lesser problems of the fit."""
    about = about_of(results)
    notes = [about["notes"]] if about["notes"] else []
    saved = [*notes, *about["warnings"], *saved_checks(results, "caution")]
    return list(dict.fromkeys(saved + unsaved_cautions(results)))


def sections(results: Results) -> list[Section]:
    """Return the sections after the findings. A fit with no population shows only its data."""
    caption = f"The years with data, as read from the {about_of(results)['format']} input."
    data = Section("Data", [Chart("data", caption, partial(figures.coverage, results.data))])
    if results.timeseries.f.isna().all():
        return [data]
    shown = [_population_section(results), *forecast_sections(results), _status_section(results)]
    shown += [data, _fit_section(results), _parameters_section(results)]
    if diagnostics := diagnostic_parts(results):
        shown.append(Section("Diagnostics", diagnostics))
    return shown + _next_steps(results)


def _next_steps(results: Results) -> list[Section]:
    """Return a section of the commands that can start from this fit, if it saved its stock."""
    if not about_of(results).get("exported") or results.fits.status[0] != "converged":
        return []
    steps = [
        ["Test management procedures in a closed loop", "jaxmse run mse.toml --out mse"],
        ["Set catch limits", "jaxmse advise . --out advice"],
        ["Test this assessment on data simulated from it", "jaxmse run study.toml --out self-test"],
    ]
    caption = "Run these in the folder of this report. Each starts from this fit, with no editing."
    return [Section("Next steps", [TextTable(caption, ["To", "Command"], steps, labels=2)])]


def _minima_grids(results: Results) -> list[TextTable]:
    """Return a table of the distinct minima that the searches found, if they have objectives."""
    if "minima.csv" not in results.tables or results.minima.objective.isna().all():
        return []
    table, (size_name, size_label) = results.minima, size_of(results)
    header = ["Minimum", "Objective", size_label, f"Last SSB ({about_of(results)['units']['ssb']})"]
    rows = [
        [
            "Another" if row.Index else "Reported",
            f"{row.objective:,.2f}",
            *map(number, (getattr(row, size_name), row.ssb_final)),
            number(row.depletion, 2),
            f"{row.searches} of {row.of}",
        ]
        for row in table.itertuples()
    ]
    caption = (
        "Where searches from different stock sizes converged. The lowest objective is the best fit."
    )
    return [TextTable(caption, [*header, "Depletion", "Searches"], rows)]


def _population_section(results: Results) -> Section:
    """Return the charts of SSB, recruits, F and what the fleets took, by year."""
    reference = reference_of(results)
    shown = reference[["ssb", "f"] if has_status(results) else []].astype(float)
    caption = f"F is {f_measure(results)}."
    if has_ages(results):
        caption += f" Recruits are fish of age {about_of(results)['first_age']}."
    return Section(
        "The population",
        [
            Chart(
                "series",
                caption,
                partial(figures.series, results.timeseries, series_labels(results), shown),
            ),
            *population_charts(results),
            *_removal_charts(results),
        ],
    )


def _removal_charts(results: Results) -> list[Chart]:
    """Return the chart of landings and discards, if the stock has any discards."""
    if "discards" not in results.catch or not results.catch.discards.any():
        return []
    unit = about_of(results)["units"]["biomass"]
    caption = "What the fit says all fleets took. Any bycatch is among the discards."
    return [Chart("removals", caption, partial(figures.removals, results.catch, unit))]


def _status_section(results: Results) -> Section:
    """Return the table of reference points, and a Kobe plot if the stock has a status."""
    parts: list[Chart | TextTable] = [_reference_points_grid(results)]
    if has_status(results):
        caption = (
            "The Kobe plot. Left of 1, SSB is below its reference level, and above 1, F is too "
            "high. Every year is compared with today's reference point. The cross is the last "
            "year's 95% intervals."
        )
        ratios = results.summary.set_index("quantity")
        draw = partial(kobe, results.timeseries, reference_of(results), ratios)
        parts.append(Chart("kobe", caption, draw))
    return Section("Reference points", parts)


def _reference_points_grid(results: Results) -> TextTable:
    """Return the table of the equilibrium at each point. A model without ages has only FMSY."""
    units = about_of(results)["units"]
    rows = [
        [
            row.point if row.reached else f"{row.point} (not found)",
            *(interval(row, name) for name in ("f", "ssb", "yield")),
            percent(row.spr),
            *(number(row[name]) for name in ("yield_per_recruit", "ssb_per_recruit")),
        ]
        for _, row in results.reference_points.iterrows()
    ]
    header = [
        "Point",
        "F (per year)",
        f"SSB ({units['ssb']})",
        f"Landings ({units['biomass']})",
        "SPR",
        "Landings per recruit",
        "SSB per recruit",
    ]
    points = results.reference_points
    if "dead_discards" in points and points.dead_discards.any():
        header.append(f"Dead discards ({units['biomass']})")
        rows = [[*row, number(dead)] for row, dead in zip(rows, points.dead_discards, strict=True)]
    pattern = "Directed fleets scale from their recent mean F, and any bycatch keeps its last F."
    if estimator_of(results).averages_selectivity:
        pattern = "All fleets scale from the geometric mean of the last three years' F at age."
    caption = (
        f"Equilibria with the last year's biology and mean recruitment. {pattern} SPR is "
        "spawning per recruit over its unfished value."
    )
    if not has_ages(results):
        caption, header, rows = f"The equilibrium. {pattern}", header[:4], [rows[0][:4]]
    return TextTable(caption, header, rows)


def _fit_section(results: Results) -> Section:
    """Return the charts of the fit to the catches, indices and ages."""
    if parts := by_age_parts(results):
        return Section("Fit to the data", parts)
    about = about_of(results)
    units = {
        name: about["units"]["numbers" if unit == "numbers" else "biomass"]
        for name, unit in about["catch_units"].items()
    }
    draw = partial(figures.catches, results.catch, units, catch_bases(results))
    parts = [Chart("catch", "Catches.", draw)]
    if "residuals.csv" in results.tables:
        parts += _residual_charts(results)
    return Section("Fit to the data", parts)


def _residual_charts(results: Results) -> list[Chart]:
    """Return charts of each series' fit and residuals. Many indices share two compact charts."""
    table, p_values = results.residuals, results.runs.set_index("series").p_value
    names, indices, charts = list(p_values.index), table[table.age.isna()], []
    if indices.series.nunique() > _SERIES_IN_A_FIGURE:
        caption = (
            "Log residuals of the indices, in proportion to each circle's area. A small p "
            "shows residuals that stay on one side for too long."
        )
        charts += [
            Chart("index-fits", "Indices and their fits.", partial(index_fits, indices)),
            Chart("index-residuals", caption, partial(index_residuals, indices, p_values)),
        ]
        names = [name for name in names if name not in set(indices.series)]
    for page, start in enumerate(range(0, len(names), _SERIES_IN_A_FIGURE), start=1):
        rows = table[table.series.isin(names[start : start + _SERIES_IN_A_FIGURE])]
        caption = (
            "Fits and residuals. A small p shows residuals that stay on one side for too long."
        )
        if rows.age.notna().any():
            caption += " A circle's area is in proportion to its standardised residual."
        charts.append(Chart(f"residuals-{page}", caption, partial(residual_figure, rows, p_values)))
    return charts


def _parameters_section(results: Results) -> Section:
    """Return selectivity, the estimates, the terms of the objective, and any other minima."""
    about, reference = about_of(results), reference_of(results).name
    names = {
        "ssb_over_reference": f"SSB / SSB at {reference}",
        "f_over_reference": f"F / {reference}",
    }
    rows = [
        [
            names.get(row.quantity, label_of(row.quantity, about["last_year"], 0)),
            unit_of(row.quantity, about),
            interval(row),
        ]
        for _, row in results.summary.iterrows()
    ]
    terms = [[row.component, f"{row.value:,.2f}"] for row in results.components.itertuples()]
    basis = "Estimates."
    if "R0" in results.summary.quantity.array:
        basis = _BASIS if "exported" in about else _BASIS_IN_FIRST_RELEASE
    constants = "with" if estimator_of(results).keeps_constants else "without"
    objective = TextTable(
        f"The terms of the objective, {constants} constants.", ["Term", "Value"], terms
    )
    estimates = TextTable(basis, ["", "Unit", "Estimate (95%)"], rows, labels=2)
    return Section(
        "Parameters",
        [
            *_selectivity_charts(results),
            estimates,
            *parameter_grids(results),
            *([objective] if terms else []),
            *_minima_grids(results),
        ],
    )


def _selectivity_charts(results: Results) -> list[Chart]:
    """Return a chart of the selectivity of each fleet, and of each survey's that varies by age."""
    if "selectivity.csv" not in results.tables:
        return []
    table, fleets = results.selectivity, about_of(results)["catch_units"]
    selected = table[table.selectivity > 0].groupby("gear")
    curved = (selected.age.nunique() > 1) & (selected.selectivity.nunique() > 1)
    shown = table[table.gear.map(curved).fillna(False).astype(bool) | table.gear.isin(fleets)]
    caption = "Selectivity at age. Surveys of one age, or of all alike, are not shown."
    return [Chart("selectivity", caption, partial(figures.selectivity, shown))]
