"""The result tables of one scenario. `docs/results.md` describes their columns."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from experiments.simulation.chunks import Chunk
from experiments.simulation.forms import comparable_groups, timing
from experiments.simulation.quantities import reference_name
from experiments.simulation.statistics import median_error, share_error

_BANDS = {"lower": 0.025, "median": 0.5, "upper": 0.975}


def joined(chunks: list[Chunk]) -> Chunk:
    """A scenario's chunks as one, in order of replicate."""
    chunks = sorted(chunks, key=lambda chunk: chunk.fits.index[0])
    arrays = [(chunk.true, chunk.estimated, chunk.intervals) for chunk in chunks]
    true, estimated, ranges = jax.tree.map(lambda *parts: np.concatenate(parts), *arrays)
    return Chunk(chunks[0].scenario, pd.concat(c.fits for c in chunks), true, estimated, ranges)


def estimates_table(chunk: Chunk, quantities: list[str]) -> pd.DataFrame:
    """A row for each replicate and quantity. A model without some Md has it at zero.

    One with constant recruitment has no CR.
    """
    count = len(chunk.fits)

    def column(values: dict[str, Any], absent: float) -> np.ndarray:
        fillers = {name: np.full(count, np.nan if name == "CR" else absent) for name in quantities}
        return np.stack([values.get(name, fillers[name]) for name in quantities], axis=1).ravel()

    table = pd.DataFrame(
        {
            "replicate": chunk.fits.index.repeat(len(quantities)),
            "quantity": np.tile(quantities, count),
            "true": column(chunk.true.quantities, 0.0),
            "estimate": column(chunk.estimated.quantities, 0.0),
            "status": chunk.fits.status.repeat(len(quantities)).array,
            "on_bound": chunk.fits.on_bound.repeat(len(quantities)).array,
        }
    )
    table.loc[table.status == "not_finite", "estimate"] = np.nan
    if chunk.intervals:
        for position, name in enumerate(("se", "lower", "upper")):
            table[name] = column(
                {key: part[:, position] for key, part in chunk.intervals.items()}, np.nan
            )
    return table


def summary_table(estimates: pd.DataFrame, draws_per_history: int) -> pd.DataFrame:
    """Bias and spread of each quantity over the converged fits, with every denominator."""
    rows = []
    for quantity, every in estimates.groupby("quantity", sort=False):
        good = every[every.status == "converged"]
        relative = (good.estimate / good.true.where(good.true != 0) - 1).dropna()
        histories = good.replicate // draws_per_history
        squares, clusters = relative.to_numpy() ** 2, histories[relative.index].to_numpy()
        rmse = np.sqrt(squares.mean()) if len(squares) else np.nan
        row = {
            "quantity": quantity,
            "n": len(every),
            "n_converged": len(good),
            "n_on_bound": int((good.on_bound != "").sum()),
            "n_compared": len(relative),
            "median_true": _quantile(good.true, 0.5),
            "median_estimate": _quantile(good.estimate, 0.5),
            "median_relative_error": _quantile(relative, 0.5),
            "mc_se": median_error(relative.to_numpy(), clusters),
            "relative_error_lower": _quantile(relative, _BANDS["lower"]),
            "relative_error_upper": _quantile(relative, _BANDS["upper"]),
            "relative_rmse": rmse,
            "rmse_mc_se": share_error(squares, clusters) / (2 * rmse) if rmse else 0.0,
        }
        if "se" in good:
            judged = good[
                (good.upper - good.lower > 1e-9 * good.estimate.abs()) & good.true.notna()
            ]
            covered = ((judged.lower <= judged.true) & (judged.true <= judged.upper)).to_numpy()
            row |= {
                "n_intervals": len(judged),
                "coverage": covered.mean() if len(judged) else np.nan,
                "coverage_mc_se": share_error(covered, histories[judged.index].to_numpy()),
            }
        rows.append(row)
    return pd.DataFrame(rows)


