"""What a virtual population analysis assumes."""

from collections.abc import Sequence
from typing import Literal, get_args

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Scalar

from estimators.deaths import Unlanded
from estimators.interface import Estimator
from estimators.optimisers.interface import Optimiser
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.parameters import Parameter, treatment_of
from estimators.vpa.backward import OldestAges
from operating_models import InputError, Monitoring, Observations, Stock
from operating_models.checks import checked, checked_number, position_of
from operating_models.dynamics.recruitment import CONSTANT_RECRUITMENT
from operating_models.history import by_year
from operating_models.readers.shared_tables import CurveName
from operating_models.stock import span


class VpaAssumptions(Estimator):
    """A VPA, tuned by the last year's F at age. Catches at age are taken as exact.

    Every fleet needs an age composition, and the analysis covers the years that all of those span.
    Give a fleet rows of NaN for years in which it has stopped fishing.
    Its recruits are the stock's first age. Indices are of numbers or biomass, with the stock's
    survey selectivities. They have equal weight unless they come with their own `sd`. An index
    may run one year beyond the catches, if the stock does. A stock-recruit curve is then fitted.

    Args:
        f_ratio: The plus group's F over that of the last true age: a number, or one for each of
            the stock's years.
        linked_years: A penalty links selectivity at each age over this many last years. 1 is none.
        link_sd: The sd of the yearly change in log selectivity, in that penalty.
        oldest_age: "linked" solves for F at the last true age with the plus group. "mean" and
            "pooled" take it from the younger `reference_ages`, as ADAPT does.
        plus_group: "ratio" follows `f_ratio`. With "mean" or "pooled", "forward" uses that ratio
            in the first year alone.
        curve: "beverton-holt", "ricker" or "constant".
        unfished_recruits: Fixes, bounds or sets a prior on the curve's R0.
        compensation_ratio: Fixes, bounds or sets a prior on the curve's compensation ratio.
        unreliable_years: So many last years' recruits are left out of the curve's fit.
        last_recruits: "shrunk" draws each of those year classes towards the curve, the more the
            less the indices say of it. "replaced" leaves them in the fit, and puts the curve's in
            their place for status and projections, as Brooks and Turner (2004) did.
    """

    stock: Stock
    f_ratio: Float[Array, " year"]
    link_sd: Scalar
    oldest: OldestAges
    unfished_recruits: Parameter
    compensation_ratio: Parameter
    optimiser: Optimiser
    linked_years: int = eqx.field(static=True)
    unreliable_years: int = eqx.field(static=True)
    last_recruits: str = eqx.field(static=True)
    curve: str = eqx.field(static=True)
    has_unlanded_ages: bool = eqx.field(static=True)

    def __init__(
        self,
        stock: Stock,
        *,
        f_ratio: ArrayLike | Sequence[float] | pd.Series = 1.0,
        linked_years: int = 3,
        link_sd: ArrayLike = 0.4,
        oldest_age: Literal["linked", "mean", "pooled"] = "linked",
        reference_ages: Sequence[int] = (),
        plus_group: Literal["ratio", "forward"] = "ratio",
        unfished_recruits: Parameter | None = None,
        compensation_ratio: Parameter | None = None,
        unreliable_years: int = 3,
        last_recruits: Literal["shrunk", "replaced"] = "shrunk",
        curve: CurveName = "beverton-holt",
    ) -> None:
        if len(stock.groups) > 1 or len(stock.ages) < 3:
            raise InputError("a VPA needs a stock of one group, with three or more ages")
        position_of("oldest_age", oldest_age, ("linked", "mean", "pooled"))
        position_of("plus_group", plus_group, ("ratio", "forward"))
        position_of("last_recruits", last_recruits, ("shrunk", "replaced"))
        position_of("curve", curve, get_args(CurveName))
        self.last_recruits, self.curve = last_recruits, curve
        if curve == "constant":
            compensation_ratio = Parameter(fixed=CONSTANT_RECRUITMENT)
        if oldest_age == "linked" and (len(reference_ages) or plus_group == "forward"):
            raise InputError(
                "reference_ages and a forward plus group need oldest_age 'mean' or 'pooled'"
            )
        if oldest_age != "linked" and not (
            len(reference_ages) and set(reference_ages) <= set(stock.ages[:-2])
        ):
            raise InputError(f"reference_ages must be some of {span(stock.ages[:-2])}")
        ratio = checked("f_ratio", by_year("f_ratio", f_ratio, stock.years), above=0)
        if ratio.shape not in ((), (len(stock.years),)):
            raise InputError("f_ratio must be one number, or one for each of the stock's years")
        self.stock, self.f_ratio = stock, ratio * np.ones(len(stock.years))
        self.has_unlanded_ages = bool(np.any(Unlanded.of(stock).ratio))
        columns = tuple(stock.ages.index(age) for age in reference_ages)
        self.oldest = OldestAges(oldest_age, columns, plus_group == "forward")
        self.linked_years = int(checked_number("linked_years", linked_years, at_least=1))
        self.unreliable_years = int(
            checked_number("unreliable_years", unreliable_years, at_least=0)
        )
        self.link_sd = checked_number("link_sd", link_sd, above=0)
        self.unfished_recruits = treatment_of("unfished_recruits", unfished_recruits, above=0)
        self.compensation_ratio = treatment_of("compensation_ratio", compensation_ratio, above=1)
        self.optimiser = PreconditionedLBFGS()

    @property
    def replaced_years(self) -> int:
        """How many of the last recruitments give way to the curve's after the fit."""
        return self.unreliable_years if self.last_recruits == "replaced" else 0

    @property
    def tuned_ages(self) -> range:
        """The ages whose F in the last year is estimated."""
        return self.stock.ages[: -1 if self.oldest.rule == "linked" else -2]

    def years_of(self, data: Observations | Monitoring) -> range:
        """Return the years of the analysis: those in which the fleets have catches at age."""
        windows = {ages.source: ages.years for ages in data.compositions}
        return self.years_given(windows, bool(data.indices))

    def years_given(self, windows: dict[str, range], has_index: bool) -> range:
        """Return the years of the analysis, or refuse data with too few of them or with no index.

        Args:
            windows: The years that each age composition spans, by the name of its fleet or survey.
        """
        stock, starts = self.stock, []
        for fleet in stock.fleets:
            if fleet.name not in windows:
                raise InputError(
                    f"a VPA needs the ages of every fleet, but {fleet.name!r} has none"
                )
            # A fleet that is sampled from its first year limits nothing before it.
            first = windows[fleet.name][0]
            starts.append(stock.years[0] if first <= (fleet.first_year or 0) else first)
        first = max(*starts, min(windows[name][0] for name in stock.fleet_names))
        years = range(first, min(windows[name].stop for name in stock.fleet_names))
        # Enough for the penalty on selectivity, and for three stock-recruit pairs to fit a curve.
        least = max(self.linked_years, self.unreliable_years + stock.ages[0] + 3)
        if len(years) < least:
            raise InputError(f"this VPA needs the ages of every fleet in {least} or more years")
        if not has_index:
            raise InputError("a VPA needs an index to be tuned to")
        return years
