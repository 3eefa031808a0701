"""How a parameter is treated in a fit: estimated or fixed, bounded, and with what prior."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from operating_models.checks import InputError, checked, checked_number


class LogNormal(eqx.Module):
    """A normal prior on the log of a parameter, with standard deviation `sd`."""

    median: Scalar
    sd: Scalar

    def __init__(self, median: float, sd: float) -> None:
        self.median = checked_number("prior median", median, above=0)
        self.sd = checked_number("prior sd", sd, above=0)

    @property
    def centre(self) -> Scalar:
        """The value with no penalty."""
        return self.median

    def penalty(self, value: Array) -> Scalar:
        """Return the negative log density of `log(value)`, less its constant."""
        return jnp.sum((jnp.log(value / self.median) / self.sd) ** 2) / 2


class Normal(eqx.Module):
    """A normal prior on a parameter's own scale."""

    mean: Scalar
    sd: Scalar

    def __init__(self, mean: float, sd: float) -> None:
        self.mean = checked_number("prior mean", mean)
        self.sd = checked_number("prior sd", sd, above=0)

    @property
    def centre(self) -> Scalar:
        """The value with no penalty."""
        return self.mean

    def penalty(self, value: Array) -> Scalar:
        """Return the negative log density, less its constant."""
        return jnp.sum(((value - self.mean) / self.sd) ** 2) / 2


class InverseGamma(eqx.Module):
    """A prior for a standard deviation: one over its square is gamma, with the `scale` as rate."""

    shape: Scalar
    scale: Scalar

    def __init__(self, shape: float, scale: float) -> None:
        self.shape = checked_number("prior shape", shape, above=0)
        self.scale = checked_number("prior scale", scale, above=0)

    @property
    def centre(self) -> Scalar:
        """The value with the least penalty."""
        return (self.scale / self.shape) ** 0.5

    def penalty(self, value: Array) -> Scalar:
        """Return the negative log density of `log(value)`, less its constant."""
        return jnp.sum(2 * self.shape * jnp.log(value) + self.scale / value**2)


class Parameter(eqx.Module):
    """The treatment of one parameter, or of a yearly series of them, on its natural scale.

    For a series, each of `fixed`, `lower` and `upper` is a number or has a value for every year
    of the stock, with NaN in the years that it leaves alone. A prior applies to each year.

    Args:
        fixed: Hold the parameter at this value.
        start: Where the first search of a fit without a warm start begins. Chosen from the data
            if None.
    """

    fixed: Float[np.ndarray, "*year"]
    lower: Float[np.ndarray, "*year"]
    upper: Float[np.ndarray, "*year"]
    start: Scalar | None
    prior: LogNormal | Normal | InverseGamma | None

    def __init__(
        self,
        *,
        fixed: npt.ArrayLike | None = None,
        lower: npt.ArrayLike | None = None,
        upper: npt.ArrayLike | None = None,
        start: float | None = None,
        prior: LogNormal | Normal | InverseGamma | None = None,
    ) -> None:
        self.fixed, self.lower, self.upper = (
            np.asarray(np.nan if value is None else value, dtype=float)
            for value in (fixed, lower, upper)
        )
        self.start = None if start is None else checked_number("start", start)
        self.prior = prior

    def check(self, name: str, *, years: int | None = None, **limits: float) -> None:
        """Refuse settings that conflict, or that lie outside the parameter's possible values.

        Args:
            name: What messages call the parameter.
            years: The length of a yearly series, or None for a single parameter.
            limits: The possible values, as keywords of `checked`, such as `above=0`.
        """
        for setting in ("fixed", "lower", "upper"):
            values = getattr(self, setting)
            if values.shape not in ((), (years,)):
                series = f" or one for each of {years} years" if years else ""
                raise InputError(f"{name}: {setting} must be one number{series}")
        checked(f"{name}: fixed", self.fixed[~np.isnan(self.fixed)].squeeze(), **limits)
        checked(f"{name}: upper", self.upper[self.upper < np.inf].squeeze(), **limits)
        if np.any(self.lower > self.upper) or np.any(self.lower == np.inf):
            raise InputError(f"{name}: lower must not be above upper")
        if self.start is not None:
            checked(f"{name}: start", self.start, **limits)
        for setting, value in (("fixed", self.fixed), ("start", self.start)):
            if value is not None and np.any((value < self.lower) | (value > self.upper)):
                raise InputError(f"{name}: {setting} lies outside its bounds")
        if years and self.start is not None:
            raise InputError(f"{name}: a yearly series takes no start")

    def bounds(self, least: ArrayLike) -> tuple[Array, Array]:
        """Return the lower and upper bounds, equal where fixed, and never below `least`."""
        lower = jnp.fmax(self.lower, least)
        upper = jnp.fmin(self.upper, jnp.inf)
        free = jnp.isnan(self.fixed)
        return jnp.where(free, lower, self.fixed), jnp.where(free, upper, self.fixed)

    def first(self, default: ArrayLike, least: float) -> Scalar:
        """Return where a search begins: `start`, or else the prior's centre, or else `default`.

        It is moved inside the bounds, of which the lower is at least `least`.
        """
        centre = default if self.prior is None else self.prior.centre
        return jnp.clip(centre if self.start is None else self.start, *self.bounds(least))

    def holding(self, value: Scalar) -> "Parameter":
        """Return this parameter fixed at `value`, even beyond its bounds. NaN changes nothing.

        Any prior still counts.
        """
        fixed = jnp.where(jnp.isnan(value), self.fixed, value)
        return eqx.tree_at(lambda old: old.fixed, self, fixed)

    def check_drawable(self, name: str, least: float = -np.inf) -> None:
        """Refuse a treatment from which `draw` could not sample.

        It needs a fixed value, a normal or lognormal prior, or two finite bounds above `least`.
        """
        if isinstance(self.prior, InverseGamma):
            raise InputError(f"{name}: an inverse gamma prior is for a standard deviation")
        bounded = self.lower > least and np.isfinite(self.upper)
        if np.isnan(self.fixed) and self.prior is None and not bounded:
            above = f", both above {least:g}" if np.isfinite(least) else ""
            raise InputError(f"{name}: needs a fixed value, a prior, or lower and upper{above}")

    def draw(self, key: PRNGKeyArray, least: float, most: float, *, log: bool = False) -> Scalar:
        """Draw one value from the prior, cut off at the bounds and at `least` and `most`.

        Without a prior it is uniform between the bounds, on the log scale if `log`.
        """
        lower, upper = self.bounds(least)
        upper = jnp.minimum(upper, most)
        log = log if self.prior is None else isinstance(self.prior, LogNormal)
        ends = jnp.log(jnp.stack([lower, upper])) if log else jnp.stack([lower, upper])
        assert not isinstance(self.prior, InverseGamma), "`check_drawable` refuses it"
        if self.prior is None:
            value = jax.random.uniform(key, (), float, *ends)
        else:
            centre = jnp.log(self.prior.centre) if log else self.prior.centre
            below, above = (ends - centre) / self.prior.sd
            standard = jax.random.truncated_normal(key, below, above, (), float)
            value = centre + self.prior.sd * standard
        return jnp.where(lower == upper, lower, jnp.exp(value) if log else value)


def treatment_of(
    name: str, treatment: Parameter | None, *, years: int | None = None, **limits: float
) -> Parameter:
    """Return a checked `treatment`, or a free parameter if it is None."""
    if treatment is None:
        return Parameter()
    if not isinstance(treatment, Parameter):
        raise InputError(f"{name} must be a Parameter, such as Parameter(fixed={treatment!r})")
    treatment.check(name, years=years, **limits)
    return treatment
