"""Searching for a batch of fits, and saying how each ended."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from estimators.deaths import deaths_by_fleet
from estimators.markov.search import Start, minimise
from estimators.optimisers.interface import Box, Status
from estimators.state_space.density import Joint
from estimators.state_space.design import Data, Design, Values
from estimators.state_space.layout import StateSpaceLayout
from estimators.state_space.population import EstimatedStates, Frame, Point, population_at
from estimators.state_space.results import StateSpaceFit
from estimators.state_space.series import fleet_shares, with_columns
from estimators.state_space.starting import as_sam_does, from_the_catches, start_of
from operating_models import Observations, select
from operating_models.checks import listing
from operating_models.engine.batching import LastOnly, map_replicates, put
from operating_models.engine.compiling import is_unoptimised, without_optimisation

COLLAPSED = 0.01  # an sd of logs below this is taken to be on its way to zero
# Steps times the cube of their states. Beyond this, even one fit repays optimising its code.
_SMALL_CHAIN = 500_000
_SDS = "sd", "sd_f", "sd_process", "separable_sd"


class Searched(NamedTuple):
    """Where the search of one data set ended, or that of each in a batch.

    Attributes:
        vector: The parameters.
        curvature: The search's guess at the Hessian in the parameters.
        value: The objective.
        by_column: Minus the log density of each column of observations, at the states' mode.
        by_process: Minus the log density of survival, recruitment, F and any tags, by name.
        last_root: The Cholesky factor of the last year's states' covariance, given the parameters.
        factor: The Hessian in the states, factored a step of years at a time. Each step holds the
            covariance of its states given all later ones, so the last step holds their plain
            covariance. It is large, so only the last data set of a batch keeps it.
    """

    vector: Float[Array, "*replicate parameter"]
    states: Float[Array, "*replicate year state"]
    curvature: Float[Array, "*replicate parameter parameter"]
    value: Float[Array, "*replicate"]
    gradient: Float[Array, "*replicate parameter"]
    largest_gradient: Float[Array, "*replicate"]
    evaluations: Array
    status: Array
    by_column: Float[Array, "*replicate column"]
    by_process: dict[str, Float[Array, "*replicate"]]
    last_root: Float[Array, "*replicate state state"]
    factor: LastOnly | None


def search(design: Design, data: Data, box: Box, start: Start) -> Searched:
    """Minimise the objective of each data set in a batch, within its bounds and from its start."""
    steps, size = start.states.shape[1:]
    with without_optimisation(is_unoptimised() and steps * size**3 < _SMALL_CHAIN):
        return map_replicates(_search, design, (data, box, start))


def _search(design: Design, replicate: tuple[Data, Box, Start]) -> Searched:
    """Minimise one data set's negative log marginal likelihood, and return where that ended."""
    data, box, start = replicate
    end = minimise(Joint(design, data), box, start)
    marginal, size = end.marginal, design.state_count
    by_column, by_process = _totals(design, marginal.term_values)
    # The last step's block of the factor is the covariance of its states.
    step, offset = jnp.divmod((data.year_count - 1) * size, marginal.states.shape[1])
    covariance = jax.lax.dynamic_slice(marginal.factor.strips[step], (offset, offset), (size, size))
    return Searched(
        vector=end.parameters,
        states=design.in_years(marginal.states),
        curvature=end.curvature,
        value=marginal.value,
        gradient=marginal.gradient,
        largest_gradient=end.largest_gradient,
        evaluations=end.evaluations,
        status=end.status,
        by_column=by_column,
        by_process=by_process,
        last_root=jnp.linalg.cholesky(covariance),
        factor=LastOnly(marginal.factor.strips),
    )


