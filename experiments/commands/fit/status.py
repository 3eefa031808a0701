"""What a fitted population says of the stock: its series, reference points and status."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from operating_models import (
    DiscreteModel,
    History,
    OperatingModel,
    Stock,
    equilibrium,
    maximum_yield,
    reference_points,
)
from operating_models.quantities import ratio_to
from operating_models.readers.settings import within
from operating_models.recent_fishery import recent_fishery
from operating_models.replaced_recruits import multipliers_for, with_curve_recruits
from operating_models.yields import Effort

POINTS = ("Fmsy", "Fmax", "F0.1", "F20%", "F30%", "F40%")


class StockStatus(eqx.Module):
    """Every F is total F at age, averaged over `mean_f_ages`, or else the largest at any age.

    Reference points have the last year's biology, and the future's mean recruitment. If F at age is
    `averaged`, all fleets scale together from their recent mean. Otherwise only the directed fleets
    do, and bycatch keeps its last F. A model without ages has only Fmsy, and its F is the sum of
    the fleets'. As in advice, that recent F is solved again after the last `unreliable_years` of
    recruits are replaced.
    """

    stock: Stock
    mean_f_ages: tuple[int, ...] | None = eqx.field(static=True)
    reference: str = eqx.field(static=True)
    averaged: bool = eqx.field(static=True)
    unreliable_years: int = eqx.field(static=True, default=0)

    def __call__(self, model: OperatingModel, history: History) -> dict[str, Any]:
        """Single values, `series.*` by year, and `points.*` in the order of `POINTS`."""
        if model.has_ages:
            points, values = self.points(model, history), {}
            fishing = self._measure(history.f_at_age.sum(axis=1), history.numbers)
        else:
            points, fishing = self._msy_alone(model, history), history.fishing_mortality.sum(axis=1)
            values = {"msy": points["yield"][0], "fmsy": points["f"][0], "bmsy": points["ssb"][0]}
        chosen = POINTS.index(self.reference)
        series = {"ssb": history.ssb, "recruits": history.recruits, "f": fishing}
        return {
            **within("series", series),
            **within("points", points),
            **model.parameters(),
            **values,
            "ssb_unfished": history.unfished_ssb,
            "depletion": history.final()["depletion"],
            "ssb_over_reference": ratio_to(history.ssb[-1], points["ssb"][chosen]),
            "f_over_reference": ratio_to(fishing[-1], points["f"][chosen]),
        }

    def _msy_alone(self, model: OperatingModel, history: History) -> dict[str, Array]:
        _, pattern, held = recent_fishery(self.stock, model, history.fishing_mortality)
        best = maximum_yield(
            self.stock,
            model,
            held.sum()[None],
            fleet_pattern=jnp.where(self.stock.is_bycatch, held, pattern),
        )
        reached = (~best.at_limit & ~best.collapsed).astype(float)
        lacking = dict.fromkeys(("spr", "yield_per_recruit", "ssb_per_recruit"), np.nan * reached)
        found = {"f": best.fmsy + best.bycatch_f, "ssb": best.bmsy, "yield": best.msy}
        return found | lacking | {"reached": reached}

    def points(self, model: OperatingModel, history: History) -> dict[str, Array]:
        """The equilibrium at each reference point. `reached` is 1 where its definition is met."""
        stock, mean = self.stock, history.recruitment.mean
        past = history.fishing_mortality
        if self.unreliable_years:
            draw = model, past, multipliers_for(stock, (model, past, history.recruits))
            model, past, _ = with_curve_recruits((stock, self.unreliable_years), draw)
        model, pattern, held = recent_fishery(stock, model, past, self.averaged)
        pattern = jnp.where(stock.is_bycatch, held, pattern)
        found = reference_points(
            stock,
            model,
            0.0 if self.averaged else held.sum(),
            linked=self.averaged,
            fleet_pattern=pattern,
            mean_recruitment=mean,
        )
        fishing = jax.vmap(Effort.of(stock, 0.0, False, pattern).fishing)(found.f, found.bycatch_f)
        schedule = model.applied_to(stock).schedule().at(-1)
        if isinstance(model, DiscreteModel):
            steady = jax.vmap(lambda f: equilibrium(stock, model, f, mean_recruitment=mean))
            at_age = steady(fishing).f_at_age.sum(axis=1)
        else:
            at_age = jnp.einsum("pf,fga->pga", fishing, schedule.killed)
        return {
            "f": self._measure(at_age, history.numbers[-1:]),
            "ssb": found.ssb,
            "yield": found.directed_yield,
            "spr": found.spr,
            "yield_per_recruit": found.yield_per_recruit,
            "ssb_per_recruit": found.ssb_per_recruit,
            "reached": found.reached.astype(float),
        }

    def _measure(self, f_at_age: Array, numbers: Array) -> Array:
        """From `[case, group, age]`, weighting groups by their numbers."""
        by_age = jnp.sum(f_at_age * numbers, axis=1) / numbers.sum(axis=1)
        if self.mean_f_ages is None:
            return by_age.max(axis=1)
        first, last = (self.stock.ages.index(age) for age in self.mean_f_ages)
        return by_age[:, first : last + 1].mean(axis=1)
