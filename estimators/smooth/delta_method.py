"""Standard errors by the delta method."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree

from estimators.data_checks import check_structure
from estimators.optimisers.interface import Box
from estimators.results import Fit
from operating_models import History, InputError, Observations, OperatingModel
from operating_models.engine.compiling import compiled, numpy_for

Z_95 = 1.959963984540054
_UNLIMITED_COMPENSATION = 1000.0  # a steepness of 0.996


def delta_method(
    estimator: Any, observations: Observations, fitted: Fit, derived: Callable[..., Any]
) -> Any:
    """Standard errors of the arrays `derived(model, history)`, in the same structure.

    They come from the exact Hessian of the objective. An Md that is on its bound of zero stays
    uncertain. Other parameters on a bound are treated as known, so the errors are then too small.
    All are NaN if the fit did not converge or its Hessian is not positive definite. Works under
    `jit` and `vmap`.

    For a Laplace fit they include the uncertainty of the deviations, F and standard deviations.
    They are NaN unless it was made with `measure_curvature`.
    """
    return _with_errors(estimator, observations, fitted, derived).errors[0]


class _Errors(NamedTuple):
    """Each is a pair: for the `derived` values, and for those that the fit has `stated`.

    Attributes:
        widened: The errors that intervals use.
        free: Which parameters were taken as uncertain.
    """

    values: Any
    errors: Any
    widened: Any
    free: jax.Array


@compiled
def _with_errors(
    estimator: Any, observations: Observations, fitted: Fit, derived: Callable[..., Any]
) -> _Errors:
    estimator.require("curvature")
    check_structure(estimator.stock, observations, batched=False)
    objective = estimator.objective(observations)
    hessian, free, scale = scaled_hessian(estimator, observations, fitted, at_zero=True)
    factor = jnp.linalg.cholesky(hessian)
    if any(map(can_be_zero, fitted.names)):
        inside = free & ~is_held(fitted)
        is_usable = jnp.isfinite(factor).all()
        factor = jnp.where(is_usable, factor, jnp.linalg.cholesky(holding(hessian, inside)))
        free = jnp.where(is_usable, free, inside)

    def quantities(vector: jax.Array) -> Any:
        model, history, stated = objective.population(vector)
        return derived(model, history), stated

    values, pull_back = jax.vjp(quantities, fitted.vector)
    flat, rebuild = ravel_pytree(values)
    jacobian = jax.lax.map(lambda row: pull_back(rebuild(row))[0], jnp.eye(flat.size))
    jacobian = jnp.where(free[None, :], jacobian * scale[None, :], 0.0)
    whitened = jax.scipy.linalg.solve_triangular(factor, jacobian.T, lower=True)
    errors, widened = (
        rebuild(jnp.where(fitted.converged, jnp.linalg.norm(part, axis=0), jnp.nan))
        for part in (whitened, whitened * widening(fitted)[:, None])
    )
    sds = {name: errors[1][name] for name in fitted.standard_deviations}
    return _Errors(values, errors, (widened[0], widened[1] | sds), free)


def widening(fitted: Fit) -> np.ndarray:
    """For intervals, a multiplier on each of the independent steps that a Cholesky factor gives.

    Estimated standard deviations cost precision twice. Their error passes to the estimate, which
    the delta method counts. And the rest of the variance is worked out as if they were right, which
    in a linear mixed model understates it by the same amount again. They come last in the vector,
    so their steps hold just that amount.
    """
    return np.where(np.isin(fitted.names, list(fitted.standard_deviations)), np.sqrt(2), 1.0)


@compiled
def scaled_hessian(
    estimator: Any, observations: Observations, fitted: Fit, at_zero: bool = False
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The exact Hessian in units of each parameter's scale, which are free, and those scales.

    `at_zero` is as for `on_free`.
    """
    objective = estimator.objective(observations)
    box = objective.box(fitted.vector)

    def column(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(jax.grad(objective), (fitted.vector,), (direction,))

    gradients, hessian = jax.lax.map(column, jnp.eye(box.scale.size))
    slope, curvature = estimator.added_derivatives(observations, fitted.correction)
    return on_free(fitted, box, gradients[0] + slope, hessian + curvature, at_zero)


def on_free(fitted: Fit, box: Box, gradient: Any, hessian: Any, at_zero: bool) -> tuple[Any, ...]:
    """`scaled_hessian` from the objective's derivatives, in NumPy or JAX.

    Parameters that are fixed or on a bound get rows of the identity. With `at_zero`, an Md on its
    lower bound does not. The data may well allow a larger one, and with it a much larger R0. The
    objective's slope there counts as the curvature that would end a 95% interval at the same place.
    """
    module = numpy_for(gradient, hessian)
    is_strength = np.array([at_zero and can_be_zero(name) for name in fitted.names])
    freed = is_strength & fitted.on_bound & (gradient >= 0)
    hessian = hessian + module.diag(module.where(freed, 2 * gradient / Z_95, 0.0) ** 2)
    free = ~box.fixed & (~is_held(fitted) | freed)
    return holding(hessian * module.outer(box.scale, box.scale), free), free, box.scale


def holding(hessian: Any, free: Any) -> Any:
    """With rows of the identity for the parameters that are not `free`."""
    module = numpy_for(hessian, free)
    return module.where(free[:, None] & free[None, :], hessian, np.eye(free.size))


def standard_errors(estimator: Any, observations: Observations, fitted: Fit) -> pd.DataFrame:
    """Estimates and standard errors of the leading parameters, and of SSB, recruits and F by year.

    The columns are `quantity`, `year`, `estimate` and `se`. A Laplace fit adds its standard
    deviations. A parameter on a bound has no standard error, unless it is an Md at zero.

    Raises:
        InputError: If the fit did not converge, or the data cannot separate its parameters.
    """
    found = _with_errors(estimator, observations, fitted, standard_quantities)
    errors = found.errors[0] | found.errors[1]
    if not fitted.converged:
        raise InputError(f"no standard errors: the fit's status is {fitted.table().status[0]}")
    estimator.check_for("curvature")
    if np.isnan(errors["ssb_unfished"]):
        raise InputError(
            "no standard errors: the Hessian is not positive definite, so the data cannot "
            "separate some parameters. Fix one, or give it a prior"
        )
    bounded = np.array(fitted.names)[fitted.on_bound & ~np.asarray(found.free)]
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
    """As `Estimator.intervals`. A parameter that is taken as known on its bound has none."""
    *pairs, free = _with_errors(estimator, observations, fitted, derived)
    (estimates, errors, widened), result = (own | stated for own, stated in pairs), {}
    for name, estimate in estimates.items():
        error, reach = errors[name], Z_95 * widened[name] * jnp.array([-1.0, 1.0])
        if name in fitted.names:
            is_known = (fitted.on_bound & ~free)[fitted.names.index(name)]
            error, reach = (jnp.where(is_known, jnp.nan, part) for part in (error, reach))
        ends = estimate + reach if can_be_zero(name) else estimate * jnp.exp(reach / estimate)
        result[name] = jnp.append(error, ends)
    return result


def is_unlimited(names: Sequence[str], vector: Any) -> Any:
    """Flags a compensation ratio that has run so high that recruitment is all but constant."""
    flags = (np.array(names) == "CR").reshape((1,) * (vector.ndim - 1) + (-1,))
    return flags & (vector > np.log(_UNLIMITED_COMPENSATION))


def is_held(fitted: Fit) -> Any:
    """The parameters that a bound stops. One that has only run off still has a curvature."""
    return fitted.on_bound & ~is_unlimited(fitted.names, fitted.vector)


def can_be_zero(name: str) -> bool:
    """Md can, so its interval is symmetric. Those of other quantities are so on the log scale."""
    return name.startswith("Md")


@compiled
def scale_at(estimator: Any, observations: Observations, vector: Any) -> Any:
    """A sizeable change in each parameter, near `vector`."""
    return estimator.objective(observations).box(vector).scale
