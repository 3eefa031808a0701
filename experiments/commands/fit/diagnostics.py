"""The diagnostics that `jaxmse fit` runs on request, as tables."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from estimators import (
    Estimator,
    hindcast,
    jitter,
    leave_one_out,
    likelihood_profile,
    retrospective,
    self_test,
)
from operating_models import InputError
from operating_models.checks import position_of

_DIAGNOSTICS = "retrospective", "hindcast", "leave-one-out", "profile", "jitter", "self-test"
_PROFILE = np.geomspace(0.5, 2, 13)


def chosen_diagnostics(names: str | Iterable[str], estimator: Estimator) -> list[str]:
    """In their usual order. "all" is those that the estimator offers."""
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        position_of("diagnostic", name, [*_DIAGNOSTICS, "all"])
        if name != "all" and name not in estimator.offers:
            raise InputError(f"the {name} diagnostic is not for {estimator.label}")
    return [name for name in _DIAGNOSTICS if name in estimator.offers and {name, "all"} & {*names}]


def diagnostic_tables(name: str, case: tuple[Any, Any, Any], seed: int) -> dict[str, pd.DataFrame]:
    """By file name. `case` is the estimator, the data and the fit."""
    if name == "retrospective":
        peels = retrospective(*case)
        return {"retrospective.csv": peels.series, "mohns_rho.csv": peels.mohns_rho().reset_index()}
    if name == "hindcast":
        predicted = hindcast(*case[:2])
        return {"hindcast.csv": predicted.predictions, "mase.csv": predicted.mase().reset_index()}
    if name == "leave-one-out":
        return {"leave_one_out.csv": leave_one_out(*case)}
    if name == "profile":
        size, value = next(iter(case[0].profiled(case[2]).items()))
        profile = likelihood_profile(*case, size, _PROFILE * value).reset_index()
        return {
            "profile.csv": profile.melt([size, "status"], var_name="component", value_name="rise")
        }
    if name == "jitter":
        counts = jitter(*case, seed=seed).counts()
        return {"jitter.csv": counts.rename_axis("outcome").reset_index(name="fits")}
    return {"self_test.csv": self_test(*case, seed=seed).summary().reset_index()}
