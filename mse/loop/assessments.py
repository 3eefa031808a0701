"""Real assessments inside the loop, for a batch of replicates.

Every fit is to all the loop's years, with those that have not been reported masked. One
compilation then serves them all.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators import Estimator, Fit, WarmStart
from estimators.features import WithCatchError, has_restarts, offering, start_from
from estimators.restarts import is_chosen, search_again
from estimators.roles import Role
from mse.loop.bounded_fits import on_bounds
from mse.loop.closed_loop import ClosedLoop
from mse.loop.deciding import Finding
from mse.loop.draws import ReplicateDraws, observed
from mse.loop.trial import names_read
from mse.procedures.data_limited_rules import percentile
from mse.procedures.estimate import QUANTITIES, Estimate, estimate_of
from mse.procedures.procedure import Procedure
from mse.procedures.rules import AT_A_BENCHMARK
from mse.procedures.short_term import ForecastStart, ShortTermForecast
from operating_models import Observations, Year, select
from operating_models.engine.batching import map_replicates
from operating_models.engine.copying import with_fields
from operating_models.quantities import NEXT_RECRUITS, TABLE_NAMES, depletion_of, directed_f

# The starting values of each assessment, by the number of projected years before it.
Starts = dict[int, WarmStart | None]


class Assessor:
    """Runs a procedure's assessments for a batch of replicates, one decision after another.

    It keeps each replicate's true history, from which its data are drawn, and its last fit, from
    which the next one starts. Throughout, a `time` is the number of projected years that have
    passed.

    Args:
        starts: For each time, the starting values and curvature found by pilot fits, which are
            those of a few extra replicates. Where a time has none, this batch serves as the pilots,
            and what it finds is stored here for later batches.

    Attributes:
        flags: For each replicate's latest assessment: whether it was `searched` again from other
            starts, whether that showed it to have been `misled` by a higher minimum, and whether it
            was used though `on_bound`, with a parameter on a bound that the user set.
        messages: For each time, why each replicate's fit failed. Only a user's estimator has them.
    """

    def __init__(
        self, loop: ClosedLoop, procedure: Procedure, batch: ReplicateDraws, starts: Starts
    ) -> None:
        def with_room_for_future(values: np.ndarray) -> np.ndarray:
            return np.pad(values, [(0, 0), (0, len(loop.years))] + [(0, 0)] * (values.ndim - 2))

        self._loop, self._procedure, self._starts = loop, procedure, starts
        self._batch = batch._replace(record=None)
        self._record = jax.tree.map(with_room_for_future, batch.record)
        self._names_read = (
            names_read(loop, procedure) if procedure.assessment.names_own_quantities else None
        )
        self._previous: tuple[Observations, Fit] | None = None
        self._finding: Finding | None = None
        self.flags: dict[str, np.ndarray] = {}
        self.messages: dict[int, np.ndarray] = {}

    def add(self, time: int, years: Year) -> None:
        """Store the true stock's record of some `years`, of which the first is at this time."""
        for stored, new in zip(*map(jax.tree.leaves, (self._record, years)), strict=True):
            later = stored[:, time - len(self._loop.years) :][:, : new.shape[1]]
            later[:] = new[:, : later.shape[1]]

    def data(self, time: int) -> Observations:
        """Return each replicate's data that have been reported by this time."""
        shared = self._loop, np.asarray(time), self._procedure.assessment.uses_later_samples
        return map_replicates(_reported_data, shared, (self._batch, self._record))

    def __call__(self, time: int) -> Finding:
        """Assess every replicate at this time, and return what its rule is to be told.

        If the advice would be for after the last year, nothing is fitted and the last finding is
        returned again.
        """
        loop, procedure = self._loop, self._procedure
        if self._finding is not None and time + procedure.management_lag >= len(loop.years):
            self.flags = {name: np.zeros_like(flags) for name, flags in self.flags.items()}
            return self._finding  # its advice would be for after the last year
        first = loop.years[0] - loop.reporting.catch_lag
        estimator, data = procedure.assessment.for_assessment_year(
            self.data(time), first, first + time
        )
        fits = self._fit_all(estimator, data, time)
        searched = self._to_search_again(estimator, time)
        misled = search_again(estimator, data, fits, searched, start=self._starts.get(time))
        if time not in self._starts:
            self._starts[time] = start_from(estimator, data, fits)
        self._previous = data, fits

        finding = self._findings(estimator, data, fits, first + time)
        if self._names_read is not None:
            finding, self.messages[time] = _with_own_quantities(finding, fits, self._names_read)
        on_default, on_given = on_bounds(estimator, fits)
        failed = finding.failed | on_default | (on_given & procedure.fail_on_bounds)
        has_fitted_curve = fits.has_role(Role.UNFISHED_RECRUITS).any()
        if not has_fitted_curve and procedure.rule.function in AT_A_BENCHMARK:
            failed |= fits.is_unset  # a curve that was fitted afterwards sets only the benchmarks
        self.flags = {"searched": searched, "misled": misled, "on_bound": on_given & ~failed}
        self._finding = finding._replace(failed=failed)
        return self._finding

    def _fit_all(self, estimator: Estimator, data: Observations, time: int) -> Fit:
        """Return each replicate's fit. Real data, which all replicates share, are fitted once."""
        start = self._starts.get(time)
        if time == 0 and self._loop.reporting.recorded is not None and _are_alike(data):
            only = estimator.refit(select(data, slice(1)), start, None)
            return select(only, np.zeros(len(data.catch), int))
        return estimator.refit(data, start, self._previous)

    def _to_search_again(self, estimator: Estimator, time: int) -> np.ndarray:
        """Flag the replicates to fit from other starts too.

        A sample of replicates is searched again only at its first and last assessments.
        """
        procedure = self._procedure
        is_last = time + procedure.interval + procedure.management_lag >= len(self._loop.years)
        is_due = has_restarts(estimator) and (procedure.restarts == "all" or time == 0 or is_last)
        return is_chosen(self._batch.number, procedure.restarts) & is_due

    def _findings(
        self, estimator: Estimator, data: Observations, fits: Fit, last_catch_year: int
    ) -> Finding:
        """Return the stock as each fit has it, after the last year whose catch is known."""
        loop, procedure = self._loop, self._procedure
        last = last_catch_year - estimator.stock.years[0]
        ahead = loop.reporting.catch_lag - loop.reporting.least_lag
        assessment = _Assessment(
            estimator,
            np.array([last, last + ahead if estimator.uses_later_samples else last]),
            loop.simulator.max_fishing_mortality,
            procedure.forecast,
        )
        for_error = data if _needs_catch_sd(procedure) else None
        return map_replicates(_finding, assessment, (fits.without_text(), data.catch, for_error))


