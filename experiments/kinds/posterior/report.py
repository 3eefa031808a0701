"""The report of a posterior study."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from experiments.kinds.posterior import figures, truth_report
from experiments.reports.labels import study_label, unit_of
from experiments.reports.parts import Chart, Section, TextTable, number, percent
from experiments.reports.residuals import residual_figure
from experiments.storage.results import Results
from operating_models.quantities import is_strength

_PATTERN = 0.05  # a runs test with a p below this earns a caution


def alarms(results: Results) -> list[str]:
    """Return alarms of unconverged chains, and of Hessians that are not positive definite."""
    return _checks(results, "alarm")


def cautions(results: Results) -> list[str]:
    """Return the stock's and the study's notes, and lesser problems of the fits."""
    manifest, recorded = results.manifest, _sampled_scenarios(results, simulated=False)
    notes = [about["notes"] for about in manifest["about"].values()]
    notes += [note for settings in manifest["settings"].values() for note in settings["notes"]]
    patterns = [
        f"{row.scenario}: The residuals of {row.series} run on one side for longer than chance "
        f"would give (p = {number(row.p_value, 2)})."
        for row in (results.runs.itertuples() if recorded else ())
        if row.p_value < _PATTERN and row.scenario in recorded
    ]
    return [*filter(None, dict.fromkeys(notes)), *_checks(results, "caution"), *patterns]


def findings(results: Results) -> list[str]:
    """Return sentences on each scenario's leading parameters and the state of its stock."""
    sentences = []
    for name in _sampled_scenarios(results, simulated=False):
        about, rows = results.manifest["about"][name], _summary(results, name)
        estimates = [
            f"{quantity} is {_interval(rows.loc[quantity])} {unit_of(quantity, about)}".strip()
            for quantity in _parameter_names(rows)
            if quantity != "CR" and (rows.sd[quantity] > 0 or quantity == rows.index[0])
        ]
        ratio = _draws(results, name, "ssb_over_bmsy")
        limit = results.manifest["settings"][name]["reference_points"]["overfished_below"]
        sentences.append(
            f"In the {name} model, {' and '.join(estimates)}. SSB in {about['last_year']} is "
            f"{_interval(rows.loc['depletion'], percent)} of unfished."
        )
        if np.isfinite(ratio).all():
            chance = percent(float(np.mean(ratio < limit)))
            first = results.manifest["settings"][name]["reference_points"]["bycatch_f"][0]
            at = f", with BMSY at a bycatch F of {first:g}" if about["has_bycatch"] else ""
            level = "BMSY" if limit == 1 else f"{percent(limit)} of BMSY"
            sentences[-1] += f" The chance that it is below {level} is {chance}{at}."
    if sentences:
        sentences.append("Values are posterior medians, with central 95% intervals.")
    if simulated := _sampled_scenarios(results, simulated=True):
        sentences += truth_report.findings(results, simulated)
    return sentences or ["No posterior was sampled."]


def sections(results: Results) -> list[Section]:
    """Return every section below the findings."""
    names, description = (
        _sampled_scenarios(results, simulated=False),
        results.manifest["description"],
    )
    closing = truth_report.sections(results, _sampled_scenarios(results, simulated=True))
    opening = [Section("The study", [description])] if description else []
    if not names:
        return opening + closing
    aged = [name for name in names if "recruits" in figures.series_of(results, name)]
    population = [
        Chart(
            "numbers",
            "Posterior medians and 95% intervals of numbers on 1 January: the equivalent of "
            "Figure 5 of Forrest et al. (2013).",
            partial(figures.numbers, results, aged),
        ),
        Chart(
            "biomass",
            "Spawning stock biomass (SSB) against the posterior median of BMSY: the equivalent of "
            f"their Figure 6. {_projection(results, names[0])}",
            partial(figures.biomass, results, names),
        ),
    ]
    return [
        *opening,
        Section("The population", population if aged else population[1:]),
        *(Section(f"The {name} model", _details(results, name)) for name in names),
        *closing,
    ]


