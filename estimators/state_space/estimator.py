"""The state-space model, as the rest of jaxmse sees it."""

import dataclasses
import functools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from estimators.at_age import check_all_ages_sampled
from estimators.belief import Belief
from estimators.interface import Derived, Estimator, LoopTiming, Uncertainty
from estimators.peeling import masked, peeled
from estimators.results import Fit
from estimators.settings import USUAL_COMPENSATION, Treatment
from estimators.state_space.conditioning import conditioned_of
from estimators.state_space.counts import redrawn, without_zeros
from estimators.state_space.curve import CurveFit
from estimators.state_space.density import Effects
from estimators.state_space.expected import correlation_of, expected_logs
from estimators.state_space.fitting import Batch
from estimators.state_space.forecast import forecast_table
from estimators.state_space.layout import Layout
from estimators.state_space.options import Options
from estimators.state_space.population import Frame, without_surveys
from estimators.state_space.residuals import TAGS, one_step_ahead
from estimators.state_space.series import CATCH, UNAGED, has_unaged_catch, logs_of, scaled
from estimators.state_space.uncertainty import Spread, estimate_tables, uncertainty_of
from operating_models import (
    Conditioned,
    InputError,
    InstantaneousModel,
    Observations,
    Stock,
    select,
)
from operating_models.benchmarks.recent_fishery import RECENT_YEARS, averaged_selectivity
from operating_models.engine.batching import repeated, stacked
from operating_models.readers.files.settings import validated
from operating_models.readers.further_tables import COLUMNS

_OWN_CURVES = {
    "ricker": "ricker",
    "beverton-holt": "beverton-holt",
    "constant": "constant",
    "ar1": "constant",
}
_POLISHED = 1e-5  # the largest gradient, for a single data set
_CLIFF = 100.0  # a gradient that no search has near a minimum
_ROUNDING = 0.05  # of the objective, in which a search stalls once an sd has collapsed
# The last estimator and series to be laid out, since that takes as long as a refit.
_latest: tuple[Estimator, Any, Layout, Frame] | None = None


