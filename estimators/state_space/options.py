"""What a state-space fit assumes. `docs/reference/state-space.md` describes each key."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field, PlainValidator

from estimators.settings import Treatment
from operating_models.readers.files.settings import NonNegative, Positive, Settings
from operating_models.readers.folder.schema import Age
from operating_models.readers.shared_tables import CurveName, Span

Label: TypeAlias = int | str


def _label(value: object) -> Label:
    if type(value) is int or type(value) is str:
        return value
    raise ValueError("must be a whole number or a name")


# One for each age. Ages with the same label share a parameter, and -1 means none. A number holds
# within its series, and a name is shared by all series that give it.
Labels = list[Annotated[Label, PlainValidator(_label)]]
_Share = Annotated[float, Field(ge=0, lt=1)]
_Centre = Literal["median", "mean", "mode"]


class SeriesOptions(Settings):
    """The options of the catch at age, or of one survey."""

    ages: Span | None = None
    plus_group: bool | None = None
    follows: Literal["ssb", "catch", "biomass", "numbers", "mean-f"] | None = None
    catchabilities: Labels | None = None
    powers: Labels | None = None
    sds: Labels | None = None
    variance_links: Labels | None = None
    extra_sds: list[Annotated[Labels, Field(min_length=3, max_length=3)]] = Field(
        default_factory=list
    )
    correlation: Literal["independent", "ar1", "unstructured"] = "independent"
    distances: Labels | None = None
    heavy_tails: _Share = 0.0
    weights_are: Literal["precisions", "variances"] = "precisions"
    empty_years: list[int] = Field(default_factory=list)


class ForecastYear(Settings):
    """One year of a forecast, whose F is set by exactly one of these."""

    f_multiplier: NonNegative | None = None
    f: NonNegative | None = None
    catch: NonNegative | None = None


class StateSpaceOptions(Settings):
    """The options of a state-space model. SAM's defaults apply to whatever is left out."""

    first_year: int | None = None
    has_plus_group: bool = True
    mean_f_ages: Span | None = None
    f_states: list[int] | None = None
    f_correlation: Literal["independent", "equal", "ar1", "separable", "parallel"] = "ar1"
    f_sds: Labels | None = None
    f_heavy_tails: _Share = 0.0
    process_sds: Labels | None = None
    process_heavy_tails: _Share | list[_Share] = 0.0
    process_centres: list[_Centre] = Field(default=["median"] * 2, min_length=2, max_length=2)
    recruitment_model: Literal[
        "random-walk", "ricker", "beverton-holt", "constant", "hockey-stick", "ar1"
    ] = "random-walk"
    recruitment_breaks: list[float] = Field(default_factory=list)
    initial_means: bool = False
    catch_multipliers: dict[Age, Labels] = Field(default_factory=dict)
    unaged_catch_sd: Positive = 0.05
    added_fish: NonNegative = 5.0
    series: dict[str, SeriesOptions] = Field(default_factory=dict)
    density_dependence: dict[Age, Treatment] = Field(default_factory=dict)
    fixed: dict[str, float] = Field(default_factory=dict)
    curve: CurveName | None = None
    compensation_ratio: Treatment | None = None
    start: Literal["both", "sam"] = "both"
    forecast: list[ForecastYear] = Field(default=[ForecastYear(f_multiplier=1.0)] * 4)
    refused: list[str] = Field(default_factory=list)
