"""How errors of observation depart from independent ones about a constant level."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from operating_models.checks import InputError, Values, checked
from operating_models.engine.randomness import yearly_normals


class IndexCorrelation(eqx.Module):
    """Some indices whose log errors are correlated within a year, such as a survey's ages.

    Args:
        correlation: A matrix, or one number: that of neighbours in the list, which is raised to the
            power of the distance between any two.
    """

    surveys: tuple[str, ...] = eqx.field(static=True)
    root: Float[np.ndarray, "index index"]  # the Cholesky factor of their correlation

    def __init__(self, surveys: Sequence[str], correlation: Values) -> None:
        self.surveys, self.root = tuple(surveys), root_of(correlation, len(surveys))

    def among(self, surveys: Sequence[str]) -> "IndexCorrelation":
        """Return the correlation of just these of its indices."""
        rows = self.root[[self.surveys.index(name) for name in surveys]]
        return IndexCorrelation(surveys, (rows @ rows.T).clip(max=1))


def root_of(correlation: Values, count: int) -> np.ndarray:
    """Return the Cholesky factor of a correlation, given as for `IndexCorrelation`."""
    matrix, places = checked("correlation", correlation, above=-1, at_most=1), np.arange(count)
    if not matrix.ndim:
        matrix = matrix ** np.abs(places[:, None] - places)
    if count < 2 or matrix.shape != (count, count):
        raise InputError("a correlation needs two or more indices, and a row for each")
    is_proper = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
    if not is_proper or np.linalg.eigvalsh(matrix)[0] < 1e-10:
        raise InputError("correlation: must be symmetric, 1 on its diagonal, positive definite")
    return np.linalg.cholesky(matrix)


class YearlyBias(eqx.Module):
    """Yearly multipliers on a series, from `first_year`. Years outside take the nearest one.

    Attributes:
        step_sd: Above 0, their log goes on after the last year as a random walk with steps of this
            sd.
    """

    multipliers: Float[np.ndarray, "year *age"]
    first_year: int = eqx.field(static=True)
    step_sd: float = eqx.field(static=True, default=0.0)

    def known(self, years: range) -> Float[np.ndarray, "year *age"]:
        """Return the multipliers of these years, without any random walk."""
        rows = np.clip(np.array(years) - self.first_year, 0, len(self.multipliers) - 1)
        return self.multipliers[rows]

    def drawn(self, years: range, key: PRNGKeyArray) -> Float[Array, " year"]:
        """Return the multipliers of an index in these years, with one draw of the random walk."""
        is_later = np.array(years) >= self.first_year + len(self.multipliers)
        if not (self.step_sd and is_later.any()):
            return jnp.asarray(self.known(years))
        steps = self.step_sd * is_later * yearly_normals(key, years)
        return jnp.exp(jnp.cumsum(steps)) * self.known(years)
