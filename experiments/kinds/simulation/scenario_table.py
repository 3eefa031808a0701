"""The table that says what each scenario's truth and assessment are."""

from typing import Any

from experiments.kinds.simulation.scenario_view import ScenarioView
from experiments.reports.parts import TextTable, percent
from operating_models.checks import listing


def scenario_table(views: list[ScenarioView]) -> TextTable:
    """Return a row for each scenario, with its models, method and wrong assumptions."""
    columns = {
        "Scenario": [view.label for view in views],
        "Truth": [_truth(view.settings["truth"]) for view in views],
        "Assessment": [_assessment(view) for view in views],
        "Method": [view.method for view in views],
        "Wrong assumptions": ["; ".join(view.assumptions("wrong")) for view in views],
        "Projection": [_projection(view) for view in views],
        "Description": [view.settings["description"] for view in views],
    }
    columns = {heading: cells for heading, cells in columns.items() if any(cells)}
    stocks = listing(list(dict.fromkeys(view.about["stock"] for view in views)))
    caption = (
        f"Scenarios for {stocks}. All share their random draws. Md is density-dependent "
        "mortality at the age named. Projections have no recruitment deviations."
    )
    return TextTable(
        caption, list(columns), list(zip(*columns.values(), strict=True)), len(columns)
    )


def _truth(truth: dict[str, Any]) -> str:
    """Return a truth's model in words, with its density dependence and any user's functions."""
    details = [f"Md{age} = {value:g}" for age, value in truth.get("density_dependence", {}).items()]
    details += [
        f"{key} from {truth[key]}"
        for key in ("curve", "natural_mortality")
        if ":" in (truth.get(key) or "")
    ]
    return ", ".join([truth["model"], *_discrete_timing(truth), *details])


def _assessment(view: ScenarioView) -> str:
    """Return an assessment's model in words, with what it estimates and what it fixes."""
    estimator = view.settings["estimator"]
    tables = {f"Md{age}": table for age, table in estimator.get("density_dependence", {}).items()}
    tables["M"] = estimator.get("natural_mortality")
    details = [
        f"{name} estimated" if table["fixed"] is None else f"{name} fixed at {table['fixed']:g}"
        for name, table in tables.items()
        if isinstance(table, dict)
    ]
    others = [*view.assumptions("true"), *view.assumptions("unchecked")]
    details += [words for words in others if words.split()[0] not in tables]
    return ", ".join([estimator["model"], *_discrete_timing(estimator), *details])


def _discrete_timing(model: dict[str, Any]) -> list[str]:
    """Return the words for a discrete model's age of density dependence, if it has one."""
    age = model.get("density_dependence_age")
    return [] if age is None else [f"density dependence on entering age {age}"]


def _projection(view: ScenarioView) -> str:
    """Return the length, catch and bycatch of a scenario's projection, in words."""
    settings = view.settings["projection"]
    text = f"{settings['years']} years at {percent(settings['catch_multiplier'])} of last catch"
    if settings.get("catch_in_numbers"):
        text += " in numbers"
    if not view.about["has_bycatch"]:
        return text
    share = settings["bycatch_multiplier"]
    return f"{text}, {f'{percent(share)} of last bycatch F' if share else 'no bycatch'}"
