"""The vector that the optimiser sees, and the named values that it stands for."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from estimators.catch_at_age.assumptions import CatchAtAgeAssumptions
from estimators.optimisers.interface import USUAL_REACH, Box, Vector
from estimators.parameters import Parameter
from estimators.results import catchability_name, extra_sd_name
from estimators.roles import Role
from estimators.starting_size import recruits_for_catch
from operating_models import InstantaneousModel, Observations, Stock

# At a compensation ratio of 1, recruitment is proportional to spawning and nothing limits it.
_LEAST_COMPENSATION = 1.001
_DENSITY_REACH = 1e4  # of Md, in units of its scale
# A thousand times the R0 that the catches suggest. Further out, an objective that falls for ever
# is too flat to tell from a minimum.
_RECRUITS_REACH = 7.0
# The likelihood of a standard deviation can be highest at zero, which has no log.
LEAST_SD = 0.01
RECRUITMENT_SD = "sd_recruitment"
# Lower bound, start and upper bound. At the last a Dirichlet-multinomial is all but multinomial.
_LOG_DISPERSION = np.array([-7.0, 0.0, 7.0])


class Estimates(eqx.Module):
    """Values of everything that a catch-at-age fit estimates.

    Attributes:
        dispersions: By fleet or survey, those of the Dirichlet-multinomial age compositions.
        catchability: By survey, that of the absolute indices.
        structure_penalty: The negative log prior of the initial state and of selectivity.
    """

    model: InstantaneousModel
    recruitment_deviations: Float[Array, " year"]
    fishing_mortality: Float[Array, "year fleet"]
    standard_deviations: dict[str, Scalar]
    dispersions: dict[str, Scalar]
    catchability: dict[str, Scalar]
    structure_penalty: Scalar

    @property
    def stated(self) -> dict[str, Scalar]:
        """The standard deviations and the catchabilities, under their names in a `Fit`."""
        named = {catchability_name(survey): value for survey, value in self.catchability.items()}
        return self.standard_deviations | named

    def multipliers(self, estimator: CatchAtAgeAssumptions) -> Float[Array, " year"]:
        """Return each year's multiplier on the stock-recruit curve, with any bias correction."""
        sd = self.standard_deviations.get(RECRUITMENT_SD)
        return estimator.multipliers(self.recruitment_deviations, sd)


class _Sections(NamedTuple):
    """A vector, cut into its kinds of parameter."""

    log_curve: Float[Array, " two"]  # log R0 and log CR
    mortality: Float[Array, " rate"]  # Md by age, then any log M
    deviations: Float[Array, " year"]
    log_f: list[Array]  # for each fleet, from its first year
    structure: Float[Array, " structure"]
    log_sds: Float[Array, " sd"]


