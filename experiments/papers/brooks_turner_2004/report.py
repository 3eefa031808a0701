"""The report of a factorial of VPA projections."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.reports import style
from experiments.reports.parts import Chart, Section, TextTable, number, percent
from experiments.storage.results import Results
from experiments.studies.single_study import WHOLE
from operating_models.checks import listing


def alarms(results: Results) -> list[str]:
    """Name any VPAs that did not converge."""
    names = _vpa_names(results.benchmarks)[results.benchmarks.status != "converged"].tolist()
    return (
        [f"These VPAs did not converge, so have no results: {'; '.join(names)}."] if names else []
    )


def findings(results: Results) -> list[str]:
    """State the range of MSY, and which projections recover."""
    settings, models = _settings(results), results.benchmarks
    label = "On simulated data" if settings["simulation"] else "On the recorded data"
    sentences = [
        f"{label}, the {len(models)} VPAs put MSY at {number(models.msy.min())} to "
        f"{number(models.msy.max())} {results.manifest['about']['units']['biomass']}."
    ]
    counts = [
        f"{(rows.ssb_over_bmsy >= 1).sum()} under {name}"
        for name, rows in results.recovery.groupby("projection", sort=False)
    ]
    return [
        *sentences,
        f"Those with SSB at or above BMSY in {settings['last_year']} number {'; '.join(counts)}.",
        f"{models.n_converged.sum():,} of {models.n.sum():,} bootstrap fits converged.",
    ]


def cautions(results: Results) -> list[str]:
    """State what the data are, and what the intervals leave out."""
    sentences = list(filter(None, [results.manifest["about"]["notes"]]))
    if _settings(results)["simulation"]:
        sentences.insert(0, "The catches at age and the indices are simulated, not observed.")
    if names := _vpa_names(results.benchmarks)[results.benchmarks.tac_short].tolist():
        sentences.append(f"The TAC cannot always be taken in {listing([f'({n})' for n in names])}.")
    if names := _vpa_names(results.benchmarks)[results.benchmarks.f_at_limit].tolist():
        cases = listing([f"({name})" for name in names])
        sentences.append(f"In {cases}, a target is beyond the largest F allowed, so is missing.")
    return [
        *sentences,
        "The last three recruitments are the curve's, and F is solved again to take the same "
        "catches. So a high R0 means a lower F on young fish, and more yield from each recruit.",
        "Intervals come from a bootstrap of the indices alone. Future recruits follow the curve.",
    ]


def sections(results: Results) -> list[Section]:
    """Return the equivalents of the paper's Tables 1, 4 and 5, and of its projection figures."""
    units, models = results.manifest["about"]["units"], results.benchmarks
    last = _settings(results)["last_year"]
    columns = {
        "R0": f"R0 ({units['numbers']})",
        **({"steepness": "Steepness"} if "steepness" in models else {}),
        "fmsy": "Directed FMSY",
        "msy": f"MSY ({units['biomass']})",
        "bmsy": f"BMSY ({units['ssb']})",
        "spr_at_msy": "SPR at MSY",
        "ssb_over_bmsy": "Last SSB / BMSY",
    }
    rows = [
        [name, *map(number, values)]
        for name, values in zip(_vpa_names(models), models[list(columns)].to_numpy(), strict=True)
    ]

    def by_projection(caption: str, cell: Callable[[pd.Series], str]) -> TextTable:
        by_vpa = results.recovery.groupby(_vpa_names(results.recovery), sort=False)
        cells = [
            [str(name), *(cell(row) for _, row in projections.iterrows())]
            for name, projections in by_vpa
        ]
        return TextTable(caption, ["VPA", *results.recovery.projection.unique()], cells)

    caption = (
        "The year from which SSB stays at or above BMSY, its 95% bootstrap interval, and the "
        f"share of bootstrap fits that are there in {last}. Later means after {last}, or never."
    )
    chart = Chart(
        "paths",
        "Bands are the central 95% of the bootstrap.",
        partial(_ssb_figure, results.trajectories),
    )
    grids = [by_projection(caption, _recovery)]
    if "fmsy_year" in results.recovery:
        words = "The projected year from which F stays at or below FMSY."
        grids.append(by_projection(words, lambda row: _year(row.fmsy_year)))
    return [
        Section(
            "Benchmarks",
            [TextTable("All fleets scale together.", ["VPA", *columns.values()], rows)],
        ),
        Section("Recovery", [*grids, chart]),
    ]


def _year(value: float) -> str:
    """Write a year, or "later" for NaN, which means not within the projection."""
    return "later" if math.isnan(value) else f"{value:.0f}"


def _recovery(row: pd.Series) -> str:
    """Write one projection's year of recovery, its interval, and its probability."""
    if math.isnan(row.ssb_over_bmsy):
        return "no benchmark"
    year, lower, upper = map(_year, (row.year, row.year_lower, row.year_upper))
    interval = f" ({lower} to {upper})" if lower != upper else ""
    return f"{year}{interval}, {percent(row.probability)}"


def _ssb_figure(table: pd.DataFrame) -> Figure:
    """Draw SSB over BMSY under each projection, with a panel for each VPA."""
    figure, axes = style.panels(_vpa_names(table).nunique(), 2, height=2.4)
    for panel, (name, rows) in zip(axes, table.groupby(_vpa_names(table), sort=False), strict=True):
        for position, (label, path) in enumerate(rows.groupby("projection", sort=False)):
            look = style.line_style(position)
            panel.fill_between(
                path.year, path.lower, path.upper, color=look["color"], alpha=0.15, lw=0
            )
            panel.plot(path.year, path.ssb_over_bmsy, label=str(label), **look)
        panel.axhline(1, color=style.GREY, lw=0.8)
        panel.set(title=str(name), xlabel="Year", ylabel="SSB / BMSY", ylim=(0, None))
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    style.shared_legend(figure, 6)
    return figure


def _vpa_names(table: pd.DataFrame) -> pd.Series:
    """Name each row's VPA by its age of recruitment, natural mortality and R0."""
    text = table.astype(str)
    return (
        "age " + text.recruit_age + ", " + text.mortality + " M, " + text.unfished_recruits + " R0"
    )


def _settings(results: Results) -> dict[str, Any]:
    return results.manifest["settings"][WHOLE]
