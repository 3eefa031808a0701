"""The mean length of the catch, from its ages. No length-structured model is needed."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from operating_models.checks import checked_number
from operating_models.dynamics.interface import Year
from operating_models.engine.compiling import numpy_for
from operating_models.engine.randomness import yearly_normals
from operating_models.observation.records import Records, RecordSampling
from operating_models.observation.sampling import Calendar
from operating_models.observation.windows import rows_of
from operating_models.stock import Stock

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
        linf: ArrayLike,
        k: ArrayLike,
        t0: ArrayLike = 0.0,
        *,
        cv: ArrayLike = 0.1,
        sample_size: ArrayLike = 2000,
        first_capture: ArrayLike | None = None,
    ) -> None:
        self.linf, self.k = checked_number("linf", linf, above=0), checked_number("k", k, above=0)
        self.t0, self.cv = checked_number("t0", t0, below=0.5), checked_number("cv", cv, above=0)
        self.sample_size = checked_number("sample_size", sample_size, at_least=1)
        self.first_capture = None
        if first_capture is not None:
            self.first_capture = checked_number(
                "first_capture", first_capture, at_least=0, below=float(self.linf)
            )

    def in_years(self, stock: Stock, last_known: int) -> "MeanLengthSampling":
        """Return the sampling of mean length in every year of a stock.

        Unless it was given, the length at first capture comes from the years up to `last_known`.
        """
        first_directed = stock.fleet_names[int(np.argmin(stock.is_bycatch))]
        return MeanLengthSampling(Calendar(stock.years), first_directed, self, last_known)


class MeanLengths(Records):
    """The mean length of the directed fleets' catch. Its `source` is the first of those fleets.

    Attributes:
        mean: Of the fish from the length at `first_capture` up. A year without a catch repeats the
            last that had one.
    """

    mean: Float[Array, "*replicate record"]
    first_capture: Float[Array, "*replicate record"]

    label = "lengths"
    is_catch = True


class MeanLengthSampling(RecordSampling):
    """A `LengthSampling`, with its years."""

    lengths: LengthSampling
    last_known: int = eqx.field(static=True)

    label = MeanLengths.label

    def draw(self, stock: Stock, record: Year, key: PRNGKeyArray) -> MeanLengths:
        """Return each year's mean length of the catch, with the sampling error of a mean."""
        growth = self.lengths
        edges = growth.linf * np.linspace(0, _REACH, _CLASSES + 1)
        classes = (edges[1:] + edges[:-1]) / 2
        at_mid_year = -growth.linf * jnp.expm1(-growth.k * (np.array(stock.ages) + 0.5 - growth.t0))
        share_below = ndtr((edges[None] / at_mid_year[:, None] - 1) / growth.cv)
        caught = record.catch_at_age[rows_of("years", self.years, stock)][:, ~stock.is_bycatch]
        numbers = caught.sum(axis=(1, 2)) @ jnp.diff(share_below, axis=1)

        smallest = growth.first_capture
        if smallest is None:
            recent = numbers[: self.years.index(self.last_known) + 1][-_POOLED_YEARS:]
            smallest = first_capture(classes, recent.sum(axis=0))
        mean = mean_length(classes, numbers, smallest)
        variance = mean_length(classes**2, numbers, smallest**2) - mean**2
        standard_error = jnp.sqrt(jnp.maximum(variance, 0) / growth.sample_size)
        seen = mean + standard_error * yearly_normals(key, self.years)
        latest = jnp.maximum.accumulate(jnp.where(jnp.isnan(seen), 0, np.arange(len(seen))))
        observed = jnp.asarray(self.is_sampled)
        return MeanLengths(*self.labels, observed, seen[latest], jnp.full(len(seen), smallest))


def first_capture(classes: Array, numbers: Array) -> Scalar:
    """Return Lc, the smallest length class with at least half the numbers of the fullest."""
    module = numpy_for(classes, numbers)
    return module.asarray(classes)[module.argmax(numbers >= numbers.max() / 2)]


def mean_length(classes: Array, numbers: Array, smallest: ArrayLike) -> Array:
    """Return the mean length of `[..., class]` numbers, from the `smallest` up. NaN if none."""
    module = numpy_for(classes, numbers, smallest)
    kept = numbers @ module.where(classes >= smallest, 1.0, 0.0)
    return (
        numbers
        @ module.where(classes >= smallest, classes, 0.0)
        / module.where(kept > 0, kept, module.nan)
    )