class Layout(eqx.Module):
    """Where each parameter of a catch-at-age fit lies in the vector.

    The order is log R0, log CR, Md by age, any log M, the recruitment deviations, each fleet's
    log F from its first year, the structure, and the logs of the standard deviations.

    The structure is the initial state, selectivity, the log catchability of each absolute index,
    and the log dispersion of each Dirichlet-multinomial age composition.

    Where a fleet did not fish, F is zero and its place in the vector is fixed and unused. So is
    that of a standard deviation which has no degrees of freedom.

    Attributes:
        freedom: The degrees of freedom of each standard deviation in `sd_names`.
        dispersed: The fleets and surveys whose ages are Dirichlet-multinomial.
        unrecorded: Where a fleet fished but left no recorded catch.
    """

    estimator: CatchAtAgeAssumptions
    catch: Float[Array, "year fleet"]
    freedom: Float[Array, " sd"]
    sd_names: tuple[str, ...] = eqx.field(static=True)
    dispersed: tuple[str, ...] = eqx.field(static=True)
    unrecorded: Bool[Array, "year fleet"] | None = None

    @property
    def fished(self) -> Bool[Array, "year fleet"]:
        """Flag the years and fleets that have an F to estimate: a catch, recorded or not."""
        return self.catch != 0 if self.unrecorded is None else (self.catch != 0) | self.unrecorded

    def suggested_recruits(self) -> Scalar:
        """Return the R0 at which the largest catch would need an F of 1 from the unfished stock."""
        schedule, steady = self.estimator.stock.schedule(), jnp.ones(len(self.catch))
        return recruits_for_catch(InstantaneousModel(1.0, 2.0), schedule, self.catch, steady)

    def unpack(self, vector: Vector) -> Estimates:
        """Return the values that `vector` stands for."""
        estimator, years = self.estimator, len(self.estimator.stock.years)
        sections = self._sections(vector)
        fishing = self._by_year([jnp.exp(log_f) for log_f in sections.log_f])
        named = estimator.initial_state.names, estimator.selectivity.names, estimator.catchability
        initial, shapes, log_q, log_dispersions = jnp.split(
            sections.structure, np.cumsum([len(names) for names in named])
        )
        model = self._with_initial_numbers(self._model(sections, shapes), initial)
        sds = dict(zip(self.sd_names, self._sds(sections.log_sds), strict=True))
        median_multiplier = estimator.multipliers(jnp.zeros(years), sds.get(RECRUITMENT_SD))[0]
        return Estimates(
            model=model,
            recruitment_deviations=(
                sections.deviations if estimator.has_deviations else jnp.zeros(years)
            ),
            fishing_mortality=jnp.where(self.fished, fishing, 0.0),
            standard_deviations=sds,
            dispersions=dict(zip(self.dispersed, jnp.exp(log_dispersions), strict=True)),
            catchability=dict(zip(sorted(estimator.catchability), jnp.exp(log_q), strict=True)),
            structure_penalty=estimator.initial_state.penalty(initial, median_multiplier)
            + estimator.selectivity.penalty(shapes),
        )

    def pack(
        self,
        leading: Sequence[ArrayLike],
        deviations: ArrayLike,
        fishing: Float[Array, "year fleet"],
        structure: ArrayLike,
        sds: Sequence[ArrayLike],
    ) -> Vector:
        """Return the vector for these values. All but the `structure` are on their natural scale.

        Args:
            leading: In the order of the estimator's `leading_names`.
        """
        years, roles = len(self.estimator.stock.years), self.estimator.leading_roles.values()
        log_f = jnp.log(jnp.where(self.fished, fishing, 1.0))
        pairs = zip(roles, leading, strict=True)
        sections = [
            jnp.array([jnp.log(value) if role.is_log else value for role, value in pairs], float),
            jnp.broadcast_to(deviations, (years,))[: self._deviation_count()],
            *(log_f[first:, fleet] for fleet, first in enumerate(self._first_positions())),
            jnp.broadcast_to(structure, (self._lengths()[-2],)),
            jnp.log(jnp.array(sds, dtype=float)),
        ]
        # In a sampler's loops, the gradient of an empty slice makes XLA lose its calls to LAPACK.
        return jnp.concatenate([section for section in sections if section.size])

    def structure_limits(self) -> Float[Array, "three parameter"]:
        """Return the lower bounds, starting values and upper bounds of the structure."""
        estimator = self.estimator
        limits: list[ArrayLike] = [estimator.initial_state.limits(), estimator.selectivity.limits()]
        for _, treatment in sorted(estimator.catchability.items()):
            lower, upper = treatment.bounds(0.0)
            limits.append(jnp.log(jnp.stack([lower, treatment.first(1.0, 0.0), upper]))[:, None])
        limits.append(np.repeat(_LOG_DISPERSION[:, None], len(self.dispersed), axis=1))
        return jnp.concatenate(limits, axis=1)

    def yearly(self, vector: Vector) -> Float[Array, "year entry"]:
        """Return the entries of `vector` for each year: its deviation, then each log F."""
        sections = self._sections(vector)
        return self._by_year([sections.deviations, *sections.log_f])

    def from_yearly(self, entries: Float[Array, "year entry"]) -> Vector:
        """Return the vector that has these `yearly` entries, and zero elsewhere."""
        lengths = self._lengths()
        series = [entries[len(entries) - length :, at] for at, length in enumerate(lengths[2:-2])]
        return jnp.pad(jnp.concatenate(series), (sum(lengths[:2]), sum(lengths[-2:])))

    def change(self, deviations: ArrayLike, factors: Float[Array, "year fleet"]) -> Vector:
        """Return what to add to a vector to shift its deviations and multiply its F."""
        unchanged = [1.0 if role.is_log else 0.0 for role in self.estimator.leading_roles.values()]
        return self.pack(unchanged, deviations, factors, 0.0, [1.0] * len(self.sd_names))

    def steady_numbers(self, vector: Vector) -> Float[Array, " older_age"] | None:
        """Return the first year's numbers at age as they would be without their deviations.

        It is None unless the initial state is "estimated", which alone has such deviations.
        """
        if not (places := self._initial_places()).size:
            return None
        numbers = self.unpack(vector).model.initial_numbers
        assert numbers is not None
        return numbers.sum(axis=0) / jnp.exp(vector[places])

    def initial_change(self, deviations: Float[Array, " older_age"]) -> Vector:
        """Return what to add to a vector to shift the deviations of the first year's numbers."""
        return jnp.zeros(sum(self._lengths())).at[self._initial_places()].set(deviations)

    def box(self, start: Vector, suggested_recruits: Scalar | None = None) -> Box:
        """Return the bounds, and the scale of each parameter near `start`.

        Md is a rate per fish, so its scale is its own size plus one over R0. Divergence of R0 is
        judged from any `suggested_recruits`, since a warm start may itself be far out. An R0 with
        an upper bound or a prior cannot diverge. An F has diverged only if far from both its start
        and 1: a stock that has collapsed gives tiny catches, and so a tiny start, at a high F.
        """
        estimator, (lower, upper) = self.estimator, self._bounds()
        places = np.arange(start.size)
        is_r0, is_md = (
            places == 0,
            np.isin(places, 2 + np.arange(len(estimator.density_dependence))),
        )
        scale = jnp.where(is_md, jnp.abs(start) + jnp.exp(-start[0]), 1.0)
        log_r0 = start[0] if suggested_recruits is None else jnp.log(suggested_recruits)
        is_limited = jnp.isfinite(upper[0]) | (estimator.unfished_recruits.prior is not None)
        reach = jnp.where(
            is_r0,
            jnp.where(is_limited, jnp.inf, _RECRUITS_REACH),
            scale * np.where(is_md, _DENSITY_REACH, USUAL_REACH),
        )
        lengths = self._lengths()
        is_f = (places >= sum(lengths[:3])) & (places < sum(lengths[:-2]))
        halfway = jnp.where(is_f, start / 2, 0.0)
        origin = jnp.where(is_r0, log_r0, start - halfway)
        return Box(lower, upper, scale, origin, reach + jnp.abs(halfway))

    def _bounds(self) -> tuple[Vector, Vector]:
        """Return the vector's lower and upper bounds, which are equal where it is fixed."""
        estimator, roles = self.estimator, self.estimator.leading_roles
        leading = [
            treatment.bounds(_least_value(roles[name], treatment))
            for name, treatment in estimator.leading_treatments.items()
        ]
        deviations = estimator.recruitment_deviations.bounds(-np.inf)
        fishing = [treatment.bounds(0.0) for treatment in estimator.fishing_mortality]
        sds = [
            (estimator.recruitment_sd if name == RECRUITMENT_SD else Parameter()).bounds(LEAST_SD)
            for name in self.sd_names
        ]
        # Side 0 is the lower bound and side 1 the upper, which are rows 0 and 2 of the structure's.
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
        return lower, upper

    def _model(self, sections: _Sections, shapes: Array) -> InstantaneousModel:
        """Return the curve, the mortality and the selectivity, as a model that starts unfished.

        Args:
            shapes: The parameters of selectivity.
        """
        estimator, mortality = self.estimator, sections.mortality
        ages = sorted(estimator.density_dependence)
        return InstantaneousModel(
            jnp.exp(sections.log_curve[0]),
            jnp.exp(sections.log_curve[1]),
            density_dependence=dict(zip(ages, mortality[: len(ages)], strict=True)),
            curve=estimator.curve,
            selectivity=estimator.selectivity.schedules(estimator.stock, shapes),
            adult_mortality=None if estimator.natural_mortality is None else jnp.exp(mortality[-1]),
        )

    def _with_initial_numbers(self, model: InstantaneousModel, values: Array) -> InstantaneousModel:
        """Return the model with the first year's numbers that these `values` stand for."""
        estimator, catch = self.estimator, self.catch
        if self.unrecorded is not None:  # only whether a catch is slight matters
            catch = jnp.where(self.unrecorded, 1 + catch.mean(axis=0, keepdims=True), catch)
        numbers = estimator.initial_state.numbers(model, estimator.stock, catch, values)
        return eqx.tree_at(
            lambda old: old.initial_numbers, model, numbers, is_leaf=lambda leaf: leaf is None
        )

    def _sds(self, logs: Array) -> Array:
        """Return the standard deviations. An index too short to show an extra one has zero."""
        extra = [*map(extra_sd_name, self.estimator.stock.survey_names)]
        return jnp.where(np.isin(self.sd_names, extra) & (self.freedom == 0), 0.0, jnp.exp(logs))

    def _sections(self, vector: Vector) -> _Sections:
        """Cut a vector into its kinds of parameter."""
        pieces = jnp.split(vector, np.cumsum(self._lengths())[:-1])
        log_curve, mortality, deviations, *log_f, structure, log_sds = pieces
        return _Sections(log_curve, mortality, deviations, log_f, structure, log_sds)

    def _by_year(self, series: Sequence[Array]) -> Float[Array, "year series"]:
        """Return series that all end in the last year as columns, with zeros before each starts."""
        years = len(self.estimator.stock.years)
        return jnp.stack([jnp.pad(values, (years - values.size, 0)) for values in series], axis=1)

    def _lengths(self) -> list[int]:
        """Return the length of each section of the vector, with one section of F for each fleet."""
        estimator, years = self.estimator, len(self.estimator.stock.years)
        return [
            2,
            len(estimator.leading_names) - 2,
            self._deviation_count(),
            *(years - first for first in self._first_positions()),
            len(_structure_roles(estimator, self.dispersed)),
            len(self.sd_names),
        ]

    def _deviation_count(self) -> int:
        return len(self.estimator.stock.years) if self.estimator.has_deviations else 0

    def _initial_places(self) -> np.ndarray:
        """Return the places of the deviations of the first year's numbers."""
        return sum(self._lengths()[:-2]) + np.arange(1, len(self.estimator.initial_state.names))

    def _first_positions(self) -> list[int]:
        """Return the position, among the stock's years, of each fleet's first year."""
        return [int(first) for first in self.estimator.stock.is_operating.argmax(axis=0)]


