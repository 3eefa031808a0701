"""Listed cases of steepness and fishing, and a prior for r."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from experiments.running.jobs import Header, Job
from experiments.studies.inputs import Inputs, about_stock
from experiments.studies.single_study import SingleStudy
from operating_models import InputError, Stock, demography, demography_draws
from operating_models.benchmarks.demography import check_ages
from operating_models.benchmarks.yields import per_fleet
from operating_models.checks import checked_number, naming
from operating_models.readers.files.settings import NonNegative, Positive, Settings
from operating_models.readers.files.tables import Table

_PUBLISHED = ("growth_rate", "doubling_time", "egg_mortality")


class _Range(Settings):
    """The bounds of a uniform prior on steepness."""

    lower: float = Field(gt=0.2, lt=1)
    upper: float = Field(gt=0.2, lt=1)


class _Prior(Settings):
    """The uncertain life history. `mortality_sd` is of the log of a multiplier on M at all ages."""

    steepness: _Range
    mortality_sd: NonNegative = 0.0


class _DemographySettings(Settings):
    """The keys of a `demography` study.

    Attributes:
        cases: The file with a line for each case, and any published results.
        senescence: No fish outlives this age. If None, the plus group has no end.
        fishing_mortality: Each fleet's F, of which each case takes a share.
    """

    stock: str
    cases: str
    senescence: int | None = Field(default=None, le=1000)
    fishing_mortality: dict[str, NonNegative]
    eggs_per_unit_of_fecundity: Positive = 1.0
    notes: list[str] = Field(default_factory=list)
    prior: _Prior


class _TableRow(NamedTuple):
    """One case of a published table.

    Attributes:
        labels: Its `table`, its `row` and the name of its `case`.
        fishing: Each fleet's F.
        plus_group: Older fish are like those of this age. The stock's last age if None.
        published: Any printed results, by quantity.
    """

    labels: dict[str, int | str]
    steepness: float
    fishing: np.ndarray
    plus_group: int | None
    published: dict[str, float]


class DemographyStudy(SingleStudy):
    """Computes Tables 1 to 3 of McAllister (2004), for any stock and any list of cases."""

    schema = _DemographySettings

    def prepare(self, settings: _DemographySettings, inputs: Inputs, origin: str) -> Job:
        """Return the job that computes every table, after reading and checking the cases."""
        with naming(origin, "stock"):
            data = inputs.stock(settings.stock)
        stock = data.stock.scaled(fecundity=settings.eggs_per_unit_of_fecundity)
        with naming(origin, "fishing_mortality"):
            fishing = per_fleet(stock, "the table", settings.fishing_mortality)
        with naming(origin, "senescence"):
            check_ages(stock, settings.senescence, None, None)
        if settings.prior.steepness.lower > settings.prior.steepness.upper:
            raise InputError(f"{origin}: prior.steepness: lower must not be above upper")
        table = inputs.table(settings.cases)
        table.require("table", "row", "case", "steepness", *stock.fleet_names)
        cases = [_case(table, line, stock, fishing, settings) for line in table.rows]
        self.about = about_stock(data)
        return Job(_compute, (settings, self.header, stock, cases), 1)


def _case(
    table: Table, line: int, stock: Stock, fishing: np.ndarray, settings: _DemographySettings
) -> _TableRow:
    """Read one line of the table of cases. Each fleet's column is a share of its `fishing`."""
    cells = table.rows[line]
    given = {
        name: table.number(line, name) for name in ("plus_group", *_PUBLISHED) if cells.get(name)
    }
    numbers = {
        name: table.number(line, name) for name in ("table", "row", "steepness", *stock.fleet_names)
    }
    plus_group = given.pop("plus_group", None)
    with naming(str(table.path), f"line {line}"):
        checked_number("steepness", numbers["steepness"], above=0.2, below=1)
        shares = per_fleet(
            stock, "each fleet's share", [numbers[name] for name in stock.fleet_names]
        )
        check_ages(stock, settings.senescence, plus_group, None)
    labels: dict[str, int | str] = {
        "table": int(numbers["table"]),
        "row": int(numbers["row"]),
        "case": cells["case"],
    }
    oldest = None if plus_group is None else int(plus_group)
    return _TableRow(labels, numbers["steepness"], shares * fishing, oldest, given)


def _compute(
    settings: _DemographySettings, header: Header, stock: Stock, cases: list[_TableRow]
) -> dict[str, pd.DataFrame]:
    """Return each case's rates, their comparison with the published ones, and the prior."""
    rates, comparison = [], []
    for case in cases:
        rates_of_case = demography(
            stock,
            steepness=case.steepness,
            fishing_mortality=case.fishing,
            senescence=settings.senescence,
            plus_group=case.plus_group,
        )
        values = {name: float(value) for name, value in vars(rates_of_case).items()}
        rates.append({**case.labels, "steepness": case.steepness, **values})
        for name, published in case.published.items():
            labels = {**case.labels, "quantity": name, "steepness": case.steepness}
            comparison.append({**labels, "published": published, "computed": values[name]})
    columns = ["table", "row", "case", "quantity", "steepness", "published", "computed"]
    return {
        "comparison.csv": pd.DataFrame(comparison, columns=columns),
        "rates.csv": pd.DataFrame(rates),
        "prior.csv": _prior(settings, header, stock),
    }


def _prior(settings: _DemographySettings, header: Header, stock: Stock) -> pd.DataFrame:
    """Return the maximum rate of increase for draws of steepness and natural mortality.

    Each input has its own stream, so a draw is the same for any number of replicates.
    """
    steepness_stream, mortality_stream = np.random.default_rng(header.seed).spawn(2)
    bounds = settings.prior.steepness
    steepness = steepness_stream.uniform(bounds.lower, bounds.upper, header.replicates)
    mortality = mortality_stream.lognormal(0, settings.prior.mortality_sd, header.replicates)
    draws = demography_draws(
        stock, steepness=steepness, mortality_multipliers=mortality, senescence=settings.senescence
    )
    return pd.DataFrame(
        {"steepness": steepness, "mortality_multiplier": mortality, **draws.table()}
    )


STUDY = DemographyStudy
