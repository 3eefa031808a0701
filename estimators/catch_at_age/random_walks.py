"""Penalties that tie one year to another, as ASAP3 has them."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from estimators.arrays import Values
from operating_models import AgeComposition, Index, Observations

# The sd of the penalty on the mean recruitment deviation. It is as good as zero, and no stiffer
# than the catches make log F.
MEAN_SD = 0.002


class CatchabilityWalk(eqx.Module):
    """Log catchability takes a normal step from each of an index's values to the next.

    The steps that fit best are linear in the residuals. So they are no parameters here, but give
    the residuals a covariance.
    """

    walk: Float[Array, "year year"]  # the covariance of the sums of steps
    precision: Float[Array, "year year"]  # of the residuals, and zero in years without data

    @classmethod
    def of(cls, step_sd: Scalar, precision: Float[Values, " year"]) -> "CatchabilityWalk":
        """Return the walk of an index whose values have this `precision`, zero where missing."""
        used = jnp.asarray(precision) > 0
        both, steps = used[:, None] & used[None, :], jnp.cumsum(used.astype(float)) - 1
        walk = jnp.where(both, step_sd**2 * jnp.minimum(steps[:, None], steps[None, :]), 0.0)
        inverse = jnp.linalg.inv(walk + jnp.diag(1 / jnp.where(used, precision, 1.0)))
        return cls(walk, jnp.where(both, inverse, 0.0))

    def level(self, residuals: Values, first: ArrayLike | None) -> Scalar:
        """Return log catchability at the index's first value, from which the walk sets out.

        Args:
            residuals: Each year's log(index / abundance).
            first: That catchability, for an absolute index. If None, the one that fits best is
                used.
        """
        if first is not None:
            return jnp.log(first)
        weights = self.precision.sum(axis=0)
        return weights @ residuals / jnp.where(weights.sum() > 0, weights.sum(), 1.0)

    def squares(self, residuals: Values, first: ArrayLike | None) -> Scalar:
        """Return the sum of squared standardised errors and steps, given log(index / abundance)."""
        centred = residuals - self.level(residuals, first)
        return centred @ self.precision @ centred

    def log_catchability(self, residuals: Values, first: ArrayLike | None) -> Float[Array, " year"]:
        """Return the log catchability that fits best in each year with data."""
        level = self.level(residuals, first)
        return level + self.walk @ self.precision @ (residuals - level)


def f_change_penalty(
    fishing: Float[Array, "year fleet"], fished: Bool[Array, "year fleet"], precision: Array
) -> Scalar:
    """Return the penalty on the change in log F between years in both of which a fleet fished."""
    changes = jnp.diff(jnp.log(jnp.where(fished, fishing, 1.0)), axis=0)
    return jnp.sum(jnp.where(fished[1:] & fished[:-1], precision * changes**2, 0.0)) / 2


def mean_penalty(deviations: Float[Array, " year"], known: Bool[Array, " year"]) -> Scalar:
    """Return the penalty that holds the mean of the deviations in the `known` years at zero."""
    mean = jnp.sum(jnp.where(known, deviations, 0.0)) / jnp.maximum(known.astype(float).sum(), 1.0)
    return (mean / MEAN_SD) ** 2 / 2


def known_years(years: range, data: Observations) -> Bool[Array, " year"]:
    """Flag the years up to the last with a catch or a sample. Any after it have been masked."""
    last = jnp.max(jnp.where(jnp.any(data.catch != 0, axis=1), np.array(years), years[0]))
    every: list[Index | AgeComposition] = [*data.indices, *data.compositions]
    for series in every:
        last = jnp.maximum(last, jnp.max(jnp.where(series.observed, np.array(series.years), 0)))
    return last >= np.array(years)