def parameter_roles(
    estimator: CatchAtAgeAssumptions, observations: Observations
) -> dict[str, Role]:
    """Return the name and the role of each place in the vector."""
    years = estimator.stock.years if estimator.has_deviations else ()
    dispersed = sources_with(estimator, observations, "dirichlet-multinomial")
    return (
        estimator.leading_roles
        | {f"deviation[{year}]": Role.REAL for year in years}
        | dict.fromkeys(fishing_names(estimator.stock), Role.POSITIVE)
        | _structure_roles(estimator, dispersed)
        | dict.fromkeys(sd_names_for(estimator, observations), Role.STANDARD_DEVIATION)
    )


def non_yearly_places(estimator: CatchAtAgeAssumptions, observations: Observations) -> np.ndarray:
    """Return the places of all but the deviations and F, which a Laplace fit integrates out."""
    leading, years = len(estimator.leading_names), len(estimator.stock.years)
    yearly = years + int(estimator.stock.is_operating.sum())
    return np.r_[:leading, leading + yearly : len(parameter_roles(estimator, observations))]


def sd_names_for(estimator: CatchAtAgeAssumptions, observations: Observations) -> tuple[str, ...]:
    """Return the standard deviations that are parameters, given the series of a data set."""
    names = [RECRUITMENT_SD] if estimator.estimates_recruitment_sd else []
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
    estimator: CatchAtAgeAssumptions, observations: Observations, likelihood: str
) -> tuple[str, ...]:
    """Return the fleets and surveys whose age compositions have this likelihood."""
    every = observations.compositions
    return tuple(ages.source for ages in every if estimator.likelihood_of(ages) == likelihood)


