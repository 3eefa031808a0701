"""Standard errors by the delta method."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree, Scalar

from estimators.data_checks import check_structure
from estimators.features import Derived
from estimators.optimisers.interface import Vector
from estimators.results import Fit
from estimators.roles import Role
from estimators.smooth.hessians import Z_95, identity_where_held, reduced_hessian
from operating_models import History, InputError, Observations, OperatingModel
from operating_models.engine.compiling import compiled

if TYPE_CHECKING:
    from estimators.smooth.interface import SmoothEstimator

DerivedArrays = Callable[[OperatingModel, History], PyTree[Array]]


class _Quantities(NamedTuple):
    """A number for each quantity of a fit, such as its estimate or its standard error.

    Attributes:
        derived: For those computed from the model and the history.
        stated: For those that the estimator gives beside them, such as a catchability.
    """

    derived: PyTree[Array]
    stated: dict[str, Scalar]

    def by_name(self) -> dict[str, Array]:
        """Return both in one table, where `derived` is a table too."""
        return self.derived | self.stated


class _Errors(NamedTuple):
    """Estimates and their standard errors.

    Attributes:
        widened: The errors that intervals use, which allow for estimated sds: see `widening`.
        free: Which parameters were taken as uncertain.
    """

    estimates: _Quantities
    errors: _Quantities
    widened: _Quantities
    free: Bool[Array, " parameter"]


def delta_method(
    estimator: SmoothEstimator, observations: Observations, fitted: Fit, derived: DerivedArrays
) -> PyTree[Array]:
    """Standard errors of the arrays `derived(model, history)`, in the same structure.

    They come from the exact Hessian of the objective. An Md that is on its bound of zero stays
    uncertain. Other parameters on a bound are treated as known, so the errors are then too small.
    All are NaN if the fit did not converge or its Hessian is not positive definite. Works under
    `jit` and `vmap`.

    For a Laplace fit they include the uncertainty of the deviations, F and standard deviations.
    They are NaN unless it was made with `measure_curvature`.
    """
    return _with_errors(estimator, observations, fitted, derived).errors.derived


def standard_errors(
    estimator: SmoothEstimator, observations: Observations, fitted: Fit
) -> pd.DataFrame:
    """Estimates and standard errors of the leading parameters, and of SSB, recruits and F by year.

    The columns are `quantity`, `year`, `estimate` and `se`. A Laplace fit adds its standard
    deviations. A parameter on a bound has no standard error, unless it is an Md at zero.

    Raises:
        InputError: If the fit did not converge, or the data cannot separate its parameters.
    """
    result = _with_errors(estimator, observations, fitted, standard_quantities)
    errors = result.errors.by_name()
    if not fitted.converged:
        raise InputError(f"no standard errors: the fit's status is {fitted.table().status[0]}")
    estimator.check_for("curvature")
    if np.isnan(errors["ssb_unfished"]):
        raise InputError(
            "no standard errors: the Hessian is not positive definite, so the data cannot "
            "separate some parameters. Fix one, or give it a prior"
        )
    bounded = np.array(fitted.names)[fitted.on_bound & ~np.asarray(result.free)]
    rows, quantities = [], standard_quantities(fitted.model, fitted.history)
    for name, values in (quantities | fitted.stated).items():
        years = fitted.history.years if np.ndim(values) else [None]
        spread = np.nan * errors[name] if name in bounded else errors[name]
        rows += [
            (name, *row) for row in zip(years, np.ravel(values), np.ravel(spread), strict=True)
        ]
    table = pd.DataFrame(rows, columns=["quantity", "year", "estimate", "se"])
    return table.astype({"year": "Int64"})


def standard_quantities(model: OperatingModel, history: History) -> dict[str, Array]:
    """Return the leading parameters, unfished SSB, and SSB, recruits and F by year."""
    return {
        **model.parameters(),
        "ssb_unfished": history.unfished_ssb,
        "ssb": history.ssb,
        "recruits": history.recruits,
        **{f"f_{name}": history.fishing_mortality[:, i] for i, name in enumerate(history.fleets)},
    }


def delta_intervals(
    estimator: SmoothEstimator, observations: Observations, fitted: Fit, derived: Derived
) -> dict[str, Array]:
    """Return `[standard error, lower, upper]` of each quantity, for its 95% interval.

    An interval is symmetric on the log scale, unless its parameter can be zero or negative. A
    parameter that is taken as known on its bound has NaN for all three.
    """
    result = _with_errors(estimator, observations, fitted, derived)
    errors, widened, intervals = result.errors.by_name(), result.widened.by_name(), {}
    for name, estimate in result.estimates.by_name().items():
        error, reach = errors[name], Z_95 * widened[name] * jnp.array([-1.0, 1.0])
        if name in fitted.names:
            is_known = (fitted.on_bound & ~result.free)[fitted.names.index(name)]
            error, reach = jnp.where(is_known, jnp.nan, error), jnp.where(is_known, jnp.nan, reach)
        is_log = fitted.role_of(name).is_log
        ends = estimate * jnp.exp(reach / estimate) if is_log else estimate + reach
        intervals[name] = jnp.append(error, ends)
    return intervals


def widening(fitted: Fit) -> np.ndarray:
    """Return the multiplier, for intervals, on each independent step of a Cholesky factor.

    Estimated standard deviations cost precision twice. Their error passes to the estimate, which
    the delta method counts. And the rest of the variance is worked out as if they were right, which
    in a linear mixed model understates it by the same amount again. They come last in the vector,
    so their steps hold just that amount.
    """
    return np.where(fitted.has_role(Role.STANDARD_DEVIATION), np.sqrt(2), 1.0)


@compiled
def _with_errors(
    estimator: SmoothEstimator, observations: Observations, fitted: Fit, derived: DerivedArrays
) -> _Errors:
    """Apply the delta method: a quantity with gradient g has the variance `g' H^-1 g`."""
    estimator.require("curvature")
    check_structure(estimator.stock, observations, batched=False)
    objective = estimator.objective(observations)
    reduced = reduced_hessian(estimator, observations, fitted)
    (hessian, free, scale), places = reduced.hessian, reduced.places
    factor, is_free = jnp.linalg.cholesky(hessian), jnp.asarray(free)
    if Role.NON_NEGATIVE in fitted.roles:
        # If it is not positive definite with those free on their bound, hold them there.
        inside = is_free & ~fitted.stopped_by_bound[places]
        is_usable = jnp.isfinite(factor).all()
        held_factor = jnp.linalg.cholesky(identity_where_held(hessian, inside))
        factor = jnp.where(is_usable, factor, held_factor)
        is_free = jnp.where(is_usable, is_free, inside)

    def quantities(vector: Vector) -> _Quantities:
        population = objective.population(vector)
        return _Quantities(derived(population.model, population.history), population.stated)

    estimates, pull_back = jax.vjp(quantities, fitted.vector)
    flat, rebuild = ravel_pytree(estimates)
    jacobian = jax.lax.map(lambda row: pull_back(rebuild(row))[0], jnp.eye(flat.size))
    conditional = jnp.zeros(flat.size)
    if (solve := reduced.conditional_covariance) is not None and reduced.tangents is not None:
        conditional = jax.lax.map(lambda row: row @ solve(row), jacobian)
        jacobian = jacobian @ reduced.tangents.T
    jacobian = jnp.where(is_free[None, :], jacobian * scale[None, :], 0.0)
    whitened = jax.scipy.linalg.solve_triangular(factor, jacobian.T, lower=True)

    def errors_of(steps: Array) -> _Quantities:
        variances = conditional + jnp.sum(steps**2, axis=0)
        return rebuild(jnp.where(fitted.converged, jnp.sqrt(variances), jnp.nan))

    errors, widened = errors_of(whitened), errors_of(whitened * widening(fitted)[places, None])
    sds = {name: errors.stated[name] for name in fitted.standard_deviations}
    is_free = (~objective.box(fitted.vector).fixed).at[places].set(is_free)
    return _Errors(estimates, errors, widened._replace(stated=widened.stated | sds), is_free)
