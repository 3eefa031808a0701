"""The likelihood of a production model, and the search for its minimum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators.likelihoods import Logged
from estimators.optimisers.interface import Box, Minimum, Status, Vector
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.optimisers.quadratic import Correction
from estimators.production.assumptions import Assumptions
from estimators.production.mean_weights import mean_catch_weights
from estimators.production.ridge import Ridge
from estimators.results import Fit
from estimators.smooth.interface import Population, SmoothObjective
from operating_models import History, Index, Observations, Stock
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY, Removals
from operating_models.dynamics.production import NAMES, ProductionModel
from operating_models.observation.expected_data import window

_LARGEST_STOCK = 1000.0  # times the largest catch
# Default bounds of r, the shape and the initial depletion; and where a search starts the last two.
_BOUNDS, _STARTS = ((0.001, 2.0), (0.1, 10.0), (0.01, 2.0)), (2.0, 0.8)
_SD_BOUNDS = 0.01, 10.0  # so that an index which is fitted exactly still leaves a minimum
_SHORTFALL_WEIGHT = 1e4  # turns a search back from stocks that cannot supply the catches
_RATES, _SIZES, _ZOOMS = 16, 32, 3  # of the grid that gives a start


class Objective(SmoothObjective):
    """Its vector holds the logs of `NAMES`, then of each catchability, then of each estimated sd.

    Attributes:
        held: Values at which to fix the first of those, or NaN.
    """

    estimator: Assumptions
    observations: Observations
    held: Float[Array, " leading"]

    @property
    def indices(self) -> list[Index]:
        """Those that are fitted."""
        return self.estimator.fitted_indices(self.observations)

    @property
    def catch(self) -> Float[Array, "year fleet"]:
        """A catch in numbers becomes the same biomass in fish of the model's one weight."""
        weights = mean_catch_weights(self.estimator.stock, self.observations)
        return self.observations.catch * weights / self.estimator.catch_weight[None]

    @property
    def names(self) -> tuple[str, ...]:
        """Of the vector's entries. With one index, its q and sd need no suffix."""
        ends = [f"_{index.survey}" * (len(self.indices) > 1) for index in self.indices]
        sds = [f"sd{ends[position]}" for position in self._with_free_sd]
        return *NAMES, *(f"q{end}" for end in ends), *sds

    @property
    def _with_free_sd(self) -> list[int]:
        extra = self.estimator.extra_sd
        return [place for place, index in enumerate(self.indices) if index.sd is None or extra]

    def __call__(self, vector: Vector) -> Scalar:
        return sum(self.components(vector).values(), jnp.zeros(()))

    def components(self, vector: Vector) -> dict[str, Scalar]:
        """The terms of the objective, by name."""
        population, terms = self.history(vector), {}
        pairs = zip(self.indices, self.index_variances(vector), strict=True)
        for place, (index, variance) in enumerate(pairs):
            residuals = self._log_ratios(index, *population) - vector[len(NAMES) + place]
            each = (residuals**2 / variance + jnp.log(variance)) / 2
            terms[f"index {index.survey}"] = jnp.where(index.observed, each, 0.0).sum()
        if priors := self.priors(vector):
            terms["priors"] = jnp.stack(priors).sum()
        catch, history = self.catch, population[1]
        lacking = jnp.where(
            catch >= 0, history.shortfall / jnp.where(catch > 0, catch, 1.0), np.nan
        )
        return terms | {"shortfall": _SHORTFALL_WEIGHT * jnp.sum(lacking**2)}

    def index_variances(self, vector: Vector) -> list[Array]:
        """Of each index's log errors."""
        log_sds = dict(zip(self._with_free_sd, self._log_sds(vector), strict=True))
        return [
            jnp.exp(2 * log_sds.get(place, -np.inf)) + (0.0 if index.sd is None else index.sd**2)
            for place, index in enumerate(self.indices)
        ]

    def priors(self, vector: Vector) -> list[Scalar]:
        """The penalty of each that is given."""
        values = [*zip(self.estimator.treatments, vector[: len(NAMES)], strict=True)]
        values += [(self.estimator.estimated_sd, log_sd) for log_sd in self._log_sds(vector)]
        return [part.prior.penalty(jnp.exp(value)) for part, value in values if part.prior]

    def _log_sds(self, vector: Vector) -> Vector:
        return vector[len(NAMES) + len(self.indices) :]

    def model(self, vector: Vector) -> ProductionModel:
        """From the vector's leading parameters."""
        values: Any = *jnp.exp(vector[: len(NAMES)]), self.estimator.catch_weight
        return ProductionModel(*values)

    def box(self, vector: Vector) -> Box:
        largest = (self.catch @ self.estimator.catch_weight).max()
        usual: Any = (largest, _LARGEST_STOCK * largest), *_BOUNDS
        ends = []
        for part, held, (least, most) in zip(
            self.estimator.treatments, self.held, usual, strict=True
        ):
            lower = jnp.where(part.lower > 0, part.lower, jnp.fmin(least, part.upper))
            upper = jnp.where(jnp.isfinite(part.upper), part.upper, jnp.maximum(most, lower))
            fixed = part.holding(held).fixed
            ends.append(jnp.log(jnp.where(jnp.isnan(fixed), jnp.stack([lower, upper]), fixed)))
        # An index without data, as in a peel, has nothing to estimate.
        used = [index.observed.any() for index in self.indices]
        ends += [jnp.where(flag, np.array([-np.inf, np.inf]), 0.0) for flag in used]
        limits = sd_limits(self.estimator.estimated_sd)
        ends += [jnp.where(used[place], limits, 0.0) for place in self._with_free_sd]
        lower, upper = jnp.stack(ends, axis=1)
        return Box(lower, upper, jnp.ones_like(vector), vector, jnp.full_like(vector, np.inf))

    def population(self, vector: Vector) -> Population:
        model, history = self.history(vector)
        stated = dict(zip(self.names[len(NAMES) :], jnp.exp(vector[len(NAMES) :]), strict=True))
        stated["depletion_next_year"] = history.final_state.survivors[0, 0] / model.capacity
        return Population(model, history, stated)

    def start(self, given: Vector) -> Vector:
        """The best point of a grid of K and r. Entries of `given` that are not NaN are kept.

        The minimum lies in a narrow valley beside the stocks that the catches would wipe out. So
        at each r the grid closes in on the best K, or if K is known, on the best r nearby.
        """
        box, count = self.box(given), len(NAMES)
        stated = [np.nan if own.start is None else own.start for own in self.estimator.treatments]
        chosen = jnp.where(jnp.isnan(given[:count]), jnp.log(jnp.array(stated)), given[:count])

        is_sized = box.fixed[0] | ~jnp.isnan(chosen[0])

        def candidate(share: Scalar, row: Scalar) -> Vector:
            places = jnp.stack([share, (row + jnp.where(is_sized, share, 0.5)) / _RATES])
            leading = jnp.append(
                box.lower[:2] + places * (box.upper - box.lower)[:2], np.log(_STARTS)
            )
            leading = jnp.where(jnp.isnan(chosen), leading, chosen)
            leading = jnp.clip(leading, box.lower[:count], box.upper[:count])
            population = self.history(leading)
            sds = [
                jnp.std(self._log_ratios(index, *population), where=index.observed)
                for index in self.indices
            ]
            free = jnp.log(jnp.stack(sds))[np.array(self._with_free_sd, int)]
            if (stated := self.estimator.estimated_sd.start) is not None:
                free = jnp.full_like(free, jnp.log(stated))
            others = jnp.append(self.best_catchabilities(leading), free)
            vector = jnp.where(jnp.isnan(given), jnp.append(leading, others), given)
            return jnp.clip(jnp.nan_to_num(vector), box.lower, box.upper)

        def closer(centres: Array, reach: Scalar) -> tuple[Array, tuple[Vector, Scalar]]:
            shares = jnp.clip(centres[:, None] + reach * np.linspace(-1, 1, _SIZES)[None], 0, 1)
            rows = np.repeat(np.arange(_RATES, dtype=float), _SIZES)
            vectors = jax.vmap(candidate)(shares.ravel(), jnp.asarray(rows))
            values = jnp.nan_to_num(jax.vmap(lambda own: self(own))(vectors), nan=np.inf)
            best = jnp.argmin(values.reshape(shares.shape), axis=1)
            return shares[np.arange(_RATES), best], (vectors[values.argmin()], values.min())

        reaches = jnp.asarray(0.5 * (2 / (_SIZES - 1)) ** np.arange(_ZOOMS))
        vectors, values = jax.lax.scan(closer, jnp.full(_RATES, 0.5, float), reaches)[1]
        return vectors[values.argmin()]

    def straightening(self, vector: Vector, box: Box) -> Ridge:
        return Ridge(jnp.asarray(vector), box)

    def best_catchabilities(self, vector: Vector) -> Array:
        """The mean log ratio of each index to the biomass, or 0 for one without data."""
        population = self.history(vector)
        return jnp.stack(
            [
                self._log_ratios(index, *population).sum()
                / jnp.maximum(index.observed.astype(float).sum(), 1.0)
                for index in self.indices
            ]
        )

    def history(self, vector: Vector) -> tuple[ProductionModel, History]:
        """From the vector's leading parameters alone."""
        stock, catch = self.estimator.stock, self.catch
        model, schedule = self.model(vector), stock.schedule()
        dynamics, ones = model.dynamics(schedule), jnp.ones(len(catch))
        removals = Removals(catch, jnp.ones(catch.shape, bool), MAX_FISHING_MORTALITY * ones)
        outcome = dynamics.run_removals(dynamics.initial, schedule, removals, ones)
        return model, History.of(stock, stock.years, outcome, model.capacity)

    def _log_ratios(self, index: Index, model: ProductionModel, history: History) -> Array:
        seen = biomass_in(self.estimator.stock, index, model, history)
        return Logged.of(index.values, index.observed).residuals(seen)


