"""A joint density as a sum of small terms, and the Hessian that they add up to.

Each term reads only a few states, so its own Hessian is tiny and cheap to differentiate.
Those are then added into the blocks of the whole, as in the finite element method.

A "step" of the chain is, say, a year. A "case" of a term is one instance of it, such as one year
and age. `Strips` hold a Hessian's blocks: each step's own, and that which ties it to the next.
"""

import abc
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree, Scalar

from estimators.markov.blocks import States, Strips

_TRUSTED = "promise_in_bounds"  # JAX's mode of indexing without checks

Read = Float[Array, "state case"]  # the values of the states that each case of a term reads


class TermDerivatives(NamedTuple):
    """The value of each case of a term, its gradient, and the upper triangle of its Hessian."""

    values: Float[Array, " case"]
    gradients: Float[Array, "state case"]
    triangles: Float[Array, "entry case"]


class Term(NamedTuple):
    """Many cases of one negative log density, such as one for each year and age.

    Attributes:
        density: Of one case, as `density(shared, inputs, *states)`. It must stay finite for a case
            that does not count.
        reads: For each of those `states`, its positions among all the states laid end to end:
            `[case]` for a number or `[case, length]` for a vector. One case may read two
            neighbouring steps and no more. They must not depend on the parameters.
        counts: Whether each case is part of the density.
        inputs: Arrays with a first axis of cases.
        shared: Arrays that are the same for all cases.
    """

    density: Callable[..., ArrayLike]
    reads: tuple[Array | np.ndarray, ...]
    counts: Bool[Array | np.ndarray, " case"]
    inputs: PyTree = None
    shared: PyTree = None

    def positions(self) -> Int[Array, "state case"]:
        """Return the positions of the states that each case reads."""
        return _by_state(self.reads)

    def values(self, read: Read) -> Float[Array, " case"]:
        """Return the density of each case, and zero for one that does not count."""
        values = jax.vmap(lambda inputs, states: self.density(self.shared, inputs, *states))(
            self.inputs, self._arguments(read)
        )
        return jnp.where(self.counts, values, 0.0)

    def derivatives(self, read: Read) -> TermDerivatives:
        """Return each case's density and its first two derivatives in the states that it reads."""

        def along(
            direction: tuple[Array, ...], inputs: PyTree, states: tuple[Array, ...]
        ) -> tuple[Scalar, tuple[Array, ...], tuple[Array, ...]]:
            """Return one case's density, its gradient, and its Hessian times a direction."""
            function = jax.value_and_grad(lambda at: self.density(self.shared, inputs, *at))
            (value, gradient), (_, column) = jax.jvp(function, (states,), (direction,))
            return value, gradient, column

        over_cases = jax.vmap(along, (None, 0, 0))
        value, gradient, columns = jax.vmap(over_cases, (0, None, None), (None, None, 0))(
            self._arguments(jnp.eye(len(read))), self.inputs, self._arguments(read)
        )
        upper = np.flatnonzero(np.tri(len(read)).T)
        hessian = jax.vmap(_by_state)(columns).reshape(len(read) ** 2, -1)
        triangle = hessian.at[upper].get(
            mode=_TRUSTED, unique_indices=True, indices_are_sorted=True
        )
        return TermDerivatives(
            jnp.where(self.counts, value, 0.0),
            jnp.where(self.counts[None], _by_state(gradient), 0.0),
            jnp.where(self.counts[None], triangle, 0.0),
        )

    def _arguments(self, read: Read) -> tuple[Array, ...]:
        """Split what is read into the density's arguments, each `[case]` or `[case, length]`."""
        lengths = [1 if positions.ndim == 1 else positions.shape[1] for positions in self.reads]
        pairs = zip(jax.lax.split(read, lengths), self.reads, strict=True)
        return tuple(rows[0] if positions.ndim == 1 else rows.T for rows, positions in pairs)


def _by_state(arguments: Sequence[Array | np.ndarray]) -> Array:
    """Join arrays that are each `[case]` or `[case, length]` into one of `[state, case]`."""
    return jnp.concatenate([array[None] if array.ndim == 1 else array.T for array in arguments])


class MarkovModel(eqx.Module):
    """One data set's joint density of `[step, state]` hidden states, given some parameters."""

    @abc.abstractmethod
    def terms(self, parameters: Array) -> dict[str, Term]:
        """Return, by name, the terms that add up to the negative log density."""

    @abc.abstractmethod
    def active(self) -> int | np.ndarray | Array:
        """Return how many states, laid end to end, are integrated out. No term counts the rest."""

    def adjustment(self, parameters: Array, states: States) -> Scalar:
        """Return what is added to the objective once the mode is found, such as for a prior."""
        return jnp.zeros(())


class Pattern(NamedTuple):
    """Where the terms' derivatives belong in the whole gradient and Hessian.

    Attributes:
        positions: For each term, the `[state, case]` states that it reads.
        places: Where the entries of all the terms' Hessians' triangles lie among the strips.
        shares: A half for an entry on a term's diagonal, since the transpose is added later.
    """

    positions: list[Array]
    places: Array
    shares: Array

    @classmethod
    def of(cls, terms: Iterable[Term], size: int) -> "Pattern":
        """Return the pattern of these terms, in a chain with `size` states in a step."""
        by_term, places, shares = [term.positions() for term in terms], [], []
        for positions in by_term:
            rows, columns = np.triu_indices(len(positions))
            first = jnp.minimum(positions[rows], positions[columns])
            second = jnp.maximum(positions[rows], positions[columns])
            # Row `first` of the strips is `2 * size` long, and starts at its step's first state.
            places.append((2 * size * first + second - first // size * size).ravel())
            shares.append(jnp.repeat(np.where(rows == columns, 0.5, 1.0), positions.shape[1]))
        return cls(by_term, jnp.concatenate(places), jnp.concatenate(shares))

    def read(self, states: States) -> list[Read]:
        """Return the values of the states that each term reads."""
        return [_gather(states, positions) for positions in self.positions]

    def summed(self, gradients: list[Array], like: States) -> States:
        """Return each state's total of the terms' gradients, in an array of the shape of `like`."""
        return _scatter_add(like.shape, _flat_join(self.positions), _flat_join(gradients))

    def assembled(self, triangles: list[Array], like: States) -> Strips:
        """Return the terms' Hessians added up, as the `upper` that `BlockFactor.of` takes."""
        shape = *like.shape, 2 * like.shape[1]
        return _scatter_add(shape, self.places, self.shares * _flat_join(triangles))

    def half_trace_weights(self, inverse: Strips, triangles: list[Array]) -> list[Array]:
        """Return weights on the `triangles`' entries, whose sum is `trace(inverse @ H) / 2`."""
        weights = self.shares * _gather(inverse, self.places)
        by_term = jax.lax.split(weights, [triangle.size for triangle in triangles])
        pairs = zip(by_term, triangles, strict=True)
        return [flat.reshape(triangle.shape) for flat, triangle in pairs]


def _flat_join(arrays: list[Array]) -> Array:
    """Return all the entries of the arrays as one vector."""
    return jnp.concatenate([array.ravel() for array in arrays])


def _gather(values: Array, places: Array) -> Array:
    """Return the values at these places of the flattened array."""
    return values.ravel().at[places].get(mode=_TRUSTED, wrap_negative_indices=False)


def _scatter_add(shape: tuple[int, ...], places: Array, values: Array) -> Array:
    """Return an array of zeros, with `values` added at these places of its flattened form."""
    total = jnp.zeros(np.prod(shape))
    return total.at[places].add(values, mode=_TRUSTED, wrap_negative_indices=False).reshape(shape)
