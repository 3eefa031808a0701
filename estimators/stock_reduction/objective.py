"""The likelihood of a stock reduction analysis (McAllister 2005, Appendix 1F)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from estimators.likelihoods import Logged, outside_f_terms
from estimators.stock_reduction.assumptions import StockReductionAssumptions
from operating_models import FutureRecruitment, History, Index, Observations
from operating_models.dynamics.interface import Dynamics, Removals
from operating_models.observation.expected_data import expected_index
from operating_models.stock import Schedule


class StockReductionObjective(eqx.Module):
    """The negative log-likelihood of one data set, plus any prior, as a function of log R0."""

    estimator: StockReductionAssumptions
    observations: Observations
    schedule: Schedule
    removals: Removals
    indices: tuple[tuple[Index, Logged], ...]

    def __init__(self, estimator: StockReductionAssumptions, observations: Observations) -> None:
        self.estimator, self.observations = estimator, observations
        self.schedule = estimator.stock.schedule()
        # A negative catch must spoil the fit, not add fish.
        catch = jnp.where(observations.catch >= 0, observations.catch, jnp.nan)
        cap = jnp.full(len(catch), estimator.max_fishing_mortality)
        self.removals = Removals(catch, jnp.ones(catch.shape, bool), cap)
        self.indices = tuple(
            (index, Logged.of(index.values, index.observed))
            for index in estimator.fitted_indices(observations)
        )

    def __call__(self, log_recruits: Scalar) -> Scalar:
        terms = self.components(log_recruits, self._population(log_recruits)[1])
        return sum(terms.values(), jnp.zeros(()))

    def history(self, log_recruits: Scalar) -> History:
        """The population at this R0, with harvest rates capped."""
        dynamics, history = self._population(log_recruits)
        future = FutureRecruitment.on_curve().after(self.estimator.recruitment_multipliers[-1, ...])
        return history.facing(dynamics, self.schedule.at(-1), future)

    def _population(self, log_recruits: Scalar) -> tuple[Dynamics, History]:
        estimator = self.estimator
        dynamics = estimator.model.with_recruits(jnp.exp(log_recruits)).dynamics(
            self.schedule.at(0)
        )
        outcome = dynamics.run_removals(
            dynamics.unfished, self.schedule, self.removals, estimator.recruitment_multipliers
        )
        return dynamics, History.of(estimator.stock, estimator.stock.years, outcome)

    def falls_short(self, log_recruits: Scalar) -> Bool[Array, ""]:
        """Whether some catch cannot be taken at this R0."""
        return jnp.any(self._population(log_recruits)[1].shortfall > 0)

    def components(self, log_recruits: Scalar, history: History) -> dict[str, Scalar]:
        """The terms of the objective, by name."""
        estimator, prior = self.estimator, self.estimator.unfished_recruits.prior
        terms = {}
        for index, data in self.indices:
            residuals, precision, level = self._residuals(index, data, history)
            terms[f"index {index.survey}"] = precision @ (residuals - level) ** 2 / 2
        terms |= outside_f_terms(estimator.stock, self.observations.outside_f, history)
        return terms | ({} if prior is None else {"priors": prior.penalty(jnp.exp(log_recruits))})

    def catchability(self, history: History) -> dict[str, Scalar]:
        """The best ratio of each index to the abundance that it measures (eq. 1.23)."""
        return {
            index.survey: jnp.exp(self._residuals(index, data, history)[2])
            for index, data in self.indices
        }

    def _residuals(self, index: Index, data: Logged, history: History) -> tuple[Array, ...]:
        """The logs of an index over what it measures, their precisions, and their mean."""
        expected = expected_index(self.estimator.stock, history, index.survey, index.years)
        residuals = data.residuals(expected)
        precision = jnp.where(data.used, self.estimator.errors_of(index) ** -2, 0.0)
        total = precision.sum()
        return residuals, precision, precision @ residuals / jnp.where(total > 0, total, 1.0)
