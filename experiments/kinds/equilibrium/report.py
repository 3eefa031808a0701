"""The report of an equilibrium study.

Md is the strength of density-dependent mortality, which is the column `strength` of the tables.
`md_name` is its name with the age at which it acts, such as "Md0".
"""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from experiments.reports import style
from experiments.reports.parts import Chart, Section, TextTable, number, percent
from experiments.storage.results import Results
from experiments.studies.single_study import WHOLE
from operating_models.checks import listing


def findings(results: Results) -> list[str]:
    """Return sentences on the cost of bycatch and the gain from stopping it, at extreme Mds."""
    settings = results.manifest["settings"][WHOLE]
    md_name, wanted = f"Md{settings['age']}", settings["stopping"]
    runs = results.stopping[results.stopping.bycatch_f == max(wanted["bycatch_f"])]
    spawners = runs.pivot(index="year", columns="strength", values="spawners")
    gain = spawners.iloc[-1] / spawners.loc[wanted["years_with_bycatch"]] - 1
    gains = [f"{percent(gain[md])} when {md_name} is {md:g}" for md in _ends(gain.index)]
    sentences = [
        f"{wanted['years_without']} years after stopping a bycatch F of "
        f"{max(wanted['bycatch_f']):g}, "
        f"spawners have risen by {listing(gains)}."
    ]
    peaks = results.msy.query("scaling == 'calibrated'")
    msy = peaks.pivot(index="bycatch_f", columns="strength", values="msy")
    loss = (1 - msy.iloc[-1] / msy.iloc[0].where(msy.iloc[0] > 0)).dropna()
    if len(msy) > 1 and len(loss):
        losses = [f"{percent(loss[md])} when {md_name} is {md:g}" for md in _ends(loss.index)]
        sentences.append(
            f"Raising bycatch F from {msy.index[0]:g} to {msy.index[-1]:g} cuts MSY by "
            f"{listing(losses)}, for stocks with equal unfished numbers at age "
            f"{settings['age'] + 1}."
        )
    return sentences


def cautions(results: Results) -> list[str]:
    """Return the stock's notes, and how many yield curves have no MSY."""
    sentences = list(filter(None, [results.manifest["about"]["notes"]]))
    if count := results.msy.at_limit.sum():
        sentences.append(
            f"In {count} cases yield still rises at the largest F allowed, so there is no MSY."
        )
    if count := results.msy.collapsed.sum():
        sentences.append(
            f"In {count} cases bycatch alone collapses the stock, so there is no FMSY or BMSY."
        )
    return sentences


def sections(results: Results) -> list[Section]:
    """Return the sections on equilibrium numbers, on yield and on stopping bycatch."""
    settings, units = results.manifest["settings"][WHOLE], results.manifest["about"]["units"]
    md_name, older = f"Md{settings['age']}", settings["age"] + 1
    peaks = [
        [
            row.scaling,
            f"{row.strength:g}",
            f"{row.bycatch_f:g}",
            *map(number, (row.R0, row.msy, row.fmsy, row.bmsy)),
        ]
        for row in results.msy.itertuples()
    ]
    header = [
        *("R0", md_name, "Bycatch F", f"R0 ({units['numbers']})"),
        *(f"MSY ({units['biomass']})", "FMSY", f"BMSY ({units['ssb']})"),
    ]
    numbers = Chart(
        "numbers",
        f"Equilibrium numbers at a directed F of {settings['directed_f']:g} and an R0 of "
        f"{settings['unfished_recruits']:g}. {md_name} is density-dependent mortality, per year "
        f"per {units['numbers']}. Vulnerable fish are those that the directed fleets select.",
        partial(_numbers_figure, results.numbers, md_name, units),
    )
    curves = Chart(
        "yield-curves",
        f"Equilibrium yield, with a dot at MSY. In the lower row, R0 is calibrated to give "
        f"{settings['yield_curves']['survivors']:g} {units['numbers']} of age {older} when "
        "unfished.",
        partial(_yield_figure, results.yield_curves, results.msy, md_name, units),
    )
    stopping = Chart(
        "stopping-bycatch",
        f"Numbers from an unfished start, at a directed F of {settings['directed_f']:g}, when "
        f"bycatch stops at the vertical line. In each column, R0 is calibrated so that all models "
        f"have the same equilibrium numbers of age {older} while bycatch lasts.",
        partial(
            _stopping_figure,
            results.stopping,
            settings["stopping"]["years_with_bycatch"],
            md_name,
            units,
        ),
    )
    return [
        Section(
            "Numbers at equilibrium", [*filter(None, [results.manifest["description"]]), numbers]
        ),
        Section("Yield", [curves, TextTable("The peak of each curve.", header, peaks)]),
        Section("Stopping bycatch", [stopping]),
    ]


