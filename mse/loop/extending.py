"""A stock and its monitoring, continued into later years."""

import dataclasses
from typing import Any

import jax
import numpy as np

from mse.advice.forecast import future_rows
from operating_models import Monitoring, Stock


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
    return dataclasses.replace(stock, years=range(stock.years[0], years.stop), **changes)


def continued(monitoring: Monitoring, years: range) -> Monitoring:
    """Each series that reaches the year before `years` goes on, with its last year's error."""

    def longer(series: Any, *names: str) -> Any:
        if series.years.stop != years.start:
            return series
        changes: dict[str, Any] = {"years": range(series.years[0], years.stop)}
        for name in filter(lambda name: np.ndim(getattr(series, name)), names):
            changes[name] = np.pad(getattr(series, name), (0, len(years)), mode="edge")
        if getattr(series, "sample_size", None) is not None:
            changes["variance"] = None
        return dataclasses.replace(series, **changes)

    return dataclasses.replace(
        monitoring,
        indices=tuple(longer(index, "sd") for index in monitoring.indices),
        compositions=tuple(longer(ages, "sample_size") for ages in monitoring.compositions),
    )
