"""The joint normal approximation to a fit's parameters and states."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from estimators.conditioning import derived_from
from estimators.interface import Derived, Uncertainty
from estimators.markov.blocks import correlated
from estimators.roles import Role
from estimators.smooth.hessians import is_positive_definite, on_free
from estimators.state_space.conditioning import sd_draws
from estimators.state_space.density import Effects
from estimators.state_space.expected import cohorts_of
from estimators.state_space.fitting import Batch, search
from estimators.state_space.parameters import KINDS
from estimators.state_space.results import StateSpaceFit
from operating_models import select
from operating_models.engine.batching import repeated, stacked

REACH = 2.0  # standard errors to each side of an interval, as in SAM
_PROBE, _WIDE_PROBE = 1e-3, 0.05  # in a parameter's scale
_STEP = 1e-5  # in standard deviations
_AT_ONCE, _MOST_REDRAWS = 256, 200


class Spread(NamedTuple):
    """Independent steps of one standard deviation, whose sum has the joint covariance.

    Attributes:
        steps: `[direction, parameter]`. None if the Hessian is not positive definite.
        moves: How the mode of the `[year, state]` states moves with each parameter.
        strips: The factor of the states' Hessian, which gives their covariance about that mode.
        flattest: The parameters along the Hessian's direction of least curvature.
    """

    batch: Batch
    fitted: StateSpaceFit
    steps: np.ndarray | None
    moves: np.ndarray
    strips: np.ndarray
    flattest: list[str]

    @classmethod
    def of(cls, batch: Batch, fitted: StateSpaceFit) -> "Spread":
        """By central differences of the exact gradient, with the program that made the fit.

        A tiny sd, or a correlation near 1, makes that gradient noisy, and so needs wider ones.
        """
        found = cls._probed(batch, fitted, _PROBE)
        if found.steps is None and fitted.on_bound.any():
            return cls._probed(batch, fitted, _WIDE_PROBE)
        return found

    @classmethod
    def _probed(cls, batch: Batch, fitted: StateSpaceFit, probe: float) -> "Spread":
        design, count = batch.layout.design, len(fitted.vector)
        box, start = select(batch.near(stacked([fitted])), 0)
        sizes = probe * box.scale * ~box.fixed
        vectors = fitted.vector + np.vstack([np.diag(sizes), -np.diag(sizes), 0 * sizes])
        wide = np.full(count, np.inf)
        unbounded = dataclasses.replace(box, lower=-wide, upper=wide)
        probes = repeated(start, len(vectors))._replace(
            parameters=vectors, budget=np.ones(len(vectors), int)
        )
        data, boxes = repeated((select(batch.data, 0), unbounded), len(vectors))
        found = search(design, data, boxes, probes)
        lengths = np.where(box.fixed, 1.0, 2 * sizes)
        hessian = (found.gradient[:count] - found.gradient[count:-1]) / lengths[:, None]
        moves = (found.states[:count] - found.states[count:-1]) / lengths[:, None, None]

        for at_zero in (True, False):
            held, free, scale = on_free(
                fitted, box, found.gradient[-1], (hessian + hessian.T) / 2, at_zero
            )
            if is_positive_definite(held):
                steps = (np.linalg.inv(np.linalg.cholesky(held)) * scale * free)[free]
                return cls(batch, fitted, steps, moves, found.factor.value, [])
        direction = np.abs(np.linalg.eigh(np.nan_to_num(held))[1][:, 0])
        order = np.argsort(-direction)[:3]
        names = [fitted.names[own] for own in order if direction[own] > 0.3 * direction.max()]
        return cls(batch, fitted, None, moves, found.factor.value, names)

    @property
    def size(self) -> int:
        """How many independent normals make a draw: of parameters, of states, and of the curve."""
        assert self.steps is not None
        return len(self.steps) + int(self.batch.data.years[0]) * self.batch.layout.design.size + 2

    def at(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parameters, states and curve errors that `[draw, size]` normals stand for."""
        assert self.steps is not None
        design, first = self.batch.layout.design, len(self.steps)
        change, width = normals[:, :first] @ self.steps, self.strips.shape[1]
        own = np.pad(normals[:, first:-2], ((0, 0), (0, -(self.size - first - 2) % width)))
        own = own.reshape(len(normals), -1, width)
        own = correlated(self.strips[: own.shape[1]], own)
        own = np.pad(own, ((0, 0), (0, len(self.strips) - own.shape[1]), (0, 0)))
        states = self.fitted.states + np.tensordot(change, self.moves, 1) + design.in_years(own)
        return self.fitted.vector + change, states, normals[:, -2:]

    def normals(self, count: int, seed: int) -> np.ndarray:
        """Random ones, drawn again where they make an Md negative."""
        assert self.steps is not None
        generator, limited = np.random.default_rng(seed), self.fitted.has_role(Role.NON_NEGATIVE)
        normals = generator.standard_normal((count, self.size))
        for _ in range(_MOST_REDRAWS):
            vectors = self.fitted.vector + normals[:, : len(self.steps)] @ self.steps
            if not (is_bad := vectors[:, limited].min(axis=1, initial=0) < 0).any():
                break
            normals[is_bad] = generator.standard_normal((is_bad.sum(), self.size))
        return normals

    def errors(self, function: Any) -> tuple[Any, Any]:
        """The values of `function(vectors, states, curve_errors)`, and their standard errors."""
        values = select(function(*self.at(np.zeros((1, self.size)))), 0)
        squares = jax.tree.map(np.zeros_like, values)
        for first in range(0, self.size, _AT_ONCE):
            moved = function(
                *self.at(_STEP * np.eye(min(_AT_ONCE, self.size - first), self.size, first))
            )
            squares = jax.tree.map(
                lambda total, new, old: total + np.sum((new - old) ** 2, axis=0),
                squares,
                moved,
                values,
            )
        return values, jax.tree.map(lambda total: np.sqrt(total) / _STEP, squares)


