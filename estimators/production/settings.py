"""The keys of the model "production"."""

from collections.abc import Mapping, Sequence
from typing import Any

from estimators.parameters import InverseGamma, Parameter
from estimators.production.estimator import Production
from estimators.production.recorded_data import for_production
from estimators.settings import (
    EstimatorSettings,
    Prior,
    Productivity,
    Sampler,
    SeriesSource,
    Treatment,
    has_own_sd,
    unlisted_indices,
)
from operating_models import Monitoring, Observations, StockData
from operating_models.readers.files.settings import Positive, Reasons, Settings


class VariancePrior(Settings):
    """An inverse gamma prior on the square of a standard deviation."""

    shape: Positive
    scale: Positive

    def build(self) -> InverseGamma:
        """Return the prior that these keys describe."""
        return InverseGamma(self.shape, self.scale)


class SdTreatment(Treatment):
    """The treatment of a standard deviation, whose prior may also be on its variance."""

    prior: Prior | VariancePrior | None = None  # type: ignore[assignment]


class ProductionSettings(EstimatorSettings):
    """The arguments of `Production`, and any sampler of its `posterior`."""

    estimator = Production
    productivity = Productivity("r", "growth_rate")

    carrying_capacity: Treatment = Treatment()
    growth_rate: Treatment = Treatment()
    shape: Treatment | Positive = 2.0
    initial_depletion: Treatment | Positive = 1.0
    indices: list[str] | None = None
    extra_sd: bool = False
    estimated_sd: SdTreatment = SdTreatment()
    process_sd: SdTreatment | Positive | None = None
    posterior: Sampler | None = None

    def arguments(self) -> dict[str, Any]:
        """Return the estimator's arguments, in which a plain number fixes its parameter."""
        return {
            key: Parameter(fixed=value) if type(value) in (int, float) else value
            for key, value in super().arguments().items()
        }

    @classmethod
    def method_label(cls, saved: Mapping[str, object]) -> str:
        if saved.get("process_sd") is not None and not saved.get("posterior"):
            return "Laplace"
        return super().method_label(saved)

    def posterior_sampler(self) -> Sampler | None:
        return self.posterior

    def idle(self, data: Observations | Monitoring) -> Reasons:
        """Return the keys that would change nothing with these data, each with the reason."""
        reasons = super().idle(data)
        if not any(map(has_own_sd, data.indices)):
            reasons["extra_sd"] = "no index states its own sd"
        if not self.extra_sd and all(map(has_own_sd, data.indices)):
            reasons["estimated_sd"] = "every index states its own sd"
        return reasons

    def unfitted(self, data: SeriesSource, fleets: Sequence[str]) -> Reasons:
        """Return the key of each series that the model does not fit, with the reason."""
        surveys = {ages.source for ages in data.compositions} - {*fleets}
        unused = [*(f"ages.{name}" for name in surveys), "outside_f"]
        return dict.fromkeys(unused, "a production model has no ages") | unlisted_indices(
            data, self.indices
        )

    @classmethod
    def defaults(cls, data: StockData, given: dict[str, Any]) -> dict[str, Any]:
        return {"extra_sd": True}

    def prepared(self, data: StockData) -> StockData:
        return for_production(data, self.indices)
