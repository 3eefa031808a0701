"""The settings of one scenario. `docs/reference/study-files.md` describes each."""

import abc
from typing import Annotated, Any, ClassVar, Literal, Protocol, Self

from pydantic import Field, field_validator, model_validator

from experiments.own_code.functions import OwnFunction
from experiments.stocks.at_age_tables import AtAge
from experiments.studies.limits import MOST_REPLICATES, CalendarYear
from operating_models import (
    ConditionedModel,
    DiscreteModel,
    InputError,
    InstantaneousModel,
    OperatingModel,
    Simulator,
)
from operating_models.dynamics.custom import CustomModel
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY
from operating_models.dynamics.recruitment import CURVES
from operating_models.readers.files.settings import (
    Distinct,
    NonNegative,
    Positive,
    Reasons,
    Settings,
    within,
)
from operating_models.readers.folder.schema import Age
from operating_models.readers.shared_tables import Recruitment, Span, variation_reasons
from operating_models.stock import span

_Age = Annotated[int, Field(ge=0, le=9999)]


class TruthSources(Protocol):
    """Where a truth finds the files that it names. A study's `Inputs` is one."""

    def model_function(self, text: str) -> OwnFunction:
        """Return the user's function that `"file.py:name"` names."""

    def conditioned(
        self, source: str, truth: "ConditionedTruth", forecast: bool = True
    ) -> ConditionedModel:
        """Return the operating model from a stock's assessment."""


class Truth(Settings):
    """The keys of every operating model whose parameters a study gives itself.

    Each subclass builds its own kind of model, so that no study need ask which it has.

    Attributes:
        dynamics: "instantaneous" or "discrete". Reports compare it with the estimator's.
        is_conditioned: Whether the model and its history come from an assessment.
    """

    dynamics: ClassVar[str] = "instantaneous"
    is_conditioned: ClassVar[bool] = False

    model: str
    unfished_recruits: Positive
    compensation_ratio: float | None = Field(default=None, gt=1)
    steepness: float | None = Field(default=None, gt=0.2, le=1)
    recruitment: Recruitment
    condition_on: Literal["fishing_mortality", "catch"] = "fishing_mortality"
    max_fishing_mortality: Positive = MAX_FISHING_MORTALITY
    allow_collapse: bool | None = None

    @property
    def shares_f(self) -> bool:
        """Whether all replicates have one history of F, in place of one history of catch."""
        return self.condition_on == "fishing_mortality"

    @abc.abstractmethod
    def build(self, inputs: TruthSources) -> OperatingModel:
        """Return the operating model that these keys describe."""

    def assessed(
        self, stock: str, inputs: TruthSources, forecast: bool = True
    ) -> ConditionedModel | None:
        """Return None, since this truth does not come from an assessment of the stock."""
        return None

    def idle(self, follows_history: bool = False) -> Reasons:
        """Return, by dotted key, why each of its settings would change nothing.

        Args:
            follows_history: Recruitment goes on from an estimated deviation, so its autocorrelation
                matters even with an sd of 0.
        """
        return within("recruitment", variation_reasons(self.recruitment, follows_history))

    def described(self, simulator: Simulator) -> dict[str, Any]:
        """Return its settings as the results store them."""
        return self.model_dump()


class ConventionalTruth(Truth):
    """Instantaneous dynamics. The curve and M can be a user's, as `"file.py:function"`."""

    curve: str = "beverton-holt"
    curve_parameters: dict[str, Any] | None = None
    natural_mortality: str | None = None
    mortality_parameters: dict[str, Any] | None = None

    @field_validator("curve")
    @classmethod
    def _is_known(cls, curve: str) -> str:
        if ":" not in curve and curve not in CURVES:
            raise ValueError(f'must be {", ".join(map(repr, CURVES))} or "file.py:function"')
        return curve

    @property
    def _strengths(self) -> dict[int, float]:
        """Density-dependent mortality (Md) by age, of which the conventional model has none."""
        return {}

    def build(self, inputs: TruthSources) -> OperatingModel:
        is_own_curve = ":" in self.curve
        if not (
            is_own_curve
            or self.curve_parameters
            or self.natural_mortality
            or self.mortality_parameters
        ):
            return InstantaneousModel(
                self.unfished_recruits,
                self.compensation_ratio,
                steepness=self.steepness,
                density_dependence=self._strengths,
                curve=self.curve,
            )
        mortality = self.natural_mortality
        return CustomModel(
            self.unfished_recruits,
            self.compensation_ratio,
            steepness=self.steepness,
            density_dependence=self._strengths,
            curve=inputs.model_function(self.curve) if is_own_curve else self.curve,
            curve_parameters=self.curve_parameters,
            natural_mortality=inputs.model_function(mortality) if mortality else None,
            mortality_parameters=self.mortality_parameters,
        )

    def idle(self, follows_history: bool = False) -> Reasons:
        reasons = super().idle(follows_history)
        if self.curve == "constant":
            reasons |= dict.fromkeys(("steepness", "compensation_ratio"), "recruitment is constant")
        return reasons