class _Assessment(NamedTuple):
    """What all replicates share in one assessment.

    Attributes:
        rows: The positions of the last year of catch, and of the last year of any data that the
            estimator fits.
    """

    estimator: Estimator
    rows: np.ndarray
    max_fishing_mortality: Scalar
    forecast: ShortTermForecast | None


def _finding(
    assessment: _Assessment, replicate: tuple[Fit, Float[Array, "year fleet"], Observations | None]
) -> Finding:
    """Return what one replicate's fit makes of the stock.

    Args:
        replicate: Its fit, its catches, and all its data or None. With the data, the estimate also
            has a standard error of the catch at FMSY.
    """
    (estimator, rows, max_f, forecast), (fitted, catch, data) = assessment, replicate
    perceived, stock = estimator.belief(fitted, catch, rows[0]), estimator.stock
    bycatch_f = jnp.where(stock.is_bycatch, perceived.recent_f, 0.0)
    fishing = perceived.pattern, directed_f(stock, perceived.recent_f), bycatch_f
    estimate = estimate_of(
        perceived.model, perceived.schedules, perceived.state, fishing, max_f, perceived.recruitment
    )
    if estimator.names_own_quantities or estimator.uses_later_samples:
        is_estimated = estimator.names_own_quantities | (rows[1] > rows[0])
        recruits = jnp.where(is_estimated, fitted.history.numbers[rows[0] + 1, :, 0], jnp.nan)
        estimate = dataclasses.replace(estimate, _recruits=recruits)
    if data is not None:
        sd = offering(estimator, WithCatchError).advice_sd(data, fitted, rows[0])
        estimate = dataclasses.replace(estimate, _catch_sd=sd)
    start = None
    if forecast is not None:
        start = ForecastStart.of(forecast, estimator, fitted, (rows[0], rows[1]))
    return Finding(estimate, perceived.failed, None, start)


