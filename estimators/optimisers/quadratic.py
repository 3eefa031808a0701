"""The log determinant of a Laplace fit, near one point."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators.optimisers.interface import Matrix, Vector

Outer = Float[Array, " outer"]


class Correction(eqx.Module):
    """Half the log determinant, as a quadratic in the outer parameters: those not integrated out.

    Its derivatives allow for the others moving to stay at their conditional mode.
    """

    slope: Outer
    curvature: Float[Array, "outer outer"]

    def rise(self, step: Outer) -> Scalar:
        """Over a step from that point."""
        return step @ (self.slope + self.curvature @ step / 2)

    def spread_over(self, size: int, outer: np.ndarray) -> tuple[Vector, Matrix]:
        """The slope and curvature at the `outer` places among all the parameters.

        Add the joint objective's Hessian and invert. The outer parameters then have their marginal
        covariance, and the others their conditional one plus what the outer pass on to them.
        """
        places = np.eye(size)[outer]
        return self.slope @ places, places.T @ self.curvature @ places
