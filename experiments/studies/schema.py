"""The settings of one scenario. `docs/reference/study-files.md` describes each."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from experiments.stocks.at_age_tables import AtAge
from experiments.studies.limits import MOST_REPLICATES, CalendarYear
from operating_models import InputError
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY
from operating_models.dynamics.recruitment import CURVES
from operating_models.readers.files.settings import Distinct, NonNegative, Positive, Settings
from operating_models.readers.folder.schema import Age
from operating_models.readers.shared_tables import Recruitment, Span
from operating_models.stock import span

_Age = Annotated[int, Field(ge=0, le=9999)]


class Truth(Settings):
    """What all operating models share."""

    model: str
    unfished_recruits: Positive
    compensation_ratio: float | None = Field(default=None, gt=1)
    steepness: float | None = Field(default=None, gt=0.2, le=1)
    recruitment: Recruitment
    condition_on: Literal["fishing_mortality", "catch"] = "fishing_mortality"
    max_fishing_mortality: Positive = MAX_FISHING_MORTALITY
    allow_collapse: bool | None = None


class ConventionalTruth(Truth):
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


class FittedCurve(Settings):
    name: Literal["segmented", "ricker", "beverton-holt", "constant"]
    years: Span | None = None
    break_ssb: Positive | None = None


class ConditionedTruth(Settings):
    """The stock's own `[operating_model]`, or another program's numbers and F `at_age`."""

    model: str
    draws: str | bool | None = None
    at_age: AtAge | None = None
    fitted_curve: FittedCurve | None = None
    recruitment: Recruitment | None = None
    max_fishing_mortality: Positive = MAX_FISHING_MORTALITY


class DensityDependentTruth(ConventionalTruth):
    density_dependence: dict[Age, NonNegative] = Field(min_length=1)


class DiscreteTruth(Truth):
    density_dependence_age: int | None = None


class _Series(Settings):
    first_year: CalendarYear | None = None
    last_year: CalendarYear | None = None

    def between(self, years: range) -> range:
        """Its own span, which by default reaches each end of the stock's `years`."""
        return ends_or(self.first_year, self.last_year, years)


class SampledSeries(_Series):
    """A list of errors has one for each of `years`, or else for each year from first to last."""

    years: Annotated[list[int], Field(min_length=1), Distinct] | None = None
    every: int | None = Field(default=None, ge=0, le=1000)


class IndexSeries(SampledSeries):
    sd: NonNegative | list[NonNegative]
    known_sd: bool | None = None
    catchability: Positive = 1.0


class AgeSeries(SampledSeries):
    first_age: _Age | None = None
    last_age: _Age | None = None
    variance: NonNegative | None = None
    sd: NonNegative | list[NonNegative] | None = None
    sample_size: Positive | list[Positive] | None = None


class DiscardSeries(SampledSeries):
    """A sample size of zero marks a year in which the discards are weighed but not aged."""

    sd: NonNegative | list[NonNegative]
    sample_size: Positive | list[NonNegative] | None = None


class OutsideFSeries(_Series):
    age: int
    sd: Positive


class Observation(Settings):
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


class Effort(_Series):
    multiplier: NonNegative


class StockChanges(Settings):
    selectivity: dict[str, list[NonNegative]] = Field(default_factory=dict)
    surveys: dict[str, list[NonNegative]] = Field(default_factory=dict)
    effort: dict[str, Effort] = Field(default_factory=dict)


class ReferencePoints(Settings):
    bycatch_f: Annotated[list[NonNegative], Distinct] = Field(
        default=[0.0], min_length=1, max_length=100
    )
    overfished_below: Positive = 1.0


class Projection(Settings):
    years: int = Field(default=50, ge=1, le=1000)
    catch_multiplier: NonNegative = 1.0
    bycatch_multiplier: NonNegative = 0.0
    catch_in_numbers: bool = False


class Report(Settings):
    quantities: list[str] = Field(default=["ssb_final", "depletion", "msy"], min_length=1)
    series: list[Literal["ssb", "directed_f"]] = Field(default_factory=list)


class ScenarioFile(Settings):
    """`truth` and `estimator` are checked afterwards, each against the schema of its model."""

    description: str = ""
    control: str | None = None
    stock: str
    stock_changes: StockChanges = StockChanges()
    truth: dict[str, Any]
    observation: Observation
    estimator: dict[str, Any]
    reference_points: ReferencePoints = ReferencePoints()
    projection: Projection = Projection()
    report: Report = Report()


TRUTHS: dict[str, type[Settings]] = {
    "conventional": ConventionalTruth,
    "density-dependent": DensityDependentTruth,
    "discrete": DiscreteTruth,
    "conditioned": ConditionedTruth,
}


def ends_or(first: int | None, last: int | None, whole: range) -> range:
    """From `first` to `last`, or where either is None from that end of the `whole`."""
    return range(whole[0] if first is None else first, whole.stop if last is None else last + 1)


def years_of(name: str, ends: list[int] | None) -> range | None:
    """From a first and a last year, if they are given."""
    if ends is not None and ends[0] > ends[1]:
        raise InputError(f"{name}: must be a first year and then a last")
    if ends is not None and ends[1] - ends[0] > 9999:
        raise InputError(f"{name}: must be calendar years")
    return None if ends is None else range(ends[0], ends[1] + 1)


def check_mean_f_ages(given: list[int] | None, ages: range) -> None:
    """Refuse a span that is reversed, or outside the stock's `ages`."""
    if given and not ages[0] <= given[0] <= given[1] <= ages[-1]:
        raise InputError(f"mean_f_ages must be a first and a last age within {span(ages)}")
