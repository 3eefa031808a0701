"""The vector that the optimiser sees, and the named values that it stands for."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from estimators.catch_at_age.assumptions import Assumptions
from estimators.optimisers.interface import Box, Vector
from estimators.parameters import Parameter
from estimators.results import catchability_name, extra_sd_name
from estimators.smooth.delta_method import can_be_zero
from estimators.starting_size import recruits_for_catch
from operating_models import InstantaneousModel, Observations

# At a compensation ratio of 1, recruitment is proportional to spawning and nothing limits it.
_LEAST_COMPENSATION = 1.001
# A factor of about three million on any parameter that is estimated as a log.
_REACH = 15.0
_DENSITY_REACH = 1e4
# A thousand times the R0 that the catches suggest. Further out, an objective that falls for ever
# is too flat to tell from a minimum.
_RECRUITS_REACH = 7.0
# The likelihood of a standard deviation can be highest at zero, which has no log.
LEAST_SD = 0.01
RECRUITMENT_SD = "sd_recruitment"
# At the upper bound a Dirichlet-multinomial is all but multinomial.
_LOG_DISPERSION = np.array([-7.0, 0.0, 7.0])


class Estimates(eqx.Module):
    """Values of everything that a catch-at-age fit estimates."""

    model: InstantaneousModel
    recruitment_deviations: Float[Array, " year"]
    fishing_mortality: Float[Array, "year fleet"]
    standard_deviations: dict[str, Scalar]
    dispersions: dict[str, Scalar]
    catchability: dict[str, Scalar]  # by survey, of the absolute indices
    structure_penalty: Scalar  # from the priors on the initial state and selectivity

    @property
    def stated(self) -> dict[str, Scalar]:
        """As `Fit.stated`."""
        named = {catchability_name(survey): value for survey, value in self.catchability.items()}
        return self.standard_deviations | named

    def multipliers(self, estimator: Assumptions) -> Float[Array, " year"]:
        """On the stock-recruit curve."""
        sd = self.standard_deviations.get(RECRUITMENT_SD)
        return estimator.multipliers(self.recruitment_deviations, sd)


class Layout(eqx.Module):
    """Order: log R0, log CR, Md by age, any log M, deviations, each fleet's log F from its first
    year, the structure, and the logs of any standard deviations in `sd_names`.

    The structure is the initial state, selectivity, the log catchability of each absolute index,
    and the log dispersion of each source in `dispersed`, whose ages are Dirichlet-multinomial.

    Where a fleet did not fish, F is zero and its place in the vector is fixed and unused. So is
    that of a standard deviation which has no degrees of `freedom`.
    """

    estimator: Assumptions
    catch: Float[Array, "year fleet"]
    freedom: Float[Array, " sd"]
    sd_names: tuple[str, ...] = eqx.field(static=True)
    dispersed: tuple[str, ...] = eqx.field(static=True)
    unrecorded: Bool[Array, "year fleet"] | None = None  # fishing that left no recorded catch

    @property
    def fished(self) -> Bool[Array, "year fleet"]:
        """Where there is an F to estimate."""
        return self.catch != 0 if self.unrecorded is None else (self.catch != 0) | self.unrecorded

    def suggested_recruits(self) -> Scalar:
        """The R0 at which the largest catch would need an F of 1 from the unfished stock."""
        schedule, steady = self.estimator.stock.schedule(), jnp.ones(len(self.catch))
        return recruits_for_catch(InstantaneousModel(1.0, 2.0), schedule, self.catch, steady)

    def unpack(self, vector: Vector) -> Estimates:
        """The values that `vector` stands for."""
        estimator, years = self.estimator, len(self.estimator.stock.years)
        ages = sorted(estimator.density_dependence)
        parts = jnp.split(vector, np.cumsum(self._lengths())[:-1])
        leading, mortality, deviations, *log_f, structure, log_sds = parts
        fishing = jnp.stack([jnp.pad(jnp.exp(part), (years - part.size, 0)) for part in log_f], 1)
        named = estimator.initial_state.names, estimator.selectivity.names, estimator.catchability
        initial, shapes, log_q, dispersions = jnp.split(structure, np.cumsum([*map(len, named)]))
        model = InstantaneousModel(
            jnp.exp(leading[0]),
            jnp.exp(leading[1]),
            density_dependence=dict(zip(ages, mortality[: len(ages)], strict=True)),
            curve=estimator.curve,
            selectivity=estimator.selectivity.schedules(estimator.stock, shapes),
            adult_mortality=None if estimator.natural_mortality is None else jnp.exp(mortality[-1]),
        )
        catch = self.catch
        if self.unrecorded is not None:  # only whether it is slight matters
            catch = jnp.where(self.unrecorded, 1 + catch.mean(axis=0, keepdims=True), catch)
        numbers = estimator.initial_state.numbers(model, estimator.stock, catch, initial)
        sds = dict(zip(self.sd_names, self._sds(log_sds), strict=True))
        usual = estimator.multipliers(jnp.zeros(years), sds.get(RECRUITMENT_SD))[0]
        return Estimates(
            eqx.tree_at(
                lambda old: old.initial_numbers, model, numbers, is_leaf=lambda x: x is None
            ),
            deviations if estimator.has_deviations else jnp.zeros(years),
            jnp.where(self.fished, fishing, 0.0),
            sds,
            dict(zip(self.dispersed, jnp.exp(dispersions), strict=True)),
            dict(zip(sorted(estimator.catchability), jnp.exp(log_q), strict=True)),
            estimator.initial_state.penalty(initial, usual) + estimator.selectivity.penalty(shapes),
        )

    def structure_limits(self) -> Float[Array, "three parameter"]:
        """Lower bounds, starting values and upper bounds of the structure."""
        dispersions = np.repeat(_LOG_DISPERSION[:, None], len(self.dispersed), axis=1)
        parts = self.estimator.initial_state.limits(), self.estimator.selectivity.limits()
        levels = []
        for _, treatment in sorted(self.estimator.catchability.items()):
            lower, upper = treatment.bounds(0.0)
            levels.append(jnp.log(jnp.stack([lower, treatment.first(1.0, 0.0), upper]))[:, None])
        return jnp.concatenate([*parts, *levels, dispersions], axis=1)

    def yearly(self, vector: Vector) -> Float[Array, "year entry"]:
        """The entries of `vector` that belong to each year: its deviation, then each log F."""
        years = len(self.estimator.stock.years)
        parts = jnp.split(vector, np.cumsum(self._lengths())[:-1])[2:-2]
        return jnp.stack([jnp.pad(part, (years - part.size, 0)) for part in parts], axis=1)

    def pack(
        self, leading: list[Any], deviations: Any, fishing: Array, structure: Any, sds: Any
    ) -> Vector:
        """The vector for the `leading_names`, deviations, `[year, fleet]` F and the rest."""
        years, names = len(self.estimator.stock.years), self.estimator.leading_names
        log_f = jnp.log(jnp.where(self.fished, fishing, 1.0))
        pairs = zip(names, leading, strict=True)
        return jnp.concatenate(
            [
                jnp.array(
                    [own if can_be_zero(name) else jnp.log(own) for name, own in pairs], float
                ),
                jnp.broadcast_to(deviations, (years,))[: years * self.estimator.has_deviations],
                *(log_f[first:, fleet] for fleet, first in enumerate(self._first_positions())),
                jnp.broadcast_to(structure, (self._lengths()[-2],)),
                jnp.log(jnp.array(sds, dtype=float)),
            ]
        )

    def change(self, deviations: Any, factors: Array) -> Vector:
        """What to add to a vector to shift its deviations and multiply its F."""
        leading = [float(not can_be_zero(name)) for name in self.estimator.leading_names]
        return self.pack(leading, deviations, factors, 0.0, [1.0] * len(self.sd_names))

    def steady_numbers(self, vector: Vector) -> Float[Array, " older_age"] | None:
        """The first year's numbers before their estimated deviations. None if there are none."""
        if not (places := self._initial_places()).size:
            return None
        numbers: Any = self.unpack(vector).model.initial_numbers
        return numbers.sum(axis=0) / jnp.exp(vector[places])

    def initial_change(self, deviations: Float[Array, " older_age"]) -> Vector:
        """What to add to a vector to shift those deviations."""
        return jnp.zeros(sum(self._lengths())).at[self._initial_places()].set(deviations)

    def box(self, start: Vector, suggested_recruits: Any = None) -> Box:
        """The bounds, and the scale of each parameter near `start`.

        Md is a rate per fish, so its scale is its own size plus one over R0. Divergence of R0 is
        judged from any `suggested_recruits`, since a warm start may itself be far out.
        """
        estimator = self.estimator
        leading = [
            own.bounds(
                jnp.where(jnp.isnan(own.lower), 0.0, -jnp.inf)
                if can_be_zero(name)
                else _LEAST_COMPENSATION * (name == "CR")
            )
            for name, own in estimator.leading_treatments.items()
        ]
        deviations = estimator.recruitment_deviations.bounds(-np.inf)
        fishing = [treatment.bounds(0.0) for treatment in estimator.fishing_mortality]
        sds = [
            (estimator.recruitment_sd if name == RECRUITMENT_SD else Parameter()).bounds(LEAST_SD)
            for name in self.sd_names
        ]
        lower, upper = (
            self.pack(
                [bounds[side] for bounds in leading],
                deviations[side],
                jnp.stack([jnp.broadcast_to(f[side], self.fished.shape[:1]) for f in fishing], 1),
                self.structure_limits()[2 * side],
                [jnp.where(self.freedom[i] > 0, ends[side], 1.0) for i, ends in enumerate(sds)],
            )
            for side in (0, 1)
        )
        is_strength = np.isin(
            np.arange(start.size), 2 + np.arange(len(estimator.density_dependence))
        )
        scale = jnp.where(is_strength, jnp.abs(start) + jnp.exp(-start[0]), 1.0)
        size = start[0] if suggested_recruits is None else jnp.log(suggested_recruits)
        origin = jnp.where(np.arange(start.size) == 0, size, start)
        reach = scale * np.where(is_strength, _DENSITY_REACH, _REACH)
        limited = jnp.isfinite(leading[0][1]) | (estimator.unfished_recruits.prior is not None)
        reach = jnp.where(
            np.arange(start.size) > 0, reach, jnp.where(limited, jnp.inf, _RECRUITS_REACH)
        )
        return Box(lower, upper, scale, origin, reach)

    def _sds(self, logs: Array) -> Array:
        """An index too short to show an extra sd has none."""
        extra = [*map(extra_sd_name, self.estimator.stock.survey_names)]
        return jnp.where(np.isin(self.sd_names, extra) & (self.freedom == 0), 0.0, jnp.exp(logs))

    def _lengths(self) -> list[int]:
        estimator, years = self.estimator, len(self.estimator.stock.years)
        return [
            *(2, len(estimator.leading_names) - 2, years * estimator.has_deviations),
            *(years - first for first in self._first_positions()),
            len(_structure_names(estimator, self.dispersed)),
            len(self.sd_names),
        ]

    def _initial_places(self) -> np.ndarray:
        return sum(self._lengths()[:-2]) + np.arange(1, len(self.estimator.initial_state.names))

    def _first_positions(self) -> list[int]:
        return [int(first) for first in self.estimator.stock.is_operating.argmax(axis=0)]


