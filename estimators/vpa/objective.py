"""The misfit of a VPA to its indices, as a function of the last year's log F."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators.deaths import Unlanded, deaths_by_fleet, has_aged_discards
from estimators.likelihoods import Logged, Terms, centred_scatter, outside_f_terms, total_of
from estimators.stacked_series import StackedIndices, index_terms, stack
from estimators.vpa.assumptions import VpaAssumptions
from estimators.vpa.backward import NumbersAndF, Table, reconstruct
from estimators.vpa.zeros import with_oldest_ages_filled
from operating_models import Observations, Year
from operating_models.observation.windows import window

START = np.log(0.3)  # the log F from which tuning starts
# A prior this wide about the start gives a minimum even to a cohort that no index sees.
_WEAK_SD = 10.0
# Passes that find the F of unlanded ages. One is exact where those are the youngest of all fleets.
_PASSES = 2
# Stands in for a catch of zero, as a share of the largest catch. It gives an F of all but zero.
_LEAST_CATCH = 1e-12
# The same in the last year, where it must leave room for a cohort of any size at a possible F.
_LEAST_LAST_CATCH = 1e-5


class VpaObjective(eqx.Module):
    """The negative log-likelihood of one data set's indices, plus the penalties.

    Its argument, `log_terminal`, is log F in the last year at each of the tuned ages.

    Attributes:
        deaths: The numbers that each fleet killed, with stand-ins for zeros at the oldest ages.
        unlanded: The ages that a fleet kills, but neither lands nor records. None for none.
        years: The years of the analysis, which are those with catches at age.
    """

    estimator: VpaAssumptions
    observations: Observations
    deaths: Float[Array, "year fleet age"]
    unlanded: Unlanded | None
    indices: StackedIndices
    years: range = eqx.field(static=True)

    def __init__(self, estimator: VpaAssumptions, observations: Observations) -> None:
        self.estimator, self.observations = estimator, observations
        self.years = years = estimator.years_of(observations)
        recorded = jnp.asarray(deaths_by_fleet(estimator.stock, observations))[self.rows]
        self.deaths = with_oldest_ages_filled(recorded, estimator.stock, self.rows)
        self.unlanded = None
        if estimator.has_unlanded_ages:
            nearest, ratio = Unlanded.of(estimator.stock)
            is_aged = has_aged_discards(estimator.stock, observations)[..., None]
            self.unlanded = Unlanded(nearest[self.rows], jnp.where(is_aged, 0.0, ratio)[self.rows])
        surveys = [estimator.stock.gear(index.survey) for index in observations.indices]
        sees_recruits = stack([survey.selectivity for survey in surveys])[:, -1:, 0, 0] > 0

        def is_predicted(year: np.ndarray) -> np.ndarray:
            """Return whether each index can be predicted in these years.

            In the year after the last catches their survivors are known, but recruits are not.
            """
            is_inside = (year >= years[0]) & (year <= years.stop)
            return is_inside & ((year < years.stop) | ~sees_recruits)

        self.indices = StackedIndices(estimator.stock, observations.indices, is_predicted)

    @property
    def rows(self) -> slice:
        """Where the years of the analysis lie among the stock's."""
        return window("years", self.years, self.estimator.stock.years)

    def __call__(self, log_terminal: Array) -> Scalar:
        return total_of(self.terms(log_terminal))

    def population(self, log_terminal: Array) -> NumbersAndF:
        """Return numbers on 1 January and total F, in the years of the analysis.

        Ages that are never landed have no catch to work back from. Their F is found from that of
        the nearest landed age, and is then known in the next pass, as M is.
        """
        solved = self._reconstructed(log_terminal, 0.0)
        if self.unlanded is None:
            return solved
        for _ in range(_PASSES):
            unlanded_f = self._unlanded_f(self._by_deaths(solved.fishing)).sum(axis=1)
            solved = self._reconstructed(log_terminal, unlanded_f)
        return solved._replace(fishing=solved.fishing + unlanded_f)

    def _reconstructed(self, log_terminal: Array, known_f: Table | float) -> NumbersAndF:
        """Return the numbers, and the F that takes the catches, with a `known_f` added to M."""
        estimator, catch = self.estimator, self.deaths.sum(axis=1)
        least = np.append(np.full(len(catch) - 1, _LEAST_CATCH), _LEAST_LAST_CATCH)[:, None]
        return reconstruct(
            catch=jnp.where(catch == 0, least * catch.max(), catch),
            mortality=estimator.stock.natural_mortality[self.rows, 0] + known_f,
            terminal=jnp.exp(log_terminal),
            ratio=estimator.f_ratio[self.rows],
            oldest=estimator.oldest,
        )

    def survivors(self, numbers: Table, fishing: Table) -> Float[Array, " older_age"]:
        """Return the numbers from the second age on, on 1 January after the last catches."""
        mortality = self.estimator.stock.natural_mortality[self.rows][-1, 0]
        alive = numbers[-1] * jnp.exp(-fishing[-1] - mortality)
        return jnp.append(alive[:-2], alive[-2:].sum())

    def by_fleet(self, fishing: Table) -> Float[Array, "year fleet age"]:
        """Return total F divided among the fleets as the deaths are, landed or not."""
        if self.unlanded is None:
            return self._by_deaths(fishing)
        unlanded_f = jnp.zeros_like(self.deaths)
        for _ in range(_PASSES):
            landed_f = self._by_deaths(fishing - unlanded_f.sum(axis=1))
            unlanded_f = self._unlanded_f(landed_f)
        return self._by_deaths(fishing - unlanded_f.sum(axis=1)) + unlanded_f

    def _by_deaths(self, fishing: Table) -> Float[Array, "year fleet age"]:
        """Return total F divided among the fleets in proportion to their `deaths` at each age."""
        total = self.deaths.sum(axis=1, keepdims=True)
        return fishing[:, None] * self.deaths / jnp.where(total == 0, 1.0, total)

    def _unlanded_f(self, landed_f: Array) -> Float[Array, "year fleet age"]:
        """Return each fleet's F at the ages that it never lands, from its F at the others."""
        assert self.unlanded is not None
        return self.unlanded.ratio * jnp.take_along_axis(landed_f, self.unlanded.nearest, axis=-1)

    def terms(self, log_terminal: Array) -> Terms:
        """Return the terms of the objective: each index, any outside F, and the two penalties."""
        stock, outside_f = self.estimator.stock, self.observations.outside_f
        numbers, fishing = self.population(log_terminal)
        record = self._record(numbers, fishing)
        if outside_f is not None:  # refuse one that is not within the analysis
            window("outside F: years", outside_f.years, self.years)
        others = outside_f_terms(stock, outside_f, record) | {
            "selectivity link": self._selectivity_link(fishing),
            "priors": jnp.sum(((log_terminal - START) / _WEAK_SD) ** 2) / 2,
        }
        terms = index_terms(
            self.indices, self.indices.scatter(self.indices.expected(stock, record))
        )
        return terms | {(name,): value[None] for name, value in others.items()}

    def _selectivity_link(self, fishing: Table) -> Scalar:
        """Return the penalty on changes of selectivity over the last `linked_years`.

        Each year's changes in log F, at the true ages that were caught, are normal about their
        mean with an sd of `link_sd`.
        """
        linked = slice(-self.estimator.linked_years, None)
        fishing, is_caught = fishing[linked, :-1], self.deaths.sum(axis=1)[linked, :-1] > 0
        later = Logged.of(fishing[1:], is_caught[1:] & is_caught[:-1])
        return centred_scatter(later, fishing[:-1]).at_variance(self.estimator.link_sd**2)

    def _record(self, numbers: Table, fishing: Table) -> Year:
        """Return the numbers and F that predict the observations, over all the stock's years.

        The year after the last catches has their survivors and their F. Other years outside the
        analysis repeat the nearest, and are not used.
        """
        numbers = jnp.vstack([numbers, jnp.append(1.0, self.survivors(numbers, fishing))])
        rows = np.arange(len(self.estimator.stock.years)) - self.rows.start
        f_at_age = self.by_fleet(fishing)[rows.clip(0, len(fishing) - 1)]
        numbers = numbers[rows.clip(0, len(fishing))]
        return Year.of_numbers(numbers[:, None], f_at_age[:, :, None])
