"""The keys of the model "sra"."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import Field

from estimators.assumed import Assumed, AssumedErrors
from estimators.conditioning import extra_index_sds
from estimators.fitting import fit
from estimators.interface import Estimator
from estimators.productivity_keys import with_steepness
from estimators.settings import (
    EstimatorSettings,
    SeriesSource,
    Treatment,
    guessed_selectivity,
    unlisted_indices,
)
from estimators.stock_reduction.assumptions import USUAL_SRA_SD
from estimators.stock_reduction.estimator import StockReduction
from operating_models import InputError, Monitoring, Observations, Stock, StockData
from operating_models.checks import listing
from operating_models.engine.copying import with_fields
from operating_models.readers.files.settings import Positive, Reasons


class StockReductionSettings(EstimatorSettings):
    estimator, dynamics, has_aic = StockReduction, "discrete", True
    runs_operating_model = True
    form_keys = "model", "density_dependence_age", "steepness"
    unshared_defaults = ("steepness",)

    steepness: float = Field(gt=0.2, le=1)
    density_dependence_age: int | None = None
    unfished_recruits: Treatment = Treatment()
    indices: list[str] | None = None
    index_sd: Positive | None = None
    extra_sd: bool = False
    max_harvest_rate: float = Field(default=0.99, gt=0, lt=1)

    @classmethod
    def method_label(cls, saved: Mapping[str, object]) -> str:
        return "profile likelihood"

    def idle(self, data: Observations | Monitoring) -> Reasons:
        reasons = super().idle(data) | {"restarts": "an SRA searches every stock size already"}
        if not data.indices or self.indices == []:
            reasons["index_sd"] = "no index is fitted"
        return reasons

    def unfitted(self, data: SeriesSource, fleets: Sequence[str]) -> Reasons:
        return {"ages": "an SRA uses no ages"} | unlisted_indices(data, self.indices)

    def assumed(self) -> Assumed:
        return Assumed(
            {"R0": self.unfished_recruits},
            self.steepness,
            "beverton-holt",
            starts_unfished=True,
            has_exact_survival=True,
            errors=AssumedErrors(self.indices, self.index_sd or USUAL_SRA_SD),
        )

    @classmethod
    def translated(cls, table: Mapping[str, Any], curve: object) -> dict[str, Any]:
        return with_steepness(table)

    @classmethod
    def defaults(cls, data: StockData, given: dict[str, Any]) -> dict[str, Any]:
        return {"steepness": 0.75, "extra_sd": True}

    def arguments(self) -> dict[str, Any]:
        """Return the estimator's arguments, but for `extra_sd`, whose values `tuned` finds."""
        return {key: value for key, value in super().arguments().items() if key != "extra_sd"}

    def build(self, stock: Stock) -> Estimator:
        if self.extra_sd:
            raise InputError("extra_sd: an SRA estimates it only in `jaxmse fit`, so give index_sd")
        return super().build(stock)

    def build_for(self, data: StockData) -> Estimator:
        """Return the estimator for a real stock, for which `extra_sd` is allowed."""
        return super().build(data.stock)

    def tuned(self, estimator: Estimator, observations: Observations) -> Estimator:
        """Return the estimator with extra sds from the residuals of a fit without them."""
        if not self.extra_sd or not (pilot := fit(estimator, observations)).converged:
            return estimator
        extra = extra_index_sds(estimator, observations, pilot)
        return with_fields(estimator, extra_sd={key: np.asarray(extra[key]) for key in extra})

    def for_simulated_data(self) -> dict[str, Any]:
        """Remove `extra_sd`, since simulated indices state their whole error."""
        return {"extra_sd": None}

    def doubts(self, data: StockData) -> list[str]:
        """Return a reason to distrust the fit, if a selectivity that it needs is only a guess."""
        fitted = [index.survey for index in data.indices] if self.indices is None else self.indices
        if not (guessed := sorted(guessed_selectivity(data) & {*data.stock.fleet_names, *fitted})):
            return []
        return [
            f"An SRA takes selectivity as known, but that of {listing([*map(repr, guessed)])} is "
            "only a starting guess. Give it in the stock, or fit the conventional model first and "
            "then the folder `stock` that it writes."
        ]
