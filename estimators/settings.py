"""What the `[estimator]` tables of all models share, and how each model answers for its own."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from estimators.assumed import Assumed
from estimators.interface import Estimator
from estimators.parameters import LogNormal, Normal, Parameter
from operating_models import (
    Conditioned,
    Index,
    IndexSampling,
    InputError,
    Monitoring,
    Observations,
    Stock,
    StockData,
)
from operating_models.checks import listing
from operating_models.readers.files.settings import Positive, Reasons, Settings

# A steepness of 0.75, with 95% of the prior between 0.3 and 0.96.
USUAL_COMPENSATION = {"prior": {"median": 12.0, "sd": 1.0}}

SeriesSource = Observations | Monitoring | StockData
"""Anything that lists `indices` and `compositions`: data, or the plan that will sample them."""


class Prior(Settings):
    """A lognormal prior if it has a `median`, or a normal one if it has a `mean`."""

    median: Positive | None = None
    mean: float | None = None
    sd: Positive

    @model_validator(mode="after")
    def _has_centre(self) -> Self:
        if (self.median is None) == (self.mean is None):
            raise ValueError("give median for a lognormal prior, or mean for a normal one")
        return self

    def build(self) -> LogNormal | Normal:
        """Return the prior that these keys describe."""
        if self.mean is not None:
            return Normal(self.mean, self.sd)
        assert self.median is not None
        return LogNormal(self.median, self.sd)


class Bounds(Settings):
    """How a parameter, or a yearly series of them, is fixed, bounded or given a prior."""

    fixed: float | None = None
    lower: float | None = None
    upper: float | None = None
    prior: Prior | None = None

    def build(self) -> Parameter:
        """Return the treatment of a parameter that these keys describe."""
        return Parameter(
            **self.model_dump(exclude={"prior"}), prior=self.prior.build() if self.prior else None
        )


class Treatment(Bounds):
    """The bounds and prior of a single parameter, and where its search begins."""

    start: float | None = None


class Sampler(Settings):
    """The lengths and the tuning of posterior sampling."""

    chains: int = Field(default=4, ge=2, le=64)
    draws: int = Field(default=1000, ge=4, le=100_000)
    warmup: int = Field(default=500, ge=1, le=100_000)
    target_acceptance: float = Field(default=0.9, gt=0, lt=1)


class Productivity(NamedTuple):
    """What sets a model's MSY: its name in a sentence, and the key that bounds it."""

    name: str
    key: str


class EstimatorSettings(Settings):
    """One model's table. Each field is a key in a study file, in `[assessment]` and for `--set`.

    Attributes:
        estimator: The class that it builds.
        dynamics: "instantaneous" or "discrete", if it has those of an operating model. Reports
            then compare its timing of density dependence with the truth's.
        runs_operating_model: It fits those dynamics by their own equations, and not by others that
            approximate them.
        has_aic: Whether AIC can choose between its forms.
        productivity: What sets its MSY, for messages.
        form_keys: The keys that choose among those forms.
        search_keys: The keys that change how it searches, and not what it minimises.
        unshared_defaults: Keys whose defaults another model would take for a user's choice. A
            fit's saved stock has them only if the user gave them.
        defaults_key: Names a table of a stock's `[assessment]` that only its `defaults` read.
    """

    estimator: ClassVar[type[Estimator]]
    dynamics: ClassVar[str | None] = None
    runs_operating_model: ClassVar[bool] = False
    has_aic: ClassVar[bool] = False
    productivity: ClassVar[Productivity] = Productivity(
        "the stock-recruit curve", "unfished_recruits"
    )
    form_keys: ClassVar[tuple[str, ...]] = ("model", "density_dependence")
    search_keys: ClassVar[tuple[str, ...]] = ("standard_errors", "restarts")
    unshared_defaults: ClassVar[tuple[str, ...]] = ()
    defaults_key: ClassVar[str | None] = None

    model: str
    stock: str | None = None
    standard_errors: bool = False
    restarts: Literal["sample", "all", "none"] | None = None

    def arguments(self) -> dict[str, Any]:
        """Return the model's own keys, as arguments of its `estimator`."""
        return {
            key: value.build() if hasattr(value, "build") else value
            for key, value in self
            if key not in (*EstimatorSettings.model_fields, "posterior")
        }

    def build(self, stock: Stock) -> Estimator:
        """Return the estimator of this stock that these keys describe."""
        kind: Callable[..., Estimator] = self.estimator
        return kind(stock, **self.arguments())

    @classmethod
    def method_label(cls, saved: Mapping[str, object]) -> str:
        """Return what reports call its way of fitting, given the settings `saved` with results."""
        return "posterior median" if saved.get("posterior") else "joint mode"

    @classmethod
    def has_recruitment_sd_parameter(cls, saved: Mapping[str, object]) -> bool:
        """Return whether the sd of recruitment is one of its parameters, with these settings."""
        return False

    def idle(self, data: Observations | Monitoring) -> Reasons:
        """Return, by dotted key, why each setting would change nothing with these data."""
        return fixed_reasons(dict(self))

    def unfitted(self, data: SeriesSource, fleets: Sequence[str]) -> Reasons:
        """Return the reason for each series that it passes over, by its key in `[observation]`."""
        return {}

    def assumed(self) -> Assumed:
        """Return what these settings take as known, which a study compares with its truth."""
        return Assumed()

    def continuing(self, years: range) -> Self:
        """Return these settings for a stock that goes on into a closed loop's `years`."""
        return self

    # For a real stock.

    @classmethod
    def translated(cls, table: Mapping[str, Any], curve: object) -> dict[str, Any]:
        """Return a table with another model's keys turned into its own, where it has equivalents.

        `curve` is the name of the stock-recruit curve that the user chose, if any.
        """
        return dict(table)

    @classmethod
    def defaults(cls, data: StockData, given: dict[str, Any]) -> dict[str, Any]:
        """Return values that suit these data, for keys that the user may not have `given`."""
        return {}

    @classmethod
    def overridden(cls, data: StockData, given: dict[str, Any]) -> Reasons:
        """Return, by key, why a setting is ignored: the data or another key take its place."""
        return {}

    def posterior_sampler(self) -> Sampler | None:
        """Return how to sample the posterior, or None if its intervals are not to come from one."""
        return None

    def build_for(self, data: StockData) -> Estimator:
        """Return the estimator of a real stock, with any of its further tables that it can use."""
        return self.build(data.stock)

    def tuned(self, estimator: Estimator, observations: Observations) -> Estimator:
        """Return the estimator with anything that a preliminary fit to these data must measure."""
        return estimator

    def carried_from(self, known: Conditioned) -> dict[str, Any]:
        """Return keys that fix, in studies of a fitted stock, what `tuned` let its fit estimate.

        A value of None removes that key.

        Args:
            known: The operating model that the fit gave.
        """
        return {}

    def for_simulated_data(self) -> dict[str, Any]:
        """Return keys to change when refitting to simulated data. A value of None removes one."""
        return {}

    def for_catch_error(self, catch_sd: float) -> dict[str, float]:
        """Return any keys that tell the model the log-scale sd of the catches a study simulates."""
        return {}

    def prepared(self, data: StockData) -> StockData:
        """Return the data as the estimator is to see them, warning of anything passed over."""
        return data

    def doubts(self, data: StockData) -> list[str]:
        """Return each reason why a fit to the data as read can give no status and no advice."""
        return []


