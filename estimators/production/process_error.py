"""A production model whose biomass departs at random from its yearly step (Meyer and Millar 1999).

Each year's log depletion is a hidden state. A fit integrates it out, and a posterior samples it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators.markov.blocks import States
from estimators.markov.marginal import marginal_at
from estimators.markov.search import Start, minimise
from estimators.markov.terms import MarkovModel, Pattern, Term
from estimators.optimisers.interface import Box, Minimum, Vector
from estimators.optimisers.quadratic import Correction
from estimators.parameters import Parameter
from estimators.production.objective import SD_BOUNDS, ProductionObjective, log_bounds, survey_time
from estimators.roles import Role
from estimators.smooth.objective import CurvatureGuess, MarginalMinimum
from operating_models import History
from operating_models.dynamics.production import FLOOR, NAMES, ProductionModel, holding
from operating_models.engine.iteration import Iteration
from operating_models.observation.windows import window

_USUAL_SD = 0.1  # the process sd at which a search begins
_LEAST_START = 0.05  # the lowest depletion at which a state begins
_CURVATURE = 20.0  # a first guess at the curvature along each parameter
_TOLERANCE = 1e-4  # the largest gradient at which a search has converged
_PROBE = 1e-4  # the step of the central differences


class ProcessErrorObjective(ProductionObjective):
    """The negative log joint density of the indices and the yearly biomass.

    Its vector is that of the model without process error, then the log of the process sd, and then
    each year's log depletion.
    """

    process_sd: Parameter

    @property
    def plain(self) -> ProductionObjective:
        """The objective of the same data without process error."""
        return ProductionObjective(self.estimator, self.observations)

    @property
    def outer_count(self) -> int:
        """How many entries of the vector come before the states."""
        return len(self.plain.roles) + 1

    @property
    def roles(self) -> dict[str, Role]:
        states = {f"log depletion[{year}]": Role.REAL for year in self.estimator.stock.years}
        return self.plain.roles | {"sd_process": Role.POSITIVE} | states

    @property
    def stated_names(self) -> list[str]:
        return list(self.roles)[len(NAMES) : self.outer_count]

    def extended(self, plain_start: Vector) -> Vector:
        """Return the starting vector of a model without process error, lengthened for this model.

        It gains the log of the process sd, and a zero for each state, which the search replaces.
        """
        log_sd = jnp.log(self.process_sd.first(_USUAL_SD, 0.0))
        return jnp.concatenate(
            [plain_start, log_sd[None], jnp.zeros(len(self.estimator.stock.years))]
        )

    def components(self, vector: Vector) -> dict[str, Scalar]:
        """Return the objective's terms: "process", "index NAME" for each index, and "priors"."""
        parameters, states = jnp.split(vector, [self.outer_count])
        chain = _BiomassChain(self)
        terms = {
            name: term.values(states[term.positions()]).sum()
            for name, term in chain.terms(parameters).items()
        }
        terms["process"] += terms.pop("first year")
        return terms | {"priors": chain.adjustment(parameters, states)}

    def box(self, vector: Vector) -> Box:
        plain = self.plain.box(vector[: self.outer_count - 1])
        least_sd, most_sd = log_bounds(self.process_sd, *SD_BOUNDS)
        unlimited = jnp.full(len(vector) - self.outer_count, np.inf)
        lower = jnp.concatenate([plain.lower, least_sd[None], -unlimited])
        upper = jnp.concatenate([plain.upper, most_sd[None], unlimited])
        return Box.around(vector, lower, upper, reach=np.inf)

    def straightening(self, vector: Vector, box: Box) -> None:
        """Return None, since with process error the posterior has no sharp edge to straighten.

        Without it, that edge is where the catches would wipe the stock out.
        """
        return None

    def history(self, vector: Vector) -> tuple[ProductionModel, History]:
        """Return the model, and the history in which each year starts at its state's biomass.

        The biomass after the last year has no state, so it is the median that the dynamics predict.
        """
        stock, model = self.estimator.stock, self.model(vector)
        schedule, multipliers = stock.schedule(), jnp.ones(len(stock.years))
        states = jax.vmap(holding)(model.capacity * jnp.exp(vector[self.outer_count :]))
        dynamics = model.dynamics(schedule)
        following, years, shortfall = jax.vmap(lambda *year: dynamics.take(*year))(
            states, schedule, self.removals, multipliers
        )
        last = jax.tree.map(lambda values: values[-1], following)
        return model, History.of(stock, stock.years, (last, years, shortfall), model.capacity)

    def marginal_search(
        self, start: Vector, box: Box, guess: CurvatureGuess
    ) -> Iteration[MarginalMinimum]:
        return Iteration.at_once(lambda: self._minimise_marginal(start, box))

    def _minimise_marginal(self, start: Vector, box: Box) -> MarginalMinimum:
        """Minimise the objective with the states integrated out by the Laplace approximation.

        The states begin at the biomass without process error. The minimum's position ends with
        them.
        """
        chain, count = _BiomassChain(self), self.outer_count
        outer_box = jax.tree.map(lambda values: values[:count], box)
        parameters = jnp.clip(start[:count], outer_box.lower, outer_box.upper)
        model, history = self.plain.history(parameters)
        states = jnp.log(jnp.maximum(history.ssb / model.capacity, _LEAST_START))
        first = Start(parameters, states[:, None], _CURVATURE * jnp.eye(count), _TOLERANCE)
        end = minimise(chain, outer_box, first)
        minimum = Minimum(
            jnp.append(end.parameters, end.marginal.states),
            end.marginal.value,
            end.marginal.gradient,
            end.largest_gradient,
            end.evaluations,
            end.status,
        )
        correction = self._correction(end.parameters, end.marginal.states)
        return MarginalMinimum(minimum, correction, end.evaluations)

    def _correction(self, parameters: Vector, states: States) -> Correction:
        """Return the slope and curvature of the term that the Laplace approximation adds.

        They are with respect to the parameters, at a minimum, and come from central differences.
        """
        chain, count = _BiomassChain(self), self.outer_count
        pattern = Pattern.of(chain.terms(parameters).values(), 1)

        def slope(step: Vector) -> Vector:
            marginal = marginal_at(chain, pattern, parameters + step, states, 1e-9)
            joint_gradient = jax.grad(lambda outer: self(jnp.append(outer, marginal.states)))
            return marginal.gradient - joint_gradient(parameters + step)

        steps = _PROBE * jnp.vstack([np.eye(count), -np.eye(count)])
        above, below = jnp.split(jax.lax.map(slope, steps), 2)
        curvature = (above - below) / (2 * _PROBE)
        return Correction((above + below).mean(axis=0) / 2, (curvature + curvature.T) / 2)


