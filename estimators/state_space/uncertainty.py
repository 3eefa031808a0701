"""The joint normal approximation to a fit's parameters and states, and its intervals and draws."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from estimators.conditioning import derived_from
from estimators.features import Derived, Uncertainty
from estimators.markov.blocks import correlated
from estimators.roles import Role
from estimators.smooth.hessians import is_positive_definite, on_free
from estimators.state_space.conditioning import sd_draws
from estimators.state_space.fitting import Batch, search
from estimators.state_space.results import StateSpaceFit
from operating_models import select
from operating_models.engine.batching import repeated, stacked

REACH = 2.0  # standard errors to each side of an interval, as in SAM
_PROBE, _WIDE_PROBE = 1e-3, 0.05  # steps for the Hessian, as shares of a parameter's scale
_STEP = 1e-5  # of the delta method's differences, in standard deviations
_AT_ONCE = 256  # directions of the delta method that are evaluated together
_MOST_REDRAWS = 200

_Arrays = TypeVar("_Arrays")  # a tuple or a dictionary of them


class JointDraws(NamedTuple):
    """Values of the parameters and the states, and the normals of a curve fitted afterwards."""

    vectors: Float[np.ndarray, "draw parameter"]
    states: Float[np.ndarray, "draw year state"]
    curve_errors: Float[np.ndarray, "draw 2"]


class NormalApproximation(NamedTuple):
    """The joint distribution of one fit's parameters and states.

    The parameters are normal about their estimates, with the inverse Hessian as their covariance.
    Given those, the states are normal about their mode, which moves with the parameters.

    Attributes:
        steps: Independent steps of one sd, whose sum has the parameters' covariance. None if the
            Hessian is not positive definite.
        moves: How the mode of the states moves with each parameter.
        strips: The factor of the states' Hessian, which gives their covariance about that mode.
        flattest: Without `steps`, the parameters along which the Hessian has least curvature.
    """

    batch: Batch
    fitted: StateSpaceFit
    steps: Float[np.ndarray, "direction parameter"] | None
    moves: Float[np.ndarray, "parameter year state"]
    strips: np.ndarray
    flattest: list[str]

    @classmethod
    def of(cls, batch: Batch, fitted: StateSpaceFit) -> "NormalApproximation":
        """Return the approximation to a fit, with a Hessian from differences of the exact gradient.

        A tiny sd, or a correlation near 1, makes that gradient noisy. So if the Hessian is not
        positive definite and a parameter is on a bound, wider differences are tried.
        """
        approximation = cls._by_differences(batch, fitted, _PROBE)
        if approximation.steps is None and fitted.on_bound.any():
            return cls._by_differences(batch, fitted, _WIDE_PROBE)
        return approximation

    @classmethod
    def _by_differences(
        cls, batch: Batch, fitted: StateSpaceFit, probe: float
    ) -> "NormalApproximation":
        """Return the approximation from the gradients a little above and below each parameter.

        `probe` is that distance, as a share of the parameter's scale. Each gradient comes from a
        search of one evaluation, so the compiled code that made the fit serves again.
        """
        count = len(fitted.vector)
        box, start = select(batch.near(stacked([fitted])), 0)
        sizes = probe * box.scale * ~box.fixed
        vectors = fitted.vector + np.vstack([np.diag(sizes), -np.diag(sizes), 0 * sizes])
        above, below, at_estimate = slice(count), slice(count, -1), -1
        no_limit = np.full(count, np.inf)
        unbounded = dataclasses.replace(box, lower=-no_limit, upper=no_limit)
        starts = repeated(start, len(vectors))._replace(
            parameters=vectors, budget=np.ones(len(vectors), int)
        )
        data, boxes = repeated((select(batch.data, 0), unbounded), len(vectors))
        probed = search(batch.layout.design, data, boxes, starts)
        lengths = np.where(box.fixed, 1.0, 2 * sizes)
        hessian = (probed.gradient[above] - probed.gradient[below]) / lengths[:, None]
        moves = np.asarray(probed.states[above] - probed.states[below]) / lengths[:, None, None]
        assert probed.factor is not None
        strips, gradient = probed.factor.value, probed.gradient[at_estimate]

        # First let an Md on its lower bound vary. If that is not positive definite, hold it.
        for at_zero in (True, False):
            scaled, is_free, scale = on_free(
                fitted, box, gradient, (hessian + hessian.T) / 2, at_zero
            )
            if is_positive_definite(scaled):
                steps = (np.linalg.inv(np.linalg.cholesky(scaled)) * scale * is_free)[is_free]
                return cls(batch, fitted, steps, moves, strips, [])
        # Name up to three parameters that have a large part in the direction of least curvature.
        direction = np.abs(np.linalg.eigh(np.nan_to_num(scaled))[1][:, 0])
        largest = np.argsort(-direction)[:3]
        names = [fitted.names[key] for key in largest if direction[key] > 0.3 * direction.max()]
        return cls(batch, fitted, None, moves, strips, names)

    @property
    def size(self) -> int:
        """How many independent normals make one draw of the parameters, states and curve."""
        assert self.steps is not None
        states = int(self.batch.data.year_count[0]) * self.batch.layout.design.state_count
        return len(self.steps) + states + 2

    def at(self, normals: Float[np.ndarray, "draw size"]) -> JointDraws:
        """Return the draws that these independent normals stand for."""
        assert self.steps is not None
        of_parameters, of_states, of_curve = np.split(normals, [len(self.steps), -2], axis=1)
        change, width = of_parameters @ self.steps, self.strips.shape[1]
        by_step = np.pad(of_states, ((0, 0), (0, -of_states.shape[1] % width)))
        by_step = by_step.reshape(len(normals), -1, width)
        errors = correlated(self.strips[: by_step.shape[1]], by_step)
        errors = np.pad(errors, ((0, 0), (0, len(self.strips) - errors.shape[1]), (0, 0)))
        modes = np.asarray(self.fitted.states) + np.tensordot(change, self.moves, 1)
        states = modes + self.batch.layout.design.in_years(errors)
        return JointDraws(np.asarray(self.fitted.vector) + change, states, of_curve)

    def draws(self, count: int, seed: int) -> JointDraws:
        """Return random draws. Any that makes a density-dependent mortality negative is redrawn."""
        assert self.steps is not None
        generator, is_limited = np.random.default_rng(seed), self.fitted.has_role(Role.NON_NEGATIVE)
        normals = generator.standard_normal((count, self.size))
        for _ in range(_MOST_REDRAWS):
            vectors = self.fitted.vector + normals[:, : len(self.steps)] @ self.steps
            if not (is_negative := vectors[:, is_limited].min(axis=1, initial=0) < 0).any():
                break
            normals[is_negative] = generator.standard_normal((is_negative.sum(), self.size))
        return self.at(normals)

    def delta_method(self, function: Callable[[JointDraws], _Arrays]) -> tuple[_Arrays, _Arrays]:
        """Return a function's values at the estimates, and their standard errors."""
        values = select(function(self.at(np.zeros((1, self.size)))), 0)
        squares = jax.tree.map(np.zeros_like, values)
        for first in range(0, self.size, _AT_ONCE):
            directions = np.eye(min(_AT_ONCE, self.size - first), self.size, first)
            squares = jax.tree.map(
                lambda total, moved, value: total + np.sum((moved - value) ** 2, axis=0),
                squares,
                function(self.at(_STEP * directions)),
                values,
            )
        return values, jax.tree.map(lambda total: np.sqrt(total) / _STEP, squares)


