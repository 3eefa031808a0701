"""A closed loop's results as tables for Slick, the viewer of MSE results, which is an R package."""

import hashlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.storage.results import (
    MANIFEST,
    Results,
    load_for_report,
    replacing,
    save_results,
)
from experiments.studies.single_study import WHOLE
from mse.evaluation.comparison import REFERENCE_SET
from operating_models import InputError

SCRIPT = Path(__file__).with_name("make_slick.R")
# The SHA-256 of each released script. A file with one of these has not been edited.
_RELEASED_SCRIPTS = {"6e92cbc572557a09e849ef27b7a2fe63f77eb011e46d1c4371e544e2eec257c7"}


def export_slick(folder: str | Path) -> Path:
    """Write the tables of a closed-loop study for Slick, with the R script that builds its file.

    They go in `slick` within that results folder, which is returned. Series are those of at most
    the first 1,000 replicates. A script that has been edited is kept, with a new one beside it.
    """
    results, out = load_for_report(Path(folder)), Path(folder) / "slick"
    if results.manifest["kind"] != "closed-loop":
        raise InputError(f"{folder}: holds results, but not those of a closed-loop study")
    tables = _tables(results)
    try:
        _check_folder(out, list(tables))
        script = _place_for_script(out)
        out.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}") from None
    save_results(Results({"format_version": 1, "kind": "slick"}, tables), out)
    if script is not None:
        with replacing(script) as path:
            path.write_bytes(SCRIPT.read_bytes())
    return out


def _check_folder(out: Path, tables: list[str]) -> None:
    """Refuse a folder in which writing would follow a link, or replace a user's own file."""
    written = [*tables, MANIFEST, SCRIPT.stem]
    present = [path for path in out.glob("*") if any(name in path.name for name in written)]
    if links := [path for path in (out, *present) if path.is_symlink()]:
        raise InputError(f"{links[0]}: is a link, which is never written through. Remove it")
    is_ours = (out / MANIFEST).is_file() and b'"kind": "slick"' in (out / MANIFEST).read_bytes()
    if others := [path for path in present if path.name in written and not is_ours]:
        raise InputError(f"{others[0]}: is from elsewhere, and would be replaced. Move it")


def _place_for_script(out: Path) -> Path | None:
    """Return where to write the R script so that no edit of the user's is lost.

    If the usual file has been edited, that is a spare name beside it, or None if the spare exists.
    """
    digest = _digest(SCRIPT)
    usual, spare = out / SCRIPT.name, out / f"{SCRIPT.stem}-{digest[:8]}.R"
    if not usual.exists() or _digest(usual) in {digest, *_RELEASED_SCRIPTS}:
        return usual
    warnings.warn(f"{usual} has been edited, so is kept. Ours is {spare.name}", stacklevel=3)
    return None if spare.exists() else spare


def _digest(path: Path) -> str:
    """Return the SHA-256 of a file."""
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _tables(results: Results) -> dict[str, pd.DataFrame]:
    """Return the tables that the R script reads, by file name."""
    settings, about = results.manifest["settings"][WHOLE], results.manifest["about"]
    running, weights, paths = settings["running"], about["weights"], results.trajectories
    kept = ["operating_model", "procedure", "replicate", "year", "ssb", "catch", "f", "mean_f"]
    series = paths[[name for name in kept if name in paths]].assign(
        ssb_over_bmsy=paths.ssb / paths.ssb_msy.where(paths.ssb_msy > 0),
        f_over_fmsy=paths.f / paths.fmsy.where(paths.fmsy > 0),
    )
    role = "member" if len(weights) > 1 else REFERENCE_SET
    models = [
        (name, f"Weight {weights[name]:.3g} in the reference set", role)
        if name in weights
        else (name, "Robustness trial", "robustness trial")
        for name in running["operating_models"]
    ]
    if len(weights) > 1:  # Slick cannot weight models, so it is given their mixture as one
        models.append((REFERENCE_SET, "The models of the reference set, by weight", REFERENCE_SET))
        series = pd.concat([series, _mixture(series, weights)], ignore_index=True)
    procedures = [
        (name, str(settings["procedures"][name].get("rule", ""))) for name in running["procedures"]
    ]
    study = {"title": results.manifest["title"], **about["units"]}
    return {
        "study.csv": pd.DataFrame([study | {"last_historical_year": about["last_year"]}]),
        "procedures.csv": pd.DataFrame(procedures, columns=["procedure", "description"]),
        "operating_models.csv": pd.DataFrame(
            models, columns=["operating_model", "description", "role"]
        ),
        "metrics.csv": results.performance.merge(results.metrics, on="metric"),
        "series.csv": series,
    }


def _mixture(series: pd.DataFrame, weights: dict[str, float]) -> pd.DataFrame:
    """Return the reference set as one model, whose replicates come from each by its weight."""
    places = (series.replicate + 0.5) / series.replicate.nunique()
    chosen = np.array(list(weights))[np.searchsorted(np.cumsum([*weights.values()])[:-1], places)]
    return series[series.operating_model == chosen].assign(operating_model=REFERENCE_SET)
