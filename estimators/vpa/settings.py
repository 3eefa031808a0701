"""The keys of the model "vpa"."""

from collections.abc import Sequence
from typing import Any, Literal

from pydantic import Field

from estimators.settings import (
    USUAL_COMPENSATION,
    EstimatorSettings,
    Treatment,
    guessed_selectivity,
    without_steepness,
)
from estimators.vpa.estimator import VirtualPopulation
from estimators.vpa.recorded_data import for_vpa
from operating_models import StockData
from operating_models.readers.settings import Positive, Reasons


class VpaSettings(EstimatorSettings):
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

    def idle(self, data: Any) -> Reasons:
        unlinked = {"link_sd": "linked_years is 1"} if self.linked_years == 1 else {}
        return super().idle(data) | unlinked

    def unfitted(self, data: Any, fleets: Sequence[str]) -> Reasons:
        surveys = {ages.source for ages in data.compositions} - {*fleets}
        return {f"ages.{name}": "a VPA uses only the ages of catches" for name in surveys}

    @classmethod
    def defaults(cls, data: StockData, given: dict[str, Any]) -> dict[str, Any]:
        return {"compensation_ratio": USUAL_COMPENSATION}

    def prepared(self, data: StockData) -> StockData:
        return for_vpa(without_steepness(data))

    def doubts(self, data: StockData) -> list[str]:
        aged = {ages.source for ages in data.compositions}
        return guessed_selectivity(data, {index.survey for index in data.indices} - aged)