class StateSpace(Estimator):
    """The state-space assessment model of SAM (Nielsen and Berg 2014).

    Log numbers and log F at age are random effects, integrated out by the Laplace approximation.
    It fits the catch at age of all fleets together, surveys by age, and indices without ages.

    Args:
        tags: A table with the columns of SAM's `tags.csv`.
        weights: A table of `year`, `series`, `age` and `weight`, for some observations.
        missing_catch: A stock's table of that name. In any other year, no catch means no fishing.
        options: The keys of `docs/reference/state-space.md`, with values as in a TOML file.
    """

    stock: Stock
    tables: dict[str, dict[str, np.ndarray]]
    written: str = eqx.field(static=True)

    label = "a state-space model"
    offers = frozenset(
        {"residuals", "retrospective", "leave-one-out", "profile", "jitter", "self-test"}
        | {"operating model"}
    )
    interval_method = (
        "Intervals are two standard errors to each side on the log scale, as in SAM, and allow "
        "for both the parameters and the states."
    )
    averages_selectivity = fills_missing_catch = keeps_constants = uses_later_samples = True

    def __init__(
        self,
        stock: Stock,
        *,
        tags: pd.DataFrame | None = None,
        weights: pd.DataFrame | None = None,
        missing_catch: pd.DataFrame | None = None,
        **options: Any,
    ) -> None:
        checked = validated(Options, options, "a state-space model")
        for text in checked.refused:
            raise InputError("; ".join([text, *checked.refused[1:]]))
        if len(stock.groups) > 1:
            raise InputError("a state-space model needs a stock of one group")
        if any(sum(value is not None for _, value in year) != 1 for year in checked.forecast):
            raise InputError("forecast: each year needs one of f_multiplier, f and catch")
        self.stock, self.tables, names = stock, {}, []
        for name, table in (("tags", tags), ("weights", weights)):
            if table is None:
                continue
            if lacking := [column for column in COLUMNS[name] if column not in table]:
                raise InputError(f"{name}: has no column {lacking[0]!r}")
            if name == "weights":
                codes, names = pd.factorize(table.series)
                table = table.assign(series=codes)
            self.tables[name] = {column: table[column].to_numpy() for column in COLUMNS[name]}
            self.tables[name]["is_used"] = np.ones(len(table), bool)
        unknown = [] if missing_catch is None else missing_catch.year
        self.tables["missing_catch"] = {"year": np.unique(unknown).astype(int)}
        self.written = json.dumps([checked.model_dump(exclude_unset=True), list(names)])
        self._curve().compensation_ratio.check("compensation_ratio", above=1)

    @property
    def options(self) -> Options:
        """Those that it was given, with the defaults of the rest."""
        return _parsed(self.written)[0]

    @property
    def curve(self) -> str:
        """Of its operating model."""
        return self._curve().curve

    @property
    def mean_f_ages(self) -> tuple[int, ...] | None:
        return None if self.options.mean_f_ages is None else tuple(self.options.mean_f_ages)

    def _curve(self) -> CurveFit:
        options = self.options
        own = _OWN_CURVES.get(options.recruitment_model)
        treatment = options.compensation_ratio or Treatment.model_validate(USUAL_COMPENSATION)
        curve = options.curve or own or "beverton-holt"
        is_own = own is not None and options.curve is None and options.compensation_ratio is None
        return CurveFit(treatment.build(), curve, is_own)

    def _layout(self, data: Any) -> Layout:
        tables = {name: pd.DataFrame(columns) for name, columns in self.tables.items()}
        if "weights" in tables:
            tables["weights"]["series"] = np.array(_parsed(self.written)[1])[
                tables["weights"].series
            ]
        return Layout(self.stock, self.options, tables, data)

    def batch(self, observations: Observations) -> Batch:
        """A batch of data sets in the form that it fits."""
        global _latest
        series = (
            [own.survey for own in observations.indices],
            [(own.source, own.first_year, own.ages) for own in observations.compositions],
            has_unaged_catch(self.stock, observations),
        )
        if (known := _latest) is None or known[0] is not self or known[1] != series:
            layout, crowded = self._layout(observations), map(int, self.options.density_dependence)
            stock, curve = without_surveys(self.stock), self._curve()
            frame = Frame(stock, layout.design, curve, tuple(sorted(crowded)))
            _latest = known = self, series, layout, frame
        return Batch(known[2], known[3], observations)

    # Which data suit it.

    def check_series(self, data: Any) -> None:
        layout = self._layout(data)
        if not any(series.is_survey for series in layout.series) and layout.design.tags is None:
            raise InputError("a state-space model needs an index, or tags")
        divided = [*self.stock.fleet_names, *(index.survey for index in data.indices)]
        check_all_ages_sampled(self.stock, data, divided, self.label)
        if data.outside_f is not None:
            raise InputError("a state-space model cannot use an outside F")

    def check_monitoring(self, monitoring: Any, loop: LoopTiming | None = None) -> None:
        self.check_series(monitoring)
        for ages in monitoring.compositions if loop else ():
            if ages.source in self.stock.fleet_names and ages.years.stop < self.stock.years.stop:
                raise InputError(
                    f"a state-space model needs the ages of {ages.source!r} to continue"
                )

    # Fitting.

    def fit_many(self, observations: Observations, start: Any = None) -> Fit:
        batch = self.batch(observations)
        if self.options.start == "sam":
            return batch.fits(batch.cold(like_sam=True))
        return batch.fits(batch.cold(), True)

    def refit(self, observations: Observations, start: Any, previous: Any) -> Fit:
        """Each replicate starts from its last parameters, states and curvature."""
        if previous is None:
            return self.fit_many(observations)
        batch, fits = self.batch(observations), previous[1]
        box, warm = batch.near(fits)
        if not (is_good := np.asarray(fits.converged)).all():
            # A start of NaN fails at once, and so is tried again from cold.
            states: Any = np.where(is_good[:, None, None], warm.states, np.nan)
            warm = warm._replace(states=states)
        return batch.fits((box, warm), False, True)

    @property
    def has_restarts(self) -> bool:
        return self.options.start != "sam"

    @property
    def restart_count(self) -> int:
        return int(self.has_restarts)

    def restarts(self, observations: Observations, *, thorough: bool) -> Iterator[Fit]:
        """From SAM's own starting values."""
        if self.has_restarts:
            batch = self.batch(observations)
            yield batch.fits(batch.cold(like_sam=True))

    def searches(self, observations: Observations) -> list[Fit]:
        """Each is taken on to a much smaller gradient, where rounding allows."""
        batch, found = self.batch(observations), []
        for fits in super().searches(observations):
            box, start = batch.near(fits)  # type: ignore[arg-type]
            closer = batch.fits(
                (box, start._replace(tolerance=np.array([_POLISHED]), budget=np.array([100])))
            )
            total = dataclasses.replace(closer, evaluations=closer.evaluations + fits.evaluations)
            found.append(total if fits.converged[0] and closer.converged[0] else fits)
        # Where the states' Hessian is nearly singular the approximation breaks down, and falls
        # without limit. A search that ends there, on a cliff, has found no lower ground.
        sound = [fits for fits in found if fits.largest_gradient[0] < _CLIFF]
        if not (minima := [float(fits.objective[0]) for fits in sound if fits.converged[0]]):
            return found
        return [
            fits
            for fits in sound
            if fits.converged[0] or abs(fits.objective[0] - min(minima)) > _ROUNDING
        ]

    def fit_from(self, observations: Observations, vectors: Any) -> Fit:
        batch = self.batch(observations)
        box, start = batch.cold()
        return batch.fits((box, start._replace(parameters=np.clip(vectors, box.lower, box.upper))))

    def parameter_scale(self, observations: Observations, vector: Any) -> Any:
        return self._layout(observations).parameters.column("step")

    def profiled(self, fitted: Fit) -> dict[str, float]:
        """M at the last age, with the other ages in proportion, and then every parameter."""
        return {"M": float(self.stock.adult_mortality)} | dict.fromkeys(fitted.names, np.nan)

    def fits_holding(self, observations: Observations, fitted: Fit, name: str, values: Any) -> Fit:
        def holding(value: float) -> Estimator:
            if name == "M":
                return eqx.tree_at(
                    lambda old: old.stock, self, self.stock.with_adult_mortality(value)
                )
            options = self.options.model_dump(exclude_unset=True)
            if name.startswith("Md"):
                options["density_dependence"][name[2:]] = {"fixed": value}
            else:
                options["fixed"] = self.options.fixed | {name: value}
            return self._with(written=json.dumps([options, _parsed(self.written)[1]]))

        data, fits = stacked([observations]), stacked([fitted])
        return stacked(
            [select(holding(float(own)).refit(data, None, (data, fits)), 0) for own in values]
        )

    def _with(self, **changes: Any) -> "StateSpace":
        new = object.__new__(type(self))
        for name in ("stock", "tables", "written"):
            object.__setattr__(new, name, changes.get(name, getattr(self, name)))
        return new

    def _with_tags(self, is_kept: Any) -> "StateSpace":
        """Those for which `is_kept(tags)` holds."""
        if (tags := self.tables.get("tags")) is None:
            return self
        return self._with(
            tables=self.tables | {"tags": tags | {"is_used": tags["is_used"] & is_kept(tags)}}
        )

    def _knowing_catches_until(self, last_year: int) -> "StateSpace":
        """So that a later catch, which has been masked, is not taken for a closure."""
        later = np.arange(last_year + 1, self.stock.years.stop)
        unknown = np.union1d(self.tables["missing_catch"]["year"], later)
        known = self._with(tables=self.tables | {"missing_catch": {"year": unknown}})
        return known._with_tags(lambda tags: tags["RecaptureY"] <= last_year)

    # Fewer data.

    def until(self, observations: Observations, last_year: int) -> tuple[Estimator, Observations]:
        return self._knowing_catches_until(last_year), peeled(self.stock, observations, last_year)

    def moved_on(
        self, observations: Observations, first: int, last_year: int
    ) -> tuple[Estimator, Observations]:
        """It keeps any survey that is later than the catches."""
        return self._knowing_catches_until(last_year), observations

    def without_years(
        self, observations: Observations, count: int
    ) -> tuple[Estimator, Observations]:
        """As in SAM, each series loses its own last years."""
        batch = self.batch(stacked([observations]))
        last: dict[Any, int] = {}
        is_present = (batch.data.is_observed | batch.data.is_missing)[0]
        parts = np.split(is_present, np.cumsum([own.width for own in batch.layout.series])[:-1], 1)
        for own, part in zip(batch.layout.series, parts, strict=True):
            year = batch.layout.stock.years[np.flatnonzero(part.any(axis=1)).max(initial=0)] - count
            for name in own.indices or self.stock.fleet_names:
                last[name] = max(year, last.get(name, year))
        last_catch = last[self.stock.fleet_names[0]]
        unknown = self._knowing_catches_until(last_catch).tables["missing_catch"]
        known = self._with(tables=self.tables | {"missing_catch": unknown})
        known = known._with_tags(lambda tags: tags["ReleaseY"] <= tags["ReleaseY"].max() - count)
        catch = np.where((np.array(self.stock.years) <= last_catch)[:, None], observations.catch, 0)
        return known, eqx.tree_at(lambda old: old.catch, masked(observations, last), catch)

    def leaving_out(
        self, observations: Observations
    ) -> Mapping[str, tuple[Estimator, Observations]]:
        before = self.stock.years[0] - 1
        cases: dict[str, Any] = {
            own.name: (self, masked(observations, dict.fromkeys(own.indices, before)))
            for own in self._layout(observations).series
            if own.is_survey
        }
        if "tags" in self.tables:
            cases["tags"] = self._with_tags(lambda tags: False), observations
        return cases

    # What it tells a rule.

    def example_model(self) -> InstantaneousModel:
        ages = map(int, self.options.density_dependence)
        return InstantaneousModel(1.0, 2.0, density_dependence=dict.fromkeys(ages, 0.0))

    def belief(self, fitted: Fit, catch: Array, last: Any) -> Belief:
        """Its fleets go on with their mean F at age of the last three years of data."""
        found, rows = super().belief(fitted, catch, last), last + np.arange(1 - RECENT_YEARS, 1)
        model, recent = averaged_selectivity(
            self.stock, fitted.model, fitted.history.fishing_mortality, rows=rows
        )
        model = eqx.tree_at(lambda old: old.survival_multipliers, model, None)
        schedule = model.applied_to(self.stock).schedule()
        pattern = jnp.where(self.stock.is_bycatch, 0.0, recent)
        return found._replace(
            model=model,
            schedules=(schedule.at(0), schedule.at(last)),
            pattern=pattern / pattern.sum(),
            recent_f=recent,
        )

    def last_uncertainty(self, fitted: Any) -> tuple[Any, Any]:
        """That of the states, given the parameters."""
        return fitted.last_root, fitted.survival_sd

    # What follows from a fit.

    def own_residuals(self, observations: Observations, fitted: Any) -> pd.DataFrame:
        """One step ahead, with a series for each age."""
        batch = self.batch(stacked([observations]))
        table = one_step_ahead(batch.layout, select(batch.data, 0), fitted.vector, fitted.states)
        names = table.source.where(
            table.source.isin([CATCH, UNAGED, TAGS]), "index " + table.source
        )
        names += table.age.map(" age {:.0f}".format).where(table.age.notna(), "")
        return table.assign(series=names)

    def resampled(
        self, observations: Observations, fitted: Any, count: int, seed: int
    ) -> Observations:
        """New errors about the fitted states, with the model's own distribution. Tags stay."""
        batch, generator = self.batch(stacked([observations])), np.random.default_rng(seed)
        layout, data = batch.layout, select(batch.data, 0)
        effects = Effects.of(layout.design, fitted.vector, data)._replace(counts=None)
        means, sds = expected_logs(effects, fitted.states)
        errors = generator.standard_normal((count, *means.shape))
        if (tails := layout.design.columns.heavy_tails) is not None:
            is_heavy = generator.random(errors.shape) < tails
            errors = np.where(is_heavy, generator.standard_t(3, errors.shape), errors)
        logs = means + sds * (errors @ np.linalg.cholesky(correlation_of(effects)).T)
        amounts = np.exp(logs)
        if data.counts is not None:
            amounts = redrawn(generator, amounts, data.counts)
            observations = without_zeros(observations)
        before = np.exp(logs_of(self.stock, layout.series, observations)[layout.rows])
        factors = np.where(data.is_observed, amounts / before, 1.0)
        factors = np.pad(factors, ((0, 0), (layout.rows.start, 0), (0, 0)), constant_values=1.0)
        return scaled(self.stock, layout.series, repeated(observations, count), factors)

    def uncertainty(
        self, observations: Observations, fitted: Any, derived: Derived, count: int, seed: int
    ) -> Uncertainty:
        spread = Spread.of(self.batch(stacked([observations])), fitted)
        layout, data = spread.batch.layout, select(spread.batch.data, 0)
        effects = Effects.of(layout.design, fitted.vector, data)
        tables = estimate_tables(spread)
        if self.options.forecast:
            states = fitted.states[: data.years]
            tables["forecast.csv"] = forecast_table(layout, effects, states, spread.batch.shares[0])
        found = uncertainty_of(spread, derived, count, seed)
        return found._replace(tables=tables | dict(found.tables))

    def cautions(self, observations: Observations, fitted: Fit) -> list[str]:
        batch, sentences = self.batch(stacked([observations])), []
        design = batch.layout.design
        if fitted.message:
            sentences.append(
                f"In this fit {fitted.message}, so the model follows those values exactly and "
                "intervals may be too narrow. Share that sd with other ages, or fix it."
            )
        heavy = design.columns.heavy_tails
        if any(
            own is not None for own in (heavy, design.f_heavy_tails, design.process_heavy_tails)
        ):
            sentences.append(
                "With heavy tails the states can have several modes, so the objective depends on "
                "where a search starts. Residuals treat those errors as normal."
            )
        if heavy is not None and design.correlated is not None:
            columns = design.correlated.columns
            if batch.data.is_missing[..., columns[heavy[columns] > 0]].any():
                sentences.append(
                    "A series has heavy tails, correlated errors and missing values. Those values "
                    "are left out, where SAM integrates over them, so its results will differ."
                )
        return sentences

    def conditioned(self, observations: Observations, fitted: Any) -> Conditioned:
        return conditioned_of(self.batch(stacked([observations])), observations, fitted)


@functools.lru_cache(maxsize=64)
def _parsed(written: str) -> tuple[Options, list[str]]:
    """The options, and the series that the weights name. They are kept as text to be hashable."""
    options, names = json.loads(written)
    return Options.model_validate(options), names
