"""The report of stochastic reference points."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.commands.alarms import saved_checks
from experiments.reports import style
from experiments.reports.parts import Chart, Section, TextTable, capitalised, number, percent
from experiments.storage.results import Results
from operating_models.checks import listing

_KIND = "reference-points"
_MEANINGS = {
    "Fmsy": "The most median landings, with error and without Btrigger",
    "Fmsy_lower": "The lowest F with 95% of those",
    "Fmsy_upper": "The highest F with 95% of those",
    "Fp05": "A 5% chance of SSB at or below Blim, with error and Btrigger. It is also Fpa",
    "Flim": "A 50% chance, without error or Btrigger, on a segmented curve that bends at Blim",
    "Fmsy_capped": "Fmsy, or Fp05 if that is lower: the F for advice",
    "Fmsy_lower_capped": "Fmsy_lower, or if Fmsy is capped the F with 95% of its landings",
    "Fmsy_upper_capped": "Fmsy_upper, or Fp05 if that is lower",
}
_SHOWN_CURVES = 60  # stock-recruit curves, one for each of the first replicates


def alarms(results: Results) -> list[str]:
    """Return the assessment's alarms, and the reason for each point that does not exist."""
    return saved_checks(results, "alarm")


def cautions(results: Results) -> list[str]:
    """Return the assessment's cautions, and what the points rest on."""
    about = results.manifest["about"][_KIND]
    return [*saved_checks(results, "caution"), *about["warnings"]]


def findings(results: Results) -> list[str]:
    """Return the opening sentences: the points of F and of SSB, and the curves behind them."""
    values = results.reference_points.set_index("point").f
    f, ssb = values.map(_f_in_words), results.biomass_points.set_index("point").ssb.map(number)
    first, last = results.manifest["settings"][_KIND]["assumptions"]["mean_f_ages"]
    shares = results.curve_draws.curve.value_counts(normalize=True)
    return [
        f"FMSY is {f.Fmsy}, with a range of {f.Fmsy_lower} to {f.Fmsy_upper}. Fp.05 is {f.Fp05}, "
        f"and Flim is {f.Flim}. F is the mean over ages {first} to {last}.{_capping(values)}",
        f"Blim is {ssb.Blim}, Bpa is {ssb.Bpa} and Btrigger is {ssb.Btrigger} "
        f"{_units(results)['ssb']}.",
        f"Of {len(results.curve_draws):,} replicates, the likeliest curve is "
        f"{listing([f'{name} in {percent(share)}' for name, share in shares.items()])}.",
    ]


def _f_in_words(f: float) -> str:
    return "missing" if np.isnan(f) else number(f)


def _capping(points: pd.Series) -> str:
    """Return a sentence on how Fp.05 caps FMSY or its range, or "" if it caps neither.

    `points` has the F of each reference point, by name.
    """
    if points.Fmsy_capped == points.Fp05:
        lower = _f_in_words(points.get("Fmsy_lower_capped", np.nan))
        return (
            " FMSY is above Fp.05, so ICES would lower it to that, with a range of "
            f"{lower} to {number(points.Fp05)}."
        )
    if points.Fmsy_upper_capped == points.Fp05:
        return " The top of that range is above Fp.05, so ICES would lower it to that."
    return ""


def sections(results: Results) -> list[Section]:
    """Return the table of points, then the charts that they are read from."""
    units, points = _units(results), results.reference_points
    rows = [
        [row.point, _MEANINGS[row.point], *map(number, (row.f, row.ssb, row.landings))]
        for row in points.itertuples()
    ]
    header = ["Point", "Meaning", "F", f"SSB ({units['ssb']})", f"Landings ({units['biomass']})"]
    ssb_points = results.biomass_points.set_index("point").ssb
    f_points, caption = points.set_index("point").f, "SSB and landings are long-run medians."
    if results.manifest["about"][_KIND]["has_bycatch"]:
        caption += " F includes bycatch, which scales with the other fleets."
    return [
        Section("Reference points", [TextTable(caption, header, rows, 2)]),
        Section(
            "Yield and risk against F",
            [
                Chart(
                    "yield-and-ssb",
                    "At a constant F with error: the median, and the central 90% of years.",
                    partial(_yield_and_ssb_figure, results.curves, f_points, ssb_points, units),
                ),
                Chart(
                    "risk",
                    "The long-run chance that SSB is at or below Blim.",
                    partial(_risk_figure, results.curves, f_points),
                ),
            ],
        ),
        Section(
            "Stock and recruitment",
            [
                Chart(
                    "stock-recruit",
                    f"The assessed pairs, and the curves of the first {_SHOWN_CURVES} replicates.",
                    partial(
                        _recruitment_figure,
                        results.stock_recruit,
                        results.curve_draws,
                        ssb_points,
                        units,
                    ),
                )
            ],
        ),
    ]


