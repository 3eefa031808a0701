"""Saving a fit as an operating model: its stock folder, and the study files that use it."""

import dataclasses
import os
import warnings
from pathlib import Path

from experiments.commands.fit.settings import FitPlan
from experiments.commands.fit.study_files import StudyFiles
from experiments.commands.fit.tables import FitTables
from experiments.stocks.conditioned import DRAWS, has_ssb
from experiments.stocks.writing import stock_files
from experiments.storage.files import changed_files, set_aside, write_files
from experiments.storage.results import MANIFEST, load_results
from operating_models import Conditioned, ConditionedModel, InputError

_EXPORTS = "stock", "study.toml", "mse.toml"


def exported_files(
    plan: FitPlan, assessed: Conditioned, tables: FitTables, loop_years: int
) -> dict[str, str]:
    """Return, by path, the text of the fitted stock's folder, `study.toml` and any `mse.toml`.

    There is no `mse.toml` if the data do not set the size of the unfished stock.

    Args:
        assessed: The fitted model and its history, to be saved with the stock.
        tables: The fit's results.
        loop_years: How many years the closed loop of `mse.toml` projects.
    """
    # The saved settings are those with which fitting the folder again repeats this fit.
    left_out = set(plan.settings.unshared_defaults) - plan.stated
    given = {key: value for key, value in plan.given.items() if key not in left_out}
    settings = plan.data.assessment | given | plan.reporting.model_dump(exclude_unset=True)
    # Its studies simulate the data that were fitted, and age samples without proportions were not.
    kept = {name: table for name, table in plan.data.tables.items() if name != "age_samples"}
    data = dataclasses.replace(plan.data, conditioned=assessed, assessment=settings, tables=kept)
    studies = StudyFiles(
        plan, ConditionedModel.of(data), tables, plan.settings.carried_from(assessed)
    )
    files = {f"stock/{name}": text for name, text in stock_files(data).items()}
    files["study.toml"] = studies.self_test()
    return files | ({"mse.toml": studies.closed_loop(loop_years)} if assessed.has_level else {})


def save_export(files: dict[str, str], tables: FitTables, folder: Path) -> None:
    """Write a fit's stock and study files into its folder, losing nothing that is there.

    Files from the same fit stay, since the user may have edited them. Those from another fit are
    moved aside, with a warning. Where the user has a study file of their own, this fit's is written
    beside it with the prefix `fit-`.

    Args:
        files: The text of each file, by its path in the folder. Empty if the fit exports none.
        tables: The fit's results, which tell whether the folder holds the same fit.
    """
    present = [name for name in _EXPORTS if os.path.lexists(folder / name)]
    changed = {Path(name).parts[0] for name in changed_files(files, folder)}
    differing = [name for name in present if name in changed or not files]
    is_finished = (folder / MANIFEST).exists()
    # Without a manifest, a stock is that of a fit which was stopped, and studies are the user's.
    if differing and (not _holds_same_fit(tables, folder) if is_finished else "stock" in differing):
        draws = [DRAWS] if (folder / DRAWS).exists() else []
        aside = set_aside(folder, present + draws)
        text = f"The earlier stock and study files do not describe this fit, so are now in {aside}"
        warnings.warn(text, stacklevel=2)
        differing = []
    wanted = {name: text for name, text in files.items() if Path(name).parts[0] not in differing}
    if files and not is_finished:
        for name in differing:
            wanted[f"fit-{name}"] = files[name]
            text = f"{folder}: already has {name}, so this fit's is fit-{name}"
            warnings.warn(text, stacklevel=2)
    write_files(wanted, folder)


def _holds_same_fit(tables: FitTables, folder: Path) -> bool:
    """Return whether the folder already holds this fit, judging by its SSB.

    A fit from the first release never counts, since it exported less.
    """
    try:
        earlier = load_results(folder)
    except InputError:
        return False
    if (
        "exported" not in earlier.manifest["about"].get("fit", {})
        or tables["fits.csv"].status[0] != "converged"
    ):
        return False
    return has_ssb(earlier, tables["timeseries.csv"].ssb)
