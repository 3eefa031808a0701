"""The keys of the model "production"."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from estimators.parameters import Parameter
from estimators.production.estimator import Production
from estimators.settings import EstimatorSettings, Sampler, Treatment, has_own_sd, unlisted_indices
from operating_models import StockData
from operating_models.readers.settings import Positive, Reasons


class ProductionSettings(EstimatorSettings):
    estimator = Production

    carrying_capacity: Treatment = Treatment()
    growth_rate: Treatment = Treatment()
    shape: Treatment | Positive = 2.0
    initial_depletion: Treatment | Positive = 1.0
    indices: list[str] | None = None
    extra_sd: bool = False
    posterior: Sampler | None = None

    def arguments(self) -> dict[str, Any]:
        """A plain number fixes the shape or the initial depletion."""
        return {
            key: Parameter(fixed=value) if type(value) in (int, float) else value
            for key, value in super().arguments().items()
        }

    def idle(self, data: Any) -> Reasons:
        reasons = super().idle(data)
        if not any(map(has_own_sd, data.indices)):
            reasons["extra_sd"] = "no index states its own sd"
        return reasons

    def unfitted(self, data: Any, fleets: Sequence[str]) -> Reasons:
        unused = dict.fromkeys(("ages", "outside_f"), "a production model has no ages")
        return unused | unlisted_indices(data, self.indices)

    def doubts(self, data: StockData) -> list[str]:
        narrow = [
            repr(index.survey)
            for index in data.indices
            if index.survey in (self.indices or [index.survey])
            and np.any(data.stock.gear(index.survey).selectivity, axis=(0, 1)).sum() == 1
        ]
        text = (
            f"{len(narrow)} of the indices, such as {narrow[:1] and narrow[0]}, follow one age "
            "alone, so cannot stand for the stock's biomass. Name those that can in `indices`."
        )
        return [text] * bool(narrow)
