"""The report of an `sra-tables` study, which repeats a stock reduction analysis (SRA).

A row is one run in Table 6 or 7 of McAllister (2005), and its printed R0 is the one given there.
"""

from functools import partial

import pandas as pd

from experiments.papers.mcallister_2005 import figures, other_bycatch
from experiments.reports.parts import Chart, Section, TextTable, number, percent
from experiments.storage.results import Results
from operating_models.checks import listing

_LABELS = {
    "R0_millions": "R0 (millions)",
    "Fmsy": "FMSY",
    "F01": "F0.1",
    "N0_1972_ratio": "Age 0, 1972 / first year",
    "MSY_mlb": "MSY (million lb)",
    "eggs_msy_ratio": "Eggs at MSY / unfished",
    "eggs04_over_msy": "Eggs 2004 / at MSY",
    "eggs04_ratio": "Eggs 2004 / unfished",
    "F3_87_89": "Age-3 F, 1987-89",
    "max_tac_2020_mlb": "TAC for 2020 (million lb)",
    "max_tac_2032_mlb": "TAC for 2032 (million lb)",
}


def findings(results: Results) -> list[str]:
    """State how many published values reproduce, and what the fits and recovery runs show.

    That includes how depletion depends on the age at which density dependence acts.
    """
    comparison, fits = _compared_values(results), results.fits[results.fits.estimated_in_paper]
    failed = comparison[~comparison.agrees].quantity.value_counts()
    count = f"{comparison.agrees.sum()} of {len(comparison)}"
    sentence = f"{count} published values in {len(results.fits)} rows reproduce."
    if len(failed):
        name = _LABELS.get(failed.index[0], failed.index[0])
        sentence += f" Of the {failed.sum()} that do not, {failed.iloc[0]} are values of {name}."
    sentences = [sentence]
    if len(fits):
        sentences.append(
            f"{fits.at_edge.sum()} of the {len(fits)} estimates of R0 lie on the edge where the "
            "catches can only just be taken. There the indices have no say in the estimate."
        )
    last = results.trajectories.loc[lambda rows: rows.year == rows.year.max()]
    spans = [
        f"{percent(rows.depletion.min())} to {percent(rows.depletion.max())} at age {age}"
        for age, rows in last.groupby("density_dependence_age")
    ]
    sentences.append(
        f"Eggs in {last.year.iloc[0]}, as a share of unfished, depend on when density dependence "
        f"acts: {listing(spans)}."
    )
    if "other_bycatch.csv" in results.tables:
        sentences += other_bycatch.findings(_with_row_names(results.other_bycatch))
    if "recovery.csv" in results.tables:
        close = _within_a_year(results.recovery)
        sentences.append(
            f"{close.sum()} of {len(close)} recovery runs are within a year of the paper."
        )
    return sentences


def cautions(results: Results) -> list[str]:
    """Return the stock's notes, and any untaken catches, failed fits or unreliable intervals."""
    fits, sentences = _with_row_names(results.fits), [results.manifest["about"]["notes"]]
    if short := fits.printed_R0_falls_short.sum():
        sentences.append(
            f"In {short} rows the printed R0, which is rounded, cannot quite supply the catches. "
            "They run with the harvest rate capped, and fits.csv flags them."
        )
    if len(failed := fits[fits.status != "converged"]):
        sentences.append(
            f"The fit failed in {listing(list(failed.name + ' (' + failed.status + ')'))}."
        )
    if "posterior.csv" in results.tables:
        rough = _with_row_names(results.posterior).query("not reliable").name.unique()
        if len(rough):
            sentences.append(
                f"Too few draws count for reliable intervals in {listing(list(rough))}."
            )
    return list(filter(None, sentences))


def sections(results: Results) -> list[Section]:
    """Return the sections on agreement, the fits, recovery, intervals, and then every value."""
    leading = [_agreement(results), _fits(results)]
    if "other_bycatch.csv" in results.tables:
        leading.append(other_bycatch.section(_with_row_names(results.other_bycatch), _LABELS))
    if "recovery.csv" in results.tables:
        leading.append(_recovery(results))
    if "posterior.csv" in results.tables:
        leading.append(_intervals(results))
    return [
        *leading,
        Section("Every value", [_values(*table) for table in results.comparison.groupby("table")]),
    ]


