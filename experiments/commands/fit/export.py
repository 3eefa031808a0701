"""Saving a fit as an operating model: its stock folder, and the study files that use it."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

from experiments.commands.fit.settings import Plan
from experiments.commands.fit.study_files import StudyFiles
from experiments.stocks.conditioned import DRAWS, has_ssb
from experiments.stocks.writing import stock_files
from experiments.storage.files import changed_files, set_aside, write_files
from experiments.storage.results import MANIFEST, load_results
from operating_models import Conditioned, ConditionedModel, InputError

_EXPORTS = "stock", "study.toml", "mse.toml"
# Defaults that another model, fitted to the saved stock, would take for the user's choice.
_OF_ONE_MODEL = {"method", "steepness"}


def exported_files(
    plan: Plan, known: Conditioned, tables: dict[str, Any], years: int
) -> dict[str, str]:
    """By path. `tables` are the fit's, and the closed loop lasts `years`."""
    # With these, fitting the folder again repeats this fit.
    given = {key: plan.given[key] for key in plan.given if key not in _OF_ONE_MODEL - plan.stated}
    settings = plan.data.assessment | given | plan.reporting.model_dump(exclude_unset=True)
    # Its studies simulate the data that were fitted, and age samples without proportions were not.
    kept = {name: own for name, own in plan.data.tables.items() if name != "age_samples"}
    data = dataclasses.replace(plan.data, conditioned=known, assessment=settings, tables=kept)
    studies = StudyFiles(plan, ConditionedModel.of(data), tables, plan.settings.carried_from(known))
    files = {f"stock/{name}": text for name, text in stock_files(data).items()}
    files["study.toml"] = studies.self_test()
    return files | ({"mse.toml": studies.closed_loop(years)} if known.has_level else {})


def save_export(files: dict[str, str], tables: dict[str, Any], folder: Path) -> None:
    """Those already there may have been edited. They stay, unless they are of another fit."""
    present = [name for name in _EXPORTS if os.path.lexists(folder / name)]
    changed = {Path(name).parts[0] for name in changed_files(files, folder)}
    unlike = [name for name in present if name in changed or not files]
    is_finished = (folder / MANIFEST).exists()
    # Without a manifest, a stock is that of a fit which was stopped, and studies are the user's.
    if unlike and (not _repeats(tables, folder) if is_finished else "stock" in unlike):
        draws = [DRAWS] if (folder / DRAWS).exists() else []
        aside = set_aside(folder, present + draws)
        text = f"The earlier stock and study files do not describe this fit, so are now in {aside}"
        warnings.warn(text, stacklevel=2)
        unlike = []
    wanted = {name: text for name, text in files.items() if Path(name).parts[0] not in unlike}
    for name in unlike if files and not is_finished else ():
        wanted[f"fit-{name}"] = files[name]
        warnings.warn(f"{folder}: already has {name}, so this fit's is fit-{name}", stacklevel=2)
    write_files(wanted, folder)


def _repeats(tables: dict[str, Any], folder: Path) -> bool:
    """Whether the folder's fit is this one. One from the first release exported less than this."""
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
