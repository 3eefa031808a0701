"""From estimated states to an operating model and its history, which the usual dynamics repeat.

The process errors of survival become the model's survival multipliers, and F at age becomes each
fleet's F and selectivity in each year.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from estimators.state_space.cohorts import Cohort
from estimators.state_space.curve import CurveFit, RecruitmentCurve, StockRecruitPairs
from estimators.state_space.design import Design, Values
from estimators.state_space.effects import Effects
from estimators.state_space.expected import cohorts_of, survivors_of
from operating_models import History, InstantaneousModel, State, Stock
from operating_models.assessed.at_age_history import years_from
from operating_models.schedule import Schedule


class Frame(eqx.Module):
    """What turns estimated states into a population, and is the same for all data sets of a batch.

    Attributes:
        stock: The estimator's stock, without its surveys. The model may cover only its later years.
        density_dependent_ages: The ages that have a density-dependent mortality, Md.
    """

    stock: Stock
    design: Design
    curve: CurveFit
    density_dependent_ages: tuple[int, ...] = eqx.field(static=True)


class Point(NamedTuple):
    """An estimate or a draw of the parameters and states, with what it needs of its data set.

    Attributes:
        year_count: The number of years up to the last that has any data.
        strength_unit: The unit of Md.
        is_open: 1, or 0 in a year when the fishery was closed.
        fleet_shares: Each fleet's share of F.
        curve_error: Two standard normals, for a draw of a curve that is fitted afterwards.
    """

    vector: Float[Values, " parameter"]
    states: Float[Values, "year state"]
    year_count: Int[Values, ""]
    strength_unit: Float[Values, ""]
    is_open: Float[Values, " year"]
    fleet_shares: Float[Values, "year fleet age"]
    curve_error: Float[Values, " 2"]


class EstimatedStates(NamedTuple):
    """An operating model and its history, which is NaN before the modelled years.

    Attributes:
        deviations: Each year's log recruits, less those of the model's stock-recruit curve.
        states: The log numbers and log F states of the modelled years, carried on past the last
            data.
        curve_on_bound: Whether a curve that was fitted afterwards ended on a bound.
    """

    model: InstantaneousModel
    history: History
    deviations: Float[Array, " year"]
    states: Float[Array, "year state"]
    curve_on_bound: Bool[Array, ""]


def population_at(frame: Frame, point: Point) -> EstimatedStates:
    """Return the population that one set of parameters and states describes. It can be traced."""
    stock, design = frame.stock, frame.design
    effects = Effects.of(design, point.vector, point)
    earlier_years = len(stock.years) - design.year_count
    states = _project_past_data(effects, point.states, point.year_count)
    cohorts = cohorts_of(effects, states)
    numbers, strengths = jnp.exp(cohorts.log_numbers)[:, None], _strengths(frame, cohorts)
    f_by_fleet = jnp.asarray(cohorts.fishing[:, None] * point.fleet_shares)[:, :, None]
    following, record, selectivity = years_from(
        stock, slice(earlier_years, None), numbers, f_by_fleet, 1.0, strengths
    )

    # The stock-recruit curve. Parents from before the first year are as the dynamics assume.
    schedules = stock.with_selectivity(selectivity).schedule()
    first_year, years = schedules.at(0), np.arange(design.year_count)
    provisional = frame.curve.model(jnp.ones(2), strengths, initial_numbers=numbers[0, :, 1:])
    parent_ssb = jnp.append(provisional.dynamics(first_year).initial.past_ssb, record.ssb)
    has_known_parents = jnp.logical_and(years >= design.lag, years < point.year_count)
    pairs = StockRecruitPairs(record.recruits, parent_ssb[: design.year_count], has_known_parents)
    if frame.curve.is_from_fit:
        recruitment = _recruitment_of_fit(frame, effects, point.year_count, first_year, strengths)
    else:
        recruitment = frame.curve.fitted(pairs, first_year, strengths, point.curve_error)

    # The multipliers are the estimated numbers over those that survival alone would leave.
    has_data = (years[1:] < point.year_count)[:, None, None]
    survival = jnp.where(has_data, numbers[1:, :, 1:] / following.survivors[:-1], 1)
    survival = jnp.pad(survival, ((earlier_years, 1), (0, 0), (0, 0)), constant_values=1.0)
    model = frame.curve.model(
        recruitment.logs,
        strengths,
        initial_numbers=None if earlier_years else numbers[0, :, 1:],
        selectivity=selectivity,
        survival_multipliers=survival,
    )
    dynamics = model.dynamics(first_year)
    deviations = jnp.log(pairs.recruits / dynamics.curve(pairs.parents))
    future = recruitment.variation.after(jnp.exp(deviations[point.year_count - 1]))

    def in_all_years(values: Array) -> Array:
        margins = [(earlier_years, 0)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, margins, constant_values=np.nan)

    record = jax.tree.map(in_all_years, record)
    final = State(following.survivors[-1], parent_ssb[design.year_count :])
    history = History.of(stock, stock.years, (final, record, jnp.zeros_like(record.catch)))
    history = history.with_future_recruitment(dynamics, schedules.at(-1), future)
    return EstimatedStates(model, history, in_all_years(deviations), states, recruitment.on_bound)


def _strengths(frame: Frame, cohorts: Cohort) -> dict[int, Scalar]:
    """Return Md at each age that has it."""
    if (strength := cohorts.biology.strength) is None:
        return {}
    ages = frame.stock.ages
    return {age: jnp.asarray(strength[0, ages.index(age)]) for age in frame.density_dependent_ages}


def _recruitment_of_fit(
    frame: Frame,
    effects: Effects,
    year_count: Values,
    first_year: Schedule,
    strengths: dict[int, Scalar],
) -> RecruitmentCurve:
    """Return the median curve of the fit's recruitment model, as in the last year with data.

    Args:
        year_count: The number of years up to the last with data.
        first_year: The biology of the first year, which defines the unfished stock.
        strengths: The density-dependent mortality Md, by age.
    """
    model, error = frame.design.recruitment_model, effects.process_error(0)
    parameters = jnp.asarray(effects.vector[frame.design.recruitment_keys[year_count - 1]])
    bias = error.level
    if model == "ar1":  # a bias in each year's step builds up to bias / (1 - rho)
        bias = bias / (1 - jnp.tanh(parameters[1] / 2))
    parameters += bias * np.array([1.0, 0.0])
    return frame.curve.from_fit(model, parameters, jnp.exp(error.log_sd), first_year, strengths)


def _project_past_data(effects: Effects, states: Values, year_count: Values) -> Array:
    """Return the states with the years after the first `year_count` filled in.

    In those years F and recruits stay as they were, and the fish grow older.
    """
    design, ages = effects.design, effects.design.age_count

    def one_year(year: Array, states: Array) -> Array:
        """Fill one year's states with last year's survivors, and its recruits and F."""
        last = states[year - 1]
        biology = effects.biology(year - 1, np.arange(ages))
        alive = Cohort(biology, last[:ages], last[ages + design.f_state]).log_alive()
        older = survivors_of(alive, design.has_plus_group)
        return states.at[year].set(jnp.concatenate([last[:1], older, last[ages:]]))

    return jax.lax.fori_loop(year_count, design.year_count, one_year, states)


def without_surveys(stock: Stock) -> Stock:
    """Return the stock without surveys, so that compiled code does not grow with their number."""
    return eqx.tree_at(lambda old: old.surveys, stock, ())
