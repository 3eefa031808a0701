"""What a closed-loop report says of its grids.

A cell of a grid is one combination of a rule's parameters. A screened grid runs every cell with a
shortcut (the stage "screen"), and confirms a few with the real assessment (the stage "full").
`about` is a grid's description in the manifest, and `rows` are its rows of `grid.csv`.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.reports import style
from experiments.reports.parts import Chart, TextTable, number, percent, quoted, with_error
from experiments.storage.results import Results

_MOST_ROWS, _MOST_TICKS = 12, 9


def _grids(results: Results) -> Iterator[tuple[str, dict[str, Any], pd.DataFrame]]:
    """Yield each procedure with a grid: its name, the grid's description and its cells' rows."""
    for name, about in results.manifest["about"].get("grids", {}).items():
        yield name, about, results.grid[results.grid.procedure == name]


def alarms(results: Results) -> list[str]:
    """Return an alarm for each grid without a safe cell."""
    return [
        f"No {'confirmed cell' if about['is_screened'] else 'cell'} keeps {quoted(name)} within "
        "the limit of risk. Its results are those of the least risky."
        for name, about, rows in _grids(results)
        if not rows.is_safe[rows.is_best].any()
    ]


def findings(results: Results) -> list[str]:
    """Return a sentence on the best cell of each grid that has a safe one."""
    sentences, unit = [], results.manifest["about"]["units"]["biomass"]
    for name, about, rows in _grids(results):
        best, full, risk = rows[rows.is_best].iloc[0], rows[rows.stage == "full"], about["risk"]
        tried = f"Of its {len(full):,} cells"
        if about["is_screened"]:
            tried = f"Of its {len(rows) - len(full):,} cells, "
            tried += f"{len(full)} had the real assessment. Of those"
        if best.is_safe:
            sentences.append(
                f"{quoted(name)} is from a grid. {tried}, the best safe one has "
                f"{_cell(best, about)}: "
                f"a median catch of {number(best.catch_median)} {unit} in {about['years']}, at a "
                f"risk {risk[-1]} of {with_error(best[risk], best[f'{risk}_mc_se'])}."
            )
    return sentences


def cautions(results: Results) -> list[str]:
    """Return cautions on best cells that a wider grid, or other draws, might change."""
    sentences = []
    for name, about, rows in _grids(results):
        best, risk = rows[rows.is_best].iloc[0], about["risk"]
        for key in (key for key in about["parameters"] if rows[key].nunique() > 2):
            if not isinstance(best[key], str) and best[key] in (rows[key].min(), rows[key].max()):
                sentences.append(f"The best {key} of {quoted(name)} is at the edge of its grid.")
        if best.is_safe and best[risk] + 2 * best[f"{risk}_mc_se"] > about["max_risk"]:
            sentences.append(
                f"The risk of {quoted(name)} is within two Monte Carlo errors of the limit, and "
                "its cell was chosen on these same draws. Check it with another seed."
            )
    return sentences


def parts(results: Results) -> list[Chart | TextTable]:
    """Return the heat maps of each grid, and a table of its best cells."""
    contents, unit = list[Chart | TextTable](), results.manifest["about"]["units"]["biomass"]
    for position, (name, about, rows) in enumerate(_grids(results), start=1):
        others = about["parameters"][2:]
        caption = f"{quoted(name)} in {about['years']}. Crosses mark cells over the limit of risk."
        if about["is_screened"]:
            caption += " Colours and crosses are the screen's. Rings had the real assessment."
        if others:
            caption += f" {', '.join(others)}: as in the best cell."
        contents.append(Chart(f"grid-{position}", caption, partial(_heat_maps, rows, about, unit)))
        contents.append(_best_cells(name, rows, about, unit))
    return contents


def _best_cells(name: str, rows: pd.DataFrame, about: dict[str, Any], unit: str) -> TextTable:
    """Return a table of the cells that had the real assessment, safe ones first, by catch."""
    risk = about["risk"]
    full = rows[rows.stage == "full"].sort_values(["is_safe", "catch_median"], ascending=False)
    cells = [
        [
            _cell(row, about),
            f"{number(row.catch_median)} ± {number(row.catch_median_mc_se, 2)}",
            number(row.ssb_median),
            with_error(row[risk], row[f"{risk}_mc_se"]),
            "yes" if row.is_safe else "no",
            percent(row.fallbacks / row.assessments if row.assessments else np.nan, digits=1),
        ]
        for _, row in full[:_MOST_ROWS].iterrows()
    ]
    header = [
        "Cell",
        f"Median catch ({unit})",
        "Median SSB",
        f"Risk {risk[-1]}",
        "Safe",
        "Failed fits",
    ]
    return TextTable(f"The best cells of {quoted(name)}. grid.csv has them all.", header, cells)


def _cell(row: pd.Series, about: dict[str, Any]) -> str:
    """Return a cell's parameters in words, such as `f = 0.3, btrigger = 150`."""
    return ", ".join(f"{key} = {_shown(row[key])}" for key in about["parameters"])


