"""Figures across replicates: relative errors, parameter estimates and their confounding."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.kinds.simulation.scenario_view import ScenarioView, label, parameter_label
from experiments.reports import style


def headline(views: list[ScenarioView]) -> Figure:
    """Draw each scenario's errors in SSB, in the last year of data and of the projection."""
    figure, axes = style.panels(2, 2, height=0.45 * len(views) + 0.5, sharey=True, sharex=True)
    for panel, quantity in zip(axes, ("ssb_final", "ssb_projected"), strict=True):
        _error_boxes(panel, views, quantity)
    axes[0].set_yticks(
        range(len(views)), [view.title.replace(" truth, ", " truth,\n") for view in views]
    )
    return figure


def relative_errors(views: list[ScenarioView], quantities: list[str]) -> Figure:
    """Draw relative errors, with a panel for each quantity and a box for each scenario."""
    figure, axes = style.panels(len(quantities), 3, height=0.28 * len(views) + 0.9, sharey=True)
    for panel, quantity in zip(axes, quantities, strict=True):
        _error_boxes(panel, views, quantity)
    return figure


def parameters(views: list[ScenarioView], names: list[str]) -> Figure:
    """Draw the estimates of the leading parameters beside their true values."""
    figure, axes = style.panels(len(names), 3, height=0.35 * len(views) + 0.9, sharey=True)
    for panel, name in zip(axes, names, strict=True):
        style.boxes(
            panel, [view.label for view in views], [view.estimate[name].dropna() for view in views]
        )
        true = [view.summary.median_true[name] for view in views]
        panel.plot(
            true, range(len(views)), "D", color=style.VERMILION, label="True value", zorder=4
        )
        panel.set_xlabel(parameter_label(name, views[0]))
        panel.locator_params(axis="x", nbins=4)  # R0 can have many digits
    style.shared_legend(figure)
    return figure


def confounding(pairs: list[tuple[ScenarioView, str]]) -> Figure:
    """Draw each fit's R0 against its strength of density-dependent mortality (Md).

    There is a panel for each of the `pairs` of a scenario and the name of an Md, such as "Md0".
    """
    figure, axes = style.panels(len(pairs), 2, height=3.4)
    for panel, (view, name) in zip(axes, pairs, strict=True):
        strength, recruits = view.estimate[name], view.estimate["R0"]
        panel.plot(strength, recruits, ".", color=style.BLUE, alpha=0.35, mew=0, label="One fit")
        true = view.summary.median_true
        panel.plot(true[name], true["R0"], "D", color=style.VERMILION, label="True values")
        if strength.std() > 0 and recruits.std() > 0:
            correlation = np.corrcoef(strength, np.log(recruits))[0, 1]
            note = f"correlation with log R0: {correlation:.2f}"
            panel.text(0.98, 0.03, note, transform=panel.transAxes, ha="right")
        panel.set_title(view.title)
        panel.set(xlabel=parameter_label(name, view), ylabel=parameter_label("R0", view))
    style.shared_legend(figure)
    return figure


def _error_boxes(axes: Axes, views: list[ScenarioView], quantity: str) -> None:
    """Draw a box of each scenario's relative errors in one quantity."""
    axes.axvline(0, color="black", lw=0.8)
    style.boxes(axes, [view.label for view in views], [view.errors(quantity) for view in views])
    axes.set(title=label(quantity, views[0]), xlabel="Error of the estimate")
    axes.locator_params(axis="x", nbins=5)
    style.as_percent(axes.xaxis)
