"""The objective function of a catch-at-age fit (Forrest et al. 2013, section 2.3.5)."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from estimators.arrays import Values
from estimators.catch_at_age.assumptions import CatchAtAgeAssumptions
from estimators.catch_at_age.discards import discard_terms
from estimators.catch_at_age.following import Following
from estimators.catch_at_age.future import future_variation
from estimators.catch_at_age.laplace.correction import conditional_covariance
from estimators.catch_at_age.laplace.search import marginal_search
from estimators.catch_at_age.layout import (
    RECRUITMENT_SD,
    Estimates,
    Layout,
    ages_sd_name,
    index_sd_name,
    non_yearly_places,
    sd_names_for,
    sources_with,
)
from estimators.catch_at_age.random_walks import (
    CatchabilityWalk,
    f_change_penalty,
    known_years,
    mean_penalty,
)
from estimators.catch_at_age.steering import FishingSteering
from estimators.likelihoods import (
    FEWEST_FOR_EXTRA_SD,
    Logged,
    Terms,
    autoregressive_penalty,
    by_name,
    centred_scatter,
    counts_likelihood,
    outside_f_terms,
    soft_limit_penalty,
    total_of,
)
from estimators.optimisers.interface import Box, Vector
from estimators.results import extra_sd_name
from estimators.smooth.objective import (
    CurvatureGuess,
    Described,
    EstimatedPopulation,
    MarginalMinimum,
    SmoothObjective,
)
from estimators.stacked_series import StackedAges, StackedIndices, index_terms
from operating_models import Discards, History, Observations, Year
from operating_models.dynamics.instantaneous_step import InstantaneousDynamics
from operating_models.engine.iteration import Iteration
from operating_models.observation.missing_catch import MissingCatch
from operating_models.schedule import Schedule

# The sd of the change in log F to and from a year with no catch data. Only surveys speak of that F.
_UNKNOWN_CATCH_SD = 0.5

ExpectedAges = Float[Array, "source year age"]


class CatchAtAgeObjective(SmoothObjective):
    """The negative log posterior of one data set, as a function of the parameter vector.

    It is the sum of the `terms`: catches, indices, ages, recruitment deviations and priors. A zero
    in a logistic age composition has no log, so that age is left out of that year.

    Attributes:
        schedule: The stock's biology and selectivity by year, before any of it is estimated.
        logistic_ages: The age compositions that have a multivariate-logistic likelihood.
        counted_ages: The others, which are multinomial or Dirichlet-multinomial.
        walks: By survey, the random walk of each catchability that has one.
    """

    estimator: CatchAtAgeAssumptions
    observations: Observations
    layout: Layout
    schedule: Schedule
    catch: Logged
    indices: StackedIndices | None
    logistic_ages: StackedAges | None
    counted_ages: StackedAges | None
    walks: dict[str, CatchabilityWalk]

    is_explicit = True

    def __init__(self, estimator: CatchAtAgeAssumptions, observations: Observations) -> None:
        observations = estimator.fitted_data(observations)
        self.estimator, self.observations, stock = estimator, observations, estimator.stock
        self.schedule = stock.schedule()
        # Tests are for "not zero" so that NaN and negative data spoil the fit, not vanish from it.
        self.catch = Logged.of(observations.catch, jnp.asarray(observations.catch) != 0)
        self.indices = StackedIndices(stock, observations.indices) if observations.indices else None
        self.walks = {
            survey: CatchabilityWalk.of(sd, indices.precision[indices.surveys.index(survey)])
            for survey, sd in estimator.catchability_walk.items()
            if (indices := self.indices) is not None
        }

        compositions = observations.compositions
        if (missing := observations.of_kind(MissingCatch)) is not None:
            compositions = tuple(missing.blanked(stock, ages) for ages in compositions)
        logistic_sources = sources_with(estimator, observations, "logistic")
        logistic = [ages for ages in compositions if ages.source in logistic_sources]
        counted = [ages for ages in compositions if ages.source not in logistic_sources]
        self.logistic_ages = StackedAges(stock, logistic) if logistic else None
        self.counted_ages = StackedAges(stock, counted) if counted else None

        sd_names = sd_names_for(estimator, observations)
        self.layout = Layout(
            estimator,
            observations.catch,
            freedom=self._freedom(sd_names),
            sd_names=sd_names,
            dispersed=sources_with(estimator, observations, "dirichlet-multinomial"),
            unrecorded=self._unrecorded_fishing(),
        )

    # What every smooth objective provides.

    def __call__(self, vector: Vector) -> Scalar:
        estimates = self.layout.unpack(vector)
        return total_of(self.terms(estimates, self._past_history(estimates)))

    def describe(self, vector: Vector) -> Described:
        estimates = self.layout.unpack(vector)
        population = self._population(estimates)
        return Described(population, self.terms(estimates, population.history))

    def population(self, vector: Vector) -> EstimatedPopulation:
        return self._population(self.layout.unpack(vector))

    def components(self, vector: Vector) -> dict[str, Scalar]:
        return by_name(self.describe(vector).terms)

    def box(self, vector: Vector) -> Box:
        return self.layout.box(vector)

    def search_box(self, start: Vector) -> Box:
        return self.layout.box(start, self.layout.suggested_recruits())

    def steering(self, vector: Vector, is_wanted: Values) -> FishingSteering:
        return FishingSteering.at(self, vector, is_wanted)

    def straightening(self, vector: Vector, box: Box) -> Following:
        return Following.at(self, vector, box)

    def marginal_search(
        self, start: Vector, box: Box, guess: CurvatureGuess
    ) -> Iteration[MarginalMinimum]:
        return marginal_search(self, start, box, guess)

    def conditional_covariance(self, vector: Vector) -> Callable[[Vector], Vector]:
        return conditional_covariance(self, vector)

    @property
    def outer(self) -> np.ndarray:
        """The places of the parameters that a Laplace fit does not integrate out."""
        return non_yearly_places(self.estimator, self.observations)

    # The population.

    def dynamics(self, estimates: Estimates) -> tuple[InstantaneousDynamics, Schedule]:
        """Return the yearly step, and the biology and selectivity by year, at these estimates."""
        model, schedule = estimates.model, self.schedule
        if model.selectivity or model.adult_mortality is not None:
            schedule = model.applied_to(self.estimator.stock).schedule()
        return model.dynamics(schedule.at(0)), schedule

    def history(self, estimates: Estimates) -> History:
        """Return the estimated population, with its future recruitment and its unfished SSB."""
        estimator, sd = self.estimator, estimates.standard_deviations.get(RECRUITMENT_SD)
        dynamics, schedule = self.dynamics(estimates)
        deviations = estimates.recruitment_deviations
        variation = future_variation(estimator, self.observations, deviations, sd)
        future = variation.after(estimates.multipliers(estimator)[-1])
        return self._past_history(estimates).with_future_recruitment(
            dynamics, schedule.at(-1), future
        )

    def _past_history(self, estimates: Estimates) -> History:
        """Run the stock at the estimated F and recruitment, as far as a likelihood needs."""
        stock, fishing = self.estimator.stock, estimates.fishing_mortality
        dynamics, schedule = self.dynamics(estimates)
        multipliers = estimates.multipliers(self.estimator)
        state, years = dynamics.run(dynamics.initial, schedule, fishing, multipliers)
        outcome = state, years, jnp.zeros_like(fishing)
        return History.of(stock, stock.years, outcome)

    def _population(self, estimates: Estimates) -> EstimatedPopulation:
        history, deviations = self.history(estimates), estimates.recruitment_deviations
        return EstimatedPopulation(estimates.model, history, estimates.stated, deviations)

    # The terms of the objective.

    def terms(self, estimates: Estimates, history: History) -> Terms:
        """Return each negative log-likelihood, penalty and prior, less its constant."""
        estimator = self.estimator
        stock = estimates.model.applied_to(estimator.stock)
        discarded = discard_terms(stock, self.observations, history, self.layout.fished)
        if (missing := self.observations.of_kind(MissingCatch)) is not None:
            history = missing.as_recorded(stock, history)
        singles = {
            "catch": self.catch_term(history.catch),
            **outside_f_terms(estimator.stock, self.observations.outside_f, history),
            "priors": self._priors(estimates),
        }
        if estimator.has_deviations:
            singles["recruitment"] = self._recruitment_term(estimates)
        if (precision := self.f_change_precision) is not None:
            singles["changes in F"] = f_change_penalty(
                estimates.fishing_mortality, self.layout.fished, precision
            )
        sampled = self._sampled_years(history)
        terms: Terms = {(name,): value[None] for name, value in singles.items()}
        if self.indices is not None:
            abundance = self.indices.expected(stock, sampled, estimates.model.selectivity)
            terms |= self.index_terms(estimates, abundance)
        if self.logistic_ages is not None:
            terms |= self.logistic_terms(estimates, self.logistic_ages.expected(stock, sampled))
        if self.counted_ages is not None:
            terms |= self.counted_terms(estimates, self.counted_ages.expected(stock, sampled))
        return terms | discarded

    def catch_term(self, expected: Float[Array, "year fleet"]) -> Scalar:
        """Return the catches' lognormal term, the sum of `(log(observed / fitted) / sd)^2 / 2`."""
        stated_sd = self.observations.catch_sd
        sd = self.estimator.catch_sd if stated_sd is None else stated_sd
        return jnp.sum((self.catch.residuals(expected) / sd) ** 2) / 2

    def _recruitment_term(self, estimates: Estimates) -> Scalar:
        """Return the normal penalty on the recruitment deviations, with any cost of their sd."""
        estimator, sds = self.estimator, estimates.standard_deviations
        sd = sds.get(RECRUITMENT_SD, estimator.recruitment.sd)
        deviations, scales = estimates.recruitment_deviations, estimator.recruitment_sds
        penalty = autoregressive_penalty(
            deviations if scales is None else deviations / scales,
            sd,
            estimator.recruitment.autocorrelation,
        )
        if estimator.deviations_sum_to_zero:
            years = known_years(estimator.stock.years, self.observations)
            penalty += mean_penalty(deviations, years)
        if RECRUITMENT_SD in sds:
            penalty += self._cost_of_recruitment_sd(sd)
        return penalty

    def _cost_of_recruitment_sd(self, sd: Scalar) -> Scalar:
        """Return the term that stops an estimated sd of recruitment from growing without limit.

        In a Laplace fit it is `n log(sd)`, for n free deviations. At the joint mode it is half the
        sum of `log(1 + sd^2 I)`, over the data's information I: see `recruitment_sd.py`.
        """
        estimator = self.estimator
        if (information := estimator.recruitment_information) is None:
            return (self.layout.freedom[0] - int(estimator.deviations_sum_to_zero)) * jnp.log(sd)
        # The information was measured on all years, so it is cut to the share that a peel leaves.
        unpeeled = known_years(estimator.stock.years, self.observations).astype(float).mean()
        return unpeeled * jnp.sum(jnp.log1p(sd**2 * information)) / 2

    def index_terms(self, estimates: Estimates, expected: Float[Array, "index year"]) -> Terms:
        """Return each index's lognormal term. A relative one is at its best catchability."""
        assert self.indices is not None
        estimator, weighted = self.estimator, self.weighted_indices(estimates)
        scatter = weighted.scatter(expected, estimates.catchability)
        if weighted is not self.indices:
            cost = self.indices.cost_of_errors(weighted.precision, estimates.catchability)
            scatter = scatter._replace(squares=scatter.squares + cost)
        for survey, walk in self.walks.items():
            place = self.indices.surveys.index(survey)
            residuals = self.indices.data.residuals(expected)[place]
            squares = walk.squares(residuals, estimates.catchability.get(survey))
            scatter = scatter._replace(squares=scatter.squares.at[place].set(squares))

        # The term of each index that states no sd. If None, they share the variance that fits best.
        without_sd = None
        if estimator.index_variance == "fixed":
            without_sd = scatter.at_variance(estimator.index_sd**2)
        elif estimator.method == "laplace":
            without_sd = scatter.at_estimated(self.index_sds(estimates))
        elif estimator.index_variance == "separate" and not all(self.indices.has_sd):
            without_sd = scatter.with_prior(estimator.index_sd**2).concentrated()
        return index_terms(self.indices, scatter, without_sd)

    def logistic_terms(self, estimates: Estimates, expected: ExpectedAges) -> Terms:
        """Return the term of each multivariate-logistic age composition."""
        ages = self.logistic_ages
        assert ages is not None
        scatter = centred_scatter(ages.data, expected, axis=1)
        if (variance := self.estimator.composition_variance) is not None:
            values = scatter.at_variance(variance)
        elif self.estimator.method == "laplace":
            sds = [estimates.standard_deviations[ages_sd_name(source)] for source in ages.sources]
            values = scatter.at_estimated(jnp.stack(sds))
        else:
            values = scatter.concentrated()
        return {tuple(f"ages {source}" for source in ages.sources): values}

    def counted_terms(self, estimates: Estimates, expected: ExpectedAges) -> Terms:
        """Return the term of each multinomial or Dirichlet-multinomial age composition."""
        ages = self.counted_ages
        assert ages is not None
        assert ages.sample_size is not None
        expected, dispersions = jnp.where(ages.sampled, expected, 0.0), None
        if estimates.dispersions:
            dispersions = jnp.stack([estimates.dispersions[source] for source in ages.sources])
        values = counts_likelihood(ages.proportions, expected, ages.sample_size, dispersions)
        return {tuple(f"ages {source}" for source in ages.sources): values}

    def _priors(self, estimates: Estimates) -> Scalar:
        """Return the sum of all negative log priors, and of any soft limit on F."""
        penalties = [
            *self._parameter_priors(estimates),
            *self.fishing_priors(estimates.fishing_mortality),
            *self._unfished_priors(estimates),
        ]
        return sum(penalties, estimates.structure_penalty)

    def _parameter_priors(self, estimates: Estimates) -> list[Scalar]:
        """Return the penalties of the priors on R0, CR, Md, M, q, the deviations and their sd."""
        estimator, model = self.estimator, estimates.model
        leading = {"CR": model.compensation_ratio} | model.parameters()
        pairs = [
            (treatment, leading[name]) for name, treatment in estimator.leading_treatments.items()
        ]
        for survey, treatment in estimator.catchability.items():
            pairs.append((treatment, estimates.catchability[survey]))
        pairs.append((estimator.recruitment_deviations, estimates.recruitment_deviations))
        if estimator.estimates_recruitment_sd:
            pairs.append((estimator.recruitment_sd, estimates.standard_deviations[RECRUITMENT_SD]))
        return [
            treatment.prior.penalty(value)
            for treatment, value in pairs
            if treatment.prior is not None
        ]

    def fishing_priors(self, fishing: Float[Array, "year fleet"]) -> list[Scalar]:
        """Return the penalties on F. Where a fleet did not fish, its prior adds nothing."""
        estimator, fished, penalties = self.estimator, self.layout.fished, []
        for fleet, treatment in enumerate(estimator.fishing_mortality):
            if (prior := treatment.prior) is not None:
                yearly = jnp.where(fished[:, fleet], fishing[:, fleet], prior.centre)
                penalties.append(prior.penalty(yearly))
        for name, first_prior in estimator.first_f.items():
            fleet = estimator.stock.fleet_names.index(name)
            first = jnp.where(fished[0, fleet], fishing[0, fleet], first_prior.centre)
            penalties.append(first_prior.penalty(first))
        if (limit := estimator.max_fishing_mortality) is not None:
            penalties.append(soft_limit_penalty(fishing, limit))
        return penalties

    def _unfished_priors(self, estimates: Estimates) -> list[Scalar]:
        """Return the penalty of each prior on the unfished numbers at an age."""
        if not (priors := self.estimator.unfished_numbers):
            return []
        older = self.dynamics(estimates)[0].unfished.survivors.sum(axis=0)
        numbers, ages = (
            jnp.append(estimates.model.unfished_recruits, older),
            self.estimator.stock.ages,
        )
        return [prior.penalty(numbers[ages.index(age)]) for age, prior in priors.items()]

    # The weights of the data.

    def index_sds(self, estimates: Estimates) -> Float[Array, " index"]:
        """Return the estimated or assumed sd of each index, for use where it states none."""
        estimator, sds = self.estimator, estimates.standard_deviations
        names = [index_sd_name(estimator, index.survey) for index in self.observations.indices]
        if not sds.keys() & names:
            return jnp.full(len(names), estimator.index_sd)
        return jnp.stack([sds.get(name, estimator.index_sd) for name in names])

    def weighted_indices(self, estimates: Estimates) -> StackedIndices:
        """Return the indices, each with the variance `stated sd^2 + extra sd^2`."""
        assert self.indices is not None
        indices, sds = self.indices, estimates.standard_deviations
        names = [*map(extra_sd_name, indices.surveys)]
        if not sds.keys() & names:
            return indices
        extra = jnp.stack([sds.get(name, jnp.zeros(())) for name in names])[:, None]
        precision = indices.precision / (1 + extra**2 * indices.precision)
        return eqx.tree_at(lambda old: old.precision, indices, precision)

    @property
    def f_change_precision(self) -> Float[Array, "#change fleet"] | None:
        """One over the variance of each yearly change in log F, or None if none is penalised."""
        estimator = self.estimator
        if estimator.f_change_sd:
            sds = [estimator.f_change_sd.get(name, np.inf) for name in estimator.stock.fleet_names]
            return jnp.array(sds, float)[None, :] ** -2
        if (missing := self.observations.of_kind(MissingCatch)) is None:
            return None
        unknown = missing.may_have_fished(estimator.stock, self.layout.catch)
        return jnp.where(unknown[1:] | unknown[:-1], _UNKNOWN_CATCH_SD**-2, 0.0)

    def _freedom(self, sd_names: tuple[str, ...]) -> Float[Array, " sd"]:
        """Return the degrees of freedom of each of these standard deviations.

        The extra sd of an index that is too short to show one has none.
        """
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
        series_has_sd = np.array(sd_names)[:, None] == np.array(names)[None, :]
        return series_has_sd.astype(float) @ jnp.concatenate(counts)

    def _unrecorded_fishing(self) -> Bool[Array, "year fleet"] | None:
        """Flag the years in which a fleet only discarded, or its catch is unknown.

        It is None if the data have no table of discards or of missing catches.
        """
        stock, data, flags = self.estimator.stock, self.observations, []
        if (discards := data.of_kind(Discards)) is not None:
            flags.append(discards.in_cells(stock, discards.observed) & (data.catch == 0))
        if (missing := data.of_kind(MissingCatch)) is not None:
            flags.append(missing.may_have_fished(stock, data.catch))
        return jnp.any(jnp.stack(flags), axis=0) if flags else None

    def _sampled_years(self, history: History) -> Year:
        """Return the history from the first year with an index or ages.

        Otherwise the gradient of each series is padded to the whole history, for every fleet.
        """
        every = self.observations.indices + self.observations.compositions
        first = min((series.first_year for series in every), default=history.years[-1])
        rows = slice(first - history.years[0], None)
        by_fleet = [caught[rows] for caught in jnp.unstack(history.catch_at_age, axis=1)]
        cut = jax.tree.map(lambda values: values[rows], history.years_alone())
        return dataclasses.replace(cut, catch_at_age=jnp.stack(by_fleet, axis=1))
