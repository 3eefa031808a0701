"""The likelihood of a stock reduction analysis (McAllister 2005, Appendix 1F)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from estimators.likelihoods import Logged, outside_f_terms
from estimators.stock_reduction.assumptions import StockReductionAssumptions
from operating_models import FutureRecruitment, History, Index, Observations
from operating_models.dynamics.interface import Dynamics, Removals
from operating_models.observation.index import expected_index
from operating_models.schedule import Schedule


class _IndexFit(NamedTuple):
    """The logs of an index over the abundance that it measures, and their weighted mean, log q."""

    log_ratios: Float[Array, " year"]
    precision: Float[Array, " year"]
    log_catchability: Scalar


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
        """Return the population at this R0, with harvest rates capped, and its unfished SSB."""
        dynamics, history = self._population(log_recruits)
        future = FutureRecruitment.on_curve().after(self.estimator.recruitment_multipliers[-1, ...])
        return history.with_future_recruitment(dynamics, self.schedule.at(-1), future)

    def _population(self, log_recruits: Scalar) -> tuple[Dynamics, History]:
        """Run the stock from unfished as the catches are taken, and return its step and history."""
        estimator = self.estimator
        dynamics = estimator.model.with_recruits(jnp.exp(log_recruits)).dynamics(
            self.schedule.at(0)
        )
        outcome = dynamics.run_removals(
            dynamics.unfished, self.schedule, self.removals, estimator.recruitment_multipliers
        )
        return dynamics, History.of(estimator.stock, estimator.stock.years, outcome)

    def falls_short(self, log_recruits: Scalar) -> Bool[Array, ""]:
        """Return whether some catch cannot be taken at this R0."""
        return jnp.any(self._population(log_recruits)[1].shortfall > 0)

    def components(self, log_recruits: Scalar, history: History) -> dict[str, Scalar]:
        """Return the terms by name. An index I's is the sum of `(log(I / q N) / sd)^2 / 2`."""
        estimator, prior = self.estimator, self.estimator.unfished_recruits.prior
        terms = {}
        for index, data in self.indices:
            log_ratios, precision, log_q = self._index_fit(index, data, history)
            terms[f"index {index.survey}"] = precision @ (log_ratios - log_q) ** 2 / 2
        terms |= outside_f_terms(estimator.stock, self.observations.outside_f, history)
        return terms | ({} if prior is None else {"priors": prior.penalty(jnp.exp(log_recruits))})

    def catchability(self, history: History) -> dict[str, Scalar]:
        """Return the best ratio of each index to the abundance that it measures (eq. 1.23)."""
        return {
            index.survey: jnp.exp(self._index_fit(index, data, history).log_catchability)
            for index, data in self.indices
        }

    def _index_fit(self, index: Index, data: Logged, history: History) -> _IndexFit:
        """Compare an index with the abundance that it measures. Missing years weigh nothing."""
        expected = expected_index(self.estimator.stock, history, index.survey, index.years)
        log_ratios, sd = data.residuals(expected), self.estimator.errors_of(index)
        assert sd is not None, "`check_data` refuses a fitted index without one"
        precision = jnp.where(data.used, sd**-2, 0.0)
        total = precision.sum()
        log_q = precision @ log_ratios / jnp.where(total > 0, total, 1.0)
        return _IndexFit(log_ratios, precision, log_q)
