"""The state-space model, as the rest of jaxmse sees it."""

import functools
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from estimators.at_age import check_all_ages_sampled
from estimators.features import (
    Conditioning,
    Derived,
    Jittering,
    LeavingOut,
    Predicting,
    Profiling,
    Restarting,
    Uncertainty,
    WithCurve,
    WithStateErrors,
    WithUncertainty,
)
from estimators.interface import Estimator, LoopTiming, WarmStart
from estimators.perceived_stock import PerceivedStock
from estimators.predictions import RESIDUAL_COLUMNS
from estimators.results import Fit
from estimators.state_space.cautions import cautions_of_fit
from estimators.state_space.conditioning import conditioned_of
from estimators.state_space.curve import CurveFit
from estimators.state_space.fitting import Batch
from estimators.state_space.forecast import forecast_table
from estimators.state_space.layout import StateSpaceLayout
from estimators.state_space.options import StateSpaceOptions
from estimators.state_space.polishing import polished, sound_searches
from estimators.state_space.population import Frame, without_surveys
from estimators.state_space.resampling import with_new_errors
from estimators.state_space.residuals import one_step_ahead
from estimators.state_space.results import StateSpaceFit
from estimators.state_space.series import has_unaged_catch, with_columns
from estimators.state_space.tables import estimate_tables
from estimators.state_space.uncertainty import NormalApproximation, uncertainty_of
from operating_models import (
    Conditioned,
    DiscardAges,
    Discards,
    InputError,
    InstantaneousModel,
    Monitoring,
    Observations,
    Stock,
    Tags,
    select,
)
from operating_models.benchmarks.recent_fishery import RECENT_YEARS, averaged_selectivity
from operating_models.engine.batching import stacked
from operating_models.engine.copying import with_fields
from operating_models.observation.missing_catch import MissingCatch
from operating_models.observation.observations import LastYears
from operating_models.readers.files.settings import validated
from operating_models.readers.further_tables import COLUMNS


