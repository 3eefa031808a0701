"""Functions of one number, whose derivatives are worked out apart from the term around them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from operating_models.engine.compiling import numpy_for


def sealed(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The same elementwise function, for NumPy or JAX, but far quicker to compile in a term.

    A Laplace gradient needs third derivatives in every direction. Taken through each operation
    they multiply, and XLA then copies them into each use. Here each order is one array.
    """

    @jax.custom_jvp
    def whole(values: Any) -> Any:
        return jax.lax.optimization_barrier(function(values))

    def slope(values: Any) -> Any:
        return jax.jvp(function, (values,), (jnp.ones_like(values),))[1]

    @whole.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        return whole(*primals), sealed(slope)(*primals) * tangents[0]

    return lambda values: whole(values) if numpy_for(values) is jnp else function(values)
