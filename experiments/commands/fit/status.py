"""What a fitted population says of the stock: its series, reference points and status."""

import dataclasses
from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from estimators import Fit
from estimators.conditioning import derived_from
from mse.advice.targets import PointName
from operating_models import (
    History,
    OperatingModel,
    Stock,
    equilibrium,
    maximum_yield,
    reference_points,
    select,
)
from operating_models.assessed.conditioned import history_of
from operating_models.assessed.replaced_recruits import multipliers_for, with_curve_recruits
from operating_models.benchmarks.recent_fishery import recent_fishery
from operating_models.benchmarks.yields import Effort
from operating_models.engine.batching import stacked
from operating_models.quantities import directed_f, f_by_age, ratio_to
from operating_models.readers.files.settings import within

POINTS = get_args(PointName)


class StockStatus(eqx.Module):
    """Every F is total F at age, averaged over `mean_f_ages`. Without those it is the largest at
    any age, or the directed fleets' total where the largest could be that of bycatch.

    Reference points have the last year's biology, and the future's mean recruitment. If F at age is
    `averaged`, all fleets scale together from their recent mean. Otherwise only the directed fleets
    do, and bycatch keeps its last F. A model without ages has only Fmsy, and its F is the sum of
    the fleets'. As in advice, status and that recent F are those after any `replaced_years` of
    recruits give way to the curve's.
    """

    stock: Stock
    mean_f_ages: tuple[int, ...] | None = eqx.field(static=True)
    reference: str = eqx.field(static=True)
    averaged: bool = eqx.field(static=True)
    replaced_years: int = eqx.field(static=True, default=0)

    def __call__(self, model: OperatingModel, history: History) -> dict[str, Any]:
        """Single values, `series.*` by year, and `points.*` in the order of `POINTS`."""
        judged_model, judged = self._with_replaced_recruits(model, history)
        if model.has_ages:
            points, values = self.points(judged_model, judged), {}
        else:
            points = self._msy_alone(model, history)
            values = {"msy": points["yield"][0], "fmsy": points["f"][0], "bmsy": points["ssb"][0]}
        chosen = POINTS.index(self.reference)
        series = {"ssb": history.ssb, "recruits": history.recruits, "f": self._f(model, history)}
        return {
            **within("series", series),
            **within("points", points),
            **model.parameters(),
            **values,
            "ssb_unfished": history.unfished_ssb,
            "depletion": judged.final()["depletion"],
            "ssb_over_reference": ratio_to(judged.ssb[-1], points["ssb"][chosen]),
            "f_over_reference": ratio_to(self._f(model, judged)[-1], points["f"][chosen]),
        }

    def _with_replaced_recruits(
        self, model: OperatingModel, history: History
    ) -> tuple[OperatingModel, History]:
        if not self.replaced_years:
            return model, history
        stock, past = self.stock, history.fishing_mortality
        draw = model, past, multipliers_for(stock, (model, past, history.recruits))
        draw = with_curve_recruits((stock, self.replaced_years), draw)
        return draw[0], dataclasses.replace(
            history_of(stock, draw, None),
            recruitment=history.recruitment,
            unfished_ssb=history.unfished_ssb,
        )

    def _f(self, model: OperatingModel, history: History) -> Array:
        if not model.has_ages:
            return history.fishing_mortality.sum(axis=1)
        return self._measure(history.fishing_mortality, history.f_at_age, history.numbers)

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
        rates = (jnp.nan_to_num(part) for part in (found.f, found.bycatch_f))
        fishing = jax.vmap(Effort.of(stock, 0.0, False, pattern).fishing)(*rates)
        schedule = model.applied_to(stock).schedule().at(-1)
        if model.fishes_in_pulses or len(stock.groups) > 1:
            steady = jax.vmap(lambda f: equilibrium(stock, model, f, mean_recruitment=mean))(
                fishing
            )
            at_age, numbers = steady.f_at_age, steady.numbers
        else:
            at_age = fishing[:, :, None, None] * schedule.killed[None]
            numbers = jnp.ones_like(at_age[:, 0])
        return {
            "f": jnp.where(found.reached, self._measure(fishing, at_age, numbers), np.nan),
            "ssb": found.ssb,
            "yield": found.directed_yield,
            "catch": found.directed_catch,
            "dead_discards": found.dead_discards,
            "spr": found.spr,
            "yield_per_recruit": found.yield_per_recruit,
            "ssb_per_recruit": found.ssb_per_recruit,
            "reached": found.reached.astype(float),
        }

    def _measure(self, by_fleet: Array, f_at_age: Array, numbers: Array) -> Array:
        """Each has a first axis of cases."""
        if self.mean_f_ages is None and self.stock.is_bycatch.any():
            return directed_f(self.stock, by_fleet)
        by_age = f_by_age(f_at_age, numbers)
        if self.mean_f_ages is None:
            return by_age.max(axis=1)
        first, last = (self.stock.ages.index(age) for age in self.mean_f_ages)
        return by_age[:, first : last + 1].mean(axis=1)


def estimates_of(status: StockStatus, fitted: Fit) -> dict[str, Any]:
    """Those of `status`, and any that the fit states itself."""
    return select(derived_from(stacked([fitted.without_text()]), status), 0) | fitted.stated