def uncertainty_of(spread: Spread, derived: Derived, count: int, seed: int) -> Uncertainty:
    """By the delta method, with joint draws of parameters and states."""
    if spread.steps is None:
        problem = (
            "There are no intervals, since the Hessian is not positive definite. The data hardly "
            f"determine {', '.join(spread.flattest)}: share it with other ages, or fix it."
        )
        return Uncertainty(None, None, None, [problem])
    keys = spread.batch.layout.design.process_keys[1:]

    def quantities(vectors: np.ndarray, *others: np.ndarray) -> dict[str, np.ndarray]:
        survival = np.sqrt(np.exp(2 * vectors[:, keys]).mean(axis=1))
        found = spread.batch.populations(vectors, *others)
        return derived_from(found, derived) | {"sd_survival": survival}

    (values, errors), lower, upper = spread.errors(quantities), {}, {}
    for name, value in values.items():
        reach = REACH * errors[name]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            factor = np.exp(np.where(reach == 0, 0, reach / value))
            lower[name], upper[name] = value / factor, value * factor
        if spread.fitted.role_of(name) is Role.NON_NEGATIVE:
            lower[name], upper[name] = np.maximum(value - reach, 0), value + reach
    points = spread.at(spread.normals(count, seed))
    drawn = spread.batch.populations(*points)
    usable = np.flatnonzero(drawn.model.unfished_recruits > 0)
    text = f"{count - len(usable)} of {count} draws are left out, since their stock would die out."
    model, history, deviations, *_ = select(drawn, usable)
    draws = model, history.fishing_mortality, np.exp(deviations)
    tables = {"sd_draws.csv": sd_draws(spread.batch.layout, points[0][usable])}
    return Uncertainty(lower, upper, draws, [text] * (len(usable) < count), tables)


def estimate_tables(spread: Spread) -> dict[str, pd.DataFrame]:
    """The parameters, the states, and the catch in weight, with their errors."""
    layout, fitted = spread.batch.layout, spread.fitted
    design, parameters, stock = layout.design, layout.parameters, layout.stock
    data = select(spread.batch.data, 0)
    unit = float(data.strength_unit)
    weights = np.sum(
        spread.batch.shares[0] * np.stack([f.weight[:, 0] for f in stock.fleets], 1), 1
    )

    def function(vectors: Any, states: Any, _: np.ndarray) -> tuple[np.ndarray, ...]:
        pairs = (
            zip(vectors, states, strict=True)
            if design.strength_keys is not None
            else [(vectors[0], states)]
        )
        logs = [
            cohorts_of(Effects.of(design, vector, data), own).log_caught() for vector, own in pairs
        ]
        caught = np.exp(np.reshape(logs, (len(states), *weights.shape)))
        return vectors, states, np.log(np.sum(caught * design.is_fished * weights, axis=2))

    values = select(function(fitted.vector[None], fitted.states[None], np.zeros(0)), 0)
    errors = jax.tree.map(lambda own: np.nan * own, values)
    if spread.steps is not None:
        errors = spread.errors(function)[1]
    sd = np.where(errors[0] > 0, errors[0], np.nan)
    scale = np.where(fitted.has_role(Role.NON_NEGATIVE), unit, 1.0)
    vector = np.asarray(fitted.vector)
    ends = [scale * parameters.natural(vector + side * REACH * sd) for side in (-1, 1)]
    table = {
        "parameter": fitted.names,
        "value": scale * parameters.natural(vector),
        "lower": np.where(scale == 1, ends[0], np.maximum(ends[0], 0)),
        "upper": ends[1],
        "sam_name": [
            KINDS[kind].sam_name or name
            for kind, name in zip(parameters.kinds, fitted.names, strict=True)
        ],
        "sam_index": parameters.sam_indices(),
        "estimate": scale * fitted.vector,
        "sd": scale * sd,
    }
    youngest = [
        stock.ages[int(np.argmax(design.is_fished & (design.f_state == k)))]
        for k in range(design.f_states)
    ]
    states = {
        "state": np.tile(["log_numbers"] * design.ages + ["log_f"] * design.f_states, design.years),
        "year": np.repeat(stock.years, design.size),
        "age": np.tile([*stock.ages, *youngest], design.years),
        "estimate": fitted.states.ravel(),
        "sd": errors[1].ravel(),
    }
    is_seen = spread.batch.data.is_observed[0, :, : design.ages]
    observed = np.sum(data.amounts[:, : design.ages] * weights, axis=1)
    catch = {
        "year": stock.years,
        "observed": np.where(is_seen.any(axis=1) | (data.is_open == 0), observed, np.nan),
        "estimate": data.is_open * np.exp(values[2]),
        "lower": data.is_open * np.exp(values[2] - REACH * errors[2]),
        "upper": data.is_open * np.exp(values[2] + REACH * errors[2]),
    }
    born, recruits = slice(design.years - design.lag), slice(design.lag, None)
    pairs = {
        "year": stock.years[recruits],
        "ssb": fitted.history.ssb[layout.rows][born],
        "recruits": fitted.history.recruits[layout.rows][recruits],
        "curve": (fitted.history.recruits / np.exp(fitted.recruitment_deviations))[layout.rows][
            recruits
        ],
    }
    parts = {
        "parameters.csv": table,
        "states.csv": states,
        "catch_weight.csv": catch,
        "stock_recruit.csv": pairs,
    }
    return {name: pd.DataFrame(columns) for name, columns in parts.items()}
