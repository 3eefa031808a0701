"""A worker's task: fit one scenario, sample its posterior, and evaluate every draw."""

from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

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
    Outcome,
    evaluated,
    existing_draws,
    mean_mortality,
    outcomes_of,
)
from operating_models import History, Observations, OperatingModel, Stock
from operating_models.quantities import is_strength

_BANDS = {"lower": 0.025, "median": 0.5, "upper": 0.975}


@dataclass(frozen=True)
class PosteriorScenario:
    """One scenario, checked and ready to sample.

    Attributes:
        observations: The recorded data, or what simulates them.
        quantities: The names of the rows of its summary, in order.
    """

    name: str
    settings: dict[str, Any]
    estimator: SmoothEstimator
    observations: Observations | Simulated
    quantities: list[str]


def sample(scenario: PosteriorScenario, seed: int) -> tuple[str, dict[str, Any]]:
    """Fit a scenario, sample its posterior, and return its name and its tables by file name.

    The key "draws" has the chains. If no mode is found, there are only `fits.csv` and `checks.csv`.
    """
    estimator, data = scenario.estimator, scenario.observations
    evaluation, true = Evaluation(estimator.stock, scenario.settings), None
    remarks = estimator.remarks()
    if isinstance(data, Simulated):
        data, true, shortfall_cautions = data.draw(seed, evaluation)
        remarks += shortfall_cautions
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
        return scenario.name, {"fits.csv": ended, "checks.csv": _checks([("alarm", text), *checks])}

    chains = sample_posterior(
        estimator, data, fitted, seed=seed, **scenario.settings["estimator"]["posterior"]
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

    quantities = {name: np.asarray(drawn.quantities[name]) for name in scenario.quantities}
    at_mode = evaluated(evaluation, fitted.model, fitted.history, data.catch[-1]).quantities
    table = _summary_table(quantities, at_mode, scenario.settings["published"])
    series = chains.derive(_Abundance(estimator.stock)) if fitted.model.has_ages else {}
    series |= {"ssb": drawn.ssb, "directed_f": drawn.directed_f}
    bands = _bands(series, estimator.stock.years[0])
    if true is not None:
        table = _with_true_values(table, true, estimator.stock)
        bands.loc[bands.series == "ssb", "true"] = np.asarray(true.ssb)
        bands.loc[bands.series == "directed_f", "true"] = np.asarray(true.directed_f)
    return scenario.name, {
        "summary.csv": table.reset_index(),
        "trajectories.csv": bands,
        "fits.csv": ended,
        "checks.csv": _checks(checks + [("caution", text) for text in remarks]),
        "residuals.csv": residuals(estimator, data, fitted).astype({"age": float}),
        "runs.csv": runs_test(estimator, data, fitted).reset_index(),
        "draws": chains.to_arviz(**quantities),
    }


def _summary_table(
    draws: dict[str, np.ndarray], at_mode: dict[str, Array], published: dict[str, float]
) -> pd.DataFrame:
    """Return each quantity's quantiles, sd and convergence, beside its mode and published value."""
    existing = [existing_draws(values) for values in draws.values()]
    return summary(draws).assign(
        **{
            band: [np.quantile(values, level) for values in existing]
            for band, level in _BANDS.items()
        },
        sd=[values.std() for values in existing],
        mode=[float(at_mode[name]) for name in draws],
        published=[published.get(name, np.nan) for name in draws],
    )


def _with_true_values(table: pd.DataFrame, true: Outcome, stock: Stock) -> pd.DataFrame:
    """Return a summary with a column of true values.

    A strength of density-dependent mortality (Md) that the truth or the fit lacks is zero there.
    """
    zeros = {name: 0.0 for name in table.index if is_strength(name)}
    known = {**zeros, "M": mean_mortality(stock.natural_mortality), **true.quantities}
    ignored = [name for name in true.quantities if is_strength(name) and name not in table.index]
    table = table.reindex([*table.index, *ignored])
    table.loc[ignored, ["lower", "median", "upper", "sd", "mode"]] = 0.0
    table["true"] = [float(known.get(name, np.nan)) for name in table.index]
    return table


class _Abundance(eqx.Module):
    """The four series of Figure 5 of Forrest et al. (2013), on 1 January."""

    stock: Stock

    def __call__(self, model: OperatingModel, history: History) -> dict[str, Array]:
        """Return yearly spawners, vulnerable fish, recruits and fish of the second age."""
        stock, numbers = model.applied_to(self.stock), history.numbers
        directed = [fleet.selectivity for fleet in stock.fleets if not fleet.bycatch]
        return {
            "spawners": jnp.sum(numbers * stock.maturity, axis=(1, 2)),
            "vulnerable": jnp.sum(numbers * jnp.stack(directed).max(axis=0), axis=(1, 2)),
            "recruits": history.recruits,
            "second_age": numbers[:, :, 1].sum(axis=1),
        }


def _bands(series: dict[str, np.ndarray], first_year: int) -> pd.DataFrame:
    """Return the yearly median and 95% interval of each `[chain, draw, year]` series."""
    tables = [
        pd.DataFrame(
            {
                "series": name,
                "year": first_year + np.arange(values.shape[-1]),
                **{band: np.quantile(values, level, axis=(0, 1)) for band, level in _BANDS.items()},
            }
        )
        for name, values in series.items()
    ]
    return pd.concat(tables, ignore_index=True)


def _checks(rows: list[tuple[str, str]]) -> pd.DataFrame:
    """Return the table of messages, each with its level: "alarm" or "caution"."""
    return pd.DataFrame(rows, columns=["level", "message"], dtype=str)
