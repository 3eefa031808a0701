"""A future that repeats years of the history, picked at random."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mse.unweighed import with_weights_filled
from operating_models import FutureRecruitment, InputError, Stock
from operating_models.checks import checked
from operating_models.engine.compiling import numpy_for
from operating_models.engine.copying import with_fields
from operating_models.engine.randomness import process_key, yearly_normals
from operating_models.observation.expected_data import window
from operating_models.observation.observations import unbroken

_BIOLOGY = "natural_mortality", "weight", "maturity", "fecundity", "fishing_before_spawning"


class ResampledYears(eqx.Module):
    """Which years of the history each projected year is drawn from. None leaves that part alone.

    Args:
        biology: One pick gives a year's weights, maturity and M. Assessments and benchmarks have
            the means of these years.
        selectivity: Another gives the fleets' selectivity and retention.
        recruitment: A third gives a deviation from the stock-recruit curve, from that replicate's
            own. There is then no autocorrelation.
        smoothing: Add normal noise to that deviation, with Silverman's bandwidth.
        f_at_age: `[year, age]` for the `selectivity` years of a stock with one fleet. Every
            replicate then picks its selectivity from this, and not from its own history.
    """

    biology: range | None = eqx.field(static=True, default=None)
    selectivity: range | None = eqx.field(static=True, default=None)
    recruitment: range | None = eqx.field(static=True, default=None)
    smoothing: bool = eqx.field(static=True, default=True)
    f_at_age: Any = None

    def check(self, stock: Stock, assessed: range) -> None:
        """Recruits may be those of any `assessed` year, which can reach into the projection."""
        history = stock.years
        for name, known in (
            ("biology", history),
            ("selectivity", history),
            ("recruitment", assessed),
        ):
            if (years := getattr(self, name)) is not None:
                window(f"resampled {name}: years", unbroken(f"resampled {name}", years), known)
        if self.recruitment is not None and len(self.recruitment) < 3:
            raise InputError("resampled recruitment needs three or more years")
        if self.f_at_age is not None:
            shape = len(self.selectivity or ()), len(stock.ages)
            f = checked("f_at_age", self.f_at_age, at_least=0)
            if len(stock.fleets) > 1 or f.shape != shape or not f.any(axis=1).all():
                raise InputError(
                    "f_at_age needs a stock of one fleet, and some F in each year of "
                    "resampled selectivity"
                )

    def picks(self, key: PRNGKeyArray, years: range) -> dict[str, Int[Array, " year"]]:
        """For each projected year, positions among the years of each part."""
        names = [name for name in ("biology", "selectivity") if getattr(self, name) is not None]
        return {name: _picked(key, name, years, len(getattr(self, name))) for name in names}

    def recruits(
        self, key: PRNGKeyArray, years: range, multipliers: Float[Array, " past"], first_year: int
    ) -> tuple[FutureRecruitment, Float[Array, " year"]]:
        """The process, for benchmarks, and the multipliers of the projected `years`."""
        assert self.recruitment is not None
        logs = jnp.log(multipliers[np.array(self.recruitment) - first_year])
        quartiles = jnp.quantile(logs, np.array([0.25, 0.75]))
        spread = jnp.minimum(logs.std(ddof=1), (quartiles[1] - quartiles[0]) / 1.34)
        width = 0.9 * spread * len(logs) ** -0.2 * float(self.smoothing)
        noise = width * yearly_normals(process_key(key, "recruitment"), years)
        mean, sd = jnp.exp(logs).mean() * jnp.exp(width**2 / 2), jnp.sqrt(logs.var() + width**2)
        drawn = jnp.exp(logs[_picked(key, "recruitment", years, len(logs))] + noise)
        return FutureRecruitment(sd, jnp.zeros(()), mean, mean), drawn

    def averaged(self, stock: Stock, later: int, parts: tuple[str, ...]) -> Stock:
        """With the means of those `parts` in so many last years."""
        return self._replaced(stock, later, dict.fromkeys(parts))

    def realised(self, stock: Stock, picks: dict[str, Array]) -> Stock:
        """With the years picked in as many last years."""
        return self._replaced(stock, len(next(iter(picks.values()))), picks) if picks else stock

    def _replaced(self, stock: Stock, later: int, picks: dict[str, Any]) -> Stock:
        source = stock
        if "biology" in picks and self.biology is not None:
            source = with_weights_filled(stock, np.isin(stock.years, self.biology))

        def changed(owner: Any, pooled: Any, part: str, *names: str) -> Any:
            if part not in picks or (years := getattr(self, part)) is None or not later:
                return owner
            rows, changes = window(part, years, stock.years), {}
            for name in (name for name in names if getattr(owner, name) is not None):
                values, module = getattr(owner, name), numpy_for(owner, picks, self)
                pool = module.asarray(getattr(pooled, name)[rows])
                if name == "selectivity" and (given := self.f_at_age) is not None:
                    pool = 0 * pool + (given / given.max(axis=1, keepdims=True))[:, None]
                new = (
                    pool.mean(axis=0)[None].repeat(later, 0)
                    if picks[part] is None
                    else pool[picks[part]]
                )
                changes[name] = module.concatenate([values[:-later], new])
            return with_fields(owner, **changes)

        fleets = [
            changed(one, one, "selectivity", "selectivity", "retention") for one in stock.fleets
        ]
        weighed = [
            changed(gear, pooled, "biology", "weight")
            for gear, pooled in zip(
                (*fleets, *stock.surveys), source.fleets + source.surveys, strict=True
            )
        ]
        return with_fields(
            changed(stock, source, "biology", *_BIOLOGY),
            fleets=tuple(weighed[: len(fleets)]),
            surveys=tuple(weighed[len(fleets) :]),
        )


def _picked(key: PRNGKeyArray, part: str, years: range, count: int) -> Int[Array, " year"]:
    shares = jax.scipy.special.ndtr(yearly_normals(process_key(key, f"picks of {part}"), years))
    return jnp.minimum(jnp.floor(shares * count).astype(int), count - 1)
