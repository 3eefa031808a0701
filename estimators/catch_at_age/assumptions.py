"""What the catch-at-age estimator assumes."""

from collections.abc import Mapping, Sequence
from typing import Literal, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators.arrays import Values
from estimators.catch_at_age.initial import InitialState, Kind
from estimators.catch_at_age.ramp import BiasRamp
from estimators.catch_at_age.selectivity import EstimatedSelectivity, Selectivity
from estimators.optimisers.interface import Optimiser
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.parameters import LogNormal, Normal, Parameter, treatment_of
from estimators.roles import Role
from estimators.smooth.interface import SmoothEstimator
from operating_models import (
    AgeComposition,
    AgeSampling,
    DiscardAges,
    Discards,
    InputError,
    InstantaneousModel,
    Observations,
    Records,
    RecruitmentVariation,
    Stock,
)
from operating_models.checks import checked_number, position_of
from operating_models.dynamics.recruitment import CONSTANT_RECRUITMENT, CURVES
from operating_models.observation.missing_catch import MissingCatch
from operating_models.stock import span

IndexVariance = Literal["pooled", "separate", "fixed"]
Method = Literal["mode", "laplace"]
_LIKELIHOODS = ("logistic", "multinomial", "dirichlet-multinomial")


class CatchAtAgeAssumptions(SmoothEstimator):
    """A catch-at-age assessment.

    It estimates log R0, log CR, Md at the chosen ages, and yearly recruitment deviations and
    log F. Whatever else is not estimated, such as weight at age, is taken from `stock` as known.
    CR is the compensation ratio, and Md the density-dependent part of natural mortality.

    Args:
        method: "mode" finds the joint posterior mode of all those. "laplace" integrates the
            deviations and log F out, and so can estimate the standard deviation of recruitment.
        curve: "beverton-holt", "ricker" or "constant", which has no compensation ratio.
        initial_state: "unfished"; "equilibrium" under an estimated earlier F; or "estimated",
            which adds a log deviation at each age, of standard deviation `initial_sd`.
        initial_bias_correction: Those deviations are bias-corrected, if recruits are.
        selectivity: What to estimate, by fleet or survey: a `Selectivity`, a list of them for
            blocks of years, or for a survey the name of the fleet whose selectivity it has.
        density_dependence: The ages at which to estimate Md, each with its treatment. Md is at
            least 0 unless given another lower bound. None gives the conventional form.
        natural_mortality: Give this to estimate M, preferably with a prior. It is the M of the last
            age in the first year. Other ages and years keep their ratio to it in `stock`.
        catchability: By survey, for an index of absolute abundance: its value over what the survey
            sees, `fixed` or with a prior. Other indices are relative, at the q that fits best.
        recruitment: The assumed variation. An sd of 0 fixes every deviation at 0.
        recruitment_sd: The treatment of that sd, whose search starts from the value in
            `recruitment`. "laplace" estimates it unless it is fixed here.
        recruitment_information: Lets "mode" estimate that sd too, as `jaxmse fit` does. It is what
            the data say of the deviations, as measured at a preliminary fit.
        measure_curvature: With "laplace", whether a fit ends by measuring what its standard
            errors need. That takes longer than the search.
        bias_ramp: With "mode", scales the recruitment's bias correction year by year.
        fishing_mortality: The treatment of the yearly F of the fleets named.
        max_fishing_mortality: A soft limit on each fleet's F. Where a catch is nearly all the
            fish that a fleet can reach, any larger F fits as well. Without a limit there is then
            no posterior, and no Laplace approximation.
        unfished_numbers: Priors on unfished numbers at some ages. One on the age after density
            dependence holds the size of the stock without holding R0 or Md.
        index_variance: "pooled" estimates one variance for all indices. "separate" estimates one
            each. With "mode" each has a weak prior centred on `index_sd`, without which the
            deviations could fit a recruitment index exactly. "fixed" uses `index_sd`.
            An index that comes with its own `sd` uses that.
        extra_sd: Also estimate an sd for each index of five or more values that has its own. The
            variances add.
        composition_likelihood: "logistic", "multinomial" or "dirichlet-multinomial". If None, a
            composition is multinomial if it has a sample size, and otherwise logistic.
        composition_variance: The tau of every logistic composition. Each is estimated if None.
        catch_sd: The log-scale standard deviation of catches, unless the data have their own.
        recruitment_sds: By year, the sd of its deviation where that is not the recruitment's.
        deviations_sum_to_zero: Hold the mean of the recruitment deviations at zero.
        first_f: By fleet, a prior on its F in the stock's first year.
        f_change_sd: By fleet, the sd of a penalty on the yearly change in its log F.
        catchability_walk: By survey, the sd of the step in log catchability from each value of its
            index to the next. Any treatment in `catchability` is then of the first.
        discards: Whether to fit any `Discards` and `DiscardAges` among the data.
        missing_catch: Whether to "estimate" the catches at age that are unknown, or take "zero".
    """

    stock: Stock
    unfished_recruits: Parameter
    compensation_ratio: Parameter
    density_dependence: dict[int, Parameter]
    natural_mortality: Parameter | None
    catchability: dict[str, Parameter]
    recruitment: RecruitmentVariation
    recruitment_sd: Parameter
    recruitment_information: Float[np.ndarray, " year"] | None
    bias_shares: Float[np.ndarray, " year"]  # of the full bias correction
    unfished_numbers: dict[int, LogNormal | Normal]
    recruitment_deviations: Parameter
    fishing_mortality: tuple[Parameter, ...]
    max_fishing_mortality: Scalar | None
    index_sd: Scalar
    composition_variance: Scalar | None
    catch_sd: Scalar
    initial_state: InitialState
    selectivity: EstimatedSelectivity
    measure_curvature: np.ndarray
    recruitment_sds: Float[np.ndarray, " year"] | None  # as multiples of `recruitment.sd`
    first_f: dict[str, LogNormal | Normal]
    f_change_sd: dict[str, Scalar]
    catchability_walk: dict[str, Scalar]
    discards: bool = eqx.field(static=True)
    missing_catch: str = eqx.field(static=True)
    deviations_sum_to_zero: bool = eqx.field(static=True)
    extra_sd: bool = eqx.field(static=True)
    index_variance: IndexVariance = eqx.field(static=True)
    has_deviations: bool = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    curve: str = eqx.field(static=True)
    composition_likelihood: str | None = eqx.field(static=True)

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
        index_sd: float = 0.3,
        composition_variance: float | None = None,
        catch_sd: float = 0.02,
        optimiser: Optimiser | None = None,
        method: Method = "mode",
        recruitment_sd: Parameter | None = None,
        measure_curvature: bool = True,
        max_fishing_mortality: float | None = None,
        curve: str = "beverton-holt",
        initial_state: Kind = "unfished",
        initial_sd: float = 1.0,
        initial_bias_correction: bool = True,
        selectivity: Mapping[str, Selectivity | Sequence[Selectivity] | str] | None = None,
        composition_likelihood: str | None = None,
        natural_mortality: Parameter | None = None,
        catchability: Mapping[str, Parameter] | None = None,
        recruitment_sds: Mapping[int, float] | None = None,
        deviations_sum_to_zero: bool = False,
        first_f: Mapping[str, LogNormal | Normal] | None = None,
        f_change_sd: Mapping[str, float] | None = None,
        catchability_walk: Mapping[str, float] | None = None,
        discards: bool = True,
        missing_catch: Literal["estimate", "zero"] = "estimate",
        extra_sd: bool = False,
        recruitment_information: np.ndarray | None = None,
    ) -> None:
        self.stock, self.curve = stock, curve
        position_of("curve", curve, [name for name in CURVES if name != "segmented"])
        if curve == "constant":
            if compensation_ratio is not None:
                raise InputError("compensation_ratio: constant recruitment has none")
            compensation_ratio = Parameter(fixed=CONSTANT_RECRUITMENT)
        self.initial_state = InitialState(
            initial_state, stock.ages, initial_sd, initial_bias_correction
        )
        self.selectivity = EstimatedSelectivity(stock, selectivity or {})
        if composition_likelihood is not None:
            position_of("composition_likelihood", composition_likelihood, _LIKELIHOODS)
        self.composition_likelihood = composition_likelihood
        self.unfished_recruits = treatment_of("unfished_recruits", unfished_recruits, above=0)
        self.compensation_ratio = treatment_of("compensation_ratio", compensation_ratio, above=1)
        self.density_dependence = {
            age: _density_treatment(age, treatment)
            for age, treatment in (density_dependence or {}).items()
        }
        InstantaneousModel(
            1, 2, density_dependence=dict.fromkeys(self.density_dependence, 0)
        ).check(stock)
        self.natural_mortality = natural_mortality
        if natural_mortality is not None:
            treatment_of("natural_mortality", natural_mortality, above=0)
        self.catchability = {
            survey: _catchability_treatment(stock, survey, treatment)
            for survey, treatment in sorted((catchability or {}).items())
        }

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

        self.recruitment_sds = _relative_sds(stock, recruitment_sds, self.recruitment.sd)
        self.deviations_sum_to_zero = bool(deviations_sum_to_zero) and self.has_deviations
        self.first_f = dict(first_f or {})
        for name, prior in self.first_f.items():
            position_of("fleet in first_f:", name, stock.fleet_names)
            if not isinstance(prior, LogNormal | Normal):
                raise InputError(f"first_f of {name!r}: needs a LogNormal or Normal prior")
        self.f_change_sd = _sds_by_name("f_change_sd", f_change_sd, stock.fleet_names)
        self.catchability_walk = _sds_by_name(
            "catchability_walk", catchability_walk, stock.survey_names
        )
        position_of("missing_catch", missing_catch, ("estimate", "zero"))
        self.discards, self.missing_catch = bool(discards), missing_catch

        position_of("index_variance", index_variance, ("pooled", "separate", "fixed"))
        self.index_variance, self.extra_sd = index_variance, bool(extra_sd)
        self.index_sd = checked_number("index_sd", index_sd, above=0)
        self.composition_variance = _optional_positive("composition_variance", composition_variance)
        self.max_fishing_mortality = _optional_positive(
            "max_fishing_mortality", max_fishing_mortality
        )
        self.catch_sd = checked_number("catch_sd", catch_sd, above=0)
        self.optimiser = optimiser or PreconditionedLBFGS()

        position_of("method", method, ("mode", "laplace"))
        self.method, self.measure_curvature = method, np.asarray(bool(measure_curvature))
        self.recruitment_sd = treatment_of("recruitment_sd", recruitment_sd, above=0)
        self.recruitment_information = recruitment_information
        if method == "laplace":
            self._check_integrable(bias_ramp)
            # A year whose deviation is fixed has no variance to correct for.
            self.bias_shares = self.bias_shares * np.isnan(self.recruitment_deviations.fixed)
        elif recruitment_sd is not None and recruitment_information is None:
            raise InputError(
                "recruitment_sd: the joint mode cannot estimate it. Use method = 'laplace', or "
                "give the value in recruitment"
            )

    def fitted_data(self, observations: Observations) -> Observations:
        """Return the data without any discards or missing catches that the settings ignore."""
        kinds: list[type[Records]] = [Discards, DiscardAges] if self.discards else []
        ignores_gaps = self.missing_catch == "zero"
        return observations.with_only(kinds if ignores_gaps else [*kinds, MissingCatch])

    def multipliers(
        self, deviations: Float[Array, " year"], sd: Scalar | None = None
    ) -> Float[Array, " year"]:
        """Return the multipliers on the stock-recruit curve that `deviations` stand for.

        `sd` replaces the assumed one in the bias correction.
        """
        variation = self.recruitment
        if sd is not None:
            variation = eqx.tree_at(lambda old: old.sd, variation, sd)
        scales = 1.0 if self.recruitment_sds is None else self.recruitment_sds**2
        return variation.multipliers(deviations, self.bias_shares * scales)

    def likelihood_of(self, ages: AgeComposition | AgeSampling) -> str:
        """Return the name of the likelihood that an age composition gets."""
        default = "logistic" if ages.sample_size is None else "multinomial"
        chosen = self.composition_likelihood or default
        if chosen != "logistic" and ages.sample_size is None:
            raise InputError(f"ages of {ages.source!r}: a {chosen} likelihood needs a sample_size")
        return chosen

    @property
    def estimates_recruitment_sd(self) -> bool:
        """Whether the sd of the recruitment deviations is among the parameters."""
        return self.method == "laplace" or self.recruitment_information is not None

    @property
    def leading_names(self) -> list[str]:
        """R0, CR, each Md and any M, in the order in which they open the parameter vector."""
        return list(self.leading_treatments)

    @property
    def leading_treatments(self) -> dict[str, Parameter]:
        """The treatment of R0, CR, each Md and any M, named as in a model's `parameters`."""
        strengths = {f"Md{age}": md for age, md in sorted(self.density_dependence.items())}
        mortality = {} if self.natural_mortality is None else {"M": self.natural_mortality}
        return {"R0": self.unfished_recruits, "CR": self.compensation_ratio} | strengths | mortality

    @property
    def leading_roles(self) -> dict[str, Role]:
        """The role of each of the `leading_names`."""
        strengths = {f"Md{age}": Role.NON_NEGATIVE for age in sorted(self.density_dependence)}
        mortality = {} if self.natural_mortality is None else {"M": Role.POSITIVE}
        return {"R0": Role.UNFISHED_RECRUITS, "CR": Role.COMPENSATION} | strengths | mortality

    def holding(self, values: Float[Values, " leading"]) -> Self:
        """Return this estimator with its leading parameters fixed at `values`, except where NaN."""

        def treatments(estimator: CatchAtAgeAssumptions) -> list[Parameter]:
            return list(estimator.leading_treatments.values())

        held = [old.holding(value) for old, value in zip(treatments(self), values, strict=True)]
        return eqx.tree_at(treatments, self, held)

    def _check_integrable(self, bias_ramp: BiasRamp | None) -> None:
        """Refuse settings under which the deviations and F cannot be integrated out."""
        deviations = self.recruitment_deviations
        bounded = any(
            np.isfinite(treatment.lower).any() or np.isfinite(treatment.upper).any()
            for treatment in (deviations, *self.fishing_mortality)
        )
        for problem, present in (
            ("needs a recruitment sd above 0 to start from", not self.has_deviations),
            ("needs no bias_ramp, which makes up for a fault of the joint mode", bias_ramp),
            ("cannot integrate deviations or F within bounds: use max_fishing_mortality", bounded),
            ("can fix a recruitment deviation only at 0", np.any(np.abs(deviations.fixed) > 0)),
            ("takes no prior on deviations besides their own distribution", deviations.prior),
            ("takes no catchability_walk", self.catchability_walk),
        ):
            if present:
                raise InputError(f"method 'laplace' {problem}")