def _shown(value: str | float) -> str:
    """Return the value of a parameter as text."""
    return value if isinstance(value, str) else number(value, 4)


def _heat_maps(rows: pd.DataFrame, about: dict[str, Any], unit: str) -> Figure:
    """Draw catch and risk over a grid's first two parameters, with the rest at their best."""
    best, keys, risk = rows[rows.is_best].iloc[0], about["parameters"], about["risk"]
    rows = rows[(rows[keys[2:]] == best[keys[2:]]).all(axis=1)]
    rows = rows.assign(_x=rows[keys[0]], _y=rows[keys[1]] if keys[1:] else "")
    every = rows[rows.stage == ("screen" if about["is_screened"] else "full")]
    figure, axes = style.panels(2, 1, 3.2 if keys[1:] else 1.6)
    figure.set_figwidth(style.WIDTH)
    looks = {
        "catch_median": (f"Median catch ({unit})", "viridis"),
        risk: (f"Risk {risk[-1]}", "cividis_r"),
    }
    for panel, (column, (label, colours)) in zip(axes, looks.items(), strict=True):
        table = every.pivot(index="_y", columns="_x", values=column)
        top = {"vmin": 0, "vmax": 3 * about["max_risk"]} if column == risk else {}
        image = panel.imshow(table, cmap=colours, origin="lower", aspect="auto", **top)
        bar = figure.colorbar(image, ax=panel, label=label, extend="max" if top else "neither")
        if top:
            style.as_percent(bar.ax.yaxis)
        white = {"c": "white", "edgecolors": "black"}
        _mark(
            panel, table, every[~every.is_safe], "Over the limit", marker="X", s=22, lw=0.4, **white
        )
        rings = {"c": "none", "edgecolors": style.VERMILION, "s": 190, "lw": 1.5}
        if about["is_screened"]:
            _mark(panel, table, rows[rows.stage == "full"], "Real assessment", **rings)
        _mark(panel, table, rows[rows.is_best], "Best", marker="*", s=130, **white)
        for axis, labels in ((panel.xaxis, table.columns), (panel.yaxis, table.index)):
            step = -(-len(labels) // _MOST_TICKS)  # rounded up
            places = range(0, len(labels), step)
            axis.set_ticks(places, [_shown(labels[place]) for place in places])
        panel.set(xlabel=keys[0], ylabel="".join(keys[1:2]))
    style.shared_legend(figure)
    return figure


def _mark(panel: Axes, table: pd.DataFrame, rows: pd.DataFrame, label: str, **look: Any) -> None:
    """Put a marker on each of the heat map's cells that is among these `rows`."""
    places = (
        table.columns.get_indexer(pd.Index(rows._x)),
        table.index.get_indexer(pd.Index(rows._y)),
    )
    panel.scatter(*places, label=label, **look)
