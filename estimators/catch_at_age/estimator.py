"""The catch-at-age estimator, as the rest of jaxmse sees it."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from estimators.arrays import Values
from estimators.catch_at_age import conditioning, future
from estimators.catch_at_age.assumptions import CatchAtAgeAssumptions
from estimators.catch_at_age.layout import fishing_names, non_yearly_places, parameter_roles
from estimators.catch_at_age.objective import CatchAtAgeObjective
from estimators.catch_at_age.random_walks import CatchabilityWalk
from estimators.catch_at_age.starting import continued_vectors, starting_vector
from estimators.features import Conditioning, WithCurve
from estimators.interface import LoopTiming, WarmStart
from estimators.optimisers.interface import Box, Vector
from estimators.perceived_stock import PerceivedStock
from estimators.predictions import IndexFit
from estimators.results import Fit
from estimators.roles import Role, natural_values
from estimators.settings import has_own_sd
from estimators.smooth.objective import EstimatedPopulation
from operating_models import (
    Conditioned,
    DiscardAges,
    Discards,
    Index,
    InputError,
    InstantaneousModel,
    Monitoring,
    Observations,
)
from operating_models.assessed.conditioned import Draws
from operating_models.checks import is_traced
from operating_models.observation.ages import effective_size
from operating_models.observation.missing_catch import MissingCatch

_RUNAWAY_F = 100  # a sampled F above this is no longer limited by its catch
_FEWEST_FOR_SD = 3  # years of an absolute index


class CatchAtAge(CatchAtAgeAssumptions, Conditioning, WithCurve):
    __doc__ = CatchAtAgeAssumptions.__doc__
    __init__ = CatchAtAgeAssumptions.__init__

    label = "a catch-at-age model"
    reads = Discards, DiscardAges, MissingCatch
    marginal_search_measures = True

    @property
    def curve_name(self) -> str:
        return self.curve

    def parameters(self, observations: Observations) -> dict[str, Role]:
        """Return the name and role of each parameter, in the order of the vector that is fitted."""
        return parameter_roles(self, observations)

    def objective(self, observations: Observations) -> CatchAtAgeObjective:
        return CatchAtAgeObjective(self, observations)

    def start(self, observations: Observations) -> Vector:
        """Return the best of a range of stock sizes, with the F that takes the catches."""
        return starting_vector(self.objective(observations), jnp.asarray(np.nan, float))

    def start_for(self, observations: Observations, restart: Scalar, held: Values) -> Vector:
        """Return a start whose F takes the catches, from a stock with the `held` parameters."""
        roles = list(self.leading_roles.values())
        holding = self.holding(natural_values(roles, held[: len(roles)]))
        return starting_vector(holding.objective(observations), restart)

    def restart_values(self, *, thorough: bool) -> tuple[float, ...]:
        """Return multiples of the R0 that the catches suggest, or none if R0 is fixed."""
        is_free = np.isnan(self.unfished_recruits.fixed)
        return super().restart_values(thorough=thorough) if is_free else ()

    def continued(self, fits: Fit, before: Observations, now: Observations) -> np.ndarray:
        """Return the last assessment's estimates, with a first guess at F for each new catch."""
        return continued_vectors(self.stock, fits, np.asarray(before.catch), np.asarray(now.catch))

    @property
    def can_steer(self) -> bool:
        """It can search on F relative to the fish within reach."""
        return True

    def outer_places(self, observations: Observations) -> np.ndarray | None:
        """Return the positions of the parameters that a Laplace fit estimates, or None for a mode.

        The others, which are the yearly ones, are integrated out.
        """
        return non_yearly_places(self, observations) if self.method == "laplace" else None

    def warm_start(self, pilots: Observations, fits: Fit | None = None) -> WarmStart | None:
        """Return a start for data sets like the batch `pilots`, or None if no fit converges.

        Any Laplace fits made here measure their curvature, whatever `measure_curvature` says.
        """
        measuring = eqx.tree_at(lambda old: old.measure_curvature, self, np.asarray(True))
        return super(CatchAtAge, measuring).warm_start(pilots, fits)

    def amended(self, fitted: Fit, observations: Observations, box: Box) -> Fit:
        """Count the catchability of each relative index, which has no place in the vector."""
        relative = len(observations.indices) - len(self.catchability)
        return dataclasses.replace(fitted, parameter_count=fitted.parameter_count + relative)

    def check_series(self, data: Observations | Monitoring) -> None:
        """Refuse ages or indices that lack the errors which the chosen settings need."""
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
        """Refuse unsuitable series, and in a closed loop a bias ramp, whose years are fixed."""
        if loop is not None and self.method == "mode" and (self.bias_shares != 1).any():
            raise InputError("bias_ramp: its years would not follow the data as they grow")
        self.check_series(monitoring)

    def check_for(self, feature: str) -> None:
        """Refuse a feature, such as "posterior", that the chosen `method` cannot give."""
        if self.method == "laplace" and feature == "posterior":
            raise InputError("posterior sampling integrates everything itself: use method 'mode'")
        if self.method == "laplace" and feature == "curvature" and not self.measure_curvature:
            raise InputError("this needs a Laplace fit made with measure_curvature=True")

    def profiled(self, fitted: Fit) -> dict[str, float]:
        """Return the estimates that a profile can hold, which exclude the deviations and F."""
        return fitted.reported_parameters()

    def belief(self, fitted: Fit, catch: Array, last: Array) -> PerceivedStock:
        """Return the stock for a harvest rule, with recruitment going on from the year `last`."""
        multiplier = conditioning.multipliers_of(self, fitted)[last]
        recruitment = fitted.history.recruitment.after(multiplier)
        return super().belief(fitted, catch, last)._replace(recruitment=recruitment)

    def index_fit(self, fitted: Fit, index: Index) -> IndexFit:
        """Return the fit to an index, with a catchability for each year if that walks at random."""
        usual = super().index_fit(fitted, index)
        if (sd := self.catchability_walk.get(index.survey)) is None:
            return usual
        is_used = np.asarray(index.observed)
        walk = CatchabilityWalk.of(sd, np.asarray(index.sd)[is_used] ** -2)
        logs = np.log(np.asarray(index.values)[is_used] / usual.abundance[is_used])
        by_value = np.exp(walk.log_catchability(logs, usual.absolute_catchability))
        return usual._replace(catchability=by_value[np.maximum(is_used.cumsum() - 1, 0)])

    def fitted_ages(self, observations: Observations, fitted: Fit) -> dict[str, np.ndarray | None]:
        """Return each composition's effective sample sizes, or None if it is fitted as logistic."""
        return {
            ages.source: None
            if self.likelihood_of(ages) == "logistic"
            else effective_size(
                np.asarray(ages.sample_size), conditioning.dispersion_of(fitted, ages.source)
            )
            for ages in observations.compositions
        }

    def log_fish(self, populations: EstimatedPopulation) -> PyTree[np.ndarray]:
        """Return the logs of each year's recruits, and of any estimated numbers in the first year.

        The data fix these, while R0, CR and the deviations make up for one another along a curved
        ridge that normal draws would leave.
        """
        assert isinstance(populations.model, InstantaneousModel)
        fish = populations.history.recruits, populations.model.initial_numbers
        return jax.tree.map(lambda numbers: np.log(np.maximum(numbers, 1e-300)), fish)

    def draws_at(
        self, observations: Observations, vectors: Values, fish: PyTree[np.ndarray] = None
    ) -> Draws:
        """Return the model, F and recruitment multipliers that each parameter vector gives."""
        return conditioning.draws_at(self, observations, vectors, fish)

    def sampling_problems(self, names: tuple[str, ...], vectors: np.ndarray) -> list[str]:
        """Return a sentence if some sampled F ran away, for want of a limit on F."""
        is_fishing = np.isin(names, fishing_names(self.stock))
        largest = np.where(is_fishing, vectors.max(axis=(0, 1)), -np.inf)
        if largest.max() > np.log(_RUNAWAY_F) and self.max_fishing_mortality is None:
            return [
                f"{names[largest.argmax()]} ran above {_RUNAWAY_F}, where the catch no longer "
                "limits it: set max_fishing_mortality."
            ]
        return []

    def future_multipliers(
        self, names: tuple[str, ...], vectors: np.ndarray, years: int, seed: int
    ) -> np.ndarray:
        """Return random recruitment multipliers for `years` ahead, from each of the `vectors`.

        Each goes on from its own deviation in the last year.
        """
        if not self.has_deviations:
            return super().future_multipliers(names, vectors, years, seed)
        last = vectors[..., names.index(f"deviation[{self.stock.years[-1]}]")]
        return future.future_multipliers(self, last, years, seed)

    def cautions(self, observations: Observations, fitted: Fit) -> list[str]:
        """Return sentences for a report, on what to bear in mind about this fit."""
        return conditioning.fit_cautions(self, observations, fitted)

    def conditioned(self, observations: Observations, fitted: Fit) -> Conditioned:
        """Return the fit as an operating model, with the errors with which to simulate its data."""
        return conditioning.conditioned_on(self, observations, fitted)

    @property
    def assumed_recruitment_sd(self) -> Scalar:
        """The sd of log recruitment deviations that the fit is given."""
        return self.recruitment.sd
