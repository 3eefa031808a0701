"""Searching for a batch of fits, and saying how each ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from estimators.markov.search import Start, minimise
from estimators.optimisers.interface import Box, Status
from estimators.roles import Role
from estimators.state_space.density import Joint
from estimators.state_space.design import Data, Design
from estimators.state_space.layout import Layout
from estimators.state_space.population import Frame, Point, Population, population_at
from estimators.state_space.results import StateSpaceFit
from estimators.state_space.series import fleet_shares
from estimators.state_space.starting import as_sam_does, from_the_catches, start_of
from operating_models import Observations, select
from operating_models.checks import listing
from operating_models.engine.batching import LastOnly, map_replicates

COLLAPSED = 0.01  # an sd of logs below this is taken to be on its way to zero
_SDS = "sd", "sd_f", "sd_process", "separable_sd"


class Found(NamedTuple):
    """Where each search of a batch ended.

    Attributes:
        states: `[year, state]`.
        parts: Of the joint density: by column for observations, and then by process.
        last_root: Of the covariance of the last year's states, given the parameters.
        factor: The strips of the last search's Hessian in the states.
    """

    vector: Any
    states: Any
    curvature: Any
    value: Any
    gradient: Any
    largest_gradient: Any
    evaluations: Any
    status: Any
    parts: Any
    last_root: Any
    factor: Any


def search(design: Design, data: Data, box: Box, start: Start) -> Found:
    """One after another, so that a slow one delays no other by more than its own time."""
    return map_replicates(_search, design, (data, box, start))


def _search(design: Design, item: tuple[Data, Box, Start]) -> Found:
    data, box, start = item
    joint = Joint(design, data)
    end = minimise(joint, box, start)
    marginal, by_column = end.marginal, jnp.zeros(len(design.columns.age))
    parts: dict[str, Any] = {}
    for name, values in marginal.parts.items():
        if name in design.cells:
            columns = design.cells[name][1]
            if design.correlated is not None and name == "correlated":
                columns = design.correlated.columns[columns, 0]
            by_column = by_column.at[columns].add(values)
        else:
            name = name.removesuffix(" of the plus group")
            parts[name] = parts.get(name, 0.0) + values.sum()
    # The last step's block of the factor is the covariance of its states.
    width = marginal.states.shape[1]
    step, offset = jnp.divmod((data.years - 1) * design.size, width)
    block = jax.lax.dynamic_slice(
        marginal.factor.strips[step], (offset, offset), (design.size,) * 2
    )
    return Found(
        end.parameters,
        design.in_years(marginal.states),
        end.curvature,
        marginal.value,
        marginal.gradient,
        end.largest_gradient,
        end.evaluations,
        end.status,
        (by_column, parts),
        jnp.linalg.cholesky(block),
        LastOnly(marginal.factor.strips),
    )


class Batch:
    """Some data sets, ready to be fitted."""

    def __init__(self, layout: Layout, frame: Frame, observations: Observations) -> None:
        self.layout, self.frame, self.data = layout, frame, layout.data(observations)
        self.shares = fleet_shares(layout.whole, observations)[:, layout.rows]

    def cold(self, like_sam: bool = False) -> tuple[Box, Start]:
        """A start that needs no earlier fit."""
        values = (as_sam_does if like_sam else from_the_catches)(self.layout, self.data)
        return start_of(self.layout, self.data, *values, None)

    def near(self, fits: StateSpaceFit, vectors: Any = None) -> tuple[Box, Start]:
        """From `fits` to like data, or from their states with other `vectors`."""
        vectors = fits.vector if vectors is None else vectors
        states, curvature = np.asarray(fits.states), np.asarray(fits.curvature)
        return start_of(self.layout, self.data, vectors, states, curvature)

    def fits(self, first: tuple[Box, Start], *retries: bool) -> StateSpaceFit:
        """Any that fails is tried again from each `cold` start in turn, until it converges."""
        design, (box, start) = self.layout.design, first
        found = search(design, self.data, box, start)._replace(factor=None)
        for like_sam in retries:
            if not (rows := np.flatnonzero(found.status != Status.CONVERGED)).size:
                break
            other_box, other_start = select(self.cold(like_sam), rows)
            other = search(design, select(self.data, rows), other_box, other_start)
            is_better = (other.status == Status.CONVERGED) | np.isnan(found.value[rows])
            new = select((other._replace(factor=None), other_box), is_better)
            for kept, part in zip(*map(jax.tree.leaves, ((found, box), new)), strict=True):
                kept[rows[is_better]] = part
        return self._fits(found, box)

    def populations(self, vectors: Any, states: Any, curve_errors: Any) -> Population:
        """One for each data set, or any number for a batch of one."""
        own = self.data.years, self.data.strength_unit, self.data.is_open, self.shares
        years, unit, is_open, shares = (
            np.broadcast_to(part, (len(vectors), *part.shape[1:])) for part in own
        )
        point = Point(vectors, states, years, unit, is_open, shares, curve_errors)
        return map_replicates(population_at, self.frame, point)

    def _fits(self, found: Found, box: Box) -> StateSpaceFit:
        layout, is_lost = self.layout, ~np.isfinite(found.value)
        states = np.where(is_lost[:, None, None], np.nan, found.states)
        population = self.populations(found.vector, states, np.zeros((len(states), 2)))
        is_collapsed = self._collapsed(found.vector) & ~box.fixed & ~is_lost[:, None]
        on_bound = np.asarray(box.on_bound(found.vector)) | is_collapsed
        status: Any = np.where(
            (found.status == Status.CONVERGED) & ~(population.model.unfished_recruits > 0),
            Status.INFEASIBLE.value,
            found.status,
        )
        steepest = np.abs(np.where(box.blocked(found.vector, found.gradient), 0, found.gradient))
        is_exact = is_collapsed & ~self._is_extra()
        endings = zip(status, steepest * box.scale, is_exact, strict=True)
        design = layout.design
        survival = np.exp(found.vector[:, design.process_keys[1:]])
        rows = np.append(np.arange(design.ages), design.ages + design.f_state)
        return StateSpaceFit(
            model=population.model,
            history=population.history,
            recruitment_deviations=population.deviations,
            objective=found.value,
            components=self._components(found),
            parameter_count=np.sum(~box.fixed, axis=1),
            status=status.astype(np.int32),
            largest_gradient=found.largest_gradient,
            evaluations=found.evaluations,
            vector=found.vector,
            on_bound=on_bound,
            names=layout.names,
            roles=tuple(
                Role.NON_NEGATIVE if kind == "Md" else Role.REAL for kind in layout.parameters.kinds
            ),
            states=population.states,
            curvature=found.curvature,
            curve_on_bound=population.curve_on_bound,
            last_root=found.last_root[:, rows],
            survival_sd=survival,
            quantities={"sd_survival": np.sqrt(np.mean(survival**2, axis=1))},
            message=np.array([self._message(*ending) for ending in endings], object),
        )

    def _collapsed(self, vectors: np.ndarray) -> np.ndarray:
        """Which sds are nearly zero. One that a link or weights scale is judged after that."""
        columns, shift = self.layout.design.columns, np.zeros(vectors.shape[1] + 1)
        for key in np.unique(columns.sd_key):
            is_own = columns.sd_key == key
            is_linked = columns.link_key is not None and (columns.link_key[is_own] >= 0).any()
            shift[key] = np.inf if is_linked else columns.sd_offset[is_own].max()
        is_sd = np.isin(self.layout.parameters.kinds, _SDS)
        return is_sd & (vectors + shift[:-1] < np.log(COLLAPSED))

    def _is_extra(self) -> np.ndarray:
        """Which parameters are only the sds of counts, whose sampling error stays without them."""
        is_extra = np.zeros((len(self.data.logs), len(self.layout.names) + 1), bool)
        if (counts := self.data.counts) is not None:
            keys = self.layout.design.columns.sd_key
            is_covered = (counts.worth > 0) | ~self.data.is_observed
            for key in np.unique(keys):
                is_extra[:, key] = is_covered[:, keys == key].all(axis=1)
        return is_extra[:, :-1]

    def _message(self, status: int, slopes: np.ndarray, is_collapsed: np.ndarray) -> str:
        names, parts = self.layout.names, []
        if status == Status.NOT_FINITE:
            parts.append("no mode of the states was found, as when the data are not numbers")
        elif status == Status.INFEASIBLE:
            parts.append(
                "with its own stock-recruit curve the stock dies out even without fishing; set "
                "`curve` to fit another afterwards"
            )
        elif status != Status.CONVERGED:
            parts.append(f"the objective still falls along {names[int(np.argmax(slopes))]}")
        if is_collapsed.any():
            parts.append(f"{listing(np.array(names)[is_collapsed].tolist())} collapsed to zero")
        return ", and ".join(parts)

    def _components(self, found: Found) -> dict[str, Any]:
        by_column, processes = found.parts
        starts = np.cumsum([0, *(own.width for own in self.layout.series)])[:-1]
        names = [
            f"index {series.name}" if series.is_survey else series.name
            for series in self.layout.series
        ]
        parts = dict(zip(names, np.add.reduceat(by_column, starts, axis=1).T, strict=True))
        parts |= processes
        return parts | {"Laplace correction": found.value - sum(parts.values())}
