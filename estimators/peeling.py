"""Temporary."""

# ruff: noqa
from operating_models.observation.observations import LastYears


def peeled(stock, observations, last_year):  # type: ignore
    return observations.masked(stock, LastYears.all(last_year))


def masked(observations, last_years):  # type: ignore
    raise NotImplementedError
