"""From states to an operating model and its history, which the usual dynamics then reproduce."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from estimators.state_space.cohorts import Cohort
from estimators.state_space.curve import CurveFit, Pairs, Recruitment
from estimators.state_space.density import Effects
from estimators.state_space.design import Design
from estimators.state_space.expected import cohorts_of, survivors_of
from operating_models import History, InstantaneousModel, State, Stock
from operating_models.assessed.at_age_history import years_from
from operating_models.stock import Schedule


class Frame(eqx.Module):
    """What all the data sets of a batch share.

    Attributes:
        stock: The estimator's, without its surveys. The model may cover only its later years.
        crowded: The ages that have an Md.
    """

    stock: Stock
    design: Design
    curve: CurveFit
    crowded: tuple[int, ...] = eqx.field(static=True)


class Point(NamedTuple):
    """An estimate, or a draw.

    Attributes:
        years: How many have data.
        shares: Of F, by `[year, fleet, age]`.
        curve_error: Two standard normals, for a draw of a curve that is fitted afterwards.
    """

    vector: Any
    states: Any
    years: Any
    strength_unit: Any
    is_open: Any
    shares: Any
    curve_error: Any
    counts: None = None  # no observation is predicted from it


class Population(NamedTuple):
    """Its history is NaN before the modelled years, and `states` go on after the data."""

    model: InstantaneousModel
    history: History
    deviations: Array
    states: Array
    curve_on_bound: Array


def population_at(frame: Frame, point: Point) -> Population:
    """Traceable."""
    stock, design = frame.stock, frame.design
    effects = Effects.of(design, point.vector, point)
    rows = slice(len(stock.years) - design.years, None)
    states = _continued(effects, point.states, point.years)
    cohorts = cohorts_of(effects, states)
    numbers, every = jnp.exp(cohorts.log_numbers)[:, None], cohorts.biology.strength
    strengths = {age: every[0, stock.ages.index(age)] for age in frame.crowded}
    by_fleet = (cohorts.fishing[:, None] * point.shares)[:, :, None]
    following, record, selectivity = years_from(stock, rows, numbers, by_fleet, 1.0, strengths)

    has_data = np.arange(1, design.years) < point.years
    survival = jnp.where(has_data[:, None, None], numbers[1:, :, 1:] / following.survivors[:-1], 1)
    options = {
        "density_dependence": strengths,
        "selectivity": selectivity,
        "initial_numbers": None if rows.start else numbers[0, :, 1:],
        "survival_multipliers": jnp.pad(
            survival, ((rows.start, 1), (0, 0), (0, 0)), constant_values=1.0
        ),
    }
    schedules = stock.with_selectivity(selectivity).schedule()
    first, lag = schedules.at(0), design.lag
    start = frame.curve.model(
        jnp.ones(2), density_dependence=strengths, initial_numbers=numbers[0, :, 1:]
    )
    parents = jnp.append(start.dynamics(first).initial.past_ssb, record.ssb)
    years = np.arange(design.years)
    pairs = Pairs(record.recruits, parents[: design.years], (years >= lag) & (years < point.years))
    found = _recruitment(frame, effects, pairs, first, strengths, point)

    model = frame.curve.model(found.logs, **options)
    dynamics = model.dynamics(first)
    deviations = jnp.log(pairs.recruits / dynamics.curve(pairs.parents))
    future = found.variation.after(jnp.exp(deviations[point.years - 1]))

    def whole(values: Array) -> Array:
        margins = [(rows.start, 0)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, margins, constant_values=np.nan)

    record = jax.tree.map(whole, record)
    final = State(following.survivors[-1], parents[design.years :])
    history = History.of(stock, stock.years, (final, record, jnp.zeros_like(record.catch)))
    history = history.facing(dynamics, schedules.at(-1), future)
    return Population(model, history, whole(deviations), states, found.on_bound)


def _recruitment(
    frame: Frame, effects: Effects, pairs: Pairs, first: Schedule, strengths: Any, point: Point
) -> Recruitment:
    design, curve = frame.design, frame.curve
    if not curve.is_own:
        return curve.fitted(pairs, first, strengths, point.curve_error)
    error = effects.process_error(0)
    values = effects.vector[design.recruitment_keys[point.years - 1]]
    shift = error.level
    if design.recruitment_model == "ar1":
        shift = shift / (1 - jnp.tanh(values[1] / 2))
    values += shift * np.array([1.0, 0.0])
    return curve.own(design.recruitment_model, values, jnp.exp(error.log_sd), first, strengths)


def _continued(effects: Effects, states: Array, known: Array) -> Array:
    """After the `known` years, F and recruits stay as they were and the fish grow older."""
    design = effects.design

    def one_year(year: Array, states: Array) -> Array:
        last = states[year - 1]
        biology = effects.biology(year - 1, np.arange(design.ages))
        alive = Cohort(biology, last[: design.ages], last[design.ages + design.f_state]).log_alive()
        older = survivors_of(alive, design.has_plus_group)
        return states.at[year].set(jnp.concatenate([last[:1], older, last[design.ages :]]))

    return jax.lax.fori_loop(known, design.years, one_year, states)


def without_surveys(stock: Stock) -> Stock:
    """So that a program's size does not depend on their number."""
    return eqx.tree_at(lambda old: old.surveys, stock, ())