def sd_names_for(estimator: Assumptions, observations: Observations | None) -> tuple[str, ...]:
    """The standard deviations that are parameters, given the series of a data set."""
    names = [RECRUITMENT_SD] if estimator.estimates_recruitment_sd else []
    if observations is None:
        return tuple(names)
    if estimator.method == "laplace" and estimator.index_variance != "fixed":
        unknown = [index.survey for index in observations.indices if index.sd is None]
        names += dict.fromkeys(index_sd_name(estimator, survey) for survey in unknown)
    if estimator.method == "laplace" and estimator.composition_variance is None:
        names += map(ages_sd_name, sources_with(estimator, observations, "logistic"))
    if estimator.extra_sd:
        names += [
            extra_sd_name(index.survey)
            for index in observations.indices
            if index.sd is not None and index.survey not in estimator.catchability_walk
        ]
    return tuple(names)


def sources_with(
    estimator: Assumptions, observations: Observations | None, likelihood: str
) -> tuple[str, ...]:
    """The fleets and surveys whose age compositions have this likelihood."""
    every = getattr(observations, "compositions", ())
    return tuple(ages.source for ages in every if estimator.likelihood_of(ages) == likelihood)


def _structure_names(estimator: Assumptions, dispersed: tuple[str, ...]) -> list[str]:
    dispersions = [f"dispersion_{source}" for source in dispersed]
    levels = map(catchability_name, sorted(estimator.catchability))
    return [*estimator.initial_state.names, *estimator.selectivity.names, *levels, *dispersions]