def fishing_name(fleet: str, year: int) -> str:
    """Return the name of one fleet's F in one year."""
    return f"f_{fleet}[{year}]"


def fishing_names(stock: Stock) -> list[str]:
    """Return the name of every F in the vector, fleet by fleet."""
    return [
        fishing_name(fleet, year)
        for fleet, operating in zip(stock.fleet_names, stock.is_operating.T, strict=True)
        for year in np.array(stock.years)[operating].tolist()
    ]


def index_sd_name(estimator: CatchAtAgeAssumptions, survey: str) -> str:
    """Return the name that the standard deviation of an index has when it is estimated."""
    return "sd_indices" if estimator.index_variance == "pooled" else f"sd_index_{survey}"


def ages_sd_name(source: str) -> str:
    """Return the name of the square root of a logistic age composition's variance, tau."""
    return f"sd_ages_{source}"


def _structure_roles(
    estimator: CatchAtAgeAssumptions, dispersed: tuple[str, ...]
) -> dict[str, Role]:
    """Return the name and the role of each parameter of the structure."""
    shapes = [*estimator.initial_state.names, *estimator.selectivity.names]
    logs = [
        *map(catchability_name, sorted(estimator.catchability)),
        *(f"dispersion_{source}" for source in dispersed),
    ]
    return dict.fromkeys(shapes, Role.REAL) | dict.fromkeys(logs, Role.POSITIVE)


def _least_value(role: Role, treatment: Parameter) -> ArrayLike:
    """Return the lowest value of a leading parameter. Md's is 0, unless it has a lower bound."""
    if role is Role.NON_NEGATIVE:
        return jnp.where(jnp.isnan(treatment.lower), 0.0, -jnp.inf)
    return _LEAST_COMPENSATION if role is Role.COMPENSATION else 0.0
