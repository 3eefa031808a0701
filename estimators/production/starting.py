"""Where the search of a production model begins: the best point of a grid of K and r.

The minimum lies in a narrow valley beside the stocks that the catches would wipe out. So at each r
the grid closes in on the best K, or if K is known, on the best r nearby.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators.arrays import Values
from estimators.optimisers.interface import Vector
from estimators.production.objective import ProductionObjective
from operating_models.dynamics.production import NAMES

_SHAPE, _INITIAL_DEPLETION = 2.0, 0.8  # their starts, if they are estimated and the user gives none
_RATES, _SIZES, _ZOOMS = 16, 32, 3  # the grid's rows, its columns, and how often it closes in


def starting_vector(
    objective: ProductionObjective, rate: Scalar, held: Float[Values, " parameter"]
) -> Vector:
    """Return the point of the grid at which the objective is least.

    Args:
        rate: The growth rate r to start from, or NaN to leave that to the user's start or the grid.
        held: The value at which a profile holds each entry of the vector, or NaN.
    """
    box, count = objective.box(jnp.zeros(len(held))).holding(held), len(NAMES)
    treatments = objective.estimator.treatments
    stated = [np.nan if treatment.start is None else treatment.start for treatment in treatments]
    chosen = jnp.log(jnp.array(stated))
    chosen = chosen.at[1].set(jnp.where(jnp.isnan(rate), chosen[1], jnp.log(rate)))
    is_k_known = box.fixed[0] | ~jnp.isnan(chosen[0])

    def candidate(share: Scalar, row: Scalar) -> Vector:
        """Return the vector with log K at this share of its range, and r in this grid row.

        If K is fixed or has a stated start, the share places r within its row instead.
        """
        shares = jnp.stack([share, (row + jnp.where(is_k_known, share, 0.5)) / _RATES])
        size_and_rate = box.lower[:2] + shares * (box.upper - box.lower)[:2]
        leading = jnp.append(size_and_rate, np.log([_SHAPE, _INITIAL_DEPLETION]))
        leading = jnp.where(jnp.isnan(chosen), leading, chosen)
        leading = jnp.clip(leading, box.lower[:count], box.upper[:count])
        log_q, log_sds = objective.best_catchabilities(leading), _log_sds(objective, leading)
        vector = jnp.concatenate([leading, log_q, log_sds])
        return jnp.clip(jnp.nan_to_num(vector), box.lower, box.upper)

    def close_in(centres: Array, reach: Scalar) -> tuple[Array, tuple[Vector, Scalar]]:
        """Search each row within `reach` of its centre, both as shares of the range.

        Returns:
            Each row's best share, and then the best vector of all with its objective.
        """
        shares = jnp.clip(centres[:, None] + reach * np.linspace(-1, 1, _SIZES)[None], 0, 1)
        rows = np.repeat(np.arange(_RATES, dtype=float), _SIZES)
        vectors = jax.vmap(candidate)(shares.ravel(), jnp.asarray(rows))
        values = jnp.nan_to_num(jax.vmap(lambda vector: objective(vector))(vectors), nan=np.inf)
        best = jnp.argmin(values.reshape(shares.shape), axis=1)
        return shares[np.arange(_RATES), best], (vectors[values.argmin()], values.min())

    # The first pass spans the whole range, and each later one a grid step to either side.
    reaches = jnp.asarray(0.5 * (2 / (_SIZES - 1)) ** np.arange(_ZOOMS))
    vectors, values = jax.lax.scan(close_in, jnp.full(_RATES, 0.5, float), reaches)[1]
    return vectors[values.argmin()]


def _log_sds(objective: ProductionObjective, leading: Vector) -> Float[Array, " sd"]:
    """Return the starting log of each estimated sd: the user's, or else its residuals' scatter.

    `leading` has the logs of K, r, the shape and the initial depletion.
    """
    if (stated := objective.estimator.estimated_sd.start) is not None:
        return jnp.full(len(objective.with_free_sd), jnp.log(stated))
    model, history = objective.history(leading)
    sds = [
        jnp.std(objective.log_ratios(index, model, history), where=index.observed)
        for index in objective.indices
    ]
    return jnp.log(jnp.stack(sds))[np.array(objective.with_free_sd, int)]
