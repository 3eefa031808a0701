"""Choosing a truth's or an estimator's model by name, and checking its table."""

from collections.abc import Iterable
from typing import Any, TypeVar

from estimators.models import MODELS, built_in_keys, settings_class
from estimators.settings import EstimatorSettings
from experiments.studies import schema
from experiments.studies.inputs import Inputs
from operating_models import InputError
from operating_models.checks import naming, position_of
from operating_models.readers.files.settings import Settings, validated

_Schema = TypeVar("_Schema", bound=Settings)


def truth_settings(
    contents: dict[str, Any], stated: dict[str, Any], origin: str
) -> schema.TruthSettings:
    """Return a checked `[truth]` table.

    Args:
        contents: Every key, inherited or not.
        stated: The keys that the scenario gives itself.
        origin: What messages call the scenario or its file.
    """
    with naming(origin, "truth.model"):
        position_of("model", _model_name(contents, schema.TRUTHS), list(schema.TRUTHS))
    known = {key for model in schema.TRUTHS.values() for key in model.model_fields}
    return _checked_table(
        schema.TRUTHS[contents["model"]], known, "truth", contents, stated, origin
    )


def estimator_settings(
    contents: dict[str, Any],
    stated: dict[str, Any],
    origin: str,
    inputs: Inputs,
    shared: object = None,
) -> EstimatorSettings:
    """Return a checked `[estimator]` table.

    Args:
        contents: Every key, inherited or not.
        stated: The keys that the scenario gives itself.
        shared: The table that it inherits, not yet checked.
    """
    with naming(origin, "estimator.model"):
        model = _model_name(contents, MODELS)
        is_shared = not isinstance(shared, dict) or shared.get("model", model) == model
        chosen = settings_class(model, inputs.model_function, contents if is_shared else stated)
    known = built_in_keys()
    built_in_or_same = "", contents["model"], *MODELS
    if isinstance(shared, dict) and str(shared.get("model", "")) not in built_in_or_same:
        known |= shared.keys()  # the parameters of a user's function
    return _checked_table(chosen, known, "estimator", contents, stated, origin)


def _model_name(contents: dict[str, Any], models: Iterable[str]) -> str:
    """Return the name of a table's model, or refuse a table that names none."""
    if "model" not in contents:
        raise InputError(f"must be given, as one of {', '.join(map(repr, models))}")
    return str(contents["model"])


def _checked_table(
    chosen: type[_Schema],
    known: set[str],
    table: str,
    contents: dict[str, Any],
    stated: dict[str, Any],
    origin: str,
) -> _Schema:
    """Return a table, checked against the `chosen` schema.

    `known` has the keys of all models. Those that only other models use are refused, unless a
    scenario that chooses its own model has merely inherited them. `table` is "truth" or
    "estimator", and the other arguments are as for `truth_settings`.
    """
    foreign = known - set(chosen.model_fields)
    for key in sorted(foreign & set(contents)):
        if key in stated or "model" not in stated:
            raise InputError(
                f"{origin}: {table}.{key}: the {contents['model']} model has no use for it; "
                f"remove it, as with {table}.{key} = false"
            )
    kept = {key: value for key, value in contents.items() if key not in foreign}
    return validated(chosen, kept, origin, table)