def _totals(design: Design, term_values: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
    """Return the terms summed by column of observations, and by process.

    All of a correlated series is put in its first column.
    """
    by_column = jnp.zeros(len(design.columns.age))
    by_process: dict[str, Array] = {}
    for name, values in term_values.items():
        if name in design.cells:
            columns = design.cells[name][1]
            if design.correlated is not None and name == "correlated":
                columns = design.correlated.columns[columns, 0]
            by_column = by_column.at[columns].add(values)
        else:
            process = name.removesuffix(" of the plus group")
            by_process[process] = by_process.get(process, 0.0) + values.sum()
    return by_column, by_process


class Batch:
    """One or more data sets, ready to be fitted.

    Attributes:
        layout: The model's years, series and parameters.
        frame: What is needed to turn estimated states into an operating model.
        data: The log observations, with data sets along the first axis.
        fleet_shares: Each fleet's share of F, as `[replicate, year, fleet, age]`.
    """

    def __init__(self, layout: StateSpaceLayout, frame: Frame, observations: Observations) -> None:
        deaths = deaths_by_fleet(layout.whole_stock, observations)
        self.layout, self.frame, self.data = layout, frame, layout.data(observations, deaths)
        self.fleet_shares = fleet_shares(layout.whole_stock, deaths)[:, layout.rows]

    def weights_per_death(self) -> dict[str, Float[np.ndarray, "replicate year age"]]:
        """Return the weight that each fish killed adds to each measure of the catch, by name.

        Fleets count by their shares of F. "recorded" is the recorded catch of all fleets, and
        "catch" that of the directed ones, which a limit counts. The other two are "landings" and
        "discards", the second of which includes fish that survive release.
        """
        stock = self.layout.stock
        schedule = stock.with_selectivity(dict.fromkeys(stock.fleet_names, 1.0)).schedule()
        weights = {
            "recorded": schedule.caught
            * np.stack([fleet.weight for fleet in stock.fleets], axis=1),
            "catch": schedule.limited_weight,
            "landings": schedule.landed_weight,
            "discards": schedule.discarded_weight,
        }
        killed = np.where(schedule.killed > 0, schedule.killed, np.inf)
        return {
            name: np.sum(self.fleet_shares * (weight / killed)[:, :, 0], axis=2)
            for name, weight in weights.items()
        }

    def cold(self, like_sam: bool = False) -> tuple[Box, Start]:
        """Return bounds and a start that need no earlier fit.

        The start is from a cohort analysis of the catches, or with `like_sam` it is SAM's.
        """
        vectors, states = (as_sam_does if like_sam else from_the_catches)(self.layout, self.data)
        return start_of(self.layout, self.data, vectors, states, None)

    def near(self, fits: StateSpaceFit) -> tuple[Box, Start]:
        """Return bounds, and a start at the parameters, states and curvature of earlier `fits`."""
        vectors, states, curvature = map(np.asarray, (fits.vector, fits.states, fits.curvature))
        return start_of(self.layout, self.data, vectors, states, curvature)

    def fits(
        self, first: tuple[Box, Start], *, retry_cold: bool = False, retry_like_sam: bool = False
    ) -> StateSpaceFit:
        """Fit every data set of the batch, and return the fits.

        Args:
            first: The bounds and the start of the first search, as `cold` or `near` gives them.
            retry_cold: Search again from a cohort analysis, for any that has not converged.
            retry_like_sam: Then search again from SAM's start, for any that still has not.
        """
        box, start = first
        searched = search(self.layout.design, self.data, box, start)._replace(factor=None)
        if retry_cold:
            self._retry(searched, box, like_sam=False)
        if retry_like_sam:
            self._retry(searched, box, like_sam=True)
        return self._fits(searched, box)

    def _retry(self, searched: Searched, box: Box, like_sam: bool) -> None:
        """Repeat each failed search from a `cold` start, and update `searched` and `box` in place.

        A repeat is kept if it converged, or if the first search gave an objective of NaN.
        """
        if not (rows := np.flatnonzero(searched.status != Status.CONVERGED)).size:
            return
        new_box, start = select(self.cold(like_sam), rows)
        again = search(self.layout.design, select(self.data, rows), new_box, start)
        is_better = np.asarray(again.status == Status.CONVERGED) | np.isnan(searched.value[rows])
        better = select((again._replace(factor=None), new_box), is_better)
        put((searched, box), rows[is_better], better)

    def populations(self, vectors: Values, states: Values, curve_errors: Values) -> EstimatedStates:
        """Return the operating model and the history that each row of parameters and states gives.

        There is a row for each data set, or any number of rows if the batch has only one.

        Args:
            curve_errors: Two standard normals for each row, which move a stock-recruit curve that
                is fitted afterwards by its sampling error. Zeros give its estimate.
        """

        def for_each(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, (len(vectors), *values.shape[1:]))

        points = Point(
            vector=vectors,
            states=states,
            year_count=for_each(self.data.year_count),
            strength_unit=for_each(self.data.strength_unit),
            is_open=for_each(self.data.is_open),
            fleet_shares=for_each(self.fleet_shares),
            curve_error=curve_errors,
        )
        return map_replicates(population_at, self.frame, points)

    def _fits(self, searched: Searched, box: Box) -> StateSpaceFit:
        """Return the fits where the searches ended, with their populations and messages."""
        design, vectors, is_lost = self.layout.design, searched.vector, ~np.isfinite(searched.value)
        states = np.where(is_lost[:, None, None], np.nan, searched.states)
        population = self.populations(vectors, states, np.zeros((len(states), 2)))
        dies_out = (searched.status == Status.CONVERGED) & ~(population.model.unfished_recruits > 0)
        status = searched.status.copy()
        np.asarray(status)[dies_out] = Status.INFEASIBLE.value
        is_collapsed = self._is_collapsed(vectors) & ~box.fixed & ~is_lost[:, None]
        slopes = np.abs(np.where(box.blocked(vectors, searched.gradient), 0, searched.gradient))
        endings = zip(status, slopes * box.scale, is_collapsed & ~self._is_of_counts(), strict=True)
        survival_sd = np.exp(vectors[:, design.process_keys[1:]])
        state_by_age = np.append(np.arange(design.age_count), design.age_count + design.f_state)
        return StateSpaceFit(
            model=population.model,
            history=population.history,
            recruitment_deviations=population.deviations,
            objective=searched.value,
            components=self._components(searched),
            parameter_count=np.sum(~box.fixed, axis=1),
            status=status,
            largest_gradient=searched.largest_gradient,
            evaluations=searched.evaluations,
            vector=vectors,
            on_bound=box.on_bound(vectors) | is_collapsed,
            names=self.layout.names,
            roles=self.layout.roles,
            states=population.states,
            curvature=searched.curvature,
            curve_on_bound=population.curve_on_bound,
            last_root=searched.last_root[:, state_by_age],
            survival_sd=survival_sd,
            quantities={"sd_survival": np.sqrt(np.mean(survival_sd**2, axis=1))},
            message=np.array([self._message(*ending) for ending in endings], object),
        )

    def _is_collapsed(self, vectors: Values) -> Bool[np.ndarray, "replicate parameter"]:
        """Return which parameters are sds that have fallen to nearly zero.

        An sd that observation weights scale is judged at its largest scaled value. One whose
        variance is linked to the prediction never counts as collapsed.
        """
        columns, shift = self.layout.design.columns, np.zeros(vectors.shape[1] + 1)
        for key in np.unique(columns.sd_key):
            cells = columns.sd_key == key
            is_linked = columns.link_key is not None and (columns.link_key[cells] >= 0).any()
            shift[key] = np.inf if is_linked else columns.sd_offset[cells].max()
        is_sd = np.isin(self.layout.parameters.kinds, _SDS)
        return is_sd & (vectors + shift[:-1] < np.log(COLLAPSED))

    def _is_of_counts(self) -> Bool[np.ndarray, "replicate parameter"]:
        """Return which parameters are sds that apply only to counts of aged fish.

        Such an sd can fall to zero without harm, since the counts keep their sampling error.
        """
        is_of_counts = np.zeros((len(self.data.logs), len(self.layout.names) + 1), bool)
        if (counts := self.data.counts) is not None:
            keys = self.layout.design.columns.sd_key
            is_count_or_absent = (counts.worth > 0) | ~self.data.is_observed
            for key in np.unique(keys):
                is_of_counts[:, key] = is_count_or_absent[:, keys == key].all(axis=1)
        return is_of_counts[:, :-1]

    def _message(self, status: int, slopes: np.ndarray, is_collapsed: np.ndarray) -> str:
        """Return why one search failed, and which of its sds collapsed. It is empty if neither.

        Args:
            slopes: The size of the gradient along each parameter, in that parameter's scale.
        """
        names, clauses = self.layout.names, []
        if status == Status.NOT_FINITE:
            clauses.append("no mode of the states was found, as when the data are not numbers")
        elif status == Status.INFEASIBLE:
            clauses.append(
                "with its own stock-recruit curve the stock dies out even without fishing; set "
                "`curve` to fit another afterwards"
            )
        elif status != Status.CONVERGED:
            clauses.append(f"the objective still falls along {names[int(np.argmax(slopes))]}")
        if is_collapsed.any():
            clauses.append(f"{listing(np.array(names)[is_collapsed].tolist())} collapsed to zero")
        return ", and ".join(clauses)

    def _components(self, searched: Searched) -> dict[str, Array]:
        """Return the objective by series and by process. The rest is the Laplace correction."""
        components = {}
        for series, columns in with_columns(self.layout.series):
            name = f"index {series.name}" if series.is_survey else series.name
            components[name] = searched.by_column[:, columns].sum(axis=1)
        components |= searched.by_process
        return components | {"Laplace correction": searched.value - sum(components.values())}
