"""The outcome of a state-space fit."""

import numpy as np
from jaxtyping import Array, Bool, Float

from estimators.results import Fit


class StateSpaceFit(Fit):
    """A `Fit` whose `vector` holds SAM's fixed effects, on SAM's scales.

    Its `objective` keeps every constant. Its `message` names any parameter that stopped the search
    from converging, or any sd that has collapsed to zero.

    Attributes:
        states: For each modelled year, the log numbers at each age and then the log F states.
        curvature: The search's guess at the Hessian, from which a refit starts.
        curve_on_bound: A curve that was fitted afterwards has R0 on a bound, or CR on its lower.
        last_root: Turns independent normals into the errors of log numbers and then log F at age,
            in the last year with data.
        survival_sd: The sd of log survival to each age but the first.
    """

    states: Float[Array, "*replicate year state"]
    curvature: Float[Array, "*replicate parameter parameter"]
    curve_on_bound: Bool[Array, "*replicate"]
    last_root: Float[Array, "*replicate two_ages state"]
    survival_sd: Float[Array | np.ndarray, "*replicate older_age"]

    @property
    def is_unset(self) -> Bool[Array, "*replicate"]:
        """Whether the data do not determine the stock-recruit curve, so it ended on a bound."""
        return self.curve_on_bound
