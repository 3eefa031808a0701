"""Random draws that depend only on the seed, replicate, process and year.

Nothing is drawn in sequence from a shared stream, so adding replicates, years or data series,
or dividing the work differently, leaves every other draw as it was.
"""

import zlib

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from operating_models.checks import checked_number


def process_key(key: PRNGKeyArray, process: str) -> PRNGKeyArray:
    """The key of one named source of randomness."""
    return jax.random.fold_in(key, zlib.crc32(process.encode()))


def seed_key(seed: int, stream: str) -> PRNGKeyArray:
    """The key of one named stream of a user's seed, whatever JAX's default generator."""
    checked_number("seed", seed, at_least=0, below=2**32)
    return process_key(jax.random.key(seed, impl="threefry2x32"), stream)


def yearly_normals(
    key: PRNGKeyArray, years: range, shape: tuple[int, ...] = ()
) -> Float[Array, "year ..."]:
    """Standard normal draws of `shape` for each calendar year."""

    def draw(year: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, year), shape, dtype=float)

    return jax.vmap(draw)(jnp.arange(years.start, years.stop, dtype=jnp.uint32))


def yearly_multinomials(
    key: PRNGKeyArray, years: range, sizes: Array, weights: Float[Array, "year age"]
) -> Float[Array, "year age"]:
    """Counts in proportion to each row of `weights`, or zeros. `sizes` are rounded up."""

    def draw(year: Array, size: Array, row: Array) -> Array:
        some = row.sum() > 0
        shares = jnp.where(some, row, 1.0)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            counts = jax.random.multinomial(
                jax.random.fold_in(key, year), size, shares / shares.sum()
            )
        return jnp.where(some, counts, 0.0)

    numbers = jnp.arange(years.start, years.stop, dtype=jnp.uint32)
    return jax.vmap(draw)(numbers, jnp.ceil(jnp.broadcast_to(sizes, numbers.shape)), weights)
