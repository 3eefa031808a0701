"""The report of a `mismatch-map` study.

A cell is a scenario whose truth has density-dependent mortality, and its control is the same
scenario without it. A cell's added error is its median relative error less its control's. It
misleads if that is further from zero than `map.misleading`, even allowing for Monte Carlo error.
"""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from estimators.smooth.hessians import Z_95
from experiments.kinds.simulation.findings import alarms, cautions, convergence
from experiments.kinds.simulation.report import convergence_section
from experiments.kinds.simulation.scenario_table import scenario_table
from experiments.kinds.simulation.scenario_view import ScenarioView, in_words, label, views_of
from experiments.papers.forrest_2013.mismatch_map.study import CONTROL, FACTOR
from experiments.reports.maps import error_map
from experiments.reports.parts import Chart, Section, TextTable, percent, points, with_error
from experiments.storage.results import Results
from operating_models.checks import listing

__all__ = ["alarms", "cautions", "findings", "sections"]


def findings(results: Results) -> list[str]:
    """State in how many cells each quantity misleads, and how the first depends on each factor."""
    views = views_of(results)
    if (cells := _cells(results, views)).empty:
        return ["No cell was run together with its control.", convergence(results)]
    first = cells[cells.quantity == cells.quantity.iloc[0]]
    worst = first.loc[first.added_error.abs().idxmax()]
    name = in_words(first.quantity.iloc[0], views[0])
    others = [
        f"{in_words(str(quantity), views[0])} in {rows.misleads.sum()} (at worst "
        f"{points(*rows.loc[rows.added_error.abs().idxmax(), ['added_error', 'mc_se']])})"
        for quantity, rows in cells.drop(first.index).groupby("quantity", sort=False)
    ]
    return [
        f"Ignoring density-dependent mortality misleads about {name} in {first.misleads.sum()} of "
        f"{len(first)} cells. At worst it adds {points(worst.added_error, worst.mc_se)} percentage "
        f"points to the median error ({worst.scenario}). {_meaning(views)}",
        *([f"It misleads about {listing(others)}."] if others else []),
        *(
            f"By {factor}, the points added to {name} average {_by_level(first, factor)}."
            for factor in ("strength", "age", *_other_factors(views))
            if first[factor].nunique() > 1
        ),
        convergence(results),
    ]


def sections(results: Results) -> list[Section]:
    """Return a map for each quantity, and the errors of the controls themselves."""
    views = views_of(results)
    cells, names = _cells(results, views), views[0].settings["report"]["quantities"]
    design = (
        "A strength is the share of an unfished cohort that density dependence kills. R0 is raised "
        "to make up for it, so that older fish are as many as in the control. Each cell has its "
        "control's F history and random draws."
    )
    maps = [
        Chart(
            f"added-{quantity}",
            "What ignoring density dependence adds to the median relative error, ± its Monte Carlo "
            f"error in percentage points. Misleading cells are outlined. {_meaning(views)}",
            partial(_map, rows, label(str(quantity), views[0]), _other_factors(views)),
        )
        for quantity, rows in cells.groupby("quantity", sort=False)
    ]
    errors = ["median_relative_error", "mc_se"]
    controls = TextTable(
        "Median relative errors where the truth has no density-dependent mortality. The maps leave "
        "these out.",
        ["Control", *(label(name, views[0]) for name in names)],
        [
            [
                view.name,
                *(with_error(*view.summary.loc[name, errors], signed=True) for name in names),
            ]
            for view in views
            if view.about["levels"][FACTOR] == CONTROL
        ],
    )
    return [
        Section("The study", [*filter(None, [results.manifest["description"]]), design]),
        *([Section("Maps", maps)] if maps else []),
        Section("The controls", [controls]),
        Section("Every cell", [scenario_table(views)]),
        convergence_section(views),
    ]


def _cells(results: Results, views: list[ScenarioView]) -> pd.DataFrame:
    """Return a row for each cell and reported quantity, with its levels and if it misleads."""
    if "contrasts.csv" not in results.tables:
        return pd.DataFrame(columns=["quantity"])
    settings = views[0].settings
    wanted = pd.DataFrame({"quantity": settings["report"]["quantities"]})
    levels = pd.DataFrame([view.about["levels"] | {"scenario": view.name} for view in views])
    cells = wanted.merge(results.contrasts.dropna(subset="added_error")).merge(levels)
    split_levels = [level.split(" at ") for level in cells[FACTOR]]
    least = cells.added_error.abs() - Z_95 * cells.mc_se
    return cells.assign(
        strength=[strength for strength, _ in split_levels],
        age=[age for _, age in split_levels],
        misleads=least > settings["map"]["misleading"],
    )


def _meaning(views: list[ScenarioView]) -> str:
    """Return the sentence that says when a cell counts as misleading."""
    limit = percent(views[0].settings["map"]["misleading"]).removesuffix("%")
    return f"A cell misleads if it adds over {limit} points, beyond its 95% Monte Carlo interval."


def _other_factors(views: list[ScenarioView]) -> list[str]:
    """Return the names of the study's factors, apart from density dependence."""
    return [name for name in views[0].about["levels"] if name != FACTOR]


def _by_level(rows: pd.DataFrame, factor: str) -> str:
    """Write the mean added error at each level of a factor."""
    means = rows.groupby(factor, sort=False).added_error.mean()
    return listing([f"{points(value)} ({level})" for level, value in means.items()])


def _map(rows: pd.DataFrame, title: str, factors: list[str]) -> Figure:
    """Draw one quantity's added error, by density dependence and the other `factors`."""
    across = ["\n".join(levels) for levels in rows[factors].to_numpy()]
    rows = rows.assign(across=across, note=[f"± {100 * error:.1f}" for error in rows.mc_se])
    added, notes, outlined = (
        rows.pivot(index=FACTOR, columns="across", values=column)
        .reindex(index=rows[FACTOR].unique(), columns=rows.across.unique())
        .rename_axis(index="Cohort killed by density dependence", columns=", then ".join(factors))
        for column in ("added_error", "note", "misleads")
    )
    return error_map(added, notes, outlined, title)
