"""Stock-recruit curves, and variation around them."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from operating_models.checks import InputError, Values, checked, checked_number, position_of
from operating_models.engine.compiling import numpy_for
from operating_models.engine.randomness import process_key, yearly_normals

# A steepness of 1 is an infinite compensation ratio. At this finite one, recruitment is within
# 1e-8 of constant down to a ten-thousandth of unfished spawning output.
CONSTANT_RECRUITMENT = 1e12
_VERTICAL = 1e100  # a slope at the origin that reaches any plateau at once
_LEAST_MULTIPLIER = 1e-6  # a year without recruits has no log deviation to continue from


def compensation_from_steepness(steepness: Values) -> Array:
    """Return the compensation ratio `4h / (1 - h)` for a steepness h in (0.2, 1]."""
    h = checked("steepness", steepness, above=0.2, at_most=1)
    return (4 * h / (1 - h).clip(min=1e-15)).clip(max=CONSTANT_RECRUITMENT)


def steepness_from_compensation(compensation_ratio: Values) -> Array:
    """Return the steepness `CR / (CR + 4)` for a compensation ratio above 1."""
    ratio = checked("compensation_ratio", compensation_ratio, above=1)
    return ratio / (ratio + 4)


def checked_compensation(
    compensation_ratio: ArrayLike | None, steepness: ArrayLike | None, curve: str = "beverton-holt"
) -> Scalar:
    """Return the compensation ratio, from whichever of it and the steepness is given.

    Steepness is the share of R0 at a fifth of unfished SSB, so the conversion depends on the curve.
    A constant curve needs neither.
    """
    position_of("curve", curve, list(CURVES))
    if curve == "constant" and compensation_ratio is None and steepness is None:
        compensation_ratio = CONSTANT_RECRUITMENT
    if (compensation_ratio is None) == (steepness is None):
        raise InputError("give one of compensation_ratio and steepness")
    if compensation_ratio is None and curve == "ricker":
        compensation_ratio = (5 * checked("steepness", steepness, above=0.2)) ** 1.25
    elif compensation_ratio is None and curve == "segmented":
        compensation_ratio = 5 * checked("steepness", steepness, above=0.2, at_most=1)
    elif compensation_ratio is None:
        compensation_ratio = compensation_from_steepness(steepness)
    return checked_number("compensation_ratio", compensation_ratio, above=1)


class GeneralCurve(eqx.Module):
    """Recruits `min(alpha S exp(-ricker S) / (1 + crowding S), plateau)` from spawning output S.

    Every curve is a case of this one, so one batch can hold curves of different kinds.
    """

    alpha: ArrayLike
    ricker: ArrayLike = 0.0
    crowding: ArrayLike = 0.0
    plateau: ArrayLike = math.inf

    def __call__(self, ssb: Array) -> Array:
        rising = self.alpha * ssb * jnp.exp(-(self.ricker * ssb)) / (1 + self.crowding * ssb)
        return jnp.minimum(rising, self.plateau)


class BevertonHolt(eqx.Module):
    """Recruits `alpha S / (1 + beta S)` from spawning output S (Forrest et al. 2013, eq. 1)."""

    alpha: Scalar
    beta: Scalar

    @classmethod
    def through(cls, recruits: Scalar, ssb: Scalar, compensation_ratio: Scalar) -> "BevertonHolt":
        """Return the curve through the unfished `recruits` and `ssb`."""
        return cls(compensation_ratio * recruits / ssb, (compensation_ratio - 1) / ssb)

    def __call__(self, ssb: Array) -> Array:
        return self.alpha * ssb / (1 + self.beta * ssb)

    def shortage(self, recruits: Scalar, ssb_per_recruit: Scalar) -> Scalar:
        """Return zero if so many `recruits` just replace themselves, and less if they grow."""
        return (1 / ssb_per_recruit + self.beta * recruits) / self.alpha - 1

    def steady(self, ssb_per_recruit: Scalar) -> Scalar:
        """Return the recruits that replace themselves, or zero if none can."""
        return jnp.maximum(self.alpha - 1 / ssb_per_recruit, 0.0) / self.beta

    def times(self, factor: Scalar) -> "BevertonHolt":
        """Return the curve with so many times the recruits, at any spawning output."""
        return BevertonHolt(factor * self.alpha, self.beta)

    def compensation_ratio(self, recruits: Scalar, ssb: Scalar) -> Scalar:
        """Return its slope at the origin, over the unfished `recruits` per unit of `ssb`."""
        return self.alpha * ssb / recruits

    def in_general_form(self) -> GeneralCurve:
        """Return the same curve as a `GeneralCurve`."""
        return GeneralCurve(self.alpha, crowding=self.beta)


class Ricker(eqx.Module):
    """Recruits `alpha S exp(-beta S)` from spawning output S."""

    alpha: Scalar
    beta: Scalar

    @classmethod
    def through(cls, recruits: Scalar, ssb: Scalar, compensation_ratio: Scalar) -> "Ricker":
        """Return the curve through the unfished `recruits` and `ssb`."""
        return cls(compensation_ratio * recruits / ssb, jnp.log(compensation_ratio) / ssb)

    def __call__(self, ssb: Array) -> Array:
        return self.alpha * ssb * numpy_for(self, ssb).exp(-self.beta * ssb)

    def shortage(self, recruits: Scalar, ssb_per_recruit: Scalar) -> Scalar:
        """Return zero if so many `recruits` just replace themselves, and less if they grow."""
        return self.beta * ssb_per_recruit * recruits - jnp.log(self.alpha * ssb_per_recruit)

    def steady(self, ssb_per_recruit: Scalar) -> Scalar:
        """Return the recruits that replace themselves, or zero if none can."""
        return jnp.maximum(jnp.log(self.alpha * ssb_per_recruit) / (self.beta * ssb_per_recruit), 0)

    def times(self, factor: Scalar) -> "Ricker":
        """Return the curve with so many times the recruits, at any spawning output."""
        return Ricker(factor * self.alpha, self.beta)

    def compensation_ratio(self, recruits: Scalar, ssb: Scalar) -> Scalar:
        """Return its slope at the origin, over the unfished `recruits` per unit of `ssb`."""
        return self.alpha * ssb / recruits

    def in_general_form(self) -> GeneralCurve:
        """Return the same curve as a `GeneralCurve`."""
        return GeneralCurve(self.alpha, ricker=self.beta)


class Constant(eqx.Module):
    """The same mean recruitment from any spawning output."""

    recruits: Scalar

    @classmethod
    def through(cls, recruits: Scalar, ssb: Scalar, compensation_ratio: Scalar) -> "Constant":
        """Return the curve at the unfished `recruits`. The other arguments have no effect."""
        return cls(recruits)

    def __call__(self, ssb: Array) -> Array:
        return self.recruits + 0 * ssb

    def shortage(self, recruits: Scalar, ssb_per_recruit: Scalar) -> Scalar:
        """Return zero if `recruits` are the mean, and less if they are below it."""
        return recruits / self.recruits - 1

    def steady(self, ssb_per_recruit: Scalar) -> Scalar:
        """Return the mean recruitment, which any spawning output sustains."""
        return self.recruits

    def times(self, factor: Scalar) -> "Constant":
        """Return the curve with so many times the recruits."""
        return Constant(factor * self.recruits)

    def compensation_ratio(self, recruits: Scalar, ssb: Scalar) -> Scalar:
        """Return the large ratio that stands for constant recruitment, whatever the arguments."""
        return jnp.asarray(CONSTANT_RECRUITMENT)

    def in_general_form(self) -> GeneralCurve:
        """Return a `GeneralCurve` that is the same at any spawning output above zero."""
        return GeneralCurve(_VERTICAL, plateau=self.recruits)


class Segmented(eqx.Module):
    """Recruits in proportion to spawning output, until they reach a `plateau`: a hockey stick."""

    alpha: Scalar
    plateau: Scalar

    @classmethod
    def through(cls, recruits: Scalar, ssb: Scalar, compensation_ratio: Scalar) -> "Segmented":
        """Return the curve that bends at the unfished `ssb` over the compensation ratio."""
        return cls(compensation_ratio * recruits / ssb, recruits)

    def __call__(self, ssb: Array) -> Array:
        return numpy_for(self, ssb).minimum(self.alpha * ssb, self.plateau)

    def shortage(self, recruits: Scalar, ssb_per_recruit: Scalar) -> Scalar:
        """Return zero if so many `recruits` just replace themselves, and less if they grow."""
        return jnp.maximum(1 / (self.alpha * ssb_per_recruit), recruits / self.plateau) - 1

    def steady(self, ssb_per_recruit: Scalar) -> Scalar:
        """Return the plateau, or zero if recruits cannot replace themselves."""
        return jnp.where(self.alpha * ssb_per_recruit >= 1, self.plateau, 0.0)

    def times(self, factor: Scalar) -> "Segmented":
        """Return the curve with so many times the recruits, at any spawning output."""
        return Segmented(factor * self.alpha, factor * self.plateau)

    def compensation_ratio(self, recruits: Scalar, ssb: Scalar) -> Scalar:
        """Return its slope at the origin, over the unfished `recruits` per unit of `ssb`."""
        return self.alpha * ssb / recruits

    def in_general_form(self) -> GeneralCurve:
        """Return the same curve as a `GeneralCurve`."""
        return GeneralCurve(self.alpha, plateau=self.plateau)


Curve = BevertonHolt | Ricker | Constant | Segmented
CURVES: dict[str, type[Curve]] = {
    "beverton-holt": BevertonHolt,
    "ricker": Ricker,
    "constant": Constant,
    "segmented": Segmented,
}


class RecruitmentVariation(eqx.Module):
    """Lognormal multipliers on recruitment, from a stationary first-order autoregression.

    Args:
        sd: Standard deviation of the log deviations themselves, not of their innovations.
        autocorrelation: Correlation between the deviations of successive years.
        bias_correction: Subtract `sd**2 / 2`, so that multipliers average 1 in every year.
    """

    sd: Scalar
    autocorrelation: Scalar
    bias_correction: bool = eqx.field(static=True)

    def __init__(
        self, sd: ArrayLike = 0.0, autocorrelation: ArrayLike = 0.0, bias_correction: bool = True
    ) -> None:
        self.sd = checked_number("recruitment sd", sd, at_least=0)
        self.autocorrelation = checked_number(
            "recruitment autocorrelation", autocorrelation, above=-1, below=1
        )
        self.bias_correction = bias_correction

    @property
    def mean(self) -> Scalar:
        """What the multipliers average: 1, or without the correction `exp(sd**2 / 2)`."""
        module = numpy_for(self.sd)
        return module.asarray(module.exp(self.sd**2 / 2 * float(not self.bias_correction)))

    def after(self, multiplier: Scalar) -> "FutureRecruitment":
        """Return this process, going on from a year that had this `multiplier`."""
        return FutureRecruitment(self.sd, self.autocorrelation, self.mean, multiplier)

    def draw(self, key: PRNGKeyArray, years: range) -> Float[Array, " year"]:
        """Return random multipliers for `years`."""
        normals = yearly_normals(process_key(key, "recruitment"), years)
        innovation = jnp.sqrt(1 - self.autocorrelation**2)

        def follow(previous: Array, normal: Array) -> tuple[Array, Array]:
            current = self.autocorrelation * previous + innovation * normal
            return current, current

        _, later = jax.lax.scan(follow, normals[0], normals[1:])
        return self.multipliers(self.sd * jnp.concatenate([normals[:1], later]))

    def multipliers(
        self, deviations: Float[Array, " year"], share: ArrayLike = 1.0
    ) -> Float[Array, " year"]:
        """Return the multipliers of log `deviations`, with a `share` of the bias correction."""
        logs = deviations - share * self.sd**2 / 2 if self.bias_correction else deviations
        return numpy_for(logs).exp(logs)


class FutureRecruitment(eqx.Module):
    """A `RecruitmentVariation` with its last state. Make one with that class's `after`.

    Attributes:
        mean: What multipliers on the curve average in the long run. Benchmarks use it.
        last_multiplier: That of the year before the future, whose deviation fades with time.
    """

    sd: Scalar
    autocorrelation: Scalar
    mean: Scalar
    last_multiplier: Scalar

    @classmethod
    def on_curve(cls) -> "FutureRecruitment":
        """Return recruitment that follows the curve exactly."""
        return RecruitmentVariation().after(checked_number("multiplier", 1.0))

    def after(self, multiplier: Scalar) -> "FutureRecruitment":
        """Return the same process, going on from a year that had this `multiplier`."""
        return FutureRecruitment(self.sd, self.autocorrelation, self.mean, multiplier)

    def expected(self, ahead: ArrayLike) -> Array:
        """Return the mean multiplier so many years ahead. The first future year is 1 ahead."""
        module = numpy_for(self, ahead)
        kept = self.autocorrelation ** module.asarray(ahead, float)
        return self.mean * module.exp(kept * self._deviation - (kept * self.sd) ** 2 / 2)

    def draw(self, key: PRNGKeyArray, years: range) -> Float[Array, " year"]:
        """Return random multipliers for the future `years`."""
        return self.following(yearly_normals(process_key(key, "recruitment"), years))

    def following(self, normals: Float[Array, " year"]) -> Float[Array, " year"]:
        """Return the multipliers that a standard normal value for each future year gives."""
        innovation = self.sd * jnp.sqrt(1 - self.autocorrelation**2)

        def follow(previous: Array, normal: Array) -> tuple[Array, Array]:
            current = self.autocorrelation * previous + innovation * normal
            return current, current

        deviations = jax.lax.scan(follow, self._deviation, normals)[1]
        return self.mean * jnp.exp(deviations - self.sd**2 / 2)

    @property
    def _deviation(self) -> Scalar:
        """The log deviation of the last year, measured from the median."""
        module = numpy_for(self)
        last = module.maximum(self.last_multiplier, _LEAST_MULTIPLIER)
        return module.log(last / self.mean) + self.sd**2 / 2