class _Moments(NamedTuple):
    """The mean and the variance of a normal distribution of log depletion."""

    mean: Float[Array, "*year"]
    variance: Float[Array, "*year"]


class _BiomassChain(MarkovModel):
    """The joint density of indices and biomass, as terms for the Laplace approximation.

    Each term reads one year's log depletion, or that of two neighbouring years.
    """

    objective: ProcessErrorObjective

    def active(self) -> int:
        """Return the number of states, which is one for each year."""
        return len(self.objective.observations.catch)

    def terms(self, parameters: Array) -> dict[str, Term]:
        """Return the terms of the "first year", the "process" after it, and each "index NAME"."""
        plain, catch = self.objective.plain, self.objective.catch
        model, sd, years = plain.model(parameters), jnp.exp(parameters[-1]), jnp.arange(len(catch))
        taken = jnp.where(catch >= 0, catch, np.nan) @ model.catch_weight
        first = _Moments(jnp.log(model.initial_depletion)[None], sd[None] ** 2)
        terms = {
            "first year": Term(_normal, (years[:1],), years[:1] == 0, first),
            "process": Term(
                _process_term, (years[1:], years[:-1]), years[1:] > 0, taken[:-1], (model, sd)
            ),
        }
        variances = plain.index_variances(parameters[:-1])
        for place, (index, variance) in enumerate(zip(plain.indices, variances, strict=True)):
            log_index = jnp.log(jnp.where(index.observed, index.values, 1.0))
            log_q, log_capacity = parameters[len(NAMES) + place], parameters[0]
            implied = _Moments(log_index - log_q - log_capacity, variance + 0 * log_index)
            rows = years[window("index years", index.years, plain.estimator.stock.years)]
            density = partial(_index_term, survey_time(plain.estimator.stock, index))
            terms[f"index {index.survey}"] = Term(
                density, (rows,), index.observed, (implied, taken[rows]), model
            )
        return terms

    def adjustment(self, parameters: Array, states: States) -> Scalar:
        """Return the sum of the negative log priors."""
        total = sum(self.objective.plain.priors(parameters[:-1]), jnp.zeros(()))
        prior = self.objective.process_sd.prior
        return total if prior is None else total + prior.penalty(jnp.exp(parameters[-1]))


def _normal(_: None, moments: _Moments, value: Scalar) -> Scalar:
    """Return the negative log of a normal density, with its constant."""
    mean, variance = moments
    return ((value - mean) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2


def _index_term(
    time: float, model: ProductionModel, year: tuple[_Moments, Scalar], log_depletion: Scalar
) -> Scalar:
    """Return one index value's term: `log(I / q K)` is normal about log depletion at `time`.

    Args:
        time: The share of the year that has passed in the middle of the survey.
        year: That `log(I / q K)` with its variance, and the biomass that was killed in the year.
        log_depletion: Log biomass over K on 1 January.
    """
    implied, taken = year
    biomass = model.during_year(model.capacity * jnp.exp(log_depletion), taken, time)
    return _normal(None, implied, jnp.log(biomass / model.capacity))


def _process_term(
    process: tuple[ProductionModel, Scalar], catch: Scalar, log_depletion: Scalar, before: Scalar
) -> Scalar:
    """Return the term of one step: log depletion is normal about `log((B + growth - C) / K)`.

    Args:
        process: The model, and the sd of the process error.
        catch: C, the biomass that was killed in the year before.
        before: The log depletion at the start of that year, which gives B.
    """
    model, sd = process
    left = (model.grown(model.capacity * jnp.exp(before)) - catch) / model.capacity
    return _normal(None, _Moments(jnp.log(jnp.maximum(left, FLOOR)), sd**2), log_depletion)
