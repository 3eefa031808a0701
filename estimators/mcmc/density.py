"""The posterior density in coordinates where it has no bounds and is nearly a standard normal."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Scalar

from estimators.arrays import Values
from estimators.optimisers.curvature import hessian_from_slopes, positive_inverse
from estimators.optimisers.interface import Box, Minimum, Vector
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.smooth.interface import SmoothEstimator
from estimators.smooth.objective import SmoothObjective, Straightening
from operating_models import Observations
from operating_models.engine.batching import LastOnly, map_replicates
from operating_models.engine.compiling import compiled, numpy_for

# A bound bends the coordinate within about this share of the parameter's scale, and not beyond.
_BEND = 0.25
_TRIAL_DRAWS = 63
_MEASURING = PreconditionedLBFGS.measuring()


class Unbounded(eqx.Module):
    """The objective, with the Jacobian of a map from the whole real line into each bound.

    The map is a softplus, not a log, so that away from a bound a parameter keeps its own scale
    and its linear ties to the others. A fixed parameter's coordinate is an unused standard normal.

    Attributes:
        straightening: Any further change of coordinates by which the objective eases its ridges.
    """

    objective: SmoothObjective
    box: Box
    straightening: Straightening | None

    def __call__(self, free: Vector) -> Scalar:
        """Return the negative log density at the unbounded coordinates `free`."""
        vector, log_slope = self.constrain(free)
        added = jnp.where(self.box.fixed, free**2 / 2, -log_slope)
        return self.objective(vector) + jnp.sum(added)

    def constrain(self, free: Vector) -> tuple[Vector, Vector]:
        """Return the parameters that the unbounded coordinates `free` stand for, and the Jacobian.

        The Jacobian is the log of each parameter's slope, less a constant. Any that the
        straightening has is added to the first parameter that is not fixed.
        """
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
        """Return the coordinates of `vector`, moved a little inside any bound that it lies on."""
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
        """Return what the map needs to know of each parameter's bounds.

        Returns:
            Whether it has a lower bound, whether it has an upper one, those two bounds (0 if
            absent), and the width of the bend beside them.
        """
        low, high = jnp.isfinite(self.box.lower), jnp.isfinite(self.box.upper)
        lower, upper = jnp.where(low, self.box.lower, 0.0), jnp.where(high, self.box.upper, 0.0)
        return low, high, lower, upper, _BEND * self.box.scale


class Whitened(eqx.Module):
    """An `Unbounded` density about its own mode, scaled by the curvature there."""

    density: Unbounded
    mode: Vector
    whitening: Float[Values, "parameter parameter"]  # lower triangular

    @classmethod
    def around(cls, estimator: SmoothEstimator, data: Observations, vector: Vector) -> "Whitened":
        """Return the posterior about a fit, in the straightening that is nearest to a normal."""
        density, start = _unbounded(estimator, data, vector)
        others = [] if density.straightening is None else density.straightening.variants()
        every = [density, *(dataclasses.replace(density, straightening=other) for other in others)]
        choices = []
        for candidate in every:
            try:
                choices.append(cls._about(candidate, start))
            except np.linalg.LinAlgError:  # its curvatures span more than rounding allows
                if candidate is every[-1] and not choices:
                    raise
        return min(choices, key=cls._misfit) if others else choices[0]

    @classmethod
    def _about(cls, density: Unbounded, start: Vector) -> "Whitened":
        """Whiten a density about its own mode, which the Jacobian moves off the fit's."""
        mode = _search_each(density, np.asarray(start)[None], PreconditionedLBFGS(0.01))[
            0
        ].position[0]
        box, slopes = _open_box(mode), _search_each(density, mode[None], _MEASURING)[1].value
        hessian = hessian_from_slopes(slopes, box)
        basis = np.linalg.cholesky(positive_inverse(hessian, box.scale))
        return cls(density, mode, np.tril(np.linalg.inv(basis)))

    def evaluated(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `log_density` and its gradient at each row of whitened `positions`.

        It runs the program that found the mode, and so compiles nothing new.
        """
        basis = np.linalg.inv(self.whitening)
        free = self.mode[None] + positions @ basis.T
        points = _search_each(self.density, free, _MEASURING, trusted=True)[0]
        return -np.asarray(points.value), -np.asarray(points.gradient) @ basis

    def _misfit(self) -> float:
        """Return how far its log density is from a standard normal's, at a typical normal draw."""
        normals = np.random.default_rng(0).standard_normal((_TRIAL_DRAWS, self.mode.size))
        values = self.evaluated(np.vstack([0 * normals[0], normals]))[0]
        gaps = np.abs(values[0] - values[1:] - np.sum(normals**2, axis=1) / 2)
        return float(np.median(np.nan_to_num(gaps, nan=np.inf)))

    def log_density(self, position: Vector) -> Scalar:
        """Return the log posterior density at a whitened `position`, less a constant."""
        return -self.density(self._free(position))

    def vector(self, position: Vector) -> Vector:
        """Return the parameters that `position` stands for."""
        return self.density.constrain(self._free(position))[0]

    def _free(self, position: Vector) -> Vector:
        # A solve, since a product would let XLA fuse the whole sampler, which takes minutes.
        return self.mode + solve_triangular(self.whitening, position, lower=True)


@compiled
def _unbounded(
    estimator: SmoothEstimator, data: Observations, vector: Vector
) -> tuple[Unbounded, Vector]:
    """Return the density without bounds, and the coordinates of the fit's `vector` in it."""
    objective = estimator.objective(data)
    box = objective.box(vector)
    density = Unbounded(objective, box, objective.straightening(vector, box))
    return density, density.near(vector)


class _ModeSearch(NamedTuple):
    """A density and the optimiser that searches it. If `is_trusted`, no curvature is measured."""

    density: Unbounded
    optimiser: PreconditionedLBFGS
    is_trusted: Bool[Values, ""]


def _open_box(start: Vector) -> Box:
    """Return a box with no bounds, in the units of the unbounded coordinates."""
    ones = numpy_for(start).ones(start.shape)
    return Box(-np.inf * ones, np.inf * ones, ones / _BEND, start, np.inf * ones)


def _search_each(
    density: Unbounded, starts: Values, optimiser: PreconditionedLBFGS, trusted: bool = False
) -> tuple[Minimum, LastOnly]:
    """Run `_search` from each start, with one program for any settings of the optimiser.

    If `trusted`, no curvature is measured first.
    """
    search = _ModeSearch(density, jax.tree.map(np.asarray, optimiser), np.asarray(trusted))
    return map_replicates(_search, search, starts)


def _search(search: _ModeSearch, start: Vector) -> tuple[Minimum, LastOnly]:
    """Return where one search ends, and the slopes that a measuring optimiser leaves."""
    function = jax.jit(jax.value_and_grad(lambda free: search.density(free)))
    box, identity = _open_box(start), jnp.eye(start.size)
    minimum = search.optimiser.minimise(function, start, box, identity, search.is_trusted)
    return dataclasses.replace(minimum, slopes=None), LastOnly(minimum.slopes)
