"""The production model, as the rest of jaxmse sees it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from estimators.arrays import Values
from estimators.features import WithCatchError
from estimators.optimisers.interface import Box, Status, Vector
from estimators.perceived_stock import PerceivedStock
from estimators.predictions import IndexFit
from estimators.production.assumptions import ProductionAssumptions
from estimators.production.objective import ProductionObjective, biomass_in
from estimators.production.process_error import ProcessErrorObjective
from estimators.production.recorded_data import is_of_one_age
from estimators.production.starting import starting_vector
from estimators.results import Fit, catchability_name
from estimators.roles import Role
from estimators.smooth.delta_method import delta_method
from operating_models import (
    Discards,
    History,
    Index,
    InputError,
    Monitoring,
    Observations,
    OperatingModel,
    State,
)
from operating_models.checks import listing, position_of
from operating_models.dynamics.production import NAMES, ProductionModel
from operating_models.engine.compiling import numpy_for

_OTHER_RATES = 0.05, 0.8, 0.2, 0.01  # r, from which to search again


class Production(ProductionAssumptions, WithCatchError):
    __doc__ = ProductionAssumptions.__doc__
    __init__ = ProductionAssumptions.__init__

    label = "a production model"
    reads = (Discards,)
    declines = ("warm start",)
    has_costly_start = True
    laplace_component = "Laplace correction"

    @property
    def leading_names(self) -> list[str]:
        """The parameters that a report shows first: K, r, the shape and the initial depletion."""
        return list(NAMES)

    def check_series(self, data: Observations | Monitoring) -> None:
        """Refuse data without an index, or with one that it cannot take as the whole biomass."""
        surveys = [index.survey for index in data.indices]
        for survey in self.indices or ():
            position_of("index", survey, surveys)
        if not (surveys if self.indices is None else self.indices):
            raise InputError("a production model needs an index")
        narrow = [repr(survey) for survey in surveys if is_of_one_age(self.stock, survey)]
        if narrow and self.indices is None:
            raise InputError(
                f"a production model needs indices of biomass, but {listing(narrow)} can see only "
                "one age. Name those to fit in `indices`"
            )

    def objective(self, observations: Observations) -> ProductionObjective:
        if self.process_sd is None:
            return ProductionObjective(self, observations)
        return ProcessErrorObjective(self, observations, self.process_sd)

    def parameters(self, observations: Observations) -> dict[str, Role]:
        """Return the name and role of each parameter, in the order of the vector that is fitted."""
        return self.objective(observations).roles

    def start(self, observations: Observations) -> Vector:
        """Return the usual starting values, as a parameter vector."""
        nothing_held = np.full(len(self.parameters(observations)), np.nan)
        return self.start_for(observations, jnp.asarray(np.nan, float), nothing_held)

    def start_for(self, observations: Observations, restart: Scalar, held: Values) -> Vector:
        """Return where a search starts: the best point of a grid of K and r.

        Args:
            restart: The growth rate r to start from, so that only K is searched, or NaN.
            held: The value at which a profile holds each entry of the vector, or NaN.
        """
        plain = ProductionObjective(self, observations)
        vector = starting_vector(plain, restart, held[: len(plain.roles)])
        if self.process_sd is None:
            return vector
        return ProcessErrorObjective(self, observations, self.process_sd).extended(vector)

    def restart_values(self, *, thorough: bool) -> tuple[float, ...]:
        """Return other growth rates from which to search again, or none if r is fixed."""
        if not np.isnan(self.treatments.growth_rate.fixed):
            return ()
        return _OTHER_RATES if thorough else _OTHER_RATES[:2]

    def outer_places(self, observations: Observations) -> np.ndarray | None:
        """Return where the vector has parameters and not yearly states. None without such states.

        Only a model with process error has states, which its Laplace fit integrates out.
        """
        if self.process_sd is None:
            return None
        return np.arange(ProcessErrorObjective(self, observations, self.process_sd).outer_count)

    def amended(self, fitted: Fit, observations: Observations, box: Box) -> Fit:
        """Mark a fit as diverged if K has reached its default upper bound."""
        module = numpy_for(self, fitted)
        is_unlimited = fitted.on_bound[..., 0] & (fitted.vector[..., 0] >= box.upper[..., 0])
        is_unlimited &= ~module.isfinite(self.treatments.carrying_capacity.upper)
        is_unlimited &= fitted.status != Status.INFEASIBLE.value
        status = module.where(is_unlimited, Status.DIVERGED.value, fitted.status)
        return dataclasses.replace(fitted, status=status)

    def profiled(self, fitted: Fit) -> dict[str, float]:
        """Return the estimate of each parameter that can be profiled, by name."""
        return fitted.reported_parameters()

    def belief(self, fitted: Fit, catch: Array, last: Array) -> PerceivedStock:
        """Return the stock as a harvest rule sees it: its biomass after the year `last`.

        `last` is a position among the stock's years.
        """
        state = State(fitted.history.ssb[last + 1].reshape(1, 1), jnp.zeros(0))
        return super().belief(fitted, catch, last)._replace(state=state)

    def advice_sd(self, observations: Observations, fitted: Fit, last: Array) -> Scalar:
        """Return the standard error of the log catch at FMSY, in the year after position `last`.

        That catch is FMSY, which is r over the shape, times the biomass on 1 January.
        """

        def log_catch(model: OperatingModel, history: History) -> Array:
            assert isinstance(model, ProductionModel)
            return jnp.log(model.growth_rate / model.shape * history.ssb[last + 1])

        return delta_method(self, observations, fitted, log_catch)

    def example_model(self) -> OperatingModel:
        """Return its kind of model, with placeholder values, for trying out a loop's rules."""
        values = jax.tree.map(np.asarray, (1.0, 0.5, 2.0, 1.0, np.ones(len(self.stock.fleets))))
        return ProductionModel(*values)

    def is_infinite(self, fits: Fit) -> np.ndarray:
        """Flag the fits that diverged with K on its bound, as a larger stock fits better."""
        return np.asarray((fits.status == Status.DIVERGED.value) & fits.on_bound[..., 0])

    def index_fit(self, fitted: Fit, index: Index) -> IndexFit:
        """Return an index against the biomass at the time of its survey, with its q and sd."""
        assert isinstance(fitted.model, ProductionModel)
        biomass, sd = biomass_in(self.stock, index, fitted.model, fitted.history), index.sd
        if sd is not None and self.extra_sd:
            extra = fitted.quantities.get(f"sd_{index.survey}", fitted.quantities.get("sd", 0.0))
            sd = jnp.hypot(sd, extra)
        return IndexFit.of(
            index, biomass, sd, fitted.quantities.get(catchability_name(index.survey))
        )

    def remarks(self) -> list[str]:
        """Return what a report should say of how this model's results are read."""
        return [
            "A production model has one biomass, which stands here in the place of SSB, and takes "
            "every index as proportional to it at the time of the survey. Its F is catch over that "
            "biomass on 1 January. Depletion and ratios to MSY levels can be compared with an "
            "age-structured model's, but biomass and F themselves measure other things."
        ]

    def cautions(self, observations: Observations, fitted: Fit) -> list[str]:
        """Return sentences for a report, on what to bear in mind about this fit."""
        if np.isnan(fixed := self.treatments.initial_depletion.fixed):
            return []
        return [
            f"Biomass in the first year is taken to be {fixed:.0%} of K. If that is wrong, so is "
            "the status: set or estimate initial_depletion."
        ]
