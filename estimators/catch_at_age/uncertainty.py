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


def delta_method(
    estimator: CatchAtAge, observations: Observations, fitted: Fit, derived: Derived
) -> Any:
    """Standard errors of the arrays `derived(model, history)`, in the same structure.

    They come from the exact Hessian of the objective. Parameters that are fixed or on a bound
    are treated as known, so on a bound the errors are too small. All are NaN if the fit did not
    converge or its Hessian is not positive definite. Works under `jit` and `vmap`.

    For a Laplace fit they include the uncertainty of the deviations, F and standard deviations.
    They are NaN unless it was made with `measure_curvature`.
    """
    return errors_with_sds(estimator, observations, fitted, derived)[0]


@eqx.filter_jit
def errors_with_sds(
    estimator: CatchAtAge, observations: Observations, fitted: Fit, derived: Derived
) -> tuple[Any, dict[str, Any]]:
    """As `delta_method`, with the standard errors of the fit's standard deviations too."""
    if not isinstance(estimator, CatchAtAge):
        raise InputError("the delta method is for catch-at-age fits; see profile_interval")
    check_structure(estimator.stock, observations, batched=False)
    objective = Objective(estimator, observations)
    hessian, free, scale = scaled_hessian(estimator, observations, fitted)

    def quantities(vector: jax.Array) -> Any:
        estimates = objective.layout.unpack(vector)
        return derived(estimates.model, objective.history(estimates)), estimates.standard_deviations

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
    if fitted.correction is not None:
        added = fitted.correction.spread_over(free.size, objective.layout.outer)
        hessian += added * jnp.outer(box.scale, box.scale)
    return jnp.where(free[:, None] & free[None, :], hessian, jnp.eye(free.size)), free, box.scale


def standard_errors(estimator: CatchAtAge, observations: Observations, fitted: Fit) -> pd.DataFrame:
    """Estimates and standard errors of the leading parameters, and of SSB, recruits and F by year.

    The columns are `quantity`, `year`, `estimate` and `se`. A Laplace fit adds its standard
    deviations. A parameter on a bound has no standard error.

    Raises:
        InputError: If the fit did not converge, or the data cannot separate its parameters.
    """
    errors, sd_errors = errors_with_sds(estimator, observations, fitted, standard_quantities)
    errors |= sd_errors
    if not fitted.converged:
        raise InputError(f"no standard errors: the fit's status is {fitted.table().status[0]}")
    check_measured(estimator)
    if np.isnan(errors["R0"]):
        raise InputError(
            "no standard errors: the Hessian is not positive definite, so the data cannot "
            "separate some parameters. Fix one, or give it a prior"
        )
    bounded = np.array(fitted.names)[fitted.on_bound]
    rows, quantities = [], standard_quantities(fitted.model, fitted.history)
    for name, values in (quantities | fitted.standard_deviations).items():
        years = fitted.history.years if np.ndim(values) else [None]
        spread = np.nan * errors[name] if name in bounded else errors[name]
        rows += [
            (name, *row) for row in zip(years, np.ravel(values), np.ravel(spread), strict=True)
        ]
    table = pd.DataFrame(rows, columns=["quantity", "year", "estimate", "se"])
    return table.astype({"year": "Int64"})


def check_measured(estimator: CatchAtAge) -> None:
    """Refuse a Laplace fit that has no Hessian."""
    if estimator.method == "laplace" and not estimator.measure_curvature:
        raise InputError("this needs a Laplace fit made with measure_curvature=True")


def standard_quantities(model: OperatingModel, history: History) -> dict[str, Any]:
    """The leading parameters, unfished SSB, and SSB, recruits and F by year."""
    return {
        **model.parameters(),
        "ssb_unfished": history.unfished_ssb,
        "ssb": history.ssb,
        "recruits": history.recruits,
        **{f"f_{name}": history.fishing_mortality[:, i] for i, name in enumerate(history.fleets)},
    }