def _reported_data(
    shared: tuple[ClosedLoop, np.ndarray, bool], replicate: tuple[ReplicateDraws, Year]
) -> Observations:
    """Return the data that have reached one replicate's assessment, with the rest masked.

    Args:
        shared: The loop, the projected years that have passed, and whether the estimator fits
            surveys that are later than the last catch.
        replicate: Its random draws, and the true stock's record of every year.
    """
    (loop, time, uses_later_samples), (draws, record) = shared, replicate
    last_years = loop.reporting.last_years(time, uses_later_samples)
    return observed(loop, draws, record).masked(loop.stock, last_years)


def _needs_catch_sd(procedure: Procedure) -> bool:
    """Return whether the rule may read the error of the catch at FMSY, and can be given it."""
    rule = procedure.rule
    may_read = rule.is_own or (rule.function is percentile and "sd" not in rule.parameters)
    return may_read and "catch error" in procedure.assessment.offers


def _are_alike(batch: Observations) -> bool:
    """Return whether every data set of a batch is the same."""
    return all(np.all(values == values[:1]) for values in jax.tree.leaves(batch))


def _with_own_quantities(
    finding: Finding, fits: Fit, read: list[str]
) -> tuple[Finding, np.ndarray]:
    """Add to the findings the quantities that a user's estimator returned by name, such as SSB.

    A fit also counts as failed if the rule needs a quantity that it neither returned nor gave
    numbers at age for, or if its next recruits are negative or infinite.

    Args:
        read: The names of the quantities that the rule reads.

    Returns:
        The completed findings, and each replicate's reason for failing, which is empty if it did
        not.
    """
    failed, absent = np.array(finding.failed), np.full(len(finding.failed), np.nan)
    messages = np.where(failed, "" if fits.message is None else fits.message, "").astype(object)
    stated = {
        name: np.asarray(fits.quantities.get(TABLE_NAMES.get(name, name), absent))
        for name in (*QUANTITIES, *read)
    }
    ratio = depletion_of(stated["ssb"], stated["unfished_ssb"])
    stated["depletion"] = np.where(np.isnan(stated["depletion"]), ratio, stated["depletion"])
    has_numbers = np.isfinite(fits.history.final_state.survivors).all(axis=(1, 2))
    for name in read:
        is_derivable = hasattr(Estimate, name) or name in TABLE_NAMES.values()
        lacking = ~failed & np.isnan(stated[name]) & ~(has_numbers & is_derivable)
        messages[lacking] = _missing_message(name, is_derivable)
        failed |= lacking
    by_group = np.asarray(finding.estimate._recruits)
    shares = finding.estimate._schedule.recruitment_share
    total = fits.quantities.get(NEXT_RECRUITS, absent)
    recruits = np.where(np.isnan(by_group), total[:, None] * shares, by_group)
    absurd = ~failed & ((recruits < 0) | np.isinf(recruits)).any(axis=1)
    messages[absurd] = "the recruits of the year after its data are negative or infinite"
    estimate = with_fields(finding.estimate, _stated=stated, _recruits=recruits)
    return finding._replace(estimate=estimate, failed=failed | absurd), messages


def _missing_message(name: str, is_derivable: bool) -> str:
    """Return the message for a fit that lacks the quantity `name`, which the rule reads.

    Args:
        is_derivable: That quantity could have been worked out from numbers and F at age.
    """
    if not is_derivable:
        needed = repr(name)
    elif name in QUANTITIES:
        needed = f"{name!r}, and no numbers and f_at_age"
    else:
        needed = "numbers and f_at_age"
    return f"the rule reads {name}, but the estimator returned no {needed}"
