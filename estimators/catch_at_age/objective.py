"""The objective function (Forrest et al. 2013, section 2.3.5)."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators.catch_at_age.assumptions import Assumptions
from estimators.catch_at_age.following import Following
from estimators.catch_at_age.future import future_variation
from estimators.catch_at_age.layout import (
    RECRUITMENT_SD,
    Estimates,
    Layout,
    ages_sd_name,
    index_sd_name,
    outer_places,
    sd_names_for,
    sources_with,
)
from estimators.catch_at_age.missing_catch import CHANGE_SD
from estimators.catch_at_age.random_walks import (
    CatchabilityWalk,
    f_change_penalty,
    known_years,
    mean_penalty,
)
from estimators.likelihoods import (
    FEWEST_FOR_EXTRA_SD,
    Logged,
    Terms,
    autoregressive_penalty,
    centred_scatter,
    counts_likelihood,
    outside_f_terms,
    soft_limit_penalty,
    total_of,
)
from estimators.optimisers.interface import Box, Vector
from estimators.results import extra_sd_name
from estimators.smooth.interface import Population, SmoothObjective
from estimators.stacked_series import StackedAges, StackedIndices, index_terms
from operating_models import History, Observations, Stock, Year
from operating_models.dynamics.instantaneous import InstantaneousDynamics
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
    indices: StackedIndices | None
    logistic_ages: StackedAges | None
    counted_ages: StackedAges | None
    walks: dict[str, CatchabilityWalk]

    def __init__(self, estimator: Assumptions, observations: Observations) -> None:
        self.estimator, self.observations, stock = estimator, observations, estimator.stock
        self.schedule = stock.schedule()
        # Tests are for "not zero" so that NaN and negative data spoil the fit, not vanish from it.
        self.catch = Logged.of(observations.catch, jnp.asarray(observations.catch) != 0)
        self.indices = StackedIndices(stock, observations.indices) if observations.indices else None
        logistic, every = (
            sources_with(estimator, observations, "logistic"),
            observations.compositions,
        )
        if (missing := estimator.missing_catch) is not None:
            every = tuple(missing.blanked(stock, ages) for ages in every)
        self.walks = {
            survey: CatchabilityWalk.of(sd, indices.precision[indices.surveys.index(survey)])
            for survey, sd in estimator.catchability_walk.items()
            if (indices := self.indices) is not None
        }
        self.logistic_ages, self.counted_ages = (
            StackedAges(stock, group) if group else None
            for group in (
                [ages for ages in every if ages.source in logistic],
                [ages for ages in every if ages.source not in logistic],
            )
        )
        names = sd_names_for(estimator, observations)
        dispersed = sources_with(estimator, observations, "dirichlet-multinomial")
        self.layout = Layout(
            estimator,
            observations.catch,
            self._freedom(names),
            names,
            dispersed,
            self._unrecorded(),
        )

    def _unrecorded(self) -> Array | None:
        """Where a fleet only discarded, or its catch is unknown."""
        estimator, catch = self.estimator, jnp.asarray(self.observations.catch)
        flags = [estimator.discards.has_total(estimator.stock)] if estimator.discards else []
        flags += [estimator.missing_catch.unknown(catch)] if estimator.missing_catch else []
        if not flags:
            return None
        known = known_years(estimator.stock.years, self.observations)
        return jnp.any(jnp.stack(flags), axis=0) & (catch == 0) & known[:, None]

    def __call__(self, vector: Vector) -> Scalar:
        estimates = self.layout.unpack(vector)
        return total_of(self.terms(estimates, self._population(estimates)))

    @property
    def outer(self) -> np.ndarray:
        """The places of the parameters that a Laplace fit does not integrate out."""
        return outer_places(self.estimator, self.observations)

    def box(self, vector: Vector) -> Box:
        return self.layout.box(vector)

    def population(self, vector: Vector) -> Population:
        estimates = self.layout.unpack(vector)
        return Population(estimates.model, self.history(estimates), estimates.stated)

    def straightening(self, vector: Vector, box: Box) -> Following:
        return Following.at(self, vector, box)

    def dynamics(self, estimates: Estimates) -> tuple[InstantaneousDynamics, Schedule]:
        """The step and the schedule that `estimates` imply."""
        model, schedule = estimates.model, self.schedule
        if model.selectivity or model.adult_mortality is not None:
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

    def terms(self, estimates: Estimates, history: History) -> Terms:
        """Those of the objective."""
        estimator, sds = self.estimator, estimates.standard_deviations
        stock, discards = estimates.model.applied_to(estimator.stock), estimator.discards
        discarded = {} if discards is None else discards.terms(stock, history, self.layout.fished)
        if estimator.missing_catch is not None:
            history = estimator.missing_catch.recorded(stock, history)
        known = self.observations.catch_sd
        catch_sd = estimator.catch_sd if known is None else known
        singles = {
            "catch": jnp.sum((self.catch.residuals(history.catch) / catch_sd) ** 2) / 2,
            **outside_f_terms(estimator.stock, self.observations.outside_f, history),
            "priors": self._priors(estimates),
        }
        if estimator.has_deviations:
            sd = sds.get(RECRUITMENT_SD, estimator.recruitment.sd)
            deviations, scales = estimates.recruitment_deviations, estimator.recruitment_sds
            singles["recruitment"] = autoregressive_penalty(
                deviations if scales is None else deviations / scales,
                sd,
                estimator.recruitment.autocorrelation,
            )
            if estimator.deviations_sum_to_zero:
                years = known_years(stock.years, self.observations)
                singles["recruitment"] += mean_penalty(deviations, years)
            if RECRUITMENT_SD in sds:
                singles["recruitment"] += self._cost_of_recruitment_sd(sd)
        if (precision := self.f_change_precision) is not None:
            singles["changes in F"] = f_change_penalty(
                estimates.fishing_mortality, self.layout.fished, precision
            )
        sampled = self._sampled(history)
        return (
            {(name,): value[None] for name, value in singles.items()}
            | self._index_terms(estimates, stock, sampled)
            | self._logistic_terms(estimates, stock, sampled)
            | self._counted_terms(estimates, stock, sampled)
            | discarded
        )

    def index_sds(self, estimates: Estimates) -> Float[Array, " index"]:
        """The estimated or assumed sd of each index, for use where it has none of its own."""
        estimator, sds = self.estimator, estimates.standard_deviations
        names = [index_sd_name(estimator, index.survey) for index in self.observations.indices]
        if not sds.keys() & names:
            return jnp.full(len(names), estimator.index_sd)
        return jnp.stack([sds.get(name, estimator.index_sd) for name in names])

    def weighted_indices(self, estimates: Estimates) -> StackedIndices:
        """The indices, with any extra sd added to their stated errors."""
        assert self.indices is not None
        indices, sds = self.indices, estimates.standard_deviations
        names = [*map(extra_sd_name, indices.surveys)]
        if not sds.keys() & names:
            return indices
        extra = jnp.stack([sds.get(name, jnp.zeros(())) for name in names])[:, None]
        precision = indices.precision / (1 + extra**2 * indices.precision)
        return eqx.tree_at(lambda old: old.precision, indices, precision)

    @property
    def f_change_precision(self) -> Array | None:
        """Of the change in each fleet's log F from year to year. None if no change is penalised."""
        estimator = self.estimator
        if estimator.f_change_sd:
            sds = [estimator.f_change_sd.get(name, np.inf) for name in estimator.stock.fleet_names]
            return jnp.array(sds, float)[None, :] ** -2
        if estimator.missing_catch is None:
            return None
        unknown = estimator.missing_catch.unknown(self.layout.catch)
        return jnp.where(unknown[1:] | unknown[:-1], CHANGE_SD**-2, 0.0)

    def _cost_of_recruitment_sd(self, sd: Scalar) -> Scalar:
        """What stops it from growing. `recruitment_sd.py` explains the joint mode's form."""
        estimator = self.estimator
        if (information := estimator.recruitment_information) is None:
            return (self.layout.freedom[0] - int(estimator.deviations_sum_to_zero)) * jnp.log(sd)
        unpeeled = known_years(estimator.stock.years, self.observations).astype(float).mean()
        return unpeeled * jnp.sum(jnp.log1p(sd**2 * information)) / 2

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

    def _freedom(self, sd_names: tuple[str, ...]) -> Float[Array, " sd"]:
        """How many independent values have each of these standard deviations."""
        if not sd_names:
            return jnp.zeros(0)
        estimator, years = self.estimator, len(self.estimator.stock.years)
        free = jnp.isnan(estimator.recruitment_deviations.fixed).astype(float)
        names, counts = [RECRUITMENT_SD], [jnp.broadcast_to(free, (1, years)).sum(axis=1)]
        if (indices := self.indices) is not None:
            names += [
                extra_sd_name(survey) if has_sd else index_sd_name(estimator, survey)
                for survey, has_sd in zip(indices.surveys, indices.has_sd, strict=True)
            ]
            is_short = indices.data.used.astype(int).sum(axis=1) < FEWEST_FOR_EXTRA_SD
            freedom = indices.freedom(estimator.catchability)
            counts.append(jnp.where(np.array(indices.has_sd) & is_short, 0.0, freedom))
        if (ages := self.logistic_ages) is not None:
            names += map(ages_sd_name, ages.sources)
            counts.append(ages.data.freedom(axis=1))
        has_it = np.array(sd_names)[:, None] == np.array(names)[None, :]
        return has_it.astype(float) @ jnp.concatenate(counts)

    def _index_terms(self, estimates: Estimates, stock: Stock, sampled: Year) -> Terms:
        if self.indices is None:
            return {}
        estimator, others, weighted = self.estimator, None, self.weighted_indices(estimates)
        scatter = weighted.scatter(
            stock, sampled, estimates.model.selectivity, estimates.catchability
        )
        if weighted is not self.indices:
            cost = self.indices.cost_of_errors(weighted.precision, estimates.catchability)
            scatter = scatter._replace(squares=scatter.squares + cost)
        for survey, walk in self.walks.items():
            place = self.indices.surveys.index(survey)
            expected = self.indices.expected(stock, sampled, estimates.model.selectivity)
            residuals = self.indices.data.residuals(expected)[place]
            squares = walk.squares(residuals, estimates.catchability.get(survey))
            scatter = scatter._replace(squares=scatter.squares.at[place].set(squares))
        if estimator.index_variance == "fixed":
            others = scatter.at_variance(estimator.index_sd**2)
        elif estimator.method == "laplace":
            others = scatter.at_estimated(self.index_sds(estimates))
        elif estimator.index_variance == "separate" and not all(self.indices.has_sd):
            others = scatter.with_prior(estimator.index_sd**2).concentrated()
        return index_terms(self.indices, scatter, others)

    def _logistic_terms(self, estimates: Estimates, stock: Stock, sampled: Year) -> Terms:
        if (ages := self.logistic_ages) is None:
            return {}
        scatter = centred_scatter(ages.data, ages.expected(stock, sampled), axis=1)
        if (variance := self.estimator.composition_variance) is not None:
            values = scatter.at_variance(variance)
        elif self.estimator.method == "laplace":
            sds = estimates.standard_deviations
            values = scatter.at_estimated(
                jnp.stack([sds[ages_sd_name(own)] for own in ages.sources])
            )
        else:
            values = scatter.concentrated()
        return {tuple(f"ages {source}" for source in ages.sources): values}

    def _counted_terms(self, estimates: Estimates, stock: Stock, sampled: Year) -> Terms:
        if (ages := self.counted_ages) is None:
            return {}
        assert ages.sample_size is not None
        expected, dispersions = jnp.where(ages.sampled, ages.expected(stock, sampled), 0.0), None
        if estimates.dispersions:
            dispersions = jnp.stack([estimates.dispersions[source] for source in ages.sources])
        values = counts_likelihood(ages.proportions, expected, ages.sample_size, dispersions)
        return {tuple(f"ages {source}" for source in ages.sources): values}

    def _priors(self, estimates: Estimates) -> Scalar:
        estimator, model = self.estimator, estimates.model
        values = {"CR": model.compensation_ratio} | model.parameters()
        pairs = [(own, values[name]) for name, own in estimator.leading_treatments.items()]
        pairs += [(own, estimates.catchability[key]) for key, own in estimator.catchability.items()]
        pairs.append((estimator.recruitment_deviations, estimates.recruitment_deviations))
        if estimator.estimates_recruitment_sd:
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
        for name, prior in estimator.first_f.items():
            place = 0, estimator.stock.fleet_names.index(name)
            first = estimates.fishing_mortality[place]
            penalties.append(
                prior.penalty(jnp.where(self.layout.fished[place], first, prior.centre))
            )
        if (limit := estimator.max_fishing_mortality) is not None:
            penalties.append(soft_limit_penalty(estimates.fishing_mortality, limit))
        if estimator.unfished_numbers:
            older = self.dynamics(estimates)[0].unfished.survivors.sum(axis=0)
            numbers = jnp.append(model.unfished_recruits, older)
            for age, prior in estimator.unfished_numbers.items():
                penalties.append(prior.penalty(numbers[estimator.stock.ages.index(age)]))
        return sum(penalties, estimates.structure_penalty)
