"""What both the sentences and the tables of a closed-loop report read from the results."""

import math
from typing import Any

import pandas as pd

from experiments.kinds.closed_loop import first_decision
from experiments.reports.labels import method_of, model_label
from experiments.reports.parts import (
    number,
    quoted,
    with_error,
)
from experiments.storage.results import Results
from experiments.studies.single_study import WHOLE
from mse.evaluation.comparison import REFERENCE_SET


def cell(results: Results, row: pd.Series, metric: str | None = None) -> str:
    """Return the text of a table's cell: a row's value with its Monte Carlo error.

    A share is written as a percentage. `metric` names the measure, if the row itself does not.
    """
    metric = metric or row.metric
    if results.metrics.set_index("metric").is_share[metric]:
        return with_error(row.value, row.mc_se)
    if not row.mc_se > 1e-9 * abs(row.value):
        return (
            f"{row.value:.0f}"
            if metric == "rebuilding_year" and row.value > 0
            else number(row.value)
        )
    # As many decimals as show the error's first digit.
    digits = max(-math.floor(math.log10(row.mc_se)), 0)
    comma = "" if metric == "rebuilding_year" else ","
    return f"{row.value:{comma}.{digits}f} ± {row.mc_se:,.{digits}f}"


def measure(results: Results, metric: str) -> str:
    """Return a metric's caption, quoted."""
    return quoted(results.metrics.set_index("metric").caption[metric])


def tunings(results: Results) -> list[tuple[str, pd.DataFrame]]:
    """Return each tuned procedure's name, and its rows of `tuning.csv`."""
    tuned = results.tables.get("tuning.csv")
    return [] if tuned is None else list(tuned.groupby("procedure", sort=False))


def main_model(results: Results) -> str:
    """Return the name of the reference set, or of the only operating model in it."""
    weights = results.manifest["about"]["weights"]
    return REFERENCE_SET if len(weights) > 1 else next(iter(weights))


def wide(results: Results, model: str) -> pd.DataFrame:
    """Return one operating model's performance: a row a procedure, and a column a metric."""
    rows = results.performance[results.performance.operating_model == model]
    return rows.pivot(index="procedure", columns="metric", values="value").loc[
        rows.procedure.unique()
    ]


def settings_of(results: Results) -> dict[str, Any]:
    """Return the study's stored settings."""
    return results.manifest["settings"][WHOLE]


def assessment_of(results: Results, procedure: str) -> str:
    """Return a procedure's model and method, as "conventional, joint mode", or "" for no fit."""
    about = results.manifest["about"]
    estimator = about.get("procedures", {}).get(procedure, {}).get("estimator")
    if (settings := about.get("assessments", {}).get(estimator)) is None:
        return ""
    return f"{model_label(settings['model'])}, {method_of(settings)}"


def first_decisions_of(results: Results) -> pd.DataFrame:
    """Return what each procedure first decided, and the risk that followed."""
    limits = settings_of(results)["performance"]
    return first_decision.first_decisions(
        results.trajectories, limits["limit"], limits["first_year"] or 0
    )
