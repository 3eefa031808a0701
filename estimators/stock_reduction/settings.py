"""The keys of the model "sra"."""

from collections.abc import Sequence
from typing import Any

from pydantic import Field

from estimators.settings import (
    EstimatorSettings,
    Treatment,
    guessed_selectivity,
    unlisted_indices,
)
from estimators.stock_reduction.estimator import StockReduction
from operating_models import StockData
from operating_models.checks import listing
from operating_models.readers.settings import Positive, Reasons


class StockReductionSettings(EstimatorSettings):
    estimator, dynamics, has_aic = StockReduction, "discrete", True

    steepness: float = Field(gt=0.2, le=1)
    density_dependence_age: int | None = None
    unfished_recruits: Treatment = Treatment()
    indices: list[str] | None = None
    index_sd: Positive | None = None
    max_harvest_rate: float = Field(default=0.99, gt=0, lt=1)

    def idle(self, data: Any) -> Reasons:
        reasons = super().idle(data) | {"restarts": "an SRA searches every stock size already"}
        if not data.indices or self.indices == []:
            reasons["index_sd"] = "no index is fitted"
        return reasons

    def unfitted(self, data: Any, fleets: Sequence[str]) -> Reasons:
        return {"ages": "an SRA uses no ages"} | unlisted_indices(data, self.indices)

    @classmethod
    def defaults(cls, data: StockData, given: dict[str, Any]) -> dict[str, Any]:
        return {"steepness": 0.75}

    def doubts(self, data: StockData) -> list[str]:
        fitted = [index.survey for index in data.indices] if self.indices is None else self.indices
        if not (guessed := sorted(guessed_selectivity(data) & {*data.stock.fleet_names, *fitted})):
            return []
        return [
            f"An SRA takes selectivity as known, but that of {listing([*map(repr, guessed)])} is "
            "only a starting guess. Give it in the stock, or fit the conventional model first and "
            "then the folder `stock` that it writes."
        ]