class StateSpace(
    Restarting,
    Jittering,
    Profiling,
    Predicting,
    LeavingOut,
    WithUncertainty,
    Conditioning,
    WithCurve,
    WithStateErrors,
):
    """The state-space assessment model of SAM (Nielsen and Berg 2014).

    Log numbers and log F at age are random effects, integrated out by the Laplace approximation.
    It fits the catch at age of all fleets together, surveys by age, indices without ages, and
    any `Tags` among the data. A catch of zero means no fishing, unless it is a `MissingCatch`.

    Args:
        weights: A table of `year`, `series`, `age` and `weight`, for some observations.
        options: The keys of `docs/reference/state-space.md`, with values as in a TOML file.
    """

    stock: Stock
    weights: dict[str, np.ndarray] | None  # by column: a DataFrame cannot enter compiled code
    options_json: str = eqx.field(static=True)  # as text, to be hashable
    weighted_series: tuple[str, ...] = eqx.field(static=True)  # the weights hold their positions

    label = "a state-space model"
    declines = ("hindcast",)
    interval_method = (
        "Intervals are two standard errors to each side on the log scale, as in SAM, and allow "
        "for both the parameters and the states."
    )
    reads = Discards, DiscardAges, MissingCatch, Tags
    averages_selectivity = keeps_constants = uses_later_samples = True

    def __init__(
        self,
        stock: Stock,
        *,
        weights: pd.DataFrame | None = None,
        **options: object,
    ) -> None:
        checked = validated(StateSpaceOptions, options, "a state-space model")
        if checked.refused:
            raise InputError("; ".join(checked.refused))
        if len(stock.groups) > 1:
            raise InputError("a state-space model needs a stock of one group")
        if any(sum(value is not None for _, value in year) != 1 for year in checked.forecast):
            raise InputError("forecast: each year needs one of f_multiplier, f and catch")
        self.stock, self.weights, series_names = stock, None, []
        if weights is not None:
            if lacking := [column for column in COLUMNS["weights"] if column not in weights]:
                raise InputError(f"weights: has no column {lacking[0]!r}")
            self.weights = {column: weights[column].to_numpy() for column in COLUMNS["weights"]}
            self.weights["series"], series_names = pd.factorize(weights.series)
        self.options_json = json.dumps(checked.model_dump(exclude_unset=True))
        self.weighted_series = tuple(series_names)
        CurveFit.of(self.options).compensation_ratio.check("compensation_ratio", above=1)

    @property
    def options(self) -> StateSpaceOptions:
        """The options that it was given, with the defaults of the rest."""
        return _parsed(self.options_json)

    @property
    def curve_name(self) -> str:
        """The name of the stock-recruit curve of its operating model."""
        return CurveFit.of(self.options).curve

    @property
    def mean_f_ages(self) -> tuple[int, ...] | None:
        return None if self.options.mean_f_ages is None else tuple(self.options.mean_f_ages)

    def _layout(self, data: Observations | Monitoring) -> StateSpaceLayout:
        """Return the years, series and parameters that the model has for these kinds of data."""
        weights = None
        if self.weights is not None:
            names = np.array(self.weighted_series)[self.weights["series"]]
            weights = pd.DataFrame(self.weights | {"series": names})
        return StateSpaceLayout(self.stock, self.options, weights, data)

    def batch(self, observations: Observations) -> Batch:
        """Return a batch of data sets in the form that is fitted."""
        global _latest
        series = (
            [index.survey for index in observations.indices],
            [(ages.source, ages.first_year, ages.ages) for ages in observations.compositions],
            has_unaged_catch(self.stock, observations),
            jax.tree.structure(observations.records),
        )
        if (known := _latest) is None or known.estimator is not self or known.series != series:
            layout, curve = self._layout(observations), CurveFit.of(self.options)
            md_ages = tuple(sorted(map(int, self.options.density_dependence)))
            frame = Frame(without_surveys(self.stock), layout.design, curve, md_ages)
            _latest = known = _LaidOut(self, series, layout, frame)
        return Batch(known.layout, known.frame, observations)

    def _batch_of_one(self, observations: Observations) -> Batch:
        return self.batch(stacked([observations]))

    # Which data suit it.

    def check_series(self, data: Observations | Monitoring) -> None:
        """Refuse data that lack a series which the model needs, or that it cannot divide by age."""
        layout = self._layout(data)
        if not any(series.is_survey for series in layout.series) and layout.design.tags is None:
            raise InputError("a state-space model needs an index, or tags")
        divided = [*self.stock.fleet_names, *(index.survey for index in data.indices)]
        check_all_ages_sampled(self.stock, data, divided, self.label)
        if data.outside_f is not None:
            raise InputError("a state-space model cannot use an outside F")

    def check_monitoring(self, monitoring: Monitoring, loop: LoopTiming | None = None) -> None:
        """Refuse monitoring that `check_series` would, or in a `loop`, if a fleet's ages stop."""
        self.check_series(monitoring)
        for ages in monitoring.compositions if loop else ():
            if ages.source in self.stock.fleet_names and ages.years.stop < self.stock.years.stop:
                raise InputError(
                    f"a state-space model needs the ages of {ages.source!r} to continue"
                )

    # Fitting.

    def fit_many(self, observations: Observations, start: object = None) -> Fit:
        """Fit each data set, starting from a cohort analysis of its catches.

        A search that fails is repeated from SAM's starting values. With `start = "sam"` among the
        options, only those are used. The argument `start` is ignored.
        """
        batch = self.batch(observations)
        if self.options.start == "sam":
            return batch.fits(batch.cold(like_sam=True))
        return batch.fits(batch.cold(), retry_like_sam=True)

    def refit(
        self, observations: Observations, start: object, previous: tuple[Observations, Fit] | None
    ) -> Fit:
        """Fit each data set from the parameters, states and curvature of its previous fit.

        One that fails, or whose previous fit had failed, starts again from a cohort analysis and
        then from SAM's starting values.
        """
        if previous is None:
            return self.fit_many(observations)
        batch, fits = self.batch(observations), _as_state_space_fit(previous[1])
        box, warm = batch.near(fits)
        # A start of NaN fails at once, and so is tried again from a cohort analysis.
        states = np.where(np.asarray(fits.converged)[:, None, None], warm.states, np.nan)
        return batch.fits((box, warm._replace(states=states)), retry_cold=True, retry_like_sam=True)

    @property
    def restart_count(self) -> int:
        """1 for the search from SAM's starting values, or 0 if the usual search starts there."""
        return int(self.options.start != "sam")

    def restarts(
        self, observations: Observations, *, thorough: bool, start: WarmStart | None = None
    ) -> Iterator[Fit]:
        """Yield the fits from SAM's starting values, unless the usual search starts there."""
        if self.restart_count:
            batch = self.batch(observations)
            yield batch.fits(batch.cold(like_sam=True))

    def searches(self, observations: Observations) -> list[Fit]:
        """Return the fit from each start, taken on to a much smaller gradient.

        `observations` is a batch of one data set. A search that rounding error has spoilt is left
        out, unless none has converged.
        """
        batch, searches = self.batch(observations), super().searches(observations)
        return sound_searches([polished(batch, _as_state_space_fit(fits)) for fits in searches])

    def fit_from(self, observations: Observations, vectors: np.ndarray) -> Fit:
        """Return a batch of fits, each searched from its own row of `vectors`."""
        batch = self.batch(observations)
        box, start = batch.cold()
        return batch.fits((box, start._replace(parameters=np.clip(vectors, box.lower, box.upper))))

    def parameter_scale(self, observations: Observations, vector: np.ndarray) -> np.ndarray:
        """Return a sizeable change in each parameter, which scales a jitter.

        It is the same at any `vector`.
        """
        return self._layout(observations).parameters.column("step")

    def profiled(self, fitted: Fit) -> dict[str, float]:
        """Return the names that a likelihood profile can hold: "M", and then every parameter's.

        "M" has the value at the last age, and M at the other ages changes in proportion. The
        parameters have NaN in place of a value.
        """
        return {"M": float(self.stock.adult_mortality)} | dict.fromkeys(fitted.names, np.nan)

    def fits_holding(
        self, observations: Observations, fitted: Fit, name: str, values: Iterable[float]
    ) -> Fit:
        """Return a batch of fits for a profile, with the parameter `name` at each of `values`."""
        data, fits = stacked([observations]), stacked([fitted])
        holding = (self._holding(name, float(value)) for value in values)
        return stacked([select(held.refit(data, None, (data, fits)), 0) for held in holding])

    def _holding(self, name: str, value: float) -> Self:
        """Return the estimator with M, or the parameter of this name, fixed at a value."""
        if name == "M":
            return with_fields(self, stock=self.stock.with_adult_mortality(value))
        options = self.options.model_dump(exclude_unset=True)
        if name.startswith("Md"):
            options["density_dependence"][name[2:]] = {"fixed": value}
        else:
            options["fixed"] = self.options.fixed | {name: value}
        return with_fields(self, options_json=json.dumps(options))

    # Fewer data.

    def without_years(
        self, observations: Observations, count: int
    ) -> tuple[Estimator, Observations]:
        """Return a retrospective peel in which, as in SAM, each series loses its last years.

        Tags lose their last years of release.
        """
        batch, fleets = self._batch_of_one(observations), self.stock.fleet_names
        has_row = (batch.data.is_observed | batch.data.is_missing)[0]
        last_years: dict[str, int] = {}
        for series, columns in with_columns(batch.layout.series):
            last_row = np.flatnonzero(has_row[:, columns].any(axis=1)).max(initial=0)
            year = batch.layout.stock.years[last_row] - count
            for source in filter(None, series.indices or fleets):
                last_years[source] = max(year, last_years.get(source, year))
        last = LastYears(last_years[fleets[0]], self.stock.years[-1], last_years, last_years)
        peeled = observations.masked(self.stock, last)
        if (tags := observations.of_kind(Tags)) is not None:
            is_kept = np.array(tags.release_year) <= max(tags.release_year) - count
            peeled = peeled.with_records(with_fields(tags, observed=tags.observed & is_kept))
        return self, peeled

    def leaving_out(self, observations: Observations) -> Mapping[str, Observations]:
        """Return the data without each survey in turn, and without any tags."""
        sources = {
            series.name: [*filter(None, series.indices)]
            for series in self._layout(observations).series
            if series.is_survey
        }
        if (tags := observations.of_kind(Tags)) is not None:
            sources[tags.label] = [*tags.sources]
        return {
            name: observations.without(self.stock, left_out) for name, left_out in sources.items()
        }

    # What it tells a rule.

    def example_model(self) -> InstantaneousModel:
        """Return its kind of model, with placeholder values, for trying out a loop's rules."""
        ages = map(int, self.options.density_dependence)
        return InstantaneousModel(1.0, 2.0, density_dependence=dict.fromkeys(ages, 0.0))

    def belief(self, fitted: Fit, catch: Array, last: Array) -> PerceivedStock:
        """Return the stock as a harvest rule sees it, after the year at position `last`.

        Its fleets go on with their mean F at age of the last three years of data.
        """
        rows = last + np.arange(1 - RECENT_YEARS, 1)
        model, recent_f = averaged_selectivity(
            self.stock, fitted.model, fitted.history.fishing_mortality, rows=rows
        )
        model = eqx.tree_at(lambda old: old.survival_multipliers, model, None)
        schedule = model.applied_to(self.stock).schedule()
        directed_f = jnp.where(self.stock.is_bycatch, 0.0, recent_f)
        belief = super().belief(fitted, catch, last)
        return belief._replace(
            model=model,
            schedules=(schedule.at(0), schedule.at(last)),
            pattern=directed_f / directed_f.sum(),
            recent_f=recent_f,
        )

    def last_uncertainty(self, fitted: Fit) -> tuple[Array, Array]:
        """Return the errors that a short-term forecast draws from.

        Returns:
            A square root of the covariance of the last year's log numbers and log F at age, with
            the parameters taken as known. Then the sd of log survival to each age but the first.
        """
        fitted = _as_state_space_fit(fitted)
        return fitted.last_root, jnp.asarray(fitted.survival_sd)

    # What follows from a fit.

    def residual_table(self, observations: Observations, fitted: Fit) -> pd.DataFrame:
        """Return the one-step-ahead residuals, with a series for each age."""
        batch, states = (
            self._batch_of_one(observations),
            np.asarray(_as_state_space_fit(fitted).states),
        )
        table = one_step_ahead(batch.layout, select(batch.data, 0), fitted.vector, states)
        columns = [*RESIDUAL_COLUMNS, *table.columns.difference(RESIDUAL_COLUMNS)]
        return table[columns].astype({"age": "Int64"})

    def self_test_data(
        self, observations: Observations, fitted: Fit, count: int, seed: int
    ) -> Observations:
        """Return a batch with new errors about the fitted states. The tags stay the same."""
        batch = self._batch_of_one(observations)
        return with_new_errors(batch, observations, _as_state_space_fit(fitted), count, seed)

    def uncertainty(
        self, observations: Observations, fitted: Fit, derived: Derived, count: int, seed: int
    ) -> Uncertainty:
        """Return the 95% intervals of the `derived` quantities, and `count` random populations.

        `derived(model, history)` gives those quantities by name, such as SSB or MSY. It also gives
        the tables of estimates, and any short-term forecast.
        """
        batch, fitted = self._batch_of_one(observations), _as_state_space_fit(fitted)
        approximation = NormalApproximation.of(batch, fitted)
        tables = estimate_tables(approximation)
        if self.options.forecast:
            tables["forecast.csv"] = forecast_table(batch, fitted)
        uncertainty = uncertainty_of(approximation, derived, count, seed)
        return uncertainty._replace(tables=tables | dict(uncertainty.tables))

    def cautions(self, observations: Observations, fitted: Fit) -> list[str]:
        """Return sentences for a report, on what to bear in mind about this fit."""
        return cautions_of_fit(self._batch_of_one(observations), fitted)

    def conditioned(self, observations: Observations, fitted: Fit) -> Conditioned:
        """Return the fit as an operating model, with the errors with which to simulate its data."""
        return conditioned_of(
            self._batch_of_one(observations), observations, _as_state_space_fit(fitted)
        )


class _LaidOut(NamedTuple):
    """An estimator's layout, kept for the next data that have the same series.

    Attributes:
        series: What the layout depends on in the data: their indices, the years and ages of their
            compositions, whether a catch lacks ages, and the structure of any records.
    """

    estimator: StateSpace
    series: object
    layout: StateSpaceLayout
    frame: Frame


_latest: _LaidOut | None = None  # kept, since laying a model out takes as long as a refit


def _as_state_space_fit(fitted: Fit) -> StateSpaceFit:
    """Return a state-space fit as it is, and refuse any other."""
    if not isinstance(fitted, StateSpaceFit):
        raise InputError("the fit is not of a state-space model")
    return fitted


@functools.lru_cache(maxsize=64)
def _parsed(options_json: str) -> StateSpaceOptions:
    return StateSpaceOptions.model_validate(json.loads(options_json))
