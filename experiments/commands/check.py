"""What was found in a stock's files."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from estimators.data_checks import check_values
from estimators.models import MODELS, default_tables
from experiments.commands.fit.settings import checked_settings, configured_model, plan_fit
from operating_models import InputError, StockData, load_stock
from operating_models.observation.ages import is_pooled
from operating_models.stock import span


def check_stock(source: str | Path | StockData) -> list[str]:
    """Return lines that describe a stock in any format, and say which models can fit it.

    Raises:
        InputError: If the files, the data in them or their `[assessment]` settings are bad.
    """
    data = source if isinstance(source, StockData) else load_stock(source)
    stock = data.stock
    try:
        check_values(stock, data.observations)
    except InputError as error:
        raise InputError(f"{data.files[0] if data.files else stock.name}: {error}") from None
    for model in MODELS:  # only to refuse a bad key or value
        checked_settings(data, model, {})
    has_settings = data.assessment.keys() - default_tables() and "missing_catch" not in data.tables
    usual = configured_model(data)
    if has_settings and (data.indices or data.compositions):
        plan_fit(data, usual, {})  # the settings in its files must suit its data

    lines = [
        f"{stock.name} ({data.format})",
        f"Years {span(stock.years)}; ages {span(stock.ages)}, the last a plus group",
    ]
    if len(stock.groups) > 1:
        lines.append(f"Groups: {', '.join(stock.groups)}")
    lines += _fleets_and_surveys(data)
    if data.conditioned is not None:
        values = data.conditioned.model.parameters()
        lines.append(
            "Operating model: " + ", ".join(f"{name} {value:g}" for name, value in values.items())
        )
    lines += [_whether_it_fits(data, model) for model in MODELS]
    lines.append(f"Without --model, `jaxmse fit` uses the {usual} model.")
    return lines + [f"Warning: {text}" for text in data.warnings]


def _fleets_and_surveys(data: StockData) -> list[str]:
    """Return a line for each fleet and survey, with the years of its catch, index and ages."""
    stock, lines = data.stock, []
    samples: dict[str, list[str]] = {}
    for index in data.indices:
        samples[index.survey] = [f"index {_years_with_data(index.years, index.observed)}"]
    for ages in data.compositions:
        plus = "+" if is_pooled(stock, ages.source, ages.ages) else ""
        samples.setdefault(ages.source, []).append(
            f"ages {span(ages.ages)}{plus} {_years_with_data(ages.years, ages.observed)}"
        )
    for fleet in stock.fleets:
        kind = "bycatch" if fleet.bycatch else "catch"
        years = _years_with_data(stock.years, data.catch[fleet.name] > 0)
        catch = f"{kind} by {fleet.catch_unit} {years}"
        lines.append(f"Fleet {fleet.name}: {'; '.join([catch, *samples.get(fleet.name, [])])}")
    for survey in stock.surveys:
        sampled = "; ".join(samples.get(survey.name, ["no data"]))
        lines.append(f"Survey {survey.name} ({survey.unit}): {sampled}")
    return lines


def _whether_it_fits(data: StockData, model: str) -> str:
    """Return a line that says that the model can be fitted, or else why it cannot.

    The line includes any reasons why such a fit would give no status and no advice.
    """
    try:
        doubts = plan_fit(data, model, {}).doubts
    except InputError as error:
        reason = str(error).removeprefix(f"{data.files[0]}: " if data.files else "")
        return f"Model {model}: no; {reason}"
    return " ".join([f"Model {model}: can be fitted.", *doubts])


def _years_with_data(years: range, present: ArrayLike) -> str:
    """Return how many years have data, and their span, such as "in 12 years, 1990-2003"."""
    used = np.array(years)[np.asarray(present)]
    return f"in {len(used)} years, {used[0]}-{used[-1]}" if len(used) else "in no year"
