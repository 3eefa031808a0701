"""A production model whose biomass departs at random from its yearly step (Meyer and Millar 1999).

Each year's log depletion is a hidden state. A fit integrates it out, and a posterior samples it.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from estimators.markov.blocks import States
from estimators.markov.marginal import marginal_at
from estimators.markov.search import Start, minimise
from estimators.markov.terms import MarkovModel, Pattern, Term
from estimators.optimisers.interface import Box, Minimum, Vector
from estimators.optimisers.quadratic import Correction
from estimators.production.assumptions import Assumptions
from estimators.production.objective import Objective, fit_at, sd_limits, survey_time
from estimators.results import Fit
from estimators.smooth.interface import Population
from operating_models import History, Observations
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY, Removals
from operating_models.dynamics.production import FLOOR, NAMES, ProductionModel, holding
from operating_models.observation.expected_data import window

_USUAL_SD, _LEAST_START = 0.1, 0.05  # of the process; of depletion, where a search begins
_CURVATURE, _TOLERANCE, _PROBE = 20.0, 1e-4, 1e-4


class RandomObjective(Objective):
    """The joint density. Its vector goes on to the log process sd and the log depletions."""

    @property
    def plain(self) -> Objective:
        """The same without process error."""
        return Objective(self.estimator, self.observations, self.held)

    @property
    def outer_count(self) -> int:
        """How many entries of the vector come before the states."""
        return len(self.plain.names) + 1

    @property
    def names(self) -> tuple[str, ...]:
        states = (f"log depletion[{year}]" for year in self.estimator.stock.years)
        return *self.plain.names, "sd_process", *states

    def components(self, vector: Vector) -> dict[str, Scalar]:
        parameters, states = jnp.split(vector, [self.outer_count])
        chain = _Chain(self)
        terms = {
            name: term.values(states[term.positions()]).sum()
            for name, term in chain.terms(parameters).items()
        }
        terms["process"] += terms.pop("first year")
        return terms | {"priors": chain.adjustment(parameters, states)}

    def box(self, vector: Vector) -> Box:
        inner, own = self.plain.box(vector[: self.outer_count - 1]), self.estimator.process_sd
        wide = jnp.full(len(vector) - self.outer_count, np.inf)
        lower, upper = (
            jnp.concatenate([part, end[None], side * wide])
            for part, end, side in zip(
                (inner.lower, inner.upper), sd_limits(own), (-1, 1), strict=True
            )
        )
        return Box(lower, upper, jnp.ones_like(vector), vector, jnp.full_like(vector, np.inf))

    def population(self, vector: Vector) -> Population:
        found = super().population(vector)
        yearly = self.names[self.outer_count :]
        return found._replace(stated={k: v for k, v in found.stated.items() if k not in yearly})

    def straightening(self, vector: Vector, box: Box) -> Any:
        """With hidden states, no catch can wipe the stock out, so there is no edge to follow."""
        return None

    def history(self, vector: Vector) -> tuple[ProductionModel, History]:
        """Each year's step from its own biomass. That after the last is the median."""
        stock, catch, model = self.estimator.stock, self.catch, self.model(vector)
        schedule, ones = stock.schedule(), jnp.ones(len(catch))
        removals = Removals(catch, jnp.ones(catch.shape, bool), MAX_FISHING_MORTALITY * ones)
        states = jax.vmap(holding)(model.capacity * jnp.exp(vector[self.outer_count :]))
        dynamics = model.dynamics(schedule)
        later, *record = jax.vmap(lambda *year: dynamics.take(*year))(
            states, schedule, removals, ones
        )
        outcome: Any = jax.tree.map(lambda own: own[-1], later), *record
        return model, History.of(stock, stock.years, outcome, model.capacity)


