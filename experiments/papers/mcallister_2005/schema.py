"""The settings of an `sra-tables` study. The bundled file explains each."""

from pydantic import Field

from experiments.studies.limits import MOST_REPLICATES, CalendarYear
from operating_models import OutsideF
from operating_models.readers.files.settings import NonNegative, Positive, Settings


class OutsideEstimate(Settings):
    """An estimate of F at one age from outside the model, with its `sd` or its `cv`."""

    age: int
    first_year: CalendarYear
    last_year: CalendarYear
    value: NonNegative
    sd: Positive | None = None
    cv: Positive | None = None

    def build(self) -> OutsideF:
        """Return the observation that these settings describe."""
        years = range(self.first_year, self.last_year + 1)
        return OutsideF(self.age, years, self.value, sd=self.sd, cv=self.cv)


class RecoveryRun(Settings):
    """One of the paper's projections of a `row`, with its `published` year of recovery, if any."""

    row: str
    tac: NonNegative
    bycatch: NonNegative
    size_limit: bool = True
    published: int | None = None


class Projection(Settings):
    """How a TAC is shared among the fleets, and the TACs and bycatches to project.

    Attributes:
        beyond_tac: By fleet, a yearly catch that is taken on top of the TAC.
        bycatch: The yearly bycatch when the largest TAC is sought.
        tac_step: That TAC is rounded down to a multiple of this.
        map_tac: With `map_bycatch`, the grid on which the year of recovery is mapped.
    """

    allocation: dict[str, NonNegative]
    beyond_tac: dict[str, NonNegative] = Field(default_factory=dict)
    bycatch: NonNegative
    tac_step: Positive
    years: int = Field(ge=1, le=1000)
    map_tac: list[NonNegative] = Field(min_length=1, max_length=200)
    map_bycatch: list[NonNegative] = Field(min_length=1, max_length=200)
    recovery: list[RecoveryRun] = Field(default_factory=list)
    note: str = ""


class Intervals(Settings):
    """The `rows` that get a stochastic stock reduction analysis (SRA), and its priors.

    R0 is log-uniform within a factor of `recruits_factor` of its printed value.
    """

    rows: list[str]
    draws: int = Field(ge=1000, le=10 * MOST_REPLICATES)
    recruits_factor: float = Field(gt=1)
    steepness_sd: Positive
    mortality_sd: Positive
    recruitment_sd: NonNegative
    outside_f: OutsideEstimate


class Tolerance(Settings):
    """How far a computed value may be from the published one. The larger allowance counts."""

    absolute: NonNegative = 0.0
    relative: NonNegative = 0.0


class Explanation(Settings):
    """Why some quantities of some rows or tables do not reproduce."""

    quantities: list[str]
    rows: list[str]
    text: str


class TablesFile(Settings):
    """The whole study file: the stock, the published tables, and the data that their rows name."""

    stock: str
    max_harvest_rate: float = Field(gt=0, lt=1)
    index_sd: Positive
    outside_f: OutsideEstimate
    linked_selectivity: str
    index_fits: list[str] = Field(default_factory=list)
    tables: dict[str, str] = Field(min_length=1)
    indices: dict[str, list[str]]
    bycatch_multiplier: dict[str, str]
    other_bycatch: dict[str, str] = Field(default_factory=dict)
    residuals: dict[str, str] = Field(min_length=1)
    projection: Projection
    intervals: Intervals | None = None
    tolerances: dict[str, Tolerance]
    explanations: list[Explanation] = Field(default_factory=list)
