"""Random draws that depend only on the seed, replicate, process and year.

Nothing is drawn in sequence from a shared stream, so adding replicates, years or data series,
or dividing the work differently, leaves every other draw as it was.
"""

import zlib

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray


def process_key(key: PRNGKeyArray, process: str) -> PRNGKeyArray:
    """The key of one named source of randomness."""
    return jax.random.fold_in(key, zlib.crc32(process.encode()))


def yearly_normals(
    key: PRNGKeyArray, years: range, shape: tuple[int, ...] = ()
) -> Float[Array, "year ..."]:
    """Standard normal draws of `shape` for each calendar year."""

    def draw(year: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, year), shape, dtype=float)

    return jax.vmap(draw)(jnp.arange(years.start, years.stop, dtype=jnp.uint32))
