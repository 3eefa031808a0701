"""Finding the best R0, which often lies on the edge where the catch can only just be taken.

More recruits never make a catch harder to take, so the possible values of R0 are all those above
one edge. Bisection finds it to rounding error. Just above it the objective changes fastest, so a
grid that crowds towards the edge picks the lowest valley, golden section narrows it, and a secant
step on the exact slope finishes.
"""

from statistics import NormalDist
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Scalar

from estimators.data_checks import check_structure
from estimators.optimisers.interface import Status
from estimators.results import Fit
from estimators.roles import Role
from estimators.starting_size import recruits_for_catch
from estimators.stock_reduction.assumptions import StockReductionAssumptions
from estimators.stock_reduction.objective import StockReductionObjective
from operating_models import Observations
from operating_models.benchmarks.yields import slope_of
from operating_models.checks import checked_number
from operating_models.engine.compiling import compiled
from operating_models.engine.roots import narrow

GRID = np.concatenate([[0.0], np.geomspace(1e-12, 1, 31)])  # shares of the range above the edge
SEARCH_RANGE = (-1.0, 14.0)  # of log R0, around the size that the catches suggest
EDGE_HALVINGS = 44
GOLDEN_STEPS = 24
_GOLDEN = (3 - np.sqrt(5)) / 2
_GRADIENT_TOLERANCE = 1e-3
_FLAT = 1e-6
_PINNED = 1e-10  # of log R0


class StockReductionFit(Fit):
    """A `Fit` whose `vector` holds log R0. On the edge, `on_bound` is true.

    Attributes:
        at_edge: The estimate is the least R0 that can supply the catches. The data then favour a
            still smaller stock, and the curvature of the likelihood says nothing of its error.
        least_recruits: That least R0, wherever the estimate lies.
        catchability: By survey.
    """

    at_edge: Bool[Array, "*replicate"]
    least_recruits: Float[Array, "*replicate"]
    catchability: dict[str, Float[Array, "*replicate"]]

    @property
    def is_unset(self) -> Bool[Array, "*replicate"]:
        """Whether a bound sets R0. On the edge it is the catches that do, which does not count."""
        return super().is_unset & ~self.at_edge

    def table(self) -> pd.DataFrame:
        """Return the usual table, with `at_edge` and the year and fleet of the hardest harvest."""
        fishing = np.reshape(self.history.fishing_mortality, (np.size(self.status), -1))
        year, fleet = np.divmod(fishing.argmax(axis=1), len(self.history.fleets))
        known = np.isfinite(fishing).all(axis=1)
        return (
            super()
            .table()
            .assign(
                at_edge=np.ravel(self.at_edge),
                hardest_year=pd.Series(self.history.years[0] + year, dtype="Int64").where(known),
                hardest_fleet=np.where(known, np.array(self.history.fleets)[fleet], ""),
            )
        )


class ProfileInterval(eqx.Module):
    """The values of R0 around the estimate that a likelihood-ratio test would not reject.

    Attributes:
        lower: Never below the least R0 that can supply the catches.
        upper: Infinite where the data do not rule out a stock of any size.
    """

    lower: Float[Array, "*replicate"]
    upper: Float[Array, "*replicate"]


class _Valley(NamedTuple):
    """The lowest valley of the objective: a narrow bracket of log R0, and the slope at each end."""

    ends: Float[Array, " two"]
    left_slope: Scalar
    right_slope: Scalar

    def bottom(self, lower: Scalar) -> Scalar:
        """Return the log R0 at which the slope, taken as linear between the ends, is zero."""
        ends, left, right = self
        share = jnp.where(left >= 0, 0.0, jnp.where(right <= 0, 1.0, left / (left - right)))
        log_r0 = jnp.where(share == 1, ends[1], ends[0] + share * (ends[1] - ends[0]))
        # So near the `lower` limit, values differ only by rounding, and the slope must decide.
        return jnp.where((left >= 0) & (log_r0 - lower < _PINNED), lower, log_r0)

    def scaled_gradient(self, slope: Scalar) -> Scalar:
        """Return the size of a slope per standard error of log R0, for judging convergence.

        Near the edge a valley can be so narrow that the plain slope is large even at its bottom.
        """
        ends, left, right = self
        width = ends[1] - ends[0]
        curvature = jnp.fmax((right - left) / width, 1.0)
        is_pinned = (left <= 0) & (right >= 0) & (width < _PINNED)
        return jnp.where(is_pinned, 0.0, jnp.abs(slope) / jnp.sqrt(curvature))