class _Chain(MarkovModel):
    objective: RandomObjective

    def active(self) -> Any:
        return len(self.objective.observations.catch)

    def terms(self, parameters: Array) -> dict[str, Term]:
        plain, catch = self.objective.plain, self.objective.catch
        model, sd, years = plain.model(parameters), jnp.exp(parameters[-1]), jnp.arange(len(catch))
        taken = jnp.where(catch >= 0, catch, np.nan) @ model.catch_weight
        start = jnp.log(model.initial_depletion)[None], sd[None] ** 2
        terms = {
            "first year": Term(_normal, (years[:1],), years[:1] == 0, start),
            "process": Term(
                _stepped, (years[1:], years[:-1]), years[1:] > 0, taken[:-1], (model, sd)
            ),
        }
        variances = plain.index_variances(parameters[:-1])
        for place, (index, variance) in enumerate(zip(plain.indices, variances, strict=True)):
            seen = jnp.log(jnp.where(index.observed, index.values, 1.0))
            inputs = seen - parameters[len(NAMES) + place] - parameters[0], variance + 0 * seen
            rows = years[window("index years", index.years, plain.estimator.stock.years)]
            density = partial(_surveyed, survey_time(plain.estimator.stock, index))
            terms[f"index {index.survey}"] = Term(
                density, (rows,), index.observed, (inputs, taken[rows]), model
            )
        return terms

    def adjustment(self, parameters: Array, states: States) -> Scalar:
        """The priors."""
        own: Any = self.objective.estimator.process_sd
        total = sum(self.objective.plain.priors(parameters[:-1]), jnp.zeros(()))
        return total + (own.prior.penalty(jnp.exp(parameters[-1])) if own.prior else 0.0)


def _normal(_: None, inputs: tuple[Scalar, Scalar], state: Scalar) -> Scalar:
    mean, variance = inputs
    return ((state - mean) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2


def _surveyed(time: float, model: ProductionModel, inputs: Any, state: Scalar) -> Scalar:
    errors, taken = inputs
    seen = model.during_year(model.capacity * jnp.exp(state), taken, time) / model.capacity
    return _normal(None, errors, jnp.log(seen))


def _stepped(shared: Any, catch: Scalar, state: Scalar, before: Scalar) -> Scalar:
    model, sd = shared
    left = (model.grown(model.capacity * jnp.exp(before)) - catch) / model.capacity
    return _normal(None, (jnp.log(jnp.maximum(left, FLOOR)), sd**2), state)


def fit_with_process_error(estimator: Assumptions, item: tuple[Observations, Vector, Array]) -> Fit:
    """As `fit_one`. Any states in the start are passed over."""
    observations, given, held = item
    objective, treatment = RandomObjective(estimator, observations, held), estimator.process_sd
    chain, count = _Chain(objective), objective.outer_count
    assert treatment is not None
    first = objective.plain.start(given[: count - 1])
    model, history = objective.plain.history(first)
    states = jnp.log(jnp.maximum(history.ssb / model.capacity, _LEAST_START))
    log_sd = jnp.where(
        jnp.isnan(given[count - 1]), jnp.log(treatment.first(_USUAL_SD, 0.0)), given[count - 1]
    )
    vector = jnp.concatenate([first, log_sd[None], states])
    whole = objective.box(vector)
    box = jax.tree.map(lambda own: own[:count], whole)
    start = Start(vector[:count], states[:, None], _CURVATURE * jnp.eye(count), _TOLERANCE)
    end = minimise(chain, box, start)
    pattern = Pattern.of(chain.terms(end.parameters).values(), 1)

    def slope(step: Vector) -> Vector:
        """Of what integrating adds to the joint density."""
        at = end.parameters + step
        marginal = marginal_at(chain, pattern, at, end.marginal.states, 1e-9)
        joint = jax.grad(lambda own: objective(jnp.append(own, marginal.states)))(at)
        return marginal.gradient - joint

    above, below = jnp.split(
        jax.lax.map(slope, _PROBE * jnp.vstack([np.eye(count), -np.eye(count)])), 2
    )
    curvature = (above - below) / (2 * _PROBE)
    marginal, position = end.marginal, jnp.append(end.parameters, end.marginal.states)
    found = Minimum(
        position,
        marginal.value,
        marginal.gradient,
        end.largest_gradient,
        end.evaluations,
        end.status,
    )
    correction = Correction((above + below).mean(axis=0) / 2, (curvature + curvature.T) / 2)
    return fit_at(objective, whole, found, correction)
