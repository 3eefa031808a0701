"""The misfit of a VPA to its indices, as a function of the last year's log F."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators.at_age import deaths_by_fleet
from estimators.likelihoods import (
    Logged,
    Terms,
    centred_scatter,
    outside_f_terms,
    total_of,
)
from estimators.stacked_series import StackedIndices, index_terms, stack
from estimators.vpa.assumptions import Assumptions
from estimators.vpa.backward import Table, reconstruct
from estimators.vpa.zeros import with_oldest_ages_filled
from operating_models import Observations, Year
from operating_models.observation.expected_data import window

START = np.log(0.3)
# A prior this wide about the start gives a minimum even to a cohort that no index sees.
_WEAK_SD = 10.0
# In place of no catch, as a share of the largest. It gives an F of all but zero.
_LEAST_CATCH = 1e-12
# The same in the last year, where it must leave room for a cohort of any size at a possible F.
_LEAST_LAST_CATCH = 1e-5


class Objective(eqx.Module):
    """The negative log-likelihood of one data set, plus the penalties."""

    estimator: Assumptions
    observations: Observations
    deaths: Float[Array, "year fleet age"]
    indices: StackedIndices
    years: range = eqx.field(static=True)

    def __init__(self, estimator: Assumptions, observations: Observations) -> None:
        self.estimator, self.observations = estimator, observations
        self.years = years = estimator.years_of(observations)
        recorded = jnp.asarray(deaths_by_fleet(estimator.stock, observations))[self.rows]
        self.deaths = with_oldest_ages_filled(recorded, estimator.stock, self.rows)
        gears = [estimator.stock.gear(index.survey) for index in observations.indices]
        # Nothing is known of the recruits that follow the last catches.
        sees_recruits = stack([gear.selectivity for gear in gears])[:, -1:, 0, 0] > 0

        def is_known(year: np.ndarray) -> Any:
            return (
                (year >= years[0]) & (year <= years.stop) & ((year < years.stop) | ~sees_recruits)
            )

        self.indices = StackedIndices(estimator.stock, observations.indices, is_known)

    @property
    def rows(self) -> slice:
        """Where its years lie among the stock's."""
        return window("years", self.years, self.estimator.stock.years)

    def __call__(self, log_terminal: Array) -> Scalar:
        return total_of(self.terms(log_terminal))

    def population(self, log_terminal: Array) -> tuple[Table, Table]:
        """Numbers on 1 January and total F, in its years."""
        estimator, catch = self.estimator, self.deaths.sum(axis=1)
        least = np.append(np.full(len(catch) - 1, _LEAST_CATCH), _LEAST_LAST_CATCH)[:, None]
        return reconstruct(
            jnp.where(catch == 0, least * catch.max(), catch),
            estimator.stock.natural_mortality[self.rows, 0],
            jnp.exp(log_terminal),
            estimator.f_ratio[self.rows],
            estimator.oldest,
        )

    def survivors(self, numbers: Table, fishing: Table) -> Array:
        """From the second age on, on 1 January after the last catches."""
        alive = numbers[-1] * jnp.exp(
            -fishing[-1] - self.estimator.stock.natural_mortality[self.rows][-1, 0]
        )
        return jnp.append(alive[:-2], alive[-2:].sum())

    def by_fleet(self, fishing: Table) -> Float[Array, "year fleet age"]:
        """F divided as the deaths are."""
        total = self.deaths.sum(axis=1, keepdims=True)
        return fishing[:, None] * self.deaths / jnp.where(total == 0, 1.0, total)

    def terms(self, log_terminal: Array) -> Terms:
        """Those of the objective."""
        stock, outside = self.estimator.stock, self.observations.outside_f
        numbers, fishing = self.population(log_terminal)
        record = self._record(numbers, fishing)
        if outside is not None:
            window("outside F: years", outside.years, self.years)
        singles = outside_f_terms(stock, outside, record) | {
            "selectivity link": self._link(fishing),
            "priors": jnp.sum(((log_terminal - START) / _WEAK_SD) ** 2) / 2,
        }
        terms = index_terms(self.indices, self.indices.scatter(stock, record))
        return terms | {(name,): value[None] for name, value in singles.items()}

    def _link(self, fishing: Table) -> Scalar:
        """Changes in log F at age, less each year's mean change, at the ages caught."""
        last = self.estimator.linked_years
        caught = self.deaths.sum(axis=1)[-last:, :-1] > 0
        ratios = Logged.of(fishing[-last:][1:, :-1], caught[1:] & caught[:-1])
        return centred_scatter(ratios, fishing[-last:][:-1, :-1]).at_variance(
            self.estimator.link_sd**2
        )

    def _record(self, numbers: Table, fishing: Table) -> Year:
        """Enough of a history for the observations, over all the stock's years.

        The year after the last catches has their survivors and their F. Other years are not used.
        """
        numbers = jnp.vstack([numbers, jnp.append(1.0, self.survivors(numbers, fishing))])
        position = np.clip(
            np.arange(len(self.estimator.stock.years)) - self.rows.start, 0, len(fishing)
        )
        f_at_age = self.by_fleet(fishing)[np.minimum(position, len(fishing) - 1)]
        unused = dict.fromkeys(
            ("ssb", "fishing_mortality", "catch", "catch_at_age", "directed_yield"), jnp.zeros(())
        )
        return Year(numbers=numbers[position][:, None], f_at_age=f_at_age[:, :, None], **unused)
