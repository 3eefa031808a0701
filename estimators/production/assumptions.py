"""What a production fit assumes."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx

from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.parameters import Parameter, treatment_of
from estimators.smooth.interface import SmoothEstimator
from operating_models import Index, Observations, Stock


class LeadingTreatments(NamedTuple):
    """How a fit treats each parameter of a production model, in the order of its vector."""

    carrying_capacity: Parameter
    growth_rate: Parameter
    shape: Parameter
    initial_depletion: Parameter


class ProductionAssumptions(SmoothEstimator):
    """The Pella-Tomlinson production model, fitted to catches and indices of biomass.

    Catches are exact, and each index has lognormal error. Catchabilities, and the sd of any index
    that states none, are estimated by maximum likelihood. No parameter has a prior unless given.

    Args:
        carrying_capacity: K, in the stock's unit of biomass. By default it lies between the largest
            yearly catch and 1,000 times that. A fit that reaches that upper end has diverged.
        growth_rate: r, per year. By default it lies between 0.001 and 2.
        shape: 2 is Schaefer's model and 1 is Fox's. Fixed at 2 if None.
        initial_depletion: Biomass over K in the first year. Fixed at 1 if None.
        indices: The surveys whose indices to fit. All if None.
        extra_sd: Also estimate an sd for each index that states its own. The variances add.
        estimated_sd: The treatment of each sd that is estimated for an index. By default it lies
            between 0.01 and 10, and so does `process_sd`.
        process_sd: The sd of yearly lognormal errors in biomass, the first year's too, which are
            integrated out by the Laplace approximation. There are none if it is None.
    """

    stock: Stock
    treatments: LeadingTreatments
    estimated_sd: Parameter
    process_sd: Parameter | None
    indices: tuple[str, ...] | None = eqx.field(static=True)
    extra_sd: bool = eqx.field(static=True)

    def __init__(
        self,
        stock: Stock,
        *,
        carrying_capacity: Parameter | None = None,
        growth_rate: Parameter | None = None,
        shape: Parameter | None = None,
        initial_depletion: Parameter | None = None,
        indices: Sequence[str] | None = None,
        extra_sd: bool = False,
        estimated_sd: Parameter | None = None,
        process_sd: Parameter | None = None,
    ) -> None:
        self.estimated_sd = treatment_of("estimated_sd", estimated_sd, above=0)
        self.process_sd = (
            None if process_sd is None else treatment_of("process_sd", process_sd, above=0)
        )
        self.treatments = LeadingTreatments(
            treatment_of("carrying_capacity", carrying_capacity, above=0),
            treatment_of("growth_rate", growth_rate, above=0),
            treatment_of("shape", shape or Parameter(fixed=2.0), above=0),
            treatment_of("initial_depletion", initial_depletion or Parameter(fixed=1.0), above=0),
        )
        self.optimiser = PreconditionedLBFGS(gradient_tolerance=1e-4)
        self.stock, self.extra_sd = stock, extra_sd
        self.indices = None if indices is None else tuple(indices)

    def fitted_indices(self, data: Observations) -> list[Index]:
        """Return the indices of a data set that enter the likelihood."""
        wanted = self.indices
        return [index for index in data.indices if wanted is None or index.survey in wanted]
