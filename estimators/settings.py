"""What the `[estimator]` tables of all models share, and how each model answers for its own."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from estimators.interface import Estimator
from estimators.parameters import LogNormal, Normal, Parameter
from operating_models import Conditioned, InputError, Observations, Stock, StockData
from operating_models.checks import listing
from operating_models.readers.files.settings import Positive, Reasons, Settings

# A steepness of 0.75, with 95% of the prior between 0.3 and 0.96.
USUAL_COMPENSATION = {"prior": {"median": 12.0, "sd": 1.0}}
USUAL_SRA_SD = 0.6  # of an index, as in McAllister (2005)


class Prior(Settings):
    median: Positive | None = None
    mean: float | None = None
    sd: Positive

    @model_validator(mode="after")
    def _has_centre(self) -> Self:
        if (self.median is None) == (self.mean is None):
            raise ValueError("give median for a lognormal prior, or mean for a normal one")
        return self

    def build(self) -> LogNormal | Normal:
        """The prior that it describes."""
        return (
            Normal(self.mean, self.sd) if self.median is None else LogNormal(self.median, self.sd)
        )


class Bounds(Settings):
    fixed: float | None = None
    lower: float | None = None
    upper: float | None = None
    prior: Prior | None = None

    def build(self) -> Parameter:
        """The treatment that it describes."""
        return Parameter(
            **self.model_dump(exclude={"prior"}), prior=self.prior.build() if self.prior else None
        )


class Treatment(Bounds):
    start: float | None = None


class Sampler(Settings):
    chains: int = Field(default=4, ge=2, le=64)
    draws: int = Field(default=1000, ge=4, le=100_000)
    warmup: int = Field(default=500, ge=1, le=100_000)
    target_acceptance: float = Field(default=0.9, gt=0, lt=1)


class EstimatorSettings(Settings):
    """One model's table. Each field is a key in a study file, in `[assessment]` and for `--set`.

    Attributes:
        estimator: The class that it builds.
        dynamics: "instantaneous" or "discrete", if it has those of an operating model. Reports
            then compare its timing of density dependence with the truth's.
        has_aic: Whether AIC can choose between its forms.
        defaults_key: Names a table of a stock's `[assessment]` that only its `defaults` read.
    """

    estimator: ClassVar[type[Estimator]]
    dynamics: ClassVar[str | None] = None
    has_aic: ClassVar[bool] = False
    defaults_key: ClassVar[str | None] = None

    model: str
    stock: str | None = None
    standard_errors: bool = False
    restarts: Literal["sample", "all", "none"] | None = None

    def arguments(self) -> dict[str, Any]:
        """The model's own keys, as arguments of its `estimator`."""
        return {
            key: value.build() if hasattr(value, "build") else value
            for key, value in self
            if key not in (*EstimatorSettings.model_fields, "posterior")
        }

    def build(self, stock: Stock) -> Estimator:
        """The estimator that it describes."""
        kind: Any = self.estimator
        return kind(stock, **self.arguments())

    def idle(self, data: Any) -> Reasons:
        """Its settings that would change nothing, given `Observations` or their `Monitoring`."""
        return fixed_reasons(dict(self))

    def unfitted(self, data: Any, fleets: Sequence[str]) -> Reasons:
        """The series that it passes over, by their keys in `[observation]`."""
        return {}

    def continuing(self, years: range) -> Self:
        """These settings for a stock that goes on into a closed loop's `years`."""
        return self

    # For a real stock.

    @classmethod
    def defaults(cls, data: StockData, given: dict[str, Any]) -> dict[str, Any]:
        """Values that suit these data, for keys that the user may not have `given`."""
        return {}

    @classmethod
    def overridden(cls, data: StockData, given: dict[str, Any]) -> Reasons:
        """The keys whose place is taken by the data's own errors, or by another key."""
        return {}

    def build_for(self, data: StockData) -> Estimator:
        """As `build`, with any of the stock's further tables that it can use."""
        return self.build(data.stock)

    def tuned(self, estimator: Estimator, observations: Observations) -> Estimator:
        """What `build_for` made, with anything that has to be measured at a pilot fit."""
        return estimator

    def carried_from(self, known: Conditioned) -> dict[str, Any]:
        """Keys that hold what `tuned` let a fit find, for the refits of its studies."""
        return {}

    def for_simulated_data(self) -> dict[str, Any]:
        """Keys to change in the studies that a fit writes. None removes one."""
        return {}

    def prepared(self, data: StockData) -> StockData:
        """The data as the estimator is to see them, with a warning of anything passed over."""
        return data

    def doubts(self, data: StockData) -> list[str]:
        """Each reason why a fit to the data as they were read can give no status and no advice."""
        return []


def fixed_reasons(settings: Mapping[str, Any]) -> Reasons:
    """A parameter that is fixed has no use for a start or for bounds."""
    return {
        f"{name}.{key}": "it is fixed"
        for name, part in settings.items()
        if isinstance(part, Treatment) and part.fixed is not None
        for key in ("start", "lower", "upper")
    }


def unlisted_indices(data: Any, listed: Sequence[str] | None) -> Reasons:
    """For `unfitted`, where an estimator has a list of the indices to fit."""
    return {
        f"indices.{index.survey}": "the estimator's `indices` leave it out"
        for index in data.indices
        if listed is not None and index.survey not in listed
    }


def has_own_sd(index: Any) -> bool:
    """Whether an index comes with its errors, or its sampling will give one that does."""
    return getattr(index, "known_sd", index.sd is not None)


def warned(data: StockData, sentences: Sequence[str]) -> StockData:
    """With more warnings."""
    return dataclasses.replace(data, warnings=tuple(dict.fromkeys([*data.warnings, *sentences])))


def unknown_selectivity(data: StockData) -> list[str]:
    """The fleets and surveys that have ages, and the same selectivity at every age."""
    return [
        ages.source
        for ages in data.compositions
        if np.ptp(data.stock.gear(ages.source).selectivity) == 0
    ]


def guessed_selectivity(data: StockData) -> set[str]:
    """The fleets and surveys whose selectivity in the stock is only where a fit would start."""
    estimated = (data.assessment.get(key, {}) for key in ("selectivity", "selectivity_of_fleet"))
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
