"""Close a share of the grounds to bycatch, and compare the juveniles of the two parts.

Without density dependence, the log ratio of their densities is the bycatch F that the closed part
was spared. With it, the ratio is less. `docs/reference/bundled-studies.md` gives the test.
"""

import dataclasses
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray
from pydantic import Field

from experiments.running.jobs import Job
from experiments.studies import schema
from experiments.studies.collapse import check_history
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.limits import Name
from experiments.studies.merging import merged
from experiments.studies.models import truth_settings
from experiments.studies.single_study import SingleStudy
from experiments.studies.truths import idle_in_states
from operating_models import (
    InputError,
    Monitoring,
    OperatingModel,
    Simulator,
    Stock,
    StockData,
    simulate,
)
from operating_models.checks import naming
from operating_models.engine.batching import map_replicates
from operating_models.engine.randomness import process_key, seed_key, yearly_normals
from operating_models.future_stock import extended
from operating_models.readers.files.settings import Distinct, NonNegative, Positive, Settings

_Share = Annotated[float, Field(gt=0, lt=1)]
_NULL_DRAWS = 200_000  # of the ratio without density dependence, to find its critical value


class _ClosureSettings(Settings):
    """The keys of a closure experiment.

    Attributes:
        states: The states of nature, each as its changes to `truth`.
        shares: Each share of the grounds to close.
        years: Each length of monitoring.
        age: The age whose density is monitored in both parts.
        bycatch_f: In the open part, before any displacement. If None, the last year's.
        displaced: Whether the closed part's effort moves into the open part.
        survey_sd: The sd of one year's log index over all the grounds.
        local_sd: The sd of each part's log density about the one that they share in that year.
        bycatch_sd: The sd of the log of measured bycatch F, whose error is the same in every year.
    """

    stock: str
    truth: dict[str, Any] = Field(default_factory=dict)
    states: dict[Name, dict[str, Any]] = Field(min_length=1, max_length=12)
    shares: Annotated[list[_Share], Field(min_length=1, max_length=12), Distinct]
    years: Annotated[list[Annotated[int, Field(ge=1, le=200)]], Field(min_length=1), Distinct]
    age: int
    bycatch_f: Positive | None = None
    displaced: bool = False
    survey_sd: Positive
    local_sd: NonNegative = 0.0
    bycatch_sd: NonNegative = 0.0
    significance: float = Field(default=0.05, ge=0.001, lt=1)


class ClosureStudy(SingleStudy):
    """Finds the test's power by state of nature, share closed and years of monitoring."""

    schema = _ClosureSettings

    def prepare(self, settings: _ClosureSettings, inputs: Inputs, origin: str) -> Job:
        """Return the job that simulates every design, after checking the stock and the states."""
        with naming(origin, "stock"):
            data = inputs.stock(settings.stock)
            stock, ages = data.stock, data.stock.ages
            if len(stock.groups) > 1 or not stock.is_bycatch.any():
                raise InputError("needs one group, and a bycatch fleet")
            if not data.catch.to_numpy()[-1, stock.is_bycatch].any():
                raise InputError("has no bycatch in its last year, so a closure changes nothing")
        if settings.age not in ages[1:-1]:
            raise InputError(f"{origin}: age: must be above the first age and below the plus group")
        if not np.any(stock.schedule().killed[-1, stock.is_bycatch, :, : settings.age - ages[0]]):
            raise InputError(f"{origin}: age: bycatch takes no younger fish")
        truths, models = {}, {}
        for name, state in settings.states.items():
            where = f"{origin}: states.{name}"
            truth = truth_settings(merged(settings.truth, state), state, where)
            if (
                not isinstance(truth, schema.ConventionalTruth)
                or "condition_on" in truth.model_fields_set
            ):
                raise InputError(
                    f"{where}: must be conventional or density-dependent, without condition_on"
                )
            with naming(origin, f"states.{name}"):
                if truth.natural_mortality:
                    raise InputError("natural_mortality: this study takes the stock's own as known")
                models[name] = truth.build(inputs)
                models[name].check(stock)
            truths[name] = truth
        self.about = about_stock(data)
        self.warnings = idle_in_states(settings.truth, settings.states, truths.values())
        return Job(
            _power_table,
            (settings, data, truths, models, self.header.replicates, self.header.seed),
            1,
        )


