"""Carrying a population forward under stated catches or fishing mortalities."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from operating_models import FutureRecruitment, History, InputError, OperatingModel, Stock
from operating_models.checks import Values, checked, checked_count, checked_number, position_of
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY, Removals
from operating_models.engine.compiling import compiled
from operating_models.future_stock import projected_schedules
from operating_models.history import by_year, checked_multipliers
from operating_models.stock import span


def project(
    stock: Stock,
    model: OperatingModel,
    history: History,
    years: int,
    *,
    catch: Mapping[str, Values] | None = None,
    fishing_mortality: Mapping[str, Values] | None = None,
    recruitment_multipliers: Values | None = None,
    max_fishing_mortality: ArrayLike = MAX_FISHING_MORTALITY,
    recruitment: FutureRecruitment | None = None,
) -> History:
    """Return the `years` after `history`, with the biology and selectivity of its last year.

    Every fleet needs either a catch or an F, as one number or one for each year. A pandas Series is
    read by its years. Works under `jit`, `vmap` and `grad`.

    Args:
        history: A simulation, a fit's `history`, or an earlier projection.
        catch: By fleet name, in the fleet's unit. What cannot be taken goes into `shortfall`.
        fishing_mortality: By fleet name, per year.
        recruitment_multipliers: `[year]`, on the stock-recruit curve. If None, they are the mean
            of `recruitment` in each year.
        recruitment: Such as `history.recruitment`. Recruits follow the curve if None.
    """
    model.check(stock)
    years = checked_count("years", years)
    if history.ssb.ndim != 1:
        raise InputError("history is a batch: project one replicate, or map over them")
    if (history.ages, history.groups) != (stock.ages, stock.groups):
        raise InputError("history has other ages or groups than the stock")
    catch, fishing_mortality = catch or {}, fishing_mortality or {}
    for name in (*catch, *fishing_mortality):
        position_of("fleet", name, stock.fleet_names)

    targets = []
    for name in stock.fleet_names:
        if (name in catch) == (name in fishing_mortality):
            raise InputError(f"fleet {name!r} needs one of catch and fishing_mortality")
        kind, given = (
            ("catch", catch) if name in catch else ("fishing_mortality", fishing_mortality)
        )
        targets.append(for_years(f"{kind} of {name!r}", given[name], history, years))

    recruitment = recruitment or FutureRecruitment.on_curve()
    return _project(
        stock,
        model,
        history,
        targets,
        np.array([name in catch for name in stock.fleet_names]),
        future_multipliers(
            recruitment,
            recruitment_multipliers,
            range(history.years.stop, history.years.stop + years),
        ),
        checked_number("max_fishing_mortality", max_fishing_mortality, above=0),
        recruitment,
    )


def future_multipliers(recruitment: FutureRecruitment, given: Values | None, years: range) -> Array:
    """Return the recruitment multipliers `given` for the `years`, or else the expected ones."""
    if given is None:
        return recruitment.expected(1 + np.arange(len(years)))
    return checked_multipliers(given, years)


def for_years(name: str, values: Values, history: History, years: int) -> Array:
    """Return one number, or one for each of the `years` after `history`. Refuse anything else."""
    future = range(history.years.stop, history.years.stop + checked_count("years", years))
    return checked_yearly(name, values, future)


def checked_yearly(name: str, values: Values, years: range) -> Any:
    """Return one non-negative number, or one for each of `years`. Refuse anything else."""
    array = checked(name, by_year(name, values, years), at_least=0)
    if array.shape not in ((), (len(years),)):
        raise InputError(f"{name} must be one number, or one for each year of {span(years)}")
    return array


@compiled
def _project(
    stock: Stock,
    model: OperatingModel,
    history: History,
    targets: list[Array],
    is_catch: np.ndarray,
    multipliers: Array,
    cap: Array,
    recruitment: FutureRecruitment,
) -> History:
    """Run the years. Each fleet's target is a catch where `is_catch`, and otherwise an F."""
    years = len(multipliers)
    projected = range(history.years.stop, history.years.stop + years)
    unfished, future = projected_schedules(stock, model, projected)
    dynamics = model.dynamics(unfished)
    target = jnp.stack([jnp.broadcast_to(values, years) for values in targets], axis=1)
    removals = Removals(target, jnp.broadcast_to(is_catch, target.shape), jnp.full(years, cap))
    outcome = dynamics.run_removals(history.final_state, future, removals, multipliers)
    path = History.of(stock, projected, outcome)
    return path.with_future_recruitment(dynamics, future.at(-1), recruitment.after(multipliers[-1]))
