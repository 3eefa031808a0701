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
    plan: FitPlan, known: Conditioned, tables: FitTables, years: int
) -> dict[str, str]:
    """Return, by path, the text of the fitted stock's folder, `study.toml` and any `mse.toml`.

    `tables` are the fit's results, and the closed loop lasts so many `years`.
    """
    # With these, fitting the folder again repeats this fit.
    left_out = set(plan.settings.unshared_defaults) - plan.stated
    given = {key: value for key, value in plan.given.items() if key not in left_out}
    settings = plan.data.assessment | given | plan.reporting.model_dump(exclude_unset=True)
    # Its studies simulate the data that were fitted, and age samples without proportions were not.
    kept = {name: table for name, table in plan.data.tables.items() if name != "age_samples"}
    data = dataclasses.replace(plan.data, conditioned=known, assessment=settings, tables=kept)
    studies = StudyFiles(plan, ConditionedModel.of(data), tables, plan.settings.carried_from(known))
    files = {f"stock/{name}": text for name, text in stock_files(data).items()}
    files["study.toml"] = studies.self_test()
    return files | ({"mse.toml": studies.closed_loop(years)} if known.has_level else {})


def save_export(files: dict[str, str], tables: FitTables, folder: Path) -> None:
    """Write a fit's stock and study files into its folder, losing nothing that is there.

    Files from the same fit stay, since the user may have edited them. Those from another fit are
    moved aside, with a warning.
    """
    present = [name for name in _EXPORTS if os.path.lexists(folder / name)]
    changed = {Path(name).parts[0] for name in changed_files(files, folder)}
    unlike = [name for name in present if name in changed or not files]
    is_finished = (folder / MANIFEST).exists()
    # Without a manifest, a stock is that of a fit which was stopped, and studies are the user's.
    if unlike and (not _holds_same_fit(tables, folder) if is_finished else "stock" in unlike):
        draws = [DRAWS] if (folder / DRAWS).exists() else []
        aside = set_aside(folder, present + draws)
        text = f"The earlier stock and study files do not describe this fit, so are now in {aside}"
        warnings.warn(text, stacklevel=2)
        unlike = []
    wanted = {name: text for name, text in files.items() if Path(name).parts[0] not in unlike}
    if files and not is_finished:
        for name in unlike:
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
