"""Turning a steepness into a compensation ratio, or the reverse, for a model that has only one.

One `[assessment]` table can then serve several models. A table with both gives each its own.
"""

from collections.abc import Mapping
from typing import Any

from estimators.settings import Treatment
from operating_models import InputError, steepness_from_compensation
from operating_models.dynamics.recruitment import checked_compensation
from operating_models.readers.files.settings import validated


def with_compensation_ratio(table: Mapping[str, Any], curve: object) -> dict[str, Any]:
    """Return the table with any steepness as a fixed compensation ratio of the `curve` in force."""
    table = dict(table)
    if "steepness" in table and "compensation_ratio" not in table:
        steepness = table.pop("steepness")
        if type(steepness) not in (int, float):
            raise InputError("steepness: must be a number. For a prior, use compensation_ratio")
        name = "ricker" if curve == "ricker" else "beverton-holt"
        table["compensation_ratio"] = {"fixed": float(checked_compensation(None, steepness, name))}
    return table


def with_steepness(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the table with constant recruitment, or any compensation ratio, as a steepness."""
    table = dict(table)
    if "steepness" in table:
        return table
    if table.get("curve") == "constant":
        table["steepness"] = 1.0
        del table["curve"]
    elif (centre := _centre(table.get("compensation_ratio"))) is not None:
        table["steepness"] = float(steepness_from_compensation(centre))
        del table["compensation_ratio"]
    return table


def _centre(given: object) -> float | None:
    """Return the fixed value in a parameter's table, or the centre of its prior, or else None."""
    if given is None:
        return None
    treatment = validated(Treatment, given, "compensation_ratio")
    if treatment.fixed is not None or treatment.prior is None:
        return treatment.fixed
    return treatment.prior.median or treatment.prior.mean
