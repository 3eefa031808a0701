"""The production model, as the rest of jaxmse sees it."""

from collections.abc import Callable, Iterator
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from estimators.belief import Belief
from estimators.optimisers.interface import Status
from estimators.production.assumptions import Assumptions
from estimators.production.objective import Objective, biomass_in, fit_one
from estimators.production.process_error import RandomObjective, fit_with_process_error
from estimators.production.recorded_data import is_of_one_age
from estimators.results import Fit
from estimators.smooth.delta_method import delta_method
from operating_models import History, Index, InputError, Observations, OperatingModel, State
from operating_models.checks import listing, position_of
from operating_models.dynamics.production import NAMES, ProductionModel
from operating_models.engine.batching import map_replicates, stacked

_OTHER_RATES = 0.05, 0.8, 0.2, 0.01  # r, from which to search again


class Production(Assumptions):
    __doc__ = Assumptions.__doc__
    __init__ = Assumptions.__init__

    label = "a production model"
    gives_advice_sd = True

    @property
    def leading_names(self) -> list[str]:
        return list(NAMES)

    def check_series(self, data: Any) -> None:
        for survey in self.indices or ():
            position_of("index", survey, [index.survey for index in data.indices])
        if not self.fitted_indices(data):
            raise InputError("a production model needs an index")
        narrow = [repr(one.survey) for one in data.indices if is_of_one_age(self.stock, one.survey)]
        if narrow and self.indices is None:
            raise InputError(
                f"a production model needs indices of biomass, but {listing(narrow)} can see only "
                "one age. Name those to fit in `indices`"
            )

    def objective(self, observations: Observations) -> Objective:
        kind = Objective if self.process_sd is None else RandomObjective
        return kind(self, observations, np.full(len(NAMES), np.nan))  # type: ignore[arg-type]

    def added_derivatives(self, observations: Observations, correction: Any) -> tuple[Any, Any]:
        if correction is None:
            return 0.0, 0.0
        size = len(self.objective(observations).names)
        return correction.spread_over(size, np.arange(len(correction.slope)))

    @property
    def _fit_one(self) -> Callable[[Any, Any], Fit]:
        return fit_one if self.process_sd is None else fit_with_process_error

    def fit_many(self, observations: Observations, start: Any = None) -> Fit:
        return self.fit_from(observations, self._unknown(observations))

    def fit_from(self, observations: Observations, vectors: Any) -> Fit:
        held = np.full((len(vectors), len(NAMES)), np.nan)
        return map_replicates(self._fit_one, self, (observations, vectors, held))

    def fit_traced(self, observations: Observations, start: Any = None) -> Fit:
        unknown = self._unknown(observations)
        return self._fit_one(
            self, (observations, jnp.array(unknown), jnp.array(unknown[: len(NAMES)]))
        )

    def fits_holding(self, observations: Observations, fitted: Fit, name: str, values: Any) -> Fit:
        batch = stacked([observations] * len(values))
        held = np.where(np.array(NAMES) == name, values[:, None], np.nan)
        return map_replicates(self._fit_one, self, (batch, self._unknown(batch), held))

    def _unknown(self, observations: Observations) -> np.ndarray:
        names = self.objective(observations).names
        return np.full((*observations.catch.shape[:-2], len(names)), np.nan)

    @property
    def has_restarts(self) -> bool:
        return bool(np.isnan(self.treatments[1].fixed))

    @property
    def restart_count(self) -> int:
        return len(_OTHER_RATES) * self.has_restarts

    def restarts(self, observations: Observations, *, thorough: bool) -> Iterator[Fit]:
        for rate in _OTHER_RATES[: None if thorough else 2] * self.has_restarts:
            starts = self._unknown(observations)
            starts[:, 1] = np.log(rate)
            yield self.fit_from(observations, starts)

    def belief(self, fitted: Fit, catch: Array, last: Any) -> Belief:
        state = State(fitted.history.ssb[last + 1].reshape(1, 1), jnp.zeros(0))
        return super().belief(fitted, catch, last)._replace(state=state)

    def advice_sd(self, observations: Observations, fitted: Fit, last: Any) -> Any:
        def log_catch(model: Any, history: History) -> Array:
            return jnp.log(model.growth_rate / model.shape * history.ssb[last + 1])

        return delta_method(self, observations, fitted, log_catch)

    def example_model(self) -> OperatingModel:
        values: Any = *np.array([1.0, 0.5, 2.0, 1.0]), self.catch_weight
        return ProductionModel(*values)

    def is_infinite(self, fits: Fit) -> np.ndarray:
        return np.asarray((fits.status == Status.DIVERGED.value) & fits.on_bound[..., 0])

    def expected_index(self, model: OperatingModel, history: History, index: Index) -> Array:
        return biomass_in(self.stock, index, cast(ProductionModel, model), history)

    def assumed_sd(self, index: Index, fitted: Fit) -> Any:
        if index.sd is None or not self.extra_sd:
            return index.sd
        extra = fitted.quantities.get(f"sd_{index.survey}", fitted.quantities.get("sd", 0.0))
        return np.hypot(index.sd, extra)

    def remarks(self) -> list[str]:
        return [
            "A production model has one biomass, which stands here in the place of SSB, and takes "
            "every index as proportional to it at the time of the survey. Its F is catch over that "
            "biomass on 1 January. Depletion and ratios to MSY levels can be compared with an "
            "age-structured model's, but biomass and F themselves measure other things."
        ]

    def cautions(self, observations: Observations, fitted: Fit) -> list[str]:
        if np.isnan(fixed := self.treatments[3].fixed):
            return []
        return [
            f"Biomass in the first year is taken to be {fixed:.0%} of K. If that is wrong, so is "
            "the status: set or estimate initial_depletion."
        ]
