"""The diagnostics that `jaxmse fit` runs on request, as tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from estimators import hindcast, jitter, likelihood_profile, retrospective, self_test
from operating_models import InputError
from operating_models.checks import position_of

_CATCH_AT_AGE = ("conventional", "density-dependent")
# The models that each is for.
_DIAGNOSTICS = {
    "retrospective": (*_CATCH_AT_AGE, "sra", "vpa"),
    "hindcast": (*_CATCH_AT_AGE, "sra"),
    "profile": (*_CATCH_AT_AGE, "sra"),
    "jitter": _CATCH_AT_AGE,
    "self-test": (*_CATCH_AT_AGE, "sra", "vpa"),
}
_PROFILE = np.geomspace(0.5, 2, 13)


def chosen_diagnostics(names: str | Iterable[str], model: str) -> list[str]:
    """In their usual order. "all" is those that the model has."""
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        position_of("diagnostic", name, [*_DIAGNOSTICS, "all"])
        if name != "all" and model not in _DIAGNOSTICS[name]:
            raise InputError(f"the {name} diagnostic is not for the {model} model")
    return [
        name
        for name, models in _DIAGNOSTICS.items()
        if model in models and {name, "all"} & set(names)
    ]


def diagnostic_tables(name: str, case: tuple[Any, Any, Any], seed: int) -> dict[str, pd.DataFrame]:
    """By file name. `case` is the estimator, the data and the fit."""
    if name == "retrospective":
        peels = retrospective(*case)
        return {"retrospective.csv": peels.series, "mohns_rho.csv": peels.mohns_rho().reset_index()}
    if name == "hindcast":
        predicted = hindcast(*case[:2])
        return {"hindcast.csv": predicted.predictions, "mase.csv": predicted.mase().reset_index()}
    if name == "profile":
        profile = likelihood_profile(*case, "R0", _PROFILE * case[2].model.unfished_recruits)
        return {
            "profile.csv": profile.reset_index().melt(
                ["R0", "status"], var_name="component", value_name="rise"
            )
        }
    if name == "jitter":
        return {
            "jitter.csv": jitter(*case, seed=seed)
            .counts()
            .rename_axis("outcome")
            .reset_index(name="fits")
        }
    return {"self_test.csv": self_test(*case, seed=seed).summary().reset_index()}