def fixed_reasons(settings: Mapping[str, object]) -> Reasons:
    """Return, by dotted key, why the start and bounds of each fixed parameter have no effect."""
    return {
        f"{name}.{key}": "it is fixed"
        for name, setting in settings.items()
        if isinstance(setting, Treatment) and setting.fixed is not None
        for key in ("start", "lower", "upper")
    }


def curve_parameters(
    unfished_recruits: Bounds | None, compensation_ratio: Bounds | None, curve: str | None
) -> dict[str, Bounds]:
    """Return the treatments that are given of R0 and, unless recruitment is constant, of CR."""
    tables = {"R0": unfished_recruits, "CR": None if curve == "constant" else compensation_ratio}
    return {name: table for name, table in tables.items() if table is not None}


def strength_parameters(density_dependence: Mapping[str, Bounds]) -> dict[str, Bounds]:
    """Return the treatment of each density-dependent M not fixed at zero, by a name like "Md0"."""
    return {f"Md{age}": table for age, table in density_dependence.items() if table.fixed != 0}


def unlisted_indices(data: SeriesSource, listed: Sequence[str] | None) -> Reasons:
    """Return the reason for each index that an estimator's list of those to fit leaves out."""
    return {
        f"indices.{index.survey}": "the estimator's `indices` leave it out"
        for index in data.indices
        if listed is not None and index.survey not in listed
    }


def has_own_sd(index: Index | IndexSampling) -> bool:
    """Return whether an index comes with its errors, or its sampling will give one that does."""
    return index.known_sd if isinstance(index, IndexSampling) else index.sd is not None


def warned(data: StockData, sentences: Sequence[str]) -> StockData:
    """Return the data with these sentences added to their warnings."""
    return dataclasses.replace(data, warnings=tuple(dict.fromkeys([*data.warnings, *sentences])))


def unknown_selectivity(data: StockData) -> list[str]:
    """Return the fleets and surveys that have ages, and the same selectivity at every age."""
    return [
        ages.source
        for ages in data.compositions
        if np.ptp(data.stock.gear(ages.source).selectivity) == 0
    ]


def guessed_selectivity(data: StockData) -> set[str]:
    """Return the fleets and surveys whose selectivity in the stock is only a starting guess.

    A stock with an operating model holds that model's estimates, even where a refit would estimate
    them again.
    """
    keys = ("selectivity", "selectivity_of_fleet") if data.conditioned is None else ()
    estimated = (data.assessment.get(key, {}) for key in keys)
    return set(unknown_selectivity(data)).union(*estimated)


def check_known_selectivity(data: StockData, model: str) -> None:
    """Refuse an index without ages whose selectivity is a guess, for a model that goes by age."""
    unaged = {index.survey for index in data.indices} - {ages.source for ages in data.compositions}
    if guessed := sorted(guessed_selectivity(data) & unaged):
        raise InputError(
            f"{model} takes the selectivity of an index without ages as known, but [assessment] "
            f"leaves that of {listing([*map(repr, guessed)])} to be estimated. Give it as the "
            "survey's selectivity and remove that setting, or use the conventional model"
        )
