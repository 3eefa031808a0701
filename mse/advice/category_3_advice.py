"""One year's advice for a data-limited stock, from its recorded series."""

import numpy as np
import pandas as pd

from mse.procedures import category_3
from operating_models import InputError
from operating_models.checks import checked, checked_count, checked_number, position_of
from operating_models.observation import lengths as length_statistics
from operating_models.stock import span

_POOLED_YEARS = 5  # whose lengths together give the length at first capture
_MOST_LAG = 1  # years by which the index may be ahead of the lengths, or behind them
_BLANK_YEARS = 2  # that may end an index: the year when advice is given, and the year it is for
_OTHER_UNIT = 2.0  # a factor between the mean and reference lengths that fishing cannot explain


def length_indicators(lengths: pd.DataFrame, first_capture: float | None = None) -> pd.DataFrame:
    """Return each year's length at first capture, the pooled one, and the mean length above it.

    Args:
        lengths: With columns `year`, `length` (of the class) and `numbers` catches.
        first_capture: Lc. By default it is that of the last five years together.

    Returns:
        By year, `own_first_capture` from that year alone, the `first_capture` that is used for all
        years, and the `mean_length` of the fish above that.
    """
    if missing := [name for name in ("year", "length", "numbers") if name not in lengths]:
        raise InputError(f"lengths: has no column {missing[0]!r}")
    if not checked("numbers at length", lengths.numbers, at_least=0).any():
        raise InputError("lengths: has no fish")
    wide = lengths.groupby(["year", "length"]).numbers.sum().unstack(fill_value=0)
    classes, numbers = wide.columns.to_numpy(float), wide.to_numpy(float)
    if first_capture is None:
        years = _years_of("lengths", wide.index)
        is_pooled = years > years[numbers.any(axis=1)].max() - _POOLED_YEARS
        pooled = numbers[is_pooled].sum(axis=0)
        first_capture = float(length_statistics.first_capture(classes, pooled))
    columns = {
        "own_first_capture": [length_statistics.first_capture(classes, row) for row in numbers],
        "first_capture": first_capture,
        "mean_length": length_statistics.mean_length(classes, numbers, first_capture),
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
    length_ratio: float | None = None,
) -> pd.Series:
    """Return the `advice` of the ICES rule "rfb", "rb" or "chr", with each of its terms.

    Each series is indexed by calendar year, and may have gaps. The rule's years end with the latest
    value of the index.

    Args:
        last_advice: The last catch advised. With `discard_survival`, its dead part.
        multiplier: m. By default 0.5, or for rfb 0.95 or 0.9 according to von Bertalanffy's `k`.
            Give it to use a rule for a `k` that is too high for it.
        index_trigger: By default 1.4 times the lowest index. Give the value first used.
        mean_lengths: From `length_indicators`. With the `reference_length`, they give rfb its f,
            and chr the years whose `catch` over index sets its target.
        harvest_rate: That target, if it is already set.
        index_years: chr uses the mean over so many last years.
        discard_rate: The share of the catch that is discarded, of which a share survives.
        length_ratio: rfb's f, in place of the last mean length over the `reference_length`. Give it
            to use a length that is old, or far from the reference.

    Returns:
        `last_advice`, `index_trigger`, the safeguard `b` and the multiplier `m`; the index ratio
        `r` and length ratio `f`, or chr's `index` and `harvest_rate`; the `uncapped` product; the
        `dead_catch` after the cap on change; the `advice`, which adds the discards that survive;
        and its `landings`.
    """
    position_of("rule", rule, ("rfb", "rb", "chr"))
    labelled = _by_year("index", index)
    index = labelled.dropna()
    values = checked("index", index, above=0)
    needed = checked_count("index_years", index_years) if rule == "chr" else category_3.RATIO_YEARS
    recent = _recent(rule, labelled, needed)
    if k is not None and multiplier is None:
        category_3.check_growth(rule, checked_number("k", k, above=0))
    checked_number("last_advice", last_advice, at_least=0)
    checked(
        "discard_rate and discard_survival", [discard_rate, discard_survival], at_least=0, below=1
    )
    trigger = category_3.TRIGGER_RATIO * values.min() if index_trigger is None else index_trigger
    terms: dict[str, category_3.Numbers] = {"last_advice": last_advice, "index_trigger": trigger}
    latest = np.nanmean(recent) if rule == "chr" else values[-1]
    terms["b"] = category_3.safeguard(latest, checked_number("index_trigger", trigger, above=0))
    ratios = None
    if mean_lengths is not None and reference_length is not None:
        ratios = _by_year("mean_lengths", mean_lengths).dropna()
        ratios /= checked_number("reference_length", reference_length, above=0)
    if rule == "chr":
        terms["index"] = latest
        terms["harvest_rate"] = (
            _target_rate(catch, index, ratios)
            if harvest_rate is None
            else checked_number("harvest_rate", harvest_rate, at_least=0)
        )
        level = terms["index"] * terms["harvest_rate"]
    else:
        terms["r"] = category_3.index_ratio(recent)
        level = last_advice * terms["r"]
    if rule == "rfb":
        if (ratios is None and length_ratio is None) or (multiplier is None and k is None):
            raise InputError(
                "the rfb rule needs mean_lengths, a reference_length, and k or a multiplier"
            )
        terms["f"] = (
            _last_ratio(ratios, index.index[-1])
            if length_ratio is None
            else checked_number("length_ratio", length_ratio, above=0)
        )
        if multiplier is None and k is not None:
            multiplier = float(category_3.rfb_multiplier(k))
    terms["m"] = checked_number("multiplier", 0.5 if multiplier is None else multiplier, above=0)
    terms["uncapped"] = level * terms.get("f", 1.0) * terms["b"] * terms["m"]
    terms["dead_catch"] = category_3.capped(terms["uncapped"], last_advice, terms["b"])
    terms["advice"] = terms["dead_catch"] / (1 - discard_rate * discard_survival)
    terms["landings"] = terms["advice"] * (1 - discard_rate)
    return pd.Series({name: float(value) for name, value in terms.items()})


