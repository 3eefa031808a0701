"""How a fitted stock would settle if fishing stopped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from mse import futures
from mse.conditioned import ForecastAssumptions
from operating_models import ConditionedModel, History, OperatingModel
from operating_models.engine.compiling import compiled_for_lanes
from operating_models.quantities import depletion_of

_LENGTHS = 30, 40, 50, 60  # the years that a closed loop may be given
_SETTLED = 0.02  # SSB has settled once it stays within this share of unfished
_FUTURES, _LAST_YEARS = 4096, 10  # random futures, and the years over which each is averaged
_LARGE_GAP = 0.05  # a mean SSB so far below unfished earns a caution


class Settling(NamedTuple):
    """How soon, and at what level, SSB settles without fishing or bycatch.

    Attributes:
        years: The shortest of 30, 40, 50 or 60 years after which SSB stays within 2% of unfished
            under mean recruitment, or 60 if it never does.
        random_share: The long-run mean SSB with random recruitment, over that with mean
            recruitment. It is 1 if recruitment does not vary or the stock dies out.
    """

    years: int
    random_share: float

    @classmethod
    def of(cls, conditioned: ConditionedModel) -> "Settling":
        """Return how the stock settles, by projecting its best estimate for 60 years."""
        normals = np.random.default_rng(0).standard_normal((_FUTURES, _LENGTHS[-1]))
        assumptions = ForecastAssumptions.of(conditioned, _LENGTHS[-1], bycatch_multiplier=0.0)
        steady, unfished, random = jax.device_get(
            _ssb_without_fishing(assumptions, conditioned.model, conditioned.history(), normals)
        )
        gaps = np.abs(depletion_of(steady, unfished) - 1)
        years = next((n for n in _LENGTHS if gaps[n - 1 :].max() < _SETTLED), _LENGTHS[-1])
        if conditioned.recruitment.sd == 0 or not steady[-1] > 0:
            return cls(years, 1.0)
        return cls(years, float(random[:, -_LAST_YEARS:].mean() / steady[-_LAST_YEARS:].mean()))

    def cautions(self) -> list[str]:
        """Return a sentence if random futures average well below unfished SSB.

        They can, since a curve gives back less after good years than it takes after poor ones.
        """
        if not self.random_share < 1 - _LARGE_GAP:
            return []
        text = (
            f"Recruitment varies so much that random futures without fishing average only "
            f"{self.random_share:.0%} of unfished SSB, which is the equilibrium under mean "
            "recruitment. Random futures fall short of SSB and yield at the reference points too."
        )
        return [text]


@compiled_for_lanes
def _ssb_without_fishing(
    assumptions: ForecastAssumptions, model: OperatingModel, history: History, normals: ArrayLike
) -> tuple[Array, Array, Array]:
    """Project the stock without fishing, with mean recruitment and with random recruitment.

    Args:
        normals: `[future, year]` standard normal draws, for the deviations of recruitment.

    Returns:
        SSB by year with mean recruitment, unfished SSB, and the `[future, year]` random SSB.
    """
    forecast = assumptions.forecast(model, history)
    draws = jax.vmap(forecast.recruitment.following)(jnp.asarray(normals))
    ssb = futures(forecast, jnp.vstack([forecast.multipliers, draws]), f=0.0).ssb
    return ssb[0], forecast.unfished_ssb(), ssb[1:]
