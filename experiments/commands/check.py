"""What was found in a stock's files."""

from pathlib import Path
from typing import Any

import numpy as np

from estimators.data_checks import check_values
from estimators.models import MODELS, default_tables
from experiments.commands.fit.settings import checked_settings, configured_model, plan_fit
from operating_models import InputError, StockData, load_stock
from operating_models.observation.ages import is_pooled
from operating_models.stock import span


def check_stock(source: str | Path | StockData) -> list[str]:
    """Lines that describe a stock in any format, and say which models can fit it.

    Raises:
        InputError: If the files, the data in them or their `[assessment]` settings are bad.
    """
    data = source if isinstance(source, StockData) else load_stock(source)
    stock = data.stock
    try:
        check_values(stock, data.observations)
    except InputError as error:
        raise InputError(f"{data.files[0] if data.files else stock.name}: {error}") from None
    for model in MODELS:
        checked_settings(data, model, {})
    has_settings = data.assessment.keys() - default_tables() and "missing_catch" not in data.tables
    usual = configured_model(data)
    if has_settings and (data.indices or data.compositions):
        plan_fit(data, usual, {})

    lines = [
        f"{stock.name} ({data.format})",
        f"Years {span(stock.years)}; ages {span(stock.ages)}, the last a plus group",
    ]
    lines += [f"Groups: {', '.join(stock.groups)}"] * (len(stock.groups) > 1)
    samples: dict[str, list[str]] = {}
    for index in data.indices:
        samples[index.survey] = [f"index {_years(index.years, index.observed)}"]
    for ages in data.compositions:
        plus = "+" if is_pooled(stock, ages.source, ages.ages) else ""
        samples.setdefault(ages.source, []).append(
            f"ages {span(ages.ages)}{plus} {_years(ages.years, ages.observed)}"
        )
    for fleet in stock.fleets:
        kind = "bycatch" if fleet.bycatch else "catch"
        catch = f"{kind} by {fleet.catch_unit} {_years(stock.years, data.catch[fleet.name] > 0)}"
        lines.append(f"Fleet {fleet.name}: {'; '.join([catch, *samples.get(fleet.name, [])])}")
    for survey in stock.surveys:
        lines.append(
            f"Survey {survey.name} ({survey.unit}): "
            f"{'; '.join(samples.get(survey.name, ['no data']))}"
        )
    if data.conditioned is not None:
        values = data.conditioned.model.parameters()
        lines.append(
            "Operating model: " + ", ".join(f"{name} {value:g}" for name, value in values.items())
        )
    for model in MODELS:
        try:
            lines.append(
                " ".join([f"Model {model}: can be fitted.", *plan_fit(data, model, {}).doubts])
            )
        except InputError as error:
            lines.append(
                f"Model {model}: no; "
                f"{str(error).removeprefix(f'{data.files[0]}: ' if data.files else '')}"
            )
    lines.append(f"Without --model, `jaxmse fit` uses the {usual} model.")
    return lines + [f"Warning: {text}" for text in data.warnings]


def _years(years: range, present: Any) -> str:
    used = np.array(years)[np.asarray(present)]
    return f"in {len(used)} years, {used[0]}-{used[-1]}" if len(used) else "in no year"
