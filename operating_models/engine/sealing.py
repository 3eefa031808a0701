"""Functions of one number, whose derivatives are worked out apart from the term around them."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from operating_models.engine.compiling import numpy_for

_Values: TypeAlias = np.ndarray | Array


def sealed(function: Callable[..., _Values]) -> Callable[[_Values], _Values]:
    """Return the same elementwise function, for NumPy or JAX, made far quicker to compile.

    A Laplace gradient needs third derivatives in every direction. Taken through each operation
    they multiply, and XLA then copies them into each use. Here each order is one array.
    """

    @jax.custom_jvp
    def whole(values: _Values) -> _Values:
        return jax.lax.optimization_barrier(function(values))

    def slope(values: _Values) -> _Values:
        return jax.jvp(function, (values,), (jnp.ones_like(values),))[1]

    @whole.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Values, _Values]:
        return whole(*primals), sealed(slope)(*primals) * tangents[0]

    return lambda values: whole(values) if numpy_for(values) is jnp else function(values)
