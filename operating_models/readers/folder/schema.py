"""The keys of `stock.toml`. `docs/reference/stock-folders.md` describes each."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PlainValidator

from operating_models.gears import EARLIEST_SURVEY
from operating_models.readers.files.settings import NonNegative, Positive, Settings

FORMAT_VERSION = 1


def _schedule(value: object) -> object:
    """Accept a value at age: one number, a list of numbers, or the name of a table."""
    numbers = value if isinstance(value, list) else [value]
    if isinstance(value, str) or all(type(number) in (int, float) for number in numbers):
        return value
    raise ValueError('must be a number, a list with a number for each age, or "file.csv:column"')


def _yearly(value: object) -> object:
    """Accept a yearly sd, CV or sample size: one positive number, or the name of a table."""
    is_positive = isinstance(value, int | float) and 0 < value < float("inf")
    if isinstance(value, str) or (is_positive and type(value) in (int, float)):
        return value
    raise ValueError('must be a number above 0, or "file.csv:column"')


def _age(key: str) -> str:
    """Accept a key that is a whole age, written without a sign or leading zeros."""
    if not (key.isascii() and key.isdigit()) or key != str(int(key)):
        raise ValueError("must be an age, such as 0")
    return key


Age = Annotated[str, AfterValidator(_age)]
Year = Annotated[str, Field(pattern=r"^(0|[1-9][0-9]{0,3})$")]
_Schedule = Annotated[Any, PlainValidator(_schedule)]
_Yearly = Annotated[Any, PlainValidator(_yearly)]
_ByName = dict[str, NonNegative]
_Share = Annotated[float, Field(ge=0, le=1)]
_Further = Literal[
    "age_samples",
    "discards",
    "discards_at_age",
    "missing_catch",
    "outer_biology",
    "outer_indices",
    "tags",
    "weights",
]


class Units(Settings):
    """`[units]`: the labels of numbers, biomass and SSB in reports. They convert nothing."""

    numbers: str = "fish"
    biomass: str = "weight units"
    ssb: str | None = None


class Biology(Settings):
    """`[biology]`: the stock's mortality, growth and spawning at age."""

    natural_mortality: _Schedule
    weight: _Schedule
    maturity: _Schedule
    fecundity: _Schedule = None
    spawning_time: _Share = 0.0
    fishing_before_spawning: _Schedule = None
    recruitment_share: str | None = None


class Sampled(Settings):
    """The keys that fleets and surveys both have."""

    selectivity: _Schedule = 1.0
    weight: _Schedule = None
    ages: str | None = None
    sample_size: _Yearly = None


class Fleet(Sampled):
    """`[fleets.NAME]`: a fleet's catch, and what becomes of the fish that it meets."""

    catch: str
    catch_unit: Literal["numbers", "weight"]
    catch_sd: _Yearly = None
    catch_cv: _Yearly = None
    bycatch: bool = False
    timing: _Share = 0.5
    retention: _Schedule = 1.0
    dead_discards: _Schedule = None
    discard_mortality: _Schedule = 1.0
    discard_weight: _Schedule = None
    catch_includes_discards: bool = False


class Survey(Sampled):
    """`[surveys.NAME]`: what a survey sees, when, and its index."""

    unit: Literal["numbers", "weight", "ssb"] = "numbers"
    measures: Literal["catch", "landings", "mean-f", "fishable-biomass"] | None = None
    timing: float = Field(default=0.0, ge=EARLIEST_SURVEY, le=1)
    duration: _Share = 0.0
    index: str | None = None
    index_sd: _Yearly = None
    index_cv: _Yearly = None


