"""The mean length of the catch, from its ages. No length-structured model is needed."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from mse.procedures import category_3
from operating_models import Stock, Year
from operating_models.checks import checked_number
from operating_models.engine.randomness import yearly_normals

_CLASSES, _REACH = 60, 1.5  # length classes, up to so many times Linf
_POOLED_YEARS = 5


class LengthSampling(eqx.Module):
    """Lengths measured every year in the directed fleets' catch, and reported with that catch.

    Fish are caught at mid-year, when their length is normal about a von Bertalanffy curve.

    Args:
        cv: Of length at age.
        sample_size: How many fish of at least the length at first capture are measured.
        first_capture: That length. By default, each replicate has its own from the last five
            years that its first decision knows.
    """

    linf: Scalar
    k: Scalar
    t0: Scalar
    cv: Scalar
    sample_size: Scalar
    first_capture: Scalar | None

    def __init__(
        self,
        linf: Any,
        k: Any,
        t0: Any = 0.0,
        *,
        cv: Any = 0.1,
        sample_size: Any = 2000,
        first_capture: Any = None,
    ) -> None:
        self.linf, self.k = checked_number("linf", linf, above=0), checked_number("k", k, above=0)
        self.t0, self.cv = checked_number("t0", t0, below=0.5), checked_number("cv", cv, above=0)
        self.sample_size = checked_number("sample_size", sample_size, at_least=1)
        self.first_capture = first_capture
        if first_capture is not None:
            self.first_capture = checked_number(
                "first_capture", first_capture, at_least=0, below=float(linf)
            )

    def observe(
        self, stock: Stock, record: Year, key: PRNGKeyArray, known: int
    ) -> tuple[Float[Array, " year"], Scalar]:
        """Each year's mean length, and the length at first capture after so many `known` years.

        A year without a catch repeats the last that had one.
        """
        edges = self.linf * np.linspace(0, _REACH, _CLASSES + 1)
        middle = -self.linf * jnp.expm1(-self.k * (np.array(stock.ages) + 0.5 - self.t0))
        below = ndtr((edges[None] / middle[:, None] - 1) / self.cv)
        caught = record.catch_at_age[:, ~stock.is_bycatch].sum(axis=(1, 2))
        numbers, classes = caught @ jnp.diff(below, axis=1), (edges[1:] + edges[:-1]) / 2
        smallest = self.first_capture
        if smallest is None:
            smallest = category_3.first_capture(
                classes, numbers[:known][-_POOLED_YEARS:].sum(axis=0)
            )
        mean = category_3.mean_length(classes, numbers, smallest)
        variance = category_3.mean_length(classes**2, numbers, smallest**2) - mean**2
        seen = mean + jnp.sqrt(jnp.maximum(variance, 0) / self.sample_size) * yearly_normals(
            key, stock.years
        )
        rows = jnp.where(jnp.isnan(seen), 0, np.arange(len(seen)))
        return seen[jnp.maximum.accumulate(rows)], smallest
