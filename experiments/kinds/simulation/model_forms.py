"""When density dependence acts in a scenario's models, and which fits can be compared."""

import json
from collections import Counter
from typing import Any

from estimators.models import settings_class
from experiments.studies.schema import TRUTHS

_TIMING_KEYS = "model", "density_dependence", "density_dependence_age"


def dynamics_of(settings: dict[str, Any]) -> tuple[str, str | None]:
    """Return the kind of dynamics of a scenario's truth, and of its estimator.

    Each is "instantaneous" or "discrete", but the second is None for any other kind of estimator.
    """
    truth = settings["truth"]
    true = "discrete" if truth.get("discrete") else TRUTHS[truth["model"]].dynamics
    assumed = settings_class(settings["estimator"]["model"]).dynamics
    return true, assumed


def density_ages(model: dict[str, Any]) -> list[str]:
    """Return the ages at which a model has, or estimates, density-dependent M.

    `model` is a scenario's `truth` or `estimator` settings, and the ages are text, as its keys are.
    """
    strengths = model.get("density_dependence", {})
    return [
        age
        for age, value in strengths.items()
        if (value["fixed"] if isinstance(value, dict) else value) != 0
    ]


def timing(model: dict[str, Any], first_age: int) -> set[str]:
    """Return, in words, each time at which density dependence acts after recruitment.

    `model` is a scenario's `truth` or `estimator` settings, and `first_age` is the age of recruits.
    """
    age = model.get("density_dependence_age")
    if age is not None and age > first_age:
        return {f"on entering age {age}"}
    return {f"during age {age}" for age in density_ages(model)}


def differ_only_in_timing(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Return whether two scenarios differ only in when their fits have density dependence."""
    estimators = one["estimator"], other["estimator"]
    searching = {key for table in estimators for key in settings_class(table["model"]).search_keys}
    keys = estimators[0].keys() & estimators[1].keys() - {*_TIMING_KEYS, *searching}
    tables = "stock", "stock_changes", "truth", "observation", "projection", "reference_points"
    return (
        dynamics_of(one) == dynamics_of(other)
        and has_truths_form(one) == has_truths_form(other)
        and all(estimators[0][key] == estimators[1][key] for key in keys)
        and all(one.get(key) == other.get(key) for key in tables)
    )


def has_truths_form(settings: dict[str, Any]) -> bool:
    """Return whether a scenario's assessment runs its truth's equations, timing aside."""
    true, assumed = dynamics_of(settings)
    return true == assumed and settings_class(settings["estimator"]["model"]).runs_operating_model


def comparable_groups(scenarios: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Return the sets of scenarios that AIC can compare: one data set and likelihood each."""
    groups: dict[tuple[str, int], list[str]] = {}
    repeats: Counter[tuple[str, str]] = Counter()
    for name, settings in scenarios.items():
        estimator = settings["estimator"]
        model = settings_class(estimator["model"])
        if estimator.get("posterior") or not model.has_aic:
            continue
        likelihood = {
            k: v for k, v in estimator.items() if k not in model.form_keys + model.search_keys
        }
        data = [settings.get(key) for key in ("stock", "stock_changes", "truth", "observation")]
        key = json.dumps([data, dynamics_of(settings), likelihood], sort_keys=True)
        # The same model again would tie with itself, so it starts another set.
        form = json.dumps([estimator.get(form_key) for form_key in model.form_keys], sort_keys=True)
        repeats[key, form] += 1
        groups.setdefault((key, repeats[key, form]), []).append(name)
    return [names for names in groups.values() if len(names) > 1]
