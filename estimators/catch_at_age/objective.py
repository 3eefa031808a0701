"""The objective function (Forrest et al. 2013, section 2.3.5)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Scalar

from estimators.catch_at_age.assumptions import Assumptions
from estimators.catch_at_age.following import Following
from estimators.catch_at_age.future import future_variation
from estimators.catch_at_age.initial import presence
from estimators.catch_at_age.layout import (
    RECRUITMENT_SD,
    Estimates,
    Layout,
    ages_sd_name,
    index_sd_name,
    sd_names_for,
    sources_with,
)
from estimators.likelihoods import (
    Logged,
    Scatter,
    autoregressive_penalty,
    centred_scatter,
    counts_likelihood,
    known_scatter,
    outside_f_terms,
    soft_limit_penalty,
)
from estimators.optimisers.interface import Box, Vector
from estimators.results import Fit
from estimators.smooth.interface import Population, SmoothObjective
from estimators.starting_size import recruits_for_catch
from operating_models import History, InstantaneousModel, Observations, Year
from operating_models.dynamics.interface import Dynamics
from operating_models.expected_data import expected_at_age, expected_index
from operating_models.stock import Schedule


class Objective(SmoothObjective):
    """The negative log posterior of one data set, as a function of the parameter vector.

    A zero in a logistic age composition has no log, so that age is left out of that year.
    """

    estimator: Assumptions
    observations: Observations
    layout: Layout
    schedule: Schedule
    catch: Logged
    indices: tuple[Logged, ...]
    compositions: tuple[Logged, ...]

    def __init__(self, estimator: Assumptions, observations: Observations) -> None:
        self.estimator, self.observations = estimator, observations
        self.schedule = estimator.stock.schedule()
        # Tests are for "not zero" so that NaN and negative data spoil the fit, not vanish from it.
        fished = jnp.asarray(observations.catch) != 0
        conventional, steady = InstantaneousModel(1.0, 2.0), jnp.ones(len(fished))
        size = recruits_for_catch(conventional, self.schedule, observations.catch, steady)
        self.catch = Logged.of(observations.catch, fished)
        self.indices = tuple(
            Logged.of(index.values, index.observed) for index in observations.indices
        )
        self.compositions = tuple(
            Logged.of(ages.proportions, ages.observed[:, None] & (ages.proportions != 0))
            for ages in observations.compositions
        )
        names = sd_names_for(estimator, observations)
        informed = jnp.array([self._freedom(name) > 0 for name in names], dtype=bool)
        dispersed = sources_with(estimator, observations, "dirichlet-multinomial")
        self.layout = Layout(
            estimator, fished, presence(observations.catch), size, informed, names, dispersed
        )

    def __call__(self, vector: Vector) -> Scalar:
        estimates = self.layout.unpack(vector)
        return sum(self.components(estimates, self._population(estimates)).values(), jnp.zeros(()))

    def box(self, vector: Vector) -> Box:
        return self.layout.box(vector)

    def population(self, vector: Vector) -> Population:
        estimates = self.layout.unpack(vector)
        return Population(estimates.model, self.history(estimates), estimates.standard_deviations)

    def added_curvature(self, fitted: Fit) -> Any:
        if fitted.correction is None:
            return 0.0
        return fitted.correction.spread_over(fitted.vector.size, self.layout.outer)

    def straightening(self, vector: Vector, box: Box) -> Following:
        return Following.at(self, vector, box)

    def dynamics(self, estimates: Estimates) -> tuple[Dynamics, Schedule]:
        """The step and the schedule that `estimates` imply."""
        model, schedule = estimates.model, self.schedule
        if model.selectivity:
            schedule = model.applied_to(self.estimator.stock).schedule()
        return model.dynamics(schedule.at(0)), schedule

    def history(self, estimates: Estimates) -> History:
        """The population that `estimates` imply, with its future and its unfished SSB."""
        estimator, sd = self.estimator, estimates.standard_deviations.get(RECRUITMENT_SD)
        dynamics, schedule = self.dynamics(estimates)
        deviations = estimates.recruitment_deviations
        variation = future_variation(estimator, self.observations, deviations, sd)
        future = variation.after(estimates.multipliers(estimator)[-1])
        return self._population(estimates).facing(dynamics, schedule.at(-1), future)

    def _population(self, estimates: Estimates) -> History:
        stock, fishing = self.estimator.stock, estimates.fishing_mortality
        dynamics, schedule = self.dynamics(estimates)
        multipliers = estimates.multipliers(self.estimator)
        state, years = dynamics.run(dynamics.initial, schedule, fishing, multipliers)
        outcome = state, years, jnp.zeros_like(fishing)
        return History.of(stock, stock.years, outcome)

    def components(self, estimates: Estimates, history: History) -> dict[str, Scalar]:
        """The terms of the objective, by name."""
        estimator, sds = self.estimator, estimates.standard_deviations
        known = self.observations.catch_sd
        catch_sd = estimator.catch_sd if known is None else known
        sampled = self._sampled(history)
        terms = {
            "catch": jnp.sum((self.catch.residuals(history.catch) / catch_sd) ** 2) / 2,
            **self._index_terms(estimates, sampled),
            **self._composition_terms(estimates, sampled),
            **outside_f_terms(estimator.stock, self.observations.outside_f, history),
            "priors": self._priors(estimates),
        }
        if estimator.has_deviations:
            sd = sds.get(RECRUITMENT_SD, estimator.recruitment.sd)
            terms["recruitment"] = autoregressive_penalty(
                estimates.recruitment_deviations, sd, estimator.recruitment.autocorrelation
            )
            if sds:
                terms["recruitment"] += self._freedom(RECRUITMENT_SD) * jnp.log(sd)
        return terms

    def _sampled(self, history: History) -> Year:
        """The years from the first index or ages on.

        Otherwise the gradient of each series is padded to the whole history, for every fleet.
        """
        every = self.observations.indices + self.observations.compositions
        first = min((series.first_year for series in every), default=history.years[-1])
        rows = slice(first - history.years[0], None)
        by_fleet = [own[rows] for own in jnp.unstack(history.catch_at_age, axis=1)]
        cut = jax.tree.map(lambda values: values[rows], history.years_alone())
        return dataclasses.replace(cut, catch_at_age=jnp.stack(by_fleet, axis=1))

    def _freedom(self, sd_name: str) -> Scalar:
        """How many independent values have this standard deviation."""
        estimator, observations = self.estimator, self.observations
        if sd_name == RECRUITMENT_SD:
            free = jnp.isnan(estimator.recruitment_deviations.fixed).astype(float)
            return jnp.sum(jnp.broadcast_to(free, (len(estimator.stock.years),)))
        names = [
            index_sd_name(estimator, index.survey) if index.sd is None else ""
            for index in observations.indices
        ]
        names += [ages_sd_name(ages.source) for ages in observations.compositions]
        series = zip(names, self.indices + self.compositions, strict=True)
        return sum((data.freedom() for name, data in series if name == sd_name), jnp.zeros(()))

    def _index_terms(self, estimates: Estimates, sampled: Year) -> dict[str, Scalar]:
        estimator, sds = self.estimator, estimates.standard_deviations
        stock, variance = estimates.model.applied_to(estimator.stock), estimator.index_sd**2
        terms, pooled = {}, []
        for index, data in zip(self.observations.indices, self.indices, strict=True):
            expected = expected_index(stock, sampled, index.survey, index.years)
            name, scatter = f"index {index.survey}", centred_scatter(data, expected)
            if index.sd is not None:
                terms[name] = known_scatter(data, expected, index.sd)
            elif estimator.index_variance == "fixed":
                terms[name] = scatter.at_variance(variance)
            elif sds:
                terms[name] = scatter.at_estimated(sds[index_sd_name(estimator, index.survey)])
            elif estimator.index_variance == "separate":
                terms[name] = scatter.with_prior(variance).concentrated()
            else:
                pooled.append(scatter)
        if pooled:
            terms["indices"] = Scatter(*jnp.array(pooled).sum(axis=0)).concentrated()
        return terms

    def _composition_terms(self, estimates: Estimates, sampled: Year) -> dict[str, Scalar]:
        estimator, sds = self.estimator, estimates.standard_deviations
        stock, terms = estimates.model.applied_to(estimator.stock), {}
        for ages, data in zip(self.observations.compositions, self.compositions, strict=True):
            expected = expected_at_age(stock, sampled, ages.source, ages.years, ages.ages)
            scatter = centred_scatter(data, expected)
            if estimator.likelihood_of(ages) != "logistic":
                term = counts_likelihood(ages, expected, estimates.dispersions.get(ages.source))
            elif estimator.composition_variance is not None:
                term = scatter.at_variance(estimator.composition_variance)
            elif sds:
                term = scatter.at_estimated(sds[ages_sd_name(ages.source)])
            else:
                term = scatter.concentrated()
            terms[f"ages {ages.source}"] = term
        return terms

    def _priors(self, estimates: Estimates) -> Scalar:
        estimator, model = self.estimator, estimates.model
        pairs = [
            (estimator.unfished_recruits, model.unfished_recruits),
            (estimator.compensation_ratio, model.compensation_ratio),
            *(
                (treatment, model.density_dependence[age])
                for age, treatment in estimator.density_dependence.items()
            ),
        ]
        pairs.append((estimator.recruitment_deviations, estimates.recruitment_deviations))
        if estimates.standard_deviations:
            pairs.append((estimator.recruitment_sd, estimates.standard_deviations[RECRUITMENT_SD]))
        penalties = [part.prior.penalty(value) for part, value in pairs if part.prior is not None]
        for fleet, treatment in enumerate(estimator.fishing_mortality):
            if (prior := treatment.prior) is not None:
                fished = self.layout.fished[:, fleet]
                penalties.append(
                    prior.penalty(
                        jnp.where(fished, estimates.fishing_mortality[:, fleet], prior.centre)
                    )
                )
        if (limit := estimator.max_fishing_mortality) is not None:
            penalties.append(soft_limit_penalty(estimates.fishing_mortality, limit))
        if estimator.unfished_numbers:
            older = model.dynamics(self.schedule.at(0)).unfished.survivors.sum(axis=0)
            numbers = jnp.append(model.unfished_recruits, older)
            for age, prior in estimator.unfished_numbers.items():
                penalties.append(prior.penalty(numbers[estimator.stock.ages.index(age)]))
        return sum(penalties, estimates.structure_penalty)
