"""The log determinant of a Laplace fit, near one point."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators.arrays import Values

Outer = Float[Array, " outer"]


class Correction(eqx.Module):
    """Half the log determinant, as a quadratic in the outer parameters: those not integrated out.

    Its derivatives allow for the others moving to stay at their conditional mode.
    """

    slope: Float[Values, " outer"]
    curvature: Float[Values, "outer outer"]

    @classmethod
    def flat(cls, size: int) -> "Correction":
        """Return a correction with no slope or curvature, in so many outer parameters."""
        return cls(np.zeros(size), np.zeros((size, size)))

    def rise(self, step: Outer) -> Scalar:
        """Return how much half the log determinant grows over a step in the outer parameters."""
        return step @ (self.slope + self.curvature @ step / 2)

    def spread_over(self, size: int, outer: np.ndarray) -> tuple[Values, Values]:
        """Return the slope and curvature as a gradient and a Hessian in all `size` parameters.

        They are zero except at the `outer` places. Add the joint objective's Hessian and invert.
        The outer parameters then have their marginal covariance, and the others their conditional
        one plus what the outer pass on to them.
        """
        places = np.eye(size)[outer]
        return self.slope @ places, places.T @ self.curvature @ places
