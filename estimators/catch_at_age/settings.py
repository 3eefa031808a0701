"""The keys of the models "conventional" and "density-dependent"."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from estimators.assumed import Assumed, AssumedErrors, AssumedSelectivity, AssumedVariation
from estimators.catch_at_age.default_method import (
    USUAL_RECRUITMENT_SD,
    is_mode_enough,
    with_default_method,
)
from estimators.catch_at_age.estimator import CatchAtAge
from estimators.catch_at_age.ramp import BiasRamp
from estimators.catch_at_age.recruitment_sd import with_measured_information, with_sd_held
from estimators.catch_at_age.selectivity import Selectivity
from estimators.interface import Estimator
from estimators.optimisers.lbfgsb import JaxoptLBFGSB
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.parameters import Parameter
from estimators.productivity_keys import with_compensation_ratio
from estimators.results import catchability_name
from estimators.settings import (
    USUAL_COMPENSATION,
    Bounds,
    EstimatorSettings,
    Prior,
    Sampler,
    Treatment,
    curve_parameters,
    fixed_reasons,
    has_own_sd,
    strength_parameters,
    unknown_selectivity,
)
from operating_models import (
    Conditioned,
    InputError,
    Monitoring,
    Observations,
    RecruitmentVariation,
    Stock,
    StockData,
)
from operating_models.readers.files.settings import NonNegative, Positive, Reasons, Settings, within
from operating_models.readers.folder.schema import Age, Year
from operating_models.readers.shared_tables import CurveName, Recruitment, Span, variation_reasons

_OPTIMISERS = {"preconditioned-lbfgs": PreconditionedLBFGS, "jaxopt-lbfgsb": JaxoptLBFGSB}
# Settings that constrain a fit, but have no one true value to be compared with.
_CONSTRAINTS = (
    *("recruitment_deviations", "recruitment_sds", "deviations_sum_to_zero", "bias_ramp"),
    *("fishing_mortality", "first_f", "f_change_sd", "unfished_numbers"),
)
_SEARCH_KEYS = "pilots", "optimiser", "gradient_tolerance", "max_evaluations"


class Ramp(Settings):
    """The keys of a `BiasRamp`."""

    last_without: float
    first_full: float
    last_full: float
    first_without: float
    largest: float = 1.0

    def build(self) -> BiasRamp:
        """Return the bias ramp that these keys describe."""
        return BiasRamp(**dict(self))


class AssumedRecruitment(Recruitment):
    """The variation of recruitment that a fit assumes. If it has no `sd`, the fit estimates it."""

    sd: NonNegative | None = None  # type: ignore[assignment]

    def build(self) -> RecruitmentVariation:
        """Return the variation that these keys describe, or from which a search starts."""
        sd = USUAL_RECRUITMENT_SD["median"] if self.sd is None else self.sd
        return RecruitmentVariation(sd, self.autocorrelation, self.bias_correction)


class SelectivityBlock(Settings):
    """The keys of a `Selectivity`, with its years as spans."""

    form: Literal["logistic", "dome", "by_age"]
    years: list[Span] | None = None
    parameters: dict[str, Treatment] = Field(default_factory=dict)
    flat_from: int | None = None

    def build(self) -> Selectivity:
        """Return the block of selectivity that these keys describe."""
        spans = [range(first, last + 1)[:10_000] for first, last in self.years or ()]
        years = None if self.years is None else [year for span in spans for year in span]
        parameters = _parameters_from(self.parameters)
        return Selectivity(self.form, years, parameters, self.flat_from)


def _parameters_from(tables: Mapping[str, Bounds]) -> dict[str, Parameter]:
    """Return the treatment that each table describes, under the same name."""
    return {name: table.build() for name, table in tables.items()}


def _as_blocks(value: object) -> object:
    """Return a list of blocks, where a form's name or a single table stands for one block."""
    value = {"form": value} if isinstance(value, str) else value
    return [value] if isinstance(value, dict) else value


