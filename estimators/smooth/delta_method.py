"""Standard errors by the delta method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from estimators.data_checks import check_structure
from estimators.results import Fit
from operating_models import History, InputError, Observations, OperatingModel
from operating_models.compiling import compiled

Z_95 = 1.959963984540054


def delta_method(
    estimator: Any, observations: Observations, fitted: Fit, derived: Callable[..., Any]
) -> Any:
    """Standard errors of the arrays `derived(model, history)`, in the same structure.

    They come from the exact Hessian of the objective. Parameters that are fixed or on a bound
    are treated as known, so on a bound the errors are too small. All are NaN if the fit did not
    converge or its Hessian is not positive definite. Works under `jit` and `vmap`.

    For a Laplace fit they include the uncertainty of the deviations, F and standard deviations.
    They are NaN unless it was made with `measure_curvature`.
    """
    return _with_errors(estimator, observations, fitted, derived)[1][0]


@compiled
def _with_errors(
    estimator: Any, observations: Observations, fitted: Fit, derived: Callable[..., Any]
) -> tuple[Any, Any]:
    """The `derived` and the fit's `stated` values, and then the standard errors of both."""
    estimator.require("curvature")
    check_structure(estimator.stock, observations, batched=False)
    objective = estimator.objective(observations)
    hessian, free, scale = scaled_hessian(estimator, observations, fitted)

    def quantities(vector: jax.Array) -> Any:
        model, history, stated = objective.population(vector)
        return derived(model, history), stated

    values, pull_back = jax.vjp(quantities, fitted.vector)
    flat, rebuild = ravel_pytree(values)
    jacobian = jax.lax.map(lambda row: pull_back(rebuild(row))[0], jnp.eye(flat.size))
    jacobian = jnp.where(free[None, :], jacobian * scale[None, :], 0.0)
    whitened = jax.scipy.linalg.solve_triangular(
        jnp.linalg.cholesky(hessian), jacobian.T, lower=True
    )
    errors = jnp.sqrt(jnp.sum(whitened**2, axis=0))
    return values, rebuild(jnp.where(fitted.converged, errors, jnp.nan))


@compiled
def scaled_hessian(
    estimator: Any, observations: Observations, fitted: Fit
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The exact Hessian in units of each parameter's scale, which are free, and those scales.

    Parameters that are fixed or on a bound have rows of the identity.
    """
    objective = estimator.objective(observations)
    box = objective.box(fitted.vector)
    free = ~box.fixed & ~fitted.on_bound

    def column(direction: jax.Array) -> jax.Array:
        return jax.jvp(jax.grad(objective), (fitted.vector,), (direction,))[1] * box.scale

    hessian = jax.lax.map(column, jnp.diag(box.scale))
    hessian += objective.added_curvature(fitted) * jnp.outer(box.scale, box.scale)
    return jnp.where(free[:, None] & free[None, :], hessian, jnp.eye(free.size)), free, box.scale


def standard_errors(estimator: Any, observations: Observations, fitted: Fit) -> pd.DataFrame:
    """Estimates and standard errors of the leading parameters, and of SSB, recruits and F by year.

    The columns are `quantity`, `year`, `estimate` and `se`. A Laplace fit adds its standard
    deviations. A parameter on a bound has no standard error.

    Raises:
        InputError: If the fit did not converge, or the data cannot separate its parameters.
    """
    errors, sd_errors = _with_errors(estimator, observations, fitted, standard_quantities)[1]
    errors |= sd_errors
    if not fitted.converged:
        raise InputError(f"no standard errors: the fit's status is {fitted.table().status[0]}")
    estimator.check_for("curvature")
    if np.isnan(errors["ssb_unfished"]):
        raise InputError(
            "no standard errors: the Hessian is not positive definite, so the data cannot "
            "separate some parameters. Fix one, or give it a prior"
        )
    bounded = np.array(fitted.names)[fitted.on_bound]
    rows, quantities = [], standard_quantities(fitted.model, fitted.history)
    for name, values in (quantities | fitted.stated).items():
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


def delta_intervals(
    estimator: Any, observations: Observations, fitted: Fit, derived: Callable[..., Any]
) -> dict[str, jax.Array]:
    """As `Estimator.intervals`. A parameter on a bound has none."""
    pairs = _with_errors(estimator, observations, fitted, derived)
    (estimates, errors), result = (own | stated for own, stated in pairs), {}
    for name, estimate in estimates.items():
        error = errors[name]
        if name in fitted.names:
            error = jnp.where(fitted.on_bound[fitted.names.index(name)], jnp.nan, error)
        reach = Z_95 * error * jnp.array([-1.0, 1.0])
        ends = estimate + reach if can_be_zero(name) else estimate * jnp.exp(reach / estimate)
        result[name] = jnp.append(error, ends)
    return result


def can_be_zero(name: str) -> bool:
    """Md can, so its interval is symmetric. Those of other quantities are so on the log scale."""
    return name.startswith("Md")


@compiled
def scale_at(estimator: Any, observations: Observations, vector: Any) -> Any:
    """A sizeable change in each parameter, near `vector`."""
    return estimator.objective(observations).box(vector).scale
