"""One year's advice for a data-limited stock, from its recorded series."""

from typing import Any

import numpy as np
import pandas as pd

from mse.procedures import category_3
from operating_models import InputError
from operating_models.checks import checked, checked_number, position_of

_POOLED_YEARS = 5


def length_indicators(lengths: pd.DataFrame, first_capture: float | None = None) -> pd.DataFrame:
    """By year: its own length at first capture, the pooled one, and the mean length from that up.

    Args:
        lengths: With columns `year`, `length` (of the class) and `numbers` caught.
        first_capture: Lc. By default it is that of the last five years together.
    """
    for column in (name for name in ("year", "length", "numbers") if name not in lengths):
        raise InputError(f"lengths: has no column {column!r}")
    checked("numbers at length", lengths.numbers, at_least=0)
    wide = lengths.groupby(["year", "length"]).numbers.sum().unstack(fill_value=0.0)
    classes, numbers = wide.columns.to_numpy(float), wide.to_numpy(float)
    if first_capture is None:
        first_capture = category_3.first_capture(classes, numbers[-_POOLED_YEARS:].sum(axis=0))
    columns = {
        "own_first_capture": [category_3.first_capture(classes, row) for row in numbers],
        "first_capture": first_capture,
        "mean_length": category_3.mean_length(classes, numbers, first_capture),
    }
    return pd.DataFrame(columns, wide.index)


def category_3_advice(
    rule: str,
    index: pd.Series,
    last_advice: float,
    *,
    multiplier: float | None = None,
    k: float | None = None,
    index_trigger: float | None = None,
    mean_lengths: pd.Series | None = None,
    reference_length: float | None = None,
    catch: pd.Series | None = None,
    harvest_rate: float | None = None,
    index_years: int = 1,
    discard_rate: float = 0.0,
    discard_survival: float = 0.0,
) -> pd.Series:
    """The `advice` of the ICES rule "rfb", "rb" or "chr", with each of its parts.

    Each series is indexed by year.

    Args:
        last_advice: The last catch advised. With `discard_survival`, its dead part.
        multiplier: m. By default 0.5, or for rfb 0.95 or 0.9 according to von Bertalanffy's `k`.
        index_trigger: By default 1.4 times the lowest index. Give the value first used.
        mean_lengths: From `length_indicators`. With the `reference_length`, they give rfb its f,
            and chr the years whose `catch` over index sets its target.
        harvest_rate: That target, if it is already set.
        index_years: chr uses the mean of so many last values.
        discard_rate: The share of the catch that is discarded, of which a share survives.
    """
    position_of("rule", rule, ("rfb", "rb", "chr"))
    index = index.dropna().sort_index()
    values, needed = checked("index", index, above=0), index_years if rule == "chr" else 5
    if len(values) < needed:
        raise InputError(f"the {rule} rule needs {needed} index values, but has {len(values)}")
    checked_number("last_advice", last_advice, at_least=0)
    checked(
        "discard_rate and discard_survival", [discard_rate, discard_survival], at_least=0, below=1
    )
    trigger = index_trigger or category_3.TRIGGER_RATIO * values.min()
    parts: dict[str, Any] = {"last_advice": last_advice, "index_trigger": trigger}
    latest = values[-index_years:].mean() if rule == "chr" else values[-1]
    parts["b"] = category_3.safeguard(latest, checked_number("index_trigger", trigger, above=0))
    ratios = None
    if mean_lengths is not None and reference_length is not None:
        ratios = mean_lengths.dropna().sort_index() / reference_length
    if rule == "chr":
        parts["index"] = latest
        parts["harvest_rate"] = harvest_rate or _target_rate(catch, index, ratios)
        level = parts["index"] * parts["harvest_rate"]
    else:
        parts["r"] = category_3.index_ratio(values)
        level = last_advice * parts["r"]
    if rule == "rfb":
        if ratios is None or (multiplier is None and k is None):
            raise InputError(
                "the rfb rule needs mean_lengths, a reference_length, and k or a multiplier"
            )
        parts["f"] = ratios.iloc[-1]
        multiplier = category_3.rfb_multiplier(k) if multiplier is None else multiplier
    parts["m"] = checked_number("multiplier", 0.5 if multiplier is None else multiplier, above=0)
    parts["uncapped"] = level * parts.get("f", 1.0) * parts["b"] * parts["m"]
    parts["dead_catch"] = category_3.capped(parts["uncapped"], last_advice, parts["b"])
    parts["advice"] = parts["dead_catch"] / (1 - discard_rate * discard_survival)
    parts["landings"] = parts["advice"] * (1 - discard_rate)
    return pd.Series({name: float(value) for name, value in parts.items()})


def _target_rate(catch: pd.Series | None, index: pd.Series, ratios: pd.Series | None) -> float:
    if catch is None or ratios is None:
        raise InputError(
            "the chr rule needs a harvest_rate, or catch, mean_lengths and a reference_length"
        )
    caught, large = (own.reindex(index.index).to_numpy(float) for own in (catch, ratios))
    if np.isnan(rate := category_3.target_rate(caught, index.to_numpy(), large > 1)):
        raise InputError("no year with a catch and an index has a mean length above the reference")
    return rate