def _optional_positive(name: str, value: float | None) -> Scalar | None:
    """Return a checked positive number, or None if none was given."""
    return None if value is None else checked_number(name, value, above=0)


def _sds_by_name(
    key: str, given: Mapping[str, float] | None, names: Sequence[str]
) -> dict[str, Scalar]:
    """Return checked standard deviations, each for one of the `names`."""
    for name in given or {}:
        position_of(f"name in {key}:", name, names)
    return {
        name: checked_number(f"{key} of {name!r}", sd, above=0)
        for name, sd in sorted((given or {}).items())
    }


def _relative_sds(
    stock: Stock, given: Mapping[int, float] | None, usual: Scalar
) -> np.ndarray | None:
    """Return each year's sd of recruitment over the `usual` one, or None if none was given."""
    if not given:
        return None
    if not usual > 0:
        raise InputError("recruitment_sds: there are no deviations when the recruitment sd is 0")
    sds = np.ones(len(stock.years))
    for year, sd in given.items():
        if year not in stock.years:
            raise InputError(f"recruitment_sds: {year!r} is not within {span(stock.years)}")
        sds[year - stock.years[0]] = (
            checked_number(f"recruitment_sds in {year}", sd, above=0) / usual
        )
    return sds


def _catchability_treatment(stock: Stock, survey: str, treatment: Parameter) -> Parameter:
    """Return the checked treatment of an absolute index's catchability."""
    position_of("survey", survey, stock.survey_names)
    treatment = treatment_of(name := f"catchability of {survey!r}", treatment, above=0)
    if np.isnan(treatment.fixed) and treatment.prior is None:
        raise InputError(
            f"{name}: needs a fixed value or a prior. Leave it out for a relative index"
        )
    return treatment


def _density_treatment(age: int, treatment: Parameter) -> Parameter:
    """Return the checked treatment of Md at one age."""
    name = f"density_dependence at age {age}"
    treatment = treatment_of(name, treatment)
    if not treatment.lower < 0:
        treatment.check(name, at_least=0)
    if isinstance(treatment.prior, LogNormal) and not treatment.lower > 0:
        raise InputError(f"{name}: a lognormal prior needs a lower bound above 0")
    return treatment
