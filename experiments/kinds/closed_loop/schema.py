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


class YearlyErrorSettings(Settings):
    """A lognormal multiplier that changes each year, such as catch taken over the TAC."""

    sd: NonNegative = 0.0
    autocorrelation: float = Field(default=0.0, gt=-1, lt=1)
    mean: NonNegative | list[NonNegative] = 1.0


class Resample(Settings):
    """The spans of past years from which future biology, selectivity and recruits are drawn."""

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
    """The correlation between the errors of some indices in the same year."""

    correlation: float | list[list[float]]
    indices: list[str] | None = None


class PredationSettings(Settings):
    """The file of a table by which M depends on the stock, and the M that does not."""

    table: str
    residual: Positive | list[Positive]


class Lengths(Settings):
    """Von Bertalanffy growth and the sampling of lengths, for rules that read them."""

    linf: Positive
    k: Positive
    t0: float = 0.0
    cv: Positive = 0.1
    sample_size: Positive = 2000
    first_capture: NonNegative | None = None


class LoopSettings(Settings):
    """The `[loop]` table: an operating model's future, its errors and the lags of its data."""

    blim: Positive | None = None
    mean_f_ages: Span | None = None
    max_mean_f: Positive | None = None
    recorded_data: bool = False
    resample: Resample | None = None
    correlated: dict[str, Correlation] | None = None
    predation: PredationSettings | None = None
    lengths: Lengths | None = None
    sd_draws: str | None = None
    survival_bias_correction: bool | None = None
    survival_after_catch: bool | None = None
    implementation: YearlyErrorSettings | None = None
    bycatch_effort: YearlyErrorSettings | None = None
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


class WorldSettings(Settings):
    """One operating model, after it has inherited the shared settings."""

    weight: NonNegative = 1.0
    own_benchmarks: bool = False
    stock: str
    truth: dict[str, Any]
    observation: Observation | None = None
    loop: LoopSettings = LoopSettings()


class Tune(Settings):
    """A search for the parameters of a rule, within `bounds`, that meet the limit of risk."""

    bounds: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = Field(
        min_length=1
    )
    risk: Literal["risk1", "risk2", "risk3"] = "risk3"
    method: Literal["bisection", "gradient"] = "bisection"
    replicates: int = Field(default=500, ge=2, le=100_000)
    green: _Share | None = None
    period: str | None = None


class Steps(Settings):
    """Evenly spaced values from `first` to `last`."""

    first: float
    last: float
    step: Positive


class GridSettings(Settings):
    """Values of a rule's parameters, of which every combination is tried.

    A quick estimator can `screen` them all, so that only `confirm` have the real assessment.
    """

    values: dict[str, list[int] | list[float] | list[str] | Steps] = Field(min_length=1)
    risk: Literal["risk1", "risk2", "risk3"] = "risk3"
    period: str | None = None
    screen: str | None = None
    confirm: int = Field(default=12, ge=1)


class ForecastSettings(Settings):
    """The short-term forecast from an assessment's last year to the year of the TAC."""

    intermediate: Literal["f", "tac"] = "f"
    biology_years: int = 3
    selectivity_years: int = 3
    recruits_since: int | None = None
    draws: int = 1


class ProcedureSettings(Settings):
    """One management procedure, after it has inherited the shared `[procedure]`."""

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
    forecast: ForecastSettings | None = None
    tune: Tune | None = None
    grid: GridSettings | None = None


class OwnMetric(Settings):
    """A user's measure of performance, as `"file.py:function"`."""

    function: str
    caption: str
    is_share: bool = False


class PerformanceSettings(Settings):
    """How procedures are judged: the limit of SSB, the risk allowed, periods and metrics."""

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


class LoopReportSettings(Settings):
    """The series to store beside those that the report draws. If none is named, all are."""

    series: list[str] = Field(default_factory=list)


class ClosedLoopFile(Settings):
    """The tables of a closed-loop study file.

    `truth`, `observation`, `loop`, `estimator` and `procedure` are inherited by the named tables,
    and are checked only after that.
    """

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
    performance: PerformanceSettings = PerformanceSettings()
    report: LoopReportSettings = LoopReportSettings()

    @property
    def inherited(self) -> dict[str, Any]:
        """The settings that each operating model starts from."""
        tables = {
            "stock": self.stock,
            "truth": self.truth,
            "observation": self.observation,
            "loop": self.loop,
        }
        return {key: value for key, value in tables.items() if value}
