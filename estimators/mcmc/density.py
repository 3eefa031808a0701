"""The posterior density in coordinates where it has no bounds and is nearly a standard normal."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Scalar

from estimators.optimisers.curvature import difference_hessian, positive_inverse
from estimators.optimisers.interface import Box, Matrix, Vector
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.smooth.interface import SmoothObjective

# A bound bends the coordinate within about this share of the parameter's scale, and not beyond.
_BEND = 0.25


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
    def around(cls, objective: SmoothObjective, vector: Vector) -> "Whitened":
        """The Jacobian moves the mode from the fit's `vector` and off any bound: search again."""
        box = objective.box(vector)
        density = Unbounded(objective, box, objective.straightening(vector, box))
        start, ones = density.near(vector), jnp.ones_like(vector)
        everywhere = Box(-jnp.inf * ones, jnp.inf * ones, ones / _BEND, start, jnp.inf * ones)
        function = jax.jit(jax.value_and_grad(lambda free: density(free)))
        search = PreconditionedLBFGS(gradient_tolerance=0.01)
        mode = search.minimise(function, start, everywhere, jnp.diag(ones), False).position
        covariance = positive_inverse(
            difference_hessian(function, mode, everywhere), everywhere.scale
        )
        basis = jnp.linalg.cholesky(covariance)
        return cls(density, mode, solve_triangular(basis, jnp.diag(ones), lower=True))

    def log_density(self, position: Vector) -> Scalar:
        """Less a constant."""
        return -self.density(self._free(position))

    def vector(self, position: Vector) -> Vector:
        """The parameters that `position` stands for."""
        return self.density.constrain(self._free(position))[0]

    def _free(self, position: Vector) -> Vector:
        # A solve, since a product would let XLA fuse the whole sampler, which takes minutes.
        return self.mode + solve_triangular(self.whitening, position, lower=True)