def fit_stock_reduction(
    estimator: StockReductionAssumptions, observations: Observations
) -> StockReductionFit:
    """Return the fit to one data set. Bad values give a status, never an error."""
    objective = StockReductionObjective(estimator, observations)
    least, largest = _search_range(objective)
    edge = narrow(objective.falls_short, least, largest, EDGE_HALVINGS)[1]
    floor, ceiling = map(jnp.log, estimator.unfished_recruits.bounds(0.0))
    lower = jnp.clip(edge, floor, ceiling)
    upper = jnp.where(jnp.isfinite(ceiling), ceiling, jnp.maximum(largest, lower + 1))

    grid = jnp.where(GRID == 1, upper, lower + (upper - lower) * GRID)
    values = jax.lax.map(lambda x: objective(x), grid)
    best = jnp.argmin(values)
    around = grid[jnp.maximum(best - 1, 0)], grid[jnp.minimum(best + 1, grid.size - 1)]
    ends = jnp.stack(_golden_section(objective, *around, grid[best], values[best]))
    slope = jax.jit(slope_of(objective))
    valley = _Valley(ends, *jax.lax.map(slope, ends))
    log_r0 = valley.bottom(lower)
    on_end = (log_r0 == lower) | (log_r0 == upper)

    finite = ~jnp.any(jnp.isnan(values)) & jnp.isfinite(values[best])
    finite &= jnp.all(jnp.isfinite(objective.removals.target))
    log_r0 = jnp.where(finite, log_r0, jnp.nan)
    history = objective.history(log_r0)
    components = objective.components(log_r0, history)
    value = sum(components.values(), jnp.zeros(()))
    fixed, infeasible = floor == ceiling, jnp.any(history.shortfall > 0)
    gradient = jnp.where(on_end, 0.0, valley.scaled_gradient(slope(log_r0)))
    unlimited = jnp.isinf(ceiling) & (values[-1] <= value + _FLAT)
    unlimited |= (lower < upper) & (values.max() <= value + _FLAT)
    failures = {
        Status.NOT_FINITE.value: ~finite,
        Status.INFEASIBLE.value: infeasible,
        Status.DIVERGED.value: unlimited,
        Status.STALLED.value: ~(gradient <= _GRADIENT_TOLERANCE),
    }
    status = jnp.select(list(failures.values()), list(failures), Status.CONVERGED.value)
    estimated = finite & ~fixed & ~unlimited
    return StockReductionFit(
        model=estimator.model.with_recruits(jnp.exp(log_r0)),
        history=history,
        recruitment_deviations=jnp.log(estimator.recruitment_multipliers),
        objective=value,
        components=components,
        parameter_count=jnp.where(fixed, 0, 1) + len(objective.indices),
        status=status.astype(jnp.int32),
        largest_gradient=gradient,
        evaluations=EDGE_HALVINGS + GRID.size + jnp.asarray(GOLDEN_STEPS),
        vector=log_r0[None],
        on_bound=(estimated & on_end)[None],
        names=("R0",),
        roles=(Role.UNFISHED_RECRUITS,),
        at_edge=estimated & ~infeasible & (log_r0 == edge),
        least_recruits=jnp.where(finite, jnp.exp(edge), jnp.nan),
        catchability=objective.catchability(history),
    )


def profile_interval(
    estimator: StockReductionAssumptions,
    observations: Observations,
    fitted: StockReductionFit,
    level: float = 0.95,
) -> ProfileInterval:
    """Return a profile-likelihood interval for R0, with catchabilities re-estimated at every value.

    It holds on the edge too, where it is one-sided and so covers more than `level`. It counts no
    error in steepness, mortality or recruitment. Both ends are NaN if the fit did not converge.
    Works under `jit` and `vmap`.
    """
    check_structure(estimator.stock, observations, batched=False)
    level = float(checked_number("level", level, above=0, below=1))
    return _profile(estimator, observations, fitted, NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2)


@compiled
def _profile(
    estimator: StockReductionAssumptions,
    observations: Observations,
    fitted: StockReductionFit,
    rise: float,
) -> ProfileInterval:
    """Return the range of R0 over which the objective is within `rise` of its minimum."""
    objective, best = StockReductionObjective(estimator, observations), fitted.vector[0]
    floor, ceiling = map(jnp.log, estimator.unfished_recruits.bounds(0.0))
    largest = jnp.where(jnp.isfinite(ceiling), ceiling, _search_range(objective)[1])
    ends = jnp.stack([jnp.maximum(jnp.log(fitted.least_recruits), floor), largest])

    def reach(end: Scalar) -> Scalar:
        """Return the furthest share of the way to `end` that is accepted, even past a ridge."""

        def accepted(share: Scalar) -> Bool[Array, ""]:
            return objective(best + share * (end - best)) <= fitted.objective + rise

        shares = jnp.asarray(GRID)
        last = jnp.max(jnp.where(jax.lax.map(accepted, shares), jnp.arange(GRID.size), 0))
        return narrow(accepted, shares[last], shares[jnp.minimum(last + 1, GRID.size - 1)])[0]

    shares = jax.lax.map(reach, ends)
    lower, upper = jnp.exp(best + shares * (ends - best))
    upper = jnp.where((shares[1] == 1) & jnp.isinf(ceiling), jnp.inf, upper)
    return ProfileInterval(*(jnp.where(fitted.converged, end, jnp.nan) for end in (lower, upper)))


def _golden_section(objective: StockReductionObjective, *start: Scalar) -> tuple[Scalar, Scalar]:
    """Narrow a bracket of a minimum in log R0, and return its two ends.

    Args:
        start: The two ends, the best point between them, and the objective there.
    """

    def improve(_: int, carry: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
        left, right, best, value = carry
        trial = best + _GOLDEN * (jnp.where(right - best > best - left, right, left) - best)
        new = objective(trial)
        best, worse = jnp.where(new < value, trial, best), jnp.where(new < value, best, trial)
        left, right = jnp.where(worse < best, worse, left), jnp.where(worse > best, worse, right)
        return left, right, best, jnp.minimum(new, value)

    return jax.lax.fori_loop(0, GOLDEN_STEPS, improve, start)[:2]


def _search_range(objective: StockReductionObjective) -> tuple[Scalar, Scalar]:
    """Return the least and the largest log R0 that a search looks at."""
    estimator = objective.estimator
    size = recruits_for_catch(
        estimator.model,
        objective.schedule,
        objective.removals.target,
        estimator.recruitment_multipliers,
    )
    return jnp.log(size) + SEARCH_RANGE[0], jnp.log(size) + SEARCH_RANGE[1]