class FittedCurve(Settings):
    """A stock-recruit curve to be fitted to an assessment's SSB and recruits in some `years`."""

    name: Literal["segmented", "ricker", "beverton-holt", "constant"]
    years: Span | None = None
    break_ssb: Positive | None = None


class ConditionedTruth(Settings):
    """A truth from an assessment: the stock's `[operating_model]`, or another program's tables.

    Attributes:
        draws: The file of parameter draws. True requires those of the stock's fit, False uses none,
            and None uses them if they are there and suit it.
        at_age: Another program's numbers and F at age, in place of the `[operating_model]`.
        fitted_curve: A stock-recruit curve to fit to the assessment's SSB and recruits.
    """

    dynamics: ClassVar[str] = "instantaneous"  # unless `described` stores `discrete = true`
    is_conditioned: ClassVar[bool] = True
    shares_f: ClassVar[bool] = False  # it has its assessment's F already
    allow_collapse: ClassVar[bool] = False

    model: str
    draws: str | bool | None = None
    at_age: AtAge | None = None
    fitted_curve: FittedCurve | None = None
    recruitment: Recruitment | None = None
    max_fishing_mortality: Positive = MAX_FISHING_MORTALITY

    def assessed(self, stock: str, inputs: TruthSources, forecast: bool = True) -> ConditionedModel:
        """Return the operating model from the stock's assessment, with any `forecast` of it."""
        return inputs.conditioned(stock, self, forecast)

    def build(self, inputs: TruthSources) -> OperatingModel:
        """Refuse, since these keys have no parameters. The model is in what `assessed` returns."""
        raise InputError("a conditioned truth has the model of its own assessment")

    def idle(self, follows_history: bool = False) -> Reasons:
        """Return, by dotted key, why each setting would change nothing, as `Truth.idle` does."""
        return within("recruitment", variation_reasons(self.recruitment, follows_history))

    def described(self, simulator: Simulator) -> dict[str, Any]:
        """Return its settings as the results store them, with what reports need of its model."""
        settings, model_keys = self.model_dump(), simulator.model.settings()
        if simulator.model.fishes_in_pulses:
            settings["discrete"] = True
            settings["density_dependence_age"] = model_keys.get("density_dependence_age", 0)
        else:
            settings["density_dependence"] = model_keys.get("density_dependence", {})
        if self.recruitment is not None:
            settings["recruitment"] |= {
                "autocorrelation": float(simulator.recruitment.autocorrelation),
                "bias_correction": simulator.recruitment.bias_correction,
            }
        if self.draws is None and self.at_age is None and simulator.alternatives is not None:
            settings["draws"] = True
        return settings


class DensityDependentTruth(ConventionalTruth):
    """Instantaneous dynamics, in which M at some ages rises with the numbers at that age."""

    density_dependence: dict[Age, NonNegative] = Field(min_length=1)

    @property
    def _strengths(self) -> dict[int, float]:
        return {int(age): strength for age, strength in self.density_dependence.items()}


class DiscreteTruth(Truth):
    """Dynamics in which fleets fish in pulses, and density dependence acts on entering one age."""

    dynamics: ClassVar[str] = "discrete"

    density_dependence_age: int | None = None

    def build(self, inputs: TruthSources) -> OperatingModel:
        return DiscreteModel(
            self.unfished_recruits,
            self.compensation_ratio,
            steepness=self.steepness,
            density_dependence_age=self.density_dependence_age,
        )


# A checked `[truth]` table. Both classes answer the same questions.
TruthSettings = Truth | ConditionedTruth


class _Series(Settings):
    """Something that lasts from a first to a last calendar year."""

    first_year: CalendarYear | None = None
    last_year: CalendarYear | None = None

    def between(self, years: range) -> range:
        """Return its span of years, which by default reaches each end of the stock's `years`."""
        return ends_or(self.first_year, self.last_year, years)


class SampledSeries(_Series):
    """A series of data: the years that it has, and `every` so many years in a loop's future.

    A list of errors has one for each of `years`, or else for each year from first to last.
    """

    years: Annotated[list[int], Field(min_length=1), Distinct] | None = None
    every: int | None = Field(default=None, ge=0, le=1000)


