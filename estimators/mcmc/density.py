"""The posterior density in coordinates where it has no bounds and is nearly a standard normal."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Scalar

from estimators.optimisers.curvature import (
    positive_inverse,
    symmetric_part,
)
from estimators.optimisers.interface import Box, Matrix, Minimum, Vector
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.smooth.interface import SmoothEstimator, SmoothObjective
from operating_models import Observations
from operating_models.engine.batching import LastOnly, map_replicates
from operating_models.engine.compiling import compiled

# A bound bends the coordinate within about this share of the parameter's scale, and not beyond.
_BEND = 0.25
_TRIAL_DRAWS = 63
_MEASURING = PreconditionedLBFGS.measuring()


class Unbounded(eqx.Module):
    """The objective, with the Jacobian of a map from the whole real line into each bound.

    The map is a softplus, not a log, so that away from a bound a parameter keeps its own scale
    and its linear ties to the others. A fixed parameter's coordinate is an unused standard normal.
    """

    objective: SmoothObjective
    box: Box
    straightening: Any

    def __call__(self, free: Vector) -> Scalar:
        vector, log_slope = self.constrain(free)
        idle = jnp.where(self.box.fixed, free**2 / 2, -log_slope)
        return self.objective(vector) + jnp.sum(idle)

    def constrain(self, free: Vector) -> tuple[Vector, Vector]:
        """The parameter vector, and the log of its slope less a constant."""
        low, high, lower, upper, width = self._sides()
        rising, falling = jax.nn.log_sigmoid(free), jax.nn.log_sigmoid(-free)
        cases = [low & high, low, high]
        vector = jnp.select(
            cases,
            [
                lower + (upper - lower) * jnp.exp(rising),
                lower - width * falling,
                upper + width * rising,
            ],
            width * free,
        )
        log_jacobian = None
        if self.straightening is not None:
            vector, log_jacobian = self.straightening.shifted(self.objective, vector)
        log_slope = jnp.select(cases, [rising + falling, rising, falling], 0.0)
        if log_jacobian is not None:
            log_slope = log_slope.at[jnp.argmin(self.box.fixed)].add(log_jacobian)
        return vector, log_slope

    def near(self, vector: Vector) -> Vector:
        """Coordinates for `vector`, moved a little inside any bound that it lies on."""
        low, high, lower, upper, width = self._sides()

        def from_bound(gap: Vector) -> Vector:
            gap = jnp.maximum(gap / width, 0.1)
            return gap + jnp.log(-jnp.expm1(-gap))

        share = jnp.clip((vector - lower) / (upper - lower), 0.01, 0.99)
        choices = [
            0 * vector,
            jnp.log(share / (1 - share)),
            from_bound(vector - lower),
            -from_bound(upper - vector),
        ]
        return jnp.select([self.box.fixed, low & high, low, high], choices, vector / width)

    def _sides(self) -> tuple[Vector, ...]:
        low, high = jnp.isfinite(self.box.lower), jnp.isfinite(self.box.upper)
        lower, upper = jnp.where(low, self.box.lower, 0.0), jnp.where(high, self.box.upper, 0.0)
        return low, high, lower, upper, _BEND * self.box.scale


class Whitened(eqx.Module):
    """An `Unbounded` density about its own mode, scaled by the curvature there."""

    density: Unbounded
    mode: Vector
    whitening: Matrix  # lower triangular

    @classmethod
    def around(cls, estimator: SmoothEstimator, data: Observations, vector: Vector) -> "Whitened":
        """In whichever of the objective's straightenings leaves it nearest to a normal."""
        density, start = _unbounded(estimator, data, vector)
        others: list[Any] = getattr(density.straightening, "variants", list)()
        every = [density, *(dataclasses.replace(density, straightening=own) for own in others)]
        choices = []
        for own in every:
            try:
                choices.append(cls._about(own, start))
            except np.linalg.LinAlgError:  # its curvatures span more than rounding allows
                if own is every[-1] and not choices:
                    raise
        return min(choices, key=cls._misfit) if others else choices[0]

    @classmethod
    def _about(cls, density: Unbounded, start: Vector) -> "Whitened":
        """The Jacobian moves the mode from the fit's, and off any bound, so search again."""
        mode = _searched(density, np.asarray(start)[None], PreconditionedLBFGS(0.01))[0].position[0]
        box, slopes = _everywhere(mode), _searched(density, mode[None], _MEASURING)[1].value
        hessian = symmetric_part(slopes, box)
        basis = np.linalg.cholesky(positive_inverse(hessian, box.scale))
        return cls(density, mode, np.tril(np.linalg.inv(basis)))  # type: ignore[arg-type]

    def evaluated(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`log_density` and its gradient at each, by the program that found the mode."""
        basis = np.linalg.inv(self.whitening)
        found = _searched(self.density, self.mode[None] + positions @ basis.T, _MEASURING, True)[0]
        return -np.asarray(found.value), -np.asarray(found.gradient) @ basis

    def _misfit(self) -> float:
        """How far its log density is from a standard normal's, at a typical draw from that."""
        normals = np.random.default_rng(0).standard_normal((_TRIAL_DRAWS, self.mode.size))
        values = self.evaluated(np.vstack([0 * normals[0], normals]))[0]
        gaps = np.abs(values[0] - values[1:] - np.sum(normals**2, axis=1) / 2)
        return float(np.median(np.nan_to_num(gaps, nan=np.inf)))

    def log_density(self, position: Vector) -> Scalar:
        """Less a constant."""
        return -self.density(self._free(position))

    def vector(self, position: Vector) -> Vector:
        """The parameters that `position` stands for."""
        return self.density.constrain(self._free(position))[0]

    def _free(self, position: Vector) -> Vector:
        # A solve, since a product would let XLA fuse the whole sampler, which takes minutes.
        return self.mode + solve_triangular(self.whitening, position, lower=True)


@compiled
def _unbounded(
    estimator: SmoothEstimator, data: Observations, vector: Vector
) -> tuple[Unbounded, Vector]:
    objective = estimator.objective(data)
    box = objective.box(vector)
    density = Unbounded(objective, box, objective.straightening(vector, box))
    return density, density.near(vector)


def _everywhere(start: Any) -> Box:
    ones: Any = np.ones(start.shape)
    return Box(-np.inf * ones, np.inf * ones, ones / _BEND, start, np.inf * ones)


def _searched(
    density: Unbounded, starts: Any, search: PreconditionedLBFGS, trusted: bool = False
) -> tuple[Minimum, LastOnly]:
    return map_replicates(_search, (density, *jax.tree.map(np.asarray, (search, trusted))), starts)


def _search(shared: tuple[Any, ...], start: Vector) -> tuple[Minimum, LastOnly]:
    density, search, trusted = shared
    function = jax.jit(jax.value_and_grad(lambda free: density(free)))
    found = search.minimise(function, start, _everywhere(start), jnp.eye(start.size), trusted)
    return dataclasses.replace(found, slopes=None), LastOnly(found.slopes)
