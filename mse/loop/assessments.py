"""Real assessments inside the loop, for a batch of replicates.

Every fit is to all the loop's years, with those that have not been reported masked. One
compilation then serves them all.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from estimators import Fit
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
from mse.procedures.short_term import ForecastStart
from operating_models import Observations, Year, select
from operating_models.engine.batching import map_replicates
from operating_models.quantities import NEXT_RECRUITS, TABLE_NAMES, depletion_of, directed_f

Starts = dict[int, Any]


class Assessor:
    """Keeps each replicate's true record, and its last fit to start the next from.

    Args:
        starts: By time, the curvature of pilot fits. These replicates are the pilots of any time
            that it lacks, which is then added to it.

    Attributes:
        flags: Of the latest assessment: `searched`, `misled` and `on_bound`, as in `Trajectories`.
        messages: By time, why each fit failed, if the estimator names its own quantities.
    """

    def __init__(
        self, loop: ClosedLoop, procedure: Procedure, pasts: ReplicateDraws, starts: Starts
    ) -> None:
        self._loop, self._starts = loop, starts
        self._procedure, self.flags = procedure, dict[str, np.ndarray]()
        self._pasts = pasts._replace(record=None)
        self._record = jax.tree.map(
            lambda part: np.pad(part, [(0, 0), (0, len(loop.years))] + [(0, 0)] * (part.ndim - 2)),
            pasts.record,
        )
        self.messages: dict[int, np.ndarray] = {}
        self._read = (
            names_read(loop, procedure) if procedure.assessment.names_own_quantities else None
        )
        self._previous: tuple[Observations, Fit] | None = None
        self._finding: Finding | None = None

    def add(self, time: int, years: Year) -> None:
        """Record the true years from this time on."""
        for stored, new in zip(*map(jax.tree.leaves, (self._record, years)), strict=True):
            later = stored[:, time - len(self._loop.years) :][:, : new.shape[1]]
            later[:] = new[:, : later.shape[1]]

    def data(self, time: int) -> Observations:
        """What has been reported by then."""
        shared = self._loop, np.asarray(time), self._procedure.assessment.uses_later_samples
        return map_replicates(_reported, shared, (self._pasts, self._record))

    def __call__(self, time: int) -> Finding:
        loop, procedure = self._loop, self._procedure
        first = loop.years[0] - loop.reporting.catch_lag
        if self._finding is not None and time + procedure.management_lag >= len(loop.years):
            self.flags = {name: np.zeros_like(flags) for name, flags in self.flags.items()}
            return self._finding  # its advice would be for after the last year
        estimator, data = procedure.assessment.for_assessment_year(
            self.data(time), first, first + time
        )
        if time == 0 and loop.reporting.recorded is not None and _are_alike(data):
            fits = estimator.refit(select(data, slice(1)), self._starts.get(time), None)
            fits = select(fits, np.zeros(len(data.catch), int))
        else:
            fits = estimator.refit(data, self._starts.get(time), self._previous)
        # A sample of replicates is searched again only at its first and last assessments.
        chosen = is_chosen(self._pasts.number, procedure.restarts) & has_restarts(estimator)
        chosen &= (
            procedure.restarts == "all"
            or time == 0
            or time + procedure.interval + procedure.management_lag >= len(loop.years)
        )
        misled = search_again(estimator, data, fits, chosen)
        if time not in self._starts:
            self._starts[time] = start_from(estimator, data, fits)
        self._previous, last = (data, fits), first + time - estimator.stock.years[0]
        ahead = (loop.reporting.catch_lag - loop.reporting.least_lag) * estimator.uses_later_samples
        rows = np.array([last, last + ahead])
        shared = estimator, rows, loop.simulator.max_fishing_mortality, procedure.forecast
        asked = data if _needs_catch_sd(procedure) else None
        finding = map_replicates(_finding, shared, (fits.without_text(), data.catch, asked))
        if self._read is not None:
            finding, self.messages[time] = _with_stated(finding, fits, self._read)
        on_default, on_given = on_bounds(estimator, fits)
        failed = finding.failed | on_default | (on_given & procedure.fail_on_bounds)
        if (
            not fits.has_role(Role.UNFISHED_RECRUITS).any()
            and procedure.rule.function in AT_A_BENCHMARK
        ):
            failed |= fits.is_unset  # a curve that was fitted afterwards sets only the benchmarks
        self.flags = {"searched": chosen, "misled": misled, "on_bound": on_given & ~failed}
        self._finding = finding._replace(failed=failed)
        return self._finding


def _needs_catch_sd(procedure: Procedure) -> bool:
    rule = procedure.rule
    may_read = rule.is_own or (rule.function is percentile and "sd" not in rule.parameters)
    return may_read and "catch error" in procedure.assessment.offers


def _are_alike(data: Observations) -> bool:
    return all(np.all(own == own[:1]) for own in jax.tree.leaves(data))


def _with_stated(finding: Finding, fits: Fit, read: list[str]) -> tuple[Finding, np.ndarray]:
    """Add what the fits state. One that lacks a name which the rule reads has failed."""
    failed, absent = np.array(finding.failed), np.full(len(finding.failed), np.nan)
    messages = np.where(failed, "" if fits.message is None else fits.message, "").astype(object)
    stated: dict[str, Any] = {
        name: fits.quantities.get(TABLE_NAMES.get(name, name), absent)
        for name in (*QUANTITIES, *read)
    }
    ratio = depletion_of(stated["ssb"], stated["unfished_ssb"])
    stated["depletion"] = np.where(np.isnan(stated["depletion"]), ratio, stated["depletion"])
    has_fish = np.isfinite(fits.history.final_state.survivors).all(axis=(1, 2))
    for name in read:
        follows = hasattr(Estimate, name) or name in TABLE_NAMES.values()
        lacking = ~failed & np.isnan(stated[name]) & ~(has_fish & follows)
        needed = "numbers and f_at_age"
        if name in QUANTITIES or not follows:
            needed = repr(name) + f", and no {needed}" * follows
        messages[lacking] = f"the rule reads {name}, but the estimator returned no {needed}"
        failed |= lacking
    by_group, shares = (
        np.asarray(finding.estimate._recruits),
        finding.estimate._schedule.recruitment_share,
    )
    total = fits.quantities.get(NEXT_RECRUITS, absent)
    recruits: Any = np.where(np.isnan(by_group), total[:, None] * shares, by_group)
    absurd = ~failed & ((recruits < 0) | np.isinf(recruits)).any(axis=1)
    messages[absurd] = "the recruits of the year after its data are negative or infinite"
    failed |= absurd
    estimate = dataclasses.replace(finding.estimate, _stated=stated, _recruits=recruits)
    return Finding(estimate, failed), messages  # type: ignore[arg-type]


def _reported(
    asking: tuple[ClosedLoop, np.ndarray, bool], replicate: tuple[ReplicateDraws, Year]
) -> Observations:
    """Return the data that have reached an assessment, so many years into the loop."""
    (loop, time, uses_later_samples), (past, record) = asking, replicate
    last_years = loop.reporting.last_years(time, uses_later_samples)
    return observed(loop, past, record).masked(loop.stock, last_years)


def _finding(shared: tuple[Any, ...], item: tuple[Fit, Any, Observations | None]) -> Finding:
    (estimator, rows, cap, forecast), (fitted, catch, data) = shared, item
    found, stock = estimator.belief(fitted, catch, rows[0]), estimator.stock
    held = jnp.where(stock.is_bycatch, found.recent_f, 0.0)
    fishing = found.pattern, directed_f(stock, found.recent_f), held
    estimate = estimate_of(
        found.model, found.schedules, found.state, fishing, cap, found.recruitment
    )
    if estimator.names_own_quantities or estimator.uses_later_samples:
        is_estimated = estimator.names_own_quantities | (rows[1] > rows[0])
        recruits = jnp.where(is_estimated, fitted.history.numbers[rows[0] + 1, :, 0], jnp.nan)
        estimate = dataclasses.replace(estimate, _recruits=recruits)
    if data is not None:
        sd = offering(estimator, WithCatchError).advice_sd(data, fitted, rows[0])
        estimate = dataclasses.replace(estimate, _catch_sd=sd)
    start = forecast and ForecastStart.of(forecast, estimator, fitted, (rows[0], rows[1]))
    return Finding(estimate, found.failed, None, start)
