"""What a report says of scenarios that have a control.

A control is another scenario with the same random draws. A scenario's added error is its median
relative error less its control's. `rows` are one scenario's contrasts with it, by quantity.
"""

import pandas as pd

from experiments.kinds.simulation.scenario_view import ScenarioView, in_words, label
from experiments.reports.parts import Section, TextTable, percent, points
from experiments.storage.results import Results
from operating_models.checks import listing

SIZES = ("ssb_final", "ssb_unfished", "msy")
STATUS = ("depletion", "ssb_over_bmsy")
RATIOS = (*STATUS, "bycatch_gain", "f_over_fmsy")
_SLIGHT, _LARGE = 0.05, 0.15  # added errors: a slight one in status, and a large one in size


def contrasts_of(results: Results) -> dict[str, pd.DataFrame]:
    """Return, for each scenario whose control was run, its contrasts by quantity."""
    if "contrasts.csv" not in results.tables:
        return {}
    groups = results.contrasts.groupby("scenario", sort=False)
    return {str(name): rows.set_index("quantity") for name, rows in groups}


def added_error(opening: str, view: ScenarioView, control: ScenarioView, rows: pd.DataFrame) -> str:
    """Return sentences on the error in projected SSB that a scenario adds to its control's.

    `opening` is the subject of the first, such as "Ignoring density-dependent mortality".
    """
    row, years = rows.loc["ssb_projected"], view.settings["projection"]["years"]
    ahead = f"{years} years ahead" if years > 1 else "ahead"
    methods = f"The method of both is {view.method}."
    if view.method != control.method:
        methods = f"Their methods differ too: {view.method} and {control.method}."
    return (
        f"{opening} adds {points(row.added_error, row.mc_se)} percentage points to the error in "
        f"spawning biomass projected {ahead}. The median error is "
        f"{percent(row.error, signed=True)} in {view.mention}, and "
        f"{percent(row.control_error, signed=True)} in its control, {control.label}. {methods}"
    )


def kind_of_error(view: ScenarioView, rows: pd.DataFrame) -> str:
    """Return sentences on whether the added error is in the stock's size, or its status too.

    It is "" if no measure of size, or no ratio, has an added error.
    """
    sizes, ratios = (rows.reindex(names).added_error.dropna() for names in (SIZES, RATIOS))
    if sizes.empty or ratios.empty:
        return ""

    def listed(errors: pd.Series) -> str:
        return listing(
            [f"{points(error)} to {in_words(str(key), view)}" for key, error in errors.items()]
        )

    status, verdict = rows.reindex(STATUS), ""
    moved, margin = status.added_error.abs(), 2 * status.mc_se.fillna(0)
    if (moved - margin).max() > _SLIGHT:
        verdict = "Here it also misleads about how depleted the stock is. "
    elif sizes.abs().max() > _LARGE and (moved + margin).max() < _SLIGHT:
        verdict = (
            "For this stock and its history of fishing, that error is one of scale: it misleads "
            "about the stock's size, but hardly about how depleted it is. "
        )
    return (
        f"{verdict}In {view.mention} it adds {listed(sizes)}. Among ratios, it adds "
        f"{listed(ratios)}."
    )


def section(views: list[ScenarioView], contrasts: dict[str, pd.DataFrame]) -> Section:
    """Return the section with a table of the error that each scenario adds to its control's."""
    tables, labels = list(contrasts.values()), {view.name: view.label for view in views}
    shown = ["ssb_projected", *SIZES, "R0", "f_final", *RATIOS]
    rows = [
        [
            label(name, views[0]),
            *(points(*table.loc[name, ["added_error", "mc_se"]]) for table in tables),
        ]
        for name in shown
        if all(name in table.index for table in tables)
    ]
    caption = (
        "A scenario's median relative error less that of its control, in percentage points, with "
        "the Monte Carlo standard error of that difference."
    )
    about = [["Control", *(labels[table.control.iloc[0]] for table in tables)]]
    counts = [["Data sets compared", *(f"{table.n_compared.max():,}" for table in tables)]]
    return Section(
        "Against the controls",
        [
            "An estimator can be biased even when its model is right. A scenario's control shares "
            "its random draws and that bias, so the difference is the effect under study.",
            TextTable(caption, ["", *(labels[name] for name in contrasts)], about + rows + counts),
        ],
    )
