"""From any assessment's numbers and F at age to an operating model that repeats them exactly."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from operating_models.assessed.draws import Draws, history_of
from operating_models.assessed.recorded_monitoring import scatter_about
from operating_models.assessed.stock_data import Conditioned, StockData
from operating_models.checks import InputError, Values, checked
from operating_models.dynamics.instantaneous import InstantaneousModel
from operating_models.dynamics.interface import State, Year
from operating_models.engine.batching import map_replicates, select
from operating_models.engine.compiling import without_optimisation
from operating_models.history import History
from operating_models.stock import Stock

_SAMPLED = 50  # draws, whose scatter about the data gives the errors of observation


def conditioned_on_numbers(
    data: StockData, numbers: Values, f_at_age: Values
) -> tuple[StockData, Draws | None]:
    """Return the stock with a model that repeats the median numbers and F, and one for each draw.

    Args:
        numbers: On 1 January, `[year, age]` or `[draw, year, age]`.
        f_at_age: Of the same shape, or with a fleet axis before age.

    Returns:
        The `data` with the median's model and selectivity, and then the draws: each a model with
        its yearly F and recruitment multipliers. The draws are None if only one history is given.
    """
    fish, rates = np.asarray(numbers, float), np.asarray(f_at_age, float)
    if rates.ndim == fish.ndim:
        rates = rates[..., None, :]
    if fish.ndim == 2:
        fish, rates = fish[None], rates[None]

    def with_median_first(draws: np.ndarray) -> np.ndarray:
        return np.concatenate([np.median(draws, axis=0, keepdims=True), draws])

    batch = draws_from_numbers(data.stock, with_median_first(fish), with_median_first(rates))
    (model, fishing, multipliers), draws = select(batch, 0), select(batch, slice(1, None))
    with without_optimisation():
        histories = map_replicates(_history, data.stock, select(draws, slice(_SAMPLED)))
    survival = np.log(draws[0].survival_multipliers[:, :-1, 0])
    conditioned = Conditioned(
        model,
        fishing,
        multipliers,
        recruitment_sd=float(np.log(multipliers).std()),
        averaged_selectivity=True,
        errors=scatter_about(data, histories),
        survival_sd=tuple(np.sqrt(np.mean(survival**2, axis=(0, 1))).round(4).tolist()),
    )
    stock = data.stock.with_selectivity(model.selectivity)
    data = dataclasses.replace(data, stock=stock, conditioned=conditioned)
    return data, draws if len(fish) > 1 else None


def _history(stock: Stock, draw: Draws) -> History:
    return history_of(stock, draw, None)


def draws_from_numbers(stock: Stock, numbers: np.ndarray, f_at_age: np.ndarray) -> Draws:
    """Return, for each draw, a model with constant mean recruitment that repeats its history.

    Survival multipliers make up any gap between one year's survivors and the next year's numbers.

    Args:
        numbers: `[draw, year, age]` on 1 January, for a stock of one group.
        f_at_age: `[draw, year, fleet, age]`.
    """
    shape = len(stock.years), len(stock.fleets), len(stock.ages)
    numbers, f_at_age = checked("numbers", numbers, above=0), checked("F", f_at_age, at_least=0)
    if len(stock.groups) > 1:
        raise InputError("numbers and F at age can describe only a stock of one group")
    if numbers.shape[1:] != shape[::2] or f_at_age.shape != (len(numbers), *shape):
        raise InputError(
            f"numbers and F need {shape[0]} years and {shape[2]} ages, and F {shape[1]} fleets"
        )
    with without_optimisation():
        return map_replicates(_repeat_draw, stock, (numbers[:, :, None], f_at_age[:, :, :, None]))


def _repeat_draw(stock: Stock, at_age: tuple[Array, Array]) -> Draws:
    """Return the model, F and multipliers that repeat one draw's numbers and F `at_age`."""
    numbers, f_at_age = at_age
    following, record, selectivity = years_from(stock, slice(None), numbers, f_at_age)
    survival, level = numbers[1:, :, 1:] / following.survivors[:-1], record.recruits.mean()
    model = InstantaneousModel(
        level,
        curve="constant",
        initial_numbers=numbers[0, :, 1:],
        selectivity=selectivity,
        survival_multipliers=jnp.pad(survival, ((0, 1), (0, 0), (0, 0)), constant_values=1.0),
    )
    return model, record.fishing_mortality, record.recruits / level


def years_from(
    stock: Stock,
    rows: slice,
    numbers: Float[Array, "year group age"],
    f_at_age: Float[Array, "year fleet group age"],
    peak: ArrayLike = 1.0,
    density_dependence: Mapping[int, ArrayLike] | None = None,
) -> tuple[State, Year, dict[str, Array]]:
    """Project each year in `rows` one year ahead, from its own numbers and F at age.

    Args:
        rows: The positions, among the stock's years, of those that `numbers` and `f_at_age` have.
        peak: The highest selectivity. Each fleet's F is its highest F at any age, over this.
        density_dependence: By age, as for `InstantaneousModel`.

    Returns:
        The state at the end of each year, which has its survivors. Then the record of each year,
        with its catches and SSB. Last, by the name of each fleet, the selectivity in all the
        stock's years that gives that F at age.
    """
    apical, selectivity = f_at_age.max(axis=(2, 3)) / peak, {}
    for number, fleet in enumerate(stock.fleets):
        dying = (fleet.retention + (1 - fleet.retention) * fleet.discard_mortality)[rows]
        scale = dying * apical[:, number, None, None]
        implied = jnp.where(
            scale > 0,
            f_at_age[:, number] / jnp.where(scale > 0, scale, 1.0),
            fleet.selectivity[rows],
        )
        selectivity[fleet.name] = jnp.asarray(fleet.selectivity).at[rows].set(implied)

    schedule = stock.with_selectivity(selectivity).schedule().at(rows)
    model = InstantaneousModel(1.0, curve="constant", density_dependence=density_dependence)
    dynamics = model.dynamics(schedule.at(0))
    recruits = numbers[..., 0].sum(axis=1, keepdims=True)
    shares = jnp.where(recruits > 0, numbers[..., 0] / recruits, schedule.recruitment_share)
    following, record = jax.vmap(lambda *year: dynamics.step(*year))(
        State(numbers[..., 1:], jnp.zeros((len(numbers), stock.ages[0]))),
        dataclasses.replace(schedule, recruitment_share=shares),
        apical,
        recruits[:, 0],
    )
    return following, record, selectivity
