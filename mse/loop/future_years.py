"""A stock and its monitoring, continued into later years."""

import dataclasses
from typing import Any

import jax
import numpy as np

from mse.advice.forecast import future_rows
from mse.loop.resampling import ResampledYears
from operating_models import InputError, Monitoring, Stock


def projected(
    assessed: Stock, years: range, future: Stock | None, resampling: ResampledYears
) -> Stock:
    """To the end of a loop's `years`, as its managers know it. The first may have been assessed."""
    if not (later := range(assessed.years.stop, years.stop)):
        return assessed.between(range(assessed.years[0], years.stop))
    if future is not None and (resampling.biology or resampling.selectivity):
        raise InputError("give a future stock or resampled biology and selectivity, not both")
    parts = "biology", "selectivity"
    return resampling.averaged(extended(assessed, later, future), len(later), parts)


def extended(stock: Stock, years: range, future: Stock | None) -> Stock:
    """With the `years` that follow it, in which `future` applies or else its last year repeats."""
    later, rows = future or stock, future_rows(stock, future, years)

    def joined(old: Any, new: Any, rows: np.ndarray) -> Any:
        leaves = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
        parts = [np.concatenate([before, np.asarray(after)[rows]]) for before, after in leaves]
        return jax.tree.unflatten(jax.tree.structure(old), parts)

    def by_year(part: Stock) -> tuple[Any, ...]:
        shares = np.broadcast_to(part.recruitment_share, (len(part.years), len(part.groups)))
        return (
            part.natural_mortality,
            part.weight,
            part.maturity,
            part.fecundity,
            shares,
            part.fleets,
        )

    names = "natural_mortality", "weight", "maturity", "fecundity", "recruitment_share", "fleets"
    changes = dict(zip(names, joined(by_year(stock), by_year(later), rows), strict=True))
    changes["surveys"] = joined(stock.surveys, stock.surveys, np.full(len(years), -1))
    if stock.fishing_before_spawning is not None or later.fishing_before_spawning is not None:
        shares = stock.share_before_spawning, later.share_before_spawning
        changes["fishing_before_spawning"] = joined(*shares, rows)
    return dataclasses.replace(stock, years=range(stock.years[0], years.stop), **changes)


def continued(monitoring: Monitoring, years: range) -> Monitoring:
    """Each series that goes on into `years` does so at its interval, with its last error."""

    def longer(series: Any, name: str) -> Any:
        if not (later := future_samples(series, years)):
            return series
        added = range(series.years.stop, years.stop)
        changes: dict[str, Any] = {
            "years": range(series.years[0], years.stop),
            "missing": (*series.missing, *(year for year in added if year not in later)),
        }
        if np.ndim(errors := getattr(series, name)):
            changes[name] = np.append(errors, np.full(len(added), errors[series.is_sampled][-1]))
        if name == "sample_size" and (errors is not None or series.sd is not None):
            changes["variance"] = None
        return dataclasses.replace(series, **changes)

    return dataclasses.replace(
        monitoring,
        indices=tuple(longer(index, "sd") for index in monitoring.indices),
        compositions=tuple(longer(ages, "sample_size") for ages in monitoring.compositions),
    )


def future_samples(series: Any, years: range) -> list[int]:
    """Which of the projected `years` a series of the history is sampled in."""
    last = series.sampled_years[-1]
    every = int(last == years[0] - 1) if series.every is None else series.every
    return [year for year in years if every and (year - last) % every == 0]


def ended_series(monitoring: Monitoring, years: range) -> tuple[str, bool]:
    """A sentence naming the series with no sample in `years`, and whether every index is one."""
    named: list[tuple[str, Any]] = [(f"index {own.survey!r}", own) for own in monitoring.indices]
    named += [(f"the ages of {own.source!r}", own) for own in monitoring.compositions]
    ended = [(name, own) for name, own in named if not future_samples(own, years)]
    if not ended:
        return "", False
    listed = ", ".join(f"{name} (last in {own.sampled_years[-1]})" for name, own in ended)
    indices = [future_samples(index, years) for index in monitoring.indices]
    if len(ended) < len(named) and (any(indices) or not indices):
        return f"These series do not continue into the future: {listed}.", False
    kind = "series" if len(ended) == len(named) else "index"
    return (
        f"No {kind} continues into the future, so no decision gets a new index. These have ended: "
        f"{listed}. To continue one, set its `every` to the years between samples.",
        True,
    )
