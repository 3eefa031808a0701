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
    """What the fit noted of its stock."""
    return results.manifest["about"]["fit"]


def has_ages(results: Results) -> bool:
    """Whether its model has any."""
    return about_of(results).get("has_ages", True)


def size_of(results: Results) -> tuple[str, str]:
    """The parameter that sizes the stock, alone and with its unit."""
    name = results.summary.quantity[0]
    return name, f"{name} ({unit_of(name, about_of(results))})"


def settings_of(results: Results) -> dict[str, Any]:
    """As they were resolved."""
    return results.manifest["settings"]["fit"]


def estimator_of(results: Results) -> type[Estimator]:
    """Its class."""
    return settings_class(settings_of(results)["estimator"]["model"]).estimator


def model_and_method(results: Results) -> str:
    """A sentence that names them."""
    saved = settings_of(results)["estimator"]
    return f"Model and method: {model_label(saved['model'])}, {method_of(saved)}."


def reference_of(results: Results) -> pd.Series:
    """The row of the point that status is judged by."""
    points = results.reference_points.set_index("point")
    if "is_reference" in points:
        return points[points.is_reference].iloc[0]
    return points.loc[settings_of(results)["reporting"]["reference"]]  # as first saved


def has_status(results: Results) -> bool:
    """Whether that point was reached."""
    reference = reference_of(results)
    return bool(reference.reached and reference.ssb > 0)


def f_measure(results: Results) -> str:
    """What F means in this report."""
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
    """For the axes of each time series."""
    units = about_of(results)["units"]
    return {
        "ssb": f"SSB ({units['ssb']})",
        **({"recruits": f"Recruits ({units['numbers']})"} if has_ages(results) else {}),
        "f": "F (per year)",
    }


def interval(row: pd.Series, name: str = "") -> str:
    """An estimate with its interval, as text. With a `name`, from that name's columns."""
    value, lower, upper = row[
        [name, f"{name}_lower", f"{name}_upper"] if name else ["estimate", "lower", "upper"]
    ]
    return (
        number(value)
        if math.isnan(lower) or lower == upper
        else f"{number(value)} ({number(lower)} to {number(upper)})"
    )
