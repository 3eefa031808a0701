"""What a fitted population says of the stock: its series, reference points and status."""

import dataclasses
from typing import get_args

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
    """Works out a population's series, its reference points, and its status against one of them.

    Reference points have the last year's biology, and the future's mean recruitment. A model
    without ages has only Fmsy, and its F is the sum of the fleets'.

    Attributes:
        mean_f_ages: The first and last ages over which total F at age is averaged. If None, F is
            the largest at any age, or with a bycatch fleet the directed fleets' total.
        reference: The one of `POINTS` that status is judged by.
        averaged: At a reference point, all fleets scale together from their recent mean F at age.
            Otherwise only the directed fleets do, and bycatch keeps its last F.
        replaced_years: How many of the last recruitments give way to the curve's before status
            and recent F are found, as they do in advice.
    """

    stock: Stock
    mean_f_ages: tuple[int, ...] | None = eqx.field(static=True)
    reference: str = eqx.field(static=True)
    averaged: bool = eqx.field(static=True)
    replaced_years: int = eqx.field(static=True, default=0)

    def __call__(self, model: OperatingModel, history: History) -> dict[str, Array]:
        """Return a population's quantities by name.

        `series.ssb`, `series.recruits` and `series.f` are by year, and each `points.*` is in the
        order of `POINTS`. The rest are single values: the model's parameters, unfished SSB, and the
        last year's depletion and ratios to the reference point.
        """
        judged_model, judged = self._with_replaced_recruits(model, history)
        if model.has_ages:
            points, values = self.points(judged_model, judged), {}
        else:
            points = self._msy_alone(model, history)
            values = {"msy": points["yield"][0], "fmsy": points["f"][0], "bmsy": points["ssb"][0]}
        chosen = POINTS.index(self.reference)
        series = {
            "ssb": history.ssb,
            "recruits": history.recruits,
            "f": self._yearly_f(model, history),
        }
        return {
            **within("series", series),
            **within("points", points),
            **model.parameters(),
            **values,
            "ssb_unfished": history.unfished_ssb,
            "depletion": judged.final()["depletion"],
            "ssb_over_reference": ratio_to(judged.ssb[-1], points["ssb"][chosen]),
            "f_over_reference": ratio_to(self._yearly_f(model, judged)[-1], points["f"][chosen]),
        }

    def _with_replaced_recruits(
        self, model: OperatingModel, history: History
    ) -> tuple[OperatingModel, History]:
        """Return the model and history with the curve's recruits in the last `replaced_years`."""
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

    def _yearly_f(self, model: OperatingModel, history: History) -> Array:
        """Return the F that is reported for each year of a history."""
        if not model.has_ages:
            return history.fishing_mortality.sum(axis=1)
        return self._reported_f(history.fishing_mortality, history.f_at_age, history.numbers)

    def _msy_alone(self, model: OperatingModel, history: History) -> dict[str, Array]:
        """Return the equilibrium at FMSY for a model without ages, with the keys of `points`.

        Each array has that one entry. SPR and the values per recruit are NaN.
        """
        _, pattern, bycatch_f = recent_fishery(self.stock, model, history.fishing_mortality)
        pattern = jnp.where(self.stock.is_bycatch, bycatch_f, pattern)
        best = maximum_yield(self.stock, model, bycatch_f.sum()[None], fleet_pattern=pattern)
        effort = Effort.of(self.stock, 0.0, False, pattern)
        fishing = effort.fishing(jnp.nan_to_num(best.fmsy[0]), best.bycatch_f[0])
        steady = equilibrium(self.stock, model, fishing)
        reached = (~best.at_limit & ~best.collapsed).astype(float)
        others = "spr", "yield_per_recruit", "ssb_per_recruit"
        lacking = dict.fromkeys(others, np.nan * reached)
        at_msy = {"f": best.fmsy + best.bycatch_f, "ssb": best.bmsy, "yield": best.msy}
        removed = {"catch": steady.directed_catch, "dead_discards": steady.dead_discards.sum()}
        at_msy |= {name: jnp.where(reached > 0, value, np.nan) for name, value in removed.items()}
        return at_msy | lacking | {"reached": reached}

    def points(self, model: OperatingModel, history: History) -> dict[str, Array]:
        """Return F, SSB, removals, SPR and values per recruit at equilibrium at each of `POINTS`.

        `reached` is 1 where a point's definition is met. Elsewhere it is 0, and `f` is NaN.
        """
        stock, mean = self.stock, history.recruitment.mean
        past = history.fishing_mortality
        model, pattern, bycatch_f = recent_fishery(stock, model, past, self.averaged)
        pattern = jnp.where(stock.is_bycatch, bycatch_f, pattern)
        solved = reference_points(
            stock,
            model,
            0.0 if self.averaged else bycatch_f.sum(),
            linked=self.averaged,
            fleet_pattern=pattern,
            mean_recruitment=mean,
        )
        rates = (jnp.nan_to_num(rate) for rate in (solved.f, solved.bycatch_f))
        fishing = jax.vmap(Effort.of(stock, 0.0, False, pattern).fishing)(*rates)
        schedule = model.applied_to(stock).schedule().at(-1)
        # With pulses or several groups, F at age depends on the equilibrium numbers.
        if model.fishes_in_pulses or len(stock.groups) > 1:
            steady = jax.vmap(lambda f: equilibrium(stock, model, f, mean_recruitment=mean))(
                fishing
            )
            at_age, numbers = steady.f_at_age, steady.numbers
        else:
            at_age = fishing[:, :, None, None] * schedule.killed[None]
            numbers = jnp.ones_like(at_age[:, 0])
        return {
            "f": jnp.where(solved.reached, self._reported_f(fishing, at_age, numbers), np.nan),
            "ssb": solved.ssb,
            "yield": solved.directed_yield,
            "catch": solved.directed_catch,
            "dead_discards": solved.dead_discards,
            "spr": solved.spr,
            "yield_per_recruit": solved.yield_per_recruit,
            "ssb_per_recruit": solved.ssb_per_recruit,
            "reached": solved.reached.astype(float),
        }

    def _reported_f(self, by_fleet: Array, f_at_age: Array, numbers: Array) -> Array:
        """Return one F for each year or reference point, which is the arrays' first axis.

        It is the mean over `mean_f_ages`. Without those it is the largest F at any age, or with a
        bycatch fleet the directed fleets' total.
        """
        if self.mean_f_ages is None and self.stock.is_bycatch.any():
            return directed_f(self.stock, by_fleet)
        by_age = f_by_age(f_at_age, numbers)
        if self.mean_f_ages is None:
            return by_age.max(axis=1)
        first, last = (self.stock.ages.index(age) for age in self.mean_f_ages)
        return by_age[:, first : last + 1].mean(axis=1)


def estimates_of(status: StockStatus, fitted: Fit) -> dict[str, np.ndarray]:
    """Return the quantities of `status` at a fit's estimates, and any that its estimator states."""
    return select(derived_from(stacked([fitted.without_text()]), status), 0) | fitted.stated
