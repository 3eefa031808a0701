"""Negative log-likelihoods of the kinds of data, less their constants.

Equation numbers are those of Forrest et al. (2013). A masked entry adds nothing to the value or
the gradient, whatever it holds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Scalar

from operating_models import OutsideF, Stock, Year
from operating_models.observation.outside_f import directed_f_at_age

# Added to an estimated variance, so that data fitted exactly still have a finite minimum.
VARIANCE_FLOOR = 1e-6
# How many observations the prior on a separately estimated variance is worth.
PRIOR_OBSERVATIONS = 4.0
FEWEST_FOR_EXTRA_SD = 5  # values of an index
_LEAST_PROPORTION = 1e-10
# For a soft limit: how abruptly its penalty sets in, and the log-scale sd of any excess.
_LIMIT_SHARPNESS, _LIMIT_SD = 8, 0.25

Terms = dict[tuple[str, ...], Float[Array, " term"]]
"""The terms of an objective, as vectors under the names of their entries. One named "" is zero."""


class Logged(NamedTuple):
    """The logs of some data, and which entries to use."""

    values: Float[Array, "..."]
    used: Bool[Array, "..."]

    @classmethod
    def of(cls, values: Array, used: Array) -> "Logged":
        """Return the logs of the `values` that are `used`, and zero for the rest."""
        return cls(jnp.log(jnp.where(used, values, 1.0)), used)

    def freedom(self, axis: int | tuple[int, ...] | None = None) -> Array:
        """Return the degrees of freedom left once a mean is fitted along the last axis.

        Each row has one fewer than the entries that it uses, and never fewer than none. Rows are
        summed over `axis`, or by default all together.
        """
        return jnp.maximum(jnp.sum(self.used.astype(float), axis=-1) - 1, 0.0).sum(axis=axis)

    def residuals(self, expected: Array) -> Array:
        """Return log observed less log expected, and zero where unused."""
        return self.values - jnp.log(jnp.where(self.used, expected, 1.0))


class Scatter(NamedTuple):
    """A sum of squared residuals, and its degrees of freedom."""

    squares: Scalar
    freedom: Scalar

    def at_variance(self, variance: Scalar) -> Scalar:
        """Return the normal term at a known variance, `squares / 2 variance` (eqs 19 and 25)."""
        return self.squares / (2 * variance)

    def at_estimated(self, sd: Scalar) -> Scalar:
        """Return the normal term at an estimated sd, `squares / 2 sd^2 + freedom log(sd)`."""
        return self.squares / (2 * sd**2) + self.freedom * jnp.log(sd)

    def concentrated(self) -> Scalar:
        """Return the term at the best variance, `freedom log(variance) / 2` (eqs 22, 23 and 26)."""
        return self.freedom / 2 * jnp.log(self.variance() + VARIANCE_FLOOR)

    def variance(self) -> Scalar:
        """Return the estimate of the residual variance, `squares / freedom`."""
        return self.squares / jnp.maximum(self.freedom, 1.0)

    def with_prior(self, variance: Scalar) -> "Scatter":
        """Return this scatter, plus a few imagined residuals of the given variance."""
        return Scatter(
            self.squares + PRIOR_OBSERVATIONS * variance, self.freedom + PRIOR_OBSERVATIONS
        )


def centred_scatter(
    data: Logged, expected: Array, axis: int | tuple[int, ...] | None = None
) -> Scatter:
    """Return the scatter of log residuals about their mean along the last axis.

    For an index, that mean is the best log catchability (eq. 20). For proportions at age, with a
    row for each year, removing it gives the multivariate-logistic residuals (eq. 21); it also
    cancels each row's total, so neither side need sum to 1. `axis` is as for `freedom`.
    """
    residuals = data.residuals(expected)
    count = jnp.sum(data.used.astype(float), axis=-1, keepdims=True)
    mean = jnp.sum(residuals, axis=-1, keepdims=True) / jnp.maximum(count, 1.0)
    centred = jnp.where(data.used, residuals - mean, 0.0)
    return Scatter(jnp.sum(centred**2, axis=-1).sum(axis=axis), data.freedom(axis))


def counts_likelihood(
    proportions: Float[Array, "*source year age"],
    expected: Float[Array, "*source year age"],
    sample_size: Float[Array, "*source year"],
    dispersion: Float[Array, "*source"] | None,
) -> Float[Array, "*source"]:
    """Return each source's multinomial term, or with a `dispersion` its Dirichlet-multinomial one.

    The multinomial is the sum of `n p log(p / fitted)`. A proportion p of zero is an observation.

    The Dirichlet's parameters sum to `dispersion` times the sample size n, so the effective size is
    `(1 + dispersion * n) / (1 + dispersion)`. Both tables must be zero outside the ages sampled.
    """

    def shares(values: Array) -> Array:
        total = values.sum(axis=-1, keepdims=True)
        return values / jnp.where(total == 0, 1.0, total)

    # A negative value must spoil the fit, as it does that of an index.
    observed = shares(jnp.where(proportions < 0, jnp.nan, proportions))
    fitted, size = shares(expected) + _LEAST_PROPORTION, sample_size[..., None]
    if dispersion is None:
        logs = jnp.log(jnp.where(observed == 0, 1.0, observed)) - jnp.log(fitted)
        return jnp.sum(size * observed * logs, axis=(-2, -1))
    counts, weights = size * observed, dispersion[..., None, None] * size * fitted
    total = weights.sum(axis=-1)
    by_year = gammaln(counts.sum(axis=-1) + total) - gammaln(total)
    return jnp.sum(by_year - jnp.sum(gammaln(counts + weights) - gammaln(weights), axis=-1), -1)


def autoregressive_penalty(
    deviations: Float[Array, " year"], sd: Scalar, autocorrelation: Scalar
) -> Scalar:
    """Return the penalty on deviations d from a stationary autoregression with correlation r.

    It is `(d[0]^2 + sum((d[t] - r d[t-1])^2) / (1 - r^2)) / 2 sd^2`.
    """
    innovations = deviations[1:] - autocorrelation * deviations[:-1]
    squares = deviations[0] ** 2 + jnp.sum(innovations**2) / (1 - autocorrelation**2)
    return squares / (2 * sd**2)


def soft_limit_penalty(values: Array, limit: Scalar) -> Scalar:
    """Return a penalty that is flat below `limit` and lognormal above it, joined smoothly."""
    excess = jnp.log1p((values / limit) ** _LIMIT_SHARPNESS) / _LIMIT_SHARPNESS
    return jnp.sum((excess / _LIMIT_SD) ** 2) / 2


def outside_f_terms(stock: Stock, estimate: OutsideF | None, history: Year) -> dict[str, Scalar]:
    """Return, by name, the penalty for straying from any outside estimate of F in the data."""
    if estimate is None:
        return {}
    fishing = directed_f_at_age(stock, history, estimate.age, estimate.years)
    return {"outside F": outside_f_penalty(estimate, fishing)}


def outside_f_penalty(estimate: OutsideF, fishing: Scalar) -> Scalar:
    """Return the normal penalty on the gap between an outside estimate of F and the model's."""
    sd = estimate.spread * fishing if estimate.is_cv else estimate.spread
    return ((estimate.value - fishing) / sd) ** 2 / 2


def by_name(terms: Terms) -> dict[str, Array]:
    """Return each term of an objective under its own name."""
    return {
        name: values[..., place]
        for names, values in terms.items()
        for place, name in enumerate(names)
        if name
    }


def total_of(terms: Terms) -> Scalar:
    """Return the objective, which is the sum of all its terms."""
    return sum((values.sum() for values in terms.values()), jnp.zeros(()))
