"""Coordinates in which a production model's posterior is easy to sample.

Its mass lies in a thin, curved ridge, beside the stocks that the catches would have wiped out. So
log K is measured from that edge, and each log q from its best value for the biomass.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Scalar

from estimators.optimisers.interface import Box, Vector
from estimators.smooth.objective import Straightening
from operating_models.dynamics.production import FLOOR, NAMES
from operating_models.engine.roots import crossing

if TYPE_CHECKING:
    from estimators.production.objective import ProductionObjective


class Ridge(Straightening["ProductionObjective"]):
    """The change from a sampler's coordinates to the parameters, which leaves the mode in place.

    Attributes:
        mode: The parameters at the posterior's mode.
        box: The bounds of the parameters.
    """

    mode: Vector
    box: Box

    def shifted(self, objective: ProductionObjective, vector: Vector) -> tuple[Vector, Scalar]:
        """Return the parameters that a sampler's `vector` stands for, and the log Jacobian."""
        is_fixed, upper = self.box.fixed[0], self.box.upper[0]
        lower = jnp.where(is_fixed, upper - 1, self.box.lower[0])

        def edge(parameters: Vector) -> Scalar:
            """Return the least log K that can supply the catches, with the other `parameters`."""

            def lack(log_k: Scalar) -> Scalar:
                """Return a value that is positive if the catches take this stock to its floor."""
                model, history = objective.history(parameters.at[0].set(log_k))
                biomass = jnp.append(history.ssb, history.final_state.survivors)
                return 1.01 * FLOOR - biomass.min() / model.capacity

            return crossing(lack, lower, upper - 1e-6)

        def odds(start: Scalar) -> Scalar:
            """Return, as odds, the mode's share of the way from `start` to log K's bound."""
            share = jnp.clip((self.mode[0] - start) / (upper - start), 1e-6, 0.999)
            return share / (1 - share)

        # From a share of K's bounds to a share of the part of them that can supply the catches.
        share, least = (vector[0] - lower) / (upper - lower), edge(vector)
        ratio = odds(edge(self.mode)) / odds(lower)
        total = 1 - share + ratio * share
        log_k = least + (upper - least) * ratio * share / total
        slope = (upper - least) / (upper - lower) * ratio / total**2
        vector = vector.at[0].set(jnp.where(is_fixed, vector[0], log_k))
        change = objective.best_catchabilities(vector) - objective.best_catchabilities(self.mode)
        vector = vector.at[len(NAMES) : len(NAMES) + change.size].add(change)
        return vector, jnp.where(is_fixed, 0.0, jnp.log(slope))
