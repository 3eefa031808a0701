"""Handing a catch-at-age problem to the TMB model in `tmb/`, and reading back its fits."""

import json
import shutil
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

from estimators import CatchAtAge, LogNormal, WarmStart
from estimators.catch_at_age.layout import LEAST_SD
from estimators.likelihoods import PRIOR_OBSERVATIONS, VARIANCE_FLOOR
from operating_models import Observations
from operating_models.observation.index import survey_weights

_SOURCES = Path(__file__).parent / "tmb"


def fit_with_tmb(
    estimator: CatchAtAge,
    data: Observations,
    start: WarmStart,
    folder: Path,
    usual_count: int,
    framework: str,
) -> dict[str, Any]:
    """Return each TMB method's seconds, minima, convergence flags and gradient counts.

    The model is compiled in `folder`, and found there by a later call. `usual_count` is how many
    data sets the unpreconditioned search fits.
    """
    if shutil.which("Rscript") is None:
        raise SystemExit(
            "This benchmark needs R. On Debian: apt install r-cran-tmb r-cran-jsonlite"
        )
    model = folder / f"catch_at_age_{framework}.cpp"
    if not model.exists():
        shutil.copy(_SOURCES / "catch_at_age.cpp", model)
    problem = _problem(estimator, data, start) | {
        "usual_count": usual_count,
        "framework": framework,
    }
    given, returned = folder / "input.json", folder / "output.json"
    given.write_text(json.dumps(problem, default=lambda array: np.asarray(array).tolist()))
    script = folder / "run.R"
    sources = "setup.R", "laplace.R" if estimator.method == "laplace" else "fit.R"
    script.write_text("".join((_SOURCES / name).read_text() for name in sources))
    command = ["Rscript", str(script), str(model), str(given), str(returned)]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    if run.returncode:
        raise SystemExit(f"TMB failed:\n{run.stderr[-3000:]}")
    return json.loads(returned.read_text())


def _problem(estimator: CatchAtAge, data: Observations, start: WarmStart) -> dict[str, Any]:
    """Return the stock, the data and the start, as the JSON that the R scripts read."""
    stock, prior = estimator.stock, estimator.compensation_ratio.prior
    assert isinstance(prior, LogNormal)
    years, strengths = len(stock.years), len(estimator.density_dependence)
    fished = np.asarray(data.catch[0] > 0).T
    assert (fished == stock.is_operating.T).all(), "the peer has no years without catch"
    # TMB gets Md0 scaled to order 1, as a careful user would give it.
    units = np.ones(start.vector.size)
    units[2 : 2 + strengths] = strength_unit = np.exp(-start.vector[0])
    log_r0, log_cr, strength, deviation, log_f, log_sd = np.split(
        start.vector / units, np.cumsum([1, 1, strengths, years, fished.sum()])
    )
    surveys = {survey.name: survey.selectivity[0, 0] for survey in stock.surveys}
    constants = {
        "natural_mortality": stock.natural_mortality[0, 0],
        "fecundity": stock.fecundity[0, 0],
        "selectivity": np.stack([fleet.selectivity[:, 0] for fleet in stock.fleets], axis=1),
        "catch_weight": [
            fleet.weight[0, 0] if fleet.catch_unit == "weight" else np.ones(len(stock.ages))
            for fleet in stock.fleets
        ],
        "f_position": np.where(fished, fished.cumsum().reshape(fished.shape) - 1, -1).T,
        "index_weight": [survey_weights(stock, i.survey, i.years)[0, 0] for i in data.indices],
        "index_first_year": [stock.year_position(index.first_year) for index in data.indices],
        "ages_fleet": [
            -1 if ages.source in surveys else stock.fleet_names.index(ages.source)
            for ages in data.compositions
        ],
        "ages_selectivity": [
            surveys.get(ages.source, np.zeros(len(stock.ages))) for ages in data.compositions
        ],
        "ages_window": [
            [stock.year_position(ages.first_year), ages.ages[0], ages.ages[-1]]
            for ages in data.compositions
        ],
        "assumed_recruitment_sd": estimator.recruitment.sd,
        "catch_sd": estimator.catch_sd,
        "variance_floor": VARIANCE_FLOOR,
        "strength_unit": strength_unit,
        "compensation_prior": [prior.median, prior.sd],
        "index_prior": [PRIOR_OBSERVATIONS, estimator.index_sd],
    }
    count = len(data.catch)
    proportions = [ages.proportions.reshape(count, -1) for ages in data.compositions]
    return {
        "constants": constants,
        "observed": {
            "log_catch": np.log(np.swapaxes(data.catch, 1, 2)[:, fished]),
            "log_index": np.log(np.hstack([index.values for index in data.indices])),
            "log_proportion": np.log(np.hstack(proportions)),
        },
        "parameters": {
            "log_r0": log_r0,
            "log_cr": log_cr,
            "strength": strength,
            "deviation": deviation,
            "log_f": log_f,
            "log_sd": log_sd,
        },
        "least_sd": LEAST_SD,
        "covariance": start.covariance / np.outer(units, units),
    }
