"""Stochastic stock reduction analysis, by sampling and importance resampling."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from estimators.data_checks import check_structure, check_values
from estimators.parameters import Parameter, treatment_of
from estimators.stock_reduction.assumptions import StockReductionAssumptions
from estimators.stock_reduction.objective import StockReductionObjective
from operating_models import (
    DiscreteModel,
    History,
    InputError,
    Observations,
    RecruitmentVariation,
    compensation_from_steepness,
    steepness_from_compensation,
)
from operating_models.checks import checked_count, checked_number
from operating_models.engine.batching import map_replicates
from operating_models.engine.randomness import process_key, seed_key

_DRAWS_AT_ONCE = 256
_FEWEST_EFFECTIVE = 200


class Resampling(eqx.Module):
    """Equally likely populations, along a first axis. Check `reliable` before quoting them.

    Attributes:
        mortality_multiplier: On natural mortality at all ages; see `Stock.scaled`.
        draws: How many were drawn from the priors.
        feasible: How many of those could supply the catches.
        effective_draws: The number of equally weighted draws that would be as informative.
    """

    model: DiscreteModel
    mortality_multiplier: Float[Array, " sample"]
    history: History
    draws: int
    feasible: int
    effective_draws: float

    @property
    def reliable(self) -> bool:
        """Whether there are 200 effective draws. If not, draw more or narrow the priors."""
        return self.effective_draws >= _FEWEST_EFFECTIVE

    def samples(self) -> pd.DataFrame:
        """Return each sample's parameters and last state, as a row."""
        history = self.history
        return pd.DataFrame(
            {
                "R0": self.model.unfished_recruits,
                "steepness": steepness_from_compensation(self.model.compensation_ratio),
                "mortality_multiplier": self.mortality_multiplier,
                "ssb_unfished": history.unfished_ssb,
                **history.final(),
            }
        )

    def table(self) -> pd.DataFrame:
        """Return each quantity's median and central 95%, with the effective number of draws."""
        table = self.samples().quantile([0.025, 0.5, 0.975]).T
        table = table.set_axis(["lower", "median", "upper"], axis=1).rename_axis("quantity")
        return table.assign(effective_draws=self.effective_draws, reliable=self.reliable)


class _Draw(NamedTuple):
    """A population from the priors. Its log weight is its log-likelihood, or -inf if impossible."""

    model: DiscreteModel
    mortality_multiplier: Scalar
    history: History
    log_weight: Scalar


class _Problem(NamedTuple):
    """The data and the priors. The `estimator` has no prior, so gives the likelihood alone."""

    estimator: StockReductionAssumptions
    observations: Observations
    recruits: Parameter
    steepness: Parameter | None
    mortality: Parameter
    recruitment: RecruitmentVariation
    key: PRNGKeyArray


def stochastic_sra(
    estimator: StockReductionAssumptions,
    observations: Observations,
    *,
    steepness: Parameter | None = None,
    mortality_multiplier: Parameter | None = None,
    recruitment: RecruitmentVariation | None = None,
    draws: int = 200_000,
    samples: int = 1000,
    seed: int = 0,
) -> Resampling:
    """Draw populations from priors, and resample them in proportion to their likelihood.

    A draw that cannot supply the catches has no weight. Each `Parameter` needs a fixed value, a
    prior or both bounds. Bounds cut off a prior, and alone they mean a uniform one: on the log
    scale for R0, whose `Parameter` is the estimator's, and for the mortality multiplier.

    Args:
        estimator: A stock reduction analysis, which gives the stock, the likelihood and the prior
            on R0.
        observations: One data set.
        steepness: Its prior, which is cut off at 0.2 and 1. By default it has the estimator's
            value.
        mortality_multiplier: The prior of a factor on natural mortality at all ages. By default it
            is 1.
        recruitment: Random yearly multipliers, on top of any that the estimator assumes. By default
            there are none.
        draws: How many populations to draw from the priors.
        samples: How many to keep, with replacement.

    Returns:
        The samples, which are equally likely, with the effective number of draws behind them.
    """
    check_structure(estimator.stock, observations, batched=False)
    check_values(estimator.stock, observations)
    draws, samples = checked_count("draws", draws), checked_count("samples", samples)
    mortality = mortality_multiplier or Parameter(fixed=1)
    mortality = treatment_of("mortality_multiplier", mortality, above=0)
    mortality.check_drawable("mortality_multiplier", least=0)
    estimator.unfished_recruits.check_drawable("unfished_recruits", least=0)
    if steepness is not None:
        treatment_of("steepness", steepness, above=0.2, at_most=1).check_drawable("steepness")
        if not np.isnan(steepness.lower):
            checked_number("steepness: lower", steepness.lower, at_least=0.2)
        if not np.isnan(steepness.fixed):
            age = estimator.model.density_dependence_age
            DiscreteModel(1, steepness=steepness.fixed, density_dependence_age=age).check(
                estimator.stock
            )
    # The draws already follow the prior on R0, so the weights must leave it out.
    likelihood = eqx.tree_at(lambda settings: settings.unfished_recruits, estimator, Parameter())
    problem = _Problem(
        likelihood,
        observations,
        estimator.unfished_recruits,
        steepness,
        mortality,
        recruitment or RecruitmentVariation(),
        seed_key(seed, "stochastic SRA"),
    )

    starts = np.arange(0, draws, _DRAWS_AT_ONCE)
    log_weights = map_replicates(_log_weights, problem, starts, vectorise=False).ravel()[:draws]
    feasible = int(np.isfinite(log_weights).sum())
    if not feasible:
        raise InputError(f"none of {draws:,} draws could supply the catches: allow a larger R0")
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    chosen = np.random.default_rng(seed).choice(draws, samples, p=weights)
    model, multiplier, history, _ = map_replicates(_draw, problem, chosen)
    return Resampling(model, multiplier, history, draws, feasible, float(1 / np.sum(weights**2)))


def _log_weights(problem: _Problem, start: Int[Array, ""]) -> Array:
    """Return the log weights of a block of draws, numbered from `start`."""
    numbers = start + jnp.arange(_DRAWS_AT_ONCE)
    return jax.lax.map(lambda number: _draw(problem, number).log_weight, numbers, batch_size=64)


def _draw(problem: _Problem, number: Int[Array, ""]) -> _Draw:
    """Return the draw with this number, which is the same whenever it is asked for."""
    estimator, key = problem.estimator, jax.random.fold_in(problem.key, number)
    recruits = problem.recruits.draw(process_key(key, "R0"), 0.0, jnp.inf, log=True)
    mortality = problem.mortality.draw(process_key(key, "mortality"), 0.0, jnp.inf, log=True)
    ratio = estimator.model.compensation_ratio
    if problem.steepness is not None:
        ratio = compensation_from_steepness(
            problem.steepness.draw(process_key(key, "steepness"), 0.2, 1.0)
        )
    varied = problem.recruitment.draw(key, estimator.stock.years)
    estimator = eqx.tree_at(
        lambda old: (old.stock, old.model.compensation_ratio, old.recruitment_multipliers),
        estimator,
        (
            estimator.stock.scaled(natural_mortality=mortality),
            ratio,
            estimator.recruitment_multipliers * varied,
        ),
    )
    objective = StockReductionObjective(estimator, problem.observations)
    history = objective.history(jnp.log(recruits))
    value = sum(objective.components(jnp.log(recruits), history).values(), jnp.zeros(()))
    possible = ~jnp.any(history.shortfall > 0) & jnp.isfinite(value)
    model = estimator.model.with_recruits(recruits)
    return _Draw(model, mortality, history, jnp.where(possible, -value, -jnp.inf))
