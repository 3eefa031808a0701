"""A worker's task: fit one scenario, sample its posterior, and evaluate every draw."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from estimators import (
    find_minima,
    residuals,
    runs_test,
    sample_posterior,
    separability,
)
from estimators.mcmc.chains import summary
from estimators.smooth.interface import SmoothEstimator
from experiments.kinds.posterior.simulated import Simulated
from experiments.studies.evaluation import (
    Evaluation,
    evaluated,
    existing_draws,
    mean_mortality,
    outcomes_of,
)
from operating_models import History, Observations, OperatingModel, Stock

_BANDS = {"lower": 0.025, "median": 0.5, "upper": 0.975}


@dataclass(frozen=True)
class Problem:
    """One scenario, checked. `quantities` are those of its summary, in order."""

    name: str
    settings: dict[str, Any]
    estimator: SmoothEstimator
    observations: Observations | Simulated
    quantities: list[str]


def sample(problem: Problem, seed: int) -> tuple[str, dict[str, Any]]:
    """The scenario's name and tables. If no mode is found there are only its fit and checks."""
    estimator, data = problem.estimator, problem.observations
    evaluation, true = Evaluation(estimator.stock, problem.settings), None
    remarks = estimator.remarks()
    if isinstance(data, Simulated):
        data, true, short = data.draw(seed, evaluation)
        remarks += short
    minima = find_minima(estimator, data)
    fitted = minima.best
    ended, curvature = fitted.table(), separability(estimator, data, fitted)
    checks = [
        ("alarm" if curvature.flat or not curvature.positive_definite else "caution", text)
        for text in curvature.messages()
    ]
    checks += [("alarm", text) for text in minima.alarms()]
    checks += [("caution", text) for text in minima.cautions()]
    if not fitted.converged:
        text = f"No mode was found (status: {ended.status[0]}), so nothing was sampled."
        return problem.name, {"fits.csv": ended, "checks.csv": _checks([("alarm", text), *checks])}

    chains = sample_posterior(
        estimator, data, fitted, seed=seed, **problem.settings["estimator"]["posterior"]
    )
    checks = [("alarm", text) for text in chains.problems()] + checks
    future = estimator.future_multipliers(chains.names, chains.vectors, evaluation.years, seed)
    drawn = outcomes_of(chains, evaluation, future)
    for flags, text in (
        (drawn.projection_short, "the projected catch could not all be taken"),
        (drawn.fmsy_at_limit, "yield has no peak, so MSY and its ratios leave them out"),
    ):
        if flags.any():
            checks.append(("caution", f"In {flags.sum():,} of {flags.size:,} draws, {text}."))

    quantities = {name: np.asarray(drawn.quantities[name]) for name in problem.quantities}
    at_mode = evaluated(evaluation, fitted.model, fitted.history, data.catch[-1]).quantities
    existing = {name: existing_draws(values) for name, values in quantities.items()}
    table = summary(quantities).assign(
        **{
            band: [np.quantile(values, level) for values in existing.values()]
            for band, level in _BANDS.items()
        },
        sd=[values.std() for values in existing.values()],
        mode=[float(at_mode[name]) for name in quantities],
        published=[problem.settings["published"].get(name, np.nan) for name in quantities],
    )
    series = chains.derive(_Numbers(estimator.stock)) if fitted.model.has_ages else {}
    series |= {"ssb": drawn.ssb, "directed_f": drawn.directed_f}
    bands = _bands(series, estimator.stock.years[0])
    if true is not None:
        known: dict[str, Any] = {name: 0.0 for name in quantities if name.startswith("Md")}
        known |= {"M": mean_mortality(estimator.stock.natural_mortality)} | true.quantities
        extra = [
            name for name in true.quantities if name.startswith("Md") and name not in quantities
        ]
        table = table.reindex([*table.index, *extra])
        table.loc[extra, ["lower", "median", "upper", "sd", "mode"]] = 0.0
        table["true"] = [float(known.get(name, np.nan)) for name in table.index]
        for name in ("ssb", "directed_f"):
            bands.loc[bands.series == name, "true"] = np.asarray(getattr(true, name))
    return problem.name, {
        "summary.csv": table.reset_index(),
        "trajectories.csv": bands,
        "fits.csv": ended,
        "checks.csv": _checks(checks + [("caution", text) for text in remarks]),
        "residuals.csv": residuals(estimator, data, fitted).astype({"age": float}),
        "runs.csv": runs_test(estimator, data, fitted).reset_index(),
        "draws": chains.to_arviz(**quantities),
    }


class _Numbers(eqx.Module):
    """The four series of Figure 5 of Forrest et al. (2013), on 1 January."""

    stock: Stock

    def __call__(self, model: OperatingModel, history: History) -> dict[str, Any]:
        stock, numbers = model.applied_to(self.stock), history.numbers
        directed = [fleet.selectivity for fleet in stock.fleets if not fleet.bycatch]
        return {
            "spawners": jnp.sum(numbers * stock.maturity, axis=(1, 2)),
            "vulnerable": jnp.sum(numbers * jnp.stack(directed).max(axis=0), axis=(1, 2)),
            "recruits": history.recruits,
            "second_age": numbers[:, :, 1].sum(axis=1),
        }


def _bands(series: dict[str, np.ndarray], first_year: int) -> pd.DataFrame:
    parts = [
        pd.DataFrame(
            {
                "series": name,
                "year": first_year + np.arange(values.shape[-1]),
                **{band: np.quantile(values, level, axis=(0, 1)) for band, level in _BANDS.items()},
            }
        )
        for name, values in series.items()
    ]
    return pd.concat(parts, ignore_index=True)


def _checks(rows: list[tuple[str, str]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["level", "message"], dtype=str)
