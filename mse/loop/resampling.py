"""A future that repeats years of the history, picked at random."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from mse.unweighed import with_weights_filled
from operating_models import Fleet, FutureRecruitment, InputError, Stock, Survey
from operating_models.checks import checked
from operating_models.engine.compiling import numpy_for
from operating_models.engine.copying import with_fields
from operating_models.engine.randomness import process_key, yearly_normals
from operating_models.gears import ByAge
from operating_models.observation.windows import unbroken, window

_BIOLOGY = "natural_mortality", "weight", "maturity", "fecundity", "fishing_before_spawning"
Owner = TypeVar("Owner", Stock, Survey)


class ResampledYears(eqx.Module):
    """Which years of the history each projected year is drawn from. None leaves that part alone.

    Args:
        biology: The years from which one is picked to give weights, maturity and M. Assessments and
            benchmarks have the means of these years.
        selectivity: The years from which one is picked to give the fleets' selectivity and
            retention.
        recruitment: The years from which one is picked to give that replicate's deviation from the
            stock-recruit curve. There is then no autocorrelation.
        smoothing: Add normal noise to that deviation, with Silverman's bandwidth.
        f_at_age: `[year, age]` for the `selectivity` years of a stock with one fleet. Every
            replicate then picks its selectivity from this, and not from its own history.
    """

    biology: range | None = eqx.field(static=True, default=None)
    selectivity: range | None = eqx.field(static=True, default=None)
    recruitment: range | None = eqx.field(static=True, default=None)
    smoothing: bool = eqx.field(static=True, default=True)
    f_at_age: Float[np.ndarray, "year age"] | None = None

    def check(self, stock: Stock, assessed: range) -> None:
        """Refuse years outside the history. Recruits may be those of any `assessed` year."""
        history = stock.years
        for name, years, known in (
            ("biology", self.biology, history),
            ("selectivity", self.selectivity, history),
            ("recruitment", self.recruitment, assessed),
        ):
            if years is not None:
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
        """Return, for biology and selectivity, the place in its pool of each year's pick."""
        pools = {"biology": self.biology, "selectivity": self.selectivity}
        return {name: _picked(key, name, years, len(pool)) for name, pool in pools.items() if pool}

    def recruits(
        self, key: PRNGKeyArray, years: range, multipliers: Float[Array, " past"], first_year: int
    ) -> tuple[FutureRecruitment, Float[Array, " year"]]:
        """Draw future recruitment from the past deviations about the stock-recruit curve.

        Args:
            multipliers: The past recruits over those of the curve, for each year from `first_year`.

        Returns:
            A model of recruitment with the mean and sd of such draws, which benchmarks use, and the
            multiplier drawn for each of the projected `years`.
        """
        assert self.recruitment is not None
        logs = jnp.log(multipliers[np.array(self.recruitment) - first_year])
        # Silverman's bandwidth is 0.9 min(sd, interquartile range / 1.34) n^(-1/5).
        quartiles = jnp.quantile(logs, np.array([0.25, 0.75]))
        spread = jnp.minimum(logs.std(ddof=1), (quartiles[1] - quartiles[0]) / 1.34)
        width = 0.9 * spread * len(logs) ** -0.2 * float(self.smoothing)
        noise = width * yearly_normals(process_key(key, "recruitment"), years)
        mean, sd = jnp.exp(logs).mean() * jnp.exp(width**2 / 2), jnp.sqrt(logs.var() + width**2)
        drawn = jnp.exp(logs[_picked(key, "recruitment", years, len(logs))] + noise)
        return FutureRecruitment(sd, jnp.zeros(()), mean, mean), drawn

    def averaged(self, stock: Stock, biology_years: int, selectivity_years: int) -> Stock:
        """Return `stock` with the mean biology, and the mean selectivity, in so many last years."""
        return self._with_repeats(stock, _Repeats(biology_years), _Repeats(selectivity_years))

    def realised(self, stock: Stock, picks: dict[str, Array]) -> Stock:
        """Return `stock` with the years that a replicate picked, in as many of its last years."""
        biology, selectivity = (
            _Repeats(len(picks[part]), picks[part]) if part in picks else _Repeats(0)
            for part in ("biology", "selectivity")
        )
        return self._with_repeats(stock, biology, selectivity)

    def _with_repeats(self, stock: Stock, biology: "_Repeats", selectivity: "_Repeats") -> Stock:
        """Return `stock` with its last years' biology and selectivity repeated from earlier ones.

        A fleet's weights are repeated apart for landings and discards, whose shares may vary.
        """
        fleets, landed = list(stock.fleets), [fleet.landed_weight for fleet in stock.fleets]
        if self.biology is not None and biology.years:
            rows = window("biology", self.biology, stock.years)
            pool = with_weights_filled(stock, np.isin(stock.years, self.biology))
            for number, (fleet, pooled) in enumerate(zip(stock.fleets, pool.fleets, strict=True)):
                landed[number] = biology.of(landed[number], pooled.landed_weight[rows])
                discarded = biology.of(fleet.released_weight, pooled.released_weight[rows])
                fleets[number] = with_fields(fleet, discard_weight=discarded)
            surveys = [
                biology.in_fields(survey, pooled, rows, ["weight"])
                for survey, pooled in zip(stock.surveys, pool.surveys, strict=True)
            ]
            stock = with_fields(
                biology.in_fields(stock, pool, rows, _BIOLOGY), surveys=tuple(surveys)
            )
        if self.selectivity is not None and selectivity.years:
            rows = window("selectivity", self.selectivity, stock.years)
            fleets = [
                with_fields(
                    fleet,
                    selectivity=selectivity.of(
                        fleet.selectivity, self._selectivity_pool(fleet, rows)
                    ),
                    retention=selectivity.of(fleet.retention, fleet.retention[rows]),
                )
                for fleet in fleets
            ]
        pairs = zip(fleets, landed, strict=True)
        weighed = [with_fields(fleet, weight=fleet.weight_of_catch(each)) for fleet, each in pairs]
        is_changed = (self.biology and biology.years) or (self.selectivity and selectivity.years)
        return with_fields(stock, fleets=tuple(weighed)) if is_changed else stock

    def _selectivity_pool(self, fleet: Fleet, rows: slice) -> ByAge:
        """Return the selectivity of the years that are picked from: the fleet's, or `f_at_age`."""
        if (given := self.f_at_age) is None:
            return fleet.selectivity[rows]
        return 0 * fleet.selectivity[rows] + (given / given.max(axis=1, keepdims=True))[:, None]


