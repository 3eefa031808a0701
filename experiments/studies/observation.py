"""From an `[observation]` table to the monitoring that it describes."""

from typing import Any

import numpy as np

from experiments.studies import schema
from operating_models import (
    AgeSampling,
    DiscardAgeSampling,
    DiscardSampling,
    IndexSampling,
    InputError,
    Monitoring,
    OutsideFSampling,
    RecordSampling,
    Stock,
)
from operating_models.stock import span


def monitoring_of(observation: schema.Observation, stock: Stock) -> Monitoring:
    """Return the monitoring that a checked `[observation]` table describes for this stock."""
    indices, compositions, outside_f = [], [], None
    for name, index in observation.indices.items():
        years, sd, calendar = _years_and_errors(f"indices.{name}", index, "sd", stock.years)
        calendar |= {"known_sd": bool(index.known_sd), "catchability": index.catchability}
        indices.append(IndexSampling(name, years, sd, **calendar))
    for name, aged in observation.ages.items():
        years, size, calendar = _years_and_errors(f"ages.{name}", aged, "sample_size", stock.years)
        ages = schema.ends_or(aged.first_age, aged.last_age, stock.ages)
        compositions.append(
            AgeSampling(name, years, ages, aged.variance, size, sd=aged.sd, **calendar)
        )
    records: list[RecordSampling] = []
    for name, discards in observation.discards.items():
        records += _discard_sampling(name, discards, stock)
    if given := observation.outside_f:
        years = given.between(stock.years)
        outside_f = OutsideFSampling(given.age, years, given.sd)
    monitoring = Monitoring(indices, compositions, observation.catch_sd, outside_f, records=records)
    monitoring.check(stock)
    return monitoring


def _discard_sampling(
    fleet: str, discards: schema.DiscardSeries, stock: Stock
) -> list[RecordSampling]:
    """Return the sampling of a fleet's total discards, and of their ages if they are aged."""
    years, sd, calendar = _years_and_errors(f"discards.{fleet}", discards, "sd", stock.years)
    totals = DiscardSampling(fleet, years, sd, **calendar)
    if discards.sample_size is None:
        return [totals]
    given_sizes = _years_and_errors(f"discards.{fleet}", discards, "sample_size", stock.years)[1]
    sizes = np.broadcast_to(given_sizes, len(years))
    unaged = {*calendar.get("missing", ()), *np.array(years)[sizes == 0].tolist()}
    sizes = np.where(sizes == 0, 1.0, sizes)  # those years are masked
    return [
        totals,
        DiscardAgeSampling(fleet, years, sizes, missing=[*unaged], every=calendar["every"]),
    ]


def _years_and_errors(
    label: str, series: schema.SampledSeries, key: str, whole: range
) -> tuple[range, Any, dict[str, Any]]:
    """Return when a series is sampled, and how precisely.

    Args:
        label: What messages call the series.
        key: The setting that holds its errors: "sd" or "sample_size".
        whole: The stock's years.

    Returns:
        Its span of years; its errors, as one value or one for each year of that span; and the
        keywords `every` and any `missing` years, for its sampling.
    """
    years, errors = series.between(whole), getattr(series, key)
    listed = series.years or years
    if isinstance(errors, list) and len(errors) != len(listed):
        raise InputError(f"{label}.{key}: has {len(errors)} values for {len(listed)} years")
    if series.years is None:
        return years, errors, {"every": series.every}
    if not set(listed) <= set(whole):
        raise InputError(f"{label}.years: must be within the stock's, {span(whole)}")
    if not (kept := sorted(year for year in listed if year in years)):
        raise InputError(f"{label}.years: has none from its first_year to its last_year")
    years = range(kept[0], kept[-1] + 1)
    if isinstance(errors, list):
        # A missing year needs some value, which is never used.
        by_year, unused = dict(zip(listed, errors, strict=True)), float(np.median(errors))
        errors = [by_year.get(year, unused) for year in years]
    return years, errors, {"missing": sorted({*years} - {*kept}), "every": series.every}
