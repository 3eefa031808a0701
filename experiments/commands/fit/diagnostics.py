"""The diagnostics that `jaxmse fit` runs on request, as tables."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from estimators import (
    Estimator,
    Fit,
    hindcast,
    jitter,
    leave_one_out,
    likelihood_profile,
    retrospective,
    self_test,
)
from estimators.features import Profiling, offering
from operating_models import InputError, Observations
from operating_models.checks import position_of

_DIAGNOSTICS = "retrospective", "hindcast", "leave-one-out", "profile", "jitter", "self-test"
_PROFILE = np.geomspace(0.5, 2, 13)  # multiples of the estimate


def chosen_diagnostics(names: str | Iterable[str], estimator: Estimator) -> list[str]:
    """Return the named diagnostics in their usual order. "all" is all that the estimator offers."""
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        position_of("diagnostic", name, [*_DIAGNOSTICS, "all"])
        if name != "all" and name not in estimator.offers:
            raise InputError(f"the {name} diagnostic is not for {estimator.label}")
    return [name for name in _DIAGNOSTICS if name in estimator.offers and {name, "all"} & {*names}]


def diagnostic_tables(
    name: str, estimator: Estimator, data: Observations, fitted: Fit, seed: int
) -> dict[str, pd.DataFrame]:
    """Run one diagnostic on a fit, and return its tables by file name."""
    if name == "retrospective":
        peels = retrospective(estimator, data, fitted)
        return {"retrospective.csv": peels.series, "mohns_rho.csv": peels.mohns_rho().reset_index()}
    if name == "hindcast":
        predicted = hindcast(estimator, data)
        return {"hindcast.csv": predicted.predictions, "mase.csv": predicted.mase().reset_index()}
    if name == "leave-one-out":
        return {"leave_one_out.csv": leave_one_out(estimator, data, fitted)}
    if name == "profile":
        # The first parameter that can be profiled, and its estimate.
        parameter, value = next(iter(offering(estimator, Profiling).profiled(fitted).items()))
        profile = likelihood_profile(
            estimator, data, fitted, parameter, _PROFILE * value
        ).reset_index()
        return {
            "profile.csv": profile.melt(
                [parameter, "status"], var_name="component", value_name="rise"
            )
        }
    if name == "jitter":
        counts = jitter(estimator, data, fitted, seed=seed).counts()
        return {"jitter.csv": counts.rename_axis("outcome").reset_index(name="fits")}
    return {"self_test.csv": self_test(estimator, data, fitted, seed=seed).summary().reset_index()}
