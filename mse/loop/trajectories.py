"""The yearly record of a procedure."""

import dataclasses

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from operating_models.quantities import depletion_of

Yearly = Float[Array, "replicate year"]
Flags = Bool[Array, "replicate year"]
Single = Float[Array, " replicate"]
# The fields that only a procedure with real assessments has. The table leaves them out.
OF_FITS = "searched", "misled", "on_bound", "failures"


class Trajectories(eqx.Module):
    """The true, estimated, advised and realised values of the projected years.

    Each decision is recorded in the first year that it is for. From a `faulty` one on, that
    replicate's values are NaN.

    Attributes:
        f: The sum of the directed fleets' F.
        advised: The catch limit. It is on the weight of the directed fleets' recorded catch: their
            landings, with the dead discards of any fleet whose `catch_includes_discards`.
        catch: What they did catch, on that basis.
        landings: The weight that they landed. It is the yield that is compared with MSY.
        discards: The weight that they threw back, of which `dead_discards` died.
        shortfall: What they tried to catch, but could not.
        bycatch: Fish killed by the bycatch fleets.
        fleet_catch: In each fleet's own unit.
        estimated_ssb: The estimate behind a decision, and NaN in other years. If fish are caught
            before they spawn, it loses the same share to that as the true `ssb` does.
        perceived_ssb: The SSB that the rule was told, which assumes the recent F until spawning.
        decided: A decision first applies in this year.
        assessed: A real assessment was run.
        fallback: The assessment failed, and the fallback rule decided.
        no_benchmark: The estimate lacked a benchmark that the rule needs, such as FMSY, so the
            fallback rule decided.
        faulty: The rule returned NaN, infinity or a negative number.
        fmsy: A true value, like `unfished_ssb`, `msy` and `ssb_msy`. All have the last year's
            biology and mean recruitment. They are the same for every procedure: bycatch has its
            mean effort of the last year, without any reduction. If bycatch alone collapses the
            stock, MSY is zero, and `fmsy` and `ssb_msy` are NaN. All three are NaN if yield has no
            peak below the largest F allowed.
        mean_f: The F of all fleets, averaged over the loop's `mean_f_ages`. None without those.
        blim: The loop's, if it has one.
        searched: The assessment was also run from other stock sizes. None without assessments.
        misled: The first fit had stopped at a local minimum. The better one from those other starts
            was used.
        on_bound: The fit was used, although its R0, K or r stopped on a bound that the user set.
        failures: Why each failed fit of a user's own estimator did so. None for other estimators.
    """

    replicate: Int[Array, " replicate"]
    ssb: Yearly
    recruits: Yearly
    f: Yearly
    advised: Yearly
    catch: Yearly
    landings: Yearly
    discards: Yearly
    dead_discards: Yearly
    shortfall: Yearly
    bycatch: Yearly
    fleet_catch: Float[Array, "replicate year fleet"]
    estimated_ssb: Yearly
    estimated_depletion: Yearly
    assessed: Flags
    fallback: Flags
    faulty: Flags
    unfished_ssb: Single
    fmsy: Single
    msy: Single
    ssb_msy: Single
    years: range = eqx.field(static=True)
    fleets: tuple[str, ...] = eqx.field(static=True)
    mean_f: Yearly | None = eqx.field(default=None, kw_only=True)
    blim: Single | None = eqx.field(default=None, kw_only=True)
    searched: Flags | None = eqx.field(default=None, kw_only=True)
    misled: Flags | None = eqx.field(default=None, kw_only=True)
    on_bound: Flags | None = eqx.field(default=None, kw_only=True)
    failures: np.ndarray | None = eqx.field(default=None, kw_only=True)
    perceived_ssb: Yearly | None = eqx.field(default=None, kw_only=True)
    decided: Flags | None = eqx.field(default=None, kw_only=True)
    no_benchmark: Flags | None = eqx.field(default=None, kw_only=True)

    @property
    def depletion(self) -> Yearly:
        """SSB over unfished SSB."""
        return depletion_of(self.ssb, self.unfished_ssb[..., None])

    @property
    def bmsy(self) -> Single:
        """`ssb_msy`, under the name that it has in other results."""
        return self.ssb_msy

    @property
    def lacks_msy(self) -> np.ndarray:
        """For each replicate, whether its true yield has no peak."""
        return np.isnan(self.msy)

    @property
    def was_misled(self) -> bool:
        """Whether refits from other starts showed that any fit had stopped at a local minimum."""
        return self.misled is not None and bool(np.any(self.misled))

    def is_below(self, limit: float) -> Flags:
        """Mark the years with SSB below Blim or, without a Blim, below `limit` times unfished."""
        if self.blim is None or not np.any(self.blim):
            return self.depletion < limit
        return self.ssb < self.blim[..., None]

    def table(self) -> pd.DataFrame:
        """Return a table with a row for each replicate and year."""
        names = [
            field.name for field in dataclasses.fields(self) if not field.metadata.get("static")
        ]
        arrays = {
            name: np.asarray(getattr(self, name))
            for name in names
            if name not in OF_FITS and getattr(self, name) is not None
        }
        by_fleet = np.moveaxis(arrays.pop("fleet_catch"), -1, 0)
        arrays |= {
            f"catch_{name}": catch for name, catch in zip(self.fleets, by_fleet, strict=True)
        }
        rows = pd.MultiIndex.from_product(
            [arrays.pop("replicate"), self.years], names=["replicate", "year"]
        )
        columns = {
            name: values.ravel() if values.ndim == 2 else values.repeat(len(self.years))
            for name, values in arrays.items()
        }
        return pd.DataFrame(columns, rows)
