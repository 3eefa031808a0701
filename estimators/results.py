"""The outcome of a fit."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Self

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from estimators.optimisers.interface import Status
from estimators.optimisers.quadratic import Correction
from estimators.roles import Role, has_run_off
from operating_models import History, OperatingModel, Stock, select
from operating_models.engine.batching import put
from operating_models.quantities import directed_f, mean_f

# Objectives that differ by less are of one minimum, and by more than the second clearly are not.
SAME_MINIMUM, OTHER_MINIMUM = 1e-3, 1e-2
SAME_SIZE = 0.02  # a share of R0 or SSB, within which two fits tell the same story
_LOW_COMPENSATION = 1.1  # a compensation ratio on a bound below this is on its lower one


class Fit(eqx.Module):
    """One fit, or several along a leading axis. Check `status` before using any estimate.

    Attributes:
        model: The estimates of the leading parameters, usable as an operating model.
        history: The estimated population, with its F and fitted catches.
        objective: The negative log posterior at the estimates, less constants. For a Laplace fit
            it is the marginal one.
        components: The terms that sum to `objective`.
        parameter_count: How many were estimated, catchabilities included, and not those
            integrated out.
        status: A `Status` code.
        largest_gradient: The largest component of the scaled, projected gradient.
        evaluations: Of the objective and its gradient, in the search.
        vector: The estimates as the optimiser saw them, in the order of `names`.
        on_bound: Which of those ended on a bound, or ran off towards a limit. Fixed parameters are
            not counted.
        roles: What each of those is to the stock. If there are none, all are `Role.REAL`.
        standard_deviations: Those that are parameters of the fit, by name.
        quantities: Any others that the estimator states itself, by name. In a study they take the
            place of those that follow from `model` and `history`.
        message: Why the fit failed, from an estimator that says. Compiled code cannot take text,
            so give it `without_text()`.
        correction: How the log determinant of a Laplace fit varies about the estimates.
    """

    model: OperatingModel
    history: History
    recruitment_deviations: Float[Array, "*replicate year"]
    objective: Float[Array, "*replicate"]
    components: dict[str, Float[Array, "*replicate"]]
    parameter_count: Int[Array, "*replicate"]
    status: Int[Array, "*replicate"]
    largest_gradient: Float[Array, "*replicate"]
    evaluations: Int[Array, "*replicate"]
    vector: Float[Array, "*replicate parameter"]
    on_bound: Bool[Array, "*replicate parameter"]
    names: tuple[str, ...] = eqx.field(static=True)
    roles: tuple[Role, ...] = eqx.field(default=(), static=True, kw_only=True)
    standard_deviations: dict[str, Float[Array, "*replicate"]] = eqx.field(
        default_factory=dict, kw_only=True
    )
    quantities: dict[str, Float[Array, "*replicate"]] = eqx.field(
        default_factory=dict, kw_only=True
    )
    message: np.ndarray | None = eqx.field(default=None, kw_only=True)
    correction: Correction | None = eqx.field(default=None, kw_only=True)

    @property
    def converged(self) -> Bool[Array, "*replicate"]:
        """Whether the projected gradient, or the Newton decrement, is small at a finite optimum."""
        return self.status == Status.CONVERGED.value

    @property
    def is_unset(self) -> Bool[Array, "*replicate"]:
        """Whether a bound, and not the data, sets the size or the productivity of the stock.

        A compensation ratio at its upper limit does not count, since recruitment is then constant.
        """
        shape = self.on_bound.shape
        sets_curve = np.broadcast_to(self.has_role(Role.UNFISHED_RECRUITS, Role.GROWTH_RATE), shape)
        is_compensation = np.broadcast_to(self.has_role(Role.COMPENSATION), shape)
        is_low = is_compensation & (self.vector < np.log(_LOW_COMPENSATION))
        return (self.on_bound & (sets_curve | is_low)).any(axis=-1)

    @property
    def stopped_by_bound(self) -> Bool[Array, "*replicate parameter"]:
        """Flag the parameters that ended on a bound.

        Unlike `on_bound`, it leaves out a compensation ratio so high that recruitment is all but
        constant, since that still has a curvature.
        """
        return self.on_bound & ~has_run_off(self._every_role, self.vector)

    def has_role(self, *roles: Role) -> Bool[np.ndarray, " parameter"]:
        """Flag the entries of the vector that have any of these roles."""
        return np.array([role in roles for role in self._every_role], bool)

    def role_of(self, name: str) -> Role:
        """Return the role of a parameter. Any other quantity, such as SSB, is taken as positive."""
        return self._every_role[self.names.index(name)] if name in self.names else Role.POSITIVE

    @property
    def _every_role(self) -> tuple[Role, ...]:
        return self.roles or (Role.REAL,) * len(self.names)

    @property
    def aic(self) -> Float[Array, "*replicate"]:
        """Twice the objective plus twice the parameters.

        Constants are left out, so compare it only between fits with the same data and likelihood.
        """
        return 2 * self.objective + 2 * self.parameter_count.astype(float)

    @property
    def stated(self) -> dict[str, Float[Array, "*replicate"]]:
        """What the fit gives beside its model and history: standard deviations and `quantities`."""
        return self.standard_deviations | self.quantities

    def reported_parameters(self) -> dict[str, float]:
        """Return the estimates of one fit that are both in its tables and in its vector."""
        reported = self.model.parameters() | self.stated
        return {name: float(value) for name, value in reported.items() if name in self.names}

    def without_text(self) -> Self:
        """Return the fit without `message` and `quantities`, whose names can differ by batch."""
        return dataclasses.replace(self, message=None, quantities={})

    def table(self) -> pd.DataFrame:
        """Return a row for each fit: how it ended, what is on a bound, and the main estimates."""
        names, estimates = np.array(self.names, str), self.model.parameters() | self.stated
        table = pd.DataFrame(
            {
                "status": [Status(code).name.lower() for code in np.ravel(self.status)],
                "on_bound": [", ".join(names[row]) for row in np.atleast_2d(self.on_bound)],
                "objective": np.ravel(self.objective),
                "aic": np.ravel(self.aic),
                "largest_gradient": np.ravel(self.largest_gradient),
                "evaluations": np.ravel(self.evaluations),
                **{name: np.ravel(values) for name, values in estimates.items()},
            }
        )
        text = {} if self.message is None else {"message": np.ravel(self.message)}
        return table.assign(**text).rename_axis("replicate")


def catchability_name(survey: str) -> str:
    """Return the name, in `Fit.quantities`, of the catchability of an absolute index."""
    return f"q_{survey}"


def extra_sd_name(survey: str) -> str:
    """Return the name, in `Fit.standard_deviations`, of the sd added to an index's errors."""
    return f"sd_extra_{survey}"


