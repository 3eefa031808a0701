"""The equivalents of Figures 5 to 10 of Forrest et al. (2013).

`names` are the scenarios to draw. Md is the strength of density-dependent mortality.
"""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.reports import style
from experiments.reports.labels import unit_of
from experiments.storage.results import Results
from experiments.studies.evaluation import reference_name
from operating_models.quantities import is_strength

_REFERENCE_COLOURS = (style.VERMILION, style.GREEN, style.PURPLE, style.ORANGE)
_LEVELS = {"ssb": "bmsy", "directed_f": "fmsy"}  # the level of each series at MSY
_CONTOURS = (0.95, 0.5)  # the share of the draws within each


def numbers(results: Results, names: list[str]) -> Figure:
    """Draw spawners, vulnerable fish and the two youngest ages, with every scenario in each."""
    about = results.manifest["about"][names[0]]
    titles = {
        "spawners": "Spawners",
        "vulnerable": "Vulnerable to directed fishing",
        "recruits": f"Age {about['first_age']}",
        "second_age": f"Age {about['first_age'] + 1}",
    }
    figure, axes = style.panels(4, 2)
    for panel, (series, title) in zip(axes, titles.items(), strict=True):
        for position, name in enumerate(names):
            look = style.line_style(position)
            _band(panel, _rows(results, name, series), label=f"Model: {name}", **look)
        panel.set(title=title, xlabel="Year", ylabel=f"Numbers ({about['units']['numbers']})")
        panel.set_ylim(bottom=0)
    style.shared_legend(figure)
    return figure


def biomass(results: Results, names: list[str]) -> Figure:
    """Draw SSB through the history and the projection, against BMSY at each bycatch F."""
    figure, axes = style.panels(len(names), 2, height=3.6, sharey=True)
    for panel, name in zip(axes, names, strict=True):
        _series(panel, results, name, "ssb", "median")
    axes[0].set_ylim(bottom=0)
    style.shared_legend(figure, columns=3)
    return figure


def against_truth(results: Results, names: list[str]) -> Figure:
    """Draw SSB and directed F with their true values and MSY levels, a row a scenario."""
    figure, axes = style.panels(2 * len(names), 2, height=2.5)
    for panel, (name, series) in zip(axes, itertools.product(names, _LEVELS), strict=True):
        rows = _rows(results, name, series)
        panel.plot(rows.year, rows["true"], "--", color="black", lw=1.3, label="Truth", zorder=3)
        _series(panel, results, name, series, "true")
        panel.set_ylim(bottom=0)
    style.shared_legend(figure, columns=4)
    return figure


def parameters(results: Results, names: list[str]) -> Figure:
    """Draw a box for each scenario's posterior of each leading parameter, beside the truth."""
    rows = results.summary[results.summary.scenario.isin(names)].set_index(["quantity", "scenario"])
    leading = [
        name for name in rows.index.unique(0) if name in ("R0", "CR", "M") or is_strength(name)
    ]
    figure, axes = style.panels(len(leading), 3, height=0.35 * len(names) + 1.0, sharey=True)
    for panel, quantity in zip(axes, leading, strict=True):
        posteriors = [results.tables[f"draws-{name}.nc"]["posterior"] for name in names]
        # A model without an Md has one of zero. Any other parameter that it lacks is not shown.
        absent = np.zeros(int(is_strength(quantity)))
        draws = [
            np.ravel(posterior[quantity]) if quantity in posterior else absent
            for posterior in posteriors
        ]
        style.boxes(panel, names, draws)
        true = rows["true"][quantity].reindex(names).fillna(0 if absent.size else np.nan)
        panel.plot(true, range(len(names)), "D", c=style.VERMILION, label="True value", zorder=4)
        unit = unit_of(quantity, results.manifest["about"][names[0]])
        panel.set_xlabel(f"{quantity} ({unit})" if unit else quantity)
        panel.locator_params(axis="x", nbins=5)
    style.shared_legend(figure)
    return figure


