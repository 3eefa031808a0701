"""The figures of advice."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.reports import style


def limits(advice: pd.DataFrame, projections: pd.DataFrame, label: str) -> Figure:
    """Draw the OFL with and without interim years, and the ABC, on an axis with this `label`."""
    figure, (axes,) = style.panels(1, 1, height=3.4)
    early = projections[projections.policy == "OFL without interim"]
    lines = {"OFL": advice.ofl, "ABC": advice.abc, "OFL without interim": early.catch}
    for position, (name, values) in enumerate(lines.items()):
        if values.notna().any():
            axes.plot(advice.year, values.to_numpy(), label=name, **style.line_style(position))
    if "ofl_lower" in advice and advice.ofl_lower.notna().any():
        axes.fill_between(
            advice.year,
            advice.ofl_lower,
            advice.ofl_upper,
            color=style.BLUE,
            alpha=0.15,
            lw=0,
            label="95% interval of the OFL",
        )
    interim = projections[projections.policy == "OFL"].catch[advice.ofl.isna().to_numpy()]
    if len(interim):
        axes.plot(advice.year[: len(interim)], interim, "o", color="black", label="Interim catch")
    _label_axes(axes, label)
    style.shared_legend(figure, 3)
    return figure


def policies(
    history: pd.DataFrame, projections: pd.DataFrame, labels: dict[str, str], target: float
) -> Figure:
    """Draw recent years and each policy's future, with a panel for each column in `labels`.

    `target` is the target SSB as a share of unfished SSB.
    """
    figure, axes = style.panels(len(labels), 2)
    for panel, (name, label) in zip(axes, labels.items(), strict=True):
        panel.plot(history.year, history[name], color="black", label="Estimated")
        for position, (policy, rows) in enumerate(projections.groupby("policy", sort=False)):
            panel.plot(rows.year, rows[name], label=str(policy), **style.line_style(position))
        if name == "depletion":
            panel.axhline(target, color=style.GREY, lw=0.8, label="Target")
        _label_axes(panel, label)
    style.shared_legend(figure, 6)
    return figure


def groups(table: pd.DataFrame, last_year: int) -> Figure:
    """Draw each group's SSB over its own unfished level."""
    figure, (axes,) = style.panels(1, 1, height=3.4)
    for position, (name, rows) in enumerate(table.dropna().groupby("group", sort=False)):
        axes.plot(rows.year, rows.depletion, label=str(name), **style.line_style(position))
    axes.axvline(last_year, color=style.GREY, lw=0.8, label="Last estimated year")
    _label_axes(axes, "SSB / unfished SSB")
    style.shared_legend(figure)
    return figure


def knife_edge(table: pd.DataFrame, unit: str) -> Figure:
    """Draw yield per recruit and SPR against the age at which all fish are taken."""
    figure, axes = style.panels(2, 2)
    best = table.loc[table.yield_per_recruit.idxmax()]
    labels = {"yield_per_recruit": f"Yield per recruit\n({unit})", "spr": "SPR"}
    for panel, (name, label) in zip(axes, labels.items(), strict=True):
        panel.plot(table.age, table[name], color=style.BLUE)
        panel.plot(best.age, best[name], "o", color=style.VERMILION, label="Most yield")
        _label_axes(panel, label, "Age at which all fish are taken")
    style.shared_legend(figure)
    return figure


def _label_axes(axes: Axes, label: str, across: str = "Year") -> None:
    """Label both axes, start the vertical one at zero, and tick whole years or ages."""
    axes.set(xlabel=across, ylabel=label, ylim=(0, 1.05 * axes.get_ylim()[1]))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
