"""Random draws that depend only on the seed, replicate, process and year.

Nothing is drawn in sequence from a shared stream, so adding replicates, years or data series,
or dividing the work differently, leaves every other draw as it was.
"""

import zlib
from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from operating_models.checks import checked_number


def process_key(key: PRNGKeyArray, process: str) -> PRNGKeyArray:
    """Return the key of one named source of randomness, such as recruitment."""
    return jax.random.fold_in(key, zlib.crc32(process.encode()))


def process_keys(key: PRNGKeyArray, processes: Iterable[str]) -> PRNGKeyArray:
    """Return the `process_key` of each of several processes, along one axis."""
    codes = np.array([zlib.crc32(name.encode()) for name in processes], np.uint32)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, codes)


def seed_key(seed: int, stream: str) -> PRNGKeyArray:
    """Return the key of one named stream of a user's seed, whatever JAX's default generator."""
    checked_number("seed", seed, at_least=0, below=2**32)
    return process_key(jax.random.key(seed, impl="threefry2x32"), stream)


def yearly_normals(
    key: PRNGKeyArray, years: range, shape: tuple[int, ...] = ()
) -> Float[Array, "year ..."]:
    """Draw standard normals of `shape` for each calendar year."""

    def draw(year: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, year), shape, dtype=float)

    return jax.vmap(draw)(jnp.arange(years.start, years.stop, dtype=jnp.uint32))


def normals_by_process(
    key: PRNGKeyArray, years: Mapping[str, range], shape: tuple[int, ...] = ()
) -> dict[str, Float[Array, "year ..."]]:
    """Draw the `yearly_normals` of several named processes at once, which compiles much sooner.

    `years` has each process's calendar years by its name, and the result has the same keys.
    """
    codes = [
        np.full(len(span), zlib.crc32(name.encode()), np.uint32) for name, span in years.items()
    ]
    all_years = np.concatenate([np.array(span, np.uint32) for span in years.values()])

    def draw(code: ArrayLike, year: ArrayLike) -> Array:
        return jax.random.normal(
            jax.random.fold_in(jax.random.fold_in(key, code), year), shape, float
        )

    normals = jax.vmap(draw)(np.concatenate(codes), all_years)
    return dict(zip(years, jax.lax.split(normals, [*map(len, years.values())]), strict=True))


def yearly_multinomials(
    key: PRNGKeyArray, years: range, sizes: Array, weights: Float[Array, "year age"]
) -> Float[Array, "year age"]:
    """Draw each year's counts at age in proportion to its row of `weights`.

    `sizes` are the numbers of fish sampled, which are rounded up. A row of zeros gives zeros.
    """

    def draw(year: Array, size: Array, row: Array) -> Array:
        has_fish = row.sum() > 0
        shares = jnp.where(has_fish, row, 1.0)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            counts = jax.random.multinomial(
                jax.random.fold_in(key, year), size, shares / shares.sum()
            )
        return jnp.where(has_fish, counts, 0.0)

    calendar = jnp.arange(years.start, years.stop, dtype=jnp.uint32)
    return jax.vmap(draw)(calendar, jnp.ceil(jnp.broadcast_to(sizes, calendar.shape)), weights)