def uncertainty_of(
    approximation: NormalApproximation, derived: Derived, count: int, seed: int
) -> Uncertainty:
    """Return intervals by the delta method, and `count` joint draws of the population."""
    if approximation.steps is None:
        problem = (
            "There are no intervals, since the Hessian is not positive definite. The data hardly "
            f"determine {', '.join(approximation.flattest)}: share it with other ages, or fix it."
        )
        return Uncertainty(None, None, None, [problem])
    lower, upper = _intervals(approximation, derived)
    batch, draws = approximation.batch, approximation.draws(count, seed)
    populations = batch.populations(*draws)
    usable, problems = np.flatnonzero(populations.model.unfished_recruits > 0), []
    if lost := count - len(usable):
        problems.append(f"{lost} of {count} draws are left out, since their stock would die out.")
    kept = select(populations, usable)
    return Uncertainty(
        lower,
        upper,
        (kept.model, kept.history.fishing_mortality, np.exp(kept.deviations)),
        problems,
        {"sd_draws.csv": sd_draws(batch.layout, draws.vectors[usable])},
    )


def _intervals(
    approximation: NormalApproximation, derived: Derived
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the lower and the upper ends of each quantity's interval, by name.

    An interval is symmetric on the log scale. That of a quantity which can be zero, such as Md, is
    symmetric on its own scale and stops at zero.
    """
    batch = approximation.batch

    def quantities(draws: JointDraws) -> dict[str, np.ndarray]:
        variances = np.exp(2 * draws.vectors[:, batch.layout.design.process_keys[1:]])
        survival_sd = np.sqrt(variances.mean(axis=1))
        return derived_from(batch.populations(*draws), derived) | {"sd_survival": survival_sd}

    values, errors = approximation.delta_method(quantities)
    lower, upper = {}, {}
    for name, value in values.items():
        reach = REACH * errors[name]
        if approximation.fitted.role_of(name) is Role.NON_NEGATIVE:
            lower[name], upper[name] = np.maximum(value - reach, 0), value + reach
            continue
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            factor = np.exp(np.where(reach == 0, 0, reach / value))
            lower[name], upper[name] = value / factor, value * factor
    return lower, upper
