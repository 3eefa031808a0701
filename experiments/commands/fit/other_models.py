"""The keys of a stock's `[assessment]` that the chosen model does not have itself.

One table can serve several models. Such a key is translated where it has an equivalent, refused
where leaving it out would change the answer, and otherwise named.
"""

from collections.abc import Collection, Mapping
from typing import Any

from estimators import Estimator
from estimators.settings import Treatment
from experiments.studies.idle_settings import without_effect
from operating_models import InputError, steepness_from_compensation
from operating_models.checks import listing
from operating_models.dynamics.recruitment import checked_compensation
from operating_models.readers.files.settings import validated

# What a model that lacks one of these keys would do instead, and what the user can do about it.
_CHANGES_THE_ANSWER = {
    "catchability": "takes every index as relative. The conventional model fits absolute ones",
    "natural_mortality": "takes M from [biology]. Give it there, or use the conventional model",
    "curve": "has a Beverton-Holt curve. The conventional model can have another",
}


def translated(table: Mapping[str, Any], keys: Collection[str], curve: object) -> dict[str, Any]:
    """Return the table with a steepness turned into a compensation ratio, or the reverse.

    It is turned into whichever is among the model's `keys`.

    A table that has both gives each model its own. `curve` is the name of the one in force.
    """
    table, has_ratio = dict(table), "compensation_ratio" in keys
    if has_ratio and "steepness" in table and "compensation_ratio" not in table:
        steepness = table.pop("steepness")
        if type(steepness) not in (int, float):
            raise InputError("steepness: must be a number. For a prior, use compensation_ratio")
        ratio = checked_compensation(
            None, steepness, "ricker" if curve == "ricker" else "beverton-holt"
        )
        table["compensation_ratio"] = {"fixed": float(ratio)}
    if "steepness" in keys and not has_ratio and "steepness" not in table:
        if table.get("curve") == "constant":
            table["steepness"] = 1.0
            del table["curve"]
        elif (centre := _centre(table.get("compensation_ratio"))) is not None:
            table["steepness"] = float(steepness_from_compensation(centre))
            del table["compensation_ratio"]
    return table


def passed_over(table: Mapping[str, object], estimator: Estimator) -> list[str]:
    """Return a warning that names the keys of `table`, none of which the estimator has.

    Raises:
        InputError: If it would give another answer for the lack of one.
    """
    is_usual = {"curve": table.get("curve") == "beverton-holt"}
    matters = _CHANGES_THE_ANSWER.keys() if estimator.example_model().has_ages else {"catchability"}
    for key in sorted(table.keys() & matters):
        if not is_usual.get(key) and not estimator.names_own_quantities:
            raise InputError(
                f"assessment.{key}: {estimator.label} {_CHANGES_THE_ANSWER[key]}. To fit without "
                f"that setting, add --set {key}=false"
            )
    if len(table) == 1:
        reason = f"{estimator.label} has no such setting"
        return [without_effect(f"assessment.{key}", reason) for key in table]
    if not table:
        return []
    return [f"In [assessment], {listing([*table])} have no effect on {estimator.label}."]


def _centre(given: object) -> float | None:
    """Return the fixed value in a parameter's table, or the centre of its prior, or else None."""
    if given is None:
        return None
    treatment = validated(Treatment, given, "compensation_ratio")
    if treatment.fixed is not None or treatment.prior is None:
        return treatment.fixed
    return treatment.prior.median or treatment.prior.mean
