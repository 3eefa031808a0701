"""The result tables of one scenario. `docs/reference/results.md` describes their columns."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from experiments.kinds.simulation.model_forms import comparable_groups, timing
from experiments.kinds.simulation.monte_carlo_error import median_error, quantile, share_error
from experiments.kinds.simulation.replicates import Chunk
from experiments.kinds.simulation.series import BANDS, SERIES
from experiments.running.jobs import in_groups
from experiments.studies.evaluation import Outcome
from operating_models.quantities import DIED_OUT, is_strength

_PIECE = 1000  # replicates, enough to be worth a table
# The quantities that grow without limit in a fit that runs off to an infinite stock.
_AMOUNTS = ("R0", "K", "ssb_unfished", "ssb_final", "ssb_projected", "msy", "bmsy")
# By each SSB, the quantities whose relative error has no meaning if that SSB is almost zero.
_FOLLOWING_SSB = {
    "ssb_final": ("ssb_final", "depletion", "ssb_over_bmsy"),
    "ssb_projected": ("ssb_projected",),
}


def in_pieces(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Yield successive chunks, joined until each has enough replicates to be worth a table."""
    return map(_joined, in_groups(chunks, lambda chunk: len(chunk.fits), _PIECE))


def without_series(chunk: Chunk) -> Chunk:
    """Return a chunk without its yearly series, so that a scenario's chunks all fit in memory."""
    none: dict[str, Any] = dict.fromkeys(SERIES)
    return Chunk(
        chunk.scenario,
        chunk.fits,
        chunk.true._replace(**none),
        chunk.estimated._replace(**none),
        chunk.intervals,
    )


def _joined(chunks: list[Chunk]) -> Chunk:
    """Return one chunk with the replicates of all of these."""

    def padded(chunk: Chunk) -> Outcome:
        """Return a chunk's estimates, with NaN for quantities that only other chunks have."""
        absent = {name: np.full(len(chunk.fits), np.nan) for name in names}
        return chunk.estimated._replace(quantities=absent | chunk.estimated.quantities)

    names = {name for chunk in chunks for name in chunk.estimated.quantities}
    arrays = [(chunk.true, padded(chunk), chunk.intervals) for chunk in chunks]
    true, estimated, ranges = jax.tree.map(lambda *parts: np.concatenate(parts), *arrays)
    return Chunk(chunks[0].scenario, pd.concat(c.fits for c in chunks), true, estimated, ranges)


def estimates_table(chunk: Chunk, quantities: list[str]) -> pd.DataFrame:
    """Return a row for each replicate and quantity, with its true and estimated values.

    A strength of density-dependent mortality (Md) that a model lacks is zero. Any other quantity
    that it lacks is NaN, such as the compensation ratio of constant recruitment.
    """
    count = len(chunk.fits)

    def column(values: dict[str, np.ndarray], absent: float) -> np.ndarray:
        """Return the values in the table's order, with `absent` for an Md that a model lacks."""
        zero = np.where(np.isfinite(values.get("R0", np.full(count, np.nan))), absent, np.nan)
        fillers = {name: zero if is_strength(name) else np.nan * zero for name in quantities}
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
                {key: ends[:, position] for key, ends in chunk.intervals.items()}, np.nan
            )
    return table


def summary_table(
    chunks: list[Chunk], quantities: list[str], draws_per_history: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a summary of each quantity's bias and spread, and its relative errors by replicate.

    Quantiles are over the fits that converged or ran off to an infinite stock. The RMSE and the
    coverage are over the converged fits alone. Each `draws_per_history` successive replicates share
    a true population, which the Monte Carlo errors allow for.
    """
    rows, errors, chunk = [], {}, _joined(chunks)
    meaningless = _of_a_dead_stock(chunk.true.quantities)
    for quantity in quantities:
        every = estimates_table(chunk, [quantity])
        infinite, converged = chunk.fits.infinite.to_numpy(), every.status == "converged"
        # Ratios keep their values from the end of the search, which are their limits.
        if quantity.partition("_at_")[0] in _AMOUNTS:  # "msy_at_0.5" is MSY at a bycatch F of 0.5
            every.loc[infinite & (every.estimate > 0), "estimate"] = np.inf
        good, ranked = every[converged], every[converged | infinite]
        comparable = (ranked.true != 0) & (quantity.partition("_at_")[0] not in meaningless)
        relative = (ranked.estimate / ranked.true.where(comparable) - 1).dropna()
        errors[quantity] = relative.set_axis(every.replicate[relative.index])
        histories, finite = every.replicate // draws_per_history, relative[converged]
        squares, clusters = finite.to_numpy() ** 2, histories[finite.index].to_numpy()
        rmse = np.sqrt(squares.mean()) if len(squares) else np.nan
        row = {
            "quantity": quantity,
            "n": len(every),
            "n_converged": len(good),
            "n_infinite": int(infinite.sum()),
            "n_on_bound": int((good.on_bound != "").sum()),
            "n_compared": len(relative),
            "median_true": quantile(ranked.true, 0.5),
            "median_estimate": quantile(ranked.estimate, 0.5),
            "median_relative_error": quantile(relative, 0.5),
            "mc_se": median_error(relative.to_numpy(), histories[relative.index].to_numpy()),
            "relative_error_lower": quantile(relative, BANDS["lower"]),
            "relative_error_upper": quantile(relative, BANDS["upper"]),
            "relative_rmse": rmse,
            "rmse_mc_se": share_error(squares, clusters) / (2 * rmse) if rmse else 0.0,
        }
        if "se" in good:
            row |= _coverage(good, histories)
        rows.append(row)
    return pd.DataFrame(rows), pd.DataFrame(errors)


def _coverage(converged: pd.DataFrame, histories: pd.Series) -> dict[str, float]:
    """Return how often the intervals of one quantity hold its truth, over those with a width."""
    has_width = converged.upper - converged.lower > 1e-9 * converged.estimate.abs()
    judged = converged[has_width & converged.true.notna()]
    covered = ((judged.lower <= judged.true) & (judged.true <= judged.upper)).to_numpy()
    return {
        "n_intervals": len(judged),
        "coverage": covered.mean() if len(judged) else np.nan,
        "coverage_mc_se": share_error(covered, histories[judged.index].to_numpy()),
    }


def _of_a_dead_stock(true: dict[str, np.ndarray]) -> list[str]:
    """Return the quantities without a relative error, as the true stock has mostly died out."""
    return [
        quantity
        for ssb, quantities in _FOLLOWING_SSB.items()
        if np.median(true[ssb]) < DIED_OUT * np.median(true["ssb_unfished"])
        for quantity in quantities
    ]


def selection_table(
    fits: pd.DataFrame, scenarios: dict[str, dict[str, Any]], first_ages: dict[str, int]
) -> pd.DataFrame:
    """Return how often each scenario's model has the lowest AIC of those comparable with it."""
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
            total = (fits.scenario == name).sum()
            rows.append((name, number, right, total, len(chosen), chosen.mean(), error))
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