def _ends(values: pd.Index) -> list[float]:
    """Return the least and the greatest value, or one if they are the same."""
    return sorted({values.min(), values.max()})


def _numbers_figure(table: pd.DataFrame, md_name: str, units: dict[str, str]) -> Figure:
    """Draw equilibrium numbers by bycatch F: young fish above, adults below, a column an Md."""
    strengths = table.strength.unique()
    figure, axes = style.panels(2 * len(strengths), len(strengths), height=2.6, sharey="row")
    kinds = list(table.fish.unique())
    for position, panel in enumerate(axes):
        strength = strengths[position % len(strengths)]
        # The last two kinds of fish are the adults: spawners and vulnerable fish.
        shown = kinds[:-2] if position < len(strengths) else kinds[-2:]
        for place, fish in enumerate(shown):
            bars = table[(table.strength == strength) & (table.fish == fish)]
            width = 0.8 / len(shown)
            centres = np.arange(len(bars)) + (place + 0.5) * width - 0.4
            colour = style.COLOURS[kinds.index(fish)]
            panel.bar(centres, bars.numbers, width, color=colour, label=fish.capitalize())
        panel.set_xticks(range(len(bars)), [f"{value:g}" for value in bars.bycatch_f])
        panel.set(title=f"{md_name} = {strength:g}", xlabel="Bycatch F (per year)")
    for panel in axes[:: len(strengths)]:
        panel.set_ylabel(f"Numbers ({units['numbers']})")
    style.shared_legend(figure, columns=5)
    return figure


def _yield_figure(
    table: pd.DataFrame, peaks: pd.DataFrame, md_name: str, units: dict[str, str]
) -> Figure:
    """Draw yield against directed F: R0 fixed above and calibrated below, a column an Md."""
    cases = table.groupby(["scaling", "strength"], sort=False)
    figure, axes = style.panels(len(cases), len(cases) // 2, height=2.6, sharey="row")
    for panel, ((scaling, strength), rows) in zip(axes, cases, strict=True):
        for position, (bycatch_f, curve) in enumerate(rows.groupby("bycatch_f", sort=False)):
            look = style.line_style(position)
            panel.plot(curve.directed_f, curve["yield"], label=f"Bycatch F {bycatch_f:g}", **look)
        best = peaks[(peaks.scaling == scaling) & (peaks.strength == strength)]
        panel.plot(best.fmsy, best.msy, "k.", scalex=False)
        panel.set_title(f"{md_name} = {strength:g}, R0 = {number(rows.R0.iloc[0])}")
        panel.set_xlabel("Directed F (per year)")
    for panel in axes[:: len(cases) // 2]:
        panel.set(ylabel=f"Yield ({units['biomass']})", ylim=(0, None))
    style.shared_legend(figure)
    return figure


def _stopping_figure(table: pd.DataFrame, last: int, md_name: str, units: dict[str, str]) -> Figure:
    """Draw vulnerable fish and spawners over the years, as bycatch stops after year `last`."""
    cases = table.groupby("bycatch_f", sort=False)
    figure, axes = style.panels(2 * len(cases), len(cases), height=2.6, sharey="row")
    for start, fish in ((0, "vulnerable"), (len(cases), "spawners")):
        for panel, (bycatch_f, rows) in zip(axes[start:], cases, strict=False):
            runs = rows.groupby("strength")
            for position, (strength, run) in enumerate(runs):
                look = style.line_style(position)
                look["color"] = colormaps["viridis"](0.85 * position / len(runs))
                panel.plot(run.year, run[fish], label=f"{md_name} = {strength:g}", **look)
            panel.axvline(last + 0.5, color=style.GREY, lw=0.8)
            panel.set(title=f"Bycatch F {bycatch_f:g}", xlabel="Year")
        axes[start].set(ylabel=f"{fish.capitalize()} ({units['numbers']})", ylim=(0, None))
    style.shared_legend(figure, columns=6)
    return figure
