"""The models that a study or `jaxmse fit` can name. A new estimator needs one line here."""

import importlib
from collections.abc import Callable, Collection, Mapping
from typing import Any

from estimators.own.settings import OwnSettings
from estimators.settings import EstimatorSettings
from operating_models.checks import position_of

# By name, the estimator's folder and the class in its `settings` module.
MODELS = {
    "conventional": "catch_at_age.ConventionalSettings",
    "density-dependent": "catch_at_age.DensityDependentSettings",
    "sra": "stock_reduction.StockReductionSettings",
    "vpa": "vpa.VpaSettings",
    "production": "production.ProductionSettings",
    "state-space": "state_space.StateSpaceSettings",
}


def settings_class(
    model: str, load: Callable[[str], Any] | None = None, given: Collection[str] = ()
) -> type[EstimatorSettings]:
    """Return the class that holds and checks a model's settings.

    Args:
        load: Finds the function of a model named `"file.py:function"`. Without it, the class
            lacks that function's parameters.
        given: The keys that the user has set for this model.
    """
    if ":" in model or model.endswith(".py"):
        return OwnSettings if load is None else OwnSettings.of(load(model), given)
    position_of("model", model, list(MODELS))
    folder, name = MODELS[model].split(".")
    return getattr(importlib.import_module(f"estimators.{folder}.settings"), name)


def configured_model(assessment: Mapping[str, object]) -> str:
    """Return the name of the model with which to fit a stock, given its `[assessment]` table.

    That is the one named by `model`, or else the first whose table of defaults is there. Failing
    both it is "density-dependent" if there is a `density_dependence`, and otherwise "conventional".
    """
    if "model" in assessment:
        position_of("model", model := str(assessment["model"]), list(MODELS))
        return model
    configured = (name for name in MODELS if settings_class(name).defaults_key in assessment)
    usual = "density-dependent" if "density_dependence" in assessment else "conventional"
    return next(configured, usual)


def default_tables() -> set[str]:
    """Return the tables of a stock's `[assessment]` that hold some model's defaults."""
    return {key for model in MODELS if (key := settings_class(model).defaults_key)}


def built_in_keys() -> set[str]:
    """Return every key of any of `MODELS`."""
    return {key for model in MODELS for key in settings_class(model).model_fields}