class Errors(Settings):
    """`[operating_model.errors]`: the errors of observation, as in `SamplingErrors`."""

    catch_sd: NonNegative = 0.0
    index_sd: dict[str, Positive] = Field(default_factory=dict)
    ages_variance: dict[str, NonNegative] = Field(default_factory=dict)
    ages_dispersion: dict[str, Positive] = Field(default_factory=dict)
    catchability: dict[str, Positive] = Field(default_factory=dict)
    ages_sd: dict[str, list[NonNegative]] = Field(default_factory=dict)
    extra_sd: dict[str, NonNegative] = Field(default_factory=dict)
    powers: dict[str, Positive] = Field(default_factory=dict)
    catchability_by_year: dict[str, list[Positive]] = Field(default_factory=dict)
    catchability_walk: dict[str, NonNegative] = Field(default_factory=dict)
    index_correlations: dict[str, dict[str, list[float]]] = Field(default_factory=dict)
    ages_correlations: dict[str, list[list[float]]] = Field(default_factory=dict)
    catch_multipliers: dict[Year, list[Positive]] = Field(default_factory=dict)


class Future(Settings):
    """`[operating_model.future]`, as in `StatedFuture`. `schedules` names a folder in this one."""

    schedules: str | None = Field(default=None, pattern=r"^\w[\w -]*$")
    spr: float | None = Field(default=None, gt=0, lt=1)
    f_at_spr: Positive | None = None
    current_years: int = Field(default=1, ge=1, le=100)
    harvest_rate: bool = False
    recruitment: list[NonNegative] = Field(default_factory=list)
    fleet_pattern: _ByName = Field(default_factory=dict)
    bycatch_f: dict[str, Annotated[list[NonNegative], Field(min_length=1)]] = Field(
        default_factory=dict
    )
    interim_catch: dict[Year, _ByName] = Field(default_factory=dict)
    interim_f: dict[Year, _ByName] = Field(default_factory=dict)
    benchmark_pattern: _ByName = Field(default_factory=dict)
    benchmark_shares: _ByName = Field(default_factory=dict)
    yield_cv: dict[Year, NonNegative] = Field(default_factory=dict)
    unusable: str = ""


class OperatingModel(Settings):
    """`[operating_model]`: the model and the history that an assessment estimated."""

    model: Literal["instantaneous", "discrete"] = "instantaneous"
    curve: Literal["beverton-holt", "ricker", "constant"] = "beverton-holt"
    unfished_recruits: Positive
    compensation_ratio: float | None = Field(default=None, gt=1)
    steepness: float | None = Field(default=None, gt=0.2)
    density_dependence: dict[Age, NonNegative] = Field(default_factory=dict)
    density_dependence_age: int | None = None
    recruitment_sd: NonNegative = 0.0
    bias_correction: bool = True
    initial_numbers: str | None = None
    survival_multipliers: str | None = None
    survival_sd: list[NonNegative] = Field(default_factory=list)
    recruitment_multipliers: str
    fishing_mortality: dict[str, str]
    autocorrelation: float = Field(default=0.0, gt=-1, lt=1)
    averaged_selectivity: bool = False
    unreliable_years: int = Field(default=0, ge=0)
    errors: Errors | None = None
    cautions: list[str] = Field(default_factory=list)
    curve_cautions: list[str] = Field(default_factory=list)
    alarms: list[str] = Field(default_factory=list)
    reference: str | None = None
    has_level: bool = True
    future: Future = Future()


class StockFile(Settings):
    """The whole of `stock.toml`. Its `assessment` is checked by whatever fits the stock."""

    format_version: int
    name: str
    notes: str = ""
    warnings: list[str] = Field(default_factory=list)
    unsupported: list[str] = Field(default_factory=list)
    accept_unusual: list[str] = Field(default_factory=list)
    decimal_mark: Literal[".", ","] | None = None
    first_year: int = Field(ge=0, le=9999)
    last_year: int = Field(ge=0, le=9999)
    first_age: int = Field(ge=0, le=999)
    last_age: int = Field(ge=0, le=999)
    has_plus_group: bool = True
    groups: dict[str, float] = Field(default={"all": 1.0}, min_length=1)
    units: Units = Units()
    biology: Biology
    fleets: dict[str, Fleet] = Field(min_length=1)
    surveys: dict[str, Survey] = Field(default_factory=dict)
    operating_model: OperatingModel | None = None
    tables: dict[_Further, str] = Field(default_factory=dict)
    assessment: dict[str, Any] = Field(default_factory=dict)
