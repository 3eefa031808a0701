"""The keys of a stock's `[assessment]` that the chosen model does not have itself.

One table can serve several models. A key that the model could not translate is refused where
leaving it out would change the answer, and is otherwise named.
"""

from collections.abc import Mapping

from estimators import Estimator
from experiments.studies.idle_settings import without_effect
from operating_models import InputError
from operating_models.checks import listing

# What a model that lacks one of these keys would do instead, and what the user can do about it.
_CHANGES_THE_ANSWER = {
    "catchability": "takes every index as relative. The conventional model fits absolute ones",
    "natural_mortality": "takes M from [biology]. Give it there, or use the conventional model",
    "curve": "has a Beverton-Holt curve. The conventional model can have another",
}


def passed_over(table: Mapping[str, object], estimator: Estimator) -> list[str]:
    """Return a warning that names the keys which the estimator ignores, if there are any.

    Args:
        table: The keys of `[assessment]` that the estimator does not have, with their values.

    Raises:
        InputError: If ignoring one of them would change the answer.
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