def sd_limits(treatment: Any) -> Array:
    """The logs of the bounds of a standard deviation."""
    lower = jnp.where(
        treatment.lower > 0, treatment.lower, jnp.fmin(_SD_BOUNDS[0], treatment.upper)
    )
    upper = jnp.where(
        jnp.isfinite(treatment.upper), treatment.upper, jnp.maximum(_SD_BOUNDS[1], lower)
    )
    return jnp.log(
        jnp.where(jnp.isnan(treatment.fixed), jnp.stack([lower, upper]), treatment.fixed)
    )


def survey_time(stock: Stock, index: Index) -> float:
    """The share of the year that has gone in the middle of its survey."""
    survey = stock.surveys[stock.survey_names.index(index.survey)]
    return survey.timing + survey.duration / 2


def biomass_in(stock: Stock, index: Index, model: ProductionModel, history: History) -> Array:
    """At the time of its survey, in each of its years."""
    rows = window("index years", index.years, history.years)
    taken = history.catch[rows] @ model.catch_weight
    return model.during_year(history.ssb[rows], taken, survey_time(stock, index))


def fit_one(estimator: Assumptions, item: tuple[Observations, Vector, Array]) -> Fit:
    """From the data, a start as for `Objective.start`, and the values to hold."""
    observations, given, held = item
    objective = Objective(estimator, observations, held)
    start = objective.start(given)
    box, function = objective.box(start), jax.jit(jax.value_and_grad(lambda own: objective(own)))
    search = PreconditionedLBFGS(gradient_tolerance=1e-4)
    end = search.minimise(function, start, box, jnp.eye(start.size), False)
    return fit_at(objective, box, end)


