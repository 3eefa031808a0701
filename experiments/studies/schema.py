"""The settings of one scenario. `docs/study-files.md` describes each."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from operating_models import InputError
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY
from operating_models.readers.schema import Age
from operating_models.readers.settings import Distinct, NonNegative, Positive, Settings
from operating_models.stock import span

Curve = Literal["beverton-holt", "ricker", "constant"]
Span = Annotated[list[int], Field(min_length=2, max_length=2)]


class Recruitment(Settings):
    sd: NonNegative
    autocorrelation: float = Field(default=0.0, gt=-1, lt=1)
    bias_correction: bool = True


class Truth(Settings):
    """What all operating models share."""

    model: str
    unfished_recruits: Positive
    compensation_ratio: float | None = Field(default=None, gt=1)
    steepness: float | None = Field(default=None, gt=0.2, le=1)
    recruitment: Recruitment
    condition_on: Literal["fishing_mortality", "catch"] = "fishing_mortality"
    max_fishing_mortality: Positive = MAX_FISHING_MORTALITY


class ConventionalTruth(Truth):
    curve: Curve = "beverton-holt"


class ConditionedTruth(Settings):
    """The stock's own `[operating_model]`."""

    model: str
    draws: str | None = None
    recruitment: Recruitment | None = None
    max_fishing_mortality: Positive = MAX_FISHING_MORTALITY


class DensityDependentTruth(ConventionalTruth):
    density_dependence: dict[Age, NonNegative] = Field(min_length=1)


class DiscreteTruth(Truth):
    density_dependence_age: int | None = None


class _Series(Settings):
    first_year: int | None = None
    last_year: int | None = None


class SampledSeries(_Series):
    """A list of errors has one for each of `years`, or else for each year from first to last."""

    years: Annotated[list[int], Field(min_length=1), Distinct] | None = None
    every: int | None = Field(default=None, ge=0)


class IndexSeries(SampledSeries):
    sd: NonNegative | list[NonNegative]
    known_sd: bool | None = None


class AgeSeries(SampledSeries):
    first_age: int | None = None
    last_age: int | None = None
    variance: NonNegative | None = None
    sample_size: Positive | list[Positive] | None = None


class OutsideFSeries(_Series):
    age: int
    sd: Positive


class Observation(Settings):
    indices: dict[str, IndexSeries] = Field(default_factory=dict)
    ages: dict[str, AgeSeries] = Field(default_factory=dict)
    outside_f: OutsideFSeries | None = None
    catch_sd: NonNegative = 0.0
    draws_per_history: int = Field(default=1, ge=1)

    @model_validator(mode="after")
    def _has_data(self) -> Self:
        if not (self.indices or self.ages or self.outside_f):
            raise ValueError("needs indices, ages or outside_f: catches alone cannot size a stock")
        return self


class Prior(Settings):
    median: Positive | None = None
    mean: float | None = None
    sd: Positive

    @model_validator(mode="after")
    def _has_centre(self) -> Self:
        if (self.median is None) == (self.mean is None):
            raise ValueError("give median for a lognormal prior, or mean for a normal one")
        return self


class Bounds(Settings):
    fixed: float | None = None
    lower: float | None = None
    upper: float | None = None
    prior: Prior | None = None


class Treatment(Bounds):
    start: float | None = None


class Ramp(Settings):
    last_without: float
    first_full: float
    last_full: float
    first_without: float
    largest: float = 1.0


class SelectivityBlock(Settings):
    form: Literal["logistic", "dome", "by_age"]
    years: list[Span] | None = None
    parameters: dict[str, Treatment] = Field(default_factory=dict)
    flat_from: int | None = None


def _as_blocks(value: Any) -> Any:
    """A form's name stands for one block of that form, and so does one table."""
    value = {"form": value} if isinstance(value, str) else value
    return [value] if isinstance(value, dict) else value


class Sampler(Settings):
    chains: int = Field(default=4, ge=2)
    draws: int = Field(default=1000, ge=4)
    warmup: int = Field(default=500, ge=1)
    target_acceptance: float = Field(default=0.9, gt=0, lt=1)


class Estimator(Settings):
    """What all estimators share."""

    model: str
    stock: str | None = None
    standard_errors: bool = False
    restarts: Literal["sample", "all", "none"] | None = None


