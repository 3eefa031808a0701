"""What the report says of posteriors from simulated data, whose truth is known.

`names` are such scenarios. Those with the same `group` setting are reported together.
"""

import re
from functools import partial

import numpy as np
import pandas as pd

from experiments.kinds.posterior import figures
from experiments.reports.labels import label_of
from experiments.reports.parts import Chart, Section, TextTable, percent
from experiments.storage.results import Results
from operating_models.checks import listing
from operating_models.quantities import DIED_OUT

_SHOWN = ["R0", "Md0", "ssb_final", "ssb_projected", "depletion", "f_final", "msy"]


def findings(results: Results, names: list[str]) -> list[str]:
    """Return sentences on each group's errors in projected SSB, and intervals that miss it."""
    sentences, rows = [], _errors(results).xs("ssb_projected", level="quantity")
    for group, members in _groups(results, names).items():
        if dead := [name for name in members if rows.has_died[name]]:
            sentences.append(f"{group}: the true stock dies out in {listing(dead)}.")
        if not (members := [name for name in members if name not in dead]):
            continue
        errors = [f"{percent(rows.error[name], signed=True)} in {name}" for name in members]
        missed = [name for name in members if not rows.holds[name]]
        verdict = f"misses it in {listing(missed)}" if missed else "holds the truth"
        sentences.append(
            f"{group}: the posterior median of projected SSB is off by {listing(errors)}. The 95% "
            f"interval {verdict}."
        )
    chance = "Each is from one simulated data set, so it mixes bias with the luck of that draw."
    return [*sentences, chance] if sentences else []


def sections(results: Results, names: list[str]) -> list[Section]:
    """Return a section for each group, with its parameters, its series and its errors."""
    by_group = []
    for group, members in _groups(results, names).items():
        stem = re.sub(r"\W+", "-", members[0])
        charts: list[Chart | TextTable] = [
            Chart(
                f"parameters-{stem}",
                "Posteriors of the leading parameters. Bars mark the median, boxes the middle "
                "half, and lines the central 95%. A model without an Md has it at zero.",
                partial(figures.parameters, results, members),
            ),
            Chart(
                f"series-{stem}",
                "Spawning stock biomass (SSB) and directed fishing mortality (F). The true "
                "projection has no recruitment deviations. Scales differ between rows.",
                partial(figures.against_truth, results, members),
            ),
        ]
        by_group.append(Section(group, [*charts, _table(results, members)]))
    return by_group


def _groups(results: Results, names: list[str]) -> dict[str, list[str]]:
    """Return these scenarios by the `group` that each names."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(results.manifest["settings"][name]["group"], []).append(name)
    return groups


def _errors(results: Results) -> pd.DataFrame:
    """Return the posterior summary, by scenario and quantity, with three more columns.

    `error` is the median's relative error, and `holds` is whether the central 95% contains the
    truth. `has_died` flags an SSB or depletion of a true stock that has died out. Such a row has no
    `error`, and nor has one whose truth is zero.
    """
    rows = results.summary.set_index(["scenario", "quantity"])
    true = rows.get("true", pd.Series(np.nan, rows.index))
    scenarios, quantities = (rows.index.get_level_values(level) for level in (0, 1))
    unfished = true.xs("ssb_unfished", level="quantity").reindex(scenarios).to_numpy()
    has_died = quantities.isin(["ssb_final", "ssb_projected"]) & (true < DIED_OUT * unfished)
    has_died |= (quantities == "depletion") & (true < DIED_OUT)
    return rows.assign(
        error=rows["median"] / true.where((true != 0) & ~has_died) - 1,
        holds=(rows.lower <= true) & (true <= rows.upper),
        has_died=has_died,
    )


def _table(results: Results, names: list[str]) -> TextTable:
    """Return the table of these scenarios' errors, marking the intervals that miss the truth."""
    errors, about = _errors(results), results.manifest["about"][names[0]]
    horizon = about["last_year"] + results.manifest["settings"][names[0]]["projection"]["years"]

    def cell(row: pd.Series) -> str:
        misses = pd.notna(row.error) and not row.holds
        return percent(row.error, signed=True) + (" ✗" if misses else "")

    rows = [
        [
            name,
            results.manifest["settings"][name]["description"],
            *(cell(row) for _, row in errors.loc[name].reindex(_SHOWN).iterrows()),
            f"{errors.r_hat[name].max():.3f}",
        ]
        for name in names
    ]
    labels = [label_of(name, about["last_year"], horizon) for name in _SHOWN]
    caption = "Errors of the posterior medians. ✗ marks a truth outside the central 95%."
    return TextTable(caption, ["Scenario", "Description", *labels, "Largest R-hat"], rows, labels=2)