def joint(strength: np.ndarray, recruits: np.ndarray, name: str, unit: str) -> Figure:
    """Draw histograms of an Md and of log R0, and their joint density.

    Args:
        strength: The draws of the Md.
        recruits: The draws of R0.
        name: The name of the Md, such as "Md0".
        unit: The stock's unit of numbers.
    """
    figure, (first, second, both) = style.panels(3, 3, height=3.0)
    logs = np.log(recruits)
    labels = f"{name} (per year per {unit})", f"Log of R0 ({unit})"
    for panel, values, label in zip((first, second), (strength, logs), labels, strict=True):
        panel.hist(values, 30, color=style.BLUE)
        panel.set(xlabel=label, ylabel="Draws")
    both.plot(strength, logs, ".", color=style.SKY, ms=2, mew=0)
    counts, *edges = np.histogram2d(strength, logs, 14)
    # A contour is at the count of the last bin needed to hold its share, from the fullest down.
    ranked = np.sort(counts, axis=None)[::-1]
    heights = np.unique(ranked[np.searchsorted(ranked.cumsum(), np.multiply(_CONTOURS, len(logs)))])
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    both.contour(*centres, counts.T, heights - 0.5, colors="black", linewidths=0.9)
    correlation = np.corrcoef(strength, logs)[0, 1]
    both.set(xlabel=labels[0], ylabel=labels[1], title=f"Correlation: {correlation:.2f}")
    for panel in (first, both):
        panel.locator_params(axis="x", nbins=4)
    return figure


def traces(draws: dict[str, np.ndarray]) -> Figure:
    """Draw the chains of each `[chain, draw]` array, in a panel with its label."""
    figure, axes = style.panels(len(draws), 3, height=2.2)
    for panel, (label, values) in zip(axes, draws.items(), strict=True):
        for chain, row in enumerate(values):
            colour = style.COLOURS[chain % len(style.COLOURS)]
            panel.plot(row, color=colour, lw=0.4, alpha=0.7)
        panel.set(xlabel="Draw", ylabel=label)
    return figure


def series_of(results: Results, name: str) -> set[str]:
    """Return the names of the yearly series that a scenario has."""
    return set(results.trajectories.series[results.trajectories.scenario == name])


def _series(axes: Axes, results: Results, name: str, series: str, column: str) -> None:
    """Draw one scenario's band of SSB or directed F, with a line at each of its MSY levels.

    Args:
        series: "ssb" or "directed_f".
        column: The summary's column that gives those levels: "median" or "true".
    """
    about, settings = (results.manifest[key][name] for key in ("about", "settings"))
    levels = results.summary[results.summary.scenario == name].set_index("quantity")[column]
    _band(axes, _rows(results, name, series), label="Median and 95%", color=style.BLUE)
    cases, level = settings["reference_points"]["bycatch_f"], _LEVELS[series]
    for case, value in enumerate(cases):
        look = style.line_style(case)
        look["color"] = _REFERENCE_COLOURS[case % len(_REFERENCE_COLOURS)]
        label = "True MSY level" if column == "true" else level.upper()
        if about["has_bycatch"]:
            label += f" at bycatch F {value:g}"
        axes.axhline(levels[reference_name(level, cases, case)], lw=1, label=label, **look)
    axes.axvline(about["last_year"] + 0.5, color=style.GREY, lw=0.8, label="Projection starts")
    label = f"SSB ({about['units']['ssb']})" if series == "ssb" else "Directed F (per year)"
    axes.set(title=name, xlabel="Year", ylabel=label)


def _rows(results: Results, name: str, series: str) -> pd.DataFrame:
    """Return the yearly median and 95% interval of one scenario's series."""
    table = results.trajectories
    return table[(table.scenario == name) & (table.series == series)]


def _band(axes: Axes, rows: pd.DataFrame, **look: Any) -> None:
    """Draw a yearly median as a line, within its shaded 95% interval."""
    axes.fill_between(rows.year, rows.lower, rows.upper, color=look["color"], alpha=0.2, lw=0)
    axes.plot(rows.year, rows["median"], lw=1.5, **look)
