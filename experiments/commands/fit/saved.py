"""What the parts of a fit's report all read from its saved results."""

import math
from typing import Any

import pandas as pd

from estimators import Estimator
from estimators.models import settings_class
from experiments.reports.labels import method_of, model_label, unit_of
from experiments.reports.parts import number
from experiments.storage.results import Results


def about_of(results: Results) -> dict[str, Any]:
    """Return what the fit noted of its stock, such as its units and last year."""
    return results.manifest["about"]["fit"]


def has_ages(results: Results) -> bool:
    """Return whether the fitted model has ages. A production model has none."""
    return about_of(results).get("has_ages", True)


def size_of(results: Results) -> tuple[str, str]:
    """Return the name of the parameter that sizes the stock, and that name with its unit."""
    name = results.summary.quantity[0]
    return name, f"{name} ({unit_of(name, about_of(results))})"


def settings_of(results: Results) -> dict[str, Any]:
    """Return the fit's `estimator` and `reporting` settings, with their defaults filled in."""
    return results.manifest["settings"]["fit"]


def estimator_of(results: Results) -> type[Estimator]:
    """Return the class of the estimator that made the fit."""
    return settings_class(settings_of(results)["estimator"]["model"]).estimator


def model_and_method(results: Results) -> str:
    """Return a sentence that names the model, and how it was fitted."""
    saved = settings_of(results)["estimator"]
    return f"Model and method: {model_label(saved['model'])}, {method_of(saved)}."


def reference_of(results: Results) -> pd.Series:
    """Return the row of `reference_points.csv` for the point that status is judged by."""
    points = results.reference_points.set_index("point")
    if "is_reference" in points:
        return points[points.is_reference].iloc[0]
    # A fit from the first release names the point only in its settings.
    return points.loc[settings_of(results)["reporting"]["reference"]]


def has_status(results: Results) -> bool:
    """Return whether the fit's reference point was found, and has an SSB above zero."""
    reference = reference_of(results)
    return bool(reference.reached and reference.ssb > 0)


def f_measure(results: Results) -> str:
    """Return what F means in this report, in words that follow "F is"."""
    ages = settings_of(results)["reporting"]["mean_f_ages"]
    if not has_ages(results):
        return "the year's catch over the biomass at its start"
    if about_of(results).get("is_directed_f"):
        return "the sum of the directed fleets' F"
    if ages is None:
        return "the largest at any age, over all fleets"
    return (
        f"that of all fleets at age {ages[0]}"
        if ages[0] == ages[1]
        else f"the mean over ages {ages[0]} to {ages[1]}, of all fleets"
    )


def series_labels(results: Results) -> dict[str, str]:
    """Return the axis label of SSB, any recruits and F, by their columns' names."""
    units = about_of(results)["units"]
    return {
        "ssb": f"SSB ({units['ssb']})",
        **({"recruits": f"Recruits ({units['numbers']})"} if has_ages(results) else {}),
        "f": "F (per year)",
    }


def interval(row: pd.Series, name: str = "") -> str:
    """Return an estimate and any interval as text, such as "0.31 (0.25 to 0.38)".

    It reads the row's `estimate`, `lower` and `upper`, or with a `name` such as "ssb", its `ssb`,
    `ssb_lower` and `ssb_upper`.
    """
    value, lower, upper = row[
        [name, f"{name}_lower", f"{name}_upper"] if name else ["estimate", "lower", "upper"]
    ]
    return (
        number(value)
        if math.isnan(lower) or lower == upper
        else f"{number(value)} ({number(lower)} to {number(upper)})"
    )


def catch_bases(results: Results) -> dict[str, str]:
    """Return what each fleet's recorded catch counts. Results of format 1 may not say."""
    return about_of(results).get("catch_bases", {})
