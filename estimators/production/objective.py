"""The likelihood of a production model whose only errors are in its indices."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from estimators.likelihoods import Logged
from estimators.optimisers.interface import Box, Vector
from estimators.parameters import Parameter
from estimators.production.assumptions import ProductionAssumptions
from estimators.production.removals import RemovedPerCatch
from estimators.production.ridge import Ridge
from estimators.roles import Role
from estimators.smooth.objective import EstimatedPopulation, SmoothObjective
from operating_models import History, Index, Observations, Stock
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY, Removals
from operating_models.dynamics.production import NAMES, ProductionModel, RemovalShares
from operating_models.observation.windows import window

_LARGEST_STOCK = 1000.0  # times the largest catch
_RATE_BOUNDS, _SHAPE_BOUNDS, _DEPLETION_BOUNDS = (0.001, 2.0), (0.1, 10.0), (0.01, 2.0)
SD_BOUNDS = 0.01, 10.0  # so that an index which is fitted exactly still leaves a minimum
_SHORTFALL_WEIGHT = 1e4  # turns a search back from stocks that cannot supply the catches


class ProductionObjective(SmoothObjective):
    """The negative log posterior of one data set, with exact catches and lognormal indices.

    Its vector holds the logs of K, r, the shape and the initial depletion, then of each index's
    catchability, and then of each estimated sd.
    """

    estimator: ProductionAssumptions
    observations: Observations

    is_explicit = True

    @property
    def indices(self) -> list[Index]:
        """The indices that are fitted."""
        return self.estimator.fitted_indices(self.observations)

    @property
    def removed(self) -> RemovedPerCatch:
        """The landings and discards that go with one unit of each year's recorded catch."""
        return RemovedPerCatch.of(self.estimator.stock, self.observations)

    @property
    def catch(self) -> Float[Array, "year fleet"]:
        """The recorded catches, rescaled so that the model removes the right biomass in each year.

        The model has one figure for the biomass that a fleet kills per unit of catch, which is that
        of its latest catch. A year with other mean weights or discarding is scaled to allow for it.
        """
        recorded, removed = self.observations.catch, self.removed
        return recorded * removed.killed / removed.at_last_catch(recorded)[0][None]

    @property
    def last_removals(self) -> tuple[Float[Array, " fleet"], RemovalShares]:
        """The biomass killed per unit of each fleet's latest catch, and its shares by fate.

        The shares are those that are landed and discarded.
        """
        return self.removed.at_last_catch(self.observations.catch)

    @property
    def removals(self) -> Removals:
        """The catches in the form that the dynamics take, with the usual cap on F."""
        catch = self.catch
        cap = MAX_FISHING_MORTALITY * jnp.ones(len(catch))
        return Removals(catch, jnp.ones(catch.shape, bool), cap)

    @property
    def roles(self) -> dict[str, Role]:
        """The name and the role of each entry of the vector.

        With several indices, the name of each q and sd ends in that of its survey.
        """
        suffixes = [f"_{index.survey}" if len(self.indices) > 1 else "" for index in self.indices]
        catchabilities = [f"q{suffix}" for suffix in suffixes]
        sds = [f"sd{suffixes[place]}" for place in self.with_free_sd]
        capacity, rate, *others = NAMES
        leading = {capacity: Role.CARRYING_CAPACITY, rate: Role.GROWTH_RATE}
        return leading | dict.fromkeys([*others, *catchabilities, *sds], Role.POSITIVE)

    @property
    def with_free_sd(self) -> list[int]:
        """The places, among the fitted indices, of those that have an estimated sd."""
        extra = self.estimator.extra_sd
        return [place for place, index in enumerate(self.indices) if index.sd is None or extra]

    def components(self, vector: Vector) -> dict[str, Scalar]:
        """Return the terms of the objective: "index NAME" for each, any "priors", and "shortfall".

        That of an index I with variance v is the sum of `(log(I / q B)^2 / v + log v) / 2`. The
        shortfall is a penalty on the share of each catch that the stock cannot supply.
        """
        (model, history), terms = self.history(vector), {}
        pairs = zip(self.indices, self.index_variances(vector), strict=True)
        for place, (index, variance) in enumerate(pairs):
            residuals = self.log_ratios(index, model, history) - vector[len(NAMES) + place]
            each = (residuals**2 / variance + jnp.log(variance)) / 2
            terms[f"index {index.survey}"] = jnp.where(index.observed, each, 0.0).sum()
        if priors := self.priors(vector):
            terms["priors"] = jnp.stack(priors).sum()
        catch = self.catch
        # A negative catch must spoil the fit.
        lacking = jnp.where(
            catch >= 0, history.shortfall / jnp.where(catch > 0, catch, 1.0), np.nan
        )
        return terms | {"shortfall": _SHORTFALL_WEIGHT * jnp.sum(lacking**2)}

    def index_variances(self, vector: Vector) -> list[Array]:
        """Return the variance of each index's log errors: its stated one plus any estimated."""
        log_sds = dict(zip(self.with_free_sd, self._log_sds(vector), strict=True))
        return [
            jnp.exp(2 * log_sds.get(place, -np.inf)) + (0.0 if index.sd is None else index.sd**2)
            for place, index in enumerate(self.indices)
        ]

    def priors(self, vector: Vector) -> list[Scalar]:
        """Return the penalty of each prior that is given."""
        pairs = [*zip(self.estimator.treatments, vector[: len(NAMES)], strict=True)]
        pairs += [(self.estimator.estimated_sd, log_sd) for log_sd in self._log_sds(vector)]
        return [
            treatment.prior.penalty(jnp.exp(log)) for treatment, log in pairs if treatment.prior
        ]

    def box(self, vector: Vector) -> Box:
        """Return the bounds of the logs. By default those of K are set by the largest removal."""
        largest = (self.catch @ self.last_removals[0]).max()
        capacity, rate, shape, depletion = self.estimator.treatments
        ends = [
            log_bounds(capacity, largest, _LARGEST_STOCK * largest),
            log_bounds(rate, *_RATE_BOUNDS),
            log_bounds(shape, *_SHAPE_BOUNDS),
            log_bounds(depletion, *_DEPLETION_BOUNDS),
        ]
        # An index without data, as in a peel, has nothing to estimate.
        has_data = [index.observed.any() for index in self.indices]
        ends += [jnp.where(flag, np.array([-np.inf, np.inf]), 0.0) for flag in has_data]
        sd_ends = log_bounds(self.estimator.estimated_sd, *SD_BOUNDS)
        ends += [jnp.where(has_data[place], sd_ends, 0.0) for place in self.with_free_sd]
        lower, upper = jnp.stack(ends, axis=1)
        return Box.around(vector, lower, upper, reach=np.inf)

    def population(self, vector: Vector) -> EstimatedPopulation:
        """Return the model and its history, with each q and sd, and next year's depletion."""
        model, history = self.history(vector)
        stated = dict(zip(self.stated_names, jnp.exp(vector[len(NAMES) :]), strict=False))
        stated["depletion_next_year"] = history.final_state.survivors[0, 0] / model.capacity
        return EstimatedPopulation(model, self._as_recorded(history), stated)

    @property
    def stated_names(self) -> list[str]:
        """The names of the catchabilities and sds, which a fit reports beside its model."""
        return list(self.roles)[len(NAMES) :]

    def straightening(self, vector: Vector, box: Box) -> Ridge | None:
        """Return the coordinates in which a sampler follows the ridge through the mode `vector`."""
        return Ridge(jnp.asarray(vector), box)

    def model(self, vector: Vector) -> ProductionModel:
        """Return the model whose log K, r, shape and initial depletion start the vector."""
        leading = jnp.exp(vector[: len(NAMES)])
        return ProductionModel(*[*leading, *jax.tree.map(jnp.asarray, self.last_removals)])

    def history(self, vector: Vector) -> tuple[ProductionModel, History]:
        """Return the vector's model, and its history as the catches are taken.

        No catchability or sd is read, so the vector's first four entries are enough.
        """
        stock, model = self.estimator.stock, self.model(vector)
        schedule, multipliers = stock.schedule(), jnp.ones(len(stock.years))
        dynamics = model.dynamics(schedule)
        outcome = dynamics.run_removals(dynamics.initial, schedule, self.removals, multipliers)
        return model, History.of(stock, stock.years, outcome, model.capacity)

    def _as_recorded(self, history: History) -> History:
        """Return a history with each year's own catch, landings and discards.

        The dynamics know only the mean weights and the discarding of the latest catch. They remove
        the right biomass in every year, and this divides it as that year's data do.
        """
        stock, removed = self.estimator.stock, self.removed
        last_killed = removed.at_last_catch(self.observations.catch)[0]
        per_catch = last_killed[None] / jnp.where(removed.killed > 0, removed.killed, 1.0)
        catch, directed = history.catch * per_catch, (~stock.is_bycatch).astype(float)
        landings, dead_discards = catch * removed.landings, catch * removed.dead_discards
        counts_discards = np.array([[fleet.records_all_deaths for fleet in stock.fleets]], float)
        return dataclasses.replace(
            history,
            catch=catch,
            shortfall=history.shortfall * per_catch,
            landings=landings,
            discards=catch * removed.discards,
            dead_discards=dead_discards,
            directed_yield=landings.sum(axis=1),
            directed_catch=(landings + counts_discards * dead_discards) @ directed,
        )

    def best_catchabilities(self, vector: Vector) -> Float[Array, " index"]:
        """Return each index's best log q: its mean log ratio to the biomass, or 0 without data."""
        model, history = self.history(vector)
        return jnp.stack(
            [
                self.log_ratios(index, model, history).sum()
                / jnp.maximum(index.observed.astype(float).sum(), 1.0)
                for index in self.indices
            ]
        )

    def log_ratios(self, index: Index, model: ProductionModel, history: History) -> Array:
        """Return the log of an index over the biomass that it sees, and 0 in years without data."""
        seen = biomass_in(self.estimator.stock, index, model, history)
        return Logged.of(index.values, index.observed).residuals(seen)

    def _log_sds(self, vector: Vector) -> Vector:
        return vector[len(NAMES) + len(self.indices) :]


def log_bounds(treatment: Parameter, least: ArrayLike, most: ArrayLike) -> Float[Array, " two"]:
    """Return the logs of a parameter's lower and upper bounds, which are equal if it is fixed.

    `least` and `most` are the defaults, for any bound that its `treatment` does not set.
    """
    lower = jnp.where(treatment.lower > 0, treatment.lower, jnp.fmin(least, treatment.upper))
    upper = jnp.where(jnp.isfinite(treatment.upper), treatment.upper, jnp.maximum(most, lower))
    ends = jnp.where(jnp.isnan(treatment.fixed), jnp.stack([lower, upper]), treatment.fixed)
    return jnp.log(ends)


def survey_time(stock: Stock, index: Index) -> float:
    """Return the share of the year that has gone in the middle of an index's survey."""
    survey = stock.surveys[stock.survey_names.index(index.survey)]
    return survey.timing + survey.duration / 2


def biomass_in(stock: Stock, index: Index, model: ProductionModel, history: History) -> Array:
    """Return the biomass at the time of an index's survey, in each of its years."""
    rows = window("index years", index.years, history.years)
    taken = (history.landings + history.dead_discards)[rows].sum(axis=1)
    return model.during_year(history.ssb[rows], taken, survey_time(stock, index))
