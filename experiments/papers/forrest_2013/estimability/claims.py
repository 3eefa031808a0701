"""Whether a claim about an estimator holds over many data sets."""

import warnings
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from operating_models.readers.files.settings import Settings

_RESAMPLES = 1000
_FEWEST_FITS = 10
_COLUMNS = {
    **dict.fromkeys(("claim", "scenario", "versus", "method", "statistic", "quantity"), str),
    **dict.fromkeys(("above", "below", "value", "lower", "upper"), float),
    "n_compared": int,
    "n": int,
    "verdict": str,
}


class Claim(Settings):
    """A claim that a statistic of a scenario's estimates lies `above` or `below` some values.

    Attributes:
        versus: Another scenario, or "". The claim is then of the difference from that one's
            statistic, or for "spread" of the ratio to it.
        statistic: "bias" is the median relative error, "spread" the interquartile range of those
            errors, and "uncertainty" the median CV. "same_direction" is the share of replicates in
            which two quantities' errors have the same sign.
    """

    text: str
    scenario: str
    versus: str = ""
    statistic: Literal["bias", "spread", "uncertainty", "same_direction"]
    quantities: list[str] = Field(min_length=1)
    above: float = -np.inf
    below: float = np.inf

    @model_validator(mode="after")
    def _can_be_tested(self) -> Self:
        if not self.above < self.below or not np.isfinite([self.above, self.below]).any():
            raise ValueError("needs above, below, or both with above the smaller")
        if self.statistic == "same_direction" and len(self.quantities) != 2:
            raise ValueError("same_direction needs two quantities")
        return self


def claims_table(
    claims: list[Claim],
    estimates: pd.DataFrame,
    runs: dict[tuple[str, ...], tuple[str, dict[str, Any]]],
    seed: int,
) -> pd.DataFrame:
    """Return a verdict and a 95% bootstrap interval for each claim, method and quantity.

    Args:
        runs: By scenario and method, the name of the run and its observation settings. A run is
            one scenario fitted by one method.
    """
    rows = []
    for claim in claims:
        paired = claim.statistic == "same_direction"
        groups = [claim.quantities] if paired else [[name] for name in claim.quantities]
        for method in dict.fromkeys(method for _, method in runs):
            keys = [(name, method) for name in filter(None, (claim.scenario, claim.versus))]
            if not all(key in runs for key in keys):
                continue
            for quantities in groups:
                samples = [
                    _sample(estimates, runs[key][0], claim.statistic, quantities) for key in keys
                ]
                cluster = np.lcm.reduce([runs[key][1]["draws_per_history"] for key in keys])
                rows.append(
                    {
                        "claim": claim.text,
                        **claim.model_dump(),
                        "method": method,
                        "quantity": " and ".join(quantities),
                        **_test_claim(claim, np.stack(samples), cluster, seed),
                    }
                )
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)


def _sample(estimates: pd.DataFrame, run: str, statistic: str, quantities: list[str]) -> np.ndarray:
    """Return each replicate's value for a statistic, or NaN where its fit did not converge.

    It is the relative error, or the CV for "uncertainty". With two quantities, it is 1 if their
    errors have the same sign, and otherwise 0.
    """
    rows = estimates[estimates.scenario == run]
    if statistic == "uncertainty":
        values = rows.get("se", np.nan) / rows.estimate.where(rows.estimate != 0)
    else:
        values = rows.estimate / rows.true.where(rows.true != 0) - 1
    values = values.where(rows.status == "converged")
    first, *others = (values[rows.quantity == name].to_numpy() for name in quantities)
    return np.heaviside(first * others[0], 0.0) if others else first


def _test_claim(claim: Claim, samples: np.ndarray, cluster: int, seed: int) -> dict[str, Any]:
    """Return a claim's statistic as `value`, its bootstrap interval, its `verdict` and counts.

    The verdict is "holds" if the interval is within the claimed range, "fails" if it is wholly
    outside, and otherwise "unclear". With "too few fits" there is no value or interval.

    Args:
        samples: `[scenario, replicate]` values. Replicates are resampled in pairs across scenarios.
        cluster: How many successive replicates share a true population, so are resampled together.
    """
    total = samples.shape[1]
    used = np.isfinite(samples).all(axis=0)
    counts = {"n_compared": used.sum(), "n": total}
    if used.sum() < _FEWEST_FITS:
        return counts | {"verdict": "too few fits"}
    padding = (0, 0), (0, -total % cluster)
    histories = np.pad(np.where(used, samples, np.nan), padding, constant_values=np.nan)
    histories = histories.reshape(len(samples), -1, cluster)
    generator, count = np.random.default_rng(seed), histories.shape[1]
    resampled = [
        _statistic(claim, histories[:, generator.integers(count, size=count)])
        for _ in range(_RESAMPLES)
    ]
    lower, upper = np.quantile(resampled, [0.025, 0.975])
    holds = claim.above < lower and upper < claim.below
    fails = upper <= claim.above or lower >= claim.below
    verdict = "holds" if holds else "fails" if fails else "unclear"
    value = _statistic(claim, histories)
    return counts | {"value": value, "lower": lower, "upper": upper, "verdict": verdict}


def _statistic(claim: Claim, histories: np.ndarray) -> float:
    """Return the claim's statistic, from `[scenario, history, replicate]` values.

    With a second scenario, it is the difference between the two, or for a spread their ratio.
    """
    values = histories.reshape(len(histories), -1)
    values = values[:, np.isfinite(values[0])]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if claim.statistic == "spread":
            by_scenario = np.subtract(*np.quantile(values, [0.75, 0.25], axis=1))
            return float(by_scenario[0] / by_scenario[1] if claim.versus else by_scenario[0])
        by_scenario = (np.mean if claim.statistic == "same_direction" else np.median)(
            values, axis=1
        )
        return float(by_scenario[0] - by_scenario[1] if claim.versus else by_scenario[0])
