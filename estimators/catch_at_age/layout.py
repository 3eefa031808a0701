"""The vector that the optimiser sees, and the named values that it stands for."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from estimators.catch_at_age.settings import CatchAtAge
from estimators.optimisers.interface import Box, Vector
from operating_models import InstantaneousModel

# At a compensation ratio of 1, recruitment is proportional to spawning and nothing limits it.
_LEAST_COMPENSATION = 1.001
# A factor of about three million on any parameter that is estimated as a log.
_REACH = 15.0
_DENSITY_REACH = 1e4
# A thousand times the R0 that the catches suggest. Further out, an objective that falls for ever
# is too flat to tell from a minimum.
_RECRUITS_REACH = 7.0


class Estimates(eqx.Module):
    """Values of everything that a catch-at-age fit estimates."""

    model: InstantaneousModel
    recruitment_deviations: Float[Array, " year"]
    fishing_mortality: Float[Array, "year fleet"]


class Layout(eqx.Module):
    """Order: log R0, log CR, Md by age, deviations, then each fleet's log F from its first year.

    Where a fleet did not fish, F is zero and its place in the vector is fixed and unused.
    """

    estimator: CatchAtAge
    fished: Bool[Array, "year fleet"]
    suggested_recruits: Scalar

    def unpack(self, vector: Vector) -> Estimates:
        """The values that `vector` stands for."""
        estimator, years = self.estimator, len(self.estimator.stock.years)
        ages = sorted(estimator.density_dependence)
        lengths = [2, len(ages), years * estimator.has_deviations]
        lengths += [years - first for first in self._first_positions()]
        leading, strengths, deviations, *log_f = jnp.split(vector, np.cumsum(lengths)[:-1])
        fishing = jnp.stack([jnp.pad(jnp.exp(part), (years - part.size, 0)) for part in log_f], 1)
        return Estimates(
            InstantaneousModel(
                jnp.exp(leading[0]),
                jnp.exp(leading[1]),
                density_dependence=dict(zip(ages, strengths, strict=True)),
            ),
            deviations if estimator.has_deviations else jnp.zeros(years),
            jnp.where(self.fished, fishing, 0.0),
        )

    def pack(
        self,
        leading: tuple[Scalar, Scalar],
        strengths: list[Scalar],
        deviations: Array,
        fishing: Array,
    ) -> Vector:
        """The vector for R0 and CR, Md by age, yearly deviations and `[year, fleet]` F."""
        years = len(self.estimator.stock.years)
        log_f = jnp.log(jnp.where(self.fished, fishing, 1.0))
        return jnp.concatenate(
            [
                jnp.log(jnp.array(leading)),
                jnp.array(strengths, dtype=float),
                jnp.broadcast_to(deviations, (years,))[: years * self.estimator.has_deviations],
                *(log_f[first:, fleet] for fleet, first in enumerate(self._first_positions())),
            ]
        )

    def box(self, start: Vector) -> Box:
        """The bounds, and the scale of each parameter near `start`.

        Md is a rate per fish, so its scale is its own size plus one over R0. Divergence of R0 is
        judged from the size that the catches suggest, since a warm start may itself be far out.
        """
        estimator = self.estimator
        recruits = estimator.unfished_recruits.bounds(0.0)
        compensation = estimator.compensation_ratio.bounds(_LEAST_COMPENSATION)
        strengths = [
            treatment.bounds(jnp.where(jnp.isnan(treatment.lower), 0.0, -jnp.inf))
            for _, treatment in sorted(estimator.density_dependence.items())
        ]
        deviations = estimator.recruitment_deviations.bounds(-np.inf)
        fishing = [treatment.bounds(0.0) for treatment in estimator.fishing_mortality]
        lower, upper = (
            self.pack(
                (recruits[side], compensation[side]),
                [bounds[side] for bounds in strengths],
                deviations[side],
                jnp.stack([jnp.broadcast_to(f[side], self.fished.shape[:1]) for f in fishing], 1),
            )
            for side in (0, 1)
        )
        is_strength = np.isin(np.arange(start.size), 2 + np.arange(len(strengths)))
        scale = jnp.where(is_strength, jnp.abs(start) + jnp.exp(-start[0]), 1.0)
        origin = jnp.where(np.arange(start.size) == 0, jnp.log(self.suggested_recruits), start)
        reach = scale * np.where(is_strength, _DENSITY_REACH, _REACH)
        limited = jnp.isfinite(recruits[1]) | (estimator.unfished_recruits.prior is not None)
        reach = reach.at[0].set(jnp.where(limited, jnp.inf, _RECRUITS_REACH))
        return Box(lower, upper, scale, origin, reach)

    def _first_positions(self) -> list[int]:
        return [int(first) for first in self.estimator.stock.is_operating.argmax(axis=0)]


def parameter_names(estimator: CatchAtAge) -> tuple[str, ...]:
    """A label for each place in the vector."""
    stock = estimator.stock
    names = ["R0", "CR", *(f"Md{age}" for age in sorted(estimator.density_dependence))]
    if estimator.has_deviations:
        names += [f"deviation[{year}]" for year in stock.years]
    for fleet, operating in zip(stock.fleet_names, stock.is_operating.T, strict=True):
        names += [f"f_{fleet}[{year}]" for year in np.array(stock.years)[operating]]
    return tuple(names)