def _details(results: Results, name: str) -> list[Chart | TextTable]:
    """Return one scenario's summary table, joint posteriors, traces and residuals."""
    about, rows = results.manifest["about"][name], _summary(results, name)
    settings = results.manifest["settings"][name]
    draws = {parameter: _draws(results, name, parameter) for parameter in _parameter_names(rows)}
    contents: list[Chart | TextTable] = [_table(rows, about, settings)]
    contents += [
        Chart(
            f"joint-{name}-{parameter}",
            f"The joint posterior of {parameter} and R0: the equivalent of Figure 7 of Forrest "
            "et al. (2013). Contours hold about half and 95% of the draws.",
            partial(
                figures.joint,
                values.ravel(),
                draws["R0"].ravel(),
                parameter,
                about["units"]["numbers"],
            ),
        )
        for parameter, values in draws.items()
        if is_strength(parameter) and np.ptp(values) and np.ptp(draws["R0"])
    ]
    labelled = {
        f"{parameter}\n({unit})" if (unit := unit_of(parameter, about)) else parameter: values
        for parameter, values in draws.items()
    }
    fit, runs = (table[table.scenario == name] for table in (results.residuals, results.runs))
    return [
        *contents,
        Chart(
            f"traces-{name}",
            "The chains after warm-up, each in its own colour. They should overlap and not drift.",
            partial(figures.traces, labelled),
        ),
        Chart(
            f"residuals-{name}",
            "The fit at the mode. A small p shows residuals that stay on one side for too long.",
            partial(residual_figure, fit, runs.set_index("series").p_value),
        ),
    ]


def _parameter_names(rows: pd.DataFrame) -> list[str]:
    """Return the names of the model's parameters, which open its summary."""
    return list(rows.index[: rows.index.get_loc("ssb_unfished")])


def _table(rows: pd.DataFrame, about: dict[str, Any], settings: dict[str, Any]) -> TextTable:
    """Return a scenario's table of posteriors, beside the mode and any published medians."""
    has_published = rows.published.notna().any()
    horizon = about["last_year"] + settings["projection"]["years"]
    cells = [
        [
            study_label(str(name), about, horizon),
            unit_of(str(name), about),
            _interval(row),
            *([number(row.published, 4)] if has_published else []),
            number(row["mode"]),
            "\N{EN DASH}" if np.isnan(row.r_hat) else f"{row.r_hat:.3f}",
            number(round(row.ess_bulk, 0), 1),
        ]
        for name, row in rows.iterrows()
    ]
    header = ["", "Unit", "Median (95%)", "At the mode", "R-hat", "Effective draws"]
    if has_published:
        header.insert(3, "Published median")
    sampler = settings["estimator"]["posterior"]
    caption = (
        f"From {sampler['chains']} chains of {sampler['draws']:,} draws. R-hat should be below "
        "1.01, and effective draws above 400."
    )
    if about["has_bycatch"]:
        first = settings["reference_points"]["bycatch_f"][0]
        caption += f" Reference points are at a bycatch F of {first:g} unless stated."
    return TextTable(caption, header, cells, labels=2)


def _projection(results: Results, name: str) -> str:
    """Return sentences on the catch, bycatch and recruitment of a scenario's projection."""
    settings = results.manifest["settings"][name]["projection"]
    text = (
        f"The projection takes {percent(settings['catch_multiplier'])} of the last directed catch"
    )
    if settings.get("catch_in_numbers"):
        text += " in numbers"
    if results.manifest["about"][name]["has_bycatch"]:
        text += f", with {percent(settings['bycatch_multiplier'])} of the last bycatch F"
    return f"{text}. Each draw has its own future recruitment."


def _checks(results: Results, level: str) -> list[str]:
    """Return the stored messages of one `level`, "alarm" or "caution", with their scenarios."""
    rows = results.checks[results.checks.level == level]
    return [f"{row.scenario}: {row.message}" for row in rows.itertuples()]


def _sampled_scenarios(results: Results, *, simulated: bool) -> list[str]:
    """Return the scenarios that have posterior draws, from simulated data or else from recorded."""
    return [
        name
        for name, settings in results.manifest["settings"].items()
        if f"draws-{name}.nc" in results.tables and bool(settings.get("truth")) == simulated
    ]


def _summary(results: Results, name: str) -> pd.DataFrame:
    """Return one scenario's summary, with a row for each quantity."""
    return results.summary[results.summary.scenario == name].set_index("quantity")


def _draws(results: Results, name: str, quantity: str) -> np.ndarray:
    """Return the `[chain, draw]` values of one scenario's quantity."""
    return results.tables[f"draws-{name}.nc"]["posterior"][quantity].to_numpy()


def _interval(row: pd.Series, write: Callable[[float], str] = number) -> str:
    """Return a row's median and 95% interval in words, such as `1.2 (0.9 to 1.6)`."""
    return f"{write(row['median'])} ({write(row.lower)} to {write(row.upper)})"
