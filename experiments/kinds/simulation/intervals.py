"""95% intervals for the quantities of one fit, as arrays of standard error, lower and upper."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from estimators import CatchAtAge, profile_interval
from estimators.catch_at_age.uncertainty import errors_with_sds
from experiments.kinds.simulation.monte_carlo_error import Z_95
from experiments.studies.evaluation import Evaluation
from operating_models import History, Observations, simulate

# Where the data set no upper limit to R0, other quantities are taken at this multiple of it.
_BOUNDLESS = 1e6


def intervals(shared: tuple[Any, Evaluation], item: tuple[Observations, Any]) -> dict[str, Array]:
    """By the delta method for a catch-at-age fit, and from the profile of R0 for an SRA."""
    (estimator, evaluation), (data, fitted) = shared, item

    def quantities(model: Any, history: History) -> dict[str, Array]:
        return evaluation(model, history, data.catch[-1]).quantities

    method = _from_curvature if isinstance(estimator, CatchAtAge) else _from_profile
    return method(estimator, data, fitted, quantities)


def _from_curvature(
    estimator: Any, data: Observations, fitted: Any, quantities: Any
) -> dict[str, Array]:
    errors, sd_errors = errors_with_sds(estimator, data, fitted, quantities)
    errors, result = errors | sd_errors, {}
    for name in filter(errors.__contains__, fitted.names):
        errors[name] = jnp.where(fitted.on_bound[fitted.names.index(name)], jnp.nan, errors[name])
    estimates = quantities(fitted.model, fitted.history) | fitted.standard_deviations
    for name, estimate in estimates.items():
        reach = Z_95 * errors[name] * jnp.array([-1.0, 1.0])
        # Md can be zero, so its interval is symmetric. The others are so on the log scale.
        ends = estimate + reach if name.startswith("Md") else estimate * jnp.exp(reach / estimate)
        result[name] = jnp.append(errors[name], ends)
    return result


def _from_profile(
    estimator: Any, data: Observations, fitted: Any, quantities: Any
) -> dict[str, Array]:
    profile, best = profile_interval(estimator, data, fitted), fitted.model.unfished_recruits

    def at(recruits: Array) -> dict[str, Array]:
        model = fitted.model.with_recruits(recruits)
        history = simulate(
            estimator.stock,
            model,
            catch=data.catch,
            recruitment_multipliers=estimator.recruitment_multipliers,
            max_fishing_mortality=estimator.max_fishing_mortality,
        )
        return quantities(model, history)

    values = jax.lax.map(
        at, jnp.stack([profile.lower, best, jnp.minimum(profile.upper, _BOUNDLESS * best)])
    )
    values["R0"] = jnp.stack([profile.lower, profile.upper])
    return {name: jnp.array([jnp.nan, part.min(), part.max()]) for name, part in values.items()}
