"""The catch-at-age estimator, as the rest of jaxmse sees it."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from estimators.belief import Belief
from estimators.catch_at_age import conditioning, fitting, future
from estimators.catch_at_age.assumptions import Assumptions
from estimators.catch_at_age.fitting import WarmStart
from estimators.catch_at_age.hessians import central_hessian
from estimators.catch_at_age.layout import outer_places, parameter_names
from estimators.catch_at_age.objective import Objective
from estimators.catch_at_age.programs import described_at
from estimators.catch_at_age.random_walks import CatchabilityWalk
from estimators.interface import FEATURES, LoopTiming
from estimators.results import Fit
from estimators.settings import has_own_sd
from estimators.smooth.interface import Population
from operating_models import Conditioned, History, Index, InputError, Monitoring, Observations
from operating_models.assessed.conditioned import Draws
from operating_models.checks import is_traced
from operating_models.engine.batching import repeated, stacked
from operating_models.observation.observations import effective_size

_RUNAWAY_F = 100
_FEWEST_FOR_SD = 3  # years of an absolute index


class CatchAtAge(Assumptions):
    __doc__ = Assumptions.__doc__
    __init__ = Assumptions.__init__

    label = "a catch-at-age model"
    offers = frozenset(FEATURES) - {"leave-one-out"}
    fills_missing_catch = fits_discards = True

    def fit_many(self, observations: Observations, start: Any = None) -> Fit:
        return fitting.fit_batch(self, observations, start)

    def check_series(self, data: Any) -> None:
        for ages in data.compositions:
            self.likelihood_of(ages)
        indices = {index.survey: index for index in data.indices}
        for survey in self.catchability_walk:
            if survey not in indices or not has_own_sd(indices[survey]):
                raise InputError(
                    f"catchability_walk of {survey!r}: needs an index that has its own sd or CV, "
                    "or in a study known_sd = true"
                )
        for survey in self.catchability:
            if (index := indices.get(survey)) is None:
                raise InputError(f"catchability of {survey!r}: that survey has no index")
            sampled = index.observed if isinstance(index, Index) else index.is_sampled
            is_short = not is_traced(sampled) and np.sum(sampled, -1).max() < _FEWEST_FOR_SD
            if is_short and self.index_variance != "fixed" and not has_own_sd(index):
                raise InputError(
                    f"catchability of {survey!r}: so short an index cannot show its own error. "
                    "Give its sd or CV with the data, or in a study set known_sd = true"
                )

    def check_monitoring(self, monitoring: Monitoring, loop: LoopTiming | None = None) -> None:
        if loop is not None and self.method == "mode" and (self.bias_shares != 1).any():
            raise InputError("bias_ramp: its years would not follow the data as they grow")
        self.check_series(monitoring)

    def check_fit(self, observations: Observations, fitted: Fit, *, converged: bool = True) -> None:
        if (fitted.correction is not None) != (self.method == "laplace"):
            raise InputError("the fit was made by another method than the estimator's")
        super().check_fit(observations, fitted, converged=converged)

    def check_for(self, feature: str) -> None:
        if self.method == "laplace" and feature == "posterior":
            raise InputError("posterior sampling integrates everything itself: use method 'mode'")
        if self.method == "laplace" and feature == "curvature" and not self.measure_curvature:
            raise InputError("this needs a Laplace fit made with measure_curvature=True")

    def objective(self, observations: Observations) -> Objective:
        return Objective(self, observations)

    def added_derivatives(self, observations: Observations, correction: Any) -> tuple[Any, Any]:
        if correction is None:
            return 0.0, 0.0
        size = len(parameter_names(self, observations))
        return correction.spread_over(size, outer_places(self, observations))

    def hessian_at(
        self, observations: Observations, fitted: Fit, at_zero: bool = False
    ) -> tuple[Any, Any, Any]:
        return central_hessian(self, observations, fitted, at_zero)

    def populations(self, observations: Observations, vectors: Any) -> Population:
        return described_at(self, observations, vectors).population

    def fit_traced(self, observations: Observations, start: Any = None) -> Fit:
        return fitting.fit_traced(self, observations, start)

    def fit_from(self, observations: Observations, vectors: Any) -> Fit:
        return fitting.fit_from_starts(self, observations, vectors)

    def warm_start(self, pilots: Observations, fits: Fit | None = None) -> WarmStart | None:
        if fits is None:
            return fitting.start_from_pilots(self, pilots)
        return fitting.start_among(self, pilots, fits)

    def accepts(self, start: Any, observations: Observations) -> bool:
        return start.suits(self, observations)

    @property
    def has_restarts(self) -> bool:
        return bool(np.isnan(self.unfished_recruits.fixed))

    @property
    def restart_count(self) -> int:
        return len(fitting.MANY_SIZES) * self.has_restarts

    def restarts(self, observations: Observations, *, thorough: bool) -> Iterator[Fit]:
        for size in (fitting.MANY_SIZES if thorough else fitting.FEW_SIZES) * self.has_restarts:
            yield fitting.fit_from_size(self, observations, size)

    def refit(
        self, observations: Observations, start: Any, previous: tuple[Observations, Fit] | None
    ) -> Fit:
        vectors = None
        if previous is not None:
            data, before = previous
            vectors = fitting.continued_vectors(
                self, before, np.asarray(data.catch), observations.catch
            )
            vectors[~before.converged] = np.nan if start is None else start.vector
        return fitting.fit_batch(self, observations, start, vectors=vectors)

    def belief(self, fitted: Fit, catch: Array, last: Any) -> Belief:
        multiplier = conditioning.multipliers_of(self, fitted)[last]
        recruitment = fitted.history.recruitment.after(multiplier)
        return super().belief(fitted, catch, last)._replace(recruitment=recruitment)

    def recorded(self, history: History) -> History:
        missing = self.missing_catch
        return history if missing is None else missing.recorded(self.stock, history)

    def varying_catchability(self, fitted: Fit, index: Index, logs: Any, used: Any) -> Any:
        if (sd := self.catchability_walk.get(index.survey)) is None:
            return None
        walk = CatchabilityWalk.of(sd, np.asarray(index.sd)[used] ** -2)
        return np.asarray(walk.log_catchability(logs, self.catchability_of(fitted, index.survey)))

    def further_series(self, fitted: Fit) -> list[tuple[str, Any, np.ndarray]]:
        if self.discards is None:
            return []
        return self.discards.series(fitted.model.applied_to(self.stock), fitted.history)

    def for_self_test(self, fitted: Fit) -> "CatchAtAge":
        if self.discards is None:
            return self
        own = self.discards.like(fitted.model.applied_to(self.stock), fitted.history)
        return eqx.tree_at(lambda old: old.discards, self, own)

    def fitted_ages(self, observations: Observations, fitted: Fit) -> dict[str, np.ndarray | None]:
        return {
            ages.source: None
            if self.likelihood_of(ages) == "logistic"
            else effective_size(
                np.asarray(ages.sample_size), conditioning.dispersion_of(fitted, ages.source)
            )
            for ages in observations.compositions
        }

    def fits_holding(self, observations: Observations, fitted: Fit, name: str, values: Any) -> Fit:
        held = np.where(np.array(self.leading_names) == name, values[:, None], np.nan)
        start = self.warm_start(*stacked([(observations, fitted)]))
        return fitting.fit_batch(self, repeated(observations, len(values)), start, held)

    def log_fish(self, population: Population) -> Any:
        """Of each year's recruits, and of the first year's numbers unless it starts unfished.

        The data fix these, while R0, CR and the deviations make up for one another along a curved
        ridge that normal draws would leave.
        """
        model: Any = population.model
        fish = population.history.recruits, model.initial_numbers
        return jax.tree.map(lambda part: np.log(np.maximum(part, 1e-300)), fish)

    def draws_at(self, observations: Observations, vectors: Any, fish: Any = None) -> Draws:
        return conditioning.draws_at(self, observations, vectors, fish)

    def sampling_problems(self, names: tuple[str, ...], vectors: np.ndarray) -> list[str]:
        largest = np.where(np.char.startswith(names, "f_"), vectors.max(axis=(0, 1)), -np.inf)
        text = (
            f"{names[largest.argmax()]} ran above {_RUNAWAY_F}, where the catch no longer "
            "limits it: set max_fishing_mortality."
        )
        return [text] * bool(
            largest.max() > np.log(_RUNAWAY_F) and self.max_fishing_mortality is None
        )

    def future_multipliers(
        self, names: tuple[str, ...], vectors: np.ndarray, years: int, seed: int
    ) -> np.ndarray:
        if not self.has_deviations:
            return super().future_multipliers(names, vectors, years, seed)
        last = vectors[..., names.index(f"deviation[{self.stock.years[-1]}]")]
        return future.future_multipliers(self, last, years, seed)

    def cautions(self, observations: Observations, fitted: Fit) -> list[str]:
        return conditioning.fit_cautions(self, observations, fitted)

    def conditioned(self, observations: Observations, fitted: Fit) -> Conditioned:
        return conditioning.conditioned_on(self, observations, fitted)

    @property
    def assumed_recruitment_sd(self) -> Any:
        return self.recruitment.sd