def is_better(new: Fit, old: Fit) -> np.ndarray:
    """Return whether the `new` fit has a lower objective, or an equal one and alone converged.

    A minimum is not the best if any search passed below it, even one that did not converge.
    """
    lower = np.isfinite(new.objective) & ~(new.objective >= old.objective - SAME_MINIMUM)
    return lower | (
        new.converged & ~old.converged & (new.objective <= old.objective + SAME_MINIMUM)
    )


def keep_lowest(fits: Fit, rows: np.ndarray, others: Iterable[Fit]) -> np.ndarray:
    """Replace some `rows` of a batch of `fits`, in place, wherever another search did better.

    Args:
        others: A batch of fits to just those rows, from each further start.

    Returns:
        A flag for each of the rows: it had converged at a higher minimum, with another SSB in some
        year.
    """
    was_converged, before, ssb = fits.converged[rows], fits.objective[rows], fits.history.ssb[rows]
    for other in others:
        better = is_better(other, select(fits, rows))
        put(fits, rows[better], select(other, better))
    moved = ~np.isclose(fits.history.ssb[rows], ssb, SAME_SIZE, 0, equal_nan=True).all(axis=1)
    return np.asarray(was_converged & moved & (fits.objective[rows] < before - OTHER_MINIMUM))


def yearly_series(
    stock: Stock, history: History, mean_f_ages: Sequence[int] | None = None
) -> dict[str, np.ndarray]:
    """Return a history's `ssb`, `recruits` and `f` by year.

    F is the directed fleets' total, or its mean from the first to the last of `mean_f_ages`.
    """
    fishing = directed_f(stock, np.asarray(history.fishing_mortality))
    if mean_f_ages is not None:
        first, last = (stock.ages.index(age) for age in mean_f_ages)
        fishing = np.asarray(mean_f(history.f_at_age, history.numbers, (first, last + 1)))
    return {"ssb": np.asarray(history.ssb), "recruits": np.asarray(history.recruits), "f": fishing}
