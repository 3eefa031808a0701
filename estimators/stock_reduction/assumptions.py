"""What a stock reduction analysis assumes."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Float, Scalar

from estimators.interface import Estimator
from estimators.parameters import Parameter, treatment_of
from operating_models import DiscreteModel, Index, InputError, Observations, Stock
from operating_models.checks import checked_number, position_of, require_unique
from operating_models.engine.compiling import numpy_for
from operating_models.history import checked_multipliers

USUAL_SRA_SD = 0.6  # of an index, as in McAllister (2005)


class StockReductionAssumptions(Estimator):
    """Estimates R0 alone, taking the catches as exact and everything else as known.

    It fits indices, each with its own catchability, and any outside estimate of F. It has no use
    for age compositions.

    Args:
        steepness: Assumed. Give this or `compensation_ratio`.
        density_dependence_age: As in `DiscreteModel`.
        unfished_recruits: Bounds, a prior or a fixed value for R0.
        indices: The surveys to fit. Every index in the data if None.
        index_sd: Log-scale standard deviation: one number, or one for each survey fitted. If None,
            an index has its own errors, and one without any has 0.6.
        extra_sd: By survey, an sd whose variance is added to that.
        recruitment_multipliers: `[year]`, assumed. All 1 if None.
        max_harvest_rate: An R0 at which any fleet would need more than this is impossible.
    """

    stock: Stock
    model: DiscreteModel
    unfished_recruits: Parameter
    index_sd: dict[str, Scalar]
    extra_sd: dict[str, Scalar]
    recruitment_multipliers: Float[Array, " year"]
    max_fishing_mortality: Float[np.ndarray, ""]
    indices: tuple[str, ...] | None = eqx.field(static=True)
    uses_stated_errors: bool = eqx.field(static=True)

    def __init__(
        self,
        stock: Stock,
        *,
        steepness: float | None = None,
        compensation_ratio: float | None = None,
        density_dependence_age: int | None = None,
        unfished_recruits: Parameter | None = None,
        indices: Sequence[str] | None = None,
        index_sd: float | Mapping[str, float] | None = None,
        extra_sd: Mapping[str, float] | None = None,
        recruitment_multipliers: npt.ArrayLike | None = None,
        max_harvest_rate: float = 0.99,
    ) -> None:
        self.stock = stock
        self.model = DiscreteModel(
            1.0,
            compensation_ratio,
            steepness=steepness,
            density_dependence_age=density_dependence_age,
        )
        self.model.check(stock)
        self.unfished_recruits = treatment_of("unfished_recruits", unfished_recruits, above=0)
        if self.unfished_recruits.start is not None:
            raise InputError("unfished_recruits: start has no use, since all of R0 is searched")
        self.indices = (
            None if indices is None else tuple([indices] if isinstance(indices, str) else indices)
        )
        require_unique("index", self.indices or ())
        self.uses_stated_errors = index_sd is None
        index_sd = USUAL_SRA_SD if index_sd is None else index_sd
        if not isinstance(index_sd, Mapping):
            index_sd = dict.fromkeys(
                stock.survey_names, checked_number("index_sd", index_sd, above=0)
            )
        for name in (*(self.indices or ()), *index_sd):
            position_of("survey", name, stock.survey_names)
        self.index_sd = {
            name: checked_number(f"index_sd of {name!r}", sd, above=0)
            for name, sd in index_sd.items()
        }
        self.extra_sd = {
            name: checked_number(f"extra_sd of {name!r}", sd, at_least=0)
            for name, sd in (extra_sd or {}).items()
        }
        self.recruitment_multipliers = checked_multipliers(recruitment_multipliers, stock.years)
        rate = checked_number("max_harvest_rate", max_harvest_rate, above=0, below=1)
        self.max_fishing_mortality = np.asarray(-np.log1p(-rate))

    def errors_of(self, index: Index) -> Float[Array, "*year"] | None:
        """Return the log-scale sd that weights an index: one number, or one for each year."""
        is_stated = self.uses_stated_errors and index.sd is not None
        sd = index.sd if is_stated else self.index_sd.get(index.survey, index.sd)
        if (extra := self.extra_sd.get(index.survey)) is None:
            return sd
        return numpy_for(sd, extra).hypot(sd, extra)

    def fitted_indices(self, observations: Observations) -> list[Index]:
        """Return the indices of a data set that enter the likelihood."""
        present = [index.survey for index in observations.indices]
        self.check_data(present, observations.outside_f is not None)
        wanted = present if self.indices is None else self.indices
        return [index for index in observations.indices if index.survey in wanted]

    def check_data(self, surveys: Sequence[str], has_outside_f: bool) -> None:
        """Refuse data that lack an index to be fitted, or that have nothing to fit."""
        wanted = surveys if self.indices is None else self.indices
        for name in wanted:
            if name not in surveys:
                raise InputError(f"indices names {name!r}, but the data have no such index")
            if name not in self.index_sd:
                raise InputError(f"index_sd has no value for {name!r}")
        if not wanted and not has_outside_f:
            raise InputError("a stock reduction analysis needs an index or an outside F to fit")
