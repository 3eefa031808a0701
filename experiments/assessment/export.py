"""A fit as the operating model of a study: its stock folder, and a study file that uses it."""

import dataclasses
from typing import Any

import numpy as np
import tomli_w

from estimators import CatchAtAge, Fit
from estimators.diagnostics.refits import monitoring_like
from experiments.assessment.settings import Plan
from experiments.assessment.uncertainty import own_draw
from experiments.stocks.writing import stock_files
from operating_models import Conditioned

_OPENING = """\
# Simulates this assessment's data from its own estimates, and fits them again. Each replicate has
# its own draw of the parameters. Sampling errors are each series' typical one, in every year.

"""


def exported_files(plan: Plan, fitted: Fit, has_draws: bool) -> dict[str, str]:
    """By path within the fit's folder."""
    data = plan.data
    model, fishing, multipliers = own_draw(plan.estimator, data.observations, fitted)
    reliable = len(data.stock.years) - getattr(plan.estimator, "unreliable_years", 0)
    scatter = np.std(fitted.recruitment_deviations[:reliable])
    sd = fitted.standard_deviations.get("sd_recruitment", scatter)
    corrected = (
        isinstance(plan.estimator, CatchAtAge) and plan.estimator.recruitment.bias_correction
    )
    conditioned = Conditioned(model, fishing, multipliers, float(sd), corrected)
    # With these, fitting the folder again repeats this fit.
    settings = data.assessment | plan.given | plan.reporting.model_dump(exclude_unset=True)
    del settings["model"]
    folder = stock_files(dataclasses.replace(data, conditioned=conditioned, assessment=settings))
    files = {f"stock/{name}": text for name, text in folder.items()}
    return files | {"study.toml": _OPENING + tomli_w.dumps(_study(plan, fitted, has_draws))}


def _study(plan: Plan, fitted: Fit, has_draws: bool) -> dict[str, Any]:
    data = plan.data
    monitoring, indices, compositions = (
        monitoring_like(plan.estimator, data.observations, fitted),
        {},
        {},
    )

    def years(series: Any) -> dict[str, int]:
        present = np.array(series.years)[series.observed]
        return {"first_year": int(present[0]), "last_year": int(present[-1])}

    def typical(values: Any, series: Any) -> float:
        return float(
            f"{np.median(np.broadcast_to(values, series.observed.shape)[series.observed]):.3g}"
        )

    for index, sampling in zip(data.indices, monitoring.indices, strict=True):
        indices[index.survey] = years(index) | {"sd": typical(sampling.sd, index)}
    for ages, aged in zip(data.compositions, monitoring.compositions, strict=True):
        key = "variance" if aged.sample_size is None else "sample_size"
        window = {"first_age": ages.ages[0], "last_age": ages.ages[-1]}
        compositions[ages.source] = years(ages) | window | {key: typical(getattr(aged, key), ages)}
    estimator = {key: value for key, value in plan.given.items() if key != "posterior"}
    if data.catch_sd is not None and isinstance(plan.estimator, CatchAtAge):
        estimator["catch_sd"] = float(f"{np.median(data.catch_sd[data.catch.to_numpy() > 0]):.3g}")
    if isinstance(plan.estimator, CatchAtAge):
        estimator.setdefault("index_variance", "separate")
    return {
        "format_version": 1,
        "title": f"Self-test of the assessment of {data.stock.name}",
        "replicates": 100,
        "stock": "./stock",
        "truth": {"model": "conditioned"} | ({"draws": "draws.nc"} if has_draws else {}),
        "observation": {"indices": indices, "ages": compositions},
        "estimator": estimator,
        "projection": {"years": 10},
    }
