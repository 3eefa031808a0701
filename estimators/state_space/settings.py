"""The keys of the model "state-space"."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from estimators.assumed import Assumed
from estimators.interface import Estimator
from estimators.productivity_keys import with_compensation_ratio
from estimators.settings import (
    EstimatorSettings,
    check_known_selectivity,
    curve_parameters,
    strength_parameters,
)
from estimators.state_space.curve import CurveFit
from estimators.state_space.estimator import StateSpace
from estimators.state_space.options import StateSpaceOptions
from estimators.state_space.recorded_data import for_state_space, usual_settings
from operating_models import Monitoring, Observations, StockData
from operating_models.readers.files.settings import Reasons


class StateSpaceSettings(EstimatorSettings, StateSpaceOptions):
    """The options of a state-space model, as a study file or `jaxmse fit` gives them."""

    estimator, dynamics, has_aic = StateSpace, "instantaneous", True
    defaults_key = "sam"

    standard_errors: Literal[False] = False

    def arguments(self) -> dict[str, Any]:
        return self.model_dump(include=set(StateSpaceOptions.model_fields), exclude_unset=True)

    def build_for(self, data: StockData) -> Estimator:
        return StateSpace(data.stock, weights=data.tables.get("weights"), **self.arguments())

    @classmethod
    def method_label(cls, saved: Mapping[str, object]) -> str:
        return "Laplace"

    def idle(self, data: Observations | Monitoring) -> Reasons:
        """Return each key that would change nothing with the other settings, and the reason."""
        reasons = {}
        if self.f_correlation == "separable":
            reasons["f_sds"] = "a separable F has its own two sds"
        if self.recruitment_model != "constant":
            reasons["recruitment_breaks"] = 'recruitment_model is not "constant"'
        if self.curve == "constant":
            reasons["compensation_ratio"] = "recruitment is constant"
        for name, series in self.series.items():
            if series.correlation != "ar1":
                reasons[f"series.{name}.distances"] = 'its correlation is not "ar1"'
        return reasons

    def unfitted(
        self, data: Observations | Monitoring | StockData, fleets: Sequence[str]
    ) -> Reasons:
        """Return the key of each survey's ages that go unused for lack of its index, with why."""
        indexed = {index.survey for index in data.indices}
        alone = {ages.source for ages in data.compositions} - indexed - {*fleets}
        return {f"ages.{name}": "a survey's ages need its index" for name in alone}

    def for_simulated_data(self) -> dict[str, Any]:
        """Return the keys to change in the studies that a fit writes. None removes a key.

        Their simulated data have no empty years or weights, and they need no forecast.
        """
        by_series = {
            name: series.model_dump(exclude_unset=True, exclude={"empty_years", "weights_are"})
            for name, series in self.series.items()
        }
        return {"forecast": None, "series": by_series or None}

    def assumed(self) -> Assumed:
        curve = CurveFit.of(self).curve
        parameters = curve_parameters(None, self.compensation_ratio, curve)
        parameters |= strength_parameters(self.density_dependence)
        return Assumed(parameters, curve=curve)

    @classmethod
    def translated(cls, table: Mapping[str, Any], curve: object) -> dict[str, Any]:
        """Return a table of settings with any steepness turned into a compensation ratio."""
        return with_compensation_ratio(table, curve)

    @classmethod
    def defaults(cls, data: StockData, given: dict[str, Any]) -> dict[str, Any]:
        """Return the settings of any `model.cfg`, and SAM's defaults for the rest."""
        return usual_settings(data) | data.assessment.get("sam", {})

    def prepared(self, data: StockData) -> StockData:
        StateSpace(data.stock, **self.arguments())  # it names any option that is refused
        check_known_selectivity(data, StateSpace.label)
        return for_state_space(data, self)