class IndexSeries(SampledSeries):
    """A survey's index, with the sd of its log. With `known_sd` the estimator is told that."""

    sd: NonNegative | list[NonNegative]
    known_sd: bool | None = None
    catchability: Positive = 1.0


class AgeSeries(SampledSeries):
    """Age compositions, with logistic errors (`variance`, `sd`) or a `sample_size`."""

    first_age: _Age | None = None
    last_age: _Age | None = None
    variance: NonNegative | None = None
    sd: NonNegative | list[NonNegative] | None = None
    sample_size: Positive | list[Positive] | None = None


class DiscardSeries(SampledSeries):
    """A fleet's discards. In a year with a sample size of zero they are weighed, but not aged."""

    sd: NonNegative | list[NonNegative]
    sample_size: Positive | list[NonNegative] | None = None


class OutsideFSeries(_Series):
    """Estimates of F at one age from outside the assessment, as from tagging."""

    age: int
    sd: Positive


class Observation(Settings):
    """The `[observation]` table: every series that is sampled, by its survey or fleet."""

    indices: dict[str, IndexSeries] = Field(default_factory=dict)
    ages: dict[str, AgeSeries] = Field(default_factory=dict)
    discards: dict[str, DiscardSeries] = Field(default_factory=dict)
    outside_f: OutsideFSeries | None = None
    catch_sd: NonNegative = 0.0
    draws_per_history: int = Field(default=1, ge=1, le=MOST_REPLICATES)

    @model_validator(mode="after")
    def _has_data(self) -> Self:
        if not (self.indices or self.ages or self.outside_f):
            raise ValueError("needs indices, ages or outside_f: catches alone cannot size a stock")
        return self


class EffortChange(_Series):
    """A multiplier on one fleet's past F in some years."""

    multiplier: NonNegative


class StockChanges(Settings):
    """Other selectivity at age, added surveys and other past effort, by the gear's name."""

    selectivity: dict[str, list[NonNegative]] = Field(default_factory=dict)
    surveys: dict[str, list[NonNegative]] = Field(default_factory=dict)
    effort: dict[str, EffortChange] = Field(default_factory=dict)


class ReferencePointSettings(Settings):
    """The bycatch Fs at which MSY is found, and the share of BMSY that is overfished."""

    bycatch_f: Annotated[list[NonNegative], Distinct] = Field(
        default=[0.0], min_length=1, max_length=100
    )
    overfished_below: Positive = 1.0


class ProjectionSettings(Settings):
    """A projection at multiples of the last directed catch and of the last bycatch F."""

    years: int = Field(default=50, ge=1, le=1000)
    catch_multiplier: NonNegative = 1.0
    bycatch_multiplier: NonNegative = 0.0
    catch_in_numbers: bool = False


class ReportSettings(Settings):
    """The main quantities of a study, and the series to keep for every replicate."""

    quantities: list[str] = Field(default=["ssb_final", "depletion", "msy"], min_length=1)
    series: list[Literal["ssb", "directed_f"]] = Field(default_factory=list)


class ScenarioFile(Settings):
    """One scenario's tables. `truth` and `estimator` are checked later, by their models."""

    description: str = ""
    control: str | None = None
    stock: str
    stock_changes: StockChanges = StockChanges()
    truth: dict[str, Any]
    observation: Observation
    estimator: dict[str, Any]
    reference_points: ReferencePointSettings = ReferencePointSettings()
    projection: ProjectionSettings = ProjectionSettings()
    report: ReportSettings = ReportSettings()


TRUTHS: dict[str, type[TruthSettings]] = {
    "conventional": ConventionalTruth,
    "density-dependent": DensityDependentTruth,
    "discrete": DiscreteTruth,
    "conditioned": ConditionedTruth,
}


def ends_or(first: int | None, last: int | None, whole: range) -> range:
    """Return the span from `first` to `last`. An end that is None is that of the `whole`."""
    return range(whole[0] if first is None else first, whole.stop if last is None else last + 1)


def years_of(name: str, ends: list[int] | None) -> range | None:
    """Return the years between two `ends`, both included, or None if none are given."""
    if ends is not None and ends[0] > ends[1]:
        raise InputError(f"{name}: must be a first year and then a last")
    if ends is not None and ends[1] - ends[0] > 9999:
        raise InputError(f"{name}: must be calendar years")
    return None if ends is None else range(ends[0], ends[1] + 1)


def check_mean_f_ages(given: list[int] | None, ages: range) -> None:
    """Refuse a span that is reversed, or outside the stock's `ages`."""
    if given and not ages[0] <= given[0] <= given[1] <= ages[-1]:
        raise InputError(f"mean_f_ages must be a first and a last age within {span(ages)}")
