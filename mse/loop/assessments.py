"""Real assessments inside the loop, for a batch of replicates.

Every fit is to all the loop's years, with those that have not been reported masked. One
compilation then serves them all.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from estimators import Estimator, Fit
from estimators.restarts import is_chosen, search_again
from mse.loop.closed_loop import ClosedLoop
from mse.loop.past import Past, truth_of
from mse.loop.stages import Finding
from mse.loop.trial import names_read
from mse.procedures.estimate import QUANTITIES, Estimate, estimate_of
from mse.procedures.procedure import Procedure
from operating_models import Observations, Year
from operating_models.batching import map_replicates
from operating_models.quantities import TABLE_NAMES, depletion_of, directed_f

Starts = dict[int, Any]


class Assessor:
    """Keeps each replicate's true record, and its last fit to start the next from.

    Args:
        starts: By time, the curvature of pilot fits. These replicates are the pilots of any time
            that it lacks, which is then added to it.

    Attributes:
        searches: For each assessment so far, which replicates were searched again, and which of
            those had stopped at a higher minimum.
        messages: By time, why each fit failed, if the estimator names its own quantities.
    """

    def __init__(self, loop: ClosedLoop, procedure: Procedure, pasts: Past, starts: Starts) -> None:
        self._loop, self._starts = loop, starts
        self._procedure, self.searches = procedure, list[tuple[np.ndarray, np.ndarray]]()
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

    def add(self, time: int, years: Year) -> None:
        """Record the true years from this time on."""
        for stored, new in zip(*map(jax.tree.leaves, (self._record, years)), strict=True):
            later = stored[:, time - len(self._loop.years) :][:, : new.shape[1]]
            later[:] = new[:, : later.shape[1]]

    def data(self, time: int) -> Observations:
        """What has been reported by then."""
        return map_replicates(
            _reported, (self._loop, np.asarray(time)), (self._pasts, self._record)
        )

    def __call__(self, time: int) -> Finding:
        loop, procedure = self._loop, self._procedure
        first = loop.years[0] - loop.catch_lag
        estimator, data = procedure.assessment.moved_on(self.data(time), first, first + time)
        fits = estimator.refit(data, self._starts.get(time), self._previous)
        # A sample of replicates is searched again only at its first and last assessments.
        chosen = is_chosen(self._pasts.number, procedure.restarts) & estimator.has_restarts
        chosen &= (
            procedure.restarts == "all" or time == 0 or time + procedure.interval >= len(loop.years)
        )
        self.searches.append((chosen, search_again(estimator, data, fits, chosen)))
        if time not in self._starts:
            self._starts[time] = estimator.warm_start(data, fits)
        self._previous, last = (data, fits), first + time - loop.stock.years[0]
        shared = estimator, np.asarray(last), loop.simulator.max_fishing_mortality
        finding = map_replicates(_finding, shared, (fits.without_text(), data.catch))
        if self._read is not None:
            finding, self.messages[time] = _with_stated(finding, fits, self._read)
        return finding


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
    estimate = dataclasses.replace(finding.estimate, _stated=stated)
    return Finding(estimate, failed), messages  # type: ignore[arg-type]


def _reported(shared: tuple[ClosedLoop, Any], item: tuple[Past, Year]) -> Observations:
    """An assessment ends with the catches, so it leaves out any sample that is more recent."""
    (loop, time), (past, record) = shared, item
    stock = truth_of(loop, past.number)[1]
    data = loop.monitoring.observe(stock, record, past.observation_key)

    def known(years: range, lag: int) -> Any:
        return np.array(years) <= loop.years[0] + time - max(lag, loop.catch_lag)

    def masked(series: Any, lag: int) -> Any:
        """What is not known is wiped as well as masked."""
        return jax.tree.map(
            lambda part: jnp.where(
                known(series.years, lag).reshape(-1, *[1] * (part.ndim - 1)),
                part,
                jnp.zeros_like(part) if part.dtype == bool else 1.0,
            ),
            series,
        )

    return eqx.tree_at(
        lambda old: (old.catch, old.indices, old.compositions),
        data,
        (
            jnp.where(known(stock.years, 1)[:, None], data.catch, 0.0),
            tuple(map(masked, data.indices, loop.index_lags)),
            tuple(map(masked, data.compositions, loop.age_lags)),
        ),
    )


def _finding(shared: tuple[Estimator, Any, Any], item: tuple[Fit, Any]) -> Finding:
    estimator, last, cap = shared
    found, stock = estimator.belief(*item, last), estimator.stock
    held = jnp.where(stock.is_bycatch, found.recent_f, 0.0)
    fishing = found.pattern, directed_f(stock, found.recent_f), held
    estimate = estimate_of(
        found.model, found.schedules, found.state, fishing, cap, found.recruitment
    )
    return Finding(estimate, found.failed)
