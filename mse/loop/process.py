"""How the true stock behaves in the projected years of a closed loop."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from mse.loop.resampling import ResampledYears
from mse.projection import checked_yearly
from operating_models import InputError, Predation, RecruitmentVariation, Simulator, Stock
from operating_models.assessed.conditioned import LaterYears
from operating_models.checks import Values, checked
from operating_models.future_stock import extended


class Process(eqx.Module):
    """The recruitment, survival and biology of the projected years.

    Args:
        recruitment: The variation of recruits, which goes on from each history's last deviation.
            The simulator's if None.
        recruitment_multipliers: Multiply the random recruits, as in a poor regime: one number, or
            one for each projected year. Benchmarks do not have them.
        future: The same stock in the projected years, for biology or selectivity that changes, as
            in a `Forecast`. Surveys stay as in the last historical year.
        resampling: Of biology, selectivity or recruitment, from years of the history.
        survival_sd: Of lognormal errors in each year's survivors, which average 1 and are
            independent by age. One number, or one for each age but the first.
        survival_bias_correction: If false, those errors have a median of 1, as in SAM.
        survival_after_catch: A year's F and catch are worked out before its survival errors, and
            its SSB, surveys and survivors after them. It repeats the order of ICES (2019).
        predation: M in the projected years, from their numbers at age. Benchmarks, assessments and
            shortcuts keep the stock's M.
        later: What is known of the first projected years, if those have been assessed. It comes
            from `ConditionedModel.until`.

    Attributes:
        stock: Over the historical and the projected years, as its managers know it.
        known_multipliers: On the recruits that were assessed in those first years.
        unassessed_years: How many of the projected years come after them.
    """

    stock: Stock
    recruitment: RecruitmentVariation
    recruitment_multipliers: Float[Array, " year"]
    known_multipliers: Float[np.ndarray, "draw later_year"] | None
    resampling: ResampledYears
    survival_sd: Float[Array, " older_age"] | None
    predation: Predation | None
    survival_bias_correction: bool = eqx.field(static=True)
    survival_after_catch: bool = eqx.field(static=True)
    has_future: bool = eqx.field(static=True)
    unassessed_years: int = eqx.field(static=True)

    def __init__(
        self,
        simulator: Simulator,
        years: range,
        *,
        recruitment: RecruitmentVariation | None = None,
        recruitment_multipliers: Values = 1.0,
        future: Stock | None = None,
        resampling: ResampledYears | None = None,
        survival_sd: Values = 0.0,
        survival_bias_correction: bool = True,
        survival_after_catch: bool = False,
        predation: Predation | None = None,
        later: LaterYears | None = None,
    ) -> None:
        historical = simulator.stock
        assessed = historical if later is None else later.data.stock
        self.resampling = resampling or ResampledYears()
        self.resampling.check(historical, assessed.years)
        self.has_future = future is not None
        self.unassessed_years = max(years.stop - assessed.years.stop, 0)
        self.stock = managers_stock(assessed, years, future, self.resampling)

        if self.resampling.recruitment is not None and recruitment is not None:
            raise InputError("give recruitment or resampled recruitment, not both")
        self.recruitment = recruitment or simulator.future_recruitment
        self.recruitment_multipliers = np.ones(len(years)) * checked_yearly(
            "recruitment_multipliers", recruitment_multipliers, years
        )
        self.known_multipliers = None if later is None else later.multipliers

        sds = checked("survival_sd", survival_sd, at_least=0)
        if sds.shape not in ((), (len(historical.ages) - 1,)):
            raise InputError("survival_sd must be one number, or one for each age but the first")
        self.survival_sd = sds * np.ones(len(historical.ages) - 1) if sds.any() else None
        self.survival_bias_correction = survival_bias_correction
        self.survival_after_catch = survival_after_catch

        if predation is not None and not (
            simulator.model.mortalities_add and predation.prey.shape[1] == len(historical.ages)
        ):
            raise InputError("predation needs an instantaneous model, and the ages of its stock")
        self.predation = predation


def managers_stock(
    assessed: Stock, years: range, future: Stock | None, resampling: ResampledYears
) -> Stock:
    """Return the stock to the end of the loop's `years`, with the means of what is resampled."""
    if not (later := range(assessed.years.stop, years.stop)):
        return assessed.between(range(assessed.years[0], years.stop))
    if future is not None and (resampling.biology or resampling.selectivity):
        raise InputError("give a future stock or resampled biology and selectivity, not both")
    return resampling.averaged(extended(assessed, later, future), len(later), len(later))
