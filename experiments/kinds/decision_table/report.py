"""The report of a decision table."""

from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.reports import style
from experiments.reports.lettering import tag_keys
from experiments.reports.maps import share_map
from experiments.reports.parts import Chart, Section, TextTable, number, percent, quoted
from experiments.storage.results import Results
from experiments.studies.single_study import WHOLE
from operating_models.checks import listing


def findings(results: Results) -> list[str]:
    """Return sentences on the safest option, and on each option's best and worst state."""
    settings, cells = _settings(results), results.decisions
    options = dict(list(cells.groupby("option", sort=False)))
    highest = cells.groupby("option", sort=False).risk.max()
    safest = listing([*map(quoted, highest.index[highest == highest.min()])])
    sentences = [
        f"Risk is the chance that SSB in {settings['rebuild_by']} is below "
        f"{percent(settings['target'])} of unfished. In the worst state, it is lowest for {safest}."
    ]
    for name, rows in options.items():
        best, worst = rows.loc[rows.risk.idxmin()], rows.loc[rows.risk.idxmax()]
        ends = f"{percent(best.risk)} ({best.state}) to {percent(worst.risk)} ({worst.state})"
        alike = best.risk == worst.risk
        sentences.append(
            f"{name}: risk is {f'{percent(best.risk)} in every state' if alike else ends}."
        )
    return sentences


def cautions(results: Results) -> list[str]:
    """Return the stock's notes, catches that could not be taken, and what is uncertain."""
    sentences = list(filter(None, [results.manifest["about"]["notes"]]))
    if names := results.states.state[results.states.catch_shortfall].astype(str).tolist():
        sentences.append(f"The recorded catches cannot all be taken in {listing(names)}.")
    if cells := int((results.decisions.short > 0).sum()):
        sentences.append(
            f"In {cells} of {len(results.decisions)} cells, the catch cannot be taken in some "
            "futures. Their yield is what could be."
        )
    settings, shown = _settings(results), [*results.decisions.state, *results.decisions.option]
    drawn = any(truth.get("draws") for truth in (settings["truth"], *settings["states"].values()))
    drawn = results.manifest["about"].get("states_with_draws", drawn)
    which = "a state without parameter draws" if drawn else "each state"
    return [*sentences, f"Within {which}, only future recruitment is uncertain.", *tag_keys(shown)]


def sections(results: Results) -> list[Section]:
    """Return the sections with the decision table, and with the paths of SSB behind it."""
    about, cells = results.manifest["about"], results.decisions

    def wide(column: str) -> pd.DataFrame:
        """Return one column of the cells, with a row an option and a column a state."""
        table = cells.pivot(index="option", columns="state", values=column)
        return table.loc[cells.option.unique(), cells.state.unique()]

    notes, unit = "landings " + wide("mean_yield").map(number), about["units"]["biomass"]
    caption = (
        f"Risk, and yearly landings ({unit}), over {cells.n.iloc[0]:,} draws of recruitment that "
        f"all cells share. Monte Carlo errors of risk are at most "
        f"{100 * cells.risk_mc_se.max():.1f} percentage points."
    )
    starts = [[str(row.state), percent(row.depletion)] for row in results.states.itertuples()]
    draw = partial(
        share_map, wide("risk"), notes, wide("risk").isna(), "Risk of missing the target"
    )
    paths = partial(_depletion_figure, results.trajectories, _settings(results)["target"])
    return [
        Section("The decision table", [Chart("decisions", caption, draw)]),
        Section(
            "The states of nature",
            [
                TextTable(
                    "Where each starts.",
                    ["State", f"SSB in {about['last_year']} / unfished"],
                    starts,
                ),
                Chart("paths", "Medians over the draws of recruitment.", paths),
            ],
        ),
    ]


def _depletion_figure(table: pd.DataFrame, target: float) -> Figure:
    """Draw median depletion over the years, with a panel a state and a line an option."""
    figure, axes = style.panels(table.state.nunique(), 3, sharey=True)
    for panel, (state, rows) in zip(axes, table.groupby("state", sort=False), strict=True):
        for position, (option, path) in enumerate(rows.groupby("option", sort=False)):
            panel.plot(path.year, path["median"], label=str(option), **style.line_style(position))
        panel.axhline(target, color=style.GREY, lw=0.8, label="Target")
        panel.set(title=str(state), xlabel="Year", ylabel="SSB / unfished SSB")
        panel.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes[0].set_ylim(bottom=0)
    style.shared_legend(figure)
    return figure


def _settings(results: Results) -> dict[str, Any]:
    """Return the study's stored settings."""
    return results.manifest["settings"][WHOLE]
