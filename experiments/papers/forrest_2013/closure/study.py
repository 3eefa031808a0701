"""Close a share of the grounds to bycatch, and compare the juveniles of the two parts.

Without density dependence, the log ratio of their densities is the bycatch F that the closed part
was spared. With it, the ratio is less. `docs/reference/bundled-studies.md` gives the test.
"""

import dataclasses
from typing import Annotated, Any

import jax
import numpy as np
import pandas as pd
from pydantic import Field

from experiments.running.jobs import Job
from experiments.studies import schema
from experiments.studies.collapse import check_history
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.limits import Name
from experiments.studies.merging import merged
from experiments.studies.models import truth_settings
from experiments.studies.single_study import SingleStudy
from experiments.studies.truths import idle_in_states, operating_model
from operating_models import (
    InputError,
    Monitoring,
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
_NULL_DRAWS = 200_000


class _Settings(Settings):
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
    """Power by state of nature, share closed and years of monitoring."""

    schema = _Settings

    def prepare(self, settings: _Settings, inputs: Inputs, origin: str) -> Job:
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
        for name, own in settings.states.items():
            where = f"{origin}: states.{name}"
            truth = truth_settings(merged(settings.truth, own), own, where)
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
                models[name] = operating_model(truth, inputs)
                models[name].check(stock)
            truths[name] = truth
        self.about = about_stock(data)
        self.warnings = idle_in_states(settings.truth, settings.states, truths.values())
        return Job(
            _compute, (settings, data, truths, models, self.header.replicates, self.header.seed), 1
        )


def _compute(
    settings: _Settings,
    data: StockData,
    truths: dict[str, Any],
    models: dict[str, Any],
    count: int,
    seed: int,
) -> dict[str, pd.DataFrame]:
    stock, rows = data.stock, []
    younger = settings.age - stock.ages[0]
    years = range(stock.years.stop, stock.years.stop + younger + max(settings.years))
    for name, truth in truths.items():
        model, variation = models[name], truth.recruitment.build()
        smooth = simulate(
            stock, model, catch=data.catch, max_fishing_mortality=truth.max_fishing_mortality
        )
        if not truth.allow_collapse:
            with naming(f"states.{name}", "truth"):
                check_history(stock, smooth)
        past = np.asarray(smooth.fishing_mortality)
        for share in settings.shares:
            later = past[-1] * np.where(
                stock.is_bycatch, _effort(settings, past[-1] @ stock.is_bycatch, share), 1
            )
            fishing = np.vstack([past, np.tile(later, (len(years), 1))])
            simulator = Simulator(
                _divided(stock, years, share),
                model,
                Monitoring(),
                variation,
                fishing_mortality=fishing,
            )
            shared = simulator, seed_key(seed, "replicates"), years[younger:], younger
            contrast, normals, error = map_replicates(_replicate, shared, np.arange(count))
            killed = np.asarray(stock.schedule().killed[-1, :, 0, :younger]).sum(axis=1)
            spared = (later * stock.is_bycatch) @ killed
            # The survey's stations are divided between the parts as the grounds are.
            sd = np.sqrt(settings.survey_sd**2 / (share * (1 - share)) + 2 * settings.local_sd**2)
            for length in sorted(settings.years):
                seen = (contrast + sd * normals)[:, :length].mean(axis=1)
                ratio = seen / (spared * np.exp(settings.bycatch_sd * error))
                power = np.mean(ratio < _critical(settings, sd / np.sqrt(length) / spared, seed))
                rows.append(
                    {
                        "state": name,
                        "share": share,
                        "years": length,
                        "power": power,
                        "mc_se": np.sqrt(power * (1 - power) / count),
                        "n": count,
                        "spared_f": spared,
                        "log_ratio": contrast[:, :length].mean(),
                        "catch_shortfall": bool(smooth.shortfall.any()),
                    }
                )
    return {"power.csv": pd.DataFrame(rows)}


def _effort(settings: _Settings, last_f: float, share: float) -> float:
    """Bycatch F in the open part, over that of the last year."""
    level = 1.0 if settings.bycatch_f is None else settings.bycatch_f / last_f
    return level / (1 - share) if settings.displaced else level


def _divided(stock: Stock, years: range, share: float) -> Stock:
    """Two groups that are alike until `years`, in which the second has no bycatch."""
    whole = extended(stock, years, None)
    is_open = (np.array(whole.years) < years[0])[:, None, None] | np.array([True, False])[:, None]
    fleets = [
        dataclasses.replace(fleet, selectivity=fleet.selectivity * is_open)
        if fleet.bycatch
        else fleet
        for fleet in whole.fleets
    ]
    shares: Any = [1 - share, share]
    return dataclasses.replace(
        whole, groups=("open", "closed"), recruitment_share=shares, fleets=tuple(fleets)
    )


def _replicate(shared: tuple[Simulator, Any, range, int], number: Any) -> tuple[Any, Any, Any]:
    """The true log ratio in each monitored year, and standard errors for it and for bycatch F."""
    simulator, key, years, column = shared
    numbers = simulator.replicate(key, number)[0].numbers[-len(years) :, :, column]
    density = jax.numpy.log(numbers / simulator.stock.recruitment_share[None])
    key = jax.random.fold_in(key, number)
    return (
        density[:, 1] - density[:, 0],
        yearly_normals(process_key(key, "juvenile survey"), years),
        yearly_normals(process_key(key, "measured bycatch"), years[:1])[0],
    )


def _critical(settings: _Settings, relative_sd: float, seed: int) -> float:
    """The ratio that chance alone goes below at the rate `significance`."""
    survey, bycatch = np.random.default_rng(seed).standard_normal((2, _NULL_DRAWS))
    ratios = (1 + relative_sd * survey) / np.exp(settings.bycatch_sd * bycatch)
    return float(np.quantile(ratios, settings.significance))


STUDY = ClosureStudy