def _with_row_names(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with a column `name`, such as "7.3" for row 3 of the paper's Table 7."""
    return table.assign(name=table.table.astype(str) + "." + table.row.astype(str))


def _compared_values(results: Results) -> pd.DataFrame:
    """Return the comparison with the paper, without the values of R0 that were fixed."""
    rows = results.comparison.merge(results.fits[["table", "row", "estimated_in_paper"]])
    return _with_row_names(rows[rows.estimated_in_paper | (rows.quantity != "R0_millions")])


def _within_a_year(runs: pd.DataFrame) -> pd.Series:
    """Mark the runs whose year of recovery is within a year of the published one."""
    published, computed = (
        pd.to_numeric(runs[side], errors="coerce") for side in ("published", "computed")
    )
    return (runs.published == runs.computed) | ((published - computed).abs() <= 1)


def _agreement(results: Results) -> Section:
    """Return the section on how many values of each quantity reproduce, and why others do not."""
    comparison, limits = (
        _compared_values(results),
        results.manifest["settings"]["study"]["tolerances"],
    )
    summary = []
    for quantity, rows in comparison.groupby("quantity", sort=False):
        limit = limits.get(quantity, {"absolute": 0, "relative": 0})
        allowed = [f"{limit['absolute']:g}"] if limit["absolute"] else []
        if limit["relative"]:
            allowed.append(f"{100 * limit['relative']:g}%")
        good = rows[rows.agrees]
        gap = (good.computed - good.published).abs()
        summary.append(
            [
                _LABELS.get(quantity, quantity),
                " or ".join(allowed) or "0",
                f"{len(good)} of {len(rows)}",
                number(gap.max(), 2),
                percent((gap / good.published.abs()).max(), digits=1),
            ]
        )
    header = ["Quantity", "Tolerance", "Reproduce", "Largest difference", "Largest relative"]
    displays: list[str | Chart | TextTable] = [
        *filter(None, [results.manifest["description"]]),
        Chart(
            "agreement",
            "Computed against published values.",
            partial(figures.agreement, comparison, _LABELS),
        ),
        TextTable(
            "Agreement. The largest differences are among the values that reproduce.",
            header,
            summary,
        ),
    ]
    failures = []
    for (quantity, note), rows in comparison[~comparison.agrees].groupby(["quantity", "note"]):
        values = [
            " to ".join(dict.fromkeys(map(number, (rows[side].min(), rows[side].max()))))
            for side in ("published", "computed")
        ]
        failures.append([_LABELS.get(quantity, quantity), ", ".join(rows.name), note, *values])
    if failures:
        header = ["Quantity", "Rows", "Why", "Published", "Computed"]
        displays.append(TextTable("What does not reproduce.", header, failures, labels=3))
    return Section("Agreement with the paper", displays)


def _fits(results: Results) -> Section:
    """Return the section on each row's trajectory, its indices, and its fit with R0 free."""
    displays: list[str | Chart | TextTable] = [
        Chart(
            "trajectories",
            "Every row, at its printed R0.",
            partial(figures.trajectories, results.trajectories),
        )
    ]
    indices = _with_row_names(results.indices)
    indices = indices[indices.name.isin(results.manifest["settings"]["study"]["index_fits"])]
    if len(indices):
        displays.append(
            Chart(
                "index-fits",
                "Fits to the indices, at the printed R0.",
                partial(figures.index_fits, indices),
            )
        )
    rows = [
        [
            fit.name,
            f"{fit.hardest_fleet}, {fit.hardest_year:.0f}" if fit.at_edge else "no",
            number(fit.R0, 5),
            f"{number(fit.R0_lower, 5)} to {number(fit.R0_upper, 5)}",
            number(fit.eggs04_ratio),
            f"{number(fit.exact_msy)} at {fit.exact_msy_bycatch_f:g}",
        ]
        for fit in _with_row_names(results.fits).query("estimated_in_paper").itertuples()
    ]
    caption = (
        "Fits with R0 free. The profile intervals are narrow because the F term presses hard "
        "against the edge; they are not a measure of real uncertainty. Exact MSY is that of the "
        "model's own sequence of fleets, in their last three years' proportions and at the printed "
        "R0. The paper's MSY merges the fleets, and counts eggs halfway through the harvest."
    )
    header = [
        "Row",
        "On the edge",
        "R0",
        "95% profile interval",
        "Eggs 2004 / unfished",
        "Exact MSY at bycatch F",
    ]
    if rows:
        displays.append(TextTable(caption, header, rows, labels=2))
    return Section("Trajectories and fits", displays)


def _recovery(results: Results) -> Section:
    """Return the section on the years of recovery, published and computed."""
    units = results.manifest["about"]["units"]
    settings = results.manifest["settings"]["study"]["projection"]
    rows = [
        [
            run.name,
            f"{run.tac:g}",
            f"{run.bycatch:g}",
            "kept" if run.size_limit else "removed",
            run.published,
            run.computed,
        ]
        for run in _with_row_names(results.recovery).itertuples()
    ]
    header = [
        "Row",
        f"TAC ({units['biomass']})",
        f"Bycatch ({units['numbers']})",
        "Size limit",
        "Published",
        "Computed",
    ]
    never = f"Never means not within {settings['years']} years of the TAC starting."
    return Section(
        "Recovery",
        [
            TextTable(
                f"The first year in which eggs reach their MSY level. {never} {settings['note']}",
                header,
                rows,
            ),
            Chart(
                "recovery-map",
                f"The year of recovery at each constant TAC and bycatch. {never}",
                partial(figures.recovery_maps, _with_row_names(results.recovery_map), units),
            ),
        ],
    )


def _intervals(results: Results) -> Section:
    """Return the section on the posteriors from stochastic SRA."""
    settings = results.manifest["settings"]["study"]["intervals"]
    rows = [
        [
            row.name,
            row.quantity,
            *map(number, (row.median, row.lower, row.upper, row.effective_draws)),
        ]
        for row in _with_row_names(results.posterior).itertuples()
    ]
    estimate = settings["outside_f"]
    spread = f"an SD of {estimate['sd']:g}" if estimate["sd"] else f"a CV of {estimate['cv']:g}"
    return Section(
        "Intervals from stochastic SRA",
        [
            f"Each row draws {settings['draws']:,} populations, and resamples them by their fit to "
            f"its indices and to an outside F of {estimate['value']:g} with {spread}. R0 is "
            f"log-uniform within a factor of {settings['recruits_factor']:g} of the printed value. "
            f"Steepness has an SD of {settings['steepness_sd']:g}, log natural mortality of "
            f"{settings['mortality_sd']:g}, and log recruitment of {settings['recruitment_sd']:g}. "
            "The intervals hold only under these priors, which are not the paper's.",
            Chart(
                "intervals",
                "Depletion under stochastic SRA.",
                partial(
                    figures.fans,
                    _with_row_names(results.posterior_depletion),
                    _with_row_names(results.trajectories),
                ),
            ),
            TextTable(
                "Posterior quantiles.",
                ["Row", "Quantity", "Median", "2.5%", "97.5%", "Effective draws"],
                rows,
                labels=2,
            ),
        ],
    )


def _values(table: int, comparison: pd.DataFrame) -> TextTable:
    """Return one of the paper's tables as computed, with the published values in brackets."""
    rows = [
        [
            str(row),
            *(
                f"{number(e.computed)} ({number(e.published)}){'' if e.agrees else ' ✗'}"
                for e in entries.itertuples()
            ),
        ]
        for row, entries in comparison.groupby("row")
    ]
    header = ["Row", *(_LABELS.get(name, name) for name in comparison.quantity.unique())]
    return TextTable(
        f"The paper's Table {table}: computed, with published in brackets. ✗ marks a miss.",
        header,
        rows,
    )
