"""95% intervals for a fit, and draws of the populations that it allows."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from estimators import (
    CatchAtAge,
    Fit,
    StockReduction,
    VirtualPopulation,
    bootstrap,
    profile_interval,
    sample_posterior,
)
from estimators.catch_at_age.objective import Objective
from estimators.catch_at_age.uncertainty import scaled_hessian
from estimators.diagnostics.refits import sra_at
from experiments.commands.fit.status import StockStatus
from experiments.kinds.simulation.monte_carlo_error import Z_95
from operating_models import History, Observations, select
from operating_models.batching import map_replicates
from operating_models.conditioned import Draws
from operating_models.dynamics.interface import State, scan_years
from operating_models.stock import Schedule

_GRID = 128
_STEP = 1e-4


class Uncertainty(NamedTuple):
    """`lower` and `upper` are shaped like the estimates. All are None if they cannot be had."""

    lower: Any
    upper: Any
    draws: Draws | None
    problems: list[str]


def evaluated(status: StockStatus, fitted: Fit) -> dict[str, Any]:
    """The estimates, with any standard deviations among the single values."""
    estimates = jax.device_get(_evaluate(status, (fitted.model, fitted.history)))
    estimates["values"] |= fitted.standard_deviations
    return estimates


def own_draw(estimator: Any, data: Observations, fitted: Fit) -> Draws:
    """The estimates in the form of one draw."""
    if isinstance(estimator, CatchAtAge):
        return jax.device_get(_unpacked((estimator, data), fitted.vector))
    return _from_fits(fitted)


def uncertainty_of(
    estimator: Any, data: Observations, fitted: Fit, status: StockStatus, count: int, seed: int
) -> Uncertainty:
    """By the delta method, the bootstrap or the profile of R0, according to the model."""
    if isinstance(estimator, CatchAtAge):
        return _from_curvature(estimator, data, fitted, status, count, seed)
    if isinstance(estimator, VirtualPopulation):
        return _from_bootstrap(estimator, data, fitted, status, count, seed)
    return _from_profile(estimator, data, fitted, status, count, seed)


def posterior_uncertainty(
    case: tuple[CatchAtAge, Observations, Fit],
    sampler: Any,
    status: StockStatus,
    count: int,
    seed: int,
) -> Uncertainty:
    """From posterior sampling. The `count` draws that are kept are evenly spread over it."""
    chains = sample_posterior(*case, seed=seed, **dict(sampler))
    vectors = chains.vectors.reshape(-1, len(chains.names))
    values = map_replicates(_at_vector, (*case[:2], status), vectors)[0]
    kept = np.linspace(0, len(vectors) - 1, min(count, len(vectors))).astype(int)
    draws = map_replicates(_unpacked, case[:2], vectors[kept])
    return Uncertainty(*_central(values), draws, chains.problems())


def _central(values: Any) -> tuple[Any, Any]:
    lower, upper = (
        jax.tree.map(lambda part, level=level: np.quantile(part, level, axis=0), values)
        for level in (0.025, 0.975)
    )
    return lower, upper


def _from_curvature(
    estimator: CatchAtAge,
    data: Observations,
    fitted: Fit,
    status: StockStatus,
    count: int,
    seed: int,
) -> Uncertainty:
    hessian, free, scale = map(np.asarray, scaled_hessian(estimator, data, fitted))
    if not (np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0):
        problem = "There are no intervals, since the Hessian is not positive definite."
        return Uncertainty(None, None, None, [problem])
    # Independent steps of one standard deviation each. Differences along them give the delta
    # method, and compile in a tenth of the time that derivatives of the reference points take.
    steps = (np.linalg.inv(np.linalg.cholesky(hessian)) * scale * free)[free]
    ahead, behind = (
        map_replicates(_at_vector, (estimator, data, status), fitted.vector + size * steps)
        for size in (_STEP, -_STEP)
    )
    slopes, fish_slopes = jax.tree.map(lambda a, b: (a - b) / (2 * _STEP), ahead, behind)
    errors = jax.tree.map(lambda slope: np.linalg.norm(slope, axis=0), slopes)
    for name in errors["values"].keys() & set(np.array(fitted.names)[fitted.on_bound]):
        errors["values"][name] = np.nan
    estimates = evaluated(status, fitted)

    def end(sign: float) -> Any:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            ends = jax.tree.map(
                lambda value, error: (
                    value * np.exp(np.where(error == 0, 0, sign * Z_95 * error / value))
                ),
                estimates,
                errors,
            )
        for name in filter(lambda name: name.startswith("Md"), ends["values"]):
            ends["values"][name] = np.maximum(
                estimates["values"][name] + sign * Z_95 * errors["values"][name], 0
            )
        return ends

    normals = np.random.default_rng(seed).standard_normal((count, len(steps)))
    # Recruits and the first year's numbers are drawn themselves, not as deviations. The data fix
    # them, while R0, CR and the deviations make up for one another along a curved ridge that
    # normal draws would leave.
    fish = jax.tree.map(
        lambda logs, slope: np.exp(logs + np.tensordot(normals, slope, 1)),
        jax.device_get(_log_fish(fitted.model, fitted.history)),
        fish_slopes,
    )
    draws = map_replicates(_with_fish, (estimator, data), (fitted.vector + normals @ steps, fish))
    return Uncertainty(end(-1), end(1), draws, [])


def _from_bootstrap(
    estimator: VirtualPopulation,
    data: Observations,
    fitted: Fit,
    status: StockStatus,
    count: int,
    seed: int,
) -> Uncertainty:
    fits = bootstrap(estimator, data, fitted, count, seed=seed)
    good = np.flatnonzero(fits.converged)
    problems = [f"Only {len(good):,} of {count:,} bootstrap fits converged."] * (len(good) < count)
    if len(good) < count / 2:
        return Uncertainty(None, None, None, problems)
    fits = select(fits, good)
    values = map_replicates(_evaluate, status, (fits.model, fits.history))
    return Uncertainty(*_central(values), _from_fits(fits), problems)


def _from_profile(
    estimator: StockReduction,
    data: Observations,
    fitted: Any,
    status: StockStatus,
    count: int,
    seed: int,
) -> Uncertainty:
    interval = profile_interval(estimator, data, fitted)
    if not np.isfinite(interval.upper):
        return Uncertainty(
            None, None, None, ["There are no intervals, since the data set no upper limit to R0."]
        )
    grid = np.geomspace(float(interval.lower) * (1 + 1e-9), float(interval.upper), _GRID)
    fits = map_replicates(sra_at, (estimator, data), grid, vectorise=True)
    fits = select(fits, np.flatnonzero(fits.converged))
    values = map_replicates(_evaluate, status, (fits.model, fits.history))
    weights = np.exp(fits.objective.min() - fits.objective)
    chosen = np.random.default_rng(seed).choice(len(weights), count, p=weights / weights.sum())
    lower, upper = (
        jax.tree.map(lambda part, end=end: end(part, axis=0), values) for end in (np.min, np.max)
    )
    return Uncertainty(lower, upper, _from_fits(select(fits, chosen)), [])


def _from_fits(fits: Fit) -> Draws:
    return (
        fits.model,
        np.asarray(fits.history.fishing_mortality),
        np.exp(fits.recruitment_deviations),
    )


@eqx.filter_jit
def _evaluate(status: StockStatus, population: tuple[Any, Any]) -> dict[str, Any]:
    return status(*population)


@eqx.filter_jit
def _unpacked(shared: tuple[CatchAtAge, Observations], vector: Any) -> tuple[Any, Any, Any]:
    layout = Objective(*shared).layout
    box = layout.box(vector)
    estimates = layout.unpack(vector.clip(box.lower, box.upper))
    return estimates.model, estimates.fishing_mortality, estimates.multipliers(shared[0])


def _with_fish(shared: tuple[CatchAtAge, Observations], draw: Any) -> tuple[Any, Any, Any]:
    """The population of a vector, with the multipliers that give it the drawn recruits."""
    vector, (recruits, numbers) = draw
    model, fishing, _ = _unpacked(shared, vector)
    if numbers is not None:
        model = eqx.tree_at(lambda old: old.initial_numbers, model, numbers)
    schedule = model.applied_to(shared[0].stock).schedule()
    dynamics = model.dynamics(schedule.at(0))

    def one_year(state: State, year: Schedule, rates: Any, wanted: Any) -> tuple[State, Any]:
        multiplier = wanted / dynamics.step(state, year, rates, 1.0)[1].recruits
        return dynamics.step(state, year, rates, multiplier)[0], multiplier

    return model, fishing, scan_years(one_year, dynamics.initial, (schedule, fishing, recruits))[1]


def _log_fish(model: Any, history: History) -> Any:
    """Of each year's recruits, and of the first year's numbers unless the stock starts unfished."""
    fish = history.recruits, model.initial_numbers
    return jax.tree.map(lambda part: jnp.log(jnp.maximum(part, 1e-300)), fish)


def _at_vector(
    shared: tuple[CatchAtAge, Observations, StockStatus], vector: Any
) -> tuple[Any, Any]:
    estimator, data, status = shared
    objective = Objective(estimator, data)
    estimates = objective.layout.unpack(vector)
    history = objective.history(estimates)
    found = status(estimates.model, history)
    found |= {"values": found["values"] | estimates.standard_deviations}
    return found, _log_fish(estimates.model, history)
