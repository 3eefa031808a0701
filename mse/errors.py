"""Multiplicative errors that change from year to year."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from operating_models import InputError, RecruitmentVariation
from operating_models.checks import checked, checked_number


class YearlyError(eqx.Module):
    """Lognormal multipliers from a stationary first-order autoregression.

    Args:
        sd: Of their logs.
        autocorrelation: Between the logs of successive years.
        mean: What they average: one number, or one for each projected year.
    """

    variation: RecruitmentVariation
    mean: Float[Array, "*year"]

    def __init__(self, sd: Any = 0.0, autocorrelation: Any = 0.0, mean: Any = 1.0) -> None:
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
        """One series."""
        return self.mean * self.variation.draw(key, years)
