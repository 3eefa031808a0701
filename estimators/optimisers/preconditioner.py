"""An inverse Hessian that allows for the parameters which are held on their bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from estimators.optimisers.curvature import sweep
from estimators.optimisers.interface import Matrix, Vector

MOST_HELD = 8  # parameters, in a search that shares its inverse Hessian


class Conditioned(NamedTuple):
    """What a preconditioner makes of a gradient that is zero where parameters are held.

    Attributes:
        product: At a free parameter, minus its Newton step. At a held one, how its gradient would
            change if the free ones took that step.
        diagonal: At a held parameter, its curvature while the free ones follow it.
    """

    product: Vector
    diagonal: Vector


def by_shared(covariance: Matrix, held: Bool[Array, " parameter"], gradient: Vector) -> Conditioned:
    """Return what sweeping the `covariance` on the `held` parameters would give, without doing so.

    Thousands of searches can then share the one matrix, and multiply by it together. No more than
    `MOST_HELD` parameters may be held.
    """
    count = min(MOST_HELD, held.size)
    is_used, places = jax.lax.top_k(held.astype(float), count)
    rows = is_used[:, None] * covariance[places]
    block = rows[:, places] * is_used[None] + jnp.diag(1 - is_used)
    inverse = -jax.lax.fori_loop(0, count, lambda place, old: sweep(old, place), block)
    on_held, none = inverse @ (rows @ gradient), jnp.zeros_like(gradient)
    product = jnp.where(held, none.at[places].set(on_held), covariance @ gradient - on_held @ rows)
    return Conditioned(product, none.at[places].set(jnp.diagonal(inverse)))