class ConventionalSettings(EstimatorSettings):
    """The keys of a catch-at-age fit without density-dependent M. `CatchAtAge` explains most."""

    estimator, dynamics, has_aic = CatchAtAge, "instantaneous", True
    runs_operating_model = True
    search_keys = (*EstimatorSettings.search_keys, *_SEARCH_KEYS)
    unshared_defaults = ("method",)

    unfished_recruits: Treatment = Treatment()
    compensation_ratio: Treatment = Treatment()
    natural_mortality: Treatment | None = None
    catchability: dict[str, Treatment] = Field(default_factory=dict)
    curve: CurveName = "beverton-holt"
    initial_state: Literal["unfished", "equilibrium", "estimated"] = "unfished"
    initial_sd: Positive = 1.0
    initial_bias_correction: bool = True
    selectivity: dict[str, Annotated[list[SelectivityBlock], BeforeValidator(_as_blocks)]] = Field(
        default_factory=dict
    )
    selectivity_of_fleet: dict[str, str] = Field(default_factory=dict)
    composition_likelihood: Literal["logistic", "multinomial", "dirichlet-multinomial"] | None = (
        None
    )
    method: Literal["mode", "laplace"]
    recruitment: AssumedRecruitment = AssumedRecruitment()
    recruitment_sd: Treatment | None = None
    recruitment_deviations: Bounds | None = None
    fishing_mortality: dict[str, Bounds] = Field(default_factory=dict)
    max_fishing_mortality: Positive | None = None
    bias_ramp: Ramp | None = None
    unfished_numbers: dict[Age, Prior] = Field(default_factory=dict)
    index_variance: Literal["pooled", "separate", "fixed"] = "pooled"
    index_sd: Positive = 0.3
    extra_sd: bool = False
    composition_variance: Positive | None = None
    catch_sd: Positive = 0.02
    recruitment_sds: dict[Year, Positive] = Field(default_factory=dict)
    deviations_sum_to_zero: bool = False
    first_f: dict[str, Prior] = Field(default_factory=dict)
    f_change_sd: dict[str, Positive] = Field(default_factory=dict)
    catchability_walk: dict[str, Positive] = Field(default_factory=dict)
    discards: bool = True
    missing_catch: Literal["estimate", "zero"] = "estimate"
    optimiser: Literal["preconditioned-lbfgs", "jaxopt-lbfgsb"] = "preconditioned-lbfgs"
    gradient_tolerance: Positive = 1e-3
    max_evaluations: int = Field(default=2000, ge=1)
    pilots: int = Field(default=8, ge=0, le=1000)  # data sets fitted to make a study's warm start
    posterior: Sampler | None = None

    @model_validator(mode="before")
    @classmethod
    def _choose_method(cls, given: object) -> object:
        return with_default_method(given) if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _one_way_to_integrate(self) -> Self:
        if self.posterior and self.method == "laplace":
            raise ValueError("posterior sampling integrates everything itself: use method 'mode'")
        return self

    @property
    def _strengths(self) -> dict[str, Treatment]:
        """The treatment of Md by age, of which the conventional model has none."""
        return {}

    @property
    def _tunes_sd(self) -> bool:
        """Whether the joint mode is to estimate the sd of recruitment."""
        return self.method == "mode" and self.recruitment_sd is not None

    def arguments(self) -> dict[str, Any]:
        if both := self.selectivity.keys() & self.selectivity_of_fleet.keys():
            raise InputError(f"{min(both)!r} is in both selectivity and selectivity_of_fleet")
        given, forms = super().arguments(), self.selectivity.items()
        for key in ("pilots", "selectivity_of_fleet", "gradient_tolerance", "max_evaluations"):
            del given[key]
        return given | {
            "measure_curvature": self.standard_errors,
            "compensation_ratio": None if self.curve == "constant" else given["compensation_ratio"],
            "selectivity": {
                gear: [block.build() for block in blocks] for gear, blocks in forms if blocks
            }
            | self.selectivity_of_fleet,
            "density_dependence": {
                int(age): md for age, md in _parameters_from(self._strengths).items()
            },
            "catchability": _parameters_from(self.catchability),
            "fishing_mortality": _parameters_from(self.fishing_mortality),
            "unfished_numbers": {
                int(age): prior.build() for age, prior in self.unfished_numbers.items()
            },
            "recruitment_sds": {int(year): sd for year, sd in self.recruitment_sds.items()},
            "first_f": {fleet: prior.build() for fleet, prior in self.first_f.items()},
            "optimiser": _OPTIMISERS[self.optimiser](self.gradient_tolerance, self.max_evaluations),
        }

    def build(self, stock: Stock) -> Estimator:
        """Return the estimator for a study, where only Laplace can estimate recruitment's sd."""
        if self._tunes_sd:
            raise InputError(
                "in a study, only method 'laplace' can estimate the sd of recruitment: use that, "
                "or give recruitment.sd and no recruitment_sd"
            )
        return super().build(stock)

    def build_for(self, data: StockData) -> Estimator:
        # `tuned` replaces these zeros with what a pilot fit measures.
        information = np.zeros(len(data.stock.years)) if self._tunes_sd else None
        return CatchAtAge(data.stock, **self.arguments(), recruitment_information=information)

    def tuned(self, estimator: Estimator, observations: Observations) -> Estimator:
        """Return the estimator with what the joint mode needs to estimate any sd of recruitment.

        Preliminary fits measure what the data say of the deviations. For posterior sampling the sd
        is then fixed at its estimate.
        """
        if not self._tunes_sd:
            return estimator
        assert isinstance(estimator, CatchAtAge)
        measured = with_measured_information(estimator, observations)
        # The term that stands for the integral has no place in a sampler, which integrates itself.
        return with_sd_held(measured, observations) if self.posterior else measured

    def carried_from(self, known: Conditioned) -> dict[str, Any]:
        """Return keys that fix the sd of recruitment at any estimate that the joint mode made."""
        if not self._tunes_sd:
            return {}
        sd = float(f"{known.recruitment_sd:.3g}")
        stated = self.recruitment.model_dump(exclude_unset=True)
        return {"recruitment": stated | {"sd": sd}, "recruitment_sd": None}

    @classmethod
    def method_label(cls, saved: Mapping[str, object]) -> str:
        if saved.get("method") == "laplace":
            return "Laplace"
        if saved.get("recruitment_sd") is not None and not saved.get("posterior"):
            return "joint mode, with the sd of recruitment by restricted likelihood"
        return super().method_label(saved)

    @classmethod
    def has_recruitment_sd_parameter(cls, saved: Mapping[str, object]) -> bool:
        return saved.get("method") == "laplace"

    def for_catch_error(self, catch_sd: float) -> dict[str, float]:
        return {"catch_sd": catch_sd}

    def posterior_sampler(self) -> Sampler | None:
        return self.posterior

    def idle(self, data: Observations | Monitoring) -> Reasons:
        reasons = within("recruitment", variation_reasons(self.recruitment.build()))
        if not any(map(has_own_sd, data.indices)):
            reasons["extra_sd"] = "no index states its own sd"
        if self.curve == "constant":
            reasons["compensation_ratio"] = "recruitment is constant"
        if self.initial_state != "estimated":
            keys = "initial_sd", "initial_bias_correction"
            reasons |= dict.fromkeys(keys, 'initial_state is not "estimated"')
        if self.unfished_recruits.fixed is not None:
            reasons["restarts"] = "R0 is fixed"
        if self.posterior:
            reasons["standard_errors"] = "the posterior gives the intervals"

        if all(map(has_own_sd, data.indices)):
            reasons |= dict.fromkeys(
                ("index_sd", "index_variance"), "no index lacks errors of its own"
            )
        elif self.index_variance == "pooled" and self.method == "mode":
            reasons["index_sd"] = 'index_variance is "pooled", which estimates it'
        elif self.index_variance != "fixed" and self.method == "laplace":
            reasons["index_sd"] = 'method "laplace" estimates it, and only starts from this value'

        if not data.compositions:
            reasons["composition_likelihood"] = "there are no age compositions"
        sized = all(ages.sample_size is not None for ages in data.compositions)
        if not data.compositions or (sized and self.composition_likelihood != "logistic"):
            reasons["composition_variance"] = "no age composition is logistic"
        return (
            reasons
            | super().idle(data)
            | within("density_dependence", fixed_reasons(self._strengths))
            | within("catchability", fixed_reasons(self.catchability))
        )

    def assumed(self) -> Assumed:
        others = {"M": self.natural_mortality, "sd_recruitment": self.recruitment_sd}
        parameters = (
            curve_parameters(self.unfished_recruits, self.compensation_ratio, self.curve)
            | {name: table for name, table in others.items() if table is not None}
            | strength_parameters(self._strengths)
            | {catchability_name(survey): table for survey, table in self.catchability.items()}
        )
        variation, settings = self.recruitment, dict(self)
        sd = None if self.method == "laplace" and variation.sd != 0 else variation.sd
        return Assumed(
            parameters,
            curve=self.curve,
            starts_unfished=self.initial_state == "unfished",
            recruitment=AssumedVariation(sd, variation.autocorrelation, variation.bias_correction),
            has_exact_survival=True,
            selectivity={
                gear: AssumedSelectivity(
                    blocks[0].form,
                    len(blocks) == 1 and not (blocks[0].years or blocks[0].parameters),
                )
                for gear, blocks in self.selectivity.items()
                if blocks
            },
            selectivity_of_fleet=self.selectivity_of_fleet,
            errors=AssumedErrors(
                index_sd=self.index_sd if self.index_variance == "fixed" else None,
                pools_index_sd=self.index_variance == "pooled",
                composition_variance=self.composition_variance,
                catch_sd=self.catch_sd,
            ),
            constraints=tuple(key for key in _CONSTRAINTS if settings[key]),
        )

    def continuing(self, years: range) -> Self:
        """Return these settings with each selectivity that reaches the last past year extended."""

        def longer(block: SelectivityBlock) -> SelectivityBlock:
            spans = [
                [first, years[-1] if last == years[0] - 1 else last]
                for first, last in block.years or ()
            ]
            return block.model_copy(update={"years": spans or None})

        by_gear = {gear: [*map(longer, blocks)] for gear, blocks in self.selectivity.items()}
        return self.model_copy(update={"selectivity": by_gear})

    def for_simulated_data(self) -> dict[str, Any]:
        """Remove keys that simulated data cannot use: they are whole, and state true errors."""
        return {"missing_catch": None, "extra_sd": None}

    @classmethod
    def translated(cls, table: Mapping[str, Any], curve: object) -> dict[str, Any]:
        return with_compensation_ratio(table, curve)

    @classmethod
    def defaults(cls, data: StockData, given: dict[str, Any]) -> dict[str, Any]:
        """Return the settings for a real stock, where the user gives none.

        Each fleet or survey that has ages but a flat selectivity gets an estimated logistic one,
        unless it shares a fleet's.
        """
        linked = given.get("selectivity_of_fleet")
        linked = linked if isinstance(linked, dict) else {}
        return {
            **({"method": "mode"} if is_mode_enough(data, given) else {}),
            "compensation_ratio": USUAL_COMPENSATION,
            "extra_sd": True,
            "initial_state": "estimated" if data.compositions else "equilibrium",
            "index_variance": "separate",
            "catch_sd": 0.05,
            "max_fishing_mortality": 5.0,
            "selectivity": {
                name: "logistic" for name in unknown_selectivity(data) if name not in linked
            },
        }

    @classmethod
    def overridden(cls, data: StockData, given: dict[str, Any]) -> Reasons:
        editing = "To change those, import the stock and edit its stock.toml"
        reasons, likelihood = {}, given.get("composition_likelihood")
        if given.get("curve") == "constant":
            reasons["compensation_ratio"] = "recruitment is constant. Set curve=beverton-holt too"
        if isinstance(variation := given.get("recruitment"), dict) and variation.get("sd") == 0:
            reasons["recruitment_sds"] = "the recruitment sd is 0"
        for key in {"discards", "missing_catch"} - data.tables.keys():
            reasons[key] = "the stock has no such table"
        if data.catch_sd is not None:
            reasons["catch_sd"] = f"the catches have errors of their own. {editing}"
        if all(map(has_own_sd, data.indices)):
            reasons |= dict.fromkeys(
                ("index_sd", "index_variance"), f"every index has errors of its own. {editing}"
            )
        if likelihood != "logistic" and all(
            ages.sample_size is not None for ages in data.compositions
        ):
            reasons["composition_variance"] = "no age composition is logistic"
        return reasons


class DensityDependentSettings(ConventionalSettings):
    """The same keys, with the ages at which to estimate density-dependent M (Md)."""

    density_dependence: dict[Age, Treatment] = Field(min_length=1)

    @property
    def _strengths(self) -> dict[str, Treatment]:
        return self.density_dependence

    @classmethod
    def defaults(cls, data: StockData, given: dict[str, Any]) -> dict[str, Any]:
        """Return the conventional defaults, with Md at the first age unless ages are `given`."""
        first_age: dict[str, Any] = {"density_dependence": {str(data.stock.ages[0]): {}}}
        added = {} if "density_dependence" in given else first_age
        return super().defaults(data, given | added) | added