class _Repeats(NamedTuple):
    """What some last years of a stock repeat from a pool of earlier ones.

    Attributes:
        years: How many last years.
        picks: The position in the pool that each repeats. None gives all of them its mean.
    """

    years: int
    picks: Int[Array, " year"] | None = None

    def of(self, values: ByAge, pool: ByAge) -> ByAge:
        """Return yearly `values` with their last years taken from the `pool`."""
        module = numpy_for(values, pool, self.picks)
        if self.picks is None:
            later = pool.mean(axis=0)[None].repeat(self.years, 0)
        else:
            later = module.asarray(pool)[self.picks]
        return module.concatenate([values[: -self.years], later])

    def in_fields(self, owner: Owner, pooled: Owner, rows: slice, names: Sequence[str]) -> Owner:
        """Return `owner` with the last years of some fields taken from the `rows` of `pooled`."""
        old, pool = vars(owner), vars(pooled)
        changes = {n: self.of(old[n], pool[n][rows]) for n in names if old[n] is not None}
        return with_fields(owner, **changes)


def _picked(key: PRNGKeyArray, part: str, years: range, count: int) -> Int[Array, " year"]:
    """Return a position from 0 to `count - 1` for each year, all equally likely."""
    shares = jax.scipy.special.ndtr(yearly_normals(process_key(key, f"picks of {part}"), years))
    return jnp.minimum(jnp.floor(shares * count).astype(int), count - 1)
