"""Real assessments inside the loop, for a batch of replicates.

Every fit is to all the loop's years, with those that have not been reported masked. One
compilation then serves them all.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from estimators import CatchAtAge, Fit, VirtualPopulation, WarmStart, fit_many
from estimators.catch_at_age.fitting import fit_batch, start_among
from estimators.catch_at_age.layout import RECRUITMENT_SD
from estimators.fitting import Estimator
from estimators.restarts import has_restarts, is_chosen, search_again
from estimators.vpa.results import with_reliable_recruits
from mse.loop.closed_loop import ClosedLoop
from mse.loop.past import Past, truth_of
from mse.loop.stages import Finding
from mse.loop.window import moving_window
from mse.procedures.estimate import estimate_of
from mse.procedures.procedure import Procedure
from operating_models import Observations, State, Year, select
from operating_models.batching import map_replicates
from operating_models.recent_fishery import RECENT_YEARS, averaged_selectivity, recent_f

_LARGEST_START = np.log(2.0)  # of log F
Starts = dict[int, WarmStart | None]


class Assessor:
    """Keeps each replicate's true record, and its last fit to start the next from.

    Args:
        starts: By time, the curvature of pilot fits. These replicates are the pilots of any time
            that it lacks, which is then added to it.

    Attributes:
        searches: For each assessment so far, which replicates were searched again, and which of
            those had stopped at a higher minimum.
    """

    def __init__(self, loop: ClosedLoop, procedure: Procedure, pasts: Past, starts: Starts) -> None:
        estimator: Any = procedure.estimator
        self._loop, self._estimator, self._starts = loop, estimator, starts
        self._procedure, self.searches = procedure, list[tuple[np.ndarray, np.ndarray]]()
        self._pasts = pasts._replace(record=None)
        self._record = jax.tree.map(
            lambda part: np.pad(part, [(0, 0), (0, len(loop.years))] + [(0, 0)] * (part.ndim - 2)),
            pasts.record,
        )
        self._previous: tuple[Any, Fit] | None = None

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
        loop, estimator, data = self._loop, self._estimator, self.data(time)
        last = len(loop.simulator.stock.years) + time - loop.catch_lag
        if isinstance(estimator, VirtualPopulation):
            estimator, data = moving_window(estimator, data, loop.years[0] - loop.catch_lag, time)
            last = len(estimator.stock.years) - 1
        if isinstance(estimator, CatchAtAge):
            fits = self._warm_fits(estimator, data, time)
        else:
            fits = fit_many(estimator, data)
            self._search_again(estimator, data, fits, time)
        shared = estimator, np.asarray(last), loop.simulator.max_fishing_mortality
        return map_replicates(_finding, shared, (fits, data.catch))

    def _search_again(self, estimator: Estimator, data: Observations, fits: Fit, time: int) -> None:
        """A sample of replicates is checked only at its first and last assessments."""
        which, interval = self._procedure.restarts, self._procedure.interval
        chosen = is_chosen(self._pasts.number, which) & has_restarts(estimator)
        chosen &= which == "all" or time == 0 or time + interval >= len(self._loop.years)
        self.searches.append((chosen, search_again(estimator, data, fits, chosen)))

    def _warm_fits(self, estimator: CatchAtAge, data: Observations, time: int) -> Fit:
        start, vectors = self._starts.get(time), None
        if self._previous is not None:
            catch, before = self._previous
            vectors = _continued(estimator, before, catch, data.catch)
            vectors[~before.converged] = np.nan if start is None else start.vector
        fits = fit_batch(estimator, data, start, vectors=vectors)
        self._search_again(estimator, data, fits, time)
        if time not in self._starts:
            good = np.flatnonzero(fits.converged)
            self._starts[time] = (
                start_among(estimator, *select((data, fits), good)) if good.size else None
            )
        self._previous = data.catch, fits
        return fits


def _continued(estimator: CatchAtAge, fits: Fit, before: np.ndarray, catch: Any) -> np.ndarray:
    """The last estimates. Each new catch starts at its fleet's latest ratio of F to catch."""
    stock, vectors = estimator.stock, np.array(fits.vector)
    places = {name: place for place, name in enumerate(fits.names)}
    latest = len(stock.years) - 1 - np.argmax(before[:, ::-1] > 0, axis=1)
    for replicate, row, fleet in np.argwhere((catch > 0) & (before == 0)):
        then = replicate, latest[replicate, fleet], fleet
        ratio = fits.history.fishing_mortality[then] / before[then] if before[then] else np.inf
        with np.errstate(divide="ignore"):
            log_f = np.minimum(np.log(ratio * catch[replicate, row, fleet]), _LARGEST_START)
        vectors[replicate, places[f"f_{stock.fleet_names[fleet]}[{stock.years[row]}]"]] = log_f
    return vectors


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
    """The stock after the `last` year of data, with that year's schedule and recent F."""
    (estimator, last, cap), (fitted, catch) = shared, item
    stock, model, history = estimator.stock, fitted.model, fitted.history
    directed, failed = (~stock.is_bycatch).astype(float), ~fitted.converged
    if isinstance(estimator, VirtualPopulation):
        state = with_reliable_recruits(estimator, fitted).final_state
        model, recent = averaged_selectivity(stock, model, history.fishing_mortality)
        pattern = directed * recent
        # A VPA sizes each cohort from its last catch.
        failed |= catch[-1] @ directed == 0
    else:
        lag = stock.ages[0]
        state = State(
            history.numbers[last + 1, :, 1:], history.ssb[last + 1 - lag + np.arange(lag)]
        )
        recent = history.fishing_mortality[last - np.arange(RECENT_YEARS)].mean(axis=0)
        pattern = directed * recent_f(history.fishing_mortality, ~stock.is_bycatch, last)
    recruitment = history.recruitment
    if isinstance(estimator, CatchAtAge):
        sd = fitted.standard_deviations.get(RECRUITMENT_SD)
        multipliers = estimator.multipliers(fitted.recruitment_deviations, sd)
        recruitment = recruitment.after(multipliers[last])
    schedule = model.applied_to(stock).schedule()
    schedules = schedule.at(0), schedule.at(last)
    fishing = pattern / pattern.sum(), recent @ directed, recent * (1 - directed)
    return Finding(estimate_of(model, schedules, state, fishing, cap, recruitment), failed)
