"""What an optimiser is given, what it returns, and the one test of convergence."""

import abc
import enum
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, Scalar

from estimators.arrays import Values
from operating_models.checks import checked_number
from operating_models.engine.iteration import Iteration

Vector = Float[Array, " parameter"]
Matrix = Float[Array, "parameter parameter"]
ValueAndGradient = Callable[[Vector], tuple[Scalar, Vector]]

# A factor of about three million on any parameter that is estimated as a log.
USUAL_REACH = 15.0


class Status(enum.IntEnum):
    """How a fit ended."""

    CONVERGED = 0
    """The objective is finite, and its projected gradient or its Newton decrement is small."""
    ITERATION_LIMIT = 1
    """The optimiser ran out of evaluations first."""
    STALLED = 2
    """No step lowered the objective, although its gradient was not small."""
    NOT_FINITE = 3
    """The objective or its gradient is NaN or infinite at the start, as with NaN in the data."""
    DIVERGED = 4
    """A parameter ran off towards infinity: the data set no limit to it."""
    INFEASIBLE = 5
    """No stock within the bounds can supply the catches."""
    ERROR = 6
    """A user's own estimator raised an exception, or returned what cannot be used."""


class Box(eqx.Module):
    """The region to search. A parameter is fixed where its bounds are equal.

    Attributes:
        scale: A sizeable change in each parameter. Gradients and steps are judged in these units,
            so that convergence does not depend on whether fish are counted singly or in millions.
        origin: A plausible value of each parameter.
        reach: A parameter that ends further than this from its origin has diverged.
    """

    lower: Vector
    upper: Vector
    scale: Vector
    origin: Vector
    reach: Vector

    @classmethod
    def around(
        cls,
        vector: Vector,
        lower: ArrayLike = -jnp.inf,
        upper: ArrayLike = jnp.inf,
        *,
        scale: ArrayLike = 1.0,
        reach: float = USUAL_REACH,
    ) -> "Box":
        """Return the box whose origin is `vector`. Each limit is one number, or one a parameter.

        Args:
            reach: In units of the `scale`.
        """
        least, most, unit = (
            jnp.full(vector.shape, limit, float) for limit in (lower, upper, scale)
        )
        return cls(least, most, unit, vector, reach * unit)

    def holding(self, values: Float[Values, " parameter"]) -> "Box":
        """Return the box with each parameter fixed at its entry of `values`, unless that is NaN."""
        is_free = jnp.isnan(values)
        lower, upper = (
            jnp.where(is_free, self.lower, values),
            jnp.where(is_free, self.upper, values),
        )
        return Box(lower, upper, self.scale, self.origin, self.reach)

    @property
    def fixed(self) -> Bool[Array, " parameter"]:
        """Which parameters cannot move."""
        return self.lower == self.upper

    def on_bound(self, position: Vector) -> Bool[Array, " parameter"]:
        """Flag the estimated parameters that lie on a bound."""
        return ~self.fixed & ((position <= self.lower) | (position >= self.upper))

    def blocked(self, position: Vector, gradient: Vector) -> Bool[Array, " parameter"]:
        """Flag the parameters that a bound stops from moving downhill."""
        at_lower, at_upper = position <= self.lower, position >= self.upper
        return self.fixed | (at_lower & (gradient > 0)) | (at_upper & (gradient < 0))

    def largest_gradient(self, position: Vector, gradient: Vector) -> Scalar:
        """Return the largest component of the scaled, projected gradient."""
        free = jnp.where(self.blocked(position, gradient), 0.0, gradient)
        return jnp.max(jnp.abs(free * self.scale))


class Minimum(eqx.Module):
    """Where an optimiser stopped.

    Attributes:
        evaluations: How often the objective and its gradient were evaluated.
        slopes: After `PreconditionedLBFGS.measuring`, the gradient's slopes along each parameter,
            which are a Hessian by differences. After any other search, do not use them.
    """

    position: Vector
    value: Scalar
    gradient: Vector
    largest_gradient: Scalar
    evaluations: Int[Array, ""]
    status: Int[Array, ""]
    slopes: Matrix | None = None


class Optimiser(eqx.Module):
    """A bounded minimiser."""

    gradient_tolerance: eqx.AbstractVar[float]
    max_evaluations: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        checked_number("gradient_tolerance", self.gradient_tolerance, above=0)
        checked_number("max_evaluations", self.max_evaluations, at_least=1)

    @abc.abstractmethod
    def minimise(
        self,
        function: ValueAndGradient,
        start: Vector,
        box: Box,
        covariance: Matrix,
        trusted: ArrayLike,
    ) -> Minimum:
        """Search from `start`.

        `covariance` is the inverse Hessian of a similar problem. Unless `trusted` it is ignored,
        and the curvature is measured at the start. That is a flag, not a None, so that cold and
        warm fits share one compilation.
        """

    def unlearnt(self, covariance: Matrix, trusted: ArrayLike, is_shared: bool = False) -> PyTree:
        """Return what the first of some searches knows, to pass to `resume`.

        Args:
            is_shared: The search is one of many under `vmap`. It may then stop as stalled, where
                going on would need a matrix of its own.
        """
        return jnp.asarray(trusted)

    def resume(
        self,
        function: ValueAndGradient,
        start: Vector,
        box: Box,
        covariance: Matrix,
        learnt: PyTree,
    ) -> tuple[Minimum, PyTree]:
        """Search with what was `learnt` from a like function. Also return what is then known."""
        return self.minimise(function, start, box, covariance, learnt), learnt

    def slopes_in(self, learnt: PyTree) -> Matrix | None:
        """Return the `Minimum.slopes` of the search after which this was `learnt`."""
        return None

    def in_steps(
        self, function: ValueAndGradient, start: Vector, box: Box, covariance: Matrix
    ) -> Iteration[Minimum]:
        """Return a search that `is_shared`, with a trusted `covariance`, in steps if it can be."""
        return Iteration.at_once(lambda: self.minimise(function, start, box, covariance, True))

    def is_settled(self, decrement: Scalar) -> Bool[Array, ""]:
        """Return whether a squared Newton decrement, `g' H^-1 g`, shows that this is the minimum.

        The decrement is the distance to the minimum in standard errors, so it holds however
        precise the data are. Rounding alone can keep the gradient of such data large.
        """
        return (decrement >= 0) & (decrement <= (self.gradient_tolerance / 10) ** 2)

    def conclude(
        self,
        box: Box,
        end: tuple[Vector, Scalar, Vector],
        evaluations: Array,
        settled: ArrayLike = False,
    ) -> Minimum:
        """Return the `end` of a search (position, value and gradient), with its `Status`.

        `settled` is the verdict of `is_settled`, with a Hessian measured at that very position.
        """
        position, value, gradient = end
        largest = box.largest_gradient(position, gradient)
        exhausted = evaluations >= self.max_evaluations
        status = jnp.where(exhausted, Status.ITERATION_LIMIT.value, Status.STALLED.value)
        reached = (largest <= self.gradient_tolerance) | settled
        status = jnp.where(reached, Status.CONVERGED.value, status)
        ran_away = jnp.any(
            (jnp.abs(position - box.origin) > box.reach) & ~box.on_bound(position) & ~box.fixed
        )
        status = jnp.where(ran_away, Status.DIVERGED.value, status)
        finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        status = jnp.where(finite, status, Status.NOT_FINITE.value)
        return Minimum(position, value, gradient, largest, evaluations, status.astype(jnp.int32))