def _yield_and_ssb_figure(
    curves: pd.DataFrame, f_points: pd.Series, ssb_points: pd.Series, units: dict[str, str]
) -> Figure:
    """Draw long-run landings and SSB against a constant F, with FMSY, its range and Blim."""
    figure, axes = style.panels(2, 2, 3.4)
    scan = curves[curves.case == "constant F"]
    labels = {"landings": f"Landings ({units['biomass']})", "ssb": f"SSB ({units['ssb']})"}
    for panel, (name, label) in zip(axes, labels.items(), strict=True):
        ends = scan[f"{name}_p05"], scan[f"{name}_p95"]
        panel.fill_between(scan.f, *ends, color=style.BLUE, alpha=0.18, lw=0, label="Central 90%")
        panel.plot(scan.f, scan[f"{name}_p50"], color=style.BLUE, label="Median")
        panel.axvline(f_points.Fmsy, color="black", lw=1, label="FMSY")
        for end in (f_points.Fmsy_lower, f_points.Fmsy_upper):
            panel.axvline(end, color="black", lw=0.8, ls=":", label="Its range")
        top = min(ends[1].max(), 3 * scan[f"{name}_p50"].max())
        panel.set(
            xlabel="Mean F (per year)", ylabel=label, xlim=(0, scan.f.max()), ylim=(0, 1.05 * top)
        )
        panel.yaxis.set_major_formatter("{x:,.10g}")
    _mark_blim(axes[1].axhline, ssb_points)
    style.shared_legend(figure, 5)
    return figure


def _risk_figure(curves: pd.DataFrame, f_points: pd.Series) -> Figure:
    """Draw the chance of SSB at or below Blim against F, with Fp.05 and Flim marked."""
    figure, (panel,) = style.panels(1, 1, 3.4)
    for position, (case, scan) in enumerate(curves.groupby("case", sort=False)):
        panel.plot(scan.f, scan.risk, label=capitalised(str(case)), **style.line_style(position))
    for name, label, risk in (("Fp05", "Fp.05", 0.05), ("Flim", "Flim", 0.5)):
        panel.axhline(risk, color=style.GREY, lw=0.6, ls=":")
        if np.isfinite(f_points[name]):
            panel.plot(f_points[name], risk, "o", color="black")
            panel.annotate(label, (f_points[name], risk), (6, -12), textcoords="offset points")
    panel.set(xlabel="Target mean F (per year)", ylabel="Chance of SSB at or below Blim", xlim=0)
    style.as_percent(panel.yaxis)
    style.shared_legend(figure)
    return figure


def _recruitment_figure(
    pairs: pd.DataFrame, fits: pd.DataFrame, ssb_points: pd.Series, units: dict[str, str]
) -> Figure:
    """Draw the assessed pairs of SSB and recruits, and the first replicates' curves.

    Every curve has the form `R = min(alpha S exp(-ricker S) / (1 + crowding S), plateau)`.
    """
    figure, (panel,) = style.panels(1, 1, 3.8)
    ssb, names = np.linspace(0, 1.15 * pairs.ssb.max(), 200), list(fits.curve.unique())
    for row in fits[:_SHOWN_CURVES].to_dict("records"):
        rising = row["alpha"] * ssb * np.exp(-row["ricker"] * ssb) / (1 + row["crowding"] * ssb)
        look = style.line_style(names.index(row["curve"]))
        panel.plot(
            ssb, np.minimum(rising, row["plateau"]), lw=0.7, alpha=0.6, label=row["curve"], **look
        )
    panel.plot(pairs.ssb, pairs.recruits, "o", color="black", ms=4, label="Assessed")
    _mark_blim(panel.axvline, ssb_points)
    _plain_axes(panel, f"SSB ({units['ssb']})", f"Recruits ({units['numbers']})")
    style.shared_legend(figure, 5)
    return figure


def _plain_axes(panel: Axes, across: str, up: str) -> None:
    """Label both axes, start them at zero, and write their numbers without exponents."""
    panel.set(xlabel=across, ylabel=up, xlim=0, ylim=0)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter("{x:,.10g}")


def _mark_blim(draw_line: Callable[..., object], ssb_points: pd.Series) -> None:
    """Mark Blim with `draw_line`, which is a panel's `axhline` or `axvline`."""
    draw_line(ssb_points.Blim, color=style.GREY, lw=1, ls="--", label="Blim")


def _units(results: Results) -> dict[str, str]:
    """Return the names of the stock's units of `biomass`, `numbers` and `ssb`."""
    return results.manifest["about"][_KIND]["units"]
