"""The paper's projections of one VPA."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from estimators import Fit, VirtualPopulation
from estimators.vpa.after_tuning import with_reliable_recruits
from mse import Forecast, Target, f_at_spr, f_msy
from operating_models import steepness_from_compensation
from operating_models.benchmarks.recent_fishery import averaged_selectivity


class Rules(NamedTuple):
    """`years` includes the first, which has the last year's F."""

    years: int
    tac: float
    tac_years: int
    f_cut: float
    spr: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        """Of the projections, in order."""
        cut = f"TAC, then F cut by {100 * self.f_cut:g}%"
        return ["TAC", cut, "Fmsy", *(f"F{100 * spr:g}%" for spr in self.spr)]


def project_vpa(shared: tuple[VirtualPopulation, Rules], fitted: Fit) -> dict[str, Any]:
    """`[projection, year]` results, and the benchmarks at MSY. All fleets scale together."""
    (estimator, rules), (model, history) = shared, with_reliable_recruits(shared[0], fitted)
    stock, fishing = estimator.stock, history.fishing_mortality
    model, pattern = averaged_selectivity(stock, model, fishing)
    first = {stock.years.stop: dict(zip(stock.fleet_names, fishing[-1], strict=True))}
    forecast = Forecast(
        stock, model, history, rules.years, fleet_pattern=pattern, linked=True, interim_f=first
    )
    directed, best = (~stock.is_bycatch).astype(float), f_msy(forecast)
    fmsy = _found(best)
    tac = forecast.at_catch(rules.tac)
    early = np.arange(rules.years - 1) < rules.tac_years
    cut = jnp.where(
        early, tac.fishing_mortality[1:] @ directed, (1 - rules.f_cut) * pattern @ directed
    )
    at_spr = jax.lax.map(lambda spr: f_at_spr(forecast, spr), jnp.array(rules.spr))
    steady = jnp.outer(jnp.append(fmsy, _found(at_spr)), jnp.ones_like(cut))
    paths = jax.lax.map(forecast.at_f, jnp.vstack([cut, steady]))
    bmsy = forecast.equilibrium(fmsy).ssb
    return {
        "ssb_over_bmsy": jnp.vstack([tac.ssb, paths.ssb]) / bmsy,
        "f_over_fmsy": jnp.vstack([tac.fishing_mortality[None], paths.fishing_mortality])
        @ directed
        / fmsy,
        "yield": jnp.vstack([tac.directed_yield, paths.directed_yield]),
        "short": tac.shortfall.any(),
        "benchmarks": {
            "R0": model.unfished_recruits,
            "steepness": steepness_from_compensation(model.compensation_ratio),
            "f_at_limit": best.at_limit | at_spr.at_limit.any(),
            "fmsy": fmsy,
            "msy": jnp.where(best.at_limit, jnp.nan, best.achieved),
            "bmsy": bmsy,
            "spr_at_msy": forecast.spr(fmsy),
            "ssb_over_bmsy": history.ssb[-1] / bmsy,
        },
    }


def _found(target: Target) -> jax.Array:
    """Its F, or NaN if the search ended without one."""
    return jnp.where(target.reached & ~target.at_limit, target.level, jnp.nan)
