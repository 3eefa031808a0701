"""The settings of a closed-loop study. `docs/reference/closed-loop.md` describes each."""

from typing import Annotated, Any, Literal

from pydantic import Field

from experiments.studies.limits import Name
from experiments.studies.schema import Observation, years_of
from mse import ResampledYears
from operating_models.readers.files.settings import NonNegative, Positive, Settings
from operating_models.readers.shared_tables import Recruitment, Span

_Share = Annotated[float, Field(gt=0, lt=1)]
_Tables = dict[Name, dict[str, Any]]


class Error(Settings):
    sd: NonNegative = 0.0
    autocorrelation: float = Field(default=0.0, gt=-1, lt=1)
    mean: NonNegative | list[NonNegative] = 1.0


class Resample(Settings):
    biology: Span | None = None
    selectivity: Span | None = None
    recruitment: Span | None = None
    smoothing: bool = True
    f_at_age: str | None = None

    def build(self) -> ResampledYears:
        """Return the resampling of the years that it spans."""
        return ResampledYears(
            biology=years_of("resample.biology", self.biology),
            selectivity=years_of("resample.selectivity", self.selectivity),
            recruitment=years_of("resample.recruitment", self.recruitment),
            smoothing=self.smoothing,
        )


class Correlation(Settings):
    correlation: float | list[list[float]]
    indices: list[str] | None = None


class Predation(Settings):
    table: str
    residual: Positive | list[Positive]


class Lengths(Settings):
    linf: Positive
    k: Positive
    t0: float = 0.0
    cv: Positive = 0.1
    sample_size: Positive = 2000
    first_capture: NonNegative | None = None


class Loop(Settings):
    blim: Positive | None = None
    mean_f_ages: Span | None = None
    max_mean_f: Positive | None = None
    recorded_data: bool = False
    resample: Resample | None = None
    correlated: dict[str, Correlation] | None = None
    predation: Predation | None = None
    lengths: Lengths | None = None
    sd_draws: str | None = None
    survival_bias_correction: bool | None = None
    survival_after_catch: bool | None = None
    implementation: Error | None = None
    bycatch_effort: Error | None = None
    recruitment: Recruitment | None = None
    survival_sd: NonNegative | list[NonNegative] | None = None
    catch_lag: int = 1
    index_lags: int | dict[str, int] = 1
    age_lags: int | dict[str, int] = 1
    initial_catch: NonNegative | None = None
    future: str | None = None
    fleet_pattern: dict[str, NonNegative] | None = None
    allocation: dict[str, float] | None = None
    sectors: dict[str, list[str]] | None = None


class World(Settings):
    """One operating model, after it has inherited the shared settings."""

    weight: NonNegative = 1.0
    own_benchmarks: bool = False
    stock: str
    truth: dict[str, Any]
    observation: Observation | None = None
    loop: Loop = Loop()


class Tune(Settings):
    bounds: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = Field(
        min_length=1
    )
    risk: Literal["risk1", "risk2", "risk3"] = "risk3"
    method: Literal["bisection", "gradient"] = "bisection"
    replicates: int = Field(default=500, ge=2, le=100_000)
    green: _Share | None = None
    period: str | None = None


class Steps(Settings):
    first: float
    last: float
    step: Positive


class Grid(Settings):
    values: dict[str, list[int] | list[float] | list[str] | Steps] = Field(min_length=1)
    risk: Literal["risk1", "risk2", "risk3"] = "risk3"
    period: str | None = None
    screen: str | None = None
    confirm: int = Field(default=12, ge=1)


class Forecast(Settings):
    intermediate: Literal["f", "tac"] = "f"
    biology_years: int = 3
    selectivity_years: int = 3
    recruits_since: int | None = None
    draws: int = 1


class Procedure(Settings):
    rule: dict[str, Any]
    estimator: str | None = None
    fallback: dict[str, Any] = Field(default_factory=lambda: {"name": "last-catch"})
    interval: int = 1
    management_lag: int = 0
    max_increase: float | None = None
    max_decrease: float = 1.0
    max_catch: float | None = None
    bycatch_multiplier: float = 1.0
    fail_on_bounds: bool = False
    forecast: Forecast | None = None
    tune: Tune | None = None
    grid: Grid | None = None


class OwnMetric(Settings):
    function: str
    caption: str
    is_share: bool = False


class Performance(Settings):
    limit: _Share = 0.2
    max_risk: _Share = 0.05
    first_year: int | None = None
    target: float | None = None
    rebuild_by: int | None = None
    short_years: int = 5
    long_years: int = 10
    periods: dict[Name, Span] | None = None
    metrics: dict[Name, OwnMetric] = Field(default_factory=dict)
    regret: str = "safe_yield"
    contrasts: list[Annotated[list[str], Field(min_length=2, max_length=2)]] = Field(
        default_factory=list
    )


class Report(Settings):
    series: list[str] = Field(default_factory=list)


class File(Settings):
    """`truth`, `observation`, `loop`, `estimator` and `procedure` are inherited by named tables."""

    stock: str
    years: int = Field(default=30, ge=1, le=500)
    first_year: int | None = None
    truth: dict[str, Any] = Field(default_factory=dict)
    observation: dict[str, Any] = Field(default_factory=dict)
    loop: dict[str, Any] = Field(default_factory=dict)
    operating_models: _Tables = Field(default={"base": {}}, min_length=1, max_length=100)
    estimator: dict[str, Any] = Field(default_factory=dict)
    estimators: _Tables = Field(default_factory=dict, max_length=100)
    procedure: dict[str, Any] = Field(default_factory=dict)
    procedures: _Tables = Field(min_length=1, max_length=40)
    performance: Performance = Performance()
    report: Report = Report()

    @property
    def inherited(self) -> dict[str, Any]:
        """What each operating model starts from."""
        keys = "stock", "truth", "observation", "loop"
        return {key: value for key in keys if (value := getattr(self, key))}
