"""Choosing a model by name, for a truth or an estimator, and checking its table."""

from typing import Any

from experiments.studies import schema
from experiments.studies.inputs import naming
from operating_models import InputError
from operating_models.checks import position_of
from operating_models.readers.settings import validated


def model_settings(table: str, contents: dict[str, Any], own: dict[str, Any], origin: str) -> Any:
    """Check a table against its model's schema.

    A scenario that chooses its own model does not inherit what only other models use.
    """
    models = schema.MODELS[table]
    with naming(origin, f"{table}.model"):
        if "model" not in contents:
            raise InputError(f"must be given, as one of {', '.join(map(repr, models))}")
        position_of("model", str(contents["model"]), list(models))
    chosen = models[contents["model"]]
    foreign = {key for model in models.values() for key in model.model_fields}
    foreign -= set(chosen.model_fields)
    own_keys = own.get(table, {})
    for key in sorted(foreign & set(contents)):
        if key in own_keys or "model" not in own_keys:
            raise InputError(
                f"{origin}: {table}.{key}: the {contents['model']} model has no use for it; "
                f"remove it, as with {table}.{key} = false"
            )
    kept = {key: value for key, value in contents.items() if key not in foreign}
    return validated(chosen, kept, origin, table)
