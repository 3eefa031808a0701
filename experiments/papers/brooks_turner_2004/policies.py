"""The paper's projections of one VPA."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from estimators import Fit, VirtualPopulation
from estimators.vpa.after_tuning import with_reliable_recruits
from mse import Forecast, Target, f_at_spr, f_msy
from operating_models import steepness_from_compensation
from operating_models.benchmarks.recent_fishery import averaged_selectivity


class Policies(NamedTuple):
    """The ways of fishing that are projected: a TAC, a TAC and then a cut in F, and constant Fs.

    Attributes:
        years: How many are projected. The first has the last year's F.
        tac_years: How long the TAC lasts, before F is cut by the share `f_cut`.
        spr: Each gives a projection at the F with that spawning potential ratio.
    """

    years: int
    tac: float
    tac_years: int
    f_cut: float
    spr: tuple[float, ...]

    @property
    def names(self) -> list[str]:
        """Return the name of each projection, in order."""
        cut = f"TAC, then F cut by {100 * self.f_cut:g}%"
        return ["TAC", cut, "Fmsy", *(f"F{100 * spr:g}%" for spr in self.spr)]


class VpaCase(NamedTuple):
    """What the projections of one VPA and of its bootstrap fits share."""

    estimator: VirtualPopulation
    policies: Policies


class VpaProjections(NamedTuple):
    """One fit's projections, each `[projection, year]` in the order of `Policies.names`.

    Attributes:
        is_tac_short: One flag, set if the constant TAC cannot be taken in some year.
        benchmarks: Single values by name: R0, steepness, those at MSY, and the last SSB / BMSY.
            `f_at_limit` is set if FMSY or an SPR target is beyond the largest F allowed.
    """

    ssb_over_bmsy: jax.Array
    f_over_fmsy: jax.Array
    directed_yield: jax.Array
    is_tac_short: jax.Array
    benchmarks: dict[str, jax.Array]


def project_vpa(case: VpaCase, fitted: Fit) -> VpaProjections:
    """Project a fitted VPA under each policy. All fleets scale together."""
    estimator, policies = case
    model, history = with_reliable_recruits(estimator, fitted)
    stock, fishing = estimator.stock, history.fishing_mortality
    model, pattern = averaged_selectivity(stock, model, fishing)
    # The first projected year has the last assessed F, and the policies start in the second.
    first = {stock.years.stop: dict(zip(stock.fleet_names, fishing[-1], strict=True))}
    forecast = Forecast(
        stock, model, history, policies.years, fleet_pattern=pattern, linked=True, interim_f=first
    )
    directed, best = (~stock.is_bycatch).astype(float), f_msy(forecast)
    fmsy = _f_or_nan(best)
    tac = forecast.at_catch(policies.tac)
    early = np.arange(policies.years - 1) < policies.tac_years
    # The second policy has the F that takes the TAC, and then the recent F less its cut.
    cut = jnp.where(
        early, tac.fishing_mortality[1:] @ directed, (1 - policies.f_cut) * pattern @ directed
    )
    at_spr = jax.lax.map(lambda spr: f_at_spr(forecast, spr), jnp.array(policies.spr))
    steady = jnp.outer(jnp.append(fmsy, _f_or_nan(at_spr)), jnp.ones_like(cut))
    paths = jax.lax.map(forecast.at_f, jnp.vstack([cut, steady]))
    bmsy = forecast.equilibrium(fmsy).ssb
    every_f = jnp.vstack([tac.fishing_mortality[None], paths.fishing_mortality])
    return VpaProjections(
        ssb_over_bmsy=jnp.vstack([tac.ssb, paths.ssb]) / bmsy,
        f_over_fmsy=every_f @ directed / fmsy,
        directed_yield=jnp.vstack([tac.directed_yield, paths.directed_yield]),
        is_tac_short=tac.shortfall.any(),
        benchmarks={
            "R0": model.unfished_recruits,
            "steepness": steepness_from_compensation(model.compensation_ratio),
            "f_at_limit": best.at_limit | at_spr.at_limit.any(),
            "fmsy": fmsy,
            "msy": jnp.where(best.at_limit, jnp.nan, best.achieved),
            "bmsy": bmsy,
            "spr_at_msy": forecast.spr(fmsy),
            "ssb_over_bmsy": history.ssb[-1] / bmsy,
        },
    )


def _f_or_nan(target: Target) -> jax.Array:
    """Return a target's F, or NaN if the search ended without one."""
    return jnp.where(target.reached & ~target.at_limit, target.level, jnp.nan)
