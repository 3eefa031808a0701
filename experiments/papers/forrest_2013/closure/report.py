"""The report of a closure experiment."""

from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.reports import style
from experiments.reports.parts import Chart, Section, TextTable, number, percent, quoted, with_error
from experiments.storage.results import Results
from experiments.studies.single_study import WHOLE
from operating_models.checks import listing

_ENOUGH = 0.8  # the power that an experiment is to reach


def findings(results: Results) -> list[str]:
    """Name each state of nature's shortest experiment with enough power, or else its best."""
    sentences, controls = [], []
    for state, rows in results.power.groupby("state", sort=False):
        best = rows.loc[rows.power.idxmax()]
        # Without density dependence, the log ratio of densities is exactly the F spared.
        if ((rows.log_ratio / rows.spared_f - 1).abs() < 1e-9).all():
            controls.append(
                f"{quoted(str(state))} has nothing to detect. The test errs there in "
                f"{percent(rows.power.min(), digits=1)} to {percent(rows.power.max(), digits=1)} "
                f"of experiments."
            )
            continue
        if len(enough := rows[rows.power >= _ENOUGH]):
            best = enough.sort_values(["years", "power"], ascending=[True, False]).iloc[0]
        verdict = "reaches" if len(enough) else f"stays below {percent(_ENOUGH)}. The most is"
        sentences.append(
            f"In {quoted(str(state))}, power {verdict} {with_error(best.power, best.mc_se)}, with "
            f"{percent(best.share)} of the grounds closed and {best.years} years of monitoring."
        )
    level = 100 * _settings(results)["significance"]
    return [
        *sentences,
        *controls,
        f"Power is the chance that a one-sided test at {level:g}% detects density dependence.",
    ]


def cautions(results: Results) -> list[str]:
    """Return the stock's notes, and what the experiment assumes."""
    sentences = list(filter(None, [results.manifest["about"]["notes"]]))
    if short := list(results.power.state[results.power.catch_shortfall].unique()):
        sentences.append(f"The recorded catches cannot all be taken in {listing(short)}.")
    return [
        *sentences,
        "Juveniles settle at the same mean density in both parts and do not move between them, and "
        "the survey sees both equally well. Any failure of these would also change the ratio.",
    ]


def sections(results: Results) -> list[Section]:
    """Return a chart and a table of power, with the log ratio that lies behind it."""
    table, settings = results.power, _settings(results)
    lengths = sorted(settings["years"])
    rows = [
        [
            str(state),
            percent(share),
            number(by_length.spared_f.iloc[0]),
            number(by_length.log_ratio.iloc[-1]),
            *map(with_error, by_length.power, by_length.mc_se),
        ]
        for (state, share), by_length in table.groupby(["state", "share"], sort=False)
    ]
    header = ["State", "Closed", "Bycatch F spared", "Log ratio", *(f"{n} years" for n in lengths)]
    wait = settings["age"] - results.manifest["about"]["first_age"]
    caption = (
        f"Monitoring is of age {settings['age']}, so it starts in year {wait + 1} of the closure."
    )
    displays: list[Chart | TextTable] = [
        Chart("power", caption, partial(_power, table, settings["significance"])),
        TextTable(
            "The log ratio of density in the closed part to that in the open one falls short of "
            f"the F spared only with density dependence. Power is over {table.n.iloc[0]:,} "
            "experiments.",
            header,
            rows,
        ),
    ]
    return [Section("Power by years and share closed", displays)]


def _power(table: pd.DataFrame, significance: float) -> Figure:
    """Draw power against years of monitoring, with a panel for each state."""
    figure, axes = style.panels(table.state.nunique(), 2, sharey=True)
    for panel, (state, rows) in zip(axes, table.groupby("state", sort=False), strict=True):
        for position, (share, line) in enumerate(rows.groupby("share")):
            label = f"{percent(share)} closed"
            panel.plot(
                line.years, line.power, marker="o", ms=3, label=label, **style.line_style(position)
            )
        panel.axhline(significance, color=style.GREY, lw=0.8, label="Chance alone")
        panel.set(title=str(state), xlabel="Years of monitoring", ylabel="Power", ylim=(0, 1.02))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        style.as_percent(panel.yaxis)
    style.shared_legend(figure, 5)
    return figure


def _settings(results: Results) -> dict[str, Any]:
    return results.manifest["settings"][WHOLE]
