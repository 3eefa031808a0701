"""A closed loop's results as tables for Slick, the viewer of MSE results, which is an R package."""

from pathlib import Path

import pandas as pd

from experiments.storage.results import Results, load_for_report, replacing, save_results
from experiments.studies.single_study import WHOLE
from operating_models import InputError

SCRIPT = Path(__file__).with_name("make_slick.R")


def export_slick(folder: str | Path) -> Path:
    """Write the tables of a closed-loop study for Slick, with the R script that builds its file.

    They go in `slick` within that results folder, which is returned. Series are those of at most
    the first 1,000 replicates.
    """
    results, out = load_for_report(Path(folder)), Path(folder) / "slick"
    if results.manifest["kind"] != "closed-loop":
        raise InputError(f"{folder}: holds results, but not those of a closed-loop study")
    settings, paths = results.manifest["settings"][WHOLE], results.trajectories
    running, weights = settings["running"], results.manifest["about"]["weights"]
    series = paths[["operating_model", "procedure", "replicate", "year", "ssb", "catch"]].assign(
        f=paths.get("mean_f", paths.f),
        ssb_over_bmsy=paths.ssb / paths.ssb_msy.where(paths.ssb_msy > 0),
        f_over_fmsy=paths.f / paths.fmsy.where(paths.fmsy > 0),
    )
    metrics = results.performance[
        results.performance.operating_model.isin(running["operating_models"])
    ]
    procedures = [
        (name, str(settings["procedures"][name].get("rule", ""))) for name in running["procedures"]
    ]
    models = [
        (
            name,
            f"Weight {weights[name]:.3g} in the reference set"
            if name in weights
            else "Robustness trial",
        )
        for name in running["operating_models"]
    ]
    tables = {
        "study.csv": pd.DataFrame(
            [{"title": results.manifest["title"], **results.manifest["about"]["units"]}]
        ),
        "procedures.csv": pd.DataFrame(procedures, columns=["procedure", "description"]),
        "operating_models.csv": pd.DataFrame(models, columns=["operating_model", "description"]),
        "metrics.csv": metrics.merge(results.metrics, on="metric"),
        "series.csv": series,
    }
    out.mkdir(exist_ok=True)
    save_results(Results({"format_version": 1, "kind": "slick"}, tables), out)
    with replacing(out / SCRIPT.name) as path:
        path.write_bytes(SCRIPT.read_bytes())
    return out