def fit_at(
    objective: Objective, box: Box, end: Minimum, correction: Correction | None = None
) -> Fit:
    """Where a search ended. With a `correction`, it integrated the last of the vector out."""
    estimator, on_bound = objective.estimator, box.on_bound(end.position)
    model, history, stated = objective.population(end.position)
    components, is_counted = objective.components(end.position), ~box.fixed
    if correction is not None:
        components["Laplace correction"] = end.value - sum(components.values())
        is_counted = is_counted[: len(correction.slope)]
    is_unlimited = on_bound[0] & (end.position[0] >= box.upper[0])
    is_unlimited &= ~jnp.isfinite(estimator.treatments[0].upper)
    status = jnp.select(
        [end.status == Status.NOT_FINITE.value, history.shortfall.any(), is_unlimited],
        [Status.NOT_FINITE.value, Status.INFEASIBLE.value, Status.DIVERGED.value],
        end.status,
    )
    return Fit(
        model=model,
        history=history,
        recruitment_deviations=jnp.zeros_like(history.ssb),
        objective=end.value,
        components=components,
        parameter_count=jnp.sum(is_counted, dtype=int),
        status=status.astype(jnp.int32),
        largest_gradient=end.largest_gradient,
        evaluations=end.evaluations,
        vector=end.position,
        on_bound=on_bound,
        names=objective.names,
        quantities=stated,
        correction=correction,
    )
