"""Choosing a truth's or an estimator's model by name, and checking its table."""

from collections.abc import Iterable
from typing import Any

from estimators.models import MODELS, built_in_keys, settings_class
from estimators.settings import EstimatorSettings
from experiments.studies import schema
from experiments.studies.inputs import Inputs
from operating_models import InputError
from operating_models.checks import naming, position_of
from operating_models.readers.files.settings import validated


def truth_settings(contents: dict[str, Any], own: dict[str, Any], origin: str) -> Any:
    """A checked `[truth]` table. `own` is the part of it that a scenario does not inherit."""
    with naming(origin, "truth.model"):
        position_of("model", _named(contents, schema.TRUTHS), list(schema.TRUTHS))
    known = {key for model in schema.TRUTHS.values() for key in model.model_fields}
    return _checked(schema.TRUTHS[contents["model"]], known, "truth", (contents, own), origin)


def estimator_settings(
    contents: dict[str, Any], own: dict[str, Any], origin: str, inputs: Inputs, shared: Any = None
) -> EstimatorSettings:
    """Likewise for `[estimator]`. `shared` is the table that it inherits."""
    with naming(origin, "estimator.model"):
        model = _named(contents, MODELS)
        is_shared = not isinstance(shared, dict) or shared.get("model", model) == model
        chosen = settings_class(model, inputs.model_function, contents if is_shared else own)
    known = built_in_keys()
    if isinstance(shared, dict) and str(shared.get("model", "")) not in (
        "",
        contents["model"],
        *MODELS,
    ):
        known |= shared.keys()  # the parameters of a user's function
    return _checked(chosen, known, "estimator", (contents, own), origin)


def _named(contents: dict[str, Any], models: Iterable[str]) -> str:
    if "model" not in contents:
        raise InputError(f"must be given, as one of {', '.join(map(repr, models))}")
    return str(contents["model"])


def _checked(chosen: Any, known: set[str], table: str, given: tuple[Any, Any], origin: str) -> Any:
    """A scenario that chooses its own model does not inherit what only other models use."""
    (contents, own), foreign = given, known - set(chosen.model_fields)
    for key in sorted(foreign & set(contents)):
        if key in own or "model" not in own:
            raise InputError(
                f"{origin}: {table}.{key}: the {contents['model']} model has no use for it; "
                f"remove it, as with {table}.{key} = false"
            )
    kept = {key: value for key, value in contents.items() if key not in foreign}
    return validated(chosen, kept, origin, table)
