"""What the catch-at-age estimator assumes."""

from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators.catch_at_age.ramp import BiasRamp
from estimators.optimisers.interface import Optimiser
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.parameters import LogNormal, Normal, Parameter, treatment_of
from operating_models import InputError, InstantaneousModel, RecruitmentVariation, Stock
from operating_models.checks import checked_number, position_of
from operating_models.stock import span

IndexVariance = Literal["pooled", "separate", "fixed"]


class CatchAtAge(eqx.Module):
    """A catch-at-age assessment by the joint posterior mode, from an unfished start.

    It estimates log R0, log CR, Md at the chosen ages, and yearly recruitment deviations and
    log F. Biology and selectivity are taken from `stock` as known.

    Args:
        density_dependence: The ages at which to estimate Md, each with its treatment. Md is at
            least 0 unless given another lower bound. None gives the conventional form.
        recruitment: The assumed variation. An sd of 0 fixes every deviation at 0.
        bias_ramp: Scales the recruitment's bias correction year by year.
        fishing_mortality: The treatment of the yearly F of the fleets named.
        unfished_numbers: Priors on unfished numbers at some ages. One on the age after density
            dependence holds the size of the stock without holding R0 or Md.
        index_variance: "pooled" estimates one variance for all indices. "separate" estimates one
            each, with a weak prior centred on `index_sd`; without that prior, the deviations could
            fit a recruitment index exactly and there would be no minimum. "fixed" uses `index_sd`.
        composition_variance: The tau of every age composition. Each is estimated if None.
        catch_sd: The log-scale standard deviation of catches.
    """

    stock: Stock
    unfished_recruits: Parameter
    compensation_ratio: Parameter
    density_dependence: dict[int, Parameter]
    recruitment: RecruitmentVariation
    bias_shares: Float[np.ndarray, " year"]
    unfished_numbers: dict[int, LogNormal | Normal]
    recruitment_deviations: Parameter
    fishing_mortality: tuple[Parameter, ...]
    index_sd: Scalar
    composition_variance: Scalar | None
    catch_sd: Scalar
    optimiser: Optimiser
    index_variance: IndexVariance = eqx.field(static=True)
    has_deviations: bool = eqx.field(static=True)

    def __init__(
        self,
        stock: Stock,
        *,
        unfished_recruits: Parameter | None = None,
        compensation_ratio: Parameter | None = None,
        density_dependence: Mapping[int, Parameter] | None = None,
        recruitment: RecruitmentVariation | None = None,
        recruitment_deviations: Parameter | None = None,
        fishing_mortality: Mapping[str, Parameter] | None = None,
        bias_ramp: BiasRamp | None = None,
        unfished_numbers: Mapping[int, LogNormal | Normal] | None = None,
        index_variance: IndexVariance = "pooled",
        index_sd: Any = 0.3,
        composition_variance: Any = None,
        catch_sd: Any = 0.02,
        optimiser: Optimiser | None = None,
    ) -> None:
        self.stock = stock
        self.unfished_recruits = treatment_of("unfished_recruits", unfished_recruits, above=0)
        self.compensation_ratio = treatment_of("compensation_ratio", compensation_ratio, above=1)
        self.density_dependence = {
            age: _density_treatment(age, treatment)
            for age, treatment in (density_dependence or {}).items()
        }
        InstantaneousModel(
            1, 2, density_dependence=dict.fromkeys(self.density_dependence, 0)
        ).check(stock)

        years = len(stock.years)
        self.recruitment = recruitment or RecruitmentVariation(sd=0.3)
        self.has_deviations = bool(self.recruitment.sd > 0)
        if recruitment_deviations is not None and not self.has_deviations:
            raise InputError("recruitment_deviations are all 0 when the recruitment sd is 0")
        self.recruitment_deviations = treatment_of(
            "recruitment_deviations", recruitment_deviations, years=years
        )
        if isinstance(self.recruitment_deviations.prior, LogNormal):
            raise InputError(
                "recruitment_deviations: they can be negative, so a prior must be normal"
            )
        if bias_ramp is not None and not (self.has_deviations and self.recruitment.bias_correction):
            raise InputError("bias_ramp needs a recruitment sd above 0, with bias correction on")
        self.bias_shares = np.ones(years) if bias_ramp is None else bias_ramp.shares(stock.years)
        self.unfished_numbers = dict(unfished_numbers or {})
        for age, prior in self.unfished_numbers.items():
            if age not in stock.ages or not isinstance(prior, LogNormal | Normal):
                raise InputError(
                    f"unfished_numbers at age {age!r}: needs an age within {span(stock.ages)}, "
                    "and a LogNormal or Normal prior"
                )
        by_fleet = fishing_mortality or {}
        for name in by_fleet:
            position_of("fleet", name, stock.fleet_names)
        self.fishing_mortality = tuple(
            treatment_of(f"fishing_mortality of {name!r}", by_fleet.get(name), years=years, above=0)
            for name in stock.fleet_names
        )

        position_of("index_variance", index_variance, ("pooled", "separate", "fixed"))
        self.index_variance = index_variance
        self.index_sd = checked_number("index_sd", index_sd, above=0)
        self.composition_variance = composition_variance
        if composition_variance is not None:
            self.composition_variance = checked_number(
                "composition_variance", composition_variance, above=0
            )
        self.catch_sd = checked_number("catch_sd", catch_sd, above=0)
        self.optimiser = optimiser or PreconditionedLBFGS()

    def multipliers(self, deviations: Float[Array, " year"]) -> Float[Array, " year"]:
        """The multipliers on the stock-recruit curve that `deviations` stand for."""
        return self.recruitment.multipliers(deviations, self.bias_shares)


def _density_treatment(age: int, treatment: Parameter) -> Parameter:
    name = f"density_dependence at age {age}"
    treatment = treatment_of(name, treatment)
    if not treatment.lower < 0:
        treatment.check(name, at_least=0)
    if isinstance(treatment.prior, LogNormal) and not treatment.lower > 0:
        raise InputError(f"{name}: a lognormal prior needs a lower bound above 0")
    return treatment