def index_sd_name(estimator: Assumptions, survey: str) -> str:
    """The name that the standard deviation of an index has when it is estimated."""
    return "sd_indices" if estimator.index_variance == "pooled" else f"sd_index_{survey}"


def ages_sd_name(source: str) -> str:
    """The name of the square root of an age composition's tau."""
    return f"sd_ages_{source}"


def parameter_names(estimator: Assumptions, observations: Observations | None) -> tuple[str, ...]:
    """A label for each place in the vector."""
    stock = estimator.stock
    names = estimator.leading_names
    if estimator.has_deviations:
        names += [f"deviation[{year}]" for year in stock.years]
    for fleet, operating in zip(stock.fleet_names, stock.is_operating.T, strict=True):
        names += [f"f_{fleet}[{year}]" for year in np.array(stock.years)[operating]]
    names += _structure_names(
        estimator, sources_with(estimator, observations, "dirichlet-multinomial")
    )
    return (*names, *sd_names_for(estimator, observations))


def outer_places(estimator: Assumptions, observations: Observations) -> np.ndarray:
    """Those of the parameters that a Laplace fit does not integrate out."""
    leading, years = len(estimator.leading_names), len(estimator.stock.years)
    yearly = years + int(estimator.stock.is_operating.sum())
    return np.r_[:leading, leading + yearly : len(parameter_names(estimator, observations))]
