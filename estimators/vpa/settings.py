"""The keys of the model "vpa"."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from pydantic import Field

from estimators.assumed import Assumed
from estimators.interface import Estimator
from estimators.productivity_keys import with_compensation_ratio
from estimators.settings import (
    USUAL_COMPENSATION,
    EstimatorSettings,
    Treatment,
    check_known_selectivity,
    curve_parameters,
)
from estimators.vpa.estimator import VirtualPopulation
from estimators.vpa.recorded_data import for_vpa
from operating_models import InputError, Monitoring, Observations, Stock, StockData
from operating_models.readers.files.settings import Positive, Reasons
from operating_models.readers.shared_tables import CurveName


class VpaSettings(EstimatorSettings):
    """The arguments of `VirtualPopulation`, and the years of a real stock to analyse."""

    estimator, dynamics = VirtualPopulation, "instantaneous"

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
    last_recruits: Literal["shrunk", "replaced"] = "shrunk"
    curve: CurveName = "beverton-holt"
    first_year: int | None = None
    last_year: int | None = None

    def arguments(self) -> dict[str, Any]:
        given = super().arguments()
        del given["first_year"], given["last_year"]  # `prepared` cuts the data to them
        return given

    def build(self, stock: Stock) -> Estimator:
        first, last = self.first_year or stock.years[0], self.last_year or stock.years[-1]
        if (first, last) != (stock.years[0], stock.years[-1]):
            raise InputError(
                "first_year and last_year are for a real stock. In a study, a VPA covers the years "
                "of [observation.ages]"
            )
        return super().build(stock)

    def for_simulated_data(self) -> dict[str, Any]:
        """Return the keys to remove in the studies that a fit writes, each with None.

        The stock that a fit saves already has only the analysed years.
        """
        return {"first_year": None, "last_year": None}

    @classmethod
    def method_label(cls, saved: Mapping[str, object]) -> str:
        return "tuned backward calculation"

    def idle(self, data: Observations | Monitoring) -> Reasons:
        """Return each key that would change nothing with the other settings, and the reason."""
        reasons = super().idle(data)
        if self.linked_years == 1:
            reasons["link_sd"] = "linked_years is 1"
        if self.unreliable_years == 0:
            reasons["last_recruits"] = "unreliable_years is 0"
        if self.curve == "constant":
            reasons["compensation_ratio"] = "recruitment is constant"
        return reasons

    def unfitted(
        self, data: Observations | Monitoring | StockData, fleets: Sequence[str]
    ) -> Reasons:
        """Return the key of each survey's ages, with the reason why a VPA does not fit them."""
        surveys = {ages.source for ages in data.compositions} - {*fleets}
        return {f"ages.{name}": "a VPA uses only the ages of catches" for name in surveys}

    def assumed(self) -> Assumed:
        parameters = curve_parameters(self.unfished_recruits, self.compensation_ratio, self.curve)
        return Assumed(parameters, curve=self.curve, has_exact_survival=True)

    @classmethod
    def translated(cls, table: Mapping[str, Any], curve: object) -> dict[str, Any]:
        """Return a table of settings with any steepness turned into a compensation ratio."""
        return with_compensation_ratio(table, curve)

    @classmethod
    def defaults(cls, data: StockData, given: dict[str, Any]) -> dict[str, Any]:
        return {"compensation_ratio": USUAL_COMPENSATION}

    def prepared(self, data: StockData) -> StockData:
        check_known_selectivity(data, VirtualPopulation.label)
        return for_vpa(data, self.first_year, self.last_year)