def _power_table(
    settings: _ClosureSettings,
    data: StockData,
    truths: dict[str, schema.ConventionalTruth],
    models: dict[str, OperatingModel],
    replicates: int,
    seed: int,
) -> dict[str, pd.DataFrame]:
    """Return the power of each design: the share of experiments that detect density dependence.

    An experiment does so if its mean log ratio, over the bycatch F spared, is below the critical
    ratio.
    """
    stock, rows = data.stock, []
    younger = settings.age - stock.ages[0]
    years = range(stock.years.stop, stock.years.stop + younger + max(settings.years))
    for name, truth in truths.items():
        model, variation = models[name], truth.recruitment.build()
        deterministic = simulate(
            stock, model, catch=data.catch, max_fishing_mortality=truth.max_fishing_mortality
        )
        if not truth.allow_collapse:
            with naming(f"states.{name}", "truth"):
                check_history(stock, deterministic)
        past_f = np.asarray(deterministic.fishing_mortality)
        for share in settings.shares:
            future_f = past_f[-1] * np.where(
                stock.is_bycatch,
                _bycatch_multiplier(settings, past_f[-1] @ stock.is_bycatch, share),
                1,
            )
            fishing = np.vstack([past_f, np.tile(future_f, (len(years), 1))])
            simulator = Simulator(
                _open_and_closed_stock(stock, years, share),
                model,
                Monitoring(),
                variation,
                fishing_mortality=fishing,
            )
            experiment = _Experiment(
                simulator, seed_key(seed, "replicates"), years[younger:], younger
            )
            log_ratios, survey_errors, bycatch_errors = map_replicates(
                _replicate, experiment, np.arange(replicates)
            )
            killed = np.asarray(stock.schedule().killed[-1, :, 0, :younger]).sum(axis=1)
            spared = (future_f * stock.is_bycatch) @ killed
            # The survey's stations are divided between the parts as the grounds are.
            sd = np.sqrt(settings.survey_sd**2 / (share * (1 - share)) + 2 * settings.local_sd**2)
            for length in sorted(settings.years):
                seen = (log_ratios + sd * survey_errors)[:, :length].mean(axis=1)
                ratio = seen / (spared * np.exp(settings.bycatch_sd * bycatch_errors))
                power = np.mean(
                    ratio < _critical_ratio(settings, sd / np.sqrt(length) / spared, seed)
                )
                rows.append(
                    {
                        "state": name,
                        "share": share,
                        "years": length,
                        "power": power,
                        "mc_se": np.sqrt(power * (1 - power) / replicates),
                        "n": replicates,
                        "spared_f": spared,
                        "log_ratio": log_ratios[:, :length].mean(),
                        "catch_shortfall": bool(deterministic.shortfall.any()),
                    }
                )
    return {"power.csv": pd.DataFrame(rows)}


def _bycatch_multiplier(settings: _ClosureSettings, last_f: float, share: float) -> float:
    """Return bycatch F in the open part during the closure, over that of the last year."""
    level = 1.0 if settings.bycatch_f is None else settings.bycatch_f / last_f
    return level / (1 - share) if settings.displaced else level


def _open_and_closed_stock(stock: Stock, years: range, share: float) -> Stock:
    """Return the stock as an open and a closed group, extended through the closure's `years`.

    The closed group has this `share` of the recruits, and no bycatch in those years.
    """
    longer = extended(stock, years, None)
    is_open = (np.array(longer.years) < years[0])[:, None, None] | np.array([True, False])[:, None]
    fleets = [
        dataclasses.replace(fleet, selectivity=fleet.selectivity * is_open)
        if fleet.bycatch
        else fleet
        for fleet in longer.fleets
    ]
    shares = jax.numpy.array([1 - share, share])
    return dataclasses.replace(
        longer, groups=("open", "closed"), recruitment_share=shares, fleets=tuple(fleets)
    )


class _Experiment(NamedTuple):
    """What the replicates of one closure share. The survey sees the age at `age_position`."""

    simulator: Simulator
    key: PRNGKeyArray
    monitored_years: range
    age_position: int


def _replicate(experiment: _Experiment, number: Array) -> tuple[Array, Array, Array]:
    """Simulate the experiment with this `number`.

    Returns:
        The true log(closed density / open density) in each monitored year, a standard normal error
        of the survey in each of those years, and one such error of the measured bycatch F.
    """
    simulator, years = experiment.simulator, experiment.monitored_years
    history, _ = simulator.replicate(experiment.key, number)
    numbers = history.numbers[-len(years) :, :, experiment.age_position]
    density = jax.numpy.log(numbers / simulator.stock.recruitment_share[None])
    key = jax.random.fold_in(experiment.key, number)
    return (
        density[:, 1] - density[:, 0],
        yearly_normals(process_key(key, "juvenile survey"), years),
        yearly_normals(process_key(key, "measured bycatch"), years[:1])[0],
    )


def _critical_ratio(settings: _ClosureSettings, relative_sd: float, seed: int) -> float:
    """Return the value below which an experiment is taken to have detected density dependence.

    The statistic is the mean log ratio of densities over the bycatch F spared, which without
    density dependence is 1 but for error. It then falls below this value at the rate
    `significance`. `relative_sd` is the sd of that mean log ratio, over the F spared.
    """
    survey, bycatch = np.random.default_rng(seed).standard_normal((2, _NULL_DRAWS))
    ratios = (1 + relative_sd * survey) / np.exp(settings.bycatch_sd * bycatch)
    return float(np.quantile(ratios, settings.significance))


STUDY = ClosureStudy