def trajectories_table(chunk: Chunk, years: np.ndarray) -> pd.DataFrame:
    """The median and central 95% of SSB and directed F in each year, over the converged fits."""
    good = (chunk.fits.status == "converged").to_numpy()
    parts = []
    for series in ("ssb", "directed_f"):
        for source, outcome in (("true", chunk.true), ("estimate", chunk.estimated)):
            values = getattr(outcome, series)[good]
            bands = {
                name: np.quantile(values, level, axis=0) if good.any() else np.nan
                for name, level in _BANDS.items()
            }
            labels = {"series": series, "source": source, "year": years}
            parts.append(
                pd.DataFrame({**labels, "n": len(good), "n_converged": good.sum(), **bands})
            )
    return pd.concat(parts, ignore_index=True)


def status_table(chunk: Chunk, years: np.ndarray, settings: dict[str, Any]) -> pd.DataFrame:
    """How often each year's status is misjudged. Truth and estimate each use their own MSY."""
    good = (chunk.fits.status == "converged").to_numpy()
    cases, parts = settings["bycatch_f"], []
    for case, bycatch_f in enumerate(cases):
        bmsy, fmsy = (reference_name(name, cases, case) for name in ("bmsy", "fmsy"))
        both = chunk.true, chunk.estimated
        used = good & np.all([side.quantities[bmsy] > 0 for side in both], axis=0)
        known = np.isfinite(chunk.estimated.ssb[used]).all(axis=0)  # a VPA starts late
        verdicts = {
            "overfished": [
                side.ssb < settings["overfished_below"] * side.quantities[bmsy][:, None]
                for side in both
            ],
            "overfishing": [side.directed_f > side.quantities[fmsy][:, None] for side in both],
        }
        for measure, (true, believed) in verdicts.items():
            events = {
                "true_share": true,
                "missed": true & ~believed,
                "false_alarm": ~true & believed,
                "misjudged": true != believed,
            }
            shares = {
                name: np.where(known, event[used].mean(axis=0), np.nan) if used.any() else np.nan
                for name, event in events.items()
            }
            labels = {"bycatch_f": bycatch_f, "measure": measure, "year": years}
            parts.append(
                pd.DataFrame({**labels, "n": len(good), "n_compared": used.sum(), **shares})
            )
    return pd.concat(parts, ignore_index=True)


def selection_table(
    fits: pd.DataFrame, scenarios: dict[str, dict[str, Any]], first_ages: dict[str, int]
) -> pd.DataFrame:
    """How often each scenario's model has the lowest AIC among those comparable with it."""
    aic = fits[fits.status == "converged"].pivot(
        index="replicate", columns="scenario", values="aic"
    )
    rows = []
    for number, names in enumerate(comparable_groups(scenarios), start=1):
        compared = aic.reindex(columns=names).dropna()
        # Models that tie share the choice.
        lowest = compared.le(compared.min(axis=1) + 1e-6, axis=0)
        for name, chosen in lowest.div(lowest.sum(axis=1), axis=0).items():
            settings, first_age = scenarios[name], first_ages[name]
            histories = compared.index.to_numpy() // settings["observation"]["draws_per_history"]
            right = timing(settings["truth"], first_age) == timing(settings["estimator"], first_age)
            error = share_error(chosen.to_numpy(float), histories)
            rows.append(
                (
                    name,
                    number,
                    right,
                    (fits.scenario == name).sum(),
                    len(chosen),
                    chosen.mean(),
                    error,
                )
            )
    columns = {
        "scenario": str,
        "set": int,
        "true_timing": bool,
        "n": int,
        "n_compared": int,
        "chosen": float,
        "mc_se": float,
    }
    return pd.DataFrame(rows, columns=list(columns)).astype(columns)


def _quantile(values: pd.Series, level: float) -> float:
    known = values.dropna()
    return float(np.quantile(known, level)) if len(known) else np.nan
