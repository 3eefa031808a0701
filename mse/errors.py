"""Multiplicative errors that change from year to year."""

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from operating_models import InputError, RecruitmentVariation
from operating_models.checks import Values, checked, checked_number


class YearlyError(eqx.Module):
    """Lognormal multipliers from a stationary first-order autoregression.

    Args:
        sd: The standard deviation of their logs.
        autocorrelation: The correlation between the logs of successive years.
        mean: What they average: one number, or one for each projected year.
    """

    variation: RecruitmentVariation
    mean: Float[Array, "*year"]

    def __init__(
        self, sd: ArrayLike = 0.0, autocorrelation: ArrayLike = 0.0, mean: Values = 1.0
    ) -> None:
        self.variation = RecruitmentVariation(
            checked_number("sd", sd, at_least=0),
            checked_number("autocorrelation", autocorrelation, above=-1, below=1),
        )
        self.mean = checked("mean", mean, at_least=0)

    def check(self, name: str, years: range) -> None:
        """Refuse means that are not for these `years`."""
        if self.mean.shape not in ((), (len(years),)):
            raise InputError(
                f"{name}: mean must be one number, or one for each of {len(years)} years"
            )

    def draw(self, key: PRNGKeyArray, years: range) -> Float[Array, " year"]:
        """Return a random multiplier for each of the `years`."""
        return self.mean * self.variation.draw(key, years)
