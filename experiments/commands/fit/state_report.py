"""The parts of a fit's report that show the further tables which a state-space model saves."""

from functools import partial

from experiments.commands.fit import figures
from experiments.commands.fit.saved import about_of, catch_bases, f_measure, interval, series_labels
from experiments.reports.by_age import fits_by_age, residuals_by_age
from experiments.reports.labels import limit_label
from experiments.reports.parts import Chart, Section, TextTable, number
from experiments.storage.results import Results

_CONSTRAINTS = {"f_multiplier": "{} times the last F", "f": "An F of {}", "catch": "A catch of {}"}


def population_charts(results: Results) -> list[Chart]:
    """Return charts of the catch in weight and of recruits against SSB, if the fit saved them."""
    if "catch_weight.csv" not in results.tables:
        return []
    unit = about_of(results)["units"]["biomass"]
    return [
        Chart(
            "catch",
            "The catch in weight, of all fleets. The recorded one lacks any ages that are missing, "
            "and the estimate includes any catch multiplier.",
            partial(figures.catch_weight, results.catch_weight, unit, catch_bases(results)),
        ),
        Chart(
            "stock-recruit",
            "Recruits and the SSB that spawned them.",
            partial(figures.stock_recruit, results.stock_recruit, series_labels(results)),
        ),
    ]


def forecast_sections(results: Results) -> list[Section]:
    """Return a section with the short-term forecast, if the fit saved one."""
    if "forecast.csv" not in results.tables:
        return []
    labels, unit = series_labels(results), about_of(results)["units"]["biomass"]
    rows = [
        [
            str(row.year),
            _CONSTRAINTS[row.constraint].format(number(row.target))
            + ("" if row.is_met else ", which cannot be taken"),
            *map(number, (row.f, row.recruits, row.ssb, row.catch)),
        ]
        for row in results.forecast.itertuples()
    ]
    catch = limit_label(about_of(results)) if catch_bases(results) else f"Catch ({unit})"
    header = ["Year", "Assumed", labels["f"], labels["recruits"], labels["ssb"], catch]
    caption = (
        "From the last year's estimates, without randomness. Recruitment is the mean of the last "
        f"ten years, and biology of the last five. F is {f_measure(results)}. Set `forecast` to "
        "try other catches. `jaxmse advise` has the stock-recruit curve and the last year's "
        "biology instead, so its SSB differs."
    )
    return [Section("Short-term forecast", [TextTable(caption, header, rows, labels=2)])]


def by_age_parts(results: Results) -> list[Chart]:
    """Return charts of one-step-ahead residuals and of the fit at each age, if it has those."""
    if "source" not in results.tables.get("residuals.csv", ()):
        return []
    caption = (
        "One-step-ahead residuals: each value against what all earlier data predict. A circle's "
        "area is in proportion to its size. If the model is right they are independent and "
        "standard normal, so look for streaks along years, ages or cohorts."
    )
    parts = [Chart("residuals", caption, partial(residuals_by_age, results.residuals))]
    logged = results.residuals[results.residuals.source != "tags"]  # their counts can be zero
    for page, (name, rows) in enumerate(logged.groupby("source", sort=False), start=1):
        caption = f"The fit to {'the catch' if page == 1 else name}, on the log scale."
        parts.append(Chart(f"fit-{page}", caption, partial(fits_by_age, rows)))
    return parts


def parameter_grids(results: Results) -> list[TextTable]:
    """Return a table of the fixed effects, if the fit saved them.

    Each has its name in SAM, the state-space assessment model of the `stockassessment` package.
    """
    if "parameters.csv" not in results.tables:
        return []
    table = results.parameters
    rows = [
        [
            row.parameter,
            f"{row.sam_name}_{row.sam_index}" if row.sam_name != row.parameter else "",
            interval(row[["value", "lower", "upper"]].rename({"value": "estimate"})),
        ]
        for _, row in table.iterrows()
    ]
    caption = (
        "The parameters of the likelihood, on their own scales. Each sd is of logs. One without an "
        "interval is fixed or on a bound. `fixed` takes these names."
    )
    return [TextTable(caption, ["Parameter", "In SAM", "Estimate (95%)"], rows, labels=2)]