class CatchAtAgeEstimator(Estimator):
    unfished_recruits: Treatment = Treatment()
    compensation_ratio: Treatment = Treatment()
    curve: Curve = "beverton-holt"
    initial_state: Literal["unfished", "equilibrium", "estimated"] = "unfished"
    initial_sd: Positive = 1.0
    selectivity: dict[str, Annotated[list[SelectivityBlock], BeforeValidator(_as_blocks)]] = Field(
        default_factory=dict
    )
    selectivity_of_fleet: dict[str, str] = Field(default_factory=dict)
    composition_likelihood: Literal["logistic", "multinomial", "dirichlet-multinomial"] | None = (
        None
    )
    method: Literal["mode", "laplace"] = "mode"
    recruitment: Recruitment
    recruitment_sd: Treatment | None = None
    recruitment_deviations: Bounds | None = None
    fishing_mortality: dict[str, Bounds] = Field(default_factory=dict)
    max_fishing_mortality: Positive | None = None
    bias_ramp: Ramp | None = None
    unfished_numbers: dict[Age, Prior] = Field(default_factory=dict)
    index_variance: Literal["pooled", "separate", "fixed"] = "pooled"
    index_sd: Positive = 0.3
    composition_variance: Positive | None = None
    catch_sd: Positive = 0.02
    optimiser: Literal["preconditioned-lbfgs", "jaxopt-lbfgsb"] = "preconditioned-lbfgs"
    gradient_tolerance: Positive = 1e-3
    max_evaluations: int = Field(default=2000, ge=1)
    pilots: int = Field(default=8, ge=0)
    posterior: Sampler | None = None

    @model_validator(mode="after")
    def _one_way_to_integrate(self) -> Self:
        if self.posterior and self.method == "laplace":
            raise ValueError("posterior sampling integrates everything itself: use method 'mode'")
        return self


class DensityDependentEstimator(CatchAtAgeEstimator):
    density_dependence: dict[Age, Treatment] = Field(min_length=1)


class StockReductionEstimator(Estimator):
    steepness: float = Field(gt=0.2, le=1)
    density_dependence_age: int | None = None
    unfished_recruits: Treatment = Treatment()
    indices: list[str] | None = None
    index_sd: Positive = 0.6
    max_harvest_rate: float = Field(default=0.99, gt=0, lt=1)


class VpaEstimator(Estimator):
    standard_errors: Literal[False] = False
    f_ratio: Positive = 1.0
    linked_years: int = Field(default=3, ge=1)
    link_sd: Positive = 0.4
    oldest_age: Literal["linked", "mean", "pooled"] = "linked"
    reference_ages: list[int] = Field(default_factory=list)
    plus_group: Literal["ratio", "forward"] = "ratio"
    unfished_recruits: Treatment = Treatment()
    compensation_ratio: Treatment = Treatment()
    unreliable_years: int = Field(default=3, ge=0)


class ReferencePoints(Settings):
    bycatch_f: Annotated[list[NonNegative], Distinct] = Field(default=[0.0], min_length=1)
    overfished_below: Positive = 1.0


class Projection(Settings):
    years: int = Field(default=50, ge=1, le=1000)
    catch_multiplier: NonNegative = 1.0
    bycatch_multiplier: NonNegative = 0.0


class Report(Settings):
    quantities: list[str] = Field(default=["ssb_final", "depletion", "msy"], min_length=1)
    series: list[Literal["ssb", "directed_f"]] = Field(default_factory=list)


class ScenarioFile(Settings):
    """`truth` and `estimator` are checked afterwards, each against the schema of its model."""

    description: str = ""
    stock: str
    truth: dict[str, Any]
    observation: Observation
    estimator: dict[str, Any]
    reference_points: ReferencePoints = ReferencePoints()
    projection: Projection = Projection()
    report: Report = Report()


MODELS: dict[str, dict[str, type[Settings]]] = {
    "truth": {
        "conventional": ConventionalTruth,
        "density-dependent": DensityDependentTruth,
        "discrete": DiscreteTruth,
        "conditioned": ConditionedTruth,
    },
    "estimator": {
        "conventional": CatchAtAgeEstimator,
        "density-dependent": DensityDependentEstimator,
        "sra": StockReductionEstimator,
        "vpa": VpaEstimator,
    },
}


def check_mean_f_ages(given: list[int] | None, ages: range) -> None:
    """Refuse a span that is reversed, or outside the stock's `ages`."""
    if given and not ages[0] <= given[0] <= given[1] <= ages[-1]:
        raise InputError(f"mean_f_ages must be a first and a last age within {span(ages)}")