def _years_of(name: str, labels: pd.Index) -> pd.Index:
    """Return labels or dates as whole years, refusing any that are not, or are repeated."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        labels = labels.year
    years = pd.Index(pd.to_numeric(labels, errors="coerce"))
    if not np.all(years % 1 == 0) or years.has_duplicates:
        raise InputError(f"{name}: must be indexed by whole years, each given once")
    return years.astype(int)


def _by_year(name: str, series: pd.Series) -> pd.Series:
    """Return the series indexed by whole years, in order."""
    return series.set_axis(_years_of(name, series.index)).sort_index()


def _recent(rule: str, index: pd.Series, count: int) -> np.ndarray:
    """Return the index in so many calendar years, ending with its latest value. Gaps are NaN."""
    known = index.dropna().index
    if (covered := known[-1] + 1 - known[0] if len(known) else 0) < count:
        raise InputError(f"the {rule} rule needs {count} years of index values, but has {covered}")
    if index.index[-1] - known[-1] > _BLANK_YEARS:
        raise InputError(
            f"index: has no value since {known[-1]}, though it runs to {index.index[-1]}. To "
            f"advise as of {known[-1]}, leave out the later years"
        )
    years = range(known[-1] + 1 - count, known[-1] + 1)
    earlier = years[: -category_3.RECENT_YEARS]
    if rule != "chr" and not known.isin(earlier).any():
        raise InputError(f"index: has no value in {span(earlier)}, to compare its last years with")
    return index.reindex(years).to_numpy(float)


def _last_ratio(ratios: pd.Series, index_year: int) -> float:
    """Return f, the last mean length over the reference length. Refuse one that is out of date."""
    remedy = "To use it even so, give its ratio to the reference length as length_ratio"
    if ratios.empty:
        raise InputError("mean_lengths: has no value")
    if abs(ratios.index[-1] - index_year) > _MOST_LAG:
        raise InputError(
            f"mean_lengths: the last is of {ratios.index[-1]}, but the last index value is of "
            f"{index_year}, so they do not describe the same stock. Without recent lengths, use "
            f"the rb rule. {remedy}"
        )
    _check_units(ratios.iloc[-1], remedy)
    return ratios.iloc[-1]


def _check_units(ratio: float, remedy: str) -> None:
    """Refuse a mean length so far from the reference length that their units must differ."""
    if not 1 / _OTHER_UNIT <= ratio <= _OTHER_UNIT:
        raise InputError(
            f"mean_lengths: one is {ratio:.3g} times the reference_length, so they are probably in "
            f"different units, such as mm and cm. {remedy}"
        )


def _target_rate(catch: pd.Series | None, index: pd.Series, ratios: pd.Series | None) -> float:
    """Return H, the mean catch over index of the years whose length `ratios` are above 1."""
    if catch is None or ratios is None:
        raise InputError(
            "the chr rule needs a harvest_rate, or catch, mean_lengths and a reference_length"
        )
    catch = _by_year("catch", catch)
    catches, length_ratios = (
        series.reindex(index.index).to_numpy(float) for series in (catch, ratios)
    )
    for ratio in length_ratios[np.isfinite(length_ratios)]:
        _check_units(ratio, "To use it even so, give the harvest_rate")
    if np.isnan(rate := category_3.target_rate(catches, index.to_numpy(), length_ratios > 1)):
        raise InputError("no year with a catch and an index has a mean length above the reference")
    return float(rate)
