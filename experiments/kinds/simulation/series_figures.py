"""Figures along the years: trajectories and misjudged status."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.kinds.simulation.scenario_view import ScenarioView
from experiments.reports import style

_REFERENCE_COLOURS = (style.VERMILION, style.GREEN, style.PURPLE, style.ORANGE)


def trajectories(views: list[ScenarioView]) -> Figure:
    """Draw true and estimated SSB and directed F, with a row for each scenario."""
    figure, axes = style.panels(2 * len(views), 2, height=2.5)
    for view, left, right in zip(views, axes[::2], axes[1::2], strict=True):
        _series(left, view, "ssb")
        _series(right, view, "directed_f")
        left.set_title(view.title)
    style.shared_legend(figure)
    return figure


def close_up(view: ScenarioView) -> Figure:
    """Draw one scenario's true and estimated SSB, at full size."""
    figure, (axes,) = style.panels(1, 1, height=4.2)
    _series(axes, view, "ssb")
    axes.set_title(view.title)
    style.shared_legend(figure, columns=2)
    return figure


def misjudged(views: list[ScenarioView]) -> Figure:
    """Draw the share of fits with the wrong verdict on being overfished, by year."""
    figure, axes = style.panels(len(views), 2, height=2.3, sharey=True)
    for view, panel in zip(views, axes, strict=True):
        rows = view.status[view.status.measure == "overfished"]
        for position, (bycatch_f, case) in enumerate(rows.groupby("bycatch_f", sort=False)):
            label = _case_label("BMSY", view, bycatch_f)
            panel.plot(case.year, case.misjudged, label=label, lw=1.3, **_reference_style(position))
        panel.axvline(view.last_year + 0.5, color=style.GREY, lw=0.8, label="Projection starts")
        panel.set(title=view.title, xlabel="Year", ylabel="Fits misjudged", ylim=(-0.02, 1.02))
        panel.set_xlim(rows.year.min(), rows.year.max())
        style.as_percent(panel.yaxis)
        if rows.misjudged.isna().all():
            style.say_empty(panel, "nothing to compare")
    style.shared_legend(figure, columns=3)
    return figure


def _series(axes: Axes, view: ScenarioView, series: str) -> None:
    """Draw the true and estimated bands of SSB or F, with the true MSY levels."""
    rows = view.trajectories[view.trajectories.series == series]
    for source, label, colour, dashes in (
        ("true", "True: median and 95% of replicates", "black", "--"),
        ("estimate", "Estimated: median and 95%", style.BLUE, "-"),
    ):
        band = rows[rows.source == source]
        axes.fill_between(band.year, band.lower, band.upper, color=colour, alpha=0.17, lw=0)
        axes.plot(band.year, band["median"], color=colour, ls=dashes, lw=1.5, label=label, zorder=3)
    references = view.true_references("bmsy" if series == "ssb" else "fmsy")
    for position, (bycatch_f, value) in enumerate(references.items()):
        label = _case_label("True MSY level", view, bycatch_f)
        axes.axhline(value, lw=1, label=label, **_reference_style(position))
    axes.axvline(view.last_year + 0.5, color=style.GREY, lw=0.8, label="Projection starts")
    ssb_label = f"SSB ({view.about['units']['ssb']})"
    axes.set(xlabel="Year", ylabel=ssb_label if series == "ssb" else "Directed F (per year)")
    axes.set_ylim(bottom=0)
    if view.true.empty:
        style.say_empty(axes)


def _reference_style(position: int) -> dict[str, Any]:
    """Return the line style of the MSY level at one of the bycatch Fs."""
    colour = _REFERENCE_COLOURS[position % len(_REFERENCE_COLOURS)]
    return style.line_style(position) | {"color": colour}


def _case_label(name: str, view: ScenarioView, bycatch_f: float) -> str:
    """Return a reference point's label, with its bycatch F if the stock has bycatch."""
    return f"{name} at bycatch F {bycatch_f:g}" if view.about["has_bycatch"] else name
