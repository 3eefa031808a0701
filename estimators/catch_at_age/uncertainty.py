"""Standard errors by the delta method."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from estimators.catch_at_age.objective import Objective
from estimators.catch_at_age.settings import CatchAtAge
from estimators.data_checks import check_structure
from estimators.results import Fit
from operating_models import History, InputError, Observations, OperatingModel

Derived = Callable[[OperatingModel, History], Any]


@eqx.filter_jit
def delta_method(
    estimator: CatchAtAge, observations: Observations, fitted: Fit, derived: Derived
) -> Any:
    """Standard errors of the arrays `derived(model, history)`, in the same structure.

    They come from the exact Hessian of the objective. Parameters that are fixed or on a bound
    are treated as known, so on a bound the errors are too small. All are NaN if the fit did not
    converge or its Hessian is not positive definite. Works under `jit` and `vmap`.
    """
    if not isinstance(estimator, CatchAtAge):
        raise InputError("the delta method is for catch-at-age fits; see profile_interval")
    check_structure(estimator.stock, observations, batched=False)
    objective = Objective(estimator, observations)
    hessian, free, scale = scaled_hessian(estimator, observations, fitted)

    def quantities(vector: jax.Array) -> Any:
        estimates = objective.layout.unpack(vector)
        return derived(estimates.model, objective.history(estimates))

    values, pull_back = jax.vjp(quantities, fitted.vector)
    flat, rebuild = ravel_pytree(values)
    jacobian = jax.lax.map(lambda row: pull_back(rebuild(row))[0], jnp.eye(flat.size))
    jacobian = jnp.where(free[None, :], jacobian * scale[None, :], 0.0)
    whitened = jax.scipy.linalg.solve_triangular(
        jnp.linalg.cholesky(hessian), jacobian.T, lower=True
    )
    return rebuild(jnp.where(fitted.converged, jnp.sqrt(jnp.sum(whitened**2, axis=0)), jnp.nan))


@eqx.filter_jit
def scaled_hessian(
    estimator: CatchAtAge, observations: Observations, fitted: Fit
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The exact Hessian in units of each parameter's scale, which are free, and those scales.

    Parameters that are fixed or on a bound have rows of the identity.
    """
    objective = Objective(estimator, observations)
    box = objective.layout.box(fitted.vector)
    free = ~box.fixed & ~fitted.on_bound

    def column(direction: jax.Array) -> jax.Array:
        return jax.jvp(jax.grad(objective), (fitted.vector,), (direction,))[1] * box.scale

    hessian = jax.lax.map(column, jnp.diag(box.scale))
    return jnp.where(free[:, None] & free[None, :], hessian, jnp.eye(free.size)), free, box.scale


def standard_errors(estimator: CatchAtAge, observations: Observations, fitted: Fit) -> pd.DataFrame:
    """Estimates and standard errors of the leading parameters, and of SSB, recruits and F by year.

    The columns are `quantity`, `year`, `estimate` and `se`. A leading parameter on a bound has
    no standard error.

    Raises:
        InputError: If the fit did not converge, or the data cannot separate its parameters.
    """
    errors = delta_method(estimator, observations, fitted, standard_quantities)
    if not fitted.converged:
        raise InputError(f"no standard errors: the fit's status is {fitted.table().status[0]}")
    if np.isnan(errors["R0"]):
        raise InputError(
            "no standard errors: the Hessian is not positive definite, so the data cannot "
            "separate some parameters. Fix one, or give it a prior"
        )
    bounded = np.array(fitted.names)[fitted.on_bound]
    rows = []
    for name, values in standard_quantities(fitted.model, fitted.history).items():
        years = fitted.history.years if np.ndim(values) else [None]
        spread = np.nan * errors[name] if name in bounded else errors[name]
        rows += [
            (name, *row) for row in zip(years, np.ravel(values), np.ravel(spread), strict=True)
        ]
    table = pd.DataFrame(rows, columns=["quantity", "year", "estimate", "se"])
    return table.astype({"year": "Int64"})


def standard_quantities(model: OperatingModel, history: History) -> dict[str, Any]:
    """The leading parameters, unfished SSB, and SSB, recruits and F by year."""
    return {
        **model.parameters(),
        "ssb_unfished": history.unfished_ssb,
        "ssb": history.ssb,
        "recruits": history.recruits,
        **{f"f_{name}": history.fishing_mortality[:, i] for i, name in enumerate(history.fleets)},
    }
